from libc.stdint cimport int64_t


cdef struct Cut:
    # Moving `count` rows of the cluster of `head`, from the row `first` on, above the others
    # (side = 1) or below them (side = -1) lowers the objective at `rate`. The head stays.
    Py_ssize_t head, first, count
    double side, rate


cdef class Residuals:
    # The residuals at a vertex, and the side of each kink of the loss on which they lie. That is
    # all that the simplex method knows about the loss.
    # Rows whose residuals are held equal form a cluster, which is named after one of them, its
    # head. Row number `n_rows` is an extra one whose residual and features are always 0, so a
    # residual is held at 0 by a tie with it.
    cdef Py_ssize_t n_rows
    # By row: its weight, its cluster's head, and the next row in its cluster's list or -1.
    cdef double[::1] weight
    cdef Py_ssize_t[::1] head_of, following
    # By head: the score, which is the derivative of the loss in a residual, per unit of weight.
    cdef double[::1] score
    # Under censoring, the events of a cluster have its `event_score` on top of that. `event_weight`
    # is by row, and 0 for a censored one.
    cdef bint censored
    cdef double[::1] event_score, event_weight
    # The heads of the clusters whose scores may have changed since the owner last emptied the list.
    cdef Py_ssize_t[::1] moved
    cdef Py_ssize_t n_moved
    cdef Cut[::1] cuts

    # The line search. Each residual has a `height`, which falls at the speed `fall`. A kink that is
    # approached no faster than `least_speed` is never reached.
    cdef double[::1] height, fall, keys
    cdef double least_speed
    cdef Py_ssize_t n_crossings
    # A tree of minima over the times at which kinks are reached, each marked with its position.
    cdef int64_t[::1] meetings
    cdef int64_t position_mask

    # Start without any ties.
    cdef void reset(self, const double[::1] residual) noexcept nogil
    # Take the heights from these residuals, to remove the drift of the updates.
    cdef void refresh(self, const double[::1] residual) noexcept nogil
    # List in `cuts` the best ways to break the ties of these rows, and count them. The dual point
    # exceeds weight * score by `excess` on the rows that are not heads.
    cdef Py_ssize_t find_cuts(
        self, const Py_ssize_t* rows, Py_ssize_t n_ties, const double* excess
    ) noexcept nogil
    # The rows that are cut off become a cluster, whose head is cut.first.
    cdef void split(self, Cut cut) noexcept nogil
    # Let the residuals fall at these speeds, which are given by row.
    cdef void start_line_search(self, const double* speed) noexcept nogil
    # Pass kinks until the time `limit`, and lower `rate` at each. If one would use the rate up,
    # stop before it and return its position. Otherwise return -1.
    cdef Py_ssize_t advance(self, double limit, double* rate) noexcept nogil
    # Return when the kink at this position is reached, where the cluster of `row` joins `head`.
    cdef double meeting(self, Py_ssize_t position, Py_ssize_t* row, Py_ssize_t* head) noexcept nogil
    # Move the heights to this time.
    cdef void apply_step(self, double time) noexcept nogil
    # Make the tie at this position.
    cdef void merge(self, Py_ssize_t position, Py_ssize_t head) noexcept nogil

    # Fill `meetings` from the times in keys[:size].
    cdef void build_tree(self, Py_ssize_t size) noexcept nogil
