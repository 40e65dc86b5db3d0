"""An orthonormal basis of the columns that a fit adjusts for."""

import numpy as np
from scipy.linalg import lapack, solve_triangular

from .._utils.statistics import Rows
from .._utils.typing import Array

# These constants change the answer.
# A column is a combination of others if they leave less than this share of its sum of squares,
# which is as little as a Gram matrix can resolve.
COLLINEAR = 1e-11
# In a combination of standardised columns, a smaller coefficient is rounding error.
_NEGLIGIBLE = 1e-5


class Span:
    """A basis, one vector a row, that is orthonormal in the metric of the row weights.

    `lines` has the columns as its rows, each of norm sqrt(n) in that metric. If they are `centred`,
    the basis ends with the constant.
    """

    def __init__(self, lines: Array, rows: Rows, centred: bool) -> None:
        self.rows = rows
        weighted = lines if rows.uniform else lines * rows.root
        factor, order, rank, _ = lapack.dpstrf(weighted @ weighted.T, COLLINEAR * rows.count)
        self.chosen = order[:rank] - 1
        inverse = solve_triangular(factor[:rank, :rank], np.eye(rank), check_finite=False)
        self.basis = np.full((rank + centred, rows.count), rows.count**-0.5)
        np.matmul(inverse.T, lines[self.chosen], out=self.basis[:rank])
        # The matrix from coefficients of the basis to coefficients of the columns.
        self.to_columns = np.zeros((len(lines), len(self.basis)))
        self.to_columns[self.chosen, :rank] = inverse
        # Each column that was not chosen is a combination of chosen ones, and none of those is
        # identified.
        combinations = inverse @ factor[:rank, rank:]
        self.identified = np.zeros(len(lines), dtype=bool)
        self.identified[self.chosen] = np.abs(combinations).max(axis=1, initial=0) < _NEGLIGIBLE
        self.rank, self.freedom = rank, rows.count - len(self.basis)

    def coordinates(self, values: Array) -> Array:
        """Return the coefficients of the basis in the least-squares fit to the values."""
        return self.basis @ (self.rows.weights * values)

    def share_left(self, position: int) -> float:
        """Return the share of an identified column's sum of squares that the others leave."""
        return float(1 / (self.rows.count * np.sum(self.to_columns[position] ** 2)))
