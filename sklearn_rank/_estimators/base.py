"""The fit that all estimators share, and what regressors add to it."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, TypeVar

import numpy as np
from sklearn.base import ClassifierMixin, RegressorMixin, is_classifier
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._convex.alpha.simulated import simulated_alpha
from .._convex.problem import ConvexProblem
from .._convex.task import ConvexTask
from .._data import checks
from .._data.constant import absorb, constant_combination
from .._data.data import Data
from .._data.features import Features
from .._data.tables import Units
from .._reports.summary import facts_of, summarise
from .._task import Fit, Settings, Task
from .._utils import rules
from .._utils.pickling import Upgradable
from .._utils.progress import warn_if_unconverged
from .._utils.rules import Rule
from .._utils.statistics import EXACT_FIT, OUTLIER_CUTOFF
from .._utils.threads import single_threaded_blas
from .._utils.typing import Array, Matrix
from ..penalties import _Grouped, _Penalty, _resolve, _Signed, _Weighted
from ..penalties._arguments import read_groups, read_signs, read_weights
from . import cautions
from .docstrings import documented

Model = TypeVar("Model", bound="LinearModel")


@dataclass
class Reuse:
    """What a fit can take over from related fits, such as those of other quantiles."""

    # A fitted model to start from.
    start: Any = None
    # The first search leaves its folds here. A splitter that shuffles would give each search
    # different folds, and a generator gives them only once.
    folds: list[Any] = field(default_factory=list)
    simulate_alpha: Callable[[ConvexProblem, float, int, int], float] = simulated_alpha


class LinearModel(Upgradable):
    """The base of all estimators. A subclass names its loss, and says how alpha is chosen."""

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

    # The class of the loss, from `_losses`.
    _loss_type: ClassVar[Any]
    # Rules that replace the usual ones for this estimator's parameters.
    _rules: ClassVar[dict[str, Rule]] = {}
    # What `_data.checks` remembers of the columns of X. Old pickles have neither.
    _time_units: Units | None = None
    _integer_labels: list[Any] | None = None
    # Whether y may have several columns. The model of one such column has its name in `_response`.
    _takes_several_responses: ClassVar[bool] = False
    _response: str | None = None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def _fit(
        self: Model, X: Matrix, y: Any, sample_weight: Any = None, /, **metadata: Any
    ) -> Model:
        """Fit a copy and take over its attributes, so that a failure leaves the old model whole."""
        model = self._copy(_time_units=None)
        model.__dict__.pop("_response", None)
        data = model._check(X, y, sample_weight, **metadata)
        reuse = Reuse(start=self if getattr(self, "warm_start", False) else None)
        with single_threaded_blas():
            model._fit_checked(model._intercept_variants(data), reuse)
        self.__dict__ = model.__dict__
        return self

    def _fit_checked(self, variants: list[Data], reuse: Reuse) -> None:
        """Build the problem, choose alpha and solve, store the result, and warn if need be."""
        for data in variants:
            task = self._task(data)
            fit = self._solve(task, data, reuse)
            task.release()
            self._store(task, fit, data)
            if data.constant is None:
                break
            self._move_intercept_to(data.constant)
            if self._has_allowed_signs(self.coef_):
                break
        warn_if_unconverged(fit.gap, self.tol, self._name(), [fit.advice])
        self._warn_of_pitfalls(task, fit, data, self._tried(fit))
        if self.verbose:
            print(
                f"{self._name()}: alpha {fit.alpha:.4g}, {np.count_nonzero(self.coef_)} "
                f"nonzero coefficients, objective {fit.objective:.6g}, gap {fit.gap:.1e}"
            )

    def _check(self, X: Matrix, y: Any, sample_weight: Any, /, **metadata: Any) -> Data:
        if self._uses_gcv() and (obstacle := self._obstacle_to_gcv()):
            raise ValueError(
                f"alpha='gcv' needs the degrees of freedom of a fit, which cannot be counted with "
                f"{obstacle}. Use {type(self).__name__}CV, which cross-validates alpha."
            )
        solver = rules.one_of(*self._loss_type.solver_names)
        rules.check_arguments(vars(self), **{"solver": solver} | self._rules)
        is_new = self._time_units is None
        data = checks.check_data(self, X, y, sample_weight, metadata)
        if is_new and self._integer_labels:
            self._warn_of_integer_keys(Features(data.source.n_columns, None, self._integer_labels))
        return self._reweighted(data)

    def _reweighted(self, data: Data) -> Data:
        """Return the data with any weights that the estimator derives from the response."""
        return data

    def _uses_gcv(self) -> bool:
        alpha = getattr(self, "alpha", None)
        return isinstance(alpha, str) and alpha == "gcv"

    def _obstacle_to_gcv(self) -> str | None:
        """Return what rules out generalised cross-validation, or None if nothing does."""
        return "this loss"

    def _warn_of_integer_keys(self, features: Features) -> None:
        """A fit parses the penalty many times, but only this parse knows the labels and warns."""
        if isinstance(self.penalty, _Grouped):
            read_groups(features, self.penalty.groups)
        if isinstance(self.penalty, _Weighted):
            read_weights(features, self.penalty.weights)
        if isinstance(self.penalty, _Signed):
            read_signs(features, self.penalty.signs)

    def _intercept_variants(self, data: Data) -> list[Data]:
        """Return the ways to treat the intercept, to be tried in this order.

        Without an intercept, columns that add up to 1 can stand in for one. Standardising leaves
        their sum unpenalised, and the rank loss does not depend on it. In those cases an intercept
        is fitted and then moved into the columns, unless that breaks a sign constraint.
        """
        if self.fit_intercept or not (self.standardize or self._loss_type.ignores_shifts):
            return [data]
        allowed = ~self._penalty()._excluded(data.source.n_columns)
        constant = constant_combination(data.source, data.rows, allowed)
        return [data] if constant is None else [replace(data, constant=constant), data]

    def _task(self, data: Data) -> Any:
        """Return the `Task` of fitting these data. This one is for any convex loss."""
        fit_intercept = self.fit_intercept or data.constant is not None
        datafit = self._loss_on(data).bind(data.y, data.rows, fit_intercept)
        penalty = self._penalty()
        if not is_classifier(self):
            penalty = penalty._scaled_to(data.y, data.rows)
        design = data.design(datafit.centred, self.standardize)
        return ConvexTask(ConvexProblem(design, datafit, penalty, self._settings()))

    def _solve(self, task: Any, data: Data, reuse: Reuse) -> Fit:
        """Choose alpha, and return the fit there."""
        raise NotImplementedError

    def _store(self, task: Task, fit: Fit, data: Data) -> None:
        self.coef_, self.intercept_, self.alpha_ = fit.coef, fit.intercept, fit.alpha
        self.objective_, self.dual_gap_ = fit.objective, fit.gap
        self.solver_stats_ = dict(fit.stats)
        # Finding that the start is optimal counts as an iteration.
        self.n_iter_ = max(self.solver_stats_.pop("n_iter"), 1)
        self._summary_facts = facts_of(self, task, fit, data)

    def _move_intercept_to(self, constant: Array) -> None:
        for name in ("{}_", "raw_{}_", "{}_path_"):
            coef, intercept = name.format("coef"), name.format("intercept")
            if hasattr(self, coef):
                values = getattr(self, coef), getattr(self, intercept)
                moved = absorb(*values, constant, "path" in name)
                self.__dict__.update(zip((coef, intercept), moved, strict=True))

    def _has_allowed_signs(self, coef: Array) -> bool:
        return not (coef * self._penalty()._signs(coef.shape[-1]) < 0).any()

    def _tried(self, fit: Fit) -> cautions.Tried:
        return cautions.Tried(fit.alpha, not isinstance(getattr(self, "alpha", "auto"), str))

    def _warn_of_pitfalls(self, task: Task, fit: Fit, data: Data, tried: cautions.Tried) -> None:
        cautions.warn_if_tied(self._name(), task, fit, data, tried)
        if self._loss_type.ignores_shifts and not self.fit_intercept and data.constant is None:
            cautions.warn_if_off_centre(self._name(), fit, data)

    def _loss(self) -> Any:
        """Return the loss with this estimator's parameters."""
        return self._loss_type()

    def _loss_on(self, data: Data, take: Callable[[Array], Array] | None = None) -> Any:
        """Return the loss with what it needs of the rows besides y. `take` selects some rows."""
        return self._loss()

    def _penalty(self) -> _Penalty:
        return _resolve(self.penalty, getattr(self, "feature_names_in_", None))

    def _settings(self) -> Settings:
        sieve = self.sieve if isinstance(self.sieve, str) else bool(self.sieve)
        max_iter = min(int(self.max_iter), sys.maxsize)
        return Settings(self.tol, max_iter, sieve, self.verbose, self.solver, self.relax)

    def _selection_model(self) -> Any:
        """Return the estimator that selects features for intervals, or None if there are none."""
        return None

    def _singles(self: Model) -> list[Model] | None:
        """Return a model for each of a list of quantiles, or None if this is a single model."""
        return None

    def _name(self) -> str:
        """Return the name of the model in messages."""
        return type(self).__name__

    def _copy(self: Model, **attributes: Any) -> Model:
        """Return a shallow copy, without the cost of the pickling protocol."""
        model = object.__new__(type(self))
        model.__dict__ = self.__dict__ | attributes
        return model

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
        {data_or_responses}
        {sample_weight}

        Returns
        -------
        self
            The fitted estimator.
        """
        return self._fit(X, y, sample_weight)

    summary = summarise


class Classifier(ClassifierMixin, LinearModel):
    @documented
    def score(self, X: Matrix, y: Any, sample_weight: Any = None) -> float:
        """Return the accuracy, which is the share of the rows whose class is predicted correctly.

        Parameters
        ----------
        {data}
        {score_weight}

        Returns
        -------
        float
            The accuracy, from 0 to 1.
        """
        predictions = self.predict(X)
        y, weights = checks.check_targets(self, X, y, sample_weight, predictions, quiet=True)
        return float(accuracy_score(y, predictions, sample_weight=weights))


class Regressor(RegressorMixin, LinearModel):
    # Models that 0.1.0 pickled counted their outliers about 0.
    _error_centre = 0.0

    def _store(self, task: Task, fit: Fit, data: Data) -> None:
        self.scale_ = task.error_scale(fit)
        self._error_centre, self._cutoff = self._outlier_rule(task, fit, data)
        errors = fit.errors
        if len(errors) < len(data.y):
            # The fit has no errors for rows without weight.
            errors = data.y - fit.intercept - data.source.predict(fit.coef)
        self.outliers_ = self._flags(errors, 0.0)
        super()._store(task, fit, data)
        # A NumPy scalar, as in scikit-learn. Tools such as skl2onnx call its array methods.
        self.intercept_ = np.float64(self.intercept_)

    def _outlier_rule(self, task: Any, fit: Fit, data: Data) -> tuple[float, float]:
        """Return the usual error, and the distance from it beyond which a row is an outlier."""
        cutoff = OUTLIER_CUTOFF * self.scale_
        # In an exact fit the errors and their scale are only rounding.
        if cutoff < EXACT_FIT * np.ptp(data.y):
            cutoff = max(cutoff, EXACT_FIT * data.rows.robust_scale(data.rows.take(data.y)))
        return data.rows.median(fit.errors), cutoff

    def predict(self, X: Matrix) -> Array:
        """Predict the responses.

        Parameters
        ----------
        X : array-like, sparse matrix or Dask collection of shape (n_samples, n_features)
            The features.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_responses)
            The predictions.
        """
        return self._linear_predictions(X)

    @documented
    def score(self, X: Matrix, y: Any, sample_weight: Any = None) -> float:
        """Return the coefficient of determination, R-squared, of the predictions.

        Parameters
        ----------
        {data}
        {score_weight}

        Returns
        -------
        float
            The score. It is at most 1, and it is 0 for a model that predicts the mean of ``y``.
            With several responses, it is the mean of their scores.
        """
        predictions = self.predict(X)
        y, weights = checks.check_targets(self, X, y, sample_weight, predictions, quiet=True)
        return float(r2_score(y, predictions, sample_weight=weights))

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
            True for an outlier. On the training data this is ``outliers_``. There is a column
            for each of several responses or quantiles.
        """
        predictions = self._linear_predictions(X)
        return self._flags(checks.check_targets(self, X, y, None, predictions)[0], predictions)

    def _flags(self, y: Array, predictions: Any) -> Array:
        return np.abs(y - predictions - self._error_centre) > self._cutoff
