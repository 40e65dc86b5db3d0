"""Where the path of a convex loss starts, and where it stops being useful."""

from typing import TYPE_CHECKING

import numpy as np

from ._core.penalty import Penalty
from ._core.sieve import Solution
from ._statistics import Rows

if TYPE_CHECKING:
    from ._task import ConvexTask

# A fit that uses this many features per row is saturated.
_SATURATION = 0.7


def zero_level(task: "ConvexTask") -> float:
    """Return the least alpha at which all penalised coefficients are 0, or 1 if any will do."""
    limits = task.kernel.slope_limits()
    free = task.features(limits) == 0
    null = task.solve_unpenalised(free, tol=1e-10)
    # Features with no effect have slopes of rounding errors, which must not set the level.
    rounding = 1e-12 * task.matrix.norms * np.linalg.norm(null.dual)
    slope = np.where((limits > 0) & (np.abs(null.slope) > rounding), null.slope, 0.0)
    if not (slope.any() and null.objective):
        return 1.0
    norm = task.penalty._norm_part(task.design.source.n_columns)
    if norm is None:
        # No level gives zeros; at this one a coefficient saves about 1% of the loss.
        return float(100 * np.abs(slope).max() ** 2 / null.objective)
    norm = task.stacked(norm)
    level = norm.dual_norm_at(slope)
    if level and task.family.tied:
        level = _best_saving(task, norm, null, level)
    # A margin for the errors in the level, which are larger if it rests on a fit.
    return (1 + (1e-6 if free.any() else 1e-9)) * level or 1.0


def _best_saving(task: "ConvexTask", norm: Penalty, null: Solution, upper: float) -> float:
    """With ties the gradient only bounds the level, which is the most loss saved per unit of norm.

    Dinkelbach's iteration finds that ratio in finitely many steps.
    """
    level, attained, solution = 0.95 * upper, False, None
    while level > 1e-4 * upper:
        solution = task.solve(norm, level, solution, 1e-10)
        saved, size = null.objective - solution.objective, norm.value_at(solution.coef)
        if size and saved > 1e-9 * solution.objective:
            level, attained = level + saved / size, True
        elif attained:
            return level
        else:
            level *= 0.7
    return upper


def saturation_level(task: "ConvexTask", largest: float, floor: float) -> float:
    """Return about the level at which the fit starts to interpolate, from rough solves.

    That level is mostly a property of X, and the square-root loss is the quickest to find it.
    """
    # A rough fit depends on its solver's course. That must be the same for weighted and for
    # repeated rows, and for any container, or the grid would differ between them.
    design = task.design.on_equivalent(_distinct_rows(task))
    design.scan_work = 2.0 * design.rows.count * min(len(design.kept), 20_000)
    pilot, unit = task.with_sqrt_loss(design=design), task.family.gradient_size
    # Coupled features can outnumber the rows long before they interpolate.
    per_row = 1 / design.rows.count if task.kernel.separable else 0.0
    alpha, ratio, tol, solution, before = largest / unit, 0.75, 0.15, None, 0.0
    while (alpha := ratio * alpha) > floor:
        solution = pilot.solve(pilot.kernel, alpha, solution, tol)
        now = per_row * np.count_nonzero(solution.coef)
        if now >= _SATURATION:
            # In coarse steps, so that a feature more or less changes nothing.
            return unit * alpha / ratio ** (round(3 * (now - _SATURATION) / (now - before)) / 3.5)
        if _loss_share(pilot, solution) < 0.02:
            solution = pilot.solve(pilot.kernel, alpha, solution, 1e-4)
            if _loss_share(pilot, solution) < 1e-3:
                return unit * alpha / 0.9
        # A looser solve could leave the loss as it was.
        tol = min(0.05 if now > 0.2 else 0.15, 0.2 * _loss_share(pilot, solution))
        # Solves beyond saturation are dear, so slow down when it is near.
        ratio = 0.87 if now > 0.3 and now + 4 * (now - before) > _SATURATION else 0.75
        before = now
    return floor


def _distinct_rows(task: "ConvexTask") -> Rows:
    """Return one of each set of equal rows, with the weight of them all."""
    design, y = task.design, task.family.y
    rows = design.rows
    if len(np.unique(y)) == len(y):
        return rows
    rng = np.random.default_rng(0)
    mixture = np.zeros(len(design.kept))
    sample = rng.permutation(len(mixture))[:2000]
    mixture[sample] = rng.random(len(sample)) / design.norms[sample]
    mark = design.source.predict(design.to_original(mixture))[rows.index]
    mark = np.round((mark - mark.min()) / (np.ptp(mark) or 1), 9)
    _, first, kind = np.unique(np.c_[y, mark], axis=0, return_index=True, return_inverse=True)
    if len(first) < 2:
        return rows
    return Rows(rows.n_all, np.bincount(rows.index[first[kind.ravel()]], rows.weights, rows.n_all))


def _loss_share(task: "ConvexTask", solution: Solution) -> float:
    return task.family.loss.value_at(solution.residual) / (solution.objective or 1)
