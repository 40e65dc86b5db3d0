"""The law of each loss's gradient at the true coefficients, from which levels are simulated.

A law holds no compiled object, so that it can be sent to another process.
"""

from abc import ABC, abstractmethod

import numpy as np

from ..._core import scan
from ..._utils.statistics import Rows
from ..._utils.typing import Array


def _permutations(rng: np.random.Generator, count: int, items: Array) -> Array:
    """Return `count` random permutations of a vector of 4-byte items."""
    size = count * len(items)
    noise = rng.bit_generator.random_raw((size + 1) // 2).view(np.uint32)[:size].reshape(count, -1)
    scan.shuffle_rows(noise, items.view(np.uint32))
    return noise.view(items.dtype)


class NullLaw(ABC):
    def __init__(self, rows: Rows) -> None:
        self.rows = rows

    @abstractmethod
    def draws(self, rng: np.random.Generator, count: int) -> Array:
        """Simulate gradients, for the rows of X itself, in float32."""


class NormalNoise(NullLaw):
    def draws(self, rng: np.random.Generator, count: int) -> Array:
        """For noise whose root mean square is 1."""
        noise = rng.standard_normal((count, self.rows.count), dtype=np.float32)
        weighted = noise if self.rows.uniform else noise * self.rows.weights.astype(np.float32)
        weighted /= np.sqrt(self.rows.count * np.einsum("ij,ij->i", weighted, noise))[:, None]
        return weighted


class RankScores(NullLaw):
    def score_range(self) -> float:
        """The scores are spread evenly between minus this and this."""
        return 2 * self.rows.total / (self.rows.total - 1) / self.rows.count

    def draws(self, rng: np.random.Generator, count: int) -> Array:
        n = self.rows.count
        factor = self.score_range() / n
        if self.rows.uniform:
            return _permutations(rng, count, (factor * np.arange(1 - n, n, 2)).astype(np.float32))
        orders = _permutations(rng, count, np.arange(n, dtype=np.int32))
        weights = self.rows.weights[orders]
        scores = factor * weights * (2 * np.cumsum(weights, axis=1) - weights - n)
        result = np.empty((count, n), dtype=np.float32)
        np.put_along_axis(result, orders, scores, axis=1)
        return result


class ShuffledLabels(NullLaw):
    def __init__(self, rows: Rows, labels: Array, n_outputs: int) -> None:
        super().__init__(rows)
        self._labels, self._n_outputs = labels, n_outputs

    def draws(self, rng: np.random.Generator, count: int) -> Array:
        """With no model to simulate from, shuffle the labels; one row a draw and output."""
        labels = _permutations(rng, count, self._labels.astype(np.int32))
        classes = np.arange(self._labels.max() + 1)[-self._n_outputs :, None]
        errors = (labels[:, None] == classes) - np.mean(self._labels == classes, axis=1)[:, None]
        gradients = errors * (self.rows.weights / self.rows.count)
        return gradients.reshape(-1, self.rows.count).astype(np.float32)
