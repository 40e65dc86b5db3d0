"""Trimmed proximal gradient steps (descent.pyx) for a nonlinear model within bounds.

Problem
    Minimise (sum of the h smallest r_i(x)^2) / (2 h) + alpha penalty(x), over lower <= x <= upper.

Update
    x+ = clip(prox_{t alpha penalty / s^2}(x - t g / s^2)), where g is the gradient on the kept
    rows, s_j the root mean square of the Jacobian's column j there, and t a Barzilai-Borwein step.

Stopping rule
    |s (x+ - x)| <= tol sqrt(2 objective) at t = 1, or no step lowers the objective.

Symbols
    n_kept: h     gradient: g     scale: s     function: r     derivative: its Jacobian
"""

cimport cython

from ..blas cimport copy
from ..jacobian cimport Jacobian
from ..penalties.penalty cimport Penalty
from .descent cimport TrimmedDescent

import numpy as np

# The number of steps after which s is measured again, since the Jacobian changes as x moves.
cdef Py_ssize_t STEPS_BETWEEN_SCALINGS = 50


@cython.final
cdef class Bounded(Penalty):
    """A penalty within bounds, with only the methods that the descent calls.

    Clipping the prox is exact for a separable penalty, and for bounds that the penalty implies.
    """

    cdef Penalty inner
    cdef const double[::1] lower, upper

    def __init__(self, Penalty inner, lower, upper):
        self.size, self.inner, self.lower, self.upper = inner.size, inner, lower, upper

    cdef double value(self, const double[::1] coef) noexcept nogil:
        return self.inner.value(coef)

    cdef void prox(
        self, const double[::1] point, const double[::1] steps, double[::1] out, Jacobian jacobian
    ) noexcept nogil:
        cdef Py_ssize_t j
        self.inner.prox(point, steps, out, jacobian)
        for j in range(self.size):
            out[j] = min(max(out[j], self.lower[j]), self.upper[j])

    cdef void share_scale(self, double[::1] scale) noexcept nogil:
        self.inner.share_scale(scale)


@cython.final
cdef class NonlinearDescent(TrimmedDescent):
    """For residuals and their Jacobian, dense or sparse, given by Python functions."""

    cdef object function, derivative, column_norms
    # The Jacobian's kept rows, at x.
    cdef object matrix

    def __init__(
        self, function, derivative, column_norms, Penalty penalty, double alpha, bounds, n_samples,
        n_kept,
    ):
        super().__init__(Bounded(penalty, *bounds), alpha, penalty.size, n_samples, n_kept)
        self.function, self.derivative, self.column_norms = function, derivative, column_norms

    cdef int find_residual(self) except -1 nogil:
        with gil:
            np.asarray(self.trial_residual)[:] = self.function(np.array(self.trial))
        return 0

    cdef int find_gradient(self) except -1 nogil:
        with gil:
            rows = np.flatnonzero(self.kept)
            self.matrix = self.derivative(np.array(self.x))[rows]
            np.asarray(self.gradient)[:] = self.matrix.T @ np.asarray(self.weighted)[rows]
        return 0

    cdef int find_scale(self) except -1 nogil:
        with gil:
            np.asarray(self.scale)[:] = self.column_norms(self.matrix) / np.sqrt(self.n_kept)
        return 0

    def descend(self, const double[::1] start, double tol, Py_ssize_t max_iter):
        """Step from `start` until the stopping rule holds, at most `max_iter` times."""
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

    def gradient_step(self):
        """Return x+ at t = 1, and |s (x+ - x)|."""
        scale, x = np.asarray(self.scale), np.asarray(self.x)
        self.jacobian.clear(0)
        self.penalty.prox(
            x - np.asarray(self.gradient) / scale**2, self.alpha / scale**2, self.point,
            self.jacobian,
        )
        target = np.array(self.point)
        return target, np.linalg.norm((target - x) * scale)
