"""The quantile loss's estimators."""

from typing import Any

from .._path import Path
from .._utils.rules import is_list
from .._utils.typing import Matrix, Seed
from .docstrings import documented
from .gcv import GCVTuned
from .path import compute_path
from .quantile_model import QuantileModel
from .search import CrossValidated
from .single_alpha import Bootstrapped


class _QuantileRegressor(QuantileModel):
    def _selection_model(self) -> "QuantileLasso":
        return QuantileLasso(quantile=self.quantile)


@documented
class QuantileLasso(_QuantileRegressor, Bootstrapped, GCVTuned):
    """Sparse regression for a quantile of the response, with an ``alpha`` that needs no tuning.

    With ``r = y - intercept - X @ coef`` and ``q = quantile``, it minimises::

        mean(maximum(q * r, (q - 1) * r)) + alpha * penalty(coef)

    With ``standardize=False`` that is scikit-learn's ``QuantileRegressor``. The loss resists
    outliers in ``y``. If most responses are zero, fit a quantile that lies above the zeros.

    Parameters
    ----------
    {alpha}

        With a list of quantiles, ``alpha`` may be a list with a number for each.
    {quantile}
    {penalty}
    {standardize}
    {relax}
    {lower_confidence}
    {simulation}
    {quantile_solver}
    {control}

    Attributes
    ----------
    {fitted}
    {gcv}
    {quantile_list}

    References
    ----------
    Belloni and Chernozhukov (2011), "L1-penalized quantile regression in high-dimensional sparse
    models".

    Examples
    --------
    >>> from sklearn_rank import QuantileLasso
    >>> from sklearn_rank.datasets import make_toeplitz
    >>> X, y, coef = make_toeplitz(400, 1000, noise="t", random_state=0)
    >>> model = QuantileLasso(quantile=0.9, relax=True).fit(X, y)
    >>> model.coef_.nonzero()[0].tolist(), round(float((y < model.predict(X)).mean()), 1)
    ([0, 1, 2], 0.9)
    >>> several = QuantileLasso(quantile=[0.1, 0.5, 0.9]).fit(X, y)
    >>> several.coef_.shape, several.predict(X).shape
    ((3, 1000), (400, 3))
    """

    def __init__(
        self,
        alpha: Any = "auto",
        *,
        quantile: Any = 0.5,
        penalty: Any = "l1",
        relax: bool = False,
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
        self.quantile = quantile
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


@documented
class QuantileLassoCV(_QuantileRegressor, CrossValidated):
    """:class:`QuantileLasso` with ``alpha`` chosen by cross-validation.

    The default score is minus the held-out pinball loss.

    Each of a list of quantiles gets its own ``alpha``, from the same folds. A scorer then receives
    the model of one quantile at a time, as ``metrics.pinball_scorer`` expects.

    The interval between the quantiles 0.05 and 0.95 usually contains fewer than 90% of new
    responses, because each ``alpha`` is tuned for its own pinball loss and not for coverage.
    :ref:`sphx_glr_auto_examples_plot_prediction_intervals.py` shows how to calibrate it.

    Parameters
    ----------
    {quantile}
    {search}
    {penalty}
    {standardize}
    {relax}
    {quantile_solver}
    {control}

    Attributes
    ----------
    {searched}
    {fitted}
    {quantile_list}

    Examples
    --------
    >>> from sklearn_rank import QuantileLassoCV
    >>> from sklearn_rank.datasets import make_toeplitz
    >>> X, y, coef = make_toeplitz(100, 50, noise="t", random_state=0)
    >>> QuantileLassoCV(rule="1se").fit(X, y).cv_scores_.shape
    (30, 5)
    """

    _single_alpha_type = QuantileLasso

    def __init__(
        self,
        *,
        quantile: Any = 0.5,
        alphas: Any = 30,
        eps: float | None = None,
        cv: Any = 5,
        scoring: Any = None,
        rule: str = "min",
        n_jobs: int | None = None,
        penalty: Any = "l1",
        relax: bool = False,
        fit_intercept: bool = True,
        standardize: bool = True,
        solver: str = "auto",
        sieve: bool | str = True,
        tol: float = 1e-6,
        max_iter: int = 1000,
        verbose: int = 0,
    ) -> None:
        self.quantile = quantile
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
def quantile_lasso_path(
    X: Matrix,
    y: Any,
    *,
    alphas: Any = 30,
    eps: float | None = None,
    sample_weight: Any = None,
    **params: Any,
) -> Path:
    """Fit :class:`QuantileLasso` along a regularisation path.

    Parameters
    ----------
    {data}
    {grid}
    {sample_weight}
    {path_result}

    Examples
    --------
    >>> from sklearn_rank import quantile_lasso_path
    >>> from sklearn_rank.datasets import make_toeplitz
    >>> X, y, coef = make_toeplitz(100, 50, random_state=0)
    >>> quantile_lasso_path(X, y, alphas=10, quantile=0.25).coefs.shape
    (50, 10)
    """
    if is_list(params.get("quantile")):
        raise ValueError("A path is for one quantile; call quantile_lasso_path for each.")
    return compute_path(QuantileLasso, params, X, y, sample_weight, alphas, eps)
