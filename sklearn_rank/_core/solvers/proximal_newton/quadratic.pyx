"""An active-set method for a quadratic that is given by its matrix, plus a separable penalty.

Problem: minimise -g'd + d'Gd / 2 + sum_j t_j |b_j| + ridge_j b_j^2 / 2 over b = start + d.

Update: with the support S and its signs fixed, the minimum is where descent_S = s * signs * t_S,
for s = 1. (For the square-root loss s is its `divisor`.) The method walks towards that point, drops
the features that reach 0 on the way, and then adds those with abs(descent) > s t. Each change
updates the Cholesky factor R of G on the support, which is kept from one solve to the next.

Stop: when no feature is left to add.

Names: `gram` is G, `threshold` is t, `descent` is g - Gd - ridge * b, and `factor` is R.
"""

cimport cython
from libc.math cimport INFINITY, copysign, fabs, sqrt
from libc.string cimport memmove

from ...blas cimport (
    add_outer, check_signals_after, combine, copy, dot, factor_tile, fill, rotate, triangular_solve,
)
from ...losses.loss cimport Coordinate
from ...ordering cimport keep_strongest
from ...penalties.penalty cimport reach

import numpy as np

from ...._utils.memory import allocate

# These change only the speed, since every caller checks the result against its own problem.
# A column with less than this share of its squares outside the support's span lies in it.
cdef double DEPENDENT = 1e-12
# When dependent features are exchanged, a rate or weight below this share of its terms counts as 0.
cdef double FLAT = 1e-9
# A violation below this share of the threshold is a rounding error.
cdef double ROUNDING = 1e-11
# A round adds up to LEAST_ROOM features, plus ROOM_SHARE times the support.
cdef Py_ssize_t LEAST_ROOM = 8
cdef double ROOM_SHARE = 0.33
# If more than this share of the support changes, a new factor costs less than the updates. That
# makes trimmed searches on tables of some hundred rows up to 1.6 times faster.
cdef double REFACTOR_SHARE = 0.15
# Rounding can make the method cycle, so it ends after MAX_ROUNDS rounds.
cdef int MAX_ROUNDS = 60


@cython.final
cdef class Quadratic:
    def __init__(self, Py_ssize_t n_features, Py_ssize_t rank, RadialLoss loss=None):
        """`rank` bounds that of the matrix with the ridge added."""
        cdef double[:, ::1] vectors = np.zeros((10, n_features))
        self.factor, self.gram = allocate(rank, rank), np.zeros((n_features, n_features))
        self.coef, self.descent, self.sign = vectors[0], vectors[1], vectors[2]
        self.threshold, self.ridge, self.violation = vectors[3], vectors[4], vectors[5]
        self.scratch, self.overlap, self.subgradient = vectors[6], vectors[7], vectors[8]
        self.direction = vectors[9]
        self.required_sign = np.zeros(n_features)
        self.support = np.empty(rank, dtype=np.intp)
        self.loss = loss

    cdef void forget(self) noexcept nogil:
        self.size = 0
        fill(self.sign, 0)

    cdef void set_penalty(self, Penalty penalty, double alpha) noexcept nogil:
        cdef Py_ssize_t j
        cdef Coordinate own
        for j in range(self.coef.shape[0]):
            own = penalty.coordinate(j)
            if self.size and self.ridge[j] != alpha * own.ridge:
                self.forget()
            self.threshold[j], self.ridge[j] = alpha * own.threshold, alpha * own.ridge
            self.required_sign[j] = own.required_sign

    cdef int minimise(self, const double[::1] start, const double[::1] gradient) except -1 nogil:
        copy(start, self.coef)
        return self.minimise_again(start, gradient)

    cdef int minimise_again(
        self, const double[::1] start, const double[::1] gradient
    ) except -1 nogil:
        cdef Py_ssize_t j, m = self.coef.shape[0]
        cdef int number
        for number in range(MAX_ROUNDS):
            for j in range(m):
                self.descent[j] = gradient[j] - self.ridge[j] * self.coef[j]
                self.scratch[j] = self.coef[j] - start[j]
            combine(self.gram, self.scratch, -1, self.descent)
            self.work += m * (self.size + 20.0)
            if number == 0:
                self.sync_support()
            else:
                # Measured from the minimum on the support, where the two are equal.
                copy(self.subgradient, self.overlap)
            if not self.add_violators(1) and number:
                break
            self.descend()
        return 0

    cdef double step_squares(
        self, const double[::1] start, const double[::1] gradient
    ) noexcept nogil:
        cdef Py_ssize_t j
        cdef double total = 0
        for j in range(self.coef.shape[0]):
            total += (self.coef[j] - start[j]) * (gradient[j] - self.descent[j])
        return total

    cdef void add_outer_product(self, double sign, const double[::1] vector) noexcept nogil:
        cdef Py_ssize_t k, m = self.coef.shape[0]
        cdef double* tail = &self.direction[0]
        add_outer(&self.gram[0, 0], m, m, m, sign, &vector[0], &vector[0])
        self.work += m * m + 1.5 * self.size * self.size
        for k in range(self.size):
            tail[k] = vector[self.support[k]]
        if not update_factor(&self.factor[0, 0], self.size, self.factor.shape[1], sign, tail):
            self.forget()

    cdef int sync_support(self) except -1 nogil:
        cdef Py_ssize_t j, k, changes = 0, m = self.coef.shape[0]
        for j in range(m):
            changes += (self.coef[j] != 0) != (self.sign[j] != 0)
        if changes > 2 + REFACTOR_SHARE * self.size:
            self.factor_afresh()
        for k in range(self.size - 1, -1, -1):
            if self.coef[self.support[k]] == 0:
                self.remove(k)
        for k in range(self.size):
            j = self.support[k]
            self.sign[j] = copysign(1, self.coef[j])
            self.overlap[k], self.subgradient[k] = self.descent[j], self.sign[j] * self.threshold[j]
        self.solve(True, self.overlap)
        self.solve(True, self.subgradient)
        for j in range(m):
            if self.coef[j] != 0 and self.sign[j] == 0:
                self.add(j, copysign(1, self.coef[j]))
                check_signals_after(self.size * self.size)
        return 0

    cdef void factor_afresh(self) noexcept nogil:
        """Factor all nonzero features at once, up to the first that depends on those before."""
        cdef Py_ssize_t i, j, k, count = 0
        self.forget()
        for j in range(self.coef.shape[0]):
            if self.coef[j] != 0 and count < self.support.shape[0]:
                self.support[count] = j
                count += 1
        for i in range(count):
            j = self.support[i]
            for k in range(i, count):
                self.factor[i, k] = self.gram[j, self.support[k]]
            self.factor[i, i] += self.ridge[j]
        self.work += count * count * (2 + count / 25.0)
        if not (count and factor_tile(&self.factor[0, 0], count, self.factor.shape[1])):
            return
        while self.size < count:
            k, j = self.size, self.support[self.size]
            if not self.factor[k, k] * self.factor[k, k] > DEPENDENT * self.gram[j, j]:
                break
            self.sign[j] = copysign(1, self.coef[j])
            self.size += 1

    cdef Py_ssize_t add_violators(self, double divisor) except -1 nogil:
        cdef Py_ssize_t j, count = 0
        cdef double excess
        for j in range(self.coef.shape[0]):
            self.violation[j] = 0
            excess = reach(self.descent[j], self.required_sign[j])
            excess -= (1 + ROUNDING) * divisor * self.threshold[j]
            if self.sign[j] == 0 and excess > 0 and self.gram[j, j] + self.ridge[j] > 0:
                self.violation[j] = excess / sqrt(self.gram[j, j] + self.ridge[j])
        keep_strongest(
            self.violation, LEAST_ROOM + <Py_ssize_t> (ROOM_SHARE * self.size), True, self.scratch
        )
        for j in range(self.coef.shape[0]):
            if self.violation[j] > 0:
                self.add(j, copysign(1, self.coef[j] or self.descent[j]))
                count += self.sign[j] != 0
                check_signals_after(self.size * self.size)
        return count

    cdef void descend(self) noexcept nogil:
        cdef Py_ssize_t k, blocking = 0
        cdef double divisor = 1, length, share, limit
        while self.size and blocking >= 0:
            if self.loss is not None:
                divisor = self.loss.divisor(
                    max(self.unexplained, 0.0),
                    dot(self.size, &self.subgradient[0], &self.subgradient[0]),
                )
            # Without a minimum, the objective falls along this ray until a sign changes.
            share, limit = 1, 1
            if divisor == INFINITY:
                share, limit, divisor = 0, INFINITY, 1
            for k in range(self.size):
                self.direction[k] = share * self.overlap[k] - divisor * self.subgradient[k]
            self.solve(False, self.direction)
            length = self.advance(limit, &blocking)
            if blocking >= 0:
                for k in range(self.size):
                    self.overlap[k] -= length * (
                        share * self.overlap[k] - divisor * self.subgradient[k]
                    )
                self.remove(blocking)
            self.work += 20.0 * self.size

    cdef void solve(self, bint transpose, double[::1] x) noexcept nogil:
        if self.size:
            triangular_solve(&self.factor[0, 0], self.size, self.factor.shape[1], transpose, &x[0])
        self.work += self.size * (self.size / 2.0 + 30)

    cdef void add(self, Py_ssize_t j, double sign) noexcept nogil:
        """Append a feature. One in the support's span replaces another, or stays outside."""
        cdef Py_ssize_t k
        cdef double squares = self.gram[j, j] + self.ridge[j], left, subgradient, overlap
        cdef double* column = &self.direction[0]
        while True:
            for k in range(self.size):
                column[k] = self.gram[j, self.support[k]]
            self.solve(True, self.direction)
            self.work += 10.0 * self.size
            left = squares - dot(self.size, column, column)
            subgradient = sign * self.threshold[j] - dot(self.size, column, &self.subgradient[0])
            if left > DEPENDENT * squares and self.size < self.support.shape[0]:
                break
            if not self.exchange(j, sign, subgradient):
                return
        left = sqrt(left)
        overlap = (self.descent[j] - dot(self.size, column, &self.overlap[0])) / left
        column[self.size] = left
        for k in range(self.size + 1):
            self.factor[k, self.size] = column[k]
        self.support[self.size], self.sign[j] = j, sign
        self.overlap[self.size], self.subgradient[self.size] = overlap, subgradient / left
        self.unexplained -= overlap * overlap
        self.size += 1

    cdef bint exchange(self, Py_ssize_t j, double sign, double rate) noexcept nogil:
        """Move a dependent feature against the support: only the penalty changes, at `rate`.

        Returns whether a member made way for it.
        """
        cdef Py_ssize_t k, other, blocking
        cdef bint involved
        cdef double length, squares = self.gram[j, j] + self.ridge[j]
        cdef double size = self.threshold[j] + sqrt(
            squares * dot(self.size, &self.subgradient[0], &self.subgradient[0])
        )
        cdef double way = sign if sign * rate < -FLAT * size else -sign
        cdef double limit = INFINITY if way == sign else fabs(self.coef[j])
        self.solve(False, self.direction)
        for k in range(self.size):
            other = self.support[k]
            # A member that takes part only by rounding error would block at a huge distance.
            involved = self.direction[k] ** 2 * self.gram[other, other] > FLAT * FLAT * squares
            self.direction[k] *= -way * involved
        length = self.advance(limit, &blocking)
        if length < INFINITY:
            self.coef[j] += way * length
        if blocking >= 0:
            self.remove(blocking)
        return blocking >= 0

    cdef double advance(self, double limit, Py_ssize_t* blocking) noexcept nogil:
        """Go along `direction` until a member reaches 0, if that comes before `limit`."""
        cdef Py_ssize_t j, k
        cdef double length = limit, closing
        blocking[0] = -1
        for k in range(self.size):
            j = self.support[k]
            closing = -self.sign[j] * self.direction[k]
            if self.sign[j] * self.coef[j] < length * closing and closing > 0 and (
                self.threshold[j] > 0 or self.required_sign[j]
            ):
                length, blocking[0] = max(self.sign[j] * self.coef[j], 0.0) / closing, k
        if 0 < length < INFINITY:
            for k in range(self.size):
                self.coef[self.support[k]] += length * self.direction[k]
        return length

    cdef void remove(self, Py_ssize_t position) noexcept nogil:
        """Delete a column of R, and rotate the rows below it back to a triangle."""
        cdef Py_ssize_t k, first
        cdef double cosine, sine, length
        self.coef[self.support[position]] = self.sign[self.support[position]] = 0
        self.size -= 1
        for k in range(self.size + 1):
            first = max(position, k - 1)
            memmove(
                &self.factor[k, first], &self.factor[k, first] + 1,
                (self.size - first) * sizeof(double),
            )
        for k in range(position, self.size):
            self.support[k] = self.support[k + 1]
            cosine, sine = self.factor[k, k], self.factor[k + 1, k]
            length = sqrt(cosine * cosine + sine * sine)
            cosine, sine = cosine / length, sine / length
            rotate(self.size - k, cosine, sine, &self.factor[k, k], &self.factor[k + 1, k])
            rotate_pair(cosine, sine, &self.overlap[k])
            rotate_pair(cosine, sine, &self.subgradient[k])
        self.unexplained += self.overlap[self.size] * self.overlap[self.size]
        self.work += (self.size - position) * (self.size + 100.0)


cdef bint update_factor(
    double* factor, Py_ssize_t size, Py_ssize_t stride, double sign, double* vector
) noexcept nogil:
    """Rotate the vector into R: by plane rotations to add it, and hyperbolic ones to remove it."""
    cdef Py_ssize_t k
    cdef double squares, cosine, sine
    for k in range(size):
        squares = factor[0] * factor[0]
        if not squares + sign * vector[k] * vector[k] > 1e-6 * squares:
            return False
        cosine = factor[0] / sqrt(squares + sign * vector[k] * vector[k])
        sine = cosine * vector[k] / factor[0]
        if sign > 0:
            rotate(size - k, cosine, sine, factor, vector + k)
        else:
            rotate_hyperbolic(size - k, cosine, sine, factor, vector + k)
        factor += stride + 1
    return True


cdef inline void rotate_pair(double cosine, double sine, double* pair) noexcept nogil:
    pair[0], pair[1] = cosine * pair[0] + sine * pair[1], cosine * pair[1] - sine * pair[0]


cdef inline void rotate_hyperbolic(
    Py_ssize_t size, double cosh, double sinh, double* x, double* y
) noexcept nogil:
    """A hyperbolic rotation. Taking y from the new x keeps it stable."""
    cdef Py_ssize_t k
    cdef double inverse = 1 / cosh, ratio = sinh / cosh
    for k in range(size):
        x[k] = cosh * x[k] - sinh * y[k]
        y[k] = inverse * y[k] - ratio * x[k]
