"""What inference takes from a model and its data: the loss, the columns and the clusters."""

import copy
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator
from sklearn.utils import get_tags

from .._data.clusters import cluster_numbers
from .._data.design import Design
from .._estimators.lasso import SievedLasso, SievedLassoCV
from .._estimators.logistic import SievedLogisticRegression, SievedLogisticRegressionCV
from .._estimators.quantile_model import QuantileModel
from .._estimators.rank import RankRegressor
from .._estimators.sqrt import SqrtLasso, SqrtLassoCV
from .._utils.rules import is_list
from .._utils.statistics import Rows
from .._utils.typing import Array, Matrix
from ._clusters import Clusters
from ._losses import LogisticLoss, Loss, QuantileLoss, RankLoss, SquaredLoss

_SQUARES = (SqrtLasso, SqrtLassoCV, SievedLasso, SievedLassoCV)
_LOGISTIC = (SievedLogisticRegression, SievedLogisticRegressionCV)


def require_intervals(argument: str, model: Any) -> None:
    if not isinstance(model, (RankRegressor, QuantileModel, *_SQUARES, *_LOGISTIC)):
        raise ValueError(
            f"{argument} must be a RankLasso, QuantileLasso, SqrtLasso, SievedLasso or "
            f"SievedLogisticRegression, or one of their CV classes; {type(model).__name__} has no "
            "confidence intervals."
        )


def _loss(model: Any, y: Array, rows: Rows) -> Loss:
    if isinstance(model, RankRegressor):
        # The rank loss cannot see a shift, so its columns are centred with or without an intercept.
        return RankLoss(y, rows, True)
    if isinstance(model, QuantileModel):
        return QuantileLoss(y, rows, model.fit_intercept, model.quantile)
    if isinstance(model, _SQUARES):
        return SquaredLoss(y, rows, model.fit_intercept)
    if len(model.classes_) != 2 or np.ptp(y[rows.index]) == 0:
        raise ValueError(
            f"Intervals need two classes, and y has {len(np.unique(y[rows.index]))}. With more, "
            "compare two at a time, or one with all the rest."
        )
    return LogisticLoss(y, rows, model.fit_intercept)


class Study:
    """The model need not be fitted, and is not changed.

    `penalty_weights` is 0 for a feature that is always adjusted for, infinite for one that is left
    out, and otherwise 1. The design's columns are standardised. A list of quantiles has several
    losses, and `each` gives a study for each.
    """

    # For messages: which of a list of quantiles this is.
    where = ""

    def __init__(self, model: Any, X: Matrix, y: Any, sample_weight: Any, groups: Any) -> None:
        model = model._copy()
        # Class weights and leverage weights become sample weights here.
        data = model._check(X, y, sample_weight)
        rows = Rows(len(data.y), data.sample_weight)
        rows.require_two()
        self.quantiles = None
        if is_list(getattr(model, "quantile", None)):
            self.quantiles = np.array(model.quantile, dtype=float)
            model = model._singles()[0]
        self.loss, self.sample_weight = _loss(model, data.y, rows), data.sample_weight
        self.is_clustered, self.is_named = groups is not None, hasattr(model, "feature_names_in_")
        self.clusters = Clusters(
            cluster_numbers(groups, rows) if self.is_clustered else np.arange(rows.count)
        )
        weights = model._penalty()._weights(data.source.n_columns)
        self.penalty_weights = np.where((weights > 0) & np.isfinite(weights), 1.0, weights)
        plain = Design.build(data.source, rows, self.loss.centred, False)
        scale = np.where(np.isinf(weights), 0, plain.deviation)
        self.design = Design(data.source, rows, plain.centre, plain.deviation, scale)

    def each(self) -> Iterator["Study"]:
        if self.quantiles is None:
            yield self
            return
        for quantile in self.quantiles:
            study: Any = copy.copy(self)
            study.loss = copy.copy(self.loss)
            study.loss.quantile, study.where = float(quantile), f" at quantile {quantile:g}"
            yield study

    def fit(self, estimator: Any) -> Any:
        """Fit an estimator to y, by clusters if there are any and its level can allow for them."""
        params = {}
        if self.is_clustered and not isinstance(estimator, _LOGISTIC):
            params["groups"] = self.design.rows.on_all_rows(self.clusters.numbers)
        return estimator.fit(self.design.source.X, self.loss.y, self.sample_weight, **params)


def transform_unless_supervised(step: Any, X: Matrix, y: Any) -> Matrix:
    """Apply a fitted step of a pipeline, or refuse it if it has learnt from y.

    Tags do not reveal every such step, so the test is whether a copy can be fitted without y.
    Cross-fitting would not do: the rows of one fold would still carry the errors of the others.
    """
    inner = step.estimator if isinstance(step, FrozenEstimator) else step
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            copy.deepcopy(inner).fit(X, None)
    except Exception as error:
        parts = inner.get_params().values() if hasattr(inner, "get_params") else []
        culprit = next(filter(_requires_y, [inner, *parts]), inner)
        raise ValueError(
            f"{type(culprit).__name__} cannot be fitted without y, so its columns have seen the "
            "responses and even noise would look significant. Leave that step out, or use rows "
            "that it was not fitted on: confidence_intervals(pipeline[-1], "
            "pipeline[:-1].transform(X_new), y_new)."
        ) from error
    return step.transform(X)


def _requires_y(part: Any) -> bool:
    is_transformer = hasattr(part, "__sklearn_tags__") and hasattr(part, "transform")
    return is_transformer and not isinstance(part, type) and get_tags(part).target_tags.required
