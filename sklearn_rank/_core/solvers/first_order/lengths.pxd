cimport cython

from ...problem cimport Problem
from .blocks cimport Blocks


@cython.final
cdef class Lengths:
    # Chooses the lengths of all nonzero blocks of coefficients at once.
    cdef Problem problem
    cdef Blocks blocks
    # The first `count` entries of `active` are the nonzero blocks.
    cdef Py_ssize_t count
    cdef double work
    cdef Py_ssize_t[::1] active
    # By nonzero block: its column of Z, p and then inv(R') p, and the change d.
    cdef double[:, ::1] fitted
    cdef double[::1] cost, change, gram

    # List the nonzero blocks of `coef`, and return the `work` that `optimise` would take for them.
    cdef double forecast(self, const double[::1] coef) noexcept nogil
    # Rescale those blocks, and write the new residual. `dual` gets the loss's gradient at the best
    # lengths, negative ones included. If there are none, `coef` stays as it is and the result is 0.
    cdef int optimise(
        self, double[::1] coef, double[::1] residual, double[::1] dual
    ) except -1 nogil

    cdef void collect(self, const double[::1] coef) noexcept nogil
