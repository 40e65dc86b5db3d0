"""Penalised least squares on a subset of the rows, solved to `tol` with a duality gap.

The search only has to find good rows. This module fits those rows with the convex solvers.
"""

from dataclasses import dataclass

import numpy as np

from .._convex.nonconvex import second_stage
from .._convex.problem import ConvexProblem
from .._data.design import Design
from .._data.sources import Source
from .._losses.squares import SquaredDatafit
from .._task import Effort, Fit, Settings
from .._utils.statistics import EXACT_FIT, Rows, smallest
from .._utils.typing import Array
from ..penalties import _Penalty

# These change the answer, by rounding errors at most.
# An exchange of rows that saves less than this share of the objective is not made.
_MIN_DECREASE = 1e-12
# The error that floating point leaves in an exact fit, as a share of the largest response.
_STORAGE_ERROR = 1e-13

# The folds of `Refitter.held_out_errors`. It changes the scale of a fit that nearly interpolates.
_N_FOLDS = 5


@dataclass
class Refitter:
    """Masks and errors have one entry for each of `rows`. All subsets share one column `scale`."""

    source: Source
    y: Array
    rows: Rows
    scale: Array
    fit_intercept: bool
    penalty: _Penalty
    settings: Settings
    effort: Effort

    def subset(self, mask: Array) -> Rows:
        return Rows(len(self.y), self.rows.on_all_rows(mask.astype(float)))

    def problem(self, mask: Array) -> ConvexProblem:
        rows = self.subset(mask)
        datafit = SquaredDatafit().bind(self.y, rows, self.fit_intercept)
        design = Design.build(self.source, rows, datafit.centred, self.scale)
        return ConvexProblem(design, datafit, self.penalty, self.settings)

    def fit(self, mask: Array, alpha: float, start: Array, *, relax: bool = False) -> Fit:
        """Fit the masked rows. With a nonconvex penalty, the result depends on `start`."""
        problem = self.problem(mask)
        solution = problem.state_from(start)
        if alpha and not self.penalty._is_convex:
            # A tolerance of 1 is met at once: this only finds the start's residual.
            solution = problem.solve_convex(0.0, solution, tol=1.0)
            solution = second_stage(problem, alpha, solution, False)[1]
        else:
            solution = problem.solve_convex(alpha, solution)
        fit = problem.report(problem.relaxed(solution) if relax and alpha else solution, alpha)
        self.effort.add(fit.stats)
        return fit._replace(errors=self.errors(fit.coef, fit.intercept))

    def errors(self, coef: Array, intercept: float) -> Array:
        return (self.y - intercept - self.source.predict(coef))[self.rows.index]

    def held_out_errors(self, fit: Fit, mask: Array) -> Array:
        """Cross-validate a fit of the masked rows. The other rows were held out from the start."""
        errors, folds = fit.errors.copy(), np.cumsum(mask) % _N_FOLDS
        for fold in np.unique(folds[mask]):
            test = mask & (folds == fold)
            # Start from 0: a warm start could leak information about the held-out rows.
            refit = self.fit(mask & ~test, fit.alpha, 0 * fit.coef, relax=self.settings.relax)
            errors[test] = refit.errors[test]
        return errors

    def concentrate(self, kept: Array, alpha: float, start: Array) -> tuple[Fit, Array]:
        """Alternate exact fits and trimming until the rows no longer change."""
        n_kept = kept.sum()
        for _ in range(self.settings.max_iter):
            fit = self.fit(kept, alpha, start)
            closest = smallest(fit.errors, n_kept)
            decrease = np.sum(fit.errors[kept] ** 2) - np.sum(fit.errors[closest] ** 2)
            decrease /= 2 * n_kept
            if decrease <= _MIN_DECREASE * fit.objective + (self.rounding(kept) / 100) ** 2:
                return fit, kept
            fitted, kept, start = kept, closest, fit.coef
        return fit._replace(gap=max(fit.gap, decrease / max(fit.objective, decrease))), fitted

    def rounding(self, mask: Array) -> float:
        """Return a bound on the errors that an exact fit of these rows is left with."""
        y = self.y[self.rows.index[mask]]
        return float(EXACT_FIT * y.std() + _STORAGE_ERROR * np.abs(y).max())
