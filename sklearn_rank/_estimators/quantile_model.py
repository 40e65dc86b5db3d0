"""What the quantile loss's estimators share, for one quantile and for a list of them.

A list is fitted as one model a quantile. These share the checked data, the design, the folds
and the simulation of the level, and each starts from its neighbour. Each has the optimum that it
would have on its own.
"""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import tee
from typing import Any, ClassVar, TypeVar

import numpy as np
from sklearn.metrics import d2_pinball_score

from .._convex.alpha.quantile_list import SharedLevels
from .._convex.problem import ConvexProblem
from .._convex.task import ConvexTask
from .._data import checks
from .._data.checks import Data
from .._losses.quantile import QuantileDatafit
from .._task import Fit, Task
from .._utils.progress import warn
from .._utils.rules import QUANTILES, Rule, is_list, list_of, number, one_of
from .._utils.statistics import Rows
from .._utils.typing import Array, Matrix
from .base import Regressor
from .cautions import Tried
from .convex import convex_task
from .docstrings import documented
from .single_alpha import BOOTSTRAPPED_ALPHA

Model = TypeVar("Model", bound="QuantileModel")

# The fitted attributes to which a list of quantiles adds a first axis.
_STACKED = (
    *("coef_", "intercept_", "alpha_", "objective_", "dual_gap_", "scale_", "n_iter_"),
    *("alphas_", "cv_scores_", "coef_path_", "intercept_path_"),
)


class QuantileModel(Regressor):
    quantile: Any
    estimators_: list[Any]
    _rules: ClassVar[dict[str, Rule]] = {
        "quantile": QUANTILES,
        "alpha": BOOTSTRAPPED_ALPHA | list_of(number(0), "a list of numbers, one a quantile"),
        "solver": one_of("auto", "alm", "ppdna"),
    }
    # Whether this is the model of one quantile of a list.
    _in_list = False
    # Set while such a model is being fitted.
    _levels: SharedLevels | None = None

    def _check(self, X: Matrix, y: Any, sample_weight: Any) -> Data:
        data, alpha = super()._check(X, y, sample_weight), getattr(self, "alpha", "")
        if is_list(alpha) and np.shape(alpha) != np.shape(self.quantile):
            raise ValueError(
                f"alpha can be a list only with one level for each of a list of quantiles; got "
                f"alpha={alpha!r} and quantile={self.quantile!r}."
            )
        return data

    def _name(self) -> str:
        return super()._name() + (f" at quantile {self.quantile:g}" if self._in_list else "")

    def _task(self, data: Data) -> ConvexTask:
        return convex_task(self, partial(QuantileDatafit, quantile=self.quantile), data)

    def _singles(self: Model) -> list[Model]:
        """Return a copy for each quantile of a list, with that quantile and its own alpha."""
        singles = [self._copy(quantile=float(each), _in_list=True) for each in self.quantile]
        if is_list(alphas := getattr(self, "alpha", None)):
            for single, alpha in zip(singles, np.asarray(alphas, dtype=float), strict=True):
                single.__dict__["alpha"] = float(alpha)
        return singles

    def _fitted(
        self: Model, data: Data, forms: Iterable[tuple[Model, Task, Array | None]]
    ) -> Model:
        previous = self.__dict__.pop("estimators_", [])
        if not is_list(self.quantile):
            return super()._fitted(data, forms)
        singles = self._singles()
        starts = list(previous) if getattr(self, "warm_start", False) else []
        # The fits go outwards from the median, whose neighbours are nearest.
        order = np.argsort([abs(each.quantile - 0.5) for each in singles], kind="stable")
        shared = tee(singles[order[0]]._forms(data), len(singles))
        levels = SharedLevels(np.sort([each.quantile for each in singles]))
        for k, its_forms in zip(order, shared, strict=True):
            distances = [abs(each.quantile - singles[k].quantile) for each in starts]
            start = starts[np.argmin(distances)] if starts else None
            singles[k] = singles[k]._fitted_beside(start, levels, data, its_forms)
            starts.append(singles[k])
        self._gather(singles)
        return self

    def _fitted_beside(
        self: Model, start: Any, levels: SharedLevels, data: Data, forms: Iterator[Any]
    ) -> Model:
        """Fit on the design of another quantile's `forms`, from the fitted model `start`."""

        def own_forms() -> Iterator[tuple[Model, Task, Array | None]]:
            for other, task, ones in forms:
                problem, model = task.problem, self._copy(fit_intercept=other.fit_intercept)
                if other.quantile != self.quantile:
                    datafit = QuantileDatafit(
                        data.y, problem.design.rows, model.fit_intercept, self.quantile
                    )
                    task = ConvexTask(
                        ConvexProblem(problem.design, datafit, problem.penalty, problem.settings)
                    )
                yield model._copy(_start=start, _levels=levels), task, ones

        model = self._fitted(data, own_forms())
        del model._start, model._levels
        return model

    def _gather(self, singles: list[Any]) -> None:
        for name in _STACKED:
            if hasattr(singles[0], name):
                setattr(self, name, np.array([getattr(each, name) for each in singles]))
        self.estimators_ = singles
        self.outliers_ = np.column_stack([each.outliers_ for each in singles])
        self.__dict__["solver_stats_"] = [each.solver_stats_ for each in singles]
        self._summary_facts = singles[0]._summary_facts
        self._clustered = getattr(singles[0], "_clustered", False)

    def _warn_of_traps(self, task: Task, fit: Fit, data: Data, tried: Tried) -> None:
        """At a level of the user's own, a quantile on a tie or an extreme is an ordinary answer."""
        if tried.by_user:
            return
        n_rows = Rows(len(data.y), data.sample_weight).count
        needed = int(np.ceil((1 - 1e-9) / min(self.quantile, 1 - self.quantile)))
        if n_rows < needed:
            warn(
                f"quantile={self.quantile:g} is beyond the reach of {n_rows} rows: it takes "
                f"{needed} to expect one beyond it. The fit only encloses the training rows, and "
                "more new rows than that will fall outside. Use a less extreme quantile."
            )
        super()._warn_of_traps(task, fit, data, tried)

    def predict(self, X: Matrix) -> Array:
        """Predict the quantile, or each of a list of them.

        Lines that were fitted to different quantiles can cross. So each row's predictions are
        sorted, and a higher quantile never gets a lower one.

        Parameters
        ----------
        X : array-like, sparse matrix or Dask collection of shape (n_samples, n_features)
            The features.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_quantiles)
            The predictions. For a list, the columns are in the order of the list.
        """
        predictions = self._linear_predictions(X)
        if hasattr(self, "estimators_"):
            ascending = np.argsort([each.quantile for each in self.estimators_])
            predictions[:, ascending] = np.sort(predictions, axis=1)
        return predictions

    @documented
    def score(self, X: Matrix, y: Any, sample_weight: Any = None) -> float:
        """Return R-squared for one quantile, as for any regressor, and D-squared for a list.

        D-squared is the share of the pinball loss that the model saves over the best constant.
        It is averaged over the quantiles.

        Parameters
        ----------
        {data}
        sample_weight : array-like of shape (n_samples,), default=None
            The weights of the rows.

        Returns
        -------
        float
            The score: at most 1, and greater is better.
        """
        if not hasattr(self, "estimators_"):
            return super().score(X, y, sample_weight)
        predictions = self.predict(X)
        y = checks.check_y(self, y, predictions)
        scores = [
            d2_pinball_score(y, column, sample_weight=sample_weight, alpha=each.quantile)
            for each, column in zip(self.estimators_, predictions.T, strict=True)
        ]
        return float(np.mean(scores))

    def _flags(self, y: Array, predictions: Array) -> Array:
        if not hasattr(self, "estimators_"):
            return super()._flags(y, predictions)
        pairs = zip(self.estimators_, predictions.T, strict=True)
        return np.column_stack([each._flags(y, column) for each, column in pairs])
