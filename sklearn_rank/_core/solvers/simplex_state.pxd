cimport cython


cdef struct Cluster:
    # Rows whose residuals are held equal: `head` and those that follow it.
    Py_ssize_t head
    double level, speed, mass


cdef struct Cut:
    # Moving the first `count` rows of a cluster above the rest lowers the objective at `rate`.
    Py_ssize_t position, count
    double rate


@cython.final
cdef class Ranking:
    # The residuals of the loss factor * sum_{i < j} mass_i mass_j |level_i - level_j|, as clusters
    # in ascending order. The order is state: it also settles which of two equal levels is higher.
    cdef Py_ssize_t size
    cdef Cluster[::1] clusters
    cdef Cut[::1] cuts
    # By row; -1 follows a cluster's last row.
    cdef Py_ssize_t[::1] following
    cdef const double[::1] mass
    cdef double factor, least_speed
    # A tree of minima whose leaf `size + k` is the time at which clusters k and k + 1 meet.
    cdef double[::1] times
    cdef Py_ssize_t[::1] tied, members
    cdef double[::1] keys

    cdef void set_levels(self, const double[::1] residual) noexcept nogil
    # The subgradient of least norm.
    cdef void scores(self, double[::1] out) noexcept nogil
    # Put each cluster's best cut in `cuts` if it has a positive rate, and count them. The dual
    # point exceeds `scores` by `excess` on tied rows. Reorders the rows within clusters.
    cdef Py_ssize_t find_cuts(self, const double[::1] excess) noexcept nogil
    cdef Cut cut_of(self, Py_ssize_t position, const double[::1] excess) noexcept nogil
    # The rows that are cut off become the cluster at position + 1.
    cdef void split(self, Cut cut) noexcept nogil

    # A line search: after `launch`, the levels move at these speeds. `cross` swaps two clusters
    # where they meet, `land` moves the levels to a time, and `merge` may then tie two neighbours.
    cdef void launch(self, const double[::1] speed) noexcept nogil
    # The lower of the two clusters that meet first, at the time times[1].
    cdef Py_ssize_t next_meeting(self) noexcept nogil
    # The rise in the loss's derivative when a cluster crosses the next.
    cdef double kink(self, Py_ssize_t position) noexcept nogil
    cdef void cross(self, Py_ssize_t position) noexcept nogil
    cdef void land(self, double time) noexcept nogil
    cdef void merge(self, Py_ssize_t position) noexcept nogil
    cdef double meeting_time(self, Py_ssize_t position) noexcept nogil
