"""Sample weights, and robust estimates of location and scale."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import log_softmax, ndtri

from .typing import Array, Index

# Standardised residuals beyond this are outliers. It is the normal 98.75% quantile.
OUTLIER_CUTOFF = 2.2414
# Residuals below this fraction of the spread of y are rounding errors.
EXACT_FIT = 1e-7


class Rows:
    """The rows of positive weight, with weights scaled to average 1."""

    def __init__(self, n_all: int, sample_weight: Array | None = None) -> None:
        self.n_all = n_all
        self.count = n_all if sample_weight is None else int(np.count_nonzero(sample_weight))
        if sample_weight is not None and self.count < n_all:
            self.index = np.flatnonzero(sample_weight)
        weights = np.ones(n_all) if sample_weight is None else self.take(sample_weight)
        self.uniform = sample_weight is None or not (weights != weights[:1]).any()
        # The number of observations that the weights stand for.
        self.total = max(float(weights.sum()), self.count)
        self.weights = np.ones(self.count) if self.uniform else weights / weights.mean()
        self.sqrt_weight = self.weights if self.uniform else np.sqrt(self.weights)

    @cached_property
    def index(self) -> Index:
        """The indices of these rows. If no weight is 0, they are only built when needed."""
        return np.arange(self.n_all, dtype=np.intp)

    def original(self, positions: Any) -> Any:
        """Convert positions among these rows to indices into all rows."""
        return positions if self.count == self.n_all else self.index[positions]

    def take(self, values: Array) -> Array:
        """Select these rows from a vector over all rows. The result may be `values` itself."""
        return values if self.count == self.n_all else values[self.index]

    def weighted(self, values: Array) -> Array:
        """Multiply by the square roots of the weights. This may return `values` itself."""
        return values if self.uniform else values * self.sqrt_weight

    def unweighted(self, residual: Array) -> Array:
        """Divide by the square roots of the weights. This may return `residual` itself."""
        return residual if self.uniform else residual / self.sqrt_weight

    def require_two(self) -> None:
        if self.count < 2:
            raise ValueError(
                f"At least 2 samples of nonzero weight are needed; got {self.count} sample."
            )

    def on_all_rows(self, values: Array) -> Array:
        """Expand values for these rows to all rows, with zeros for the rows of weight 0."""
        if self.count == self.n_all:
            return values
        result = np.zeros((*values.shape[:-1], self.n_all), dtype=values.dtype)
        result[..., self.index] = values
        return result

    def mean(self, values: Array) -> float:
        # Subtracting one of the values first makes the mean of a constant exact.
        return float(values[0] + self.weights @ (values - values[0]) / self.count)

    def median(self, values: Array) -> float:
        """Return the weighted median. Integer weights act like repeated values."""
        if self.uniform:
            return float(sorted_median(np.sort(values)))
        return self.quantile(values, 0.5)

    def quantile(self, values: Array, fraction: float) -> float:
        """Return the weighted quantile, or the middle of the range if it is not unique."""
        wanted = [self.count * fraction * factor for factor in (1 - 1e-12, 1 + 1e-12)]
        if self.uniform:
            ordered = np.sort(values)
            low, high = (ordered[min(max(math.ceil(x), 1), self.count) - 1] for x in wanted)
            return float((low + high) / 2)
        order = np.argsort(values)
        ends = np.searchsorted(np.cumsum(self.weights[order])[:-1], wanted)
        return float(values[order[ends]].mean())

    def robust_scale(self, values: Array) -> float:
        deviation = np.abs(values - self.median(values))
        typical = self.median(deviation)
        return float(normal_scale(typical, 0.0 if typical else self.mean(deviation)))


def sorted_median(ordered: Array) -> Array:
    """Return the median along the last axis, which is in ascending order."""
    n = ordered.shape[-1]
    return (ordered[..., (n - 1) // 2] + ordered[..., n // 2]) / 2


def typical_distance(values: Array, centre: float) -> float:
    """Return the lower median of the nonzero distances from the centre, or 0 if there are none."""
    distances = np.sort(np.abs(values[values != centre] - centre))
    return float(distances[(len(distances) - 1) // 2]) if len(distances) else 0.0


def pinball(errors: Array, quantile: Array | float) -> Array:
    return np.maximum(quantile * errors, (quantile - 1) * errors)


def root_mean_square(values: Array) -> float:
    return float(np.sqrt(values @ values / len(values)))


def consistency_factor(n_used: int, n_samples: int) -> float:
    """Return the factor that corrects a normal standard deviation for trimming.

    It is the standard deviation of the normal distribution divided by that of its central part,
    which holds the fraction `n_used / n_samples`.
    """
    if n_used >= n_samples:
        return 1.0
    edge = ndtri((n_used + n_samples) / (2 * n_samples))
    density = np.exp(-(edge**2) / 2) / np.sqrt(2 * np.pi)
    return float((1 - 2 * n_samples / n_used * edge * density) ** -0.5)


def trimmed_scale(errors: Array, used: Array) -> float:
    """Estimate a normal standard deviation from the central errors, which the mask marks."""
    return consistency_factor(used.sum(), len(used)) * root_mean_square(errors[used])


def smallest(errors: Array, count: int) -> Array:
    """Return the mask of the `count` errors with the smallest absolute values."""
    mask = np.zeros(len(errors), dtype=bool)
    mask[np.argpartition(np.abs(errors), count - 1)[:count]] = True
    return mask


def normal_scale(median_deviation: Array | float, mean_deviation: Array | float) -> Array:
    """Estimate a normal standard deviation by the median deviation or, if that is 0, the mean."""
    return np.where(median_deviation > 0, 1.4826 * median_deviation, 1.2533 * mean_deviation)


def n_kept(n_samples: float, support_fraction: float) -> int:
    """Return ceil(support_fraction * n_samples), such that a fraction of h / n gives exactly h."""
    return max(int(np.ceil(support_fraction * n_samples * (1 - 1e-12))), 1)


def log_probabilities(scores: Array) -> Array:
    """Return one column per class, given either a single logit or one logit per class."""
    scores = scores[:, None] if scores.ndim == 1 else scores
    if scores.shape[1] == 1:
        return -np.logaddexp(0, np.hstack([scores, -scores]))
    return log_softmax(scores, axis=1)
