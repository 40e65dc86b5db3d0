"""The automatic penalty level of least trimmed squares.

With many features, a trimmed fit discards the clean rows that carry the most signal and overfits
the rest, so its residuals give neither the noise level nor the outliers. Its rows are only a
safe start. From each such start on a path, the rows, the noise level and the penalty level are
brought into agreement using leave-one-out errors, and the least noise level wins.
"""

from typing import NamedTuple

import numpy as np

from .._convex.level import require_norm
from .._task import Fit
from .._utils.statistics import OUTLIER_CUTOFF, smallest, trimmed_scale
from .._utils.typing import Array
from .search import Candidate
from .task import TrimmedTask

# The level as a share of the one that keeps all noise features out, which shrinks too hard.
_LEVEL_SHARE = 0.8
# A lower level must cut the noise level by this factor to be preferred.
_CLEAR_GAIN = 0.95


class _Trial(NamedTuple):
    noise: float
    rows: Array
    errors: Array
    fit: Fit


def _on_ladder(task: TrimmedTask, alpha: float) -> float:
    """Round to a fixed set of levels, so that different starts can end at the very same fit."""
    if not (alpha and task.spread):
        return 0.0
    return task.spread * 2 ** (round(4 * np.log2(alpha / task.spread)) / 4)


def _try(task: TrimmedTask, rows: Array, alpha: float, start: Array) -> _Trial:
    fit = task.pilot_refitter.fit(rows, _on_ladder(task, alpha), start, concave=False)
    errors = task.pilot_refitter.held_out_errors(fit, rows)
    return _Trial(trimmed_scale(errors, smallest(errors, task.pilot.n_kept)), rows, errors, fit)


def _settle(task: TrimmedTask, trial: _Trial, level_per_noise: float) -> _Trial:
    for _ in range(8):
        cutoff = max(OUTLIER_CUTOFF * trial.noise, task.pilot_refitter.rounding(trial.rows))
        rows = smallest(
            trial.errors, max(int(np.sum(np.abs(trial.errors) <= cutoff)), task.pilot.n_kept)
        )
        alpha = _on_ladder(task, level_per_noise * trial.noise)
        if np.array_equal(rows, trial.rows) and alpha == trial.fit.alpha:
            break
        trial = _try(task, rows, alpha, trial.fit.coef)
    return trial


def _level_per_noise(task: TrimmedTask) -> float:
    """The typical dual norm of the gradient for unit noise, were the features independent."""
    design = task.pilot.design
    kernel = task.penalty._kernel(task.source.n_columns).restrict(design.usable)
    spread = (kernel.correlation_limits() > 0) * design.norms / design.rows.count
    draws = (task.rng.standard_normal(len(spread)) for _ in range(25))
    return float(np.mean([kernel.dual_norm_at(spread * draw) for draw in draws]))


def fit_automatically(task: TrimmedTask, starts: list[Candidate]) -> Fit:
    require_norm(task.penalty, "auto")
    design, h = task.pilot.design, task.pilot.n_kept
    if not len(design.usable):
        return task.fit(0.0)
    factor = _LEVEL_SHARE * _level_per_noise(task)
    largest, zeros = task.largest_alpha(), np.zeros(task.source.n_columns)

    def settled(rows: Array, alpha: float, start: Array, factor: float) -> _Trial:
        return _settle(task, _try(task, rows, alpha, start), factor)

    # A cluster of leverage points can draw in every trimmed fit, but not these rows.
    central = np.isin(np.arange(design.rows.count), task.pilot.central_rows[0])
    best = settled(central, largest / 4, zeros, factor)
    for alpha, (found, *_) in task.descend_path(largest / 2.0 ** np.arange(20)):
        starts, coef = [*starts, found], design.to_original(found.coef)
        best = min(best, settled(found.kept, alpha, coef, factor), key=lambda trial: trial.noise)
        if 2 * np.count_nonzero(coef) > h or not alpha > 0.1 * best.fit.alpha > 0:
            break

    # Correlated features act as fewer than they are, and then a lower level predicts better.
    trial = best
    for _ in range(5):
        trial = _try(task, best.rows, trial.fit.alpha / 2, trial.fit.coef)
        if 2 * np.count_nonzero(trial.fit.coef) > h:
            break
        if trial.noise < _CLEAR_GAIN * best.noise:
            trial = best = _settle(task, trial, trial.fit.alpha / (trial.noise or 1))
    # With few features, shrinkage can mask outliers that a nearly unpenalised fit exposes.
    if 2 * len(design.usable) < h:
        trial = settled(found.kept, alpha, coef, factor / 8)
        best = trial if trial.noise < _CLEAR_GAIN**2 * best.noise else best

    if task.pilot is not task.search:
        return task.fit(best.fit.alpha * np.sqrt(h / task.n_kept), starts)
    return task.fit(best.fit.alpha, starts, (best.rows, best.fit.coef))
