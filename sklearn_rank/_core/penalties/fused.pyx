"""The fused lasso penalty."""

cimport cython
from libc.math cimport INFINITY, fabs

from ..jacobian cimport Jacobian
from .penalty cimport Penalty, shrink
from .pooling cimport PoolingNorm

import numpy as np


@cython.final
cdef class Fused(PoolingNorm):
    """norm1(b) + fusion * sum |b_{j+1} - b_j| along a chain.

    Only the coefficients at `position` are variables; the rest of the chain is held at 0.
    """

    cdef const Py_ssize_t[::1] position
    cdef Py_ssize_t chain_length
    cdef double fusion
    cdef double[::1] knot, slope_change, offset_change, lower, upper
    # For cuts: each coordinate's position in `order`, and room to rearrange that.
    cdef Py_ssize_t[::1] place, spare

    def __init__(self, const Py_ssize_t[::1] position, Py_ssize_t chain_length, double fusion):
        super().__init__(position.shape[0])
        self.position = position
        self.chain_length = chain_length
        self.fusion = fusion
        self.knot, self.slope_change, self.offset_change = np.empty((3, 2 * self.size + 3))
        self.lower, self.upper = np.empty((2, self.size))
        self.place, self.spare = np.empty((2, self.size), dtype=np.intp)

    cdef inline Py_ssize_t run_end(self, Py_ssize_t first) noexcept nogil:
        cdef Py_ssize_t stop = first + 1
        while stop < self.size and self.position[stop] == self.position[stop - 1] + 1:
            stop += 1
        return stop

    cdef double value(self, const double[::1] coef) except? -1 nogil:
        cdef Py_ssize_t j, first = 0, stop
        cdef double total = 0, variation = 0
        while first < self.size:
            stop = self.run_end(first)
            if self.position[first] > 0:
                variation += fabs(coef[first])
            if self.position[stop - 1] < self.chain_length - 1:
                variation += fabs(coef[stop - 1])
            for j in range(first + 1, stop):
                variation += fabs(coef[j] - coef[j - 1])
            first = stop
        for j in range(self.size):
            total += fabs(coef[j])
        return total + self.fusion * variation

    cdef inline void set_knot(
        self, Py_ssize_t k, double knot, double slope_change, double offset_change
    ) noexcept nogil:
        self.knot[k] = knot
        self.slope_change[k] = slope_change
        self.offset_change[k] = offset_change

    cdef void denoise(
        self, const double[::1] point, double edge_weight, Py_ssize_t first, Py_ssize_t stop,
        double[::1] out,
    ) noexcept nogil:
        """Total variation denoising of one run, by dynamic programming.

        The derivative of the least cost so far, in the latest coefficient, is piecewise linear,
        with knots left:right. Passing an edge clips it to +-edge_weight. A neighbour held at 0
        enters as a jump at 0.
        """
        cdef Py_ssize_t j, left = self.size + 1, right = left
        cdef double outer = 0, slope, offset, crossed, target
        if self.position[first] > 0:
            outer = edge_weight
            self.set_knot(left, 0, 0, 2 * edge_weight)
            right += 1
        for j in range(first, stop):
            target = 0.0 if self.position[j] == self.chain_length - 1 else edge_weight
            slope, offset, crossed = 1, -outer - point[j], -INFINITY
            while left < right and slope * self.knot[left] + offset < -target:
                slope += self.slope_change[left]
                offset += self.offset_change[left]
                crossed = self.knot[left]
                left += 1
            self.lower[j] = max((-target - offset) / slope, crossed)
            left -= 1
            self.set_knot(left, self.lower[j], slope, offset + target)

            slope, offset, crossed = 1, outer - point[j], INFINITY
            while left + 1 < right and slope * self.knot[right - 1] + offset > target:
                right -= 1
                slope -= self.slope_change[right]
                offset -= self.offset_change[right]
                crossed = self.knot[right]
            self.upper[j] = max(min((target - offset) / slope, crossed), self.lower[j])
            self.set_knot(right, self.upper[j], -slope, target - offset)
            right += 1
            outer = edge_weight
        target = 0
        for j in range(stop - 1, first - 1, -1):
            target = out[j] = min(max(target, self.lower[j]), self.upper[j])

    cdef void prox_with_one_step(
        self, const double[::1] point, double step, double[::1] out, Jacobian jacobian
    ) noexcept nogil:
        cdef Py_ssize_t j, first = 0, stop
        while first < self.size:
            stop = self.run_end(first)
            self.denoise(point, step * self.fusion, first, stop, out)
            for j in range(first, stop):
                out[j] = shrink(out[j], step)
                if j > first and out[j] != out[j - 1]:
                    jacobian.close(1, 0)
                if out[j] != 0:
                    jacobian.add(j, 1)
            jacobian.close(1, 0)
            first = stop

    cdef inline bint follows(self, Py_ssize_t j) noexcept nogil:
        """Whether the coordinates j - 1 and j exist, and are neighbours in the chain."""
        return 0 < j < self.size and self.position[j] == self.position[j - 1] + 1

    cdef double l1_weight(self, Py_ssize_t j) noexcept nogil:
        """The difference from a neighbour that is held at 0 is one more L1 term."""
        cdef int n_held = self.position[j] > 0 and not self.follows(j)
        n_held += self.position[j] < self.chain_length - 1 and not self.follows(j + 1)
        return 1 + self.fusion * n_held

    cdef double outer_slope(self, Py_ssize_t j, Py_ssize_t first, Py_ssize_t stop) noexcept nogil:
        """The derivative in b_j of its differences from neighbours outside the part."""
        cdef int count = 0
        if self.follows(j):
            count += (self.place[j - 1] >= stop) - (self.place[j - 1] < first)
        if self.follows(j + 1):
            count += (self.place[j + 1] >= stop) - (self.place[j + 1] < first)
        return self.fusion * count

    cdef double slope_of_part(self, Py_ssize_t first, Py_ssize_t stop) noexcept nogil:
        cdef Py_ssize_t k
        cdef double total = 0
        for k in range(first, stop):
            total += self.outer_slope(self.order[k], first, stop)
        return total

    cdef Py_ssize_t cut(self, Py_ssize_t first, Py_ssize_t stop) noexcept nogil:
        """Dynamic programming along the chain, whose order each part keeps.

        The forward pass turns each gain into the advantage of taking that coordinate, given the
        best choices before it. The backward pass makes the choices.
        """
        cdef Py_ssize_t j, k, n_taken = 0, middle = stop
        cdef double needed
        cdef bint taken = False
        for k in range(first, stop):
            self.place[self.order[k]] = k
        for k in range(first, stop):
            j = self.order[k]
            self.gain[j] -= self.outer_slope(j, first, stop)
            if k > first and self.order[k - 1] == j - 1 and self.follows(j):
                self.gain[j] += min(max(self.gain[j - 1], -self.fusion), self.fusion)
        for k in range(stop - 1, first - 1, -1):
            j, needed = self.order[k], 0
            if self.follows(j + 1) and first <= self.place[j + 1] < stop:
                needed = -self.fusion if taken else self.fusion
            taken = self.gain[j] > needed
            if taken:
                self.spare[n_taken] = j
                n_taken += 1
            else:
                middle -= 1
                self.order[middle] = j
        for k in range(first, stop):
            if k < middle:
                self.order[k] = self.spare[middle - 1 - k]
            self.place[self.order[k]] = k
        return middle

    cpdef Penalty restrict(self, const Py_ssize_t[::1] index):
        return Fused(np.take(self.position, index), self.chain_length, self.fusion)
