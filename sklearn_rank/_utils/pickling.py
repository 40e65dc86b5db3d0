"""Loading what an earlier release pickled."""

import inspect
from typing import Any

from sklearn.base import BaseEstimator


class Upgradable(BaseEstimator):
    """On loading, a parameter that the pickle predates takes its default."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        parameters = inspect.signature(type(self)).parameters.values()
        defaults = {
            each.name: each.default for each in parameters if each.default is not each.empty
        }
        super().__setstate__(defaults | state)
