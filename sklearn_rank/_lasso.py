"""The squared loss's estimators."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ._base import ConvexModel, Regressor, SingleLevel
from ._cv import WeightedSearch
from ._docstrings import documented
from ._families import Squares
from ._path import Path, compute_path
from ._progress import warn_if_unconverged
from ._statistics import root_mean_square
from ._task import ConvexTask
from ._typing import Array, Matrix


class _LassoModel(Regressor, ConvexModel):
    _family_type = Squares

    def _held_out_score(self, y: Array, scores: Array, weights: Array | None) -> float:
        return -float(np.average((y - scores) ** 2, weights=weights))


@documented
@dataclass(kw_only=True, repr=False, eq=False)
class SievedLasso(SingleLevel, _LassoModel):
    """Least squares with any penalty; with the default one, scikit-learn's ``Lasso``.

    It minimises::

        norm(y - intercept - X @ coef)**2 / (2 * n) + alpha * penalty(coef)

    Parameters
    ----------
    alpha : float or "auto", default=1.0
        The penalty level. ``"auto"`` is the one that gives the tuning-free :class:`SqrtLasso`.
    {penalty}
    {raw_scale}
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
    Yuan, Lin, Sun and Toh, "Adaptive sieving: A dimension reduction technique for sparse
    optimization problems".

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_rank import SievedLasso
    >>> from sklearn_rank.penalties import Slope
    >>> slope = Slope(np.array([3, 2, 1, 0.5]) / 4)
    >>> model = SievedLasso(1.0, penalty=slope, fit_intercept=False)
    >>> model.fit(np.eye(4), [9, 7, 4, 1]).coef_.round(4).tolist()
    [6.0, 5.0, 3.0, 0.5]
    """

    alpha: float | str = field(default=1.0, kw_only=False)
    standardize: bool = False

    def _automatic_alpha(self, task: ConvexTask, seed: int) -> float:
        level = super()._automatic_alpha(task, seed)
        pilot = task.with_sqrt_loss().solve_convex(level, None)
        warn_if_unconverged(pilot.gap, self.tol, "The estimate of the noise level")
        return level * root_mean_square(pilot.residual)


@documented
@dataclass(kw_only=True, repr=False, eq=False)
class SievedLassoCV(WeightedSearch, _LassoModel):
    """:class:`SievedLasso` at the level with the least held-out mean squared error.

    Parameters
    ----------
    {search}
    {penalty}
    {raw_scale}
    {relax}
    {solver}
    {control}

    Attributes
    ----------
    {searched}
    {fitted}
    """

    standardize: bool = False

    _single_level_type = SievedLasso


@documented
def sieved_lasso_path(
    X: Matrix,
    y: Any,
    *,
    alphas: Any = 30,
    eps: float | None = None,
    sample_weight: Any = None,
    **params: Any,
) -> Path:
    """Fit :class:`SievedLasso` at many levels, starting each from the last.

    Parameters
    ----------
    {data}
    {grid}
    {sample_weight}
    {path_result}
    """
    return compute_path(SievedLasso, params, X, y, sample_weight, alphas, eps)
