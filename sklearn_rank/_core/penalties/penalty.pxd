from libc.math cimport fabs

from ..jacobian cimport Jacobian
from ..losses.loss cimport Coordinate


cdef class Penalty:
    # A convex function P >= 0 with P(0) = 0. A subclass needs `value`, `prox`, `restrict` and
    # `conjugate`, which is 0 for a norm. If P is not a norm, `dual_norm` must also return 0.
    # A penalty owns scratch space, so it must not be shared between threads.
    cdef readonly Py_ssize_t size
    # Whether P is a sum over coordinates, each described by `coordinate`.
    cdef readonly bint separable
    # If P is such a sum plus weighted Euclidean norms of disjoint blocks of coordinates, the size
    # of the largest block, and otherwise 0. Coordinates in larger blocks have no ridge term.
    cdef readonly Py_ssize_t largest_block
    cdef double[::1] scratch_point, scratch_steps, scratch_out
    cdef Jacobian scratch_jacobian

    cdef double value(self, const double[::1] coef) except? -1 nogil
    # out = argmin P(b) + sum (b - point)^2 / (2 steps). The steps are proportional to
    # 1 / scale^2, for scales that `share_scale` has seen. Blocks are appended to `jacobian`, whose
    # `rest` is 0. It is that of out / sqrt(steps) in point / sqrt(steps), which is symmetric.
    cdef void prox(
        self, const double[::1] point, const double[::1] steps, double[::1] out, Jacobian jacobian
    ) noexcept nogil
    # The same function of the coordinates `index` (ascending), with the others held at 0.
    cpdef Penalty restrict(self, const Py_ssize_t[::1] index)

    # The least s such that correlation / s is in the domain of the conjugate P*.
    cdef double dual_norm(self, const double[::1] correlation) noexcept nogil
    # P*(factor * correlation), for factor <= 1 / dual_norm(correlation).
    cdef double conjugate(self, const double[::1] correlation, double factor) except? -1 nogil
    # About how large correlation[j] can be in that domain; infinite if it is unbounded.
    cdef double correlation_limit(self, Py_ssize_t j) noexcept nogil
    cdef Coordinate coordinate(self, Py_ssize_t j) noexcept nogil
    # For each coordinate in such a block, write how far on the block's next coordinate is, if it
    # has one, and the weight on the block's norm. Both arrays start as 0.
    cdef void write_blocks(self, Py_ssize_t[::1] stride, double[::1] norm_weight) noexcept nogil
    # Whether P is a weighted L1 norm, perhaps with sign constraints.
    cdef bint is_weighted_l1(self) noexcept nogil
    # Make positive column scales equal wherever the prox needs equal steps, or is faster with
    # them. By default that is everywhere, and solvers then stall on columns of very unequal scales.
    cdef void share_scale(self, double[::1] scale) noexcept nogil
    # By how much each zero coefficient violates its optimality condition under alpha * P.
    cdef void violation(
        self, const double[::1] coef, const double[::1] correlation, double alpha, double[::1] out
    ) noexcept nogil
    # `prox` with one step for all coordinates, into scratch_out.
    cdef void plain_prox(self, const double[::1] point, double step) noexcept nogil


# Replace the scales of `count` coupled coordinates by their root mean square, unless they differ
# widely. The coordinates are `members`, or the first ones if that is NULL.
cdef void share_similar_scales(
    double[::1] scale, const Py_ssize_t* members, Py_ssize_t count
) noexcept nogil


cdef inline double shrink(double value, double threshold) noexcept nogil:
    return value - min(max(value, -threshold), threshold)


cdef inline double reach(double value, double required_sign) noexcept nogil:
    """How far `value` goes in a direction that the coefficient may take; below 0 if in none."""
    return required_sign * value if required_sign else fabs(value)
