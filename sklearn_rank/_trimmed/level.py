"""The automatic penalty level of least trimmed squares.

With many features, a trimmed fit discards the clean rows that carry the most signal and overfits
the rest, so its residuals give neither the noise nor the outliers. Its rows are only a safe start.
Everything else is judged by leave-one-out errors:

1. From the trimmed fits at a few levels, refit until the rows, the noise and the level agree. The
   least noise wins.
2. On all rows, walk the level up and down (walk.py). The robust scale of a skewed column or a rare
   dummy is far below its standard deviation, so it would enter on the strength of a few rows. Here
   such columns are scaled by their standard deviations. Those that stay out are barred from the
   final fit.
3. Take back the rows that the features can predict after all (readmission.py). If most responses
   are equal, their noise of 0 says nothing about the others, so also try a fit of nearly all rows.
4. Select nothing unless the features do more than they would on pure noise.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import stdtrit

from .._convex.alpha.grid import alpha_max, weighted_floor
from .._convex.alpha.simulated import require_norm
from .._task import Fit
from .._utils.progress import with_bar
from .._utils.statistics import typical_distance
from .._utils.typing import Array
from .readmission import eligible_rows, error_cap, mends_wild_predictions, readmit
from .search import Candidate, spent_by
from .task import Selection, TrimmedTask
from .trials import LOWEST_LEVEL, TRUSTED, Trial, Trials, gain
from .walk import is_saturated, walk

# These change the answer.
# Step 1 uses this share of the level that keeps all noise features out, which shrinks too hard.
_LEVEL_SHARE = 0.8
# With few features, shrinkage can mask outliers that a nearly unpenalised fit exposes. So step 1
# also tries this share of its level.
_LOW_SHARE = 1 / 32
# A fit from another start or level replaces the best so far below this share of its noise.
_CLEAR_CUT = 0.9
# An unpenalised fit, which is never sparse, wins step 1 only below this share of the noise.
_UNPENALISED_CUT = 0.7
# Step 2 rescales a column whose standard deviation exceeds its robust scale by this factor. Normal
# columns seldom do so by chance.
_HEAVY_TAILED = 1.5
# The probability with which pure noise passes the test of correlations in step 4.
_FALSE_ALARMS = 0.05

# These trade time against the chance of missing a clean subset.
# The most levels at which step 1 searches, and the ratio of each to the next.
_MOST_LEVELS, _STRIDE = 12, 4
# The share of `n_starts` that each search of step 1 takes.
_START_SHARE = 1 / 12
# The draws of noise from which the level of step 1 is estimated.
_N_DRAWS = 25


def _level_per_noise(trials: Trials, rng: np.random.Generator) -> float:
    """The typical dual norm of the gradient for unit noise, were the features independent."""
    design, kernel = trials.search.design, trials.kernel
    deviation = trials.penalised * design.norms / design.rows.count
    draws = (deviation * rng.standard_normal(len(deviation)) for _ in range(_N_DRAWS))
    return float(np.mean([kernel.dual_norm_at(draw) for draw in draws]))


def _safe_start(task: TrimmedTask, trials: Trials, found: list[Candidate]) -> Trial:
    """Step 1, on the pilot's rows. The trimmed fits are appended to `found`."""
    search = trials.search
    factor = _LEVEL_SHARE * _level_per_noise(trials, task.runner.rng)
    n_starts = int(np.ceil(_START_SHARE * task.options.n_starts))
    alpha = trials.on_grid(factor * task.spread)
    # A cluster of leverage points can draw in every trimmed fit, but not these rows.
    best = trials.converge(trials.at(search.central_rows[0], alpha / 2, task.null), factor)

    def from_trimmed_fit(alpha: float, factor: float) -> Trial:
        found.append(task.explore(alpha, n_starts, found[-1:])[0])
        return trials.converge(trials.at(found[-1].kept, alpha, found[-1]), factor)

    for _ in range(_MOST_LEVELS):
        best = min(best, from_trimmed_fit(alpha, factor), key=lambda trial: trial.noise)
        if 2 * len(found[-1].support) > search.n_kept or alpha < best.alpha:
            break
        alpha /= _STRIDE
    alpha = lowest = _LOW_SHARE * factor * best.noise
    if np.ptp(trials.kernel.correlation_limits()):
        # The lightest penalty weights have set the level, which can keep all other features out.
        lowest = weighted_floor(task.refitter.problem(task.null.kept), alpha)
    if search.has_few_features or lowest < alpha:
        factor *= _LOW_SHARE * (lowest / alpha if alpha else 1)
        low = from_trimmed_fit(trials.on_grid(lowest), factor)
        best = _clearly_better(trials, low, best, _CLEAR_CUT)
    if search.has_few_features:
        # A small difference of collinear columns needs coefficients that any usual level forbids.
        unpenalised = trials.at(best.rows, LOWEST_LEVEL * task.spread, best)
        if unpenalised.noise < _UNPENALISED_CUT * best.noise:
            best = _clearly_better(trials, trials.converge(unpenalised), best, _UNPENALISED_CUT)
    return best


def _clearly_better(trials: Trials, rival: Trial, best: Trial, share: float) -> Trial:
    """Return `rival` if its noise is below `share` times that of `best` at its best level."""
    if rival.noise < share * best.noise:
        best = walk(trials, best)
    return rival if rival.noise < share * best.noise else best


def _on_all_rows(task: TrimmedTask, best: Trial) -> Trial:
    """Return the sample's trial with the rows and the level that suit the whole data."""
    coef = task.search.design.to_original(best.coef)
    errors = task.refitter.errors(coef, task.original_intercept(coef, best.intercept))
    rows = task.categories.restore(np.abs(errors) <= best.cutoff, errors, best.cutoff)
    return best._replace(rows=rows, alpha=best.alpha * np.sqrt(task.pilot.n_kept / task.n_kept))


def _walk_on(task: TrimmedTask, best: Trial) -> tuple[Trials, Trial]:
    """Step 2, from a trial on the task's own design."""
    search = task.rescaled(best.rows, _HEAVY_TAILED)
    trials = Trials(search, task.spread, task.categories)
    start = best._replace(coef=best.coef * task.search.design.inv_scale / search.design.inv_scale)
    return trials, walk(trials, trials.converge(trials.at(best.rows, best.alpha, start)))


def _beyond_tie(task: TrimmedTask, trials: Trials, best: Trial) -> tuple[Trials, Trial]:
    """The part of step 3 for responses that are mostly equal."""
    response = task.search.response
    centre = float(np.median(response))
    if 2 * np.count_nonzero(response == centre) <= len(response):
        return trials, best
    noise = typical_distance(response, centre)
    start = best._replace(
        alpha=noise / np.sqrt(len(response)),
        coef=0 * best.coef,
        rows=best.rows | eligible_rows(task.search, task.columns),
        least_cutoff=TRUSTED * noise,
    )
    others, trial = _walk_on(task, start)
    is_better = gain(best, trial, error_cap(response)).is_significant
    return (others, trial) if is_better else (trials, best)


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
    penalised = trials.penalised
    if not penalised.any():
        return best
    start = best._replace(coef=np.where(penalised, 0, best.coef))
    prohibitive = task.spread * trials.search.design.norms.max() / LOWEST_LEVEL
    # The test needs the best trial's rows, since leverage points can hide a correlation.
    on_same_rows = trials.at(best.rows, prohibitive, start)
    empty = trials.converge(on_same_rows)
    if best.coef[penalised].any() and (
        gain(empty, best).is_significant or _has_correlated_feature(task, on_same_rows, penalised)
    ):
        return best
    alpha = alpha_max(task.refitter.problem(empty.rows))
    return empty._replace(alpha=max(alpha, task.largest_alpha()))


def _steps(task: TrimmedTask, found: list[Candidate]) -> Iterator[tuple[Trials, Trial]]:
    """Yield the best trial so far, three times."""
    sampled = task.pilot is not task.search
    trials = Trials(task.pilot, task.spread, None if sampled else task.categories)
    best = _safe_start(task, trials, found)
    yield trials, best
    best = _on_all_rows(task, best) if sampled else best
    task.runner.effort.add(spent_by(trials.fit))
    trials, best = _walk_on(task, best)
    yield trials, best
    trials, best = _beyond_tie(task, trials, best)
    yield trials, _empty_if_noise(task, trials, readmit(trials, best, task.columns))
    task.runner.effort.add(spent_by(trials.fit))


def fit_automatically(task: TrimmedTask, starts: list[Candidate]) -> Fit:
    """Choose the level and the rows to reweight on, and search in full at that level only."""
    require_norm(task.penalty, "auto")
    if not (task.has_features and task.spread):
        return task.fit(0.0)
    found: list[Candidate] = []
    *_, (trials, best) = with_bar(_steps(task, found), 3, "alpha", task.settings.verbose)
    design = trials.search.design
    coef = design.to_original(best.coef)
    barred = (design.to_original(design.inv_scale != task.search.design.inv_scale) > 0) & (
        coef == 0
    )
    found += task.state_from(coef, task.original_intercept(coef, best.intercept))
    return task.fit(best.alpha, starts + found, Selection(best.rows, coef, barred))


def reconsider_rows(task: TrimmedTask, fit: Fit) -> tuple[Fit, float]:
    """Reweight a fit on the rows that steps 2 and 3 trust, if they are clearly better than its own.

    Its level stays. Also return the share of its errors that those steps would still save, or 0 if
    that is unclear.
    """
    if not (task.has_features and task.spread and fit.alpha and task.penalty._is_norm()):
        return fit, 0.0
    (start,) = task.state_from(fit.coef, fit.intercept)
    trials = Trials(task.search, task.spread, task.categories)
    given = trials.at(fit.state.used, fit.alpha, start)
    walked, is_drawn_in = walk(trials, given), False
    if not task.search.has_few_features:
        # With many features, a cluster of leverage points can belong to the raw optimum.
        central = trials.at(task.search.central_rows[0], fit.alpha, task.null)
        central = walk(trials, trials.converge(central))
        if is_drawn_in := central.noise < _CLEAR_CUT * walked.noise:
            walked = central
    if is_saturated(walked if is_drawn_in else given):
        return fit, 0.0
    rescaled, best = _beyond_tie(task, *_walk_on(task, walked))
    best, cap = readmit(rescaled, best, task.columns), error_cap(task.search.response)
    other = trials.at(best.rows, fit.alpha, given)
    if is_drawn_in or mends_wild_predictions(given, other, task.search.response):
        coef = task.search.design.to_original(other.coef)
        selection = Selection(other.rows, coef, barred=np.zeros(len(coef), dtype=bool))
        fit, given = task.reweighted(fit, selection), other
    # What another level alone would save does not count.
    gained = min(gain(given, best, cap), gain(walked, best, cap))
    is_exact = np.abs(walked.errors).mean() <= walked.least_cutoff
    return fit, gained.mean if gained.is_significant and not is_exact else 0.0
