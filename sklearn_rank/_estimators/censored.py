"""The estimators for censored times."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, cast

import numpy as np
from sklearn.base import RegressorMixin

from .._convex.alpha.censored import censored_alpha
from .._convex.alpha.simulated import require_norm
from .._convex.problem import ConvexProblem
from .._convex.task import ConvexTask
from .._core.sieve.sieve import Solution
from .._data import checks, columns
from .._data.clusters import cluster_numbers
from .._data.data import Data, Given
from .._data.survival import ONLY_ORDER_MATTERS, Outcomes, SurvivalCurve, log_times, read_outcomes
from .._losses.censored import CensoredDatafit
from .._path import Path
from .._task import Fit, Task
from .._utils.progress import warn
from .._utils.rules import RULES, Rule, one_of
from .._utils.typing import Array, Matrix, Seed
from ..metrics import concordance_index
from . import cautions
from .base import LinearModel, Reuse
from .docstrings import documented
from .path import compute_path
from .search import CrossValidated
from .single_alpha import Bootstrapped

# These two constants change only warnings. Past its end, a survival curve is known to lie between 0
# and its last value. That is close enough if the value is below this.
_NEGLIGIBLE_SURVIVAL = 0.05
# With fewer events than this for each selected feature, the training residuals are so small that
# the central 80% of a predicted curve held under 70% of new times in simulations.
_LEAST_EVENTS_PER_FEATURE = 5
# A log time within this of a step of the curve is at that step, whichever way it was rounded.
_ROUNDING = 1e-10


class CensoredRegressor(RegressorMixin, LinearModel):
    """What the estimators for censored times share. To the shared code, `data.y` is log time."""

    _loss_type = CensoredDatafit
    _rules: ClassVar[dict[str, Rule]] = {"alpha": RULES["alpha"] | one_of("bootstrap")}

    def _check(self, X: Matrix, y: Any, sample_weight: Any, /, **metadata: Any) -> Data:
        events = times = None
        if y is not None:
            events, times = read_outcomes("y", checks.lined_up(X, {"y": y})["y"])
        data = super()._check(X, times, sample_weight, **metadata)
        data.rows.require_two()
        outcomes = Outcomes(cast(Array, events), data.y)
        if not data.rows.take(outcomes.events).any():
            where = "" if data.rows.count == len(data.y) else " among the rows of positive weight"
            raise ValueError(
                f"y has no event{where}: every time is censored, so there is nothing to fit. The "
                "event column must be True or 1 where the event was observed."
            )
        given = cast(Given, data.given)._replace(y=outcomes.structured())
        return replace(data, y=log_times(data.y), events=events, given=given)

    def _obstacle_to_gcv(self) -> str:
        return "censored times"

    def _loss(self) -> CensoredDatafit:
        return CensoredDatafit(np.empty(0, dtype=bool))

    def _loss_on(self, data: Data, take: Callable[[Array], Array] | None = None) -> CensoredDatafit:
        events = cast(Array, data.events)
        return CensoredDatafit(take(events) if take else events)

    def _selection_model(self) -> "CensoredRankLasso":
        return CensoredRankLasso()

    def _store(self, task: Any, fit: Fit, data: Data) -> None:
        datafit = task.problem.datafit
        curve = datafit.survival_curve(fit.errors)
        if datafit.fit_intercept and not datafit.finds_median:
            # This is a fold's model, for a scorer.
            shift = curve.median()
            fit = fit._replace(intercept=fit.intercept + shift)
            curve = curve._replace(values=curve.values - shift)
        self.residual_survival_ = np.column_stack(curve)
        super()._store(task, fit, data)
        self.intercept_ = np.float64(self.intercept_)
        self._summary_facts["n_events"] = int(datafit.row_events.sum())
        self._summary_facts["hides_median"] = curve.hides_median

    def _warn_of_pitfalls(self, task: Any, fit: Fit, data: Data, tried: cautions.Tried) -> None:
        cautions.warn_if_events_tied(self._name(), task, fit, data, tried)
        if not self.fit_intercept and data.constant is None:
            centre = task.problem.datafit.survival_curve(fit.errors).median()
            cautions.warn_if_off_centre(self._name(), fit, data, centre)

    @property
    def flag_outliers(self) -> Any:
        """Not available, since a censored time shows only a lower bound on its error."""
        raise AttributeError(
            f"{self._name()} cannot flag outliers, since a censored time shows only a lower bound "
            "on its error. predict_survival_function tells how unusual a time is."
        )

    def predict(self, X: Matrix) -> Array:
        """Predict the median times, which are ``exp(X @ coef_ + intercept_)``.

        If censoring hides the median, there is a warning. The predictions are then lower bounds,
        all too small by the same factor, so their order is still right.

        Parameters
        ----------
        X : array-like, sparse matrix or Dask collection of shape (n_samples, n_features)
            The features.

        Returns
        -------
        ndarray of shape (n_samples,)
            The median times, in the unit of the training times.
        """
        log_medians = self._linear_predictions(X)
        curve = SurvivalCurve(*self.residual_survival_.T)
        if curve.hides_median and not ONLY_ORDER_MATTERS.get():
            warn(
                "Censoring hides the median time: the Kaplan-Meier curve of the residuals ends at "
                f"{curve.levels[-1]:.2f}, above one half. The predictions of {self._name()} are "
                "only lower bounds on the medians. Their order, coef_ and score are not affected, "
                "nor is predict_survival_function at times before the predicted ones."
            )
        with np.errstate(over="ignore"):
            return np.exp(log_medians)

    def predict_survival_function(self, X: Matrix, times: Any) -> Array:
        """Predict the probability that each row lasts beyond each time.

        All rows share one curve, ``residual_survival_``, whose time axis is stretched by
        ``exp(X @ coef_ + intercept_)``. If the largest residual is censored, that curve ends above
        0. Later times get its last value, which is an upper bound, with a warning if that value is
        above 0.05. There is also a warning if the model has more than one feature for every five
        events, since its probabilities are then too confident.

        Parameters
        ----------
        X : array-like, sparse matrix or Dask collection of shape (n_samples, n_features)
            The features.
        times : float or array-like of shape (n_times,)
            Nonnegative times, in the unit of the training times and in any order.

        Returns
        -------
        ndarray of shape (n_samples, n_times)
            The survival probabilities. A single number for ``times`` gives one column.
        """
        log_medians = self._linear_predictions(X)
        times = columns.read_complete("times", [times] if np.ndim(times) == 0 else times)
        times = columns.as_numbers("times", times, (self._time_units or {}).get("y"))
        if times.ndim != 1 or (times < 0).any():
            raise ValueError("times must be a nonnegative number, or a list of such numbers.")
        with np.errstate(divide="ignore"):
            errors = np.log(times) - log_medians[:, None] + _ROUNDING
        curve = SurvivalCurve(*self.residual_survival_.T)
        if curve.levels[-1] > _NEGLIGIBLE_SURVIVAL and (n_late := curve.count_beyond(errors)):
            warn(
                f"Censoring hides {n_late} of these {errors.size} survival probabilities, whose "
                "times are beyond what the training rows have shown. They are given as "
                f"{curve.levels[-1]:.2f}, which is only an upper bound. Ask for earlier times."
            )
        n_selected, n_events = np.count_nonzero(self.coef_), self._summary_facts["n_events"]
        if n_events < _LEAST_EVENTS_PER_FEATURE * n_selected:
            warn(
                f"{self._name()} has selected {n_selected} features with only {n_events} events, "
                "so it fits the training rows more closely than new ones. Its survival "
                "probabilities are too close to 0 and 1. A larger alpha makes them more reliable."
            )
        return curve.at(errors)

    @documented
    def score(self, X: Matrix, y: Any, sample_weight: Any = None) -> float:
        """Return Harrell's concordance, as :func:`~sklearn_rank.metrics.concordance_index` does.

        Parameters
        ----------
        {censored_data}
        {score_weight}

        Returns
        -------
        float
            The share of the pairs of rows that are predicted in the right order. It is 0.5 for a
            model without features, and at most 1.
        """
        predictions = self._linear_predictions(X)
        local = checks.lined_up(X, {"y": y, "sample_weight": sample_weight})
        return concordance_index(local["y"], predictions, sample_weight=local["sample_weight"])


@documented
class CensoredRankLasso(CensoredRegressor, Bootstrapped):
    """Sparse regression for right-censored times, which needs no tuning.

    This is the accelerated failure time model, in which ``log(time)`` is linear in the features.
    The errors may have any distribution, as long as it is the same in every row. With
    ``r = log(time) - X @ coef``, the fit minimises Gehan's rank loss plus a penalty::

        2 * sum(max(r[j] - r[i], 0) for events i and all rows j) / (n * (n - 1))
        + alpha * penalty(coef)

    Without censoring, that is the objective of :class:`RankLasso` on the log times. Censoring may
    depend on the features, but given them it must say nothing about the time of the event.

    ``y`` is a structured array as in scikit-survival, or a table or array with two columns, in
    either order. One column holds the positive times. The other is True or 1 where the event was
    observed, and False or 0 where the time is censored. Read more in :doc:`/survival`.

    Parameters
    ----------
    alpha : float, "auto" or "bootstrap", default="auto"
        The regularisation strength. To predict, use :class:`CensoredRankLassoCV`.

        - ``"auto"`` simulates a value that keeps noise features out of the model. With SCAD or
          MCP, the second stage of the fit may use a smaller value.
        - ``"bootstrap"`` repeats that simulation on the residuals of its fits, where ``"auto"``
          only rescales it. It is slower, and is what ``"auto"`` means if ``groups`` are given to
          ``fit``.
    {penalty}
    {standardize}
    {relax}
    {lower_confidence}
    {simulation}
    {rank_solver}
    {control}

    Attributes
    ----------
    {censored_fitted}

    References
    ----------
    Jin, Lin, Wei and Ying (2003), "Rank-based inference for the accelerated failure time model".

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_rank import CensoredRankLasso
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(200, 500))
    >>> lifetime = np.exp(X[:, 0] - X[:, 1] + 0.5 * rng.normal(size=200))
    >>> follow_up = rng.uniform(0, 5, 200)
    >>> y = np.column_stack([lifetime <= follow_up, np.minimum(lifetime, follow_up)])
    >>> model = CensoredRankLasso().fit(X, y)
    >>> model.coef_.nonzero()[0].tolist()
    [0, 1]
    >>> model.predict_survival_function(X[:5], times=[0.5, 1]).shape
    (5, 2)
    """

    def __init__(
        self,
        alpha: float | str = "auto",
        *,
        penalty: Any = "l1",
        relax: bool = False,
        fit_intercept: bool = True,
        standardize: bool = True,
        margin: float = 1.1,
        confidence: float = 0.9,
        n_draws: int = 500,
        solver: str = "auto",
        sieve: bool | str = True,
        tol: float = 1e-6,
        max_iter: int = 1000,
        warm_start: bool = False,
        random_state: Seed = 0,
        verbose: int = 0,
    ) -> None:
        self.alpha = alpha
        self.penalty = penalty
        self.relax = relax
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.margin = margin
        self.confidence = confidence
        self.n_draws = n_draws
        self.solver = solver
        self.sieve = sieve
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.random_state = random_state
        self.verbose = verbose

    def _simulate(self, problem: ConvexProblem, data: Data) -> tuple[float, Solution | None, bool]:
        """Return alpha, a rough fit there, and whether a nonconvex penalty may choose a smaller."""
        require_norm(problem.penalty, str(self.alpha))
        clusters = None
        if data.groups is not None:
            clusters = cluster_numbers(data.groups, data.rows, warn_if_few=True)
        is_plain = self.alpha == "auto" and clusters is None
        options = self.margin, self.confidence, self.n_draws, data.seed
        return *censored_alpha(problem, clusters, not is_plain, *options), is_plain

    def _choose_alpha(self, problem: ConvexProblem, data: Data, reuse: Reuse) -> tuple[float, bool]:
        if not isinstance(self.alpha, str):
            return super()._choose_alpha(problem, data, reuse)
        alpha, _, select = self._simulate(problem, data)
        return alpha, select

    def _solve(self, task: ConvexTask, data: Data, reuse: Reuse) -> Fit:
        if not isinstance(self.alpha, str) or hasattr(reuse.start, "coef_"):
            return super()._solve(task, data, reuse)
        return self._fit_at(task, data, *self._simulate(task.problem, data))


@documented
class CensoredRankLassoCV(CensoredRegressor, CrossValidated):
    """:class:`CensoredRankLasso` with ``alpha`` chosen by cross-validation.

    The default score is minus Gehan's loss over the pairs of all held-out rows, so a fold may have
    few events or none. A number of folds gives each its share of the events. A splitter receives
    the events as its ``y``, so ``StratifiedKFold`` works. A scorer receives a structured array with
    the fields ``event`` and ``time``, which scikit-learn's own scorers cannot use. A fold without
    an event to train on is left out.

    Parameters
    ----------
    {search}
    {penalty}
    {standardize}
    {relax}
    {rank_solver}
    {control}

    Attributes
    ----------
    {searched}
    {censored_fitted}

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_rank import CensoredRankLassoCV
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(100, 10))
    >>> lifetime = np.exp(X[:, 0] + rng.normal(size=100))
    >>> y = np.column_stack([lifetime <= 2, np.minimum(lifetime, 2)])
    >>> CensoredRankLassoCV().fit(X, y).score(X, y) > 0.7
    True
    """

    _single_alpha_type = CensoredRankLasso

    def __init__(
        self,
        *,
        alphas: Any = 30,
        eps: float | None = None,
        cv: Any = 5,
        scoring: Any = None,
        rule: str = "min",
        n_jobs: int | None = None,
        penalty: Any = "l1",
        relax: bool = False,
        fit_intercept: bool = True,
        standardize: bool = True,
        solver: str = "auto",
        sieve: bool | str = True,
        tol: float = 1e-6,
        max_iter: int = 1000,
        verbose: int = 0,
    ) -> None:
        self.alphas = alphas
        self.eps = eps
        self.cv = cv
        self.scoring = scoring
        self.rule = rule
        self.n_jobs = n_jobs
        self.penalty = penalty
        self.relax = relax
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.solver = solver
        self.sieve = sieve
        self.tol = tol
        self.max_iter = max_iter
        self.verbose = verbose

    def _check(self, X: Matrix, y: Any, sample_weight: Any, /, **metadata: Any) -> Data:
        if isinstance(self.scoring, str):
            raise ValueError(
                f"scikit-learn's named scorers, such as {self.scoring!r}, cannot score censored "
                "times. Use scoring=None, or sklearn_rank.metrics.concordance_scorer."
            )
        return super()._check(X, y, sample_weight, **metadata)

    def _fold_task(self, data: Data) -> Task:
        """The held-out loss pools the folds, so it must not see the noise in their medians."""
        task = self._task(data)
        task.problem.datafit.finds_median = False
        return cast(Task, task)


@documented
def censored_rank_lasso_path(
    X: Matrix,
    y: Any,
    *,
    alphas: Any = 30,
    eps: float | None = None,
    sample_weight: Any = None,
    **params: Any,
) -> Path:
    """Fit :class:`CensoredRankLasso` along a regularisation path.

    The coefficients and the intercepts are on the scale of log time. Where censoring hides the
    median, an intercept is only a lower bound.

    Parameters
    ----------
    {censored_data}
    {grid}
    {sample_weight}
    {path_result}

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_rank import censored_rank_lasso_path
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(100, 10))
    >>> lifetime = np.exp(X[:, 0] + rng.normal(size=100))
    >>> y = np.column_stack([lifetime <= 2, np.minimum(lifetime, 2)])
    >>> censored_rank_lasso_path(X, y, alphas=5).coefs.shape
    (10, 5)
    """
    return compute_path(CensoredRankLasso, params, X, y, sample_weight, alphas, eps)
