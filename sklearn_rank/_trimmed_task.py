"""Least trimmed squares at a given or automatic level: search, exact finish and reweighting."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from joblib import Parallel

from . import _majorise
from ._design import Design
from ._families import Squares
from ._sources import Source
from ._statistics import OUTLIER_CUTOFF, Rows, n_kept, normal_scale, smallest, trimmed_scale
from ._task import ConvexTask, Fit, Settings, Task
from ._threads import map_parts, split_range
from ._trimmed_search import Candidate, Search
from ._typing import Array, Index
from .penalties import _Concave, _Penalty

# Tall data are searched on a sample of at least this many rows.
_SAMPLE_ROWS = 1000


class Options(NamedTuple):
    fit_intercept: bool
    standardize: bool
    support_fraction: float
    reweight: bool
    n_starts: int
    n_jobs: int | None
    seed: int


class Trimming(NamedTuple):
    """The state of a fit. Masks cover the task's rows."""

    candidates: list[Candidate]
    raw: Fit
    inliers: Array
    scale: float
    cutoff: float


def robust_columns(source: Source, rows: Rows) -> tuple[Array, Array, Array]:
    """Return each column's median and robust scale, and each row's squared distance in those."""
    source.check_finite()
    ones = np.ones(source.n_columns)
    plain = Design(source, rows, 0 * ones, ones, ones)

    def summarise(part: slice) -> tuple[Array, Array, Array]:
        columns = plain.columns(np.arange(part.start, part.stop))
        median = np.median(columns, axis=1)
        columns = np.abs(columns - median[:, None], out=columns)
        scale = normal_scale(np.median(columns, axis=1), columns.mean(axis=1))
        columns /= np.where(scale > 0, scale, 1)[:, None]
        return median, scale, np.einsum("ji,ji->i", columns, columns)

    parts = split_range(source.n_columns, 1 + rows.count * source.n_columns // 2**20)
    medians, scales, distances = zip(*map_parts(summarise, parts), strict=True)
    return np.concatenate(medians), np.concatenate(scales), np.sum(distances, axis=0)


class TrimmedTask(Task):
    def __init__(
        self,
        source: Source,
        y: Array,
        rows: Rows,
        penalty: _Penalty,
        settings: Settings,
        options: Options,
    ) -> None:
        self.source, self.y, self.rows, self.penalty = source, y, rows, penalty
        self.settings, self.options = settings, options
        self.n_kept = max(n_kept(rows.count, options.support_fraction), min(rows.count, 2))
        median, spread, self._distance = robust_columns(source, rows)
        self._centre = median * options.fit_intercept
        self._deviation = np.hypot(spread, median - self._centre)
        self._scale = spread if options.standardize else np.ones_like(spread)
        self._offset = rows.median(y[rows.index]) * options.fit_intercept
        self._rng = np.random.default_rng(options.seed)
        self._parallel = Parallel(options.n_jobs, prefer="threads")
        self._effort: Counter[str] = Counter()

        self.search = self.pilot = self._search_on(source, rows, np.arange(rows.count))
        size = max(_SAMPLE_ROWS, 4 * source.n_columns)
        if rows.count >= 3 * size:
            sample = np.sort(self._rng.choice(rows.count, size, replace=False))
            self.pilot = self._search_on(type(source)(source.X[rows.index[sample]]), Rows(size), sample)
        self._null = self._null_candidate()

    def _search_on(self, source: Source, rows: Rows, sample: Index) -> Search:
        response = self.y[self.rows.index[sample]] - self._offset
        share = -(-len(sample) * self.n_kept // self.rows.count)
        in_x, in_y = (np.argsort(np.argsort(d)) for d in (self._distance[sample], np.abs(response)))
        central = [np.argsort(rank)[:share] for rank in (in_x, in_y, np.maximum(in_x, in_y))]
        central.append(central[-1][: -(-len(sample) // 2)])
        design = Design(source, rows, self._centre, self._deviation, self._scale)
        fit_intercept, sieve = self.options.fit_intercept, bool(self.settings.sieve)
        return Search(design, response, fit_intercept, self.penalty, share, sieve, central)

    def _null_candidate(self) -> Candidate:
        """The best fit without features: its rows are consecutive in the sorted responses."""
        response, h = self.search.response, self.n_kept
        order = np.argsort(response if self.options.fit_intercept else np.abs(response))
        ordered, first = response[order], 0
        if self.options.fit_intercept:
            # Every window holds this position. Sums that start from it never meet an outlier
            # that is outside the window.
            pivot = len(response) - h
            shifted = ordered - ordered[min(pivot, h - 1)]

            def window_sums(values: Array) -> Array:
                below = np.append(np.cumsum(values[:pivot][::-1])[::-1], 0)
                return below + np.append(0, np.cumsum(values[pivot:]))[h - pivot :]

            first = int(np.argmin(window_sums(shifted**2) - window_sums(shifted) ** 2 / h))
        kept = np.zeros(len(response), dtype=bool)
        kept[order[first : first + h]] = True
        level = float(response[kept].mean()) * self.options.fit_intercept
        value = float(np.mean((response[kept] - level) ** 2) / 2)
        return Candidate(value, np.zeros(len(self.search.design.kept)), level, kept)

    def _explore(self, alpha: float, n_starts: int, inherited: list[Candidate]) -> list[Candidate]:
        """Search the pilot rows."""
        if not len(self.search.design.kept):
            return [self._null]
        inherited = [*inherited, self._null]
        return self.pilot.explore(alpha, n_starts, inherited, self._rng, self._parallel, self._effort)

    def _on_rows(self, mask: Array) -> ConvexTask:
        rows = Rows(len(self.y), self.rows.spread(mask.astype(float)))
        family = Squares(self.y, rows, self.options.fit_intercept)
        design = Design.build(self.source, rows, family.centred, self._scale)
        return ConvexTask(design, family, self.penalty, self.settings._replace(relax=False))

    def _refit(self, mask: Array, alpha: float, coef: Array, concave: bool, relax: bool) -> Fit:
        """Solve exactly on some rows, and give the errors of all."""
        task = self._on_rows(mask)
        solution = task.state_from(coef)
        if concave and isinstance(self.penalty, _Concave):
            # A tolerance of 1 is met at once: this only finds the start's residual.
            solution = task.solve_convex(0.0, solution, tol=1.0)
            solution = _majorise.second_stage(task, self.penalty, alpha, solution, False)[1]
        else:
            solution = task.solve_convex(alpha, solution)
        if relax:
            solution = task.relaxed(solution)
        fit = task.report(solution, alpha)
        errors = (self.y - fit.intercept - self.source.predict(fit.coef))[self.rows.index]
        largest = max(self._effort["max_working_set"], fit.stats["max_working_set"])
        self._effort.update(fit.stats)
        self._effort["max_working_set"] = largest
        return fit._replace(errors=errors)

    def _concentrate(self, alpha: float, kept: Array, coef: Array, concave: bool) -> tuple[Fit, Array]:
        """Alternate exact fits and trimming until the rows no longer change."""
        for _ in range(self.settings.max_iter):
            fit = self._refit(kept, alpha, coef, concave, False)
            closest = smallest(fit.errors, self.n_kept)
            saving = np.sum(fit.errors[kept] ** 2) - np.sum(fit.errors[closest] ** 2)
            saving /= 2 * self.n_kept
            if saving <= 1e-12 * fit.objective + self._rounding(kept) ** 2:
                return fit, kept
            fitted, kept, coef = kept, closest, fit.coef
        return fit._replace(gap=max(fit.gap, saving / fit.objective)), fitted

    def _rounding(self, kept: Array) -> float:
        """The size of the errors that an exact fit of these rows may be left with."""
        y = self.y[self.rows.index[kept]]
        return float(1e-9 * y.std() + 1e-14 * np.abs(y).max())

    def _finish(self, alpha: float, candidates: list[Candidate]) -> Fit:
        finalists = candidates
        if self.pilot is not self.search and candidates[0] is not self._null:
            finalists = self.search.improve(alpha, candidates[:3], True, self._parallel, self._effort)
        concave = bool(alpha) and isinstance(self.penalty, _Concave)
        runs = []
        for candidate in finalists[: 4 if concave else 1]:
            coef = self.search.design.to_original(candidate.coef)
            runs.append(self._concentrate(alpha, candidate.kept, coef, concave))
        raw, inliers = min(runs, key=lambda run: run[0].objective)

        scale, floor = trimmed_scale(raw.errors, inliers), 100 * self._rounding(inliers)
        fit, used, relax = raw, inliers, self.settings.relax and bool(alpha)
        if self.options.reweight:
            used = np.abs(raw.errors) <= max(OUTLIER_CUTOFF * scale, floor)
        if self.options.reweight or relax:
            fit = self._refit(used, alpha, raw.coef, concave, relax)
        if self.options.reweight:
            scale = trimmed_scale(fit.errors, used)
        stats, self._effort = dict(self._effort), Counter()
        state = Trimming(candidates, raw, inliers, scale, max(OUTLIER_CUTOFF * scale, floor))
        return fit._replace(objective=raw.objective, gap=max(raw.gap, fit.gap), stats=stats, state=state)

    def state_from(self, coef: Array, intercept: float) -> list[Candidate]:
        design = self.search.design
        level = intercept + coef @ design.centre - self._offset
        return [self._null._replace(coef=design.on_kept(coef) / design.gain, intercept=level)]

    def fit(self, alpha: float, state: list[Candidate] | None = None) -> Fit:
        return self._finish(alpha, self._explore(alpha, self.options.n_starts, state or []))

    def _descend_path(self, alphas: Iterable[float]) -> Iterator[tuple[float, list[Candidate]]]:
        """Each level inherits the best subsets of the one before, so it needs fewer starts."""
        candidates: list[Candidate] = []
        for alpha in alphas:
            candidates = self._explore(alpha, -(-self.options.n_starts // 8), candidates)
            yield alpha, candidates

    def path(self, alphas: Iterable[float]) -> Iterator[Fit]:
        """A second sweep, upwards, hands what the denser fits found to the sparser ones."""
        levels = list(self._descend_path(map(float, alphas)))
        for k in range(len(levels) - 2, -1, -1):
            alpha, own = levels[k]
            if len(self.search.design.kept):
                starts = [*own[:4], *levels[k + 1][1][:4]]
                levels[k] = alpha, self.pilot.improve(alpha, starts, True, self._parallel, self._effort)
        return (self._finish(alpha, candidates) for alpha, candidates in levels)

    def largest_alpha(self) -> float:
        """A leverage point can enter at any level, so stop where no ordinary feature would."""
        task = self._on_rows(self._null.kept)
        design = self.search.design
        if not (self._null.value and len(design.kept)):
            return 1.0
        alpha, norm_part = task.largest_alpha(), self.penalty._norm_part(self.source.n_columns)
        if norm_part is None:
            return alpha
        norm_part = norm_part.restrict(design.kept)
        penalised = norm_part.slope_limits() > 0
        typical = penalised * design.norms * np.sqrt(2 * self._null.value / self.rows.count)
        ceiling = 2 * norm_part.dual_norm_at(typical)
        while alpha < ceiling and self._explore(alpha, 10, [])[0].coef[penalised].any():
            alpha *= 1.2
        return min(alpha, ceiling) or 1.0

    def smallest_alpha(self, largest: float) -> float:
        return largest * (0.02 if 2 * len(self.search.design.kept) > self.n_kept else 1e-3)
