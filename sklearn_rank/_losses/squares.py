"""The squared loss, norm(r)**2 / (2 n), and the square-root loss, norm(r) / sqrt(n)."""

import copy

import numpy as np

from .._core.losses.loss import Loss
from .._core.losses.radial import SqrtLoss, SquaredLoss
from .._core.penalties.penalty import Penalty
from .._core.solvers.least_squares import LEAST_SQUARES_SOLVERS
from .._core.solvers.proximal_newton.within import WithinNewton
from .._data.span import Span
from .._utils.statistics import Rows, root_mean_square
from .._utils.typing import Array
from .datafit import Datafit, Solvers
from .expansion import Expansion, Hessians, Response
from .null_distribution import IndependentGradients


class SquaredDatafit(Datafit):
    is_least_squares = suits_newton = True
    # Threads make searches on smaller tables up to three times slower.
    entries_for_threads = 500_000

    @staticmethod
    def choose_solvers(
        name: str, n_samples: int, n_features: int, penalty: Penalty, warm: bool
    ) -> Solvers:
        """Use a first-order method, then the Gram matrix, then the semismooth Newton methods.

        `WithinNewton` accepts only the problems that have a large factor.
        """
        return (WithinNewton,) * (name == "auto") + LEAST_SQUARES_SOLVERS[name]

    def _prepare(self) -> None:
        self.offset = self.rows.mean(self.y) if self.fit_intercept else 0.0
        self.response = self.rows.sqrt_weight * (self.y - self.offset)
        self.loss = self._compile(self.rows.count)
        self.null_distribution = NormalNoise(self.rows)

    def _compile(self, n_samples: int) -> Loss:
        return SquaredLoss(n_samples)

    def best_constant(self, y: Array, rows: Rows) -> float:
        return rows.mean(rows.take(y))

    def compressed(self, response: Array) -> "SquaredDatafit":
        """Return the loss for a problem with fewer rows and the same mean squared residuals."""
        datafit = copy.copy(self)
        datafit.response, datafit.loss = response, self._compile(len(response))
        return datafit

    def deviance(self, residual: Array, scale: float) -> float:
        exact = 1e-8 * root_mean_square(self.response)
        return float(np.log(max(root_mean_square(residual), exact, 1e-300)))

    def expand(self, span: Span, response: Response, predictions: Array) -> Expansion:
        return SquaredExpansion(span, response.y - predictions)


class SqrtDatafit(SquaredDatafit):
    """With an `allowance`, the loss is the amount by which norm(r) / sqrt(n) exceeds that."""

    interpolates = True
    held_out_name = "root mean squared error"

    def __init__(self, allowance: float = 0.0) -> None:
        self.allowance = allowance

    def _compile(self, n_samples: int) -> Loss:
        return SqrtLoss(n_samples, self.allowance)

    def fold_errors(self, means: Array) -> Array:
        return np.sqrt(means)

    def knot_scale(self, residual: Array) -> float:
        return root_mean_square(residual)


class NormalNoise(IndependentGradients):
    """The gradient of the square-root loss under normal errors, whose scale cancels in it."""

    is_symmetric = True

    def std(self) -> float:
        return self.rows.count**-0.5

    def draws(self, rng: np.random.Generator, count: int) -> Array:
        noise = rng.standard_normal((count, self.rows.count), dtype=np.float32)
        weighted = noise if self.rows.uniform else noise * self.rows.weights.astype(np.float32)
        weighted /= np.sqrt(self.rows.count * np.einsum("ij,ij->i", weighted, noise))[:, None]
        return weighted

    def observed(self, errors: Array) -> Array:
        weighted = self.rows.weights * errors
        return weighted / (np.sqrt(self.rows.count * (weighted @ errors)) or 1.0)


class SquaredExpansion(Expansion):
    def __init__(self, span: Span, residual: Array) -> None:
        super().__init__(span)
        self.scores = self._weights * residual
        self.pooled_variance = float(self.scores @ residual) / span.residual_dof
        self.scale = np.sqrt(self.pooled_variance)

    def hessians(self, span: Span) -> Hessians:
        return Hessians(identity := span.identity, identity)
