"""Minimising a penalty subject to a bound on the root mean squared error.

The constraint is replaced by the loss max(rmse - bound, 0). That is an exact penalty method: below
some alpha the excess is 0, and the penalised fit then solves the constrained problem. So alpha is
lowered until that happens.
"""

import numpy as np

from .._core.sieve.sieve import Solution
from .._task import Fit
from .._utils.statistics import root_mean_square
from .alpha.grid import alpha_max
from .problem import ConvexProblem

# This changes the answer. The excess is measured relative to the bound, or to this share of the
# spread of y if that is more, since the bound may be 0.
_LEAST_UNIT = 1e-3
# These change only speed. Each attempt divides alpha by this factor. The number of attempts is for
# columns of one scale.
_LOWERING, _MOST_ATTEMPTS = 30, 8
# An excess within this factor of the tolerance may be inaccuracy, which a finer solve removes.
_NEAR_MISS = 1e3


def noise_level(problem: ConvexProblem, alpha: float) -> float:
    """Return the relaxed fit's error, corrected for its size, but no more than the lasso's."""
    shrunk, n = problem.solve_convex(alpha, None), problem.design.n_rows
    residual_dof = max(n - int(np.count_nonzero(shrunk.coef)) - problem.datafit.fit_intercept, 1)
    relaxed = root_mean_square(problem.relaxed(shrunk).residual)
    return min(relaxed * np.sqrt(n / residual_dof), root_mean_square(shrunk.residual))


def fit_within(problem: ConvexProblem, bound: float) -> Fit:
    unit = max(bound, _LEAST_UNIT * root_mean_square(problem.datafit.response), 1e-300)

    def excess(solution: Solution) -> float:
        return (root_mean_square(solution.residual) - bound) / unit

    bounded, slack = problem.with_sqrt_loss(bound), max(problem.settings.tol, 1e-12)
    null = problem.solve_unpenalised(
        problem.features(problem.compiled_penalty.correlation_limits()) == 0
    )
    if excess(null) <= slack:
        # The penalty is 0, so this is optimal. A relative gap would divide by that 0.
        return problem.report(null._replace(objective=0.0, gap=max(excess(null), 0.0)), np.inf)
    alpha, solution = alpha_max(problem), Solution(np.zeros(bounded.compiled_penalty.size))
    # The largest column sets the first alpha, but the smallest may be needed to reach the bound.
    # Under a quadratic penalty, a column enters at an alpha proportional to its variance.
    norms = problem.design.norms
    further = int(2 * np.ptp(np.log(norms)) / np.log(_LOWERING)) if len(norms) else 0
    for attempt in range(_MOST_ATTEMPTS + further):
        alpha /= _LOWERING
        solution = bounded.solve(bounded.compiled_penalty, alpha, solution)
        if slack < excess(solution) < _NEAR_MISS * slack:
            finer = problem.settings.tol / _NEAR_MISS
            solution = bounded.solve(bounded.compiled_penalty, alpha, solution, finer)
        if excess(solution) <= slack:
            break
        # By now all columns have had a chance to enter, so the bound may be out of reach.
        if attempt == 1 + further // 2:
            closest = problem.solve_convex(0.0, None)
            if closest.objective * (1 - closest.gap) > bound + slack * unit:
                raise ValueError(
                    f"max_rmse={bound:g} cannot be reached: the least root mean squared error "
                    f"of any fit is {closest.objective:.7g}."
                )
    size = bounded.compiled_penalty.value_at(solution.coef)
    multiplier = size and bounded.datafit.loss.gauge_at(solution.dual)
    if excess(solution) > max(solution.gap, slack) and solution.stop != "max_iter":
        solution = solution._replace(stop="stalled")
    solution = solution._replace(objective=size, gap=max(solution.gap, excess(solution)))
    if problem.settings.relax:
        solution = problem.relaxed(solution)
    return bounded.report(solution, alpha / multiplier if multiplier else np.inf)
