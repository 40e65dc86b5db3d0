"""The choice of the dual point in enhanced sieving.

Problem
    Where the loss has a kink at the residual r, many dual points are optimal for the reduced
    problem, and most of them make features look like violators that are not. So choose the one
    that comes closest to certifying the coefficients b on a wider set of columns A:

        minimise dist(A'u, alpha d penalty(b))^2 / 2        over u in d loss(r)

    Here d is the subdifferential, and the distance is measured on columns of norm 1.

Update
    Accelerated projected gradient steps (FISTA). A proximal map with a short step t projects onto
    a subdifferential, so the losses and penalties need no further method:

        e  = (prox_{t alpha penalty}(b + t A'w) - b) / t
        z  = r + t (w - A e / |A|^2)
        u+ = (z - prox_{t loss}(z)) / t
        w  = u+ + (m - 1) / m+ (u+ - u),        with m+ = (1 + sqrt(1 + 4 m^2)) / 2

Stopping rule
    After N_STEPS. The result only guides the choice of features, and the sieve checks it.

Symbols
    dual: u     previous: the last u     ahead: w     violation: e     step: t     momentum: m

    This is step S2 of Algorithm 2 in Bai and Li (2022), "A Highly Efficient Adaptive-Sieving-Based
    Algorithm for the High-Dimensional Rank Lasso Problem". They minimise the norm of e, their
    problem (13), by a quadratic programming solver.

The constants below change only the speed.
"""

from libc.math cimport sqrt

from ..blas cimport check_signals, copy, fill, norm
from ..jacobian cimport Jacobian

import numpy as np

# A rough minimum is enough to tell the true violators from the others.
cdef int N_STEPS = 100
# t as a multiple of `Loss.natural_step`. It is too short to reach another kink, yet long enough to
# treat the residuals that the solver left nearly equal as tied.
cdef double SHORT = 1e-4
# A few power iterations underestimate |A|^2, so a margin keeps the gradient steps stable.
cdef int POWER_ITERATIONS = 10
cdef double NORM_MARGIN = 1.1
# With more entries than this, a step takes long enough to check for Ctrl-C after each.
cdef Py_ssize_t LARGE_PRODUCT = 1000000


cdef double squared_spectral_norm(
    Problem problem, const double[::1] scale, double[::1] coef, double[::1] image
) noexcept nogil:
    """Estimate |A|^2 for the scaled columns. `coef` and `image` are scratch space."""
    cdef Py_ssize_t i, j
    cdef double length = 1
    cdef int _
    # An uneven start, since the columns of a one-hot coding cancel in an even one.
    for j in range(problem.n_features):
        coef[j] = (2 + j % 7) / scale[j]
    for _ in range(POWER_ITERATIONS):
        fill(image, 0)
        problem.add_product(coef, 1, image)
        length = norm(image)
        for i in range(image.shape[0]):
            image[i] /= length
        problem.rmatvec(image, coef)
        for j in range(problem.n_features):
            coef[j] /= scale[j] * scale[j]
    return max(NORM_MARGIN * length, 1.0)


cdef least_violating_dual(Problem problem):
    cdef Py_ssize_t _, i, j, n = problem.loss.size, m = problem.n_features
    cdef double[::1] dual, previous, ahead, point, pooled, scale, steps, coef_point, violation
    cdef Jacobian loss_jacobian = Jacobian(n), penalty_jacobian = Jacobian(m)
    cdef double step, rate, momentum = 1, next_momentum
    if problem.smooth_loss is not None:
        return None
    dual, previous, ahead, point, pooled = np.tile(problem.dual, (5, 1))
    steps, coef_point, violation = np.empty((3, m))
    scale = problem.shared_scale()
    step = SHORT * problem.loss.natural_step(problem.response)
    for i in range(n):
        point[i] = problem.residual[i] + step * dual[i]
    problem.loss.prox(point, step, pooled, dual, loss_jacobian)
    # The loss has a kink where its prox flattens some direction.
    if loss_jacobian.rest and not np.any(
        np.asarray(loss_jacobian.across)[:loss_jacobian.n_blocks] == 0
    ):
        return None
    with nogil:
        rate = step / squared_spectral_norm(problem, scale, violation, point)
        for j in range(m):
            steps[j] = problem.alpha * step / (scale[j] * scale[j])
        for _ in range(N_STEPS):
            problem.rmatvec(ahead, coef_point)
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
            if n * m > LARGE_PRODUCT:
                check_signals()
    return np.asarray(dual)
