"""Row weights that bound the influence of outliers in X on a rank fit.

As in Chang, McKean, Naranjo and Sheather (1999), "High-breakdown rank regression", a row loses
weight by its distance in X and its residual from a trimmed fit together. So a remote row that
fits keeps its weight, and a row that is far off the fit loses it at a moderate distance already.

The trimmed fit is least squares on features that the square-root lasso selects. It starts from
the rows that are central in both X and y, and takes concentration steps among those that are not
remote. Unlike a search from random starts, that allows sample weights and Dask arrays, and does
not depend on the order of the rows.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from .._convex.alpha.grid import distinct_rows
from .._convex.gram import on_gram_if_faster
from .._convex.problem import ConvexProblem
from .._data.design import Design
from .._data.leverage import RobustScaling
from .._data.sources import Source
from .._losses.squares import SqrtDatafit
from .._task import Settings
from .._utils.statistics import EXACT_FIT, Rows, typical_distance
from .._utils.typing import Array
from ..penalties import L1

# These change the answer.
# The share of the rows, nearest to the centre of X, from which the trimmed fit starts.
_STARTING_SHARE = 0.5
# The share of the rows that each concentration step keeps.
_KEPT_SHARE = 0.75
# The most concentration steps. A last step then takes in all rows that fit.
_MAX_STEPS = 4
# A row fits if its residual is within this number of standard errors of prediction.
_FIT_CUTOFF = 2.5
# A remote row's standard error of prediction is taken to be at most this multiple of the errors'
# scale. Otherwise any response would seem to fit at a row that is remote enough.
_MAX_INFLATION = 5.0
# A residual lowers a row's weight only by its excess over this multiple of the cutoff above.
# Smaller residuals are common in clean data.
_GROSS = 2.0
# With fewer rows per column than this, X is wide: the trimmed fit cannot judge every column.
_ROWS_PER_COLUMN = 5
# Weights fall with this power of the distance. With Wang and Li's power of 2, remote rows would
# still inflate the standard deviations by which the columns are penalised.
_DECAY = 4
# A smaller weight is 0, so that the row's huge values cannot cause rounding errors in the fit.
_MIN_WEIGHT = 1e-12
_SETTINGS = Settings(tol=1e-8, max_iter=1000, sieve=True, verbose=0, relax=True)


class _TrimmedFit(NamedTuple):
    coef: Array
    # For each row of positive weight.
    errors: Array
    # The number of distinct rows that it was fitted to.
    n_rows: int


def _subset(rows: Rows, mask: Array) -> Rows:
    return Rows(rows.n_all, rows.on_all_rows(rows.weights * mask))


def _lowest_share(values: Array, rows: Rows, among: Array, share: float) -> Array:
    """Return the mask of the rows in `among` whose values are up to its `share` quantile."""
    return among & (values <= (1 + 1e-9) * _subset(rows, among).quantile(values[among], share))


def _fit_to(source: Source, y: Array, rows: Rows, kept: Array, excluded: Array) -> _TrimmedFit:
    datafit = SqrtDatafit().bind(y, _subset(rows, kept), True)
    penalty = L1(np.where(excluded, np.inf, 1.0))
    design = Design.build(source, datafit.rows, True, True)
    problem = on_gram_if_faster(ConvexProblem(design, datafit, penalty, _SETTINGS))
    n, p = distinct_rows(problem), max(len(problem.design.usable), 1)
    # At this alpha about one noise feature enters.
    alpha = -ndtri(0.5 / p) / np.sqrt(n)
    fit = problem.report(problem.relaxed(problem.solve_convex(alpha, None)), alpha, False)
    return _TrimmedFit(fit.coef, (y - fit.intercept - source.predict(fit.coef))[rows.index], n)


def _scaled_residuals(fit: _TrimmedFit, y: Array, rows: Rows, near: Array) -> Array:
    """Return the absolute residuals, divided by the cutoff up to which a central row fits."""
    own, values = _subset(rows, near), y[rows.index]
    remaining = max(1 - (np.count_nonzero(fit.coef) + 1) / fit.n_rows, 1 / fit.n_rows)
    scale = own.robust_scale(fit.errors[near]) / np.sqrt(remaining)
    rounding = EXACT_FIT * typical_distance(values, rows.median(values)) or 1.0
    return np.abs(fit.errors - own.median(fit.errors[near])) / (_FIT_CUTOFF * max(scale, rounding))


def _trimmed_fit(
    source: Source, y: Array, rows: Rows, near: Array, distances: Array, excluded: Array
) -> _TrimmedFit | None:
    """Return None if too few rows are left to fit."""
    values = y[rows.index]
    kept = _lowest_share(distances, rows, near, _STARTING_SHARE)
    kept = _lowest_share(np.abs(values - rows.median(values)), rows, kept, _KEPT_SHARE)
    for _ in range(_MAX_STEPS):
        if kept.sum() < 2:
            return None
        fit = _fit_to(source, y, rows, kept, excluded)
        last, kept = kept, _lowest_share(np.abs(fit.errors), rows, near, _KEPT_SHARE)
        if np.array_equal(kept, last):
            break
    kept = near & (_scaled_residuals(fit, y, rows, near) <= 1)
    return _fit_to(source, y, rows, kept, excluded) if kept.sum() >= 2 else None


def _excess(distances: Array, cutoff: float, rows: Rows) -> Array:
    """Rescale distances so that a typical row has 0, and one at the cutoff has 1."""
    typical = rows.median(distances)
    return np.maximum(distances - typical, 0) / ((cutoff - typical) or cutoff)


def _outlyingness(source: Source, y: Array, rows: Rows, excluded: Array) -> Array:
    """Return, for each row of positive weight, a number that lowers its weight if above 1."""
    distances, cutoff = RobustScaling(source, rows, np.flatnonzero(~excluded)).distances()
    near = distances <= cutoff
    if (fit := _trimmed_fit(source, y, rows, near, distances, excluded)) is None:
        return distances / cutoff
    # Among many columns, a moderate distance in those that matter would be lost.
    selected = RobustScaling(source, rows, np.flatnonzero(fit.coef)).distances()
    excess = np.maximum(_excess(distances, cutoff, rows), _excess(*selected, rows))
    # The fit extrapolates to remote rows, so its own error there is allowed for.
    inflation = np.minimum(np.hypot(1, selected[0] / np.sqrt(fit.n_rows)), _MAX_INFLATION)
    residuals = _scaled_residuals(fit, y, rows, near) / inflation
    fits_well = residuals <= 1
    if fit.n_rows < _ROWS_PER_COLUMN * np.count_nonzero(~excluded):
        # A small residual then clears a row only if a typical response would not have fitted too.
        values = y[rows.index]
        fits_well &= np.abs(values - rows.median(values)) > _FIT_CUTOFF * rows.robust_scale(values)
    return np.where(fits_well, 0, np.maximum(distances / cutoff, excess * (residuals - _GROSS)))


def leverage_weights(source: Source, y: Array, rows: Rows, excluded: Array) -> Array:
    """Return a factor from 0 to 1 for each row of X. The `excluded` columns are ignored."""
    source.check_finite()
    weights = np.ones(rows.n_all)
    weights[rows.index] = np.maximum(_outlyingness(source, y, rows, excluded), 1) ** -_DECAY
    return np.where(weights < _MIN_WEIGHT, 0.0, weights)
