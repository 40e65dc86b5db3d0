"""The second-order expansion of a loss around a fit, on which confidence intervals rest.

The rank and quantile losses have kinks in place of curvature. Their Hessian is that of the expected
loss, which depends on the density of the residuals. If y is rounded to multiples of a `step`, these
losses are averaged over uniform noise of that width in each response. That removes the kinks, at
which a fit would otherwise stick.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from .._data.span import Span
from .._utils.typing import Array, Index

# These constants change the answer.
# Residuals that are closer than this share of their median distance count as tied, since the fit
# is no more accurate than that.
_TIED = 1e-5
# The median distance between residuals is estimated from this many evenly spaced quantiles.
_QUANTILES = 100
# The density at each row is shrunk towards the mean density. In a Hessian, the mean counts as this
# many rows per column.
_POOLED_ROWS_PER_COLUMN = 5.0
# In the curvature along a single direction, the mean density counts as this many rows.
_POOLED_ROWS = 2.0


def inverse_factor(hessian: Array) -> Array:
    """Return the inverse of the lower Cholesky factor, which is `to_hat` for this Hessian."""
    factor = cholesky(hessian, lower=True, check_finite=False)
    return solve_triangular(factor, np.eye(len(factor)), lower=True, check_finite=False)


class Response(NamedTuple):
    """The responses of the rows of positive weight, as inference treats them."""

    y: Array
    # The step to which y is rounded, or 0.
    step: float
    # A positive bound on the residuals of an exact fit.
    rounding: float
    # Whether to correct the fit for its bias in small samples, if the loss has such a correction.
    reduce_bias: bool = False


class Hessians(NamedTuple):
    """The second derivatives of the loss in the coefficients of a basis."""

    hessian: Array
    # For a loss with kinks, the Hessian before its densities are shrunk towards their mean.
    local: Array
    # For the rank loss, the weighted sum of each basis vector over each bin of residuals.
    bin_sums: Array = np.empty(0)


class Expansion(ABC):
    """A loss near the predictions of a fit on `span`.

    A `directions` array has one row of coefficients of the basis for each direction.
    """

    # Minus the gradient in the predictions.
    scores: Array
    # The variance of the score of a row of weight 1, if all errors have the same distribution.
    pooled_variance: float
    # The scale of the errors, which is about the standard error of a coefficient of the basis.
    scale: float
    # Whether the model-based variance is a lower limit for the robust one.
    has_least_variance = False
    # A coefficient whose curvature is below this has no finite estimate.
    least_curvature = 0.0
    # The share of the rows from which the curvature is estimated.
    density_share = 1.0
    # The share of the residuals that are tied, beyond what the fit and a rounded y explain.
    tied_share = 0.0
    # The hat matrix is Q'Q, where Q = to_hat @ B * sqrt_weight for the basis B. None stands for I.
    to_hat: Array | None = None
    # The bin of each row, for a loss with `indirect` effects.
    bins: Index

    def __init__(self, span: Span) -> None:
        self.span, self._weights = span, span.rows.weights
        # The degrees of freedom of the factor that all standard errors have in common.
        self.dof: float = span.residual_dof
        # The square root of each row's weight in the hat matrix.
        self.sqrt_weight = span.rows.sqrt_weight

    @abstractmethod
    def hessians(self, span: Span) -> Hessians:
        """Return the second derivatives on a span that contains that of the fit."""

    def corrections(self, hessians: Hessians, directions: Array, n_rows: Array) -> Array:
        """Return a factor for each direction of a Newton step, which rests on `n_rows` rows."""
        return np.ones(len(directions))

    def indirect(self, hessians: Hessians, directions: Array) -> Array | None:
        """Return, by bin, the effect of a row on the Newton step through the other rows' scores."""
        return None


class KinkedExpansion(Expansion):
    def __init__(self, span: Span, response: Response, predictions: Array) -> None:
        super().__init__(span)
        self._residual = residual = response.y - predictions
        self._step, self._order = response.step, np.argsort(residual)
        rows = self._rows_for_scale()
        count = min(len(rows), _QUANTILES)
        sample = residual[rows[np.linspace(0, len(rows) - 1, count).round().astype(int)]]
        distances = (sample - sample[:, None])[np.triu_indices(count, 1)]
        self._is_exact = sample[-1] - sample[0] <= response.rounding
        self.scale = max(float(np.median(distances)), response.step, response.rounding)
        self._tie = max(_TIED * self.scale, response.rounding)

    def _rows_for_scale(self) -> Index:
        """Return two or more rows whose residuals show the scale, in ascending order of those."""
        return self._order

    def _unexplained(self, tied_share: float) -> float:
        return 0.0 if self._is_exact else tied_share - self._step / self.scale

    @abstractmethod
    def _local_hessians(self, span: Span) -> Hessians:
        """Return the Hessian in which each row has the density at its own residual."""

    @abstractmethod
    def _pooled_curvature(self) -> float:
        """Return the curvature of a row of weight 1, if all rows have the same density."""

    def hessians(self, span: Span) -> Hessians:
        """The inverse of a noisy Hessian is too large, so it is shrunk towards the pooled one."""
        rows_per_column = self.density_share * len(self._residual) / self.span.size
        trust = rows_per_column / (rows_per_column + _POOLED_ROWS_PER_COLUMN)
        pooled = (1 - trust) * self._pooled_curvature() * span.identity
        found = self._local_hessians(span)
        return found._replace(hessian=trust * found.local + pooled)

    def corrections(self, hessians: Hessians, directions: Array, n_rows: Array) -> Array:
        """Along one direction the local Hessian is less noisy, so some shrinkage is undone."""
        shrunk, local = (np.sum(directions @ each * directions, axis=1) for each in hessians[:2])
        trust = n_rows / (n_rows + _POOLED_ROWS)
        return 1 / (trust * local / shrunk + 1 - trust)
