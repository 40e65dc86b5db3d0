"""The semismooth Newton loop that the augmented Lagrangian and dual Newton methods share.

Problem
    Minimise phi(x) = inner(x) + outer(L x). Both functions are made of Moreau envelopes, so they
    are convex with continuous gradients, which the proximal maps give. The Jacobians of those maps
    give generalised Hessians E of `inner` and F of `outer`.

Update
    g = grad inner(x) + L' grad outer(L x)
    (E + damping I + L' F L) d = -g                          (see newton_system.pyx)
    x <- x + t d, for a t with |phi'(x + t d; d)| <= line_tolerance |g'd|

    The papers shorten t until phi has fallen enough. This search looks at the derivative instead,
    which keeps its digits long after the value has lost them.

Stopping rule
    After at least one step, when the subclass finds the point `accurate`. The loop also ends when
    rounding leaves no descent direction, and after MAX_NEWTON_STEPS.

Symbols
    Here               Above      Algorithm SSN in Sun (2019), "A majorized proximal point dual
                                  Newton algorithm for nonconvex statistical optimization problems"
    point              x          u^j
    lines, image       L, L x     X*, X* u^j
    gradient           g          grad phi(u^j)
    direction          d          Delta u^j
    length             t          alpha_j
    loss_jacobian                 V^j
    penalty_jacobian              U^j

The constants below change only the speed: the duality gap decides when a problem is solved.
"""

from libc.math cimport INFINITY, fabs

from ..blas cimport combine, copy, inner as dot, project
from ..jacobian cimport Jacobian
from ..problem cimport Problem
from .newton_system cimport NewtonSystem
from .solver cimport Solver

import numpy as np

# Near interpolation the residual's spread vanishes, and a step in proportion to it stalls Newton's
# method. So the step is at least this share of the one that suits the response.
cdef double LEAST_STEP_SHARE = 0.2

# The line search usually ends in a few trials. This limit ends one that rounding has misled.
cdef int MAX_LINE_STEPS = 40
# Until the root is bracketed the length grows by at most this factor, since the next kink can
# make an extrapolation overshoot by far. The search gives up beyond LONGEST Newton steps.
cdef double MOST_GROWTH = 4
cdef double LONGEST = 100
# A bracket this narrow, relative to its end, lies on a kink: the derivative jumps over 0 there.
cdef double NARROW_BRACKET = 1e-3
# A trial stays this share of the bracket away from its ends, so that the bracket always shrinks.
cdef double BRACKET_MARGIN = 0.02

# A step longer than LONG_STEP shows too much damping, and `caution` is divided by its length.
# A step shorter than SHORT_STEP shows too little, and `caution` grows back towards 1.
cdef double LONG_STEP = 1.5
cdef double SHORT_STEP = 0.7
cdef double CAUTION_GROWTH = 4
# A caution of 0 could never grow back.
cdef double LEAST_CAUTION = 1e-12

# The work of one call of the proximal maps, for each entry.
cdef double PROX_WORK = 20
# The forecast of a step, for each row: passes over all columns, the proximal maps of a line
# search, passes over the nonzero columns, and the speed-up of the Gram matrix over such passes.
cdef double PASSES = 3
cdef double SEARCH_WORK = 200
cdef double NONZERO_PASSES = 4
cdef double GRAM_SPEED = 10

# Keeps a divisor away from 0.
cdef double TINY = 1e-300


cdef class Newton(Solver):
    cdef int attach(self, Problem problem) except -1:
        Solver.attach(self, problem)
        # Free the last problem's arrays before the subclass allocates the next ones.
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
        return n * (
            PASSES * problem.n_features + SEARCH_WORK
            + nonzero * (NONZERO_PASSES + min(nonzero, n) / GRAM_SPEED)
        )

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
        # The floor can cost a full sort, so it is measured again only for another response.
        if not self.measured_null or self.measured_null != self.problem.null_value:
            self.measured_null = self.problem.null_value
            self.least_step = LEAST_STEP_SHARE * self.problem.loss.natural_step(
                self.problem.response
            )
        return max(self.least_step, self.problem.loss.natural_step(self.problem.residual))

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

    cdef int evaluate(self) except -1 nogil:
        raise NotImplementedError("A Newton method must define its subproblem.")

    cdef bint accurate(self) except -1 nogil:
        raise NotImplementedError("A Newton method must define its stopping rule.")

    cdef int solve_system(self) except -1 nogil:
        raise NotImplementedError("A Newton method must define its linear system.")

    cdef int minimise(self) except -1 nogil:
        cdef Py_ssize_t i
        cdef int steps = 0
        cdef double derivative, pass_work = <double> self.lines.shape[0] * self.lines.shape[1]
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
            self.spend(self.system.work + 2 * pass_work)
        self.newton_steps += steps
        # Two passes opened and closed the loop, and the caller's two offers take one each.
        self.spend(4 * pass_work)
        return steps

    cdef double derivative_at(self, double length) except? -1 nogil:
        """Evaluate the point this far along the direction, and return the derivative there."""
        cdef Py_ssize_t i
        for i in range(self.point.shape[0]):
            self.trial[i] = self.point[i] + length * self.direction[i]
        for i in range(self.image.shape[0]):
            self.trial_image[i] = self.image[i] + length * self.image_direction[i]
        self.evaluate()
        return dot(self.inner_gradient, self.direction) + dot(
            self.outer_gradient, self.image_direction
        )

    cdef int search_line(self, double first_derivative) except -1 nogil:
        """Move `point` to near a root of the derivative, by the Illinois form of regula falsi."""
        cdef double low = 0, high = INFINITY, low_derivative = first_derivative, high_derivative = 0
        cdef double length = 1, derivative, share
        cdef int _, last_side = 0
        for _ in range(MAX_LINE_STEPS):
            derivative = self.derivative_at(length)
            if fabs(derivative) <= -self.line_tolerance * first_derivative:
                break
            # When one end moves twice in a row, halve the derivative at the other. Otherwise the
            # trials would creep up on the root from one side.
            if derivative < 0:
                low, low_derivative = length, derivative
                high_derivative *= 0.5 if last_side < 0 else 1.0
                last_side = -1
            else:
                high, high_derivative = length, derivative
                low_derivative *= 0.5 if last_side > 0 else 1.0
                last_side = 1
            if high == INFINITY:
                if length > LONGEST:
                    break
                length *= min(
                    first_derivative / min(first_derivative - derivative, -TINY), MOST_GROWTH
                )
            else:
                if high - low < NARROW_BRACKET * high:
                    break
                share = low_derivative / (low_derivative - high_derivative)
                length = low + (high - low) * min(max(share, BRACKET_MARGIN), 1 - BRACKET_MARGIN)
        if length > LONG_STEP:
            self.caution = max(self.caution / length, LEAST_CAUTION)
        elif length < SHORT_STEP:
            self.caution = min(CAUTION_GROWTH * self.caution, 1.0)
        copy(self.trial, self.point)
        copy(self.trial_image, self.image)
        return 0
