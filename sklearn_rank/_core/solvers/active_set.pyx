"""An active-set method for a radial loss with a weighted L1 penalty.

With the support S and its signs fixed, the minimum has a closed form: A_S'r = s t, where t holds
the signed thresholds and s is the loss's divisor. The method walks towards it, drops the features
that reach 0 on the way, and then adds violators. Each change updates the Cholesky factor R of the
support's Gram matrix, at a fraction of the cost of a Newton step.
"""

cimport cython
from libc.math cimport INFINITY, copysign, fabs, sqrt
from libc.string cimport memmove

from ..blas cimport add_gram, axpy, copy, dot, fill, inner, rotate, triangular_solve
from ..ordering cimport select
from ..problem cimport Problem
from .solver cimport Solver

import numpy as np

# A residual below this share of the response, in squares, gives no direction for the dual point.
cdef double EXACT_FIT = 1e-20
# A column with less than this share of its squares outside the support's span lies in it.
cdef double DEPENDENT = 1e-12
# The most work to spend, as a multiple of the successors' forecast.
cdef double BUDGET = 3


@cython.final
cdef class ActiveSet(Solver):
    """Exact, and indifferent to the conditioning until the normal equations lose their digits."""

    cdef double[::1] gram
    cdef double[:, ::1] factor
    cdef Py_ssize_t size
    # By position in the support: the feature, inv(R') A_S'r and inv(R') t.
    cdef Py_ssize_t[::1] support
    cdef double[::1] overlap, pull, direction
    # By feature; `sign` is 0 outside the support, and `residual_overlap` is A'r.
    cdef double[::1] coef, sign, threshold, residual_overlap, correlation, violation, candidates
    cdef double[::1] residual, dual
    # The squared distance of the residual from the support's span.
    cdef double unexplained
    cdef double last_work

    cdef bint accepts(self, Problem problem):
        return problem.loss.radial and problem.penalty.is_weighted_l1()

    cdef double forecast(self, Problem problem, Py_ssize_t nonzero) noexcept nogil:
        cdef double n = problem.loss.size, m = problem.n_features, k = min(nonzero, n)
        # The Gram matrix must not outgrow the columns.
        if m > 3 * n + 500:
            return INFINITY
        return n * m * (m / 24 + 10) + k * (0.3 * k * k + 5e3) + 5e4

    cdef int attach(self, Problem problem) except -1:
        cdef Py_ssize_t j, m = problem.n_features, most = min(m, problem.loss.size)
        cdef Py_ssize_t nonzero = np.count_nonzero(problem.coef)
        cdef double rival = self.alternative(problem, nonzero)
        Solver.attach(self, problem)
        self.gram = self.factor = None
        self.stalled = not self.forecast(problem, nonzero) < rival
        if self.stalled:
            return 0
        self.last_work = self.work + BUDGET * rival
        self.size = 0
        self.gram, self.factor = np.zeros(m * m), np.empty((most, most))
        self.support = np.empty(most, dtype=np.intp)
        self.overlap, self.pull, self.direction = np.empty((3, most))
        self.sign, self.threshold, self.residual_overlap, self.violation = np.zeros((4, m))
        self.candidates = np.zeros(m)
        self.correlation = np.array(problem.correlation)
        self.coef, self.residual = np.array(problem.coef), np.array(problem.residual)
        self.dual = np.empty(problem.loss.size)
        with nogil:
            add_gram(problem.columns, True, self.gram)
            self.spend(problem.loss.size * m * (m / 12.0 + 1))
            for j in range(m):
                self.threshold[j] = problem.alpha * problem.penalty.coordinate(j).threshold
            problem.correlate(self.residual, self.residual_overlap)
            self.unexplained = inner(self.residual, self.residual)
            for j in range(m):
                if self.coef[j] != 0:
                    self.add(j, copysign(1, self.coef[j]))
        return 0

    cdef void solve(self, bint transpose, double[::1] x) noexcept nogil:
        triangular_solve(&self.factor[0, 0], self.size, self.factor.shape[1], transpose, &x[0])
        self.work += self.size * (self.size / 2.0 + 30)

    cdef inline bint kinked(self, Py_ssize_t j) noexcept nogil:
        return self.threshold[j] > 0 or self.problem.penalty.coordinate(j).positive

    cdef int add(self, Py_ssize_t j, double sign) except -1 nogil:
        """Append a feature. One in the support's span replaces another, or stays outside."""
        cdef Py_ssize_t k, other, m = self.problem.n_features
        cdef double squares = self.gram[j * (m + 1)], left, pull, overlap
        cdef double* column = &self.direction[0]
        while True:
            for k in range(self.size):
                other = self.support[k]
                column[k] = self.gram[min(j, other) * m + max(j, other)]
            self.solve(True, self.direction)
            self.spend(10.0 * self.size)
            left = squares - dot(self.size, column, column)
            pull = sign * self.threshold[j] - dot(self.size, column, &self.pull[0])
            if left > DEPENDENT * squares and self.size < self.support.shape[0]:
                break
            if not self.trade(j, sign, pull):
                return 0
        left = sqrt(left)
        overlap = (self.residual_overlap[j] - dot(self.size, column, &self.overlap[0])) / left
        column[self.size] = left
        for k in range(self.size + 1):
            self.factor[k, self.size] = column[k]
        self.support[self.size], self.sign[j] = j, sign
        self.overlap[self.size], self.pull[self.size] = overlap, pull / left
        self.unexplained -= overlap * overlap
        self.size += 1
        return 0

    cdef bint trade(self, Py_ssize_t j, double sign, double rate) noexcept nogil:
        """Move a dependent feature against the support: only the penalty changes, at `rate`.

        Returns whether a member made way for it.
        """
        cdef Py_ssize_t k, blocking
        cdef double way = sign if sign * rate < -1e-9 * self.threshold[j] else -sign, length
        cdef double limit = INFINITY if way == sign else fabs(self.coef[j])
        self.solve(False, self.direction)
        for k in range(self.size):
            self.direction[k] *= -way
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
            if self.sign[j] * self.coef[j] < length * closing and closing > 0 and self.kinked(j):
                length, blocking[0] = max(self.sign[j] * self.coef[j], 0.0) / closing, k
        if 0 < length < INFINITY:
            for k in range(self.size):
                self.coef[self.support[k]] += length * self.direction[k]
        return length

    cdef void remove(self, Py_ssize_t position) noexcept nogil:
        """Delete a column of R, and rotate the lines below it back to a triangle."""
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
            turn(cosine, sine, &self.overlap[k])
            turn(cosine, sine, &self.pull[k])
        self.unexplained += self.overlap[self.size] * self.overlap[self.size]
        self.work += (self.size - position) * (self.size + 100.0)

    cdef int descend(self) except -1 nogil:
        """Go to the minimum on the support, which shrinks on the way."""
        cdef Py_ssize_t k, blocking = 0
        cdef double divisor, length, kept, limit
        while self.size and blocking >= 0:
            divisor = self.problem.loss.divisor(
                max(self.unexplained, 0.0), dot(self.size, &self.pull[0], &self.pull[0])
            )
            # Without a minimum, the objective falls along this ray until a sign changes.
            kept, limit = 1, 1
            if divisor == INFINITY:
                kept, limit, divisor = 0, INFINITY, 1
            for k in range(self.size):
                self.direction[k] = kept * self.overlap[k] - divisor * self.pull[k]
            self.solve(False, self.direction)
            length = self.advance(limit, &blocking)
            if blocking >= 0:
                for k in range(self.size):
                    self.overlap[k] -= length * (kept * self.overlap[k] - divisor * self.pull[k])
                self.remove(blocking)
            self.spend(20.0 * self.size)
        return 0

    cdef int offer(self) except -1 nogil:
        """Offer the point and its dual; measure the residual afresh, which corrects any drift."""
        cdef Py_ssize_t k, n = self.residual.shape[0]
        self.problem.offer_coef(self.coef)
        copy(self.problem.trial_residual, self.residual)
        self.problem.correlate(self.residual, self.residual_overlap)
        for k in range(self.size):
            self.overlap[k] = self.residual_overlap[self.support[k]]
        self.solve(True, self.overlap)
        self.unexplained = inner(self.residual, self.residual)
        if self.unexplained > EXACT_FIT * inner(self.problem.response, self.problem.response):
            self.problem.loss.gradient(self.residual, self.dual)
        else:
            copy(self.pull, self.direction)
            self.solve(False, self.direction)
            fill(self.dual, 0)
            for k in range(self.size):
                axpy(n, self.direction[k], &self.problem.columns[self.support[k], 0], &self.dual[0])
        self.unexplained -= dot(self.size, &self.overlap[0], &self.overlap[0])
        self.problem.offer_dual(self.dual)
        copy(self.problem.trial_correlation, self.correlation)
        return self.spend(n * (2.0 * self.problem.n_features + self.size))

    cdef int add_violators(self) except -1 nogil:
        cdef Py_ssize_t j, count = 0, room = 8 + self.size // 3
        cdef double cutoff = 0
        self.problem.penalty.pressure(
            self.coef, self.correlation, self.problem.alpha, self.violation
        )
        for j in range(self.problem.n_features):
            self.violation[j] = 0 if self.sign[j] else self.violation[j] / self.problem.norms[j]
            if self.violation[j] > 0:
                self.candidates[count] = -self.violation[j]
                count += 1
        if count > room:
            cutoff = -select(self.candidates[:count], room - 1)
        for j in range(self.problem.n_features):
            if self.violation[j] > 0 and self.violation[j] >= cutoff:
                self.add(j, copysign(1, self.coef[j] or self.correlation[j]))
        return 0

    cdef int step(self) except -1 nogil:
        self.add_violators()
        self.descend()
        self.offer()
        self.newton_steps += 1
        self.stalled = self.idle_steps >= 4 or self.work > self.last_work
        return 0


cdef inline void turn(double cosine, double sine, double* pair) noexcept nogil:
    pair[0], pair[1] = cosine * pair[0] + sine * pair[1], cosine * pair[1] - sine * pair[0]
