"""Estimates and standard errors of single coefficients, free of a penalty's shrinkage.

With few features they are those of the unpenalised fit. With many, for feature j:

1. Select the support S by a tuning-free SCAD fit, less its doubtful features. Refit on S and j
   without a penalty.
2. Select the features that predict column j, by a tuning-free square-root lasso. If they
   predict it almost exactly, as in spectra, add more by forward selection.
3. Take a Newton step from the refit, along what S and those features leave of column j.

A feature that the first step misses then biases the estimate only if the second misses it too.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.linalg import solve

from .._data.design import Design
from .._data.sources import Source
from .._estimators.rank import RankLasso
from .._estimators.sqrt import SqrtLasso
from .._utils.statistics import Rows
from .._utils.threads import split_range
from .._utils.typing import Array, Index
from ..penalties import L1, SCAD
from ._sandwich import RankSandwich, Sandwich, Span, SquaresSandwich

# These change the answer.
# With this many rows a feature, little is gained by selecting, and the unpenalised fit keeps its
# coverage.
_ROWS_PER_FEATURE = 3
# Selection is unreliable on a small table, so with up to this many features fewer rows will do.
_SMALL_TABLE, _ROWS_PER_FEATURE_IF_SMALL = 30, 1.5
# A selected feature stays if its estimate is this many standard errors. Features that were
# selected for fitting the noise bias all estimates when the columns are correlated, and so do true
# ones that are dropped. In simulations the two biases cancelled near this value.
_LEAST_EVIDENCE = 2.5
# Forward selection starts when less than this share of a column's sum of squares is left. The lasso
# overlooks small differences between similar columns, and those then make up most of what is left.
_LITTLE_LEFT = 0.05
# A column of which less than this share is left has nothing to add but rounding.
_NOTHING_LEFT = 1e-10
# The residuals of an exact fit are below this share of the spread of y. No standard error is
# smaller, or rounding errors would pass for effects.
_ROUNDING = 1e-9
# This changes only speed and memory: the entries of the directions that are handled at once.
_BLOCK_ENTRIES = 2**22


class Refit(NamedTuple):
    """An unpenalised fit: coefficients of the standardised columns, and the loss near it."""

    coef: Array
    sandwich: Sandwich


class Debiaser(ABC):
    """Features are numbered by their position among the usable columns of `design`.

    `penalty_weights` is 0 for a feature that is always adjusted for, infinite for one that is left
    out, and otherwise 1. Results have the rows estimate, standard error and degrees of freedom.
    """

    _selector: ClassVar[Any]

    def __init__(
        self,
        source: Source,
        y: Array,
        sample_weight: Array | None,
        centred: bool,
        penalty_weights: Array,
    ) -> None:
        self._X, self._y, self._sample_weight = source.X, y, sample_weight
        self._centred, self._penalty_weights = centred, penalty_weights
        self._rows = Rows(len(y), sample_weight)
        self._rows.require_two()
        self._rounding = _ROUNDING * self._rows.robust_scale(y[self._rows.index]) or 1e-100
        plain = Design.build(source, self._rows, centred, False)
        scale = np.where(np.isinf(penalty_weights), 0, plain.deviation)
        self.design = Design(source, self._rows, plain.centre, plain.deviation, scale)
        n_features = len(self.design.usable)
        needed = _ROWS_PER_FEATURE_IF_SMALL if n_features <= _SMALL_TABLE else _ROWS_PER_FEATURE
        self.has_few_features = needed * n_features <= self._rows.count
        # The largest share of tied pairs of residuals in the fit that all features share.
        self.tied_share = 0.0

    @abstractmethod
    def _refit(self, lines: Array, span: Span, start: Array | None = None) -> Refit:
        """Fit the columns without a penalty. `start` holds coefficients that may save time."""

    def _lines(self, features: Index) -> Array:
        """Return standardised columns as rows, without the row weights."""
        lines = self.design.columns(features)
        return lines if self._rows.uniform else lines / self._rows.root

    def _span(self, lines: Array) -> Span:
        return Span(lines, self._rows, self._centred)

    def _fit(self, model: Any, y: Array) -> Any:
        model.fit_intercept = self._centred
        return model.fit(self._X, y, self._sample_weight)

    def _selected(self, model: Any, y: Array) -> Index:
        return np.flatnonzero(self.design.on_usable(self._fit(model, y).coef_))

    def _solve(self, span: Span, sandwich: Sandwich, positions: Index) -> Array:
        """Return the Newton step, standard error and freedom of these columns of the span."""
        n_blocks = 1 + span.basis.size // _BLOCK_ENTRIES
        blocks = split_range(span.rank, n_blocks)
        hessian = np.vstack([sandwich.curve(span.basis[block]) @ span.basis.T for block in blocks])
        mixtures = solve(hessian, span.coefficient_map()[positions].T, check_finite=False).T
        results = []
        for block in split_range(len(positions), n_blocks):
            directions = mixtures[block] @ span.basis
            errors, freedom = sandwich.errors(directions)
            step = directions @ sandwich.scores
            results.append([step, np.maximum(errors, self._rounding), freedom])
        return np.hstack(results)

    def _in_user_units(self, results: Array, features: Index) -> Array:
        results[:2] *= self.design.gain[features]
        return results

    def unpenalised(self, features: Index) -> Array:
        """Return the results of one fit on all features."""
        lines = self._lines(np.arange(len(self.design.usable)))
        span, results = self._span(lines), np.full((3, len(features)), np.nan)
        known = span.identified[features]
        if known.any() and span.freedom > 0:
            coef, sandwich = self._refit(lines, span)
            del lines
            self.tied_share = sandwich.tied_share
            results[0, known] = coef[features[known]]
            results[1:, known] = self._solve(span, sandwich, features[known])[1:]
        return self._in_user_units(results, features)

    def select(self) -> None:
        """Do the work that all features share when there are many."""
        penalty = SCAD(weights=self._penalty_weights)
        support = self._selected(self._selector(penalty=penalty), self._y)
        forced = np.flatnonzero(self.design.on_usable(self._penalty_weights) == 0)
        self._support = np.union1d(support, forced)
        self._prune(forced)
        # The tuning-free level depends on X alone, so one serves the regressions of all columns.
        self._open_weights = np.where(np.isinf(self._penalty_weights), np.inf, 1.0)
        self._alpha = self._fit(SqrtLasso(penalty=L1(self._open_weights)), self._y).alpha_

    def _prune(self, forced: Index) -> None:
        """Drop the weaker half of the doubtful features and refit, until none is doubtful."""
        while True:
            # An empty model still needs residuals, to be checked for ties.
            lines = self._lines(self._support if len(self._support) else np.zeros(1, dtype=np.intp))
            span = self._span(lines)
            if span.freedom <= 0:
                return
            self._shared = coef, sandwich = self._refit(lines, span)
            self.tied_share = sandwich.tied_share
            tested = np.flatnonzero(span.identified[: len(self._support)])
            tested = tested[~np.isin(self._support[tested], forced)]
            if not len(tested):
                return
            evidence = np.abs(coef[tested]) / self._solve(span, sandwich, tested)[1]
            n_doubtful = np.count_nonzero(evidence < _LEAST_EVIDENCE)
            if not n_doubtful:
                return
            weakest = tested[np.argsort(evidence)[: -(-n_doubtful // 2)]]
            self._support = np.delete(self._support, weakest)

    def debiased(self, features: Index) -> Array:
        """Return the results of the three steps. `select` must have been called."""
        results = np.column_stack([self._debias(feature) for feature in features])
        return self._in_user_units(results, features)

    def _debias(self, feature: int) -> Array:
        own = np.union1d(self._support, [feature])
        lines, position = self._lines(own), int(np.searchsorted(own, feature))
        weights = self._open_weights.copy()
        weights[self.design.usable[feature]] = np.inf
        related = self._selected(
            SqrtLasso(self._alpha, penalty=L1(weights)), self._rows.on_all_rows(lines[position])
        )
        extra = np.setdiff1d(related, own, assume_unique=True)
        wide_lines = np.vstack([lines, self._lines(extra)])
        wide = self._span(wide_lines)
        if wide.identified[position] and wide.share_left(position) < _LITTLE_LEFT:
            more = self._select_forward(feature, np.delete(wide_lines, position, axis=0))
            wide = self._span(np.vstack([wide_lines, self._lines(more)]))
        if not wide.identified[position] or wide.freedom <= 0:
            return np.full(3, np.nan)
        coef, sandwich = self._shared
        if len(own) > len(self._support):
            start = np.insert(coef[: len(self._support)], position, 0)
            coef, sandwich = self._refit(lines, self._span(lines), start)
        result = self._solve(wide, sandwich, np.array([position]))[:, 0]
        result[0] += coef[position]
        return result

    def _select_forward(self, feature: int, chosen: Array) -> Index:
        """Add features while their partial correlation with this one is more than noise has."""
        n, root, design = self._rows.count, self._rows.root, self.design
        basis = self._span(chosen).basis * root

        def remainder(column: int) -> Array:
            """Return what the basis leaves of a column, with norm 1."""
            values = design.columns(np.array([column], dtype=np.intp))[0]
            for _ in range(2):
                values -= (basis @ values) @ basis
            return values / (np.linalg.norm(values) or 1)

        left = np.full(len(design.usable), float(n))
        for line in basis:
            left -= design.correlate(line) ** 2
        left[feature], added = 0, []
        while 2 * len(basis) < n:
            norms = np.sqrt(np.where(left > _NOTHING_LEFT * n, left, np.inf))
            partial = np.abs(design.correlate(remainder(feature))) / norms
            best = int(np.argmax(partial))
            if partial[best] <= self._alpha * np.sqrt(n / (n - len(basis))):
                break
            added.append(best)
            basis = np.vstack([basis, remainder(best)])
            left -= design.correlate(basis[-1]) ** 2
        return np.array(added, dtype=np.intp)


class SquaresDebiaser(Debiaser):
    _selector = SqrtLasso

    def _refit(self, lines: Array, span: Span, start: Array | None = None) -> Refit:
        residual, mixture = self._y[self._rows.index], np.zeros(span.rank)
        residual = residual - self._centred * self._rows.mean(residual)
        # The basis comes from a Gram matrix and is not quite orthogonal, so project twice.
        for _ in range(2):
            step = span.basis @ (self._rows.weights * residual)
            mixture, residual = mixture + step, residual - step @ span.basis
        return Refit(span.coefficient_map() @ mixture, SquaresSandwich(span, residual))


class RankDebiaser(Debiaser):
    _selector = RankLasso

    def _refit(self, lines: Array, span: Span, start: Array | None = None) -> Refit:
        y = self._y[self._rows.index]
        y = y - self._rows.median(y)
        weights = None if self._rows.uniform else self._rows.weights
        model = RankLasso(0, warm_start=True)
        if start is not None:
            model.coef_, model.intercept_ = start, 0.0
        coef = model.fit(lines.T, y, weights).coef_
        return Refit(coef, RankSandwich(span, y - coef @ lines, self._rounding))
