cdef class Sorter:
    # After `sort(values)`, key[k] = values[order[k]] ascends. The sort starts from the previous
    # order, so it is nearly linear when the values have moved little.
    cdef double[::1] key, spare_key
    cdef Py_ssize_t[::1] order, spare_order
    cdef int[::1] bucket, bucket_start
    cdef void sort(self, const double[::1] values) noexcept nogil
    cdef bint is_scrambled(self) noexcept nogil
    cdef void distribute(self) noexcept nogil
    cdef void merge(self, Py_ssize_t low, Py_ssize_t middle, Py_ssize_t high) noexcept nogil


cdef class Isotonic:
    # After `fit`, block b covers positions start[b]:start[b + 1] and has the value
    # total[b] / mass[b]; these values ascend.
    cdef Py_ssize_t n_blocks
    cdef Py_ssize_t[::1] start
    cdef double[::1] total, mass
    cdef void fit(self, const double[::1] values, const double[::1] weights) noexcept nogil


# The value that sorting would put at position `rank`. Permutes `values`.
cdef double select(double[::1] values, Py_ssize_t rank) noexcept nogil
# Set all but the `room` largest of some scores >= 0 to 0: the rule by which features enter every
# working set. Scores that tie with the last of those stay too, up to `room` more unless `all_ties`.
# `scratch` is as long as `scores`.
cdef void keep_strongest(
    double[::1] scores, Py_ssize_t room, bint all_ties, double[::1] scratch
) noexcept nogil
