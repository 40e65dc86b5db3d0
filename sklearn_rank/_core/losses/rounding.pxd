cimport cython

from ..ordering cimport Sorter
from .rank cimport RankLoss


@cython.final
cdef class Rounding:
    # The rank loss with abs rounded within `width`, at the latest residual given to `sort`.
    # `value` is the exact loss there, and L the rounded loss's Hessian.
    cdef RankLoss loss
    cdef Sorter sorter
    cdef Py_ssize_t size
    cdef double width, value
    # By position in the order. The window of position k is low[k]:high[k].
    cdef int[::1] low, high
    cdef double[::1] root, key
    # Sums over the positions before each: of the weights, and of those times the keys or anything.
    cdef double[::1] mass_below, sum_below, running
    # Work space for `add_hessian_gram`.
    cdef double[:, ::1] tiles

    cdef void sort(self, const double[::1] residual) noexcept nogil
    # Write the rounded loss's gradient u, and return the roughness: value - u'residual.
    cdef double gradient(self, double width, double[::1] dual) noexcept nogil
    # Write each row's curvature in a wide window, and return their weighted sum.
    cdef double densities(self, double[::1] out) noexcept nogil

    # These three use the windows of the latest `gradient`.
    # The number of rows that have a neighbour.
    cdef Py_ssize_t count_crowded(self) noexcept nogil
    # out += factor * L x
    cdef void add_hessian_times(
        self, double factor, const double[::1] x, double[::1] out
    ) noexcept nogil
    # out += factor * A'LA, for the rows of A.
    cdef int add_hessian_gram(
        self, double factor, const double[:, ::1] rows, double* out
    ) except -1 nogil

    cdef void find_windows(self, double width) noexcept nogil
