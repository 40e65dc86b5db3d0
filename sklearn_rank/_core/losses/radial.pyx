"""The losses that depend on the residual's norm alone."""

cimport cython
from libc.math cimport INFINITY, sqrt

from ..blas cimport inner, norm, scaled_copy
from ..jacobian cimport Jacobian
from .loss cimport Coordinate, RadialLoss


cdef inline double quadratic_minimum(
    double overlap, double column_squares, double divisor, Coordinate penalty
) noexcept nogil:
    return max(overlap - divisor * penalty.threshold, 0.0) / (
        column_squares + divisor * penalty.ridge
    )


@cython.final
cdef class SquaredLoss(RadialLoss):
    """norm(r)^2 / (2 n)."""

    def __init__(self, Py_ssize_t n_samples):
        super().__init__(n_samples)
        self.degree = 2

    cdef double value(self, const double[::1] residual) except? -1 nogil:
        return inner(residual, residual) / (2 * self.size)

    cdef int gradient(self, const double[::1] residual, double[::1] dual) except -1 nogil:
        scaled_copy(self.size, 1.0 / self.size, &residual[0], &dual[0])

    cdef double gauge(self, const double[::1] dual) except? -1 nogil:
        return 0

    cdef double conjugate(self, const double[::1] dual, double factor) except? -1 nogil:
        return factor * factor * inner(dual, dual) * self.size / 2

    cdef void prox(
        self, const double[::1] point, double step, double[::1] out, double[::1] dual,
        Jacobian jacobian,
    ) noexcept nogil:
        scaled_copy(self.size, self.size / (self.size + step), &point[0], &out[0])
        self.gradient(out, dual)
        jacobian.clear(self.size / (self.size + step))

    cdef double natural_step(self, const double[::1] residual) noexcept nogil:
        return self.size

    cdef double coordinate_minimum(
        self, double overlap, double column_squares, double residual_squares, Coordinate penalty
    ) noexcept nogil:
        return quadratic_minimum(overlap, column_squares, self.size, penalty)

    cdef double divisor(self, double unexplained, double growth) noexcept nogil:
        return self.size


@cython.final
cdef class SqrtLoss(RadialLoss):
    """max(norm(r) / sqrt(n) - allowance, 0).

    A positive allowance makes this the exact penalty of a bound on the error.
    """

    cdef double sqrt_n

    def __init__(self, Py_ssize_t n_samples, double allowance=0):
        super().__init__(n_samples)
        self.sqrt_n = sqrt(n_samples)
        self.radius = allowance * self.sqrt_n

    cdef double value(self, const double[::1] residual) except? -1 nogil:
        return max(norm(residual) - self.radius, 0.0) / self.sqrt_n

    cdef int gradient(self, const double[::1] residual, double[::1] dual) except -1 nogil:
        cdef double length = norm(residual)
        cdef double factor = 1 / (length * self.sqrt_n) if length > self.radius else 0.0
        scaled_copy(self.size, factor, &residual[0], &dual[0])

    cdef double gauge(self, const double[::1] dual) except? -1 nogil:
        return norm(dual) * self.sqrt_n

    cdef double conjugate(self, const double[::1] dual, double factor) except? -1 nogil:
        return factor * self.radius * norm(dual)

    cdef void prox(
        self, const double[::1] point, double step, double[::1] out, double[::1] dual,
        Jacobian jacobian,
    ) noexcept nogil:
        cdef double length = norm(point), reach = step / self.sqrt_n
        cdef double moved = min(max(length - self.radius, 0.0), reach)
        cdef double share = max(length - reach, self.radius) / length if moved else 1.0
        cdef Py_ssize_t i
        scaled_copy(self.size, share, &point[0], &out[0])
        scaled_copy(self.size, moved / (length * step) if moved else 0.0, &point[0], &dual[0])
        jacobian.clear(share if length or self.radius else 0.0)
        if moved and share:
            for i in range(self.size):
                jacobian.add(i, point[i])
            jacobian.close(moved == reach, share)

    cdef double natural_step(self, const double[::1] residual) noexcept nogil:
        return norm(residual) * self.sqrt_n

    cdef double coordinate_minimum(
        self, double overlap, double column_squares, double residual_squares, Coordinate penalty
    ) noexcept nogil:
        cdef double threshold = penalty.threshold * self.sqrt_n
        cdef double room = column_squares - threshold * threshold, unexplained
        if room <= 0 or overlap * overlap <= threshold * threshold * residual_squares:
            return 0
        unexplained = max(column_squares * residual_squares - overlap * overlap, 0.0)
        if penalty.ridge == 0:
            return max(overlap - threshold * sqrt(unexplained / room), 0.0) / column_squares
        return self.ridge_minimum(overlap, column_squares, unexplained, penalty)

    cdef double divisor(self, double unexplained, double growth) noexcept nogil:
        cdef double room = 1.0 / self.size - growth
        return sqrt(unexplained / room) if room > 0 else INFINITY

    cdef double ridge_minimum(
        self, double overlap, double column_squares, double unexplained, Coordinate penalty
    ) noexcept nogil:
        """There is no closed form: alternate between the residual's norm and the coefficient."""
        cdef double coef = 0, previous, left
        cdef int _
        for _ in range(100):
            previous = coef
            left = overlap - column_squares * coef
            coef = quadratic_minimum(
                overlap, column_squares,
                self.sqrt_n * sqrt((unexplained + left * left) / column_squares), penalty,
            )
            if coef - previous <= 1e-15 * coef:
                break
        return coef
