"""A pairwise loss with abs smoothed within a width: its gradient and Hessian, by one sort."""

cimport cython
from libc.math cimport fabs
from libc.string cimport memcpy, memset

from ..blas cimport add_multiple, add_outer_sum

import numpy as np

# These change only the speed.
# The wide window, in interquartile ranges.
cdef double WIDE = 0.07
# Rows that are gathered at a time for the Gram matrix of L.
cdef Py_ssize_t TILE_ROWS = 128


cdef struct Rows:
    # A matrix by rows: the dense columns, and the entries start[i]:start[i + 1] of the others.
    Py_ssize_t n_dense
    const double* dense
    const Py_ssize_t* start
    const int* position
    const double* value


cdef inline Py_ssize_t window_end(const double* key, Py_ssize_t end, double limit) noexcept nogil:
    """A window ends one key further on average. Counting spares an unpredictable branch."""
    cdef Py_ssize_t ahead = 4
    while ahead == 4:
        ahead = (
            (<int> (key[end] <= limit) + <int> (key[end + 1] <= limit))
            + (<int> (key[end + 2] <= limit) + <int> (key[end + 3] <= limit))
        )
        end += ahead
    return end


@cython.final
cdef class Smoothing:
    def __init__(self, Loss loss):
        cdef Py_ssize_t n = loss.size
        self.loss, self.sorter, self.size = loss, Sorter(n), n
        self.stiffness, self.weighted = 1, np.any(np.asarray(loss.root) != 1)
        self.low, self.high = np.empty(n + 1, dtype=np.intc), np.empty(n + 1, dtype=np.intc)
        # The keys are followed by some that no window reaches.
        self.root, self.key = np.ones(n), np.full(n + 4, np.nan)
        self.mass_below, self.left = np.arange(n + 1.0), np.empty((0, 0))
        self.sum_below, self.running = np.zeros(n + 1), np.zeros(n + 1)

    cdef void sort(self, const double[::1] residual) noexcept nogil:
        cdef Py_ssize_t k, n = self.size
        cdef double middle, term, total = 0, value = 0, mass = 0
        if self.weighted:
            for k in range(n):
                self.key[k] = residual[k] / self.loss.root[k]
            self.sorter.sort(self.key)
            for k in range(n):
                self.root[k] = self.loss.root[self.sorter.order[k]]
                mass += self.root[k] * self.root[k]
                self.mass_below[k + 1] = mass
        else:
            self.sorter.sort(residual)
        middle = self.sorter.key[n // 2]
        for k in range(n):
            self.key[k] = self.sorter.key[k] - middle
            term = self.root[k] * self.root[k] * self.key[k]
            total += term
            value += term * (self.mass_below[k] + self.mass_below[k + 1] - n)
            self.sum_below[k + 1] = total
        self.value = fabs(self.loss.pair_weight * value)

    cdef void find_windows(self, double width) noexcept nogil:
        cdef Py_ssize_t k, n = self.size, half = n // 2, lower_end = 0, upper_end = half
        cdef int first = 0
        cdef const double* key = &self.key[0]
        cdef int* low = &self.low[0]
        cdef int* high = &self.high[0]
        self.width = width
        # Each end waits for the one before it, so two halves at once take little longer than one.
        for k in range(n - half):
            lower_end = window_end(key, lower_end, key[k] + width)
            upper_end = window_end(key, upper_end, key[half + k] + width)
            high[k], high[half + k] = <int> lower_end, <int> upper_end
        memset(low, 0, n * sizeof(int))
        for k in range(n):
            low[high[k]] = <int> k + 1
        for k in range(n):
            first = low[k] = max(first, low[k])

    cdef double gradient(self, double width, double[::1] dual) noexcept nogil:
        cdef Py_ssize_t k, n = self.size
        cdef double below, up_to, score, inverse = self.stiffness / width, linear = 0
        cdef double factor = self.loss.pair_weight
        self.find_windows(width)
        for k in range(n):
            below, up_to = self.mass_below[self.low[k]], self.mass_below[self.high[k]]
            score = below + up_to - n + inverse * (self.high[k] - self.low[k] > 1) * (
                (up_to - below) * self.key[k]
                - (self.sum_below[self.high[k]] - self.sum_below[self.low[k]])
            )
            score *= factor * self.root[k]
            dual[self.sorter.order[k]] = score
            linear += score * self.root[k] * self.key[k]
        return self.value - linear

    cdef double quantile(self, double share) noexcept nogil:
        cdef Py_ssize_t k = 0
        while k + 1 < self.size and self.mass_below[k + 1] < share * self.size * (1 + 1e-12):
            k += 1
        return self.key[k]

    cdef double densities(self, double[::1] out) noexcept nogil:
        cdef Py_ssize_t k, n = self.size
        cdef double total = 0, spread = self.quantile(0.75) - self.quantile(0.25)
        # With mostly tied residuals the quartiles say nothing.
        self.find_windows(WIDE * max(spread, 0.1 * self.value))
        for k in range(n):
            out[self.sorter.order[k]] = self.loss.pair_weight / self.width * (
                self.mass_below[self.high[k]] - self.mass_below[self.low[k]]
            )
            total += out[self.sorter.order[k]] * self.root[k] * self.root[k]
        return total

    cdef Py_ssize_t count_crowded(self) noexcept nogil:
        cdef Py_ssize_t k, count = 0
        for k in range(self.size):
            count += self.high[k] - self.low[k] > 1
        return count

    cdef void add_hessian_times(
        self, double factor, const double[::1] x, double[::1] out
    ) noexcept nogil:
        cdef Py_ssize_t i, k
        cdef double total = 0
        factor *= self.stiffness * self.loss.pair_weight / self.width
        for k in range(self.size):
            total += self.root[k] * x[self.sorter.order[k]]
            self.running[k + 1] = total
        for k in range(self.size):
            if self.high[k] - self.low[k] > 1:
                i = self.sorter.order[k]
                out[i] += factor * (
                    (self.mass_below[self.high[k]] - self.mass_below[self.low[k]]) * x[i]
                    - self.root[k] * (self.running[self.high[k]] - self.running[self.low[k]])
                )

    cdef int add_hessian_gram(
        self, double factor, RowGram by_rows, const double[:, ::1] dense_rows, double[:, ::1] out
    ) except -1 nogil:
        """L takes no notice of centring, so only the stored entries of sparse columns count."""
        cdef Py_ssize_t i, j, k, first = 0, last = 0, count = 0
        cdef Py_ssize_t size = by_rows.sums.shape[0], n_dense = dense_rows.shape[1]
        if self.left.shape[0] == 0 or self.left.shape[1] != n_dense or self.sums.shape[0] != size:
            with gil:
                self.left = np.empty((TILE_ROWS, n_dense))
                self.right, self.sums = np.empty((TILE_ROWS + 1, size)), np.empty((size, size))
        # `left` and `right` collect rows of A and of LA, in the order of columns of `by_rows`.
        cdef double* window = &self.right[TILE_ROWS, 0]
        cdef double* right
        cdef double weight
        cdef const Py_ssize_t* order = &self.sorter.order[0]
        cdef const double* root = &self.root[0]
        cdef Rows rows = Rows(n_dense, NULL, &by_rows.row_start[0], NULL, NULL)
        if n_dense:
            rows.dense = &dense_rows[0, 0]
        if by_rows.entry_value.shape[0]:
            rows.position, rows.value = &by_rows.entry_position[0], &by_rows.entry_value[0]
        self.sums[:, :] = 0
        for k in range(self.size):
            if self.high[k] - self.low[k] == 1:
                continue
            if self.low[k] == k:
                memset(window, 0, size * sizeof(double))
                first = last = k
            for last in range(last, self.high[k]):
                add_row(rows, order[last], root[last], window)
            for first in range(first, self.low[k]):
                add_row(rows, order[first], -root[first], window)
            first, last, i = self.low[k], self.high[k], order[k]
            right, weight = &self.right[count, 0], -root[k]
            for j in range(size):
                right[j] = weight * window[j]
            add_row(rows, i, self.mass_below[last] - self.mass_below[first], right)
            for j in range(rows.start[i], rows.start[i + 1]):
                add_multiple(size, rows.value[j], right, &self.sums[rows.position[j], 0])
            if n_dense:
                memcpy(&self.left[count, 0], rows.dense + i * n_dense, n_dense * sizeof(double))
            count += 1
            if count == TILE_ROWS:
                self.add_tiles(count)
                count = 0
        self.add_tiles(count)
        factor *= self.stiffness * self.loss.pair_weight / self.width
        for i in range(size - 1):
            for j in range(size - 1):
                out[i, j] += factor * self.sums[by_rows.position[i], by_rows.position[j]]
        return 0

    cdef void add_tiles(self, Py_ssize_t count) noexcept nogil:
        if self.left.shape[1]:
            add_outer_sum(
                &self.left[0, 0], self.left.shape[1], &self.right[0, 0], self.right.shape[1], count,
                &self.sums[0, 0],
            )


cdef inline void add_row(Rows rows, Py_ssize_t i, double factor, double* out) noexcept nogil:
    cdef Py_ssize_t j
    add_multiple(rows.n_dense, factor, rows.dense + i * rows.n_dense, out)
    for j in range(rows.start[i], rows.start[i + 1]):
        out[rows.position[j]] += factor * rows.value[j]
