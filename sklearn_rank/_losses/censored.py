"""The statistics of Gehan's loss: its intercept, held-out error and derivatives.

Write e_i for 1 if row i is an event, and 0 if it is censored. The two terms that a pair of rows
adds to the loss are together

    (e_i + e_k) / 2 * |r_i - r_k| + (e_k - e_i) / 2 * (r_i - r_k)

So it is the rank loss with a weight on each pair, plus a linear term.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._data.span import Span
from .._data.survival import Outcomes, SurvivalCurve, concordance, distinct_ranks
from .._utils.statistics import Rows
from .._utils.typing import Array, Index
from .expansion import Expansion, Hessians, Response, inverse_factor
from .gehan import GehanDatafit
from .null_distribution import NullDistribution
from .pairs import Pairs
from .rank import RankExpansion

# These constants change the answer.
# In simulations, the standard errors of an unpenalised fit hold down to this number of events per
# feature.
_EVENTS_PER_FEATURE = 2.5
# The density's bandwidth is this times n_events**-0.4 times the median distance between the events'
# residuals.
_BANDWIDTH = 3.0
# A direction moves no event if they hold less than this share of its sum of squares.
_FLAT = 1e-10
# A fit ties some residuals, up to its rounding errors. A censored one that is within this of an
# event's counts as tied, and so as the later. Residuals of log time have no unit.
_TIED = 1e-7


class CensoredDatafit(GehanDatafit):
    """`events` may also be given for the rows of positive weight alone."""

    held_out_name = "Gehan loss"
    # If False, the intercept only centres the predictions at 0, and the errors are left out.
    finds_median = True

    def _prepare(self) -> None:
        if len(self.events) < self.rows.n_all:
            self.events = self.rows.on_all_rows(self.events)
        super()._prepare()
        self.row_events = self.rows.take(self.events)
        self.null_distribution = GehanScores(self.rows, self.row_events)

    def survival_curve(self, errors: Array) -> SurvivalCurve:
        events = self.row_events
        return SurvivalCurve.kaplan_meier(errors + _TIED * ~events, events, self.rows.weights)

    def intercept_and_errors(self, residual: Array) -> tuple[float, Array]:
        if not self.finds_median:
            return 0.0, np.empty(0)
        intercept, errors = super().intercept_and_errors(residual)
        shift = self.survival_curve(errors).median()
        return intercept + shift, errors - shift

    def knot_scale(self, residual: Array) -> float:
        """The unit is inverse to the curvature, and censoring leaves only a share of that."""
        errors, weights = self.rows.unweighted(residual), self.rows.weights
        if not (scale := super().knot_scale(residual)):
            return scale
        density = weights * Pairs(errors, np.argsort(errors), scale).near(weights[None])[0]
        return float(scale * density.sum() / (density @ self.row_events))

    def deviance(self, residual: Array, scale: float) -> float:
        """The evidence in a relative change of the loss grows with the number of events."""
        return self.rows.mean(1.0 * self.row_events) * super().deviance(residual, scale)

    def best_constant(self, y: Array, rows: Rows) -> float:
        """Any constant will do, and the folds' predictions are centred at this one."""
        return 0.0

    def held_out_errors(self, y: Array, predictions: Array, rows: Rows) -> Array:
        """Give each row half the loss of its pairs with all other held-out rows.

        Pairs within one fold would not do, since a fold may have few events or none.
        """
        errors = y - predictions
        order = np.argsort(errors, axis=1)
        ordered = np.take_along_axis(errors, order, axis=1)
        weights, events = rows.weights[order], self.events[order]
        gaps = np.diff(ordered, axis=1)
        # Each gap counts for the events below it and the rows above it.
        events_below = np.cumsum(weights * events, axis=1)[:, :-1]
        rows_above = np.cumsum(weights[:, :0:-1], axis=1)[:, ::-1]
        sums = np.zeros_like(ordered)
        sums[:, :-1] = events[:, :-1] * np.cumsum((gaps * rows_above)[:, ::-1], axis=1)[:, ::-1]
        sums[:, 1:] += np.cumsum(gaps * events_below, axis=1)
        np.put_along_axis(errors, order, sums, axis=1)
        return errors * (rows.total / rows.count / max(rows.total - 1, 1))

    def measure_of_fit(self, y: Array, errors: Array, rows: Rows) -> tuple[str, float | None]:
        """`errors` holds the predictions."""
        index = concordance(Outcomes(rows.take(self.events), y), errors, rows.weights)
        return "concordance", None if np.isnan(index) else index

    def expand(self, span: Span, response: Response, predictions: Array) -> Expansion:
        return GehanExpansion(span, response, predictions, self.events)

    def most_features(self, y: Array) -> float:
        return min(super().most_features(y), np.count_nonzero(self.events) / _EVENTS_PER_FEATURE)


class GehanScores(NullDistribution):
    """It depends on how each row is censored, so it is known only through an observed gradient."""

    def __init__(self, rows: Rows, events: Array) -> None:
        super().__init__(rows)
        self._events = events

    def draws(self, rng: np.random.Generator, count: int) -> Array:
        raise NotImplementedError("Under censoring, alpha is simulated from `observed`.")

    def observed(self, errors: Array) -> Array:
        """A row that is censored at the time of an event has outlived it.

        With that rule for ties, each entry has the mean 0 however the censoring depends on X.
        """
        weights, events, total = self.rows.weights, self._events, self.rows.total
        ranks = distinct_ranks(errors)[1]
        ended = np.cumsum(np.bincount(ranks, weights * events))
        # An event is compared with all rows from its own time on, so two tied events cancel.
        at_risk = np.cumsum(np.bincount(ranks, weights)[::-1])[::-1]
        factor = 2 * total / (total - 1) / self.rows.count**2
        return factor * weights * (ended[ranks] - events * at_risk[ranks])


class CensoredPairs(Pairs):
    """The sums of `Pairs`, with the weights and the linear term of Gehan's loss."""

    def __init__(self, residual: Array, order: Array, width: float, events: Array) -> None:
        super().__init__(residual, order, width)
        self._events = events

    def _weighted(self, sums: Callable[[Array], Array], values: Array) -> Array:
        return (self._events * sums(values) + sums(self._events * values)) / 2

    def _linear(self, values: Array) -> Array:
        return ((values @ self._events)[:, None] - np.outer(values.sum(axis=1), self._events)) / 2

    def near(self, values: Array) -> Array:
        return self._weighted(super().near, values)

    def smoothed_signs(self, values: Array) -> Array:
        return self._weighted(super().smoothed_signs, values) + self._linear(values)

    def signs(self, values: Array) -> Array:
        return self._weighted(super().signs, values) + self._linear(values)


class GehanExpansion(RankExpansion):
    """`events` is for the rows of positive weight. Events and censored rows share no bin."""

    def __init__(self, span: Span, response: Response, predictions: Array, events: Array) -> None:
        self._events, self._n_events, n = events, np.count_nonzero(events), len(events)
        super().__init__(span, response, predictions)
        ties = self._pairs_of_rows(self._step or self._tie)
        scores = self._signed_sums(ties, self._weights[None])[0]
        self.scores, self.pooled_variance = self._weights * scores, span.rows.mean(scores**2)
        codes, self.bins = np.unique(2 * self.bins + events, return_inverse=True)
        self._middles, self._bin_events = self._middles[codes // 2], codes % 2
        # A row's leverage goes with the mean weight of its pairs, so it is high for a rare event.
        self.sqrt_weight = self.sqrt_weight * np.sqrt(events + self._n_events / n)
        self.dof = max(min(self.dof, float(self._n_events - span.rank)), 1)
        # Ties between censored rows, as at the end of a study, are no part of the loss.
        surplus = (self._n_tied[events] - 1).sum() - span.rank * (span.rank + 1)
        self.tied_share = self._unexplained(surplus / (self._n_events * (n - 1)))
        self.least_curvature = np.sqrt(_FLAT) * self._pooled_curvature()

    @cached_property
    def to_hat(self) -> Array:  # type: ignore[override]
        return inverse_factor(self.span.gram(self.sqrt_weight**2))

    def _rows_for_scale(self) -> Index:
        return self._order[self._events[self._order]] if self._n_events > 1 else self._order

    def _pairs_of_rows(self, width: float) -> CensoredPairs:
        return CensoredPairs(self._residual, self._order, width, self._events)

    def _pairs_of_bins(self, width: float) -> Pairs:
        return CensoredPairs(self._middles, np.arange(len(self._middles)), width, self._bin_events)

    @cached_property
    def _density(self) -> tuple[Pairs, Array, float, float]:
        """As for the rank loss, with the events as the sample size."""
        n, weights = len(self._residual), self._weights
        width = max(_BANDWIDTH * self._n_events**-0.4 * self.scale, self._step)
        sums = self._pairs_of_rows(width).near(weights[None])[0]
        among_others = max(sums @ weights - weights**2 @ self._events, 1)
        mean = among_others / max(n * n - weights @ weights, 1)
        return self._pairs_of_bins(width), sums, 2 / width, 2 / width * mean * n

    def hessians(self, span: Span) -> Hessians:
        """Remove the curvature in directions that move no event.

        An example is the dummy of a group without events. The data give its coefficient only a
        lower bound, at which the fit happens to stop.
        """
        found = super().hessians(span)
        shares, vectors = np.linalg.eigh(span.gram(self._weights * self._events))
        unseen = vectors[:, shares < _FLAT * shares[-1]]
        flat = unseen @ unseen.T
        rest = np.eye(span.size) - flat
        hessian = rest @ found.hessian @ rest + _FLAT * self._pooled_curvature() * flat
        return found._replace(hessian=hessian)
