"""What all estimators share."""

import sys
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, TypeVar

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._convex.task import ConvexTask
from .._data import checks
from .._data.checks import Data
from .._data.constant import absorb, constant_combination
from .._reports.summary import facts_of, summarise
from .._task import Fit, Settings, Task
from .._utils import rules
from .._utils.pickling import Upgradable
from .._utils.progress import warn_if_unconverged
from .._utils.rules import Rule
from .._utils.statistics import EXACT_FIT, OUTLIER_CUTOFF, Rows
from .._utils.threads import single_threaded_blas
from .._utils.typing import Array, Matrix
from ..penalties import _Penalty, _resolve
from . import cautions
from .docstrings import documented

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
        max_iter = min(int(self.max_iter), sys.maxsize)
        return Settings(self.tol, max_iter, sieve, self.verbose, self.solver, self.relax)

    def _check(self, X: Matrix, y: Any, sample_weight: Any) -> Data:
        rules.check_arguments(vars(self), **self._rules)
        return checks.check_data(self, X, y, sample_weight)

    def _copy(self: Model, **attributes: Any) -> Model:
        """Return a shallow copy, without the cost of the pickling protocol."""
        model = object.__new__(type(self))
        model.__dict__ = self.__dict__ | attributes
        return model

    def _forms(self: Model, data: Data) -> Iterator[tuple[Model, Task, Array | None]]:
        """Yield a model to fit, its task, and the columns that take over its intercept, if any.

        Without an intercept, columns that add up to 1 can stand in for one. Standardising gives
        their sum no penalty, and the rank loss cannot see it, so in those cases it is fitted as
        an intercept. The plain form follows, for when `_allows` refuses the result.
        """
        task = None if self.standardize and not self.fit_intercept else self._task(data)
        if task is None or cautions.ignores_shifts(task):
            allowed = ~self._penalty()._excluded(data.source.n_columns)
            ones = constant_combination(data.source, Rows(len(data.y), data.sample_weight), allowed)
            if ones is not None:
                model = self._copy(fit_intercept=True)
                yield model, model._task(data), ones
        yield self, task or self._task(data), None

    def _allows(self, coef: Array) -> bool:
        return not (self._penalty()._is_positive() and (coef < 0).any())

    def _fit(
        self: Model, X: Matrix, y: Any, sample_weight: Any = None, /, **metadata: Any
    ) -> Model:
        """Fit a copy and take over its attributes, so that a failure leaves the old model whole."""
        checked = self._copy()
        data = checked._check(X, y, sample_weight)
        if data.given:
            data.given.metadata.update(
                {name: checks.computed(name, values) for name, values in metadata.items()}
            )
        with single_threaded_blas():
            self.__dict__ = checked._fitted(data, checked._forms(data)).__dict__
        return self

    def _fitted(
        self: Model, data: Data, forms: Iterable[tuple[Model, Task, Array | None]]
    ) -> Model:
        """Return the model of the first of `_forms` whose fit is allowed."""
        for model, task, ones in forms:
            fit = model._solve(task, data)
            if isinstance(task, ConvexTask):
                task.problem.release()
            model._record(task, fit, data)
            if ones is not None:
                model._give_intercept_to(ones)
            if ones is None or model._allows(model.coef_):
                break
        warn_if_unconverged(fit.gap, self.tol, model._name())
        model._warn_of_traps(task, fit, data, model._tried(fit))
        if self.verbose:
            print(
                f"{model._name()}: alpha {fit.alpha:.4g}, {np.count_nonzero(model.coef_)} "
                f"nonzero coefficients, objective {fit.objective:.6g}, gap {fit.gap:.1e}"
            )
        return model

    def _name(self) -> str:
        """Return what messages call the model."""
        return type(self).__name__

    def _give_intercept_to(self, ones: Array) -> None:
        self.fit_intercept = False
        for name in ("{}_", "raw_{}_", "{}_path_"):
            coef, intercept = name.format("coef"), name.format("intercept")
            if hasattr(self, coef):
                moved = absorb(getattr(self, coef), getattr(self, intercept), ones, "path" in name)
                self.__dict__.update(zip((coef, intercept), moved, strict=True))

    def _tried(self, fit: Fit) -> cautions.Tried:
        return cautions.Tried(fit.alpha, not isinstance(getattr(self, "alpha", "auto"), str))

    def _warn_of_traps(self, task: Task, fit: Fit, data: Data, tried: cautions.Tried) -> None:
        cautions.warn_if_tied(self._name(), task, fit, data, tried)
        cautions.warn_if_off_centre(self._name(), task, fit, data)

    def _record(self, task: Task, fit: Fit, data: Data) -> None:
        self._store(fit, data)
        self._summary_facts = facts_of(self, task, fit, data)

    def _store(self, fit: Fit, data: Data) -> None:
        self.coef_, self.intercept_, self.alpha_ = fit.coef, fit.intercept, fit.alpha
        self.objective_, self.dual_gap_ = fit.objective, fit.gap
        self.solver_stats_ = dict(fit.stats)
        # Finding that the start is optimal counts as an iteration.
        self.n_iter_ = max(self.solver_stats_.pop("n_iter"), 1)
        self._store_errors(fit, data)

    def _store_errors(self, fit: Fit, data: Data) -> None:
        raise NotImplementedError

    def _error_scale(self, task: ConvexTask, fit: Fit) -> float:
        return task.error_scale(fit)

    def _linear_predictions(self, X: Matrix) -> Array:
        check_is_fitted(self)
        source = checks.check_X(self, X, reset=False)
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
        return self._fit(X, y, sample_weight)

    summary = summarise


class Regressor(RegressorMixin, LinearModel):
    # Models that 0.1.0 pickled counted their outliers about 0.
    _error_centre = 0.0

    def _record(self, task: Task, fit: Fit, data: Data) -> None:
        # A trimmed fit brings its own scale.
        if isinstance(task, ConvexTask):
            self.scale_ = self._error_scale(task, fit)
        super()._record(task, fit, data)

    def _store_errors(self, fit: Fit, data: Data) -> None:
        rows = Rows(len(data.y), data.sample_weight)
        cutoff = OUTLIER_CUTOFF * self.scale_
        # In an exact fit the errors are rounding, and so is their scale.
        if cutoff < EXACT_FIT * np.ptp(data.y):
            cutoff = max(cutoff, EXACT_FIT * rows.robust_scale(data.y[rows.index]))
        self._mark_outliers(fit, data, cutoff, rows.median(fit.errors))

    def _mark_outliers(self, fit: Fit, data: Data, cutoff: float, centre: float = 0.0) -> None:
        """`centre` is the error about which `scale_` was measured."""
        self._cutoff, self._error_centre = cutoff, centre
        errors = fit.errors
        if len(errors) < len(data.y):
            # The fit has no errors for rows without weight.
            errors = data.y - fit.intercept - data.source.predict(fit.coef)
        self.outliers_ = self._are_outliers(errors)

    def _are_outliers(self, errors: Array) -> Array:
        return np.abs(errors - self._error_centre) > self._cutoff

    def predict(self, X: Matrix) -> Array:
        """Predict the responses.

        Parameters
        ----------
        X : array-like, sparse matrix or Dask collection of shape (n_samples, n_features)
            The features.

        Returns
        -------
        ndarray of shape (n_samples,)
            The predictions.
        """
        return self._linear_predictions(X)

    @documented
    def flag_outliers(self, X: Matrix, y: Any) -> Array:
        """Flag the rows whose error is more than 2.2414 times ``scale_`` from the usual one.

        The usual error is the median over the training rows, or 0 for a trimmed fit.
        ``scale_`` is meant for new rows, so a fit with many features flags few training rows.

        Parameters
        ----------
        {data}

        Returns
        -------
        ndarray of shape (n_samples,)
            True for an outlier. On the training data this is ``outliers_``. A list of quantiles
            gives a column for each.
        """
        predictions = self._linear_predictions(X)
        return self._flags(checks.check_y(self, y, predictions), predictions)

    def _flags(self, y: Array, predictions: Array) -> Array:
        return self._are_outliers(y - predictions)
