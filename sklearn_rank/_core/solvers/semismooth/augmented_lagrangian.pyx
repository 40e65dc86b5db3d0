"""The proximal augmented Lagrangian method, with Newton's method on the coefficients.

Problem
    Minimise loss(r) + alpha penalty(z), subject to r = y - A b and z = b. The multipliers of the
    two constraints are u and v. The columns of A are scaled to norm 1 here, so that the steps do
    not depend on the features' units.

Update
    With the step t for the loss and c = balance * t for the penalty, r and z can be minimised out
    of the augmented Lagrangian. That leaves a smooth function of b, with the gradient g:

        p = y - A b + t u        u+ = (p - prox_{t loss}(p)) / t
        q = b + c v              v+ = (q - prox_{c alpha penalty}(q)) / c
        g = v+ - A'u+ + PROXIMAL_WEIGHT (b - centre) / c
        H = A'(I - V)A / t + (I - U) / c + damping I / t

    V and U are the Jacobians of the two proximal maps. Newton's method (newton.pyx) solves g = 0.
    Then u, v, centre <- u+, v+, b, and t shrinks if that was easy. The problem is offered the
    sparse coefficients prox(q) and the dual point u+.

    I - V is zero except where the loss has a kink, so for the rank loss H involves only the rows
    whose residuals are tied.

    On nearly collinear columns, such as spectra, the terms of A b cancel, and b moves much further
    than the residual does. The terms in I would hold it back. So `balance` is multiplied, and
    `damping` divided, by the `cancellation`, which is about b'b / y'y if that is above 1.

Stopping rule
    g says how far u+ is from dual feasibility. Newton's method stops when each g_j is below a
    share of the largest correlation that the penalty allows feature j. The share shrinks with the
    duality gap, and the method ends when that gap meets its target (`Solver.run`).

Symbols
    Here                 Above    Bai and Li (2022), "A Highly Efficient Adaptive-Sieving-Based
                                  Algorithm for the High-Dimensional Rank Lasso Problem"
    point                b        the variable of (21), which Algorithm 5 solves for
    residual, coef       r, z     the minimisers of (19) and (20)
    loss_multiplier      u        the multipliers of (16), updated by (17b)
    penalty_multiplier   v
    centre                        the last iterate of Algorithm 3, in the proximal term of (14)
    loss_step            t        the inverse of the augmented Lagrangian's penalty parameter

    The paper runs its Algorithm 4 to convergence within each step of Algorithm 3. One update of
    the multipliers for each proximal step is enough, so `step` is one pass of both.

The constants below change only the speed: the duality gap decides when a problem is solved.
"""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt

from ...blas cimport copy, inner, max_abs, norm
from ...problem cimport Problem
from .newton cimport MAX_NEWTON_STEPS, Newton
from .newton_system cimport Affine

import numpy as np

# About how many Newton steps a problem takes.
cdef double TYPICAL_STEPS = 50

# A prox should move its input about as far for the penalty as for the loss, so the smaller
# multiplier gets the longer step: balance = BALANCE * norm(u) / (root mean square of v). The
# limits hold where v is nearly 0 (no penalty) or a poor guess.
cdef double BALANCE = 0.15
cdef double LEAST_BALANCE = 0.4
cdef double MOST_BALANCE = 20
# The cancellation is this multiple of b'b / y'y.
cdef double CANCELLATION = 2
# The unit of t is STEP_UNIT * balance^BALANCE_POWER natural steps, and a problem starts at
# sqrt(gap) units. A start ten times shorter about doubles the Newton steps.
cdef double STEP_UNIT = 0.22
cdef double BALANCE_POWER = 0.4
# A first subproblem that takes more than IDEAL_FIRST_STEPS Newton steps makes the next problem
# start with a longer t, by up to MOST_LENGTHENING. That helps on wide data at a small alpha.
# A penalty that is not separable has kinks of its own, which a longer t does not smooth.
cdef double IDEAL_FIRST_STEPS = 14
cdef double MOST_LENGTHENING = 3
# The range of t, in units. Without a floor, t shrinks until rounding errors dominate.
cdef double SHORTEST_STEP = 1e-8
cdef double LONGEST_STEP = 30
# A shorter t makes the multipliers converge faster and the subproblem harder. So t is multiplied
# by these factors after a subproblem that was easy, of moderate cost, or left unsolved.
cdef int EASY_STEPS = 6
cdef int MODERATE_STEPS = 15
cdef double AFTER_EASY = 0.35
cdef double AFTER_MODERATE = 0.55
cdef double AFTER_FAILURE = 3

# Just enough to make the subproblem strongly convex, so that it does not hold b back.
cdef double PROXIMAL_WEIGHT = 1e-11
# With few ties H is singular, so it is damped by this share of the relative gradient. A tenth of
# this damping costs up to 60% more steps.
cdef double DAMPING = 0.15
# The Jacobians change at every kink, so an accurate line search is wasted.
cdef double LINE_TOLERANCE = 0.4

# The infeasibility allowed, as a share of the gap. It adds about that share to the next gap.
cdef double GAP_SHARE = 0.2
# The gap can stay large while there are unpenalised features. So the allowed share also halves with
# each subproblem, down to LEAST_GAP_CAP.
cdef double LEAST_GAP_CAP = 1e-10
# A feature whose correlation is confined to less than WEAK * norm(u) is nearly free. The problem
# repairs the dual point for such features, so they are held only to REPAIRABLE * norm(u).
cdef double WEAK = 1e-5
cdef double REPAIRABLE = 1e-2
# A gradient below this share of norm(u) is a rounding error.
cdef double ROUNDING = 1e-15
# Keeps a divisor away from 0.
cdef double TINY = 1e-300


@cython.final
cdef class AugmentedLagrangian(Newton):
    """One update of the multipliers for each proximal step."""

    # t, its unit, the penalty's step over the loss's, and the cancellation that this allows for.
    cdef double loss_step, step_unit, balance, cancellation
    # norm(u), the scale of the gradient. It at most halves in a step, since u can vanish.
    cdef double dual_length
    # A cap on the gap in the stopping rule. It is 1 until the first subproblem is solved.
    cdef double gap_cap
    # A factor on the first step, learnt from how hard earlier problems' first subproblems were.
    cdef double first_step_factor
    cdef double[::1] loss_multiplier, penalty_multiplier, centre
    # About how large each entry of v can be; infinite if the penalty sets no bound.
    cdef double[::1] multiplier_limit

    cdef double forecast(self, Problem problem, Py_ssize_t nonzero) noexcept nogil:
        return TYPICAL_STEPS * self.step_forecast(problem, nonzero)

    cdef int attach(self, Problem problem) except -1:
        cdef Py_ssize_t n = problem.loss.size, m = problem.n_features
        Newton.attach(self, problem)
        self.matrix = None
        rows = np.divide(problem.columns.toarray().T, self.scale, order="C")
        self.use_matrix(rows, np.ones(n), self.penalty_jacobian, self.loss_jacobian)
        self.loss_multiplier = np.empty(n)
        self.penalty_multiplier, self.centre, self.multiplier_limit = np.empty((3, m))
        self.line_tolerance = LINE_TOLERANCE
        with nogil:
            self.start_from_best_points()
            self.choose_first_steps()
        return 0

    cdef void start_from_best_points(self) noexcept nogil:
        cdef Py_ssize_t j
        copy(self.problem.dual, self.loss_multiplier)
        # v starts as A'u, less the part of it that lies outside the penalty's dual set.
        self.problem.penalty.plain_prox(self.problem.correlation, self.problem.alpha)
        for j in range(self.problem.n_features):
            self.point[j] = self.problem.coef[j] * self.scale[j]
            self.multiplier_limit[j] = (
                self.problem.alpha * self.problem.penalty.correlation_limit(j) / self.scale[j]
            )
            self.penalty_multiplier[j] = self.problem.correlation[j] / self.scale[j]
            if self.multiplier_limit[j] < INFINITY:
                self.penalty_multiplier[j] -= self.problem.penalty.scratch_out[j] / self.scale[j]

    cdef void choose_first_steps(self) noexcept nogil:
        cdef double balance = (
            BALANCE * sqrt(self.problem.n_features) * norm(self.loss_multiplier)
            / max(norm(self.penalty_multiplier), TINY)
        )
        self.balance = min(MOST_BALANCE, max(LEAST_BALANCE, balance))
        self.step_unit = STEP_UNIT * self.balance ** BALANCE_POWER * self.natural_step()
        self.first_step_factor = min(max(self.first_step_factor, 1.0), LONGEST_STEP)
        self.loss_step = self.first_step_factor * self.step_unit * sqrt(self.problem.gap())
        self.gap_cap = self.cancellation = 1

    cdef void allow_for_cancellation(self) noexcept nogil:
        cdef double squares = self.problem.response_squares or INFINITY
        self.balance /= self.cancellation
        self.cancellation = max(CANCELLATION * inner(self.point, self.point) / squares, 1.0)
        self.balance *= self.cancellation

    cdef int evaluate(self) except -1 nogil:
        cdef Py_ssize_t i, j
        cdef double step = self.loss_step
        for i in range(self.image.shape[0]):
            self.residual_point[i] = (
                self.problem.response[i] - self.trial_image[i] + step * self.loss_multiplier[i]
            )
        for j in range(self.point.shape[0]):
            self.coef_point[j] = (
                self.trial[j] + self.balance * step * self.penalty_multiplier[j]
            ) / self.scale[j]
        self.apply_proxes(step)
        for i in range(self.image.shape[0]):
            self.outer_gradient[i] = -self.dual[i]
        for j in range(self.point.shape[0]):
            self.inner_gradient[j] = (
                (self.coef_point[j] - self.coef[j]) * self.scale[j]
                + PROXIMAL_WEIGHT * (self.trial[j] - self.centre[j])
            ) / (step * self.balance)
        return 0

    cdef bint accurate(self) except -1 nogil:
        cdef Py_ssize_t j
        cdef double share = GAP_SHARE * min(max(self.problem.gap(), self.target), self.gap_cap)
        cdef double length = norm(self.dual), largest = max_abs(self.inner_gradient), limit
        for j in range(self.point.shape[0]):
            limit = self.multiplier_limit[j]
            if limit == INFINITY:
                limit = max(largest, WEAK * length)
            elif limit < WEAK * length:
                limit = REPAIRABLE * length
            if fabs(self.gradient[j]) > max(share * limit, ROUNDING * self.dual_length):
                return False
        return True

    cdef int solve_system(self) except -1 nogil:
        cdef double error = min(1.0, norm(self.gradient) / self.dual_length)
        cdef double damping = (PROXIMAL_WEIGHT + DAMPING * error) / self.cancellation
        cdef double inverse = 1 / self.loss_step
        return self.system.solve(
            Affine((1 / self.balance + damping) * inverse, -inverse / self.balance),
            Affine(inverse, -inverse), self.direction,
        )

    cdef int step(self) except -1 nogil:
        cdef Py_ssize_t j
        cdef int steps
        self.dual_length = max(norm(self.loss_multiplier), self.dual_length / 2, TINY)
        copy(self.point, self.centre)
        self.allow_for_cancellation()
        self.set_penalty_step(self.loss_step * self.balance)
        steps = self.minimise()
        copy(self.dual, self.loss_multiplier)
        for j in range(self.point.shape[0]):
            self.penalty_multiplier[j] = (
                (self.coef_point[j] - self.coef[j]) * self.scale[j]
                / (self.loss_step * self.balance)
            )
        self.problem.offer_coef(self.coef)
        self.problem.offer_dual(self.dual)
        self.adapt(steps)
        return 0

    cdef void adapt(self, int steps) noexcept nogil:
        """Set up the next subproblem from the Newton steps that the last one took."""
        if self.gap_cap == 1 and self.problem.penalty.separable:
            self.first_step_factor *= min(steps / IDEAL_FIRST_STEPS, MOST_LENGTHENING)
        self.gap_cap = max(self.gap_cap / 2, LEAST_GAP_CAP)
        if steps == MAX_NEWTON_STEPS:
            self.loss_step = min(AFTER_FAILURE * self.loss_step, LONGEST_STEP * self.step_unit)
        elif steps < MODERATE_STEPS:
            self.loss_step *= AFTER_EASY if steps < EASY_STEPS else AFTER_MODERATE
        # The unit follows the response, of which a close fit leaves only this share.
        cdef double share = min(self.problem.value / self.problem.null_value, 1.0)
        self.loss_step = max(self.loss_step, SHORTEST_STEP * self.step_unit * sqrt(share))
