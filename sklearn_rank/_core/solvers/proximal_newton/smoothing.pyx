"""A pairwise loss whose abs is replaced by Huber's function: its gradient and Hessian, by one sort.

The Hessian L is the Laplacian of the pairs within the width. Tied rows share their window, so with
S the sums of A over each group of them, and N the weight in each row's window,

    A'LA = A' diag(N) A - S' (the sums of S over each group's window).

That needs two passes over A, in any order of its rows. If there are too many groups, nearly tied
rows are grouped too, and rows with few neighbours are left out. L is then only close to the
Hessian.

Under censoring, a pair counts half for each event in it. So a row's sum over its pairs is half the
sum over the events, plus, if it is an event itself, half the sum over all rows.
"""

cimport cython
from libc.string cimport memset

import numpy as np

# These change only the speed.
# The wide window, in interquartile ranges.
cdef double WIDE = 0.07
# A censored row below all events has no gradient, and any curvature would predict a dual point that
# is negative there. It gets this share of its own weight, just to keep the metric definite.
cdef double IDLE_SHARE = 1e-3
# The narrowest and the widest group of keys that are not equal, in widths.
cdef double FINEST_GRAIN = 1 / 64.0
cdef double COARSEST_GRAIN = 1 / 4.0
# The most sums of groups that are accumulated at once. This changes only memory.
cdef Py_ssize_t SUMS_AT_ONCE = 2 ** 18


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


cdef inline double twice_below(
    double below, double up_to, double slope, double key, double window_sum
) noexcept nogil:
    """Twice the weight below a key, where the rows in its window count in part."""
    return below + up_to + slope * ((up_to - below) * key - window_sum)


@cython.final
cdef class Smoothing:
    def __init__(self, PairwiseLoss loss):
        cdef Py_ssize_t n = loss.size
        self.loss, self.size = loss, n
        self.stiffness, self.weighted = 1, np.any(np.asarray(loss.sqrt_weight) != 1)
        self.order, self.low, self.high = np.empty((3, n + 1), dtype=np.intc)
        # The keys are followed by some that no window reaches.
        self.key, self.sum_below, self.running = np.full(n + 4, np.nan), np.zeros(n + 1), None
        if self.weighted:
            self.sqrt_weight, self.mass_below = np.zeros((2, n + 1))
        self.censored = loss.censored
        if self.censored:
            self.event_mass_below, self.event_sum_below = np.zeros((2, n + 1))
            self.event = np.empty(n, dtype=np.uint8)

    cdef inline double mass(self, Py_ssize_t k) noexcept nogil:
        """The weight of the positions before k."""
        return self.mass_below[k] if self.weighted else <double> k

    cdef inline double sqrt_weight_at(self, Py_ssize_t k) noexcept nogil:
        return self.sqrt_weight[k] if self.weighted else 1.0

    cdef inline double pair_mean(
        self, Py_ssize_t k, double over_events, double over_all
    ) noexcept nogil:
        """The sum over the pairs of position k under censoring."""
        return (over_events + self.event[k] * over_all) / 2

    cdef inline double window_mass(self, Py_ssize_t k) noexcept nogil:
        """The weight of the pairs in the window of position k, per unit of its own weight."""
        cdef Py_ssize_t low = self.low[k], high = self.high[k]
        cdef double mass = self.mass(high) - self.mass(low)
        if not self.censored:
            return mass
        return self.pair_mean(k, self.event_mass_below[high] - self.event_mass_below[low], mass)

    cdef void sort(self, const double[::1] residual) noexcept nogil:
        cdef Py_ssize_t k, n = self.size
        cdef double middle, weight, total = 0, value = 0, mass = 0, distance = 0
        if self.weighted:
            for k in range(n):
                self.key[k] = residual[k] / self.loss.sqrt_weight[k]
            self.loss.sorter.sort(self.key)
            for k in range(n):
                self.sqrt_weight[k] = self.loss.sqrt_weight[self.loss.sorter.order[k]]
                mass += self.sqrt_weight[k] ** 2
                self.mass_below[k + 1] = mass
        else:
            self.loss.sorter.sort(residual)
        cdef const double* key = &self.loss.sorter.key[0]
        cdef const Py_ssize_t* order = &self.loss.sorter.order[0]
        middle = key[n // 2]
        for k in range(n):
            self.key[k], self.order[k] = key[k] - middle, <int> order[k]
            weight = self.sqrt_weight_at(k) ** 2
            total += weight * self.key[k]
            # The exact loss, summed as in `RankLoss.value`.
            distance += self.mass(k) * (key[k] - key[max(k - 1, 0)])
            value += weight * distance
            self.sum_below[k + 1] = total
        self.value = self.loss.pair_weight * value
        if self.censored:
            self.sum_events()

    cdef void sum_events(self) noexcept nogil:
        """Set the sums over the events, and the loss, which counts only the distances from them."""
        cdef Py_ssize_t k
        cdef double weight, total = 0, value = 0, mass = 0, distance = 0
        cdef const double* key = &self.loss.sorter.key[0]
        for k in range(self.size):
            self.event[k] = self.loss.event[self.order[k]]
            weight = self.sqrt_weight_at(k) ** 2
            distance += mass * (key[k] - key[max(k - 1, 0)])
            value += weight * distance
            mass += self.event[k] * weight
            total += self.event[k] * weight * self.key[k]
            self.event_mass_below[k + 1], self.event_sum_below[k + 1] = mass, total
        self.value = self.loss.pair_weight * value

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
        self.find_windows(width)
        return self.gradient_in_windows(dual)

    cdef double gradient_in_windows(self, double[::1] dual) noexcept nogil:
        cdef Py_ssize_t k, low, high, n = self.size
        cdef double slope, score, inverse = self.stiffness / self.width, linear = 0
        cdef double factor = self.loss.pair_weight
        for k in range(n):
            low, high = self.low[k], self.high[k]
            slope = inverse * (high - low > 1)
            score = -n + twice_below(
                self.mass(low), self.mass(high), slope, self.key[k],
                self.sum_below[high] - self.sum_below[low],
            )
            if self.censored:
                score = self.pair_mean(k, twice_below(
                    self.event_mass_below[low], self.event_mass_below[high], slope, self.key[k],
                    self.event_sum_below[high] - self.event_sum_below[low],
                ), score - n)
            score *= factor * self.sqrt_weight_at(k)
            dual[self.order[k]] = score
            linear += score * self.sqrt_weight_at(k) * self.key[k]
        return self.value - linear

    cdef double quantile(self, double share) noexcept nogil:
        cdef Py_ssize_t k = 0
        while k + 1 < self.size and self.mass(k + 1) < share * self.size * (1 + 1e-12):
            k += 1
        return self.key[k]

    cdef double densities(self, double[::1] out) noexcept nogil:
        cdef Py_ssize_t k, n = self.size
        cdef double mass, least, total = 0, spread = self.quantile(0.75) - self.quantile(0.25)
        # If most residuals are tied, the interquartile range is 0.
        self.find_windows(WIDE * max(spread, 0.1 * self.value))
        for k in range(n):
            mass = self.window_mass(k)
            if self.censored:
                least = 0.5 if self.event_mass_below[k] else IDLE_SHARE
                mass = max(mass, least * self.sqrt_weight_at(k) ** 2)
            out[self.order[k]] = self.loss.pair_weight / self.width * mass
            total += out[self.order[k]] * self.sqrt_weight_at(k) ** 2
        return total

    cdef void mix_in_diagonal(self, double share, double[::1] out) noexcept nogil:
        cdef Py_ssize_t i, k
        cdef double mass, factor = (1 - share) * self.loss.pair_weight / self.width
        for k in range(self.size):
            i, mass = self.order[k], self.mass(self.high[k]) - self.mass(self.low[k])
            out[i] = share * out[i] + factor * max(mass - self.sqrt_weight_at(k) ** 2, 0.0)

    cdef Py_ssize_t count_crowded(self) noexcept nogil:
        cdef Py_ssize_t k, count = 0
        for k in range(self.size):
            count += self.high[k] - self.low[k] > 1
        return count

    cdef void add_hessian_times(
        self, double factor, const double[::1] x, double[::1] out
    ) noexcept nogil:
        cdef Py_ssize_t i, k, low, high
        cdef double total = 0, event_total = 0, term, in_window
        factor *= self.stiffness * self.loss.pair_weight / self.width
        for k in range(self.size):
            term = self.sqrt_weight_at(k) * x[self.order[k]]
            total += term
            self.running[k + 1] = total
            if self.censored:
                event_total += self.event[k] * term
                self.event_running[k + 1] = event_total
        for k in range(self.size):
            i, low, high = self.order[k], self.low[k], self.high[k]
            if high - low > 1:
                in_window = self.running[high] - self.running[low]
                if self.censored:
                    in_window = self.pair_mean(
                        k, self.event_running[high] - self.event_running[low], in_window
                    )
                out[i] += factor * (self.window_mass(k) * x[i] - self.sqrt_weight_at(k) * in_window)

    cdef Py_ssize_t find_groups(self, int* first, int* stop) noexcept nogil:
        """Count the groups, and write their positions unless `first` is NULL."""
        cdef Py_ssize_t start, k = 0, count = 0
        while k < self.size:
            start, k = k, k + 1
            if self.high[start] - self.low[start] > self.least_crowd:
                while self.key[k] <= self.key[start] + self.grain * self.width:
                    k += 1
                if first != NULL:
                    first[count], stop[count] = <int> start, <int> k
                count += 1
        return count

    cdef Py_ssize_t choose_groups(self, Py_ssize_t most) noexcept nogil:
        cdef Py_ssize_t count
        self.grain, self.least_crowd = 0, 1
        while (count := self.find_groups(NULL, NULL)) > most:
            if self.grain < COARSEST_GRAIN:
                self.grain = max(4 * self.grain, FINEST_GRAIN)
            else:
                self.least_crowd *= 2
        return count

    cdef int hessian_gram(
        self, RowGram by_rows, Py_ssize_t n_groups, double[::1] by_row, double[:, ::1] out
    ) except -1:
        cdef Py_ssize_t g, k, n = self.size, low = 0, high = 0
        cdef int[::1] first, stop
        cdef double[::1] middle = np.empty(n_groups + 1)
        # Rows in no group are summed in a last one.
        cdef Py_ssize_t[::1] group = np.full(n, n_groups, dtype=np.intp)
        cdef Py_ssize_t[:, ::1] windows = np.zeros((2, n_groups + 1), dtype=np.intp)
        first, stop = np.empty((2, n_groups + 1), dtype=np.intc)
        if self.running is None:
            self.running, self.event_running = np.zeros(n + 1), np.zeros(self.censored * n + 1)
        with nogil:
            self.find_groups(&first[0], &stop[0])
            for k in range(n):
                self.low[k], self.high[k], by_row[k] = <int> k, <int> k + 1, 0
            for g in range(n_groups):
                middle[g] = (self.key[first[g]] + self.key[stop[g] - 1]) / 2
            for g in range(n_groups):
                # A window is a run of positions, so it ends at a row that is in no group.
                if g == high:
                    low, high = g, g + 1
                while middle[low] + self.width < middle[g]:
                    low += 1
                while (
                    high < n_groups and first[high] == stop[high - 1]
                    and middle[high] <= middle[g] + self.width
                ):
                    high += 1
                windows[0, g], windows[1, g] = low, high
                for k in range(first[g], stop[g]):
                    self.low[k], self.high[k] = first[low], stop[high - 1]
                    by_row[self.order[k]] = self.window_mass(k)
                    group[self.order[k]] = g
                    if self.censored and not self.event[k]:
                        group[self.order[k]] += n_groups + 1
            by_rows.compute(by_row, out)
        # The censored rows of the groups are summed apart, after the events.
        n_sums = (1 + self.censored) * (n_groups + 1)
        sums = by_rows.columns.group_sums(self.loss.sqrt_weight, group, n_sums)
        event_sums = sums[:, :n_groups + 1]
        crossed = np.empty((len(sums), len(sums)))
        # A few features at a time, since each temporary array would be as large as `sums`.
        for at in np.array_split(np.arange(len(sums)), 1 + sums.size // SUMS_AT_ONCE):
            before = np.zeros((len(at), n_groups + 1))
            of_all = event_sums[at] + sums[at, n_groups + 1:] if self.censored else sums[at]
            np.cumsum(of_all[:, :n_groups], axis=1, out=before[:, 1:])
            within = before.take(windows[1], axis=1) - before.take(windows[0], axis=1)
            crossed[at] = within @ event_sums.T
        gram = np.asarray(out)
        gram -= (crossed + crossed.T) / 2
        gram *= self.stiffness * self.loss.pair_weight / self.width
        return 0
