cimport cython


@cython.final
cdef class Anderson:
    # The latest iterates of a fixed-point method, each with the move that led to it.
    cdef double[:, ::1] iterates, moves, products
    cdef double[::1] gram, mixture
    # The number of iterates added so far. Set it to 0 to start afresh.
    cdef Py_ssize_t count

    # Overwrites the oldest. The entries of a move must have like units.
    cdef void add(self, const double[::1] iterate, const double[::1] move) noexcept nogil
    # out = the affine mixture of the iterates whose moves cancel best, if there is one.
    cdef bint mix(self, double[::1] out) noexcept nogil
