"""Pickles that later releases can load. They name this module, so it stays here."""

import inspect
import sys
from typing import Any

from sklearn.base import BaseEstimator

_PACKAGE = "sklearn_rank"


def new_estimator(name: str) -> Any:
    """Return an empty instance of the class that the package exports under this name."""
    return object.__new__(getattr(sys.modules[_PACKAGE], name))


class Upgradable(BaseEstimator):
    """Pickles by its public name, so that the private module that defines it is free to move.

    On loading, a parameter that the pickle predates takes its default.
    """

    def __reduce_ex__(self, protocol: Any) -> Any:
        name = type(self).__name__
        if getattr(sys.modules[_PACKAGE], name, None) is type(self):
            return new_estimator, (name,), self.__getstate__()
        return super().__reduce_ex__(protocol)

    def __setstate__(self, state: dict[str, Any]) -> None:
        parameters = inspect.signature(type(self)).parameters.values()
        defaults = {
            each.name: each.default for each in parameters if each.default is not each.empty
        }
        super().__setstate__(defaults | state)
