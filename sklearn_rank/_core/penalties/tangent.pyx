"""The tangent of a folded concave penalty, such as SCAD or MCP, as a function of abs(b)."""

cimport cython
from libc.math cimport fabs

from ..blas cimport copy
from ..jacobian cimport Jacobian
from ..losses.loss cimport Coordinate

import numpy as np

from .penalty import Separable


@cython.final
cdef class Tangent(Penalty):
    def __init__(self, slopes, signs, double start, double stop, const double[::1] point):
        weights = np.empty(len(slopes))
        self.slopes, self.signs, self.start, self.stop = slopes, signs, start, stop
        self.weights, self.point = weights, np.empty(len(slopes))
        self.norm = Separable(weights, 0, signs)
        self.size, self.separable, self.is_moving = len(slopes), True, True
        self.scratch_out = self.norm.scratch_out
        self.move_to(point)

    cdef inline double fallen(self, double coef) noexcept nogil:
        """Return the share of its slope that a coefficient has lost."""
        if fabs(coef) <= self.start:
            return 0
        if fabs(coef) >= self.stop:
            return 1
        return (fabs(coef) - self.start) / (self.stop - self.start)

    cdef double change_at(self, const double[::1] coef) noexcept nogil:
        cdef Py_ssize_t j
        cdef double largest = 0
        for j in range(self.size):
            if coef[j] != self.point[j] and self.slopes[j]:
                largest = max(largest, fabs(self.fallen(coef[j]) - self.fallen(self.point[j])))
        return largest

    cdef void move_to(self, const double[::1] coef) noexcept nogil:
        cdef Py_ssize_t j
        cdef double lost
        copy(coef, self.point)
        self.offset = 0
        for j in range(self.size):
            lost = self.slopes[j] * self.fallen(coef[j])
            self.weights[j] = self.slopes[j] - lost
            if lost:
                self.offset += lost * (min(fabs(coef[j]), self.stop) + self.start) / 2

    cdef bint follow(self, Tangent part, const Py_ssize_t[::1] index) noexcept nogil:
        cdef Py_ssize_t k
        cdef bint changes = False
        for k in range(index.shape[0]):
            changes |= self.weights[index[k]] != part.weights[k]
            self.point[index[k]] = part.point[k]
        if changes:
            self.move_to(self.point)
        return changes

    def touches(self, const double[::1] coef):
        """Return whether this is also the tangent at `coef`."""
        return self.change_at(coef) == 0

    cpdef Penalty restrict(self, const Py_ssize_t[::1] index):
        """Only the sieve follows the moves of a part, so any other caller gets a fixed norm."""
        return self.norm.restrict(index)

    cdef Tangent part(self, const Py_ssize_t[::1] index):
        chosen = np.asarray(index)
        return Tangent(
            self.slopes.base[chosen], self.signs[chosen], self.start, self.stop,
            self.point.base[chosen],
        )

    cdef double value(self, const double[::1] coef) except? -1 nogil:
        return self.norm.value(coef)

    cdef void prox(
        self, const double[::1] point, const double[::1] steps, double[::1] out, Jacobian jacobian
    ) noexcept nogil:
        self.norm.prox(point, steps, out, jacobian)

    cdef void plain_prox(self, const double[::1] point, double step) noexcept nogil:
        self.norm.plain_prox(point, step)

    cdef double dual_norm(self, const double[::1] correlation) noexcept nogil:
        return self.norm.dual_norm(correlation)

    cdef double conjugate(self, const double[::1] correlation, double factor) except? -1 nogil:
        return 0

    cdef double correlation_limit(self, Py_ssize_t j) noexcept nogil:
        return self.weights[j]

    cdef Coordinate coordinate(self, Py_ssize_t j) noexcept nogil:
        return self.norm.coordinate(j)

    cdef void share_scale(self, double[::1] scale) noexcept nogil:
        self.norm.share_scale(scale)

    cdef void violation(
        self, const double[::1] coef, const double[::1] correlation, double alpha, double[::1] out
    ) noexcept nogil:
        self.norm.violation(coef, correlation, alpha, out)
