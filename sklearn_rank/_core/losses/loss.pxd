from ..jacobian cimport Jacobian


cdef struct Coordinate:
    # One coefficient's penalty: threshold * |b| + ridge * b^2 / 2, for b >= 0 if `positive`.
    double threshold
    double ridge
    bint positive


cdef class Loss:
    # A convex function f >= 0 of the residual. Rows arrive multiplied by the square root of their
    # weight (weights average 1), so every inner product is the plain one. A loss with several
    # outputs sees them one after another: size = n_outputs * n_samples.
    # A loss owns scratch space: one object serves one thread.
    cdef readonly Py_ssize_t size, n_samples, n_outputs
    # Every loss has `value`, `gradient`, `gauge` and `conjugate`. These flags say which of the
    # further sections below it offers, and a solver refuses a loss that lacks what it needs.
    cdef readonly bint has_prox, radial, curved

    cdef double value(self, const double[::1] residual) noexcept nogil
    # The subgradient of least norm. Also the point at which the curvature is then taken.
    cdef void gradient(self, const double[::1] residual, double[::1] dual) noexcept nogil
    # The least s such that dual / s is in the domain of the conjugate f*.
    cdef double gauge(self, const double[::1] dual) noexcept nogil
    # f*(factor * dual), for factor <= 1 / gauge(dual).
    cdef double conjugate(self, const double[::1] dual, double factor) noexcept nogil

    # With `has_prox`:
    # out = prox of step * f at `point`, and dual = (point - out) / step, free of cancellation.
    cdef void prox(
        self, const double[::1] point, double step, double[::1] out, double[::1] dual,
        Jacobian jacobian,
    ) noexcept nogil
    # The step at which the prox moves a residual like this one by about its own spread.
    cdef double natural_step(self, const double[::1] residual) noexcept nogil

    # A `radial` loss depends on the residual's norm alone, and is smooth away from 0:
    # The b >= 0 that minimises f(r - b x) + penalty(b), from overlap = x'r >= 0, x'x and r'r.
    cdef double coordinate_minimum(
        self, double overlap, double column_squares, double residual_squares, Coordinate penalty
    ) noexcept nogil
    # The s at which the gradient is r / s, where r'r = unexplained + s^2 * pull; else infinity.
    cdef double divisor(self, double unexplained, double pull) noexcept nogil

    # A `curved` loss is smooth. Its Hessian D = R'R is taken where `gradient` was last called:
    # Write D as the `weights` of a Curvature (see gram.pxd).
    cdef void curvature(self, double[::1] weights) noexcept nogil
    # out = R times the vector that is `column` in one output and 0 in the others.
    cdef void root_times(
        self, const double[::1] column, Py_ssize_t output, double[::1] out
    ) noexcept nogil
    # x <- a solution w of R'w = x, for x a gradient.
    cdef void root_solve(self, double[::1] x) noexcept nogil


# For a method that a loss does not offer.
cdef double not_offered(const char* method) except? -1 nogil
