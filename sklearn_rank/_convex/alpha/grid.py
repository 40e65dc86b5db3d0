"""The largest and the smallest useful alpha of a convex loss, which span the grid of a path."""

import numpy as np

from ..._core.penalties.penalty import Penalty
from ..._core.sieve.sieve import Solution
from ..._utils.typing import Array
from ..problem import ConvexProblem

# These constants change the grid.
# The smallest alpha over the largest, unless the fit saturates or penalty weights differ widely.
LEAST_RATIO = 1e-3
# Below this share of the largest alpha, a penalty is lost in the rounding of the loss.
DEEPEST = 1e-15
# Features whose penalty weights are within this factor enter in the same part of the path.
_LIKE_WEIGHTS = 10
# The grid is extended for more heavily weighted features only if the score statistic of one of them
# is above this, so that it may be more than noise.
_LEAST_SCORE = 2.0
# A fit with this number of features per row is saturated: it nearly interpolates. The search for
# the alpha at which that happens ends within _SATURATION_MARGIN of it.
_SATURATION, _SATURATION_MARGIN = 0.7, 0.05
# The shortest and longest steps of that search, in log(alpha).
_SHORTEST_STEP, _LONGEST_STEP = 0.05, 0.3
# A fit interpolates if its loss is less than this share of its objective.
EXACT_SHARE = 1e-3
# With ties in y, the gradient gives only an upper bound on the largest alpha. With more rows than
# this the bound is used, since the exact value would double the time of a rank path.
_MOST_ROWS_TO_REFINE = 500

# These constants change only speed. They are relative to the alpha at which noise features enter.
# Below this alpha, a single fit descends through larger ones. The squared loss interpolates later,
# since its gradient shrinks with the residual, so there the cube of this share is used.
_SMALL_ALPHA = 0.25
# The alphas of that descent. At the first, few features are in the model.
_DESCENT = 0.5 ** np.arange(-2, 20)


def _null_fit(problem: ConvexProblem, also_free: Array | bool = False) -> tuple[Solution, Array]:
    """Return the fit without penalised features, and its correlations with them.

    `also_free` marks further usable columns to treat as unpenalised.
    """
    limits = problem.compiled_penalty.correlation_limits()
    np.copyto(problem.features(limits), 0.0, where=also_free)
    null = problem.solve_unpenalised(problem.features(limits) == 0, tol=1e-10)
    # A correlation that is only rounding error must not determine alpha.
    rounding = 1e-12 * problem.matrix.norms * np.linalg.norm(null.dual)
    matters = (limits > 0) & (np.abs(null.correlation) > rounding) & (null.objective != 0)
    return null, np.where(matters, null.correlation, 0.0)


def _weights(problem: ConvexProblem) -> Array:
    """Return the factor on alpha in each usable column's own term of the penalty."""
    factors = problem.penalty._own_factors(problem.design.source.n_columns)
    return problem.design.on_usable(factors)


def _entry_alpha(
    problem: ConvexProblem, norm: Penalty | None, loss: float, correlation: Array
) -> float:
    """Return the alpha at which features with these correlations begin to lower this loss."""
    if norm is not None:
        return norm.dual_norm_at(correlation)
    # A quadratic penalty gives zeros at no alpha. At this one, a coefficient saves 1% of the loss.
    weights = _weights(problem)
    squares = problem.features(correlation) ** 2 / np.where(weights > 0, weights, np.inf)
    return float(100 * squares.max() / loss)


def _norm_part(problem: ConvexProblem) -> Penalty | None:
    if problem.penalty._is_norm():
        return problem.compiled_penalty
    norm = problem.penalty._norm_part(problem.design.source.n_columns)
    return None if norm is None else problem.stacked(norm)


def correlation_noise(problem: ConvexProblem, dual: Array) -> Array:
    """Return the standard deviation of each column's correlation with noise as large as `dual`."""
    return problem.matrix.norms * np.linalg.norm(dual) / np.sqrt(problem.design.n_rows)


def _allowed_noise(problem: ConvexProblem, dual: Array) -> Array:
    """Return `correlation_noise`, with signs that would let each feature enter."""
    noise = correlation_noise(problem, dual)
    problem.features(noise)[:, problem.signs < 0] *= -1
    return noise


def alphas_down_to(problem: ConvexProblem, alpha: float) -> Array:
    """Return the larger alphas that a cold start should descend through. Mostly there are none.

    At a very small alpha, a fit on wide data nearly interpolates. Solvers that start from zero then
    try many wrong features, and take up to 20 times as long. The logistic solver does not.
    """
    datafit, n_features = problem.datafit, problem.design.n_columns
    is_wide = n_features >= _SATURATION * problem.design.n_rows
    if datafit.can_diverge or not is_wide or problem.settings.solver != "auto":
        return np.empty(0)
    if not (loss := datafit.loss.value_at(datafit.response)):
        return np.empty(0)
    noise = _allowed_noise(problem, datafit.loss.gradient_at(datafit.response))
    noise[problem.compiled_penalty.correlation_limits() == 0] = 0
    # A few columns of a large scale enter early, but cannot interpolate.
    most = np.sort(np.abs(noise))[-min(len(noise), problem.design.n_rows // 4 + 1)]
    noise_alpha = _entry_alpha(problem, _norm_part(problem), loss, np.clip(noise, -most, most))
    if not 0 < alpha < (_SMALL_ALPHA if datafit.interpolates else _SMALL_ALPHA**3) * noise_alpha:
        return np.empty(0)
    alphas = noise_alpha * _DESCENT
    return alphas[alphas > alpha]


def _first_entry(problem: ConvexProblem) -> tuple[Solution, Array, Penalty | None, float]:
    """Return the results of `_null_fit` and `_norm_part`, and the alpha at which a feature enters.

    That alpha is 0 if none can enter, and only an upper bound if y has ties.
    """
    (null, correlation), norm = _null_fit(problem), _norm_part(problem)
    alpha = _entry_alpha(problem, norm, null.objective, correlation) if correlation.any() else 0.0
    return null, correlation, norm, alpha


def alpha_max_without_ties(problem: ConvexProblem) -> float:
    """Return the alpha below which a feature would enter if y had no ties."""
    _, _, norm, alpha = _first_entry(problem)
    return np.inf if alpha and norm is None else alpha


def useful_range(problem: ConvexProblem, score: float) -> tuple[Solution, float, float]:
    """Return the fit without penalised features, and two alphas.

    The first is `alpha_max`, or an upper bound on it if y has ties. The second is the alpha at
    which features would enter if they all had this z statistic.
    """
    null, correlation, norm, largest = _first_entry(problem)
    if not largest:
        return null, 1.0, 1.0
    noise = np.where(correlation != 0, score * _allowed_noise(problem, null.dual), 0.0)
    return null, (1 + 1e-6) * largest, _entry_alpha(problem, norm, null.objective, noise)


def alpha_max(problem: ConvexProblem) -> float:
    """Return the smallest alpha at which all penalised coefficients are 0, or 1 if any will do."""
    null, _, norm, alpha = _first_entry(problem)
    if norm is None or not alpha:
        return alpha or 1.0
    if problem.datafit.has_ties and problem.design.n_rows <= _MOST_ROWS_TO_REFINE:
        alpha = _best_saving(problem, norm, null, alpha)
    # Add a margin for rounding, which is larger if alpha depends on an unpenalised fit.
    return (1 + (1e-6 if null.coef.any() else 1e-9)) * alpha


def _best_saving(problem: ConvexProblem, norm: Penalty, null: Solution, upper: float) -> float:
    """Return the largest decrease of the loss per unit of the norm, which equals `alpha_max`.

    Dinkelbach's iteration finds that ratio in finitely many steps from below.
    """
    alpha, attained, solution = 0.95 * upper, False, None
    while alpha > 1e-4 * upper:
        solution = problem.solve(norm, alpha, solution, 1e-10)
        saved, size = null.objective - solution.objective, norm.value_at(solution.coef)
        if size and saved > 1e-9 * solution.objective:
            alpha, attained = alpha + saved / size, True
        elif attained:
            # At this alpha a whole ray of fits is optimal. Just above it, only 0 is.
            return min((1 + 1e-4) * alpha, upper)
        else:
            alpha *= 0.5
    # The ties hold the fit at 0 at every alpha.
    return upper


def weighted_floor(problem: ConvexProblem, floor: float) -> float:
    """Return `floor`, or an alpha small enough for the heavily weighted features to enter.

    They enter when the lightly weighted ones are almost unpenalised. So those are fitted without a
    penalty, one band of weights after another, and that fit shows where the rest would enter.
    """
    weights, n = _weights(problem), problem.design.n_rows
    free = weights == 0
    while True:
        free = weights <= _LIKE_WEIGHTS * weights[~free].min(initial=np.inf)
        # If the lighter features nearly interpolate, the rest have nothing to explain.
        if free.all() or free.sum() > _SATURATION * n:
            return floor
        null, correlation = _null_fit(problem, free)
        correlation[np.abs(correlation) <= _LEAST_SCORE * correlation_noise(problem, null.dual)] = 0
        if not correlation.any():
            return floor
        alpha = _entry_alpha(problem, _norm_part(problem), null.objective, correlation)
        floor = min(floor, LEAST_RATIO * alpha or floor)


def alpha_min(problem: ConvexProblem, largest: float) -> float:
    """Return the alpha at which a default path should end."""
    floor, n_features = weighted_floor(problem, LEAST_RATIO * largest), problem.design.n_columns
    # Repeated rows are not worth counting when the features are this few.
    if not problem.datafit.interpolates or 5 * n_features < problem.design.n_rows:
        return floor
    n_rows = distinct_rows(problem)
    if n_features < (_SATURATION - _SATURATION_MARGIN) * n_rows:
        return floor
    return _saturation_alpha(problem, largest, floor, n_rows)


def _saturation_alpha(problem: ConvexProblem, largest: float, floor: float, n_rows: int) -> float:
    """Return approximately the alpha at which the fit starts to interpolate.

    That alpha is mostly a property of X, and the square-root loss is the quickest to find it.
    """
    pilot, unit = problem.with_sqrt_loss(), problem.datafit.gradient_size
    # Under a group penalty, nonzeros can outnumber the rows long before they interpolate.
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
        # Take short steps, since features enter ever faster and a saturated fit is costly.
        step = np.clip(0.35 * (_SATURATION - now) / growth, _SHORTEST_STEP, _LONGEST_STEP)
        before = now
    return floor


def distinct_rows(problem: ConvexProblem) -> int:
    """Count the distinct rows, so that repeating a row acts like giving it more weight."""
    design, y = problem.design, problem.datafit.y
    if len(np.unique(y)) == len(y):
        return len(y)
    rng = np.random.default_rng(0)
    direction = np.zeros(design.n_columns)
    sample = rng.permutation(len(direction))[:2000]
    direction[sample] = rng.random(len(sample)) / design.norms[sample]
    projection = design.source.predict(design.to_original(direction))[design.rows.index]
    projection = np.round((projection - projection.min()) / (np.ptp(projection) or 1), 9)
    return len(set(zip(y, projection, strict=True)))
