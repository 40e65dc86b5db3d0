"""The squared loss's estimators."""

from typing import Any, ClassVar

from .._convex.problem import ConvexProblem
from .._data.data import Data
from .._losses.squares import SquaredDatafit
from .._path import Path
from .._utils.progress import warn_if_unconverged
from .._utils.rules import Rule
from .._utils.statistics import root_mean_square
from .._utils.typing import Matrix, Seed
from .base import Reuse
from .docstrings import documented
from .gcv import GCV_ALPHA, GCVTuned
from .path import compute_path
from .search import CrossValidated
from .sqrt import SquaresRegressor


@documented
class SievedLasso(SquaresRegressor, GCVTuned):
    """Least squares with any penalty. With the default one, it is scikit-learn's ``Lasso``.

    It minimises::

        norm(y - intercept - X @ coef)**2 / (2 * n) + alpha * penalty(coef)

    It does not standardise the features by default.

    Parameters
    ----------
    alpha : float, "auto" or "gcv", default=1.0
        The regularisation strength. ``"auto"`` is for selecting features: it takes the value at
        which the fit equals that of the tuning-free :class:`SqrtLasso`. ``"gcv"`` is for
        predicting: it takes the value with the least estimated error on new rows, by generalised
        cross-validation. That needs a convex penalty and ``relax=False``.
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
    {gcv}
    {responses}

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

    _loss_type = SquaredDatafit
    _rules: ClassVar[dict[str, Rule]] = {"alpha": GCV_ALPHA}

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

    def _choose_alpha(self, problem: ConvexProblem, data: Data, reuse: Reuse) -> tuple[float, bool]:
        alpha, select = super()._choose_alpha(problem, data, reuse)
        if self.alpha != "auto":
            return alpha, select
        # The simulated alpha is that of the square-root lasso. Its residual converts it.
        sqrt_problem = problem.with_sqrt_loss()
        pilot = sqrt_problem.solve_convex(alpha, None)
        advice = [sqrt_problem.advice(pilot)]
        warn_if_unconverged(pilot.gap, self.tol, "The estimate of the noise level", advice)
        return alpha * root_mean_square(pilot.residual), select


@documented
class SievedLassoCV(SquaresRegressor, CrossValidated):
    """:class:`SievedLasso` with ``alpha`` chosen by cross-validation.

    The default score is minus the held-out mean squared error.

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
    {responses}
    """

    _loss_type = SquaredDatafit
    _single_alpha_type = SievedLasso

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
    """Fit :class:`SievedLasso` along a regularisation path.

    Parameters
    ----------
    {data}
    {grid}
    {sample_weight}
    {path_result}
    """
    return compute_path(SievedLasso, params, X, y, sample_weight, alphas, eps)
