"""The interfaces of the losses, which loss.pxd documents."""

import numpy as np


cdef int not_offered(object owner, const char* method) except -1 nogil:
    with gil:
        raise NotImplementedError(f"{type(owner).__name__} does not implement {method.decode()}.")


cdef class Loss:
    def __init__(self, Py_ssize_t n_samples, Py_ssize_t n_outputs=1):
        self.n_samples = n_samples
        self.n_outputs = n_outputs
        self.size = n_samples * n_outputs
        self.degree = 1

    cdef double value(self, const double[::1] residual) except? -1 nogil:
        return not_offered(self, "value")

    cdef int gradient(self, const double[::1] residual, double[::1] dual) except -1 nogil:
        not_offered(self, "gradient")

    cdef double gauge(self, const double[::1] dual) except? -1 nogil:
        return not_offered(self, "gauge")

    cdef bint clip_dual(self, double[::1] dual) noexcept nogil:
        return False

    cdef double conjugate(self, const double[::1] dual, double factor) except? -1 nogil:
        return not_offered(self, "conjugate")

    cdef void prox(
        self, const double[::1] point, double step, double[::1] out, double[::1] dual,
        Jacobian jacobian,
    ) noexcept nogil:
        not_offered(self, "prox")

    cdef double natural_step(self, const double[::1] residual) noexcept nogil:
        return not_offered(self, "natural_step")

    def value_at(self, const double[::1] residual):
        """Return the loss."""
        return self.value(residual)

    def gradient_at(self, const double[::1] residual):
        """Return the subgradient of least norm."""
        dual = np.empty(self.size)
        self.gradient(residual, dual)
        return dual

    def gauge_at(self, const double[::1] dual):
        """Return the size of a dual point; subgradients have at most 1."""
        return self.gauge(dual)

    def prox_at(self, const double[::1] point, double step):
        """Return the proximal point, the subgradient there and the Jacobian."""
        out, dual, jacobian = np.empty(self.size), np.empty(self.size), Jacobian(self.size)
        self.prox(point, step, out, dual, jacobian)
        return out, dual, jacobian


cdef class RadialLoss(Loss):
    cdef double coordinate_minimum(
        self, double overlap, double column_squares, double residual_squares, Coordinate penalty
    ) noexcept nogil:
        return not_offered(self, "coordinate_minimum")

    cdef double divisor(self, double unexplained, double growth) noexcept nogil:
        return not_offered(self, "divisor")


cdef class SmoothLoss(Loss):
    cdef void hessian_weights(self, double[::1] weights) noexcept nogil:
        not_offered(self, "hessian_weights")

    cdef void factor_times(
        self, const double[::1] column, Py_ssize_t output, double[::1] out
    ) noexcept nogil:
        not_offered(self, "factor_times")

    cdef void factor_solve(self, double[::1] x) noexcept nogil:
        not_offered(self, "factor_solve")

    def hessian_weights_at(self, const double[::1] residual):
        """Return the weights of the Hessian."""
        weights = self.gradient_at(residual)
        self.hessian_weights(weights)
        return weights


cdef class PairwiseLoss(Loss):
    pass


cdef class PiecewiseLinearLoss(Loss):
    cdef double intercept(self, const double[::1] residual) except? -1 nogil:
        return not_offered(self, "intercept")

    cdef PiecewiseLinearLoss on_rows(self, const double[::1] sqrt_weight):
        not_offered(self, "on_rows")
