"""Penalties on disjoint groups of coefficients."""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt

from ..jacobian cimport Jacobian
from .penalty cimport Penalty, shrink

import numpy as np


cdef class Grouped(Penalty):
    # Group g holds the coordinates member[start[g]:start[g + 1]]. `weights` is by coordinate.
    cdef Py_ssize_t n_groups
    cdef const Py_ssize_t[::1] label, member, start
    cdef const double[::1] weights

    def __init__(self, label, weights):
        super().__init__(len(label))
        self.label = label
        self.weights = weights
        member = np.argsort(label, kind="stable")
        ordered = label[member]
        self.member = member
        self.start = np.concatenate([[0], np.flatnonzero(np.diff(ordered)) + 1, [self.size]])
        self.n_groups = self.start.shape[0] - 1 if self.size else 0

    cdef void share_scale(self, double[::1] scale) noexcept nogil:
        cdef Py_ssize_t g, k
        cdef double total
        for g in range(self.n_groups):
            total = 0
            for k in range(self.start[g], self.start[g + 1]):
                total += scale[self.member[k]] * scale[self.member[k]]
            for k in range(self.start[g], self.start[g + 1]):
                scale[self.member[k]] = sqrt(total / (self.start[g + 1] - self.start[g]))


@cython.final
cdef class SparseGroup(Grouped):
    """l1 * norm1(b) + sum_g weight_g * norm(b_g); each coordinate carries its group's weight."""

    cdef double l1

    def __init__(self, label, weights, double l1):
        super().__init__(label, weights)
        self.l1 = l1

    cdef inline double weight(self, Py_ssize_t g) noexcept nogil:
        return self.weights[self.member[self.start[g]]]

    cdef inline double shrunk_norm(
        self, const double[::1] values, Py_ssize_t g, double threshold
    ) noexcept nogil:
        cdef Py_ssize_t k
        cdef double total = 0, value
        for k in range(self.start[g], self.start[g + 1]):
            value = shrink(values[self.member[k]], threshold)
            total += value * value
        return sqrt(total)

    cdef double value(self, const double[::1] coef) noexcept nogil:
        cdef Py_ssize_t g, j
        cdef double total = 0
        for j in range(self.size):
            total += self.l1 * fabs(coef[j])
        for g in range(self.n_groups):
            total += self.weight(g) * self.shrunk_norm(coef, g, 0)
        return total

    cdef void prox(
        self, const double[::1] point, const double[::1] steps, double[::1] out, Jacobian jacobian
    ) noexcept nogil:
        cdef Py_ssize_t g, j, k
        cdef double step, length, kept
        for g in range(self.n_groups):
            step = steps[self.member[self.start[g]]]
            length = self.shrunk_norm(point, g, step * self.l1)
            kept = 1 - step * self.weight(g) / length if length > step * self.weight(g) else 0.0
            for k in range(self.start[g], self.start[g + 1]):
                j = self.member[k]
                out[j] = kept * shrink(point[j], step * self.l1) if kept else 0.0
                if out[j] != 0:
                    jacobian.add(j, out[j])
            jacobian.close(1, kept)

    cpdef Penalty restrict(self, const Py_ssize_t[::1] index):
        return SparseGroup(np.take(self.label, index), np.take(self.weights, index), self.l1)

    cdef double dual_norm(self, const double[::1] correlation) noexcept nogil:
        cdef Py_ssize_t g
        cdef double largest = 0
        if self.l1:
            return Penalty.dual_norm(self, correlation)
        for g in range(self.n_groups):
            largest = max(largest, self.shrunk_norm(correlation, g, 0) / self.weight(g))
        return largest

    cdef void pressure(
        self, const double[::1] coef, const double[::1] correlation, double alpha, double[::1] out
    ) noexcept nogil:
        """One value per group, so that the sieve takes its members together."""
        cdef Py_ssize_t g, j, k
        cdef double excess
        for g in range(self.n_groups):
            excess = self.shrunk_norm(correlation, g, alpha * self.l1) / self.weight(g)
            if self.shrunk_norm(coef, g, 0) == 0:
                excess = max(excess - alpha, 0.0)
            for k in range(self.start[g], self.start[g + 1]):
                j = self.member[k]
                out[j] = excess if fabs(correlation[j]) >= alpha * self.l1 else 0.0


@cython.final
cdef class Exclusive(Grouped):
    """sum_g (sum_{j in g} weights_j |b_j|)^2 / 2."""

    cdef double value(self, const double[::1] coef) noexcept nogil:
        cdef Py_ssize_t g, k
        cdef double total = 0, group
        for g in range(self.n_groups):
            group = 0
            for k in range(self.start[g], self.start[g + 1]):
                group += self.weights[self.member[k]] * fabs(coef[self.member[k]])
            total += group * group / 2
        return total

    cdef void prox(
        self, const double[::1] point, const double[::1] steps, double[::1] out, Jacobian jacobian
    ) noexcept nogil:
        cdef Py_ssize_t g, j, k
        cdef double step, level, previous, total, squares = 0
        for g in range(self.n_groups):
            step = steps[self.member[self.start[g]]]
            # Raise the threshold until the set of entries above it stops shrinking.
            previous, level = -1, 0
            while level > previous:
                previous = level
                total = squares = 0
                for k in range(self.start[g], self.start[g + 1]):
                    j = self.member[k]
                    if fabs(point[j]) > level * self.weights[j]:
                        total += self.weights[j] * fabs(point[j])
                        squares += self.weights[j] * self.weights[j]
                level = step * total / (1 + step * squares)
            for k in range(self.start[g], self.start[g + 1]):
                j = self.member[k]
                out[j] = shrink(point[j], previous * self.weights[j])
                if out[j] != 0:
                    jacobian.add(j, self.weights[j] if out[j] > 0 else -self.weights[j])
            jacobian.close(1 / (1 + step * squares), 1)

    cpdef Penalty restrict(self, const Py_ssize_t[::1] index):
        return Exclusive(np.take(self.label, index), np.take(self.weights, index))

    cdef double dual_norm(self, const double[::1] correlation) noexcept nogil:
        return 0

    cdef double conjugate(self, const double[::1] correlation, double factor) noexcept nogil:
        cdef Py_ssize_t g, k
        cdef double total = 0, largest
        for g in range(self.n_groups):
            largest = 0
            for k in range(self.start[g], self.start[g + 1]):
                largest = max(
                    largest, fabs(correlation[self.member[k]]) / self.weights[self.member[k]]
                )
            total += (factor * largest) * (factor * largest) / 2
        return total

    cdef double correlation_limit(self, Py_ssize_t j) noexcept nogil:
        return INFINITY
