"""The tuning-free alpha for censored times.

The distribution of Gehan's gradient depends on how the residuals are censored, which is unknown and
differs from row to row. So the signs of an observed gradient are flipped, as in the bootstrap. Its
entry for row i is an integral over that row's martingale, and X'u has the variance

    sum over events of (rows at risk)**2 * (the variance of x among the rows at risk)

The flips measure x from its overall mean, and not from its mean among the rows at risk. They are
therefore right if censoring does not depend on x, and otherwise err on the safe side. Permuting the
gradient would not be safe: a rare group that is followed for longer looks like an effect.

A strong signal inflates the gradient at zero coefficients, by up to a factor of 2. So if anything is
selected, alpha is scaled by how much a refit shrinks the gradient. Simulating again would give
nearly the same value at several times the cost.
"""

from typing import cast

import numpy as np

from ..._core.sieve.sieve import Solution
from ..._losses.censored import CensoredDatafit
from ..problem import ConvexProblem
from .simulated import require_norm, sign_flip_alpha

# These constants change alpha.
# The relative gap of the fits from which it is scaled. The gradient's norm is then good to about 1%.
_ROUGH_GAP = 1e-2
# With fewer events than this per feature, the residuals of a refit are much smaller than the noise.
_EVENTS_PER_FEATURE = 3


def censored_alpha(
    problem: ConvexProblem, margin: float, confidence: float, n_draws: int, seed: int
) -> tuple[float, Solution | None]:
    """Return alpha with its margin, and a point from which the fit there can start."""
    require_norm(problem.penalty, "auto")
    if not problem.design.n_columns:
        return 0.0, None
    datafit = cast(CensoredDatafit, problem.datafit)
    observed, unweighted = datafit.null_distribution.observed, datafit.rows.unweighted
    free = problem.features(problem.compiled_penalty.correlation_limits()) == 0
    null = problem.solve_unpenalised(free) if free.any() else None
    before = observed(unweighted(null.residual) if null else datafit.y)
    alpha = margin * sign_flip_alpha(problem, before, None, confidence, n_draws, seed)
    first = problem.solve_convex(alpha, null, _ROUGH_GAP)
    support = free | (problem.features(first.coef) != 0)
    n_events = np.count_nonzero(datafit.row_events)
    if np.array_equal(support, free) or _EVENTS_PER_FEATURE * support.sum() > n_events:
        return alpha, first
    after = observed(unweighted(problem.solve_unpenalised(support, first, _ROUGH_GAP).residual))
    # An exact fit says nothing about the noise.
    if not (before.any() and after.any()):
        return alpha, first
    return alpha * float(np.linalg.norm(after) / np.linalg.norm(before)), first
