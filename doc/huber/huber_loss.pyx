from libc.math cimport fabs

from sklearn_rank._core.blas cimport inner
from sklearn_rank._core.jacobian cimport Jacobian
from sklearn_rank._core.losses.loss cimport Loss


cdef class HuberLoss(Loss):
    """The mean of r^2 / 2 up to abs(r) = knot, continued linearly."""

    # Each residual is multiplied by the square root of its row's weight, and so is its knot.
    cdef const double[::1] knots

    def __init__(self, sqrt_weight, double knot):
        super().__init__(len(sqrt_weight))
        self.knots, self.degree = knot * sqrt_weight, 2

    cdef double clip(self, Py_ssize_t i, double value) noexcept nogil:
        return min(max(value, -self.knots[i]), self.knots[i])

    cdef double value(self, const double[::1] residual) except? -1 nogil:
        cdef Py_ssize_t i
        cdef double total = 0
        for i in range(self.size):
            total += self.clip(i, residual[i]) * (residual[i] - self.clip(i, residual[i]) / 2)
        return total / self.size

    cdef int gradient(self, const double[::1] residual, double[::1] dual) except -1 nogil:
        cdef Py_ssize_t i
        for i in range(self.size):
            dual[i] = self.clip(i, residual[i]) / self.size

    cdef double gauge(self, const double[::1] dual) except? -1 nogil:
        cdef Py_ssize_t i
        cdef double largest = 0
        for i in range(self.size):
            largest = max(largest, self.size * fabs(dual[i]) / self.knots[i])
        return largest

    cdef double conjugate(self, const double[::1] dual, double factor) except? -1 nogil:
        return factor * factor * self.size * inner(dual, dual) / 2

    cdef void prox(
        self, const double[::1] point, double step, double[::1] out, double[::1] dual,
        Jacobian jacobian,
    ) noexcept nogil:
        cdef Py_ssize_t i
        cdef double share = self.size / (self.size + step)
        jacobian.clear(1)
        for i in range(self.size):
            dual[i] = self.clip(i, share * point[i]) / self.size
            out[i] = point[i] - step * dual[i]
            if fabs(share * point[i]) < self.knots[i]:
                jacobian.add(i, 1)
                jacobian.close(share, 0)

    cdef double natural_step(self, const double[::1] residual) noexcept nogil:
        return self.size
