"""The square-root loss's estimators."""

from typing import Any, ClassVar

from .._losses.squares import SqrtDatafit
from .._path import Path
from .._utils.rules import Rule, one_of
from .._utils.typing import Matrix, Seed
from .docstrings import documented
from .gcv import BOOTSTRAP_OR_GCV_ALPHA, GCVTuned
from .path import compute_path
from .search import CrossValidated
from .single_alpha import Bootstrapped
from .stacked import MultiResponse


class SquaresRegressor(MultiResponse):
    """What the estimators of the square-root and squared losses share."""

    _loss_type: ClassVar[Any] = SqrtDatafit

    def _selection_model(self) -> "SqrtLasso":
        return SqrtLasso()


@documented
class SqrtLasso(SquaresRegressor, Bootstrapped, GCVTuned):
    """The square-root lasso, whose best ``alpha`` does not depend on the noise level.

    It minimises::

        norm(y - intercept - X @ coef) / sqrt(n) + alpha * penalty(coef)

    It suits errors with light tails, and it predicts the conditional mean. Unlike scikit-learn's
    ``Lasso``, it standardises the features by default.

    Parameters
    ----------
    {alpha}
        - ``"asymptotic"`` is ``margin * norm.ppf(1 - (1 - confidence) / (2 * p)) / sqrt(n)`` for
          the L1 norm and standardised features. That is an upper bound on the simulated value.
          The formula is adjusted for unequal scales, penalty weights and sample weights.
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
    {gcv}
    {responses}

    References
    ----------
    Belloni, Chernozhukov and Wang (2011), "Square-root lasso: pivotal recovery of sparse signals
    via conic programming".

    Sun (2019), "A majorized proximal point dual Newton algorithm for nonconvex statistical
    optimization problems".

    Examples
    --------
    >>> from sklearn_rank import SqrtLasso
    >>> from sklearn_rank.datasets import make_equicorrelated
    >>> X, y, coef = make_equicorrelated(200, 1000, random_state=0)
    >>> SqrtLasso(penalty="scad").fit(X, y).coef_.nonzero()[0].tolist()
    [0, 1, 2]
    """

    _rules: ClassVar[dict[str, Rule]] = {"alpha": BOOTSTRAP_OR_GCV_ALPHA | one_of("asymptotic")}

    def __init__(
        self,
        alpha: float | str = "auto",
        *,
        penalty: Any = "l1",
        relax: bool = False,
        fit_intercept: bool = True,
        standardize: bool = True,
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


@documented
class SqrtLassoCV(SquaresRegressor, CrossValidated):
    """:class:`SqrtLasso` with ``alpha`` chosen by cross-validation.

    The default score is minus the held-out root mean squared error.

    It standardises the features by default.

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
    {responses}
    """

    _single_alpha_type = SqrtLasso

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
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.solver = solver
        self.sieve = sieve
        self.tol = tol
        self.max_iter = max_iter
        self.verbose = verbose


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
    """Fit :class:`SqrtLasso` along a regularisation path.

    Parameters
    ----------
    {data}
    {grid}
    {sample_weight}
    {path_result}
    """
    return compute_path(SqrtLasso, params, X, y, sample_weight, alphas, eps)
