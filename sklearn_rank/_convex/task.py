"""Fits and paths of a convex loss, with their second stage and relaxation."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from .._core.sieve.sieve import Solution, extrapolate
from .._task import Fit, Task
from .._utils.typing import Array
from ..penalties import _Nonconvex
from . import nonconvex, scale
from .alpha import grid
from .build import for_path
from .problem import ConvexProblem

# The gap at the levels that a single fit passes on its way down. It changes only the speed.
_GAP_ON_THE_WAY = 1e-2


class ConvexTask(Task):
    def __init__(self, problem: ConvexProblem) -> None:
        self.problem, self.tol = problem, problem.settings.tol
        # The last result of a second stage.
        self._second: Solution | None = None
        # The features of the last relaxed fit, and that fit.
        self._refit: tuple[Array, Solution] | None = None

    def loosen(self) -> float:
        """Where the last digits cost little, a fit stays exact, as in `GridSearchCV`.

        So do unpenalised logistic coefficients. Where classes are separable they grow as the
        tolerance shrinks, and rough folds would hide how overconfident the final fit is.
        """
        problem = self.problem
        has_stages = problem.settings.relax or isinstance(problem.penalty, _Nonconvex)
        if has_stages and problem.datafit.can_diverge:
            return self.tol
        if (
            has_stages
            or not problem.compiled_penalty.separable
            or problem.datafit.converges_linearly
        ):
            self.tol = problem.rough_tol
        return self.tol

    def fit(
        self,
        alpha: float,
        state: Solution | None = None,
        select: bool = False,
        with_errors: bool = True,
    ) -> Fit:
        """`select` lets a concave penalty choose its second stage's level, at or below alpha."""
        problem = self.problem
        if state is None:
            for level in grid.alphas_down_to(problem, alpha):
                state = problem.solve_convex(level, state, max(_GAP_ON_THE_WAY, self.tol))
        # Rough coordinate descent keeps near duplicates, on which an unpenalised fit would fail.
        is_exact = problem.datafit.is_least_squares and problem.compiled_penalty.separable
        solution = first = problem.solve_convex(alpha, state, None if is_exact else self.tol)
        extra: dict[str, Any] = {}
        if alpha and isinstance(problem.penalty, _Nonconvex):
            alpha, solution, extra = nonconvex.second_stage(
                problem, problem.penalty, alpha, first, select, self.tol, self._second
            )
            # Coefficients that separate classes would never come back from the last level's.
            self._second = None if problem.datafit.can_diverge else solution
        if problem.settings.relax and alpha:
            solution = self._relaxed(solution)
        fit = problem.report(solution, alpha, with_errors)
        return fit if solution is first else fit._replace(stats=fit.stats | extra, state=first)

    def _relaxed(self, solution: Solution) -> Solution:
        """Along a path the features seldom change much, so the last refit serves or starts this."""
        problem, start = self.problem, solution
        selected = problem.features(solution.coef) != 0
        if self._refit is None or not np.array_equal(selected, self._refit[0]):
            if self._refit is not None and not (self._refit[0] & ~selected).any():
                start = self._refit[1]
            self._refit = selected, problem.solve_unpenalised(selected, start, self.tol)
        refit = self._refit[1]
        # Exact fits and separating planes are not unique, so each must come from its own level.
        if refit.objective <= grid.EXACT_SHARE * solution.objective:
            self._refit = None
        return refit._replace(objective=solution.objective, gap=max(refit.gap, solution.gap))

    def error_scale(self, fit: Fit) -> float:
        """Return a robust standard deviation of a regression's errors on new rows."""
        return scale.error_scale(self.problem, fit, lambda: self._scale_of_sparser_fit)

    @cached_property
    def _scale_of_sparser_fit(self) -> float:
        return scale.scale_of_sparser_fit(self.problem)

    def start_of(self, fit: Fit) -> Array:
        """Keep the core's coefficients alone, since the rest of a state is as long as y."""
        return fit.state.coef

    def state_of(self, start: Array | None) -> Solution | None:
        return None if start is None else Solution(start)

    def column_scales(self) -> Array:
        return self.problem.design.spread

    def largest_alpha(self) -> float:
        return grid.alpha_max(self.problem)

    def smallest_alpha(self, largest: float) -> float:
        return grid.alpha_min(self.problem, largest)

    def path(self, alphas: Iterable[float], state: Solution | None = None) -> Iterator[Fit]:
        """A smooth loss's solutions are nearly linear in alpha, so its starts are extrapolated.

        That saves a third of the time under group penalties, and a quarter with many classes.
        """
        levels = [float(alpha) for alpha in alphas]
        self.problem = for_path(self.problem, len(levels))
        self._second = self._refit = None
        recent: list[Fit] = []
        for alpha in levels:
            start = recent[-1].state if recent else state
            if (
                len(recent) == 2
                and recent[0].alpha > recent[1].alpha
                and not self.problem.datafit.interpolates
            ):
                share = (recent[1].alpha - alpha) / (recent[0].alpha - recent[1].alpha)
                start = extrapolate(recent[0].state, recent[1].state, min(share, 1.0))
            recent = [*recent[-1:], self.fit(alpha, start, with_errors=False)]
            yield recent[-1]
