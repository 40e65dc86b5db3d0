"""Least squares with a large factor, whose dummies are eliminated as in the within estimator.

Problem: minimise f(r) + alpha * P(b), with r = y - A b and f a function of norm(r).

Update: the gradient of f is r / s for a scalar s. Go to the minimiser of the model of
`eliminating_newton` under D = I / s. That model is the squared loss itself. It lies above the
square-root loss, so each step descends there too.

Stop: on the problem's duality gap. The method gives up if that falls slowly, as near an exact fit.

Names: `scale` is 1 / s.
"""

cimport cython
from libc.math cimport INFINITY

from ...blas cimport copy, fill, inner
from ...fixed_effects cimport are_centred
from ...losses.loss cimport is_radial
from ...problem cimport Problem
from .eliminating_newton cimport EliminatingNewton

# These change only the speed.
# With a penalty on the dummies, coordinate descent is faster if factorising the other columns takes
# more than this number of products.
cdef double MOST_PRODUCTS = 20
# The method gives up after PATIENCE steps that each leave more than SLOW times the gap.
cdef int PATIENCE = 4
cdef double SLOW = 0.5


@cython.final
cdef class WithinNewton(EliminatingNewton):
    cdef int n_slow

    cdef bint has_intercept(self, Problem problem) except -1:
        """Under equal weights, centred columns act as an intercept does."""
        return are_centred(problem.columns)

    cdef bint accepts(self, Problem problem):
        if not is_radial(problem.loss) or (block := self.block_of(problem)) is None:
            return False
        cdef double r = problem.n_features - len(block)
        if r * r * (r / 25 + 10) <= MOST_PRODUCTS * problem.product_work:
            return True
        return not problem.penalty.correlation_limits()[block].any()

    cdef int attach(self, Problem problem) except -1:
        EliminatingNewton.attach(self, problem)
        self.allocate_metric(problem.columns.sqrt_weight)
        fill(self.by_row, 1)
        self.spend(self.by_rows.update(self.by_row, 1))
        self.take_new_base()
        return 0

    cdef int resume(self) except -1:
        self.n_slow = 0
        return EliminatingNewton.resume(self)

    cdef int step(self) except -1 nogil:
        cdef double before = self.problem.gap()
        self.problem.loss.gradient(self.residual, self.dual)
        self.scale = inner(self.dual, self.residual) / inner(self.residual, self.residual)
        if not 0 < self.scale < INFINITY:
            self.stalled = True
            return 0
        self.problem.rmatvec(self.dual, self.correlation)
        self.minimise_on_gram()
        self.problem.offer_with_gradient(self.goal)
        copy(self.goal, self.coef)
        copy(self.problem.trial_residual, self.residual)
        self.newton_steps += 1
        self.n_slow += self.problem.gap() > SLOW * before
        self.stalled = self.n_slow >= PATIENCE
        return self.spend(3 * self.problem.product_work)
