"""Sorting, selection and isotonic regression, for repeated use on slowly changing vectors."""

cimport cython

import numpy as np

cdef Py_ssize_t RUN = 32


@cython.final
cdef class Sorter:
    def __init__(self, Py_ssize_t size):
        self.key = np.empty(size)
        self.spare_key = np.empty(size)
        self.order = np.arange(size, dtype=np.intp)
        self.spare_order = np.empty(size, dtype=np.intp)

    cdef void sort(self, const double[::1] values) noexcept nogil:
        cdef double[::1] key = self.key
        cdef Py_ssize_t[::1] order = self.order
        cdef Py_ssize_t size = key.shape[0], i, j, low, index, width = RUN
        cdef double value
        for i in range(size):
            key[i] = values[order[i]]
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
