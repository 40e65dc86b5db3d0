"""Penalties that weigh coefficients by their rank."""

cimport cython
from libc.math cimport copysign, fabs
from libc.stdlib cimport qsort

from ..jacobian cimport Jacobian
from ..losses.loss cimport not_offered
from ..ordering cimport Isotonic, Sorter
from .penalty cimport Penalty, shrink
from .pooling cimport PoolingNorm

import numpy as np


cdef int descending(const void* left, const void* right) noexcept nogil:
    cdef double first = (<const double*> left)[0], second = (<const double*> right)[0]
    return (first < second) - (first > second)


cdef class OrderedNorm(PoolingNorm):
    """With one step, the prox sorts its input, shifts that, and pools it by isotonic regression."""

    cdef double[::1] shifted, ones
    # Rows of a gain and its coordinate, which `cut` sorts.
    cdef double[:, ::1] pairs
    cdef Isotonic isotonic
    cdef Sorter sorter

    def __init__(self, Py_ssize_t size):
        super().__init__(size)
        self.shifted, self.ones, self.pairs = np.empty(size), np.ones(size), np.empty((size, 2))
        self.isotonic, self.sorter = Isotonic(size), Sorter(size)

    cdef double slope_at(self, Py_ssize_t k) noexcept nogil:
        """The factor on the coefficient that has k larger ones."""
        return not_offered(self, "slope_at")

    cdef double slope_of_part(self, Py_ssize_t first, Py_ssize_t stop) noexcept nogil:
        cdef Py_ssize_t k
        cdef double total = 0
        for k in range(first, stop):
            total += self.slope_at(k)
        return total

    cdef Py_ssize_t cut(self, Py_ssize_t first, Py_ssize_t stop) noexcept nogil:
        """Only the size of a subset affects the penalty, so the best one has the largest gains."""
        cdef Py_ssize_t k, best = first
        cdef double since_best = 0
        for k in range(first, stop):
            self.pairs[k, 0], self.pairs[k, 1] = self.gain[self.order[k]], self.order[k]
        if stop > first:
            qsort(&self.pairs[first, 0], stop - first, 2 * sizeof(double), descending)
        for k in range(first, stop):
            self.order[k] = <Py_ssize_t> self.pairs[k, 1]
            since_best += self.pairs[k, 0] - self.slope_at(k)
            if since_best > 0:
                best, since_best = k + 1, 0
        return best


@cython.final
cdef class Slope(OrderedNorm):
    """sum_k weights_k |b|_(k), with both factors descending."""

    cdef const double[::1] weights
    cdef double[::1] large

    def __init__(self, const double[::1] weights):
        super().__init__(weights.shape[0])
        self.weights, self.large, self.ignores_signs = weights, np.empty(self.size), True

    cdef double slope_at(self, Py_ssize_t k) noexcept nogil:
        return self.weights[k]

    cdef Py_ssize_t rank(self, const double[::1] values, double cutoff) noexcept nogil:
        """Sort by descending size, as -key; count the entries above `cutoff`, which come first.

        The others are all given one key, so the sorter has no work to do on them.
        """
        cdef Py_ssize_t j, count = 0
        for j in range(self.size):
            self.large[j] = -max(fabs(values[j]), cutoff)
            count += fabs(values[j]) > cutoff
        self.sorter.sort(self.large)
        return count

    cdef double value(self, const double[::1] coef) except? -1 nogil:
        cdef Py_ssize_t k
        cdef double total = 0
        for k in range(self.rank(coef, 0)):
            total -= self.weights[k] * self.sorter.key[k]
        return total

    cdef Py_ssize_t rank_relevant(self, const double[::1] values, double step) noexcept nogil:
        """`rank`, leaving out a tail whose entries are all below step times their weight.

        The prox sets that tail to 0. Each pass shortens the head, and so raises the cutoff; the
        passes stop once one removes less than a tenth, which affects only speed.
        """
        cdef Py_ssize_t j, count = self.size, previous = 2 * self.size
        cdef double cutoff = 0
        while count and 10 * count < 9 * previous:
            cutoff = step * self.weights[count - 1]
            previous, count = count, 0
            for j in range(self.size):
                count += fabs(values[j]) > cutoff
        return self.rank(values, cutoff)

    cdef void prox_with_one_step(
        self, const double[::1] point, double step, double[::1] out, Jacobian jacobian
    ) noexcept nogil:
        cdef Py_ssize_t b, j, k, count = self.rank_relevant(point, step)
        cdef double pooled
        for j in range(self.size):
            out[j] = 0
        for k in range(count):
            self.shifted[k] = self.sorter.key[k] + step * self.weights[k]
        self.isotonic.fit(self.shifted[:count], self.ones)
        for b in range(self.isotonic.n_blocks):
            pooled = -self.isotonic.total[b] / self.isotonic.mass[b]
            if pooled <= 0:
                break
            for k in range(self.isotonic.start[b], self.isotonic.start[b + 1]):
                j = self.sorter.order[k]
                out[j] = copysign(pooled, point[j])
                jacobian.add(j, copysign(1, point[j]))
            jacobian.close(1, 0)

    cpdef Penalty restrict(self, const Py_ssize_t[::1] index):
        return Slope(self.weights[:index.shape[0]])

    cdef double dual_norm(self, const double[::1] correlation) noexcept nogil:
        cdef Py_ssize_t k
        cdef double largest = 0, total = 0, weight = 0
        if not self.size:
            return 0
        for k in range(self.size):
            largest = max(largest, fabs(correlation[k]))
        largest /= self.weights[0]
        for k in range(self.rank_relevant(correlation, largest)):
            total -= self.sorter.key[k]
            weight += self.weights[k]
            largest = max(largest, total / weight)
        return largest

    cdef double correlation_limit(self, Py_ssize_t j) noexcept nogil:
        return self.weights[0]


@cython.final
cdef class Clustered(OrderedNorm):
    """weight * norm1(b) + fusion * sum_{i < j} |b_i - b_j|."""

    cdef double weight, fusion

    def __init__(self, Py_ssize_t size, double fusion, double weight=1):
        super().__init__(size)
        self.weight, self.fusion = weight, fusion

    cdef inline double score(self, Py_ssize_t k) noexcept nogil:
        return self.fusion * (2 * k + 1 - self.size)

    cdef double slope_at(self, Py_ssize_t k) noexcept nogil:
        return -self.score(k)

    cdef double l1_weight(self, Py_ssize_t j) noexcept nogil:
        return self.weight

    cdef double value(self, const double[::1] coef) except? -1 nogil:
        cdef Py_ssize_t k
        cdef double total = 0
        self.sorter.sort(coef)
        for k in range(self.size):
            total += self.weight * fabs(self.sorter.key[k]) + self.score(k) * self.sorter.key[k]
        return total

    cdef void prox_with_one_step(
        self, const double[::1] point, double step, double[::1] out, Jacobian jacobian
    ) noexcept nogil:
        cdef Py_ssize_t b, k
        cdef double pooled
        self.sorter.sort(point)
        for k in range(self.size):
            self.shifted[k] = self.sorter.key[k] - step * self.score(k)
        self.isotonic.fit(self.shifted, self.ones)
        for b in range(self.isotonic.n_blocks):
            pooled = shrink(self.isotonic.total[b] / self.isotonic.mass[b], step * self.weight)
            for k in range(self.isotonic.start[b], self.isotonic.start[b + 1]):
                out[self.sorter.order[k]] = pooled
                if pooled != 0:
                    jacobian.add(self.sorter.order[k], 1)
            jacobian.close(1, 0)

    cpdef Penalty restrict(self, const Py_ssize_t[::1] index):
        # Each pair with a coefficient held at 0 becomes an L1 term.
        cdef Py_ssize_t size = index.shape[0]
        return Clustered(size, self.fusion, self.weight + self.fusion * (self.size - size))

    cdef double correlation_limit(self, Py_ssize_t j) noexcept nogil:
        return self.weight
