from ..jacobian cimport Jacobian
from .penalty cimport Penalty


cdef class PoolingNorm(Penalty):
    # sum_j l1_weight(j) |b_j| + F(b), where F is linear for as long as the b_j keep their order.
    # Its prox pools coefficients into clusters of one value.

    # Whether F is a function of abs(b) instead.
    cdef bint ignores_signs
    # The coordinates. Within `prox_by_cuts`, a part order[first:stop] has smaller values than all
    # coordinates before it, and larger ones than all after it. The part ends at part_end[first].
    cdef Py_ssize_t[::1] order, part_end
    # By coordinate: the input of the prox, and what `cut` needs.
    cdef double[::1] target, gain

    cdef double l1_weight(self, Py_ssize_t j) noexcept nogil
    # The derivative of F as all coefficients of a part rise together.
    cdef double slope_of_part(self, Py_ssize_t first, Py_ssize_t stop) noexcept nogil
    # Find the smallest subset of a part that maximises its total `gain`, less the derivative of F
    # as that subset rises. Move it to the front of the part, and return where it ends.
    cdef Py_ssize_t cut(self, Py_ssize_t first, Py_ssize_t stop) noexcept nogil
    # `prox` with one step for all coordinates, which is several times faster than cuts are.
    cdef void prox_with_one_step(
        self, const double[::1] point, double step, double[::1] out, Jacobian jacobian
    ) noexcept nogil

    cdef void prox_by_cuts(
        self, const double[::1] point, const double[::1] steps, double[::1] out, Jacobian jacobian
    ) noexcept nogil
    cdef Py_ssize_t cut_at_zero(
        self, const double[::1] steps, Py_ssize_t first, double sign
    ) noexcept nogil
    cdef double pool(
        self, const double[::1] steps, Py_ssize_t first, Py_ssize_t stop, double sign
    ) noexcept nogil
