"""The default scores of the cross-validated estimators.

A robust error cannot be taken fold by fold. Rank dispersion would not see an error that a whole
fold shares, and trimming would fail in the fold that holds most of the outliers. So each row is
scored against the held-out rows of all folds together, and a fold's error is its rows' mean.
"""

from abc import ABC, abstractmethod

import numpy as np

from .._utils.statistics import Rows, log_probabilities, n_kept
from .._utils.typing import Array

# Responses are clipped at least this multiple of their spread beyond all predictions. That takes
# the same amount off every level's dispersion, and leaves digits for the differences between them.
_FARTHEST = 1e9


class HeldOutError(ABC):
    """An error of linear predictions. A search maximises its negative.

    Arrays have one row a level and one column a held-out row; classes add a last axis.
    """

    name: str

    @abstractmethod
    def by_row(self, y: Array, predictions: Array, rows: Rows) -> Array:
        """Return each row's error, given the predictions of all folds side by side."""

    def from_means(self, means: Array) -> Array:
        """Return the folds' errors, given the means over their rows."""
        return means


class MeanSquaredError(HeldOutError):
    name = "mean squared error"

    def by_row(self, y: Array, predictions: Array, rows: Rows) -> Array:
        return (y - predictions) ** 2


class RootMeanSquaredError(MeanSquaredError):
    name = "root mean squared error"

    def from_means(self, means: Array) -> Array:
        return np.sqrt(means)


class LogLoss(HeldOutError):
    name = "log loss"

    def by_row(self, y: Array, predictions: Array, rows: Rows) -> Array:
        own = [log_probabilities(scores)[np.arange(len(y)), y] for scores in predictions]
        # A class that the training fold lacks would otherwise cost infinitely much. The floor is
        # that of scikit-learn's `log_loss`.
        return -np.maximum(own, np.log(np.finfo(float).eps))


class RankDispersion(HeldOutError):
    """A row's error is the mean distance of its residual from those of the other rows."""

    name = "rank dispersion"

    def by_row(self, y: Array, predictions: Array, rows: Rows) -> Array:
        if rows.total <= 1:
            return np.abs(y - predictions)
        centre = np.median(y)
        distance = np.abs(y[y != centre] - centre)
        reach = _FARTHEST * (np.median(distance) if len(distance) else 0.0)
        lowest = min(predictions.min() - reach, centre - 2 * reach)
        y = np.clip(y, lowest, max(predictions.max() + reach, centre + 2 * reach))
        result = np.empty_like(predictions, order="C")
        for own, out in zip(predictions, result, strict=True):
            order = np.argsort(errors := y - own)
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

    def by_row(self, y: Array, predictions: Array, rows: Rows) -> Array:
        last = n_kept(len(y), self.support_fraction) - 1
        squares = super().by_row(y, predictions, rows)
        return np.minimum(squares, np.partition(squares, last, axis=1)[:, [last]])
