"""The line search of all Newton methods.

It seeks a root of the directional derivative, by the Illinois form of regula falsi, and stops at
the strong Wolfe curvature condition. The papers shorten a step until the objective has fallen
enough, but near the optimum a derivative is far more accurate than a difference of values.

The constants change only the speed.
"""

from libc.math cimport INFINITY, fabs

from .solver cimport Solver

# A search usually ends in a few trials. The limit ends one that rounding errors mislead.
cdef int MAX_TRIALS = 40
# The largest factor by which a step grows, since the next kink can make extrapolation overshoot.
cdef double MOST_GROWTH = 4
# A bracket this narrow, relative to its end, lies on a kink: the derivative jumps over 0 there.
cdef double NARROW_BRACKET = 1e-3
# The share of the bracket that a trial stays away from either end, so that it always shrinks.
cdef double BRACKET_MARGIN = 0.05


cdef class LineSearching(Solver):
    cdef double derivative_at(self, double length) except? -1 nogil:
        raise NotImplementedError

    cdef double search_line(
        self, double first_derivative, double tolerance, double longest
    ) except? -1 nogil:
        cdef double low = 0, high = INFINITY, low_derivative = first_derivative, high_derivative = 0
        cdef double length = 1, derivative, share
        cdef int trial, last_side = 0
        for trial in range(1, MAX_TRIALS + 1):
            derivative = self.derivative_at(length)
            if fabs(derivative) <= -tolerance * first_derivative or trial == MAX_TRIALS:
                break
            # When one end moves twice in a row, halve the derivative at the other. Otherwise the
            # trials would creep up on the root from one side.
            if derivative < 0:
                low, low_derivative = length, derivative
                high_derivative *= 0.5 if last_side < 0 else 1.0
                last_side = -1
            else:
                high, high_derivative = length, derivative
                low_derivative *= 0.5 if last_side > 0 else 1.0
                last_side = 1
            if low == longest or high - low < NARROW_BRACKET * high:
                break
            if high == INFINITY:
                share = max(1 - derivative / first_derivative, 1 / MOST_GROWTH)
                length = min(length / share, longest)
            else:
                share = low_derivative / (low_derivative - high_derivative)
                share = min(share, 1 - BRACKET_MARGIN) if share > BRACKET_MARGIN else BRACKET_MARGIN
                length = low + (high - low) * share
        return length
