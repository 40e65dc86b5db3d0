"""Exact penalised least squares on a subset of the rows."""

from dataclasses import dataclass

import numpy as np

from .._convex.concave import second_stage
from .._convex.families.squares import Squares
from .._convex.problem import ConvexProblem
from .._data.design import Design
from .._data.sources import Source
from .._task import Effort, Fit, Settings
from .._utils.statistics import Rows, smallest
from .._utils.typing import Array
from ..penalties import _Concave, _Penalty


@dataclass
class Refitter:
    """Masks and errors cover `rows`. Whatever the subset, the penalty sees the same `scale`."""

    source: Source
    y: Array
    rows: Rows
    scale: Array
    fit_intercept: bool
    penalty: _Penalty
    settings: Settings
    effort: Effort

    def problem(self, mask: Array) -> ConvexProblem:
        rows = Rows(len(self.y), self.rows.on_all_rows(mask.astype(float)))
        family = Squares(self.y, rows, self.fit_intercept)
        design = Design.build(self.source, rows, family.centred, self.scale)
        return ConvexProblem(design, family, self.penalty, self.settings)

    def fit(self, mask: Array, alpha: float, start: Array, *, relax: bool = False) -> Fit:
        """A concave penalty descends from the start."""
        problem = self.problem(mask)
        solution = problem.state_from(start)
        if alpha and isinstance(self.penalty, _Concave):
            # A tolerance of 1 is met at once: this only finds the start's residual.
            solution = problem.solve_convex(0.0, solution, tol=1.0)
            solution = second_stage(problem, self.penalty, alpha, solution, False)[1]
        else:
            solution = problem.solve_convex(alpha, solution)
        fit = problem.report(problem.relaxed(solution) if relax and alpha else solution, alpha)
        self.effort.add(fit.stats)
        return fit._replace(errors=self.errors(fit.coef, fit.intercept))

    def errors(self, coef: Array, intercept: float) -> Array:
        return (self.y - intercept - self.source.predict(coef))[self.rows.index]

    def concentrate(self, kept: Array, alpha: float, start: Array) -> tuple[Fit, Array]:
        """Alternate exact fits and trimming until the rows no longer change."""
        n_kept = kept.sum()
        for _ in range(self.settings.max_iter):
            fit = self.fit(kept, alpha, start)
            closest = smallest(fit.errors, n_kept)
            saving = (np.sum(fit.errors[kept] ** 2) - np.sum(fit.errors[closest] ** 2)) / 2 / n_kept
            if saving <= 1e-12 * fit.objective + (1e-2 * self.rounding(kept)) ** 2:
                return fit, kept
            fitted, kept, start = kept, closest, fit.coef
        return fit._replace(gap=max(fit.gap, saving / max(fit.objective, saving))), fitted

    def rounding(self, mask: Array) -> float:
        """Return a bound on the errors that an exact fit of these rows is left with."""
        y = self.y[self.rows.index[mask]]
        return float(1e-7 * y.std() + 1e-13 * np.abs(y).max())
