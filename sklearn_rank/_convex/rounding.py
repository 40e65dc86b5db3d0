"""The rounding errors of a model's predictions, and their share of its duality gap.

The solvers see centred columns, but the model predicts X @ coef + intercept. The terms of that sum
can be far larger than the sum, if columns have large offsets or are nearly dependent. Each
prediction is then rounded by about

    error = epsilon * norm(coef * typical size of the entries in each column of X).

That changes the loss by at most error * sqrt(n) * norm(gradient of the loss). Mostly this bound is
negligible. If it is not, the predictions are computed as the user would, and the change in the loss
is added to the gap.
"""

from math import hypot, sqrt

import numpy as np

from .._core.sieve.sieve import Solution
from .._data.design import Design
from .._losses.datafit import Datafit
from .._utils.typing import Array

_EPSILON = float(np.finfo(float).eps)

# These constants change the gap. The errors are ignored if they are within _LAST_DIGITS_OF_Y times
# those of y itself, or if they cannot take more than _NEGLIGIBLE_SHARE of the tolerance.
_LAST_DIGITS_OF_Y, _NEGLIGIBLE_SHARE = 4, 0.01


class Rounding:
    """Methods take a solution, and its coefficients of the design with one row per output."""

    def __init__(self, design: Design, datafit: Datafit, tol: float) -> None:
        self._datafit, self._tol, self._errors_per_unit = datafit, tol, _EPSILON * design.sizes
        spread = sqrt(datafit.response @ datafit.response / len(datafit.response))
        self._error_of_y = _EPSILON * hypot(datafit.offset, spread)

    def _bound(self, solution: Solution, coef: Array) -> float:
        errors, datafit = (coef * self._errors_per_unit).ravel(), self._datafit
        if (error := sqrt(errors @ errors)) <= _LAST_DIGITS_OF_Y * self._error_of_y:
            return 0.0
        # At the kink of an exact fit, the dual point can be far shorter than the gradients nearby.
        if datafit.interpolates:
            return error * datafit.gradient_size
        return error * sqrt(datafit.loss.n_samples * (solution.dual @ solution.dual))

    def matters(self, solution: Solution, coef: Array, tol: float) -> bool:
        """Return whether the errors need to be measured, in a solve to this tolerance."""
        allowed = _NEGLIGIBLE_SHARE * max(tol, self._tol) * self._datafit.relevant_share
        return self._bound(solution, coef) > allowed * solution.objective

    def add_to_gap(
        self, solution: Solution, coef: Array, predictions: Array, tol: float
    ) -> Solution:
        """`predictions` are the model's on all rows of X, less the intercept for centred X."""
        datafit, rows, bound = self._datafit, self._datafit.rows, self._bound(solution, coef)
        fitted = (datafit.response - solution.residual).reshape(len(coef), -1) / rows.sqrt_weight
        change = datafit.loss_change(solution.residual, rows.take(predictions).T - fitted)
        # The change may be small by chance, since another order of the sums gives other errors.
        # Those of different rows mostly cancel. The solvers also saw means that were rounded, which
        # has an effect of second order.
        share = 1 / (2 * sqrt(rows.count)) + bound / max(solution.objective, bound)
        error = max(abs(change), share * bound)
        # An objective that is nothing but rounding errors has no relative accuracy.
        is_exact = solution.stop == "exact" or solution.objective <= bound
        if is_exact and error <= tol * datafit.loss.value_at(datafit.response):
            return solution
        objective = solution.objective + change
        added = error / max(datafit.relevant_share * objective, error)
        gap = min(solution.gap + added, 1.0)
        stop = "cancellation" if gap > tol and added > solution.gap else solution.stop
        return solution._replace(objective=objective, gap=gap, stop=stop)
