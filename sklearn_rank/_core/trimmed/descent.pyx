"""The trimmed proximal gradient method.

Yagishita's reformulation adds one shift per row, penalised by the trimmed sum of squares. Here
the shifts are minimised out exactly, which is a selection. Trimmed rows then add no curvature,
so leverage points do not shorten the steps.
"""

from libc.math cimport INFINITY, fabs

from ..blas cimport copy
from ..ordering cimport select

import numpy as np

cdef int MAX_BACKTRACKS = 60


cdef class TrimmedDescent:
    def __init__(self, Penalty penalty, double alpha, n_variables, n_samples, n_kept):
        self.penalty, self.alpha, self.n_samples, self.n_kept = penalty, alpha, n_samples, n_kept
        self.kept = np.zeros(n_samples, dtype=np.uint8)
        self.residual, self.weighted, self.trial_residual, self.sizes = np.empty((4, n_samples))
        (
            self.x, self.gradient, self.trial, self.previous, self.previous_gradient, self.point,
            self.steps, self.scale,
        ) = np.zeros((8, n_variables))
        self.jacobian = Jacobian(penalty.size)

    cdef int find_residual(self) except -1 nogil:
        return 0

    cdef int find_gradient(self) except -1 nogil:
        return 0

    cdef int find_scale(self) except -1 nogil:
        return 0

    cdef double evaluate(self) except? -1 nogil:
        cdef Py_ssize_t i
        cdef double total = 0, size
        self.find_residual()
        if self.pinned:
            for i in range(self.n_samples):
                size = self.trial_residual[i] if self.kept[i] else 0.0
                total += size * size
        else:
            for i in range(self.n_samples):
                size = fabs(self.trial_residual[i])
                self.sizes[i] = size if size == size else INFINITY
            self.trial_cutoff = select(self.sizes, self.n_kept - 1)
            for i in range(self.n_kept):
                total += self.sizes[i] * self.sizes[i]
        return total / (2 * self.n_kept) + self.alpha * self.penalty.value(
            self.trial[:self.penalty.size]
        )

    cdef int accept(self, double value) except -1 nogil:
        cdef Py_ssize_t i, j, ties = self.n_kept, n_changes = 0
        cdef bint keep
        cdef double size
        for j in range(self.x.shape[0]):
            n_changes += (self.x[j] == 0) != (self.trial[j] == 0)
        copy(self.trial, self.x)
        copy(self.trial_residual, self.residual)
        self.value = value
        if not self.pinned:
            for i in range(self.n_samples):
                ties -= fabs(self.residual[i]) < self.trial_cutoff
            for i in range(self.n_samples):
                size = fabs(self.residual[i])
                keep = size < self.trial_cutoff
                if size == self.trial_cutoff and ties:
                    keep = True
                    ties -= 1
                n_changes += keep != self.kept[i]
                self.kept[i] = keep
        self.changed = n_changes > 0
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
        cdef double step, change, value, factor = 2
        cdef double[2] moved, curved
        cdef int _
        self.n_iter += 1
        for _ in range(MAX_BACKTRACKS):
            for j in range(size):
                step = 1 / (self.inverse_step[j >= split] * self.scale[j] * self.scale[j])
                self.trial[j] = self.point[j] = self.x[j] - step * self.gradient[j]
                self.steps[j] = self.alpha * step
            self.jacobian.clear(0)
            self.penalty.prox(
                self.point[:split], self.steps[:split], self.trial[:split], self.jacobian
            )
            moved[0] = moved[1] = curved[0] = curved[1] = 0
            for j in range(size):
                change = (self.trial[j] - self.x[j]) * self.scale[j]
                moved[j >= split] += change * change
            change = self.inverse_step[0] * moved[0] + self.inverse_step[1] * moved[1]
            if not change > 1e-17 * self.value:
                return 0
            value = self.evaluate()
            if value <= self.value - 1e-4 * change:
                break
            self.inverse_step[0] *= factor
            self.inverse_step[1] *= factor
            factor *= 1.5
        else:
            return 0
        copy(self.x, self.previous)
        copy(self.gradient, self.previous_gradient)
        self.accept(value)
        # One Barzilai-Borwein step for each block.
        for j in range(size):
            curved[j >= split] += (self.x[j] - self.previous[j]) * (
                self.gradient[j] - self.previous_gradient[j]
            )
        for block in range(2):
            if curved[block] > 0:
                self.inverse_step[block] = max(curved[block] / moved[block], 1e-8)
        # The free block is an intercept, whose own curvature is known.
        self.inverse_step[1] = min(max(self.inverse_step[1], 0.5), 2 * self.inverse_step[0] + 1)
        return 1

    @property
    def point_and_rows(self):
        """The current point, and the mask of the rows kept there."""
        return np.array(self.x), np.array(self.kept, dtype=bool)
