"""Each loss near a fit: its gradient and Hessian in the predictions.

The rank and quantile losses have kinks in place of curvature, so theirs is the Hessian of the
expected loss, from an estimate of the residuals' density. If y is rounded to multiples of a `step`,
they are averaged over uniform noise of that width in each response. That removes the kinks, at
which a fit would stick to the grid.
"""

from abc import ABC, abstractmethod
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.special import expit, ndtri

from .._utils.typing import Array, Index
from ._pairs import Pairs
from ._span import Span, gram_of, sums_by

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
# Sums over pairs of rows are taken over pairs of at most this number of bins of residuals.
_MOST_BINS = 4096


class Curvature(NamedTuple):
    """The loss's second derivatives in the coefficients of a basis."""

    hessian: Array
    # For a kinked loss, the Hessian in which each row has the density at its own residual.
    local: Array
    # For the rank loss, the weighted sum of each vector of the basis over each bin.
    bin_sums: Array


class Expansion(ABC):
    """A loss near the predictions of a fit on `span`. Mixtures of a basis go in rows."""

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
    # The mixtures of the basis that, times `root`, are orthonormal rows Q with the hat matrix Q'Q.
    # None stands for the basis itself.
    to_hat: Array | None = None
    # The bin of each row, for a loss with `indirect` effects.
    bins: Index

    def __init__(self, span: Span) -> None:
        self.span, self._weights = span, span.rows.weights
        # The degrees of freedom of what all standard errors have in common.
        self.freedom: float = span.freedom
        # The root of each row's weight in the hat matrix.
        self.root = span.rows.sqrt_weight

    @abstractmethod
    def curvature(self, span: Span) -> Curvature:
        """Return the second derivatives on a span that contains the fit's."""

    def corrections(self, curvature: Curvature, mixtures: Array, n_rows: Array) -> Array:
        """Return a factor for each direction of a Newton step, which rests on so many rows."""
        return np.ones(len(mixtures))

    def indirect(self, curvature: Curvature, mixtures: Array) -> Array | None:
        """Return, by bin, a row's effect on the Newton step through the other rows' scores."""
        return None


def _plain(hessian: Array) -> Curvature:
    return Curvature(hessian, hessian, np.empty(0))


def _leverages(hat: Array) -> list[Array]:
    return [np.einsum("ki,ki->i", hat, hat)]


class Squares(Expansion):
    def __init__(self, span: Span, residual: Array) -> None:
        super().__init__(span)
        self.scores = self._weights * residual
        self.pooled_variance = float(self.scores @ residual) / span.freedom
        self.scale = np.sqrt(self.pooled_variance)

    def curvature(self, span: Span) -> Curvature:
        return _plain(np.eye(span.size))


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
            squares = np.concatenate(span.over_rows(_leverages, mixtures=self.to_hat))
            self.scores += self._weights * self.root**2 * squares * (0.5 - probabilities)

    @cached_property
    def _hessian(self) -> Array:
        return self.span.gram(self.root**2)

    @cached_property
    def to_hat(self) -> Array:  # type: ignore[override]
        factor = cholesky(self._hessian, lower=True, check_finite=False)
        return solve_triangular(factor, np.eye(len(factor)), lower=True, check_finite=False)

    def curvature(self, span: Span) -> Curvature:
        return _plain(self._hessian if span is self.span else span.gram(self.root**2))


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
    def _local_curvature(self, span: Span) -> Curvature:
        """Return the curvature in which each row has the density at its own residual."""

    @abstractmethod
    def _pooled_curvature(self) -> float:
        """Return the curvature of a row of weight 1, if all rows have one density."""

    def curvature(self, span: Span) -> Curvature:
        """The inverse of a noisy Hessian is too large, so it is mixed with the pooled one."""
        rows_a_column = self.density_share * len(self._residual) / self.span.size
        trust = rows_a_column / (rows_a_column + _POOLED_ROWS_PER_COLUMN)
        pooled = (1 - trust) * self._pooled_curvature() * np.eye(span.size)
        found = self._local_curvature(span)
        return found._replace(hessian=trust * found.local + pooled)

    def corrections(self, curvature: Curvature, mixtures: Array, n_rows: Array) -> Array:
        """Along one direction the local Hessian has less noise, and need not be pooled as much."""
        mixed, local = (np.sum(mixtures @ each * mixtures, axis=1) for each in curvature[:2])
        trust = n_rows / (n_rows + _POOLED_ROWS)
        return 1 / (trust * local / mixed + 1 - trust)


def _rank_sums(
    n_bins: int, basis: Array, weights: Array, densities: Array, bins: Index
) -> tuple[Array, Array]:
    return gram_of(basis, weights * densities), sums_by(basis * weights, bins, n_bins)


class Rank(_Kinked):
    """The sum over pairs of w_i w_k |r_i - r_k|, with row weights w.

    Its derivatives couple all rows, in the order of their residuals, and X is not read in that
    order. So neighbouring residuals share a bin, and other bins see only its sum of the rows of X.
    With few rows each has its own bin, which is exact.
    """

    def __init__(self, span: Span, residual: Array, step: float, rounding: float) -> None:
        super().__init__(span, residual, step, rounding)
        n, ties = len(residual), Pairs(residual, self._order, step or self._tie)
        self.scores = self._weights * self._signed_sums(ties, self._weights[None])[0]
        self.pooled_variance, self._n_tied = n**2 / 3, ties.counts()
        # Many features gather the residuals into a few large ties, whose density is then far
        # noisier than their count suggests. In simulations this follows the errors' variation.
        self.freedom = max(span.freedom * (span.freedom / n) ** 2, 1)
        # A fit can tie as many residuals as it has coefficients, all to each other.
        surplus = self._n_tied.sum() - n - span.rank * (span.rank + 1)
        self.tied_share = self._unexplained(surplus / (n * (n - 1)))
        n_bins = min(n, _MOST_BINS)
        self.bins = np.empty(n, dtype=np.int16)
        self.bins[self._order] = np.arange(n, dtype=np.int64) * n_bins // n
        self._middles = residual[self._order[((np.arange(n_bins) + 0.5) * n / n_bins).astype(int)]]

    def _signed_sums(self, pairs: Pairs, values: Array) -> Array:
        return pairs.smoothed_signs(values) if self._step else pairs.signs(values)

    def _pairs_of_bins(self, width: float) -> Pairs:
        return Pairs(self._middles, np.arange(len(self._middles)), width)

    @cached_property
    def _kernel(self) -> tuple[Pairs, Array, float, float]:
        """A pair adds w_i w_k (d_i - d_k)**2 times the kernel at its residuals to d'Hd.

        Return the pairs of bins, each row's sum of kernels, a factor for them, and the mean
        curvature.
        """
        n, weights = len(self._residual), self._weights
        width = _WINDOW * n**-0.4 * self.scale
        if self._step:
            # Such a kernel has the same sum over the grid wherever it is centred.
            width = self._step * max(round(width / self._step), 1)
        pairs = Pairs(self._residual, self._order, width)
        # An exact fit gathers residuals into ties, most of all where they are dense. So the mean
        # kernel is taken over distinct residuals, less each row's own.
        distinct, own = weights if self._step else weights / self._n_tied, weights @ weights
        sums, among_distinct = (pairs.near(each[None])[0] for each in (weights, distinct))
        mean = max(among_distinct @ weights - own, 1) / max(n * distinct.sum() - own, 1) * 2 / width
        factor = mean * (n * n - own) / max(sums @ weights - own, 1)
        return self._pairs_of_bins(width), sums, factor, mean * n

    def _local_curvature(self, span: Span) -> Curvature:
        """Add what each row differs by from its bin's mean to what the means differ by."""
        pairs, sums, factor, _ = self._kernel
        totals = np.bincount(self.bins, self._weights)
        densities = np.maximum(np.bincount(self.bins, self._weights * sums) / totals, 0)
        by_row = self._weights, densities[self.bins], self.bins
        gram, bin_sums = span.over_rows(partial(_rank_sums, len(totals)), *by_row)
        surplus = (densities - pairs.near(totals[None])) / totals
        local = factor * (gram - (pairs.near(bin_sums) + surplus * bin_sums) @ bin_sums.T)
        return Curvature(local, local, bin_sums)

    def _pooled_curvature(self) -> float:
        return self._kernel[3]

    def indirect(self, curvature: Curvature, mixtures: Array) -> Array:
        ties = self._pairs_of_bins(self._step or self._tie)
        return -self._signed_sums(ties, mixtures @ curvature.bin_sums)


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
        self.tied_share = self._unexplained((n_on_fit - span.size) / len(residual))
        if step:
            self._on_fit[:] = False
        elif n_on_fit:
            # The rows on the fit have the subgradients that make it optimal.
            gram = span.gram(self._on_fit.astype(float))
            mixture = np.linalg.lstsq(gram, span.products(self.scores), rcond=None)[0]
            self.scores[self._on_fit] -= span.combination(mixture)[self._on_fit]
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

    def _local_curvature(self, span: Span) -> Curvature:
        return _plain(span.gram(self._weights * self._densities))

    def _pooled_curvature(self) -> float:
        return self.span.rows.mean(self._densities)


def _even_noise(count: int) -> Array:
    """Return the golden-ratio sequence, of which every run is spread evenly over (-1/2, 1/2)."""
    return np.arange(1, count + 1) * (np.sqrt(5) - 1) / 2 % 1 - 0.5
