"""Penalised least squares on a subset of the rows that keeps changing.

Problem: for a set K of m rows, minimise sum over K of (y - b0 - A b)^2 / (2 m) + alpha * P(b).

Update: a round computes the correlations A'r over K, adds the features that most violate their
optimality conditions to a working set, and minimises over that set. For a separable penalty it uses
the active-set method on the Gram matrix G of the working set. When K changes, a a' is added to G
for each row a that enters, and subtracted for each row that leaves. Other penalties, and very wide
working sets, take proximal gradient steps (descent.pyx). So do large working sets of sparse
columns, for which a step costs only their nonzero entries, whereas the factor of G is dense.

Stop: when no feature is left to add, or a round lowers the objective by less than the share `tol`.
A search computes no duality gaps. The fits that a user sees get theirs afterwards.

`Sieve` copies its columns, under the GIL, whenever the rows or the working set change. A search
does that thousands of times, so here each column lives in a "slot" and is replaced in place.

Names: `rows` is K, `design` is A, `response` is y, `coef` is b and `quadratic.gram` is G.
"""

cimport cython
from libc.math cimport INFINITY, fabs

from ..blas cimport (
    add_tile_gram, check_signals, combine, copy, cross_products, fill, inner, mirror,
    project, solve_rows,
)
from ..columns cimport Cursor, add_column
from ..losses.loss cimport Coordinate
from ..ordering cimport keep_strongest
from ..penalties.penalty cimport reach
from ..problem cimport Problem

import numpy as np

from ..._utils.memory import allocate
from ..losses.radial import SquaredLoss

# These change the speed of a fit, and through it which local optimum a search ends at.
# The number of slots with which a working set starts.
cdef Py_ssize_t FIRST_SLOTS = 48
# The share of spare slots after a working set has grown.
cdef double SPARE_SHARE = 0.25
# With more slots per row than this, gradient steps cost less than maintaining G. That happens for
# an elastic net that is close to ridge regression, on wide data.
cdef Py_ssize_t MAX_SLOTS_PER_ROW = 2
# A round adds at most MIN_ADDED features, plus ADDED_SHARE times the number of nonzero ones.
cdef Py_ssize_t MIN_ADDED = 16
cdef double ADDED_SHARE = 0.3
# The numbers of rows and of columns that are gathered at a time, which bound the memory.
cdef Py_ssize_t BLOCK_ROWS = 256, BLOCK_COLUMNS = 16
# A diagonal entry of G that falls to this share of its peak has lost too many digits, as happens
# when a leverage point leaves.
cdef double CANCELLED = 1e-4
# The most proximal gradient steps in one round.
cdef Py_ssize_t MAX_STEPS = 100
# On sparse columns, a round with a tolerance of ROUGH_TOL or more takes only MAX_ROUGH_STEPS. Its
# fit nearly interpolates, and would go on gaining long after it has chosen its rows.
cdef double ROUGH_TOL = 1e-3
cdef Py_ssize_t MAX_ROUGH_STEPS = 15
# A search that takes only gradient steps multiplies their tolerance by this. They advance slowly on
# correlated columns, where stopping early would rank the starts wrongly.
cdef double GRADIENT_TOL_SHARE = 0.01
# The tolerance of the gradient steps that are followed by an exact fit.
cdef double SUPPORT_TOL = 1e-4
# What a gradient step costs for each row and each slot, beside its two products with the columns.
cdef double STEP_OVERHEAD = 100
# Sparse columns take gradient steps once the cube of the number of slots is this multiple of the
# cost of a step. Dense columns never do: gradient steps were slower on every shape that was tried.
cdef double GRADIENT_RATIO = 20
# The number of multiplications between two checks for Ctrl-C.
cdef double UNINTERRUPTED_WORK = 1e8


@cython.final
cdef class SubsetFit:
    def __init__(
        self, design, Columns columns, response, has_intercept, penalty, alpha, sieve,
        only_gradient=False, always_gram=False, original=None,
    ):
        """`columns` holds the whole design, or is None if that is too large to copy."""
        cdef Py_ssize_t n = len(response), p = len(design.norms)
        cdef double[:, ::1] by_row = np.zeros((3, n)), by_feature = np.zeros((4, p))
        self.design, self.columns, self.original = design, columns, original
        self.only_gradient, self.always_gram = only_gradient, always_gram
        self.is_sparse = columns is not None and columns.n_dense < p
        self.response, self.norms, self.has_intercept = response, design.norms, has_intercept
        self.penalty, self.alpha = penalty, alpha
        self.n_samples, self.n_features = n, p
        self.residual, self.masked, self.leverage = by_row[0], by_row[1], by_row[2]
        self.coef, self.correlation, self.violation = by_feature[0], by_feature[1], by_feature[2]
        self.scratch = by_feature[3]
        self.rows, self.gram_rows = np.zeros(n, dtype=np.uint8), np.zeros(n, dtype=np.uint8)
        self.slot_of, self.entering = np.zeros(p, dtype=np.intp), np.empty(p, dtype=np.intp)
        self.listed = np.empty(max(n, p + 1), dtype=np.intp)
        self.whitened = np.empty((0, n))
        self.resize(min(FIRST_SLOTS, p + 1) if sieve else p + 1)
        # A penalty cannot be restricted to no features at all.
        self.entering[0] = 0
        self.hold(not self.slot_of[0])

    cdef int resize(self, Py_ssize_t n_slots) except -1:
        """Add slots. Once there is one for every feature, all features are held permanently."""
        cdef Py_ssize_t j, count = 0, old = self.n_slots, n = self.n_samples
        cdef double[:, ::1] by_slot = np.zeros((3, n_slots))
        held, feature = allocate(n_slots, n), np.full(n_slots, -1, dtype=np.intp)
        if old:
            feature[:old] = self.feature
        if not self.is_sparse:
            held[old:] = 0
            if old:
                held[:old] = self.held
        held[0] = self.has_intercept
        self.held, self.feature, self.n_slots = held, feature, n_slots
        self.slot_coef, self.slot_correlation, self.peak = by_slot[0], by_slot[1], by_slot[2]
        self.has_gram = n_slots <= MAX_SLOTS_PER_ROW * n + 2 * FIRST_SLOTS
        self.has_cheap_gram = self.has_gram and not self.prefers_gradient()
        self.quadratic = Quadratic(n_slots, n_slots) if self.has_gram else None
        self.stale = np.full(n_slots, self.is_sparse, dtype=np.uint8)
        self.gram_rows[:] = False
        self.block = np.empty(max(n_slots * min(n, BLOCK_ROWS), n * min(n_slots, BLOCK_COLUMNS)))
        self.products = np.empty(n_slots * BLOCK_COLUMNS)
        self.next_slot = max(old, 1)
        if n_slots > self.n_features:
            for j in range(self.n_features):
                self.entering[count] = j
                count += not self.slot_of[j]
            self.hold(count)
        return 0

    cpdef bint prefers_gradient(self) noexcept:
        """Whether sparse columns make gradient steps much cheaper than factorising G."""
        cdef double step, m = self.n_slots
        if not self.is_sparse or self.always_gram:
            return False
        step = 2 * self.columns.work * m / self.n_features + STEP_OVERHEAD * (self.n_samples + m)
        return m * m * m > GRADIENT_RATIO * step

    cdef int hold(self, Py_ssize_t count) except -1 nogil:
        """Give slots to the first `count` features of `entering`, by evicting idle features."""
        cdef Py_ssize_t j, k, slot, n_free = 0, n_slots = self.n_slots
        cdef bint wanted, holds_all = n_slots > self.n_features
        cdef const double[:, ::1] fetched
        # Slots are reused in cyclic order, so that a feature that has just entered stays a while.
        for k in range(n_slots - 1):
            slot = 1 + (self.next_slot - 1 + k) % (n_slots - 1)
            j = self.feature[slot]
            wanted = j >= 0 and (holds_all or self.coef[j] != 0 or self.violation[j] > 0)
            if n_free < count and not wanted:
                self.listed[n_free] = slot
                n_free += 1
        if n_free < count:
            n_slots = <Py_ssize_t> ((1 + SPARE_SHARE) * (n_slots + count - n_free))
            with gil:
                self.resize(min(n_slots, self.n_features + 1))
            return 0 if n_slots > self.n_features else self.hold(count)
        if not count:
            return 0
        if self.columns is None:
            with gil:
                fetched = self.design.columns(np.asarray(self.entering[:count]))
        self.has_descent = False
        for k in range(count):
            slot, j = self.listed[k], self.entering[k]
            if self.feature[slot] >= 0:
                self.slot_of[self.feature[slot]] = 0
            if self.has_gram and self.quadratic.sign[slot]:
                self.quadratic.forget()
            self.feature[slot], self.slot_of[j], self.stale[slot] = j, slot, True
            if self.columns is None:
                copy(fetched[k], self.held[slot])
            elif not self.is_sparse:
                self.write_slot(slot)
        self.next_slot = self.listed[count - 1] + 1
        return 0

    cdef void write_slot(self, Py_ssize_t slot) noexcept nogil:
        if self.feature[slot] < 0:
            fill(self.held[slot], 0)
        else:
            self.columns.write(self.feature[slot], 0, self.n_samples, &self.held[slot, 0])

    cdef int move_to(self, const double[::1] coef, double intercept) except -1 nogil:
        cdef Py_ssize_t j, count = 0
        for j in range(self.n_features):
            self.coef[j] = coef[j]
            self.violation[j] = 0
            if self.coef[j] != 0 and not self.slot_of[j]:
                self.entering[count] = j
                count += 1
        self.intercept = intercept
        self.hold(count)
        self.find_residual()
        return 0

    cdef void find_residual(self) noexcept nogil:
        """Also brings `slot_coef` in column with the point."""
        cdef Py_ssize_t slot
        self.slot_coef[0] = self.intercept
        for slot in range(1, self.n_slots):
            self.slot_coef[slot] = self.coef[self.feature[slot]] if self.feature[slot] >= 0 else 0.0
        copy(self.response, self.residual)
        if self.is_sparse:
            combine(self.held[:1], self.slot_coef, -1, self.residual)
            self.columns.matvec(self.coef, -1, self.residual)
        else:
            combine(self.held, self.slot_coef, -1, self.residual)

    cdef Py_ssize_t mask_residual(self) noexcept nogil:
        """Fill `masked`, and return the number of rows."""
        cdef Py_ssize_t i, count = 0
        cdef const unsigned char* rows = &self.rows[0]
        cdef const double* residual = &self.residual[0]
        cdef double* masked = &self.masked[0]
        cdef double value
        for i in range(self.n_samples):
            value = residual[i]
            masked[i] = value if rows[i] else 0.0
            count += rows[i]
        return count

    cdef double objective(self) noexcept nogil:
        cdef Py_ssize_t count = self.mask_residual()
        cdef double value = inner(self.masked, self.masked) / (2 * count)
        value += self.alpha * self.penalty.value(self.coef)
        return value if value < INFINITY else INFINITY

    cdef Py_ssize_t add_violators(self) except -1 nogil:
        cdef Py_ssize_t j, n_rows, max_added, n_nonzero = 0, count = 0
        cdef bint separable = self.penalty.separable
        cdef const double[::1] found
        if self.n_slots > self.n_features:
            return 0
        n_rows = self.mask_residual()
        if self.columns is not None:
            self.columns.rmatvec(self.masked, self.correlation)
        else:
            with gil:
                found = self.design.rmatvec(np.asarray(self.masked))
            copy(found, self.correlation)
        self.n_scans += 1
        self.count_work(<double> self.n_samples * self.n_features)
        self.penalty.violation(self.coef, self.correlation, self.alpha * n_rows, self.violation)
        for j in range(self.n_features):
            if self.coef[j] != 0:
                self.violation[j] = 0
                n_nonzero += 1
            elif separable and self.violation[j] > 0:
                self.violation[j] = 0 if self.is_redundant(j) else self.violation[j] / self.norms[j]
        max_added = min(MIN_ADDED + <Py_ssize_t> (ADDED_SHARE * n_nonzero), 2 * n_rows)
        keep_strongest(self.violation, max_added, not separable, self.scratch)
        for j in range(self.n_features):
            self.entering[count] = j
            count += (self.violation[j] > 0) & (self.slot_of[j] == 0)
        if count:
            self.hold(count)
            self.find_residual()
        return count

    cdef bint is_redundant(self, Py_ssize_t j) noexcept nogil:
        """Whether an earlier copy of this violator can take its place at no greater penalty.

        Gradient steps would share the effect among all copies, and so inflate the working set.
        """
        cdef Coordinate term
        if self.original is None or self.original[j] == j:
            return False
        term = self.penalty.coordinate(self.original[j])
        return (
            not term.ridge
            and term.threshold <= self.penalty.coordinate(j).threshold
            and reach(self.correlation[self.original[j]], term.required_sign) > 0
        )

    cdef int update_gram(self) except -1 nogil:
        cdef Py_ssize_t i, slot, side, count, n_rows = 0, n_changed = 0, n_stale = 0
        cdef Py_ssize_t n = self.n_samples, m = self.n_slots
        cdef double[:, ::1] gram = self.quadratic.gram
        cdef const unsigned char* rows = &self.rows[0]
        cdef unsigned char* before = &self.gram_rows[0]
        cdef Py_ssize_t* listed = &self.listed[0]
        for i in range(n):
            n_rows += rows[i]
            n_changed += rows[i] ^ before[i]
        for slot in range(m):
            n_stale += self.stale[slot]
            if self.is_sparse and self.stale[slot] and slot:
                self.write_slot(slot)
        if n_changed * m + n_stale * n >= n_rows * m:
            gram[:, :], self.peak[:], self.gram_rows[:], self.stale[:] = 0, 0, False, False
            n_changed, n_stale = n_rows, 0
        if n_changed:
            self.quadratic.forget()
        # Rows enter before others leave, so that the matrix never loses more rank than it must.
        for side in range(1, -1 if n_changed else 1, -1):
            count = 0
            for i in range(n):
                listed[count] = i
                count += (rows[i] == side) & (before[i] != side)
            self.add_rows(count, 2 * side - 1)
            for slot in range(m):
                self.peak[slot] = max(self.peak[slot], gram[slot, slot])
        if n_changed:
            mirror(&gram[0, 0], m)
        self.gram_rows[:] = self.rows
        for slot in range(m):
            if not gram[slot, slot] >= CANCELLED * self.peak[slot] and not self.stale[slot]:
                self.stale[slot] = True
                self.quadratic.forget()
        self.refresh_slots()
        return self.count_work(<double> m * (m * n_changed + n * n_stale))

    cdef void add_rows(self, Py_ssize_t count, double sign) noexcept nogil:
        """Add `sign` times the products of the first `listed` rows to G's upper triangle."""
        cdef Py_ssize_t k, slot, size, done = 0, m = self.n_slots
        cdef double* block = &self.block[0]
        cdef const double* column
        cdef const Py_ssize_t* listed
        while done < count:
            size, listed = min(count - done, BLOCK_ROWS), &self.listed[done]
            for slot in range(m):
                column = &self.held[slot, 0]
                for k in range(size):
                    block[slot * size + k] = column[listed[k]]
            add_tile_gram(block, m, size, size, True, sign, &self.quadratic.gram[0, 0], m)
            done += size

    cdef void refresh_slots(self) noexcept nogil:
        """Compute the rows and columns of G that belong to stale slots."""
        cdef Py_ssize_t i, k, other, count, slot = 0, n = self.n_samples, m = self.n_slots
        cdef double[:, ::1] gram = self.quadratic.gram
        cdef const unsigned char* rows = &self.rows[0]
        cdef const double* column
        cdef double* block = &self.block[0]
        while slot < m:
            count = 0
            while slot < m and count < BLOCK_COLUMNS:
                if self.stale[slot]:
                    self.stale[slot], self.listed[count], column = False, slot, &self.held[slot, 0]
                    for i in range(n):
                        block[count * n + i] = rows[i] * column[i]
                    count += 1
                slot += 1
            if count:
                cross_products(block, count, &self.held[0, 0], m, n, &self.products[0], m)
            for k in range(count):
                i = self.listed[k]
                for other in range(m):
                    gram[i, other] = gram[other, i] = self.products[k * m + other]
                self.peak[i] = gram[i, i]

    cdef void set_thresholds(self, double factor) noexcept nogil:
        """Set the penalty of each slot in the quadratic model, multiplied by `factor`."""
        cdef Py_ssize_t slot
        cdef Coordinate term
        for slot in range(1, self.n_slots):
            term = Coordinate(0, 0, 0)
            if self.feature[slot] >= 0 and self.penalty.separable:
                term = self.penalty.coordinate(self.feature[slot])
            if self.quadratic.sign[slot] and self.quadratic.ridge[slot] != factor * term.ridge:
                self.quadratic.forget()
            self.quadratic.threshold[slot] = factor * term.threshold
            self.quadratic.ridge[slot] = factor * term.ridge
            self.quadratic.required_sign[slot] = term.required_sign

    cdef int build_descent(self) except -1:
        """Set up gradient steps. `Penalty.restrict` needs the features in ascending order."""
        index = np.flatnonzero(self.slot_of)
        self.descent_slots = slots = np.asarray(self.slot_of)[index]
        if self.is_sparse:
            columns = self.columns.take(index)
        else:
            columns = Columns(np.asarray(self.held)[slots])
        self.descent = LinearDescent(
            columns, self.response, self.has_intercept, self.penalty.restrict(index), self.alpha
        )
        self.has_descent = True
        return 0

    cdef bint is_exact(self) noexcept nogil:
        return self.has_cheap_gram and self.penalty.separable and not self.only_gradient

    cdef double useful_tol(self, double tol) noexcept nogil:
        return max(tol, SUPPORT_TOL) if self.has_gram and not self.has_cheap_gram else tol

    cdef int improve(self, double tol, bint trim, bint exact) except -1 nogil:
        cdef Py_ssize_t k, slot, n_rows = self.mask_residual()
        cdef double size = <double> self.n_slots * (self.n_samples + self.n_slots)
        cdef bint is_rough
        self.n_iter += 1
        if exact:
            self.n_exact += 1
            self.update_gram()
            self.set_thresholds(self.alpha * n_rows)
            project(self.held, self.masked, self.slot_correlation)
            self.quadratic.work = 0
            self.quadratic.minimise(self.slot_coef, self.slot_correlation)
            copy(self.quadratic.coef, self.slot_coef)
            self.count_work(2 * size + self.quadratic.work)
        else:
            if not self.has_descent:
                with gil:
                    self.build_descent()
            for k in range(self.descent_slots.shape[0]):
                self.descent.trial[k] = self.slot_coef[self.descent_slots[k]]
            self.descent.kept[:] = self.rows
            self.descent.n_kept, self.descent.fixed_rows, self.descent.n_iter = n_rows, not trim, 0
            if self.only_gradient:
                tol *= GRADIENT_TOL_SHARE
            is_rough = self.is_sparse and tol >= ROUGH_TOL
            self.descent.descend(tol, MAX_ROUGH_STEPS if is_rough else MAX_STEPS)
            for k in range(self.descent_slots.shape[0]):
                self.slot_coef[self.descent_slots[k]] = self.descent.x[k]
            self.slot_coef[0] = self.descent.intercept
            self.count_work(4 * size * (1 + self.descent.n_iter))
        self.intercept = self.slot_coef[0]
        for slot in range(1, self.n_slots):
            if self.feature[slot] >= 0:
                self.coef[self.feature[slot]] = self.slot_coef[slot]
        self.find_residual()
        return 0

    cdef Py_ssize_t whiten(self) except -1 nogil:
        cdef Py_ssize_t i, k, size
        cdef const double* column
        cdef double* leverage = &self.leverage[0]
        if not self.has_gram:
            fill(self.leverage, 1)
            return 0
        self.update_gram()
        self.set_thresholds(self.alpha * self.mask_residual())
        copy(self.slot_coef, self.quadratic.coef)
        # The intercept is in use even where it happens to be 0.
        self.quadratic.coef[0] = self.intercept or self.has_intercept
        fill(self.quadratic.descent, 0)
        self.quadratic.sync_support()
        size = self.quadratic.size
        fill(self.leverage, 0)
        if not size:
            return 0
        if size > self.whitened.shape[0]:
            with gil:
                self.whitened = allocate(min(2 * size, self.n_slots), self.n_samples)
                self.inverse = np.empty((self.whitened.shape[0], 2 * BLOCK_COLUMNS))
        if self.is_sparse and size > 2 * self.inverse.shape[1]:
            self.whiten_sparse(size)
        else:
            for k in range(size):
                copy(self.held[self.quadratic.support[k]], self.whitened[k])
            solve_rows(&self.quadratic.factor[0, 0], self.n_slots, self.whitened[:size])
        for k in range(size):
            column = &self.whitened[k, 0]
            for i in range(self.n_samples):
                leverage[i] += column[i] * column[i]
        self.count_work(<double> size * size * self.n_samples)
        return size

    cdef void whiten_sparse(self, Py_ssize_t size) noexcept nogil:
        """Multiply A' by inv(R') in blocks of columns. Unlike a solve, this skips zeros."""
        cdef Py_ssize_t i, k, slot, first = 0, width = self.inverse.shape[1]
        cdef const double* tile
        cdef Cursor cursor
        self.whitened[:size] = 0
        while first < size:
            self.inverse[:, :] = 0
            for k in range(min(width, size - first)):
                self.inverse[k, k] = 1
            tile = &self.quadratic.factor[first, first]
            solve_rows(tile, self.n_slots, self.inverse[:size - first])
            for i in range(size - first):
                # Only the cursor's values and shift are used, so it needs no opening.
                cursor = Cursor(&self.whitened[first + i, 0], 0, 0)
                for k in range(min(width, i + 1)):
                    slot = self.quadratic.support[first + k]
                    if slot:
                        add_column(self.columns, self.feature[slot], self.inverse[i, k], &cursor)
                    else:
                        cursor.shift += self.has_intercept * self.inverse[i, k]
                self.columns.close(&cursor)
            first += width

    cdef int count_work(self, double work) except -1 nogil:
        self.work += work
        if self.work > UNINTERRUPTED_WORK:
            self.work = 0
            check_signals()
        return 0

    def set_alpha(self, double alpha):
        """Change alpha, and keep the working set and its Gram matrix."""
        if alpha != self.alpha:
            self.alpha, self.has_descent = alpha, False

    def solve(
        self, const unsigned char[::1] rows, double alpha, const double[::1] coef, double intercept,
        double tol, Py_ssize_t max_rounds,
    ):
        """Fit some rows from a start. Return the coefficients, the intercept and all residuals."""
        cdef Py_ssize_t number, n_added
        cdef double before, value = INFINITY
        cdef bint exact = False
        self.set_alpha(alpha)
        with nogil:
            self.rows[:] = rows
            self.move_to(coef, intercept)
            for number in range(max_rounds):
                n_added = self.add_violators()
                if exact and not n_added:
                    break
                exact = self.has_gram and self.penalty.separable
                if exact and not self.has_cheap_gram and (n_added or not number):
                    # Gradient steps find the support, at far less cost per feature.
                    exact = False
                    self.improve(SUPPORT_TOL, False, exact)
                    continue
                self.improve(tol, False, exact)
                before, value = value, self.objective()
                if not value < (1 - tol) * before:
                    break
        return np.array(self.coef), self.intercept, np.array(self.residual)

    def duality_gap(self):
        """Return the relative duality gap of the last fit. This needs `columns`."""
        rows = np.asarray(self.rows).view(bool)
        Xt, y = self.columns.toarray().compress(rows, axis=1), np.asarray(self.response)[rows]
        if self.has_intercept:
            Xt -= Xt.mean(axis=1, keepdims=True)
            y -= y.mean()
        norms, null_value = np.sqrt(np.einsum("ji,ji->j", Xt, Xt)), y @ y / (2 * len(y))
        cdef Problem problem = Problem(
            SquaredLoss(len(y)), self.penalty, self.alpha, y, norms, null_value, Xt
        )
        with nogil:
            problem.offer_with_gradient(self.coef)
        return problem.gap()

    def leverages(self):
        """Return a' inv(G) a for each row a, over the columns that the last fit uses."""
        with nogil:
            self.whiten()
        return np.array(self.leverage)

    def own_terms(self, const Py_ssize_t[::1] rows):
        """Return what rows of leverage 1 add to their own fitted values. Call `leverages` first.

        Such a row a alone determines the direction inv(G) a. Without the row, the penalty moves
        the fit that way until a coefficient is 0.
        """
        cdef Py_ssize_t i, k, slot, size = self.quadratic.size if self.has_gram else 0
        cdef double[::1] direction = np.empty(size + 1), terms = np.full(len(rows), INFINITY)
        for i in range(rows.shape[0] if size else 0):
            for k in range(size):
                direction[k] = self.whitened[k, rows[i]]
            self.quadratic.solve(False, direction)
            for k in range(size):
                slot = self.quadratic.support[k]
                if slot and fabs(self.slot_coef[slot]) < fabs(terms[i] * direction[k]):
                    terms[i] = self.slot_coef[slot] / direction[k]
        return np.asarray(terms)

    def stats(self):
        """Return the work done so far, in the form that `Effort.add` takes."""
        # Beside a search by gradient steps, the active-set method only fits given rows.
        exact = "ActiveSet" if self.only_gradient else "Concentration"
        steps = {exact: self.n_exact, "TrimmedDescent": self.n_iter - self.n_exact}
        return {
            "n_iter": self.n_iter,
            "sieve_rounds": self.n_scans,
            "max_working_set": self.n_slots - 1,
            "solvers": tuple(name for name, count in steps.items() if count),
        }
