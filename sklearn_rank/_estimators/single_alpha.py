"""Fitting a convex loss at one alpha, which is given or simulated."""

from typing import Any, ClassVar

import numpy as np

from .._convex.alpha import simulated
from .._convex.problem import ConvexProblem
from .._convex.task import ConvexTask
from .._core.sieve.sieve import Solution
from .._data.clusters import cluster_numbers
from .._data.data import Data
from .._task import Fit
from .._utils.threads import single_threaded_blas
from .._utils.typing import Matrix
from .base import LinearModel, Model, Reuse
from .docstrings import documented


def _state_from(start: Any, problem: ConvexProblem) -> Solution | None:
    """Return the starting point that a fitted model gives, or None if its shape does not fit."""
    shape = problem.n_outputs, problem.design.source.n_columns
    if np.atleast_2d(getattr(start, "coef_", [])).shape != shape:
        return None
    dual = getattr(start, "_dual", None)
    usable = dual is not None and len(dual) == problem.datafit.loss.size
    return problem.state_from(start.coef_, start.intercept_, dual if usable else None)


class SingleAlpha(LinearModel):
    alpha: float | str
    margin: float
    confidence: float
    n_draws: int
    warm_start: bool

    def _solve(self, task: ConvexTask, data: Data, reuse: Reuse) -> Fit:
        alpha, select = self._choose_alpha(task.problem, data, reuse)
        return self._fit_at(task, data, alpha, _state_from(reuse.start, task.problem), select)

    def _fit_at(
        self,
        task: ConvexTask,
        data: Data,
        alpha: float,
        start: Solution | None,
        select: bool = False,
    ) -> Fit:
        fit = task.fit(alpha, start, select)
        # With a nonconvex penalty, `alpha_` is that of the second stage.
        self._first_stage_alpha = alpha
        self._dual = fit.state.dual if self.warm_start else None
        self._clustered = data.groups is not None
        return fit

    def _choose_alpha(self, problem: ConvexProblem, data: Data, reuse: Reuse) -> tuple[float, bool]:
        """Return alpha, and whether a nonconvex penalty may choose a smaller one."""
        is_automatic, clusters = isinstance(self.alpha, str), None
        if data.groups is not None:
            if self.alpha == "asymptotic":
                raise ValueError("alpha='asymptotic' needs independent rows; use 'auto'.")
            clusters = cluster_numbers(data.groups, data.rows, warn_if_few=is_automatic)
        if not is_automatic:
            return float(self.alpha), False
        if self.alpha == "asymptotic":
            return self.margin * simulated.asymptotic_alpha(problem, self.confidence), True
        options = self.confidence, self.n_draws, data.seed
        if self.alpha == "auto" and clusters is None:
            return self.margin * reuse.simulate_alpha(problem, *options), True
        simulated.require_norm(problem.penalty, str(self.alpha))
        # The criterion for a smaller alpha assumes independent rows with equal variances.
        return simulated.bootstrap_alpha(problem, clusters, self.margin, *options), False

    def _alpha_without_fit(self, data: Data) -> float:
        with single_threaded_blas():
            data = self._intercept_variants(data)[0]
            return self._choose_alpha(self._task(data).problem, data, Reuse())[0]


class Bootstrapped(SingleAlpha):
    """An estimator that takes cluster labels, and can then simulate alpha from its residuals."""

    # Under metadata routing, `groups` that are meant for a splitter must not reach the estimator.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"groups": False}

    @documented
    def fit(self: Model, X: Matrix, y: Any, sample_weight: Any = None, groups: Any = None) -> Model:
        """Fit the model.

        Parameters
        ----------
        {data_or_responses}
        {sample_weight}
        groups : array-like of shape (n_samples,), default=None
            A cluster label of any type for each row, such as its subject or site. The errors of a
            cluster may depend on each other. ``alpha="auto"`` then means ``"bootstrap"``, which
            resamples whole clusters. The labels have no effect at a numeric ``alpha``, and
            ``"gcv"`` warns that it cannot use them. Under metadata routing, ask for them with
            ``set_fit_request(groups=True)``.

        Returns
        -------
        self
            The fitted estimator.
        """
        return self._fit(X, y, sample_weight, groups=groups)
