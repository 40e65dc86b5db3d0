"""Eliminating the dummies of a large factor from a Gram matrix, before that is factorised.

Sparse columns that share no row, such as the dummies of one factor, are called a block here. Under
any weights on the rows, their Gram matrix is a diagonal matrix E. Let S be the Gram matrix of the
other columns and of the intercept's column, and C their products with the block. Then

    [E  C] [b]   [f]
    [C' S] [x] = [g]    is solved by    R x = g - C' inv(E) f    and    b = inv(E) (f - C x),

where R = S - C' inv(E) C is the Schur complement. With k columns in the block and r others, that
takes at most k r^2 + r^3 operations in place of (k + r)^3. For least squares it is the within
transformation of panel data.

Centring would fill the block. So the sums are those of the columns as they are stored, and the
intercept is eliminated after the block.

Names: `diagonal` is E, `base` is S, `reduced` is R, and C is the last rows of `by_rows.sums`.
"""

cimport cython
from libc.math cimport fabs, sqrt

from .blas cimport (
    add_multiple, add_tile_gram, check_signals_after, cholesky_solve, damped_cholesky, fill, mirror,
    project, scaled_copy, strided_product,
)

import numpy as np

# These change only the speed, since every caller checks the result against its own problem.
# A block is eliminated if it has LEAST_COLUMNS columns and LEAST_SHARE of all columns, and if a
# dense factorisation would take more than WORK_PER_ROW for each row, as a Newton step's loops do.
cdef Py_ssize_t LEAST_COLUMNS = 100
cdef double LEAST_SHARE = 0.25
cdef double WORK_PER_ROW = 150
# The share of each diagonal entry that is added to it. It keeps R positive definite when the block
# determines the intercept or another column.
cdef double RIDGE = 1e-12
# A row of C is added entry by entry if at most this share of it is nonzero, as under a second
# factor. The others are added by matrix products, TILE_ROWS at a time.
cdef double MOST_DENSITY = 0.2
cdef Py_ssize_t TILE_ROWS = 128
# The most attempts to enlarge a block.
cdef int MOST_REVISIONS = 4
# A column is centred if its cosine with the intercept's column is below this.
cdef double ROUNDING = 1e-10


cdef Py_ssize_t pack(
    const Py_ssize_t[::1] start, const int[::1] row, const Py_ssize_t[::1] order,
    Py_ssize_t[::1] owner, double[::1] blame,
) noexcept nogil:
    """Take each column in this order unless one of its rows has an `owner`, and count those taken.

    A column that is refused gets the `blame` 1, and shares another 1 among the owners of its rows.
    """
    cdef Py_ssize_t i, j, k, n_owned, count = 0
    owner[:] = -1
    fill(blame, 0)
    for i in range(order.shape[0]):
        j, n_owned = order[i], 0
        for k in range(start[j], start[j + 1]):
            n_owned += owner[row[k]] >= 0
        count += not n_owned
        blame[j] = n_owned > 0
        for k in range(start[j], start[j + 1]):
            if not n_owned:
                owner[row[k]] = j
            elif owner[row[k]] >= 0:
                blame[owner[row[k]]] += 1.0 / n_owned
    return count


def large_block(start, row, candidates, Py_ssize_t n_rows, Py_ssize_t n_columns):
    """Return many `candidates` that share no row, or None if they are too few to matter.

    Column j has entries in the rows row[start[j]:start[j + 1]]. The shortest columns are taken
    first. But a rare category of another factor can keep out several of the large factor's. So the
    search is repeated, and columns that kept out more than one other then come last.
    """
    cdef double least = max(LEAST_COLUMNS, LEAST_SHARE * n_columns)
    cdef Py_ssize_t count, best = 0
    if len(candidates) < least:
        return None
    sizes = np.diff(start)
    order = candidates[np.argsort(sizes[candidates], kind="stable")]
    order = order[sizes[order] > 0]
    if sizes[order[:<Py_ssize_t> least]].sum() > n_rows:
        return None
    owner, blame = np.empty(n_rows, dtype=np.intp), np.empty(len(sizes))
    for _ in range(1 + MOST_REVISIONS):
        if (count := pack(start, row, order, owner, blame)) <= best:
            break
        best, block = count, np.flatnonzero(np.bincount(owner + 1)[1:])
        if blame.max() <= 1:
            break
        order = order[np.argsort(np.maximum(blame[order], 1), kind="stable")]
    return block if best >= least else None


cdef bint is_costly(double n_rows, double n_columns) noexcept:
    """Return whether so many columns are worth a search for a block."""
    cdef double work = n_columns * n_columns * (n_columns / 25 + 10)
    return n_columns >= LEAST_COLUMNS and work > WORK_PER_ROW * n_rows


cdef bint may_have_block(Columns columns) noexcept:
    cdef Py_ssize_t n_sparse = columns.n_columns - columns.n_dense
    return n_sparse >= LEAST_COLUMNS and is_costly(columns.n_rows, columns.n_columns)


cdef object find_block(Columns columns, bint centred, object allowed=None):
    suits = np.asarray(columns.dense_index) < 0
    if not centred:
        suits &= np.asarray(columns.shift) == 0
    candidates = np.flatnonzero(suits if allowed is None else suits & allowed)
    return large_block(columns.start, columns.row, candidates, columns.n_rows, columns.n_columns)


cdef object unpenalised(Penalty penalty):
    free, point = penalty.correlation_limits() == 0, np.linspace(1, 2, penalty.size)
    for signed in (point, -point) if free.any() else ():
        penalty.plain_prox(signed, 1)
        free &= np.abs(penalty.scratch_out - signed) < 1e-12
    return free


cdef bint are_centred(Columns columns) except -1:
    return np.all(np.abs(columns.total) <= ROUNDING * sqrt(columns.total_weight) * columns.norms())


@cython.final
cdef class Elimination:
    def __init__(self, Columns columns, block, bint centred):
        self.by_rows, self.centred = RowGram(columns, columns.sqrt_weight, block), centred
        self.block, self.rest = block, np.delete(np.arange(columns.n_columns, dtype=np.intp), block)
        cdef Py_ssize_t width = self.rest.shape[0] + 1
        self.base, self.reduced = np.empty((2, width, width))
        self.diagonal, self.taken = np.empty((2, len(block)))
        self.slope, self.squares = np.empty(width - 1), columns.norms() ** 2
        self.tile, self.nonzero = np.empty((TILE_ROWS, width)), np.empty(width, dtype=np.intp)

    cdef void reset(self) noexcept nogil:
        """A column whose rows all have a weight near 0 gets its ridge from the mean weight."""
        cdef Py_ssize_t a, b, j, width = self.base.shape[0]
        cdef double[:, ::1] sums = self.by_rows.sums
        cdef double mean = self.by_rows.total_weight() / self.by_rows.columns.n_rows
        for a in range(width):
            for b in range(a, width):
                self.base[a, b] = sums[a, b] if b <= self.by_rows.columns.n_dense else sums[b, a]
        mirror(&self.base[0, 0], width)
        for b in range(width - 1):
            j = self.rest[b]
            a = self.by_rows.position[j]
            self.base[a, a] += RIDGE * (fabs(self.base[a, a]) + mean * self.squares[j])
        for b in range(self.block.shape[0]):
            self.diagonal[b] = (1 + RIDGE) * fabs(sums[width + b, width])
            self.diagonal[b] += RIDGE * mean * self.squares[self.block[b]]
        self.reduced[:, :] = self.base
        fill(self.taken, 0)
        self.work += 4.0 * width * width + 10.0 * self.block.shape[0]

    cdef int eliminate(self, const double[::1] inverse_pivot) except -1 nogil:
        cdef Py_ssize_t a, b, g, count, n_tiled, width = self.base.shape[0]
        cdef double change
        cdef const double* cross
        cdef double* reduced
        cdef bint changed = False
        cdef int sign
        for sign in range(-1, 2, 2):
            n_tiled = 0
            for g in range(self.block.shape[0]):
                change = self.taken[g] - inverse_pivot[g]
                if not sign * change > 0:
                    continue
                cross, count = &self.by_rows.sums[width + g, 0], 0
                self.taken[g], changed = inverse_pivot[g], True
                for a in range(width):
                    self.nonzero[count] = a
                    count += cross[a] != 0
                if count <= MOST_DENSITY * width:
                    for a in range(count):
                        reduced = &self.reduced[self.nonzero[a], 0]
                        for b in range(a, count):
                            reduced[self.nonzero[b]] += (
                                change * cross[self.nonzero[a]] * cross[self.nonzero[b]]
                            )
                    self.work += 3.0 * width + 2.0 * count * count
                    continue
                scaled_copy(width, sqrt(fabs(change)), cross, &self.tile[n_tiled, 0])
                n_tiled += 1
                if n_tiled == TILE_ROWS:
                    n_tiled = self.add_tile(n_tiled, sign)
            self.add_tile(n_tiled, sign)
        return changed

    cdef int add_tile(self, Py_ssize_t count, int sign) except -1 nogil:
        cdef Py_ssize_t width = self.base.shape[0]
        cdef double work = count * width * (width / 12.0 + 5)
        add_tile_gram(
            &self.tile[0, 0], count, width, width, False, sign, &self.reduced[0, 0], width
        )
        self.work += work
        return check_signals_after(work)

    cdef void assemble(self, double[:, ::1] out) noexcept nogil:
        cdef Py_ssize_t i, j, a, b, r = self.rest.shape[0], last = self.by_rows.columns.n_dense
        cdef const double* with_intercept = &self.reduced[last, 0]
        mirror(&self.reduced[0, 0], r + 1)
        for i in range(r):
            a = self.by_rows.position[self.rest[i]]
            self.slope[i] = -self.by_rows.columns.shift[self.rest[i]]
            if self.centred:
                self.slope[i] = -with_intercept[a] / with_intercept[last]
            for j in range(i + 1):
                b = self.by_rows.position[self.rest[j]]
                out[i, j] = out[j, i] = (
                    self.reduced[a, b] + self.slope[i] * with_intercept[b]
                    + self.slope[j] * (with_intercept[a] + self.slope[i] * with_intercept[last])
                )
        self.work += 4.0 * r * r

    cdef void cross_times(self, const double[::1] x, double[::1] out) noexcept nogil:
        cdef Py_ssize_t width = x.shape[0]
        strided_product(
            &self.by_rows.sums[width, 0], out.shape[0], width, width + 1, False, &x[0], &out[0]
        )
        self.work += width * <double> out.shape[0]

    cdef void reduce_gradient(
        self, const double[::1] gradient, const double[::1] x, const double[::1] block_move,
        double[::1] descent, double[::1] out,
    ) noexcept nogil:
        cdef Py_ssize_t a, i, width = x.shape[0], last = self.by_rows.columns.n_dense
        cdef double[::1] product = self.tile[0]
        strided_product(
            &self.by_rows.sums[width, 0], block_move.shape[0], width, width + 1, True,
            &block_move[0], &descent[0],
        )
        project(self.base, x, product)
        scaled_copy(width, -1, &descent[0], &descent[0])
        add_multiple(width, -1, &product[0], &descent[0])
        for i in range(width - 1):
            a = self.by_rows.position[self.rest[i]]
            descent[a] += gradient[self.rest[i]]
            out[i] = descent[a] + self.slope[i] * descent[last]
        self.work += width * <double> (width + block_move.shape[0])

    cdef void expand_move(
        self, const double[::1] rest_move, const double[::1] descent, double[::1] x
    ) noexcept nogil:
        cdef Py_ssize_t i, last = self.by_rows.columns.n_dense
        x[last] = descent[last] / self.reduced[last, last] if self.centred else 0.0
        for i in range(rest_move.shape[0]):
            x[self.by_rows.position[self.rest[i]]] = rest_move[i]
            x[last] += self.slope[i] * rest_move[i]


@cython.final
cdef class EliminatedFactor:
    def __init__(self, Columns columns, block, bint centred):
        cdef Elimination elimination = Elimination(columns, block, centred)
        cdef Py_ssize_t r = elimination.rest.shape[0]
        gram = np.empty((r, r))
        elimination.by_rows.add(np.ones(columns.n_rows))
        elimination.reset()
        elimination.eliminate(np.reciprocal(elimination.diagonal))
        elimination.assemble(gram)
        self.elimination, self.factor = elimination, gram.ravel()
        if r:
            damped_cholesky(self.factor, r, 0)
        self.block_move, self.rest_move = np.empty(len(block)), np.empty(r)
        self.x, self.descent = np.empty((2, r + 1))

    cdef void solve(self, double[::1] vector) noexcept nogil:
        cdef Py_ssize_t g, i, j, r = self.rest_move.shape[0]
        for g in range(self.block_move.shape[0]):
            self.block_move[g] = vector[self.elimination.block[g]] * self.elimination.taken[g]
        fill(self.x, 0)
        self.elimination.reduce_gradient(
            vector, self.x, self.block_move, self.descent, self.rest_move
        )
        if r:
            cholesky_solve(self.factor, r, self.rest_move)
        self.elimination.expand_move(self.rest_move, self.descent, self.x)
        self.elimination.cross_times(self.x, self.block_move)
        for i in range(r):
            vector[self.elimination.rest[i]] = self.rest_move[i]
        for g in range(self.block_move.shape[0]):
            j = self.elimination.block[g]
            vector[j] = (vector[j] - self.block_move[g]) * self.elimination.taken[g]


cdef EliminatedFactor factor_with_block(Columns columns, const Py_ssize_t[::1] index):
    if not (may_have_block(columns) and is_costly(columns.n_rows, index.shape[0])):
        return None
    if index.shape[0] < columns.n_columns:
        columns = columns.take(index)
    if not may_have_block(columns):
        return None
    cdef bint centred = are_centred(columns)
    block = find_block(columns, centred)
    return None if block is None else EliminatedFactor(columns, block, centred)
