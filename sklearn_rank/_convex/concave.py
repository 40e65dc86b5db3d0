"""The second stage for concave penalties: a descending sequence of weighted L1 problems."""

from typing import Any

import numpy as np
from scipy.special import betaln

from .._core.sieve.sieve import Solution
from .._utils.typing import Array
from ..penalties import _Concave
from .grid import zero_level
from .majorisation import Step, majorise
from .problem import ConvexProblem

# The second-stage levels that are tried, as multiples of the tuning-free one.
_LEVELS = (1, 0.7, 0.55, 0.45, 0.4)


def second_stage(
    problem: ConvexProblem, penalty: _Concave, alpha: float, first: Solution, select: bool
) -> tuple[float, Solution, dict[str, Any]]:
    """Return the level, a stationary point reached from the L1 solution, and statistics."""
    penalty = penalty._on_columns(problem.design.usable, problem.design.source.n_columns)
    scale = penalty.scale or problem.family.knot_scale(first.residual)
    first = _widen(problem, alpha, first, penalty._least_support())
    levels = [alpha * factor for factor in _LEVELS] if select else [alpha]
    runs = [(level, *_descend(problem, penalty, level, scale, first)) for level in levels]
    n, p = problem.design.rows.count, problem.features(first.coef).size

    def criterion(solution: Solution) -> float:
        """A price for the size and for the number of such supports, corrected for small samples."""
        size = np.count_nonzero(problem.features(solution.coef))
        # A model near saturation has a small loss whatever the truth is.
        if 2 * size > n:
            return np.inf
        price = 0.5 * size - 0.35 * (np.log(p + 1) + betaln(size + 1, p - size + 1))
        return problem.family.deviance(solution.residual, scale) + price / (n - size)

    level, solution, history = min(runs, key=lambda run: criterion(run[1]))
    hidden = problem.family.hidden_loss()
    return level, solution, {"knot_scale": scale, "objectives": [v + hidden for v in history]}


def _widen(problem: ConvexProblem, alpha: float, first: Solution, size: int) -> Solution:
    """Follow the L1 path down until it has `size` features, so that there is a choice of them."""
    size = min(size, len(problem.design.usable), problem.design.rows.count - 1)
    for step in range(40):
        if np.count_nonzero(problem.features(first.coef), axis=1).min() >= size:
            break
        alpha = 0.7 * (alpha if step else min(alpha, zero_level(problem)))
        first = problem.solve_convex(alpha, first)
    return first


def _descend(
    problem: ConvexProblem, penalty: _Concave, alpha: float, scale: float, start: Solution
) -> tuple[Solution, list[float]]:
    """Return a stationary point, and the objective after each step."""
    tol, max_iter = problem.settings.tol, problem.settings.max_iter

    def sizes(solution: Solution) -> Array:
        return np.abs(problem.features(solution.coef))

    def minimise(current: Solution, weights: Array) -> Step[Solution]:
        kernel = problem.weighted_l1(weights)
        value = problem.family.loss.value_at(current.residual)
        value += alpha * kernel.value_at(current.coef)
        better = problem.solve(kernel, alpha, current, tol / 2)
        return Step(better, value, better.objective, better.gap)

    end, history, gap = majorise(penalty, alpha, scale, start, sizes, minimise, tol, max_iter)
    return end._replace(objective=history[-1], gap=gap), history
