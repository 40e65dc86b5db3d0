"""What the rest of the package asks of a loss."""

import copy
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from .._core.losses.loss import Loss
from .._core.penalties.penalty import Penalty
from .._core.solvers.solver import Solver
from .._data.span import Span
from .._utils.statistics import Rows
from .._utils.typing import Array
from .expansion import Expansion, Response
from .null_distribution import NullDistribution

# Functions that each make a solver. When a solver stalls, the next takes over from its best point.
Solvers = tuple[Callable[[], Solver], ...]
Self = TypeVar("Self", bound="Datafit")

# This changes the answer. In simulations, the standard errors of an unpenalised fit hold down to
# this number of rows per feature.
ROWS_PER_FEATURE = 1.5


class LossDefinition:
    """What validation, cross-validation and summaries need of any loss, convex or not."""

    # The values that `solver=` may take.
    solver_names: tuple[str, ...] = ("auto", "cd", "ppdna", "alm")
    # Whether adding a constant to y leaves the loss unchanged.
    ignores_shifts = False
    # What summaries and plots call the error that `held_out_errors` measures.
    held_out_name = "mean squared error"
    # A search stops lowering alpha once its last gain is below this share of its whole gain.
    negligible_gain = 1e-9
    # With fewer entries in X than this, folds in threads would mostly wait for the GIL.
    entries_for_threads = 8_000

    def held_out_errors(self, y: Array, predictions: Array, rows: Rows) -> Array:
        """Return the error of each held-out row (in columns) at each alpha (in rows).

        The held-out rows of all folds come together, since a robust error cannot be measured one
        fold at a time. A classifier's predictions have a last axis for its logits.
        """
        return (y - predictions) ** 2

    def best_constant(self, y: Array, rows: Rows) -> Array | float:
        """Return the prediction of a model without features. `y` is given for all rows."""
        return rows.median(rows.take(y))

    def fold_errors(self, means: Array) -> Array:
        """Return the errors of the folds, given the means of `held_out_errors` over their rows."""
        return means

    def measure_of_fit(self, y: Array, errors: Array, rows: Rows) -> tuple[str, float | None]:
        """Return the name and value of a score that is 0 for a constant and 1 for an exact fit."""
        before, after = (np.abs(values - rows.median(values)) for values in (y, errors))
        # If over half of y is one value, its median absolute deviation is 0, and the mean is used.
        for average in (rows.median, rows.mean):
            if spread := average(before):
                return "robust R-squared", 1 - (average(after) / spread) ** 2
        return "robust R-squared", None


class Datafit(LossDefinition):
    """A convex loss: the term of the objective that measures the fit to the data.

    The constructor takes only parameters, such as a quantile, so the object can be pickled. `bind`
    returns a copy that is ready to be solved on given responses. A `residual` is always that of
    the compiled core, in which each row is multiplied by the square root of its weight.
    """

    # `_prepare` sets these three. The core minimises loss(response - A @ coef) plus the penalty.
    loss: Loss
    response: Array
    null_distribution: NullDistribution
    # The constant that was subtracted from y to give `response`.
    offset = 0.0
    # Whether ties in y make the gradient at zero coefficients ambiguous.
    has_ties = False
    # The share of the loss that is not due to gross outliers. The gap is measured against it.
    relevant_share = 1.0

    # Whether a small positive alpha can already fit the data exactly.
    interpolates = False
    # For such a loss, sqrt(n) times the norm of the gradient. Useful alphas are proportional to it.
    gradient_size = 1.0
    # What a row is worth to a fit, compared with the same kind of loss at the centre of the errors.
    row_efficiency = 1.0
    # Whether unpenalised coefficients can be infinite, as they are for separable classes.
    can_diverge = False
    # Whether the loss depends on the Euclidean norm of the residual alone.
    is_least_squares = False
    # Whether each digit of accuracy costs its solvers as much as the first, even under L1.
    converges_linearly = False
    # Whether its solvers can read X in every step, in place of holding their columns in memory.
    can_stream = False

    # Whether the loss has kinks, so that its curvature depends on the density of the errors.
    has_kinks = False
    # Whether plain Newton steps from zero coefficients reach the unpenalised fit.
    suits_newton = False
    # Whether a coefficient stays the same when a feature that is unrelated to its own is left out.
    is_collapsible = True

    def bind(self: Self, y: Array, rows: Rows, fit_intercept: bool) -> Self:
        """Return the loss on these responses, of which there is one for every row of X."""
        bound = copy.copy(self)
        bound._set_data(y, rows, fit_intercept)
        return bound

    def _set_data(self, y: Array, rows: Rows, fit_intercept: bool) -> None:
        rows.require_two()
        self.y, self.rows, self.fit_intercept = rows.take(y), rows, fit_intercept
        # Whether X is centred, and whether the intercept is then still a coefficient to solve for.
        self.centred, self.explicit_intercept = fit_intercept or self.ignores_shifts, False
        self._prepare()

    def _prepare(self) -> None:
        """Set `loss`, `response` and `null_distribution`, and any attribute that follows them."""
        raise NotImplementedError

    @staticmethod
    def choose_solvers(
        name: str, n_samples: int, n_features: int, penalty: Penalty, warm: bool
    ) -> Solvers:
        """Return the solvers for `solver=name`. `warm` says whether there is a point to start from.

        A solver is skipped if it does not accept the penalty or the size of the working set. Equal
        arguments must give equal tuples, since solvers are kept from one alpha to the next.
        """
        raise NotImplementedError

    def intercept_and_errors(self, residual: Array) -> tuple[float, Array]:
        """Return the intercept for centred X, and y less the predictions."""
        return self.offset, self.rows.unweighted(residual)

    def loss_change(self, residual: Array, drift: Array) -> float:
        """Return the change in the loss if the predictions move by `drift`."""
        moved = residual - (self.rows.sqrt_weight * drift).ravel()
        return self.loss.value_at(moved) - self.loss.value_at(residual)

    def null_intercepts(self) -> Array:
        """Return a starting value for each explicit intercept."""
        return np.zeros(self.loss.n_outputs)

    def arrange(self, coef: Array, intercept: Array) -> tuple[Array, Array | float]:
        """Convert one row of coefficients and one intercept per output to their public shapes."""
        return coef[0], float(intercept[0])

    def deviance(self, residual: Array, scale: float) -> float:
        """Return a mean negative log-likelihood, up to a constant, for comparing nonconvex fits."""
        raise NotImplementedError

    def knot_scale(self, residual: Array) -> float:
        """Return the unit in which SCAD and MCP measure the coefficients."""
        return 1.0

    def clipped_y(self) -> Array:
        """Return y with its gross outliers moved in, if the loss does that to `response`."""
        return self.y

    def clipped_loss(self) -> float:
        """Return the constant by which that clipping has lowered the loss."""
        return 0.0

    def relax_clipping(self, residual: Array) -> bool:
        """If the clipping may have changed this fit, clip less and return True."""
        return False

    def expand(self, span: Span, response: Response, predictions: Array) -> Expansion:
        """Return the derivatives of the loss at these predictions, for confidence intervals."""
        raise NotImplementedError

    def most_features(self, y: Array) -> float:
        """Return the number of features up to which an unpenalised fit has reliable errors."""
        return len(y) / ROWS_PER_FEATURE

    def cluster_caution(self, rows_per_cluster: float) -> str | None:
        """Return a warning for the intervals of a fit that has a dummy for each cluster."""
        return None
