"""The penalty interface, separable penalties, and sums of penalties."""

cimport cython
from cpython.ref cimport PyObject
from libc.math cimport INFINITY, fabs, sqrt

from ..blas cimport copy, fill, inner, max_abs, norm
from ..losses.loss cimport not_offered

import numpy as np

cdef extern from "Python.h":
    # Borrows an item without touching reference counts, so it needs no GIL.
    PyObject* borrow_item "PyTuple_GET_ITEM"(PyObject* items, Py_ssize_t position) nogil

# Dinkelbach's iteration converges faster than linearly, so it never comes near this limit.
cdef int MAX_DINKELBACH_STEPS = 100
# The prox is tried this far above the ratio so far, so that rounding cannot keep it from 0.
cdef double ROUNDING = 1e-13
# The step that measures a violation moves the coefficients by this share of the largest, which is
# too little to change their order. It affects only which features the sieve tries first.
cdef double SHORT_STEP = 1e-3
# Coupled coordinates share one step while the root mean square of their scales is within this
# factor of the smallest. The prox is then cheaper, but the problem's condition number grows by up
# to the square of the factor. It affects only the speed.
cdef double SIMILAR_SCALES = 10


cdef void share_similar_scales(
    double[::1] scale, const Py_ssize_t* members, Py_ssize_t count
) noexcept nogil:
    cdef Py_ssize_t k
    cdef double own, squares = 0, least = INFINITY
    for k in range(count):
        own = scale[members[k] if members else k]
        squares += own * own
        least = min(least, own)
    cdef double shared = sqrt(squares / count)
    if shared <= SIMILAR_SCALES * least:
        for k in range(count):
            scale[members[k] if members else k] = shared


cdef class Penalty:
    def __init__(self, Py_ssize_t size):
        if type(self) is Penalty:
            raise NotImplementedError("Penalty is an interface; use one of its subclasses.")
        cdef double[:, ::1] scratch = np.empty((3, size))
        self.size = size
        self.scratch_point = scratch[0]
        self.scratch_steps = scratch[1]
        self.scratch_out = scratch[2]
        self.scratch_jacobian = Jacobian(size)

    cdef double value(self, const double[::1] coef) except? -1 nogil:
        return not_offered(self, "value")

    cdef void prox(
        self, const double[::1] point, const double[::1] steps, double[::1] out, Jacobian jacobian
    ) noexcept nogil:
        not_offered(self, "prox")

    cpdef Penalty restrict(self, const Py_ssize_t[::1] index):
        not_offered(self, "restrict")

    cdef void plain_prox(self, const double[::1] point, double step) noexcept nogil:
        fill(self.scratch_steps, step)
        self.scratch_jacobian.clear(0)
        self.prox(point, self.scratch_steps, self.scratch_out, self.scratch_jacobian)

    cdef double dual_norm(self, const double[::1] correlation) noexcept nogil:
        """Dinkelbach's iteration for the largest ratio correlation'b / P(b).

        The prox with a step below that ratio is a b with a larger ratio than the step.
        """
        cdef double best, ratio, size = self.value(correlation)
        cdef int _
        if size == 0:
            return 0
        best = inner(correlation, correlation) / size
        for _ in range(MAX_DINKELBACH_STEPS):
            self.plain_prox(correlation, best * (1 + ROUNDING))
            size = self.value(self.scratch_out)
            ratio = inner(correlation, self.scratch_out) / size if size > 0 else 0.0
            if not ratio > best:
                break
            best = ratio
        return best

    cdef double conjugate(self, const double[::1] correlation, double factor) except? -1 nogil:
        return not_offered(self, "conjugate")

    cdef double correlation_limit(self, Py_ssize_t j) noexcept nogil:
        return 1

    cdef Coordinate coordinate(self, Py_ssize_t j) noexcept nogil:
        not_offered(self, "coordinate")

    cdef void write_blocks(self, Py_ssize_t[::1] stride, double[::1] norm_weight) noexcept nogil:
        """By default there are none."""

    cdef bint is_weighted_l1(self) noexcept nogil:
        cdef Py_ssize_t j
        if not self.separable:
            return False
        for j in range(self.size):
            if self.coordinate(j).ridge != 0:
                return False
        return True

    cdef void share_scale(self, double[::1] scale) noexcept nogil:
        fill(scale, norm(scale) / sqrt(self.size))

    cdef void violation(
        self, const double[::1] coef, const double[::1] correlation, double alpha, double[::1] out
    ) noexcept nogil:
        """Take a short proximal gradient step, and see how fast each coefficient leaves 0."""
        cdef double step = SHORT_STEP * max_abs(coef) / max_abs(correlation)
        cdef Py_ssize_t j
        if not 0 < step < INFINITY:
            step = SHORT_STEP / alpha
        for j in range(self.size):
            self.scratch_point[j] = coef[j] + step * correlation[j]
        self.plain_prox(self.scratch_point, step * alpha)
        for j in range(self.size):
            out[j] = fabs(self.scratch_out[j]) / step

    def value_at(self, const double[::1] coef):
        """Return the penalty."""
        return self.value(coef)

    def prox_at(self, const double[::1] point, step):
        """Return the proximal point and the Jacobian, for one step or one per coordinate."""
        out, jacobian = np.empty(self.size), Jacobian(self.size)
        self.prox(point, np.full(self.size, step, dtype=float), out, jacobian)
        return out, jacobian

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
    """sum_j weights_j |b_j| + ridge_j b_j^2 / 2, over the b with signs_j b_j >= 0.

    `ridge` and `signs` are given once for all coordinates, or for each. An infinite weight
    holds its coefficient at 0. A path builds several of these penalties at every alpha, so of the
    scratch space they allocate only `scratch_out`.
    """

    # The constructor's arguments. Each is an array with an entry for every coordinate, or 0.
    cdef tuple arguments
    # `ridges` is set only if `has_ridge`, and `signs` (1, -1 or 0) only if `has_signs`.
    cdef const double[::1] weights, ridges, signs
    cdef bint has_ridge, has_signs

    def __init__(self, weights, ridge=0, signs=0):
        weights = np.asarray(weights)
        self.weights, self.size, self.separable = weights, len(weights), True
        self.largest_block = 1
        self.scratch_out = np.empty(self.size)
        self.has_ridge = ridge.any() if isinstance(ridge, np.ndarray) else ridge != 0
        self.has_signs = signs.any() if isinstance(signs, np.ndarray) else signs != 0
        if self.has_ridge:
            self.ridges = ridge = np.full(self.size, ridge, dtype=float)
        if self.has_signs:
            self.signs = signs = np.full(self.size, signs, dtype=float)
        self.arguments = weights, ridge, signs

    cdef inline double ridge(self, Py_ssize_t j) noexcept nogil:
        return self.ridges[j] if self.has_ridge else 0.0

    cdef inline double required_sign(self, Py_ssize_t j) noexcept nogil:
        return self.signs[j] if self.has_signs else 0.0

    cdef inline double reach(self, Py_ssize_t j, double value) noexcept nogil:
        return reach(value, self.required_sign(j))

    cdef double value(self, const double[::1] coef) except? -1 nogil:
        cdef Py_ssize_t j
        cdef double total = 0
        for j in range(self.size):
            if coef[j] != 0:
                if self.reach(j, coef[j]) < 0:
                    return INFINITY
                total += fabs(coef[j]) * (self.weights[j] + self.ridge(j) * fabs(coef[j]) / 2)
        return total

    cdef inline double coordinate_prox(
        self, Py_ssize_t j, double point, double step
    ) noexcept nogil:
        if not self.reach(j, point) > step * self.weights[j]:
            return 0
        return 1 / (1 + step * self.ridge(j)) * shrink(point, step * self.weights[j])

    cdef void prox(
        self, const double[::1] point, const double[::1] steps, double[::1] out, Jacobian jacobian
    ) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.size):
            # At the threshold either derivative is valid; an unpenalised 0 needs this one.
            if self.reach(j, point[j]) >= steps[j] * self.weights[j]:
                jacobian.add(j, 1)
                jacobian.close(1 / (1 + steps[j] * self.ridge(j)), 0)
            out[j] = self.coordinate_prox(j, point[j], steps[j])

    cdef void plain_prox(self, const double[::1] point, double step) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.size):
            self.scratch_out[j] = self.coordinate_prox(j, point[j], step)

    cpdef Penalty restrict(self, const Py_ssize_t[::1] index):
        chosen = np.asarray(index)
        return Separable(*[a[chosen] if type(a) is np.ndarray else 0 for a in self.arguments])

    cdef double dual_norm(self, const double[::1] correlation) noexcept nogil:
        """A coordinate with a ridge term allows any correlation."""
        cdef Py_ssize_t j
        cdef double largest = 0
        for j in range(self.size):
            if self.reach(j, correlation[j]) > largest * self.weights[j] and not self.ridge(j):
                largest = self.reach(j, correlation[j]) / self.weights[j]
        return largest

    cdef double conjugate(self, const double[::1] correlation, double factor) except? -1 nogil:
        cdef Py_ssize_t j
        cdef double total = 0, excess
        if not self.has_ridge:
            return 0
        for j in range(self.size):
            excess = factor * self.reach(j, correlation[j]) - self.weights[j]
            if excess > 0 and self.ridges[j]:
                total += excess * excess / self.ridges[j]
        return total / 2

    cdef double correlation_limit(self, Py_ssize_t j) noexcept nogil:
        return INFINITY if self.ridge(j) else self.weights[j]

    cdef Coordinate coordinate(self, Py_ssize_t j) noexcept nogil:
        return Coordinate(self.weights[j], self.ridge(j), self.required_sign(j))

    cdef void share_scale(self, double[::1] scale) noexcept nogil:
        """Each coordinate has a prox of its own, so the scales may stay unequal."""

    cdef void violation(
        self, const double[::1] coef, const double[::1] correlation, double alpha, double[::1] out
    ) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.size):
            out[j] = max(self.reach(j, correlation[j]) - alpha * self.weights[j], 0.0)


@cython.final
cdef class Sum(Penalty):
    """A sum of penalties, each on the next run of coordinates. `concatenate` builds one.

    Part k covers start[k]:start[k + 1]. Of the scratch space, a sum has only `scratch_out`.
    """

    cdef tuple parts
    cdef Py_ssize_t n_parts
    cdef Py_ssize_t[::1] start

    def __init__(self, *parts):
        cdef Penalty part
        self.parts, self.separable, self.largest_block = parts, True, 1
        self.start = np.zeros(len(parts) + 1, dtype=np.intp)
        for part in parts:
            self.size += part.size
            self.n_parts += 1
            self.start[self.n_parts] = self.size
            self.separable &= part.separable
            if self.largest_block and not part.separable:
                self.largest_block = part.largest_block and max(
                    self.largest_block, part.largest_block
                )
        self.scratch_out = np.empty(self.size)

    cdef inline PyObject* part(self, Py_ssize_t k) noexcept nogil:
        return borrow_item(<PyObject*> self.parts, k)

    cdef Py_ssize_t part_of(self, Py_ssize_t j) noexcept nogil:
        """The number of the part that holds coordinate j, by bisection."""
        cdef Py_ssize_t low = 0, high = self.n_parts, middle
        while high - low > 1:
            middle = (low + high) // 2
            if self.start[middle] <= j:
                low = middle
            else:
                high = middle
        return low

    cdef double value(self, const double[::1] coef) except? -1 nogil:
        cdef Py_ssize_t k
        cdef double total = 0
        for k in range(self.n_parts):
            total += (<Penalty> self.part(k)).value(coef[self.start[k]:self.start[k + 1]])
        return total

    cdef void prox(
        self, const double[::1] point, const double[::1] steps, double[::1] out, Jacobian jacobian
    ) noexcept nogil:
        cdef Py_ssize_t k, first, stop
        for k in range(self.n_parts):
            first, stop = self.start[k], self.start[k + 1]
            jacobian.offset += first
            (<Penalty> self.part(k)).prox(
                point[first:stop], steps[first:stop], out[first:stop], jacobian
            )
            jacobian.offset -= first

    cdef void plain_prox(self, const double[::1] point, double step) noexcept nogil:
        cdef Py_ssize_t k, first, stop
        for k in range(self.n_parts):
            first, stop = self.start[k], self.start[k + 1]
            (<Penalty> self.part(k)).plain_prox(point[first:stop], step)
            copy((<Penalty> self.part(k)).scratch_out, self.scratch_out[first:stop])

    cpdef Penalty restrict(self, const Py_ssize_t[::1] index):
        cdef Py_ssize_t[::1] local = np.empty(index.shape[0], dtype=np.intp)
        cdef Py_ssize_t k, first, stop = 0
        cdef list parts = []
        for k in range(self.n_parts):
            first = stop
            while stop < index.shape[0] and index[stop] < self.start[k + 1]:
                local[stop] = index[stop] - self.start[k]
                stop += 1
            if stop > first:
                parts.append((<Penalty> self.part(k)).restrict(local[first:stop]))
        return concatenate(parts)

    cdef double dual_norm(self, const double[::1] correlation) noexcept nogil:
        cdef Py_ssize_t k
        cdef double largest = 0, own
        for k in range(self.n_parts):
            own = (<Penalty> self.part(k)).dual_norm(correlation[self.start[k]:self.start[k + 1]])
            largest = max(largest, own)
        return largest

    cdef double conjugate(self, const double[::1] correlation, double factor) except? -1 nogil:
        cdef Py_ssize_t k, first, stop
        cdef double total = 0
        for k in range(self.n_parts):
            first, stop = self.start[k], self.start[k + 1]
            total += (<Penalty> self.part(k)).conjugate(correlation[first:stop], factor)
        return total

    cdef double correlation_limit(self, Py_ssize_t j) noexcept nogil:
        cdef Py_ssize_t k = self.part_of(j)
        return (<Penalty> self.part(k)).correlation_limit(j - self.start[k])

    cdef Coordinate coordinate(self, Py_ssize_t j) noexcept nogil:
        cdef Py_ssize_t k = self.part_of(j)
        return (<Penalty> self.part(k)).coordinate(j - self.start[k])

    cdef void write_blocks(self, Py_ssize_t[::1] stride, double[::1] norm_weight) noexcept nogil:
        cdef Py_ssize_t k, first, stop
        for k in range(self.n_parts):
            first, stop = self.start[k], self.start[k + 1]
            (<Penalty> self.part(k)).write_blocks(stride[first:stop], norm_weight[first:stop])

    cdef void share_scale(self, double[::1] scale) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.n_parts):
            (<Penalty> self.part(k)).share_scale(scale[self.start[k]:self.start[k + 1]])

    cdef void violation(
        self, const double[::1] coef, const double[::1] correlation, double alpha, double[::1] out
    ) noexcept nogil:
        cdef Py_ssize_t k, first, stop
        for k in range(self.n_parts):
            first, stop = self.start[k], self.start[k + 1]
            (<Penalty> self.part(k)).violation(
                coef[first:stop], correlation[first:stop], alpha, out[first:stop]
            )


def concatenate(penalties):
    """Return the sum of penalties that act on one run of coordinates after another.

    If all are `Separable`, so is the result, and solvers see no trace of the parts.
    """
    cdef Separable part
    if len(penalties) == 1:
        return penalties[0]
    if not all([isinstance(penalty, Separable) for penalty in penalties]):
        return Sum(*penalties)
    table, start = np.zeros((3, sum([penalty.size for penalty in penalties]))), 0
    for part in penalties:
        for k in range(3 if part.has_ridge or part.has_signs else 1):
            table[k, start:start + part.size] = part.arguments[k]
        start += part.size
    return Separable(*table)
