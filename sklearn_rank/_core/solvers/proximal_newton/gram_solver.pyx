"""Solving the squared and square-root losses on the Gram matrix A'A.

Problem: minimise f(r) + alpha * P(b), with r = y - A b and f a function of norm(r).

Update: the gradient of f is r / s for a scalar s, the `divisor`. So s times the objective is close
to a quadratic with the matrix A'A, plus a penalty. Each step works on that quadratic, and then
recomputes A'r from the rows, which corrects any drift. For a weighted L1 penalty the step is one
round of the active-set method, and for any other it is a solve by Douglas-Rachford splitting.
A'A and its factors are kept for as long as the columns stay the same, which makes paths several
times faster on correlated or dummy-coded data.

Stop: on the problem's duality gap. The method stalls if the normal equations are too ill
conditioned to reach it.
"""

cimport cython
from libc.math cimport INFINITY

from ...blas cimport copy, dot, fill, inner
from ...losses.loss cimport is_radial
from ...problem cimport Problem
from ..solver cimport Solver
from .quadratic cimport Quadratic
from .subsolver cimport Subsolver

import numpy as np

from ...gram import gram_of

# These change only the speed.
# Steps without progress after which the method has stalled.
cdef int PATIENCE = 4
# About how many steps of splitting a problem takes, until an earlier one has shown that it is more.
cdef double TYPICAL_STEPS = 40
# The relative error that is allowed in a subgradient, divided by the target of the gap.
cdef double ERROR_SHARE = 0.3
# If r'r is below this share of y'y, the residual gives no direction for the dual point.
cdef double EXACT_FIT = 1e-20


cdef double gram_work(Problem problem) noexcept nogil:
    cdef double per_row = min(problem.n_features, 4 * problem.product_work / problem.loss.size)
    return problem.product_work * per_row / 24


@cython.final
cdef class GramSolver(Solver):
    # None until the Gram matrix has been computed. Its active set holds A'r, as `descent`.
    cdef Subsolver subsolver
    cdef Quadratic active_set
    cdef bint is_l1
    # The iterate, the loss's gradient u there, and A'u; then r'r and s.
    cdef double[::1] coef, dual, correlation
    cdef double squares, divisor
    # The steps of splitting in the latest solve. Nearly dependent columns need many. The count is
    # halved whenever it makes the method decline a solve, so that it is eventually tried again.
    cdef Py_ssize_t n_steps

    cdef bint accepts(self, Problem problem):
        return is_radial(problem.loss)

    cdef str name(self):
        return "ActiveSet" if self.is_l1 else "DouglasRachford"

    cdef bint has_factors(self, Problem problem):
        return problem is self.problem and self.subsolver is not None and not self.stalled

    cdef double forecast(self, Problem problem, Py_ssize_t nonzero) noexcept nogil:
        cdef double m = problem.n_features, k = min(nonzero, problem.loss.size)
        cdef double work = gram_work(problem) + 10 * problem.product_work + 5e4
        # The Gram matrix must not take much more memory than the columns.
        if m * m > 3 * problem.product_work + 500 * m + 4e6:
            return INFINITY
        if problem.penalty.is_weighted_l1():
            return work + k * (0.1 * k * k + 5e3)
        return work + m * (m * m / 25 + max(TYPICAL_STEPS, self.n_steps) * (2 * m + 150))

    cdef int attach(self, Problem problem) except -1:
        self.problem, self.subsolver, self.active_set = problem, None, None
        return self.resume()

    cdef int resume(self) except -1:
        cdef Problem problem = self.problem
        cdef Py_ssize_t m = problem.n_features
        coef = np.asarray(problem.coef)
        # Coefficients that a penalty has tied count once in a Newton system.
        cdef Py_ssize_t nonzero = np.count_nonzero(
            coef if problem.penalty.separable else np.unique(np.abs(coef))
        )
        Solver.attach(self, problem)
        if self.subsolver is None:
            self.stalled = not self.forecast(problem, nonzero) < self.alternative(problem, nonzero)
            if self.stalled:
                self.n_steps //= 2
                return 0
            self.active_set = Quadratic(m, min(m, problem.loss.size), problem.loss)
            self.active_set.gram = gram_of(problem.columns)
            self.subsolver = Subsolver(self.active_set)
            self.coef, self.correlation = np.empty(m), np.empty(m)
            self.dual = np.empty(problem.loss.size)
            self.spend(gram_work(problem))
        self.set_budget(nonzero)
        self.is_l1, self.n_steps = problem.penalty.is_weighted_l1(), 0
        with nogil:
            if self.is_l1:
                self.active_set.set_penalty(problem.penalty, problem.alpha)
            copy(problem.coef, self.subsolver.coef)
            self.measure(problem.residual)
        return 0

    cdef int measure(self, const double[::1] residual) except -1 nogil:
        """Compute A'r and s at the subsolver's coefficients, and offer the dual point there."""
        cdef Py_ssize_t j
        cdef double* overlap = &self.active_set.overlap[0]
        cdef double negligible = EXACT_FIT * self.problem.response_squares
        self.squares = inner(residual, residual)
        self.problem.rmatvec(residual, self.active_set.descent)
        if self.is_l1:
            self.active_set.sync_support()
            self.active_set.unexplained = self.squares - dot(self.active_set.size, overlap, overlap)
        if self.is_l1 and not self.squares > negligible:
            self.find_dual_of_exact_fit()
        else:
            self.problem.loss.gradient(residual, self.dual)
            self.divisor = self.squares / inner(self.dual, residual)
            # Splitting cannot go on from an exact fit.
            self.stalled = not 0 < self.divisor < INFINITY
            for j in range(self.correlation.shape[0]):
                self.correlation[j] = self.active_set.descent[j] / self.divisor
        if not self.stalled:
            self.problem.offer_correlated(self.dual, self.correlation)
        return self.spend(2 * self.problem.product_work + self.subsolver.take_work())

    cdef int find_dual_of_exact_fit(self) except -1 nogil:
        """Take the dual point of least norm at which the support is stationary."""
        cdef Py_ssize_t j, k
        copy(self.active_set.subgradient, self.active_set.direction)
        self.active_set.solve(False, self.active_set.direction)
        fill(self.correlation, 0)
        for k in range(self.active_set.size):
            self.correlation[self.active_set.support[k]] = self.active_set.direction[k]
        fill(self.dual, 0)
        self.problem.add_product(self.correlation, 1, self.dual)
        self.problem.rmatvec(self.dual, self.correlation)
        # A tiny multiple of it stands in for the residual, to show which features should enter.
        self.divisor = EXACT_FIT * (self.squares ** 0.5 or 1.0)
        for j in range(self.correlation.shape[0]):
            if self.active_set.sign[j] == 0:
                self.active_set.descent[j] = self.divisor * self.correlation[j]

    cdef int step(self) except -1 nogil:
        if self.is_l1:
            self.active_set.add_violators(self.divisor)
            self.active_set.descend()
        else:
            copy(self.subsolver.coef, self.coef)
            self.n_steps += self.subsolver.minimise(
                self.problem.penalty, self.divisor * self.problem.alpha, self.coef,
                self.active_set.descent, INFINITY,
                ERROR_SHARE * min(self.target, self.problem.gap()) / (1 + 10 * self.idle_steps),
                self.squares if self.problem.loss.degree == 1 else INFINITY,
            )
        self.problem.offer_coef(self.subsolver.coef)
        self.measure(self.problem.trial_residual)
        self.newton_steps += 1
        self.stalled |= self.idle_steps >= PATIENCE or self.work > self.work_limit
        return 0
