from cpython.object cimport PyObject, PyTypeObject

from ..jacobian cimport Jacobian
from ..ordering cimport Sorter

cdef extern from "Python.h":
    bint PyObject_TypeCheck(PyObject* instance, PyTypeObject* cls) nogil


cdef struct Coordinate:
    # One coefficient's penalty: threshold * |b| + ridge * b^2 / 2, over the b with
    # required_sign * b >= 0. The required sign is 1 or -1, or 0 for a free coefficient.
    double threshold
    double ridge
    double required_sign


cdef class Loss:
    # A convex function f >= 0 of the residual r. Each row has been multiplied by the square root of
    # its weight, and the weights average 1, so all inner products are unweighted. The residuals of
    # several outputs follow one another: size = n_outputs * n_samples.
    # A loss owns scratch space, so it must not be shared between threads.
    cdef readonly Py_ssize_t size, n_samples, n_outputs
    # Near an exact fit, f(t r) = t^degree f(r). It is 1 unless the subclass changes it.
    cdef double degree
    # The square roots of the row weights, if the loss needs them.
    cdef const double[::1] sqrt_weight
    # Whether some rows are censored. Their entries of a dual point must be at least 0, which no
    # scaling can bring about. Such a loss must ignore shifts, and implement `clip_dual`.
    cdef bint censored

    cdef double value(self, const double[::1] residual) except? -1 nogil
    # Write the subgradient of least norm.
    cdef int gradient(self, const double[::1] residual, double[::1] dual) except -1 nogil
    # The least s such that dual / s is in the domain of the conjugate f*; 0 if that is everything.
    cdef double gauge(self, const double[::1] dual) except? -1 nogil
    # Move a dual point to a nearby one whose gauge is finite. Return whether that took more than
    # a shift and rounding.
    cdef bint clip_dual(self, double[::1] dual) noexcept nogil
    # f*(factor * dual), for factor <= 1 / gauge(dual).
    cdef double conjugate(self, const double[::1] dual, double factor) except? -1 nogil
    # out = prox of step * f at `point`, and dual = (point - out) / step, free of cancellation.
    cdef void prox(
        self, const double[::1] point, double step, double[::1] out, double[::1] dual,
        Jacobian jacobian,
    ) noexcept nogil
    # The step at which the prox moves a residual like this one by about its own spread.
    cdef double natural_step(self, const double[::1] residual) noexcept nogil


# Each subclass below is an interface that some solvers need. They ask for it in `Solver.accepts`.
cdef class RadialLoss(Loss):
    # A function of the residual's norm alone. It is 0 up to the norm `radius`, and smooth beyond.
    # The two methods hold only for a radius of 0, which `is_radial` checks.
    cdef double radius

    # The b >= 0 that minimises f(r - b x) + penalty(b), from overlap = x'r >= 0, x'x and r'r.
    cdef double coordinate_minimum(
        self, double overlap, double column_squares, double residual_squares, Coordinate penalty
    ) noexcept nogil
    # The s for which the gradient is r / s when r'r = unexplained + s^2 * growth, or infinity.
    cdef double divisor(self, double unexplained, double growth) noexcept nogil


cdef class SmoothLoss(Loss):
    # A twice differentiable loss, which gives its Hessian instead of `prox` and `natural_step`.
    # The Hessian D = R'R is that at the residual for which `gradient` was last called.

    # Write D as the `weights` of a `LossHessian` (see gram.pxd).
    cdef void hessian_weights(self, double[::1] weights) noexcept nogil
    # out = R times the vector that is `column` in one output and 0 in the others.
    cdef void factor_times(
        self, const double[::1] column, Py_ssize_t output, double[::1] out
    ) noexcept nogil
    # Overwrite a gradient x by a solution w of R'w = x.
    cdef void factor_solve(self, double[::1] x) noexcept nogil


cdef class PairwiseLoss(Loss):
    # pair_weight * sum_{i < j} w_i w_j |v_i - v_j|, for the row weights w and v = r / sqrt(w).
    # If it is `censored`, the sum is of w_i w_j max(v_j - v_i, 0) over the events i and all rows j.
    cdef double pair_weight
    # 1 for an event and 0 for a censored row. It is set only if the loss is `censored`.
    cdef const unsigned char[::1] event
    # Solvers borrow the sorter, since another would take the memory of several residuals.
    cdef Sorter sorter


cdef class PiecewiseLinearLoss(Loss):
    # sum_i w_i max(slope_above (v_i - c), slope_below (v_i - c)), for the row weights w and
    # v = r / sqrt(w). The intercept c is the best one if `centred`, and otherwise 0.
    cdef double slope_above, slope_below
    cdef bint centred

    cdef double intercept(self, const double[::1] residual) except? -1 nogil
    # The same loss on other rows.
    cdef PiecewiseLinearLoss on_rows(self, const double[::1] sqrt_weight)


# Raises NotImplementedError, for a method that a loss or penalty lacks.
cdef int not_offered(object owner, const char* method) except -1 nogil


cdef inline bint is_radial(Loss loss) noexcept nogil:
    """Return whether the loss depends on the residual's norm alone, and is smooth away from 0."""
    return (
        PyObject_TypeCheck(<PyObject*> loss, <PyTypeObject*> RadialLoss)
        and (<RadialLoss> loss).radius == 0
    )
