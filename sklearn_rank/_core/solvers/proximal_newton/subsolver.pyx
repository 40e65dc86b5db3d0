"""The solver of all quadratic models: a quadratic that is given by its matrix, plus any penalty.

Problem: minimise -g'd + d'Hd / 2 + alpha * P(b) over b = start + d.

A separable penalty goes to the exact active-set method of quadratic.pyx. Any other is handled by
Douglas-Rachford splitting, as follows.

Update (Lions and Mercier, 1979, "Splitting algorithms for the sum of two nonlinear operators"):
with M = rho * diag(H), made equal where the prox needs equal steps,

    b = prox of alpha * P at z, in the metric M
    v = M (z - b)                                    a subgradient of alpha * P at b
    e = g - H d - v
    z <- z + RELAXATION * inv(H + M) e,

followed by Anderson extrapolation. The factor of H + M is kept from one solve to the next, so a
step costs two passes over H. It may change any number of zeros and clusters, whereas Newton's
method needs a new factor for every few changes.

The square-root loss is a multiple of norm(r), for g = A'r and H = A'A. Its gradient differs from
the quadratic's by the factor by which norm(r) has changed, and so v is multiplied by that.

Stop: when e is small beside v, as a certificate needs. After a large decrease the solve ends
sooner, once little further decrease is expected.

Names: `gram` is H, `point` is z, `trial` is b, `error` is e, and `squares` is M / rho.
"""

cimport cython
from libc.math cimport INFINITY, sqrt

from ...blas cimport (
    check_signals_after, cholesky_solve, combine, copy, damped_cholesky, inner, project,
)
from .quadratic cimport update_factor

import numpy as np

from ...._utils.memory import allocate

# These change only the speed, since every caller checks the result against its own problem.
# The best rho is the geometric mean of the two terms' curvatures. Over diag(H), that of the
# penalty is about alpha * P(b) / b'diag(H)b. That of the quadratic is about 1, or, if the terms of
# b cancel as on spectra, b'H b / b'diag(H)b. So rho is RHO_SHARE times that mean, within limits.
cdef double RHO_SHARE = 0.5
# Terms that cancel by less than this factor, as the dummies of one factor do, leave rho as it is.
cdef double MILD_CANCELLATION = 10
cdef double LEAST_RHO = 1e-10
cdef double MOST_RHO = 3
# A factor is kept while its rho is within STALE_FACTOR times the best.
cdef double STALE_FACTOR = 2
# Between 1, which is Douglas and Rachford's step, and 2, which is Peaceman and Rachford's.
cdef double RELAXATION = 1.5
# The number of iterates that an extrapolation mixes.
cdef Py_ssize_t DEPTH = 10
# An extrapolation is undone if it multiplies the squared move by more than this.
cdef double MOST_GROWTH = 4
# A prox with a step this short finds the subgradient that is nearest to g.
cdef double SHORT_STEP = 1e-3
# After a large decrease, a solve ends when the next step would add only this share to it.
cdef double DECREASE_LEFT = 3e-3
# The most steps of a solve. Nearly dependent columns can need more, and then the caller goes on.
cdef int MAX_STEPS = 200
# The relative size of rounding errors in a sum.
cdef double ROUNDING = 1e-14


@cython.final
cdef class Subsolver:
    def __init__(self, Quadratic active_set):
        self.active_set, self.gram, self.coef = active_set, active_set.gram, active_set.coef

    cdef int set_up_splitting(self, Penalty penalty) except -1:
        cdef Py_ssize_t m = penalty.size
        cdef double[:, ::1] vectors = np.empty((7, m))
        self.penalty, self.factor, self.rho = penalty, allocate(m, m).ravel(), 0
        self.squares, self.point, self.following = vectors[0], vectors[1], vectors[2]
        self.steps, self.trial, self.error = vectors[3], vectors[4], vectors[5]
        self.move, self.jacobian, self.anderson = vectors[6], Jacobian(m), Anderson(DEPTH, m)

    cdef void forget(self) noexcept nogil:
        self.active_set.forget()
        self.rho = 0

    cdef void add_outer_product(self, double sign, const double[::1] vector) noexcept nogil:
        cdef Py_ssize_t m = self.coef.shape[0]
        self.active_set.add_outer_product(sign, vector)
        if self.rho:
            copy(vector, self.move)
            if not update_factor(&self.factor[0], m, m, sign, &self.move[0]):
                self.rho = 0

    cdef double take_work(self) noexcept nogil:
        cdef double work = self.active_set.work
        self.active_set.work = 0
        return work

    cdef int choose_metric(self, const double[::1] start, double cost) except -1 nogil:
        """Set rho for a start whose penalty term is `cost`, unless the last one still serves."""
        cdef Py_ssize_t i, j, m = self.coef.shape[0]
        cdef double rho = 1, size = 0, curvature
        if not self.rho:
            for j in range(m):
                self.squares[j] = sqrt(max(self.gram[j, j], 0.0)) or 1.0
            self.penalty.share_scale(self.squares)
            for j in range(m):
                self.squares[j] *= self.squares[j]
        for j in range(m):
            size += self.squares[j] * start[j] * start[j]
        if size and cost:
            project(self.gram, start, self.move)
            self.active_set.work += m * m
            curvature = min(max(MILD_CANCELLATION * inner(start, self.move) / size, 0.0), 1.0)
            rho = min(max(RHO_SHARE * sqrt(curvature * cost / size), LEAST_RHO), MOST_RHO)
        if rho / STALE_FACTOR < self.rho < rho * STALE_FACTOR:
            return 0
        self.rho = rho
        for i in range(m):
            for j in range(i, m):
                self.factor[i * m + j] = self.gram[i, j]
            self.factor[i * m + i] += rho * self.squares[i]
        self.active_set.work += m * (m / 25.0 + 2) * m
        return damped_cholesky(self.factor, m, ROUNDING)

    cdef void take_prox(self, double step) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.coef.shape[0]):
            self.steps[j] = step / self.squares[j]
        self.jacobian.clear(0)
        self.penalty.prox(self.point, self.steps, self.trial, self.jacobian)

    cdef int minimise(
        self, Penalty penalty, double alpha, const double[::1] start, const double[::1] gradient,
        double large, double accuracy, double residual_squares,
    ) except -1 nogil:
        # With a radial loss, the active-set method cannot take a ridge term, so splitting does.
        if penalty.separable and self.active_set.loss is None:
            self.active_set.set_penalty(penalty, alpha)
            return self.active_set.minimise(start, gradient)
        if penalty is not self.penalty:
            with gil:
                self.set_up_splitting(penalty)
        cdef Py_ssize_t j, m = self.coef.shape[0]
        cdef double cost = alpha * penalty.value(start), best = 0, last_move = INFINITY
        cdef double decrease, ratio, shift, error, allowed, size
        cdef int _step
        copy(start, self.coef)
        self.choose_metric(start, cost)
        for j in range(m):
            self.point[j] = start[j] + SHORT_STEP * gradient[j] / self.squares[j]
        self.take_prox(alpha * SHORT_STEP)
        for j in range(m):
            self.point[j] = self.trial[j] + (self.point[j] - self.trial[j]) / SHORT_STEP / self.rho
        self.anderson.count = 0
        for _step in range(MAX_STEPS):
            self.take_prox(alpha / self.rho)
            size = 0
            for j in range(m):
                self.move[j] = self.trial[j] - start[j]
                size += self.gram[j, j] * self.move[j] * self.move[j]
            copy(gradient, self.error)
            combine(self.gram, self.move, -1, self.error)
            self.active_set.work += m * (2.0 * m + 150) + 3000
            # Twice the fall in the quadratic, which is that in r'r.
            decrease = inner(gradient, self.move) + inner(self.error, self.move)
            ratio = sqrt(max(1 - decrease / residual_squares, 0.0))
            decrease = decrease / (1 + ratio) + cost - alpha * self.penalty.value(self.trial)
            # An extrapolation can go so far along dependent columns that its decrease is inexact.
            decrease -= ROUNDING * size
            # Where the objective is flat to rounding, the later iterate is the more accurate one.
            if decrease >= best - ROUNDING * cost:
                best = decrease
                copy(self.trial, self.coef)
            error = allowed = 0
            for j in range(m):
                shift = ratio * self.rho * (self.point[j] - self.trial[j])
                self.error[j] -= self.squares[j] * shift
                error += self.error[j] * self.error[j] / self.squares[j]
                allowed += self.squares[j] * (
                    (accuracy * shift) ** 2 + (ROUNDING / 10 * self.trial[j]) ** 2
                )
            if not error > allowed:
                break
            copy(self.error, self.move)
            cholesky_solve(self.factor, m, self.move)
            if best > large and inner(self.move, self.error) <= DECREASE_LEFT * decrease:
                break
            self.advance(&last_move)
            check_signals_after(4.0 * m * m)
        return _step + 1

    cdef void advance(self, double* last_move) noexcept nogil:
        cdef Py_ssize_t j
        cdef double length
        for j in range(self.coef.shape[0]):
            self.point[j] += RELAXATION * self.move[j]
            self.move[j] *= sqrt(self.squares[j])
        length = inner(self.move, self.move)
        if self.anderson.count > 1 and not length <= MOST_GROWTH * last_move[0]:
            copy(self.following, self.point)
            self.anderson.count = 0
            return
        last_move[0] = length
        copy(self.point, self.following)
        self.anderson.add(self.point, self.move)
        self.anderson.mix(self.point)
