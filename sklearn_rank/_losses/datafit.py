"""The interface between a convex loss and the problem that is built on it."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from .._core.losses.loss import Loss
from .._utils.statistics import Rows
from .._utils.typing import Array
from .null_distribution import NullDistribution
from .solver_plans import Solvers


class Datafit(ABC):
    """A loss on given responses. Residuals are the core's: times the roots of the row weights."""

    loss: Loss
    response: Array
    # The constant that was taken off y.
    offset = 0.0
    choose_solvers: Callable[..., Solvers]
    converges_linearly = is_least_squares = can_diverge = False
    null_distribution: NullDistribution
    # Whether a small enough alpha > 0 can fit the data exactly.
    interpolates = False
    # For such a loss, sqrt(n) times the norm of its gradient; levels scale with it.
    gradient_size = 1.0
    # Whether the gradient at 0 is not unique.
    tied = False
    # Whether its solvers can work in passes over X, without holding their columns.
    streams = False
    # The share of the loss that gross outliers do not account for.
    relevant_share = 1.0

    def __init__(self, y: Array, rows: Rows, fit_intercept: bool) -> None:
        rows.require_two()
        self.y, self.rows, self.fit_intercept = rows.take(y), rows, fit_intercept
        # Whether X is centred, and whether the intercept is then still a variable.
        self.centred, self.explicit_intercept = fit_intercept, False

    @abstractmethod
    def intercept_and_errors(self, residual: Array) -> tuple[float, Array]:
        """Return the intercept for centred X, and y less the predictions."""

    @abstractmethod
    def deviance(self, residual: Array, scale: float) -> float:
        """Return a mean negative log-likelihood, up to a constant, for comparing models."""

    def knot_scale(self, residual: Array) -> float:
        """Return the unit in which a concave penalty measures the coefficients."""
        return 1.0

    def null_intercepts(self) -> Array:
        return np.zeros(self.loss.n_outputs)

    def revise(self, residual: Array) -> bool:
        """If the response was simplified too far for this fit, undo that and return True."""
        return False

    def clipped_y(self) -> Array:
        """Return y, less whatever simplifying the response took off its gross outliers."""
        return self.y

    def hidden_loss(self) -> float:
        """Return the constant that simplifying the response took off the loss."""
        return 0.0

    def arrange(self, coef: Array, intercept: Array) -> tuple[Array, Array | float]:
        """Return one row of coefficients and one intercept an output in their public shapes."""
        return coef[0], float(intercept[0])
