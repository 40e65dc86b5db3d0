cimport cython

from ..gram cimport RowGram
from ..ordering cimport Sorter
from .loss cimport Loss


@cython.final
cdef class Smoothing:
    # A pairwise loss with abs smoothed within `width`, at the latest residual given to `sort`.
    # `value` is the exact loss there, and L the smoothed loss's Hessian.
    cdef Loss loss
    cdef bint weighted
    cdef Sorter sorter
    cdef Py_ssize_t size
    cdef double width, value
    # A factor on the slope within the width. Above 1, the pairs now within it act as they would
    # under a width that much narrower, were they to stay within that.
    cdef double stiffness
    # By position in the order. The window of position k is low[k]:high[k].
    cdef int[::1] low, high
    cdef double[::1] root, key
    # Sums over the positions before each: of the weights, and of those times the keys or anything.
    cdef double[::1] mass_below, sum_below, running
    # Work space for `add_hessian_gram`.
    cdef double[:, ::1] left, right, sums

    cdef void sort(self, const double[::1] residual) noexcept nogil
    # Write the smoothed loss's gradient u, and return the smoothing error: value - u'residual.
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
    # out += factor * A'LA, for the columns of `by_rows`, whose dense ones have these rows.
    cdef int add_hessian_gram(
        self, double factor, RowGram by_rows, const double[:, ::1] dense_rows, double[:, ::1] out
    ) except -1 nogil

    cdef void find_windows(self, double width) noexcept nogil
    cdef void add_tiles(self, Py_ssize_t count) noexcept nogil
    cdef double quantile(self, double share) noexcept nogil
