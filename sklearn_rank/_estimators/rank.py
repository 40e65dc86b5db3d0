"""The rank loss's estimators."""

from typing import Any, ClassVar

from .._convex.task import ConvexTask
from .._data.checks import Data
from .._losses.rank import RankDatafit
from .._path import Path
from .._utils.rules import FLAG, Rule, one_of
from .._utils.statistics import Rows
from .._utils.threads import single_threaded_blas
from .._utils.typing import Array, Matrix, Seed
from . import held_out
from .base import Regressor
from .convex import convex_task
from .docstrings import documented
from .leverage import leverage_weights
from .path import compute_path
from .search import CrossValidated
from .single_alpha import BOOTSTRAPPED_ALPHA, Bootstrapped


class RankRegressor(Regressor):
    """What the rank loss's estimators share."""

    resist_leverage: bool
    _rules: ClassVar[dict[str, Rule]] = {
        "resist_leverage": FLAG,
        "alpha": BOOTSTRAPPED_ALPHA,
        "solver": one_of("auto", "alm", "ppdna"),
    }

    def _task(self, data: Data) -> ConvexTask:
        return convex_task(self, RankDatafit, data)

    def _resisting_weights(self, data: Data) -> tuple[Array, Array]:
        """Return the leverage weights, and their product with the sample weights.

        The product keeps the total of the sample weights, which sets the scale of the loss.
        """
        rows = Rows(len(data.y), data.sample_weight)
        excluded = self._penalty()._excluded(data.source.n_columns)
        with single_threaded_blas():
            factors = leverage_weights(data.source, data.y, rows, excluded)
        product = factors * rows.on_all_rows(rows.weights)
        return factors, product * (rows.total / product.sum())

    def _check(self, X: Matrix, y: Any, sample_weight: Any) -> Data:
        data = super()._check(X, y, sample_weight)
        self.__dict__.pop("leverage_weights_", None)
        if not self.resist_leverage:
            return data
        self.leverage_weights_, weights = self._resisting_weights(data)
        return data._replace(sample_weight=weights)


@documented
class RankLasso(RankRegressor, Bootstrapped):
    """Sparse regression that resists heavy tails and needs no tuning.

    With ``r = y - X @ coef``, it minimises the Wilcoxon rank loss plus a penalty::

        sum(abs(r[i] - r[j]) for i != j) / (n * (n - 1)) + alpha * penalty(coef)

    The intercept is the median of ``r``. So the model does not predict a mean, and it predicts each
    row's median if the errors have one law in all rows. The loss resists outliers in ``y`` and,
    with ``resist_leverage=True``, outliers in ``X``.

    Parameters
    ----------
    {alpha}
    {penalty}
    {standardize}
    {relax}
    resist_leverage : bool, default=False
        Whether to weigh down the rows that are far from the others in ``X`` and off a trimmed fit,
        so that the fit resists outliers in the features too.
    confidence : float, default=0.9
        The quantile that the automatic level is based on.
    {simulation}
    {rank_solver}
    {control}

    Attributes
    ----------
    {fitted}
    leverage_weights_ : ndarray of shape (n_samples,)
        With ``resist_leverage``, the factor on each row's weight, from 0 to 1.

    References
    ----------
    Wang, Peng, Bradic, Li and Wu (2020), "A Tuning-free Robust and Efficient Approach to
    High-dimensional Regression".

    Bai and Li (2022), "A Highly Efficient Adaptive-Sieving-Based Algorithm for the
    High-Dimensional RankDatafit Lasso Problem".

    Wang and Li (2009), "Weighted Wilcoxon-type Smoothly Clipped Absolute Deviation Method".

    Chang, McKean, Naranjo and Sheather (1999), "High-breakdown rank regression".

    Examples
    --------
    >>> from sklearn_rank import RankLasso
    >>> from sklearn_rank.datasets import make_toeplitz
    >>> X, y, coef = make_toeplitz(200, 1000, noise="cauchy", random_state=0)
    >>> RankLasso().fit(X, y).coef_.nonzero()[0].tolist()
    [0, 1, 2]
    """

    def __init__(
        self,
        alpha: float | str = "auto",
        *,
        penalty: Any = "l1",
        relax: bool = False,
        resist_leverage: bool = False,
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
        self.resist_leverage = resist_leverage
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


@documented
class RankLassoCV(RankRegressor, CrossValidated):
    """:class:`RankLasso` at the level with the least held-out rank dispersion.

    Parameters
    ----------
    {search}
    {penalty}
    {standardize}
    {relax}
    resist_leverage : bool, default=False
        Whether to weigh down the rows that are far from the others in ``X`` and off a trimmed fit,
        so that the fit resists outliers in the features too. Held-out rows are scored with the
        same weights.
    {rank_solver}
    {control}

    Attributes
    ----------
    {searched}
    {fitted}
    leverage_weights_ : ndarray of shape (n_samples,)
        With ``resist_leverage``, the factor on each row's weight, from 0 to 1.

    Examples
    --------
    >>> from sklearn_rank import RankLassoCV
    >>> from sklearn_rank.datasets import make_toeplitz
    >>> X, y, coef = make_toeplitz(100, 50, noise="t", random_state=0)
    >>> RankLassoCV(rule="1se").fit(X, y).cv_scores_.shape
    (30, 5)
    """

    _single_alpha_type = RankLasso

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
        resist_leverage: bool = False,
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
        self.resist_leverage = resist_leverage
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.solver = solver
        self.sieve = sieve
        self.tol = tol
        self.max_iter = max_iter
        self.verbose = verbose

    def _held_out_error(self) -> held_out.HeldOutError:
        return held_out.RankDispersion()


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
