"""A vertex of the simplex method: the order of the residuals, and the basis.

simplex.pyx states the method, and simplex_state.pxd what each operation does. A pivot takes a few
microseconds, so the loops over all rows work on plain pointers, which the compiler can vectorise.
"""

cimport cython
from libc.math cimport INFINITY, fabs
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memmove, memset

from ...blas cimport add_multiple, add_outer, strided_product

import numpy as np

# The least distance between neighbours, which rounding can leave slightly out of order.
cdef double TINY = 1e-200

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


cdef inline double time_to_meet(
    const double* height, const double* fall, double least_speed
) noexcept nogil:
    """Return nearly when two neighbours meet.

    For those that do not close in, the division gives infinity. A branch would be mispredicted
    half the time.
    """
    return max(height[1] - height[0], TINY) / (max(fall[1] - fall[0], least_speed) - least_speed)


@cython.final
cdef class Ranking:
    def __init__(self, mass, double factor):
        cdef Py_ssize_t n = len(mass)
        cdef double[:, ::1] numbers = np.zeros((5, n + 1))
        cdef Py_ssize_t[:, ::1] indices = np.empty((6, n + 1), dtype=np.intp)
        self.mass, self.factor = mass, factor
        self.height, self.fall, self.keys = numbers[0], numbers[1], numbers[2]
        self.cluster_mass, self.score = numbers[3], numbers[4]
        self.head_at, self.head_of, self.following = indices[0], indices[1], indices[2]
        self.moved, self.members, self.tied_heads = indices[3], indices[4], indices[5]
        self.cuts = np.empty(n, dtype=CUT)
        self.meetings = np.empty(2 * n, dtype=np.int64)
        self.position_mask = (1 << int(len(mass)).bit_length()) - 1
        self.sorter = Sorter(n)

    cdef void reset(self, const double[::1] residual) noexcept nogil:
        cdef Py_ssize_t i
        self.sorter.sort(residual)
        self.n_clusters = self.mass.shape[0]
        for i in range(self.n_clusters):
            self.head_at[i] = self.sorter.order[i]
            self.head_of[i], self.following[i], self.cluster_mass[i] = i, -1, self.mass[i]
        self.refresh(residual)

    cdef void refresh(self, const double[::1] residual) noexcept nogil:
        cdef Py_ssize_t k, head
        # The mass below a cluster, less the mass above it. The masses average 1.
        cdef double balance = -self.mass.shape[0]
        for k in range(self.n_clusters):
            head = self.head_at[k]
            self.height[k] = residual[head]
            self.score[head] = self.factor * (balance + self.cluster_mass[head])
            balance += 2 * self.cluster_mass[head]
        self.n_moved = 0

    cdef inline void add_score(self, Py_ssize_t head, double change) noexcept nogil:
        """Once the list of moved clusters is as long as the rows, it stands for all of them."""
        self.score[head] += change
        self.moved[self.n_moved] = head
        self.n_moved += self.n_moved < self.mass.shape[0]

    cdef Py_ssize_t find_cuts(
        self, const Py_ssize_t* rows, Py_ssize_t n_rows, const double* excess
    ) noexcept nogil:
        cdef Py_ssize_t k, row, head, n_heads = 0, count = 0
        cdef bint optimal
        # List each cluster once, but for the pairs whose excess is in range, which are the most.
        # Counting takes the place of branches that could not be predicted.
        for k in range(n_rows):
            row = rows[k]
            head = self.tied_heads[n_heads] = self.head_of[row]
            optimal = (self.following[row] < 0) & (
                fabs(excess[row]) <= self.factor * self.mass[row] * self.mass[head]
            )
            n_heads += (self.following[head] == row) & (not optimal)
        for k in range(n_heads):
            self.cuts[count] = self.best_cut(self.tied_heads[k], excess)
            count += self.cuts[count].rate > 0
        return count

    cdef inline Cut best_cut(self, Py_ssize_t head, const double* excess) noexcept nogil:
        """The rows to raise are those of the largest excess for their mass, so sort by that."""
        cdef Py_ssize_t* members = &self.members[0]
        cdef double* keys = &self.keys[0]
        cdef Py_ssize_t k, count = 0, n_raised = 0, row = self.following[head], last = head
        cdef double key, total = 0, raised = 0, rate, best = 0, mass = self.cluster_mass[head]
        # By insertion, since the rows are still in their order from the last pivot. The head comes
        # last, with the excess that makes the cluster's sum 0.
        while True:
            key = (excess[row] if row != head else -total) / self.mass[row]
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
        total = 0
        for k in range(count):
            row = members[k]
            if row != head:
                self.following[last] = row
                last = row
            total += keys[k] * self.mass[row]
            raised += self.mass[row]
            rate = total - self.factor * raised * (mass - raised)
            if rate > best and k < count - 1:
                best, n_raised = rate, k + 1
        self.following[last] = -1
        if head_place < n_raised:
            return Cut(head, members[n_raised], count - n_raised, -1, best)
        return Cut(head, members[0], n_raised, 1, best)

    cdef void split(self, Cut cut) noexcept nogil:
        cdef Py_ssize_t _, position = 0, before = cut.head, row = cut.first, last = row, later
        cdef double mass = 0, rest = 0
        while self.following[before] != cut.first:
            before = self.following[before]
        for _ in range(cut.count):
            mass += self.mass[row]
            self.head_of[row] = cut.first
            last, row = row, self.following[row]
        self.following[before], self.following[last] = row, -1
        # Summed afresh, since a difference would drift.
        row = cut.head
        while row >= 0:
            rest += self.mass[row]
            row = self.following[row]
        self.cluster_mass[cut.first], self.cluster_mass[cut.head] = mass, rest
        self.score[cut.first] = self.score[cut.head]
        self.add_score(cut.first, cut.side * self.factor * rest)
        self.add_score(cut.head, -cut.side * self.factor * mass)
        while self.head_at[position] != cut.head:
            position += 1
        later = self.n_clusters - position
        memmove(&self.head_at[position + 1], &self.head_at[position], later * sizeof(Py_ssize_t))
        memmove(&self.height[position + 1], &self.height[position], later * sizeof(double))
        self.head_at[position + (cut.side > 0)] = cut.first
        self.n_clusters += 1

    cdef void start_line_search(self, const double* speed, double least_speed) noexcept nogil:
        cdef Py_ssize_t k, size = self.n_clusters
        cdef const Py_ssize_t* head_at = &self.head_at[0]
        cdef const double* height = &self.height[0]
        cdef double* fall = &self.fall[0]
        cdef int64_t* tree = &self.meetings[0]
        cdef int64_t mask = self.position_mask
        cdef double* times = &self.keys[0]
        self.least_speed, self.n_crossings = least_speed, 0
        for k in range(size):
            fall[k] = speed[head_at[k]]
        for k in range(size - 1):
            times[k] = time_to_meet(height + k, fall + k, least_speed)
        times[size - 1] = INFINITY
        # The leaf size + k belongs to the positions k and k + 1, and node 1 is the root.
        for k in range(size):
            tree[size + k] = marked(times[k], k, mask)
        for k in range(size - 1, 0, -1):
            tree[k] = min(tree[2 * k], tree[2 * k + 1])

    cdef inline double meeting_time(self, Py_ssize_t position) noexcept nogil:
        cdef double distance = max(self.height[position + 1] - self.height[position], 0.0)
        return distance / (self.fall[position + 1] - self.fall[position])

    cdef Py_ssize_t advance(self, double limit, double* rate) noexcept nogil:
        cdef Py_ssize_t k, position, lower, upper, low, high, size = self.n_clusters
        cdef double* height = &self.height[0]
        cdef double* fall = &self.fall[0]
        cdef int64_t* tree = &self.meetings[0]
        cdef int64_t mask = self.position_mask, end = marked(limit, 0, mask)
        cdef double lower_rise, upper_drop, least_speed = self.least_speed
        while tree[1] < end:
            position = tree[1] & mask
            lower, upper = self.head_at[position], self.head_at[position + 1]
            lower_rise = 2 * self.factor * self.cluster_mass[upper]
            upper_drop = 2 * self.factor * self.cluster_mass[lower]
            rate[0] -= lower_rise * self.cluster_mass[lower] * (fall[position + 1] - fall[position])
            if rate[0] <= 0:
                return position
            self.add_score(lower, lower_rise)
            self.add_score(upper, -upper_drop)
            self.head_at[position], self.head_at[position + 1] = upper, lower
            height[position], height[position + 1] = height[position + 1], height[position]
            fall[position], fall[position + 1] = fall[position + 1], fall[position]
            self.n_crossings += 1
            # Three neighbouring leaves change, and they have at most two ancestors at each depth.
            low, high = max(position - 1, 0), min(position + 1, size - 2)
            for k in range(low, high + 1):
                tree[size + k] = marked(time_to_meet(height + k, fall + k, least_speed), k, mask)
            low, high = size + low, size + high
            while high > 1:
                low, high = max(low >> 1, 1), high >> 1
                tree[high] = min(tree[2 * high], tree[2 * high + 1])
                tree[low] = min(tree[2 * low], tree[2 * low + 1])
        return -1

    cdef void apply_step(self, double time) noexcept nogil:
        add_multiple(self.n_clusters, -time, &self.fall[0], &self.height[0])

    cdef void merge(self, Py_ssize_t position, Py_ssize_t head) noexcept nogil:
        cdef Py_ssize_t lower = self.head_at[position], upper = self.head_at[position + 1]
        cdef Py_ssize_t other = lower + upper - head, row = other, last = other
        cdef Py_ssize_t later = self.n_clusters - position - 2
        while row >= 0:
            self.head_of[row] = head
            last, row = row, self.following[row]
        self.following[last] = self.following[head]
        self.following[head] = other
        self.add_score(head, (1 if head == lower else -1) * self.factor * self.cluster_mass[other])
        self.cluster_mass[head] += self.cluster_mass[other]
        self.head_at[position] = head
        position += 1
        memmove(&self.head_at[position], &self.head_at[position + 1], later * sizeof(Py_ssize_t))
        memmove(&self.height[position], &self.height[position + 1], later * sizeof(double))
        self.n_clusters -= 1


@cython.final
cdef class Basis:
    def __init__(self, Py_ssize_t n_rows):
        self.rows, self.inverse = np.empty((n_rows, 0)), np.empty((0, 0))
        self.row_of, self.tie_of = np.empty(n_rows, dtype=np.intp), np.empty(n_rows, dtype=np.intp)
        self.on_ties, self.on_columns = np.empty(n_rows), np.empty(n_rows)
        self.grow()

    def grow(self):
        """Make room for more columns. A tight stride keeps the matrices in the cache."""
        cdef Py_ssize_t old = self.rows.shape[1]
        # An odd number of cache lines, so that the rows do not compete for the same cache sets.
        room = 8 * ((old + old // 4 + 16) // 8 | 1)
        rows, inverse = np.empty((self.rows.shape[0], room)), np.empty((room, room))
        rows[:, :old], inverse[:old, :old] = self.rows, self.inverse
        self.rows, self.inverse = rows, inverse

    cdef void times_rows(self, bint transpose, const double* x, double* out) noexcept nogil:
        strided_product(
            &self.rows[0, 0], self.rows.shape[0], self.n_columns, self.rows.shape[1], transpose,
            x, out,
        )

    cdef void times_inverse(self, bint transpose, const double* x, double* out) noexcept nogil:
        strided_product(
            &self.inverse[0, 0], self.n_ties, self.n_columns, self.inverse.shape[1], transpose,
            x, out,
        )

    cdef void follow_ties(self, Ranking ranking, const double* values, double* out) noexcept nogil:
        cdef Py_ssize_t t, row
        for t in range(self.n_ties):
            row = self.row_of[t]
            self.on_ties[t] = values[row] - values[ranking.head_of[row]]
        self.times_inverse(True, &self.on_ties[0], out)

    cdef void sum_edges(
        self, Ranking ranking, Py_ssize_t first, Py_ssize_t count, double factor, double* out
    ) noexcept nogil:
        memset(out, 0, self.n_columns * sizeof(double))
        while count and first >= 0:
            add_multiple(self.n_columns, factor, &self.inverse[self.tie_of[first], 0], out)
            first, count = ranking.following[first], count - 1

    cdef int add_column(self, const double* column) except -1 nogil:
        cdef Py_ssize_t i
        if self.n_columns == self.rows.shape[1]:
            with gil:
                self.grow()
        for i in range(self.rows.shape[0]):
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
        """Mend the lines, which break the new constraint by `on_ties`, by moves along the edge."""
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
        for i in range(self.rows.shape[0]):
            self.rows[i, column] = self.rows[i, self.n_columns]

    cdef void add_tie(
        self, Ranking ranking, Py_ssize_t row, Py_ssize_t head, const double* direction,
        double closing,
    ) noexcept nogil:
        cdef Py_ssize_t tie = self.n_ties
        cdef double* normal = &self.on_columns[0]
        # The new line starts as the move that raises `row` against the rest of its old cluster.
        self.sum_edges(ranking, ranking.following[row], tie, -1, &self.inverse[tie, 0])
        self.row_of[tie], self.tie_of[row] = row, tie
        self.n_ties += 1
        memcpy(normal, &self.rows[row, 0], self.n_columns * sizeof(double))
        add_multiple(self.n_columns, -1, &self.rows[head, 0], normal)
        self.times_inverse(False, normal, &self.on_ties[0])
        self.on_ties[tie] -= 1
        self.eliminate(direction, closing)
