"""Least trimmed squares at a given level or on a path: search, exact finish and reweighting."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._convex.alpha.grid import alpha_max, weighted_floor
from .._data.design import Design, column_moments
from .._data.sources import Source
from .._task import Effort, Fit, Settings, Task
from .._utils.statistics import OUTLIER_CUTOFF, Rows, n_kept, smallest, typical_distance
from .._utils.threads import jobs
from .._utils.typing import Array, Index
from ..penalties import L1, _Nonconvex, _Penalty
from . import scale
from .columns import describe_columns
from .factors import Categories
from .refit import PathRefitter, Refitter
from .search import (
    CONVERGED,
    LARGE_SIZE,
    THOROUGH,
    Candidate,
    Depth,
    Runner,
    Search,
    Starts,
    best_distinct,
    spent_by,
)
from .sweeps import Sweeper

# These trade time against the chance of missing the best optimum.
# The rows of the sample on which tall data are searched, or 4 a column if that is more. Data count
# as tall from three times the sample's rows.
_SAMPLE_ROWS = 1000
# With more than _SAMPLE_ROWS rows, this number of the best fits run to the end, on all rows.
_N_PROMOTED = 3
# The number of fits that take the second stage of a concave penalty. The search knows only the
# first stage, which may rank them wrongly.
_N_CONCAVE_FINALISTS = 4
# The share of `n_starts` left for the search at the automatic level, whose choice spent the rest.
_LAST_SEARCH_SHARE = 0.8
# The share of `n_starts` for the last search of a cross-validation on a large, tall design. It
# also starts from the fit that the path on all rows has found.
_SHARE_AFTER_PATH = 0.4
# The top of a path is found by searches of _TOP_STARTS starts, at levels a factor _TOP_STEP apart.
_TOP_STARTS, _TOP_STEP = 10, 1.2

# These change the answer.
# A default path ends at this share of its top.
_PATH_END = 1e-3
# With many features the fit soon interpolates, and a default path ends at this share of its top.
_WIDE_PATH_END = 0.02


class Options(NamedTuple):
    fit_intercept: bool
    standardize: bool
    support_fraction: float
    reweight: bool
    n_starts: int
    n_jobs: int | None
    seed: int
    # Whether paths only serve to choose a level.
    rough_paths: bool


class Selection(NamedTuple):
    """What leave-one-out errors have chosen for the final fit."""

    rows: Array
    start: Array
    # The mask of the columns of X that are held at 0.
    barred: Array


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
    """`search` covers all rows. `pilot` is the same object, or the search of a sample."""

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
        self.settings, self.options = settings, options
        self.n_kept = max(n_kept(rows.count, options.support_fraction), min(rows.count, 2))
        excluded = penalty._excluded(source.n_columns)
        self.columns = describe_columns(source, rows, excluded)
        self.categories = Categories(self.columns.indicators, rows.count)
        # A scale of 0 leaves a column out.
        self._scale = np.where(excluded, 0.0, self.columns.spread if options.standardize else 1.0)
        self._offset = rows.median(y[rows.index]) * options.fit_intercept
        self.runner = Runner(
            jobs(options.n_jobs, worth_threads(source, rows.count)),
            Effort(),
            np.random.default_rng(options.seed),
        )
        self.refitter = Refitter(
            source,
            y,
            rows,
            self._scale,
            options.fit_intercept,
            penalty,
            settings,
            self.runner.effort,
        )
        self.search = self.pilot = self._search_of(source, y, rows, np.arange(rows.count))
        size = max(_SAMPLE_ROWS, 4 * source.n_columns)
        if rows.count >= 3 * size:
            sample = np.sort(self.runner.rng.choice(rows.count, size, replace=False))
            index = rows.index[sample]
            self.pilot = self._search_of(
                type(source)(source.X[index]), y[index], Rows(size), sample
            )
        self.null = self.search.without_features()
        # The root mean square of the kept responses when no feature is used. If those are all
        # equal, the other responses set it.
        self.spread = float(np.sqrt(2 * self.null.value)) or typical_distance(
            self.search.response, self.null.intercept
        )
        self.has_features = len(self.search.design.usable) > 0

    def _search_of(self, source: Source, y: Array, rows: Rows, sample: Index) -> Search:
        """`sample` gives the positions of these rows among all the task's."""
        response, fit_intercept = y[rows.index] - self._offset, self.options.fit_intercept
        h = -(-len(sample) * self.n_kept // self.rows.count)
        in_x, in_y = _ranks(self.columns.distance[sample]), _ranks(np.abs(response))
        in_both = _ranks(np.maximum(in_x, in_y))
        central = [in_x < h, in_y < h, in_both < h, in_both < len(sample) / 2]
        centre = self.columns.median * fit_intercept
        deviation = np.hypot(self.columns.spread, self.columns.median - centre)
        design = Design(source, rows, centre, deviation, self._scale)
        sieve = bool(self.settings.sieve)
        return Search(design, response, fit_intercept, self.penalty, h, sieve, central)

    def rescaled(self, mask: Array, ratio: float) -> Search:
        """Return the search with some scales raised to the standard deviations in these rows.

        Those are the scales that fall short by more than `ratio`.
        """
        if not self.options.standardize:
            return self.search
        std = column_moments(self.source, self.refitter.subset(mask))[1]
        if not (raised := (std > ratio * self._scale) & (self._scale > 0)).any():
            return self.search
        old, scale = self.search.design, np.where(raised, std, self._scale)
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
        """Add the fit that starts with the categories which the best one has lost."""
        if not self.categories:
            return found
        best = found[0]
        edge = OUTLIER_CUTOFF * np.sqrt(2 * best.value)
        mended = self.categories.restore(best.kept, self._errors(best), edge)
        if (mended == best.kept).all():
            return found
        return best_distinct(found + improve(Starts((), [mended], best)))

    def original_intercept(self, coef: Array, centred: float) -> float:
        """Return the intercept that goes with `coef` in the user's units, given the search's."""
        return float(centred + self._offset - coef @ self.search.design.centre)

    def _in_user_units(self, candidate: Candidate) -> tuple[Array, float]:
        coef = self.search.design.to_original(candidate.coef)
        return coef, self.original_intercept(coef, candidate.intercept)

    def _errors(self, candidate: Candidate) -> Array:
        if (table := self.search.table) is None:
            return self.refitter.errors(*self._in_user_units(candidate))
        return self.search.response - candidate.intercept - candidate.coef @ table

    def _as_fit(self, alpha: float, candidate: Candidate, gap: float = 0.0) -> Fit:
        coef, intercept = self._in_user_units(candidate)
        return Fit(coef, intercept, alpha, candidate.value, gap, {}, self._errors(candidate), None)

    def _raw_fit(self, alpha: float, finalists: list[Candidate]) -> tuple[Fit, Array]:
        """Return the best finalist, solved to `tol`, and its kept rows."""
        finalists = finalists[: _N_CONCAVE_FINALISTS if isinstance(self.penalty, _Nonconvex) else 1]
        original = self.search.design.to_original
        runs = [self.refitter.concentrate(c.kept, alpha, original(c.coef)) for c in finalists]
        return min(runs, key=lambda run: run[0].objective)

    def _rough_raw_fit(self, alpha: float, best: Candidate) -> tuple[Fit, Array]:
        """Return a fit as the search left it, after one second stage if the penalty has any."""
        if not isinstance(self.penalty, _Nonconvex):
            return self._as_fit(alpha, best), best.kept
        raw = self.refitter.fit(best.kept, alpha, self.search.design.to_original(best.coef))
        return raw, smallest(raw.errors, self.n_kept)

    def _finish(
        self,
        alpha: float,
        finalists: list[Candidate],
        selection: Selection | None = None,
        quick: PathRefitter | None = None,
        exact_raw: bool = True,
    ) -> Fit:
        """Make the raw fit from the best finalist, and reweight."""
        refitter = self.refitter
        if exact_raw:
            raw, kept = self._raw_fit(alpha, finalists)
        else:
            raw, kept = self._rough_raw_fit(alpha, finalists[0])
        relax = self.settings.relax
        if not self.options.reweight:
            fit, used = refitter.fit(kept, alpha, raw.coef, relax=True) if relax else raw, kept
        elif selection:
            used, refitter = selection.rows, refitter.without(selection.barred)
            fit = refitter.fit(used, alpha, selection.start, relax=relax)
        else:
            cutoff = scale.reweighting_cutoff(raw.errors, kept, self._n_fitted(raw, kept))
            cutoff = max(cutoff, refitter.rounding(kept))
            used = self.categories.restore(np.abs(raw.errors) <= cutoff, raw.errors, cutoff)
            if quick and (found := quick.fit(used, alpha, finalists[0])):
                fit = self._as_fit(alpha, *found)
            else:
                fit = refitter.fit(used, alpha, raw.coef, relax=relax)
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
        crowding, is_wide = n_fitted / np.count_nonzero(used), not self.search.has_few_features
        # An unshrunk feature that was picked from many takes far more than one degree of freedom.
        unshrunk = self.settings.relax or isinstance(self.penalty, _Nonconvex)
        is_overfitted = crowding > scale.MOST_CROWDING or (is_wide and unshrunk)
        if is_overfitted and fit.coef.any() and np.count_nonzero(used) > 2:
            errors = self.refitter.held_out_errors(fit, used)
            return scale.central_scale(errors, self.n_kept)
        if not self.options.reweight:
            noise = scale.raw_scale(raw.errors, kept, n_fitted)
        elif selection:
            noise = scale.selected_scale(fit.errors, used, n_fitted, self.n_kept)
        else:
            noise = scale.reweighted_scale(fit.errors, used, n_fitted, self.n_kept)
        return scale.for_new_rows(noise, crowding, is_wide)

    def _n_fitted(self, fit: Fit, rows: Array) -> float:
        """Return the degrees of freedom of a fit of these rows."""
        count = float(np.count_nonzero(fit.coef))
        if count and fit.alpha and not isinstance(self.penalty, L1 | _Nonconvex):
            design = self.search.design
            dual = np.where(rows, fit.errors, 0) / np.count_nonzero(rows)
            coef, kernel = (
                design.on_usable(fit.coef) / design.inv_scale,
                self.search.kernel(fit.alpha),
            )
            step = self.rows.count / np.mean(design.norms**2)
            point = coef + step * design.correlate(dual)
            count = min(count, scale.prox_freedom(kernel, point, step * fit.alpha))
        return count + self.options.fit_intercept

    def state_from(self, coef: Array, intercept: float) -> list[Candidate]:
        design = self.search.design
        centred = intercept + coef @ design.centre - self._offset
        return [
            Candidate.of(np.inf, design.on_usable(coef) / design.inv_scale, centred, self.null.kept)
        ]

    def fit(
        self,
        alpha: float,
        state: list[Candidate] | None = None,
        selection: Selection | None = None,
    ) -> Fit:
        """Without a `selection`, the raw fit chooses the rows to reweight on."""
        n_starts, verbose = self.options.n_starts, self.settings.verbose
        if selection:
            n_starts = int(np.ceil(_LAST_SEARCH_SHARE * n_starts))
        elif self.options.rough_paths and self.pilot.is_large_and_tall:
            n_starts = int(np.ceil(_SHARE_AFTER_PATH * n_starts))
        # Among many rows, swaps are dear and gain little, so only the best fits make them.
        has_many_rows = self.rows.count > _SAMPLE_ROWS
        depth = CONVERGED if has_many_rows else THOROUGH
        found = self.explore(alpha, n_starts, state or [], depth, verbose)
        if self.has_features:
            improve = partial(self.search.improve, alpha, depth=THOROUGH, runner=self.runner)
            if has_many_rows:
                found = improve(Starts(found[:_N_PROMOTED]))
            found = self._with_categories(found, improve)
        return self._finish(alpha, found, selection)

    def reweighted(self, fit: Fit, selection: Selection) -> Fit:
        """Return a fit with other rows to reweight on, without a new search."""
        self.runner.effort.add(fit.stats)
        return self._finish(fit.alpha, fit.state.finalists, selection)

    def path(self, alphas: Iterable[float], state: list[Candidate] | None = None) -> Iterator[Fit]:
        levels = list(map(float, alphas))
        if not self.has_features:
            yield from (self._finish(alpha, [self.null]) for alpha in levels)
            return
        rough, reweight = self.options.rough_paths, self.options.reweight
        # A path that reweights shows no raw fits, but the search knows no concave penalty.
        exact_raw = not reweight or (isinstance(self.penalty, _Nonconvex) and not rough)
        sweeper, quick = Sweeper(self.search, self.pilot, rough), None
        if reweight and PathRefitter.suits(self.search, self.settings):
            quick = PathRefitter(self.search, self.settings)
        swept = sweeper.sweep(levels, state or [], self.options.n_starts, self.runner)
        self.runner.effort.add(spent_by(sweeper.fit))
        for alpha, found in zip(levels, swept, strict=True):
            # Reweighting restores categories too, which is enough for choosing a level.
            if not (rough and reweight):
                found = self._with_categories(found, partial(sweeper.improve, alpha))
            yield self._finish(alpha, found, None, quick, exact_raw)

    def start_of(self, fit: Fit) -> list[Candidate]:
        return fit.state.finalists[:1]

    def column_scales(self) -> Array:
        return self.columns.spread

    def largest_alpha(self) -> float:
        """A leverage point can enter at any level, so stop where no ordinary feature would."""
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
