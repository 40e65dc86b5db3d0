"""The basis of the simplex method, and its inverse. basis.pxd describes each operation."""

cimport cython
from libc.string cimport memcpy, memmove, memset

from ...blas cimport add_multiple, add_outer, strided_product

import numpy as np
from scipy.linalg import lapack


@cython.final
cdef class Basis:
    def __init__(self, Py_ssize_t n_rows):
        self.n_rows, self.rows, self.inverse = n_rows, np.empty((n_rows + 1, 0)), np.empty((0, 0))
        self.row_of, self.tie_of = np.empty((2, n_rows + 1), dtype=np.intp)
        self.on_ties, self.on_columns = np.empty((2, n_rows + 1))
        self.grow()

    def grow(self):
        """Make room for more columns. A tight stride keeps the matrices in the cache."""
        cdef Py_ssize_t old = self.rows.shape[1]
        # An odd number of cache lines, so that the rows do not compete for the same cache sets.
        room = 8 * ((old + old // 4 + 16) // 8 | 1)
        rows, inverse = np.zeros((self.n_rows + 1, room)), np.empty((room, room))
        rows[:, :old], inverse[:old, :old] = self.rows, self.inverse
        self.rows, self.inverse = rows, inverse

    def reinvert(self, Residuals residuals):
        """Compute the inverse afresh, which removes the errors of its updates."""
        cdef Py_ssize_t k = self.n_ties
        rows, tied = np.asarray(self.rows)[:, :k], np.asarray(self.row_of)[:k]
        ties = rows[tied] - rows[np.take(residuals.head_of, tied)]
        *_, inverse, info = lapack.dgesv(ties.T, np.eye(k))
        if info == 0:
            np.asarray(self.inverse)[:k, :k] = inverse

    cdef void times_rows(self, bint transpose, const double* x, double* out) noexcept nogil:
        strided_product(
            &self.rows[0, 0], self.n_rows, self.n_columns, self.rows.shape[1], transpose,
            x, out,
        )

    cdef void times_inverse(self, bint transpose, const double* x, double* out) noexcept nogil:
        strided_product(
            &self.inverse[0, 0], self.n_ties, self.n_columns, self.inverse.shape[1], transpose,
            x, out,
        )

    cdef void follow_ties(
        self, Residuals residuals, const double* values, double* out
    ) noexcept nogil:
        cdef Py_ssize_t t, row
        for t in range(self.n_ties):
            row = self.row_of[t]
            self.on_ties[t] = values[row] - values[residuals.head_of[row]]
        self.times_inverse(True, &self.on_ties[0], out)

    cdef void sum_edges(
        self, Residuals residuals, Py_ssize_t first, Py_ssize_t count, double factor, double* out
    ) noexcept nogil:
        memset(out, 0, self.n_columns * sizeof(double))
        while count and first >= 0:
            add_multiple(self.n_columns, factor, &self.inverse[self.tie_of[first], 0], out)
            first, count = residuals.following[first], count - 1

    cdef int add_column(self, const double* column) except -1 nogil:
        cdef Py_ssize_t i
        if self.n_columns == self.rows.shape[1]:
            with gil:
                self.grow()
        for i in range(self.n_rows):
            self.rows[i, self.n_columns] = column[i]
        for i in range(self.n_ties):
            self.inverse[i, self.n_columns] = 0
        self.n_columns += 1
        return 0

    cdef void drop_tie(self, Py_ssize_t row) noexcept nogil:
        cdef Py_ssize_t tie = self.tie_of[row]
        self.n_ties -= 1
        memmove(
            &self.inverse[tie, 0], &self.inverse[self.n_ties, 0], self.n_columns * sizeof(double)
        )
        self.row_of[tie] = self.row_of[self.n_ties]
        self.tie_of[self.row_of[tie]] = tie

    cdef void eliminate(self, const double* direction, double pivot) noexcept nogil:
        """The edges violate the new constraint by `on_ties`. Correct them along `direction`."""
        add_outer(
            &self.inverse[0, 0], self.n_ties, self.n_columns, self.inverse.shape[1], -1 / pivot,
            &self.on_ties[0], direction,
        )

    cdef void drop_column(self, Py_ssize_t column, const double* direction) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.n_ties):
            self.on_ties[i] = self.inverse[i, column]
        self.eliminate(direction, direction[column])
        self.n_columns -= 1
        for i in range(self.n_ties):
            self.inverse[i, column] = self.inverse[i, self.n_columns]
        for i in range(self.n_rows):
            self.rows[i, column] = self.rows[i, self.n_columns]

    cdef void add_tie(
        self, Residuals residuals, Py_ssize_t row, Py_ssize_t head, const double* direction,
        double closing,
    ) noexcept nogil:
        cdef Py_ssize_t tie = self.n_ties
        cdef double* normal = &self.on_columns[0]
        # The new edge starts as the move that raises `row` against the rest of its old cluster.
        self.sum_edges(residuals, residuals.following[row], tie, -1, &self.inverse[tie, 0])
        self.row_of[tie], self.tie_of[row] = row, tie
        self.n_ties += 1
        memcpy(normal, &self.rows[row, 0], self.n_columns * sizeof(double))
        add_multiple(self.n_columns, -1, &self.rows[head, 0], normal)
        self.times_inverse(False, normal, &self.on_ties[0])
        self.on_ties[tie] -= 1
        self.eliminate(direction, closing)
