"""Gehan's rank loss for right-censored responses, without forming the pairs of rows.

Raising a set of rows above all others makes the loss grow at the rate of its cut,

    pair_weight * (the weight of the set) * (the weight of the events outside it).

A dual point is feasible if it sums to 0, and to at most the cut on every set. The prox at z exceeds
a threshold on the set that maximises sum(w (z - threshold)) - step * cut (Bach, 2013, "Learning
with submodular functions"). So the gauge and the prox both search for a best set. That set holds
the largest of the events and the largest of the censored rows. Given the events, a censored row is
in it if its value exceeds its own share of the cut. One scan over the events therefore finds it.
"""

cimport cython
from libc.math cimport INFINITY, sqrt

from ..blas cimport inner, norm
from ..ordering cimport Sorter
from .rank cimport RankLoss

import numpy as np

# The relative size of the rounding errors in a dual point.
cdef double ROUNDING = 1e-14


cdef struct Split:
    # The first event and the first censored row of an upper set, as places in the two lists.
    Py_ssize_t event, censored


@cython.final
cdef class GehanLoss(RankLoss):
    """2 sum_{events i} sum_j s_i s_j max(r_j - r_i, 0) / (S (S - 1)), for weights s of total S."""

    # Two ascending lists in each array: the events from place 0 to `n_events`, and after one spare
    # place the censored rows. The sums are over the earlier, or the remaining, places of a list.
    cdef Py_ssize_t n_events
    cdef Py_ssize_t[::1] rows
    cdef double[::1] values, mass, mass_before, mass_from, sum_before, sum_from
    cdef double total_event_weight
    # A sorter is fast if its order changes little, and dual points are not in the residuals' order.
    cdef Sorter dual_sorter

    def __init__(self, const double[::1] sqrt_weight, double total, events):
        """`events` is True for the rows that are not censored."""
        super().__init__(sqrt_weight, total)
        events = np.ascontiguousarray(events, dtype=bool)
        if events.shape != (self.size,) or not events.any():
            raise ValueError("events must have one entry per row, and at least one must be True.")
        self.censored = self.stores_scores = True
        self.event, self.n_events = events.view(np.uint8), np.count_nonzero(events)
        self.total_event_weight = np.square(sqrt_weight)[events].sum()
        self.event_weight, self.scores = np.empty((2, self.size))
        self.rows, self.dual_sorter = np.empty(self.size + 2, dtype=np.intp), Sorter(self.size)
        self.values, self.mass, self.mass_before, self.mass_from = np.zeros((4, self.size + 2))
        self.sum_before, self.sum_from = np.zeros((2, self.size + 2))

    cdef void make_lists(self, Sorter sorter) noexcept nogil:
        cdef Py_ssize_t k, row, place, n_events = 0
        for k in range(self.size):
            row = sorter.order[k]
            # Arithmetic in place of a branch, which could not be predicted.
            place = self.n_events + 1 + k - n_events
            place += self.event[row] * (n_events - place)
            n_events += self.event[row]
            self.rows[place], self.values[place] = row, sorter.key[k]
            self.mass[place] = self.sqrt_weight[row] ** 2 if self.weighted else 1.0
        self.accumulate(self.mass, self.mass_before, self.mass_from)

    cdef void accumulate(
        self, const double[::1] terms, double[::1] before, double[::1] remaining
    ) noexcept nogil:
        cdef Py_ssize_t k, kind, first, stop
        cdef double rising, falling
        for kind in range(2):
            first, stop = kind * (self.n_events + 1), self.size + 1 if kind else self.n_events
            rising = falling = 0
            for k in range(stop - first):
                rising += terms[first + k]
                falling += terms[stop - 1 - k]
                before[first + k + 1], remaining[stop - 1 - k] = rising, falling

    cdef void rank_as_prox(self, const double[::1] point, double step) noexcept nogil:
        self.sort(point, self.sorter)
        self.make_lists(self.sorter)
        self.interleave(
            Split(0, self.n_events + 1), Split(self.n_events, self.size + 1),
            inner(point, self.sqrt_weight) / self.size, step * self.pair_weight,
        )
        self.order_weights()

    cdef void interleave(self, Split low, Split high, double mean, double step) noexcept nogil:
        """Put the rows between two splits in the order of the prox, whose mean on them is given.

        They are split where the prox crosses that mean, and each side is treated alike. The order
        is known once a part has rows of only one kind. It does not matter in a part that cannot be
        split, since the prox is constant there.
        """
        cdef Split middle
        cdef double lower_mean, upper_mean
        while low.event < high.event and low.censored < high.censored:
            middle = self.split_at(low, high, mean, step, &lower_mean, &upper_mean)
            if not (count(low, middle) and count(middle, high)):
                break
            # Only the smaller side takes a call, so the calls are at most log2(n) deep.
            if count(low, middle) < count(middle, high):
                self.interleave(low, middle, lower_mean, step)
                low, mean = middle, upper_mean
            else:
                self.interleave(middle, high, upper_mean, step)
                high, mean = middle, lower_mean
        cdef Py_ssize_t k, position = count(Split(0, self.n_events + 1), low)
        for k in range(low.event, high.event):
            self.sorter.key[position], self.sorter.order[position] = self.values[k], self.rows[k]
            position += 1
        for k in range(low.censored, high.censored):
            self.sorter.key[position], self.sorter.order[position] = self.values[k], self.rows[k]
            position += 1

    cdef inline Split split_at(
        self, Split low, Split high, double threshold, double step, double* lower_mean,
        double* upper_mean,
    ) noexcept nogil:
        """Return where the prox crosses the threshold, and write its means on the two sides.

        Rows are moved to the lower side one by one. Each adds its weight times
        (value - step * score - threshold) to a total, which is least at the split.
        """
        cdef Split best = low
        cdef Py_ssize_t e, c = low.censored
        cdef double total = 0, least = 0, limit
        for e in range(low.event, high.event + 1):
            limit = threshold + step * self.mass_before[e]
            while c < high.censored and self.values[c] < limit:
                total += self.mass[c] * (self.values[c] - limit)
                c += 1
            if total < least:
                least, best = total, Split(e, c)
            if e < high.event:
                total += self.mass[e] * (
                    self.values[e] - limit + step * (self.mass_from[e + 1] + self.mass_from[c])
                )
        for c in range(c, high.censored):
            total += self.mass[c] * (self.values[c] - limit)
        lower_mean[0] = threshold + least / self.mass_between(low, best)
        upper_mean[0] = threshold + (total - least) / self.mass_between(best, high)
        return best

    cdef inline double mass_between(self, Split low, Split high) noexcept nogil:
        return (self.mass_before[high.event] - self.mass_before[low.event]) + (
            self.mass_before[high.censored] - self.mass_before[low.censored]
        )

    cdef double gauge(self, const double[::1] dual) except? -1 nogil:
        """The largest ratio of a set's sum to its cut, by Dinkelbach's iteration.

        The mean is left out: with a centred response and centred columns it has no effect.
        """
        cdef Py_ssize_t k
        cdef double mean = inner(dual, self.sqrt_weight) / self.size, ratio, larger
        cdef double noise = ROUNDING * norm(dual)
        self.sort(dual, self.dual_sorter)
        self.make_lists(self.dual_sorter)
        for k in range(self.size + 1):
            self.values[k] -= mean
            if k > self.n_events and self.values[k] < 0:
                # The set of all other rows has a cut of 0.
                if self.values[k] < -noise:
                    return INFINITY
                self.values[k] = 0
            # The weights themselves are no longer needed.
            self.mass[k] *= self.values[k]
        self.accumulate(self.mass, self.sum_before, self.sum_from)
        ratio = self.best_ratio(self.pair_weight)
        while (larger := self.best_ratio(ratio)) > ratio:
            ratio = larger
        return ratio / self.pair_weight

    cdef double best_ratio(self, double ratio) noexcept nogil:
        """Return a larger ratio of a set's sum to its cut, if there is one. This cut leaves out the
        factor `pair_weight`.
        """
        cdef Py_ssize_t e, c = self.n_events + 1
        cdef double best = 0, total, cut
        for e in range(1, self.n_events + 1):
            while c <= self.size and self.values[c] < ratio * self.mass_before[e]:
                c += 1
            # Sums from the nearer end do not cancel.
            if self.mass_before[e] < self.mass_from[e]:
                total = -(self.sum_before[e] + self.sum_before[c])
            else:
                total = self.sum_from[e] + self.sum_from[c]
            cut = self.mass_before[e] * (self.mass_from[e] + self.mass_from[c])
            if total > best * cut:
                best = total / cut
        return best

    cdef bint clip_dual(self, double[::1] dual) noexcept nogil:
        """Centre it, raise the censored rows to 0, and take what that adds from the events."""
        cdef Py_ssize_t i
        cdef double mean = inner(dual, self.sqrt_weight) / self.size, added = 0, lowest = 0
        cdef double noise = ROUNDING * norm(dual) / sqrt(self.size)
        for i in range(self.size):
            dual[i] -= mean * self.sqrt_weight[i]
            if (dual[i] <= noise * self.sqrt_weight[i]) & (not self.event[i]):
                added -= dual[i] * self.sqrt_weight[i]
                lowest, dual[i] = min(lowest, dual[i] / self.sqrt_weight[i]), 0
        added /= self.total_event_weight
        for i in range(self.size):
            dual[i] -= added * self.event[i] * self.sqrt_weight[i]
        return lowest < -noise


cdef inline Py_ssize_t count(Split low, Split high) noexcept nogil:
    return high.event - low.event + high.censored - low.censored
