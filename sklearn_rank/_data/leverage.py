"""Robust distances of the rows of X.

Each column is centred at its median and scaled by its median absolute deviation. A row can then be
far in two ways: as a whole, or in its farthest column, which the whole would hide among many. Each
measure has a cutoff that is taken from the rows themselves, since the chi-squared law fits neither
skewed nor correlated columns. A row's remoteness is the larger of its two measures over its cutoff.

A column that is mostly one value, such as a dummy, has no such scale. It counts only as a farthest
column, scaled by the median of its nonzero deviations, so a dummy never makes a row remote.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky, solve_triangular
from scipy.special import chdtri

from .._utils.statistics import Rows
from .._utils.threads import split_range
from .._utils.typing import Array, Index, Matrix
from .sources import Source

# These change the answer.
# The cutoff of a measure, in robust standard deviations above its median.
_CUTOFF = 2.5
# A cutoff is never below the distance that this share of normal rows would exceed.
_NORMAL_TAIL = 0.025
# Correlations are estimated only with at least this number of rows for each column.
_ROWS_PER_COLUMN = 5
# The most columns whose correlations are estimated.
_MOST_CORRELATED = 100
# Added to the variances of the scaled columns. Without it, a relation that holds exactly for most
# rows would put all the others infinitely far.
_RIDGE = 0.05
# Steps that take the covariance from the nearest half, and then from the rows within the cutoff.
_CONCENTRATIONS, _REWEIGHTINGS = 3, 2

# This changes only speed and memory: the entries of X that are scaled at once.
_BLOCK_ENTRIES = 2**20
# Scaled values are capped at this size, so that their squares stay finite.
_FARTHEST = 1e100


def _medians(lines: Array, rows: Rows) -> Array:
    if rows.uniform:
        return np.median(lines, axis=1)
    return np.array([rows.median(line) for line in lines])


def _cutoff(measure: Array, rows: Rows, least: float) -> float:
    """The cube root of a squared distance is nearly normal (Wilson and Hilferty)."""
    roots = measure ** (2 / 3)
    centre = rows.median(roots)
    return max((centre + _CUTOFF * 1.4826 * rows.median(np.abs(roots - centre))) ** 1.5, least)


def _mahalanobis(scores: Array, rows: Rows, distances: Array, least: float) -> Array:
    """Concentration steps, as for the minimum covariance determinant, from the given distances.

    Unlike scikit-learn's MinCovDet, these allow weights and collinear columns, and draw nothing.
    """
    for step in range(_CONCENTRATIONS + _REWEIGHTINGS):
        reach = (
            rows.median(distances) if step < _CONCENTRATIONS else _cutoff(distances, rows, least)
        )
        shares = rows.weights * (distances <= reach * (1 + 1e-9))
        shares /= shares.sum()
        centred = scores - (scores @ shares)[:, None]
        covariance = (centred * shares) @ centred.T + _RIDGE * np.eye(len(scores))
        factor = cholesky(covariance, lower=True)
        distances = np.linalg.norm(solve_triangular(factor, centred, lower=True), axis=0)
    return distances


class _Measures:
    """Gathers both measures over blocks of columns."""

    def __init__(self, rows: Rows) -> None:
        self._rows, self._n_scaled = rows, 0
        self._squares, self._farthest = np.zeros((2, rows.count))
        # The scaled columns, for as long as they are few enough for their correlations.
        self._scores: list[Array] = []
        self._most_scores = min(rows.count // _ROWS_PER_COLUMN, _MOST_CORRELATED)

    def add(self, lines: Array) -> None:
        """Take columns that are the rows of an array."""
        lines = lines - _medians(lines, self._rows)[:, None]
        scale = 1.4826 * _medians(np.abs(lines), self._rows)
        self.add_rare(sparse.csr_array(lines[scale == 0]))
        scores = np.clip(lines[scale > 0] / scale[scale > 0, None], -_FARTHEST, _FARTHEST)
        self._squares += np.einsum("ji,ji->i", scores, scores)
        self._farthest = np.maximum(self._farthest, np.abs(scores).max(axis=0, initial=0))
        self._n_scaled += len(scores)
        self._scores = [*self._scores, scores] if self._n_scaled <= self._most_scores else []

    def add_rare(self, lines: Matrix) -> None:
        """Take columns that are mostly 0, as the rows of a CSR array with no stored zeros."""
        counts, sizes = np.diff(lines.indptr), np.abs(lines.data)
        if not len(sizes):
            return
        order = np.lexsort((sizes, np.repeat(np.arange(len(counts)), counts)))
        mass = np.append(0, np.cumsum(self._rows.weights[lines.indices[order]]))
        start, stop = mass[lines.indptr[:-1]], mass[lines.indptr[1:]]
        # The lower median: of two values, the smaller sets the scale.
        middle = np.searchsorted(mass, start + (stop - start) * (0.5 - 1e-7)) - 1
        typical = sizes[order][np.clip(middle, lines.indptr[:-1], lines.indptr[1:] - 1)]
        scores = sizes / np.repeat(1.4826 * typical, counts)
        np.maximum.at(self._farthest, lines.indices, np.minimum(scores, _FARTHEST))

    def distances(self) -> tuple[Array, float]:
        """Return each row's remoteness times the cutoff of the whole distance, and that cutoff."""
        whole, n_scaled = np.sqrt(self._squares), max(self._n_scaled, 1)
        least = float(np.sqrt(chdtri(n_scaled, _NORMAL_TAIL)))
        if self._scores and self._n_scaled > 1:
            whole = _mahalanobis(np.vstack(self._scores), self._rows, whole, least)
        cutoff = _cutoff(whole, self._rows, least)
        least = float(np.sqrt(chdtri(1, _NORMAL_TAIL / n_scaled)))
        farthest = self._farthest / _cutoff(self._farthest, self._rows, least)
        return np.maximum(whole, cutoff * farthest), cutoff


def robust_distances(columns: Array) -> tuple[Array, float]:
    """Return a distance for each row of a dense array, and the cutoff beyond which it is far."""
    measures = _Measures(Rows(len(columns)))
    measures.add(np.asarray(columns, dtype=float).T)
    return measures.distances()


def row_distances(source: Source, rows: Rows, columns: Index) -> tuple[Array, float]:
    """Return what `robust_distances` does, for some columns and the rows of positive weight."""
    measures = _Measures(rows)
    if sparse.issparse(source.X):
        lines = sparse.csr_array(source.X[:, columns].T)[:, rows.index]
        lines.eliminate_zeros()
        is_rare = lines.astype(bool) @ rows.weights < rows.count / 2 * (1 - 1e-9)
        measures.add_rare(lines[is_rare])
        columns = columns[~is_rare]
    for block in split_range(len(columns), 1 + len(columns) * rows.count // _BLOCK_ENTRIES):
        if len(columns):
            values, position = source.fetch(columns[block])
            measures.add(values[np.ix_(rows.index, position)].T.astype(float, order="C"))
    return measures.distances()
