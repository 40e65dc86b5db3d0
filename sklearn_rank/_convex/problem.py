"""One data set, convex loss and penalty, ready to be solved at any alpha."""

from functools import cached_property
from typing import Any

import numpy as np

from .._core.penalties.penalty import Penalty, Separable, concatenate
from .._core.sieve.sieve import Sieve, Solution
from .._core.solvers.solver import Relay, Solver
from .._data.design import Design, DesignMatrix, StackedDesign
from .._data.streamed import StreamedDesign
from .._losses.datafit import Datafit
from .._losses.squares import SqrtDatafit
from .._task import Effort, Fit, Settings
from .._utils import progress
from .._utils.typing import Array
from ..penalties import _Penalty

# These change the answer of whatever compares fits.
# A rough fit has a relative gap of this over the number of rows, a fraction of what one feature of
# noise gains.
_ROUGH_GAP = 0.3
# That gap is at most this multiple of `tol`. Rougher fits would not select the same features.
_MOST_LOOSENING = 500


class ConvexProblem:
    """Coefficient vectors are the core's: standardised, output after output."""

    def __init__(
        self, design: Design, datafit: Datafit, penalty: _Penalty, settings: Settings
    ) -> None:
        design = design.without(penalty._excluded(design.source.n_columns))
        self.design, self.datafit, self.penalty, self.settings = design, datafit, penalty, settings
        self.n_outputs = datafit.loss.n_outputs
        self.matrix: DesignMatrix = design
        if datafit.explicit_intercept or self.n_outputs > 1:
            self.matrix = StackedDesign(design, self.n_outputs, datafit.explicit_intercept)
        elif datafit.streams:
            self.matrix = StreamedDesign(design)
        self.compiled_penalty = self.stacked(penalty._compile(design.source.n_columns))
        if settings.solver == "cd" and not self.compiled_penalty.separable:
            raise ValueError(f"solver='cd' needs a separable penalty; use 'auto' for {penalty}.")
        self._solvers: dict[Any, Solver] = {}
        self._sieve = self._new_sieve()
        self._effort = Effort()

    @cached_property
    def rough_tol(self) -> float:
        """A tolerance that is enough to compare fits, or to start another solve from."""
        tol = self.settings.tol
        return max(tol, min(_ROUGH_GAP / self.design.rows.count, _MOST_LOOSENING * tol))

    def _solver(self, penalty: Penalty, warm: bool) -> Solver:
        """Solvers are kept, since they carry factors and step sizes from one solve to the next."""
        shape = self.design.rows.count, len(self.design.usable)
        chosen = self.datafit.choose_solvers(self.settings.solver, *shape, penalty, warm)
        if chosen not in self._solvers:
            self._solvers[chosen] = Relay([make() for make in chosen])
        return self._solvers[chosen]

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
        datafit, mode = self.datafit, self.settings.sieve
        return Sieve(self.matrix, datafit.loss, datafit.response, mode, report, datafit.offset)

    def with_sqrt_loss(self, allowance: float = 0.0) -> "ConvexProblem":
        """Return the same data and penalty under the square-root loss."""
        rows = self.design.rows
        datafit = SqrtDatafit(
            rows.on_all_rows(self.datafit.clipped_y()), rows, self.datafit.centred, allowance
        )
        return ConvexProblem(self.design, datafit, self.penalty, self.settings)

    def stacked(self, kernel: Penalty) -> Penalty:
        """Turn a penalty on the columns of X into one on the core's coefficients."""
        if kernel.size > len(self.design.usable):
            kernel = kernel.restrict(self.design.usable)
        return self._join([kernel] * self.n_outputs)

    def _join(self, kernels: list[Penalty]) -> Penalty:
        if self.datafit.explicit_intercept:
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
        scaled = self.design.on_usable(coef) / self.design.inv_scale
        if self.datafit.explicit_intercept:
            scaled = np.column_stack([scaled, intercept + coef @ self.design.centre])
        return Solution(scaled.ravel(), dual)

    def solve(
        self, kernel: Penalty, alpha: float, start: Solution | None, tol: float | None = None
    ) -> Solution:
        """Solve one convex problem."""
        tol = self.settings.tol if tol is None else tol
        solver, rough = self._solver(kernel, start is not None), tol > self.settings.tol
        if start is None and self.datafit.explicit_intercept:
            zeros = np.zeros((self.n_outputs, self.design.source.n_columns))
            start = self.state_from(zeros, self.datafit.null_intercepts())
        while True:
            share = self.datafit.relevant_share
            solution = self._sieve.solve(
                kernel, alpha, solver, share * tol, self.settings.max_iter, start, rough
            )
            self._effort.add(solution.stats)
            if not self.datafit.revise(solution.residual):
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
        gradient_norm = np.linalg.norm(self.datafit.loss.gradient_at(self.datafit.response))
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
            return self.solve(self.compiled_penalty, alpha, start, tol)
        everything = np.ones((self.n_outputs, len(self.design.usable)), dtype=bool)
        return self.solve_unpenalised(everything, start, tol)

    def report(self, solution: Solution, alpha: float, with_errors: bool = True) -> Fit:
        """Return a solution in the user's units, with the effort since the last report.

        Without `with_errors`, the errors may be left out where they would cost a pass over X.
        """
        datafit = self.datafit
        coef = self.design.to_original(self.features(solution.coef))
        offset, errors = datafit.intercept_and_errors(solution.residual)
        intercept = offset - coef @ self.design.centre
        if datafit.explicit_intercept:
            intercept += solution.coef.reshape(self.n_outputs, -1)[:, -1]
        if not datafit.fit_intercept:
            errors, intercept = errors + intercept[0], np.zeros_like(intercept)
        stats = self._effort.take()
        objective = solution.objective + datafit.hidden_loss()
        return Fit(
            *datafit.arrange(coef, intercept),
            alpha,
            objective,
            solution.gap,
            stats,
            errors,
            solution,
        )
