"""Where the path of a convex loss starts, and where it stops being useful."""

import numpy as np

from .._core.penalties.penalty import Penalty
from .._core.sieve.sieve import Solution
from .problem import ConvexProblem

# A fit that uses this many features per row is saturated.
_SATURATION = 0.7
# In log(alpha).
_LONGEST_STEP = 0.3


def zero_level(problem: ConvexProblem) -> float:
    """Return the least alpha at which all penalised coefficients are 0, or 1 if any will do."""
    limits = problem.kernel.correlation_limits()
    free = problem.features(limits) == 0
    null = problem.solve_unpenalised(free, tol=1e-10)
    # Features with no effect have correlations of rounding errors, which must not set the level.
    rounding = 1e-12 * problem.matrix.norms * np.linalg.norm(null.dual)
    correlation = np.where(
        (limits > 0) & (np.abs(null.correlation) > rounding), null.correlation, 0.0
    )
    if not (correlation.any() and null.objective):
        return 1.0
    norm = problem.penalty._norm_part(problem.design.source.n_columns)
    if norm is None:
        # No level gives zeros; at this one a coefficient saves about 1% of the loss.
        return float(100 * np.abs(correlation).max() ** 2 / null.objective)
    norm = problem.stacked(norm)
    level = norm.dual_norm_at(correlation)
    if level and problem.family.tied:
        level = _best_saving(problem, norm, null, level)
    # A margin for the errors in the level, which are larger if it rests on a fit.
    return (1 + (1e-6 if free.any() else 1e-9)) * level or 1.0


def _best_saving(problem: ConvexProblem, norm: Penalty, null: Solution, upper: float) -> float:
    """With ties the gradient only bounds the level, which is the most loss saved per unit of norm.

    Dinkelbach's iteration finds that ratio in finitely many steps.
    """
    level, attained, solution = 0.95 * upper, False, None
    while level > 1e-4 * upper:
        solution = problem.solve(norm, level, solution, 1e-10)
        saved, size = null.objective - solution.objective, norm.value_at(solution.coef)
        if size and saved > 1e-9 * solution.objective:
            level, attained = level + saved / size, True
        elif attained:
            return level
        else:
            level *= 0.7
    return upper


def last_level(problem: ConvexProblem, largest: float) -> float:
    """Return where a default path should end."""
    floor, design = 1e-3 * largest, problem.design
    if not problem.family.interpolates or 5 * len(design.usable) < design.rows.count:
        return floor
    return _saturation_level(problem, largest, floor)


def _saturation_level(problem: ConvexProblem, largest: float, floor: float) -> float:
    """Return about the level at which the fit starts to interpolate.

    That level is mostly a property of X, and the square-root loss is the quickest to find it.
    """
    pilot, unit = problem.with_sqrt_loss(), problem.family.gradient_size
    # Coupled features can outnumber the rows long before they interpolate.
    per_row = 1 / _distinct_rows(problem) if problem.kernel.separable else 0.0
    alpha, step, solution, before = largest / unit, _LONGEST_STEP, None, 0.0
    # The support of a rough fit would depend on the order of the columns, or on repeated rows.
    tol = 1e-7 if per_row else 0.1
    while (alpha := alpha * np.exp(-step)) > floor:
        solution = pilot.solve(pilot.kernel, alpha, solution, tol)
        now = per_row * np.count_nonzero(solution.coef)
        growth = max(now - before, 1e-9) / step
        if now >= _SATURATION - 0.05:
            return unit * alpha * np.exp(max(now - _SATURATION, 0) / growth)
        share = pilot.family.loss.value_at(solution.residual) / (solution.objective or 1)
        if share < 1e-3:
            return unit * alpha / 0.9
        # A looser solve could leave the loss as it was.
        tol = min(tol, 0.1 * share)
        # The growth speeds up, and solves beyond saturation are dear.
        step, before = np.clip(0.35 * (_SATURATION - now) / growth, 0.05, _LONGEST_STEP), now
    return floor


def _distinct_rows(problem: ConvexProblem) -> int:
    """Repeated rows must count once, as they do when given as a weight."""
    design, y = problem.design, problem.family.y
    if len(np.unique(y)) == len(y):
        return len(y)
    rng = np.random.default_rng(0)
    mixture = np.zeros(len(design.usable))
    sample = rng.permutation(len(mixture))[:2000]
    mixture[sample] = rng.random(len(sample)) / design.norms[sample]
    mark = design.source.predict(design.to_original(mixture))[design.rows.index]
    mark = np.round((mark - mark.min()) / (np.ptp(mark) or 1), 9)
    return len(set(zip(y, mark, strict=True)))
