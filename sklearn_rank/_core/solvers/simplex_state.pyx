"""The order of the residuals, kept up to date while the simplex method moves them."""

cimport cython
from libc.math cimport INFINITY, fabs

import numpy as np

# Clusters whose speeds differ by less than this share of the largest are parallel.
cdef double PARALLEL = 1e-10

CLUSTER = np.dtype([("head", "p"), ("level", "d"), ("speed", "d"), ("mass", "d")], align=True)
CUT = np.dtype([("position", "p"), ("count", "p"), ("rate", "d")], align=True)


@cython.final
cdef class Ranking:
    def __init__(self, residual, mass, double factor):
        """Start with each row on its own."""
        self.size, self.mass, self.factor = len(mass), mass, factor
        clusters = np.zeros(self.size, dtype=CLUSTER)
        clusters["head"] = order = np.argsort(residual, kind="stable")
        clusters["mass"] = mass[order]
        self.clusters = clusters
        self.cuts = np.empty(self.size, dtype=CUT)
        self.following, self.tied, self.members = np.full((3, self.size), -1, dtype=np.intp)
        self.times = np.empty(2 * self.size)
        self.keys = np.empty(self.size)
        self.set_levels(residual)

    cdef void set_levels(self, const double[::1] residual) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.size):
            self.clusters[k].level = residual[self.clusters[k].head]

    cdef void scores(self, double[::1] out) noexcept nogil:
        cdef Py_ssize_t k, row
        cdef double balance = -self.mass.shape[0], score
        for k in range(self.size):
            score = self.factor * (balance + self.clusters[k].mass)
            balance += 2 * self.clusters[k].mass
            row = self.clusters[k].head
            while row >= 0:
                out[row] = self.mass[row] * score
                row = self.following[row]

    cdef Py_ssize_t find_cuts(self, const double[::1] excess) noexcept nogil:
        cdef Py_ssize_t k, n_tied = 0, count = 0
        # Counting instead of branching, since neither condition is predictable.
        for k in range(self.size):
            self.tied[n_tied] = k
            n_tied += self.following[self.clusters[k].head] >= 0
        for k in range(n_tied):
            self.cuts[count] = self.cut_of(self.tied[k], excess)
            count += self.cuts[count].rate > 0
        return count

    cdef inline Cut cut_of(self, Py_ssize_t position, const double[::1] excess) noexcept nogil:
        cdef Cut cut = Cut(position, 0, 0)
        cdef Py_ssize_t k, count = 0, row = self.clusters[position].head
        cdef Py_ssize_t second = self.following[row]
        cdef double key, total = 0, upper = 0, mass = self.clusters[position].mass, rate
        if self.following[second] < 0 and (
            fabs(excess[row]) <= self.factor * self.mass[row] * self.mass[second]
        ):
            return cut
        # By insertion, since the rows are still in their order from the last pivot.
        while row >= 0:
            key = excess[row] / self.mass[row]
            k = count
            while k and self.keys[k - 1] < key:
                self.keys[k], self.members[k] = self.keys[k - 1], self.members[k - 1]
                k -= 1
            self.keys[k], self.members[k] = key, row
            count += 1
            row = self.following[row]
        self.clusters[position].head = self.members[0]
        self.following[self.members[count - 1]] = -1
        for k in range(1, count):
            row = self.members[k - 1]
            self.following[row] = self.members[k]
            total += excess[row]
            upper += self.mass[row]
            rate = total - self.factor * upper * (mass - upper)
            if rate > cut.rate:
                cut = Cut(position, k, rate)
        return cut

    cdef void split(self, Cut cut) noexcept nogil:
        cdef Py_ssize_t _, k, row = self.clusters[cut.position].head, last = row
        cdef double mass = 0
        for k in range(self.size, cut.position, -1):
            self.clusters[k] = self.clusters[k - 1]
        self.size += 1
        for _ in range(cut.count):
            mass += self.mass[row]
            last, row = row, self.following[row]
        self.following[last] = -1
        self.clusters[cut.position + 1].mass = mass
        self.clusters[cut.position].head = row
        self.clusters[cut.position].mass = 0
        while row >= 0:
            self.clusters[cut.position].mass += self.mass[row]
            row = self.following[row]

    cdef inline double meeting_time(self, Py_ssize_t position) noexcept nogil:
        cdef const Cluster* pair = &self.clusters[position]
        cdef double closing = pair[0].speed - pair[1].speed
        # Rounding can leave neighbours slightly out of order. Those that do not close in get an
        # infinite time from the division; a branch would be mispredicted half the time.
        return max(pair[1].level - pair[0].level, 1e-300) / fabs(
            closing * (closing > self.least_speed)
        )

    cdef void launch(self, const double[::1] speed) noexcept nogil:
        cdef Py_ssize_t k
        cdef double largest = 0
        cdef double* times = &self.times[0]
        for k in range(self.size):
            self.clusters[k].speed = speed[self.clusters[k].head]
            largest = max(largest, fabs(self.clusters[k].speed))
        self.least_speed = PARALLEL * largest
        for k in range(self.size - 1):
            times[self.size + k] = self.meeting_time(k)
        times[2 * self.size - 1] = INFINITY
        for k in range(self.size - 1, 0, -1):
            times[k] = min(times[2 * k], times[2 * k + 1])

    cdef Py_ssize_t next_meeting(self) noexcept nogil:
        cdef Py_ssize_t node = 1
        while node < self.size:
            node = 2 * node + (self.times[2 * node + 1] < self.times[2 * node])
        return node - self.size

    cdef double kink(self, Py_ssize_t position) noexcept nogil:
        cdef const Cluster* pair = &self.clusters[position]
        return 2 * self.factor * pair[0].mass * pair[1].mass * (pair[0].speed - pair[1].speed)

    cdef void cross(self, Py_ssize_t position) noexcept nogil:
        cdef Cluster* pair = &self.clusters[position]
        cdef double* times = &self.times[0]
        cdef Py_ssize_t k, node
        pair[0], pair[1] = pair[1], pair[0]
        for k in range(max(position - 1, 0), min(position + 2, self.size - 1)):
            node = self.size + k
            times[node] = self.meeting_time(k)
            while node > 1:
                times[node >> 1] = min(times[node], times[node ^ 1])
                node >>= 1

    cdef void land(self, double time) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.size):
            self.clusters[k].level += time * self.clusters[k].speed

    cdef void merge(self, Py_ssize_t position) noexcept nogil:
        cdef Py_ssize_t k, row = self.clusters[position].head
        while self.following[row] >= 0:
            row = self.following[row]
        self.following[row] = self.clusters[position + 1].head
        self.clusters[position].mass += self.clusters[position + 1].mass
        self.size -= 1
        for k in range(position + 1, self.size):
            self.clusters[k] = self.clusters[k + 1]
