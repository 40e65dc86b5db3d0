"""Quick fits of a set of rows, judged by their leave-one-out errors."""

from typing import NamedTuple

import numpy as np

from .._utils.statistics import smallest, trimmed_scale
from .._utils.typing import Array
from .factors import Categories
from .search import Candidate, Search

# These change the answer.
# A trial trusts the rows within this many times the noise. That is wider than the limit for
# flagging, since a clean row that is left out costs more than a mild outlier that is left in.
_TRUSTED = 3.0
# Errors count up to this many times the noise when two trials are compared. Much more would reward
# a fit for bending towards a cluster of outliers.
_CAP = 4.0
# Errors below this share of the response's spread are those of an exact fit. The lowest level, as
# such a share, shrinks too little to push an exact fit's errors beyond it.
_EXACT, LOWEST_LEVEL = 1e-7, 2.0**-27

# These change only the speed.
_TOL, _MAX_ROUNDS = 1e-7, 50
_SETTLING_ROUNDS = 5
# With more rows than this, leaving one out changes so little that the mean leverage will do.
_MOST_ROWS_FOR_LEVERAGES = 20_000
# A row that its own feature fits exactly has leverage 1, and would divide by 0.
_LEAST_FREEDOM = 1e-3


class Trial(NamedTuple):
    """A fit of `rows` on the search's design. No row's error rests on that row itself."""

    alpha: float
    coef: Array
    intercept: float
    rows: Array
    errors: Array
    noise: float


class Gain(NamedTuple):
    """By what share one trial's errors are smaller than another's."""

    mean: float
    standard_error: float


def gain(old: Trial, new: Trial) -> Gain:
    cap = _CAP * min(old.noise, new.noise) or _CAP * max(old.noise, new.noise)
    before = np.minimum(np.abs(old.errors), cap)
    saved = (before - np.minimum(np.abs(new.errors), cap)) / (before.sum() or 1)
    total = saved.sum()
    return Gain(total, np.sqrt(max(saved @ saved - total**2 / len(saved), 0)))


class Trials:
    """Makes trials one after another, each from the Gram matrix that the last has left."""

    def __init__(self, search: Search, spread: float, categories: Categories | None) -> None:
        self.search, self.spread, self._categories = search, spread, categories
        self.kernel, self.fit = search.kernel(1.0), search.subset_fit(1.0)

    def at(self, rows: Array, alpha: float, start: Trial | Candidate) -> Trial:
        """Leaving a row out divides its error by 1 - leverage, were the signs to stay the same."""
        coef, intercept, errors = self.fit.solve(
            rows.view(np.uint8), self.kernel, alpha, start.coef, start.intercept, _TOL, _MAX_ROUNDS
        )
        if len(rows) <= _MOST_ROWS_FOR_LEVERAGES:
            leverages = self.fit.leverages()
        else:
            leverages = np.array((np.count_nonzero(coef) + 1) / np.count_nonzero(rows))
        errors /= np.maximum(1 - rows * leverages, _LEAST_FREEDOM)
        noise = trimmed_scale(errors, smallest(errors, self.search.n_kept))
        return Trial(alpha, coef, intercept, rows, errors, noise)

    def trusted(self, errors: Array, noise: float) -> Array:
        """Return the mask of the rows to fit next."""
        cutoff = max(_TRUSTED * noise, _EXACT * self.spread)
        rows = np.abs(errors) <= cutoff
        if np.count_nonzero(rows) < self.search.n_kept:
            rows = smallest(errors, self.search.n_kept)
        return self._categories.restore(rows, errors, cutoff) if self._categories else rows

    def settle(self, trial: Trial, level_per_noise: float | None = None) -> Trial:
        """Refit until the rows agree with the errors, and the level with the noise if asked."""
        for _ in range(_SETTLING_ROUNDS):
            rows, alpha = self.trusted(trial.errors, trial.noise), trial.alpha
            if level_per_noise is not None:
                alpha = self.on_ladder(level_per_noise * trial.noise)
            if alpha == trial.alpha and (rows == trial.rows).all():
                break
            trial = self.at(rows, alpha, trial)
        return trial

    def on_ladder(self, alpha: float) -> float:
        """Round to a fixed set of levels, so that different starts can end at the very same fit."""
        rung = round(2 * np.log2(max(alpha / self.spread, LOWEST_LEVEL)))
        return self.spread * 2 ** (rung / 2)
