"""The proximal map of the SLOPE, clustered and fused penalties, with a step for each coordinate.

Problem: minimise sum_j (b_j - z_j)^2 / (2 t_j) + l_j |b_j| + F(b), where F is convex, and linear
for as long as the b_j keep their order. With unequal steps t_j, the b_j need not have the order of
the z_j, so sorting and pooling do not solve this.

Method (the decomposition algorithm; Bach, 2013, "Learning with submodular functions: a convex
optimization perspective"): the set of the j with b_j > c is the smallest S that maximises

    sum_{j in S} ((z_j - c) / t_j - sign(c) l_j) - F(indicator of S).

Two such cuts, just above and just below c = 0, separate the positive, zero and negative
coefficients. A part of one sign is then cut at the best value c that its members could share. If
that splits it, each half is treated in the same way. Otherwise they all equal c.

Names: `target` is z, `l1_weight` is l, and `gain` holds the terms of the sum above.
"""

from libc.math cimport copysign, fabs, sqrt

from ..losses.loss cimport not_offered
from .penalty cimport share_similar_scales

import numpy as np


cdef class PoolingNorm(Penalty):
    def __init__(self, Py_ssize_t size):
        super().__init__(size)
        cdef Py_ssize_t[:, ::1] positions = np.empty((2, size), dtype=np.intp)
        cdef double[:, ::1] values = np.empty((2, size))
        self.order, self.part_end = positions[0], positions[1]
        self.target, self.gain = values[0], values[1]

    cdef double l1_weight(self, Py_ssize_t j) noexcept nogil:
        return 0

    cdef double slope_of_part(self, Py_ssize_t first, Py_ssize_t stop) noexcept nogil:
        return not_offered(self, "slope_of_part")

    cdef Py_ssize_t cut(self, Py_ssize_t first, Py_ssize_t stop) noexcept nogil:
        return not_offered(self, "cut")

    cdef void prox_with_one_step(
        self, const double[::1] point, double step, double[::1] out, Jacobian jacobian
    ) noexcept nogil:
        not_offered(self, "prox_with_one_step")

    cdef double conjugate(self, const double[::1] correlation, double factor) except? -1 nogil:
        return 0

    cdef void share_scale(self, double[::1] scale) noexcept nogil:
        share_similar_scales(scale, NULL, self.size)

    cdef void prox(
        self, const double[::1] point, const double[::1] steps, double[::1] out, Jacobian jacobian
    ) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(1, self.size):
            if steps[j] != steps[0]:
                self.prox_by_cuts(point, steps, out, jacobian)
                return
        self.prox_with_one_step(point, steps[0], out, jacobian)

    cdef void prox_by_cuts(
        self, const double[::1] point, const double[::1] steps, double[::1] out, Jacobian jacobian
    ) noexcept nogil:
        cdef Py_ssize_t j, k, first = 0, middle, stop, first_zero, first_negative = self.size
        cdef double value, sign
        for j in range(self.size):
            self.order[j], out[j] = j, 0
            self.target[j] = fabs(point[j]) if self.ignores_signs else point[j]
        first_zero = self.cut_at_zero(steps, 0, 1)
        if not self.ignores_signs:
            first_negative = self.cut_at_zero(steps, first_zero, -1)
        self.part_end[0] = first_zero
        if first_negative < self.size:
            self.part_end[first_negative] = self.size
        while first < self.size:
            if first_zero <= first < first_negative:
                first = first_negative
                continue
            stop, sign = self.part_end[first], 1 if first < first_zero else -1
            value = self.pool(steps, first, stop, sign)
            middle = self.cut(first, stop) if stop > first + 1 else stop
            if first < middle < stop:
                self.part_end[first], self.part_end[middle] = middle, stop
                continue
            for k in range(first, stop):
                j = self.order[k]
                sign = copysign(1, point[j]) if self.ignores_signs else 1.0
                out[j] = sign * value
                jacobian.add(j, sign / sqrt(steps[j]))
            jacobian.close(1, 0)
            first = stop

    cdef Py_ssize_t cut_at_zero(
        self, const double[::1] steps, Py_ssize_t first, double sign
    ) noexcept nogil:
        """Cut all coordinates from order[first] on, just to this side of 0."""
        cdef Py_ssize_t j, k
        for k in range(first, self.size):
            j = self.order[k]
            self.gain[j] = self.target[j] / steps[j] - sign * self.l1_weight(j)
        return self.cut(first, self.size)

    cdef double pool(
        self, const double[::1] steps, Py_ssize_t first, Py_ssize_t stop, double sign
    ) noexcept nogil:
        """Return the best value for a whole part, and set the gains there.

        The value is closest to the target with the shortest step. Sums are taken about that
        target, since a short step would magnify the rounding error of their difference.
        """
        cdef Py_ssize_t j, k, stiffest = self.order[first]
        cdef double origin, shift = -self.slope_of_part(first, stop), mass = 0
        for k in range(first + 1, stop):
            if steps[self.order[k]] < steps[stiffest]:
                stiffest = self.order[k]
        origin = self.target[stiffest]
        for k in range(first, stop):
            j = self.order[k]
            self.gain[j] = (self.target[j] - origin) / steps[j] - sign * self.l1_weight(j)
            shift += self.gain[j]
            mass += 1 / steps[j]
        shift /= mass
        for k in range(first, stop):
            self.gain[self.order[k]] -= shift / steps[self.order[k]]
        return origin + shift
