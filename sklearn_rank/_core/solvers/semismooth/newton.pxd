from ...jacobian cimport Jacobian
from ...problem cimport Problem
from ..line_search cimport LineSearching
from .newton_system cimport NewtonSystem


cdef enum:
    # A subproblem that reaches this limit has failed: its proximal step was too long.
    MAX_NEWTON_STEPS = 50


cdef class Newton(LineSearching):
    # Minimises inner(x) + outer(matrix x). A subclass defines the two functions by `evaluate`, and
    # must also implement `accurate` and `solve_system`.
    cdef const double[:, ::1] matrix
    cdef NewtonSystem system
    cdef Jacobian loss_jacobian, penalty_jacobian
    # x, a trial value, the direction, the gradient of `inner` and the whole gradient.
    cdef double[::1] point, trial, direction, inner_gradient, gradient
    # matrix x, its trial value and direction, and the gradient of `outer`.
    cdef double[::1] image, trial_image, image_direction, outer_gradient
    # The problem's `shared_scale`.
    cdef double[::1] scale
    # Input, steps and output of the penalty's prox, in the problem's units.
    cdef double[::1] coef_point, coef_steps, coef
    # Input and outputs of the loss's prox.
    cdef double[::1] residual_point, residual, dual
    # The line search ends when the derivative has shrunk to this share of its first value.
    cdef double line_tolerance

    # About how much work one Newton step takes.
    cdef double step_forecast(self, Problem problem, Py_ssize_t nonzero) noexcept nogil
    # Allocate for this matrix. The other arguments are those of `NewtonSystem`.
    cdef int use_matrix(self, matrix, row_scale, Jacobian inner, Jacobian outer) except -1
    # The loss's natural step at the best residual: the unit in which first steps are chosen.
    cdef double natural_step(self) noexcept nogil
    # Give the penalty's prox this step on a column of norm 1.
    cdef void set_penalty_step(self, double step) noexcept nogil
    # Set `residual`, `dual`, `coef` and both Jacobians from `residual_point` and `coef_point`.
    cdef void apply_proxes(self, double loss_step) noexcept nogil

    # Set both gradients and both Jacobians at `trial` and `trial_image`.
    cdef int evaluate(self) except -1 nogil
    # Whether `point`, whose `gradient` is set, solves the subproblem well enough.
    cdef bint accurate(self) except -1 nogil
    # Turn `direction` from minus the gradient into the Newton direction.
    cdef int solve_system(self) except -1 nogil

    # Solve the subproblem from `point`, and return the number of Newton steps.
    cdef int minimise(self) except -1 nogil
