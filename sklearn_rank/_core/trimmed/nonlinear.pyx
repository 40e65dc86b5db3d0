"""Trimmed proximal gradient steps (descent.pyx) for a nonlinear model within bounds.

Problem
    Minimise (sum of the h smallest r_i(x)^2) / (2 h) + alpha penalty(x), over lower <= x <= upper.

Update
    x+ = clip(prox_{t alpha penalty / s^2}(x - t g / s^2)), where g is the gradient on the kept
    rows, s_j the root mean square of the Jacobian's column j there, and t a Barzilai-Borwein step.
    Clipping the prox is exact for a separable penalty, and for bounds that the penalty implies.

Stopping rule
    |s (x+ - x)| <= tol sqrt(2 objective) at t = 1, or no step lowers the objective.

Symbols
    n_kept: h     gradient: g     scale: s     model.residuals: r
"""

cimport cython

from ..blas cimport copy
from ..penalties.penalty cimport Penalty
from .descent cimport TrimmedDescent

import numpy as np

# The number of steps after which s is measured again, since the Jacobian changes as x moves.
cdef Py_ssize_t STEPS_BETWEEN_SCALINGS = 50


@cython.final
cdef class NonlinearDescent(TrimmedDescent):
    """`model` is a `Model` of _nonlinear/model.py. Its Jacobian may be dense or sparse."""

    cdef object model
    cdef const double[::1] lower, upper
    # The kept rows of the Jacobian at x.
    cdef object jacobian

    def __init__(self, model, Penalty penalty, double alpha, n_kept):
        super().__init__(penalty, alpha, model.shape[0], n_kept)
        self.model, self.lower, self.upper = model, model.lower, model.upper

    cdef void clip_trial(self) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.penalty.size):
            self.trial[j] = min(max(self.trial[j], self.lower[j]), self.upper[j])

    cdef int find_residual(self) except -1 nogil:
        with gil:
            np.asarray(self.trial_residual)[:] = self.model.residuals(np.array(self.trial))
        return 0

    cdef int find_gradient(self) except -1 nogil:
        with gil:
            rows = np.flatnonzero(self.kept)
            self.jacobian = self.model.jacobian(np.array(self.x))[rows]
            np.asarray(self.gradient)[:] = self.jacobian.T @ np.asarray(self.weighted)[rows]
        return 0

    cdef int find_scale(self) except -1 nogil:
        with gil:
            np.asarray(self.scale)[:] = np.sqrt((self.jacobian**2).sum(axis=0) / self.n_kept)
        return 0

    def descend(self, const double[::1] start, double tol, Py_ssize_t max_iter):
        """Take at most `max_iter` steps from `start`, and return the last point."""
        cdef Py_ssize_t k
        copy(start, self.trial)
        self.restart()
        for k in range(1, max_iter + 1):
            done = self.gradient_step()[1] <= tol * np.sqrt(2 * self.value) or not self.step()
            if done or k % STEPS_BETWEEN_SCALINGS == 0:
                # The rule must also hold with the scales of the last point.
                copy(self.x, self.trial)
                scale = np.array(self.scale)
                self.restart()
                if done and np.allclose(scale, self.scale, rtol=tol, atol=0, equal_nan=True):
                    break
        return np.array(self.x)

    def gradient_step(self):
        """Return x+ at t = 1, and |s (x+ - x)|."""
        scale, x = np.asarray(self.scale), np.asarray(self.x)
        self.prox_jacobian.clear(0)
        self.penalty.prox(
            x - np.asarray(self.gradient) / scale**2, self.alpha / scale**2, self.trial,
            self.prox_jacobian,
        )
        self.clip_trial()
        target = np.array(self.trial)
        return target, np.linalg.norm((target - x) * scale)
