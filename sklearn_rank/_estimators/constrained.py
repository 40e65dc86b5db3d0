"""The least penalty within a bound on the error."""

from typing import Any, ClassVar

import numpy as np

from .._convex.error_bound import fit_within, noise_level
from .._convex.problem import ConvexProblem
from .._convex.task import ConvexTask
from .._data.data import Data
from .._losses.squares import SqrtDatafit
from .._task import Fit
from .._utils.rules import Rule, one_of
from .._utils.typing import Seed
from ..penalties import L1
from .base import Regressor, Reuse
from .docstrings import documented
from .sqrt import SqrtLasso


@documented
class ConstrainedLasso(Regressor):
    """The fit with the smallest penalty among those whose error is within a bound.

    It minimises ``penalty(coef)`` subject to::

        norm(y - intercept - X @ coef) / sqrt(n) <= max_rmse

    It does not standardise the features by default.

    Parameters
    ----------
    max_rmse : float or "auto", default="auto"
        The bound on the root mean squared error. 0 gives basis pursuit. ``"auto"`` estimates the
        noise level from a relaxed tuning-free :class:`SqrtLasso`. The bound is met to a relative
        tolerance of ``tol``; a bound below a thousandth of the spread of ``y`` counts as that much.
    penalty : {"l1", "slope"} or convex penalty object, default="l1"
        See :mod:`sklearn_rank.penalties`.
    fit_intercept : bool, default=True
        Whether to fit an unpenalised intercept.
    {raw_scale}
    {relax}
    random_state : int, NumPy generator or None, default=0
        The seed of the estimate of the noise level.
    solver : {"auto", "ppdna", "alm"}, default="auto"
        The method for each of a sequence of square-root lasso problems, as in :class:`SqrtLasso`.
        ``"auto"`` starts with first-order steps, and moves on when progress is slow.
    {control}

    Attributes
    ----------
    max_rmse_ : float
        The bound used.
    {fitted}

    Notes
    -----
    ``objective_`` is the penalty alone. ``alpha_`` is the value at which :class:`SqrtLasso` has
    the same solution, or infinity if the bound does not bind.

    Examples
    --------
    >>> from sklearn_rank import ConstrainedLasso
    >>> from sklearn_rank.datasets import make_toeplitz
    >>> X, y, coef = make_toeplitz(30, 100, noise_scale=0, random_state=0)
    >>> bool(abs(ConstrainedLasso(0).fit(X, y).coef_ - coef).max() < 1e-6)
    True
    """

    _loss_type = SqrtDatafit
    _rules: ClassVar[dict[str, Rule]] = {"solver": one_of("auto", "ppdna", "alm")}

    def __init__(
        self,
        max_rmse: float | str = "auto",
        *,
        penalty: Any = "l1",
        relax: bool = False,
        fit_intercept: bool = True,
        standardize: bool = False,
        solver: str = "auto",
        sieve: bool | str = True,
        tol: float = 1e-6,
        max_iter: int = 1000,
        random_state: Seed = 0,
        verbose: int = 0,
    ) -> None:
        self.max_rmse = max_rmse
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

    def _bound(self, problem: ConvexProblem, data: Data) -> float:
        if self.max_rmse != "auto":
            return float(self.max_rmse)
        excluded = problem.penalty._excluded(data.source.n_columns)
        penalty = L1(np.where(excluded, np.inf, 1.0), problem.penalty._is_positive())
        pilot = SqrtLasso(penalty=penalty, fit_intercept=self.fit_intercept)
        pilot_problem = pilot._task(data).problem
        return noise_level(pilot_problem, pilot._choose_alpha(pilot_problem, data, Reuse())[0])

    def _solve(self, task: ConvexTask, data: Data, reuse: Reuse) -> Fit:
        if not (penalty := task.problem.penalty)._is_convex:
            raise ValueError(f"penalty must be convex here; use SqrtLasso for {penalty}.")
        self.max_rmse_ = self._bound(task.problem, data)
        return fit_within(task.problem, self.max_rmse_)
