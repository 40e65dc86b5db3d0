"""The rank loss's estimators."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ._base import ConvexModel, Regressor, SingleLevel
from ._cv import WeightedSearch
from ._docstrings import documented
from ._families import Rank
from ._path import Path, compute_path
from ._statistics import Rows
from ._typing import Array, Matrix
from ._validation import Rule, one_of
from .metrics import rank_dispersion


class _RankModel(Regressor, ConvexModel):
    _family_type = Rank
    _rules: ClassVar[dict[str, Rule]] = {"solver": one_of("auto", *Rank.solvers)}

    def _held_out_score(self, y: Array, scores: Array, weights: Array | None) -> float:
        if Rows(len(y), weights).total <= 1:
            # One row has no pairs, as in leave-one-out.
            return -float(np.average(np.abs(y - scores), weights=weights))
        return -rank_dispersion(y, scores, sample_weight=weights)


@documented
@dataclass(kw_only=True, repr=False, eq=False)
class RankLasso(SingleLevel, _RankModel):
    """Sparse regression that resists heavy tails and needs no tuning.

    With ``r = y - X @ coef``, it minimises the Wilcoxon rank loss plus a penalty::

        sum(abs(r[i] - r[j]) for i != j) / (n * (n - 1)) + alpha * penalty(coef)

    The intercept is the median of ``r``. The loss resists outliers in ``y``; for outliers in
    ``X``, use :class:`SparseLTS`.

    Parameters
    ----------
    alpha : float or "auto", default="auto"
        The penalty level. ``"auto"`` simulates one that keeps noise features out, whatever the
        law of the errors. With SCAD or MCP it also chooses the second stage's level.
    {penalty}
    {standardize}
    {relax}
    confidence : float, default=0.9
        The quantile that the automatic level is based on.
    {simulation}
    {rank_solver}
    {control}

    Attributes
    ----------
    {fitted}

    References
    ----------
    Bai and Li, "A Highly Efficient Adaptive-Sieving-Based Algorithm for the High-Dimensional
    Rank Lasso Problem".

    Examples
    --------
    >>> from sklearn_rank import RankLasso
    >>> from sklearn_rank.datasets import make_toeplitz
    >>> X, y, coef = make_toeplitz(200, 1000, noise="cauchy", random_state=0)
    >>> RankLasso().fit(X, y).coef_.nonzero()[0].tolist()
    [0, 1, 2]
    """

    confidence: float = 0.9


@documented
@dataclass(kw_only=True, repr=False, eq=False)
class RankLassoCV(WeightedSearch, _RankModel):
    """:class:`RankLasso` at the level with the least held-out rank dispersion.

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
    {fitted}

    Examples
    --------
    >>> from sklearn_rank import RankLassoCV
    >>> from sklearn_rank.datasets import make_toeplitz
    >>> X, y, coef = make_toeplitz(100, 50, noise="t", random_state=0)
    >>> RankLassoCV(rule="1se").fit(X, y).cv_scores_.shape
    (30, 5)
    """

    _single_level_type = RankLasso


@documented
def rank_lasso_path(
    X: Matrix,
    y: Any,
    *,
    alphas: Any = 30,
    eps: float | None = None,
    sample_weight: Any = None,
    **params: Any,
) -> Path:
    """Fit :class:`RankLasso` at many levels, starting each from the last.

    Parameters
    ----------
    {data}
    {grid}
    {sample_weight}
    {path_result}

    Examples
    --------
    >>> from sklearn_rank import rank_lasso_path
    >>> from sklearn_rank.datasets import make_toeplitz
    >>> X, y, coef = make_toeplitz(100, 50, random_state=0)
    >>> rank_lasso_path(X, y, alphas=10).coefs.shape
    (50, 10)
    """
    return compute_path(RankLasso, params, X, y, sample_weight, alphas, eps)
