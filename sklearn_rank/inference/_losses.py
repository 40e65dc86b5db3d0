"""For each loss, its unpenalised fit and the estimator that selects features with it."""

import copy
from abc import ABC, abstractmethod
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve
from scipy.optimize import brentq

from .._estimators.logistic import SievedLogisticRegression
from .._estimators.quantile import QuantileLasso
from .._estimators.rank import RankLasso
from .._estimators.sqrt import SqrtLasso
from .._utils.statistics import Rows
from .._utils.typing import Array
from . import _expansions
from ._expansions import Expansion
from ._span import Span

# These constants change the answer.
# The rows that an unpenalised fit needs for each feature, and a quantile on its thinner side:
# their errors hold up to there in simulations.
_ROWS_PER_FEATURE = 1.5
# The events, or rows of the rarer class, that a logistic fit needs for each feature.
_EVENTS_PER_FEATURE = 3
# Its bias grows as the features over the events, and its standard error shrinks only as the root
# of the events. Up to _FEATURES_PER_ROOT times that root, the features' bias is the smaller.
_FEATURES_PER_ROOT = 2.0
# The residuals of an exact fit are below this share of the spread of y. No standard error is
# smaller, or rounding errors would pass for effects.
_ROUNDING = 1e-9
# Newton's method stops at a step of _LAST_STEP standard errors.
_LAST_STEP = 1e-3
# It also stops after _MOST_STEPS steps, since with separated classes there is no optimum.
_MOST_STEPS = 30


class Refit(NamedTuple):
    """An unpenalised fit: coefficients of the standardised columns, and the loss near it."""

    coef: Array
    expansion: Expansion


class Loss(ABC):
    """`y` has an entry for every row of X. `centred` says whether there is an intercept."""

    # Whether a coefficient stays the same when a feature that is unrelated to its own is left out.
    is_collapsible = True

    def __init__(self, y: Array, rows: Rows, centred: bool) -> None:
        self.y, self.rows, self.centred = y, rows, centred
        self._y = y[rows.index].astype(float)
        self.rounding = _ROUNDING * rows.robust_scale(self._y) or 1e-100

    @property
    def most_features(self) -> float:
        """The number of features up to which an unpenalised fit has reliable errors."""
        return self.rows.count / _ROWS_PER_FEATURE

    def bias_reduced(self) -> "Loss":
        """Return the loss whose fits are corrected for their bias in small samples, if any."""
        return self

    @abstractmethod
    def estimator(self, alpha: float | str, **params: Any) -> Any:
        """Return the package's estimator for this loss."""

    @abstractmethod
    def refit(self, span: Span, start: Array | None = None) -> Refit:
        """Fit the columns without a penalty. `start` holds coefficients that may save time."""

    @abstractmethod
    def _expand(self, span: Span, predictions: Array) -> Expansion:
        """Return the loss near these predictions."""

    def _newton(self, span: Span, coef: Array, predictions: Array) -> Refit:
        """Minimise a smooth loss from a fit, by Newton's method with an exact line search."""
        local = self._expand(span, predictions)
        for _ in range(_MOST_STEPS):
            hessian = local.curvature(span).hessian
            step = solve(hessian, span.products(local.scores), check_finite=False)
            length, local = self._search(local, predictions, move := span.combination(step))
            coef, predictions = coef + length * span.to_columns @ step, predictions + length * move
            if length * np.linalg.norm(step) <= _LAST_STEP * local.scale:
                break
        return Refit(coef, local)

    def _search(self, local: Expansion, predictions: Array, move: Array) -> tuple[float, Expansion]:
        """Return the best length of a move, up to 1, and the loss there."""
        # Only the last expansion is kept, since each holds several vectors as long as y.
        expand = lru_cache(1)(lambda length: self._expand(local.span, predictions + length * move))

        @cache
        def descent(length: float) -> float:
            return float(move @ (expand(length) if length else local).scores)

        overshoots = descent(1.0) < 0 < descent(0.0)
        length = brentq(descent, 0.0, 1.0, xtol=_LAST_STEP) if overshoots else 1.0
        return length, expand(length)


class SquaredLoss(Loss):
    def estimator(self, alpha: float | str, **params: Any) -> Any:
        return SqrtLasso(alpha, fit_intercept=self.centred, **params)

    def _expand(self, span: Span, predictions: Array) -> Expansion:
        return _expansions.Squares(span, self._y - predictions)

    def refit(self, span: Span, start: Array | None = None) -> Refit:
        predictions = np.full(self.rows.count, self.centred * self.rows.mean(self._y))
        total = np.zeros(span.size)
        # The basis comes from a Gram matrix and is not quite orthogonal, so project twice.
        for _ in range(2):
            step = span.products(self.rows.weights * (self._y - predictions))
            total, predictions = total + step, predictions + span.combination(step)
        return Refit(span.to_columns @ total, self._expand(span, predictions))


class LogisticLoss(Loss):
    is_collapsible = False
    _firth = False

    @property
    def most_features(self) -> float:
        events = min(self._y.sum(), (1 - self._y).sum())
        return min(events / _EVENTS_PER_FEATURE, _FEATURES_PER_ROOT * np.sqrt(events))

    def estimator(self, alpha: float | str, **params: Any) -> Any:
        params |= {"fit_intercept": self.centred, "standardize": True}
        return SievedLogisticRegression(alpha, **params)

    def _expand(self, span: Span, predictions: Array) -> Expansion:
        return _expansions.Logistic(span, self._y, predictions, self._firth)

    def bias_reduced(self) -> Loss:
        loss = copy.copy(self)
        loss._firth = True
        return loss

    def refit(self, span: Span, start: Array | None = None) -> Refit:
        return self._newton(span, np.zeros(span.lines.count), np.zeros(self.rows.count))


class _KinkedLoss(Loss):
    """The exact fit is the estimator's. If y is rounded, it is the start for the smoothed loss."""

    def __init__(self, y: Array, rows: Rows, centred: bool) -> None:
        super().__init__(y, rows, centred)
        self._step = grid_step(self._y)
        self._y = self._y - centred * rows.median(self._y)
        # A fit to rounded responses sticks to their grid, so selection and starts get a jitter.
        self._jitter = self._step * np.random.default_rng(0).uniform(-0.5, 0.5, rows.count)
        self.y = y + rows.on_all_rows(self._jitter)

    def refit(self, span: Span, start: Array | None = None) -> Refit:
        model = self.estimator(0, warm_start=start is not None)
        if start is not None:
            model.coef_, model.intercept_ = start, 0.0
        coef, intercept = span.lines.fit(model, self._y + self._jitter)
        predictions = intercept + span.lines.combination(coef)
        if self._step:
            return self._newton(span, coef, predictions)
        return Refit(coef, self._expand(span, predictions))


class RankLoss(_KinkedLoss):
    def estimator(self, alpha: float | str, **params: Any) -> Any:
        return RankLasso(alpha, **params)

    def _expand(self, span: Span, predictions: Array) -> Expansion:
        return _expansions.Rank(span, self._y - predictions, self._step, self.rounding)


class QuantileLoss(_KinkedLoss):
    def __init__(self, y: Array, rows: Rows, centred: bool, quantile: float) -> None:
        super().__init__(y, rows, centred)
        self.quantile = quantile

    @property
    def most_features(self) -> float:
        return self.rows.count * min(self.quantile, 1 - self.quantile) / _ROWS_PER_FEATURE

    def estimator(self, alpha: float | str, **params: Any) -> Any:
        return QuantileLasso(alpha, quantile=self.quantile, fit_intercept=self.centred, **params)

    def _expand(self, span: Span, predictions: Array) -> Expansion:
        residual = self._y - predictions
        return _expansions.Quantile(span, residual, self._step, self.rounding, self.quantile)


def grid_step(y: Array) -> float:
    """Return the step to which y is rounded, or 0 if it has fewer tied pairs than rows.

    It is read off where ties are densest: between the two adjacent values that are both commonest.
    """
    values, counts = np.unique(y, return_counts=True)
    both = np.minimum(counts[1:], counts[:-1])
    if counts @ (counts - 1) / 2 < len(y) or both.max(initial=0) < 2:
        return 0.0
    return float(np.diff(values)[both.argmax()])
