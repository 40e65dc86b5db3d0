"""The square-root loss's estimators."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ._base import ConvexModel, Regressor, SingleLevel
from ._cv import WeightedSearch
from ._docstrings import documented
from ._families import SquareRoot
from ._path import Path, compute_path
from ._typing import Array, Matrix
from ._validation import RULES, Rule, one_of


class _SqrtModel(Regressor, ConvexModel):
    _family_type = SquareRoot

    def _held_out_score(self, y: Array, scores: Array, weights: Array | None) -> float:
        return -float(np.sqrt(np.average((y - scores) ** 2, weights=weights)))


@documented
@dataclass(kw_only=True, repr=False, eq=False)
class SqrtLasso(SingleLevel, _SqrtModel):
    """The square-root lasso, whose penalty level does not depend on the noise level.

    It minimises::

        norm(y - intercept - X @ coef) / sqrt(n) + alpha * penalty(coef)

    It suits light-tailed errors, and also converges when the residual goes to zero.

    Parameters
    ----------
    alpha : float, "auto" or "asymptotic", default="auto"
        The penalty level. ``"auto"`` simulates one that keeps noise features out.
        ``"asymptotic"`` is ``margin * norm.ppf(1 - (1 - confidence) / (2 * p)) / sqrt(n)``, an
        upper bound on it for the L1 norm and standardised columns.
    {penalty}
    {standardize}
    {relax}
    {confidence}
    {simulation}
    {solver}
    {control}

    Attributes
    ----------
    {fitted}

    References
    ----------
    Sun, "A majorized proximal point dual Newton algorithm for nonconvex statistical optimization
    problems".

    Examples
    --------
    >>> from sklearn_rank import SqrtLasso
    >>> from sklearn_rank.datasets import make_equicorrelated
    >>> X, y, coef = make_equicorrelated(200, 1000, random_state=0)
    >>> SqrtLasso(penalty="scad").fit(X, y).coef_.nonzero()[0].tolist()
    [0, 1, 2]
    """

    _rules: ClassVar[dict[str, Rule]] = {"alpha": RULES["alpha"] | one_of("asymptotic")}


@documented
@dataclass(kw_only=True, repr=False, eq=False)
class SqrtLassoCV(WeightedSearch, _SqrtModel):
    """:class:`SqrtLasso` at the level with the least held-out root mean squared error.

    Parameters
    ----------
    {search}
    {penalty}
    {standardize}
    {relax}
    {solver}
    {control}

    Attributes
    ----------
    {searched}
    {fitted}
    """

    _single_level_type = SqrtLasso


@documented
def sqrt_lasso_path(
    X: Matrix,
    y: Any,
    *,
    alphas: Any = 30,
    eps: float | None = None,
    sample_weight: Any = None,
    **params: Any,
) -> Path:
    """Fit :class:`SqrtLasso` at many levels, starting each from the last.

    Parameters
    ----------
    {data}
    {grid}
    {sample_weight}
    {path_result}
    """
    return compute_path(SqrtLasso, params, X, y, sample_weight, alphas, eps)
