"""What all estimators share. They are dataclasses only so that `__init__` is written once."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeVar

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from . import _level, _validation
from ._design import Design
from ._docstrings import documented
from ._families import Family
from ._progress import warn_if_unconverged
from ._statistics import OUTLIER_CUTOFF, Rows
from ._summary import summarise
from ._task import ConvexTask, Fit, Settings, Task
from ._threads import single_threaded_blas
from ._typing import Array, Matrix, Seed
from ._validation import Data, Rule
from .penalties import _resolve

Model = TypeVar("Model", bound="LinearModel")


@dataclass(kw_only=True, repr=False, eq=False)
class LinearModel(BaseEstimator):
    penalty: Any = "l1"
    fit_intercept: bool = True
    standardize: bool = True
    sieve: bool | str = True
    tol: float = 1e-6
    max_iter: int = 1000
    verbose: int = 0

    # Rules that replace the usual ones for this estimator's parameters.
    _rules: ClassVar[dict[str, Rule]] = {}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def _task(self, data: Data) -> Task:
        raise NotImplementedError

    def _solve(self, task: Any, data: Data) -> Fit:
        raise NotImplementedError

    def _held_out_score(self, y: Array, scores: Array, weights: Array | None) -> float:
        """Return the default score of the linear predictions; greater is better."""
        raise NotImplementedError

    def _check(self, X: Matrix, y: Any, sample_weight: Any) -> Data:
        _validation.check_arguments(vars(self), **self._rules)
        return _validation.check_data(self, X, y, sample_weight)

    def _fit(self: Model, data: Data) -> Model:
        with single_threaded_blas():
            fit = self._solve(self._task(data), data)
            self._store(fit, data)
        if self.verbose:
            print(
                f"{type(self).__name__}: alpha {fit.alpha:.4g}, {np.count_nonzero(fit.coef)} "
                f"nonzero coefficients, objective {fit.objective:.6g}, gap {fit.gap:.1e}"
            )
        warn_if_unconverged(fit.gap, self.tol, type(self).__name__)
        return self

    def _store(self, fit: Fit, data: Data) -> None:
        self.coef_, self.intercept_, self.alpha_ = fit.coef, fit.intercept, fit.alpha
        self.objective_, self.dual_gap_ = fit.objective, fit.gap
        self.solver_stats_ = dict(fit.stats)
        # Finding that the start is optimal counts as an iteration.
        self.n_iter_ = max(self.solver_stats_.pop("n_iter"), 1)
        self._store_errors(fit, data)

    def _store_errors(self, fit: Fit, data: Data) -> None:
        rows = Rows(len(data.y), data.sample_weight)
        self.scale_ = rows.robust_scale(fit.errors)
        self._cutoff = OUTLIER_CUTOFF * self.scale_
        if self._cutoff < 1e-7 * np.ptp(data.y):
            # In an exact fit the errors are rounding, and so is their scale.
            self._cutoff = max(self._cutoff, 1e-7 * rows.robust_scale(data.y[rows.index]))
        self._n_outliers: int | None = int(np.sum(np.abs(fit.errors) > self._cutoff))

    def _linear_predictions(self, X: Matrix) -> Array:
        check_is_fitted(self)
        source = _validation.check_X(self, X, reset=False)
        with single_threaded_blas():
            source.check_finite()
            return source.predict(self.coef_) + self.intercept_

    def summary(self, max_features: int | None = 20) -> str:
        """Describe the fit and its selected features in a short table.

        Parameters
        ----------
        max_features : int or None, default=20
            The most features to list, by descending size of coefficient. None lists all.

        Returns
        -------
        str
            The table.
        """
        check_is_fitted(self)
        (_validation.integer(0) | _validation.NONE).check("max_features", max_features)
        return summarise(self, max_features)


class Regressor(RegressorMixin, LinearModel):
    def predict(self, X: Matrix) -> Array:
        """Predict the responses.

        Parameters
        ----------
        X : array-like, sparse matrix or Dask array of shape (n_samples, n_features)
            The features.

        Returns
        -------
        ndarray of shape (n_samples,)
            The predictions.
        """
        return self._linear_predictions(X)


@dataclass(kw_only=True, repr=False, eq=False)
class ConvexModel(LinearModel):
    relax: bool = False
    solver: str = "auto"

    _family_type: ClassVar[Any]

    def _family(self, y: Array, rows: Rows) -> Family:
        return self._family_type(y, rows, self.fit_intercept)

    def _settings(self) -> Settings:
        sieve = self.sieve if isinstance(self.sieve, str) else bool(self.sieve)
        return Settings(self.tol, self.max_iter, sieve, self.verbose, self.solver, self.relax)

    def _task(self, data: Data) -> ConvexTask:
        rows = Rows(len(data.y), data.sample_weight)
        family = self._family(data.y, rows)
        design = Design.build(data.source, rows, family.centred, self.standardize)
        return ConvexTask(design, family, _resolve(self.penalty), self._settings())


class WeightedFit(LinearModel):
    @documented
    def fit(self: Model, X: Matrix, y: Any, sample_weight: Any = None) -> Model:
        """Fit the model.

        Parameters
        ----------
        {data}
        {sample_weight}

        Returns
        -------
        self
            The fitted estimator.
        """
        return self._fit(self._check(X, y, sample_weight))


@dataclass(kw_only=True, repr=False, eq=False)
class SingleLevel(WeightedFit, ConvexModel):
    """A convex loss at one penalty level, given or simulated."""

    alpha: float | str = field(default="auto", kw_only=False)
    margin: float = 1.1
    confidence: float = 0.95
    n_draws: int = 500
    warm_start: bool = False
    random_state: Seed = 0

    def _automatic_alpha(self, task: ConvexTask, seed: int) -> float:
        if self.alpha == "asymptotic":
            return self.margin * _level.asymptotic_level(task, self.confidence)
        return self.margin * _level.simulated_level(task, self.confidence, self.n_draws, seed)

    def _previous_state(self, task: ConvexTask) -> Any:
        shape = task.n_outputs, task.design.source.n_columns
        if not self.warm_start or np.atleast_2d(getattr(self, "coef_", [])).shape != shape:
            return None
        dual = getattr(self, "_dual", None)
        usable = dual is not None and len(dual) == task.family.loss.size
        return task.state_from(self.coef_, self.intercept_, dual if usable else None)

    def _solve(self, task: ConvexTask, data: Data) -> Fit:
        automatic = isinstance(self.alpha, str)
        alpha = self._automatic_alpha(task, data.seed) if automatic else float(self.alpha)
        fit = task.fit(alpha, self._previous_state(task), select=automatic)
        self._dual = fit.state.dual if self.warm_start else None
        return fit
