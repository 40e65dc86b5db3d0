"""The default scores of the cross-validated estimators."""

from abc import ABC, abstractmethod

import numpy as np

from .._utils.statistics import Rows, log_probabilities
from .._utils.typing import Array
from ..metrics import rank_dispersion, trimmed_rmse


class HeldOutError(ABC):
    """An error of linear predictions. A search maximises its negative."""

    name: str

    @abstractmethod
    def of(self, y: Array, predictions: Array, weights: Array | None) -> float: ...


class RowMean(HeldOutError):
    """The mean of a loss that each row has on its own."""

    @abstractmethod
    def losses(self, y: Array, predictions: Array) -> Array: ...

    def of(self, y: Array, predictions: Array, weights: Array | None) -> float:
        return float(np.average(self.losses(y, predictions), weights=weights))


class MeanSquaredError(RowMean):
    name = "mean squared error"

    def losses(self, y: Array, predictions: Array) -> Array:
        return (y - predictions) ** 2


class RootMeanSquaredError(MeanSquaredError):
    name = "root mean squared error"

    def of(self, y: Array, predictions: Array, weights: Array | None) -> float:
        return float(np.sqrt(super().of(y, predictions, weights)))


class LogLoss(RowMean):
    name = "log loss"

    def losses(self, y: Array, predictions: Array) -> Array:
        # A class that the training fold lacks would otherwise cost infinitely much.
        return -np.maximum(log_probabilities(predictions)[np.arange(len(y)), y], np.log(1e-16))


class RankDispersion(HeldOutError):
    name = "rank dispersion"

    def of(self, y: Array, predictions: Array, weights: Array | None) -> float:
        if Rows(len(y), weights).total <= 1:
            # One row has no pairs, as in leave-one-out.
            return float(np.average(np.abs(y - predictions), weights=weights))
        return rank_dispersion(y, predictions, sample_weight=weights)


class TrimmedError(HeldOutError):
    name = "trimmed root mean squared error"

    def __init__(self, support_fraction: float) -> None:
        self.support_fraction = support_fraction

    def of(self, y: Array, predictions: Array, weights: Array | None) -> float:
        return trimmed_rmse(y, predictions, support_fraction=self.support_fraction)
