"""From an estimator's parameters to the task of a convex loss."""

from collections.abc import Callable

from sklearn.base import ClassifierMixin

from .._convex.build import build_problem
from .._convex.task import ConvexTask
from .._data.checks import Data
from .._losses.datafit import Datafit
from .._utils.statistics import Rows
from .._utils.typing import Array
from .base import LinearModel


def convex_task(
    model: LinearModel, family_of: Callable[[Array, Rows, bool], Datafit], data: Data
) -> ConvexTask:
    rows, penalty = Rows(len(data.y), data.sample_weight), model._penalty()
    datafit = family_of(data.y, rows, model.fit_intercept)
    if not isinstance(model, ClassifierMixin):
        penalty = penalty._scaled_to(data.y, rows)
    return ConvexTask(
        build_problem(data.source, datafit, penalty, model.standardize, model._settings())
    )
