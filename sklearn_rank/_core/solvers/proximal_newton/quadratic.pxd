cimport cython

from ...losses.loss cimport RadialLoss
from ...penalties.penalty cimport Penalty


@cython.final
cdef class Quadratic:
    # Minimises a quadratic in the coefficients plus a separable penalty. The caller fills the
    # whole symmetric matrix `gram`, and calls `forget` whenever it has changed it.
    cdef double[:, ::1] gram
    cdef double work
    # By feature. `descent` is minus the gradient of the quadratic and the ridge at `coef`, and
    # `sign` is 0 outside the support.
    cdef double[::1] coef, descent, sign, threshold, ridge, violation, scratch
    cdef double[::1] required_sign
    # R, with R'R = gram + diag(ridge) on the first `size` features of `support`.
    cdef double[:, ::1] factor
    cdef Py_ssize_t size
    cdef Py_ssize_t[::1] support
    # By position in the support: inv(R') descent, inv(R') times the signed thresholds, and a move.
    cdef double[::1] overlap, subgradient, direction
    # None, or the radial loss of the residual r, if descent = A'r and gram = A'A. It needs the
    # squared distance of r from the support's span.
    cdef RadialLoss loss
    cdef double unexplained

    cdef void forget(self) noexcept nogil
    cdef void set_penalty(self, Penalty penalty, double alpha) noexcept nogil
    # Set `coef` to the minimiser of -gradient'd + d'(gram)d / 2 + penalty(start + d).
    cdef int minimise(self, const double[::1] start, const double[::1] gradient) except -1 nogil
    # The same after a change of the penalty, going on from the last minimiser.
    cdef int minimise_again(
        self, const double[::1] start, const double[::1] gradient
    ) except -1 nogil
    # d'(gram)d at the last minimiser, if the penalty has no ridge.
    cdef double step_squares(
        self, const double[::1] start, const double[::1] gradient
    ) noexcept nogil
    # gram += sign * vector vector', which must leave it positive semidefinite.
    cdef void add_outer_product(self, double sign, const double[::1] vector) noexcept nogil

    # The steps of `minimise`, for a caller that measures `descent` itself.
    # Bring the support and its factor in line with `coef` and `descent`.
    cdef int sync_support(self) except -1 nogil
    # Add the strongest features whose descent exceeds `divisor` thresholds, and count them.
    cdef Py_ssize_t add_violators(self, double divisor) except -1 nogil
    # Go to the minimum on the support, which shrinks on the way. Leaves `descent` out of date.
    cdef void descend(self) noexcept nogil
    # x <- inv(R) x, or inv(R') x
    cdef void solve(self, bint transpose, double[::1] x) noexcept nogil

    cdef void factor_afresh(self) noexcept nogil
    cdef void add(self, Py_ssize_t j, double sign) noexcept nogil
    cdef bint exchange(self, Py_ssize_t j, double sign, double rate) noexcept nogil
    cdef double advance(self, double limit, Py_ssize_t* blocking) noexcept nogil
    cdef void remove(self, Py_ssize_t position) noexcept nogil


# R'R += sign * vector vector', for the upper triangle R of a square tile. Overwrites the vector.
# Returns False, and leaves R invalid, if the result is nearly singular.
cdef bint update_factor(
    double* factor, Py_ssize_t size, Py_ssize_t stride, double sign, double* vector
) noexcept nogil
