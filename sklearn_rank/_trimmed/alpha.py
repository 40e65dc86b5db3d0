"""The automatic choice of alpha for least trimmed squares.

With many features, a trimmed fit discards the clean rows that carry the most signal and overfits
the rest, so its residuals reveal neither the noise nor the outliers. Its rows are only a safe
start. Everything else is judged by leave-one-out errors (trials.py):

1. From the trimmed fits at a few alphas, refit until the rows, the noise scale and alpha agree with
   each other. Keep the fit with the least noise.
2. Tune alpha on all rows. The robust scale of a skewed column or a rare dummy is far below its
   standard deviation, so a few rows could get it selected. Here such columns are scaled by their
   standard deviations, and those that are then not selected are excluded from the final fit.
3. Take back the rows that the features can predict after all (readmission.py). If most responses
   are equal, their noise of 0 says nothing about the others, so also try a fit of nearly all rows.
4. Select no feature unless the features predict better than they would on pure noise.

Wide data can have so many columns with a tiny robust scale and a few spikes that step 1 fits the
response with those alone, which step 2 cannot repair. Then all steps run a second time, with every
column scaled by its standard deviation, and cross-validation compares the two runs. The standard
deviation cannot simply replace the robust scale: leverage points in one column inflate it, and so
keep that column out of the model.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from .._convex.alpha.grid import alpha_max, weighted_floor
from .._convex.alpha.simulated import require_norm
from .._task import Fit
from .._utils.progress import with_bar
from .._utils.statistics import typical_distance
from .._utils.typing import Array
from .readmission import corrects_predictions, eligible_rows, error_cap, readmit
from .search import Candidate
from .task import Selection, TrimmedTask
from .trials import INLIER_CUTOFF, MIN_ALPHA, Trial, Trials, decrease

# These change the answer.
# Step 1 uses this share of the alpha that keeps all noise features out, which shrinks too much.
_ALPHA_SHARE = 0.8
# With few features, shrinkage can mask outliers that a nearly unpenalised fit exposes. So step 1
# also tries this share of its alpha.
_LOW_SHARE = 1 / 32
# A fit from another start or alpha replaces the best so far if its noise is below this share of the
# best one's. An unpenalised fit, which is never sparse, must get below the second share.
_NOISE_RATIO, _UNPENALISED_NOISE_RATIO = 0.9, 0.7
# Step 2 rescales a column whose standard deviation exceeds its robust scale by this factor. Normal
# columns seldom do so by chance.
_HEAVY_TAILED = 1.5
# A column is spiky if its standard deviation exceeds its robust scale by this factor.
_SPIKY = 3.0
# The probability with which pure noise passes the test of correlations in step 4.
_FALSE_ALARMS = 0.05

# These trade time against the chance of missing a subset without outliers.
# The most alphas at which step 1 searches, and the ratio of each to the next.
_MAX_ALPHAS, _STRIDE = 12, 4
# The share of `n_starts` that each search of step 1 takes.
_START_SHARE = 1 / 12
# The number of draws of noise from which the alpha of step 1 is estimated.
_N_DRAWS = 25


class _Outcome(NamedTuple):
    """The result of the four steps on one task."""

    task: TrimmedTask
    trials: Trials
    best: Trial
    # The trimmed fits of step 1.
    found: list[Candidate]


def _alpha_per_noise(trials: Trials, rng: np.random.Generator) -> float:
    """Return the mean dual norm of the gradient, for unit noise and independent features."""
    design, penalty = trials.search.design, trials.fit.penalty
    deviation = trials.penalised * design.norms / design.rows.count
    draws = (deviation * rng.standard_normal(len(deviation)) for _ in range(_N_DRAWS))
    return float(np.mean([penalty.dual_norm_at(draw) for draw in draws]))


def _initial_trial(task: TrimmedTask, trials: Trials, found: list[Candidate]) -> Trial:
    """Step 1, on the pilot's rows. The trimmed fits are appended to `found`."""
    search = trials.search
    factor = _ALPHA_SHARE * _alpha_per_noise(trials, task.runner.rng)
    n_starts = int(np.ceil(_START_SHARE * task.options.n_starts))
    alpha = trials.on_grid(factor * task.spread)
    # A cluster of leverage points can attract every trimmed fit, but not a fit of the central rows.
    best = trials.converge(trials.at(search.central_rows[0], alpha / 2, task.null), factor)

    def from_trimmed_fit(alpha: float, factor: float) -> Trial:
        found.append(task.explore(alpha, n_starts, found[-1:])[0])
        return trials.converge(trials.at(found[-1].kept, alpha, found[-1]), factor)

    for _ in range(_MAX_ALPHAS):
        best = min(best, from_trimmed_fit(alpha, factor), key=lambda trial: trial.noise)
        if 2 * len(found[-1].support) > search.n_kept or alpha < best.alpha:
            break
        alpha /= _STRIDE
    alpha = lowest = _LOW_SHARE * factor * best.noise
    if np.ptp(trials.fit.penalty.correlation_limits()):
        # The smallest penalty weights have set alpha, which can keep all other features out.
        lowest = weighted_floor(task.refitter.problem(task.null.kept), alpha)
    if search.has_few_features or lowest < alpha:
        factor *= _LOW_SHARE * (lowest / alpha if alpha else 1)
        low = from_trimmed_fit(trials.on_grid(lowest), factor)
        best = _clearly_better(trials, low, best, _NOISE_RATIO)
    if search.has_few_features:
        # A small difference of collinear columns needs coefficients that any usual alpha forbids.
        unpenalised = trials.at(best.rows, MIN_ALPHA * task.spread, best)
        if unpenalised.noise < _UNPENALISED_NOISE_RATIO * best.noise:
            unpenalised = trials.converge(unpenalised)
            best = _clearly_better(trials, unpenalised, best, _UNPENALISED_NOISE_RATIO)
    return best


def _clearly_better(trials: Trials, rival: Trial, best: Trial, share: float) -> Trial:
    """Return `rival` if its noise is below `share` times that of `best` at its best alpha."""
    if rival.noise < share * best.noise:
        best = trials.tune_alpha(best)
    return rival if rival.noise < share * best.noise else best


def _on_all_rows(task: TrimmedTask, best: Trial) -> Trial:
    """Return the sample's trial with the rows and the alpha that suit the whole data."""
    errors = task.errors(best.coef, best.intercept)
    rows = task.categories.restore(np.abs(errors) <= best.cutoff, errors, best.cutoff)
    return best._replace(rows=rows, alpha=best.alpha * np.sqrt(task.pilot.n_kept / task.n_kept))


def _tune_rescaled(task: TrimmedTask, best: Trial) -> tuple[Trials, Trial]:
    """Step 2, from a trial on the task's own design."""
    search = task.rescaled(best.rows, _HEAVY_TAILED)
    trials = Trials(search, task.spread, task.categories)
    start = best._replace(coef=best.coef * task.search.design.inv_scale / search.design.inv_scale)
    return trials, trials.tune_alpha(trials.converge(trials.at(best.rows, best.alpha, start)))


def _refit_if_tied(task: TrimmedTask, trials: Trials, best: Trial) -> tuple[Trials, Trial]:
    """Run the part of step 3 for responses that are mostly equal."""
    response = task.search.response
    centre = float(np.median(response))
    if 2 * np.count_nonzero(response == centre) <= len(response):
        return trials, best
    noise = typical_distance(response, centre)
    start = best._replace(
        alpha=noise / np.sqrt(len(response)),
        coef=0 * best.coef,
        rows=best.rows | eligible_rows(task.search, task.scaling),
        min_cutoff=INLIER_CUTOFF * noise,
    )
    others, trial = _tune_rescaled(task, start)
    is_better = decrease(best, trial, error_cap(response)).is_significant()
    return (others, trial) if is_better else (trials, best)


def _has_correlated_feature(task: TrimmedTask, empty: Trial, penalised: Array) -> bool:
    """Test each penalised feature against the empty model's errors, with Bonferroni's bound."""
    design, errors = task.refitter.problem(empty.rows).design, empty.errors[empty.rows]
    tested = design.on_usable(task.search.design.to_original(penalised)) > 0
    n_free = len(errors) - 2
    if not tested.any() or n_free < 1:
        return False
    largest = np.max(np.abs(design.rmatvec(errors) / design.norms)[tested])
    critical = stdtrit(n_free, _FALSE_ALARMS / 2 / tested.sum())
    return bool(largest**2 * (n_free + critical**2) > critical**2 * (errors @ errors))


def _empty_if_noise(task: TrimmedTask, trials: Trials, best: Trial) -> Trial:
    """Step 4. The empty model still has the unpenalised features."""
    penalised = trials.penalised
    if not penalised.any():
        return best
    start = best._replace(coef=np.where(penalised, 0, best.coef))
    prohibitive = task.spread * trials.search.design.norms.max() / MIN_ALPHA
    # The test needs the best trial's rows, since leverage points can hide a correlation.
    on_same_rows = trials.at(best.rows, prohibitive, start)
    empty = trials.converge(on_same_rows)
    if best.coef[penalised].any() and (
        decrease(empty, best).is_significant()
        or _has_correlated_feature(task, on_same_rows, penalised)
    ):
        return best
    alpha = alpha_max(task.refitter.problem(empty.rows))
    return empty._replace(alpha=max(alpha, task.largest_alpha()))


def _steps(task: TrimmedTask, found: list[Candidate]) -> Iterator[tuple[Trials, Trial]]:
    """Run the steps, and yield the best trial so far whenever the progress bar should advance."""
    sampled = task.pilot is not task.search
    trials = Trials(task.pilot, task.spread, None if sampled else task.categories)
    best = _initial_trial(task, trials, found)
    yield trials, best
    best = _on_all_rows(task, best) if sampled else best
    task.runner.effort.add(trials.fit.stats())
    trials, best = _tune_rescaled(task, best)
    yield trials, best
    trials, best = _refit_if_tied(task, trials, best)
    yield trials, _empty_if_noise(task, trials, readmit(trials, best, task.scaling))
    task.runner.effort.add(trials.fit.stats())


def _run_steps(task: TrimmedTask) -> _Outcome:
    found: list[Candidate] = []
    *_, (trials, best) = with_bar(_steps(task, found), 3, "alpha", task.settings.verbose)
    return _Outcome(task, trials, best, found)


def has_spiky_columns(task: TrimmedTask) -> bool:
    """Whether so many columns are spiky that they could fit most of the kept rows on their own."""
    # The raw fit always has the robust scales, so only a reweighted fit can use others.
    may_rescale = task.options.standardize and task.options.reweight
    if not (may_rescale and task.spread) or task.search.has_few_features:
        return False
    return bool(2 * np.count_nonzero(task.standard_deviations > _SPIKY * task.scale) > task.n_kept)


def _with_better_scales(robust: _Outcome) -> _Outcome:
    """Run the steps with the standard deviations, and return that outcome unless it is worse.

    It must be significantly worse. Under the robust scales, the fit has had more freedom to choose
    its rows, which flatters its errors.
    """
    rival = _run_steps(robust.task.by_standard_deviation())
    old, new = (each.trials.cross_validated(each.best) for each in (rival, robust))
    return robust if decrease(old, new).is_significant() else rival


def prefers_standard_deviation(task: TrimmedTask) -> bool:
    """Whether the automatic fit would take the standard deviations as the scales of its columns."""
    return _with_better_scales(_run_steps(task)).task is not task


def fit_automatically(task: TrimmedTask, starts: list[Candidate]) -> Fit:
    """Choose alpha and the rows to reweight on, and run the full search at that alpha only."""
    require_norm(task.penalty, "auto")
    if not (task.has_features and task.spread):
        return task.fit(0.0)
    robust = _run_steps(task)
    winner, trials, best, _ = _with_better_scales(robust) if has_spiky_columns(task) else robust
    design = trials.search.design
    coef, intercept = trials.search.to_original(best.coef, best.intercept)
    rescaled = design.to_original(design.inv_scale != winner.search.design.inv_scale) > 0
    scale = np.where(rescaled & (coef == 0), 0.0, winner.scale)
    starts = starts + robust.found + task.state_from(coef, intercept)
    return task.fit(best.alpha, starts, Selection(best.rows, coef, scale))


def reconsider_rows(task: TrimmedTask, fit: Fit) -> tuple[Fit, float]:
    """Reweight a fit on the rows that steps 2 and 3 choose, if those are clearly better.

    Alpha stays the same. Also return the share by which those steps would still lower the errors,
    or 0 if that is not significant.
    """
    if not (task.has_features and task.spread and fit.alpha and task.penalty._is_norm()):
        return fit, 0.0
    (start,) = task.state_from(fit.coef, fit.intercept)
    trials = Trials(task.search, task.spread, task.categories)
    given = trials.at(fit.state.used, fit.alpha, start)
    tuned, fits_leverage_points = trials.tune_alpha(given), False
    if not task.search.has_few_features:
        # With many features, a cluster of leverage points can belong to the raw optimum.
        central = trials.at(task.search.central_rows[0], fit.alpha, task.null)
        central = trials.tune_alpha(trials.converge(central))
        if fits_leverage_points := central.noise < _NOISE_RATIO * tuned.noise:
            tuned = central
    if (tuned if fits_leverage_points else given).is_saturated:
        return fit, 0.0
    rescaled, best = _refit_if_tied(task, *_tune_rescaled(task, tuned))
    best, cap = readmit(rescaled, best, task.scaling), error_cap(task.search.response)
    other = trials.at(best.rows, fit.alpha, given)
    if fits_leverage_points or corrects_predictions(given, other, task.search.response):
        coef = task.search.design.to_original(other.coef)
        fit, given = task.reweighted(fit, Selection(other.rows, coef, task.scale)), other
    # A decrease that another alpha alone would bring does not count.
    saved = min(decrease(given, best, cap), decrease(tuned, best, cap))
    is_exact = np.abs(tuned.errors).mean() <= tuned.min_cutoff
    return fit, saved.share if saved.is_significant() and not is_exact else 0.0
