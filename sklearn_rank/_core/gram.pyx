"""Gram matrices of a working set's columns, under weights on the rows."""

cimport cython
from libc.math cimport fabs, sqrt
from libc.string cimport memset

from .blas cimport add_gram, add_tile_gram, axpy, check_signals_after, inner, mirror

import numpy as np

# These change only the speed.
# Rows that are scaled into the cache at a time.
cdef Py_ssize_t TILE_ROWS = 192
# Multiplications that a matrix product does in the time that a vector product reads one entry.
cdef double LEVEL3_SPEED = 6
# The Gram matrix of all columns is kept only if it is at most this factor larger than they are.
cdef double WHOLE_PER_ENTRY = 8


@cython.final
cdef class LossHessian:
    def __init__(self, Py_ssize_t n_samples, Py_ssize_t n_outputs):
        self.n_samples, self.n_outputs = n_samples, n_outputs
        self.weights = np.ones(n_samples * n_outputs)
        self.summed = None

    cdef void times(self, double[::1] x) noexcept nogil:
        cdef Py_ssize_t i, k, heaviest, n = self.n_samples
        cdef const double* w = &self.weights[0]
        cdef double origin, total, pooled
        if self.n_outputs == 1:
            for i in range(n):
                x[i] *= w[i]
            return
        for i in range(n):
            heaviest = i
            for k in range(self.n_outputs):
                heaviest = k * n + i if w[k * n + i] > w[heaviest] else heaviest
            # Measured from the heaviest output, whose term would otherwise cancel.
            origin, total, pooled = x[heaviest], 0, 0
            for k in range(self.n_outputs):
                total += w[k * n + i]
                pooled += w[k * n + i] * (x[k * n + i] - origin)
            for k in range(self.n_outputs):
                x[k * n + i] = w[k * n + i] * (total * (x[k * n + i] - origin) - pooled)

    cdef void sqrt_diagonal(
        self, Py_ssize_t output, Py_ssize_t first, Py_ssize_t stop, double* out
    ) noexcept nogil:
        """Write the square roots of D's diagonal, for one output and the rows first:stop."""
        cdef Py_ssize_t i, k, n = self.n_samples
        for i in range(stop - first):
            out[i] = self.n_outputs == 1
        for k in range(self.n_outputs):
            if k != output:
                axpy(stop - first, 1, &self.weights[k * n + first], out)
        for i in range(stop - first):
            out[i] = sqrt(out[i] * self.weights[output * n + first + i])

    cdef int gram(
        self, Columns columns, const Py_ssize_t[::1] feature, const Py_ssize_t[::1] output,
        const Py_ssize_t[::1] index, double* out,
    ) except -1 nogil:
        """Between two outputs, D is minus the product of their weights, so one Gram matrix gives
        all those blocks. Each output's own block is summed apart, where a difference would cancel.
        """
        cdef Py_ssize_t i, j, own_output, block, size, first = 0, order = index.shape[0]
        cdef bint coupled = output[index[0]] != output[index[order - 1]]
        cdef const double* weights
        cdef double[:, ::1] own, tile, scaled
        cdef double[::1] scale
        with gil:
            if self.n_outputs == 1 and self.has_whole(columns, order):
                for i in range(order):
                    for j in range(i, order):
                        out[i * order + j] = self.whole[index[i], index[j]]
                return 0
            own, scale = np.zeros((order, order)), np.empty(TILE_ROWS)
            tile, scaled = np.empty((2, order, TILE_ROWS))
        memset(out, 0, order * order * sizeof(double))
        while first < self.n_samples:
            size, block = min(TILE_ROWS, self.n_samples - first), 0
            for j in range(order):
                own_output = output[index[j]]
                if j == block:
                    self.sqrt_diagonal(own_output, first, first + size, &scale[0])
                columns.write(feature[index[j]], first, first + size, &tile[j, 0])
                weights = &self.weights[own_output * self.n_samples + first]
                for i in range(size):
                    scaled[j, i] = tile[j, i] * scale[i]
                    tile[j, i] *= weights[i]
                if j + 1 == order or output[index[j + 1]] != own_output:
                    add_tile_gram(
                        &scaled[block, 0], j + 1 - block, size, TILE_ROWS, True, 1,
                        &own[block, block], order,
                    )
                    block = j + 1
            if coupled:
                add_tile_gram(&tile[0, 0], order, size, TILE_ROWS, True, -1, out, order)
            first += size
            check_signals_after(size * order * order / LEVEL3_SPEED)
        for i in range(order):
            j = i
            while j < order and output[index[j]] == output[index[i]]:
                out[i * order + j] = own[i, j]
                j += 1
        return 0

    cdef bint has_whole(self, Columns columns, Py_ssize_t order) except -1:
        """Nonconvex and relaxed fits ask for many subsets, so the whole matrix can cost less."""
        cdef double m = columns.n_columns, entries = columns.work / self.n_samples
        if self.summed is None or not np.array_equal(self.summed, self.weights):
            self.summed, self.whole, self.spent = np.array(self.weights), None, 0
        self.spent += order * (order / 2.0 / LEVEL3_SPEED + 5)
        if self.whole is not None:
            return True
        if m * m > WHOLE_PER_ENTRY * columns.work or self.spent < entries * (entries / 8 + 6):
            return False
        if self.by_rows is None:
            self.by_rows = RowGram(columns)
        self.whole = np.empty((columns.n_columns, columns.n_columns))
        with nogil:
            self.by_rows.compute(self.weights, self.whole)
        return True

    def toarray(self, weights):
        """Return D for these weights."""
        matrix = np.eye(len(weights))
        self.weights = weights
        for row in matrix:
            self.times(row)
        return matrix


@cython.final
cdef class RowGram:
    def __init__(self, Columns columns, sqrt_weight=None, block=()):
        """`sqrt_weight` is needed only for `update`, `times` and centring. `block` holds the
        ascending positions of sparse columns that share no row.
        """
        cdef Py_ssize_t i, j, k, place, m = columns.n_columns, n = columns.n_rows
        cdef Py_ssize_t width = columns.n_dense + 1, n_entries = columns.start[m], following = width
        cdef double pairs = 0
        cdef const Py_ssize_t[::1] order
        if sqrt_weight is None:
            n_zeros = n if columns.stream is None else 0
            sqrt_weight = columns.sqrt_weight if columns.n_dense < m else np.zeros(n_zeros)
        else:
            self.weights = np.zeros(n)
        self.columns, self.sqrt_weight = columns, sqrt_weight
        self.sums = np.zeros((m + 1, m + 1 - max(len(block) - 1, 0)))
        self.tile = np.empty((TILE_ROWS, width))
        self.position = np.arange(m, dtype=np.intp)
        self.row_work = width * (width / 2.0 / LEVEL3_SPEED + 5)
        if columns.stream is not None:
            return
        self.rows = np.empty(n, dtype=np.intp)
        self.row_start = np.zeros(n + 2, dtype=np.intp)
        self.entry_position = np.empty(n_entries, dtype=np.intc)
        self.entry_value = np.empty(n_entries)
        order = np.array(self.position)
        if len(block):
            order = np.append(np.delete(order, block), block)
        with nogil:
            for k in range(n_entries):
                self.row_start[columns.row[k] + 2] += 1
            for i in range(n):
                pairs += self.row_start[i + 2] * (self.row_start[i + 2] + 1) / 2.0
                self.row_start[i + 2] += self.row_start[i + 1]
            for place in range(m):
                j = order[place]
                k = columns.dense_index[j]
                self.position[j] = following if k < 0 else k
                following += k < 0
                for k in range(columns.start[j], columns.start[j + 1]):
                    i = self.row_start[columns.row[k] + 1]
                    self.row_start[columns.row[k] + 1] += 1
                    self.entry_position[i] = <int> self.position[j]
                    self.entry_value[i] = columns.value[k]
        self.row_work += (n_entries * (width + 20.0) + 5 * pairs) / n

    cdef double add(self, const double[::1] change) except -1 nogil:
        cdef Py_ssize_t i, count, total = 0
        cdef int sign
        if self.columns.stream is not None:
            with gil:
                np.asarray(self.sums)[:] += self.columns.stream.gram(np.asarray(change))
                return np.count_nonzero(change) * self.row_work + self.columns.work
        for sign in range(-1, 2, 2):
            count = 0
            for i in range(change.shape[0]):
                self.rows[count] = i
                count += sign * change[i] > 0
            total += count
            self.add_rows(count, change, sign)
        return total * self.row_work + 4.0 * change.shape[0]

    cdef double update(self, double[::1] target, double tolerance) except -1 nogil:
        cdef Py_ssize_t i
        cdef double old, new
        for i in range(target.shape[0]):
            old, new = self.weights[i], target[i]
            target[i] = (new - old) * (max(new, old) > tolerance * min(new, old))
            self.weights[i] = new if target[i] else old
        return self.add(target)

    cdef int compute(self, const double[::1] weights, double[:, ::1] out) except -1 nogil:
        self.sums[:, :] = 0
        self.add(weights)
        self.assemble(False, out)

    cdef void times(self, double scale, double[::1] x) noexcept nogil:
        cdef Py_ssize_t i
        cdef const double* weights = &self.weights[0]
        for i in range(x.shape[0]):
            x[i] *= scale * weights[i]

    cdef double centre(self, double scale, double[::1] x) noexcept nogil:
        cdef Py_ssize_t i
        cdef const double* weights = &self.weights[0]
        cdef const double* sqrt_weight = &self.sqrt_weight[0]
        cdef double shift = inner(x, self.sqrt_weight) / (scale * self.total_weight())
        for i in range(x.shape[0]):
            x[i] -= scale * shift * weights[i] * sqrt_weight[i]
        return shift

    cdef double total_weight(self) noexcept nogil:
        return self.sums[self.columns.n_dense, self.columns.n_dense]

    cdef int add_rows(self, Py_ssize_t count, const double[::1] change, int sign) except -1 nogil:
        """Fill the upper triangle among the dense columns, and the lower one elsewhere."""
        cdef const Py_ssize_t* rows = &self.rows[0]
        cdef double* tile = &self.tile[0, 0]
        cdef double* sums = &self.sums[0, 0]
        cdef Py_ssize_t i, j, k, other, size, done = 0
        cdef Py_ssize_t width = self.columns.n_dense + 1, stride = self.sums.shape[1]
        cdef double weight
        cdef double* row
        cdef const double* source
        while done < count:
            size = min(TILE_ROWS, count - done)
            for j in range(width):
                source = &self.sqrt_weight[0] if j + 1 == width else &self.columns.dense[j, 0]
                for i in range(size):
                    tile[i * width + j] = source[rows[done + i]]
            for i in range(size):
                for k in range(self.row_start[rows[done + i]], self.row_start[rows[done + i] + 1]):
                    row = sums + self.entry_position[k] * stride
                    weight = change[rows[done + i]] * self.entry_value[k]
                    for j in range(width):
                        row[j] += weight * tile[i * width + j]
                    for other in range(self.row_start[rows[done + i]], k):
                        row[self.entry_position[other]] += weight * self.entry_value[other]
                    row[min(self.entry_position[k], stride - 1)] += weight * self.entry_value[k]
                weight = sqrt(fabs(change[rows[done + i]]))
                for j in range(width):
                    tile[i * width + j] *= weight
            add_tile_gram(tile, size, width, width, False, sign, sums, stride)
            done += size
            check_signals_after(size * width * width / LEVEL3_SPEED)
        return 0

    cdef void assemble(self, bint centred, double[:, ::1] out) noexcept nogil:
        cdef Py_ssize_t i, j, a, b, m = self.columns.n_columns, width = self.columns.n_dense + 1
        cdef double total = self.sums[width - 1, width - 1], slope, shift
        cdef const double* with_root = &self.sums[width - 1, 0]
        for a in range(width):
            for b in range(a):
                self.sums[a, b] = self.sums[b, a]
        for b in range(width, m + 1):
            self.sums[width - 1, b] = self.sums[b, width - 1]
        for i in range(m):
            a = self.position[i]
            shift = 0.0 if centred else self.columns.shift[i]
            slope = with_root[a] / total if centred else shift
            for j in range(i + 1):
                b = self.position[j]
                out[j, i] = self.sums[max(a, b), min(a, b)] - slope * with_root[b]
                if not centred:
                    out[j, i] -= self.columns.shift[j] * (with_root[a] - shift * total)
                out[i, j] = out[j, i]


def gram_of(Columns columns):
    """Return the Gram matrix of some columns."""
    cdef Py_ssize_t m = columns.n_columns
    result = np.zeros((m, m))
    cdef double[::1] flat = result.ravel(), ones
    cdef double[:, ::1] out = result
    cdef RowGram by_rows
    if columns.n_dense == m and columns.stream is None:
        with nogil:
            add_gram(columns.dense, True, flat)
            mirror(&flat[0], m)
        return result
    by_rows, ones = RowGram(columns), np.ones(columns.n_rows)
    with nogil:
        by_rows.compute(ones, out)
    return result
