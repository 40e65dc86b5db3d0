cimport cython

from .loss cimport Loss
from ..ordering cimport Isotonic, Sorter


@cython.final
cdef class RankLoss(Loss):
    # With v = residual / root, the loss is factor * sum_{i < j} (root_i root_j)^2 |v_i - v_j|.
    cdef const double[::1] root
    cdef double factor
    cdef bint weighted
    # By position in the sorted order.
    cdef double[::1] weight, score, shifted
    cdef double[::1] unweighted
    cdef Sorter sorter
    cdef Isotonic isotonic

    cdef void rank(self, const double[::1] values) noexcept nogil
