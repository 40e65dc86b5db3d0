"""Where the path of a convex loss starts, and where it stops being useful."""

import numpy as np

from ..._core.penalties.penalty import Penalty
from ..._core.sieve.sieve import Solution
from ..._utils.typing import Array
from ..problem import ConvexProblem

# These change the grid.
# The last level over the first, unless the fit saturates or the penalty weights differ widely.
LEAST_RATIO = 1e-3
# Features whose penalty weights are within this factor enter in the same stretch of the path.
_LIKE_WEIGHTS = 10
# The grid reaches down to more heavily weighted features only if one has a score statistic above
# this, and so may be more than noise.
_LEAST_SCORE = 2.0
# A fit with this number of features for each row is saturated: it nearly interpolates.
_SATURATION = 0.7
# The search for the saturating level ends within this distance of `_SATURATION`.
_SATURATION_MARGIN = 0.05
# A fit whose loss is less than this share of its objective interpolates.
EXACT_SHARE = 1e-3
# The shortest and longest steps towards saturation, in log(alpha).
_SHORTEST_STEP, _LONGEST_STEP = 0.05, 0.3
# With ties in y the gradient only bounds the first level. On more rows than this the bound is
# used, since the exact level would double the time of a rank path on such tables.
_MOST_ROWS_TO_REFINE = 500

# These change only the speed.
# A single fit walks down a path if its level is below this share of the level of noise. The squared
# loss's gradient shrinks with the residual, so it interpolates later, at the cube of this share.
_SMALL_LEVEL = 0.25
# The levels of that path, over the level of noise. At the first, few features are in the model.
_DESCENT = 0.5 ** np.arange(-2, 20)


def _null_fit(problem: ConvexProblem, also_free: Array | bool = False) -> tuple[Solution, Array]:
    """Return the fit without penalised features, and its correlations with them.

    `also_free` marks further usable columns to treat as unpenalised.
    """
    limits = problem.compiled_penalty.correlation_limits()
    np.copyto(problem.features(limits), 0.0, where=also_free)
    null = problem.solve_unpenalised(problem.features(limits) == 0, tol=1e-10)
    # Features with no effect have correlations of rounding errors, which must not set the level.
    rounding = 1e-12 * problem.matrix.norms * np.linalg.norm(null.dual)
    matters = (limits > 0) & (np.abs(null.correlation) > rounding) & (null.objective != 0)
    return null, np.where(matters, null.correlation, 0.0)


def _weights(problem: ConvexProblem) -> Array:
    """Return the factor on alpha in each usable column's own term of the penalty."""
    factors = problem.penalty._own_factors(problem.design.source.n_columns)
    return problem.design.on_usable(factors)


def _entry_level(
    problem: ConvexProblem, norm: Penalty | None, loss: float, correlation: Array
) -> float:
    """Return the level at which features with these correlations begin to lower this loss."""
    if norm is not None:
        return norm.dual_norm_at(correlation)
    # No level gives zeros. At this one a coefficient saves about 1% of the loss.
    weights = _weights(problem)
    squares = problem.features(correlation) ** 2 / np.where(weights > 0, weights, np.inf)
    return float(100 * squares.max() / loss)


def _norm_part(problem: ConvexProblem) -> Penalty | None:
    if problem.penalty._is_norm():
        return problem.compiled_penalty
    norm = problem.penalty._norm_part(problem.design.source.n_columns)
    return None if norm is None else problem.stacked(norm)


def _noise(problem: ConvexProblem, dual: Array) -> Array:
    """Return the standard deviation of each column's correlation with noise as large as `dual`."""
    return problem.matrix.norms * np.linalg.norm(dual) / np.sqrt(problem.design.rows.count)


def alphas_down_to(problem: ConvexProblem, alpha: float) -> Array:
    """Return the levels by which a fit from zero reaches alpha soonest. Mostly there are none.

    Far below the level of noise, a wide fit nearly interpolates. Solvers that start from zero then
    try many wrong features, and take up to 20 times as long. Proximal Newton steps need no help.
    """
    datafit, n_features = problem.datafit, len(problem.design.usable)
    is_wide = n_features >= _SATURATION * problem.design.rows.count
    if datafit.can_diverge or not is_wide or problem.settings.solver != "auto":
        return np.empty(0)
    if not (loss := datafit.loss.value_at(datafit.response)):
        return np.empty(0)
    noise = _noise(problem, datafit.loss.gradient_at(datafit.response))
    noise[problem.compiled_penalty.correlation_limits() == 0] = 0
    # A few columns of a large scale enter early, but cannot interpolate.
    noise = np.minimum(noise, np.sort(noise)[-min(len(noise), problem.design.rows.count // 4 + 1)])
    of_noise = _entry_level(problem, _norm_part(problem), loss, noise)
    if not 0 < alpha < (_SMALL_LEVEL if datafit.interpolates else _SMALL_LEVEL**3) * of_noise:
        return np.empty(0)
    levels = of_noise * _DESCENT
    return levels[levels > alpha]


def alpha_max_without_ties(problem: ConvexProblem) -> float:
    """Return the alpha below which a feature would enter, were it not for ties in y."""
    correlation, norm = _null_fit(problem)[1], _norm_part(problem)
    if not correlation.any():
        return 0.0
    return np.inf if norm is None else norm.dual_norm_at(correlation)


def alpha_max(problem: ConvexProblem) -> float:
    """Return the least alpha at which all penalised coefficients are 0, or 1 if any will do."""
    (null, correlation), norm = _null_fit(problem), _norm_part(problem)
    if not correlation.any():
        return 1.0
    level = _entry_level(problem, norm, null.objective, correlation)
    if norm is None:
        return level
    if level and problem.datafit.tied and problem.design.rows.count <= _MOST_ROWS_TO_REFINE:
        level = _best_saving(problem, norm, null, level)
    # A margin for the errors in the level, which are larger if it rests on a fit.
    return (1 + (1e-6 if null.coef.any() else 1e-9)) * level or 1.0


def _best_saving(problem: ConvexProblem, norm: Penalty, null: Solution, upper: float) -> float:
    """Return the most loss that can be saved per unit of norm, which is the first level.

    Dinkelbach's iteration finds that ratio in finitely many steps from below.
    """
    level, attained, solution = 0.95 * upper, False, None
    while level > 1e-4 * upper:
        solution = problem.solve(norm, level, solution, 1e-10)
        saved, size = null.objective - solution.objective, norm.value_at(solution.coef)
        if size and saved > 1e-9 * solution.objective:
            level, attained = level + saved / size, True
        elif attained:
            # At the level itself a whole ray of fits is optimal. Just above it only 0 is.
            return min((1 + 1e-4) * level, upper)
        else:
            level *= 0.5
    # The ties hold the fit at 0 whatever the level is.
    return upper


def weighted_floor(problem: ConvexProblem, floor: float) -> float:
    """Return `floor`, or a level low enough for the heavily weighted features to enter.

    They enter when the lightly weighted ones are next to unpenalised. So those are set free, one
    band of weights after another, and the entry level of the rest is read from that fit.
    """
    weights, n = _weights(problem), problem.design.rows.count
    free = weights == 0
    while True:
        free = weights <= _LIKE_WEIGHTS * weights[~free].min(initial=np.inf)
        # With most rows spent on lighter features, the rest have nothing to explain.
        if free.all() or free.sum() > _SATURATION * n:
            return floor
        null, correlation = _null_fit(problem, free)
        correlation[np.abs(correlation) <= _LEAST_SCORE * _noise(problem, null.dual)] = 0
        if not correlation.any():
            return floor
        level = _entry_level(problem, _norm_part(problem), null.objective, correlation)
        floor = min(floor, LEAST_RATIO * level or floor)


def alpha_min(problem: ConvexProblem, largest: float) -> float:
    """Return where a default path should end."""
    floor, n_features = weighted_floor(problem, LEAST_RATIO * largest), len(problem.design.usable)
    # Repeated rows are not worth counting when the features are this few.
    if not problem.datafit.interpolates or 5 * n_features < problem.design.rows.count:
        return floor
    n_rows = distinct_rows(problem)
    if n_features < (_SATURATION - _SATURATION_MARGIN) * n_rows:
        return floor
    return _saturation_level(problem, largest, floor, n_rows)


def _saturation_level(problem: ConvexProblem, largest: float, floor: float, n_rows: int) -> float:
    """Return about the level at which the fit starts to interpolate.

    That level is mostly a property of X, and the square-root loss is the quickest to find it.
    """
    pilot, unit = problem.with_sqrt_loss(), problem.datafit.gradient_size
    # Coupled features can outnumber the rows long before they interpolate.
    per_row = 1 / n_rows if problem.compiled_penalty.separable else 0.0
    alpha, step, solution, before = largest / unit, _LONGEST_STEP, None, 0.0
    # The support of a rough fit would depend on the order of the columns, or on repeated rows.
    tol = 1e-7 if per_row else 0.1
    while (alpha := alpha * np.exp(-step)) > floor:
        solution = pilot.solve(pilot.compiled_penalty, alpha, solution, tol)
        now = per_row * np.count_nonzero(solution.coef)
        growth = max(now - before, 1e-9) / step
        if now >= _SATURATION - _SATURATION_MARGIN:
            return unit * alpha * np.exp(max(now - _SATURATION, 0) / growth)
        share = pilot.datafit.loss.value_at(solution.residual) / (solution.objective or 1)
        if share < EXACT_SHARE:
            return unit * alpha / 0.9
        # A looser solve could leave the loss as it was.
        tol = min(tol, 0.1 * share)
        # The growth speeds up, and solves beyond saturation are dear.
        step = np.clip(0.35 * (_SATURATION - now) / growth, _SHORTEST_STEP, _LONGEST_STEP)
        before = now
    return floor


def distinct_rows(problem: ConvexProblem) -> int:
    """Repeated rows must count once, as they do when given as a weight."""
    design, y = problem.design, problem.datafit.y
    if len(np.unique(y)) == len(y):
        return len(y)
    rng = np.random.default_rng(0)
    mixture = np.zeros(len(design.usable))
    sample = rng.permutation(len(mixture))[:2000]
    mixture[sample] = rng.random(len(sample)) / design.norms[sample]
    mark = design.source.predict(design.to_original(mixture))[design.rows.index]
    mark = np.round((mark - mark.min()) / (np.ptp(mark) or 1), 9)
    return len(set(zip(y, mark, strict=True)))
