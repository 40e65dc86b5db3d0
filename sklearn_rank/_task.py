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

    _NONE = (("n_iter", 0), ("sieve_rounds", 0), ("max_working_set", 0), ("newton_steps", 0))

    def __init__(self) -> None:
        self._stats: dict[str, Any] = dict(self._NONE, solvers=())

    def add(self, stats: dict[str, Any]) -> None:
        for name, value in stats.items():
            if name == "solvers":
                self._stats[name] = tuple(dict.fromkeys((*self._stats[name], *value)))
            elif name == "max_working_set":
                self._stats[name] = max(self._stats[name], value)
            else:
                self._stats[name] += value

    def take(self) -> dict[str, Any]:
        """Return the statistics, and start again."""
        stats, self._stats = self._stats, dict(self._NONE, solvers=())
        return stats


class Task(ABC):
    """What paths and cross-validation need from a model."""

    @abstractmethod
    def fit(self, alpha: float, state: Any = None) -> Fit:
        """Fit at one level, starting from the state of another fit."""

    def loosen(self) -> float:
        """Let later fits be only as exact as comparing levels needs, and return the gap allowed."""
        return 0.0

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

    def start_of(self, fit: Fit) -> Any:
        """Return the part of a fit's state that a search keeps, and can send between processes."""
        return None

    def state_of(self, start: Any) -> Any:
        """Return the state for `fit` or `path`, given what `start_of` has returned."""
        return start
