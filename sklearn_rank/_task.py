"""One data set, loss and penalty, ready to be solved at any alpha."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from . import _grid_ends, _majorise, _progress
from ._core.penalty import Penalty, Separable, Sum
from ._core.sieve import Sieve, Solution
from ._design import Design, StackedDesign
from ._families import Family, SquareRoot
from ._typing import Array
from .penalties import _Concave, _Penalty


class Settings(NamedTuple):
    tol: float
    max_iter: int
    sieve: bool | str
    verbose: int
    solver: str = "auto"
    relax: bool = False


class Fit(NamedTuple):
    """A result in the user's units. `state` is what the task can start another fit from."""

    coef: Array
    intercept: Any
    alpha: float
    objective: float
    gap: float
    stats: dict[str, Any]
    errors: Array
    state: Any


class Effort:
    """Solver statistics, gathered over several solves."""

    def __init__(self) -> None:
        self._counts = dict.fromkeys(
            ["n_iter", "sieve_rounds", "max_working_set", "newton_steps"], 0
        )

    def add(self, counts: dict[str, int]) -> None:
        for name, count in counts.items():
            so_far = self._counts[name]
            self._counts[name] = max(so_far, count) if name == "max_working_set" else so_far + count

    def take(self) -> dict[str, int]:
        """Return the counts, and start again."""
        counts, self._counts = self._counts, dict.fromkeys(self._counts, 0)
        return counts


class Task(ABC):
    """What paths and cross-validation need from a model."""

    @abstractmethod
    def fit(self, alpha: float, state: Any = None) -> Fit:
        """Fit at one level, starting from the state of another fit."""

    @abstractmethod
    def largest_alpha(self) -> float:
        """Return the least level at which all penalised coefficients are 0."""

    @abstractmethod
    def smallest_alpha(self, largest: float) -> float:
        """Return where a default path should end."""

    @abstractmethod
    def path(self, alphas: Iterable[float]) -> Iterator[Fit]:
        """Fit at descending levels."""


class ConvexTask(Task):
    """A convex loss. Coefficient vectors are the core's: standardised, output after output."""

    def __init__(
        self, design: Design, family: Family, penalty: _Penalty, settings: Settings
    ) -> None:
        self.design, self.family, self.penalty, self.settings = design, family, penalty, settings
        self.n_outputs = family.loss.n_outputs
        self.matrix: Design | StackedDesign = design
        if family.explicit_intercept or self.n_outputs > 1:
            self.matrix = StackedDesign(design, self.n_outputs, family.explicit_intercept)
        self.kernel = self.stacked(penalty._kernel(design.source.n_columns))
        if settings.solver == "cd" and not self.kernel.separable:
            raise ValueError(f"solver='cd' needs a separable penalty; use 'auto' for {penalty}.")
        self._solvers = {warm: family.solver(settings.solver, warm) for warm in (False, True)}
        self._sieve = self._new_sieve()
        self._effort = Effort()

    def _new_sieve(self) -> Sieve:
        report = _progress.report_round if self.settings.verbose > 1 else None
        family = self.family
        return Sieve(self.matrix, family.loss, family.response, self.settings.sieve, report)

    def with_sqrt_loss(self, allowance: float = 0.0) -> "ConvexTask":
        """Return the same data and penalty under the square-root loss."""
        rows = self.design.rows
        family = SquareRoot(
            rows.spread(self.family.moderate_y()), rows, self.family.centred, allowance
        )
        return ConvexTask(self.design, family, self.penalty, self.settings)

    def stacked(self, kernel: Penalty) -> Penalty:
        """Turn a penalty on the columns of X into one on the core's coefficients."""
        if kernel.size > len(self.design.kept):
            kernel = kernel.restrict(self.design.kept)
        return self._join([kernel] * self.n_outputs)

    def _join(self, kernels: list[Penalty]) -> Penalty:
        if self.family.explicit_intercept:
            kernels = [Sum(kernel, Separable(np.zeros(1))) for kernel in kernels]
        return reduce(Sum, kernels)

    def weighted_l1(self, weights: Array) -> Penalty:
        positive = self.penalty._is_positive()
        return self._join([Separable(np.ascontiguousarray(row), 0, positive) for row in weights])

    def features(self, values: Array) -> Array:
        """Return a view with one row an output, without the intercepts."""
        return values.reshape(self.n_outputs, -1)[:, : len(self.design.kept)]

    def state_from(self, coef: Array, intercept: Any = 0.0, dual: Array | None = None) -> Solution:
        """Return a start at coefficients in the user's units."""
        coef = np.atleast_2d(coef)
        scaled = self.design.on_kept(coef) / self.design.gain
        if self.family.explicit_intercept:
            scaled = np.column_stack([scaled, intercept + coef @ self.design.centre])
        return Solution(scaled.ravel(), dual)

    def solve(
        self, kernel: Penalty, alpha: float, start: Solution | None, tol: float | None = None
    ) -> Solution:
        """Solve one convex problem."""
        tol = self.settings.tol if tol is None else tol
        solver = self._solvers[start is not None]
        if start is None and self.family.explicit_intercept:
            zeros = np.zeros((self.n_outputs, self.design.source.n_columns))
            start = self.state_from(zeros, self.family.null_intercepts())
        while True:
            share = self.family.relevant_share
            solution = self._sieve.solve(
                kernel, alpha, solver, share * tol, self.settings.max_iter, start
            )
            self._effort.add(solution.stats)
            if not self.family.revise(solution.residual):
                return solution._replace(gap=min(solution.gap / share, 1.0))
            self._sieve, start = self._new_sieve(), solution

    def solve_unpenalised(
        self, free: Array, start: Solution | None = None, tol: float | None = None
    ) -> Solution:
        """Fit the features marked `free` without a penalty, holding the others at 0."""
        slope = np.linalg.norm(self.family.loss.gradient_at(self.family.response))
        prohibitive = 1e6 * slope * np.max(self.matrix.norms, initial=0.0)
        return self.solve(self.weighted_l1(np.where(free, 0.0, prohibitive)), 1.0, start, tol)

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
        everything = np.ones((self.n_outputs, len(self.design.kept)), dtype=bool)
        return self.solve_unpenalised(everything, start, tol)

    def fit(self, alpha: float, state: Solution | None = None, select: bool = False) -> Fit:
        """`select` lets a concave penalty choose its second stage's level, at or below alpha."""
        first = self.solve_convex(alpha, state)
        solution = first
        extra: dict[str, Any] = {}
        if alpha and isinstance(self.penalty, _Concave):
            alpha, solution, extra = _majorise.second_stage(
                self, self.penalty, alpha, first, select
            )
        if self.settings.relax and alpha:
            solution = self.relaxed(solution)
        fit = self.report(solution, alpha)
        return fit._replace(stats=fit.stats | extra, state=first)

    def report(self, solution: Solution, alpha: float) -> Fit:
        """Return a solution in the user's units, with the effort since the last report."""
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

    def largest_alpha(self) -> float:
        return _grid_ends.zero_level(self)

    def smallest_alpha(self, largest: float) -> float:
        floor = 1e-3 * largest
        if not self.family.interpolates or 5 * len(self.design.kept) < self.design.rows.count:
            return floor
        return _grid_ends.saturation_level(self, largest, floor)

    def path(self, alphas: Iterable[float]) -> Iterator[Fit]:
        """A smooth loss's solutions are nearly linear in alpha, so its starts are extrapolated."""
        recent: list[Fit] = []
        for alpha in map(float, alphas):
            start = recent[-1].state if recent else None
            if (
                len(recent) == 2
                and recent[0].alpha > recent[1].alpha
                and not self.family.interpolates
            ):
                share = (recent[1].alpha - alpha) / (recent[0].alpha - recent[1].alpha)
                start = _extrapolate(recent[0].state, recent[1].state, min(share, 1.0))
            recent = [*recent[-1:], self.fit(alpha, start)]
            yield recent[-1]


def _extrapolate(older: Solution, newer: Solution, share: float) -> Solution:
    coef, dual, slope = (
        new + share * (new - old) for old, new in zip(older[:3], newer[:3], strict=True)
    )
    coef[coef * newer.coef <= 0] = 0
    return newer._replace(coef=coef, dual=dual, slope=slope)
