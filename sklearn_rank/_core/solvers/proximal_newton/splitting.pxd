cimport cython

from ...jacobian cimport Jacobian
from ...penalties.penalty cimport Penalty
from ..first_order.anderson cimport Anderson


@cython.final
cdef class Splitting:
    # Minimises a quadratic in the coefficients plus any penalty. The caller owns the whole
    # symmetric matrix `gram`, and calls `forget` or `add_outer_product` when it has changed it.
    cdef const double[:, ::1] gram
    cdef Penalty penalty
    cdef double work
    # The best point of the last solve.
    cdef double[::1] coef
    # R'R = gram + rho * diag(squares), unless `rho` is 0.
    cdef double[::1] factor, squares
    cdef double rho
    # `following` is where `point` would be without the last extrapolation.
    cdef double[::1] point, steps, trial, error, move, following
    cdef Jacobian jacobian
    cdef Anderson anderson

    cdef void forget(self) noexcept nogil
    # Follow the change gram += sign * vector vector'.
    cdef void add_outer_product(self, double sign, const double[::1] vector) noexcept nogil
    # Set `coef` near the minimiser of -gradient'd + d'(gram)d / 2 + alpha * penalty(start + d).
    # A decrease above `large` ends the solve early, and else the subgradient gets this relative
    # `accuracy`. `root_squares` is r'r for the square-root loss, and infinite for a quadratic.
    # Returns the number of steps.
    cdef int minimise(
        self, double alpha, const double[::1] start, const double[::1] gradient, double large,
        double accuracy, double root_squares,
    ) except -1 nogil

    cdef int choose_metric(self, const double[::1] start, double cost) except -1 nogil
    # trial = the prox of `point` under step * penalty, in the metric diag(squares)
    cdef void take_prox(self, double step) noexcept nogil
    # Move `point` on from the solution `move` of the linear system.
    cdef void advance(self, double* last_move) noexcept nogil
