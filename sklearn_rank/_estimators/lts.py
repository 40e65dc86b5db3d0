"""The trimmed loss's estimators."""

from typing import Any

import numpy as np

from .._data import checks
from .._data.data import Data
from .._losses.trimmed import TrimmedLoss
from .._path import Path
from .._task import Fit, Task
from .._trimmed.alpha import (
    fit_automatically,
    has_spiky_columns,
    prefers_standard_deviation,
    reconsider_rows,
)
from .._trimmed.task import Options, Selection, TrimmedTask, worth_threads
from .._utils.progress import warn
from .._utils.statistics import OUTLIER_CUTOFF, Rows
from .._utils.typing import Matrix, Seed
from .base import Regressor, Reuse
from .docstrings import documented
from .path import compute_path
from .search import CrossValidated

# A search warns if refitting as alpha="auto" does would lower its errors by more than this share.
_AVOIDABLE_TO_WARN = 0.5


class _TrimmedModel(Regressor):
    support_fraction: float
    reweight: bool
    n_starts: int
    n_jobs: int | None

    _loss_type = TrimmedLoss

    def _loss(self) -> TrimmedLoss:
        return TrimmedLoss(self.support_fraction)

    def _check(self, X: Matrix, y: Any, sample_weight: Any, /, **metadata: Any) -> Data:
        if checks.is_dask(X):
            raise ValueError(
                f"{type(self).__name__} needs X in memory or memory-mapped, and does not collect "
                "a Dask array: pass X.compute(). Its starts can run on joblib's Dask backend."
            )
        return super()._check(X, y, sample_weight, **metadata)

    def _task(self, data: Data) -> TrimmedTask:
        # Only cross-validation gives weights, to mark the training rows.
        in_fold = data.sample_weight is not None
        rows = Rows(
            len(data.y), None if data.sample_weight is None else np.sign(data.sample_weight)
        )
        rows.require_two()
        options = Options(
            self.fit_intercept or data.constant is not None,
            self.standardize,
            self.support_fraction,
            self.reweight,
            self.n_starts,
            1 if in_fold else self.n_jobs,
            data.seed,
            rough_paths=isinstance(self, CrossValidated),
        )
        penalty = self._penalty()._scaled_to(data.y, rows)
        return TrimmedTask(data.source, data.y, rows, penalty, self._settings(), options)

    def _store(self, task: Task, fit: Fit, data: Data) -> None:
        self.raw_coef_, self.raw_intercept_ = fit.state.raw.coef, fit.state.raw.intercept
        self.inlier_mask_ = fit.state.kept
        super()._store(task, fit, data)

    def _outlier_rule(self, task: TrimmedTask, fit: Fit, data: Data) -> tuple[float, float]:
        return 0.0, max(OUTLIER_CUTOFF * self.scale_, task.refitter.rounding(fit.state.kept))


@documented
class SparseLTS(_TrimmedModel):
    """Sparse least trimmed squares: a lasso that ignores outliers in ``X`` and ``y``.

    The model is fitted to the rows that it can fit best. After the fit, ``outliers_`` marks the
    rows that lie far from it. With the residuals ``r = y - intercept - X @ coef`` and
    ``h = ceil(support_fraction * n_samples)``, the objective is::

        sum(sorted(r**2)[:h]) / (2 * h) + alpha * penalty(coef)

    The objective is not convex, so the result is the best local minimum that is found from many
    starting points. By default, the model is then fitted again on all the rows that lie close to
    it. The parameter ``lambda`` of R's robustHD, with ``normalize=FALSE``, equals ``2 * alpha``.

    Read more in :doc:`/trimming`.

    Parameters
    ----------
    alpha : float or "auto", default="auto"
        The regularisation strength. 0 gives ordinary least trimmed squares. ``"auto"`` chooses the
        value by leave-one-out errors, and selects no feature if ``y`` looks like pure noise. It
        also chooses the rows of the final fit, and may rescale or leave out features that are
        skewed or rarely nonzero. So passing ``alpha_`` back as a number can give another ``coef_``.
    {trimming}
    n_jobs : int, default=None
        The number of jobs among which the starting points are divided. It does not affect the
        result.
    warm_start : bool, default=False
        Whether to use the previous fit as one more starting point, if it had the same number of
        features.
    {penalty}
    {relax}
    {trimmed_solver}
    {control}

    Attributes
    ----------
    {trimmed}
    {fitted}

    References
    ----------
    Alfons, Croux and Gelper (2013), "Sparse least trimmed squares regression for analyzing
    high-dimensional large data sets".

    Yagishita (2024), "Fast algorithm for sparse least trimmed squares via trimmed-regularized
    reformulation".

    Examples
    --------
    >>> from sklearn_rank import SparseLTS
    >>> from sklearn_rank.datasets import make_contaminated
    >>> X, y, coef = make_contaminated(100, 50, leverage=True, random_state=0)
    >>> bool(SparseLTS().fit(X, y).outliers_[:10].all())
    True
    """

    def __init__(
        self,
        alpha: float | str = "auto",
        *,
        support_fraction: float = 0.75,
        reweight: bool = True,
        n_starts: int = 150,
        penalty: Any = "l1",
        relax: bool = False,
        fit_intercept: bool = True,
        standardize: bool = True,
        solver: str = "auto",
        sieve: bool | str = True,
        tol: float = 1e-6,
        max_iter: int = 1000,
        warm_start: bool = False,
        n_jobs: int | None = None,
        random_state: Seed = 0,
        verbose: int = 0,
    ) -> None:
        self.alpha = alpha
        self.support_fraction = support_fraction
        self.reweight = reweight
        self.n_starts = n_starts
        self.penalty = penalty
        self.relax = relax
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.solver = solver
        self.sieve = sieve
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _solve(self, task: TrimmedTask, data: Data, reuse: Reuse) -> Fit:
        starts = []
        if len(getattr(reuse.start, "raw_coef_", [])) == data.source.n_columns:
            starts = task.state_from(reuse.start.raw_coef_, reuse.start.raw_intercept_)
        if self.alpha == "auto":
            return fit_automatically(task, starts)
        return task.fit(float(self.alpha), starts)

    @documented
    def fit(self, X: Matrix, y: Any) -> "SparseLTS":  # type: ignore[override]
        """Fit the model.

        Parameters
        ----------
        {data}

        Returns
        -------
        self
            The fitted estimator.
        """
        return self._fit(X, y)


@documented
class SparseLTSCV(_TrimmedModel, CrossValidated):
    """:class:`SparseLTS` with ``alpha`` chosen by cross-validation.

    The default score is minus the held-out mean squared error, after each squared error has been
    capped at the ``support_fraction`` quantile of all of them. The cap keeps outliers from
    influencing the choice. The folds use fewer starting points than a single fit does.

    A capped error does not notice if a few rows are predicted very badly. There is a
    warning if ``SparseLTS()`` would predict far better than the final fit.

    In two cases, ``coef_`` differs from that of ``SparseLTS(alpha_)``. First, the final fit
    uses a different set of rows if that clearly lowers the leave-one-out error. Second, the
    features may be scaled by their standard deviations if ``alphas`` is an integer and many
    features are nearly constant except for a few spikes.

    Read more in :doc:`/trimming`.

    Parameters
    ----------
    {search}
    {trimming}
    {penalty}
    {relax}
    {trimmed_solver}
    {control}

    Attributes
    ----------
    {searched}
    {trimmed}
    {fitted}
    """

    _single_alpha_type = SparseLTS
    # Whether the paths and the final fit scale the columns by their standard deviations.
    _uses_standard_deviation = False

    def __init__(
        self,
        *,
        alphas: Any = 30,
        eps: float | None = None,
        cv: Any = 5,
        scoring: Any = None,
        rule: str = "min",
        n_jobs: int | None = None,
        support_fraction: float = 0.75,
        reweight: bool = True,
        n_starts: int = 150,
        penalty: Any = "l1",
        relax: bool = False,
        fit_intercept: bool = True,
        standardize: bool = True,
        solver: str = "auto",
        sieve: bool | str = True,
        tol: float = 1e-6,
        max_iter: int = 1000,
        random_state: Seed = 0,
        verbose: int = 0,
    ) -> None:
        self.alphas = alphas
        self.eps = eps
        self.cv = cv
        self.scoring = scoring
        self.rule = rule
        self.n_jobs = n_jobs
        self.support_fraction = support_fraction
        self.reweight = reweight
        self.n_starts = n_starts
        self.penalty = penalty
        self.relax = relax
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.solver = solver
        self.sieve = sieve
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
        self.verbose = verbose

    def _prefers_standard_deviation(self, task: TrimmedTask, data: Data) -> bool:
        # Values of alpha that the user gives must mean what they mean in SparseLTS.
        if np.ndim(self.alphas) or not has_spiky_columns(task):
            return False
        # The automatic fit needs a norm, so the lasso decides for the other penalties.
        judge = self if task.penalty._is_norm() else self._copy(penalty="l1")
        return prefers_standard_deviation(judge._task(data))

    def _rescaled(self, task: TrimmedTask) -> TrimmedTask:
        return task.by_standard_deviation() if self._uses_standard_deviation else task

    def _path_task(self, data: Data) -> Task:
        return self._rescaled(self._task(data))

    def _solve(self, task: Any, data: Data, reuse: Reuse) -> Fit:
        self._uses_standard_deviation = self._prefers_standard_deviation(task, data)
        searched = self._rescaled(task)
        fit = super()._solve(searched, data, reuse)
        if not self.reweight:
            return fit
        # The capped score cannot see wild predictions of a minority of the rows.
        fit, share = reconsider_rows(searched, fit)
        if searched is not task:
            # The raw fit and `objective_` keep the robust scales.
            starts = task.state_from(fit.coef, fit.intercept)
            fit = task.fit(fit.alpha, starts, Selection(fit.state.used, fit.coef, searched.scale))
        chosen = self.alphas_ == fit.alpha
        self.coef_path_[:, chosen], self.intercept_path_[chosen] = fit.coef[:, None], fit.intercept
        if share > _AVOIDABLE_TO_WARN:
            warn(
                f"{type(self).__name__} predicts some rows far worse than need be, which its "
                "capped score cannot see. Taking back rows that it trims, or leaving out skewed "
                f"columns, lowers the leave-one-out absolute error by {share:.0%}. "
                "SparseLTS(alpha='auto') does both."
            )
        return fit

    def _worth_threads(self, data: Data) -> bool:
        return worth_threads(data.source, len(data.y))

    @documented
    def fit(  # type: ignore[override]
        self, X: Matrix, y: Any, groups: Any = None, **params: Any
    ) -> "SparseLTSCV":
        """Choose ``alpha`` by cross-validation, and then fit all the data with it.

        Parameters
        ----------
        {data}
        {groups}
        {routed}

        Returns
        -------
        self
            The fitted estimator.
        """
        return self._fit(X, y, groups=groups, **params)


@documented
def sparse_lts_path(
    X: Matrix, y: Any, *, alphas: Any = 30, eps: float | None = None, **params: Any
) -> Path:
    """Fit :class:`SparseLTS` along a regularisation path.

    This is faster than separate fits, because the rows that are kept at one ``alpha`` serve as
    starting points at the neighbouring values.

    Parameters
    ----------
    {data}
    {grid}
    {path_result}
    """
    return compute_path(SparseLTS, params, X, y, None, alphas, eps)
