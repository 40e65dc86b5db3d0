"""Least trimmed squares at a given alpha or on a path.

A search from many starts finds the rows to keep (search.py). The "raw" fit solves the problem on
those rows to `tol` (refit.py). Reweighting then refits all rows that lie close to the raw fit.
"""

import copy
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from .._convex.alpha.grid import alpha_max, weighted_floor
from .._core.trimmed.subset import SubsetFit
from .._data.design import Design, column_moments
from .._data.dummies import find_factors
from .._data.leverage import RobustScaling
from .._data.sources import Source
from .._task import Effort, Fit, Settings, Task
from .._utils.statistics import OUTLIER_CUTOFF, Rows, n_kept, smallest, typical_distance
from .._utils.threads import Jobs
from .._utils.typing import Array, Index
from ..penalties import _Penalty
from . import scale
from .categories import Categories
from .refit import Refitter
from .search import (
    CONVERGED,
    LARGE_SIZE,
    THOROUGH,
    Candidate,
    Depth,
    Runner,
    Starts,
    SubsetSearch,
    best_distinct,
)
from .sweeps import Sweeper

# These trade time against the chance of missing the best optimum.
# Tall data are searched on a sample of this number of rows, or of 4 rows per column if that is
# more. Data count as tall from three times the size of the sample.
_SAMPLE_ROWS = 1000
# With more than _SAMPLE_ROWS rows, only this number of the best fits run to the end, on all rows.
_N_PROMOTED = 3
# The search replaces a nonconvex penalty by the L1 norm, which may rank the fits wrongly. So this
# number of them are refitted with the penalty itself.
_N_NONCONVEX_FINALISTS = 4
# The share of `n_starts` for the search at the automatic alpha. Choosing alpha has used the rest.
_LAST_SEARCH_SHARE = 0.8
# The share of `n_starts` for the last search of a cross-validation on a large, tall design. It
# also starts from the fit that the path on all rows has found.
_SHARE_AFTER_PATH = 0.4
# A path's largest alpha is found by searches of _TOP_STARTS starts, a factor of _TOP_STEP apart.
_TOP_STARTS, _TOP_STEP = 10, 1.2

# These change the answer.
# A default path ends at this share of its largest alpha, or at the second share if there are so
# many features that the fit soon interpolates.
_PATH_END, _WIDE_PATH_END = 1e-3, 0.02
# The number of parameters per row above which the scale includes the error of the coefficients.
_MANY_PARAMETERS = 1 / 3


class Options(NamedTuple):
    fit_intercept: bool
    standardize: bool
    support_fraction: float
    reweight: bool
    n_starts: int
    n_jobs: int | None
    seed: int
    # Whether paths only serve to choose alpha.
    rough_paths: bool


class Selection(NamedTuple):
    """The rows and the columns that leave-one-out errors have chosen for the final fit."""

    rows: Array
    start: Array
    # The scale of each column of X in the penalty. A column whose scale is 0 is left out.
    scale: Array


class Trimming(NamedTuple):
    """The state of a fit. The masks cover the task's rows."""

    raw: Fit
    # The rows of the raw fit, and those of the final one.
    kept: Array
    used: Array
    finalists: list[Candidate]
    selection: Selection | None


def worth_threads(source: Source, n_rows: int) -> bool:
    """Whether the starts spend long enough outside the GIL."""
    return min(n_rows, _SAMPLE_ROWS) * source.n_columns >= LARGE_SIZE


class TrimmedTask(Task):
    """`search` covers all rows. `pilot` is the same object, or the search on a sample of them."""

    def __init__(
        self,
        source: Source,
        y: Array,
        rows: Rows,
        penalty: _Penalty,
        settings: Settings,
        options: Options,
    ) -> None:
        self.source, self.rows, self.penalty = source, rows, penalty
        self._only_gradient = settings.solver == "pgm"
        if self._only_gradient:
            # That method is the search's. The fits of given rows need a solver with a duality gap.
            settings = settings._replace(solver="auto")
        self.settings, self.options = settings, options
        self.n_kept = max(n_kept(rows.count, options.support_fraction), min(rows.count, 2))
        source.check_finite()
        allowed = ~penalty._excluded(source.n_columns)
        self.scaling = RobustScaling(source, rows, np.flatnonzero(allowed))
        self.categories = Categories(
            find_factors(source, rows, np.flatnonzero(allowed)), rows.count
        )
        # A scale of 0 leaves a column out.
        self.scale = self.scaling.spread if options.standardize else allowed.astype(float)
        self._offset = rows.median(y[rows.index]) * options.fit_intercept
        effort, parallel = Effort(), Jobs(options.n_jobs, worth_threads(source, rows.count))
        self.runner = Runner(parallel, effort, np.random.default_rng(options.seed))
        self.refitter = Refitter(
            source, y, rows, self.scale, options.fit_intercept, penalty, settings, effort
        )
        self.search = self.pilot = self._search_of(source, y, rows, np.arange(rows.count))
        size = max(_SAMPLE_ROWS, 4 * source.n_columns)
        if rows.count >= 3 * size:
            sample = np.sort(self.runner.rng.choice(rows.count, size, replace=False))
            index = rows.index[sample]
            sampled = source.take(index)
            self.pilot = self._search_of(sampled, y[index], Rows(size), sample)
        self.null = self.search.without_features()
        # The root mean square of the kept responses when no feature is used. If those are all
        # equal, the other responses set it.
        self.spread = float(np.sqrt(2 * self.null.objective)) or typical_distance(
            self.search.response, self.null.intercept
        )
        self.has_features = len(self.search.design.usable) > 0
        # The lasso's degrees of freedom are the number of its nonzero coefficients.
        self._is_weighted_l1 = penalty._is_norm() and penalty._compile(source.n_columns).separable

    def _search_of(self, source: Source, y: Array, rows: Rows, sample: Index) -> SubsetSearch:
        """`sample` gives the positions of these rows among all the task's."""
        response, fit_intercept = y[rows.index] - self._offset, self.options.fit_intercept
        h = -(-len(sample) * self.n_kept // self.rows.count)
        # Starts from the rows that are nearest to the centre in X, in y, and in both.
        in_x, in_y = _ranks(self.scaling.squared_norm[sample]), _ranks(np.abs(response))
        in_both = _ranks(np.maximum(in_x, in_y))
        central = [in_x < h, in_y < h, in_both < h, in_both < len(sample) / 2]
        design = self._design_of(source, rows, self.scaling.spread)
        sieve, offset, gradient = bool(self.settings.sieve), self._offset, self._only_gradient
        return SubsetSearch(
            design, response, fit_intercept, self.penalty, h, sieve, central, offset, gradient
        )

    def _design_of(self, source: Source, rows: Rows, spread: Array) -> Design:
        centre = self.scaling.median * self.options.fit_intercept
        deviation = np.hypot(spread, self.scaling.median - centre)
        return Design(source, rows, centre, deviation, self.scale)

    @cached_property
    def standard_deviations(self) -> Array:
        """Those of the columns without the remote rows. Where one is 0, `scale` takes its place."""
        std = column_moments(self.source, self.refitter.subset(self.scaling.near_rows()))[1]
        return np.where((std > 0) & (self.scale > 0), std, self.scale)

    def by_standard_deviation(self) -> "TrimmedTask":
        """Return the task with `standard_deviations` as its scales. It never samples the rows."""
        task = copy.copy(self)
        task.scale = self.standard_deviations
        task.refitter = replace(self.refitter, scale=task.scale)
        design = task._design_of(self.source, self.rows, task.scale)
        task.search = task.pilot = replace(self.search, design=design)
        return task

    def rescaled(self, mask: Array, ratio: float) -> SubsetSearch:
        """Return the search with some scales raised to the standard deviations in these rows.

        Those are the scales that fall short by more than `ratio`.
        """
        if not self.options.standardize:
            return self.search
        std = column_moments(self.source, self.refitter.subset(mask))[1]
        if not (raised := (std > ratio * self.scale) & (self.scale > 0)).any():
            return self.search
        old, scale = self.search.design, np.where(raised, std, self.scale)
        design = Design(self.source, self.rows, old.centre, old.deviation, scale)
        return replace(self.search, design=design)

    def explore(
        self,
        alpha: float,
        n_starts: int,
        inherited: list[Candidate],
        depth: Depth = CONVERGED,
        verbose: int = 0,
    ) -> list[Candidate]:
        """Search the pilot's rows."""
        if not self.has_features:
            return [self.null]
        inherited = [*inherited, self.null]
        return self.pilot.explore(alpha, n_starts, inherited, self.runner, depth, verbose)

    def _with_categories(
        self, found: list[Candidate], improve: Callable[[Starts], list[Candidate]]
    ) -> list[Candidate]:
        """If the best fit has trimmed whole categories, add a fit that starts with them."""
        if not self.categories:
            return found
        best = found[0]
        cutoff = OUTLIER_CUTOFF * np.sqrt(2 * best.objective)
        restored = self.categories.restore(
            best.kept, self.errors(best.coef, best.intercept), cutoff
        )
        if (restored == best.kept).all():
            return found
        return best_distinct(found + improve(Starts((), [restored], best)))

    def errors(self, coef: Array, intercept: float) -> Array:
        """Return the residuals of all rows, for a fit on the search's design."""
        if self.search.Xt is None:
            return self.refitter.errors(*self.search.to_original(coef, intercept))
        return self.search.response - intercept - coef @ self.search.Xt

    def _as_fit(self, alpha: float, objective: float, coef: Array, intercept: float) -> Fit:
        original = self.search.to_original(coef, intercept)
        return Fit(*original, alpha, objective, 0.0, {}, self.errors(coef, intercept), None)

    def _raw_fit(self, alpha: float, finalists: list[Candidate], exact: bool) -> tuple[Fit, Array]:
        """Return the raw fit and its kept rows. Unless `exact`, it need not be solved to `tol`."""
        best, original = finalists[0], self.search.design.to_original
        if exact:
            finalists = finalists[: 1 if self.penalty._is_convex else _N_NONCONVEX_FINALISTS]
            runs = [self.refitter.concentrate(c.kept, alpha, original(c.coef)) for c in finalists]
            return min(runs, key=lambda run: run[0].objective)
        if self.penalty._is_convex:
            return self._as_fit(alpha, best.objective, best.coef, best.intercept), best.kept
        raw = self.refitter.fit(best.kept, alpha, original(best.coef))
        return raw, smallest(raw.errors, self.n_kept)

    def _quick_refit(
        self, fit: SubsetFit, rows: Array, alpha: float, start: Candidate
    ) -> Fit | None:
        """Fit the masked rows with the search's own solver. Return None if that misses `tol`."""
        tol, max_iter = self.settings.tol, self.settings.max_iter
        coef, intercept, errors = fit.solve(rows, alpha, start.coef, start.intercept, 0, max_iter)
        if not (gap := fit.duality_gap()) <= tol:
            return None
        # The gap is that of the best intercept for these coefficients.
        intercept += errors[rows].mean() * self.options.fit_intercept
        return self._as_fit(alpha, np.inf, coef, intercept)._replace(gap=gap)

    def _refitter_for(self, selection: Selection | None) -> Refitter:
        """Return the refitter of the final fit. Without reweighting, that is the raw fit."""
        if selection and self.options.reweight:
            return replace(self.refitter, scale=selection.scale)
        return self.refitter

    def _finish(
        self,
        alpha: float,
        finalists: list[Candidate],
        selection: Selection | None = None,
        quick: SubsetFit | None = None,
        exact_raw: bool = True,
    ) -> Fit:
        """Make the raw fit and reweight it. The solver `quick`, if given, is tried first."""
        refitter, relax = self._refitter_for(selection), self.settings.relax
        raw, kept = self._raw_fit(alpha, finalists, exact_raw)
        if not self.options.reweight:
            fit, used = refitter.fit(kept, alpha, raw.coef, relax=True) if relax else raw, kept
        elif selection:
            used = selection.rows
            fit = refitter.fit(used, alpha, selection.start, relax=relax)
        else:
            cutoff = scale.reweighting_cutoff(raw.errors, kept, self._n_fitted(raw, kept))
            cutoff = max(cutoff, refitter.rounding(kept))
            used = self.categories.restore(np.abs(raw.errors) <= cutoff, raw.errors, cutoff)
            found = self._quick_refit(quick, used, alpha, finalists[0]) if quick and alpha else None
            fit = found or refitter.fit(used, alpha, raw.coef, relax=relax)
        return fit._replace(
            objective=raw.objective,
            gap=max(raw.gap, fit.gap),
            stats=self.runner.effort.take(),
            state=Trimming(raw, kept, used, finalists, selection),
        )

    def error_scale(self, fit: Fit) -> float:
        """Return the scale of the errors that clean new rows would have."""
        raw, kept, used, _, selection = fit.state
        n_fitted = self._n_fitted(fit, used)
        per_row, is_wide = n_fitted / np.count_nonzero(used), not self.search.has_few_features
        # An unshrunk feature that was picked from many takes far more than one degree of freedom.
        unshrunk = self.settings.relax or not self.penalty._is_convex
        is_overfitted = per_row > scale.MAX_PARAMETERS_PER_ROW or (is_wide and unshrunk)
        if is_overfitted and fit.coef.any() and np.count_nonzero(used) > 2:
            errors = self._refitter_for(selection).held_out_errors(fit, used)
            return scale.refitted_scale(errors, scale.within_cutoff(errors, self.n_kept), 0)
        if not self.options.reweight:
            noise = scale.raw_scale(raw.errors, kept, n_fitted)
        elif selection:
            # Rows that leave-one-out errors chose may include a long tail, which is left out here.
            central = used & scale.within_cutoff(fit.errors, self.n_kept)
            noise = scale.refitted_scale(fit.errors, central, n_fitted)
        else:
            noise = scale.reweighted_scale(fit.errors, used, n_fitted, self.n_kept)
        if is_wide or per_row > _MANY_PARAMETERS:
            # Add the error of the coefficients, as generalised cross-validation does.
            noise /= np.sqrt(1 - min(per_row, scale.MAX_PARAMETERS_PER_ROW))
        return float(noise)

    def _n_fitted(self, fit: Fit, rows: Array) -> float:
        """Return the degrees of freedom of a fit of these rows."""
        count = float(np.count_nonzero(fit.coef))
        if count and fit.alpha and not self._is_weighted_l1:
            design, penalty = self.search.design, self.search.compiled_penalty(fit.alpha)
            dual = np.where(rows, fit.errors, 0) / np.count_nonzero(rows)
            step = self.rows.count / np.mean(design.norms**2)
            point = design.on_usable(fit.coef) / design.inv_scale + step * design.rmatvec(dual)
            count = min(count, scale.degrees_of_freedom(penalty, point, step * fit.alpha))
        return count + self.options.fit_intercept

    def state_from(self, coef: Array, intercept: float) -> list[Candidate]:
        design = self.search.design
        centred = intercept + coef @ design.centre - self._offset
        scaled = design.on_usable(coef) / design.inv_scale
        return [Candidate.of(np.inf, scaled, centred, self.null.kept)]

    def fit(
        self, alpha: float, state: list[Candidate] | None = None, selection: Selection | None = None
    ) -> Fit:
        """Without a `selection`, the raw fit chooses the rows to reweight on."""
        n_starts, verbose = self.options.n_starts, self.settings.verbose
        if selection:
            n_starts = int(np.ceil(_LAST_SEARCH_SHARE * n_starts))
        elif self.options.rough_paths and self.pilot.is_large_and_tall:
            n_starts = int(np.ceil(_SHARE_AFTER_PATH * n_starts))
        # Among many rows, swaps are expensive and gain little, so only the best fits make them.
        has_many_rows = self.rows.count > _SAMPLE_ROWS
        depth = CONVERGED if has_many_rows else THOROUGH
        found = self.explore(alpha, n_starts, state or [], depth, verbose)
        if self.has_features:
            improve = partial(self.search.improve, alpha, depth=THOROUGH, runner=self.runner)
            if has_many_rows:
                found = improve(Starts(found[:_N_PROMOTED]))
            found = self.search.polish(alpha, found, self.runner)
            found = self._with_categories(found, improve)
        return self._finish(alpha, found, selection)

    def reweighted(self, fit: Fit, selection: Selection) -> Fit:
        """Return a fit with other rows to reweight on, without a new search."""
        self.runner.effort.add(fit.stats)
        return self._finish(fit.alpha, fit.state.finalists, selection)

    def path(self, alphas: Iterable[float], state: list[Candidate] | None = None) -> Iterator[Fit]:
        alphas = list(map(float, alphas))
        if not self.has_features:
            yield from (self._finish(alpha, [self.null]) for alpha in alphas)
            return
        rough, reweight = self.options.rough_paths, self.options.reweight
        convex = self.penalty._is_convex
        # A path that reweights reports no raw fits, so the search's fits will do, unless the search
        # has replaced a nonconvex penalty.
        exact_raw = not (reweight and (convex or rough))
        sweeper = Sweeper(self.search, self.pilot, rough)
        swept = sweeper.sweep(alphas, state or [], self.options.n_starts, self.runner)
        # On a small table, setting up a convex problem at every alpha costs more than solving it.
        is_plain = convex and self.settings.solver == "auto" and not self.settings.relax
        is_small = self.search.Xt is not None and not sweeper.fit.prefers_gradient()
        quick = sweeper.fit if is_plain and is_small and sweeper.fit.penalty.separable else None
        for alpha, found in zip(alphas, swept, strict=True):
            if not rough and sweeper.fit.prefers_gradient():
                found = self.search.polish(alpha, found[:1], self.runner)
            # Reweighting restores categories too, which is enough for choosing alpha.
            if not (rough and reweight):
                found = self._with_categories(found, partial(sweeper.improve, alpha))
            yield self._finish(alpha, found, None, quick, exact_raw)

    def start_of(self, fit: Fit) -> list[Candidate]:
        return fit.state.finalists[:1]

    def column_scales(self) -> Array:
        return self.scaling.spread

    def largest_alpha(self) -> float:
        """A leverage point can get a feature selected at any alpha, so ignore such features."""
        design = self.search.design
        if not (self.spread and self.has_features):
            return 1.0
        alpha = alpha_max(self.refitter.problem(self.null.kept))
        norm_part = self.penalty._norm_part(self.source.n_columns)
        if norm_part is None:
            return alpha
        norm_part = norm_part.restrict(design.usable)
        penalised = norm_part.correlation_limits() > 0
        typical = penalised * design.norms * self.spread / np.sqrt(self.rows.count)
        ceiling = 2 * norm_part.dual_norm_at(typical)
        while alpha < ceiling and self.explore(alpha, _TOP_STARTS, [])[0].coef[penalised].any():
            alpha *= _TOP_STEP
        return min(alpha, ceiling) or 1.0

    def smallest_alpha(self, largest: float) -> float:
        floor = largest * (_PATH_END if self.search.has_few_features else _WIDE_PATH_END)
        return weighted_floor(self.refitter.problem(self.null.kept), floor)


def _ranks(values: Array) -> Index:
    return np.argsort(np.argsort(values))
