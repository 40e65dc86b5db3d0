"""The distribution of a loss's gradient at the true coefficients, from which alpha is simulated.

These objects hold nothing compiled, so that they can be sent to another process.
"""

import copy
from abc import ABC, abstractmethod

import numpy as np

from .._core import scan
from .._utils.statistics import Rows
from .._utils.typing import Array


def permutations(rng: np.random.Generator, count: int, items: Array) -> Array:
    """Return `count` random permutations of a vector of 4-byte items."""
    size = count * len(items)
    noise = rng.bit_generator.random_raw((size + 1) // 2).view(np.uint32)[:size].reshape(count, -1)
    scan.shuffle_rows(noise, items.view(np.uint32))
    return noise.view(items.dtype)


class NullDistribution(ABC):
    """The distribution of u, where the gradient in the coefficients is -X'u."""

    # Whether all draws of u have one length, and are as likely after a change of any signs (at
    # least if there are many rows). Only `IndependentGradients` can set it.
    is_symmetric = False

    def __init__(self, rows: Rows) -> None:
        self.rows = rows

    @abstractmethod
    def draws(self, rng: np.random.Generator, count: int) -> Array:
        """Return `count` simulated vectors u, as the rows of a float32 array."""

    def observed(self, errors: Array) -> Array:
        """Return the u of these errors, for the bootstrap. Tied errors get equal scores."""
        raise NotImplementedError

    def sketch_height(self, usual: int) -> int | None:
        """Return the number of rows of a sketch that can replace a tall X, or None if none can.

        `usual` rows are enough if u is symmetric. See `IndependentGradients`.
        """
        return None


class IndependentGradients(NullDistribution):
    """A distribution in which u[i] is about the weight of row i times an independent variable.

    It does not depend on y, so it can also be set up for the fewer rows of a sketch.
    """

    @abstractmethod
    def std(self) -> float:
        """Return the standard deviation of x'u, for a centred x with mean((weights * x)**2) = 1."""

    def on(self, rows: Rows) -> "IndependentGradients":
        """Return the same distribution for other rows."""
        distribution = copy.copy(self)
        distribution.rows = rows
        return distribution

    def sketch_height(self, usual: int) -> int:
        return usual
