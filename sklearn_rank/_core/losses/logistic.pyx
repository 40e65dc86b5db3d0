"""Mean negative log-likelihoods. The response is 0, so the residual is minus the logits."""

cimport cython
from libc.math cimport INFINITY, NAN, exp, fabs, log, sqrt
from libc.string cimport memcmp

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
    """(1 - x) log(1 - x). The last term makes up for the rounding of 1 - x."""
    cdef double rest = 1 - x
    return x_log_x(rest, 1e-15) + ((1 - rest) - x)


cdef inline double log_one_plus(double x) noexcept nogil:
    """As accurate as the C library's log1p, and several times faster."""
    cdef double total = 1 + x
    return log(total) + (x - (total - 1)) / total


cdef class Likelihood(SmoothLoss):
    """The value and the gradient need the same exponentials, so the latest ones are kept."""

    cdef const Py_ssize_t[::1] label
    # The latest residual, each logit's odds against the likeliest class there, and the loss.
    cdef double[::1] latest, odds
    cdef double latest_value

    def __init__(self, const double[::1] sqrt_weight, const Py_ssize_t[::1] label, int n_outputs):
        super().__init__(sqrt_weight.shape[0], n_outputs)
        self.sqrt_weight = sqrt_weight
        self.label = label
        self.latest, self.odds = np.full(self.size, NAN), np.full(self.size, NAN)
        self.latest_value = NAN

    cdef double find_odds(self, const double[::1] residual) noexcept nogil:
        """Set `odds`, and return the loss."""
        return NAN

    cdef double value(self, const double[::1] residual) except? -1 nogil:
        if memcmp(&residual[0], &self.latest[0], self.size * sizeof(double)):
            copy(residual, self.latest)
            self.latest_value = self.find_odds(residual)
        return self.latest_value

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

    cdef double find_odds(self, const double[::1] residual) noexcept nogil:
        cdef Py_ssize_t i
        cdef double total = 0, error
        # Short loops let the processor overlap the calls.
        for i in range(self.size):
            self.odds[i] = exp(-fabs(residual[i]) / self.sqrt_weight[i])
        for i in range(self.size):
            error = (2 * self.label[i] - 1) * residual[i]
            total += self.sqrt_weight[i] * (
                (error + fabs(error)) / 2 + self.sqrt_weight[i] * log_one_plus(self.odds[i])
            )
        return total / self.size

    cdef int gradient(self, const double[::1] residual, double[::1] dual) except -1 nogil:
        cdef Py_ssize_t i
        cdef double sign, wrong, right, share = 1.0 / self.size
        cdef double probability[2]
        cdef bint is_wrong
        self.value(residual)
        for i in range(self.size):
            sign = 2 * self.label[i] - 1
            # Indexing instead of branching, which could not be predicted.
            is_wrong = sign * residual[i] > 0
            probability[1] = 1 / (1 + self.odds[i])
            probability[0] = self.odds[i] * probability[1]
            wrong, right = probability[is_wrong], probability[1 - is_wrong]
            dual[i] = sign * self.sqrt_weight[i] * wrong * share
            self.row_curvature[i] = (wrong * max(right, LEAST_CURVATURE) + TINY) * share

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

    def __init__(self, sqrt_weight, label, Py_ssize_t n_classes):
        super().__init__(sqrt_weight, label, n_classes)
        self.probability = np.full((n_classes, self.n_samples), 1.0 / n_classes)

    cdef double find_odds(self, const double[::1] residual) noexcept nogil:
        """The odds of one row follow each other."""
        cdef Py_ssize_t i, k, best, n = self.n_samples
        cdef double total = 0, others, least, sqrt_weight
        cdef double* odds
        for i in range(n):
            best, least, sqrt_weight = 0, residual[i], self.sqrt_weight[i]
            for k in range(1, self.n_outputs):
                if residual[k * n + i] < least:
                    best, least = k, residual[k * n + i]
            odds, others = &self.odds[i * self.n_outputs], 0
            for k in range(self.n_outputs):
                odds[k] = exp((least - residual[k * n + i]) / sqrt_weight)
            odds[best] = 0
            for k in range(self.n_outputs):
                others += odds[k]
            odds[best] = 1
            total += sqrt_weight * (
                sqrt_weight * log_one_plus(others) + (residual[self.label[i] * n + i] - least)
            )
        return total / n

    cdef int gradient(self, const double[::1] residual, double[::1] dual) except -1 nogil:
        cdef Py_ssize_t i, k, n = self.n_samples, label
        cdef double wrong, own, scale, share
        cdef const double* odds
        self.value(residual)
        for i in range(n):
            odds, label, wrong = &self.odds[i * self.n_outputs], self.label[i], 0
            for k in range(self.n_outputs):
                wrong += odds[k] * (k != label)
            scale = self.sqrt_weight[i] / ((wrong + odds[label]) * n)
            own = max(odds[label], LEAST_CURVATURE)
            share = 1 / (wrong + own)
            for k in range(self.n_outputs):
                dual[k * n + i] = -scale * odds[k]
                self.probability[k, i] = share * odds[k] + TINY
            dual[label * n + i], self.probability[label, i] = scale * wrong, share * own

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
