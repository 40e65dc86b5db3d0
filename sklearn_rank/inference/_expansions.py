"""Each loss near a fit: its gradient and Hessian in the predictions.

The rank and quantile losses have kinks in place of curvature, so theirs is the Hessian of the
expected loss, from an estimate of the residuals' density. If y is rounded to multiples of a `step`,
they are averaged over uniform noise of that width in each response. That removes the kinks, at
which a fit would stick to the grid.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy.linalg import qr
from scipy.special import expit, ndtri

from .._utils.typing import Array
from ._pairs import Pairs
from ._span import Span

# These constants change the answer.
# The rank loss's kernel reaches _WINDOW * n**-0.4 times the median distance between residuals.
# That rate balances the bias and the variance of a density that is estimated from all pairs.
_WINDOW = 3.0
# Residuals closer than this share of their median distance are tied: the fit is no more exact.
_TIED = 1e-5
# The median distance is taken among up to _QUANTILES evenly spaced quantiles.
_QUANTILES = 100
# The rows' own densities are mixed with the pooled one, which counts as
# _POOLED_ROWS_PER_COLUMN rows for each column of a Hessian.
_POOLED_ROWS_PER_COLUMN = 5.0
# In the curvature along a single direction, the pooled density counts as _POOLED_ROWS rows.
_POOLED_ROWS = 2.0
# The least variance of a label, which keeps the Hessian regular when the classes are separated.
_LEAST_VARIANCE = 1e-11


class Expansion(ABC):
    """A loss near the predictions of a fit on `span`. Directions are the rows of an array."""

    # Minus the gradient in the predictions.
    scores: Array
    # The variance of a score of weight 1, if all rows have one law.
    pooled_variance: float
    # The scale of the errors: about the standard error of a coefficient of the basis.
    scale: float
    # Whether the model's own variance of a step is a floor, since the scores may all be near 0.
    has_least_variance = False
    # The share of the rows that the curvature is estimated from.
    density_share = 1.0
    # The share of the residuals that are tied, beyond what the fit and a rounded y explain.
    tied_share = 0.0

    def __init__(self, span: Span) -> None:
        self.span, self._weights = span, span.rows.weights
        # The degrees of freedom of what all standard errors have in common.
        self.freedom: float = span.freedom
        # The root of each row's weight in the hat matrix.
        self.root = span.rows.root

    @property
    def hat_basis(self) -> Array:
        """Orthonormal rows Q, such that Q'Q is the fit's hat matrix."""
        return self.span.basis * self.root

    @abstractmethod
    def curve(self, directions: Array) -> Array:
        """Multiply each direction by the Hessian."""

    def corrections(self, directions: Array, n_rows: Array) -> Array:
        """Return a factor for each direction of a Newton step, which rests on so many rows."""
        return np.ones(len(directions))

    def indirect(self, directions: Array) -> Array | float:
        """Return each row's effect on the Newton step through the scores of the other rows."""
        return 0.0


class Squares(Expansion):
    def __init__(self, span: Span, residual: Array) -> None:
        super().__init__(span)
        self.scores = self._weights * residual
        self.pooled_variance = float(self.scores @ residual) / span.freedom
        self.scale = np.sqrt(self.pooled_variance)

    def curve(self, directions: Array) -> Array:
        return directions * self._weights


class Logistic(Expansion):
    """With `firth`, the scores have the adjustment of Firth (1993).

    It removes the bias away from 0 that many features cause, and keeps the fit finite.
    """

    scale = 1.0

    def __init__(self, span: Span, y: Array, logits: Array, firth: bool) -> None:
        super().__init__(span)
        probabilities = expit(logits)
        self._variances = np.maximum(probabilities * expit(-logits), _LEAST_VARIANCE)
        self.pooled_variance, self.has_least_variance = float(self._variances.mean()), firth
        self.root = self.root * np.sqrt(self._variances)
        self.scores = self._weights * (y - probabilities)
        if firth:
            leverages = np.sum(self.hat_basis**2, axis=0)
            self.scores += self._weights * leverages * (0.5 - probabilities)

    @cached_property
    def hat_basis(self) -> Array:
        return qr((self.span.basis * self.root).T, mode="economic", check_finite=False)[0].T

    def curve(self, directions: Array) -> Array:
        return directions * (self._weights * self._variances)


class _Kinked(Expansion):
    """`rounding` is positive, and bounds the residuals of an exact fit."""

    def __init__(self, span: Span, residual: Array, step: float, rounding: float) -> None:
        super().__init__(span)
        self._residual, self._step, self._order = residual, step, np.argsort(residual)
        count = min(len(residual), _QUANTILES)
        sample = residual[self._order[np.linspace(0, len(residual) - 1, count).round().astype(int)]]
        distances = (sample - sample[:, None])[np.triu_indices(count, 1)]
        self._is_exact = sample[-1] - sample[0] <= rounding
        self.scale = max(float(np.median(distances)), step, rounding)
        self._tie = max(_TIED * self.scale, rounding)

    def _unexplained(self, tied_share: float) -> float:
        return 0.0 if self._is_exact else tied_share - self._step / self.scale

    @abstractmethod
    def _local_curve(self, directions: Array) -> Array:
        """Multiply by the Hessian in which each row has the density at its own residual."""

    @abstractmethod
    def _pooled_curvature(self) -> float:
        """Return the curvature of a row of weight 1, if all rows have one density."""

    def curve(self, directions: Array) -> Array:
        """The inverse of a noisy Hessian is too large, so it is mixed with the pooled one."""
        rows_a_column = self.density_share * len(self._residual) / len(self.span.basis)
        trust = rows_a_column / (rows_a_column + _POOLED_ROWS_PER_COLUMN)
        pooled = (1 - trust) * self._pooled_curvature() * self._weights
        return trust * self._local_curve(directions) + pooled * directions

    def corrections(self, directions: Array, n_rows: Array) -> Array:
        """Along one direction the local Hessian has less noise, and need not be pooled as much."""
        mixed = np.einsum("ji,ji->j", directions, self.curve(directions))
        local = np.einsum("ji,ji->j", directions, self._local_curve(directions))
        trust = n_rows / (n_rows + _POOLED_ROWS)
        return 1 / (trust * local / mixed + 1 - trust)


class Rank(_Kinked):
    """The sum over pairs of w_i w_k |r_i - r_k|, with row weights w."""

    def __init__(self, span: Span, residual: Array, step: float, rounding: float) -> None:
        super().__init__(span, residual, step, rounding)
        n, self._ties = len(residual), Pairs(residual, self._order, step or self._tie)
        self._signed_sums = self._ties.smoothed_signs if step else self._ties.signs
        self.scores = self._weights * self._signed_sums(self._weights[None])[0]
        self.pooled_variance = n**2 / 3
        # Many features gather the residuals into a few large ties, whose density is then far
        # noisier than their count suggests. In simulations this follows the errors' variation.
        self.freedom = max(span.freedom * (span.freedom / n) ** 2, 1)
        # A fit can tie as many residuals as it has coefficients, all to each other.
        surplus = self._ties.counts().sum() - n - span.rank * (span.rank + 1)
        self.tied_share = self._unexplained(surplus / (n * (n - 1)))

    @cached_property
    def _kernel(self) -> tuple[Pairs, Array, float, float]:
        """A pair adds w_i w_k (d_i - d_k)**2 times the kernel at its residuals to d'Hd.

        Return the pairs, each row's sum of kernels, a factor for them, and the mean curvature.
        """
        n, weights = len(self._residual), self._weights
        width = _WINDOW * n**-0.4 * self.scale
        if self._step:
            # Such a kernel has the same sum over the grid wherever it is centred.
            width = self._step * max(round(width / self._step), 1)
        pairs = Pairs(self._residual, self._order, width)
        # An exact fit gathers residuals into ties, most of all where they are dense. So the mean
        # kernel is taken over distinct residuals, less each row's own.
        distinct = weights if self._step else weights / self._ties.counts()
        sums, own = pairs.near(np.array([weights, distinct])), weights @ weights
        mean = max(sums[1] @ weights - own, 1) / max(n * distinct.sum() - own, 1) * 2 / width
        return pairs, sums[0], mean * (n * n - own) / max(sums[0] @ weights - own, 1), mean * n

    def _local_curve(self, directions: Array) -> Array:
        pairs, sums, factor, _ = self._kernel
        return factor * self._weights * (sums * directions - pairs.near(directions * self._weights))

    def _pooled_curvature(self) -> float:
        return self._kernel[3]

    def indirect(self, directions: Array) -> Array:
        return -self._weights * self._signed_sums(directions * self._weights)


class Quantile(_Kinked):
    """The check loss, with Powell's estimate of the density and Hall and Sheather's bandwidth."""

    def __init__(
        self, span: Span, residual: Array, step: float, rounding: float, quantile: float
    ) -> None:
        super().__init__(span, residual, step, rounding)
        self._quantile, self.pooled_variance = quantile, quantile * (1 - quantile)
        self._on_fit = np.abs(residual) <= self._tie
        self.scores = self._weights * (quantile - self._share_below(0.0))
        n_on_fit = np.count_nonzero(self._on_fit)
        self.tied_share = self._unexplained((n_on_fit - len(span.basis)) / len(residual))
        if step:
            self._on_fit[:] = False
        elif n_on_fit:
            # The rows on the fit have the subgradients that make it optimal.
            imbalance = span.basis @ self.scores
            on_fit = span.basis[:, self._on_fit]
            self.scores[self._on_fit] -= np.linalg.lstsq(on_fit, imbalance, rcond=None)[0]
        n, normal = len(residual), ndtri(quantile)
        density = np.exp(-(normal**2) / 2) / np.sqrt(2 * np.pi)
        self._bandwidth = np.cbrt(1.5 * (ndtri(0.975) * density) ** 2 / (2 * normal**2 + 1) / n)
        self.density_share = min(2 * self._bandwidth, 1)

    def _share_below(self, value: float) -> Array:
        return np.clip(0.5 + (value - self._residual) / (self._step or self._tie), 0, 1)

    @cached_property
    def _densities(self) -> Array:
        """The rows that the fit passes through say nothing about the density, and get the mean."""
        n, free = len(self._residual), ~self._on_fit
        # Rounded responses are spread evenly over their step.
        ordered = np.sort(self._residual[self._order] + self._step * _even_noise(n))
        start, stop = np.searchsorted(ordered, [-self._tie, self._tie])
        reach = max(round(self._bandwidth * free.sum()), 1)
        window = np.r_[max(start - reach, 0) : start, stop : min(stop + reach, n)]
        low, high = ordered[window].min(initial=-self._tie), ordered[window].max(initial=self._tie)
        inside = (self._share_below(high) - self._share_below(low)) * free
        inside[~free] = max(self._weights @ inside, 1) / max(self._weights @ free, 1)
        # The density varies over the window. This factor undoes that for a normal law.
        squares = ndtri((window + 0.5) / n) ** 2 - ndtri(self._quantile) ** 2
        factor = np.mean(np.exp(squares / 2)) if len(window) else 1.0
        return factor * inside / (high - low)

    def _local_curve(self, directions: Array) -> Array:
        return directions * (self._weights * self._densities)

    def _pooled_curvature(self) -> float:
        return self.span.rows.mean(self._densities)


def _even_noise(count: int) -> Array:
    """Return the golden-ratio sequence, of which every run is spread evenly over (-1/2, 1/2)."""
    return np.arange(1, count + 1) * (np.sqrt(5) - 1) / 2 % 1 - 0.5
