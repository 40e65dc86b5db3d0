"""Sorting, selection and isotonic regression, for repeated use on slowly changing vectors."""

cimport cython
from libc.math cimport INFINITY, fabs
from libc.string cimport memcpy

import numpy as np

# These change only the speed.
# Runs of this length are sorted by insertion, and then merged.
cdef Py_ssize_t RUN = 32
# Vectors at least this long are distributed into buckets first, which is faster on tall data.
cdef Py_ssize_t LEAST_FOR_BUCKETS = 256
# There are two buckets per key up to this number, which fits the cache, and half a bucket beyond.
cdef Py_ssize_t CACHED_BUCKETS = 2**18
# The values that are looked at to judge the disorder, and the centre and spread.
cdef enum:
    N_PROBES = 32


@cython.final
cdef class Sorter:
    def __init__(self, Py_ssize_t size):
        self.key = np.empty(size)
        self.spare_key = np.empty(size)
        self.order = np.arange(size, dtype=np.intp)
        self.spare_order = np.empty(size, dtype=np.intp)
        self.bucket = np.empty(size, dtype=np.intc)
        self.bucket_start = np.empty(min(2 * size, max(size // 2, CACHED_BUCKETS)) + 2, np.intc)

    cdef void sort(self, const double[::1] values) noexcept nogil:
        cdef double[::1] key = self.key
        cdef Py_ssize_t[::1] order = self.order
        cdef Py_ssize_t size = key.shape[0], i, j, low, index, width = RUN
        cdef double value
        for i in range(size):
            key[i] = values[order[i]]
        if size >= LEAST_FOR_BUCKETS and self.is_scrambled():
            self.distribute()
        for i in range(1, size):
            value = key[i]
            low = i & ~(RUN - 1)
            if i == low or key[i - 1] <= value:
                continue
            index = order[i]
            j = i
            while j > low and key[j - 1] > value:
                key[j] = key[j - 1]
                order[j] = order[j - 1]
                j -= 1
            key[j] = value
            order[j] = index
        while width < size:
            low = 0
            while low + width < size:
                self.merge(low, low + width, min(low + 2 * width, size))
                low += 2 * width
            width *= 2

    cdef bint is_scrambled(self) noexcept nogil:
        """Whether many keys are several places out of order."""
        cdef Py_ssize_t k, count = 0, stride = self.key.shape[0] // N_PROBES
        for k in range(N_PROBES):
            count += self.key[k * stride] > self.key[k * stride + 3]
        return 8 * count > N_PROBES

    cdef void distribute(self) noexcept nogil:
        """Sort the keys roughly, by dealing them into buckets of about one key each.

        The bucket grows with d / (abs(d) + spread), for the distance d from the centre. That is
        bounded, so heavy tails cannot crowd the other keys into a few buckets.
        """
        cdef Py_ssize_t i, k, size = self.key.shape[0], stride = size // N_PROBES
        cdef Py_ssize_t half = self.bucket_start.shape[0] // 2 - 1
        cdef double[::1] probes = self.spare_key[:N_PROBES]
        cdef double centre, spread, share
        cdef int* start = &self.bucket_start[0]
        cdef int* bucket = &self.bucket[0]
        cdef const double* key = &self.key[0]
        for k in range(N_PROBES):
            probes[k] = key[k * stride + stride // 2]
        centre = select(probes, N_PROBES // 2)
        spread = select(probes, 3 * N_PROBES // 4) - select(probes, N_PROBES // 4)
        if not 0 < spread < INFINITY:
            return
        for i in range(size):
            share = (key[i] - centre) / (fabs(key[i] - centre) + spread)
            bucket[i] = <int> (half * (1 + (share if share > -1 else -1.0)))
        self.bucket_start[:] = 0
        for i in range(size):
            start[bucket[i] + 1] += 1
        for k in range(2 * half):
            start[k + 1] += start[k]
        for i in range(size):
            k = start[bucket[i]]
            start[bucket[i]] += 1
            self.spare_key[k], self.spare_order[k] = key[i], self.order[i]
        memcpy(&self.key[0], &self.spare_key[0], size * sizeof(double))
        memcpy(&self.order[0], &self.spare_order[0], size * sizeof(Py_ssize_t))

    cdef void merge(self, Py_ssize_t low, Py_ssize_t middle, Py_ssize_t high) noexcept nogil:
        """Merge two sorted runs, touching only the part where they overlap."""
        cdef Py_ssize_t out = middle, left = 0, right = middle, count, i
        cdef double[::1] key = self.key, spare_key = self.spare_key
        cdef Py_ssize_t[::1] order = self.order, spare_order = self.spare_order
        cdef Py_ssize_t take_right
        while out > low and key[out - 1] > key[middle]:
            out -= 1
        count = middle - out
        for i in range(count):
            spare_key[i] = key[out + i]
            spare_order[i] = order[out + i]
        while left < count and right < high:
            # Arithmetic in place of a branch, which could not be predicted.
            take_right = key[right] < spare_key[left]
            key[out] = min(spare_key[left], key[right])
            order[out] = spare_order[left] + take_right * (order[right] - spare_order[left])
            right += take_right
            left += 1 - take_right
            out += 1
        for i in range(count - left):
            key[out + i] = spare_key[left + i]
            order[out + i] = spare_order[left + i]


@cython.final
cdef class Isotonic:
    def __init__(self, Py_ssize_t size):
        self.start = np.empty(size + 1, dtype=np.intp)
        self.total = np.empty(size)
        self.mass = np.empty(size)

    cdef void fit(self, const double[::1] values, const double[::1] weights) noexcept nogil:
        cdef Py_ssize_t i, first, top = 0
        cdef double total, mass
        for i in range(values.shape[0]):
            mass = weights[i]
            total = mass * values[i]
            first = i
            while top and self.total[top - 1] * mass > total * self.mass[top - 1]:
                top -= 1
                total += self.total[top]
                mass += self.mass[top]
                first = self.start[top]
            self.start[top] = first
            self.total[top] = total
            self.mass[top] = mass
            top += 1
        self.start[top] = values.shape[0]
        self.n_blocks = top


cdef inline Py_ssize_t partition(
    double[::1] values, Py_ssize_t low, Py_ssize_t high, double pivot, bint with_equal
) noexcept nogil:
    """Move the entries below the pivot to the front, without branching; return their end."""
    cdef Py_ssize_t i
    cdef double value
    for i in range(low, high):
        value = values[i]
        values[i] = values[low]
        values[low] = value
        low += (value <= pivot) if with_equal else (value < pivot)
    return low


cdef double select(double[::1] values, Py_ssize_t rank) noexcept nogil:
    cdef Py_ssize_t low = 0, high = values.shape[0], split
    cdef unsigned long long state = 1
    cdef double first, middle, last, pivot
    while high - low > 1:
        # A wandering sample keeps patterned input from making this quadratic.
        state = state * 6364136223846793005ULL + 1442695040888963407ULL
        first = values[low + <Py_ssize_t> (((state >> 32) * (high - low)) >> 32)]
        middle = values[rank]
        last = values[(low + high) // 2]
        pivot = max(min(first, middle), min(max(first, middle), last))
        split = partition(values, low, high, pivot, False)
        if rank < split:
            high = split
        elif split > low:
            low = split
        else:
            split = partition(values, low, high, pivot, True)
            if rank < split or split == low:
                return pivot
            low = split
    return values[rank]


cdef void keep_strongest(
    double[::1] scores, Py_ssize_t room, bint all_ties, double[::1] scratch
) noexcept nogil:
    cdef Py_ssize_t j, count = 0
    cdef double cutoff
    for j in range(scores.shape[0]):
        scratch[count] = scores[j]
        count += scores[j] > 0
    if count <= room:
        return
    cutoff = select(scratch[:count], count - room)
    for j in range(scores.shape[0]):
        room -= scores[j] == cutoff
        if scores[j] < cutoff or (scores[j] == cutoff and room < 0 and not all_ties):
            scores[j] = 0
