"""The squared loss's estimators."""

from typing import Any

from .._convex.problem import ConvexProblem
from .._convex.task import ConvexTask
from .._data.checks import Data
from .._losses.squares import SquaredDatafit
from .._path import Path
from .._utils.progress import warn_if_unconverged
from .._utils.statistics import root_mean_square
from .._utils.typing import Matrix, Seed
from . import held_out
from .base import Regressor
from .convex import convex_task
from .docstrings import documented
from .path import compute_path
from .search import SMOOTH_ENTRIES_FOR_THREADS, CrossValidated
from .single_alpha import SingleAlpha


@documented
class SievedLasso(Regressor, SingleAlpha):
    """Least squares with any penalty; with the default one, scikit-learn's ``Lasso``.

    It minimises::

        norm(y - intercept - X @ coef)**2 / (2 * n) + alpha * penalty(coef)

    It does not standardise the features by default.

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
    Yuan, Lin, Sun and Toh (2023), "Adaptive sieving: A dimension reduction technique for sparse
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

    def __init__(
        self,
        alpha: float | str = 1.0,
        *,
        penalty: Any = "l1",
        relax: bool = False,
        fit_intercept: bool = True,
        standardize: bool = False,
        margin: float = 1.1,
        confidence: float = 0.95,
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

    def _task(self, data: Data) -> ConvexTask:
        return convex_task(self, SquaredDatafit, data)

    def _automatic_alpha(self, problem: ConvexProblem, seed: int) -> float:
        level = super()._automatic_alpha(problem, seed)
        pilot = problem.with_sqrt_loss().solve_convex(level, None)
        warn_if_unconverged(pilot.gap, self.tol, "The estimate of the noise level")
        return level * root_mean_square(pilot.residual)


@documented
class SievedLassoCV(Regressor, CrossValidated):
    """:class:`SievedLasso` at the level with the least held-out mean squared error.

    It does not standardise the features by default.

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

    _single_alpha_type = SievedLasso
    _entries_for_threads = SMOOTH_ENTRIES_FOR_THREADS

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
        standardize: bool = False,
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

    def _task(self, data: Data) -> ConvexTask:
        return convex_task(self, SquaredDatafit, data)

    def _held_out_error(self) -> held_out.HeldOutError:
        return held_out.MeanSquaredError()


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
