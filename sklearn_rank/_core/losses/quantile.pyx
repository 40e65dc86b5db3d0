"""The quantile loss.

With the row weights w and v = residual / sqrt(w), the loss is

    min over c of sum_i w_i max(q (v_i - c), (q - 1) (v_i - c)) / n

The minimising c is the intercept, a weighted quantile of v. Keeping it inside the loss spares the
solvers an unpenalised column. Without an intercept, c is 0.

The dual set is the box sqrt(w_i) [q - 1, q] / n. With an intercept, also sqrt(w)'u = 0.
"""

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport ceil, fabs

from ..blas cimport copy, inner
from ..jacobian cimport Jacobian
from ..ordering cimport Sorter, select
from .loss cimport PiecewiseLinearLoss

import numpy as np

# Even bisection would reach machine precision in fewer steps.
cdef int MAX_ROOT_STEPS = 100


@cython.final
cdef class QuantileLoss(PiecewiseLinearLoss):
    cdef double quantile
    cdef Sorter sorter
    # v minus its quantile, by row; and scratch space for values and their weights.
    cdef double[::1] excess, values, weights

    def __init__(self, const double[::1] sqrt_weight, double quantile, bint centred):
        """The weights must average 1."""
        super().__init__(sqrt_weight.shape[0])
        self.sqrt_weight, self.quantile, self.centred = sqrt_weight, quantile, centred
        self.slope_above, self.slope_below = quantile / self.size, (quantile - 1) / self.size
        self.excess, self.values, self.weights = np.empty((3, self.size))
        # With equal weights, selecting a quantile is enough.
        self.sorter = Sorter(self.size) if np.any(np.asarray(sqrt_weight) != 1) else None

    cdef PiecewiseLinearLoss on_rows(self, const double[::1] sqrt_weight):
        return QuantileLoss(sqrt_weight, self.quantile, self.centred)

    cdef double quantile_of_excess(self, double share) noexcept nogil:
        """The least entry of `excess` up to which the weights reach this share."""
        cdef Py_ssize_t k
        cdef double wanted = share * self.size
        if self.sorter is None:
            copy(self.excess, self.values)
            return select(self.values, <Py_ssize_t> ceil(wanted) - 1)
        self.sorter.sort(self.excess)
        for k in range(self.size):
            wanted -= self.sqrt_weight[self.sorter.order[k]] ** 2
            if wanted <= 0:
                break
        return self.sorter.key[k]

    cdef double intercept(self, const double[::1] residual) except? -1 nogil:
        """Also fills `excess`."""
        cdef Py_ssize_t i
        cdef double intercept = 0
        for i in range(self.size):
            self.excess[i] = residual[i] / self.sqrt_weight[i]
        if self.centred:
            intercept = self.quantile_of_excess(self.quantile)
            for i in range(self.size):
                self.excess[i] -= intercept
        return intercept

    cdef double value(self, const double[::1] residual) except? -1 nogil:
        cdef Py_ssize_t i
        cdef double total = 0, q = self.quantile
        self.intercept(residual)
        for i in range(self.size):
            total += self.sqrt_weight[i] ** 2 * max(q * self.excess[i], (q - 1) * self.excess[i])
        return total / self.size

    cdef int gradient(self, const double[::1] residual, double[::1] dual) except -1 nogil:
        """The rows on the kink share evenly what it takes to make the sum 0."""
        cdef Py_ssize_t i
        # Removing the row weights leaves equal values a rounding error apart.
        cdef double tied = 4 * DBL_EPSILON * fabs(self.intercept(residual))
        cdef double total = 0, tied_mass = 0
        for i in range(self.size):
            dual[i] = 0
            if fabs(self.excess[i]) > tied:
                dual[i] = self.sqrt_weight[i] * (self.quantile - (self.excess[i] < 0)) / self.size
                total += self.sqrt_weight[i] * dual[i]
            else:
                tied_mass += self.sqrt_weight[i] ** 2
        for i in range(self.size):
            if self.centred and fabs(self.excess[i]) <= tied:
                dual[i] = -self.sqrt_weight[i] * total / tied_mass

    cdef double gauge(self, const double[::1] dual) except? -1 nogil:
        """With a centred response and centred columns the mean has no effect, and is left out."""
        cdef Py_ssize_t i
        cdef double highest = 0, lowest = 0, entry
        cdef double mean = inner(dual, self.sqrt_weight) / self.size if self.centred else 0.0
        for i in range(self.size):
            entry = dual[i] / self.sqrt_weight[i] - mean
            highest, lowest = max(highest, entry), min(lowest, entry)
        return self.size * max(highest / self.quantile, lowest / (self.quantile - 1))

    cdef double conjugate(self, const double[::1] dual, double factor) except? -1 nogil:
        return 0

    cdef double balancing_shift(self, double low, double high) noexcept nogil:
        """The s at which sum_i w_i clip(excess_i - s, low, high) is 0.

        The sum is piecewise linear and falls, and since `excess` has its quantile at 0, the root
        lies in [-high, -low]. Newton's method finds it, kept inside that bracket by bisection.
        """
        cdef Py_ssize_t i, count = 0
        cdef double shift = 0, left = -high, right = -low, fixed = 0, total, mass, moved, weight
        cdef int _
        # Only the rows near the kink can change within the bracket.
        for i in range(self.size):
            weight = self.sqrt_weight[i] ** 2
            if fabs(self.excess[i]) < high - low:
                self.values[count], self.weights[count] = self.excess[i], weight
                count += 1
            else:
                fixed += weight * (high if self.excess[i] > 0 else low)
        for _ in range(MAX_ROOT_STEPS):
            total, mass = fixed, 0
            for i in range(count):
                moved = self.values[i] - shift
                total += self.weights[i] * min(max(moved, low), high)
                mass += self.weights[i] if low < moved < high else 0.0
            if fabs(total) <= DBL_EPSILON * self.size * min(high, -low):
                break
            left, right = (shift, right) if total > 0 else (left, shift)
            moved = shift + total / mass if mass else right
            if mass and fabs(moved - shift) <= DBL_EPSILON * (high - low):
                return moved
            shift = moved if left < moved < right else (left + right) / 2
            if right - left <= DBL_EPSILON * (high - low):
                break
        return shift

    cdef void prox(
        self, const double[::1] point, double step, double[::1] out, double[::1] dual,
        Jacobian jacobian,
    ) noexcept nogil:
        """Each row moves towards the intercept by a bounded amount, and stops if it gets there."""
        cdef double high = step * self.quantile / self.size, low = high - step / self.size
        cdef double intercept = self.intercept(point), moved
        cdef double shift = self.balancing_shift(low, high) if self.centred else 0.0
        cdef Py_ssize_t i
        jacobian.clear(1)
        for i in range(self.size):
            moved = self.excess[i] - shift
            if low < moved < high:
                out[i] = self.sqrt_weight[i] * (intercept + shift)
                jacobian.add(i, self.sqrt_weight[i])
            else:
                moved = min(max(moved, low), high)
                out[i] = point[i] - self.sqrt_weight[i] * moved
            dual[i] = self.sqrt_weight[i] * moved / step
        # The rows on the kink can move only together, and only with an intercept.
        jacobian.close(self.centred, 0)

    cdef double natural_step(self, const double[::1] residual) noexcept nogil:
        cdef double loss = self.value(residual) / (self.quantile * (1 - self.quantile))
        cdef double spread = self.quantile_of_excess(0.75) - self.quantile_of_excess(0.25)
        # If most residuals are tied, the interquartile range is 0.
        return max(spread, 0.1 * loss) * self.size
