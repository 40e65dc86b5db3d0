"""The loss interface."""

import numpy as np


cdef double not_offered(const char* method) except? -1 nogil:
    with gil:
        raise NotImplementedError(f"This loss does not offer `{method.decode()}`.")


cdef class Loss:
    def __init__(self, Py_ssize_t n_samples, Py_ssize_t n_outputs=1):
        self.n_samples = n_samples
        self.n_outputs = n_outputs
        self.size = n_samples * n_outputs

    cdef double value(self, const double[::1] residual) noexcept nogil:
        return not_offered("value")

    cdef void gradient(self, const double[::1] residual, double[::1] dual) noexcept nogil:
        not_offered("gradient")

    cdef double gauge(self, const double[::1] dual) noexcept nogil:
        return 0

    cdef double conjugate(self, const double[::1] dual, double factor) noexcept nogil:
        return 0

    cdef void prox(
        self, const double[::1] point, double step, double[::1] out, double[::1] dual,
        Jacobian jacobian,
    ) noexcept nogil:
        not_offered("prox")

    cdef double natural_step(self, const double[::1] residual) noexcept nogil:
        return not_offered("natural_step")

    cdef double coordinate_minimum(
        self, double overlap, double column_squares, double residual_squares, Coordinate penalty
    ) noexcept nogil:
        return not_offered("coordinate_minimum")

    cdef double divisor(self, double unexplained, double pull) noexcept nogil:
        return not_offered("divisor")

    cdef void curvature(self, double[::1] weights) noexcept nogil:
        not_offered("curvature")

    cdef void root_times(
        self, const double[::1] column, Py_ssize_t output, double[::1] out
    ) noexcept nogil:
        not_offered("root_times")

    cdef void root_solve(self, double[::1] x) noexcept nogil:
        not_offered("root_solve")

    def value_at(self, const double[::1] residual):
        """Return the loss."""
        return self.value(residual)

    def gradient_at(self, const double[::1] residual):
        """Return the subgradient of least norm."""
        dual = np.empty(self.size)
        self.gradient(residual, dual)
        return dual

    def curvature_at(self, const double[::1] residual):
        """Return the weights of a curved loss's Hessian."""
        if not self.curved:
            not_offered("curvature")
        weights = self.gradient_at(residual)
        self.curvature(weights)
        return weights

    def gauge_at(self, const double[::1] dual):
        """Return the size of a dual point; subgradients have at most 1."""
        return self.gauge(dual)

    def prox_at(self, const double[::1] point, double step):
        """Return the proximal point, the subgradient there and the Jacobian."""
        if not self.has_prox:
            not_offered("prox")
        out, dual, jacobian = np.empty(self.size), np.empty(self.size), Jacobian(self.size)
        self.prox(point, step, out, dual, jacobian)
        return out, dual, jacobian
