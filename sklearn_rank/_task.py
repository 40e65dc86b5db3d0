"""The records that all models share, and what paths and searches ask of a model."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from ._utils.typing import Array


class Settings(NamedTuple):
    tol: float
    max_iter: int
    sieve: bool | str
    verbose: int
    solver: str = "auto"
    relax: bool = False


class Fit(NamedTuple):
    """A result in the user's units. `state` is what the task can start another fit from."""

    coef: Array
    intercept: Any
    alpha: float
    objective: float
    gap: float
    stats: dict[str, Any]
    errors: Array
    state: Any


class Effort:
    """Solver statistics, gathered over several solves."""

    def __init__(self) -> None:
        self._counts = dict.fromkeys(
            ["n_iter", "sieve_rounds", "max_working_set", "newton_steps"], 0
        )

    def add(self, counts: dict[str, int]) -> None:
        for name, count in counts.items():
            so_far = self._counts[name]
            self._counts[name] = max(so_far, count) if name == "max_working_set" else so_far + count

    def take(self) -> dict[str, int]:
        """Return the counts, and start again."""
        counts, self._counts = self._counts, dict.fromkeys(self._counts, 0)
        return counts


class Task(ABC):
    """What paths and cross-validation need from a model."""

    @abstractmethod
    def fit(self, alpha: float, state: Any = None) -> Fit:
        """Fit at one level, starting from the state of another fit."""

    @abstractmethod
    def column_scales(self) -> Array:
        """Return the spread of each column of X, as standardising would measure it."""

    @abstractmethod
    def largest_alpha(self) -> float:
        """Return the least level at which all penalised coefficients are 0."""

    @abstractmethod
    def smallest_alpha(self, largest: float) -> float:
        """Return where a default path should end."""

    @abstractmethod
    def path(self, alphas: Iterable[float], state: Any = None) -> Iterator[Fit]:
        """Fit at descending levels, the first from the state of another fit."""
