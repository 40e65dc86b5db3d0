"""The columns of a working set: each dense, or sparse with implicit centring, or all streamed."""

cimport cython
from libc.string cimport memcpy, memset

from .blas cimport axpy, combine as dense_combine, dot, inner, project as dense_project

import numpy as np

from .._utils.memory import allocate

# The cost of a sparse entry, in dense ones.
cdef double SPARSE_WORK = 5


cdef class Columns:
    def __init__(
        self, dense, dense_index=None, start=None, row=None, value=None, shift=None,
        sqrt_weight=None,
    ):
        """Given only `dense`, the columns are its rows."""
        self.dense = dense
        self.n_dense, self.n_rows = self.dense.shape[0], self.dense.shape[1]
        self.n_columns = self.n_dense if dense_index is None else len(dense_index)
        self.work = <double> self.n_dense * self.n_rows
        self.total = np.zeros(self.n_columns)
        if self.n_dense == self.n_columns:
            self.dense_index = np.arange(self.n_dense, dtype=np.intp)
            self.start = np.zeros(self.n_dense + 1, dtype=np.intp)
            self.shift = self.total
            return
        self.dense_index, self.start, self.row, self.value = dense_index, start, row, value
        self.shift, self.sqrt_weight = shift, sqrt_weight
        self.work += SPARSE_WORK * (self.row.shape[0] + 2 * self.n_columns) + 2 * self.n_rows
        self.total_weight = dot(self.n_rows, &self.sqrt_weight[0], &self.sqrt_weight[0])
        self.total = self.products(sqrt_weight)

    cdef Cursor open(self, double* values) noexcept nogil:
        if self.n_dense == self.n_columns:
            return Cursor(values, 0, 0)
        return Cursor(values, 0, dot(self.n_rows, &self.sqrt_weight[0], values))

    cdef void close(self, Cursor* cursor) noexcept nogil:
        if cursor.shift:
            axpy(self.n_rows, cursor.shift, &self.sqrt_weight[0], cursor.values)
        cursor.shift = 0

    cdef int rmatvec(self, const double[::1] x, double[::1] out) except -1 nogil:
        cdef Py_ssize_t j
        cdef Cursor cursor
        if self.n_dense == self.n_columns:
            dense_project(self.dense, x, out)
            return 0
        cursor = self.open(<double*> &x[0])
        for j in range(self.n_columns):
            out[j] = overlap(self, j, &cursor)
        return 0

    cdef int matvec(self, const double[::1] coef, double factor, double[::1] out) except -1 nogil:
        cdef Py_ssize_t j
        cdef Cursor cursor = Cursor(&out[0], 0, 0)
        if self.n_dense == self.n_columns:
            dense_combine(self.dense, coef, factor, out)
            return 0
        for j in range(self.n_columns):
            if coef[j] != 0:
                add_column(self, j, factor * coef[j], &cursor)
        self.close(&cursor)
        return 0

    cdef Py_ssize_t first_entry(self, Py_ssize_t j, Py_ssize_t row) noexcept nogil:
        """Return where the entries of a sparse column from this row on begin."""
        cdef Py_ssize_t low = self.start[j], high = self.start[j + 1], middle
        if row == self.n_rows:
            return high
        while row and low < high:
            middle = (low + high) // 2
            if self.row[middle] < row:
                low = middle + 1
            else:
                high = middle
        return low

    cdef void write(
        self, Py_ssize_t j, Py_ssize_t first, Py_ssize_t stop, double* out
    ) noexcept nogil:
        cdef Py_ssize_t k
        if self.dense_index[j] >= 0:
            memcpy(out, &self.dense[self.dense_index[j], first], (stop - first) * sizeof(double))
            return
        memset(out, 0, (stop - first) * sizeof(double))
        axpy(stop - first, -self.shift[j], &self.sqrt_weight[first], out)
        for k in range(self.first_entry(j, first), self.first_entry(j, stop)):
            out[self.row[k] - first] += self.value[k]

    def products(self, const double[::1] x):
        """Return each column's product with x."""
        result = np.empty(self.n_columns)
        cdef double[::1] out = result
        with nogil:
            self.rmatvec(x, out)
        return result

    def toarray(self):
        """Return the columns as the rows of an array, which must not be changed."""
        cdef Py_ssize_t j
        if self.n_dense == self.n_columns:
            return self.dense.base
        result = allocate(self.n_columns, self.n_rows)
        cdef double[:, ::1] out = result
        with nogil:
            for j in range(self.n_columns):
                self.write(j, 0, self.n_rows, &out[j, 0])
        return result

    def times_rows(self, const double[::1] factors, const double[::1] slopes=None, Xt=None):
        """Return the columns with each row multiplied by its factor.

        With `slopes`, column j first loses slopes[j] times the last column, which must be dense. If
        any column is sparse, the last one must be `sqrt_weight`. `Xt`, if given, receives the dense
        columns.
        """
        cdef Py_ssize_t i, j, k, n = self.n_rows
        cdef double slope
        cdef double* out
        cdef const double* source
        cdef const double* last
        Xt = np.empty((self.n_dense, n)) if Xt is None else Xt
        cdef double[:, ::1] dense = Xt
        cdef double[::1] value = np.empty(self.start[self.n_columns])
        with nogil:
            for j in range(self.n_columns):
                for k in range(self.start[j], self.start[j + 1]):
                    value[k] = self.value[k] * factors[self.row[k]]
                k = self.dense_index[j]
                if k >= 0:
                    source, last = &self.dense[k, 0], &self.dense[self.n_dense - 1, 0]
                    slope, out = 0.0 if slopes is None else slopes[j], &dense[k, 0]
                    for i in range(n):
                        out[i] = (source[i] - slope * last[i]) * factors[i]
        if self.n_dense == self.n_columns:
            return Columns(Xt)
        shift = np.array(self.shift)
        if slopes is not None:
            np.add(shift, slopes, out=shift, where=np.less(self.dense_index, 0))
        sqrt_weight = np.multiply(self.sqrt_weight, factors)
        return Columns(Xt, self.dense_index, self.start, self.row, value, shift, sqrt_weight)

    def norms(self):
        """Return each column's norm."""
        cdef Py_ssize_t j, k
        cdef double[::1] squares = np.zeros(self.n_columns)
        cdef double sqrt_weight, stored_weight, entry
        for j in range(self.n_columns):
            if self.dense_index[j] >= 0:
                squares[j] = inner(self.dense[self.dense_index[j]], self.dense[self.dense_index[j]])
                continue
            stored_weight = 0
            for k in range(self.start[j], self.start[j + 1]):
                sqrt_weight = self.sqrt_weight[self.row[k]]
                entry = self.value[k] - self.shift[j] * sqrt_weight
                squares[j] += entry * entry
                stored_weight += sqrt_weight * sqrt_weight
            squares[j] += self.shift[j] ** 2 * max(self.total_weight - stored_weight, 0.0)
        return np.sqrt(squares)

    def take(self, const Py_ssize_t[::1] position, Columns more=None):
        """Return the columns at these positions, where those of `more` follow this object's."""
        cdef Py_ssize_t j, k, size, count = position.shape[0], n_dense = 0
        cdef Py_ssize_t[::1] dense_index, start
        cdef double[::1] shift = np.empty(count)
        cdef Columns source
        dense_index, start = np.empty(count, dtype=np.intp), np.zeros(count + 1, dtype=np.intp)
        sqrt_weight = None
        for k in range(count):
            j = position[k]
            source, j = (self, j) if j < self.n_columns else (more, j - self.n_columns)
            dense_index[k] = n_dense if source.dense_index[j] >= 0 else -1
            n_dense += source.dense_index[j] >= 0
            start[k + 1] = start[k] + source.start[j + 1] - source.start[j]
            shift[k] = source.shift[j]
            if dense_index[k] < 0 and sqrt_weight is None:
                sqrt_weight = source.sqrt_weight
        Xt = allocate(n_dense, self.n_rows)
        cdef double[:, ::1] dense = Xt
        cdef int[::1] row = np.empty(start[count], dtype=np.intc)
        cdef double[::1] value = np.empty(start[count])
        for k in range(count):
            j, size = position[k], start[k + 1] - start[k]
            source, j = (self, j) if j < self.n_columns else (more, j - self.n_columns)
            if dense_index[k] >= 0:
                source.write(j, 0, self.n_rows, &dense[dense_index[k], 0])
            elif size:
                memcpy(&row[start[k]], &source.row[source.start[j]], size * sizeof(int))
                memcpy(&value[start[k]], &source.value[source.start[j]], size * sizeof(double))
        return Columns(Xt, dense_index, start, row, value, shift, sqrt_weight)

    def take_rows(self, const Py_ssize_t[::1] rows, const double[:, ::1] more, more_sqrt_weight):
        """Return the columns on these rows (ascending), followed by the rows of `more`."""
        cdef Py_ssize_t i, j, k, count = 0, size = rows.shape[0], n_more = more.shape[0]
        cdef const double[::1] extra = more_sqrt_weight
        Xt = np.empty((self.n_dense, size + n_more))
        Xt[:, :size] = np.take(self.dense, rows, axis=1)
        Xt[:, size:] = np.transpose(more)[np.asarray(self.dense_index) >= 0]
        if self.n_dense == self.n_columns:
            return Columns(Xt)
        cdef int[::1] position = np.full(self.n_rows, -1, dtype=np.intc)
        cdef Py_ssize_t[::1] start = np.zeros(self.n_columns + 1, dtype=np.intp)
        cdef int[::1] row = np.empty(self.row.shape[0] + n_more * self.n_columns + 1, dtype=np.intc)
        cdef double[::1] value = np.empty(row.shape[0])
        with nogil:
            for i in range(size):
                position[rows[i]] = <int> i
            for j in range(self.n_columns):
                for k in range(self.start[j], self.start[j + 1]):
                    row[count], value[count] = position[self.row[k]], self.value[k]
                    count += row[count] >= 0
                for i in range(n_more if self.dense_index[j] < 0 else 0):
                    row[count] = <int> (size + i)
                    value[count] = more[i, j] + self.shift[j] * extra[i]
                    count += 1
                start[j + 1] = count
        sqrt_weight = np.append(np.take(self.sqrt_weight, rows), more_sqrt_weight)
        entries = np.array(row[:count]), np.array(value[:count])
        return Columns(Xt, self.dense_index, start, *entries, self.shift, sqrt_weight)

    def group_sums(self, const double[::1] sqrt_weight, const Py_ssize_t[::1] group, int n_groups):
        """Return the sums of sqrt_weight * column over each group, with one row per column."""
        cdef Py_ssize_t i, j, k
        cdef const double* column
        result, mass = np.zeros((self.n_columns, n_groups)), np.zeros(n_groups)
        cdef double[:, ::1] out = result
        cdef double[::1] weight = mass
        with nogil:
            for i in range(self.n_rows):
                weight[group[i]] += sqrt_weight[i] * sqrt_weight[i]
            for j in range(self.n_columns):
                if self.dense_index[j] >= 0:
                    column = &self.dense[self.dense_index[j], 0]
                    for i in range(self.n_rows):
                        out[j, group[i]] += sqrt_weight[i] * column[i]
                    continue
                for k in range(self.start[j], self.start[j + 1]):
                    out[j, group[self.row[k]]] += sqrt_weight[self.row[k]] * self.value[k]
                axpy(n_groups, -self.shift[j], &weight[0], &out[j, 0])
        return result


@cython.final
cdef class StreamedColumns(Columns):
    def __init__(self, stream):
        super().__init__(np.empty((stream.n_columns, 0)))
        self.stream, self.n_rows, self.work = stream, stream.n_rows, stream.scan_work

    cdef int rmatvec(self, const double[::1] x, double[::1] out) except -1 nogil:
        with gil:
            np.asarray(out)[:] = self.stream.rmatvec(np.asarray(x))
        return 0

    cdef int matvec(self, const double[::1] coef, double factor, double[::1] out) except -1 nogil:
        cdef const double[::1] product
        with gil:
            product = self.stream.matvec(np.asarray(coef))
        axpy(self.n_rows, factor, &product[0], &out[0])
        return 0

    def toarray(self):
        return self.stream.toarray()

    def take(self, position):
        return StreamedColumns(self.stream.take(np.asarray(position)))

    def take_rows(self, rows, more, more_sqrt_weight):
        return Columns(self.stream.take_rows(rows, more))

    def group_sums(self, sqrt_weight, groups, n_groups):
        return np.ascontiguousarray(self.stream.group_sums(np.asarray(groups), n_groups))


def uncommon_entries(
    const double[:, :] X, const Py_ssize_t[::1] rows, const Py_ssize_t[::1] columns,
    const double[::1] common, bint by_row,
):
    """Return the entries of X[rows][:, columns] less `common` that are not 0, as CSR arrays.

    `common` has one value for each row if `by_row`, and else for each column.
    """
    cdef Py_ssize_t i = 0, k, count = 0, width = columns.shape[0]
    cdef Py_ssize_t[::1] start = np.zeros(rows.shape[0] + 1, dtype=np.intp)
    cdef int[::1] column
    cdef double[::1] value
    cdef double entry
    positions, values = np.empty(0, dtype=np.intc), np.empty(0)
    while i < rows.shape[0]:
        room = 2 * count + width * (2 + rows.shape[0] // 16)
        positions, values = enlarged(positions[:count], room), enlarged(values[:count], room)
        column, value = positions, values
        with nogil:
            while i < rows.shape[0] and count + width <= value.shape[0]:
                for k in range(width):
                    entry = X[rows[i], columns[k]] - common[i if by_row else k]
                    # Counting instead of branching, which could not be predicted.
                    column[count], value[count] = <int> k, entry
                    count += entry != 0
                i += 1
                start[i] = count
    return values[:count], positions[:count], np.asarray(start)


cdef enlarged(values, Py_ssize_t size):
    result = np.empty(size, dtype=values.dtype)
    result[:len(values)] = values
    return result
