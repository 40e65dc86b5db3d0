"""The Wilcoxon rank loss, in O(n log n), and all that it shares with Gehan's loss."""

from libc.float cimport DBL_EPSILON
from libc.math cimport fabs

from ..blas cimport inner
from ..jacobian cimport Jacobian
from ..ordering cimport Isotonic, Sorter
from .loss cimport PairwiseLoss

import numpy as np


cdef inline double score(RankLoss loss, Py_ssize_t k) noexcept nogil:
    return loss.scores[k] if loss.stores_scores else loss.pair_weight * (2 * k + 1 - loss.size)


cdef class RankLoss(PairwiseLoss):
    """sum_{i != j} s_i s_j |r_i - r_j| / (S (S - 1)), for weights s of total S.

    This is the sum of the sorted residuals times their weights and scores. A score is proportional
    to the weight of the events below the row, less, for an event, the weight of all rows above it.
    Here every row is an event.
    """

    def __init__(self, const double[::1] sqrt_weight, double total):
        """`sqrt_weight` is for the weights scaled to average 1, and `total` is S."""
        cdef Py_ssize_t n = sqrt_weight.shape[0]
        super().__init__(n)
        self.sqrt_weight = sqrt_weight
        self.weighted = self.stores_scores = np.any(np.asarray(sqrt_weight) != 1)
        self.pair_weight = 2 * total / (total - 1) / n / n
        self.weight, self.sorter = sqrt_weight, Sorter(n)
        if self.weighted:
            self.weight, self.scores = np.empty((2, n))
        self.event_weight = self.weight

    cdef void sort(self, const double[::1] values, Sorter sorter) noexcept nogil:
        cdef Py_ssize_t k
        if not self.weighted:
            sorter.sort(values)
            return
        for k in range(self.size):
            self.scores[k] = values[k] / self.sqrt_weight[k]
        sorter.sort(self.scores)

    cdef void order_weights(self) noexcept nogil:
        cdef Py_ssize_t k
        cdef double* weight = <double*> &self.weight[0]
        cdef double* event_weight = <double*> &self.event_weight[0]
        if self.weighted:
            for k in range(self.size):
                weight[k] = self.sqrt_weight[self.sorter.order[k]] ** 2
        if self.censored:
            for k in range(self.size):
                event_weight[k] = weight[k] * self.event[self.sorter.order[k]]

    cdef void rank(self, const double[::1] values) noexcept nogil:
        self.sort(values, self.sorter)
        self.order_weights()

    cdef void rank_as_prox(self, const double[::1] point, double step) noexcept nogil:
        self.rank(point)

    cdef void weight_above(self, double[::1] out) noexcept nogil:
        # Taking the weight below from the total would lose the digits of the light rows, if one row
        # has nearly all the weight.
        cdef Py_ssize_t k
        cdef double above = 0
        for k in range(self.size - 1, -1, -1):
            out[k] = above
            above += self.weight[k]

    cdef void store_scores(self) noexcept nogil:
        cdef Py_ssize_t k
        cdef double below = 0
        self.weight_above(self.scores)
        for k in range(self.size):
            self.scores[k] = self.pair_weight * (
                below - (self.event_weight[k] != 0) * self.scores[k]
            )
            below += self.event_weight[k]

    cdef double value(self, const double[::1] residual) except? -1 nogil:
        """Add up each row's weighted distance from the events below it. No terms cancel."""
        cdef Py_ssize_t k
        cdef double total = 0, below = 0, distance = 0
        self.rank(residual)
        for k in range(1, self.size):
            below += self.event_weight[k - 1]
            distance += below * (self.sorter.key[k] - self.sorter.key[k - 1])
            total += self.weight[k] * distance
        return self.pair_weight * total

    cdef int gradient(self, const double[::1] residual, double[::1] dual) except -1 nogil:
        """The norm is least if tied rows count as neither above nor below each other."""
        cdef Py_ssize_t first = 0, stop, i, k
        cdef double[::1] key = self.sorter.key, above = self.sorter.spare_key
        cdef double below = 0, tied_events, tied
        self.rank(residual)
        self.weight_above(above)
        while first < self.size:
            # Removing the row weights leaves equal values a rounding error apart.
            tied = key[first] + 4 * DBL_EPSILON * fabs(key[first])
            stop, tied_events = first + 1, 0
            while stop < self.size and key[stop] <= tied:
                stop += 1
            for k in range(first, stop):
                i = self.sorter.order[k]
                dual[i] = self.pair_weight * self.sqrt_weight[i] * (
                    below - (self.event_weight[k] != 0) * above[stop - 1]
                )
                tied_events += self.event_weight[k]
            first, below = stop, below + tied_events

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
        self.rank_as_prox(point, step)
        if self.stores_scores:
            self.store_scores()
        for k in range(self.size):
            shifted[k] = key[k] - step * score(self, k)
        self.isotonic.fit(shifted, self.weight)
        jacobian.clear(1)
        for b in range(self.isotonic.n_blocks):
            first, stop = self.isotonic.start[b], self.isotonic.start[b + 1]
            if stop == first + 1:
                i = order[first]
                out[i] = self.sqrt_weight[i] * shifted[first]
                dual[i] = self.sqrt_weight[i] * score(self, first)
                continue
            mean_score = mean_offset = 0
            for k in range(first, stop):
                mean_score += self.weight[k] * score(self, k)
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
