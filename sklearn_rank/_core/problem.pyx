"""A convex problem and the certificate of its solution."""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs

from .blas cimport (
    add_gram, axpy, cholesky, cholesky_solve, combine, copy, dot, fill, inner, norm, project,
)
from .penalties.penalty cimport shrink

import numpy as np

# Relative size of the rounding errors in a product or a sum.
cdef double ROUNDING = 1e-14
# An objective below this share of the null loss is an exact fit: nothing is left to divide by.
cdef double EXACT_FIT = 1e-12
# A correlation confined to less than this share of norm(column) * norm(dual) is "weakly penalised":
# scaling the dual point cannot make it feasible at any useful accuracy.
cdef double WEAK = 1e-5
cdef Py_ssize_t GRAM_CHUNK = 1024


cdef class Objective:
    def __init__(self, Loss loss, Penalty penalty, double alpha, response, norms, null_value):
        self.loss = loss
        self.penalty = penalty
        self.alpha = alpha
        self.response = response
        self.norms = norms
        self.null_value = null_value
        self.value = INFINITY
        self.bound = -INFINITY
        self.trusted_correlation = np.empty(penalty.size)

    cdef double dual_bound(
        self, const double[::1] dual, const double[::1] correlation
    ) noexcept nogil:
        cdef double noise = ROUNDING * norm(dual), factor, bound
        cdef Py_ssize_t j
        for j in range(self.penalty.size):
            self.trusted_correlation[j] = shrink(correlation[j], noise * self.norms[j])
        factor = 1 / max(
            1.0, self.loss.gauge(dual),
            self.penalty.dual_norm(self.trusted_correlation) / self.alpha
        )
        bound = (
            factor * inner(dual, self.response)
            - self.loss.conjugate(dual, factor)
            - self.alpha * self.penalty.conjugate(self.trusted_correlation, factor / self.alpha)
        )
        return bound if bound == bound else -INFINITY

    cdef double gap(self) noexcept nogil:
        cdef double gap
        if self.unit:
            gap = (self.value - max(self.bound, 0.0) - 4 * DBL_EPSILON * self.value) / self.unit
        elif self.value <= EXACT_FIT * self.null_value:
            gap = self.value / self.null_value if self.value else 0.0
        else:
            gap = (self.value - max(self.bound, 0.0) - DBL_EPSILON * self.null_value) / self.value
        return max(gap, DBL_EPSILON) if gap < 1 else 1.0


cdef class Problem(Objective):
    def __init__(self, loss, penalty, alpha, response, norms, null_value, columns, output=None):
        super().__init__(loss, penalty, alpha, response, norms, null_value)
        self.columns = columns
        self.n_features = self.columns.shape[0]
        self.output = np.zeros(self.n_features, dtype=np.intp) if output is None else output
        self.coef, self.correlation, self.trial_correlation, self.weak_step = np.zeros(
            (4, self.n_features)
        )
        self.residual, self.dual, self.trial_residual, self.trial_dual, self.correction = np.zeros(
            (5, self.loss.size)
        )
        self.weak = np.empty(self.n_features, dtype=np.intp)

    cdef const double[:, ::1] dense_columns(self):
        return self.columns

    cdef double[::1] shared_scale(self):
        cdef double[::1] scale = np.empty(self.n_features)
        cdef Py_ssize_t j
        for j in range(self.n_features):
            scale[j] = self.norms[j] or 1.0
        self.penalty.share_scale(scale)
        return scale

    cdef void add_product(
        self, const double[::1] coef, double factor, double[::1] out
    ) noexcept nogil:
        cdef Py_ssize_t j, n = self.loss.n_samples
        if self.loss.n_outputs == 1:
            combine(self.columns, coef, factor, out)
            return
        for j in range(self.n_features):
            if coef[j] != 0:
                axpy(n, factor * coef[j], &self.columns[j, 0], &out[self.output[j] * n])

    cdef void correlate(self, const double[::1] dual, double[::1] out) noexcept nogil:
        cdef Py_ssize_t j, n = self.loss.n_samples
        if self.loss.n_outputs == 1:
            project(self.columns, dual, out)
            return
        for j in range(self.n_features):
            out[j] = dot(n, &self.columns[j, 0], &dual[self.output[j] * n])

    cdef double evaluate(self, const double[::1] coef) noexcept nogil:
        copy(self.response, self.trial_residual)
        self.add_product(coef, -1, self.trial_residual)
        return self.loss.value(self.trial_residual) + self.alpha * self.penalty.value(coef)

    cdef int curvature_gram(self, const Py_ssize_t[::1] index, double[::1] out) except -1 nogil:
        cdef Py_ssize_t k, order = index.shape[0], n = self.loss.n_samples, start = 0, stop
        cdef Py_ssize_t chunk = min(n, 1 + GRAM_CHUNK // self.loss.n_outputs)
        cdef double[:, ::1] lines
        with gil:
            lines = np.empty((order, chunk * self.loss.n_outputs))
        fill(out[:order * order], 0)
        while start < n:
            stop = min(start + chunk, n)
            for k in range(order):
                if stop - start < chunk:
                    fill(lines[k], 0)
                self.loss.root_times(
                    self.columns[index[k]], self.output[index[k]], start, stop, lines[k]
                )
            add_gram(lines, True, out)
            start = stop
        return 0

    cdef double offer_coef(self, const double[::1] coef) noexcept nogil:
        cdef double value = self.evaluate(coef)
        # Where the objective is flat to rounding, the later iterate is the more accurate one.
        # The exception is 0, which should not give way to coefficients of the size of rounding.
        cdef double slack = -ROUNDING if self.value == self.null_value else ROUNDING
        if value <= self.value * (1 + slack):
            self.value = value
            copy(coef, self.coef)
            copy(self.trial_residual, self.residual)
        return value

    cdef int offer_dual(self, const double[::1] dual) except -1 nogil:
        copy(dual, self.trial_dual)
        self.correlate(self.trial_dual, self.trial_correlation)
        self.keep_trial_dual_if_better()
        if self.find_weak():
            self.repair_dual()
            self.keep_trial_dual_if_better()
        return 0

    cdef void keep_trial_dual_if_better(self) noexcept nogil:
        cdef double bound = self.dual_bound(self.trial_dual, self.trial_correlation)
        # Until a bound beats the trivial one, the latest point is the best guide.
        if bound >= self.bound or self.bound <= 0:
            self.bound = bound
            copy(self.trial_dual, self.dual)
            copy(self.trial_correlation, self.correlation)

    cdef int offer_with_gradient(self, const double[::1] coef) except -1 nogil:
        self.offer_coef(coef)
        self.loss.gradient(self.trial_residual, self.trial_dual)
        return self.offer_dual(self.trial_dual)

    cdef int find_weak(self) except -1 nogil:
        """List the weakly penalised features in use, factor their Gram matrix, and count them."""
        cdef Py_ssize_t j, count = 0
        cdef bint changed = self.loss.curved
        cdef double level = WEAK * norm(self.trial_dual) / self.alpha, ridge = 1e-14
        for j in range(self.n_features):
            if self.coef[j] != 0 and self.penalty.correlation_limit(j) < level * self.norms[j]:
                changed |= count >= self.n_weak or self.weak[count] != j
                self.weak[count] = j
                count += 1
        changed |= count != self.n_weak
        # Far more of them than rows leave nothing of the dual point, at a great cost.
        self.n_weak = count = count if count <= 2 * self.loss.size + 100 else 0
        if count and changed:
            with gil:
                self.weak_factor = np.empty(count * count)
            while ridge < 1:
                self.curvature_gram(self.weak[:count], self.weak_factor)
                if cholesky(self.weak_factor, count, ridge):
                    return 1
                ridge *= 100
            self.n_weak = 0
        return self.n_weak > 0

    cdef int repair_dual(self) except -1 nogil:
        """Move the trial dual point the least that makes it feasible for the weak features."""
        cdef Py_ssize_t _, j, k, n = self.loss.n_samples
        cdef double noise = ROUNDING * norm(self.trial_dual) / 2
        cdef bint feasible
        # The normal equations are inexact, so refine.
        for _ in range(6):
            self.penalty.plain_prox(self.trial_correlation, self.alpha)
            feasible = True
            for k in range(self.n_weak):
                j = self.weak[k]
                self.weak_step[k] = self.penalty.scratch_out[j]
                feasible &= fabs(self.weak_step[k]) <= noise * self.norms[j]
            if feasible:
                break
            cholesky_solve(self.weak_factor, self.n_weak, self.weak_step)
            fill(self.correction, 0)
            for k in range(self.n_weak):
                j = self.weak[k]
                axpy(
                    n, self.weak_step[k], &self.columns[j, 0], &self.correction[self.output[j] * n]
                )
            self.loss.weigh(self.correction)
            axpy(self.loss.size, -1, &self.correction[0], &self.trial_dual[0])
            self.correlate(self.trial_dual, self.trial_correlation)
        return 0
