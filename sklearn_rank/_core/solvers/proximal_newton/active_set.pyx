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

from ...blas cimport copy, dot, fill, inner
from ...problem cimport Problem
from .on_gram cimport OnGram
from .quadratic cimport Quadratic

# A residual below this share of the response, in squares, gives no direction for the dual point.
cdef double EXACT_FIT = 1e-20


@cython.final
cdef class ActiveSet(OnGram):
    cdef Quadratic quadratic
    # The s of the latest residual, by which A'r is divided to give the correlation.
    cdef double divisor

    cdef bint accepts(self, Problem problem):
        return problem.loss.radial and problem.penalty.is_weighted_l1()

    cdef double solve_work(self, Problem problem, Py_ssize_t nonzero) noexcept nogil:
        cdef double k = min(nonzero, problem.loss.size)
        return k * (0.1 * k * k + 5e3)

    cdef int take_gram(self, gram) except -1:
        cdef Py_ssize_t m = self.problem.n_features
        self.quadratic = Quadratic(m, min(m, self.problem.loss.size), self.problem.loss)
        self.quadratic.gram = gram
        return 0

    cdef int restart(self) except -1:
        cdef double work = self.quadratic.work
        with nogil:
            self.quadratic.set_penalty(self.problem.penalty, self.problem.alpha)
            copy(self.problem.coef, self.quadratic.coef)
            self.measure(self.problem.residual)
        return self.spend(self.quadratic.work - work)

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
        self.end_step()
        return 0
