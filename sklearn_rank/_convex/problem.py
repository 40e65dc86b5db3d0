"""A data set, a convex loss and a penalty, ready to be solved at any alpha."""

from functools import cached_property
from typing import Any

import numpy as np

from .._core.penalties.penalty import Penalty, Separable, concatenate
from .._core.sieve.sieve import Sieve, Solution
from .._core.solvers.solver import Relay, Solver
from .._data.design import Design, StackedDesign
from .._losses.datafit import Datafit, Solvers
from .._losses.squares import SqrtDatafit
from .._task import Effort, Fit, Settings
from .._utils import progress
from .._utils.typing import Array
from ..penalties import _Penalty

# These constants change the result of comparisons between fits.
# A rough fit has a relative gap of this over the number of rows. That is a fraction of what one
# noise feature lowers the loss by.
_ROUGH_GAP = 0.3
# The rough gap is at most this multiple of `tol`, or the fits would select other features.
_MOST_LOOSENING = 500


class ConvexProblem:
    """Minimises loss(response - A @ coef) + alpha * penalty(coef) in the compiled core.

    The core's `coef` is standardised. It has one block per output (per class, for the multinomial
    loss), and a block ends with the intercept if that is explicit.
    """

    def __init__(
        self, design: Design, datafit: Datafit, penalty: _Penalty, settings: Settings
    ) -> None:
        design = design.without(penalty._excluded(design.source.n_columns))
        self.design, self.datafit, self.penalty, self.settings = design, datafit, penalty, settings
        self.n_outputs = datafit.loss.n_outputs
        # The matrix A that the core sees.
        self.matrix: Design | StackedDesign = design
        if datafit.explicit_intercept or self.n_outputs > 1:
            self.matrix = StackedDesign(design, self.n_outputs, datafit.explicit_intercept)
        elif datafit.can_stream:
            self.matrix = design.allowing_streams()
        self.compiled_penalty = self.stacked(penalty._compile(design.source.n_columns))
        if settings.solver == "cd" and not self.compiled_penalty.separable:
            raise ValueError(f"solver='cd' needs a separable penalty; use 'auto' for {penalty}.")
        self._solvers: dict[Solvers, Solver] = {}
        self._effort = Effort()

    @cached_property
    def rough_tol(self) -> float:
        """A tolerance that is enough to compare fits, or to start another solve from."""
        tol = self.settings.tol
        return max(tol, min(_ROUGH_GAP / self.design.n_rows, _MOST_LOOSENING * tol))

    def _solver(self, penalty: Penalty, warm: bool) -> Solver:
        """Solvers are kept, since they carry factors and step sizes from one solve to the next."""
        shape = self.design.n_rows, self.design.n_columns
        chosen = self.datafit.choose_solvers(self.settings.solver, *shape, penalty, warm)
        if chosen not in self._solvers:
            self._solvers[chosen] = Relay([make() for make in chosen])
        return self._solvers[chosen]

    def release(self) -> None:
        """Free the work arrays of the solvers. Another solve would make new ones."""
        self._solvers = {}
        vars(self).pop("_sieve", None)

    @cached_property
    def _sieve(self) -> Sieve:
        report = progress.report_round if self.settings.verbose > 1 else None
        datafit, mode = self.datafit, self.settings.sieve
        return Sieve(self.matrix, datafit.loss, datafit.response, mode, report, datafit.offset)

    def with_sqrt_loss(self, allowance: float = 0.0) -> "ConvexProblem":
        """Return the same data and penalty under the square-root loss."""
        rows = self.design.rows
        y = rows.on_all_rows(self.datafit.clipped_y())
        datafit = SqrtDatafit(allowance).bind(y, rows, self.datafit.centred)
        return ConvexProblem(self.design, datafit, self.penalty, self.settings)

    def stacked(self, compiled: Penalty) -> Penalty:
        """Turn a penalty on the columns of X into one on the core's coefficients."""
        if compiled.size > self.design.n_columns:
            compiled = compiled.restrict(self.design.usable)
        return self._join([compiled] * self.n_outputs)

    def _join(self, parts: list[Penalty]) -> Penalty:
        if self.datafit.explicit_intercept:
            free = Separable(np.zeros(1))
            parts = [part for compiled in parts for part in (compiled, free)]
        return concatenate(parts)

    def weighted_l1(self, weights: Array) -> Penalty:
        positive = self.penalty._is_positive()
        return self._join([Separable(np.ascontiguousarray(row), 0, positive) for row in weights])

    def features(self, values: Array) -> Array:
        """Return a view of a vector of the core with one row per output, and no intercepts."""
        return values.reshape(self.n_outputs, -1)[:, : self.design.n_columns]

    def state_from(self, coef: Array, intercept: Any = 0.0, dual: Array | None = None) -> Solution:
        """Return a starting point, given coefficients in the user's units."""
        coef = np.atleast_2d(coef)
        scaled = self.design.on_usable(coef) / self.design.inv_scale
        if self.datafit.explicit_intercept:
            scaled = np.column_stack([scaled, intercept + coef @ self.design.centre])
        return Solution(scaled.ravel(), dual)

    def solve(
        self, compiled: Penalty, alpha: float, start: Solution | None, tol: float | None = None
    ) -> Solution:
        """Solve one convex problem."""
        tol = self.settings.tol if tol is None else tol
        solver, rough = self._solver(compiled, start is not None), tol > self.settings.tol
        if start is None and self.datafit.explicit_intercept:
            zeros = np.zeros((self.n_outputs, self.design.source.n_columns))
            start = self.state_from(zeros, self.datafit.null_intercepts())
        while True:
            share = self.datafit.relevant_share
            solution = self._sieve.solve(
                compiled, alpha, solver, share * tol, self.settings.max_iter, start, rough
            )
            self._effort.add(solution.stats)
            if not self.datafit.relax_clipping(solution.residual):
                gap = min(solution.gap / share, 1.0)
                return solution if share == 1 else solution._replace(gap=gap)
            # The response has changed, so solve again with a new sieve.
            del self._sieve
            start = solution

    def solve_unpenalised(
        self, free: Array, start: Solution | None = None, tol: float | None = None
    ) -> Solution:
        """Fit the features marked `free` without a penalty, holding the others at 0."""
        return self.solve(self.weighted_l1(np.where(free, 0.0, self._prohibitive)), 1.0, start, tol)

    @cached_property
    def _prohibitive(self) -> float:
        """An L1 weight so large that its coefficient stays 0."""
        gradient_norm = np.linalg.norm(self.datafit.loss.gradient_at(self.datafit.response))
        return float(1e6 * gradient_norm * np.max(self.matrix.norms, initial=0.0))

    def relaxed(self, solution: Solution) -> Solution:
        """Refit the selected features. The objective stays that of the penalised fit."""
        refit = self.solve_unpenalised(self.features(solution.coef) != 0, solution)
        return refit._replace(objective=solution.objective, gap=max(refit.gap, solution.gap))

    def solve_convex(
        self, alpha: float, start: Solution | None, tol: float | None = None
    ) -> Solution:
        """Solve with the penalty, or with the L1 norm in its place if it is nonconvex."""
        if alpha:
            return self.solve(self.compiled_penalty, alpha, start, tol)
        everything = np.ones((self.n_outputs, self.design.n_columns), dtype=bool)
        return self.solve_unpenalised(everything, start, tol)

    def report(self, solution: Solution, alpha: float, with_errors: bool = True) -> Fit:
        """Return a solution in the user's units, with the statistics since the last report.

        Without `with_errors`, the errors may be left out where they would cost a pass over X.
        """
        datafit = self.datafit
        coef = self.design.to_original(self.features(solution.coef))
        offset, errors = self._intercept_and_errors(solution.residual)
        intercept = offset - coef @ self.design.centre
        if datafit.explicit_intercept:
            intercept += solution.coef.reshape(self.n_outputs, -1)[:, -1]
        if not datafit.fit_intercept:
            errors, intercept = errors + intercept[0], np.zeros_like(intercept)
        objective, stats = solution.objective + datafit.clipped_loss(), self._effort.take()
        coef, intercept = datafit.arrange(coef, intercept)  # type: ignore[assignment]
        return Fit(coef, intercept, alpha, objective, solution.gap, stats, errors, solution)

    def _intercept_and_errors(self, residual: Array) -> tuple[float, Array]:
        return self.datafit.intercept_and_errors(residual)
