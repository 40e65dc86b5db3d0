"""The Wilcoxon rank loss, in O(n log n)."""

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport fabs

from ..blas cimport inner
from ..jacobian cimport Jacobian
from ..ordering cimport Isotonic, Sorter
from .loss cimport PairwiseLoss

import numpy as np


@cython.final
cdef class RankLoss(PairwiseLoss):
    """sum_{i != j} s_i s_j |r_i - r_j| / (S (S - 1)), for weights s of total S.

    This is the sum of the sorted residuals times their weights and scores.
    """

    cdef bint weighted
    # By position in the sorted order. The scores are stored only if there are weights.
    cdef const double[::1] weight
    cdef double[::1] scores, unweighted
    # None until the first prox, which a tall fit never needs.
    cdef Isotonic isotonic

    def __init__(self, const double[::1] sqrt_weight, double total):
        """`sqrt_weight` is for the weights scaled to average 1, and `total` is S."""
        cdef Py_ssize_t n = sqrt_weight.shape[0]
        super().__init__(n)
        self.sqrt_weight = sqrt_weight
        self.weighted = np.any(np.asarray(sqrt_weight) != 1)
        self.pair_weight = 2 * total / (total - 1) / n / n
        self.weight, self.sorter = sqrt_weight, Sorter(n)
        if self.weighted:
            self.weight, self.scores, self.unweighted = np.empty((3, n))

    cdef inline double score(self, Py_ssize_t k) noexcept nogil:
        return self.scores[k] if self.weighted else self.pair_weight * (2 * k + 1 - self.size)

    cdef void rank(self, const double[::1] values) noexcept nogil:
        """Sort values / sqrt_weight, and put the weights and scores in the same order."""
        cdef Py_ssize_t k
        cdef double below = 0, above = 0
        cdef double* weight = <double*> &self.weight[0]
        if not self.weighted:
            self.sorter.sort(values)
            return
        for k in range(self.size):
            self.unweighted[k] = values[k] / self.sqrt_weight[k]
        self.sorter.sort(self.unweighted)
        # A score is the weight below less the weight above. Taking either from the total would lose
        # the digits of the light rows, if one row has nearly all the weight.
        for k in range(self.size - 1, -1, -1):
            weight[k] = self.sqrt_weight[self.sorter.order[k]] ** 2
            self.scores[k] = above
            above += weight[k]
        for k in range(self.size):
            self.scores[k] = self.pair_weight * (below - self.scores[k])
            below += weight[k]

    cdef double value(self, const double[::1] residual) except? -1 nogil:
        """Add up each row's weighted distance from those below it. No terms of that sum cancel."""
        cdef Py_ssize_t k
        cdef double total = 0, below = 0, distance = 0
        self.rank(residual)
        for k in range(1, self.size):
            below += self.weight[k - 1]
            distance += below * (self.sorter.key[k] - self.sorter.key[k - 1])
            total += self.weight[k] * distance
        return self.pair_weight * total

    cdef int gradient(self, const double[::1] residual, double[::1] dual) except -1 nogil:
        cdef Py_ssize_t first = 0, stop, k
        cdef double[::1] key = self.sorter.key
        cdef double total, mass, tied
        self.rank(residual)
        while first < self.size:
            # Removing the row weights leaves equal values a rounding error apart.
            tied = key[first] + 4 * DBL_EPSILON * fabs(key[first])
            total = mass = 0
            stop = first
            while stop == first or (stop < self.size and key[stop] <= tied):
                total += self.weight[stop] * self.score(stop)
                mass += self.weight[stop]
                stop += 1
            for k in range(first, stop):
                dual[self.sorter.order[k]] = self.sqrt_weight[self.sorter.order[k]] * total / mass
            first = stop

    cdef double gauge(self, const double[::1] dual) except? -1 nogil:
        """No set of rows of total weight m may sum to more than pair_weight * m * (n - m) in size.

        The mean is left out: with a centred response and centred columns it has no effect.
        """
        cdef Py_ssize_t k, position, end
        cdef double largest = 0, total, mass, mean = inner(dual, self.sqrt_weight) / self.size
        self.rank(dual)
        # Sums from the nearer end do not cancel.
        for end in range(2):
            total = mass = 0
            for k in range(self.size):
                position = self.size - 1 - k if end else k
                mass += self.weight[position]
                if 2 * mass > self.size * (1 + 1e-9):
                    break
                total += self.weight[position] * (self.sorter.key[position] - mean)
                largest = max(largest, fabs(total) / (mass * (self.size - mass)))
        return largest / self.pair_weight

    cdef double conjugate(self, const double[::1] dual, double factor) except? -1 nogil:
        return 0

    cdef void prox(
        self, const double[::1] point, double step, double[::1] out, double[::1] dual,
        Jacobian jacobian,
    ) noexcept nogil:
        cdef double[::1] key = self.sorter.key, shifted = self.sorter.spare_key
        cdef Py_ssize_t[::1] order = self.sorter.order
        cdef Py_ssize_t b, k, i, first, stop
        cdef double pooled, mean_score, mean_offset
        if self.isotonic is None:
            with gil:
                self.isotonic = Isotonic(self.size)
        self.rank(point)
        for k in range(self.size):
            shifted[k] = key[k] - step * self.score(k)
        self.isotonic.fit(shifted, self.weight)
        jacobian.clear(1)
        for b in range(self.isotonic.n_blocks):
            first, stop = self.isotonic.start[b], self.isotonic.start[b + 1]
            if stop == first + 1:
                i = order[first]
                out[i] = self.sqrt_weight[i] * shifted[first]
                dual[i] = self.sqrt_weight[i] * self.score(first)
                continue
            mean_score = mean_offset = 0
            for k in range(first, stop):
                mean_score += self.weight[k] * self.score(k)
                mean_offset += self.weight[k] * (key[k] - key[first])
            mean_score /= self.isotonic.mass[b]
            mean_offset /= self.isotonic.mass[b]
            pooled = self.isotonic.total[b] / self.isotonic.mass[b]
            for k in range(first, stop):
                i = order[k]
                out[i] = self.sqrt_weight[i] * pooled
                dual[i] = mean_score + (key[k] - key[first] - mean_offset) / step
                dual[i] *= self.sqrt_weight[i]
                jacobian.add(i, self.sqrt_weight[i])
            jacobian.close(1, 0)

    cdef double natural_step(self, const double[::1] residual) noexcept nogil:
        cdef Py_ssize_t quarter = self.size // 4
        cdef double largest_score = self.pair_weight * self.size, spread
        cdef double loss = self.value(residual)
        spread = self.sorter.key[self.size - 1 - quarter] - self.sorter.key[quarter]
        # If most residuals are tied, the interquartile range is 0.
        return max(spread, 0.1 * loss) / largest_score
