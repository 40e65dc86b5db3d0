"""A data set, a convex loss and a penalty, ready to be solved at any alpha."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from .._core.penalties.penalty import Penalty, Separable, concatenate
from .._core.sieve.sieve import Sieve, Solution
from .._core.solvers.solver import Relay, Solver
from .._data.design import Design, StackedDesign
from .._data.orthogonal import OrthogonalisedDesign, orthogonalise
from .._losses.datafit import Datafit, Solvers
from .._losses.squares import SqrtDatafit
from .._task import Effort, Fit, Settings
from .._utils import progress
from .._utils.typing import Array, Index
from ..penalties import _Penalty
from .rounding import Rounding
from .stalls import advice_on

# These constants change the result of comparisons between fits.
# A rough fit has a relative gap of this over the number of rows. That is a fraction of what one
# noise feature lowers the loss by.
_ROUGH_GAP = 0.3
# The rough gap is at most this multiple of `tol`, or the fits would select other features.
_MOST_LOOSENING = 500

# This changes the answer only within its tolerance. Where the rounding errors of the predictions
# may matter, the solvers aim for this share of `tol`, which leaves the rest for those errors.
_FINER = 0.1


def with_refit(solution: Solution, refit: Solution) -> Solution:
    """Return a refit of the selected features, with the objective of the fit that selected them."""
    worse = max(solution, refit, key=lambda each: each.gap)
    return refit._replace(objective=solution.objective, gap=worse.gap, stop=worse.stop)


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
        # The sign that the coefficients of each usable column must have, or 0.
        self.signs = design.on_usable(penalty._signs(design.source.n_columns))
        # The matrix A that the core sees.
        self.matrix: Design | StackedDesign = self._stacked_design(
            design.allowing_streams() if datafit.can_stream else design
        )
        self.compiled_penalty = self.stacked(penalty._compile(design.source.n_columns))
        if settings.solver == "cd" and not self.compiled_penalty.separable:
            raise ValueError(f"solver='cd' needs a separable penalty; use 'auto' for {penalty}.")
        self._effort = Effort()
        self.release()

    def _stacked_design(self, design: Any) -> Any:
        if self.datafit.explicit_intercept or self.n_outputs > 1:
            return StackedDesign(design, self.n_outputs, self.datafit.explicit_intercept)
        return design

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
        self._solvers: dict[Solvers, Solver] = {}
        # The latest sieve, and the matrix that it works on.
        self._sieve: Sieve | None = None
        self._sieve_matrix: Any = None
        # The latest unpenalised columns to be examined, and their basis if they need one.
        self._basis_of: Index = np.empty(0, dtype=np.intp)
        self._basis: OrthogonalisedDesign | None = None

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
        return self._join([Separable(np.ascontiguousarray(row), 0, self.signs) for row in weights])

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
        """Solve one convex problem. The gap is that of the model in the user's units.

        If the solvers fail, or need coefficients whose terms cancel, the unpenalised columns may
        be nearly dependent. They are then replaced by an orthogonal basis.
        """
        tol = self.settings.tol if tol is None else tol
        if self._basis is None or not np.array_equal(self._free(compiled), self._basis_of):
            start = self._solve_on(self.matrix, compiled, alpha, start, tol)
            if start.gap <= tol and not self._rounding_matters(start, tol):
                return start
            self._find_basis(self._free(compiled))
            if self._basis is None:
                if start.gap <= tol:
                    start = self._solve_on(self.matrix, compiled, alpha, start, _FINER * tol)
                return self._with_rounding(start, tol)
        solution = self._solve_on_basis(self._basis, compiled, alpha, start, _FINER * tol)
        return self._with_rounding(solution, tol)

    def _solve_on(
        self, matrix: Any, compiled: Penalty, alpha: float, start: Solution | None, tol: float
    ) -> Solution:
        """Solve on `self.matrix`, or on another with the same rows."""
        solver, rough = self._solver(compiled, start is not None), tol > self.settings.tol
        datafit, settings = self.datafit, self.settings
        if start is None and datafit.explicit_intercept:
            coef = np.zeros(compiled.size).reshape(self.n_outputs, -1)
            coef[:, -1] = datafit.null_intercepts()
            start = Solution(coef.ravel())
        while True:
            if self._sieve is None or self._sieve_matrix is not matrix:
                report = progress.report_round if settings.verbose > 1 else None
                options = settings.sieve, report, datafit.offset
                self._sieve = Sieve(matrix, datafit.loss, datafit.response, *options)
                self._sieve_matrix = matrix
            share = datafit.relevant_share
            solution = self._sieve.solve(
                compiled, alpha, solver, share * tol, settings.max_iter, start, rough
            )
            self._effort.add(solution.stats)
            if not datafit.relax_clipping(solution.residual):
                gap = min(solution.gap / share, 1.0)
                return solution if share == 1 else solution._replace(gap=gap)
            # The response has changed, so solve again with a new sieve.
            self._sieve, start = None, solution

    def _free(self, compiled: Penalty) -> Index:
        """Return the columns whose coefficients have no penalty or constraint in any output."""
        limits = self.features(compiled.correlation_limits())
        return np.flatnonzero(~limits.any(axis=0) & (self.signs == 0))

    def _find_basis(self, free: Index) -> None:
        if not np.array_equal(free, self._basis_of):
            self._basis = orthogonalise(self.design, free, self.datafit.centred)
            self._basis_of = free

    def _solve_on_basis(
        self,
        basis: OrthogonalisedDesign,
        compiled: Penalty,
        alpha: float,
        start: Solution | None,
        tol: float,
    ) -> Solution:
        n_intercepts = int(self.datafit.explicit_intercept)

        def converted(values: Array, convert: Callable[[Array], Array]) -> Array:
            blocks = values.reshape(self.n_outputs, -1)
            width = blocks.shape[1] - n_intercepts
            return np.hstack([convert(blocks[:, :width]), blocks[:, width:]]).ravel()

        kept = converted(np.arange(compiled.size), lambda index: index[:, basis.kept])
        start = start and Solution(converted(start.coef, basis.from_design))
        matrix = self._stacked_design(basis)
        solution = self._solve_on(matrix, compiled.restrict(kept), alpha, start, tol)
        coef = converted(solution.coef, basis.to_design)
        return solution._replace(coef=coef, correlation=self.matrix.rmatvec(solution.dual))

    def _rounding_matters(self, solution: Solution, tol: float) -> bool:
        return self._rounding.matters(solution, self.features(solution.coef), tol)

    @cached_property
    def _rounding(self) -> Rounding:
        return Rounding(self.design, self.datafit, self.settings.tol)

    def _with_rounding(self, solution: Solution, tol: float) -> Solution:
        if not self._rounding_matters(solution, tol):
            return solution
        coef, intercept, offset, _ = self._in_user_units(solution)
        predictions = self.design.source.predict(coef) + intercept - offset
        return self._rounding.add_to_gap(solution, self.features(solution.coef), predictions, tol)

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
        """Refit the selected features without a penalty."""
        refit = self.solve_unpenalised(self.features(solution.coef) != 0, solution)
        return with_refit(solution, refit)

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
        coef, intercept, _, errors = self._in_user_units(solution)
        if not datafit.fit_intercept:
            errors, intercept = errors + intercept[0], np.zeros_like(intercept)
        objective, stats = solution.objective + datafit.clipped_loss(), self._effort.take()
        coef, intercept = datafit.arrange(coef, intercept)  # type: ignore[assignment]
        fit = coef, intercept, alpha, objective, solution.gap, stats, errors, solution
        return Fit(*fit, advice=self.advice(solution))

    def advice(self, solution: Solution) -> str:
        """Return why a solve has missed `tol` and what to do, or "" if it has not."""
        if solution.gap <= self.settings.tol:
            return ""
        return advice_on(solution, self.datafit, self.settings, self.design.norms)

    def _in_user_units(self, solution: Solution) -> tuple[Array, Array, float, Array]:
        """Return the coefficients, the intercepts, the intercept for centred X, and the errors."""
        coef = self.design.to_original(self.features(solution.coef))
        offset, errors = self._intercept_and_errors(solution.residual)
        intercept = offset - coef @ self.design.centre
        if self.datafit.explicit_intercept:
            intercept += solution.coef.reshape(self.n_outputs, -1)[:, -1]
        return coef, intercept, offset, errors

    def _intercept_and_errors(self, residual: Array) -> tuple[float, Array]:
        return self.datafit.intercept_and_errors(residual)
