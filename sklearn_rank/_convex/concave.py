"""The second stage for concave penalties: a descending sequence of weighted L1 problems."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import betaln

from .._core.sieve.sieve import Solution
from .._utils.typing import Array
from ..penalties import _Concave
from .grid import zero_level
from .majorisation import Step, majorise
from .problem import ConvexProblem

# These change the answer.
# The second-stage levels that are tried, as multiples of the tuning-free one.
_LEVELS = (1, 0.7, 0.55, 0.45, 0.4)
# The price of a model in log-likelihood: for each feature, and for the logarithm of the number of
# models of its size. Both are below the usual criteria's, which drop weak true features.
_PRICE_OF_FEATURE, _PRICE_OF_CHOICE = 0.5, 0.35
# Those prices let noise in, which matters most where there is nothing else. So if the tuning-free
# level selects nothing, any other model pays this plus the logarithm of the number of features.
_PRICE_OF_ENTRY = 2.0
# Each step of the search for more features lowers alpha by this factor.
_WIDENING, _MOST_WIDENINGS = 0.7, 40

# With more rows than this, the levels are compared on rough fits, and only the winner is finished.
# A rough fit's gap is this over the number of rows: a fraction of the price of one feature.
_MOST_ROWS_FOR_EXACT_TRIALS, _ROUGH_GAP = 500, 0.3


class _Run(NamedTuple):
    """A descent at one level, with the objective after each step."""

    alpha: float
    solution: Solution
    history: list[float]


def second_stage(
    problem: ConvexProblem, penalty: _Concave, alpha: float, first: Solution, select: bool
) -> tuple[float, Solution, dict[str, Any]]:
    """Return the level, a stationary point reached from the L1 solution, and statistics."""
    penalty = penalty._on_columns(problem.design.usable, problem.design.source.n_columns)
    scale = penalty.scale or problem.family.knot_scale(first.residual)
    first = _widen(problem, alpha, first, penalty._least_support())
    if select:
        run = _best_run(problem, penalty, alpha, scale, first)
    else:
        run = _descend(problem, penalty, alpha, scale, first, problem.settings.tol)
    hidden = problem.family.hidden_loss()
    stats = {"knot_scale": scale, "objectives": [value + hidden for value in run.history]}
    return run.alpha, run.solution, stats


def _best_run(
    problem: ConvexProblem, penalty: _Concave, alpha: float, scale: float, first: Solution
) -> _Run:
    n, p = problem.design.rows.count, problem.features(first.coef).size
    penalised = problem.kernel.correlation_limits() > 0
    entry = 0.0 if first.coef[penalised].any() else _PRICE_OF_ENTRY + np.log(max(p, 1))

    def criterion(run: _Run) -> float:
        """A price for the size and for the number of such supports, corrected for small samples."""
        size = np.count_nonzero(problem.features(run.solution.coef))
        # A model near saturation has a small loss whatever the truth is.
        if 2 * size > n:
            return np.inf
        log_choices = -np.log(p + 1) - betaln(size + 1, p - size + 1)
        price = _PRICE_OF_FEATURE * size + _PRICE_OF_CHOICE * log_choices
        price += entry * run.solution.coef[penalised].any()
        return problem.family.deviance(run.solution.residual, scale) + price / (n - size)

    tol = rough = problem.settings.tol
    if n > _MOST_ROWS_FOR_EXACT_TRIALS:
        rough = max(tol, _ROUGH_GAP / n)
    trials = (_descend(problem, penalty, alpha * share, scale, first, rough) for share in _LEVELS)
    best = min(trials, key=criterion)
    if rough == tol:
        return best
    rest = _descend(problem, penalty, best.alpha, scale, best.solution, tol)
    return rest._replace(history=best.history[:-1] + rest.history)


def _widen(problem: ConvexProblem, alpha: float, first: Solution, size: int) -> Solution:
    """Follow the L1 path down until it has `size` features, so that there is a choice of them."""
    size = min(size, len(problem.design.usable), problem.design.rows.count - 1)
    for step in range(_MOST_WIDENINGS):
        if np.count_nonzero(problem.features(first.coef), axis=1).min() >= size:
            break
        alpha = _WIDENING * (alpha if step else min(alpha, zero_level(problem)))
        first = problem.solve_convex(alpha, first)
    return first


def _descend(
    problem: ConvexProblem,
    penalty: _Concave,
    alpha: float,
    scale: float,
    start: Solution,
    tol: float,
) -> _Run:
    """Descend to a point that is stationary within `tol`."""
    max_iter = problem.settings.max_iter

    def sizes(solution: Solution) -> Array:
        return np.abs(problem.features(solution.coef))

    def minimise(current: Solution, weights: Array) -> Step[Solution]:
        kernel = problem.weighted_l1(weights)
        value = problem.family.loss.value_at(current.residual)
        value += alpha * kernel.value_at(current.coef)
        better = problem.solve(kernel, alpha, current, tol / 2)
        return Step(better, value, better.objective, better.gap)

    end, history, gap = majorise(penalty, alpha, scale, start, sizes, minimise, tol, max_iter)
    return _Run(alpha, end._replace(objective=history[-1], gap=gap), history)
