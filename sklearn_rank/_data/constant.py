"""Finding the columns of X that add up to a constant, and so can stand in for an intercept."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import nnls

from .._utils.statistics import Rows
from .._utils.typing import Array, Index
from .design import column_moments
from .sources import DenseSource, Source, SparseSource

# How far from 1 a sum may be. Dummies that were scaled in single precision miss it by 1e-7.
_ROUNDING = 1e-6
# Dummies that are not neighbours are sought by least squares, at a cost cubic in their number.
_MOST_SCATTERED = 500
# That search starts on a sample of _FIRST_ROWS rows, and enlarges it at most _MOST_ROUNDS times.
_FIRST_ROWS, _MOST_ROUNDS = 32, 12


def constant_combination(source: Source, rows: Rows, allowed: Array) -> Array | None:
    """Return coefficients that give 1 on every row, from a constant column or a set of dummies.

    A dummy is a column that is 0 or one other value. Only `allowed` columns are used.
    """
    mean, deviation = column_moments(source, rows)
    mean_square = mean**2 + deviation**2
    # Were a column a dummy, these would be 1 over its value and the share of the rows it marks.
    inverse = np.divide(mean, mean_square, out=np.zeros_like(mean), where=mean_square > 0) * allowed
    share = mean * inverse

    def combination(columns: Index) -> Array:
        coef = np.zeros(source.n_columns)
        coef[columns] = inverse[columns]
        return coef

    def missed_rows(columns: Index) -> Index:
        sums = source.predict(combination(columns))[rows.index]
        return rows.index[np.abs(sums - 1) > _ROUNDING]

    if len(constant := np.flatnonzero((deviation == 0) & (share > 0))):
        return combination(constant[:1])
    candidates, sample = np.flatnonzero(share), rows.index[:: -(-rows.count // _FIRST_ROWS)]
    # Single rows are dear to fetch from a cluster, so there only neighbours are tried.
    if local := isinstance(source, DenseSource | SparseSource):
        marks = _read(source, sample, candidates) * inverse[candidates]
        candidates = candidates[(np.minimum(abs(marks), abs(marks - 1)) <= _ROUNDING).all(axis=0)]
    for run in _runs_of_total_one(share[candidates]):
        if not len(missed_rows(candidates[run])):
            return combination(candidates[run])
    if not (local and 1 < len(candidates) <= _MOST_SCATTERED):
        return None
    # Cover a sample of the rows exactly, and add the rows that the cover misses to the sample.
    for _ in range(_MOST_ROUNDS):
        marks = _read(source, sample, candidates) * inverse[candidates]
        weights, misfit = nnls(marks, np.ones(len(sample)), maxiter=30 * len(candidates))
        if misfit > _ROUNDING * len(sample):
            return None
        if not len(missed := missed_rows(cover := candidates[weights > 0.5])):
            return combination(cover)
        sample = np.union1d(sample, missed[:: -(-len(missed) // len(candidates))])
    return None


def absorb(coef: Array, intercept: Any, ones: Array, on_path: bool) -> tuple[Array, Any]:
    """Move an intercept into the columns that add up to 1. A path has a last axis of levels."""
    shift = np.expand_dims(intercept, -2 if on_path else -1)
    return coef + shift * (ones[:, None] if on_path else ones), abs(0.0 * intercept)


def _read(source: Source, rows: Index, columns: Index) -> Array:
    values = source.X[rows][:, columns]
    return values.toarray() if sparse.issparse(values) else np.asarray(values)


def _runs_of_total_one(share: Array) -> list[slice]:
    """Return the first few runs of neighbours whose shares add up to 1, as a factor's do."""
    before = np.append(0, np.cumsum(share))
    stops = np.minimum(np.searchsorted(before, before[:-1] + 1 - 1e-9), len(share))
    starts = np.flatnonzero(np.abs(before[stops] - before[:-1] - 1) < 1e-9)
    return [slice(start, stops[start]) for start in starts[:_MOST_ROUNDS]]
