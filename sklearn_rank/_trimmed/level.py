"""The automatic penalty level of least trimmed squares.

With many features, a trimmed fit discards the clean rows that carry the most signal and overfits
the rest, so its residuals give neither the noise nor the outliers. Its rows are only a safe start.
Everything else is judged by leave-one-out errors:

1. From the trimmed fits at a few levels, refit until the rows, the noise and the level agree. The
   least noise wins.
2. Walk the level up and down, and take the highest that predicts about as well as the best.
3. With many features, offer the rows that were left out another chance, all together, since a
   group of them may only be predictable from each other. With a sample, go on to all rows.
4. Select nothing unless the features do more than they would on pure noise.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import stdtrit

from .._convex.grid import zero_level
from .._convex.level import require_norm
from .._task import Fit
from .._utils.progress import with_bar
from .._utils.typing import Array
from .search import SETTLED, Candidate, spent_by
from .task import TrimmedTask
from .trials import LOWEST_LEVEL, Trial, Trials, gain

# These change the answer.
# Step 1 uses this share of the level that keeps all noise features out, which shrinks too hard.
_LEVEL_SHARE = 0.8
# With few features, shrinkage can mask outliers that a nearly unpenalised fit exposes. So a level
# this much lower is tried too, and wins if it cuts the noise by this factor.
_LOW_SHARE, _CLEAR_CUT = 1 / 32, 0.9
# The walk's step, and how many steps without this much gain end it.
_STEP = 2**0.5
_PATIENCE, _LEAST_GAIN = 4, 1e-3
# Leave-one-out errors are unreliable once a fit has this many features a row.
_SATURATION = 0.65
# A lower level must gain this many standard errors, since sparser fits are worth a little error.
_SLACK = 0.5
# Step 3 is not for leverage points, which are this many times as far out as the typical row. It
# may raise the noise by this factor, and weighs errors by the t law of so many degrees of freedom.
_FAR = 5.0
_MOST_NOISE_RISE = 1.5
_TAIL_DEGREES = 3
# Step 4 asks for a gain of this many standard errors over the empty model, or for a feature whose
# correlation pure noise would reach with at most this probability.
_SIGNIFICANT_GAIN = 2.5
_FALSE_ALARMS = 0.05

# These trade time against the chance of missing a clean subset.
# Step 1 searches at most this many levels, this factor apart, with this share of `n_starts`.
_MOST_LEVELS, _STRIDE, _START_SHARE = 12, 4, 1 / 12
_N_DRAWS = 25
# Errors that fall almost as fast as the level are far from the noise, so the walk lengthens.
_STEEP_GAIN = 0.25


def _level_per_noise(trials: Trials, rng: np.random.Generator) -> float:
    """The typical dual norm of the gradient for unit noise, were the features independent."""
    design, kernel = trials.search.design, trials.kernel
    deviation = (kernel.correlation_limits() > 0) * design.norms / design.rows.count
    draws = (deviation * rng.standard_normal(len(deviation)) for _ in range(_N_DRAWS))
    return float(np.mean([kernel.dual_norm_at(draw) for draw in draws]))


def _safe_start(task: TrimmedTask, trials: Trials, found: list[Candidate]) -> Trial:
    """Step 1, on the pilot's rows. The trimmed fits are appended to `found`."""
    search = trials.search
    factor = _LEVEL_SHARE * _level_per_noise(trials, task.runner.rng)
    n_starts = int(np.ceil(_START_SHARE * task.options.n_starts))
    alpha = trials.on_ladder(factor * task.spread)
    # A cluster of leverage points can draw in every trimmed fit, but not these rows.
    best = trials.settle(trials.at(search.central_rows[0], alpha / 2, task.null), factor)

    def from_trimmed_fit(alpha: float, factor: float) -> Trial:
        found.append(task.explore(alpha, n_starts, found[-1:], SETTLED)[0])
        return trials.settle(trials.at(found[-1].kept, alpha, found[-1]), factor)

    for _ in range(_MOST_LEVELS):
        best = min(best, from_trimmed_fit(alpha, factor), key=lambda trial: trial.noise)
        if 2 * len(found[-1].support) > search.n_kept or alpha < best.alpha:
            break
        alpha /= _STRIDE
    best = _walk(trials, best)
    if search.has_few_features:
        factor *= _LOW_SHARE
        low = from_trimmed_fit(trials.on_ladder(factor * best.noise), factor)
        if low.noise < _CLEAR_CUT * best.noise:
            return _walk(trials, low)
    return best


def _is_saturated(trial: Trial) -> bool:
    return bool(np.count_nonzero(trial.coef) > _SATURATION * np.count_nonzero(trial.rows))


def _walk(trials: Trials, start: Trial) -> Trial:
    """Step 2."""
    penalised = trials.kernel.correlation_limits() > 0
    best, visited = start, [start]
    for step in (1 / _STEP, _STEP):
        trial, n_idle, stride = start, 0, step
        while n_idle < _PATIENCE:
            if step > 1 and not trial.coef[penalised].any():
                break
            lowest = trial.alpha <= LOWEST_LEVEL * trials.spread
            if step < 1 and (lowest or _is_saturated(trial) or not penalised.any()):
                break
            trial = trials.at(
                trials.trusted(trial.errors, trial.noise), stride * trial.alpha, trial
            )
            if _is_saturated(trial):
                continue
            visited.append(trial)
            gained = gain(best, trial)
            stride = _STRIDE**-1 if step < 1 and gained.mean > _STEEP_GAIN else step
            if gained.mean > _LEAST_GAIN or _is_saturated(best):
                best, n_idle = trial, 0
            elif step > 1 and gained.mean < -_SIGNIFICANT_GAIN * gained.standard_error:
                break
            else:
                n_idle += bool(trial.coef[penalised].any())
    for trial in sorted(visited, key=lambda trial: -trial.alpha):
        lost = gain(trial, best)
        if lost.mean <= _SLACK * lost.standard_error:
            break
    return trials.settle(trial)


def _on_all_rows(task: TrimmedTask, trials: Trials, best: Trial) -> Trial:
    """Repeat step 2 on all rows, from the sample's answer."""
    design = task.search.design
    coef = design.to_original(best.coef)
    errors = task.refitter.errors(coef, task.original_intercept(coef, best.intercept))
    rows = trials.trusted(errors, best.noise)
    alpha = trials.on_ladder(best.alpha * np.sqrt(task.pilot.n_kept / task.n_kept))
    return _walk(trials, trials.settle(trials.at(rows, alpha, best)))


def _second_chance(trials: Trials, best: Trial, distance: Array) -> Trial:
    """Step 3. `distance` holds the squared distances of the rows in X."""
    near = distance <= _FAR**2 * np.median(distance)
    if not ((near & ~best.rows).any() and best.noise):
        return best
    # True outliers come back too, and raise the noise. The level follows it until they are gone.
    trial = trials.settle(trials.at(best.rows | near, best.alpha, best), best.alpha / best.noise)

    def deviance(trial: Trial) -> float:
        """Unlike a capped error, this goes on growing, so explaining a gross error counts."""
        sizes = np.hypot(trial.errors[near], np.sqrt(_TAIL_DEGREES) * trial.noise) / trial.noise
        return float(np.log(trial.noise) + (_TAIL_DEGREES + 1) * np.mean(np.log(sizes)))

    def is_better(trial: Trial) -> bool:
        return trial.noise > 0 and deviance(trial) < deviance(best)

    if not ((trial.rows & ~best.rows).any() and is_better(trial)):
        return best
    trial = _walk(trials, trial)
    return trial if is_better(trial) and trial.noise < _MOST_NOISE_RISE * best.noise else best


def _has_correlated_feature(task: TrimmedTask, empty: Trial, penalised: Array) -> bool:
    """Test each penalised feature against the empty model's errors, with Bonferroni's bound."""
    design, errors = task.refitter.problem(empty.rows).design, empty.errors[empty.rows]
    tested = design.on_usable(task.search.design.to_original(penalised)) > 0
    n_free = len(errors) - 2
    if not tested.any() or n_free < 1:
        return False
    largest = np.max(np.abs(design.correlate(errors) / design.norms)[tested])
    critical = stdtrit(n_free, _FALSE_ALARMS / 2 / tested.sum())
    return bool(largest**2 * (n_free + critical**2) > critical**2 * (errors @ errors))


def _empty_if_noise(task: TrimmedTask, trials: Trials, best: Trial) -> Trial:
    """Step 4. The empty model still has the unpenalised features."""
    penalised = trials.kernel.correlation_limits() > 0
    if not penalised.any():
        return best
    start = best._replace(coef=np.where(penalised, 0, best.coef))
    prohibitive = task.spread * trials.search.design.norms.max() / LOWEST_LEVEL
    # The test needs the best trial's rows, since leverage points can hide a correlation.
    on_same_rows = trials.at(best.rows, prohibitive, start)
    empty = trials.settle(on_same_rows)
    if best.coef[penalised].any():
        gained = gain(empty, best)
        clear = gained.mean > _SIGNIFICANT_GAIN * gained.standard_error
        if clear or _has_correlated_feature(task, on_same_rows, penalised):
            return best
    alpha = zero_level(task.refitter.problem(empty.rows))
    return empty._replace(alpha=max(alpha, task.largest_alpha()))


def _steps(task: TrimmedTask, found: list[Candidate]) -> Iterator[Trial]:
    """Yield the best trial so far, three times."""
    sampled = task.pilot is not task.search
    trials = Trials(task.pilot, task.spread, None if sampled else task.categories)
    yield (best := _safe_start(task, trials, found))
    if sampled:
        task.runner.effort.add(spent_by(trials.fit))
        trials = Trials(task.search, task.spread, task.categories)
        best = _on_all_rows(task, trials, best)
    elif not task.search.has_few_features:
        best = _second_chance(trials, best, task.columns.distance)
    yield best
    yield _empty_if_noise(task, trials, best)
    task.runner.effort.add(spent_by(trials.fit))


def fit_automatically(task: TrimmedTask, starts: list[Candidate]) -> Fit:
    """Choose the level and the rows to reweight on, and search in full at that level only."""
    require_norm(task.penalty, "auto")
    if not (task.has_features and task.spread):
        return task.fit(0.0)
    found: list[Candidate] = []
    *_, best = with_bar(_steps(task, found), 3, "alpha", task.settings.verbose)
    found.append(Candidate.of(np.inf, best.coef, best.intercept, best.rows))
    trusted = best.rows, task.search.design.to_original(best.coef)
    return task.fit(best.alpha, starts + found, trusted)
