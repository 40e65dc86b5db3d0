"""Row weights, and robust location and scale."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import log_softmax, ndtri

from .typing import Array, Index

# Residuals beyond OUTLIER_CUTOFF scales are outliers: the 98.75% point of the normal law.
OUTLIER_CUTOFF = 2.2414
# Residuals below this share of the spread of y are rounding errors.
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
        """The numbers of these rows. If they are all rows, a tall fit does without them."""
        return np.arange(self.n_all, dtype=np.intp)

    def original(self, positions: Any) -> Any:
        """Return the numbers that some of these rows have among all rows."""
        return positions if self.count == self.n_all else self.index[positions]

    def take(self, values: Array) -> Array:
        """Return values given for all rows on these rows. The result may be `values` itself."""
        return values if self.count == self.n_all else values[self.index]

    def weighted(self, values: Array) -> Array:
        """Multiply by the roots of the weights. The result may be `values` itself."""
        return values if self.uniform else values * self.sqrt_weight

    def unweighted(self, residual: Array) -> Array:
        """Divide by the roots of the weights. The result may be `residual` itself."""
        return residual if self.uniform else residual / self.sqrt_weight

    def require_two(self) -> None:
        if self.count < 2:
            raise ValueError(
                f"At least 2 samples of nonzero weight are needed; got {self.count} sample."
            )

    def on_all_rows(self, values: Array) -> Array:
        """Return values given for these rows on all rows, with zeros elsewhere."""
        if self.count == self.n_all:
            return values
        result = np.zeros((*values.shape[:-1], self.n_all), dtype=values.dtype)
        result[..., self.index] = values
        return result

    def mean(self, values: Array) -> float:
        # Measured from one of the values, so that a constant is returned exactly.
        return float(values[0] + self.weights @ (values - values[0]) / self.count)

    def median(self, values: Array) -> float:
        """Integer weights give the median of the repeated values."""
        if self.uniform:
            return float(sorted_median(np.sort(values)))
        return self.quantile(values, 0.5)

    def quantile(self, values: Array, share: float) -> float:
        """Return the weighted quantile, or the middle of the range if it is not unique."""
        wanted = self.count * share * np.array([1 - 1e-12, 1 + 1e-12])
        if self.uniform:
            ends = np.clip(np.ceil(wanted).astype(np.intp) - 1, 0, self.count - 1)
            return float(np.sort(values)[ends].mean())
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
    """The normal law's standard deviation over that of its central n_used / n_samples."""
    if n_used >= n_samples:
        return 1.0
    edge = ndtri((n_used + n_samples) / (2 * n_samples))
    density = np.exp(-(edge**2) / 2) / np.sqrt(2 * np.pi)
    return float((1 - 2 * n_samples / n_used * edge * density) ** -0.5)


def trimmed_scale(errors: Array, used: Array) -> float:
    """Estimate a normal standard deviation from the central errors, which the mask marks."""
    return consistency_factor(used.sum(), len(used)) * root_mean_square(errors[used])


def smallest(errors: Array, count: int) -> Array:
    """Return the mask of the `count` errors of least size."""
    mask = np.zeros(len(errors), dtype=bool)
    mask[np.argpartition(np.abs(errors), count - 1)[:count]] = True
    return mask


def normal_scale(median_deviation: Array | float, mean_deviation: Array | float) -> Array:
    """Estimate a normal standard deviation by the median deviation or, if that is 0, the mean."""
    return np.where(median_deviation > 0, 1.4826 * median_deviation, 1.2533 * mean_deviation)


def n_kept(n_samples: float, support_fraction: float) -> int:
    """The ceiling of support_fraction * n_samples, forgiving the rounding in h / n * n."""
    return max(int(np.ceil(support_fraction * n_samples * (1 - 1e-12))), 1)


def log_probabilities(scores: Array) -> Array:
    """Return one column a class, from one logit or from one for each class."""
    scores = scores[:, None] if scores.ndim == 1 else scores
    if scores.shape[1] == 1:
        return -np.logaddexp(0, np.hstack([scores, -scores]))
    return log_softmax(scores, axis=1)
