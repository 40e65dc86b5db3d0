"""The rank loss with abs rounded within a width: its gradient and Hessian, by one sort."""

cimport cython
from libc.math cimport fabs
from libc.string cimport memset

from ..blas cimport add_outer_sum, fill

import numpy as np

# These change only the speed.
# The wide window, in interquartile ranges.
cdef double WIDE = 0.07
# Rows that are gathered at a time for the Gram matrix of L.
cdef Py_ssize_t TILE_ROWS = 128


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
cdef class Rounding:
    def __init__(self, RankLoss loss):
        cdef Py_ssize_t n = loss.size
        self.loss, self.sorter, self.size = loss, Sorter(n), n
        self.sorter.order[:] = loss.sorter.order
        self.low, self.high = np.empty(n + 1, dtype=np.intc), np.empty(n + 1, dtype=np.intc)
        # The keys are followed by some that no window reaches.
        self.root, self.key = np.ones(n), np.full(n + 4, np.nan)
        self.mass_below, self.tiles = np.arange(n + 1.0), np.empty((0, 0))
        self.sum_below, self.running = np.zeros(n + 1), np.zeros(n + 1)

    cdef void sort(self, const double[::1] residual) noexcept nogil:
        cdef Py_ssize_t k, n = self.size
        cdef double middle, term, total = 0, value = 0, mass = 0
        if self.loss.weighted:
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
        self.value = fabs(self.loss.factor * value)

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
        cdef double below, up_to, score, inverse = 1 / width, linear = 0
        cdef double factor = self.loss.factor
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

    cdef double densities(self, double[::1] out) noexcept nogil:
        cdef Py_ssize_t k, n = self.size
        cdef double total = 0, spread = self.key[3 * n // 4] - self.key[n // 4]
        # With mostly tied residuals the quartiles say nothing.
        self.find_windows(WIDE * max(spread, 0.1 * self.value))
        for k in range(n):
            out[self.sorter.order[k]] = self.loss.factor / self.width * (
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
        factor *= self.loss.factor / self.width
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
        self, double factor, const double[:, ::1] rows, double* out
    ) except -1 nogil:
        cdef Py_ssize_t j, k, first = 0, last = 0, count = 0, m = rows.shape[1]
        if self.tiles.shape[1] != m:
            with gil:
                self.tiles = np.empty((2 * TILE_ROWS + 1, m))
        # Rows of A, those of LA, and the running sum of the rows in the window.
        cdef double[:, ::1] scratch = self.tiles
        cdef double* window = &scratch[2 * TILE_ROWS, 0]
        cdef const double* row
        cdef double mass, root
        factor *= self.loss.factor / self.width
        for k in range(self.size):
            if self.high[k] - self.low[k] == 1:
                continue
            if self.low[k] == k:
                fill(scratch[2 * TILE_ROWS], 0)
                first = last = k
            while first < self.low[k] or last < self.high[k]:
                if last < self.high[k]:
                    row, root = &rows[self.sorter.order[last], 0], self.root[last]
                    last += 1
                else:
                    row, root = &rows[self.sorter.order[first], 0], -self.root[first]
                    first += 1
                for j in range(m):
                    window[j] += root * row[j]
            row, root = &rows[self.sorter.order[k], 0], self.root[k]
            mass = self.mass_below[last] - self.mass_below[first]
            for j in range(m):
                scratch[count, j] = row[j]
                scratch[TILE_ROWS + count, j] = factor * (mass * row[j] - root * window[j])
            count += 1
            if count == TILE_ROWS:
                add_outer_sum(&scratch[0, 0], &scratch[TILE_ROWS, 0], count, m, out)
                count = 0
        if count:
            add_outer_sum(&scratch[0, 0], &scratch[TILE_ROWS, 0], count, m, out)
        return 0
