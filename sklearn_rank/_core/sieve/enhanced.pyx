"""The choice of multiplier in enhanced sieving."""

from libc.math cimport sqrt

from ..blas cimport check_signals, copy, fill, norm
from ..jacobian cimport Jacobian

import numpy as np

cdef int N_STEPS = 100
# A proximal map with so short a step projects onto the subdifferential.
cdef double SHORT = 1e-4


cdef double squared_spectral_norm(
    Problem problem, const double[::1] scale, double[::1] coef, double[::1] image
) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef double length = 1
    cdef int _
    for j in range(problem.n_features):
        coef[j] = (2 + j % 7) / scale[j]
    for _ in range(10):
        fill(image, 0)
        problem.add_product(coef, 1, image)
        length = norm(image)
        for i in range(image.shape[0]):
            image[i] /= length
        problem.correlate(image, coef)
        for j in range(problem.n_features):
            coef[j] /= scale[j] * scale[j]
    return max(1.1 * length, 1.0)


cdef least_violating_dual(Problem problem):
    """Accelerated projected gradient steps on the squared violation of stationarity."""
    cdef Py_ssize_t _, i, j, n = problem.loss.size, m = problem.n_features
    cdef double[::1] dual, previous, ahead, point, pooled, scale, steps, coef_point, violation
    cdef Jacobian loss_jacobian = Jacobian(n), penalty_jacobian = Jacobian(m)
    cdef double step, rate, momentum = 1, next_momentum
    if problem.loss.curved:
        return None
    dual, previous, ahead, point, pooled = np.tile(problem.dual, (5, 1))
    steps, coef_point, violation = np.empty((3, m))
    scale = problem.shared_scale()
    step = SHORT * problem.loss.natural_step(problem.response)
    for i in range(n):
        point[i] = problem.residual[i] + step * dual[i]
    problem.loss.prox(point, step, pooled, dual, loss_jacobian)
    if loss_jacobian.rest and not np.any(
        np.asarray(loss_jacobian.across)[:loss_jacobian.n_blocks] == 0
    ):
        return None
    with nogil:
        rate = step / squared_spectral_norm(problem, scale, violation, point)
        for j in range(m):
            steps[j] = problem.alpha * step / (scale[j] * scale[j])
        for _ in range(N_STEPS):
            problem.correlate(ahead, coef_point)
            for j in range(m):
                coef_point[j] = problem.coef[j] + steps[j] / problem.alpha * coef_point[j]
            penalty_jacobian.clear(0)
            problem.penalty.prox(coef_point, steps, violation, penalty_jacobian)
            for j in range(m):
                violation[j] = (violation[j] - problem.coef[j]) / step
            for i in range(n):
                point[i] = problem.residual[i] + step * ahead[i]
            problem.add_product(violation, -rate, point)
            copy(dual, previous)
            problem.loss.prox(point, step, pooled, dual, loss_jacobian)
            next_momentum = (1 + sqrt(1 + 4 * momentum * momentum)) / 2
            for i in range(n):
                ahead[i] = dual[i] + (momentum - 1) / next_momentum * (dual[i] - previous[i])
            momentum = next_momentum
            if n * m > 1000000:
                check_signals()
    return np.asarray(dual)
