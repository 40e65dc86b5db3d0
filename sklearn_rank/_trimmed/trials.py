"""Trials: quick fits of a set of rows, which are compared by their leave-one-out errors.

A trial's errors give a noise scale, and the rows within a few scales are fitted next. `converge`
repeats that until the rows stay the same. `tune_alpha` moves alpha down and up a geometric grid.
"""

from typing import NamedTuple

import numpy as np

from .._utils.statistics import EXACT_FIT, smallest, trimmed_scale
from .._utils.typing import Array
from .categories import Categories
from .search import Candidate, SubsetSearch

# These change the answer.
# A trial's inliers have errors within this multiple of the noise scale. That is wider than the
# cutoff for flagging outliers, since a clean row left out costs more than a mild outlier left in.
INLIER_CUTOFF = 3.0
# When two trials are compared, errors are capped at this multiple of the cutoff. A much higher cap
# would reward a fit for bending towards a cluster of outliers.
_CAP = 4 / 3
# The number of standard errors from which a decrease of the errors is significant.
_SIGNIFICANT = 2.5
# The lowest alpha, as a share of the response's spread. It leaves an exact fit exact.
MIN_ALPHA = 2.0**-27
# A row whose leverage is within this of 1 has a feature of its own, such as a category of one row.
_LEVERAGE_MARGIN = 1e-3
# `tune_alpha` changes direction after _PATIENCE alphas that lower the errors by less than the share
# _MIN_DECREASE. It returns the largest alpha within _SLACK standard errors of the best.
_PATIENCE, _MIN_DECREASE, _SLACK = 4, 1e-3, 0.5
# The number of nonzero coefficients per row above which leave-one-out errors are unreliable.
_SATURATION = 0.65
# The number of folds in `cross_validated`.
_N_FOLDS = 10

# These trade time against accuracy.
# The relative decrease of the objective, and the number of sieve rounds, that end a trial's fit.
_TOL, _MAX_ROUNDS = 1e-7, 50
# The most refits in `converge`. Rows near the cutoff can come and go for ever.
_MAX_REFITS = 5
# With more rows than this, leaving one out changes so little that the mean leverage will do. That
# saves time on tall tables with a hundred or more features in use.
_MAX_ROWS_FOR_LEVERAGES = 20_000


class Trial(NamedTuple):
    """A fit of the masked `rows` on a search's design, with all rows' leave-one-out errors."""

    alpha: float
    coef: Array
    intercept: float
    rows: Array
    errors: Array
    noise: float
    # Rows with errors up to this size are inliers, however small the noise is.
    min_cutoff: float

    @property
    def cutoff(self) -> float:
        return max(INLIER_CUTOFF * self.noise, self.min_cutoff)

    @property
    def is_saturated(self) -> bool:
        return bool(np.count_nonzero(self.coef) > _SATURATION * np.count_nonzero(self.rows))


class Decrease(NamedTuple):
    """The share by which one trial's absolute errors are smaller than another's."""

    share: float
    standard_error: float

    def is_significant(self, n_standard_errors: float = _SIGNIFICANT) -> bool:
        return bool(self.share > n_standard_errors * self.standard_error)


def decrease(old: Trial, new: Trial, cap: float | None = None) -> Decrease:
    """Compare the absolute errors row by row, after capping them at `cap`."""
    cap = cap or _CAP * min(old.cutoff, new.cutoff)
    before = np.minimum(np.abs(old.errors), cap)
    saved = (before - np.minimum(np.abs(new.errors), cap)) / (before.sum() or 1)
    total = saved.sum()
    return Decrease(total, np.sqrt(max(saved @ saved - total**2 / len(saved), 0)))


class Trials:
    """Makes trials on one design, and reuses one Gram matrix for all of them."""

    def __init__(self, search: SubsetSearch, spread: float, categories: Categories | None) -> None:
        self.search, self.spread, self._categories = search, spread, categories
        self.fit = search.subset_fit(1.0)
        self.penalised = self.fit.penalty.correlation_limits() > 0

    def at(self, rows: Array, alpha: float, start: Trial | Candidate) -> Trial:
        """Fit the masked rows at one alpha.

        Leaving a row out divides its error by 1 - leverage, provided that no coefficient changes
        its sign. That fails for a row with a feature of its own, which drops out with the row.
        """
        coef, intercept, errors = self.fit.solve(
            rows, alpha, start.coef, start.intercept, _TOL, _MAX_ROUNDS
        )
        if len(rows) <= _MAX_ROWS_FOR_LEVERAGES:
            leverages = self.fit.leverages()
        else:
            leverages = np.array((np.count_nonzero(coef) + 1) / np.count_nonzero(rows))
        divisor = 1 - rows * leverages
        alone = np.flatnonzero((divisor < _LEVERAGE_MARGIN) & (leverages.ndim > 0))
        without_own = errors[alone] + self.fit.own_terms(alone)
        errors /= np.maximum(divisor, _LEVERAGE_MARGIN)
        errors[alone] = np.where(np.isfinite(without_own), without_own, errors[alone])
        min_cutoff = start.min_cutoff if isinstance(start, Trial) else EXACT_FIT * self.spread
        return Trial(alpha, coef, intercept, rows, errors, self._noise(errors), min_cutoff)

    def cross_validated(self, trial: Trial) -> Trial:
        """Return the trial with the errors of real refits, each without one fold of its rows.

        The leave-one-out formula cannot see that a feature was selected for the sake of one row.
        """
        errors, folds = trial.errors.copy(), np.cumsum(trial.rows) % _N_FOLDS
        for fold in np.unique(folds[trial.rows]):
            test = trial.rows & (folds == fold)
            start = trial.alpha, trial.coef, trial.intercept
            errors[test] = self.fit.solve(trial.rows & ~test, *start, _TOL, _MAX_ROUNDS)[2][test]
        return trial._replace(errors=errors, noise=self._noise(errors))

    def _noise(self, errors: Array) -> float:
        return trimmed_scale(errors, smallest(errors, self.search.n_kept))

    def inliers(self, trial: Trial) -> Array:
        """Return the mask of the rows to fit next."""
        errors, cutoff = trial.errors, trial.cutoff
        rows = np.abs(errors) <= cutoff
        if np.count_nonzero(rows) < self.search.n_kept:
            rows = smallest(errors, self.search.n_kept)
        return self._categories.restore(rows, errors, cutoff) if self._categories else rows

    def converge(self, trial: Trial, alpha_per_noise: float | None = None) -> Trial:
        """Refit the inliers until they stay the same. Alpha follows the noise, if asked to."""
        for _ in range(_MAX_REFITS):
            rows, alpha = self.inliers(trial), trial.alpha
            if alpha_per_noise is not None:
                alpha = self.on_grid(alpha_per_noise * trial.noise)
            if alpha == trial.alpha and (rows == trial.rows).all():
                break
            trial = self.at(rows, alpha, trial)
        return trial

    def on_grid(self, alpha: float) -> float:
        """Round alpha to a fixed grid, so that different starts can end at the very same fit."""
        return self.spread * 2 ** (round(2 * np.log2(max(alpha / self.spread, MIN_ALPHA))) / 2)

    def tune_alpha(self, start: Trial) -> Trial:
        """Return the trial at the largest alpha that predicts about as well as the best one."""
        best, visited = start, [start]
        for step in (1 / 2**0.5, 2**0.5):
            trial, n_idle = start, 0
            while n_idle < _PATIENCE:
                if step > 1 and not trial.coef[self.penalised].any():
                    break
                is_lowest = trial.alpha <= MIN_ALPHA * self.spread
                if step < 1 and (is_lowest or trial.is_saturated or not self.penalised.any()):
                    break
                trial = self.at(self.inliers(trial), step * trial.alpha, trial)
                if trial.is_saturated:
                    continue
                visited.append(trial)
                if decrease(best, trial).share > _MIN_DECREASE or best.is_saturated:
                    best, n_idle = trial, 0
                elif step > 1 and decrease(trial, best).is_significant():
                    break
                else:
                    n_idle += bool(trial.coef[self.penalised].any())
        close = (each for each in visited if not decrease(each, best).is_significant(_SLACK))
        return self.converge(max(close, key=lambda trial: trial.alpha))
