"""The least penalty within a bound on the error."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from ._base import ConvexModel, Regressor, WeightedFit
from ._core.sieve import Solution
from ._docstrings import documented
from ._families import SquareRoot
from ._sqrt import SqrtLasso
from ._statistics import root_mean_square
from ._task import ConvexTask, Fit
from ._typing import Seed
from ._validation import Data, Rule, one_of
from .penalties import L1, _Concave


@documented
@dataclass(kw_only=True, repr=False, eq=False)
class ConstrainedLasso(WeightedFit, Regressor, ConvexModel):
    """The least penalty among the fits with a small enough error.

    It minimises ``penalty(coef)`` subject to::

        norm(y - intercept - X @ coef) / sqrt(n) <= max_rmse

    Parameters
    ----------
    max_rmse : float or "auto", default="auto"
        The bound, 0 being basis pursuit. It is met to ``tol`` times itself or a thousandth of
        the spread of ``y``, whichever is more. ``"auto"`` estimates the noise level from a
        relaxed tuning-free :class:`SqrtLasso`.
    penalty : {"l1", "slope"} or convex penalty object, default="l1"
        See :mod:`sklearn_rank.penalties`.
    fit_intercept : bool, default=True
        Whether to fit an unpenalised intercept.
    {raw_scale}
    {relax}
    random_state : int, NumPy generator or None, default=0
        Seeds the estimate of the noise level.
    solver : {"auto", "ppdna", "alm"}, default="auto"
        The dual Newton or the augmented Lagrangian method. ``"auto"`` starts with the first.
    {control}

    Attributes
    ----------
    max_rmse_ : float
        The bound used.
    {fitted}

    Notes
    -----
    ``objective_`` is the penalty alone. ``alpha_`` is the level at which :class:`SqrtLasso` has
    the same solution, or infinity if the bound does not bind.

    Examples
    --------
    >>> from sklearn_rank import ConstrainedLasso
    >>> from sklearn_rank.datasets import make_toeplitz
    >>> X, y, coef = make_toeplitz(30, 100, noise_scale=0, random_state=0)
    >>> bool(abs(ConstrainedLasso(0).fit(X, y).coef_ - coef).max() < 1e-6)
    True
    """

    max_rmse: float | str = field(default="auto", kw_only=False)
    standardize: bool = False
    random_state: Seed = 0

    _family_type = SquareRoot
    _rules: ClassVar[dict[str, Rule]] = {"solver": one_of("auto", "ppdna", "alm")}

    def _noise_level(self, task: ConvexTask, data: Data) -> float:
        """The error of the relaxed fit, corrected for its size, but no more than the lasso's."""
        penalty = L1(positive=task.penalty._is_positive())
        pilot = SqrtLasso(penalty=penalty, fit_intercept=self.fit_intercept)
        pilot_task = pilot._task(data)
        shrunk = pilot_task.solve_convex(pilot._automatic_alpha(pilot_task, data.seed), None)
        n = task.design.rows.count
        freedom = max(n - int(np.count_nonzero(shrunk.coef)) - self.fit_intercept, 1)
        relaxed = root_mean_square(pilot_task.relaxed(shrunk).residual)
        return min(relaxed * np.sqrt(n / freedom), root_mean_square(shrunk.residual))

    def _solve(self, task: ConvexTask, data: Data) -> Fit:
        """Penalise the excess error: below some alpha the excess is 0, and the fit is exact."""
        if isinstance(task.penalty, _Concave):
            raise ValueError(f"penalty must be convex here; use SqrtLasso for {task.penalty}.")
        bound = self._noise_level(task, data) if self.max_rmse == "auto" else float(self.max_rmse)
        # A bound of 0 gives no unit to measure the excess in.
        unit = max(bound, 1e-3 * root_mean_square(task.family.response), 1e-300)

        def excess(solution: Solution) -> float:
            return (root_mean_square(solution.residual) - bound) / unit

        bounded, slack = task.with_sqrt_loss(bound), max(self.tol, 1e-12)
        alpha, solution = task.largest_alpha(), Solution(np.zeros(bounded.kernel.size))
        for attempt in range(8):
            alpha /= 30
            solution = bounded.solve(bounded.kernel, alpha, solution)
            if slack < excess(solution) < 1e3 * slack:
                solution = bounded.solve(bounded.kernel, alpha, solution, 1e-3 * self.tol)
            if excess(solution) <= slack:
                break
            if attempt == 1:
                closest = task.solve_convex(0.0, None)
                if closest.objective * (1 - closest.gap) > bound + slack * unit:
                    raise ValueError(
                        f"max_rmse={bound:g} cannot be reached: the least root mean squared error "
                        f"of any fit is {closest.objective:.7g}."
                    )
        self.max_rmse_ = bound
        size = bounded.kernel.value_at(solution.coef)
        multiplier = size and bounded.family.loss.gauge_at(solution.dual)
        solution = solution._replace(objective=size, gap=max(solution.gap, excess(solution)))
        if self.relax:
            solution = task.relaxed(solution)
        return bounded.report(solution, alpha / multiplier if multiplier else np.inf)
