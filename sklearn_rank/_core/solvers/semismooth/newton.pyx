"""The semismooth Newton loop that the augmented Lagrangian and dual Newton methods share.

Problem
    Minimise phi(x) = inner(x) + outer(L x). Both functions are made of Moreau envelopes, so they
    are convex with continuous gradients, which the proximal maps give. The Jacobians of those maps
    give generalised Hessians E of `inner` and F of `outer`.

Update
    g = grad inner(x) + L' grad outer(L x)
    (E + damping I + L' F L) d = -g                          (see newton_system.pyx)
    x <- x + t d, for a t with |phi'(x + t d; d)| <= line_tolerance |g'd|     (see line_search.pyx)

Stopping rule
    After at least one step, when the subclass finds the point `accurate`. The loop also ends when
    rounding errors leave no descent direction, and after MAX_NEWTON_STEPS.

Symbols
    Here               Above      Algorithm SSN in Sun (2019), "A majorized proximal point dual
                                  Newton algorithm for nonconvex statistical optimization problems"
    point              x          u^j
    matrix, image      L, L x     X*, X* u^j
    gradient           g          grad phi(u^j)
    direction          d          Delta u^j
    length             t          alpha_j
    loss_jacobian                 V^j
    penalty_jacobian              U^j

The constants below change only the speed: the duality gap decides when a problem is solved.
"""

from libc.math cimport INFINITY

from ...blas cimport combine, copy, inner as dot, project
from ...jacobian cimport Jacobian
from ...problem cimport Problem
from ..line_search cimport LineSearching
from .newton_system cimport NewtonSystem
from ..solver cimport Solver

import numpy as np

# Near interpolation the residual's spread vanishes, and a step in proportion to it stalls Newton's
# method. So the step is at least this share of the one that suits the response.
cdef double LEAST_STEP_SHARE = 0.2
# The longest step of the line search, in Newton steps.
cdef double LONGEST = 100

# The work of one call of the proximal maps, for each entry.
cdef double PROX_WORK = 20
# The forecast of a step, for each row: passes over all columns, the proximal maps of a line
# search, passes over the nonzero columns, and the speed-up of the Gram matrix over such passes.
cdef double PASSES = 3
cdef double SEARCH_WORK = 200
cdef double NONZERO_PASSES = 4
cdef double GRAM_SPEED = 10
# The fixed cost of a step's calls, which is most of its work on a few rows.
cdef double CALL_WORK = 1e4


cdef class Newton(LineSearching):
    cdef int attach(self, Problem problem) except -1:
        Solver.attach(self, problem)
        # Free the last problem's arrays before the subclass allocates the next ones.
        self.system = None
        self.scale = problem.shared_scale()
        self.coef_point, self.coef_steps, self.coef = np.empty((3, problem.n_features))
        self.residual_point, self.residual, self.dual = np.empty((3, problem.loss.size))
        self.loss_jacobian = Jacobian(problem.loss.size)
        self.penalty_jacobian = Jacobian(problem.n_features)
        return 0

    cdef double step_forecast(self, Problem problem, Py_ssize_t nonzero) noexcept nogil:
        cdef double n = problem.loss.size
        return CALL_WORK + n * (
            PASSES * problem.n_features + SEARCH_WORK
            + nonzero * (NONZERO_PASSES + min(nonzero, n) / GRAM_SPEED)
        )

    cdef int use_matrix(self, matrix, row_scale, Jacobian inner, Jacobian outer) except -1:
        self.matrix = matrix
        self.system = NewtonSystem(matrix, row_scale, inner, outer)
        self.point, self.trial, self.direction, self.inner_gradient, self.gradient = np.empty(
            (5, inner.size)
        )
        self.image, self.trial_image, self.image_direction, self.outer_gradient = np.empty(
            (4, outer.size)
        )
        return 0

    cdef double natural_step(self) noexcept nogil:
        return max(
            LEAST_STEP_SHARE * self.problem.loss.natural_step(self.problem.response),
            self.problem.loss.natural_step(self.problem.residual),
        )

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
        cdef double derivative, pass_work = <double> self.matrix.shape[0] * self.matrix.shape[1]
        project(self.matrix, self.point, self.image)
        copy(self.point, self.trial)
        copy(self.image, self.trial_image)
        self.evaluate()
        while steps < MAX_NEWTON_STEPS:
            copy(self.inner_gradient, self.gradient)
            combine(self.matrix, self.outer_gradient, 1, self.gradient)
            if steps and self.accurate():
                break
            for i in range(self.point.shape[0]):
                self.direction[i] = -self.gradient[i]
            self.solve_system()
            derivative = dot(self.gradient, self.direction)
            if not -INFINITY < derivative < 0:
                break
            project(self.matrix, self.direction, self.image_direction)
            self.search_line(derivative, self.line_tolerance, LONGEST)
            copy(self.trial, self.point)
            copy(self.trial_image, self.image)
            steps += 1
            self.spend(self.system.work + 2 * pass_work)
        self.newton_steps += steps
        # Two passes opened and closed the loop, and the caller's two offers take one each.
        self.spend(4 * pass_work)
        return steps

    cdef double derivative_at(self, double length) except? -1 nogil:
        cdef Py_ssize_t i
        for i in range(self.point.shape[0]):
            self.trial[i] = self.point[i] + length * self.direction[i]
        for i in range(self.image.shape[0]):
            self.trial_image[i] = self.image[i] + length * self.image_direction[i]
        self.evaluate()
        return dot(self.inner_gradient, self.direction) + dot(
            self.outer_gradient, self.image_direction
        )
