cimport cython

from ...gram cimport RowGram
from ...losses.loss cimport PairwiseLoss


@cython.final
cdef class Smoothing:
    # A pairwise loss with abs smoothed within `width`, at the latest residual given to `sort`.
    # `value` is the exact loss there, and L the smoothed loss's Hessian.
    cdef PairwiseLoss loss
    cdef bint weighted, censored
    cdef Py_ssize_t size
    cdef double width, value
    # A factor on the slope within the width. Above 1, the pairs now within it act as they would
    # under a width that much narrower, were they to stay within that.
    cdef double stiffness
    # By position in the order: the row, and its window low[k]:high[k].
    cdef int[::1] order, low, high
    cdef double[::1] sqrt_weight, key
    # Sums over the positions before each: of the weights (if there are any), and of those times
    # the keys or anything.
    cdef double[::1] mass_below, sum_below, running
    # Under censoring: the same sums over the events alone, and whether each position is an event.
    cdef double[::1] event_mass_below, event_sum_below, event_running
    cdef unsigned char[::1] event
    # Rows with more than `least_crowd` in their window, and keys within `grain` widths of each
    # other, form a group.
    cdef Py_ssize_t least_crowd
    cdef double grain

    cdef void sort(self, const double[::1] residual) noexcept nogil
    # Write the smoothed loss's gradient u, and return the smoothing error: value - u'residual.
    cdef double gradient(self, double width, double[::1] dual) noexcept nogil
    # The same within the windows as they are.
    cdef double gradient_in_windows(self, double[::1] dual) noexcept nogil
    # Write each row's curvature in a wide window, and return their weighted sum.
    cdef double densities(self, double[::1] out) noexcept nogil

    # These use the windows of the latest `gradient`.
    # out = share * out + (1 - share) * the diagonal of L
    cdef void mix_in_diagonal(self, double share, double[::1] out) noexcept nogil
    # The number of rows that have a neighbour.
    cdef Py_ssize_t count_crowded(self) noexcept nogil
    # Choose the finest grouping that has at most `most` groups, and count them.
    cdef Py_ssize_t choose_groups(self, Py_ssize_t most) noexcept nogil
    # Make the windows whole groups, and write A'LA for the columns of `by_rows`, whose sums are
    # overwritten, as is `by_row`.
    cdef int hessian_gram(
        self, RowGram by_rows, Py_ssize_t n_groups, double[::1] by_row, double[:, ::1] out
    ) except -1
    # out += factor * L x, after `hessian_gram`.
    cdef void add_hessian_times(
        self, double factor, const double[::1] x, double[::1] out
    ) noexcept nogil

    cdef void sum_events(self) noexcept nogil
    cdef double window_mass(self, Py_ssize_t k) noexcept nogil
    cdef double pair_mean(self, Py_ssize_t k, double over_events, double over_all) noexcept nogil
    cdef void find_windows(self, double width) noexcept nogil
    cdef Py_ssize_t find_groups(self, int* first, int* stop) noexcept nogil
    cdef double mass(self, Py_ssize_t k) noexcept nogil
    cdef double sqrt_weight_at(self, Py_ssize_t k) noexcept nogil
    cdef double quantile(self, double share) noexcept nogil
