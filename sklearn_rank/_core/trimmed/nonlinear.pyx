"""Trimmed descent for nonlinear models."""

cimport cython

from ..blas cimport copy
from ..penalties.penalty cimport Penalty
from .descent cimport TrimmedDescent

import numpy as np


@cython.final
cdef class NonlinearDescent(TrimmedDescent):
    """For residuals and their Jacobian given by Python functions."""

    cdef object function, derivative, matrix

    def __init__(self, function, derivative, Penalty penalty, double alpha, n_samples, n_kept):
        super().__init__(penalty, alpha, penalty.size, n_samples, n_kept)
        self.function, self.derivative = function, derivative

    cdef int find_residual(self) except -1 nogil:
        with gil:
            np.asarray(self.trial_residual)[:] = self.function(np.array(self.trial))
        return 0

    cdef int find_gradient(self) except -1 nogil:
        with gil:
            kept = np.asarray(self.kept).view(bool)
            self.matrix = self.derivative(np.array(self.x))[kept]
            np.asarray(self.gradient)[:] = np.asarray(self.weighted)[kept] @ self.matrix
        return 0

    cdef int find_scale(self) except -1 nogil:
        with gil:
            np.asarray(self.scale)[:] = np.sqrt(np.mean(self.matrix**2, axis=0))
        return 0

    def descend(self, const double[::1] start, double tol, Py_ssize_t max_iter):
        """Step until the residual of stationarity is at most `tol`, and return it.

        It is the size of a unit proximal gradient step, in residuals, over the objective's root.
        """
        cdef Py_ssize_t k
        cdef bint moving = True
        copy(start, self.trial)
        self.restart()
        for k in range(1, max_iter + 1):
            if not moving or self.stationarity() <= tol:
                break
            moving = self.step()
            if k % 50 == 0:
                # The Jacobian changes, and with it the right metric.
                copy(self.x, self.trial)
                self.restart()
        return self.stationarity()

    cdef double stationarity(self) except? -1:
        scale, x = np.asarray(self.scale), np.asarray(self.x)
        self.jacobian.clear(0)
        self.penalty.prox(
            x - np.asarray(self.gradient) / scale**2, self.alpha / scale**2, self.point,
            self.jacobian,
        )
        size = np.linalg.norm((np.asarray(self.point) - x) * scale)
        # In an exact fit, the residuals are rounding errors of the model's own size.
        return size and size / (np.sqrt(2 * self.value) + 1e-7 * np.linalg.norm(x * scale))
