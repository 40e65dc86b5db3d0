"""The least penalty within a bound on the error."""

from dataclasses import dataclass, field

import numpy as np

from ._base import ConvexModel, Regressor, WeightedFit
from ._docstrings import documented
from ._families import SquareRoot
from ._level import simulated_level
from ._task import ConvexTask, Fit
from ._typing import Seed
from ._validation import Data, draw_seed
from .penalties import L1, _Concave


def _with_allowance(task: ConvexTask, allowance: float) -> tuple[ConvexTask, SquareRoot]:
    rows = task.design.rows
    family = SquareRoot(rows.spread(task.family.y), rows, task.family.fit_intercept, allowance)
    return ConvexTask(task.design, family, task.penalty, task.settings), family


@documented
@dataclass(kw_only=True, repr=False, eq=False)
class ConstrainedLasso(WeightedFit, Regressor, ConvexModel):
    """The least penalty among the fits with a small enough error.

    It minimises ``penalty(coef)`` subject to::

        norm(y - intercept - X @ coef) / sqrt(n) <= max_rmse

    Parameters
    ----------
    max_rmse : float or "auto", default="auto"
        The bound, which is met up to a factor ``1 + tol``; 0 is basis pursuit. ``"auto"``
        estimates the noise level from a relaxed tuning-free :class:`SqrtLasso`.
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

    def _noise_level(self, task: ConvexTask, data: Data) -> float:
        """The error of the relaxed fit, corrected for its size, but no more than the lasso's."""
        positive = getattr(task.penalty, "positive", False)
        pilot = ConstrainedLasso(
            penalty=L1(positive=positive), fit_intercept=self.fit_intercept, standardize=True
        )._task(data)
        alpha = 1.1 * simulated_level(pilot, 0.95, 500, draw_seed(self.random_state))
        shrunk = pilot.solve_convex(alpha, None)
        relaxed = pilot.solve_unpenalised(pilot.features(shrunk.coef) != 0, shrunk)
        n = task.design.rows.count
        freedom = max(n - np.count_nonzero(shrunk.coef) - self.fit_intercept, 1)
        loss = pilot.family.loss.value_at
        return min(loss(relaxed.residual) * np.sqrt(n / freedom), loss(shrunk.residual))

    def _solve(self, task: ConvexTask, data: Data) -> Fit:
        """Penalise the excess error exactly: below some alpha, the excess is 0."""
        if isinstance(task.penalty, _Concave):
            raise ValueError(
                f"penalty must be convex here; use SqrtLasso for {type(task.penalty).__name__}."
            )
        if self.solver == "cd":
            raise ValueError("solver must be 'auto', 'ppdna' or 'alm' here; got 'cd'.")
        bound = self._noise_level(task, data) if self.max_rmse == "auto" else float(self.max_rmse)
        bounded, family = _with_allowance(task, bound)
        null_error = family.rmse(family.response)
        reach = bound + max(self.tol * bound, 1e-3 * self.tol * null_error, 1e-12 * null_error)
        alpha, solution = task.largest_alpha(), None
        for attempt in range(8):
            alpha /= 30
            solution = bounded.solve(bounded.kernel, alpha, solution)
            if family.rmse(solution.residual) > reach and solution.gap <= self.tol:
                solution = bounded.solve(bounded.kernel, alpha, solution, 1e-3 * self.tol)
            if family.rmse(solution.residual) <= reach:
                break
            if attempt == 1:
                self._require_reachable(task, bound, reach)
        self.max_rmse_ = bound

        multiplier = family.loss.gauge_at(solution.dual)
        size = bounded.kernel.value_at(solution.coef)
        excess = family.rmse(solution.residual) - bound
        gap = solution.gap if excess <= reach - bound else max(solution.gap, excess / (bound or null_error), 2 * self.tol)
        if self.relax:
            solution = task.solve_unpenalised(task.features(solution.coef) != 0, solution)
            gap = max(gap, solution.gap)
        fit = bounded.report(solution, alpha / multiplier if multiplier and size else np.inf)
        return fit._replace(objective=size, gap=gap)

    def _require_reachable(self, task: ConvexTask, bound: float, reach: float) -> None:
        closest = task.solve_convex(0.0, None)
        if closest.objective * (1 - closest.gap) > reach:
            raise ValueError(
                f"max_rmse={bound:g} cannot be reached: the least root mean squared error of any "
                f"fit is {closest.objective:.7g}."
            )
