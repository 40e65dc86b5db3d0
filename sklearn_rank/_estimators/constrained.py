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
    """The lasso with a bound on the training error in place of ``alpha``.

    Of all linear models whose root mean squared error is at most ``max_rmse``, this finds the one
    with the smallest penalty. That is, it minimises ``penalty(coef)`` subject to::

        norm(y - intercept - X @ coef) / sqrt(n_samples) <= max_rmse

    Use it when you know how large the noise is, for example from the precision of an instrument.
    With the L1 penalty, the problem is known as basis pursuit denoising.

    The features are not standardised by default, so their units affect which ones are selected.

    Parameters
    ----------
    max_rmse : float or "auto", default="auto"
        The largest root mean squared error that the model may have on the training data, in the
        units of ``y``. With 0, the model must fit ``y`` exactly, which is called basis pursuit.
        If no linear model reaches the bound, ``fit`` raises a ``ValueError`` that gives the
        smallest possible error.

        With ``"auto"``, the bound is an estimate of the standard deviation of the noise. It comes
        from a least squares fit to the features that :class:`SqrtLasso` selects by default.
    penalty : {"l1", "slope"} or convex penalty object, default="l1"
        The penalty to minimise. See :mod:`sklearn_rank.penalties` for the penalty objects.
    fit_intercept : bool, default=True
        Whether to fit an intercept. The intercept is not penalised.
    {raw_scale}
    {relax}
    random_state : int, NumPy generator or None, default=0
        The seed of the simulation that ``max_rmse="auto"`` uses.
    solver : {"auto", "ppdna", "alm"}, default="auto"
        The optimisation method. ``"ppdna"`` is a proximal point method with Newton steps on the
        dual problem, and ``"alm"`` is an augmented Lagrangian method. ``"auto"`` starts with the
        first, and switches to the second if the first stops making progress.
    {control}

    Attributes
    ----------
    max_rmse_ : float
        The bound that was used. It is the estimate of the noise if ``max_rmse="auto"``.
    {fitted}

    Notes
    -----
    ``objective_`` is the value of the penalty alone. ``alpha_`` is the ``alpha`` at which
    :class:`SqrtLasso` gives the same model, with the same penalty and the same ``standardize``. It
    is infinite if the bound is met with all penalised coefficients at 0.

    The error may exceed the bound by ``tol * max_rmse``. If ``max_rmse`` is below
    ``std(y) / 1000``, the error may exceed the bound by ``tol * std(y) / 1000`` instead.

    Examples
    --------
    Without noise, 30 rows are enough to recover a sparse model with 100 features exactly.

    >>> from sklearn_rank import ConstrainedLasso
    >>> from sklearn_rank.datasets import make_toeplitz
    >>> X, y, coef = make_toeplitz(30, 100, noise_scale=0, random_state=0)
    >>> model = ConstrainedLasso(max_rmse=0).fit(X, y)
    >>> bool(abs(model.coef_ - coef).max() < 1e-6)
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
        n_features = data.source.n_columns
        weights = np.where(problem.penalty._excluded(n_features), np.inf, 1.0)
        penalty = L1(weights, signs=problem.penalty._signs(n_features))
        pilot = SqrtLasso(penalty=penalty, fit_intercept=self.fit_intercept)
        pilot_problem = pilot._task(data).problem
        return noise_level(pilot_problem, pilot._choose_alpha(pilot_problem, data, Reuse())[0])

    def _solve(self, task: ConvexTask, data: Data, reuse: Reuse) -> Fit:
        if not (penalty := task.problem.penalty)._is_convex:
            raise ValueError(f"penalty must be convex here; use SqrtLasso for {penalty}.")
        self.max_rmse_ = self._bound(task.problem, data)
        return fit_within(task.problem, self.max_rmse_)
