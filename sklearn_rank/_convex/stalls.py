"""Why a solve has missed its tolerance, and what the user can do about it."""

import numpy as np
from numpy.linalg import norm

from .._core.sieve.sieve import Solution
from .._losses.datafit import Datafit
from .._task import Settings
from .._utils.progress import MORE_ITERATIONS
from .._utils.typing import Array

# These constants change only the wording of a warning.
# One rounding error in each response causes a gap. Solvers come within the first of these factors
# of it at best, and often stall within the second.
_AT_ROUNDING, _NEAR_ROUNDING = 4, 1e3
# A gap below this is limited by the rounding errors of the objective itself.
_LAST_DIGITS = 1e-10
# Columns whose norms differ by this factor are likely to be the cause of a stall.
_UNEQUAL_NORMS = 1e4


def advice_on(solution: Solution, datafit: Datafit, settings: Settings, norms: Array) -> str:
    """Return the sentences that end a convergence warning, or "" for a rough solve.

    `norms` are those of the columns that the solvers saw.
    """
    if solution.stop != "max_iter" and solution.gap <= _LAST_DIGITS:
        return "Rounding errors in float64 hide any further progress. Raise tol."
    if solution.stop in ("tol", "exact"):
        return ""
    if solution.stop == "cancellation":
        return (
            "The terms of X @ coef_ are so much larger than the predictions that float64 rounds "
            "those too coarsely. Subtract the mean from columns with a large offset, such as "
            "timestamps, and drop any column that is nearly a combination of others."
        )
    stalled = solution.stop == "stalled"
    # The effect on the objective of one rounding error in each response.
    rounding = np.finfo(float).eps * norm(solution.dual) * norm(datafit.response)
    # A solve that was cut short may have had progress left to make, unless it is at that limit.
    if (_NEAR_ROUNDING if stalled else _AT_ROUNDING) * rounding > solution.gap * solution.objective:
        return (
            "The fit explains y to nearly all the digits of float64, so rounding errors hide any "
            "further progress. Raise tol, or subtract the dominant term from y."
        )
    if not stalled:
        return MORE_ITERATIONS
    if settings.solver != "auto":
        return f"solver={settings.solver!r} stopped making progress. Use solver='auto'."
    cause = "columns that are nearly dependent and have almost no penalty"
    if datafit.can_diverge:
        cause = f"classes that are separable, or {cause}"
    remedy = "Penalise those features more"
    if norms.max(initial=0) > _UNEQUAL_NORMS * norms.min(initial=np.inf):
        remedy = "Columns in large units are hardly penalised, so use standardize=True"
    return (
        "The solvers stopped making progress, so more iterations would not help. The usual cause "
        f"is {cause}. {remedy}, or drop the redundant columns."
    )
