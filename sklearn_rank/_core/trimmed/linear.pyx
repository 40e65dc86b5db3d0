"""Trimmed descent for linear models: sieved over columns, with exact solves and row swaps."""

cimport cython
from libc.math cimport INFINITY, copysign, sqrt

from ..blas cimport (
    add_gram, check_signals, cholesky, cholesky_solve, combine, copy, fill, inner, project,
    triangular_solve,
)
from ..losses.loss cimport Coordinate
from ..penalties.penalty cimport Penalty
from .descent cimport TrimmedDescent
from ..sieve.working_set cimport WorkingSet

import numpy as np

# Trimmed rows that are tried for a swap.
cdef Py_ssize_t N_CHALLENGERS = 12
cdef Py_ssize_t LEAST_ROOM = 20


@cython.final
cdef class LinearDescent(TrimmedDescent):
    """r = response - columns' coef - intercept. The intercept, if fitted, is the last variable."""

    cdef const double[:, ::1] columns
    cdef const double[::1] response
    cdef Py_ssize_t n_features, n_active
    cdef bint has_intercept
    # The variables in use, their columns on the kept rows, and the factor of their Gram matrix.
    cdef Py_ssize_t[::1] active
    cdef double[:, ::1] masked
    cdef double[::1] gram, direction, saved, leverage, cross

    def __init__(self, columns, response, bint has_intercept, penalty, alpha, n_kept):
        cdef Py_ssize_t n = len(response), size = len(columns) + has_intercept
        super().__init__(penalty, alpha, size, n, n_kept)
        self.columns, self.response, self.has_intercept = columns, response, has_intercept
        self.n_features = len(columns)
        self.active = np.empty(size, dtype=np.intp)
        self.masked = np.empty((min(size, n), n))
        self.gram = np.empty(min(size, n) ** 2)
        self.direction, self.saved = np.empty((2, size))
        self.leverage, self.cross = np.empty((2, n))

    cdef int find_residual(self) except -1 nogil:
        cdef Py_ssize_t i
        cdef double intercept = self.trial[self.n_features] if self.has_intercept else 0.0
        for i in range(self.n_samples):
            self.trial_residual[i] = self.response[i] - intercept
        combine(self.columns, self.trial, -1, self.trial_residual)
        return 0

    cdef int find_gradient(self) except -1 nogil:
        cdef Py_ssize_t i, j
        cdef double total = 0
        project(self.columns, self.weighted, self.gradient)
        for j in range(self.n_features):
            self.gradient[j] = -self.gradient[j]
        if self.has_intercept:
            for i in range(self.n_samples):
                total -= self.weighted[i]
            self.gradient[self.n_features] = total
        return 0

    cdef inline void mask(self, Py_ssize_t j, double[::1] out) noexcept nogil:
        cdef Py_ssize_t i
        if j == self.n_features:
            for i in range(self.n_samples):
                out[i] = self.kept[i]
        else:
            for i in range(self.n_samples):
                out[i] = self.kept[i] * self.columns[j, i]

    cdef int find_scale(self) except -1 nogil:
        cdef Py_ssize_t j
        for j in range(self.x.shape[0]):
            self.mask(j, self.cross)
            self.scale[j] = sqrt(inner(self.cross, self.cross) / self.n_kept)
        return 0

    cdef inline Coordinate coordinate(self, Py_ssize_t j) noexcept nogil:
        if j < self.n_features and self.penalty.separable:
            return self.penalty.coordinate(j)
        return Coordinate(0, 0, False)

    cdef int factor(self) except -1 nogil:
        """Factor the Gram matrix of the variables in use; 0 if the kept rows are too few."""
        cdef Py_ssize_t j, k, count = 0
        for j in range(self.x.shape[0]):
            if self.x[j] != 0 or j == self.n_features:
                self.active[count] = j
                count += 1
        if not 0 < count <= self.n_kept:
            return 0
        self.n_active = count
        fill(self.gram[:count * count], 0)
        for k in range(count):
            self.mask(self.active[k], self.masked[k])
            self.gram[k * (count + 1)] = (
                self.n_kept * self.alpha * self.coordinate(self.active[k]).ridge
            )
        add_gram(self.masked[:count], True, self.gram)
        return cholesky(self.gram, count, 1e-12)

    cdef int solve_on_support(self) except -1 nogil:
        """Jump to the optimum for the present rows and signs, or as far as the signs hold."""
        cdef Py_ssize_t j, k
        cdef double length = 1, first_crossing = 1, value
        cdef Coordinate penalty
        if not self.penalty.separable or not self.factor():
            return 0
        for k in range(self.n_active):
            j = self.active[k]
            penalty = self.coordinate(j)
            self.direction[k] = -self.n_kept * (self.gradient[j] + self.alpha * (
                copysign(penalty.threshold, self.x[j]) + penalty.ridge * self.x[j]
            ))
        cholesky_solve(self.gram, self.n_active, self.direction)
        while True:
            copy(self.x, self.trial)
            for k in range(self.n_active):
                j = self.active[k]
                penalty = self.coordinate(j)
                self.trial[j] += length * self.direction[k]
                if (penalty.threshold or penalty.positive) and self.trial[j] / self.x[j] < 1e-12:
                    self.trial[j] = 0
                    first_crossing = min(first_crossing, -self.x[j] / self.direction[k])
            value = self.evaluate()
            if value < self.value:
                return self.accept(value)
            if length < 1 or first_crossing == 1:
                return 0
            length = first_crossing

    cdef int settle(self, double tol, Py_ssize_t max_steps) except -1 nogil:
        """Step until the objective stops falling, solving exactly whenever the pattern rests."""
        cdef Py_ssize_t k, since_solve = 0, idle = 0
        cdef double before
        for k in range(max_steps):
            before = self.value
            if not self.step():
                break
            since_solve += 1
            if since_solve > (8 if self.changed else 1) + self.n_active // 16:
                self.solve_on_support()
                since_solve = 0
            idle = idle + 1 if before - self.value <= tol * self.value else 0
            if idle > 2:
                break
            if self.columns.shape[0] * self.columns.shape[1] > 100000 and k % 4 == 0:
                check_signals()
        return 0

    cdef int pinned_descent(self, double tol, Py_ssize_t max_steps) except -1 nogil:
        """Fit the rows now marked as kept, whatever their number; leave the result in `trial`."""
        cdef Py_ssize_t i, n_kept = self.n_kept
        self.n_kept = 0
        for i in range(self.n_samples):
            self.n_kept += self.kept[i]
        self.pinned = True
        self.restart()
        self.solve_on_support()
        self.settle(tol, max_steps)
        self.pinned, self.n_kept = False, n_kept
        copy(self.x, self.trial)
        return 0

    cdef int mark_best_swap(self) except -1 nogil:
        """Exchange the pair of rows that promises most, allowing for their leverage; 0 if none.

        A kept row pulls the fit towards itself, so plain trimming rarely lets it go.
        """
        cdef Py_ssize_t _, i, j, k, entering = -1, leaving = -1, n = self.n_samples
        cdef double cost, least, gain, best = 1e-9 * self.value * self.n_kept, inside, outside
        cdef double[:, ::1] whitened
        if self.n_kept == n or not self.factor():
            return 0
        whitened = self.masked[:self.n_active]
        for i in range(n):
            for k in range(self.n_active):
                j = self.active[k]
                self.direction[k] = self.columns[j, i] if j < self.n_features else 1.0
            triangular_solve(&self.gram[0], self.n_active, self.n_active, True, &self.direction[0])
            self.leverage[i] = inner(self.direction[:self.n_active], self.direction)
            self.sizes[i] = self.residual[i] * self.residual[i] / (1 + self.leverage[i])
            for k in range(self.n_active):
                whitened[k, i] = self.direction[k]
        for _ in range(N_CHALLENGERS):
            j, least = -1, INFINITY
            for i in range(n):
                if not self.kept[i] and self.sizes[i] < least:
                    j, least = i, self.sizes[i]
            if j < 0:
                break
            self.sizes[j] = INFINITY
            for k in range(self.n_active):
                self.direction[k] = whitened[k, j]
            fill(self.cross, 0)
            combine(whitened, self.direction, 1, self.cross)
            outside = self.residual[j]
            for i in range(n):
                if self.kept[i]:
                    inside = self.residual[i]
                    cost = (1 - self.leverage[i]) * outside + 2 * inside * self.cross[i]
                    gain = ((1 + self.leverage[j]) * inside * inside - cost * outside) / max(
                        (1 - self.leverage[i]) * (1 + self.leverage[j])
                        + self.cross[i] * self.cross[i], 1e-9,
                    )
                    if gain > best:
                        best, entering, leaving = gain, j, i
        if entering < 0:
            return 0
        self.kept[entering], self.kept[leaving] = True, False
        return 1

    cdef int swap_rows(self, double tol, Py_ssize_t max_steps) except -1 nogil:
        """Keep swapping while that lowers the objective."""
        cdef double before
        while self.mark_best_swap():
            before = self.value
            copy(self.x, self.saved)
            copy(self.x, self.trial)
            self.pinned_descent(tol, max_steps)
            self.restart()
            self.settle(tol, max_steps)
            if not self.value < before * (1 - 1e-9):
                copy(self.saved, self.trial)
                return self.restart()
            check_signals()
        return 0


@cython.final
cdef class TrimmedSieve:
    """Runs starts to local optima, each on a few columns of the design at a time."""

    cdef WorkingSet working_set
    cdef Penalty penalty
    cdef object design, response
    cdef double alpha
    cdef Py_ssize_t n_kept
    cdef bint has_intercept, sieve
    cdef readonly Py_ssize_t n_iter, n_rounds, largest

    def __init__(self, design, response, has_intercept, penalty, alpha, n_kept, sieve):
        self.design, self.response, self.has_intercept = design, response, has_intercept
        self.penalty, self.alpha, self.n_kept, self.sieve = penalty, alpha, n_kept, sieve
        self.working_set = WorkingSet(design)

    cdef LinearDescent descent_on(self, index, coef, double intercept):
        self.working_set.assign(index)
        cdef LinearDescent descent = LinearDescent(
            self.working_set.columns, self.response, self.has_intercept,
            self.penalty.restrict(index), self.alpha, self.n_kept,
        )
        copy(coef[index], descent.trial[:len(index)])
        if self.has_intercept:
            descent.trial[len(index)] = intercept
        self.n_rounds += 1
        self.largest = max(self.largest, len(index))
        return descent

    cdef propose(self, coef, correlation, Py_ssize_t room):
        if not self.sieve or self.penalty.size <= room:
            return np.arange(self.penalty.size)
        return self.working_set.choose(
            self.penalty, self.alpha, coef, correlation, room, self.working_set.index, True
        )

    cdef double harvest(self, LinearDescent descent, coef) except? -1:
        """Write the coefficients back, and return the intercept."""
        coef[self.working_set.index] = descent.x[:descent.n_features]
        self.n_iter += descent.n_iter
        return descent.x[descent.n_features] if self.has_intercept else 0.0

    def fit_rows(self, const Py_ssize_t[::1] rows):
        """Return the coefficients and intercept of a rough fit to some rows."""
        cdef LinearDescent descent
        cdef Py_ssize_t _, i
        cdef double intercept = np.mean(self.response[rows]) if self.has_intercept else 0.0
        coef, weighted = np.zeros(self.penalty.size), np.zeros(len(self.response))
        weighted[rows] = (self.response[rows] - intercept) / rows.shape[0]
        self.working_set.assign(np.arange(0))
        # Three rows need only two features, which one round finds.
        for _ in range(1 + (rows.shape[0] > 3)):
            room = max(LEAST_ROOM, rows.shape[0] - 1)
            index = self.propose(coef, self.design.correlate(weighted), room)
            descent = self.descent_on(index, coef, intercept)
            with nogil:
                for i in range(rows.shape[0]):
                    descent.kept[rows[i]] = True
                descent.pinned_descent(1e-3, 15)
            intercept, weighted = self.harvest(descent, coef), np.asarray(descent.weighted)
        return coef, intercept

    def descend(
        self, coef, double intercept, double tol, Py_ssize_t max_steps, max_rounds, bint swap
    ):
        """Return the objective, coefficients, intercept and kept rows reached from a start."""
        coef = coef.copy()
        support = np.flatnonzero(coef)
        cdef LinearDescent descent = self.descent_on(
            support if len(support) else np.arange(1), coef, intercept
        )
        cdef double before
        descent.restart()
        for _ in range(max_rounds):
            before = descent.value
            correlation = self.design.correlate(np.asarray(descent.weighted))
            index = self.propose(coef, correlation, max(LEAST_ROOM, np.count_nonzero(coef)))
            descent = self.descent_on(index, coef, intercept)
            with nogil:
                descent.restart()
                descent.settle(tol, max_steps)
                if swap and before - descent.value <= 0.03 * before:
                    descent.swap_rows(tol, max_steps)
            intercept = self.harvest(descent, coef)
            if not before - descent.value > 10 * tol * before:
                break
        return descent.value, coef, intercept, descent.point_and_rows[1]
