"""Estimates and errors of single coefficients, free of a penalty's shrinkage.

The unpenalised method takes them from one fit on all features, in passes over blocks of rows. The
debiased method holds the few columns that it selects. For feature j:

1. Select the support S: the dummies of all factors, a tuning-free SCAD fit less its doubtful
   features, and any clear effect that it missed. Refit on S and j without a penalty.
2. Select the features that predict column j, by a tuning-free square-root lasso. If they
   predict it almost exactly, as in spectra, add more by forward selection.
3. Take a Newton step from the refit, along the residual of column j on S and those features.

A feature that the first step misses then biases the estimate only if the second misses it too.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from joblib import delayed
from scipy.special import stdtrit

from .._data.design import Design
from .._data.factor_span import FactorSpan, copy_of_columns, span_of
from .._data.sources.sparse import SparseSource
from .._data.span import Span
from .._estimators.sqrt import SqrtLasso
from .._losses.quantile import QuantileDatafit
from .._losses.rank import RankDatafit
from .._losses.squares import SqrtDatafit, SquaredDatafit
from .._utils.progress import Bar, warn
from .._utils.threads import Jobs, split_range
from .._utils.typing import Array, Index
from ..penalties import L1, SCAD
from ._factors import factor_dummies
from ._intercept import at_origin, median_intercept
from ._rank_scores import RankScoreTests, is_affordable
from ._refit import Refit
from ._sandwich import Estimates, Sandwich, Status
from ._study import Study, fit_on

# These change the answer.
# Among this few features, selection saves too little to be worth its assumption.
_FEW_FEATURES = 10
# With this many degrees of freedom, the sandwich's interval for a quantile agrees with the one from
# the rank-score test, unless y has ties.
_ENOUGH_FOR_SANDWICH = 100
# A selected feature stays if its estimate is _LEAST_EVIDENCE standard errors. Features that were
# selected for fitting the noise bias all estimates when the columns are correlated, and so do true
# ones that are dropped. In simulations the two biases cancelled near this value.
_LEAST_EVIDENCE = 2.5
# Features are worth a test if they enter at this share of the automatic alpha.
_SCREENING_SHARE = 0.5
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
MOST_SEARCHED_ENTRIES = 2**25
# These change only speed: the features in one job, and the least size of X at which fits spend
# long enough outside the GIL for threads to help.
_FEATURES_PER_JOB, _ENTRIES_FOR_THREADS = 16, 500_000
# So do these: the columns of a sparse X that are too many for a dense copy, and the losses under
# which a large factor is eliminated.
_MANY_FEATURES = 100
_WITH_FACTOR_SPANS = QuantileDatafit, RankDatafit, SqrtDatafit, SquaredDatafit


class Method(ABC):
    """Features are numbered by their position among the usable columns of the study's design."""

    name: str
    # The fit that all features share, if there are rows enough for one, and its errors.
    fit: Refit | None = None
    sandwich: Sandwich
    fitted_features: Index
    # The number of features that are fitted without a penalty.
    n_fitted = 0

    def __init__(self, study: Study) -> None:
        self.study, self._design = study, study.design
        self._everything = self.fitted_features = np.arange(len(study.design.usable))
        # Whether intervals for a quantile of tied responses rest on an estimate of the density.
        self.needs_even_density = (
            isinstance(study.loss, QuantileDatafit) and study.refitter.has_ties
        )

    @abstractmethod
    def estimates(
        self, features: Index, confidence: float, n_jobs: int | None, verbose: int
    ) -> Estimates:
        """Return the results for the standardised columns."""

    @property
    @abstractmethod
    def widest_span(self) -> tuple[Span, Index]:
        """The span in which to look for relations between columns, and its features."""

    def candidates(self) -> Index:
        """Return the features that are worth testing in a search for discoveries."""
        return self._everything

    def std_errors(self, found: Estimates) -> Array:
        return np.maximum(np.linalg.norm(found.influences, axis=1), self.study.refitter.rounding)

    def _span_of(self, design: Design) -> Span:
        """The rank-score tests, and the other losses' expansions, need dense matrices."""
        if type(self.study.loss) in _WITH_FACTOR_SPANS:
            span = span_of(design, self.study.centred)
            if not (isinstance(span, FactorSpan) and is_affordable(span)):
                return span
        return Span(design, self.study.centred)

    def _refit(self, span: Span, start: Array | None = None) -> tuple[Refit, Sandwich]:
        study = self.study
        fit = study.refitter.refit(span, start, reduce_bias=self.name == "debiased")
        return fit, Sandwich(fit.expansion, study.clusters, study.loss.is_least_squares)


class Unpenalised(Method):
    name = "unpenalised"

    @cached_property
    def widest_span(self) -> tuple[Span, Index]:
        return self._span_of(self._design.streamed()), self._everything

    def _ensure_fit(self) -> Refit | None:
        """Return the fit on all features, or None if it leaves no residuals."""
        span, n_columns = self.widest_span[0], len(self._everything)
        if span.residual_dof <= 0 and n_columns > self.study.refitter.most_features:
            raise ValueError(
                f"{span.rows.count} rows leave no freedom to an unpenalised fit of {n_columns} "
                "features; use method='debiased'."
            )
        if self.fit is None and span.residual_dof > 0:
            (self.fit, self.sandwich), self.n_fitted = self._refit(span), span.rank
        return self.fit

    def estimates(
        self, features: Index, confidence: float, n_jobs: int | None, verbose: int
    ) -> Estimates:
        bar = Bar(2, "intervals", verbose)
        if (fit := self._ensure_fit()) is None:
            return Estimates.joined([Estimates.missing(self.study.clusters)] * len(features))
        bar.advance()
        span = fit.expansion.span
        found = self.sandwich.estimates(span, features)._replace(coef=fit.coef[features])
        self._invert_tests(fit, span.combinations_of(features), found, confidence)
        bar.advance()
        return found

    def intercept(self, confidence: float) -> Estimates:
        """Return the result for the intercept, in the units of y."""
        study = self.study
        if not len(self._everything) or (fit := self._ensure_fit()) is None:
            return Estimates.missing(study.clusters)
        span = fit.expansion.span
        origin, identified = at_origin(span)
        value = study.refitter.offset + origin @ span.products(span.rows.weights * fit.predictions)
        if study.loss.ignores_shifts:
            found = median_intercept(fit, self.sandwich, study.clusters, origin, identified)
            return found._replace(coef=found.coef + value)
        found = self.sandwich.of_combinations(origin[None], np.array([identified]), False)
        found = found._replace(coef=np.array([value]))
        self._invert_tests(fit, origin[None], found, confidence)
        return found

    def _invert_tests(
        self, fit: Refit, combinations: Array, found: Estimates, confidence: float
    ) -> None:
        """Fill `found.test` for those coefficients of a quantile that the sandwich serves badly."""
        study = self.study
        if not isinstance(study.loss, QuantileDatafit) or not is_affordable(fit.expansion.span):
            return
        self.needs_even_density = False
        is_doubtful = study.refitter.has_ties | (found.dof < _ENOUGH_FOR_SANDWICH)
        chosen = np.flatnonzero(is_doubtful & (found.status == Status.FOUND))
        if not len(chosen) or fit.is_exact:
            return
        tests = RankScoreTests(fit, self.sandwich, study.clusters, study.loss.quantile)
        errors = self.std_errors(found)
        for k in chosen:
            own = combinations[k], found.coef[k], errors[k], found.dof[k]
            found.test[k] = tests.test(*own, confidence)


class Debiased(Method):
    name = "debiased"

    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self._weights = self._penalty_weights()
        self._forced = np.flatnonzero(self._design.on_usable(self._weights) == 0)
        self._support = self._forced
        automatic = self._select("auto", SCAD)
        self._extend(self._nonzero(automatic), lambda dof: _LEAST_EVIDENCE)
        # Correlated features can hide each other from that alpha, so those that enter below it
        # are tested too, at a threshold that noise seldom reaches.
        self._screening_alpha = _SCREENING_SHARE * automatic._first_stage_alpha
        screened = self._nonzero(self._select(self._screening_alpha, SCAD))
        if 2 * len(np.union1d(self._support, screened)) < self._design.rows.count:
            tail = _NOISE_ADMITTED / (2 * len(self._everything))
            self._extend(screened, lambda dof: -stdtrit(dof, tail))
        # The tuning-free alpha depends on X alone, so one serves the regressions of all columns.
        self._alpha = self._column_model("auto", self._weights)._alpha_without_fit(study.data)

    def _span(self, features: Index) -> Span:
        """These columns are read many times, so they are copied. Many sparse ones stay sparse."""
        if len(features) >= _MANY_FEATURES and isinstance(self._design.source, SparseSource):
            return self._span_of(copy_of_columns(self._design, features))
        return self._span_of(self._design.in_memory(features))

    def _penalty_weights(self) -> Array:
        """Most categories of a factor have an effect, so its dummies are not penalised."""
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
        return self.study.select(alpha, penalty(weights=self._weights))

    def _nonzero(self, model: Any) -> Index:
        return np.flatnonzero(self._design.on_usable(model.coef_.ravel()))

    def _column_model(self, alpha: float | str, weights: Array) -> SqrtLasso:
        return SqrtLasso(alpha, penalty=L1(weights), fit_intercept=self.study.centred)

    def candidates(self) -> Index:
        return np.union1d(self._nonzero(self._select(self._screening_alpha, L1)), self._support)

    def _extend(self, features: Index, least_evidence: Callable[[Array], Array | float]) -> None:
        """Add those of the features whose t statistics reach a threshold for their sample size.

        The weaker half of those below it are dropped and the rest refitted, until none is below.
        """
        kept, self._support = self._support, np.union1d(self._support, features)
        while True:
            # An empty model still needs residuals, to be checked for ties.
            fitted = self._support if len(self._support) else self._everything[:1]
            span = self._span(fitted)
            if span.residual_dof <= 0:
                return
            self.fit, self.sandwich = self._refit(span)
            self.fitted_features, self.n_fitted = fitted, len(self._forced)
            tested = np.flatnonzero(~np.isin(self._support, kept))
            if not len(tested):
                return
            found = self.sandwich.estimates(span, tested)
            errors = self.std_errors(found)
            evidence = np.abs(self.fit.coef[tested]) / errors / least_evidence(found.dof)
            # A feature without a standard error has NaN, and stays.
            n_doubtful = np.count_nonzero(evidence < 1)
            if not n_doubtful:
                return
            weakest = tested[np.argsort(evidence)[: -(-n_doubtful // 2)]]
            self._support = np.delete(self._support, weakest)

    @cached_property
    def widest_span(self) -> tuple[Span, Index]:
        """With more columns than rows, only a few others can be said to determine a column."""
        n_rows, n_columns = self._design.rows.count, len(self._everything)
        if n_columns < n_rows - 1 and n_rows * n_columns <= MOST_SEARCHED_ENTRIES:
            return self._span_of(self._design.streamed()), self._everything
        features = self.fitted_features if self.fit else self._support
        return self._span(features), features

    def estimates(
        self, features: Index, confidence: float, n_jobs: int | None, verbose: int
    ) -> Estimates:
        source, (span, spanned) = self._design.source, self.widest_span
        determined = np.isin(features, spanned[~span.identified])
        is_large = source.n_rows * source.n_columns >= _ENTRIES_FOR_THREADS
        run = Jobs(n_jobs, is_large, can_be_sent=source.is_local)
        parts = split_range(len(features), -(-len(features) // _FEATURES_PER_JOB))
        calls = [delayed(self._each)(features[k], determined[k]) for k in parts]
        return Estimates.joined(run(calls, Bar(len(calls), "intervals", verbose).advance))

    def _each(self, features: Index, determined: Array) -> Estimates:
        missing = Estimates.missing(self.study.clusters)
        pairs = zip(features, determined, strict=True)
        return Estimates.joined([(not skip and self._debias(j)) or missing for j, skip in pairs])

    def _debias(self, feature: int) -> Estimates | None:
        own = np.union1d(self._support, [feature])
        position, weights = int(np.searchsorted(own, feature)), self._weights.copy()
        weights[self._design.usable[feature]] = np.inf
        rows = self._design.rows
        column = rows.unweighted(self._design.columns(own[position : position + 1])[0])
        data = self.study.data.with_y(rows.on_all_rows(column))
        related = self._nonzero(fit_on(self._column_model(self._alpha, weights), data))
        controls = np.append(own, np.setdiff1d(related, own, assume_unique=True))
        wide = self._span(controls)
        if wide.identified[position] and wide.unexplained_share(position) < _LITTLE_LEFT:
            more = self._select_forward(feature, np.delete(controls, position))
            wide = self._span(np.append(controls, more))
        if not wide.identified[position] or wide.residual_dof <= 0 or self.fit is None:
            return None
        fit, sandwich = self.fit, self.sandwich
        if not self.study.loss.is_collapsible:
            fit, sandwich = self._refit(wide)
        elif len(own) > len(self._support):
            start = np.insert(fit.coef[: len(self._support)], position, 0)
            fit, sandwich = self._refit(self._span(own), start)
        found = sandwich.estimates(wide, np.array([position]), by_cluster=True)
        return found._replace(coef=found.coef + fit.coef[position])

    def _select_forward(self, feature: int, chosen: Index) -> Index:
        """Add features while their partial correlation with this one is more than noise has."""
        design, span = self._design, self._span(chosen)
        n, basis = (
            design.rows.count,
            design.rows.weighted(span.combination(np.eye(span.size))).copy(),
        )

        def remainder(column: int) -> Array:
            """Return the residual of a column on the basis, scaled to the norm 1."""
            values = design.columns(np.array([column], dtype=np.intp))[0]
            for _ in range(2):
                values -= (basis @ values) @ basis
            return values / (np.linalg.norm(values) or 1)

        left = np.full(len(design.usable), float(n))
        for vector in basis:
            left -= design.rmatvec(vector) ** 2
        left[feature], added = 0, []
        while 2 * len(basis) < n:
            norms = np.sqrt(np.where(left > _NOTHING_LEFT * n, left, np.inf))
            partial = np.abs(design.rmatvec(remainder(feature))) / norms
            best = int(np.argmax(partial))
            if partial[best] <= self._alpha * np.sqrt(n / (n - len(basis))):
                break
            added.append(best)
            basis = np.vstack([basis, remainder(best)])
            left -= design.rmatvec(basis[-1]) ** 2
        return np.array(added, dtype=np.intp)


def method_for(study: Study, name: str) -> Method:
    """For "auto", assume sparsity only where an unpenalised fit has too many features."""
    n_features = len(study.design.usable)
    most = max(study.refitter.most_features, min(_FEW_FEATURES, study.design.rows.count / 2))
    if name == "unpenalised" or (name == "auto" and n_features <= most) or not n_features:
        return Unpenalised(study)
    return Debiased(study)
