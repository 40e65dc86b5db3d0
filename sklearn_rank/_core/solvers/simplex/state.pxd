cimport cython
from libc.stdint cimport int64_t

from ...ordering cimport Sorter


cdef struct Cut:
    # Moving `count` rows of the cluster of `head`, from the row `first` on, above the others
    # (side = 1) or below them (side = -1) lowers the objective at `rate`. The head stays.
    Py_ssize_t head, first, count
    double side, rate


@cython.final
cdef class Ranking:
    # The residuals of the loss factor * sum_{i < j} mass_i mass_j |r_i - r_j|, in ascending order.
    # Rows whose residuals are held equal form a cluster, which is named after one of them, its
    # head. The order is state: it also decides which of two equal residuals counts as the higher.
    cdef Py_ssize_t n_clusters
    cdef double factor
    # By position in the order: each cluster's head, its residual, and how fast that is falling.
    cdef Py_ssize_t[::1] head_at
    cdef double[::1] height, fall
    # By row: its mass, its cluster's head, and the next row of its cluster or -1.
    cdef double[::1] mass
    cdef Py_ssize_t[::1] head_of, following
    # By head: the cluster's mass, and its score, which is the loss's derivative for a unit of mass.
    cdef double[::1] cluster_mass, score
    # The heads of the clusters whose scores may have changed since the owner last emptied the list.
    cdef Py_ssize_t[::1] moved
    cdef Py_ssize_t n_moved
    cdef Cut[::1] cuts
    # A tree of minima over the times at which neighbours meet, each marked with its position.
    cdef int64_t[::1] meetings
    cdef int64_t position_mask
    # Neighbours that close in no faster than this are parallel.
    cdef double least_speed
    cdef Py_ssize_t n_crossings
    cdef Py_ssize_t[::1] members, tied_heads
    cdef double[::1] keys
    cdef Sorter sorter

    # Start with each row on its own.
    cdef void reset(self, const double[::1] residual) noexcept nogil
    # Take the heights from these residuals and the scores from the order, free of any drift.
    cdef void refresh(self, const double[::1] residual) noexcept nogil
    # Put the best cut of each cluster of these rows in `cuts` if its rate is positive, and count
    # them. The dual point exceeds mass * score by `excess` on the rows that are no heads.
    cdef Py_ssize_t find_cuts(
        self, const Py_ssize_t* rows, Py_ssize_t n_rows, const double* excess
    ) noexcept nogil
    # The rows that are cut off become a cluster, whose head is cut.first.
    cdef void split(self, Cut cut) noexcept nogil

    # A line search. After `start_line_search`, the residuals fall at these speeds, given by row.
    cdef void start_line_search(self, const double* speed, double least_speed) noexcept nogil
    # Let clusters cross until the time `limit`, lowering `rate` by the kink of each crossing.
    # If a crossing would use the rate up, stop before it and return the lower position; else -1.
    cdef Py_ssize_t advance(self, double limit, double* rate) noexcept nogil
    # When the clusters at this position and the next meet, if they are closing in.
    cdef double meeting_time(self, Py_ssize_t position) noexcept nogil
    # Move the heights to this time.
    cdef void apply_step(self, double time) noexcept nogil
    # Tie the clusters at this position and the next, under the head of one of them.
    cdef void merge(self, Py_ssize_t position, Py_ssize_t head) noexcept nogil

    cdef Cut best_cut(self, Py_ssize_t head, const double* excess) noexcept nogil
    cdef void add_score(self, Py_ssize_t head, double change) noexcept nogil


@cython.final
cdef class Basis:
    # The basic columns, and the inverse of the system in which the ties fix their coefficients.
    # Each tied row that is no head has one line of `inverse`: the change in the coefficients that
    # raises its fitted value by 1 against its head's, and keeps all other ties.
    # At a vertex there are as many lines as columns, and on an edge there is one line fewer.
    cdef Py_ssize_t n_columns, n_ties
    # Both have room for more columns than they hold, and the same stride.
    cdef double[:, ::1] rows, inverse
    # The row of each line, and the line of each such row.
    cdef Py_ssize_t[::1] row_of, tie_of
    # Scratch space, by line and by column.
    cdef double[::1] on_ties, on_columns

    # out = rows x, or rows' x if `transpose`.
    cdef void times_rows(self, bint transpose, const double* x, double* out) noexcept nogil
    # out = inverse x, or inverse' x if `transpose`.
    cdef void times_inverse(self, bint transpose, const double* x, double* out) noexcept nogil
    # out = the coefficients whose fitted values differ within each cluster as `values` do.
    cdef void follow_ties(self, Ranking ranking, const double* values, double* out) noexcept nogil
    # out = factor * the sum of the lines of `count` rows of a cluster, from the row `first` on.
    cdef void sum_edges(
        self, Ranking ranking, Py_ssize_t first, Py_ssize_t count, double factor, double* out
    ) noexcept nogil

    # The two ways to leave a vertex.
    cdef int add_column(self, const double* column) except -1 nogil
    cdef void drop_tie(self, Py_ssize_t row) noexcept nogil
    # The two ways to reach one, along the edge `direction`. The last column takes the place of a
    # dropped one. `add_tie` joins the cluster of `row` to that of `head`, before the ranking does;
    # along the edge, the first's fitted values gain on the second's at the speed `closing`.
    cdef void drop_column(self, Py_ssize_t column, const double* direction) noexcept nogil
    cdef void add_tie(
        self, Ranking ranking, Py_ssize_t row, Py_ssize_t head, const double* direction,
        double closing,
    ) noexcept nogil

    cdef void eliminate(self, const double* direction, double pivot) noexcept nogil
