"""The tuning-free alpha for censored times.

The distribution of Gehan's gradient depends on how the residuals are censored, which is unknown and
differs from row to row. So the signs of an observed gradient are flipped, as in the bootstrap. Its
entry for row i is an integral over that row's martingale, and X'u has the variance

    sum over events of (rows at risk)**2 * (the variance of x among the rows at risk)

The flips measure x from its overall mean, and not from its mean among the rows at risk. They are
therefore right if censoring does not depend on x, and otherwise err on the safe side. Permuting the
gradient would not be safe: a rare group that is followed for longer looks like an effect.

The gradient shrinks as a fit explains the times, since more censored residuals then fall below the
events. A noise feature's correlation shrinks with it, so alpha is scaled to the gradient's norm at
its own fit, as in the scaled lasso. The norm at an unpenalised refit is too small for that, and
would let noise features in.
"""

from typing import Any

import numpy as np

from ..._core.sieve.sieve import Solution
from ..._utils.typing import Index
from ..problem import ConvexProblem
from .simulated import sign_flip_alpha

# These constants change alpha.
# It is scaled up to this many times, each time from a fit with this relative gap.
_MOST_ROUNDS, _ROUGH_GAP = 4, 1e-2
# The scaling ends once it changes alpha by less than this share.
_LEAST_CHANGE = 0.02


def censored_alpha(
    problem: ConvexProblem,
    clusters: Index | None,
    simulate_again: bool,
    margin: float,
    *options: Any,
) -> tuple[float, Solution | None]:
    """Return alpha with its margin, and a point from which the fit there can start.

    With `simulate_again`, each new gradient gets a simulation in place of the scaling. Clusters
    need that, since a fit changes how their rows are correlated. `options` go to `sign_flip_alpha`.
    """
    if not problem.design.n_columns:
        return 0.0, None
    datafit = problem.datafit
    observed, unweighted = datafit.null_distribution.observed, datafit.rows.unweighted
    free = problem.features(problem.compiled_penalty.correlation_limits()) == 0
    solution = problem.solve_unpenalised(free) if free.any() else None
    gradient = observed(unweighted(solution.residual) if solution else datafit.y)
    alpha = margin * sign_flip_alpha(problem, gradient, clusters, *options)
    for _ in range(_MOST_ROUNDS):
        solution = problem.solve_convex(alpha, solution, _ROUGH_GAP)
        if not problem.features(solution.coef)[~free].any():
            break
        before, gradient, last = gradient, observed(unweighted(solution.residual)), alpha
        # An exact fit says nothing about the noise.
        if not (before.any() and gradient.any()):
            break
        if simulate_again:
            alpha = margin * sign_flip_alpha(problem, gradient, clusters, *options)
        else:
            alpha *= float(np.linalg.norm(gradient) / np.linalg.norm(before))
        if alpha > (1 - _LEAST_CHANGE) * last:
            break
    return alpha, solution
