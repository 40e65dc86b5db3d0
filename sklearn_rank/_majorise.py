"""The second stage for concave penalties: a descending sequence of weighted L1 problems."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import betaln

from ._core.sieve import Solution
from .penalties import _Concave

if TYPE_CHECKING:
    from ._task import ConvexTask

# The second-stage levels that are tried, as multiples of the tuning-free one.
_LEVELS = (1, 0.7, 0.55, 0.45, 0.4)


def second_stage(
    task: "ConvexTask", penalty: _Concave, alpha: float, first: Solution, select: bool
) -> tuple[float, Solution, dict[str, Any]]:
    """Return the level, a stationary point reached from the L1 solution, and statistics."""
    scale = penalty.scale or task.family.knot_scale(first.residual)
    first = _widen(task, alpha, first, penalty._least_support())
    levels = [alpha * factor for factor in _LEVELS] if select else [alpha]
    runs = [(level, *_descend(task, penalty, level, scale, first)) for level in levels]
    n, p = task.design.rows.count, task.features(first.coef).size

    def criterion(solution: Solution) -> float:
        """A price for the size and for the number of such supports, corrected for small samples."""
        size = np.count_nonzero(task.features(solution.coef))
        # A model near saturation has a small loss whatever the truth is.
        if 2 * size > n:
            return np.inf
        price = 0.5 * size - 0.35 * (np.log(p + 1) + betaln(size + 1, p - size + 1))
        return task.family.deviance(solution.residual, scale) + price / (n - size)

    level, solution, history = min(runs, key=lambda run: criterion(run[1]))
    hidden = task.family.hidden_loss()
    return level, solution, {"knot_scale": scale, "objectives": [v + hidden for v in history]}


def _widen(task: "ConvexTask", alpha: float, first: Solution, size: int) -> Solution:
    """Follow the L1 path down until it has `size` features, so that there is a choice of them."""
    size = min(size, len(task.design.kept), task.design.rows.count - 1)
    for step in range(40):
        if np.count_nonzero(task.features(first.coef), axis=1).min() >= size:
            break
        alpha = 0.7 * (alpha if step else min(alpha, task.largest_alpha()))
        first = task.solve_convex(alpha, first)
    return first


def _descend(
    task: "ConvexTask", penalty: _Concave, alpha: float, scale: float, current: Solution
) -> tuple[Solution, list[float]]:
    """Minimise the tangent problem until that no longer helps.

    The gap returned is that of the current point in its own tangent problem, so it measures
    stationarity.
    """
    history: list[float] = []
    tol = task.settings.tol
    for _ in range(task.settings.max_iter + 1):
        weights, constant = penalty._tangent(np.abs(task.features(current.coef)), alpha * scale)
        kernel = task.weighted_l1(weights)
        errors = task.family.loss.value_at(current.residual)
        value = errors + alpha * kernel.value_at(current.coef)
        history.append(value + alpha * constant)
        better = task.solve(kernel, alpha, current, tol / 2)
        gain = 1 - better.objective / value if value else 0.0
        result = current._replace(objective=history[-1], gap=better.gap + max(gain, 0.0))
        if gain <= max(tol / 100, 1e-13):
            break
        current = better
    return result, history
