"""Taking back rows that trimming has left out, although the features can predict them.

A trimmed fit follows the bulk of the rows. In real data the others are often not mistakes: they are
the far end of a skewed response, or the only rows in which some column varies. A fit without them
can predict similar rows very badly.

Bad leverage points can be fitted too, so smaller errors alone prove nothing. They are recognised by
two signs: their errors stand apart from the others, and fitting them spoils the fit of the bulk.
"""

import numpy as np

from .._data.leverage import FAR, RobustScaling
from .._utils.statistics import typical_distance
from .._utils.typing import Array
from .search import SubsetSearch
from .trials import Trial, Trials, decrease

# These change the answer.
# Errors are capped at this multiple of the responses' typical distance from their median. Very
# bad predictions then show, while the size of a gross outlier has no effect.
_ERROR_CAP = 75.0
# Errors below this share of the cap are those of an exact fit, and count as equal.
_ROUNDING = 1e-9
# The number of standard errors by which taking rows back must lower the errors of all rows.
_MIN_EVIDENCE = 1.0
# Rows that come back all at once may raise the errors of the inliers by this factor at most.
_MAX_COST = 1.25
# A row that is far out in more than this share of the columns is a leverage point.
_FAR_SHARE = 0.25


def error_cap(response: Array) -> float:
    return _ERROR_CAP * typical_distance(response, float(np.median(response)))


def eligible_rows(search: SubsetSearch, scaling: RobustScaling) -> Array:
    """Return the mask of the rows that are neither leverage points nor gross outliers."""
    eligible = scaling.near_rows()
    # With many features, any remote cluster can be fitted at no cost to the bulk.
    if search.has_few_features:
        eligible |= scaling.n_far <= _FAR_SHARE * len(search.design.usable)
    response = search.response
    return eligible & (np.abs(response - np.median(response)) <= error_cap(response))


def _cost(old: Trial, new: Trial, cap: float) -> float:
    """Return the factor by which the errors have grown on the rows that `old` fits."""
    before, after = (
        np.clip(np.abs(each.errors[old.rows]), _ROUNDING * cap, cap).sum() for each in (old, new)
    )
    return float(after / before)


def _is_improvement(old: Trial, new: Trial, cap: float) -> bool:
    """Whether the errors of all rows fall, by a larger factor than those of the bulk rise."""
    saved = decrease(old, new, cap)
    return saved.is_significant(_MIN_EVIDENCE) and (1 - saved.share) * _cost(old, new, cap) < 1


def _along_tail(trials: Trials, start: Trial, cap: float) -> Trial:
    """Double the cutoff for as long as that improves the predictions."""
    best = start
    while n_left_out := np.count_nonzero(~best.rows):
        trial = trials.converge(best._replace(min_cutoff=2 * best.cutoff))
        # A tail thins out gradually, whereas a cluster just beyond the cutoff comes back whole.
        is_cluster = best is start and 2 * np.count_nonzero(~trial.rows) < n_left_out
        if is_cluster or not _is_improvement(best, trial, cap):
            break
        best = trial
    return best


def _all_at_once(trials: Trials, best: Trial, eligible: Array, cap: float) -> Trial:
    """Take back all eligible rows, since a group may be predictable only from its own rows."""
    if not ((eligible & ~best.rows).any() and best.noise):
        return best
    # True outliers come back too, and raise the noise. Alpha follows it until they are gone.
    trial = trials.at(best.rows | eligible, best.alpha, best)
    trial = trials.converge(trial, best.alpha / best.noise)
    return (
        trial if _is_improvement(best, trial, cap) and _cost(best, trial, cap) < _MAX_COST else best
    )


def readmit(trials: Trials, start: Trial, scaling: RobustScaling) -> Trial:
    """Return a trial that fits more rows and predicts better, or else `start`."""
    if not (cap := error_cap(trials.search.response)):
        return start
    best = _along_tail(trials, start, cap)
    best = _all_at_once(trials, best, eligible_rows(trials.search, scaling), cap)
    return start if best is start else trials.tune_alpha(best)


def corrects_predictions(old: Trial, new: Trial, response: Array) -> bool:
    """Whether `new` predicts clearly better, and the rows with ordinary responses no worse.

    A fit that bends towards outliers lowers the errors of all rows too, but fails the second test.
    """
    centre, cap = float(np.median(response)), error_cap(response)
    ordinary = np.abs(response - centre) <= FAR * typical_distance(response, centre)
    before, after = (each._replace(errors=each.errors[ordinary]) for each in (old, new))
    is_better = decrease(old, new, cap).is_significant()
    return is_better and not decrease(after, before, cap).is_significant()
