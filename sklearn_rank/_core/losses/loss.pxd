from ..jacobian cimport Jacobian
from ..ordering cimport Sorter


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
    cdef readonly bint has_prox, radial, curved, pairwise, piecewise_linear
    # Near an exact fit, f(t r) = t^degree f(r). It is 1 unless the subclass changes it.
    cdef double degree
    # The square roots of the row weights, if the loss needs them.
    cdef const double[::1] root

    cdef double value(self, const double[::1] residual) except? -1 nogil
    # The subgradient of least norm. Also the point at which the curvature is then taken.
    cdef int gradient(self, const double[::1] residual, double[::1] dual) except -1 nogil
    # The least s such that dual / s is in the domain of the conjugate f*; 0 if that is everything.
    cdef double gauge(self, const double[::1] dual) except? -1 nogil
    # f*(factor * dual), for factor <= 1 / gauge(dual).
    cdef double conjugate(self, const double[::1] dual, double factor) except? -1 nogil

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
    # The s at which the gradient is r / s, where r'r = unexplained + s^2 * growth; else infinity.
    cdef double divisor(self, double unexplained, double growth) noexcept nogil

    # A `curved` loss is smooth. Its Hessian D = R'R is taken where `gradient` was last called:
    # Write D as the `weights` of a Curvature (see gram.pxd).
    cdef void curvature(self, double[::1] weights) noexcept nogil
    # out = R times the vector that is `column` in one output and 0 in the others.
    cdef void root_times(
        self, const double[::1] column, Py_ssize_t output, double[::1] out
    ) noexcept nogil
    # x <- a solution w of R'w = x, for x a gradient.
    cdef void root_solve(self, double[::1] x) noexcept nogil

    # With v = residual / root and the weights w = root^2, a `pairwise` loss is
    # pair_weight * sum_{i < j} w_i w_j |v_i - v_j|.
    # It lends its sorter to a `Smoothing`, since one is several vectors long.
    cdef double pair_weight
    cdef Sorter sorter

    # A `piecewise_linear` loss is sum_i w_i max(slope_above (v_i - c), slope_below (v_i - c)),
    # where the intercept c is the best one if `centred`, and else 0.
    cdef double slope_above, slope_below
    cdef bint centred
    cdef double intercept(self, const double[::1] residual) except? -1 nogil
    # The same loss on other rows, whose weights have these roots.
    cdef Loss on_rows(self, const double[::1] root)


# Raises NotImplementedError, for a method that a loss or penalty lacks.
cdef int not_offered(object owner, const char* method) except -1 nogil
