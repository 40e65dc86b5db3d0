"""Estimators that fit several models at once: one per quantile, or one per column of y.

The models share the validated data, the design, the folds and the simulation of alpha. Each reaches
the optimum that it would reach on its own.
"""

from typing import Any

import numpy as np
from sklearn.utils import Tags

from .._convex.alpha.simulated import simulated_alpha
from .._convex.problem import ConvexProblem
from .._data.checks import response_key
from .._data.data import Data
from .._data.tables import Units, column_labels
from .._utils.statistics import Rows
from .._utils.typing import Array
from .base import Regressor, Reuse

# The fitted attributes that get a first axis for the models.
_STACKED = (
    *("coef_", "intercept_", "alpha_", "objective_", "dual_gap_", "scale_", "n_iter_"),
    *("alphas_", "cv_scores_", "coef_path_", "intercept_path_"),
)
# Those with one entry per row of X get a column for each model, as the predictions do.
_BY_ROW = ("outliers_", "leverage_weights_")


class Stacked(Regressor):
    """A regressor whose attributes may stack those of several models, its `estimators_`."""

    estimators_: list[Any]

    def _fit_singles(self, variants: list[Data], reuse: Reuse) -> list[Any] | None:
        """Return the fitted models, or None if this is a single model."""
        raise NotImplementedError

    def _fit_checked(self, variants: list[Data], reuse: Reuse) -> None:
        self.__dict__.pop("estimators_", None)
        if (singles := self._fit_singles(variants, reuse)) is None:
            return super()._fit_checked(variants, reuse)
        # The paths of alpha="gcv" differ in length, so their attributes are lists.
        listed = ("alphas_", "criterion_") if hasattr(singles[0], "criterion_") else ()
        for name in dict.fromkeys(_STACKED + _BY_ROW + listed):
            if hasattr(singles[0], name):
                values = [getattr(each, name) for each in singles]
                stack: Any = np.column_stack if name in _BY_ROW else np.array
                setattr(self, name, values if name in listed else stack(values))
        self.estimators_ = singles
        self.__dict__["solver_stats_"] = [each.solver_stats_ for each in singles]
        self._summary_facts = singles[0]._summary_facts
        self._clustered = getattr(singles[0], "_clustered", False)

    def _flags(self, y: Array, predictions: Any) -> Array:
        if not hasattr(self, "estimators_"):
            return super()._flags(y, predictions)
        responses = np.broadcast_to(y.T, predictions.T.shape)
        parts = zip(self.estimators_, responses, predictions.T, strict=True)
        return np.column_stack([each._flags(own, column) for each, own, column in parts])


class _SimulatedOnce:
    """The simulated alpha does not depend on y, so responses with the same weights share it."""

    def __init__(self) -> None:
        self._found: dict[tuple[Rows, bool], float] = {}

    def __call__(self, problem: ConvexProblem, confidence: float, n_draws: int, seed: int) -> float:
        if (key := (problem.design.rows, problem.datafit.centred)) not in self._found:
            self._found[key] = simulated_alpha(problem, confidence, n_draws, seed)
        return self._found[key]


class MultiResponse(Stacked):
    """A regressor that takes a y with several columns, and fits a model to each."""

    _takes_several_responses = True

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _name(self) -> str:
        name = super()._name()
        return name if self._response is None else f"{name} for the response {self._response!r}"

    def _fit_singles(self, variants: list[Data], reuse: Reuse) -> list[Any] | None:
        data = variants[-1]
        if data.y.ndim == 1:
            return None
        n_responses, singles, simulate = data.y.shape[1], [], _SimulatedOnce()
        labels = column_labels(data.given and data.given.y) or range(n_responses)
        starts, units = getattr(reuse.start, "estimators_", []), self._time_units or {}
        for k, label in enumerate(labels):
            name = label if isinstance(label, str) else f"y{label}"
            own_unit: Units = {"y": units[response_key(k)]} if response_key(k) in units else {}
            single = self._copy(_response=name, _time_units=units | own_unit)
            own = [variant.with_y(data.y[:, k]) for variant in variants]
            if (reweighted := single._reweighted(own[-1])) is not own[-1]:
                own = single._intercept_variants(reweighted)
            start = starts[k] if len(starts) == n_responses else None
            single._fit_checked(own, Reuse(start, reuse.folds, simulate))
            singles.append(single)
        return singles
