"""Cyclic coordinate descent with Anderson extrapolation."""

cimport cython
from libc.math cimport copysign, fabs, log

from .blas cimport add_gram, axpy, cholesky, cholesky_solve, combine, copy, dot, fill, inner
from .loss cimport Coordinate
from .problem cimport Problem
from .solver cimport Solver

import numpy as np

# Sweeps between two extrapolations.
cdef Py_ssize_t DEPTH = 6


@cython.final
cdef class CoordinateDescent(Solver):
    """Exact minimisation in one coefficient at a time, for separable penalties."""

    cdef double[::1] coef, residual, extrapolated, gram, mixture
    cdef double[:, ::1] iterates, moves

    cdef bint accepts(self, Problem problem):
        return problem.penalty.separable and problem.loss.has_coordinate_minimum

    cdef int attach(self, Problem problem) except -1:
        Solver.attach(self, problem)
        self.coef = np.array(problem.coef)
        self.residual = np.array(problem.residual)
        self.extrapolated = np.empty(problem.n_features)
        self.iterates, self.moves = np.empty((2, DEPTH, problem.n_features))
        self.gram = np.empty(DEPTH * DEPTH)
        self.mixture = np.empty(DEPTH)
        return 0

    cdef Py_ssize_t sweep(self, bint nonzero_only) except -1 nogil:
        """Update each coefficient once; return how many are nonzero."""
        cdef Py_ssize_t j, n = self.residual.shape[0], visited = 0, nonzero = 0
        cdef double squares = inner(self.residual, self.residual), old, new, overlap, length
        cdef Coordinate penalty
        for j in range(self.problem.n_features):
            old = self.coef[j]
            if nonzero_only and old == 0:
                continue
            visited += 1
            length = self.problem.norms[j] * self.problem.norms[j]
            penalty = self.problem.penalty.coordinate(j)
            penalty.threshold *= self.problem.alpha
            penalty.ridge *= self.problem.alpha
            # Both as they would be with this coefficient at 0.
            overlap = dot(n, &self.problem.columns[j, 0], &self.residual[0]) + old * length
            squares = max(squares + old * (2 * overlap - old * length), 0.0)
            new = 0
            if length > 0 and (overlap > 0 or not penalty.positive):
                new = self.problem.loss.coordinate_minimum(fabs(overlap), length, squares, penalty)
            if new:
                new = copysign(new, overlap)
                squares -= new * (2 * overlap - new * length)
                nonzero += 1
            if new != old:
                axpy(n, old - new, &self.problem.columns[j, 0], &self.residual[0])
                self.coef[j] = new
        self.spend((visited + nonzero) * (n + 50.0))
        return nonzero

    cdef int extrapolate(self) except -1 nogil:
        """Offer the affine mixture of the recent iterates whose moves cancel best."""
        cdef Py_ssize_t j, k
        cdef double total = 0
        fill(self.gram, 0)
        add_gram(self.moves, True, self.gram)
        if not cholesky(self.gram, DEPTH, 1e-12):
            return 0
        fill(self.mixture, 1)
        cholesky_solve(self.gram, DEPTH, self.mixture)
        for k in range(DEPTH):
            total += self.mixture[k]
        fill(self.extrapolated, 0)
        combine(self.iterates, self.mixture, 1 / total, self.extrapolated)
        for j in range(self.problem.n_features):
            if self.extrapolated[j] * self.coef[j] <= 0:
                self.extrapolated[j] = 0
        self.problem.offer_coef(self.extrapolated)
        return 0

    cdef int step(self) except -1 nogil:
        cdef Py_ssize_t j, k, nonzero = 0
        cdef double n = self.residual.shape[0], work = self.work, before = self.problem.gap()
        cdef double after, newton_work
        for k in range(DEPTH):
            copy(self.coef, self.moves[k])
            nonzero = self.sweep(k > 0)
            for j in range(self.problem.n_features):
                self.iterates[k, j] = self.coef[j]
                self.moves[k, j] = (self.coef[j] - self.moves[k, j]) * self.problem.norms[j]
        self.problem.offer_coef(self.coef)
        self.extrapolate()
        copy(self.problem.coef, self.coef)
        copy(self.problem.residual, self.residual)
        self.sweep(True)
        self.problem.offer_with_gradient(self.coef)
        self.spend(n * (self.problem.n_features + 3 * nonzero))

        # Hand over when finishing at this rate would cost more than Newton's method.
        after = self.problem.gap()
        if self.has_successor and after > self.target:
            newton_work = 12 * n * (
                3 * self.problem.n_features + 200 + nonzero * (4 + min(nonzero, n) / 10)
            )
            self.stalled = (self.work - work) * log(after / self.target) > newton_work * max(
                log(before / after), 0.0
            )
        return 0
