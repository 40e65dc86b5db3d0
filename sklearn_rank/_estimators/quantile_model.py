"""What the quantile loss's estimators share, for one quantile and for a list of them.

A list is fitted as one model per quantile, each of which starts from its neighbour.
"""

from functools import partial
from typing import Any, ClassVar, TypeVar

import numpy as np
from sklearn.metrics import d2_pinball_score

from .._convex.alpha.quantile_list import SharedAlphas
from .._data import checks
from .._data.data import Data
from .._losses.quantile import QuantileDatafit
from .._task import Fit, Task
from .._utils.progress import warn
from .._utils.rules import QUANTILES, Rule, is_list, list_of, number
from .._utils.typing import Array, Matrix
from .base import Reuse
from .cautions import Tried
from .docstrings import documented
from .gcv import BOOTSTRAP_OR_GCV_ALPHA
from .stacked import Stacked
from .transformed_target import check_target_transformer

Model = TypeVar("Model", bound="QuantileModel")


class QuantileModel(Stacked):
    quantile: Any
    _loss_type = QuantileDatafit
    _rules: ClassVar[dict[str, Rule]] = {
        "quantile": QUANTILES,
        "alpha": BOOTSTRAP_OR_GCV_ALPHA | list_of(number(0), "a list of numbers, one per quantile"),
    }
    # Whether this is the model of one quantile of a list.
    _in_list = False

    def _check(self, X: Matrix, y: Any, sample_weight: Any, /, **metadata: Any) -> Data:
        data, alpha = super()._check(X, y, sample_weight, **metadata), getattr(self, "alpha", "")
        if is_list(alpha) and np.shape(alpha) != np.shape(self.quantile):
            raise ValueError(
                f"alpha can be a list only with one level for each of a list of quantiles; got "
                f"alpha={alpha!r} and quantile={self.quantile!r}."
            )
        return data

    def _name(self) -> str:
        return super()._name() + (f" at quantile {self.quantile:g}" if self._in_list else "")

    def _loss(self) -> QuantileDatafit:
        return QuantileDatafit(self.quantile)

    def _singles(self: Model) -> list[Model] | None:
        if not is_list(self.quantile):
            return None
        singles = [self._copy(quantile=float(each), _in_list=True) for each in self.quantile]
        if is_list(alphas := getattr(self, "alpha", None)):
            for single, alpha in zip(singles, np.asarray(alphas, dtype=float), strict=True):
                single.__dict__["alpha"] = float(alpha)
        return singles

    def _fit_singles(self, variants: list[Data], reuse: Reuse) -> list[Any] | None:
        if (singles := self._singles()) is None:
            return None
        fitted = list(getattr(reuse.start, "estimators_", []))
        alphas = SharedAlphas(np.sort([each.quantile for each in singles]))
        # Fit the central quantiles first, and start each fit from the nearest one so far.
        for single in sorted(singles, key=lambda each: abs(each.quantile - 0.5)):
            start = min(fitted, key=lambda each: abs(each.quantile - single.quantile), default=None)
            simulate = partial(alphas.simulate, single.quantile)
            single._fit_checked(variants, Reuse(start, reuse.folds, simulate))
            fitted.append(single)
        return singles

    def _linear_predictions(self, X: Matrix) -> Array:
        predictions = super()._linear_predictions(X)
        if predictions.ndim == 2:
            check_target_transformer(predictions)
        return predictions

    def _warn_of_pitfalls(self, task: Task, fit: Fit, data: Data, tried: Tried) -> None:
        """At the user's own alpha, a quantile on a tie or an extreme row needs no warning."""
        if tried.by_user:
            return
        n_rows = data.rows.count
        needed = int(np.ceil((1 - 1e-9) / min(self.quantile, 1 - self.quantile)))
        if n_rows < needed:
            warn(
                f"quantile={self.quantile:g} is beyond the reach of {n_rows} rows: it takes "
                f"{needed} to expect one beyond it. The fit only encloses the training rows, and "
                "more new rows than that will fall outside. Use a less extreme quantile."
            )
        super()._warn_of_pitfalls(task, fit, data, tried)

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
        {score_weight}

        Returns
        -------
        float
            The score: at most 1, and greater is better.
        """
        if not hasattr(self, "estimators_"):
            return super().score(X, y, sample_weight)
        predictions = self.predict(X)
        y, sample_weight = checks.check_targets(self, X, y, sample_weight, predictions)
        scores = [
            d2_pinball_score(y, column, sample_weight=sample_weight, alpha=each.quantile)
            for each, column in zip(self.estimators_, predictions.T, strict=True)
        ]
        return float(np.mean(scores))
