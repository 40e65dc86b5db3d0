"""Mean negative log-likelihoods. The response is 0, so the residual is minus the logits."""

cimport cython
from libc.math cimport INFINITY, exp, fabs, log, log1p, sqrt

from ..blas cimport copy, max_abs
from .loss cimport SmoothLoss

import numpy as np

# A badly misclassified row has a gradient but no curvature. Flooring the curvature at this share
# of the gradient keeps the Newton model's response bounded.
cdef double LEAST_CURVATURE = 1e-6
cdef double TINY = 1e-200
# A probability this far below 0, relative to the largest error, counts as 0.
cdef double ROUNDING = 1e-12


cdef inline double x_log_x(double x, double rounding) noexcept nogil:
    if x > 0:
        return x * log(x)
    return 0.0 if x >= -rounding else INFINITY


cdef inline double complement_x_log_x(double x) noexcept nogil:
    return (1 - x) * log1p(-x) if x < 0.5 else x_log_x(1 - x, 1e-15)


cdef class Likelihood(SmoothLoss):
    cdef const Py_ssize_t[::1] label

    def __init__(self, const double[::1] sqrt_weight, const Py_ssize_t[::1] label, int n_outputs):
        super().__init__(sqrt_weight.shape[0], n_outputs)
        self.sqrt_weight = sqrt_weight
        self.label = label

    cdef double gauge(self, const double[::1] dual) except? -1 nogil:
        """A probability outside [0, 1] is refused by `conjugate`, and not scaled away."""
        return 0


@cython.final
cdef class BinomialLoss(Likelihood):
    """Two classes, with one logit: that of class 1."""

    cdef double[::1] row_curvature

    def __init__(self, sqrt_weight, label):
        super().__init__(sqrt_weight, label, 1)
        self.row_curvature = np.ones(self.size)

    cdef double value(self, const double[::1] residual) except? -1 nogil:
        cdef Py_ssize_t i
        cdef double total = 0, error
        for i in range(self.size):
            error = (2 * self.label[i] - 1) * residual[i] / self.sqrt_weight[i]
            total += self.sqrt_weight[i] ** 2 * (max(error, 0.0) + log1p(exp(-fabs(error))))
        return total / self.size

    cdef int gradient(self, const double[::1] residual, double[::1] dual) except -1 nogil:
        cdef Py_ssize_t i
        cdef double sign, error, odds, wrong, right
        for i in range(self.size):
            sign = 2 * self.label[i] - 1
            error = sign * residual[i] / self.sqrt_weight[i]
            odds = exp(-fabs(error))
            wrong = (1 if error > 0 else odds) / (1 + odds)
            right = (odds if error > 0 else 1) / (1 + odds)
            dual[i] = sign * self.sqrt_weight[i] * wrong / self.size
            self.row_curvature[i] = (wrong * max(right, LEAST_CURVATURE) + TINY) / self.size

    cdef double conjugate(self, const double[::1] dual, double factor) except? -1 nogil:
        cdef Py_ssize_t i
        cdef double total = 0, wrong, rounding = ROUNDING * self.size * max_abs(dual)
        for i in range(self.size):
            wrong = (2 * self.label[i] - 1) * factor * self.size * dual[i] / self.sqrt_weight[i]
            total += self.sqrt_weight[i] ** 2 * (
                x_log_x(wrong, rounding) + complement_x_log_x(wrong)
            )
        return total / self.size

    cdef void hessian_weights(self, double[::1] weights) noexcept nogil:
        copy(self.row_curvature, weights)

    cdef void factor_times(
        self, const double[::1] column, Py_ssize_t output, double[::1] out
    ) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.size):
            out[i] = sqrt(self.row_curvature[i]) * column[i]

    cdef void factor_solve(self, double[::1] x) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.size):
            x[i] /= sqrt(self.row_curvature[i])


@cython.final
cdef class MultinomialLoss(Likelihood):
    """One logit per class.

    If s holds the square roots of a row's probabilities, its Hessian is R'R for R = (I - s s')
    diag(s).
    """

    cdef double[:, ::1] probability
    cdef double[::1] odds

    def __init__(self, sqrt_weight, label, Py_ssize_t n_classes):
        super().__init__(sqrt_weight, label, n_classes)
        self.probability = np.full((n_classes, self.n_samples), 1.0 / n_classes)
        self.odds = np.empty(n_classes)

    cdef double row_loss(self, const double[::1] residual, Py_ssize_t i) noexcept nogil:
        """Also leaves the odds against the likeliest class in `odds`."""
        cdef Py_ssize_t k, n = self.n_samples, best = 0
        cdef double others = 0
        for k in range(1, self.n_outputs):
            if residual[k * n + i] < residual[best * n + i]:
                best = k
        for k in range(self.n_outputs):
            self.odds[k] = exp((residual[best * n + i] - residual[k * n + i]) / self.sqrt_weight[i])
            if k != best:
                others += self.odds[k]
        return log1p(others) + (
            residual[self.label[i] * n + i] - residual[best * n + i]
        ) / self.sqrt_weight[i]

    cdef double value(self, const double[::1] residual) except? -1 nogil:
        cdef Py_ssize_t i
        cdef double total = 0
        for i in range(self.n_samples):
            total += self.sqrt_weight[i] ** 2 * self.row_loss(residual, i)
        return total / self.n_samples

    cdef int gradient(self, const double[::1] residual, double[::1] dual) except -1 nogil:
        cdef Py_ssize_t i, k, n = self.n_samples, label
        cdef double wrong, total
        for i in range(n):
            self.row_loss(residual, i)
            label = self.label[i]
            wrong = 0
            for k in range(self.n_outputs):
                if k != label:
                    wrong += self.odds[k]
            total = wrong + self.odds[label]
            for k in range(self.n_outputs):
                dual[k * n + i] = self.sqrt_weight[i] * (wrong if k == label else -self.odds[k]) / (
                    total * n
                )
            self.odds[label] = max(self.odds[label], LEAST_CURVATURE)
            total = wrong + self.odds[label]
            for k in range(self.n_outputs):
                self.probability[k, i] = self.odds[k] / total + TINY

    cdef double conjugate(self, const double[::1] dual, double factor) except? -1 nogil:
        cdef Py_ssize_t i, k, n = self.n_samples
        cdef double total = 0, row, wrong, own, probability
        cdef double rounding = ROUNDING * n * max_abs(dual)
        for i in range(n):
            row = wrong = 0
            for k in range(self.n_outputs):
                if k != self.label[i]:
                    probability = -factor * n * dual[k * n + i] / self.sqrt_weight[i]
                    row += x_log_x(probability, rounding)
                    wrong += probability
            # The conjugate is finite only where a row's entries sum to 0.
            own = factor * n * dual[self.label[i] * n + i] / self.sqrt_weight[i]
            if fabs(own - wrong) > rounding:
                return INFINITY
            total += self.sqrt_weight[i] ** 2 * (row + complement_x_log_x(wrong))
        return total / n

    cdef void hessian_weights(self, double[::1] weights) noexcept nogil:
        cdef Py_ssize_t i, k, n = self.n_samples
        cdef double scale = 1 / sqrt(n)
        for k in range(self.n_outputs):
            for i in range(n):
                weights[k * n + i] = scale * self.probability[k, i]

    cdef void factor_times(
        self, const double[::1] column, Py_ssize_t output, double[::1] out
    ) noexcept nogil:
        cdef Py_ssize_t i, k, n = self.n_samples
        cdef double own
        for k in range(self.n_outputs):
            for i in range(n):
                own = self.probability[output, i]
                out[k * n + i] = column[i] * sqrt(own / n) * (
                    (k == output) - sqrt(own * self.probability[k, i])
                )

    cdef void factor_solve(self, double[::1] x) noexcept nogil:
        cdef Py_ssize_t i, k
        for k in range(self.n_outputs):
            for i in range(self.n_samples):
                x[k * self.n_samples + i] *= sqrt(self.n_samples / self.probability[k, i])
