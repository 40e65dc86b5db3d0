"""What all estimators share."""

from typing import Any, ClassVar, TypeVar

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._data import checks
from .._data.checks import Data
from .._task import Fit, Settings, Task
from .._utils import rules
from .._utils.pickling import Upgradable
from .._utils.progress import warn_if_unconverged
from .._utils.rules import Rule
from .._utils.statistics import OUTLIER_CUTOFF, Rows
from .._utils.threads import single_threaded_blas
from .._utils.typing import Array, Matrix
from ..penalties import _Penalty, _resolve
from .docstrings import documented
from .summary import facts_of, summarise

Model = TypeVar("Model", bound="LinearModel")


class LinearModel(Upgradable):
    """Checks the input, has the subclass solve its task, and stores the result."""

    # The parameters that every constructor sets.
    penalty: Any
    fit_intercept: bool
    standardize: bool
    relax: bool
    solver: str
    sieve: bool | str
    tol: float
    max_iter: int
    verbose: int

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

    def _penalty(self) -> _Penalty:
        return _resolve(self.penalty, getattr(self, "feature_names_in_", None))

    def _settings(self) -> Settings:
        sieve = self.sieve if isinstance(self.sieve, str) else bool(self.sieve)
        return Settings(self.tol, self.max_iter, sieve, self.verbose, self.solver, self.relax)

    def _check(self, X: Matrix, y: Any, sample_weight: Any) -> Data:
        rules.check_arguments(vars(self), **self._rules)
        return checks.check_data(self, X, y, sample_weight)

    def _fit(self: Model, data: Data) -> Model:
        with single_threaded_blas():
            task = self._task(data)
            fit = self._solve(task, data)
            self._store(fit, data)
            self._summary_facts = facts_of(self, task, fit, data)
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
        source = checks.check_X(self, X, reset=False)
        with single_threaded_blas():
            source.check_finite()
            return source.predict(self.coef_) + self.intercept_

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

    summary = summarise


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
