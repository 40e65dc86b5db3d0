"""Fits and paths of a convex loss, with the nonconvex stage and the relaxed refit."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._core.sieve.sieve import Solution, extrapolate
from .._task import Fit, Task
from .._utils.typing import Array
from . import scale
from .alpha import grid
from .gram import on_gram_if_faster
from .nonconvex import second_stage
from .problem import ConvexProblem, with_refit

# This changes only speed. It is the gap at the larger alphas through which a single fit descends.
_GAP_ON_THE_WAY = 1e-2


@dataclass
class _Previous:
    """The later stages of the previous fit of a path, from which the next ones can start."""

    on_path: bool = False
    nonconvex: Solution | None = None
    # The selected features, and their unpenalised fit.
    relaxed: tuple[Array, Solution] | None = None


class ConvexTask(Task):
    def __init__(self, problem: ConvexProblem) -> None:
        self.problem, self.tol = on_gram_if_faster(problem), problem.settings.tol
        self.has_ties = problem.datafit.has_ties

    def loosen(self) -> float:
        """Where the last digits cost little, a fit stays exact, as it is in `GridSearchCV`.

        So does a fit whose coefficients can diverge. They grow as the tolerance shrinks, so rough
        folds would hide how overconfident the final fit is.
        """
        problem, datafit = self.problem, self.problem.datafit
        if problem.settings.relax or not problem.penalty._is_convex:
            is_costly = not datafit.can_diverge
        else:
            is_costly = datafit.converges_linearly or not problem.compiled_penalty.separable
        self.tol = problem.rough_tol if is_costly else self.tol
        return self.tol

    def fit(self, alpha: float, state: Solution | None = None, select: bool = False) -> Fit:
        """With `select`, a nonconvex penalty may choose a smaller alpha for its second stage."""
        return self._fit(alpha, state, _Previous(), select, with_errors=True)

    def path(self, alphas: Iterable[float], state: Solution | None = None) -> Iterator[Fit]:
        """The solutions of a smooth loss are nearly linear in alpha, so starts are extrapolated.

        That saves a third of the time under group penalties, and a quarter with many classes.
        """
        alphas = [float(alpha) for alpha in alphas]
        self.problem, previous = on_gram_if_faster(self.problem, len(alphas)), _Previous(True)
        is_smooth = not self.problem.datafit.interpolates
        recent: list[Fit] = []
        for alpha in alphas:
            start = recent[-1].state if recent else state
            if is_smooth and len(recent) == 2 and recent[0].alpha > recent[1].alpha:
                share = (recent[1].alpha - alpha) / (recent[0].alpha - recent[1].alpha)
                start = extrapolate(recent[0].state, recent[1].state, min(share, 1.0))
            fit = self._fit(alpha, start, previous, select=False, with_errors=False)
            recent = [*recent[-1:], fit]
            yield fit

    def _fit(
        self,
        alpha: float,
        start: Solution | None,
        previous: _Previous,
        select: bool,
        with_errors: bool,
    ) -> Fit:
        problem = self.problem
        if start is None:
            for larger in grid.alphas_down_to(problem, alpha):
                start = problem.solve_convex(larger, start, max(_GAP_ON_THE_WAY, self.tol))
        # Rough coordinate descent keeps nearly duplicate columns, on which a refit would fail.
        is_exact = problem.datafit.is_least_squares and problem.compiled_penalty.separable
        solution = first = problem.solve_convex(alpha, start, None if is_exact else self.tol)
        extra: dict[str, Any] = {}
        if alpha and not problem.penalty._is_convex:
            alpha, solution, extra = second_stage(
                problem, alpha, first, select, self.tol, previous.nonconvex, previous.on_path
            )
            previous.nonconvex = solution
        if alpha and problem.settings.relax:
            solution = self._relaxed(solution, previous)
        fit = problem.report(solution, alpha, with_errors)
        return fit if solution is first else fit._replace(stats=fit.stats | extra, state=first)

    def _relaxed(self, solution: Solution, previous: _Previous) -> Solution:
        """Reuse the previous refit if it has the same features. Start from it if it has fewer."""
        selected, last = self.problem.features(solution.coef) != 0, previous.relaxed
        if last and np.array_equal(selected, last[0]):
            refit = last[1]
        else:
            start = last[1] if last and not (last[0] & ~selected).any() else solution
            refit = self.problem.solve_unpenalised(selected, start, self.tol)
        # An exact fit or a separating plane is not unique, and must not carry over to other alphas.
        is_exact = refit.objective <= grid.EXACT_SHARE * solution.objective
        previous.relaxed = None if is_exact else (selected, refit)
        return with_refit(solution, refit)

    def release(self) -> None:
        self.problem.release()

    def error_scale(self, fit: Fit) -> float:
        return fit.held_out_scale or scale.error_scale(self.problem, fit, lambda: self._sparser)

    @cached_property
    def _sparser(self) -> float:
        return scale.scale_of_sparser_fit(self.problem)

    def start_of(self, fit: Fit) -> Array:
        """Keep only the core's coefficients, since the rest of a state is as long as y."""
        return fit.state.coef

    def state_of(self, start: Array | None) -> Solution | None:
        return None if start is None else Solution(start)

    def column_scales(self) -> Array:
        return self.problem.design.std

    def largest_alpha(self) -> float:
        return grid.alpha_max(self.problem)

    def largest_alpha_without_ties(self) -> float:
        return grid.alpha_max_without_ties(self.problem)

    def smallest_alpha(self, largest: float) -> float:
        return grid.alpha_min(self.problem, largest)
