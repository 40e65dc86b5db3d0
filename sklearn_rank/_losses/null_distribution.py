"""The law of each loss's gradient at the true coefficients, from which levels are simulated.

A law holds no compiled object, so that it can be sent to another process.
"""

import copy
from abc import ABC, abstractmethod

import numpy as np

from .._core import scan
from .._utils.statistics import Rows
from .._utils.typing import Array, Index


def _permutations(rng: np.random.Generator, count: int, items: Array) -> Array:
    """Return `count` random permutations of a vector of 4-byte items."""
    size = count * len(items)
    noise = rng.bit_generator.random_raw((size + 1) // 2).view(np.uint32)[:size].reshape(count, -1)
    scan.shuffle_rows(noise, items.view(np.uint32))
    return noise.view(items.dtype)


class NullDistribution(ABC):
    def __init__(self, rows: Rows) -> None:
        self.rows = rows

    @abstractmethod
    def draws(self, rng: np.random.Generator, count: int) -> Array:
        """Simulate gradients, for the rows of X itself, in float32."""

    def observed(self, errors: Array) -> Array:
        """Return the gradient at these errors, on the scale of the draws. Ties share alike."""
        raise NotImplementedError


class IndependentGradients(NullDistribution):
    """On many rows, each row's gradient is its weight times an independent variable.

    Such a law depends on nothing but its rows, so it can be set up for fewer of them.
    """

    @abstractmethod
    def deviation(self) -> float:
        """Return the standard deviation of x'u, for a centred x with mean((weights x)^2) = 1."""

    def on(self, rows: Rows) -> "IndependentGradients":
        """Return the same law for other rows."""
        law = copy.copy(self)
        law.rows = rows
        return law

    def sketch_height(self, usual: int) -> int:
        """Return the rows over which a sum is as nearly normal as `usual` make a symmetric one."""
        return usual


class NormalNoise(IndependentGradients):
    def deviation(self) -> float:
        return self.rows.count**-0.5

    def draws(self, rng: np.random.Generator, count: int) -> Array:
        """For noise whose root mean square is 1."""
        noise = rng.standard_normal((count, self.rows.count), dtype=np.float32)
        weighted = noise if self.rows.uniform else noise * self.rows.weights.astype(np.float32)
        weighted /= np.sqrt(self.rows.count * np.einsum("ij,ij->i", weighted, noise))[:, None]
        return weighted

    def observed(self, errors: Array) -> Array:
        weighted = self.rows.weights * errors
        return weighted / (np.sqrt(self.rows.count * (weighted @ errors)) or 1.0)


class RankScores(IndependentGradients):
    def deviation(self) -> float:
        return self._score_range() * ((self.rows.count + 1) / 3) ** 0.5

    def _score_range(self) -> float:
        """The scores are spread evenly between minus this and this."""
        return 2 * self.rows.total / (self.rows.total - 1) / self.rows.count

    def draws(self, rng: np.random.Generator, count: int) -> Array:
        n = self.rows.count
        factor = self._score_range() / n
        if self.rows.uniform:
            return _permutations(rng, count, (factor * np.arange(1 - n, n, 2)).astype(np.float32))
        orders = _permutations(rng, count, np.arange(n, dtype=np.int32))
        weights = self.rows.weights[orders]
        scores = factor * weights * (2 * np.cumsum(weights, axis=1) - weights - n)
        result = np.empty((count, n), dtype=np.float32)
        np.put_along_axis(result, orders, scores, axis=1)
        return result

    def observed(self, errors: Array) -> Array:
        n, weights = self.rows.count, self.rows.weights
        position = np.unique(errors, return_inverse=True)[1]
        tied = np.bincount(position, weights)
        return self._score_range() / n * weights * (2 * np.cumsum(tied) - tied - n)[position]


class ShuffledLabels(NullDistribution):
    """With no model to simulate from, the labels are shuffled.

    A weight can belong to the class, as a class weight does, or to the row. So each class takes
    its weights along, and hands them out so that rows that were heavy in their class stay heavy.
    """

    def __init__(self, rows: Rows, labels: Array, n_outputs: int) -> None:
        super().__init__(rows)
        self._labels, self._n_outputs = labels.astype(np.int32), n_outputs

    def draws(self, rng: np.random.Generator, count: int) -> Array:
        """Return one row for each draw and output."""
        n, weights = self.rows.count, self.rows.weights
        shares = np.bincount(self._labels, weights) / n
        classes = np.arange(len(shares))[-self._n_outputs :]
        # The entry [k, label] is the error of output k on a row with this label.
        errors = (classes[:, None] == np.arange(len(shares))) - shares[classes, None]
        errors = (errors / n).astype(np.float32)
        labels = _permutations(rng, count, self._labels)
        gradients = np.empty((count, self._n_outputs, n), dtype=np.float32)
        if self.rows.uniform:
            for output, own in enumerate(errors):
                gradients[:, output] = own[labels]
            return gradients.reshape(-1, n)
        # In this order the rows go by class, and within each class from light to heavy.
        order = np.lexsort((weights, self._labels))
        sizes = np.bincount(self._labels)
        standing = np.concatenate([(np.arange(size) + 0.5) / size for size in sizes])
        light_to_heavy = order[np.argsort(standing, kind="stable")]
        values = errors[:, self._labels[order]] * weights[order]
        # NumPy sorts the smallest integer types in linear time.
        labels = labels.astype(np.min_scalar_type(len(shares)))
        for gradient, own in zip(gradients, labels, strict=True):
            gradient[:, light_to_heavy[np.argsort(own, kind="stable")]] = values
        return gradients.reshape(-1, n)


class QuantileSigns(IndependentGradients):
    """A row lies below its true quantile with a known chance (Belloni and Chernozhukov, 2011)."""

    def __init__(self, rows: Rows, quantile: float) -> None:
        super().__init__(rows)
        self._quantile = quantile

    def deviation(self) -> float:
        return float(np.sqrt(self._quantile * (1 - self._quantile) / self.rows.count))

    def sketch_height(self, usual: int) -> int:
        return round(usual / (4 * self._quantile * (1 - self._quantile)))

    def draws(self, rng: np.random.Generator, count: int) -> Array:
        # A fit always rests on some row. Draws with none beyond the quantile would give X'u = 0.
        reached = float(np.clip(self._quantile, 1 / self.rows.count, 1 - 1 / self.rows.count))
        below = rng.random((count, self.rows.count), dtype=np.float32) < reached
        scores = np.subtract(reached, below, dtype=np.float32)
        scores *= (self.rows.weights / self.rows.count).astype(np.float32)
        return scores

    def observed(self, errors: Array) -> Array:
        q, weights, on_fit = self._quantile, self.rows.weights, errors == 0
        scores = np.where(on_fit, 0.0, q - (errors < 0))
        if on_fit.any():
            # The rows on the fit balance the others, as the intercept's optimality requires.
            scores[on_fit] = np.clip(-(weights @ scores) / weights[on_fit].sum(), q - 1, q)
        return weights * scores / self.rows.count


class SignFlips(NullDistribution):
    """An observed gradient, with one random sign for each cluster of rows: the wild bootstrap."""

    def __init__(self, rows: Rows, gradient: Array, clusters: Index) -> None:
        super().__init__(rows)
        self._gradient, self._clusters = gradient.astype(np.float32), clusters

    def draws(self, rng: np.random.Generator, count: int) -> Array:
        signs = 2 * rng.integers(2, size=(count, self._clusters.max() + 1), dtype=np.int8) - 1
        return signs.take(self._clusters, axis=1) * self._gradient
