"""An orthonormal basis of the columns that a fit adjusts for."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, solve_triangular

from .._utils.typing import Array, Index
from ._lines import Lines

# These constants change the answer.
# A column is a combination of others if they leave less than this share of its sum of squares,
# which is as little as a Gram matrix can resolve.
COLLINEAR = 1e-11
# In a combination of standardised columns, a smaller coefficient is rounding error.
_NEGLIGIBLE = 1e-5


def gram_of(lines: Array, weights: Array) -> Array:
    weighted = lines * np.sqrt(weights)
    return weighted @ weighted.T


def sums_by(lines: Array, numbers: Index, count: int) -> Array:
    """Add up the entries of each line that have the same number, from 0 to below `count`."""
    n = len(numbers)
    return lines @ sparse.csr_array((np.ones(n), numbers, np.arange(n + 1)), shape=(n, count))


def _mixed(
    matrix: Array, constants: Array, function: Callable[..., Any], lines: Array, *by_row: Array
) -> Any:
    mixed = matrix @ lines
    mixed += constants[:, None]
    return function(mixed, *by_row)


class Span:
    """A basis of `size` vectors that is orthonormal in the metric of the row weights.

    Each of the `lines` has the norm sqrt(n) in that metric. If they are `centred`, the basis ends
    with the constant. It is never stored: each pass makes it from the lines, block by block.
    """

    def __init__(self, lines: Lines, centred: bool) -> None:
        self.lines, self.rows = lines, lines.rows
        gram, n = lines.over_rows(gram_of, self.rows.weights), self.rows.count
        factor, order, rank, _ = lapack.dpstrf(gram, COLLINEAR * n)
        chosen = order[:rank] - 1
        inverse = solve_triangular(factor[:rank, :rank], np.eye(rank), check_finite=False)
        self.rank, self.size, self.freedom = rank, rank + centred, n - rank - centred
        # The matrix from coefficients of the basis to coefficients of the columns.
        self.to_columns = np.zeros((lines.count, self.size))
        self.to_columns[chosen, :rank] = inverse
        self._constants = np.where(np.arange(self.size) < rank, 0.0, n**-0.5)
        # Each column that was not chosen is a combination of chosen ones, and none of those is
        # identified.
        combinations = inverse @ factor[:rank, rank:]
        self.identified = np.zeros(lines.count, dtype=bool)
        self.identified[chosen] = np.abs(combinations).max(axis=1, initial=0) < _NEGLIGIBLE

    def over_rows(
        self,
        function: Callable[..., Any],
        *by_row: Array,
        mixtures: Array | None = None,
        sets: list[Index] | None = None,
    ) -> Any:
        """Do as `Lines.over_rows` does, on the basis or on `mixtures` @ basis."""
        matrix, constants = self.to_columns.T, self._constants
        if mixtures is not None:
            matrix, constants = mixtures @ matrix, mixtures @ constants
        mixed = partial(_mixed, matrix, constants, function)
        return self.lines.over_rows(mixed, *by_row, sets=sets)

    def gram(self, weights: Array) -> Array:
        """Return basis @ diag(weights) @ basis.T."""
        if np.array_equal(weights, self.rows.weights):
            return np.eye(self.size)
        return self.over_rows(gram_of, weights)

    def products(self, values: Array) -> Array:
        """Return basis @ values."""
        return self.lines.products(values) @ self.to_columns + values.sum() * self._constants

    def combination(self, mixtures: Array) -> Array:
        """Return mixtures @ basis."""
        constants = np.expand_dims(mixtures @ self._constants, -1)
        return self.lines.combination(mixtures @ self.to_columns.T) + constants

    def share_left(self, position: int) -> float:
        """Return the share of an identified column's sum of squares that the others leave."""
        return float(1 / (self.rows.count * np.sum(self.to_columns[position] ** 2)))
