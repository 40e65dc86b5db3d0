"""An active-set method for a radial loss with a weighted L1 penalty.

Problem: minimise f(r) + sum_j t_j |b_j|, with r = y - A b and f a function of norm(r).

Update: the gradient of f is r / s, for a divisor s, so on a fixed support and signs the minimum
has a closed form. `Quadratic` finds it from A'A. Each step adds violators, descends, and measures
A'r afresh on the rows, which corrects any drift. A'A and the factor last as long as the columns do.

It makes square-root paths two to three times faster on wide, correlated or dummy-coded data.

Stop: on the problem's gap. It is exact, and indifferent to the conditioning until the normal
equations lose their digits; then it stalls.
"""

cimport cython
from libc.math cimport INFINITY

from ..blas cimport copy, dot, fill, inner
from ..problem cimport Problem
from .quadratic cimport Quadratic
from .solver cimport Solver

import numpy as np

from ..gram import gram_of

# These change only the speed.
# A residual below this share of the response, in squares, gives no direction for the dual point.
cdef double EXACT_FIT = 1e-20
# The most work to spend, as a multiple of the successors' forecast.
cdef double BUDGET = 3
# Steps without progress after which rounding has won.
cdef int PATIENCE = 4


@cython.final
cdef class ActiveSet(Solver):
    cdef Quadratic quadratic
    cdef double[::1] dual, correlation
    # The s of the latest residual, by which A'r is divided to give the correlation.
    cdef double divisor
    cdef double last_work

    cdef bint accepts(self, Problem problem):
        return problem.loss.radial and problem.penalty.is_weighted_l1()

    cdef bint has_factors(self, Problem problem):
        return problem is self.problem and self.quadratic is not None and not self.stalled

    cdef double gram_work(self, Problem problem) noexcept nogil:
        cdef double per_row = min(problem.n_features, 4 * problem.product_work / problem.loss.size)
        return problem.product_work * per_row / 24

    cdef double forecast(self, Problem problem, Py_ssize_t nonzero) noexcept nogil:
        cdef double m = problem.n_features, k = min(nonzero, problem.loss.size)
        cdef double product = problem.product_work
        # The Gram matrix must not outgrow the columns by much.
        if m * m > 3 * product + 500 * m + 4e6:
            return INFINITY
        return self.gram_work(problem) + 10 * product + k * (0.1 * k * k + 5e3) + 5e4

    cdef int attach(self, Problem problem) except -1:
        self.problem, self.quadratic = problem, None
        return self.resume()

    cdef int resume(self) except -1:
        cdef Problem problem = self.problem
        cdef Py_ssize_t nonzero = np.count_nonzero(problem.coef)
        cdef double successor_work = self.alternative(problem, nonzero), work
        Solver.attach(self, problem)
        if self.quadratic is None:
            self.stalled = not self.forecast(problem, nonzero) < successor_work
            if self.stalled:
                return 0
            self.build_gram()
        self.last_work = self.work + BUDGET * successor_work
        with nogil:
            work = self.quadratic.work
            self.quadratic.set_penalty(problem.penalty, problem.alpha)
            copy(problem.coef, self.quadratic.coef)
            self.measure(problem.residual)
            self.spend(self.quadratic.work - work)
        return 0

    cdef int build_gram(self) except -1:
        cdef Problem problem = self.problem
        cdef Py_ssize_t m = problem.n_features, n = problem.loss.size
        self.quadratic = Quadratic(m, min(m, n), problem.loss)
        self.quadratic.gram = gram_of(problem.columns)
        self.dual, self.correlation = np.empty(n), np.empty(m)
        return self.spend(self.gram_work(problem))

    cdef int measure(self, const double[::1] residual) except -1 nogil:
        """Give the quadratic its gradient at this residual, and offer the dual point there."""
        cdef Py_ssize_t j, k, m = self.problem.n_features
        cdef double squares = inner(residual, residual)
        self.problem.correlate(residual, self.quadratic.descent)
        self.quadratic.sync_support()
        self.quadratic.unexplained = squares - dot(
            self.quadratic.size, &self.quadratic.overlap[0], &self.quadratic.overlap[0]
        )
        if squares > EXACT_FIT * inner(self.problem.response, self.problem.response):
            self.problem.loss.gradient(residual, self.dual)
            self.divisor = squares / inner(self.dual, residual)
            for j in range(m):
                self.correlation[j] = self.quadratic.descent[j] / self.divisor
        else:
            # In an exact fit, take the shortest dual point at which the support is stationary.
            copy(self.quadratic.subgradient, self.quadratic.direction)
            self.quadratic.solve(False, self.quadratic.direction)
            fill(self.correlation, 0)
            for k in range(self.quadratic.size):
                self.correlation[self.quadratic.support[k]] = self.quadratic.direction[k]
            fill(self.dual, 0)
            self.problem.add_product(self.correlation, 1, self.dual)
            self.problem.correlate(self.dual, self.correlation)
            # A tiny multiple of it stands in for the residual, to show who violates.
            self.divisor = EXACT_FIT * (squares ** 0.5 or 1.0)
            for j in range(m):
                if self.quadratic.sign[j] == 0:
                    self.quadratic.descent[j] = self.divisor * self.correlation[j]
        self.problem.offer_correlated(self.dual, self.correlation)
        return self.spend(2 * self.problem.product_work)

    cdef int step(self) except -1 nogil:
        cdef double work = self.quadratic.work
        self.quadratic.add_violators(self.divisor)
        self.quadratic.descend()
        self.problem.offer_coef(self.quadratic.coef)
        self.measure(self.problem.trial_residual)
        self.spend(self.quadratic.work - work)
        self.newton_steps += 1
        self.stalled = self.idle_steps >= PATIENCE or self.work > self.last_work
        return 0
