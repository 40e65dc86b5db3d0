"""Quick fits of a set of rows, judged by their leave-one-out errors."""

from typing import NamedTuple

import numpy as np

from .._utils.statistics import smallest, trimmed_scale
from .._utils.typing import Array
from .factors import Categories
from .search import Candidate, Search

# These change the answer.
# A trial trusts the rows whose errors are within this multiple of the noise. That is wider than the
# limit for flagging, since a clean row left out costs more than a mild outlier left in.
TRUSTED = 3.0
# When two trials are compared, errors count up to this multiple of the cutoff for trust. Much more
# would reward a fit for bending towards a cluster of outliers.
_CAP = 4 / 3
# The standard errors from which a gain is significant.
_SIGNIFICANT = 2.5
# Errors below this share of the response's spread are those of an exact fit.
_EXACT = 1e-7
# The lowest level, as a share of the response's spread, which leaves an exact fit exact.
LOWEST_LEVEL = 2.0**-27
# A row whose leverage is within this of 1 has a feature of its own, such as a category of one row.
_LEAST_FREEDOM = 1e-3

# These trade time against accuracy.
# The relative decrease of the objective, and the number of sieve rounds, that end a trial's fit.
_TOL, _MAX_ROUNDS = 1e-7, 50
# The most refits in `Trials.converge`. Rows near the cutoff can come and go for ever.
_MAX_REFITS = 5
# With more rows than this, leaving one out changes so little that the mean leverage will do. That
# is for tall tables with a hundred or more features in use.
_MOST_ROWS_FOR_LEVERAGES = 20_000


class Trial(NamedTuple):
    """A fit of `rows` on the search's design. No row's error rests on that row itself."""

    alpha: float
    coef: Array
    intercept: float
    rows: Array
    errors: Array
    noise: float
    # Errors up to this size are trusted however small the noise is.
    least_cutoff: float

    @property
    def cutoff(self) -> float:
        return max(TRUSTED * self.noise, self.least_cutoff)


class Gain(NamedTuple):
    """By what share one trial's errors are smaller than another's."""

    mean: float
    standard_error: float

    def exceeds(self, n_standard_errors: float) -> bool:
        return bool(self.mean > n_standard_errors * self.standard_error)

    @property
    def is_significant(self) -> bool:
        return self.exceeds(_SIGNIFICANT)


def gain(old: Trial, new: Trial, cap: float | None = None) -> Gain:
    """Compare the absolute errors, which count up to `cap`."""
    cap = cap or _CAP * min(old.cutoff, new.cutoff)
    before = np.minimum(np.abs(old.errors), cap)
    saved = (before - np.minimum(np.abs(new.errors), cap)) / (before.sum() or 1)
    total = saved.sum()
    return Gain(total, np.sqrt(max(saved @ saved - total**2 / len(saved), 0)))


class Trials:
    """Makes trials one after another, each from the Gram matrix that the last has left."""

    def __init__(self, search: Search, spread: float, categories: Categories | None) -> None:
        self.search, self.spread, self._categories = search, spread, categories
        self.kernel, self.fit = search.kernel(1.0), search.subset_fit(1.0)
        self.penalised = self.kernel.correlation_limits() > 0

    def at(self, rows: Array, alpha: float, start: Trial | Candidate) -> Trial:
        """Leaving a row out divides its error by 1 - leverage, were the signs to stay the same.

        They do not if the row has a feature of its own, which leaves with it.
        """
        coef, intercept, errors = self.fit.solve(
            rows.view(np.uint8), self.kernel, alpha, start.coef, start.intercept, _TOL, _MAX_ROUNDS
        )
        if len(rows) <= _MOST_ROWS_FOR_LEVERAGES:
            leverages = self.fit.leverages()
        else:
            leverages = np.array((np.count_nonzero(coef) + 1) / np.count_nonzero(rows))
        freedom = 1 - rows * leverages
        alone = np.flatnonzero((freedom < _LEAST_FREEDOM) & (leverages.ndim > 0))
        without_own = errors[alone] + self.fit.own_terms(alone)
        errors /= np.maximum(freedom, _LEAST_FREEDOM)
        errors[alone] = np.where(np.isfinite(without_own), without_own, errors[alone])
        noise = trimmed_scale(errors, smallest(errors, self.search.n_kept))
        least_cutoff = start.least_cutoff if isinstance(start, Trial) else _EXACT * self.spread
        return Trial(alpha, coef, intercept, rows, errors, noise, least_cutoff)

    def trusted(self, trial: Trial) -> Array:
        """Return the mask of the rows to fit next."""
        errors, cutoff = trial.errors, trial.cutoff
        rows = np.abs(errors) <= cutoff
        if np.count_nonzero(rows) < self.search.n_kept:
            rows = smallest(errors, self.search.n_kept)
        return self._categories.restore(rows, errors, cutoff) if self._categories else rows

    def converge(self, trial: Trial, level_per_noise: float | None = None) -> Trial:
        """Refit until the rows agree with the errors, and the level with the noise if asked."""
        for _ in range(_MAX_REFITS):
            rows, alpha = self.trusted(trial), trial.alpha
            if level_per_noise is not None:
                alpha = self.on_grid(level_per_noise * trial.noise)
            if alpha == trial.alpha and (rows == trial.rows).all():
                break
            trial = self.at(rows, alpha, trial)
        return trial

    def on_grid(self, alpha: float) -> float:
        """Round to a fixed set of levels, so that different starts can end at the very same fit."""
        rung = round(2 * np.log2(max(alpha / self.spread, LOWEST_LEVEL)))
        return self.spread * 2 ** (rung / 2)
