"""The second stage of a nonconvex penalty, which starts from the solution under the L1 norm."""

from typing import Any, NamedTuple, cast

import numpy as np
from scipy.special import betaln

from .._core.losses.loss import SmoothLoss
from .._core.penalties.tangent import Tangent
from .._core.sieve.sieve import Solution
from .._utils.typing import Array
from ..penalties import _Folded, _Nonconvex
from .alpha.grid import alpha_max
from .majorisation import Step, majorise
from .problem import ConvexProblem

# These constants change the answer.
# The alphas that the second stage chooses from, as shares of the tuning-free one.
_ALPHA_SHARES = (1, 0.8, 0.65, 0.5, 0.4)
# If the tuning-free alpha selects nothing, a model with any feature must gain this much more
# log-likelihood, plus log(n_features). Pure noise then still gives the empty model.
_COST_OF_FIRST = 2.0
# To give TrimmedL1 enough features to choose from, alpha is lowered by this factor at a time, and
# at most a millionfold.
_WIDENING, _MOST_WIDENINGS = 0.7, 40

# Until the last steps, a weighted L1 problem is solved only to this share of the last step's
# relative decrease. This changes the answer only within its tolerance.
_GAP_PER_DECREASE = 0.5

# This changes the scores of a search. A fold's descent ends once the change in the weights, times
# that in abs(b), is within this multiple of its tolerance. Another step would gain far less.
_LEAST_CHANGE = 6


class _Run(NamedTuple):
    """A descent at one alpha, with the objective after each step."""

    alpha: float
    solution: Solution
    history: list[float]


def second_stage(
    problem: ConvexProblem,
    alpha: float,
    first: Solution,
    select: bool,
    tol: float | None = None,
    nearby: Solution | None = None,
    on_path: bool = False,
) -> tuple[float, Solution, dict[str, Any]]:
    """Return alpha, a stationary point that is reached from the L1 solution, and statistics.

    With `select`, alpha is chosen at or below the given one. A `tol` above the problem's asks for a
    rough descent. `nearby` is the result at a neighbouring alpha, which may serve as a start. A fit
    `on_path` may take a faster route, which now and then ends at another stationary point.
    """
    design = problem.design
    penalty = cast(_Nonconvex, problem.penalty)._on_columns(design.usable, design.source.n_columns)
    scale = penalty.scale or problem.datafit.knot_scale(first.residual)
    if size := penalty._least_support():
        first = _widen(problem, alpha, first, size)
    tol = tol or problem.settings.tol
    if select:
        run = _best_run(problem, penalty, alpha, scale, first)
    elif on_path and isinstance(penalty, _Folded) and isinstance(problem.datafit.loss, SmoothLoss):
        run = _descend_in_solver(problem, penalty, alpha, scale, first, tol)
    else:
        least_change = _LEAST_CHANGE * tol if tol > problem.settings.tol else -np.inf
        run = _descend(problem, penalty, alpha, scale, first, tol, nearby, least_change)
    clipped = problem.datafit.clipped_loss()
    stats = {"knot_scale": scale, "objectives": [value + clipped for value in run.history]}
    return run.alpha, run.solution, stats


def _best_run(
    problem: ConvexProblem, penalty: _Nonconvex, alpha: float, scale: float, first: Solution
) -> _Run:
    """Return the run whose features have the least extended information criterion.

    The features are judged by their unpenalised fit. The penalised fit would favour a small alpha
    for shrinking the true features less, even though it lets noise features in.
    """
    n, tol, rough = problem.design.n_rows, problem.settings.tol, problem.rough_tol
    penalised = problem.features(problem.compiled_penalty.correlation_limits()) > 0
    p, runs, criteria = int(penalised.sum()), {}, {}
    is_empty = not problem.features(first.coef)[penalised].any()
    first_cost = is_empty * (_COST_OF_FIRST + np.log(max(p, 1)))
    for share in _ALPHA_SHARES:
        run = _descend(problem, penalty, alpha * share, scale, first, rough)
        support = problem.features(run.solution.coef) != 0
        size, k = int(support.sum()), int(support[penalised].sum())
        # Of alphas with the same features the smallest is kept, since it shrinks them least.
        if (key := support.tobytes()) not in runs or k:
            runs[key] = run
        # A model that nearly interpolates has a small loss whatever the truth is.
        if 2 * size > n:
            criteria[key] = np.inf
        elif key not in criteria:
            refit = problem.solve_unpenalised(support, run.solution, rough)
            log_choices = -np.log(p + 1) - betaln(k + 1, p - k + 1)
            cost = (k + log_choices + first_cost * (k > 0)) / (n - size)
            criteria[key] = problem.datafit.deviance(refit.residual, scale) + cost
    best = runs[min(criteria, key=criteria.__getitem__)]
    rest = _descend(problem, penalty, best.alpha, scale, best.solution, tol)
    return rest._replace(history=best.history[:-1] + rest.history)


def _widen(problem: ConvexProblem, alpha: float, first: Solution, size: int) -> Solution:
    """Follow the L1 path down until it has `size` features, so that there is a choice of them."""
    size = min(size, problem.design.n_columns, problem.design.n_rows - 1)
    for step in range(_MOST_WIDENINGS):
        if np.count_nonzero(problem.features(first.coef), axis=1).min() >= size:
            break
        alpha = _WIDENING * (alpha if step else min(alpha, alpha_max(problem)))
        first = problem.solve_convex(alpha, first)
    return first


def _descend_in_solver(
    problem: ConvexProblem,
    penalty: _Folded,
    alpha: float,
    scale: float,
    start: Solution,
    tol: float,
) -> _Run:
    """Let the solver move the tangent as it goes, so that only the last one needs a certificate.

    Where that has not led down to a stationary point, the plain descent takes over.
    """
    slopes, knot = problem.compiled_penalty.correlation_limits(), alpha * scale
    signs = np.zeros(len(slopes))
    problem.features(signs)[:] = problem.signs
    tangent = Tangent(slopes, signs, penalty._flat_until * knot, penalty.gamma * knot, start.coef)
    loss = problem.datafit.loss.value_at(start.residual)
    before = loss + alpha * (tangent.value_at(start.coef) + tangent.offset)
    end = problem.solve(tangent, alpha, start, tol)
    after = end.objective + alpha * tangent.offset
    if after > (1 + tol) * before:
        return _descend(problem, penalty, alpha, scale, start, tol)
    if end.gap <= tol and tangent.touches(end.coef):
        return _Run(alpha, end._replace(objective=after), [before, after])
    rest = _descend(problem, penalty, alpha, scale, end, tol)
    return rest._replace(history=[before, *rest.history])


def _descend(
    problem: ConvexProblem,
    penalty: _Nonconvex,
    alpha: float,
    scale: float,
    start: Solution,
    tol: float,
    nearby: Solution | None = None,
    least_change: float = -np.inf,
) -> _Run:
    """Descend to a point that is stationary within `tol`, or until the weights hardly change."""
    settings, loss = problem.settings, problem.datafit.loss
    # The last step's relative decrease, and the sizes and weights that it started from.
    decrease, last = 1.0, None

    def sizes(solution: Solution) -> Array:
        return np.abs(problem.features(solution.coef))

    def minimise(current: Solution, weights: Array) -> Step[Solution]:
        nonlocal decrease, last
        compiled, size = problem.weighted_l1(weights), sizes(current)

        def objective(point: Solution) -> float:
            return loss.value_at(point.residual) + alpha * compiled.value_at(point.coef)

        value, origin = objective(current), current
        if last is None:
            origin = nearby if nearby is not None and objective(nearby) < value else current
        elif current.gap <= tol / 2 and (
            (weights == last[1]).all()
            or alpha * np.vdot(size - last[0], last[1] - weights) < least_change * value
        ):
            return Step(current, value, value, current.gap)
        gap = max(tol / 2, min(_GAP_PER_DECREASE * decrease, problem.rough_tol / 2))
        better = problem.solve(compiled, alpha, origin, gap)
        if gap > tol / 2 and better.objective >= (1 - tol) * value:
            better = problem.solve(compiled, alpha, better, tol / 2)
        decrease, last = 1 - better.objective / value if value else 0.0, (size, weights)
        return Step(better, value, better.objective, better.gap)

    end, history, gap = majorise(
        penalty, alpha, scale, start, sizes, minimise, tol, settings.max_iter
    )
    return _Run(alpha, end._replace(objective=history[-1], gap=gap), history)
