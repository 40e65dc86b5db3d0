"""The unpenalised fit of any loss, and the expansion of the loss around it."""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from .._convex.problem import ConvexProblem
from .._data.design import Design
from .._data.span import Span
from .._losses.datafit import Datafit
from .._losses.expansion import Expansion, Response
from .._task import Settings
from .._utils.progress import warn_if_unconverged
from .._utils.statistics import Rows
from .._utils.typing import Array
from ..penalties import L1

# These constants change the answer.
# The residuals of an exact fit are below this share of the spread of y. No standard error is
# smaller, or rounding errors would pass for effects.
_ROUNDING = 1e-9
# Newton's method stops at a step of _LAST_STEP standard errors. It also stops after _MOST_STEPS
# steps, since there is no optimum if classes are separable.
_LAST_STEP, _MOST_STEPS = 1e-3, 30
# A value of y is a heap if it is _HEAP times as common as both neighbours, and by _HEAP_EVIDENCE
# standard errors. Heaps form a grid if there are _LEAST_HEAPS, with _HEAPED_SHARE of the rows.
_HEAP, _HEAP_EVIDENCE, _LEAST_HEAPS, _HEAPED_SHARE = 2, 2, 4, 0.2
_SETTINGS = Settings(tol=1e-6, max_iter=1000, sieve=True, verbose=0)


class Refit(NamedTuple):
    """An unpenalised fit. `coef` belongs to the columns of the expansion's span."""

    coef: Array
    expansion: Expansion
    response: Response
    predictions: Array

    @property
    def residual(self) -> Array:
        return self.response.y - self.predictions

    @property
    def is_exact(self) -> bool:
        return bool(np.ptp(self.residual) <= self.response.rounding)


def _has_ties(counts: Array) -> bool:
    """Return whether values with these counts have as many tied pairs as rows."""
    return bool(counts @ (counts - 1) / 2 >= counts.sum())


def _densest_gap(values: Array, counts: Array) -> float:
    """Return the distance between the two adjacent values that are both commonest."""
    both = np.minimum(counts[1:], counts[:-1])
    return float(np.diff(values)[both.argmax()]) if both.max(initial=0) >= 2 else 0.0


def grid_step(y: Array) -> float:
    """Return the step to which y is rounded, or 0 if its ties follow no grid.

    Some rows may be rounded more coarsely than others, as when most people report their hours to
    the nearest five. The coarsest step is returned, since it also smooths the finer ones.
    """
    values, counts = np.unique(y, return_counts=True)
    step, spread = _densest_gap(values, counts), np.ptp(np.quantile(y, [0.25, 0.75]))
    while True:
        beside = np.maximum(np.r_[0, counts[:-1]], np.r_[counts[1:], 0])
        margin = _HEAP_EVIDENCE * np.sqrt(counts + beside)
        is_heap = (counts >= _HEAP * beside) & (counts - beside > margin)
        values, counts = values[is_heap], counts[is_heap]
        is_grid = len(values) >= _LEAST_HEAPS and counts.sum() >= _HEAPED_SHARE * len(y)
        if not is_grid or (coarser := _densest_gap(values, counts)) > spread:
            return step
        step = coarser


class Refitter:
    """`y` has an entry for every row of X. `centred` says whether there is an intercept."""

    def __init__(self, loss: Datafit, y: Array, rows: Rows, centred: bool) -> None:
        self._loss, self._centred, self.y = loss, centred, y
        values = rows.take(y).astype(float)
        self.rounding = _ROUNDING * rows.robust_scale(values) or 1e-100
        self.most_features = loss.most_features(values)
        self.has_ties = loss.has_kinks and _has_ties(np.unique(values, return_counts=True)[1])
        step = grid_step(values) if self.has_ties else 0.0
        # Where Newton's method starts: at the centre of y, or for a classifier at logits of 0.
        self.offset = rows.median(values) if centred and not loss.can_diverge else 0.0
        self._response = Response(values - self.offset, step, self.rounding)
        self._jitter = np.zeros(1)
        if step:
            # A fit to rounded responses sticks to their grid, so selection and starts use a jitter.
            self._jitter = step * np.random.default_rng(0).uniform(-0.5, 0.5, rows.count)
            self.y = y + rows.on_all_rows(self._jitter)

    def refit(self, span: Span, start: Array | None = None, reduce_bias: bool = False) -> Refit:
        """Fit the span's columns to y less `offset`."""
        response = self._response._replace(reduce_bias=reduce_bias)
        if self._loss.suits_newton:
            return self._newton(span, response, np.zeros(span.design.n_columns), 0 * response.y)
        coef, predictions = self._exact_fit(span.design, start)
        if response.step:
            # The exact fit is only the start for the loss that is smoothed over the rounding.
            return self._newton(span, response, coef, predictions)
        return Refit(coef, self._loss.expand(span, response, predictions), response, predictions)

    def _exact_fit(self, design: Design, start: Array | None) -> tuple[Array, Array]:
        """Return the coefficients and the predictions that the loss's own solvers find."""
        rows, y = design.rows, self._response.y + self._jitter
        datafit = self._loss.bind(rows.on_all_rows(y), rows, self._centred)
        problem = ConvexProblem(design, datafit, L1(), _SETTINGS)
        state = None if start is None else problem.state_from(design.to_original(start))
        fit = problem.report(problem.solve_convex(0.0, state), 0.0)
        warn_if_unconverged(fit.gap, _SETTINGS.tol, "The unpenalised fit", [fit.advice])
        coef = design.on_usable(fit.coef) / design.inv_scale
        predictions = rows.unweighted(design.matvec(coef))
        return coef, predictions + (fit.intercept + fit.coef @ design.centre)

    def _newton(self, span: Span, response: Response, coef: Array, predictions: Array) -> Refit:
        """Minimise a smooth loss from a fit, by Newton's method with an exact line search."""
        expansion = self._loss.expand(span, response, predictions)
        for _ in range(_MOST_STEPS):
            hessian = expansion.hessians(span).hessian
            step = span.solve(hessian, span.products(expansion.scores)[None])[0]
            move = span.combination(step)
            length, expansion = self._line_search(expansion, response, predictions, move)
            coef = coef + length * (span.to_columns @ step)
            predictions = predictions + length * move
            if length * np.linalg.norm(step) <= _LAST_STEP * max(expansion.scale, self.rounding):
                break
        return Refit(coef, expansion, response, predictions)

    def _line_search(
        self, start: Expansion, response: Response, predictions: Array, move: Array
    ) -> tuple[float, Expansion]:
        """Return the best length of a move, up to 1, and the expansion there."""

        # Only the last expansion is kept, since each holds several vectors as long as y.
        @lru_cache(1)
        def expand(length: float) -> Expansion:
            return self._loss.expand(start.span, response, predictions + length * move)

        @cache
        def descent(length: float) -> float:
            return float(move @ (expand(length) if length else start).scores)

        overshoots = descent(1.0) < 0 < descent(0.0)
        length = brentq(descent, 0.0, 1.0, xtol=_LAST_STEP) if overshoots else 1.0
        return length, expand(length)
