"""Estimates and errors of single coefficients, free of a penalty's shrinkage.

The unpenalised method takes them from one fit on all features, in passes over blocks of rows. The
debiased method holds the few columns that it selects. For feature j:

1. Select the support S: the dummies of all factors, a tuning-free SCAD fit less its doubtful
   features, and any clear effect that it missed. Refit on S and j without a penalty.
2. Select the features that predict column j, by a tuning-free square-root lasso. If they
   predict it almost exactly, as in spectra, add more by forward selection.
3. Take a Newton step from the refit, along what S and those features leave of column j.

A feature that the first step misses then biases the estimate only if the second misses it too.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from joblib import delayed
from scipy.special import stdtrit

from .._estimators.sqrt import SqrtLasso
from .._utils.progress import Bar, warn
from .._utils.threads import jobs, split_range
from .._utils.typing import Array, Index
from ..penalties import L1, SCAD
from ._factors import factor_dummies
from ._lines import HeldLines, StreamedLines
from ._sandwich import Estimates, Sandwich
from ._span import Span
from ._study import Study

# These change the answer.
# Among this few features, selection saves too little to be worth its assumption.
_FEW_FEATURES = 10
# A selected feature stays if its estimate is _LEAST_EVIDENCE standard errors. Features that were
# selected for fitting the noise bias all estimates when the columns are correlated, and so do true
# ones that are dropped. In simulations the two biases cancelled near this value.
_LEAST_EVIDENCE = 2.5
# Features are worth a test if they enter at this share of the automatic level.
_SCREENING_LEVEL = 0.5
# The number of noise features that are expected to pass that test and join the support.
_NOISE_ADMITTED = 1.0
# Dummies are all adjusted for if they, and the other unpenalised features, number at most this
# share of the rows.
_MOST_FORCED = 0.8
# Forward selection starts when less than this share of a column's sum of squares is left. The lasso
# overlooks small differences between similar columns, and those then make up most of what is left.
_LITTLE_LEFT = 0.05
# A column of which less than this share is left has nothing to add but rounding.
_NOTHING_LEFT = 1e-10
# The most entries of a tall X that is searched whole for columns that others determine.
_MOST_SEARCHED_ENTRIES = 2**25
# These change only speed: the features in one job, and the least size of X at which fits spend
# long enough outside the GIL for threads to help.
_FEATURES_PER_JOB, _ENTRIES_FOR_THREADS = 16, 500_000


class Method(ABC):
    """Features are numbered by their position among the usable columns of the study's design."""

    name: str

    def __init__(self, study: Study) -> None:
        self.study, self._loss, self._design = study, study.loss, study.design
        self._everything = np.arange(len(study.design.usable))
        # Of the fit that all features share: its share of tied residuals, its number of columns,
        # and the number of clusters that have columns of their own.
        self.tied_share, self.n_fitted, self.n_absorbed = 0.0, 0, 0

    @abstractmethod
    def estimates(self, features: Index, n_jobs: int | None, verbose: int) -> Estimates:
        """Return the results for the standardised columns."""

    def candidates(self) -> Index:
        """Return the features that are worth testing in a search for discoveries."""
        return self._everything

    def _refit(self, span: Span, start: Array | None = None) -> tuple[Array, Sandwich]:
        coef, expansion = self._loss.refit(span, start)
        return coef, Sandwich(expansion, self.study.clusters)


class Unpenalised(Method):
    name = "unpenalised"

    def estimates(self, features: Index, n_jobs: int | None, verbose: int) -> Estimates:
        n_rows, n_columns = self._design.rows.count, len(self._everything)
        span = Span(StreamedLines(self._design), self._loss.centred)
        if span.freedom <= 0:
            if n_columns <= self._loss.most_features:
                return Estimates.joined([Estimates.missing(self.study.clusters)] * len(features))
            raise ValueError(
                f"{n_rows} rows leave no freedom to an unpenalised fit of {n_columns} features; "
                "use method='debiased'."
            )
        bar = Bar(2, "intervals", verbose)
        coef, sandwich = self._refit(span)
        bar.advance()
        self.tied_share, self.n_fitted = sandwich.local.tied_share, span.rank
        self.n_absorbed = sandwich.n_absorbed
        found = sandwich.estimates(span, features)
        bar.advance()
        return found._replace(coef=coef[features])


class Debiased(Method):
    name = "debiased"

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self._loss, self._weights = study.loss.bias_reduced(), self._penalty_weights()
        self._forced = np.flatnonzero(self._design.on_usable(self._weights) == 0)
        self._support = self._forced
        automatic = self._select("auto", SCAD)
        self._extend(self._nonzero(automatic), lambda freedom: _LEAST_EVIDENCE)
        # Correlated features can hide each other from that level, so those that enter below it
        # are tested too, at a threshold that noise seldom reaches.
        self._low_level = _SCREENING_LEVEL * automatic._first_level
        screened = self._nonzero(self._select(self._low_level, SCAD))
        if 2 * len(np.union1d(self._support, screened)) < self._design.rows.count:
            tail = _NOISE_ADMITTED / (2 * len(self._everything))
            self._extend(screened, lambda freedom: -stdtrit(freedom, tail))
        # The tuning-free level depends on X alone, so one serves the regressions of all columns.
        model = self._column_model("auto", self._weights)
        data = model._check(self._design.source.X, self._loss.y, study.sample_weight)
        self._alpha = model._level_without_fit(data)

    def _lines(self, features: Index) -> Array:
        """Return standardised columns as rows, without the row weights."""
        return self._design.rows.unweighted(self._design.columns(features))

    def _span(self, lines: Array) -> Span:
        return Span(HeldLines(lines, self._design.rows), self._loss.centred)

    def _penalty_weights(self) -> Array:
        """The effects of a factor's levels are seldom sparse, so its dummies are not penalised."""
        weights = self.study.penalty_weights.copy()
        dummies = self._design.usable[factor_dummies(self._design)]
        weights[dummies] = 0
        if len(dummies) and np.count_nonzero(weights == 0) > _MOST_FORCED * self._design.rows.count:
            warn(
                f"{len(dummies)} features are dummies of factors, too many to adjust for them all. "
                "The intervals assume that few of their levels have an effect, and can be far off "
                "otherwise. Pool rare levels, or drop a factor."
            )
            return self.study.penalty_weights
        return weights

    def _select(self, alpha: float | str, penalty: type[L1 | SCAD]) -> Any:
        return self.study.fit(self._loss.estimator(alpha, penalty=penalty(weights=self._weights)))

    def _nonzero(self, model: Any) -> Index:
        return np.flatnonzero(self._design.on_usable(model.coef_.ravel()))

    def _column_model(self, alpha: float | str, weights: Array) -> SqrtLasso:
        return SqrtLasso(alpha, penalty=L1(weights), fit_intercept=self._loss.centred)

    def candidates(self) -> Index:
        return np.union1d(self._nonzero(self._select(self._low_level, L1)), self._support)

    def _extend(self, features: Index, least_evidence: Callable[[Array], Array | float]) -> None:
        """Add those of the features whose t statistics reach a threshold for their freedom.

        The weaker half of those below it are dropped and the rest refitted, until none is below.
        """
        kept, self._support = self._support, np.union1d(self._support, features)
        while True:
            # An empty model still needs residuals, to be checked for ties.
            lines = self._lines(self._support if len(self._support) else np.zeros(1, dtype=np.intp))
            span = self._span(lines)
            if span.freedom <= 0:
                return
            self._shared = coef, sandwich = self._refit(span)
            self.tied_share, self.n_fitted = sandwich.local.tied_share, len(self._forced)
            self.n_absorbed = sandwich.n_absorbed
            tested = np.flatnonzero(~np.isin(self._support, kept))
            if not len(tested):
                return
            found = sandwich.estimates(span, tested)
            errors = np.maximum(np.linalg.norm(found.shares, axis=1), self._loss.rounding)
            evidence = np.abs(coef[tested]) / errors / least_evidence(found.freedom)
            # A feature without a standard error has NaN, and stays.
            n_doubtful = np.count_nonzero(evidence < 1)
            if not n_doubtful:
                return
            weakest = tested[np.argsort(evidence)[: -(-n_doubtful // 2)]]
            self._support = np.delete(self._support, weakest)

    @cached_property
    def _determined(self) -> Array:
        """With more columns than rows, only a few others can be said to determine a column."""
        n_rows, n_columns = self._design.rows.count, len(self._everything)
        if n_columns < n_rows - 1 and n_rows * n_columns <= _MOST_SEARCHED_ENTRIES:
            return ~self._span(self._lines(self._everything)).identified
        return np.zeros(n_columns, dtype=bool)

    def estimates(self, features: Index, n_jobs: int | None, verbose: int) -> Estimates:
        source = self._design.source
        run = jobs(n_jobs, source.n_rows * source.n_columns >= _ENTRIES_FOR_THREADS)
        parts = split_range(len(features), -(-len(features) // _FEATURES_PER_JOB))
        calls = [delayed(self._each)(features[k], self._determined[features[k]]) for k in parts]
        return Estimates.joined(run(calls, Bar(len(calls), "intervals", verbose).advance))

    def _each(self, features: Index, determined: Array) -> Estimates:
        missing = Estimates.missing(self.study.clusters)
        pairs = zip(features, determined, strict=True)
        return Estimates.joined([(not skip and self._debias(j)) or missing for j, skip in pairs])

    def _debias(self, feature: int) -> Estimates | None:
        own = np.union1d(self._support, [feature])
        lines, position = self._lines(own), int(np.searchsorted(own, feature))
        weights = self._weights.copy()
        weights[self._design.usable[feature]] = np.inf
        column = self._design.rows.on_all_rows(lines[position])
        model = self._column_model(self._alpha, weights)
        related = self._nonzero(model.fit(self._design.source.X, column, self.study.sample_weight))
        wide_lines = np.vstack([lines, self._lines(np.setdiff1d(related, own, assume_unique=True))])
        wide = self._span(wide_lines)
        if wide.identified[position] and wide.share_left(position) < _LITTLE_LEFT:
            more = self._select_forward(feature, np.delete(wide_lines, position, axis=0))
            wide = self._span(wide_lines := np.vstack([wide_lines, self._lines(more)]))
        if not wide.identified[position] or wide.freedom <= 0:
            return None
        coef, sandwich = self._shared
        if not self._loss.is_collapsible:
            coef, sandwich = self._refit(wide)
        elif len(own) > len(self._support):
            start = np.insert(coef[: len(self._support)], position, 0)
            coef, sandwich = self._refit(self._span(lines), start)
        found = sandwich.estimates(wide, np.array([position]), by_cluster=True)
        return found._replace(coef=found.coef + coef[position])

    def _select_forward(self, feature: int, chosen: Array) -> Index:
        """Add features while their partial correlation with this one is more than noise has."""
        design, span = self._design, self._span(chosen)
        n, basis = design.rows.count, span.combination(np.eye(span.size)) * design.rows.sqrt_weight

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


def method_for(study: Study, name: str) -> Method:
    """For "auto", assume sparsity only where an unpenalised fit has too many features."""
    n_features = len(study.design.usable)
    most = max(study.loss.most_features, min(_FEW_FEATURES, study.design.rows.count / 2))
    if name == "unpenalised" or (name == "auto" and n_features <= most) or not n_features:
        return Unpenalised(study)
    return Debiased(study)
