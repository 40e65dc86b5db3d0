"""The quantile loss."""

import numpy as np
from scipy.special import ndtri

from .._core.losses.quantile import QuantileLoss
from .._utils.statistics import Rows, typical_distance
from .._utils.typing import Array
from . import solver_plans
from .datafit import Datafit
from .null_distribution import QuantileSigns

# These change the answer only within its tolerance.
# Responses are clipped at _FARTHEST typical distances from their quantile.
_FARTHEST = 30
# That limit is multiplied by _RELEASE if a fit comes within _LEAST_ROOM limits of a clipped row.
_LEAST_ROOM, _RELEASE = 0.25, 100


class QuantileDatafit(Datafit):
    """The quantile loss.

    While a residual keeps its sign, its size only adds a constant to the loss. So far responses
    are clipped: an outlier of 1e12 then costs no digits and does not set the scale of the duality
    gap. If a fit comes near a clipped response, the limit is widened.
    """

    choose_solvers = staticmethod(solver_plans.quantile_solvers)
    converges_linearly = True
    interpolates = streams = True

    def __init__(self, y: Array, rows: Rows, fit_intercept: bool, quantile: float) -> None:
        super().__init__(y, rows, fit_intercept)
        self.quantile = quantile
        self.loss = QuantileLoss(rows.sqrt_weight, quantile, fit_intercept)
        self.null_distribution = QuantileSigns(rows, quantile)
        self.gradient_size = np.sqrt(quantile * (1 - quantile))
        # The normal density at this quantile, from which the loss's curvature is judged.
        self._density = np.exp(-(ndtri(quantile) ** 2) / 2) / np.sqrt(2 * np.pi)
        self.offset = self._intercept(self.y)
        self.tied = bool(np.count_nonzero(self.y == self.offset) > fit_intercept)
        self._limit = _FARTHEST * typical_distance(self.y, self.offset) or np.inf
        self._set_response()

    def _intercept(self, values: Array) -> float:
        return self.rows.quantile(values, self.quantile) if self.centred else 0.0

    def _set_response(self) -> None:
        values = self.clipped_y()
        # The rows that are clipped, and by how much.
        self._far = np.flatnonzero(np.abs(self.y - self.offset) > self._limit)
        self._removed = self.y[self._far] - self.offset - values[self._far]
        self._mean = self.rows.mean(values) if self.centred else 0.0
        self.response = self.rows.sqrt_weight * (values - self._mean)

    def revise(self, residual: Array) -> bool:
        if not len(self._far):
            return False
        errors = self.rows.unweighted(residual)
        room = np.sign(self._removed) * (errors[self._far] - self._intercept(errors))
        if room.min() >= _LEAST_ROOM * self._limit:
            return False
        self._limit *= _RELEASE
        self._set_response()
        return True

    def clipped_y(self) -> Array:
        return np.clip(self.y - self.offset, -self._limit, self._limit)

    def hidden_loss(self) -> float:
        slopes = self.quantile - (self._removed < 0)
        return float(self.rows.weights[self._far] @ (slopes * self._removed)) / self.rows.count

    def intercept_and_errors(self, residual: Array) -> tuple[float, Array]:
        errors = self.rows.unweighted(residual)
        shift = self._intercept(errors)
        errors = errors - shift
        errors[self._far] += self._removed
        return self.offset + self._mean + shift, errors

    def knot_scale(self, residual: Array) -> float:
        """One over the loss's curvature, were the errors normal."""
        return self.rows.robust_scale(residual / self.rows.sqrt_weight) / self._density

    def deviance(self, residual: Array, scale: float) -> float:
        """The log of the loss, with outliers clipped so that they cannot drown the differences.

        A noise feature lowers this log by more than it would a normal likelihood. The factor, the
        quantile's efficiency under normal errors, makes up for that.
        """
        errors = residual / self.rows.sqrt_weight
        errors = np.clip(errors - self._intercept(errors), -3 * scale, 3 * scale)
        loss = max(self.loss.value_at(self.rows.sqrt_weight * errors), 1e-8 * scale, 1e-300)
        return float((self._density / self.gradient_size) ** 2 * np.log(loss))
