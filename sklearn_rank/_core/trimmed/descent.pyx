"""The trimmed proximal gradient method, for any penalty with a prox.

Problem: minimise F(x) = (sum of the h smallest r_i(x)^2) / (2 h) + alpha * P(x).

Update: with K the h rows of smallest residual at x, and g the gradient of their squares over 2 h,

    x+ = prox(x - t g, alpha * t),    t_j = 1 / (eta * scale_j^2).

The penalised entries of x share one eta and the intercept has another, both from the
Barzilai-Borwein rule. They are raised until F falls by a share of sum((x+ - x)^2 / t).

Stop: when no step lowers F. Callers add their own limits on the decrease and the steps.

Yagishita (2024), "Fast algorithm for sparse least trimmed squares via trimmed-regularized
reformulation", adds one shift per row, penalised by the trimmed sum of squares. Here the shifts are
minimised out exactly, which is a selection. Trimmed rows then add no curvature, so leverage points
do not shorten the steps.

Names: `n_kept` is h, `kept` is K, `value` is F, `inverse_step` is eta and `penalty` is P.
"""

from libc.math cimport INFINITY, fabs, sqrt

from ..blas cimport combine, copy, project
from ..ordering cimport select

import numpy as np

# These change the speed of a descent, but not the kind of point at which it ends.
# A step must achieve this share of its predicted decrease.
cdef double SUFFICIENT_DECREASE = 1e-4
# A predicted decrease below this share of the objective is lost in rounding.
cdef double ROUNDING = 1e-17
# The factor that shortens a failed step, and its growth at each failure: a guess can be far off.
cdef double FIRST_BACKTRACK = 2, BACKTRACK_GROWTH = 1.5
# The number of failures after which no step is taken.
cdef int MAX_BACKTRACKS = 60
# Keeps a step finite along a direction without curvature.
cdef double MIN_INVERSE_STEP = 1e-8
# A descent ends after this many small decreases in a row, since Barzilai-Borwein steps are uneven.
cdef int IDLE_STEPS = 3


cdef inline double size_of(double residual) noexcept nogil:
    return fabs(residual) if fabs(residual) < INFINITY else INFINITY


cdef double trimming_cutoff(
    const double[::1] residual, Py_ssize_t count, double[::1] sizes
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(residual.shape[0]):
        sizes[i] = size_of(residual[i])
    return select(sizes, count - 1)


cdef bint keep_within(
    const double[::1] residual, double cutoff, Py_ssize_t count, unsigned char[::1] kept
) noexcept nogil:
    cdef Py_ssize_t i, n_over = -count, n = residual.shape[0]
    cdef const double* values = &residual[0]
    cdef unsigned char* marks = &kept[0]
    cdef unsigned char keep, changed = False
    for i in range(n):
        n_over += size_of(values[i]) <= cutoff
    # Of the rows that tie at the cutoff, the last ones are left out.
    for i in range(n - 1, -1, -1):
        keep = size_of(values[i]) <= cutoff
        if n_over and size_of(values[i]) == cutoff:
            keep = False
            n_over -= 1
        changed |= keep ^ marks[i]
        marks[i] = keep
    return changed


cdef class TrimmedDescent:
    def __init__(self, Penalty penalty, double alpha, n_variables, n_samples, n_kept):
        self.penalty, self.alpha, self.n_samples, self.n_kept = penalty, alpha, n_samples, n_kept
        self.kept = np.zeros(n_samples, dtype=np.uint8)
        self.residual, self.weighted, self.trial_residual, self.sizes = np.empty((4, n_samples))
        (
            self.x, self.gradient, self.trial, self.previous, self.previous_gradient, self.point,
            self.steps, self.scale,
        ) = np.zeros((8, n_variables))
        self.prox_jacobian = Jacobian(penalty.size)

    cdef int find_residual(self) except -1 nogil:
        raise NotImplementedError

    cdef int find_gradient(self) except -1 nogil:
        raise NotImplementedError

    cdef int find_scale(self) except -1 nogil:
        raise NotImplementedError

    cdef void clip_trial(self) noexcept nogil:
        pass

    cdef double evaluate(self) except? -1 nogil:
        cdef Py_ssize_t i
        cdef double total = 0, size
        self.find_residual()
        if self.fixed_rows:
            for i in range(self.n_samples):
                size = self.trial_residual[i] if self.kept[i] else 0.0
                total += size * size
        else:
            self.trial_cutoff = trimming_cutoff(self.trial_residual, self.n_kept, self.sizes)
            for i in range(self.n_kept):
                total += self.sizes[i] * self.sizes[i]
        return total / (2 * self.n_kept) + self.alpha * self.penalty.value(
            self.trial[:self.penalty.size]
        )

    cdef int accept(self, double value) except -1 nogil:
        cdef Py_ssize_t i
        copy(self.trial, self.x)
        copy(self.trial_residual, self.residual)
        self.value = value
        if not self.fixed_rows:
            keep_within(self.residual, self.trial_cutoff, self.n_kept, self.kept)
        for i in range(self.n_samples):
            self.weighted[i] = self.residual[i] * (1.0 / self.n_kept) if self.kept[i] else 0.0
        return self.find_gradient()

    cdef int restart(self) except -1 nogil:
        cdef Py_ssize_t j
        self.accept(self.evaluate())
        self.find_scale()
        for j in range(self.scale.shape[0]):
            self.scale[j] = self.scale[j] or 1.0
        self.penalty.share_scale(self.scale[:self.penalty.size])
        self.inverse_step[0] = self.inverse_step[1] = 1
        return 0

    cdef int step(self) except -1 nogil:
        cdef Py_ssize_t j, block, split = self.penalty.size, size = self.x.shape[0]
        cdef double step, change, value, factor = FIRST_BACKTRACK
        cdef double[2] moved, curvature
        cdef int _
        self.n_iter += 1
        for _ in range(MAX_BACKTRACKS):
            for j in range(size):
                step = 1 / (self.inverse_step[j >= split] * self.scale[j] * self.scale[j])
                self.trial[j] = self.point[j] = self.x[j] - step * self.gradient[j]
                self.steps[j] = self.alpha * step
            self.prox_jacobian.clear(0)
            self.penalty.prox(
                self.point[:split], self.steps[:split], self.trial[:split], self.prox_jacobian
            )
            self.clip_trial()
            moved[0] = moved[1] = curvature[0] = curvature[1] = 0
            for j in range(size):
                change = (self.trial[j] - self.x[j]) * self.scale[j]
                moved[j >= split] += change * change
            change = self.inverse_step[0] * moved[0] + self.inverse_step[1] * moved[1]
            if not change > ROUNDING * self.value:
                return 0
            value = self.evaluate()
            if value <= self.value - SUFFICIENT_DECREASE * change:
                break
            self.inverse_step[0] *= factor
            self.inverse_step[1] *= factor
            factor *= BACKTRACK_GROWTH
        else:
            return 0
        copy(self.x, self.previous)
        copy(self.gradient, self.previous_gradient)
        self.accept(value)
        # One Barzilai-Borwein step for each block.
        for j in range(size):
            curvature[j >= split] += (self.x[j] - self.previous[j]) * (
                self.gradient[j] - self.previous_gradient[j]
            )
        for block in range(2):
            if curvature[block] > 0:
                self.inverse_step[block] = max(curvature[block] / moved[block], MIN_INVERSE_STEP)
        # The free block is an intercept, whose own curvature is 1, so its step stays near that.
        self.inverse_step[1] = min(max(self.inverse_step[1], 0.5), 2 * self.inverse_step[0] + 1)
        return 1


cdef class LinearDescent(TrimmedDescent):
    def __init__(self, Xt, response, bint has_intercept, penalty, alpha):
        n = len(response)
        super().__init__(penalty, alpha, len(Xt) + has_intercept, n, n)
        self.Xt, self.response, self.has_intercept = Xt, response, has_intercept

    cdef int find_residual(self) except -1 nogil:
        cdef Py_ssize_t i
        cdef double intercept = self.trial[self.penalty.size] if self.has_intercept else 0.0
        for i in range(self.n_samples):
            self.trial_residual[i] = self.response[i] - intercept
        combine(self.Xt, self.trial, -1, self.trial_residual)
        return 0

    cdef int find_gradient(self) except -1 nogil:
        cdef Py_ssize_t i, j
        cdef double total = 0
        project(self.Xt, self.weighted, self.gradient)
        for j in range(self.penalty.size):
            self.gradient[j] = -self.gradient[j]
        if self.has_intercept:
            for i in range(self.n_samples):
                total -= self.weighted[i]
            self.gradient[self.penalty.size] = total
        return 0

    cdef int find_scale(self) except -1 nogil:
        cdef Py_ssize_t i, j
        cdef double total, entry
        for j in range(self.penalty.size):
            total = 0
            for i in range(self.n_samples):
                entry = self.kept[i] * self.Xt[j, i]
                total += entry * entry
            self.scale[j] = sqrt(total / self.n_kept)
        if self.has_intercept:
            self.scale[self.penalty.size] = 1
        return 0

    cdef int descend(self, double tol, Py_ssize_t max_steps) except -1 nogil:
        cdef Py_ssize_t _, idle = 0
        cdef double before
        self.restart()
        for _ in range(max_steps):
            before = self.value
            if not self.step():
                break
            idle = idle + 1 if before - self.value <= tol * self.value else 0
            if idle == IDLE_STEPS:
                break
        return 0
