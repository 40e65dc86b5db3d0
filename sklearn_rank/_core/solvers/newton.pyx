"""Proximal point methods whose subproblems are solved by semismooth Newton steps.

Both minimise a smooth function outer(lines x) + inner(x), made of Moreau envelopes. In the
augmented Lagrangian method x is the coefficient vector; in the dual method it is the dual point.
"""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt

from ..blas cimport combine, copy, inner as dot, max_abs, norm, project
from ..jacobian cimport Jacobian
from .newton_system cimport Affine, NewtonSystem
from ..problem cimport Problem
from .solver cimport Solver

import numpy as np

cdef int MAX_NEWTON_STEPS = 50
cdef int MAX_LINE_STEPS = 40
# Work per entry of evaluating the proximal maps.
cdef double PROX_WORK = 20


cdef class Newton(Solver):
    cdef const double[:, ::1] lines
    cdef NewtonSystem system
    cdef Jacobian loss_jacobian, penalty_jacobian
    # x, a trial value, the direction, the gradient of `inner` and the whole gradient.
    cdef double[::1] point, trial, direction, inner_gradient, gradient
    # lines x, its trial value and direction, and the gradient of `outer`.
    cdef double[::1] image, trial_image, image_direction, outer_gradient
    cdef double[::1] scale
    # Input, steps and output of the penalty's prox, in the problem's units.
    cdef double[::1] coef_point, coef_steps, coef
    # Input and outputs of the loss's prox.
    cdef double[::1] residual_point, residual, dual
    cdef double line_tolerance
    # A factor on the damping, lowered while the line search wants longer steps.
    cdef double caution
    # The response's natural step can cost a full sort, so it is kept while the response lasts.
    cdef double least_step, measured_null

    cdef int attach(self, Problem problem) except -1:
        Solver.attach(self, problem)
        self.system = None
        self.caution = 1
        self.scale = problem.shared_scale()
        self.coef_point, self.coef_steps, self.coef = np.empty((3, problem.n_features))
        self.residual_point, self.residual, self.dual = np.empty((3, problem.loss.size))
        self.loss_jacobian = Jacobian(problem.loss.size)
        self.penalty_jacobian = Jacobian(problem.n_features)
        return 0

    cdef double step_forecast(self, Problem problem, Py_ssize_t nonzero) noexcept nogil:
        cdef double n = problem.loss.size
        return n * (3 * problem.n_features + 200 + nonzero * (4 + min(nonzero, n) / 10))

    cdef int use_lines(self, lines, line_scale, Jacobian inner, Jacobian outer) except -1:
        self.lines = lines
        self.system = NewtonSystem(lines, line_scale, inner, outer)
        self.point, self.trial, self.direction, self.inner_gradient, self.gradient = np.empty(
            (5, inner.size)
        )
        self.image, self.trial_image, self.image_direction, self.outer_gradient = np.empty(
            (4, outer.size)
        )
        return 0

    cdef double natural_step(self) noexcept nogil:
        """Near interpolation the residual's own spread vanishes, and Newton would stall."""
        if not self.measured_null or self.measured_null != self.problem.null_value:
            self.measured_null = self.problem.null_value
            self.least_step = 0.2 * self.problem.loss.natural_step(self.problem.response)
        return max(self.least_step, self.problem.loss.natural_step(self.problem.residual))

    cdef void evaluate(self) noexcept nogil:
        """Set both gradients and Jacobians at the trial point."""

    cdef bint accurate(self) noexcept nogil:
        """Whether the subproblem is solved well enough."""
        return True

    cdef int solve_system(self) except -1 nogil:
        """Turn `direction` from minus the gradient into the Newton direction."""
        return 0

    cdef void set_penalty_step(self, double step) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.problem.n_features):
            self.coef_steps[j] = self.problem.alpha * step / (self.scale[j] * self.scale[j])

    cdef void apply_proxes(self, double loss_step) noexcept nogil:
        self.problem.loss.prox(
            self.residual_point, loss_step, self.residual, self.dual, self.loss_jacobian
        )
        self.penalty_jacobian.clear(0)
        self.problem.penalty.prox(
            self.coef_point, self.coef_steps, self.coef, self.penalty_jacobian
        )
        self.work += PROX_WORK * (self.point.shape[0] + self.image.shape[0])

    cdef double derivative_at(self, double length) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.point.shape[0]):
            self.trial[i] = self.point[i] + length * self.direction[i]
        for i in range(self.image.shape[0]):
            self.trial_image[i] = self.image[i] + length * self.image_direction[i]
        self.evaluate()
        return dot(self.inner_gradient, self.direction) + dot(
            self.outer_gradient, self.image_direction
        )

    cdef void search_line(self, double first_derivative) noexcept nogil:
        """Find a root of the derivative, which keeps its digits long after the value has not."""
        cdef double low = 0, high = INFINITY, low_derivative = first_derivative, high_derivative = 0
        cdef double length = 1, derivative, share
        cdef int _, side = 0
        for _ in range(MAX_LINE_STEPS):
            derivative = self.derivative_at(length)
            if fabs(derivative) <= -self.line_tolerance * first_derivative:
                break
            # Regula falsi; halving the derivative at an end that stays put keeps it from crawling.
            if derivative < 0:
                low, low_derivative = length, derivative
                high_derivative *= 0.5 if side < 0 else 1.0
                side = -1
            else:
                high, high_derivative = length, derivative
                low_derivative *= 0.5 if side > 0 else 1.0
                side = 1
            if high == INFINITY:
                if length > 100:
                    break
                length *= min(first_derivative / min(first_derivative - derivative, -1e-300), 4.0)
            else:
                if high - low < 1e-3 * high:
                    break
                share = low_derivative / (low_derivative - high_derivative)
                length = low + (high - low) * min(max(share, 0.02), 0.98)
        if length > 1.5:
            self.caution = max(self.caution / length, 1e-12)
        elif length < 0.7:
            self.caution = min(4 * self.caution, 1.0)
        copy(self.trial, self.point)
        copy(self.trial_image, self.image)

    cdef int minimise(self) except -1 nogil:
        """Solve the subproblem from `point`, and return the number of Newton steps."""
        cdef Py_ssize_t i
        cdef int steps = 0
        cdef double derivative, size = <double> self.lines.shape[0] * self.lines.shape[1]
        project(self.lines, self.point, self.image)
        copy(self.point, self.trial)
        copy(self.image, self.trial_image)
        self.evaluate()
        while steps < MAX_NEWTON_STEPS:
            copy(self.inner_gradient, self.gradient)
            combine(self.lines, self.outer_gradient, 1, self.gradient)
            if steps and self.accurate():
                break
            for i in range(self.point.shape[0]):
                self.direction[i] = -self.gradient[i]
            self.solve_system()
            derivative = dot(self.gradient, self.direction)
            if not -INFINITY < derivative < 0:
                break
            project(self.lines, self.direction, self.image_direction)
            self.search_line(derivative)
            steps += 1
            self.spend(self.system.work + 2 * size)
        self.newton_steps += steps
        self.spend(4 * size)
        return steps


@cython.final
cdef class AugmentedLagrangian(Newton):
    """One multiplier update per proximal step, with Newton's method on the coefficients.

    The system involves only the rows on which the loss has a kink: for the rank loss, the ties.
    """

    cdef double loss_step, first_step, dual_length, balance, looseness
    # A factor on the first step, learnt from how hard the last problem's first subproblem was.
    cdef double softening
    cdef double[::1] loss_multiplier, penalty_multiplier, centre, multiplier_limit

    cdef double forecast(self, Problem problem, Py_ssize_t nonzero) noexcept nogil:
        return 50 * self.step_forecast(problem, nonzero)

    cdef int attach(self, Problem problem) except -1:
        cdef Py_ssize_t i, j, start, n = problem.loss.size, m = problem.n_features
        cdef double[:, ::1] rows
        cdef const double[:, ::1] columns = problem.dense_columns()
        Newton.attach(self, problem)
        self.lines = None
        rows = np.empty((n, m))
        self.use_lines(rows, np.ones(n), self.penalty_jacobian, self.loss_jacobian)
        self.loss_multiplier = np.array(problem.dual)
        self.penalty_multiplier, self.centre, self.multiplier_limit = np.empty((3, m))
        self.line_tolerance = 0.4
        self.looseness = 1
        with nogil:
            for start in range(0, n, 16):
                for j in range(m):
                    for i in range(start, min(start + 16, n)):
                        rows[i, j] = columns[j, i] * (1 / self.scale[j])
            problem.penalty.plain_prox(problem.correlation, problem.alpha)
            for j in range(m):
                self.point[j] = problem.coef[j] * self.scale[j]
                self.multiplier_limit[j] = problem.alpha * problem.penalty.correlation_limit(
                    j
                ) / self.scale[j]
                self.penalty_multiplier[j] = problem.correlation[j] / self.scale[j]
                if self.multiplier_limit[j] < INFINITY:
                    self.penalty_multiplier[j] -= problem.penalty.scratch_out[j] / self.scale[j]
            # The penalty's step over the loss's: the smaller a multiplier, the longer its step.
            self.balance = min(20.0, max(0.4, 0.15 * sqrt(m) * norm(self.loss_multiplier) / max(
                norm(self.penalty_multiplier), 1e-300
            )))
            self.first_step = 0.22 * self.balance ** 0.4 * self.natural_step()
            self.softening = min(max(self.softening, 1.0), 30.0)
            self.loss_step = self.softening * self.first_step * sqrt(problem.gap())
        return 0

    cdef void evaluate(self) noexcept nogil:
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
                + 1e-11 * (self.trial[j] - self.centre[j])
            ) / (step * self.balance)

    cdef bint accurate(self) noexcept nogil:
        """The gradient is the dual point's infeasibility: compare it with the penalty's limits."""
        cdef Py_ssize_t j
        cdef double share = 0.2 * min(max(self.problem.gap(), self.target), self.looseness), limit
        cdef double length = norm(self.dual), steepest = max_abs(self.inner_gradient)
        for j in range(self.point.shape[0]):
            limit = self.multiplier_limit[j]
            if limit == INFINITY:
                limit = max(steepest, 1e-5 * length)
            elif limit < 1e-5 * length:
                limit = 1e-2 * length
            if fabs(self.gradient[j]) > max(share * limit, 1e-15 * self.dual_length):
                return False
        return True

    cdef int solve_system(self) except -1 nogil:
        # With few ties the system is singular, so damp it in proportion to the gradient.
        cdef double error = min(1.0, norm(self.gradient) / self.dual_length)
        cdef double damping = 1e-11 + 0.15 * self.caution * error
        cdef double inverse = 1 / self.loss_step
        return self.system.solve(
            Affine((1 / self.balance + damping) * inverse, -inverse / self.balance),
            Affine(inverse, -inverse), self.direction,
        )

    cdef int step(self) except -1 nogil:
        cdef Py_ssize_t j
        cdef int steps
        self.dual_length = max(norm(self.loss_multiplier), self.dual_length * 0.5, 1e-300)
        copy(self.point, self.centre)
        self.set_penalty_step(self.loss_step * self.balance)
        steps = self.minimise()
        if self.looseness == 1:
            self.softening *= min(steps / 14.0, 3.0)
        # The errors must vanish even while the gap says nothing, as it can with free features.
        self.looseness = max(self.looseness / 2, 1e-10)
        copy(self.dual, self.loss_multiplier)
        for j in range(self.point.shape[0]):
            self.penalty_multiplier[j] = (
                (self.coef_point[j] - self.coef[j]) * self.scale[j]
                / (self.loss_step * self.balance)
            )
        self.problem.offer_coef(self.coef)
        self.problem.offer_dual(self.dual)
        if steps == MAX_NEWTON_STEPS:
            self.loss_step = min(3 * self.loss_step, 30 * self.first_step)
        elif steps < 15:
            self.loss_step *= 0.35 if steps < 6 else 0.55
        self.loss_step = max(self.loss_step, 1e-8 * self.first_step)
        return 0


@cython.final
cdef class DualNewton(Newton):
    """Proximal steps on the coefficients and the residual, each solved through its dual.

    The system involves only the nonzero coefficients, and conditioning hardly matters.
    """

    cdef double step_size, first_step
    cdef double[::1] coef_centre, residual_centre, true_residual

    cdef double forecast(self, Problem problem, Py_ssize_t nonzero) noexcept nogil:
        # The kinks of a loss multiply the steps.
        return (18 if problem.loss.radial else 100) * self.step_forecast(problem, nonzero)

    cdef int attach(self, Problem problem) except -1:
        Newton.attach(self, problem)
        self.use_lines(
            problem.dense_columns(), 1 / np.asarray(self.scale),
            self.loss_jacobian, self.penalty_jacobian
        )
        self.coef_centre = np.array(problem.coef)
        self.residual_centre = np.array(problem.residual)
        self.true_residual = np.empty(problem.loss.size)
        copy(problem.dual, self.point)
        self.line_tolerance = 0.1
        self.step_size = self.first_step = 10 * self.natural_step()
        return 0

    cdef void evaluate(self) noexcept nogil:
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

    cdef bint accurate(self) noexcept nogil:
        """Compare the subproblem's duality gap with the decrease that the step promises."""
        cdef Py_ssize_t i, j
        cdef double movement = 0, change, error
        for j in range(self.image.shape[0]):
            change = (self.coef[j] - self.coef_centre[j]) * self.scale[j]
            movement += change * change / self.step_size
        for i in range(self.point.shape[0]):
            change = self.residual[i] - self.residual_centre[i]
            movement += change * change / self.step_size
            self.true_residual[i] = self.residual[i] - self.gradient[i]
        error = (
            self.problem.loss.value(self.true_residual) - self.problem.loss.value(self.residual)
            + dot(self.dual, self.gradient) + dot(self.gradient, self.gradient) / self.step_size / 2
        )
        return error <= max(
            0.1 * movement, max(1e-3 * self.target, 1e-15) * self.problem.value
        ) or norm(self.gradient) <= 1e-15 * norm(self.problem.response)

    cdef int solve_system(self) except -1 nogil:
        # At a zero residual the loss adds no curvature, so damp in proportion to the gradient.
        cdef double damping = 1e-12 * self.step_size + min(
            self.step_size, 0.1 * self.caution * norm(self.gradient) / max(norm(self.point), 1e-300)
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
            # An unfinished subproblem can land anywhere: go back, with a shorter step.
            copy(self.problem.coef, self.coef_centre)
            copy(self.problem.residual, self.residual_centre)
            self.step_size /= 5
        else:
            copy(self.coef, self.coef_centre)
            copy(self.residual, self.residual_centre)
            self.step_size *= 5 if steps <= 4 else 2.5 if steps <= 10 else 1.5
        self.step_size = min(self.step_size, 1e9 * self.first_step)
        return 0
