"""Sums over all pairs of residuals, in the time of a sort."""

from math import factorial

import numpy as np

from .._utils.typing import Array


class Pairs:
    """For each row i, sums over the rows k of a value times a function of (r_i - r_k) / width.

    The functions are the density and the signed distribution function of the triangular
    distribution on [-1, 1], which the difference of two rounding errors has. Both are second
    differences of a truncated power, whose sums follow from prefix sums in the sorted order.
    `order` sorts the residuals. Values are the rows of an array.
    """

    def __init__(self, residual: Array, order: Array, width: float) -> None:
        ordered, self._order = residual[order], order
        # Closing the gaps that are wider than the kernel changes no sum, and keeps outliers from
        # swamping the prefix sums.
        places = np.cumsum(np.minimum(np.diff(ordered, prepend=ordered[0]) / width, 2))
        self._sorted_places, inverse = places, np.empty_like(order)
        inverse[order] = np.arange(len(order))
        self._places = places[inverse]
        self._below = {k: np.searchsorted(places, places + k)[inverse] for k in (-1, 0, 1)}

    def _prefix_sums(self, values: Array, power: int) -> Array:
        sums = np.zeros((len(values), len(self._order) + 1))
        np.cumsum(values[:, self._order] * self._sorted_places**power, axis=1, out=sums[:, 1:])
        return sums

    def _second_difference(self, values: Array, degree: int) -> Array:
        result = np.zeros(values.shape)
        for power in range(degree + 1):
            sums = self._prefix_sums(values, power)
            binomial = (-1) ** power / (factorial(power) * factorial(degree - power))
            for shift, factor in ((-1, binomial), (0, -2 * binomial), (1, binomial)):
                term = sums.take(self._below[shift], axis=1)
                term *= factor * (self._places + shift) ** (degree - power)
                result += term
        return result

    def near(self, values: Array) -> Array:
        """Weigh by the triangular kernel, which is 1 at a tie and 0 from one width apart."""
        return self._second_difference(values, 1)

    def smoothed_signs(self, values: Array) -> Array:
        """Weigh by the sign, averaged over uniform noise of one width in both residuals."""
        return 2 * self._second_difference(values, 2) - values.sum(axis=1, keepdims=True)

    def signs(self, values: Array) -> Array:
        """Weigh by the sign, which is 0 within one width."""
        sums = self._prefix_sums(values, 0)
        return sums[:, self._below[-1]] + sums[:, self._below[1]] - sums[:, -1:]

    def counts(self) -> Array:
        """Return the number of rows within one width of each row, itself included."""
        return self._below[1] - self._below[-1]
