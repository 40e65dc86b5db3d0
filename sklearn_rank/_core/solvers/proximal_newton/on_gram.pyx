"""Solving a radial loss on the Gram matrix: when that pays, and the method for coupled penalties.

Problem: minimise f(r) + alpha * P(b), with r = y - A b and f a function of norm(r).

Update: the gradient of f is r / s, for a divisor s, so s times the objective is close to a
quadratic with the matrix A'A. Each step minimises that, and measures A'r afresh on the rows, which
corrects any drift.

Stop: on the problem's gap. Once the normal equations have lost their digits, the method stalls.
"""

cimport cython
from libc.math cimport INFINITY

from ...blas cimport copy, inner
from .splitting cimport Splitting

import numpy as np

from ...gram import gram_of

# These change only the speed.
# The most work to spend, as a multiple of the successors' forecast.
cdef double BUDGET = 3
# Steps without progress after which rounding has won.
cdef int PATIENCE = 4
# About how many steps of splitting a problem takes, until an earlier one has shown that it is more.
cdef double TYPICAL_STEPS = 40
# The relative error that is allowed in a subgradient, over the target of the gap.
cdef double ERROR_SHARE = 0.3


cdef double gram_work(Problem problem) noexcept nogil:
    cdef double per_row = min(problem.n_features, 4 * problem.product_work / problem.loss.size)
    return problem.product_work * per_row / 24


cdef class OnGram(Solver):
    cdef bint has_factors(self, Problem problem):
        return problem is self.problem and self.has_gram and not self.stalled

    cdef double forecast(self, Problem problem, Py_ssize_t nonzero) noexcept nogil:
        cdef double m = problem.n_features, product = problem.product_work
        # The Gram matrix must not outgrow the columns by much.
        if m * m > 3 * product + 500 * m + 4e6:
            return INFINITY
        return gram_work(problem) + 10 * product + self.solve_work(problem, nonzero) + 5e4

    cdef double solve_work(self, Problem problem, Py_ssize_t nonzero) noexcept nogil:
        return INFINITY

    cdef int take_gram(self, gram) except -1:
        raise NotImplementedError

    cdef int restart(self) except -1:
        raise NotImplementedError

    cdef int attach(self, Problem problem) except -1:
        self.problem, self.has_gram = problem, False
        return self.resume()

    cdef int resume(self) except -1:
        cdef Problem problem = self.problem
        coef = np.asarray(problem.coef)
        # Coefficients that a penalty has tied count once in a Newton system.
        cdef Py_ssize_t nonzero = np.count_nonzero(
            coef if problem.penalty.separable else np.unique(np.abs(coef))
        )
        cdef double successor_work = self.alternative(problem, nonzero)
        Solver.attach(self, problem)
        if not self.has_gram:
            self.stalled = not self.forecast(problem, nonzero) < successor_work
            if self.stalled:
                return 0
            self.take_gram(gram_of(problem.columns))
            self.dual, self.correlation = np.empty(problem.loss.size), np.empty(problem.n_features)
            self.has_gram = True
            self.spend(gram_work(problem))
        self.last_work = self.work + BUDGET * successor_work
        return self.restart()

    cdef void end_step(self) noexcept nogil:
        self.newton_steps += 1
        self.stalled |= self.idle_steps >= PATIENCE or self.work > self.last_work


@cython.final
cdef class DouglasRachford(OnGram):
    """For the penalties that the active-set method cannot take.

    It makes their paths several times faster on correlated or dummy-coded tables.
    """

    cdef Splitting splitting
    cdef object gram
    # The iterate, with A'r, r'r and s there.
    cdef double[::1] coef, descent
    cdef double squares, divisor
    # The steps of splitting in the latest solve. On nearly dependent columns they are many. The
    # count halves whenever it deters a solve, so that the method is tried again.
    cdef Py_ssize_t n_steps

    cdef bint accepts(self, Problem problem):
        return problem.loss.radial and not problem.penalty.is_weighted_l1()

    cdef double solve_work(self, Problem problem, Py_ssize_t nonzero) noexcept nogil:
        cdef double m = problem.n_features
        return m * (m * m / 25 + max(TYPICAL_STEPS, self.n_steps) * (2 * m + 150))

    cdef int resume(self) except -1:
        OnGram.resume(self)
        if self.stalled:
            self.n_steps //= 2
        return 0

    cdef int take_gram(self, gram) except -1:
        self.gram, self.splitting = gram, None
        self.coef, self.descent = np.empty(len(gram)), np.empty(len(gram))
        return 0

    cdef int restart(self) except -1:
        self.n_steps = 0
        if self.splitting is None or self.splitting.penalty is not self.problem.penalty:
            self.splitting = Splitting(self.gram, self.problem.penalty)
        with nogil:
            copy(self.problem.coef, self.coef)
            self.measure(self.problem.residual)
        return 0

    cdef int measure(self, const double[::1] residual) except -1 nogil:
        cdef Py_ssize_t j
        self.problem.loss.gradient(residual, self.dual)
        self.problem.correlate(self.dual, self.correlation)
        self.squares = inner(residual, residual)
        self.divisor = self.squares / inner(self.dual, residual)
        # An exact fit has no gradient to go by.
        self.stalled = not 0 < self.divisor < INFINITY
        for j in range(self.coef.shape[0]):
            self.descent[j] = self.divisor * self.correlation[j]
        self.problem.offer_correlated(self.dual, self.correlation)
        return self.spend(2 * self.problem.product_work)

    cdef int step(self) except -1 nogil:
        cdef double work = self.splitting.work
        self.n_steps += self.splitting.minimise(
            self.divisor * self.problem.alpha, self.coef, self.descent, INFINITY,
            ERROR_SHARE * min(self.target, self.problem.gap()) / (1 + 10 * self.idle_steps),
            self.squares if self.problem.loss.degree == 1 else INFINITY,
        )
        copy(self.splitting.coef, self.coef)
        self.problem.offer_coef(self.coef)
        self.measure(self.problem.trial_residual)
        self.spend(self.splitting.work - work)
        self.end_step()
        return 0
