"""The default scores of the cross-validated estimators.

A robust error cannot be taken fold by fold. Rank dispersion would not see an error that a whole
fold shares, and trimming would fail in the fold that holds most of the outliers. So each row is
scored against the held-out rows of all folds together, and a fold's error is its rows' mean.
"""

from abc import ABC, abstractmethod

import numpy as np

from .._utils.statistics import Rows, log_probabilities, n_kept
from .._utils.typing import Array

# Responses are clipped at this multiple of the spread of y beyond all predictions. That takes the
# same amount off every level's dispersion, and leaves digits for the differences between them.
_FARTHEST = 1e9


class HeldOutError(ABC):
    """An error of linear predictions. A search maximises its negative.

    Arrays have one row a level and one column a held-out row; classes add a last axis.
    """

    name: str

    @abstractmethod
    def in_fold(self, y: Array, predictions: Array) -> Array:
        """Return the one number for each level and row that `pooled` needs."""

    def pooled(self, y: Array, values: Array, rows: Rows) -> Array:
        """Return each row's error, given the values of all folds side by side."""
        return values

    def from_means(self, means: Array) -> Array:
        """Return the folds' errors, given the means over their rows."""
        return means


class MeanSquaredError(HeldOutError):
    name = "mean squared error"

    def in_fold(self, y: Array, predictions: Array) -> Array:
        return (y - predictions) ** 2


class RootMeanSquaredError(MeanSquaredError):
    name = "root mean squared error"

    def from_means(self, means: Array) -> Array:
        return np.sqrt(means)


class LogLoss(HeldOutError):
    name = "log loss"

    def in_fold(self, y: Array, predictions: Array) -> Array:
        own = [log_probabilities(scores)[np.arange(len(y)), y] for scores in predictions]
        # A class that the training fold lacks would otherwise cost infinitely much. The floor is
        # that of scikit-learn's `log_loss`.
        return -np.maximum(own, np.log(np.finfo(float).eps))


class RankDispersion(HeldOutError):
    """A row's error is the mean distance of its residual from those of the other rows."""

    name = "rank dispersion"

    def in_fold(self, y: Array, predictions: Array) -> Array:
        return predictions

    def pooled(self, y: Array, values: Array, rows: Rows) -> Array:
        if rows.total <= 1:
            return np.abs(y - values)
        centre = np.median(y)
        distance = np.abs(y[y != centre] - centre)
        reach = _FARTHEST * (np.median(distance) if len(distance) else 0.0)
        y = np.clip(y, min(values.min(), centre) - reach, max(values.max(), centre) + reach)
        result = np.empty_like(values)
        for predictions, out in zip(values, result, strict=True):
            order = np.argsort(errors := y - predictions)
            ordered, weights = errors[order] - errors[order[len(y) // 2]], rows.weights[order]
            count, total = np.cumsum(weights), np.cumsum(weights * ordered)
            out[order] = ordered * (2 * count - count[-1]) - (2 * total - total[-1])
        result *= rows.total / rows.count / (rows.total - 1)
        return result


class TrimmedError(MeanSquaredError):
    """A row's error is its square, capped at the largest square that trimming would keep."""

    name = "capped mean squared error"

    def __init__(self, support_fraction: float) -> None:
        self.support_fraction = support_fraction

    def pooled(self, y: Array, values: Array, rows: Rows) -> Array:
        last = n_kept(len(y), self.support_fraction) - 1
        return np.minimum(values, np.partition(values, last, axis=1)[:, [last]])
