"""Pickles that later releases can load. They refer to this module, so it must not move."""

import inspect
import sys
from typing import Any

from sklearn.base import BaseEstimator

_PACKAGE = "sklearn_rank"
_SUBMODULES = ["inference", "metrics", "penalties", "plotting"]
_PUBLIC_MODULES = [_PACKAGE, *(f"{_PACKAGE}.{name}" for name in _SUBMODULES)]
# Private modules that the pickles of a release refer to, and the modules that replace them.
_MOVED = {
    "sklearn_rank._summary": "sklearn_rank._reports.summary",
    "sklearn_rank._estimators.summary": "sklearn_rank._reports.summary",
}


def register_paths() -> None:
    """Make the old module paths importable, and let public functions pickle by public paths.

    Classes keep their `__module__`, because `inspect.getsource` needs it to find their code.
    """
    sys.modules.update({old: sys.modules[new] for old, new in _MOVED.items()})
    for module in (sys.modules[name] for name in _PUBLIC_MODULES):
        for name in module.__all__:
            if inspect.isfunction(value := getattr(module, name)):
                value.__module__ = module.__name__


def new_estimator(name: str, module: str = _PACKAGE) -> Any:
    """Return an empty instance of any class, estimator or not, that a public module exports."""
    return object.__new__(getattr(sys.modules[module], name))


class PickledByPublicName:
    """Mixin that pickles an object by its public name, so that its private module can move."""

    def __reduce_ex__(self, protocol: Any) -> Any:
        name = type(self).__name__
        for module in _PUBLIC_MODULES:
            if getattr(sys.modules.get(module), name, None) is type(self):
                state = super().__reduce_ex__(2)[2:]
                return new_estimator, (name, module), *state
        return super().__reduce_ex__(protocol)


class Upgradable(PickledByPublicName, BaseEstimator):
    """An estimator whose pickles load in later releases, where new parameters get their default."""

    def __getstate__(self) -> dict[str, Any]:
        # A Pipeline sets this attribute during `fit`, and copies made meanwhile keep it.
        return {k: v for k, v in super().__getstate__().items() if k != "_parent_callback_ctx"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        parameters = inspect.signature(type(self)).parameters.values()
        defaults = {
            each.name: each.default for each in parameters if each.default is not each.empty
        }
        super().__setstate__(defaults | state)
