"""Least trimmed squares at a given level or on a path: search, exact finish and reweighting."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._convex.grid import weighted_floor, zero_level
from .._data.design import Design, column_moments
from .._data.sources import Source
from .._task import Effort, Fit, Settings, Task
from .._utils.statistics import OUTLIER_CUTOFF, Rows, n_kept, typical_distance
from .._utils.threads import jobs
from .._utils.typing import Array, Index
from ..penalties import L1, _Concave, _Penalty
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
)

# These trade time against the chance of missing the best optimum.
# The rows of the sample on which tall data are searched, or 4 a column if that is more. Data count
# as tall from three times the sample's rows.
_SAMPLE_ROWS = 1000
# The number of the sample's best fits that go on to all rows.
_N_PROMOTED = 3
# The number of fits that take the second stage of a concave penalty. The search knows only the
# first stage, which may rank them wrongly.
_N_CONCAVE_FINALISTS = 4
# The share of `n_starts` left for the search at the automatic level, whose choice spent the rest.
_LAST_SEARCH_SHARE = 0.8
# The share of `n_starts` that each level of a path takes anew.
_PATH_SHARE = 1 / 8
# The path of a large design takes new starts only when its level has fallen by this factor.
_LARGE_PATH_STRIDE = 2.6
# The number of fits that a level without new starts takes over from the level before.
_N_CARRIED = 2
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


class Selection(NamedTuple):
    """What the automatic level has chosen for the final fit."""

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
        depth: Depth = THOROUGH,
        verbose: int = 0,
    ) -> list[Candidate]:
        """Search the pilot's rows."""
        if not self.has_features:
            return [self.null]
        if self.pilot is not self.search:
            depth = CONVERGED
        inherited = [*inherited, self.null]
        return self.pilot.explore(alpha, n_starts, inherited, self.runner, depth, verbose)

    def _finalists(self, alpha: float, candidates: list[Candidate]) -> list[Candidate]:
        """Take the pilot's best fits to all rows, and try the categories that they have lost."""
        if not self.has_features:
            return candidates
        if self.pilot is not self.search:
            starts = Starts(candidates[:_N_PROMOTED])
            candidates = self.search.improve(alpha, starts, THOROUGH, self.runner)
        if self.categories:
            best = candidates[0]
            edge = OUTLIER_CUTOFF * np.sqrt(2 * best.value)
            mended = self.categories.restore(best.kept, self._as_fit(alpha, best).errors, edge)
            if (mended != best.kept).any():
                others = self.search.improve(alpha, Starts((), [mended]), THOROUGH, self.runner)
                candidates = best_distinct(candidates + others)
        return candidates

    def original_intercept(self, coef: Array, centred: float) -> float:
        """Return the intercept that goes with `coef` in the user's units, given the search's."""
        return float(centred + self._offset - coef @ self.search.design.centre)

    def _as_fit(self, alpha: float, candidate: Candidate) -> Fit:
        """Return a candidate in the user's units, without a certificate."""
        coef = self.search.design.to_original(candidate.coef)
        intercept = self.original_intercept(coef, candidate.intercept)
        errors = self.refitter.errors(coef, intercept)
        return Fit(coef, intercept, alpha, candidate.value, 0.0, {}, errors, None)

    def _raw_fit(self, alpha: float, finalists: list[Candidate]) -> tuple[Fit, Array]:
        """Return the best finalist, solved to `tol`, and its kept rows."""
        finalists = finalists[: _N_CONCAVE_FINALISTS if isinstance(self.penalty, _Concave) else 1]
        original = self.search.design.to_original
        runs = [self.refitter.concentrate(c.kept, alpha, original(c.coef)) for c in finalists]
        return min(runs, key=lambda run: run[0].objective)

    def _finish(
        self,
        alpha: float,
        candidates: list[Candidate],
        selection: Selection | None = None,
        quick: PathRefitter | None = None,
    ) -> Fit:
        """Solve the best candidate exactly, and reweight.

        A path that reweights shows no raw fits, so with `quick` they stay as the search left them.
        """
        finalists, refitter = self._finalists(alpha, candidates), self.refitter
        if quick:
            raw, kept = self._as_fit(alpha, finalists[0]), finalists[0].kept
        else:
            raw, kept = self._raw_fit(alpha, finalists)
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
                fit = self._as_fit(alpha, found[0])._replace(gap=found[1])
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
        unshrunk = self.settings.relax or isinstance(self.penalty, _Concave)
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
        if count and fit.alpha and not isinstance(self.penalty, L1 | _Concave):
            design = self.search.design
            dual = np.where(rows, fit.errors, 0) / np.count_nonzero(rows)
            coef, kernel = design.on_usable(fit.coef) / design.gain, self.search.kernel(fit.alpha)
            step = self.rows.count / np.mean(design.norms**2)
            point = coef + step * design.correlate(dual)
            count = min(count, scale.prox_freedom(kernel, point, step * fit.alpha))
        return count + self.options.fit_intercept

    def state_from(self, coef: Array, intercept: float) -> list[Candidate]:
        design = self.search.design
        centred = intercept + coef @ design.centre - self._offset
        return [Candidate.of(np.inf, design.on_usable(coef) / design.gain, centred, self.null.kept)]

    def fit(
        self,
        alpha: float,
        state: Trimming | list[Candidate] | None = None,
        selection: Selection | None = None,
    ) -> Fit:
        """Without a `selection`, the raw fit chooses the rows to reweight on."""
        n_starts, verbose = self.options.n_starts, self.settings.verbose
        if selection:
            n_starts = int(np.ceil(_LAST_SEARCH_SHARE * n_starts))
        found = self.explore(alpha, n_starts, _starts_in(state), THOROUGH, verbose)
        return self._finish(alpha, found, selection)

    def path(self, alphas: Iterable[float], state: Trimming | None = None) -> Iterator[Fit]:
        """Sweep down the levels, and up again to hand what denser fits found to sparser ones."""
        levels, found = list(map(float, alphas)), []
        n_starts = int(np.ceil(_PATH_SHARE * self.options.n_starts))
        candidates, explored = _starts_in(state), np.inf
        stride, n_handed = (_LARGE_PATH_STRIDE, 1) if self.pilot.is_large else (1, 2 * _N_CARRIED)

        def carry_on(alpha: float, fits: list[Candidate]) -> list[Candidate]:
            if not self.has_features:
                return fits
            return self.pilot.improve(alpha, Starts(fits), THOROUGH, self.runner)

        for alpha in levels:
            if stride * alpha <= explored:
                candidates, explored = self.explore(alpha, n_starts, candidates), alpha
            else:
                candidates = carry_on(alpha, candidates[:_N_CARRIED])
            found.append(candidates)
        for k in range(len(levels) - 2, -1, -1):
            own = {each.kept.tobytes() for each in found[k]}
            if new := [each for each in found[k + 1][:n_handed] if each.kept.tobytes() not in own]:
                found[k] = best_distinct(found[k] + carry_on(levels[k], new))
        quick = None
        if self.options.reweight and PathRefitter.suits(self.search, self.settings):
            quick = PathRefitter(self.search, self.settings)
        for alpha, candidates in zip(levels, found, strict=True):
            yield self._finish(alpha, candidates, quick=quick)

    def column_scales(self) -> Array:
        return self.columns.spread

    def largest_alpha(self) -> float:
        """A leverage point can enter at any level, so stop where no ordinary feature would."""
        design = self.search.design
        if not (self.spread and self.has_features):
            return 1.0
        alpha = zero_level(self.refitter.problem(self.null.kept))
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


def _starts_in(state: Trimming | list[Candidate] | None) -> list[Candidate]:
    return state.finalists if isinstance(state, Trimming) else state or []
