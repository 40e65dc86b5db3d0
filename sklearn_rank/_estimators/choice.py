"""Choosing from held-out scores, with one row per alpha (descending) and one column per fold."""

import numpy as np

from .._utils.typing import Array, Index

# Whether the scores have stopped improving is judged on the alphas within this factor of the last.
_STRETCH = 3.0
# Mean scores are tied if they differ by less than this share of `_unit`.
TIE = 1e-9


def _usable(scores: Array) -> Array:
    """Drop the folds without a score, such as those with no weight or with a single class."""
    defined = ~np.isnan(scores).all(axis=0)
    return scores[:, defined] if defined.any() else scores


def mean_scores(scores: Array) -> Array:
    return _usable(scores).mean(axis=1)


def _best(mean: Array) -> int:
    if not np.isfinite(mean).any():
        raise ValueError("scoring gave no finite mean score; the held-out folds may be too small.")
    return int(np.argmax(np.where(np.isfinite(mean), mean, -np.inf)))


def _unit(mean: Array) -> float:
    """Return the size of the best score, or the range of the scores if that is less.

    The score alone could be mostly due to one outlier. The range alone would hide the last gains
    of a nearly exact fit.
    """
    whole = np.ptp(mean[np.isfinite(mean)])
    return float(min(abs(mean[_best(mean)]), whole) or whole)


def paired_errors(scores: Array) -> Array:
    """Return the standard error of each alpha's difference from the best alpha.

    What a fold adds to the scores of all alphas alike, such as an outlier, cancels.
    """
    scores = _usable(scores)
    with np.errstate(invalid="ignore"):
        differences = scores - scores[_best(scores.mean(axis=1))]
        return differences.std(axis=1) / np.sqrt(max(scores.shape[1] - 1, 1))


def choose(scores: Array, rule: str, coef_path: Array | None = None) -> int:
    """Return the position of the best alpha, or of the largest within a standard error of it.

    Of tied alphas it takes the largest at which `coef_path`, the fit to all rows, is not empty.
    """
    mean = mean_scores(scores)
    shortfall = mean[_best(mean)] - mean
    tie = TIE * _unit(mean)
    good = shortfall <= tie
    if rule == "1se":
        # An alpha that loses in one fold alone is exactly one standard error behind, however much
        # it loses. That does not count as within.
        good |= shortfall < (1 - 1e-6) * paired_errors(scores)
    chosen = int(np.argmax(good))
    if coef_path is None:
        return chosen
    has_features = coef_path.reshape(-1, len(mean)).any(axis=0)
    tied = has_features & (np.abs(mean - mean[chosen]) <= tie)
    return int(np.argmax(tied)) if tied.any() else chosen


def _start_of_stretch(alphas: Array) -> int:
    return max(int(np.sum(alphas >= _STRETCH * alphas[-1])) - 1, 0)


def gain_left(alphas: Array, scores: Array, negligible: float) -> float:
    """Return what smaller alphas would gain, if the score went on linearly in alpha down to 0.

    A coarse grid can gain much in its last step, and yet end next to the unpenalised fit.
    """
    if not (gain := last_gain(alphas, scores, negligible)):
        return 0.0
    fall = alphas[_start_of_stretch(alphas)] / alphas[-1]
    return float(gain / (max(fall, _STRETCH) - 1))


def last_gain(alphas: Array, scores: Array, negligible: float) -> float:
    """Return the gain in score over the last alphas of the grid, or 0 if the best lies before.

    The gain is a share of `_unit`. One of at most `negligible` times the whole grid's counts as 0.
    """
    mean = mean_scores(scores)
    if len(alphas) < 2 or not alphas[-1] or not np.isfinite(mean[-2:]).all():
        return 0.0
    start = _start_of_stretch(alphas)
    best, whole = _best(mean), np.ptp(mean[np.isfinite(mean)])
    # The curve is jagged, so it may still be rising although the very last alpha is not the best.
    if 2 * best <= start + len(alphas) - 1:
        return 0.0
    gain = mean[best] - mean[start]
    return float(gain / _unit(mean)) if gain > negligible * whole else 0.0


def thin_out(alphas: Array, scores: Array, coef_path: Array, size: int) -> Index:
    """Return `size` positions with both ends and both rules' choices, densest near the best."""
    best = choose(scores, "min", coef_path)
    if best < size - 1:
        # The added alphas gained nothing, so the evenly spaced ones stay.
        return np.arange(size)
    wanted = [best, choose(scores, "1se", coef_path), 0, len(alphas) - 1]
    fixed = list(dict.fromkeys(wanted))[:size]
    logs, positions = np.log(alphas), np.arange(len(alphas))
    while len(positions) > size:
        around = np.pad(logs[positions], 1, mode="edge")
        spacing = (around[:-2] - around[2:]) / (1 + np.abs(logs[positions] - logs[best])) ** 0.5
        spacing[np.isin(positions, fixed)] = np.inf
        positions = np.delete(positions, np.argmin(np.round(spacing, 9)))
    return positions
