"""The rank loss's estimators."""

from dataclasses import replace
from typing import Any, ClassVar

from .._data.data import Data
from .._losses.rank import RankDatafit
from .._path import Path
from .._utils.rules import FLAG, Rule
from .._utils.threads import single_threaded_blas
from .._utils.typing import Matrix, Seed
from .docstrings import documented
from .gcv import BOOTSTRAP_OR_GCV_ALPHA, GCVTuned
from .leverage import leverage_weights
from .path import compute_path
from .search import CrossValidated
from .single_alpha import Bootstrapped
from .stacked import MultiResponse


class RankRegressor(MultiResponse):
    """What the rank loss's estimators share."""

    resist_leverage: bool
    _loss_type = RankDatafit
    _rules: ClassVar[dict[str, Rule]] = {"resist_leverage": FLAG, "alpha": BOOTSTRAP_OR_GCV_ALPHA}

    def _reweighted(self, data: Data) -> Data:
        self.__dict__.pop("leverage_weights_", None)
        # Of several responses, each gets weights of its own later.
        if not self.resist_leverage or data.y.ndim == 2:
            return data
        rows, excluded = data.rows, self._penalty()._excluded(data.source.n_columns)
        with single_threaded_blas():
            self.leverage_weights_ = leverage_weights(data.source, data.y, rows, excluded)
        weights = self.leverage_weights_ * rows.on_all_rows(rows.weights)
        # Keep the total of the sample weights, which sets the scale of the loss.
        return replace(data, sample_weight=weights * (rows.total / weights.sum()))

    def _selection_model(self) -> "RankLasso":
        return RankLasso()


@documented
class RankLasso(RankRegressor, Bootstrapped, GCVTuned):
    """Sparse regression that resists heavy tails and needs no tuning.

    With ``r = y - X @ coef``, it minimises the Wilcoxon rank loss plus a penalty::

        sum(abs(r[i] - r[j]) for i != j) / (n * (n - 1)) + alpha * penalty(coef)

    The intercept is the median of ``r``. So the model predicts the conditional median, and not the
    mean, provided that the errors have the same distribution in every row. The loss resists
    outliers in ``y``. With ``resist_leverage=True`` it also resists outliers in ``X``.

    Parameters
    ----------
    {alpha}
    {penalty}
    {standardize}
    {relax}
    {resist_leverage}
    {lower_confidence}
    {simulation}
    {rank_solver}
    {control}

    Attributes
    ----------
    {fitted}
    {gcv}
    {leverage_weights}
    {responses}

    References
    ----------
    Wang, Peng, Bradic, Li and Wu (2020), "A Tuning-free Robust and Efficient Approach to
    High-dimensional Regression".

    Bai and Li (2022), "A Highly Efficient Adaptive-Sieving-Based Algorithm for the
    High-Dimensional Rank Lasso Problem".

    Wang and Li (2009), "Weighted Wilcoxon-type Smoothly Clipped Absolute Deviation Method".

    Chang, McKean, Naranjo and Sheather (1999), "High-breakdown rank regression".

    Examples
    --------
    >>> from sklearn_rank import RankLasso
    >>> from sklearn_rank.datasets import make_toeplitz
    >>> X, y, coef = make_toeplitz(200, 1000, noise="cauchy", random_state=0)

    The default ``alpha`` selects the true features:

    >>> selection = RankLasso().fit(X, y)
    >>> selection.coef_.nonzero()[0].tolist()
    [0, 1, 2]

    For predicting, ``"gcv"`` shrinks their coefficients less:

    >>> RankLasso("gcv").fit(X, y).alpha_ < selection.alpha_
    True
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
    """:class:`RankLasso` with ``alpha`` chosen by cross-validation.

    The default score is minus the held-out rank dispersion, which is the mean distance between two
    residuals. With ``resist_leverage``, held-out rows are scored with the same weights.

    Parameters
    ----------
    {search}
    {penalty}
    {standardize}
    {relax}
    {resist_leverage}
    {rank_solver}
    {control}

    Attributes
    ----------
    {searched}
    {fitted}
    {leverage_weights}
    {responses}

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
    """Fit :class:`RankLasso` along a regularisation path.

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
