"""The settings and results of a fit, and the interface between estimators and solvers."""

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
    """A result in the user's units. Another fit of the same task can start from `state`."""

    coef: Array
    intercept: Any
    alpha: float
    objective: float
    gap: float
    stats: dict[str, Any]
    # y less the predictions, on the rows of positive weight.
    errors: Array
    state: Any
    # The scale of the errors on new rows, if cross-validation has measured it.
    held_out_scale: float | None = None
    # If the fit has missed its tolerance, sentences that say why and what to do.
    advice: str = ""


class Effort:
    """Solver statistics, added up over several solves."""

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
    """A loss and a penalty on given data, which can be fitted at any alpha."""

    # False if ties in y cannot affect the fit.
    has_ties = True

    @abstractmethod
    def fit(self, alpha: float, state: Any = None) -> Fit:
        """Fit at one alpha, starting from the state of another fit."""

    def path(self, alphas: Iterable[float], state: Any = None) -> Iterator[Fit]:
        """Fit at descending alphas. The first fit starts from the state of another."""
        return map(self.fit, alphas)

    def loosen(self) -> float:
        """Make later fits only as accurate as comparing alphas needs. Return the gap allowed."""
        return 0.0

    def release(self) -> None:  # noqa: B027
        """Free the memory that only another fit would need."""

    def column_scales(self) -> Array:
        """Return the scale of each column of X, as standardising would measure it."""
        raise NotImplementedError

    def error_scale(self, fit: Fit) -> float:
        """Return a robust standard deviation of a regression's errors on new rows."""
        raise NotImplementedError

    def largest_alpha(self) -> float:
        """Return the smallest alpha at which all penalised coefficients are 0."""
        raise NotImplementedError

    def largest_alpha_without_ties(self) -> float | None:
        """Return what `largest_alpha` would be if y had no ties, or None if that is unknown."""
        return None

    def smallest_alpha(self, largest: float) -> float:
        """Return the alpha at which a default path should end."""
        raise NotImplementedError

    def start_of(self, fit: Fit) -> Any:
        """Return the part of a fit's state that a search keeps, and can send between processes."""
        return None

    def state_of(self, start: Any) -> Any:
        """Convert the result of `start_of` back to a state."""
        return start
