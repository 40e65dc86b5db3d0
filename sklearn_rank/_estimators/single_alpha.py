"""Fitting a convex loss at one penalty level, given or simulated."""

from typing import Any, ClassVar, cast

import numpy as np

from .._convex.alpha import simulated
from .._convex.problem import ConvexProblem
from .._convex.task import ConvexTask
from .._core.sieve.sieve import Solution
from .._data.checks import Data
from .._data.clusters import cluster_numbers
from .._task import Fit
from .._utils.rules import RULES, one_of
from .._utils.threads import single_threaded_blas
from .._utils.typing import Matrix
from .base import LinearModel, Model
from .docstrings import documented

BOOTSTRAPPED_ALPHA = RULES["alpha"] | one_of("bootstrap")


class SingleAlpha(LinearModel):
    alpha: float | str
    margin: float
    confidence: float
    n_draws: int
    warm_start: bool

    def _automatic_alpha(self, problem: ConvexProblem, seed: int) -> float:
        if self.alpha == "asymptotic":
            return self.margin * simulated.asymptotic_alpha(problem, self.confidence)
        return self.margin * simulated.simulated_alpha(problem, self.confidence, self.n_draws, seed)

    def _previous_state(self, problem: ConvexProblem) -> Solution | None:
        """`_start` is another model to start from, such as that of a neighbouring quantile."""
        start: Any = getattr(self, "_start", self if self.warm_start else None)
        shape = problem.n_outputs, problem.design.source.n_columns
        if np.atleast_2d(getattr(start, "coef_", [])).shape != shape:
            return None
        dual = getattr(start, "_dual", None)
        usable = dual is not None and len(dual) == problem.datafit.loss.size
        return problem.state_from(start.coef_, start.intercept_, dual if usable else None)

    def _level(self, problem: ConvexProblem, data: Data) -> tuple[float, bool]:
        """Return alpha, and whether a concave penalty may choose a lower one."""
        if isinstance(self.alpha, str):
            return self._automatic_alpha(problem, data.seed), True
        return float(self.alpha), False

    def _level_without_fit(self, data: Data) -> float:
        with single_threaded_blas():
            form, task, _ = next(self._forms(data))
            return form._level(cast(ConvexTask, task).problem, data)[0]

    def _solve(self, task: ConvexTask, data: Data) -> Fit:
        alpha, select = self._level(task.problem, data)
        # A concave penalty's `alpha_` is that of its second stage.
        self._first_level = alpha
        fit = task.fit(alpha, self._previous_state(task.problem), select)
        self._dual = fit.state.dual if self.warm_start else None
        return fit


class Bootstrapped(SingleAlpha):
    """An estimator whose level can also be simulated from its residuals, cluster by cluster."""

    # Under metadata routing, `groups` that are meant for a splitter must pass the estimator by.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"groups": False}
    # Whether the last fit was given groups. Older pickles lack it.
    _clustered = False

    def _level(self, problem: ConvexProblem, data: Data) -> tuple[float, bool]:
        groups = data.given.metadata.get("groups") if data.given else None
        self._clustered, automatic = groups is not None, isinstance(self.alpha, str)
        clusters = None
        if self._clustered:
            if self.alpha == "asymptotic":
                raise ValueError("alpha='asymptotic' needs independent rows; use 'auto'.")
            clusters = cluster_numbers(groups, problem.design.rows, warn_if_few=automatic)
        if self.alpha == "bootstrap" or (automatic and self._clustered):
            simulated.require_norm(problem.penalty, str(self.alpha))
            options = self.margin, self.confidence, self.n_draws, data.seed
            # The criterion for a lower level counts the rows as independent and alike.
            return simulated.bootstrap_alpha(problem, clusters, *options), False
        return super()._level(problem, data)

    @documented
    def fit(self: Model, X: Matrix, y: Any, sample_weight: Any = None, groups: Any = None) -> Model:
        """Fit the model.

        Parameters
        ----------
        {data}
        {sample_weight}
        groups : array-like of shape (n_samples,), default=None
            A cluster label of any type for each row, such as its subject or site. The errors of a
            cluster may depend on each other. ``alpha="auto"`` then means ``"bootstrap"``, which
            flips whole clusters. They have no effect at a numeric ``alpha``. Under metadata
            routing, ask for them with ``set_fit_request(groups=True)``.

        Returns
        -------
        self
            The fitted estimator.
        """
        return self._fit(X, y, sample_weight, groups=groups)
