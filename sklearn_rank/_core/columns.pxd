cimport cython

from .blas cimport axpy, dot


cdef struct Cursor:
    # A vector to which single columns are added, stored as values + shift * sqrt_weight. Keeping
    # the shift apart lets a sparse column touch only its own entries. `total` is the vector's
    # product with sqrt_weight.
    double* values
    double shift, total


cdef class Columns:
    # The columns of a design matrix, as the solvers see them. They never change. Column j is the
    # row dense_index[j] of `dense`. If that index is -1, it is a sparse vector minus shift[j] *
    # sqrt_weight, with the entries start[j]:start[j + 1] of `row` and `value`. The rows of `dense`
    # are in the order of their columns.
    cdef readonly Py_ssize_t n_columns, n_rows, n_dense
    # The cost of one product, in entries of a dense one.
    cdef readonly double work
    cdef const double[:, ::1] dense
    cdef const Py_ssize_t[::1] dense_index, start
    cdef const int[::1] row
    cdef const double[::1] value, shift, sqrt_weight
    # Each column's product with sqrt_weight if any column is sparse, and the sum of the weights.
    cdef double[::1] total
    cdef double total_weight
    # None, unless these are StreamedColumns.
    cdef object stream

    # out[j] = column j . x
    cdef int rmatvec(self, const double[::1] x, double[::1] out) except -1 nogil
    # out += factor * sum_j coef[j] * column j
    cdef int matvec(self, const double[::1] coef, double factor, double[::1] out) except -1 nogil
    # out = the rows first:stop of column j
    cdef void write(
        self, Py_ssize_t j, Py_ssize_t first, Py_ssize_t stop, double* out
    ) noexcept nogil

    # Between `open` and `close`, reach the vector only by `overlap` and `add_column`.
    cdef Cursor open(self, double* values) noexcept nogil
    cdef void close(self, Cursor* cursor) noexcept nogil

    cdef Py_ssize_t first_entry(self, Py_ssize_t j, Py_ssize_t row) noexcept nogil


@cython.final
cdef class StreamedColumns(Columns):
    # Columns that are not held: a `Design` (see _data/design.py) reads X for each product. They
    # count as dense, but `write`, `overlap` and `add_column` cannot reach them.
    pass


cdef inline double overlap(Columns columns, Py_ssize_t j, const Cursor* x) noexcept nogil:
    """Return column j . x."""
    cdef Py_ssize_t k
    cdef double even = 0, odd = 0
    if columns.dense_index[j] >= 0:
        even = dot(columns.n_rows, &columns.dense[columns.dense_index[j], 0], x.values)
        return even + x.shift * columns.total[j]
    for k in range(columns.start[j], columns.start[j + 1] - 1, 2):
        even += columns.value[k] * x.values[columns.row[k]]
        odd += columns.value[k + 1] * x.values[columns.row[k + 1]]
    if (columns.start[j + 1] - columns.start[j]) & 1:
        k = columns.start[j + 1] - 1
        even += columns.value[k] * x.values[columns.row[k]]
    return even + odd + x.shift * columns.total[j] + columns.shift[j] * (
        x.shift * columns.total_weight - x.total
    )


cdef inline void add_column(Columns columns, Py_ssize_t j, double factor, Cursor* x) noexcept nogil:
    """x += factor * column j."""
    cdef Py_ssize_t k
    if columns.dense_index[j] >= 0:
        axpy(columns.n_rows, factor, &columns.dense[columns.dense_index[j], 0], x.values)
    for k in range(columns.start[j], columns.start[j + 1]):
        x.values[columns.row[k]] += factor * columns.value[k]
    x.shift -= factor * columns.shift[j]
    x.total += factor * columns.total[j]
