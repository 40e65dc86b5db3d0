"""Exact penalised least squares on a subset of the rows."""

from dataclasses import dataclass, replace

import numpy as np

from .._convex.nonconvex import second_stage
from .._convex.problem import ConvexProblem
from .._core.losses.radial import SquaredLoss
from .._core.trimmed.subset import duality_gap
from .._data.design import Design
from .._data.sources import Source
from .._losses.squares import SquaredDatafit
from .._task import Effort, Fit, Settings
from .._utils.statistics import Rows, smallest
from .._utils.typing import Array
from ..penalties import _Nonconvex, _Penalty
from .search import Candidate, Search

# These change the answer, by rounding errors at most.
# An exchange of rows that saves less than this share of the objective is not made.
_LEAST_SAVING = 1e-12
# The error that a solver leaves in an exact fit, as a share of the standard deviation of y.
_SOLVER_ERROR = 1e-7
# The error that floating point leaves in an exact fit, as a share of the largest response.
_STORAGE_ERROR = 1e-13

# The folds of `Refitter.held_out_errors`. It changes the scale of a fit that nearly interpolates.
_N_FOLDS = 5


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

    def subset(self, mask: Array) -> Rows:
        return Rows(len(self.y), self.rows.on_all_rows(mask.astype(float)))

    def without(self, columns: Array) -> "Refitter":
        """Return the refitter that holds the masked columns of X at 0."""
        return replace(self, scale=np.where(columns, 0.0, self.scale))

    def problem(self, mask: Array) -> ConvexProblem:
        rows = self.subset(mask)
        datafit = SquaredDatafit().bind(self.y, rows, self.fit_intercept)
        design = Design.build(self.source, rows, datafit.centred, self.scale)
        return ConvexProblem(design, datafit, self.penalty, self.settings)

    def fit(self, mask: Array, alpha: float, start: Array, *, relax: bool = False) -> Fit:
        """A concave penalty descends from the start."""
        problem = self.problem(mask)
        solution = problem.state_from(start)
        if alpha and isinstance(self.penalty, _Nonconvex):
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
            # A start at the fit could leave a trace of the held-out rows.
            refit = self.fit(mask & ~test, fit.alpha, 0 * fit.coef, relax=self.settings.relax)
            errors[test] = refit.errors[test]
        return errors

    def concentrate(self, kept: Array, alpha: float, start: Array) -> tuple[Fit, Array]:
        """Alternate exact fits and trimming until the rows no longer change."""
        n_kept = kept.sum()
        for _ in range(self.settings.max_iter):
            fit = self.fit(kept, alpha, start)
            closest = smallest(fit.errors, n_kept)
            saving = (np.sum(fit.errors[kept] ** 2) - np.sum(fit.errors[closest] ** 2)) / 2 / n_kept
            if saving <= _LEAST_SAVING * fit.objective + (self.rounding(kept) / 100) ** 2:
                return fit, kept
            fitted, kept, start = kept, closest, fit.coef
        return fit._replace(gap=max(fit.gap, saving / max(fit.objective, saving))), fitted

    def rounding(self, mask: Array) -> float:
        """Return a bound on the errors that an exact fit of these rows is left with."""
        y = self.y[self.rows.index[mask]]
        return float(_SOLVER_ERROR * y.std() + _STORAGE_ERROR * np.abs(y).max())


class PathRefitter:
    """Refits under a separable penalty at level after level, on rows that change little.

    This keeps the search's solver and its Gram matrix. It is for paths and cross-validation on
    small tables, where setting up a convex problem costs more than solving it.
    """

    def __init__(self, search: Search, settings: Settings) -> None:
        self._search, self._settings = search, settings
        self._kernel, self._fit = search.kernel(1.0), search.subset_fit(1.0)
        self._last: Candidate | None = None

    @staticmethod
    def suits(search: Search, settings: Settings) -> bool:
        plain = settings.solver == "auto" and not settings.relax
        separable = search.kernel(1.0).separable and not isinstance(search.penalty, _Nonconvex)
        return plain and separable and search.table is not None

    def fit(self, mask: Array, alpha: float, first: Candidate) -> tuple[Candidate, float] | None:
        """Return the fit and its relative duality gap, or None if that is above `tol`.

        `first` is the start if there is no earlier fit.
        """
        search, start, (tol, max_iter, *_) = self._search, self._last or first, self._settings
        if not alpha or search.table is None:
            return None
        coef, intercept, _ = self._fit.solve(
            mask.view(np.uint8), self._kernel, alpha, start.coef, start.intercept, 0, max_iter
        )
        columns, response = search.table.compress(mask, axis=1), search.response[mask]
        if search.fit_intercept:
            intercept = response.mean() - coef @ (means := columns.mean(axis=1))
            columns -= means[:, None]
            response -= response.mean()
        gap = duality_gap(SquaredLoss(len(response)), self._kernel, alpha, columns, response, coef)
        self._last = Candidate.of(np.inf, coef, intercept, mask)
        return (self._last, gap) if gap <= tol else None
