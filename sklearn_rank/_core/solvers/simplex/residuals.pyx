"""The residuals at a vertex of the simplex method, for a pairwise or a piecewise linear loss.

simplex.pyx states the method, and residuals.pxd describes each operation. A pivot takes a few
microseconds, so the loops over all rows work on plain pointers, which the compiler can vectorise.
"""

cimport cython
from libc.math cimport INFINITY, fabs
from libc.stdint cimport int64_t
from libc.string cimport memmove

from ...blas cimport add_multiple, copy
from ...ordering cimport Sorter

import numpy as np

# The least distance between neighbours, which rounding can leave slightly out of order.
cdef double TINY = 1e-200
# Under censoring the loss can be flat for ever beyond a kink. So a kink also ends the line search
# if the rate that it leaves is below this share of its size, and may be a rounding error.
cdef double FLAT = 1e-7

CUT = np.dtype(
    [("head", "p"), ("first", "p"), ("count", "p"), ("side", "d"), ("rate", "d")], align=True
)


cdef union Bits:
    double number
    int64_t pattern


cdef inline int64_t marked(double time, Py_ssize_t position, int64_t mask) noexcept nogil:
    """Put a position in a time's last bits. Positive numbers are ordered as their patterns are."""
    cdef Bits bits
    bits.number = time
    return (bits.pattern & ~mask) | position


cdef inline double time_to_meet(double distance, double speed, double least_speed) noexcept nogil:
    """Return the approximate time at which a distance closes.

    If it does not, the division gives infinity. A branch would be mispredicted half the time.
    """
    return max(distance, TINY) / (max(speed, least_speed) - least_speed)


cdef inline double time_to_cross(
    const double* height, const double* fall, double least_speed
) noexcept nogil:
    return time_to_meet(height[1] - height[0], fall[1] - fall[0], least_speed)


cdef inline double kink(
    double weight, double events, double other_weight, double other_events
) noexcept nogil:
    """The jump in the slope of a pairwise loss, over its factor, where two sets of rows pass."""
    return events * other_weight + other_events * weight


cdef inline void add_score(Residuals residuals, Py_ssize_t head, double change) noexcept nogil:
    """Once the list of moved clusters is as long as the rows, it stands for all of them."""
    residuals.score[head] += change
    residuals.moved[residuals.n_moved] = head
    residuals.n_moved += residuals.n_moved < residuals.n_rows


cdef class Residuals:
    def __init__(self, weight):
        cdef Py_ssize_t n = len(weight)
        self.n_rows, self.weight = n, weight
        self.height, self.fall, self.keys, self.score = np.zeros((4, n + 1))
        self.head_of, self.following, self.moved = np.full((3, n + 1), -1, dtype=np.intp)
        self.cuts, self.meetings = np.empty(n, dtype=CUT), np.empty(2 * n, dtype=np.int64)
        self.position_mask = (1 << int(len(weight)).bit_length()) - 1

    cdef void build_tree(self, Py_ssize_t size) noexcept nogil:
        """The leaf size + k belongs to position k, and node 1 is the root."""
        cdef Py_ssize_t k
        cdef const double* times = &self.keys[0]
        cdef int64_t* tree = &self.meetings[0]
        cdef int64_t mask = self.position_mask
        for k in range(size):
            tree[size + k] = marked(times[k], k, mask)
        for k in range(size - 1, 0, -1):
            tree[k] = min(tree[2 * k], tree[2 * k + 1])

    cdef void apply_step(self, double time) noexcept nogil:
        add_multiple(self.n_rows, -time, &self.fall[0], &self.height[0])

    cdef void reset(self, const double[::1] residual) noexcept nogil:
        pass

    cdef void refresh(self, const double[::1] residual) noexcept nogil:
        pass

    cdef Py_ssize_t find_cuts(
        self, const Py_ssize_t* rows, Py_ssize_t n_ties, const double* excess
    ) noexcept nogil:
        return 0

    cdef void split(self, Cut cut) noexcept nogil:
        pass

    cdef void start_line_search(self, const double* speed) noexcept nogil:
        pass

    cdef Py_ssize_t advance(self, double limit, double* rate) noexcept nogil:
        return -1

    cdef double meeting(
        self, Py_ssize_t position, Py_ssize_t* row, Py_ssize_t* head
    ) noexcept nogil:
        return INFINITY

    cdef void merge(self, Py_ssize_t position, Py_ssize_t head) noexcept nogil:
        pass


@cython.final
cdef class Sides(Residuals):
    """For a piecewise linear loss, whose kinks are where a residual is 0.

    A row's position is its number. Its score is the slope on its side, or 0 while it is tied to the
    extra row. Ties are broken one at a time, so the rows of that cluster need not be linked.
    """

    cdef double slope_above, slope_below

    def __init__(self, weight, double slope_above, double slope_below):
        super().__init__(weight)
        self.slope_above, self.slope_below = slope_above, slope_below

    cdef void reset(self, const double[::1] residual) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.n_rows):
            self.head_of[i] = i
        self.refresh(residual)

    cdef void refresh(self, const double[::1] residual) noexcept nogil:
        """On nearly collinear columns, a very slow row can have changed sides unnoticed."""
        cdef Py_ssize_t i
        for i in range(self.n_rows):
            if self.head_of[i] == i:
                self.score[i] = self.slope_above if residual[i] >= 0 else self.slope_below
        copy(residual, self.height)
        self.n_moved = 0

    cdef Py_ssize_t find_cuts(
        self, const Py_ssize_t* rows, Py_ssize_t n_ties, const double* excess
    ) noexcept nogil:
        cdef Py_ssize_t k, count = 0
        cdef double up, down
        for k in range(n_ties):
            up = excess[rows[k]] - self.weight[rows[k]] * self.slope_above
            down = self.weight[rows[k]] * self.slope_below - excess[rows[k]]
            self.cuts[count] = Cut(self.n_rows, rows[k], 1, 1 if up > 0 else -1, max(up, down))
            count += max(up, down) > 0
        return count

    cdef void split(self, Cut cut) noexcept nogil:
        self.head_of[cut.first], self.height[cut.first] = cut.first, 0
        add_score(self, cut.first, self.slope_above if cut.side > 0 else self.slope_below)

    cdef void start_line_search(self, const double* speed) noexcept nogil:
        cdef Py_ssize_t i
        cdef const double* score = &self.score[0]
        cdef const double* height = &self.height[0]
        cdef double* fall = &self.fall[0]
        cdef double* times = &self.keys[0]
        cdef double least = self.least_speed
        # A score has the sign of its side. TINY keeps a tied row's divisor from being -0.
        for i in range(self.n_rows):
            fall[i] = speed[i]
            times[i] = time_to_meet(
                score[i] * height[i], score[i] * speed[i], fabs(score[i]) * least + TINY
            )
        self.build_tree(self.n_rows)

    cdef Py_ssize_t advance(self, double limit, double* rate) noexcept nogil:
        cdef Py_ssize_t row, node
        cdef double kink = self.slope_above - self.slope_below
        cdef int64_t* tree = &self.meetings[0]
        cdef int64_t mask = self.position_mask, end = marked(limit, 0, mask)
        while tree[1] < end:
            row = tree[1] & mask
            rate[0] -= kink * self.weight[row] * fabs(self.fall[row])
            if rate[0] <= 0:
                return row
            add_score(self, row, -self.score[row])
            self.score[row] = self.slope_below if self.fall[row] > 0 else self.slope_above
            self.n_crossings += 1
            node = self.n_rows + row
            tree[node] = marked(INFINITY, row, mask)
            while node > 1:
                node >>= 1
                tree[node] = min(tree[2 * node], tree[2 * node + 1])
        return -1

    cdef double meeting(
        self, Py_ssize_t position, Py_ssize_t* row, Py_ssize_t* head
    ) noexcept nogil:
        row[0], head[0] = position, self.n_rows
        return max(self.height[position] / self.fall[position], 0.0)

    cdef void merge(self, Py_ssize_t position, Py_ssize_t head) noexcept nogil:
        self.head_of[position] = head
        add_score(self, position, -self.score[position])


@cython.final
cdef class Ranking(Residuals):
    """For the loss factor * sum_{i < j} w_i w_j |r_i - r_j|, whose kinks are where residuals meet.

    The clusters are kept in ascending order, which also decides which of two equal residuals counts
    as the higher. The kink at position k is that between the clusters k and k + 1.

    If `event` marks only some rows, the loss is factor * sum w_i w_j max(r_j - r_i, 0) over those
    rows i and all rows j. A pair's kink is then half as large for each censored row in it.
    """

    cdef Py_ssize_t n_clusters
    cdef double factor
    # The head at each position, and the total weight of each head's cluster and of its events.
    cdef Py_ssize_t[::1] head_at
    cdef double[::1] cluster_weight, cluster_events
    # Scratch space.
    cdef Py_ssize_t[::1] members, tied_heads
    cdef Sorter sorter

    def __init__(self, weight, double factor, event=None):
        super().__init__(weight)
        self.censored = event is not None
        self.event_weight = weight * np.asarray(event) if self.censored else weight
        self.head_at, self.members, self.tied_heads = np.empty((3, self.n_rows + 1), dtype=np.intp)
        self.cluster_weight, self.cluster_events, self.event_score = np.zeros((3, self.n_rows))
        self.factor, self.sorter = factor, Sorter(self.n_rows)

    cdef void reset(self, const double[::1] residual) noexcept nogil:
        cdef Py_ssize_t i
        self.sorter.sort(residual)
        self.n_clusters = self.n_rows
        for i in range(self.n_clusters):
            self.head_at[i] = self.sorter.order[i]
            self.head_of[i], self.following[i], self.cluster_weight[i] = i, -1, self.weight[i]
            self.cluster_events[i] = self.event_weight[i]
        self.refresh(residual)

    cdef void refresh(self, const double[::1] residual) noexcept nogil:
        cdef Py_ssize_t k, head
        # The weights average 1. The rows of a cluster count as half below and half above it.
        cdef double events_below = 0, above = self.n_rows
        for k in range(self.n_clusters):
            head = self.head_at[k]
            self.height[k] = residual[head]
            self.score[head] = self.event_score[head] = 0
            self.add_pairs(
                head, events_below + self.cluster_events[head] / 2,
                self.cluster_weight[head] / 2 - above,
            )
            events_below += self.cluster_events[head]
            above -= self.cluster_weight[head]
        self.n_moved = 0

    cdef inline void add_pairs(self, Py_ssize_t head, double events, double weight) noexcept nogil:
        """The events below a cluster gain `events`, and the rows above it lose `weight`."""
        if self.censored:
            self.event_score[head] += self.factor * weight
            add_score(self, head, self.factor * events)
        else:
            add_score(self, head, self.factor * (events + weight))

    cdef inline void pass_half(self, Py_ssize_t head, Py_ssize_t other, double side) noexcept nogil:
        """For a cluster that moves up (side 1) or down (-1) into or out of a tie with other."""
        side /= 2
        self.add_pairs(head, side * self.cluster_events[other], side * self.cluster_weight[other])

    cdef Py_ssize_t find_cuts(
        self, const Py_ssize_t* rows, Py_ssize_t n_ties, const double* excess
    ) noexcept nogil:
        cdef Py_ssize_t k, row, head, n_heads = 0, count = 0
        cdef const double* weight = &self.weight[0]
        cdef const double* events = &self.event_weight[0]
        cdef double factor = self.factor
        cdef bint optimal
        # List each cluster once, but for the pairs whose excess is in range, which are the most.
        # Counting takes the place of branches that could not be predicted.
        for k in range(n_ties):
            row = rows[k]
            head = self.tied_heads[n_heads] = self.head_of[row]
            optimal = (self.following[row] < 0) & (
                2 * fabs(excess[row])
                <= factor * kink(weight[row], events[row], weight[head], events[head])
            )
            n_heads += (self.following[head] == row) & (not optimal)
        for k in range(n_heads):
            self.cuts[count] = self.best_cut(self.tied_heads[k], excess)
            count += self.cuts[count].rate > 0
        return count

    cdef inline Cut best_cut(self, Py_ssize_t head, const double* excess) noexcept nogil:
        """The rows to raise are those of the largest excess for their weight, so sort by that.

        Under censoring, that holds among the events and among the censored rows.
        """
        cdef Py_ssize_t* members = &self.members[0]
        cdef double* keys = &self.keys[0]
        cdef Py_ssize_t k, count = 0, n_raised = 0, row = self.following[head], last = head
        cdef double key, total = 0, raised = 0, raised_events = 0, rate, best = 0
        cdef double weight = self.cluster_weight[head], events = self.cluster_events[head]
        cdef double half = self.factor / 2
        # By insertion, since the rows are still in their order from the last pivot. The head comes
        # last, with the excess that makes the cluster's sum 0.
        while True:
            key = (excess[row] if row != head else -total) / self.weight[row]
            k = count
            while k and keys[k - 1] < key:
                keys[k], members[k] = keys[k - 1], members[k - 1]
                k -= 1
            keys[k], members[k] = key, row
            count += 1
            if row == head:
                break
            total += excess[row]
            row = self.following[row] if self.following[row] >= 0 else head
        cdef Py_ssize_t head_place = k
        if self.censored and 0 < events < weight:
            self.interleave(count, events)
            head_place = 0
            while members[head_place] != head:
                head_place += 1
        total = 0
        for k in range(count):
            row = members[k]
            if row != head:
                self.following[last] = row
                last = row
            total += keys[k] * self.weight[row]
            raised += self.weight[row]
            raised_events += self.event_weight[row]
            rate = total - half * kink(
                raised, raised_events, weight - raised, events - raised_events
            )
            if rate > best and k < count - 1:
                best, n_raised = rate, k + 1
        self.following[last] = -1
        if head_place < n_raised:
            return Cut(head, members[n_raised], count - n_raised, -1, best)
        return Cut(head, members[0], n_raised, 1, best)

    cdef void interleave(self, Py_ssize_t count, double events) noexcept nogil:
        """Merge the sorted events and censored rows of `members`, so that the best set comes first.

        A censored row is worth raising once its key exceeds what it adds to the kink. That falls
        with each event that is raised.
        """
        cdef Py_ssize_t* members = &self.members[0]
        cdef double* keys = &self.keys[0]
        cdef Py_ssize_t k, place, row, next_event = 0, next_censored = 0
        cdef double key, limit = self.factor * events / 2
        for place in range(count):
            # The places before `place` are final, and the others are still sorted.
            next_event, next_censored = max(next_event, place), max(next_censored, place)
            while next_event < count and not self.event_weight[members[next_event]]:
                next_event += 1
            while next_censored < count and self.event_weight[members[next_censored]]:
                next_censored += 1
            if next_event == count or next_censored == count:
                return
            k = next_censored if keys[next_censored] > limit else next_event
            key, row = keys[k], members[k]
            memmove(&keys[place + 1], &keys[place], (k - place) * sizeof(double))
            memmove(&members[place + 1], &members[place], (k - place) * sizeof(Py_ssize_t))
            keys[place], members[place] = key, row
            limit -= self.factor * self.event_weight[row]

    cdef inline void weigh_cluster(self, Py_ssize_t head) noexcept nogil:
        """Sum afresh, since a difference would drift."""
        cdef Py_ssize_t row = head
        cdef double weight = 0, events = 0
        while row >= 0:
            weight += self.weight[row]
            events += self.event_weight[row]
            row = self.following[row]
        self.cluster_weight[head], self.cluster_events[head] = weight, events

    cdef void split(self, Cut cut) noexcept nogil:
        cdef Py_ssize_t _, position = 0, before = cut.head, row = cut.first, last = row, later
        while self.following[before] != cut.first:
            before = self.following[before]
        for _ in range(cut.count):
            self.head_of[row] = cut.first
            last, row = row, self.following[row]
        self.following[before], self.following[last] = row, -1
        self.weigh_cluster(cut.first)
        self.weigh_cluster(cut.head)
        self.score[cut.first] = self.score[cut.head]
        self.event_score[cut.first] = self.event_score[cut.head]
        self.pass_half(cut.first, cut.head, cut.side)
        self.pass_half(cut.head, cut.first, -cut.side)
        while self.head_at[position] != cut.head:
            position += 1
        later = self.n_clusters - position
        memmove(&self.head_at[position + 1], &self.head_at[position], later * sizeof(Py_ssize_t))
        memmove(&self.height[position + 1], &self.height[position], later * sizeof(double))
        self.head_at[position + (cut.side > 0)] = cut.first
        self.n_clusters += 1

    cdef void start_line_search(self, const double* speed) noexcept nogil:
        cdef Py_ssize_t k, size = self.n_clusters
        cdef const Py_ssize_t* head_at = &self.head_at[0]
        cdef const double* height = &self.height[0]
        cdef double* fall = &self.fall[0]
        cdef double* times = &self.keys[0]
        cdef double least_speed = self.least_speed
        for k in range(size):
            fall[k] = speed[head_at[k]]
        for k in range(size - 1):
            times[k] = time_to_cross(height + k, fall + k, least_speed)
        times[size - 1] = INFINITY
        self.build_tree(size)

    cdef double meeting(
        self, Py_ssize_t position, Py_ssize_t* row, Py_ssize_t* head
    ) noexcept nogil:
        """The lighter cluster joins the heavier one, since that changes fewer rows."""
        head[0], row[0] = self.head_at[position], self.head_at[position + 1]
        if self.cluster_weight[row[0]] > self.cluster_weight[head[0]]:
            head[0], row[0] = row[0], head[0]
        cdef double distance = max(self.height[position + 1] - self.height[position], 0.0)
        return distance / (self.fall[position + 1] - self.fall[position])

    cdef Py_ssize_t advance(self, double limit, double* rate) noexcept nogil:
        cdef Py_ssize_t k, position, lower, upper, low, high, size = self.n_clusters
        cdef double* height = &self.height[0]
        cdef double* fall = &self.fall[0]
        cdef int64_t* tree = &self.meetings[0]
        cdef int64_t mask = self.position_mask, end = marked(limit, 0, mask)
        cdef const double* weight = &self.cluster_weight[0]
        cdef const double* events = &self.cluster_events[0]
        cdef double lower_rise, upper_drop, closing, drop, least_speed = self.least_speed
        while tree[1] < end:
            position = tree[1] & mask
            lower, upper = self.head_at[position], self.head_at[position + 1]
            closing = fall[position + 1] - fall[position]
            if self.censored:
                drop = kink(weight[lower], events[lower], weight[upper], events[upper])
                drop *= self.factor * closing
                rate[0] -= drop
                if rate[0] <= FLAT * drop:
                    return position
                self.add_pairs(lower, events[upper], weight[upper])
                self.add_pairs(upper, -events[lower], -weight[lower])
            else:
                # The same with fewer operations, since a path spends most of its time here.
                lower_rise = 2 * self.factor * weight[upper]
                upper_drop = 2 * self.factor * weight[lower]
                rate[0] -= lower_rise * weight[lower] * closing
                if rate[0] <= 0:
                    return position
                add_score(self, lower, lower_rise)
                add_score(self, upper, -upper_drop)
            self.head_at[position], self.head_at[position + 1] = upper, lower
            height[position], height[position + 1] = height[position + 1], height[position]
            fall[position], fall[position + 1] = fall[position + 1], fall[position]
            self.n_crossings += 1
            # Three neighbouring leaves change, and they have at most two ancestors at each depth.
            low, high = max(position - 1, 0), min(position + 1, size - 2)
            for k in range(low, high + 1):
                tree[size + k] = marked(time_to_cross(height + k, fall + k, least_speed), k, mask)
            low, high = size + low, size + high
            while high > 1:
                low, high = max(low >> 1, 1), high >> 1
                tree[high] = min(tree[2 * high], tree[2 * high + 1])
                tree[low] = min(tree[2 * low], tree[2 * low + 1])
        return -1

    cdef void merge(self, Py_ssize_t position, Py_ssize_t head) noexcept nogil:
        cdef Py_ssize_t lower = self.head_at[position], upper = self.head_at[position + 1]
        cdef Py_ssize_t other = lower + upper - head, row = other, last = other
        cdef Py_ssize_t later = self.n_clusters - position - 2
        while row >= 0:
            self.head_of[row] = head
            last, row = row, self.following[row]
        self.following[last] = self.following[head]
        self.following[head] = other
        self.pass_half(head, other, 1 if head == lower else -1)
        self.cluster_weight[head] += self.cluster_weight[other]
        self.cluster_events[head] += self.cluster_events[other]
        self.head_at[position] = head
        position += 1
        memmove(&self.head_at[position], &self.head_at[position + 1], later * sizeof(Py_ssize_t))
        memmove(&self.height[position], &self.height[position + 1], later * sizeof(double))
        self.n_clusters -= 1
