cimport cython

from .residuals cimport Residuals


@cython.final
cdef class Basis:
    # The basic columns, and the inverse of the system in which the ties fix their coefficients.
    # Each tied row that is not a head has one row of `inverse`: the edge, or change in the
    # coefficients, that raises its fitted value by 1 against its head's and keeps all other ties.
    # At a vertex there are as many ties as columns, and on an edge there is one tie fewer.
    cdef Py_ssize_t n_rows, n_columns, n_ties
    # Both have room for more columns than they hold, and the same stride.
    cdef double[:, ::1] rows, inverse
    # The row of each tie, and the tie of each such row.
    cdef Py_ssize_t[::1] row_of, tie_of
    # Scratch space, by tie and by column.
    cdef double[::1] on_ties, on_columns

    # out = rows x, or rows' x if `transpose`.
    cdef void times_rows(self, bint transpose, const double* x, double* out) noexcept nogil
    # out = inverse x, or inverse' x if `transpose`.
    cdef void times_inverse(self, bint transpose, const double* x, double* out) noexcept nogil
    # out = the coefficients whose fitted values differ within each cluster as `values` do.
    cdef void follow_ties(
        self, Residuals residuals, const double* values, double* out
    ) noexcept nogil
    # out = factor * the sum of the edges of `count` rows of a cluster, from the row `first` on.
    cdef void sum_edges(
        self, Residuals residuals, Py_ssize_t first, Py_ssize_t count, double factor, double* out
    ) noexcept nogil

    # The two ways to leave a vertex.
    cdef int add_column(self, const double* column) except -1 nogil
    cdef void drop_tie(self, Py_ssize_t row) noexcept nogil
    # The two ways to reach one, along the edge `direction`. The last column takes the place of a
    # dropped one. `add_tie` joins the cluster of `row` to that of `head`, before `residuals` does;
    # along the edge, the first's fitted values gain on the second's at the speed `closing`.
    cdef void drop_column(self, Py_ssize_t column, const double* direction) noexcept nogil
    cdef void add_tie(
        self, Residuals residuals, Py_ssize_t row, Py_ssize_t head, const double* direction,
        double closing,
    ) noexcept nogil

    cdef void eliminate(self, const double* direction, double pivot) noexcept nogil
