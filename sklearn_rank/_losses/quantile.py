"""The quantile loss, also called the pinball or check loss: mean(max(q r, (q - 1) r))."""

from functools import cached_property, partial

import numpy as np
from scipy.special import ndtri

from .._core.losses.quantile import QuantileLoss
from .._core.penalties.penalty import Penalty
from .._core.solvers.proximal_newton.interior_point import InteriorPoint
from .._core.solvers.proximal_newton.row_sieve import RowSieve
from .._core.solvers.semismooth.augmented_lagrangian import AugmentedLagrangian
from .._core.solvers.semismooth.dual_newton import DualNewton
from .._core.solvers.simplex.simplex import QuantileSimplex
from .._data.span import Span
from .._utils.statistics import Rows, pinball, typical_distance
from .._utils.typing import Array
from .datafit import ROWS_PER_FEATURE, Datafit, Solvers
from .expansion import Expansion, Hessians, KinkedExpansion, Response
from .null_distribution import IndependentGradients

# These constants change the answer only within its tolerance.
# Responses are clipped at this number of typical distances from their quantile.
_FARTHEST = 30
# If a fit comes within _LEAST_ROOM times that limit of a clipped row, the limit grows by _WIDENING.
_LEAST_ROOM, _WIDENING = 0.25, 100

# With fewer rows per cluster, a fit with a dummy for each overestimates the density of the errors.
_ROWS_FOR_OWN_QUANTILE = 20

# The simplex method needs no Gram matrix, so it finishes fits on nearly collinear columns.
_ON_ALL_ROWS = (InteriorPoint, AugmentedLagrangian, QuantileSimplex, DualNewton)
_ROW_SIEVE = partial(RowSieve, _ON_ALL_ROWS)
# From a warm start, it also makes paths three times faster while rows^2 * features is below this.
_SMALL_SIMPLEX = partial(QuantileSimplex, 5e8)


def _normal_density_at(quantile: float) -> float:
    return float(np.exp(-(ndtri(quantile) ** 2) / 2) / np.sqrt(2 * np.pi))


class QuantileDatafit(Datafit):
    """The quantile loss, with distant responses clipped.

    As long as a residual keeps its sign, its size only adds a constant to the loss. So clipping
    does not change the fit, and an outlier of 1e12 neither costs digits nor inflates the objective
    that the duality gap is relative to.
    """

    solver_names = ("auto", "alm", "ppdna")
    interpolates = can_stream = converges_linearly = has_kinks = True
    held_out_name = "pinball loss"

    @staticmethod
    def choose_solvers(
        name: str, n_samples: int, n_features: int, penalty: Penalty, warm: bool
    ) -> Solvers:
        """Sieve the rows if they are many. `QuantileSimplex` accepts only weighted L1 penalties."""
        if name != "auto":
            # The dual method can stall on many ties, so it is never left on its own.
            return (AugmentedLagrangian,) if name == "alm" else (DualNewton, AugmentedLagrangian)
        on_all_rows = (_SMALL_SIMPLEX, *_ON_ALL_ROWS) if warm else _ON_ALL_ROWS
        return (_ROW_SIEVE, *on_all_rows) if n_samples >= 2000 else on_all_rows

    def __init__(self, quantile: float) -> None:
        self.quantile = quantile

    def _prepare(self) -> None:
        self.loss = QuantileLoss(self.rows.sqrt_weight, self.quantile, self.fit_intercept)
        self.null_distribution = QuantileSigns(self.rows, self.quantile)
        self.gradient_size = np.sqrt(self.quantile * (1 - self.quantile))
        # The variance of a sample median over that of this sample quantile, under normal errors.
        self.row_efficiency = (
            np.pi / 2 * (_normal_density_at(self.quantile) / self.gradient_size) ** 2
        )
        self.offset = self._intercept(self.y)
        self.has_ties = bool(np.count_nonzero(self.y == self.offset) > self.fit_intercept)
        self._limit = _FARTHEST * typical_distance(self.y, self.offset) or np.inf
        self._set_response()

    def _intercept(self, values: Array) -> float:
        return self.rows.quantile(values, self.quantile) if self.centred else 0.0

    def _set_response(self) -> None:
        values = self.clipped_y()
        # The rows that are clipped, and by how much.
        self._far = np.flatnonzero(np.abs(self.y - self.offset) > self._limit)
        self._removed = self.y[self._far] - self.offset - values[self._far]
        self._mean = self.rows.mean(values) if self.centred else 0.0
        self.response = self.rows.sqrt_weight * (values - self._mean)

    def clipped_y(self) -> Array:
        return np.clip(self.y - self.offset, -self._limit, self._limit)

    def clipped_loss(self) -> float:
        slopes = self.quantile - (self._removed < 0)
        return float(self.rows.weights[self._far] @ (slopes * self._removed)) / self.rows.count

    def relax_clipping(self, residual: Array) -> bool:
        if not len(self._far):
            return False
        errors = self.rows.unweighted(residual)
        room = np.sign(self._removed) * (errors[self._far] - self._intercept(errors))
        if room.min() >= _LEAST_ROOM * self._limit:
            return False
        self._limit *= _WIDENING
        self._set_response()
        return True

    def intercept_and_errors(self, residual: Array) -> tuple[float, Array]:
        errors = self.rows.unweighted(residual)
        shift = self._intercept(errors)
        errors = errors - shift
        errors[self._far] += self._removed
        return self.offset + self._mean + shift, errors

    def loss_change(self, residual: Array, drift: Array) -> float:
        """The compiled loss would choose another intercept."""
        errors = self.rows.unweighted(residual)
        errors = errors - self._intercept(errors)
        moved = errors - drift.ravel()
        return self.rows.mean(pinball(moved, self.quantile) - pinball(errors, self.quantile))

    def knot_scale(self, residual: Array) -> float:
        """Return 1 over the curvature that the expected loss would have under normal errors."""
        scale = self.rows.robust_scale(self.rows.unweighted(residual))
        return scale / _normal_density_at(self.quantile)

    def deviance(self, residual: Array, scale: float) -> float:
        """Return the log of the loss, with outliers clipped so that they cannot dominate it.

        A noise feature lowers this log by more than it would lower a normal likelihood. The factor,
        which is the quantile's efficiency under normal errors, makes up for that.
        """
        errors = self.rows.unweighted(residual)
        errors = np.clip(errors - self._intercept(errors), -3 * scale, 3 * scale)
        loss = max(self.loss.value_at(self.rows.weighted(errors)), 1e-8 * scale, 1e-300)
        return float((_normal_density_at(self.quantile) / self.gradient_size) ** 2 * np.log(loss))

    def best_constant(self, y: Array, rows: Rows) -> float:
        return rows.quantile(rows.take(y), self.quantile)

    def held_out_errors(self, y: Array, predictions: Array, rows: Rows) -> Array:
        return pinball(y - predictions, self.quantile)

    def measure_of_fit(self, y: Array, errors: Array, rows: Rows) -> tuple[str, float | None]:
        """A quantile's fit does not try to make the residuals narrow, so use its own loss."""
        if not np.ptp(y):
            return super().measure_of_fit(y, errors, rows)
        before = rows.weights @ pinball(y - rows.quantile(y, self.quantile), self.quantile)
        after = rows.weights @ pinball(errors, self.quantile)
        return "pinball D-squared", float(1 - after / before)

    def expand(self, span: Span, response: Response, predictions: Array) -> Expansion:
        return QuantileExpansion(span, response, predictions, self.quantile)

    def most_features(self, y: Array) -> float:
        return len(y) * min(self.quantile, 1 - self.quantile) / ROWS_PER_FEATURE

    def cluster_caution(self, rows_per_cluster: float) -> str | None:
        if rows_per_cluster >= _ROWS_FOR_OWN_QUANTILE:
            return None
        return (
            f"A quantile fit with a feature for each cluster, and under {_ROWS_FOR_OWN_QUANTILE} "
            "rows in each, can have intervals that are too narrow. Those of RankLasso hold there."
        )


class QuantileSigns(IndependentGradients):
    """A row is below its true quantile with probability q (Belloni and Chernozhukov, 2011)."""

    def __init__(self, rows: Rows, quantile: float) -> None:
        super().__init__(rows)
        self._quantile, self.is_symmetric = quantile, quantile == 0.5

    def std(self) -> float:
        return float(np.sqrt(self._quantile * (1 - self._quantile) / self.rows.count))

    def sketch_height(self, usual: int) -> int:
        """A skewed variable needs more terms before its sum is nearly normal."""
        return round(usual / (4 * self._quantile * (1 - self._quantile)))

    def draws(self, rng: np.random.Generator, count: int) -> Array:
        # Expect at least one row on each side, since a draw with none there would give X'u = 0.
        reached = float(np.clip(self._quantile, 1 / self.rows.count, 1 - 1 / self.rows.count))
        below = rng.random((count, self.rows.count), dtype=np.float32) < reached
        scores = np.subtract(reached, below, dtype=np.float32)
        scores *= (self.rows.weights / self.rows.count).astype(np.float32)
        return scores

    def observed(self, errors: Array) -> Array:
        q, weights, on_fit = self._quantile, self.rows.weights, errors == 0
        scores = np.where(on_fit, 0.0, q - (errors < 0))
        if on_fit.any():
            # The scores sum to 0 at the best intercept, which determines those of zero residuals.
            scores[on_fit] = np.clip(-(weights @ scores) / weights[on_fit].sum(), q - 1, q)
        return weights * scores / self.rows.count


class QuantileExpansion(KinkedExpansion):
    """The density is Powell's kernel estimate, with the bandwidth of Hall and Sheather."""

    def __init__(self, span: Span, response: Response, predictions: Array, quantile: float) -> None:
        super().__init__(span, response, predictions)
        self._quantile, self.pooled_variance = quantile, quantile * (1 - quantile)
        self._on_fit = np.abs(self._residual) <= self._tie
        self.scores = self._weights * (quantile - self._share_below(0.0))
        n, n_on_fit = len(predictions), np.count_nonzero(self._on_fit)
        self.tied_share = self._unexplained((n_on_fit - span.size) / n)
        if self._step:
            # On a fine grid, most rows within a step of the fit are those that it passes through.
            near = np.abs(self._residual) <= self._step / 2
            is_fine = np.count_nonzero(near) <= 2 * span.size
            self._on_fit, self._tie = near & is_fine, self._step if is_fine else self._tie
        elif n_on_fit:
            # Rows with a zero residual get the subgradients that make the fit optimal.
            coef = span.solve_gram(self._on_fit.astype(float), span.products(self.scores))
            self.scores[self._on_fit] -= span.combination(coef)[self._on_fit]
        factor = (ndtri(0.975) * _normal_density_at(quantile)) ** 2 / (2 * ndtri(quantile) ** 2 + 1)
        self._bandwidth = np.cbrt(1.5 * factor / n)
        self.density_share = min(2 * self._bandwidth, 1)

    def _share_below(self, value: float) -> Array:
        return np.clip(0.5 + (value - self._residual) / (self._step or self._tie), 0, 1)

    @cached_property
    def _densities(self) -> Array:
        """The rows that the fit passes through say nothing about the density, and get the mean."""
        n, free = len(self._residual), ~self._on_fit
        # Rounded responses are spread over their step. Any run of the golden-ratio sequence is
        # spread evenly.
        jitter = np.arange(1, n + 1) * (np.sqrt(5) - 1) / 2 % 1 - 0.5
        ordered = self._residual[self._order] + self._step * jitter
        order = np.argsort(ordered, kind="stable")
        ordered, weights = ordered[order], self._weights[self._order[order]]
        # Weights can depend on y, so a row's place in the distribution is not given by its rank.
        places = (np.cumsum(weights) - weights / 2) / n
        start, stop = np.searchsorted(ordered, [-self._tie, self._tie])
        reach = max(round(self._bandwidth * free.sum()), 1)
        window = np.r_[max(start - reach, 0) : start, stop : min(stop + reach, n)]
        low, high = ordered[window].min(initial=-self._tie), ordered[window].max(initial=self._tie)
        inside = (self._share_below(high) - self._share_below(low)) * free
        inside[~free] = max(self._weights @ inside, 1) / max(self._weights @ free, 1)
        # The density varies over the window. This factor removes that bias for normal errors.
        squares = ndtri(places[window]) ** 2 - ndtri(self._quantile) ** 2
        factor = np.average(np.exp(squares / 2), weights=weights[window]) if len(window) else 1.0
        return factor * inside / (high - low)

    def _local_hessians(self, span: Span) -> Hessians:
        return Hessians(gram := span.gram(self._weights * self._densities), gram)

    def _pooled_curvature(self) -> float:
        return self.span.rows.mean(self._densities)
