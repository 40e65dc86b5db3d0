"""From an estimator's parameters to the task of a convex loss."""

from collections.abc import Callable

from .._convex.build import build_problem
from .._convex.families.family import Family
from .._convex.task import ConvexTask
from .._data.checks import Data
from .._utils.statistics import Rows
from .._utils.typing import Array
from .base import LinearModel


def convex_task(
    model: LinearModel, family_of: Callable[[Array, Rows, bool], Family], data: Data
) -> ConvexTask:
    family = family_of(data.y, Rows(len(data.y), data.sample_weight), model.fit_intercept)
    return ConvexTask(
        build_problem(data.source, family, model._penalty(), model.standardize, model._settings())
    )
