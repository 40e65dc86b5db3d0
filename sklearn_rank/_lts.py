"""The trimmed loss's estimators."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from . import _validation
from ._base import ConvexModel, Regressor
from ._cv import CrossValidated
from ._docstrings import documented
from ._path import Path, compute_path
from ._statistics import Rows
from ._task import Fit
from ._trimmed_level import fit_automatically
from ._trimmed_task import Options, TrimmedTask, worth_threads
from ._typing import Array, Matrix, Seed
from ._validation import Data
from .metrics import trimmed_rmse
from .penalties import _resolve


@dataclass(kw_only=True, repr=False, eq=False)
class _TrimmedModel(Regressor, ConvexModel):
    support_fraction: float = 0.75
    reweight: bool = True
    n_starts: int = 150
    n_jobs: int | None = None
    random_state: Seed = 0

    def _check(self, X: Matrix, y: Any, sample_weight: Any) -> Data:
        if _validation.is_dask(X):
            raise ValueError(
                f"{type(self).__name__} needs X in memory or memory-mapped, and does not collect "
                "a Dask array: pass X.compute(). Its starts can run on joblib's Dask backend."
            )
        return super()._check(X, y, sample_weight)

    def _task(self, data: Data) -> TrimmedTask:  # type: ignore[override]
        # Only cross-validation gives weights, to mark the training rows.
        in_fold = data.sample_weight is not None
        rows = Rows(
            len(data.y), None if data.sample_weight is None else np.sign(data.sample_weight)
        )
        rows.require_two()
        options = Options(
            self.fit_intercept,
            self.standardize,
            self.support_fraction,
            self.reweight,
            self.n_starts,
            1 if in_fold else self.n_jobs,
            data.seed,
        )
        return TrimmedTask(
            data.source, data.y, rows, _resolve(self.penalty), self._settings(), options
        )

    def _held_out_score(self, y: Array, scores: Array, weights: Array | None) -> float:
        return -trimmed_rmse(y, scores, support_fraction=self.support_fraction)

    def _store_errors(self, fit: Fit, data: Data) -> None:
        self.raw_coef_, self.raw_intercept_ = fit.state.raw.coef, fit.state.raw.intercept
        self.inlier_mask_, self.scale_ = fit.state.inliers, fit.state.scale
        self._cutoff = fit.state.cutoff
        self.outliers_ = np.abs(fit.errors) > self._cutoff
        self._n_outliers = int(self.outliers_.sum())

    @documented
    def flag_outliers(self, X: Matrix, y: Any) -> Array:
        """Flag the rows whose error exceeds 2.2414 times ``scale_``.

        Parameters
        ----------
        {data}

        Returns
        -------
        ndarray of shape (n_samples,)
            True for an outlier. On the training data this is ``outliers_``.
        """
        predictions = self.predict(X)
        return np.abs(_validation.check_y(self, y, predictions) - predictions) > self._cutoff


@documented
@dataclass(kw_only=True, repr=False, eq=False)
class SparseLTS(_TrimmedModel):
    """Sparse least trimmed squares, which resists outliers in ``X`` and ``y`` and finds them.

    With ``r = y - intercept - X @ coef`` and ``h = ceil(support_fraction * n)``, it minimises::

        sum(sorted(r**2)[:h]) / (2 * h) + alpha * penalty(coef)

    The objective is not convex: the result is the best local optimum of a search from many
    starts. robustHD's ``lambda`` (with ``normalize=FALSE``) is ``2 * alpha``.

    Parameters
    ----------
    alpha : float or "auto", default="auto"
        The penalty level; 0 is plain least trimmed squares. ``"auto"`` sets it from the noise
        level, which is estimated along a path by leave-one-out errors. Those errors, rather
        than the trimmed fit's, then also choose the rows for reweighting.
    {trimming}
    n_jobs : int, default=None
        The number of joblib jobs. It does not affect the result.
    warm_start : bool, default=False
        Whether to add the previous fit to the starts, if its shape allows.
    {penalty}
    {relax}
    {solver}
    {control}

    Attributes
    ----------
    {trimmed}
    {fitted}

    References
    ----------
    Alfons, Croux and Gelper, "Sparse least trimmed squares regression for analyzing
    high-dimensional large data sets".

    Yagishita, "Fast algorithm for sparse least trimmed squares via trimmed-regularized
    reformulation".

    Examples
    --------
    >>> from sklearn_rank import SparseLTS
    >>> from sklearn_rank.datasets import make_contaminated
    >>> X, y, coef = make_contaminated(100, 50, leverage=True, random_state=0)
    >>> bool(SparseLTS().fit(X, y).outliers_[:10].all())
    True
    """

    alpha: float | str = field(default="auto", kw_only=False)
    warm_start: bool = False

    def _solve(self, task: TrimmedTask, data: Data) -> Fit:
        starts = []
        if self.warm_start and len(getattr(self, "raw_coef_", [])) == data.source.n_columns:
            starts = task.state_from(self.raw_coef_, self.raw_intercept_)
        if self.alpha == "auto":
            return fit_automatically(task, starts)
        return task.fit(float(self.alpha), starts)

    @documented
    def fit(self, X: Matrix, y: Any) -> "SparseLTS":
        """Fit the model.

        Parameters
        ----------
        {data}

        Returns
        -------
        self
            The fitted estimator.
        """
        return self._fit(self._check(X, y, None))


@documented
@dataclass(kw_only=True, repr=False, eq=False)
class SparseLTSCV(CrossValidated, _TrimmedModel):
    """:class:`SparseLTS` at the level with the least held-out trimmed root mean squared error.

    Parameters
    ----------
    {search}
    {trimming}
    {penalty}
    {relax}
    {solver}
    {control}

    Attributes
    ----------
    {searched}
    {trimmed}
    {fitted}
    """

    def _worth_threads(self, data: Data) -> bool:
        return worth_threads(data.source, len(data.y))

    @documented
    def fit(self, X: Matrix, y: Any, groups: Any = None) -> "SparseLTSCV":
        """Choose the penalty level, then fit all the data at it.

        Parameters
        ----------
        {data}
        {groups}

        Returns
        -------
        self
            The fitted estimator.
        """
        return self._fit(self._check(X, y, None)._replace(groups=groups))


@documented
def sparse_lts_path(
    X: Matrix, y: Any, *, alphas: Any = 30, eps: float | None = None, **params: Any
) -> Path:
    """Fit :class:`SparseLTS` at many levels, which share the subsets that they find.

    Parameters
    ----------
    {data}
    {grid}
    {path_result}
    """
    return compute_path(SparseLTS, params, X, y, None, alphas, eps)
