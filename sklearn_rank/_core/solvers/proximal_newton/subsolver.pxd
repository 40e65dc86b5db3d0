cimport cython

from ...jacobian cimport Jacobian
from ...penalties.penalty cimport Penalty
from ..first_order.anderson cimport Anderson
from .quadratic cimport Quadratic


@cython.final
cdef class Subsolver:
    # Minimises a quadratic in the coefficients plus any penalty. The caller fills the whole
    # symmetric matrix `gram`, and calls `forget` whenever it has changed it.
    cdef double[:, ::1] gram
    # The minimiser found by the last solve.
    cdef double[::1] coef
    # It shares `gram` and `coef`, and its `work` also counts that of splitting.
    cdef Quadratic active_set

    # The state of splitting, which is set up when a penalty first needs it.
    cdef Penalty penalty
    # R'R = gram + rho * diag(squares), unless `rho` is 0.
    cdef double[::1] factor, squares
    cdef double rho
    # `following` is where `point` would be without the last extrapolation.
    cdef double[::1] point, steps, trial, error, move, following
    cdef Jacobian jacobian
    cdef Anderson anderson

    cdef void forget(self) noexcept nogil
    # gram += sign * vector vector', with an update of the factors.
    cdef void add_outer_product(self, double sign, const double[::1] vector) noexcept nogil
    # Return the work done since the last call.
    cdef double take_work(self) noexcept nogil
    # Set `coef` near the minimiser of -gradient'd + d'(gram)d / 2 + alpha * penalty(start + d).
    # Splitting ends early after a decrease above `large`, and otherwise gives the subgradient this
    # relative `accuracy`. `residual_squares` is r'r for the square-root loss, and infinite for a
    # quadratic. Returns the number of steps of splitting.
    cdef int minimise(
        self, Penalty penalty, double alpha, const double[::1] start, const double[::1] gradient,
        double large, double accuracy, double residual_squares,
    ) except -1 nogil

    cdef int set_up_splitting(self, Penalty penalty) except -1
    cdef int choose_metric(self, const double[::1] start, double cost) except -1 nogil
    # trial = the prox of `point` under step * penalty, in the metric diag(squares)
    cdef void take_prox(self, double step) noexcept nogil
    # Move `point` on from the solution `move` of the linear system.
    cdef void advance(self, double* last_move) noexcept nogil
