"""The penalty interface, separable penalties, and sums of penalties."""

cimport cython
from libc.math cimport INFINITY, NAN, fabs, sqrt

from ..blas cimport fill, inner, max_abs, norm

import numpy as np


cdef class Penalty:
    def __init__(self, Py_ssize_t size):
        self.size = size
        self.scratch_point = np.empty(size)
        self.scratch_steps = np.empty(size)
        self.scratch_out = np.empty(size)
        self.scratch_jacobian = Jacobian(size)

    cdef double value(self, const double[::1] coef) noexcept nogil:
        return NAN

    cdef void prox(
        self, const double[::1] point, const double[::1] steps, double[::1] out, Jacobian jacobian
    ) noexcept nogil:
        pass

    cpdef Penalty restrict(self, const Py_ssize_t[::1] index):
        raise NotImplementedError

    cdef void plain_prox(self, const double[::1] point, double step) noexcept nogil:
        fill(self.scratch_steps, step)
        self.scratch_jacobian.clear(0)
        self.prox(point, self.scratch_steps, self.scratch_out, self.scratch_jacobian)

    cdef double dual_norm(self, const double[::1] correlation) noexcept nogil:
        """Dinkelbach's iteration for max correlation'b / P(b): the prox is 0 from that level on."""
        cdef double level, size = self.value(correlation), ratio
        cdef int _
        if size == 0:
            return 0
        level = inner(correlation, correlation) / size
        for _ in range(100):
            self.plain_prox(correlation, level * (1 + 1e-13))
            size = self.value(self.scratch_out)
            ratio = inner(correlation, self.scratch_out) / size if size > 0 else 0.0
            if not ratio > level:
                break
            level = ratio
        return level

    cdef double conjugate(self, const double[::1] correlation, double factor) noexcept nogil:
        return 0

    cdef double correlation_limit(self, Py_ssize_t j) noexcept nogil:
        return 1

    cdef Coordinate coordinate(self, Py_ssize_t j) noexcept nogil:
        return Coordinate(NAN, NAN, False)

    cdef bint is_weighted_l1(self) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.size):
            if self.coordinate(j).ridge != 0:
                return False
        return True

    cdef void share_scale(self, double[::1] scale) noexcept nogil:
        fill(scale, norm(scale) / sqrt(self.size))

    cdef void pressure(
        self, const double[::1] coef, const double[::1] correlation, double alpha, double[::1] out
    ) noexcept nogil:
        # A short step, so that the nonzero coefficients keep their places.
        cdef double step = 1e-3 * max_abs(coef) / max_abs(correlation)
        cdef Py_ssize_t j
        if not 0 < step < INFINITY:
            step = 1e-3 / alpha
        for j in range(self.size):
            self.scratch_point[j] = coef[j] + step * correlation[j]
        self.plain_prox(self.scratch_point, step * alpha)
        for j in range(self.size):
            out[j] = fabs(self.scratch_out[j]) / step

    def value_at(self, const double[::1] coef):
        """Return the penalty."""
        return self.value(coef)

    def prox_at(self, const double[::1] point, double step):
        """Return the proximal point and the Jacobian, which the next call overwrites."""
        self.plain_prox(point, step)
        return np.array(self.scratch_out), self.scratch_jacobian

    def dual_norm_at(self, const double[::1] correlation):
        """Return the dual norm, or 0 for a penalty that grows faster than a norm."""
        cdef double result
        with nogil:
            result = self.dual_norm(correlation)
        return result

    def correlation_limits(self):
        """Return the limit of each correlation; 0 marks an unpenalised coefficient."""
        cdef double[::1] limits = np.empty(self.size)
        cdef Py_ssize_t j
        for j in range(self.size):
            limits[j] = self.correlation_limit(j)
        return np.asarray(limits)


@cython.final
cdef class Separable(Penalty):
    """sum_j weights_j |b_j| + ridge * b_j^2 / 2, over b >= 0 if `positive`."""

    cdef const double[::1] weights
    cdef double ridge
    cdef bint positive

    def __init__(self, const double[::1] weights, double ridge=0, bint positive=False):
        super().__init__(weights.shape[0])
        self.weights = weights
        self.ridge = ridge
        self.positive = positive
        self.separable = True

    cdef inline double reach(self, double value) noexcept nogil:
        return value if self.positive else fabs(value)

    cdef double value(self, const double[::1] coef) noexcept nogil:
        cdef Py_ssize_t j
        cdef double total = 0
        for j in range(self.size):
            if coef[j] != 0:
                if self.reach(coef[j]) < 0:
                    return INFINITY
                total += fabs(coef[j]) * (self.weights[j] + self.ridge * fabs(coef[j]) / 2)
        return total

    cdef void prox(
        self, const double[::1] point, const double[::1] steps, double[::1] out, Jacobian jacobian
    ) noexcept nogil:
        cdef Py_ssize_t j
        cdef double threshold, gain
        for j in range(self.size):
            threshold = steps[j] * self.weights[j]
            if self.reach(point[j]) < threshold:
                out[j] = 0
                continue
            gain = 1 / (1 + steps[j] * self.ridge)
            out[j] = gain * shrink(point[j], threshold)
            jacobian.add(j, 1)
            jacobian.close(gain, 0)

    cpdef Penalty restrict(self, const Py_ssize_t[::1] index):
        return Separable(np.asarray(self.weights).take(index), self.ridge, self.positive)

    cdef double dual_norm(self, const double[::1] correlation) noexcept nogil:
        cdef Py_ssize_t j
        cdef double largest = 0
        if self.ridge:
            return 0
        for j in range(self.size):
            if self.reach(correlation[j]) > largest * self.weights[j]:
                largest = self.reach(correlation[j]) / self.weights[j]
        return largest

    cdef double conjugate(self, const double[::1] correlation, double factor) noexcept nogil:
        cdef Py_ssize_t j
        cdef double total = 0, excess
        if not self.ridge:
            return 0
        for j in range(self.size):
            excess = max(factor * self.reach(correlation[j]) - self.weights[j], 0.0)
            total += excess * excess
        return total / (2 * self.ridge)

    cdef double correlation_limit(self, Py_ssize_t j) noexcept nogil:
        return INFINITY if self.ridge else self.weights[j]

    cdef Coordinate coordinate(self, Py_ssize_t j) noexcept nogil:
        return Coordinate(self.weights[j], self.ridge, self.positive)

    cdef void share_scale(self, double[::1] scale) noexcept nogil:
        pass

    cdef void pressure(
        self, const double[::1] coef, const double[::1] correlation, double alpha, double[::1] out
    ) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.size):
            out[j] = max(self.reach(correlation[j]) - alpha * self.weights[j], 0.0)


@cython.final
cdef class Sum(Penalty):
    """One penalty on the first coordinates plus another on the rest."""

    cdef Penalty head, tail
    cdef Py_ssize_t split

    def __init__(self, Penalty head, Penalty tail):
        super().__init__(head.size + tail.size)
        self.head, self.tail, self.split = head, tail, head.size
        self.separable = head.separable and tail.separable

    cdef double value(self, const double[::1] coef) noexcept nogil:
        return self.head.value(coef[:self.split]) + self.tail.value(coef[self.split:])

    cdef void prox(
        self, const double[::1] point, const double[::1] steps, double[::1] out, Jacobian jacobian
    ) noexcept nogil:
        cdef Py_ssize_t split = self.split
        self.head.prox(point[:split], steps[:split], out[:split], jacobian)
        jacobian.offset += split
        self.tail.prox(point[split:], steps[split:], out[split:], jacobian)
        jacobian.offset -= split

    cpdef Penalty restrict(self, const Py_ssize_t[::1] index):
        head, tail = np.split(index, [np.searchsorted(index, self.split)])
        if not len(tail):
            return self.head.restrict(head)
        if not len(head):
            return self.tail.restrict(tail - self.split)
        return Sum(self.head.restrict(head), self.tail.restrict(tail - self.split))

    cdef double dual_norm(self, const double[::1] correlation) noexcept nogil:
        return max(
            self.head.dual_norm(correlation[:self.split]),
            self.tail.dual_norm(correlation[self.split:]),
        )

    cdef double conjugate(self, const double[::1] correlation, double factor) noexcept nogil:
        return (
            self.head.conjugate(correlation[:self.split], factor)
            + self.tail.conjugate(correlation[self.split:], factor)
        )

    cdef double correlation_limit(self, Py_ssize_t j) noexcept nogil:
        if j < self.split:
            return self.head.correlation_limit(j)
        return self.tail.correlation_limit(j - self.split)

    cdef Coordinate coordinate(self, Py_ssize_t j) noexcept nogil:
        return self.head.coordinate(j) if j < self.split else self.tail.coordinate(j - self.split)

    cdef void share_scale(self, double[::1] scale) noexcept nogil:
        self.head.share_scale(scale[:self.split])
        self.tail.share_scale(scale[self.split:])

    cdef void pressure(
        self, const double[::1] coef, const double[::1] correlation, double alpha, double[::1] out
    ) noexcept nogil:
        cdef Py_ssize_t split = self.split
        self.head.pressure(coef[:split], correlation[:split], alpha, out[:split])
        self.tail.pressure(coef[split:], correlation[split:], alpha, out[split:])
