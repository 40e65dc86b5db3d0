cimport cython

from .penalty cimport Penalty


@cython.final
cdef class Tangent(Penalty):
    # The weighted L1 norm that touches a folded concave penalty from above at `point`, but for the
    # constant `offset`. Unlike any other penalty, it can change during a solve: while it
    # `is_moving`, a solver may move it to a better point. Other solvers see a fixed norm.
    cdef readonly double offset
    cdef bint is_moving
    cdef double[::1] point
    # A coefficient's slope is its entry of `slopes`, which is finite, up to the size `start`. It
    # then falls linearly to 0 at the size `stop`.
    cdef const double[::1] slopes
    cdef double start, stop
    cdef object signs
    # The norm itself, which shares `weights`.
    cdef Penalty norm
    cdef double[::1] weights

    # The largest change in a weight that a move to `coef` would make, as a share of its slope at 0.
    cdef double change_at(self, const double[::1] coef) noexcept nogil
    cdef void move_to(self, const double[::1] coef) noexcept nogil
    # The tangent on the coordinates `index`, which moves on its own.
    cdef Tangent part(self, const Py_ssize_t[::1] index)
    # Move to the point of such a part. Returns whether that changes a weight.
    cdef bint follow(self, Tangent part, const Py_ssize_t[::1] index) noexcept nogil
    cdef double fallen(self, double coef) noexcept nogil
