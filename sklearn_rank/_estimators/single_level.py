"""Fitting a convex loss at one penalty level, given or simulated."""

import numpy as np

from .._convex import level
from .._convex.problem import ConvexProblem
from .._convex.task import ConvexTask
from .._core.sieve.sieve import Solution
from .._data.checks import Data
from .._task import Fit
from .base import LinearModel


class SingleLevel(LinearModel):
    alpha: float | str
    margin: float
    confidence: float
    n_draws: int
    warm_start: bool

    def _automatic_alpha(self, problem: ConvexProblem, seed: int) -> float:
        if self.alpha == "asymptotic":
            return self.margin * level.asymptotic_level(problem, self.confidence)
        return self.margin * level.simulated_level(problem, self.confidence, self.n_draws, seed)

    def _previous_state(self, problem: ConvexProblem) -> Solution | None:
        shape = problem.n_outputs, problem.design.source.n_columns
        if not self.warm_start or np.atleast_2d(getattr(self, "coef_", [])).shape != shape:
            return None
        dual = getattr(self, "_dual", None)
        usable = dual is not None and len(dual) == problem.family.loss.size
        return problem.state_from(self.coef_, self.intercept_, dual if usable else None)

    def _solve(self, task: ConvexTask, data: Data) -> Fit:
        automatic = isinstance(self.alpha, str)
        alpha = self._automatic_alpha(task.problem, data.seed) if automatic else float(self.alpha)
        fit = task.fit(alpha, self._previous_state(task.problem), select=automatic)
        self._dual = fit.state.dual if self.warm_start else None
        return fit
