"""The scale of a fit's errors on new rows, from its residuals on the training rows.

A fit with d degrees of freedom can pass through d of its n rows, so its residuals are too small.
The d smallest are therefore left out of their median size, which is then divided by
sqrt(1 - d / n). In simulations that follows the errors on new rows under every loss, until d is
nearly n. A fit that interpolates has no residuals to measure, and uses those of a sparser one.
"""

from collections.abc import Callable

import numpy as np

from .._task import Fit
from .._utils.statistics import Rows, normal_scale
from .._utils.typing import Array
from .alpha.degrees_of_freedom import distinct_sizes
from .alpha.grid import distinct_rows
from .problem import ConvexProblem

# These constants change the scale.
# A fit that leaves fewer degrees of freedom than this interpolates.
_LEAST_DOF = 3
# A fit that selects from very many features interpolates already if 1 - d / n is below this.
_LEAST_WIDE_SHARE = 0.2
# Interpolating is assumed to multiply the variance of the errors by at most this.
_MOST_INFLATION = 4
# The sparser fit is found by lowering alpha by this factor at a time, and at most a millionfold.
_LOWERING, _MOST_STEPS = 0.6, 27
# The relative gap of those fits. It leaves the scale far more exact than its sampling error.
_ROUGH_GAP = 1e-4


def _corrected_scale(errors: Array, rows: Rows, dof_share: float) -> float:
    """`dof_share` is d / n."""
    sizes = np.abs(errors - rows.median(errors))
    typical = rows.quantile(sizes, (1 + dof_share) / 2)
    return float(normal_scale(typical, rows.mean(sizes)) / np.sqrt(1 - dof_share))


def error_scale(problem: ConvexProblem, fit: Fit, of_sparser_fit: Callable[[], float]) -> float:
    design, penalty, rows = problem.design, problem.penalty, problem.design.rows
    sizes = np.abs(design.on_usable(fit.coef) / design.inv_scale)
    dof = distinct_sizes(sizes) + problem.datafit.centred
    n = distinct_rows(problem) if 5 * dof > rows.count else rows.count
    # Choosing a feature from many costs about as much as fitting it. The lasso's shrinkage makes up
    # for that (Zou, Hastie and Tibshirani, 2007). A refit has no shrinkage, and a nonconvex one
    # some.
    left_out = 1 - np.count_nonzero(sizes) / max(len(sizes), 1)
    choosing = left_out * (1 if problem.settings.relax else (not penalty._is_convex) / 2)
    remaining = max(1 - dof / n, 0) ** (1 + choosing)
    scale = np.inf
    if n * remaining >= _LEAST_DOF and remaining >= _LEAST_WIDE_SHARE * left_out:
        scale = _corrected_scale(fit.errors, rows, 1 - remaining)
    # Under ridge and group penalties the count is only a bound, and a loose one if it is large.
    is_bound = not penalty._counts_dof() and fit.alpha > 0 and not problem.settings.relax
    if is_bound and 2 * dof > n:
        return min(scale, max(rows.robust_scale(fit.errors), of_sparser_fit()))
    if scale < np.inf:
        return scale
    # Interpolating noise multiplies the errors' variance by p / (p - n) (Hastie, Montanari, Rosset
    # and Tibshirani, 2022). Near p = n that is erratic, so it is capped.
    inflation = 1 / max(1 - n / max(len(sizes), 1), 1 / _MOST_INFLATION)
    return max(rows.robust_scale(fit.errors), inflation**0.5 * of_sparser_fit())


def scale_of_sparser_fit(problem: ConvexProblem) -> float:
    """Return the scale of an L1 fit with about a third as many features as there are rows."""
    rows, n = problem.design.rows, distinct_rows(problem)
    weights = problem.features(problem.matrix.norms)
    compiled, solution = problem.weighted_l1(weights), problem.solve_unpenalised(weights < 0)
    alpha, best, dof_share = compiled.dual_norm_at(solution.correlation), solution, 0.0
    for _ in range(_MOST_STEPS if alpha else 0):
        alpha *= _LOWERING
        solution = problem.solve(compiled, alpha, solution, _ROUGH_GAP)
        dof = np.count_nonzero(solution.coef) + problem.datafit.centred
        if n - dof < _LEAST_DOF:
            break
        best, dof_share = solution, dof / n
        if 3 * dof > n:
            break
    return _corrected_scale(problem.report(best, alpha).errors, rows, dof_share)
