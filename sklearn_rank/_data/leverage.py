"""Robust distances of the rows of X.

Each column is centred at its median and divided by its median absolute deviation (MAD). A row can
then be far from the centre in two ways: in its norm, or in its largest entry, which the norm would
hide among many columns. Each measure has a cutoff that is estimated from the rows themselves, since
the chi-squared distribution fits neither skewed nor correlated columns.

A column that is mostly one value, such as a dummy, has a MAD of 0. It is divided by the median of
its nonzero deviations, and counts only towards the largest entry. So a dummy makes no row remote.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky, solve_triangular
from scipy.special import chdtri

from .._utils.statistics import Rows, normal_scale, sorted_median
from .._utils.typing import Array, Index, Matrix
from .dummies import column_blocks
from .sources import DenseSource, Source

# These change the answer.
# An entry is far out if it is more than FAR robust standard deviations from its column's median.
FAR = 5.0
# The cutoff of a measure, in robust standard deviations above its median.
_CUTOFF = 2.5
# A cutoff is never below the distance that this share of normal rows would exceed.
_NORMAL_TAIL = 0.025
# Correlations are estimated only with at least this number of rows for each column.
_ROWS_PER_COLUMN = 5
# The most columns whose correlations are estimated.
_MAX_CORRELATED = 100
# Added to the variances of the scaled columns. Without it, a relation that holds exactly for most
# rows would put all the others infinitely far.
_RIDGE = 0.05
# Steps that take the covariance from the nearest half, and then from the rows within the cutoff.
_CONCENTRATIONS, _REWEIGHTINGS = 3, 2

# Scaled values are capped at this size, so that their squares stay finite.
_MAX_SCORE = 1e100


def _medians(Xt: Array, rows: Rows) -> Array:
    if rows.uniform:
        return sorted_median(np.sort(Xt, axis=1))
    return np.array([rows.median(column) for column in Xt])


def _cutoff(measure: Array, rows: Rows, least: float) -> float:
    """The cube root of a squared distance is nearly normal (Wilson and Hilferty)."""
    transformed = measure ** (2 / 3)
    centre = rows.median(transformed)
    scale = 1.4826 * rows.median(np.abs(transformed - centre))
    return max((centre + _CUTOFF * scale) ** 1.5, least)


def _mahalanobis(scores: Array, rows: Rows, distances: Array, least: float) -> Array:
    """Concentration steps, as for the minimum covariance determinant, from the given distances.

    Unlike scikit-learn's MinCovDet, these allow weights and collinear columns, and are not random.
    """
    for reweights in [False] * _CONCENTRATIONS + [True] * _REWEIGHTINGS:
        radius = _cutoff(distances, rows, least) if reweights else rows.median(distances)
        shares = rows.weights * (distances <= radius * (1 + 1e-9))
        shares /= shares.sum()
        centred = scores - (scores @ shares)[:, None]
        covariance = (centred * shares) @ centred.T + _RIDGE * np.eye(len(scores))
        cholesky_factor = cholesky(covariance, lower=True)
        distances = np.linalg.norm(solve_triangular(cholesky_factor, centred, lower=True), axis=0)
    return distances


class RobustScaling:
    """The robust centre and scale of some columns of X, and how far out each row is in them."""

    def __init__(self, source: Source, rows: Rows, columns: Index) -> None:
        self._rows, self._n_scaled = rows, 0
        # `spread` estimates the standard deviation by the MAD or, if that is 0, by the mean
        # absolute deviation. Both arrays are 0 outside `columns`.
        self.median, self.spread = np.zeros((2, source.n_columns))
        # For each row of (X - median) / spread: its squared norm, and its number of entries beyond
        # FAR. These count every column, so rows of rare categories are far out.
        self.squared_norm, self.n_far = np.zeros((2, rows.count))
        # The two measures of `distances`: the squared norm, and the largest entry.
        self._squares, self._largest = np.zeros((2, rows.count))
        # The scaled columns, for as long as they are few enough to estimate their correlations.
        self._scores: list[Array] = []
        for block, Xt in column_blocks(source, rows, columns):
            (self._add_mostly_zero if sparse.issparse(Xt) else self._add)(block, Xt)

    def _add(self, columns: Index, Xt: Array) -> None:
        self.median[columns] = median = _medians(Xt, self._rows)
        Xt -= median[:, None]
        self.spread[columns] = scale = 1.4826 * _medians(np.abs(Xt), self._rows)
        if not scale.all():
            self._add_mostly_zero(columns[scale == 0], sparse.csr_array(Xt[scale == 0]))
        scores = np.clip(Xt[scale > 0] / scale[scale > 0, None], -_MAX_SCORE, _MAX_SCORE)
        sizes = np.abs(scores)
        self._squares += (squares := np.einsum("ji,ji->i", scores, scores))
        self.squared_norm += squares
        self._largest = np.maximum(self._largest, sizes.max(axis=0, initial=0))
        self.n_far += np.count_nonzero(sizes > FAR, axis=0)
        self._n_scaled += len(scores)
        are_few = self._n_scaled <= min(self._rows.count // _ROWS_PER_COLUMN, _MAX_CORRELATED)
        self._scores = [*self._scores, scores] if are_few else []

    def _add_mostly_zero(self, columns: Index, Xt: Matrix) -> None:
        """`Xt` is a CSR array without stored zeros."""
        counts, sizes = np.diff(Xt.indptr), np.abs(Xt.data)
        if not len(sizes):
            return
        self.spread[columns] = normal_scale(0.0, abs(Xt) @ self._rows.weights / self._rows.count)
        scores = sizes / np.repeat(self.spread[columns], counts)
        self.squared_norm += np.bincount(Xt.indices, scores**2, self._rows.count)
        self.n_far += np.bincount(Xt.indices, scores > FAR, self._rows.count)
        order = np.lexsort((sizes, np.repeat(np.arange(len(counts)), counts)))
        mass = np.append(0, np.cumsum(self._rows.weights[Xt.indices[order]]))
        start, stop = mass[Xt.indptr[:-1]], mass[Xt.indptr[1:]]
        # The lower median: of two values, the smaller sets the scale.
        middle = np.searchsorted(mass, start + (stop - start) * (0.5 - 1e-7)) - 1
        typical = sizes[order][np.clip(middle, Xt.indptr[:-1], Xt.indptr[1:] - 1)]
        scores = sizes / np.repeat(1.4826 * typical, counts)
        np.maximum.at(self._largest, Xt.indices, np.minimum(scores, _MAX_SCORE))

    def near_rows(self) -> Array:
        """Return the mask of the rows whose norm is at most FAR times the median norm."""
        return self.squared_norm <= FAR**2 * np.median(self.squared_norm)

    def distances(self) -> tuple[Array, float]:
        """Return the larger of each row's two measures, scaled to one cutoff, and that cutoff."""
        norms, n_scaled = np.sqrt(self._squares), max(self._n_scaled, 1)
        least = float(np.sqrt(chdtri(n_scaled, _NORMAL_TAIL)))
        if self._scores and self._n_scaled > 1:
            norms = _mahalanobis(np.vstack(self._scores), self._rows, norms, least)
        cutoff = _cutoff(norms, self._rows, least)
        least = float(np.sqrt(chdtri(1, _NORMAL_TAIL / n_scaled)))
        largest = self._largest / _cutoff(self._largest, self._rows, least)
        return np.maximum(norms, cutoff * largest), cutoff


def robust_distances(columns: Array) -> tuple[Array, float]:
    """Return a distance for each row of a dense array, and the cutoff beyond which it is far."""
    source = DenseSource(np.asarray(columns, dtype=float))
    return RobustScaling(source, Rows(source.n_rows), np.arange(source.n_columns)).distances()
