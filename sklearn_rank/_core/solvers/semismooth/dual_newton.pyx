"""The proximal point method, with each step solved by Newton's method on its dual.

Problem
    Minimise loss(r) + alpha penalty(b), subject to r = y - A b. A proximal step of size t from the
    centres (b0, r0) adds (|s (b - b0)|^2 + |r - r0|^2) / (2 t), where s holds the column norms.

Update
    The dual of that step is a smooth function of the multiplier u, with the gradient g:

        r = prox_{t loss}(r0 + t u)
        b = prox_{c alpha penalty}(b0 + c A'u)              with c_j = t / s_j^2
        g = r + A b - y
        H = t V + A U diag(c) A' + damping I

    V and U are the Jacobians of the two proximal maps. Newton's method (newton.pyx) solves g = 0.
    Then b0, r0 <- b, r, and t grows, the faster the easier that was. The problem is offered the
    coefficients b and the dual point u.

    U is zero on the zero coefficients, so H involves only the nonzero ones. Correlated columns
    hardly slow the method down.

Stopping rule
    Newton's method stops when the step's own duality gap is a small share of the decrease that the
    step predicts. The method ends when the problem's gap meets its target (`Solver.run`).

Symbols
    Here               Above     Problem (4) and its dual in Sun (2019), "A majorized proximal
                                 point dual Newton algorithm for nonconvex statistical
                                 optimization problems"
    loss, penalty                h (of the fitted values), p
    point              u         -u
    coef               b         beta
    coef_centre        b0        beta~
    residual_centre    r0        the response less b~
    step_size          t         1 / tau
    coef_steps         alpha c   c is 1 / sigma
    gradient           g         -grad phi(u)
    damping                      epsilon_j

    The paper's concave part q is linearised outside, in _convex/nonconvex.py, so v~ = 0 here.

The constants below change only the speed: the duality gap decides when a problem is solved.
"""

cimport cython

from ...blas cimport copy, inner as dot, norm
from ...losses.loss cimport is_radial
from ...problem cimport Problem
from .newton cimport MAX_NEWTON_STEPS, Newton
from .newton_system cimport Affine

import numpy as np

# About how many Newton steps a problem takes. The kinks of a loss multiply them.
cdef double TYPICAL_STEPS_IF_SMOOTH = 18
cdef double TYPICAL_STEPS_WITH_KINKS = 100

# The first t, in natural steps: long enough that the first step goes most of the way.
cdef double FIRST_STEP = 10
# The most that t may grow. Beyond it, the centres are lost in the rounding of t u.
cdef double MOST_GROWTH = 1e9
# A longer t makes the outer iteration converge faster and the subproblem harder. So t is
# multiplied by these factors after a subproblem that was easy, of moderate cost, or hard.
cdef int EASY_STEPS = 4
cdef int MODERATE_STEPS = 10
cdef double AFTER_EASY = 5
cdef double AFTER_MODERATE = 2.5
cdef double AFTER_HARD = 1.5
# After a subproblem that was left unsolved, t is divided by this, which undoes the boldest growth.
cdef double RETREAT = 5

# At a zero residual V = 0 and H is singular, so it is damped by this share of norm(g) / norm(u),
# and by at least LEAST_DAMPING * t, which keeps the factorisation stable.
cdef double DAMPING = 0.1
cdef double LEAST_DAMPING = 1e-12
# A trial of the line search costs far less than a Newton system, so the search is fairly exact.
cdef double LINE_TOLERANCE = 0.1

# The subproblem's gap may be this share of the squared movement over t: an inexact step then keeps
# most of its decrease. It need never be below TARGET_SHARE of the gap that the run aims for.
cdef double MOVEMENT_SHARE = 0.1
cdef double TARGET_SHARE = 1e-3
# The relative size of rounding errors in the objective and in the gradient.
cdef double ROUNDING = 1e-15
# Keeps a divisor away from 0.
cdef double TINY = 1e-300


@cython.final
cdef class DualNewton(Newton):
    """Proximal steps on the coefficients and the residual, each solved through its dual."""

    cdef double step_size, first_step
    cdef double[::1] coef_centre, residual_centre
    # y - A b, which differs from the prox's residual until the subproblem is solved.
    cdef double[::1] true_residual

    cdef double forecast(self, Problem problem, Py_ssize_t nonzero) noexcept nogil:
        cdef double steps = (
            TYPICAL_STEPS_IF_SMOOTH if is_radial(problem.loss) else TYPICAL_STEPS_WITH_KINKS
        )
        return steps * self.step_forecast(problem, nonzero)

    cdef int attach(self, Problem problem) except -1:
        Newton.attach(self, problem)
        self.use_matrix(
            problem.columns.toarray(), 1 / np.asarray(self.scale),
            self.loss_jacobian, self.penalty_jacobian
        )
        self.coef_centre = np.array(problem.coef)
        self.residual_centre = np.array(problem.residual)
        self.true_residual = np.empty(problem.loss.size)
        copy(problem.dual, self.point)
        self.line_tolerance = LINE_TOLERANCE
        self.step_size = self.first_step = FIRST_STEP * self.natural_step()
        return 0

    cdef int evaluate(self) except -1 nogil:
        cdef Py_ssize_t i, j
        for i in range(self.point.shape[0]):
            self.residual_point[i] = self.residual_centre[i] + self.step_size * self.trial[i]
        for j in range(self.image.shape[0]):
            self.coef_point[j] = (
                self.coef_centre[j] + self.coef_steps[j] / self.problem.alpha * self.trial_image[j]
            )
        self.apply_proxes(self.step_size)
        copy(self.coef, self.outer_gradient)
        for i in range(self.point.shape[0]):
            self.inner_gradient[i] = self.residual[i] - self.problem.response[i]
        return 0

    cdef bint accurate(self) except -1 nogil:
        cdef Py_ssize_t i, j
        cdef double movement = 0, change, subproblem_gap
        for j in range(self.image.shape[0]):
            change = (self.coef[j] - self.coef_centre[j]) * self.scale[j]
            movement += change * change / self.step_size
        for i in range(self.point.shape[0]):
            change = self.residual[i] - self.residual_centre[i]
            movement += change * change / self.step_size
            self.true_residual[i] = self.residual[i] - self.gradient[i]
        subproblem_gap = (
            self.problem.loss.value(self.true_residual) - self.problem.loss.value(self.residual)
            + dot(self.dual, self.gradient) + dot(self.gradient, self.gradient) / self.step_size / 2
        )
        return subproblem_gap <= max(
            MOVEMENT_SHARE * movement,
            max(TARGET_SHARE * self.target, ROUNDING) * self.problem.value,
        ) or norm(self.gradient) <= ROUNDING * norm(self.problem.response)

    cdef int solve_system(self) except -1 nogil:
        cdef double damping = LEAST_DAMPING * self.step_size + min(
            self.step_size,
            DAMPING * norm(self.gradient) / max(norm(self.point), TINY),
        )
        return self.system.solve(
            Affine(damping, self.step_size), Affine(0, self.step_size), self.direction
        )

    cdef int step(self) except -1 nogil:
        cdef int steps
        self.set_penalty_step(self.step_size)
        steps = self.minimise()
        self.problem.offer_coef(self.coef)
        self.problem.offer_dual(self.point)
        if steps == MAX_NEWTON_STEPS:
            # An unsolved subproblem can end anywhere, so go back to the best point.
            copy(self.problem.coef, self.coef_centre)
            copy(self.problem.residual, self.residual_centre)
            self.step_size /= RETREAT
        else:
            copy(self.coef, self.coef_centre)
            copy(self.residual, self.residual_centre)
            self.step_size *= (
                AFTER_EASY if steps <= EASY_STEPS
                else AFTER_MODERATE if steps <= MODERATE_STEPS else AFTER_HARD
            )
        self.step_size = min(self.step_size, MOST_GROWTH * self.first_step)
        return 0
