"""One data set, convex loss and penalty, ready to be solved at any alpha."""

from functools import cached_property
from typing import Any

import numpy as np

from .._core.penalties.penalty import Penalty, Separable, concatenate
from .._core.sieve.sieve import Sieve, Solution
from .._core.solvers.solver import Solver
from .._data.design import Design, DesignMatrix, StackedDesign
from .._data.streamed import StreamedDesign
from .._task import Effort, Fit, Settings
from .._utils import progress
from .._utils.typing import Array
from ..penalties import _Penalty
from .families.family import Family
from .families.squares import SquareRoot

# These change the answer of whatever compares fits.
# A rough fit has a relative gap of this over the number of rows, a fraction of what one feature of
# noise gains.
_ROUGH_GAP = 0.3
# That gap is at most this multiple of `tol`. Rougher fits would not select the same features.
_MOST_LOOSENING = 500


class ConvexProblem:
    """Coefficient vectors are the core's: standardised, output after output."""

    def __init__(
        self, design: Design, family: Family, penalty: _Penalty, settings: Settings
    ) -> None:
        design = design.without(penalty._excluded(design.source.n_columns))
        self.design, self.family, self.penalty, self.settings = design, family, penalty, settings
        self.n_outputs = family.loss.n_outputs
        self.matrix: DesignMatrix = design
        if family.explicit_intercept or self.n_outputs > 1:
            self.matrix = StackedDesign(design, self.n_outputs, family.explicit_intercept)
        elif family.streams:
            self.matrix = StreamedDesign(design)
        self.kernel = self.stacked(penalty._kernel(design.source.n_columns))
        if settings.solver == "cd" and not self.kernel.separable:
            raise ValueError(f"solver='cd' needs a separable penalty; use 'auto' for {penalty}.")
        self._solvers: dict[bool, Solver] = {}
        self._sieve = self._new_sieve()
        self._effort = Effort()

    @cached_property
    def rough_tol(self) -> float:
        """A tolerance that is enough to compare fits, or to start another solve from."""
        tol = self.settings.tol
        return max(tol, min(_ROUGH_GAP / self.design.rows.count, _MOST_LOOSENING * tol))

    def _solver(self, has_start: bool) -> Solver:
        """Solvers are kept, since they carry factors and step sizes from one solve to the next."""
        plan, name = self.family.solvers, self.settings.solver
        warm = plan.is_warm(name, has_start, self.design.rows.count)
        if warm not in self._solvers:
            self._solvers[warm] = plan.build(name, warm)
        return self._solvers[warm]

    def release(self) -> None:
        """Free the solvers' many vectors, which only another fit would need."""
        self._solvers = {}
        vars(self).pop("_sieve", None)

    @cached_property
    def _sieve(self) -> Sieve:
        """After `release`. A new sieve evaluates the loss, and is seldom needed."""
        return self._new_sieve()

    def _new_sieve(self) -> Sieve:
        report = progress.report_round if self.settings.verbose > 1 else None
        family, mode = self.family, self.settings.sieve
        return Sieve(self.matrix, family.loss, family.response, mode, report, family.offset)

    def with_sqrt_loss(self, allowance: float = 0.0) -> "ConvexProblem":
        """Return the same data and penalty under the square-root loss."""
        rows = self.design.rows
        family = SquareRoot(
            rows.on_all_rows(self.family.moderate_y()), rows, self.family.centred, allowance
        )
        return ConvexProblem(self.design, family, self.penalty, self.settings)

    def stacked(self, kernel: Penalty) -> Penalty:
        """Turn a penalty on the columns of X into one on the core's coefficients."""
        if kernel.size > len(self.design.usable):
            kernel = kernel.restrict(self.design.usable)
        return self._join([kernel] * self.n_outputs)

    def _join(self, kernels: list[Penalty]) -> Penalty:
        if self.family.explicit_intercept:
            free = Separable(np.zeros(1))
            kernels = [part for kernel in kernels for part in (kernel, free)]
        return concatenate(kernels)

    def weighted_l1(self, weights: Array) -> Penalty:
        positive = self.penalty._is_positive()
        return self._join([Separable(np.ascontiguousarray(row), 0, positive) for row in weights])

    def features(self, values: Array) -> Array:
        """Return a view with one row an output, without the intercepts."""
        return values.reshape(self.n_outputs, -1)[:, : len(self.design.usable)]

    def state_from(self, coef: Array, intercept: Any = 0.0, dual: Array | None = None) -> Solution:
        """Return a start at coefficients in the user's units."""
        coef = np.atleast_2d(coef)
        scaled = self.design.on_usable(coef) / self.design.gain
        if self.family.explicit_intercept:
            scaled = np.column_stack([scaled, intercept + coef @ self.design.centre])
        return Solution(scaled.ravel(), dual)

    def solve(
        self, kernel: Penalty, alpha: float, start: Solution | None, tol: float | None = None
    ) -> Solution:
        """Solve one convex problem."""
        tol = self.settings.tol if tol is None else tol
        solver, rough = self._solver(has_start=start is not None), tol > self.settings.tol
        if start is None and self.family.explicit_intercept:
            zeros = np.zeros((self.n_outputs, self.design.source.n_columns))
            start = self.state_from(zeros, self.family.null_intercepts())
        while True:
            share = self.family.relevant_share
            solution = self._sieve.solve(
                kernel, alpha, solver, share * tol, self.settings.max_iter, start, rough
            )
            self._effort.add(solution.stats)
            if not self.family.revise(solution.residual):
                gap = min(solution.gap / share, 1.0)
                return solution if share == 1 else solution._replace(gap=gap)
            self._sieve, start = self._new_sieve(), solution

    def solve_unpenalised(
        self, free: Array, start: Solution | None = None, tol: float | None = None
    ) -> Solution:
        """Fit the features marked `free` without a penalty, holding the others at 0."""
        return self.solve(self.weighted_l1(np.where(free, 0.0, self._prohibitive)), 1.0, start, tol)

    @cached_property
    def _prohibitive(self) -> float:
        """An L1 weight that no correlation comes near."""
        gradient_norm = np.linalg.norm(self.family.loss.gradient_at(self.family.response))
        return float(1e6 * gradient_norm * np.max(self.matrix.norms, initial=0.0))

    def relaxed(self, solution: Solution) -> Solution:
        """Refit the selected features. The objective stays that of the penalised fit."""
        refit = self.solve_unpenalised(self.features(solution.coef) != 0, solution)
        return refit._replace(objective=solution.objective, gap=max(refit.gap, solution.gap))

    def solve_convex(
        self, alpha: float, start: Solution | None, tol: float | None = None
    ) -> Solution:
        """Solve with the penalty, or with its first stage if it is concave."""
        if alpha:
            return self.solve(self.kernel, alpha, start, tol)
        everything = np.ones((self.n_outputs, len(self.design.usable)), dtype=bool)
        return self.solve_unpenalised(everything, start, tol)

    def report(self, solution: Solution, alpha: float, with_errors: bool = True) -> Fit:
        """Return a solution in the user's units, with the effort since the last report.

        Without `with_errors`, the errors may be left out where they would cost a pass over X.
        """
        family = self.family
        coef = self.design.to_original(self.features(solution.coef))
        offset, errors = family.intercept_and_errors(solution.residual)
        intercept = offset - coef @ self.design.centre
        if family.explicit_intercept:
            intercept += solution.coef.reshape(self.n_outputs, -1)[:, -1]
        if not family.fit_intercept:
            errors, intercept = errors + intercept[0], np.zeros_like(intercept)
        stats = self._effort.take()
        objective = solution.objective + family.hidden_loss()
        return Fit(
            *family.arrange(coef, intercept),
            alpha,
            objective,
            solution.gap,
            stats,
            errors,
            solution,
        )
