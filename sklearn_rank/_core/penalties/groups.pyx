"""Penalties on disjoint groups of coefficients.

A weight of 0 leaves its coefficients unpenalised, and an infinite one holds them at 0.
"""

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, copysign, fabs, sqrt

from ..jacobian cimport Jacobian
from ..losses.loss cimport Coordinate
from .penalty cimport Penalty, reach, share_similar_scales, shrink

import numpy as np

# Newton's method for a group's length or dual norm converges monotonically, mostly in ten steps.
cdef int MAX_NEWTON_STEPS = 200


cdef class Grouped(Penalty):
    # Group g holds the coordinates member[start[g]:start[g + 1]]. `weights` and `signs` are
    # by coordinate.
    cdef Py_ssize_t n_groups
    cdef const Py_ssize_t[::1] label, member, start
    cdef const double[::1] weights, signs

    def __init__(self, label, weights, signs=0):
        super().__init__(len(label))
        self.label = label
        self.weights = weights
        self.signs = np.full(self.size, signs, dtype=float)
        member = np.argsort(label, kind="stable")
        ordered = label[member]
        self.member = member
        self.start = np.concatenate([[0], np.flatnonzero(np.diff(ordered)) + 1, [self.size]])
        self.n_groups = self.start.shape[0] - 1 if self.size else 0

    cdef inline double allowed(self, const double[::1] values, Py_ssize_t j) noexcept nogil:
        """values[j], or 0 if coefficient j may not take its sign."""
        return 0.0 if values[j] * self.signs[j] < 0 else values[j]

    cdef void share_scale(self, double[::1] scale) noexcept nogil:
        cdef Py_ssize_t g, first
        for g in range(self.n_groups):
            first = self.start[g]
            share_similar_scales(scale, &self.member[first], self.start[g + 1] - first)


@cython.final
cdef class SparseGroup(Grouped):
    """sum_g weights_g (l1 * norm1(b_g) + l2_g * norm(b_g)), over the b with signs_j b_j >= 0.

    Each coordinate carries its group's entry of `weights` and of `l2`, which is positive. The
    penalty rises with each |b_j|, so its prox, dual norm and violations under sign constraints
    are the usual ones of a vector whose entries of the wrong sign have been set to 0.
    """

    cdef double l1
    cdef const double[::1] l2
    cdef bint has_signs

    def __init__(self, label, weights, const double[::1] l2, double l1, signs=0):
        super().__init__(label, weights, signs)
        self.l1 = l1
        self.l2 = l2
        cdef Py_ssize_t g, j
        for j in range(self.size):
            self.has_signs |= self.signs[j] != 0
        for g in range(self.n_groups):
            self.largest_block = max(self.largest_block, self.start[g + 1] - self.start[g])

    cdef inline Py_ssize_t leader(self, Py_ssize_t g) noexcept nogil:
        """A coordinate of group g, at which to read what its members share."""
        return self.member[self.start[g]]

    cdef inline double shrunk_norm(
        self, const double[::1] values, Py_ssize_t g, double threshold
    ) noexcept nogil:
        cdef Py_ssize_t k
        cdef double total = 0, value
        if not (threshold or self.has_signs):
            for k in range(self.start[g], self.start[g + 1]):
                total += values[self.member[k]] * values[self.member[k]]
            return sqrt(total)
        for k in range(self.start[g], self.start[g + 1]):
            value = shrink(self.allowed(values, self.member[k]), threshold)
            total += value * value
        return sqrt(total)

    cdef double value(self, const double[::1] coef) except? -1 nogil:
        cdef Py_ssize_t g, k
        cdef double total = 0, sizes
        for g in range(self.n_groups):
            sizes = 0
            for k in range(self.start[g], self.start[g + 1]):
                if coef[self.member[k]] * self.signs[self.member[k]] < 0:
                    return INFINITY
                sizes += fabs(coef[self.member[k]])
            if sizes != 0:
                total += self.weights[self.leader(g)] * (
                    self.l1 * sizes + self.l2[self.leader(g)] * self.shrunk_norm(coef, g, 0)
                )
        return total

    cdef void prox(
        self, const double[::1] point, const double[::1] steps, double[::1] out, Jacobian jacobian
    ) noexcept nogil:
        """Threshold each entry, then shorten each group."""
        cdef Py_ssize_t g, j, k
        cdef double step, length, threshold, shrinkage
        for g in range(self.n_groups):
            step = steps[self.leader(g)] * self.weights[self.leader(g)]
            if 0 < step < INFINITY and not self.has_one_step(steps, g):
                self.prox_of_group(point, steps, g, out, jacobian)
                continue
            length = self.shrunk_norm(point, g, step * self.l1) if step < INFINITY else 0.0
            threshold = step * self.l2[self.leader(g)]
            shrinkage = 1 - threshold / length if length > threshold else 0.0
            for k in range(self.start[g], self.start[g + 1]):
                j = self.member[k]
                out[j] = 0
                if shrinkage:
                    out[j] = shrinkage * shrink(self.allowed(point, j), step * self.l1)
                if step == 0 and point[j] * self.signs[j] >= 0:
                    # The map is the identity, at 0 too.
                    jacobian.add(j, 1)
                    jacobian.close(1, 1)
                elif out[j] != 0:
                    jacobian.add(j, out[j])
            jacobian.close(1, shrinkage)

    cdef inline bint has_one_step(self, const double[::1] steps, Py_ssize_t g) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.start[g] + 1, self.start[g + 1]):
            if steps[self.member[k]] != steps[self.leader(g)]:
                return False
        return True

    cdef void prox_of_group(
        self, const double[::1] point, const double[::1] steps, Py_ssize_t g, double[::1] out,
        Jacobian jacobian,
    ) noexcept nogil:
        """The prox of one group with unequal steps.

        Let z be the thresholded point, and t_j the step times the factor on the group's norm. Then
        b_j = d_j z_j with d_j = s / (s + t_j), where the length s of b solves norm(z / (s + t)) = 1
        or else is 0. The reciprocal of that norm is concave in s, so Newton's method finds the root
        from below. The Jacobian is sqrt(d) (I + k k') sqrt(d), with
        k_j = b_j sqrt((1 - d_j) / sum(d b^2)).
        """
        cdef Py_ssize_t j, k, first = self.start[g], stop = self.start[g + 1]
        cdef double weight = self.weights[self.leader(g)], factor = weight * self.l2[self.leader(g)]
        cdef double length = 0, squares, slope, inverse, share, rest, kept = 0, lost = 0
        cdef int _
        for k in range(first, stop):
            j = self.member[k]
            out[j] = shrink(self.allowed(point, j), steps[j] * weight * self.l1)
            length = max(length, fabs(out[j]) - steps[j] * factor)
        for _ in range(MAX_NEWTON_STEPS):
            squares = slope = 0
            for k in range(first, stop):
                j = self.member[k]
                inverse = 1 / (length + steps[j] * factor)
                share = (out[j] * inverse) * (out[j] * inverse)
                squares += share
                slope += share * inverse
            if not squares > 1 + 2 * DBL_EPSILON:
                break
            length += (sqrt(squares) - 1) * squares / slope
        for k in range(first, stop):
            j = self.member[k]
            inverse = 1 / (length + steps[j] * factor)
            share, rest = length * inverse, steps[j] * factor * inverse
            out[j] *= share
            if out[j] != 0:
                kept += share * out[j] * out[j]
                lost += rest * out[j] * out[j]
                jacobian.add_scaled(j, sqrt(rest) * out[j], sqrt(share))
        jacobian.close(1 + lost / kept, 1)

    cdef double conjugate(self, const double[::1] correlation, double factor) except? -1 nogil:
        return 0

    cpdef Penalty restrict(self, const Py_ssize_t[::1] index):
        return SparseGroup(
            np.take(self.label, index), np.take(self.weights, index), np.take(self.l2, index),
            self.l1, np.take(self.signs, index),
        )

    cdef double dual_norm(self, const double[::1] correlation) noexcept nogil:
        """The least s with norm(shrink(c_g, s * weight * l1)) <= s * weight * l2 in every group.

        Most groups satisfy this at the s of those before them. For the others, the difference of
        the two sides is convex and falls with s, so Newton's method finds the root from below.
        """
        cdef Py_ssize_t g, k
        cdef double largest = 0, l1, l2, length, sizes, step
        cdef int _
        for g in range(self.n_groups):
            l1 = self.weights[self.leader(g)] * self.l1
            l2 = self.weights[self.leader(g)] * self.l2[self.leader(g)]
            for _ in range(MAX_NEWTON_STEPS if l2 < INFINITY else 0):
                length, sizes = self.shrunk_norm(correlation, g, largest * l1), 0
                if not length > largest * l2:
                    break
                if not l2:
                    return INFINITY
                for k in range(self.start[g], self.start[g + 1]):
                    sizes += fabs(shrink(self.allowed(correlation, self.member[k]), largest * l1))
                step = (length - largest * l2) / (l2 + l1 * sizes / length)
                largest += step
                if not step > DBL_EPSILON * largest:
                    break
        return largest

    cdef double correlation_limit(self, Py_ssize_t j) noexcept nogil:
        return self.weights[j]

    cdef Coordinate coordinate(self, Py_ssize_t j) noexcept nogil:
        return Coordinate(self.weights[j] * self.l1 if self.l1 else 0.0, 0, self.signs[j])

    cdef void write_blocks(self, Py_ssize_t[::1] stride, double[::1] norm_weight) noexcept nogil:
        cdef Py_ssize_t g, j, k
        for g in range(self.n_groups):
            for k in range(self.start[g], self.start[g + 1]):
                j = self.member[k]
                norm_weight[j] = self.weights[j] * self.l2[j]
                if norm_weight[j] and k + 1 < self.start[g + 1]:
                    stride[j] = self.member[k + 1] - j

    cdef void violation(
        self, const double[::1] coef, const double[::1] correlation, double alpha, double[::1] out
    ) noexcept nogil:
        """One value per group, so that the sieve takes its members together."""
        cdef Py_ssize_t g, j, k
        cdef double excess, weight, threshold
        cdef bint is_zero
        for g in range(self.n_groups):
            weight = self.weights[self.leader(g)]
            threshold = alpha * weight * self.l1 if weight < INFINITY else INFINITY
            excess = self.shrunk_norm(correlation, g, threshold) / self.l2[self.leader(g)]
            is_zero = True
            for k in range(self.start[g], self.start[g + 1]):
                is_zero &= coef[self.member[k]] == 0
            if is_zero:
                excess = max(excess - alpha * weight, 0.0)
            for k in range(self.start[g], self.start[g + 1]):
                j = self.member[k]
                out[j] = 0
                if excess and reach(correlation[j], self.signs[j]) >= threshold:
                    out[j] = excess


@cython.final
cdef class Exclusive(Grouped):
    """sum_g (sum_{j in g} weights_j |b_j|)^2 / 2."""

    cdef double value(self, const double[::1] coef) except? -1 nogil:
        cdef Py_ssize_t g, j, k
        cdef double total = 0, group
        for g in range(self.n_groups):
            group = 0
            for k in range(self.start[g], self.start[g + 1]):
                j = self.member[k]
                if coef[j] != 0:
                    group += self.weights[j] * fabs(coef[j])
            total += group * group / 2
        return total

    cdef void prox(
        self, const double[::1] point, const double[::1] steps, double[::1] out, Jacobian jacobian
    ) noexcept nogil:
        """Shrink each entry by its step and weight, times one threshold for the group."""
        cdef Py_ssize_t g, j, k
        cdef double threshold, following, total, squares = 0
        for g in range(self.n_groups):
            # Raise the threshold until the set of entries above it stops shrinking.
            threshold, following = -1, 0
            while following > threshold:
                threshold = following
                total = squares = 0
                for k in range(self.start[g], self.start[g + 1]):
                    j = self.member[k]
                    if fabs(point[j]) / (steps[j] * self.weights[j]) > threshold:
                        total += self.weights[j] * fabs(point[j])
                        squares += steps[j] * self.weights[j] * self.weights[j]
                following = total / (1 + squares)
            for k in range(self.start[g], self.start[g + 1]):
                j = self.member[k]
                out[j] = 0
                if 0 < self.weights[j] < INFINITY:
                    out[j] = shrink(point[j], threshold * steps[j] * self.weights[j])
                if out[j] != 0:
                    jacobian.add(j, copysign(sqrt(steps[j]) * self.weights[j], out[j]))
            jacobian.close(1 / (1 + squares), 1)
        for j in range(self.size):
            if self.weights[j] == 0:
                out[j] = point[j]
                jacobian.add(j, 1)
                jacobian.close(1, 1)

    cpdef Penalty restrict(self, const Py_ssize_t[::1] index):
        return Exclusive(np.take(self.label, index), np.take(self.weights, index))

    cdef double dual_norm(self, const double[::1] correlation) noexcept nogil:
        """No scaling can remove the correlation of an unpenalised coordinate."""
        cdef Py_ssize_t j
        for j in range(self.size):
            if self.weights[j] == 0 and self.allowed(correlation, j) != 0:
                return INFINITY
        return 0

    cdef double conjugate(self, const double[::1] correlation, double factor) except? -1 nogil:
        cdef Py_ssize_t g, j, k
        cdef double total = 0, largest
        for g in range(self.n_groups):
            largest = 0
            for k in range(self.start[g], self.start[g + 1]):
                j = self.member[k]
                if self.weights[j]:
                    largest = max(largest, fabs(correlation[j]) / self.weights[j])
            total += (factor * largest) * (factor * largest) / 2
        return total

    cdef double correlation_limit(self, Py_ssize_t j) noexcept nogil:
        return INFINITY if self.weights[j] else 0.0
