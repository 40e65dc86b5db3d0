"""The trimmed proximal gradient method, for any penalty with a prox.

Problem: minimise F(x) = (sum of the h smallest r_i(x)^2) / (2 h) + alpha * P(x).

Update: with K the h rows of smallest residual at x, and g the gradient of their squares over 2 h,

    x+ = prox(x - t g, alpha * t),    t_j = 1 / (eta * scale_j^2).

The Barzilai-Borwein rule gives eta, which is raised until F falls by a share of
sum((x+ - x)^2 / t).

Stop: when no step lowers F. Callers add their own limits on the decrease and the steps.

Yagishita (2024), "Fast algorithm for sparse least trimmed squares via trimmed-regularized
reformulation", adds one shift per row, penalised by the trimmed sum of squares. Here the shifts are
minimised out exactly, which is a selection. Trimmed rows then add no curvature, so leverage points
do not shorten the steps. A linear model's intercept is minimised out too, which centres the columns
on K. Columns with a large mean, such as dummies, then do not shorten the steps either.

Names: `n_kept` is h, `kept` is K, `value` is F, `inverse_step` is eta and `penalty` is P.
"""

from libc.math cimport INFINITY, fabs, sqrt

from ..blas cimport copy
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
# Centring leaves a column at least this share of its squares, since the rest may be rounding error.
cdef double CONSTANT = 1e-10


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


cdef double kept_sum(const double[::1] values, const unsigned char[::1] kept) noexcept nogil:
    cdef Py_ssize_t i
    cdef double value, total = 0
    for i in range(values.shape[0]):
        value = values[i]
        total += value if kept[i] else 0.0
    return total


cdef class TrimmedDescent:
    def __init__(self, Penalty penalty, double alpha, n_samples, n_kept):
        self.penalty, self.alpha, self.n_samples, self.n_kept = penalty, alpha, n_samples, n_kept
        self.kept = np.zeros(n_samples, dtype=np.uint8)
        self.residual, self.weighted, self.trial_residual, self.sizes = np.empty((4, n_samples))
        (
            self.x, self.gradient, self.trial, self.previous, self.previous_gradient, self.point,
            self.steps, self.scale,
        ) = np.zeros((8, penalty.size))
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
        return total / (2 * self.n_kept) + self.alpha * self.penalty.value(self.trial)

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
        self.penalty.share_scale(self.scale)
        self.inverse_step = 1
        return 0

    cdef int step(self) except -1 nogil:
        cdef Py_ssize_t j, size = self.penalty.size
        cdef double step, change, value, moved, curvature = 0, factor = FIRST_BACKTRACK
        cdef int _
        self.n_iter += 1
        for _ in range(MAX_BACKTRACKS):
            for j in range(size):
                step = 1 / (self.inverse_step * self.scale[j] * self.scale[j])
                self.point[j] = self.x[j] - step * self.gradient[j]
                self.steps[j] = self.alpha * step
            self.prox_jacobian.clear(0)
            self.penalty.prox(self.point, self.steps, self.trial, self.prox_jacobian)
            self.clip_trial()
            moved = 0
            for j in range(size):
                change = (self.trial[j] - self.x[j]) * self.scale[j]
                moved += change * change
            change = self.inverse_step * moved
            if not change > ROUNDING * self.value:
                return 0
            value = self.evaluate()
            if value <= self.value - SUFFICIENT_DECREASE * change:
                break
            self.inverse_step *= factor
            factor *= BACKTRACK_GROWTH
        else:
            return 0
        copy(self.x, self.previous)
        copy(self.gradient, self.previous_gradient)
        self.accept(value)
        for j in range(size):
            curvature += (self.x[j] - self.previous[j]) * (
                self.gradient[j] - self.previous_gradient[j]
            )
        if curvature > 0:
            self.inverse_step = max(curvature / moved, MIN_INVERSE_STEP)
        return 1


cdef class LinearDescent(TrimmedDescent):
    def __init__(self, Columns columns, response, bint has_intercept, penalty, alpha):
        super().__init__(penalty, alpha, columns.n_rows, columns.n_rows)
        self.columns, self.response, self.has_intercept = columns, response, has_intercept

    cdef int find_residual(self) except -1 nogil:
        cdef Py_ssize_t i
        cdef double* residual = &self.trial_residual[0]
        copy(self.response, self.trial_residual)
        self.columns.matvec(self.trial, -1, self.trial_residual)
        if self.has_intercept:
            self.trial_intercept = kept_sum(self.trial_residual, self.kept) / self.n_kept
            for i in range(self.n_samples):
                residual[i] -= self.trial_intercept
        return 0

    cdef int find_gradient(self) except -1 nogil:
        cdef Py_ssize_t i
        cdef double mean = 0
        self.intercept = self.trial_intercept
        if self.has_intercept:
            mean = kept_sum(self.weighted, self.kept) / self.n_kept
        for i in range(self.n_samples):
            self.weighted[i] = self.kept[i] * mean - self.weighted[i]
        return self.columns.rmatvec(self.weighted, self.gradient)

    cdef int find_scale(self) except -1 nogil:
        cdef Py_ssize_t i, j, k, position, n_unstored
        cdef double entry, total, squares, variation
        cdef const unsigned char* kept = &self.kept[0]
        for j in range(self.penalty.size):
            position, total, squares = self.columns.dense_index[j], 0, 0
            if position >= 0:
                for i in range(self.n_samples):
                    entry = kept[i] * self.columns.dense[position, i]
                    total += entry
                    squares += entry * entry
            else:
                n_unstored = self.n_kept
                for k in range(self.columns.start[j], self.columns.start[j + 1]):
                    i = self.columns.row[k]
                    entry = kept[i] * (self.columns.value[k] - self.columns.shift[j])
                    total += entry
                    squares += entry * entry
                    n_unstored -= kept[i]
                total -= n_unstored * self.columns.shift[j]
                squares += n_unstored * self.columns.shift[j] * self.columns.shift[j]
            variation = squares - self.has_intercept * total * total / self.n_kept
            self.scale[j] = sqrt(max(variation, CONSTANT * squares) / self.n_kept)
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
