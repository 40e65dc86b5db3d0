"""The unpenalised fit of any loss, and the expansion of the loss around it."""

from functools import cache, lru_cache

import numpy as np
from scipy.linalg import solve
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
_SETTINGS = Settings(tol=1e-6, max_iter=1000, sieve=True, verbose=0)


def grid_step(y: Array) -> float:
    """Return the step to which y is rounded, or 0 if it has fewer tied pairs than rows.

    It is read off where ties are densest: between the two adjacent values that are both commonest.
    """
    values, counts = np.unique(y, return_counts=True)
    both = np.minimum(counts[1:], counts[:-1])
    if counts @ (counts - 1) / 2 < len(y) or both.max(initial=0) < 2:
        return 0.0
    return float(np.diff(values)[both.argmax()])


class Refitter:
    """`y` has an entry for every row of X. `centred` says whether there is an intercept."""

    def __init__(self, loss: Datafit, y: Array, rows: Rows, centred: bool) -> None:
        self._loss, self._centred, self.y = loss, centred, y
        values = rows.take(y).astype(float)
        self.rounding = _ROUNDING * rows.robust_scale(values) or 1e-100
        self.most_features = loss.most_features(values)
        step = grid_step(values) if loss.has_kinks else 0.0
        # Where Newton's method starts: at the centre of y, or for a classifier at logits of 0.
        if centred and not loss.can_diverge:
            values -= rows.median(values)
        self._response, self._jitter = Response(values, step, self.rounding), np.zeros(1)
        if step:
            # A fit to rounded responses sticks to their grid, so selection and starts use a jitter.
            self._jitter = step * np.random.default_rng(0).uniform(-0.5, 0.5, rows.count)
            self.y = y + rows.on_all_rows(self._jitter)

    def refit(
        self, span: Span, start: Array | None = None, reduce_bias: bool = False
    ) -> tuple[Array, Expansion]:
        """Return the coefficients of the span's columns, and the expansion of the loss there."""
        response = self._response._replace(reduce_bias=reduce_bias)
        if self._loss.suits_newton:
            return self._newton(span, response, np.zeros(span.design.n_columns), 0 * response.y)
        coef, predictions = self._exact_fit(span.design, start)
        if response.step:
            # The exact fit is only the start for the loss that is smoothed over the rounding.
            return self._newton(span, response, coef, predictions)
        return coef, self._loss.expand(span, response, predictions)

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

    def _newton(
        self, span: Span, response: Response, coef: Array, predictions: Array
    ) -> tuple[Array, Expansion]:
        """Minimise a smooth loss from a fit, by Newton's method with an exact line search."""
        expansion = self._loss.expand(span, response, predictions)
        for _ in range(_MOST_STEPS):
            hessian = expansion.hessians(span).hessian
            step = solve(hessian, span.products(expansion.scores), check_finite=False)
            move = span.combination(step)
            length, expansion = self._line_search(expansion, response, predictions, move)
            coef, predictions = coef + length * span.to_columns @ step, predictions + length * move
            if length * np.linalg.norm(step) <= _LAST_STEP * max(expansion.scale, self.rounding):
                break
        return coef, expansion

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
