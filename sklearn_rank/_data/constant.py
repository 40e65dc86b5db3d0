"""Finding the columns of X that add up to a constant, and so can stand in for an intercept.

X may be huge or on a cluster, so whole columns are never read, as they are in dummies.py. Sets of
columns are proposed from their moments and a few rows, and each set is checked by one product.
"""

from typing import Any

import numpy as np
from scipy.optimize import nnls

from .._utils.statistics import Rows
from .._utils.typing import Array, Index
from .design import column_moments
from .sources import Source

# How far from 1 a sum may be. Dummies that were scaled in single precision miss it by 1e-7.
_ROUNDING = 1e-6
# Dummies that are not neighbours are sought by least squares, at a cost cubic in their number.
_MAX_SCATTERED = 500
# That search starts on a sample of _FIRST_ROWS rows, and enlarges it at most _MAX_ROUNDS times.
_FIRST_ROWS, _MAX_ROUNDS = 32, 12


def constant_combination(source: Source, rows: Rows, allowed: Array) -> Array | None:
    """Return coefficients that give 1 on every row, from a constant column or a set of dummies.

    A dummy is a column that is 0 or one other value. Only `allowed` columns are used.
    """
    mean, deviation = column_moments(source, rows)
    mean_square = mean**2 + deviation**2
    # For a dummy, these are 1 over its nonzero value, and the share of the rows that it marks.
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

    def marks() -> Array:
        return source.take_rows(sample, candidates) * inverse[candidates]

    if len(candidates) < 2:
        return None
    candidates = candidates[(abs(abs(marks() - 0.5) - 0.5) <= _ROUNDING).all(axis=0)]
    for run in _runs_of_total_one(share[candidates]):
        if not len(missed_rows(candidates[run])):
            return combination(candidates[run])
    if not 1 < len(candidates) <= _MAX_SCATTERED:
        return None
    # Cover a sample of the rows exactly, and add the rows that the cover misses to the sample.
    for _ in range(_MAX_ROUNDS):
        weights, misfit = nnls(marks(), np.ones(len(sample)), maxiter=30 * len(candidates))
        if misfit > _ROUNDING * len(sample):
            return None
        if not len(missed := missed_rows(cover := candidates[weights > 0.5])):
            return combination(cover)
        sample = np.union1d(sample, missed[:: -(-len(missed) // len(candidates))])
    return None


def absorb(coef: Array, intercept: Any, ones: Array, on_path: bool) -> tuple[Array, Any]:
    """Move an intercept into the columns that add up to 1. On a path, alpha is the last axis."""
    shift = np.expand_dims(intercept, -2 if on_path else -1)
    return coef + shift * (ones[:, None] if on_path else ones), abs(0.0 * intercept)


def _runs_of_total_one(share: Array) -> list[slice]:
    """Return the first few runs of neighbours whose shares add up to 1, as a factor's do."""
    before = np.append(0, np.cumsum(share))
    stops = np.minimum(np.searchsorted(before, before[:-1] + 1 - 1e-9), len(share))
    starts = np.flatnonzero(np.abs(before[stops] - before[:-1] - 1) < 1e-9)
    return [slice(start, stops[start]) for start in starts[:_MAX_ROUNDS]]
