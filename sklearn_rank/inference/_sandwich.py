"""Standard errors of unpenalised fits that stay valid when the variances are unequal.

Let H be the loss's Hessian in the predictions, and C the columns that are adjusted for. The
direction of feature j is d = C inv(C'HC) e_j: what the other columns leave of column j, over its
curvature. A Newton step moves coefficient j by -d'g, where g is the gradient in the predictions.
The variance of that step is the sum of the squares of the rows' shares in it.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy.linalg import lapack, solve_triangular

from .._utils.statistics import Rows
from .._utils.typing import Array

# These constants change the answer.
# A column is a combination of others if they leave less than this share of its sum of squares,
# which is as little as a Gram matrix can resolve.
_COLLINEAR = 1e-11
# A smaller coefficient in such a combination of standardised columns is rounding.
_NEGLIGIBLE = 1e-5
# A row whose leverage is this close to 1 is fitted exactly, whatever its error.
_EXACT_LEVERAGE = 1e-6
# Residuals are neighbours within _WINDOW * n**-0.4 times their median distance. That rate balances
# the bias and the variance of a density that is estimated from all pairs.
_WINDOW = 2.0
# Every row counts this many neighbours more than it has, so that no curvature is 0.
_EXTRA_NEIGHBOURS = 0.1
# Residuals closer than this share of their median distance are tied: the fit is no more exact.
_TIED = 1e-5
# The median distance is taken among at most this many evenly spaced quantiles.
_QUANTILES = 100


class Span:
    """An orthonormal basis of some columns, in the metric of the row weights.

    `lines` has the columns as its rows, each of norm sqrt(n) in that metric.
    """

    def __init__(self, lines: Array, rows: Rows, centred: bool) -> None:
        self.rows, self.centred = rows, centred
        weighted = lines if rows.uniform else lines * rows.root
        factor, order, rank, _ = lapack.dpstrf(weighted @ weighted.T, _COLLINEAR * rows.count)
        self._chosen = order[:rank] - 1
        self._inverse = solve_triangular(factor[:rank, :rank], np.eye(rank), check_finite=False)
        self.basis = self._inverse.T @ lines[self._chosen]
        # Each column that was not chosen is a combination of chosen ones, and they all lose their
        # identity.
        combinations = self._inverse @ factor[:rank, rank:]
        self.identified = np.zeros(len(lines), dtype=bool)
        self.identified[self._chosen] = np.abs(combinations).max(axis=1, initial=0) < _NEGLIGIBLE
        self.rank, self.freedom = rank, rows.count - rank - centred

    def leverages(self) -> Array:
        squares = np.einsum("ki,ki->i", self.basis, self.basis)
        return self.rows.weights * (squares + self.centred / self.rows.count)

    def share_left(self, position: int) -> float:
        """Return the share of an identified column's sum of squares that the others leave."""
        return float(1 / (self.rows.count * np.sum(self.coefficient_map()[position] ** 2)))

    def coefficient_map(self) -> Array:
        """Return the matrix from coefficients of the basis to coefficients of the columns."""
        result = np.zeros((len(self.identified), self.rank))
        result[self._chosen] = self._inverse
        return result


class Sandwich(ABC):
    """A loss near the residuals of an unpenalised fit on `span`. Directions are rows of arrays."""

    # Minus the gradient in the predictions, and the variance of a typical entry of weight 1.
    scores: Array
    pooled_variance: float
    # From 0 to 1, how far the fit has hidden each row's error by passing near it.
    _masked: Array
    # The share of the pairs of residuals that are tied, where that harms the standard errors.
    tied_share = 0.0

    def __init__(self, span: Span) -> None:
        self.rows, self.freedom = span.rows, span.freedom
        self._leverages = span.leverages()

    @abstractmethod
    def curve(self, directions: Array) -> Array:
        """Multiply each direction by the Hessian."""

    @abstractmethod
    def shares(self, directions: Array) -> Array:
        """Return each row's share in the Newton step along each direction."""

    def errors(self, directions: Array) -> tuple[Array, Array]:
        """Return the standard error along each direction, and its degrees of freedom.

        Where a row's share says little about its error, the typical variance stands in for it.
        """
        sizes = (self.rows.weights * directions) ** 2
        variance = self.shares(directions) ** 2 @ (1 - self._masked)
        variance += self.pooled_variance * (sizes @ self._masked)
        # Satterthwaite's count of the rows that the variance rests on: few, for a rare dummy.
        sizes /= sizes.sum(axis=1, keepdims=True)
        effective = 1 / np.einsum("ki,ki->k", sizes, sizes)
        return np.sqrt(variance), np.clip(effective - 1, 1, self.freedom)


class SquaresSandwich(Sandwich):
    def __init__(self, span: Span, residual: Array) -> None:
        super().__init__(span)
        self.scores = self.rows.weights * residual
        self.pooled_variance = float(self.scores @ residual) / self.freedom
        self._masked = (self._leverages > 1 - _EXACT_LEVERAGE).astype(float)

    def curve(self, directions: Array) -> Array:
        return directions * self.rows.weights

    def shares(self, directions: Array) -> Array:
        """A fit draws in its own rows, which this undoes (HC2, of MacKinnon and White)."""
        room = np.maximum(1 - self._leverages, _EXACT_LEVERAGE)
        return directions * (self.scores / np.sqrt(room))


class RankSandwich(Sandwich):
    """For the sum over pairs of s_i s_k |r_i - r_k|, with row weights s.

    Its Hessian is estimated by rounding each kink over a window. Sums over pairs are prefix sums
    over the sorted residuals. `rounding` is positive, and bounds the residuals of an exact fit.
    """

    def __init__(self, span: Span, residual: Array, rounding: float) -> None:
        super().__init__(span)
        n, self._order = self.rows.count, np.argsort(residual)
        ordered = residual[self._order]
        distance = _median_distance(ordered, rounding)
        self._place = np.empty(n, dtype=np.intp)
        self._place[self._order] = np.arange(n)

        def within(reach: float) -> tuple[Array, Array]:
            """Return where each row's neighbours start and stop in the sorted order."""
            first = np.searchsorted(ordered, ordered - reach, "left")
            stop = np.searchsorted(ordered, ordered + reach, "right")
            return first[self._place], stop[self._place]

        window = _WINDOW * n**-0.4 * distance
        self._near, self._tied = within(window), within(max(_TIED * distance, rounding))
        n_near, n_tied = (np.sum(stop - first - 1) / 2 for first, stop in (self._near, self._tied))
        # The fit itself ties one pair for each column, and those say nothing about the density.
        self._density = max(1 - span.rank / max(n_near, 1), 0.1) / window
        if ordered[-1] - ordered[0] > rounding:
            self.tied_share = (n_tied - span.rank * (span.rank + 1) / 2) / (n * (n - 1) / 2)
        totals = self._prefix_sums(np.ones((1, n)))
        self._neighbours = self._near_sums(totals)[0] + _EXTRA_NEIGHBOURS
        self._signs = self._signed_sums(totals)[0]
        self.scores = self.rows.weights * self._signs
        self.pooled_variance = n**2 / 3
        # A row of more than the usual leverage is drawn towards the middle rank.
        self._masked = np.minimum(self._leverages, 1) ** 2

    def _prefix_sums(self, values: Array) -> Array:
        sums = np.zeros((len(values), self.rows.count + 1))
        np.cumsum((values * self.rows.weights)[:, self._order], axis=1, out=sums[:, 1:])
        return sums

    def _near_sums(self, sums: Array) -> Array:
        return sums[:, self._near[1]] - sums[:, self._near[0]]

    def _signed_sums(self, sums: Array) -> Array:
        """For each row, the sum over the smaller residuals less that over the larger."""
        return sums[:, self._tied[0]] + sums[:, self._tied[1]] - sums[:, -1:]

    def curve(self, directions: Array) -> Array:
        differences = self._neighbours * directions - self._near_sums(self._prefix_sums(directions))
        return self._density * self.rows.weights * differences

    def shares(self, directions: Array) -> Array:
        """A row acts through its own rank, and by moving the ranks of the others.

        Ranks keep their spread however close the fit is, so they need no such correction as HC2.
        """
        others = self._signed_sums(self._prefix_sums(directions))
        return self.rows.weights * (self._signs * directions - others)


def _median_distance(ordered: Array, rounding: float) -> float:
    """Return about the median distance between two sorted residuals that are not tied."""
    count = min(len(ordered), _QUANTILES)
    sample = ordered[np.linspace(0, len(ordered) - 1, count).round().astype(np.intp)]
    distances = sample[:, None] - sample
    distances = distances[distances > rounding]
    if not len(distances):
        return rounding
    return float(np.partition(distances, len(distances) // 2)[len(distances) // 2])
