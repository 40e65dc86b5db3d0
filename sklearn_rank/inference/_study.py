"""What inference takes from a model and its data: the loss, the columns and the clusters."""

import copy
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.frozen import FrozenEstimator
from sklearn.utils import get_tags

from .._data.clusters import cluster_numbers
from .._data.data import Data
from .._data.design import Design
from .._estimators.base import LinearModel, Reuse
from .._estimators.single_alpha import Bootstrapped
from .._utils.typing import Matrix
from ._clusters import Clusters
from ._refit import Refitter


def require_intervals(argument: str, model: Any) -> None:
    if not isinstance(model, LinearModel) or model._selection_model() is None:
        raise ValueError(
            f"{argument} must be a RankLasso, QuantileLasso, SqrtLasso, SievedLasso or "
            "SievedLogisticRegression, or one of their CV classes, or a censored rank lasso; "
            f"{type(model).__name__} has no confidence intervals."
        )


def fit_on(model: Any, data: Data) -> Any:
    """Fit an estimator to data that have already been validated."""
    model._fit_checked(model._intercept_variants(data), Reuse())
    return model


class Study:
    """One loss on the data of a model, whose design has standardised columns.

    `penalty_weights` is 0 for a feature that is always adjusted for, infinite for one that is left
    out, and otherwise 1.
    """

    def __init__(self, model: Any, data: Data, clusters: Clusters, where: str = "") -> None:
        """`where` tells in messages which of a list of quantiles this is."""
        self._model, self.clusters, self.where = model._selection_model(), clusters, where
        self.loss = model._loss_on(data, data.rows.take)
        self.is_named = hasattr(model, "feature_names_in_")
        self.integer_labels = model._integer_labels
        # If the loss ignores shifts, the columns are centred even without an intercept.
        self.centred = model.fit_intercept or self.loss.ignores_shifts
        self.refitter = Refitter(self.loss, data.y, data.rows, self.centred)
        self.is_clustered, self.data = data.groups is not None, data.with_y(self.refitter.y)
        self.data.groups = self.data.given = None
        weights = model._penalty()._weights(data.source.n_columns)
        self.penalty_weights = np.where((weights > 0) & np.isfinite(weights), 1.0, weights)
        plain = data.design(self.centred, True)
        scale = np.where(np.isinf(weights), 0, plain.deviation)
        self.design = Design(data.source, data.rows, plain.centre, plain.deviation, scale)

    def select(self, alpha: float | str, penalty: Any) -> Any:
        """Return a penalised fit, by clusters if there are any and the estimator takes them."""
        settings = {"fit_intercept": self.centred, "standardize": True}
        model, data = self._model._copy(alpha=alpha, penalty=penalty, **settings), self.data
        if self.is_clustered and isinstance(model, Bootstrapped):
            data = replace(data, groups=data.rows.on_all_rows(self.clusters.numbers))
        return fit_on(model, data)


def studies_of(model: Any, X: Matrix, y: Any, sample_weight: Any, groups: Any) -> list[Study]:
    """Return the model's study, or one per quantile. It need not be fitted, and is not changed."""
    model = model._copy()
    # Class weights and leverage weights become sample weights here.
    data = model._check(X, y, sample_weight, groups=groups)
    data.require_one_response("Inference")
    data.rows.require_two()
    if is_classifier(model):
        n_present = len(np.unique(data.rows.take(data.y)))
        if not n_present == len(model.classes_) == 2:
            raise ValueError(
                f"Intervals need two classes, and y has {n_present}. With more, "
                "compare two at a time, or one with all the rest."
            )
    rows, singles = data.rows, model._singles()
    numbers = np.arange(rows.count) if groups is None else cluster_numbers(data.groups, rows)
    clusters = Clusters(numbers, compares_fits=singles is not None)
    if singles is None:
        return [Study(model, data, clusters)]
    return [Study(each, data, clusters, f" at quantile {each.quantile:g}") for each in singles]


def transform_unless_supervised(step: Any, X: Matrix, y: Any) -> Matrix:
    """Apply a fitted step of a pipeline, or refuse it if it has learnt from y.

    Tags do not reveal every such step, so the test is whether a copy can be fitted without y.
    Cross-fitting would not do: the rows of one fold would still carry the errors of the others.
    """
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            _thawed(step).fit(X, None)
    except Exception as error:
        parts = [part for part in _parts(step) if not isinstance(part, FrozenEstimator)]
        culprit = next(filter(_requires_y, parts), parts[0])
        raise ValueError(
            f"{type(culprit).__name__} cannot be fitted without y, so its columns have seen the "
            "responses and even noise would look significant. Leave that step out, or use rows "
            "that it was not fitted on: confidence_intervals(pipeline[-1], "
            "pipeline[:-1].transform(X_new), y_new)."
        ) from error
    return step.transform(X)


def _parts(step: Any) -> list[Any]:
    """Return a step and all its parameters at any depth, also those inside frozen estimators."""
    if isinstance(step, FrozenEstimator):
        return [step, *_parts(step.estimator)]
    has_parts = hasattr(step, "get_params") and not isinstance(step, type)
    parts = list(step.get_params().values()) if has_parts else []
    frozen = [part for part in parts if isinstance(part, FrozenEstimator)]
    return [step, *parts, *(inner for part in frozen for inner in _parts(part.estimator))]


def _thawed(step: Any) -> Any:
    """Return a copy of a step in which no part is frozen or prefit, so that `fit` refits it all."""
    # `deepcopy` takes an object's copy from this dictionary if it is there.
    copies: dict[int, Any] = {}
    for part in reversed(_parts(step)):
        if isinstance(part, FrozenEstimator):
            copies[id(part)] = copy.deepcopy(part.estimator, copies)
    thawed = copy.deepcopy(step, copies)
    for part in _parts(thawed):
        if getattr(part, "prefit", None) is True:
            part.prefit = False
    return thawed


def _requires_y(part: Any) -> bool:
    is_transformer = hasattr(part, "__sklearn_tags__") and hasattr(part, "transform")
    return is_transformer and not isinstance(part, type) and get_tags(part).target_tags.required
