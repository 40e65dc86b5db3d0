"""Least trimmed squares at a given or automatic level: search, exact finish and reweighting."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from .._convex.grid import zero_level
from .._data.design import Design
from .._data.sources import Source
from .._task import Effort, Fit, Settings, Task
from .._utils.statistics import OUTLIER_CUTOFF, Rows, n_kept, normal_scale, trimmed_scale
from .._utils.threads import jobs, map_parts, split_range
from .._utils.typing import Array, Index
from ..penalties import _Concave, _Penalty
from .refit import Refitter
from .search import Candidate, Runner, Search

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

    raw: Fit
    inliers: Array
    scale: float
    cutoff: float


def worth_threads(source: Source, n_rows: int) -> bool:
    """Whether the starts spend long enough outside the GIL."""
    return min(n_rows, 3 * _SAMPLE_ROWS) * source.n_columns >= 1_000_000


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

    parts = split_range(source.n_columns, 1 + rows.count * source.n_columns // 2**19)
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
        self.source, self.rows, self.penalty = source, rows, penalty
        self.settings, self.options = settings, options
        self.n_kept = max(n_kept(rows.count, options.support_fraction), min(rows.count, 2))
        median, spread, self._distance = robust_columns(source, rows)
        self._column_spread = spread
        self._centre = median * options.fit_intercept
        self._deviation = np.hypot(spread, median - self._centre)
        self._scale = spread if options.standardize else np.ones_like(spread)
        self._offset = rows.median(y[rows.index]) * options.fit_intercept
        self.rng = np.random.default_rng(options.seed)
        self._runner = Runner(jobs(options.n_jobs, worth_threads(source, rows.count)), Effort())

        self.search, self.refitter = self._tools_for(source, y, rows, np.arange(rows.count))
        self.pilot, self.pilot_refitter = self.search, self.refitter
        size = max(_SAMPLE_ROWS, 4 * source.n_columns)
        if rows.count >= 3 * size:
            sample = np.sort(self.rng.choice(rows.count, size, replace=False))
            index = rows.index[sample]
            self.pilot, self.pilot_refitter = self._tools_for(
                type(source)(source.X[index]), y[index], Rows(size), sample
            )
        self._null = self.search.without_features()
        # The root mean square of the kept responses when no feature is used.
        self.spread = float(np.sqrt(2 * self._null.value))

    def _tools_for(
        self, source: Source, y: Array, rows: Rows, sample: Index
    ) -> tuple[Search, Refitter]:
        """`sample` gives the positions of these rows among all the task's."""
        response = y[rows.index] - self._offset
        share = -(-len(sample) * self.n_kept // self.rows.count)
        in_x, in_y = (np.argsort(np.argsort(d)) for d in (self._distance[sample], np.abs(response)))
        central = [np.argsort(rank)[:share] for rank in (in_x, in_y, np.maximum(in_x, in_y))]
        central.append(central[-1][: -(-len(sample) // 2)])
        design = Design(source, rows, self._centre, self._deviation, self._scale)
        fit_intercept, sieve = self.options.fit_intercept, bool(self.settings.sieve)
        search = Search(design, response, fit_intercept, self.penalty, share, sieve, central)
        effort = self._runner.effort
        return search, Refitter(
            source, y, rows, self._scale, fit_intercept, self.penalty, self.settings, effort
        )

    def _explore(self, alpha: float, n_starts: int, inherited: list[Candidate]) -> list[Candidate]:
        """Search the pilot rows."""
        if not len(self.search.design.usable):
            return [self._null]
        inherited = [*inherited, self._null]
        return self.pilot.explore(alpha, n_starts, inherited, self.rng, self._runner)

    def _finish(
        self, alpha: float, candidates: list[Candidate], trusted: tuple[Array, Array] | None = None
    ) -> Fit:
        """Solve the best candidate exactly, and reweight."""
        finalists, refitter = candidates, self.refitter
        if self.pilot is not self.search and len(self.search.design.usable):
            finalists = self.search.improve(alpha, candidates[:3], True, self._runner)
        # The search knows only the first stage of a concave penalty, which may rank them wrongly.
        finalists = finalists[: 4 if isinstance(self.penalty, _Concave) else 1]
        original = self.search.design.to_original
        runs = [refitter.concentrate(each.kept, alpha, original(each.coef)) for each in finalists]
        raw, inliers = min(runs, key=lambda run: run[0].objective)

        def cutoff(scale: float) -> float:
            return max(OUTLIER_CUTOFF * scale, refitter.rounding(inliers))

        fit, scale, relax = raw, trimmed_scale(raw.errors, inliers), self.settings.relax
        if self.options.reweight:
            used, start = trusted or (np.abs(raw.errors) <= cutoff(scale), raw.coef)
            fit = refitter.fit(used, alpha, start, relax=relax)
            scale = trimmed_scale(fit.errors, used)
        elif relax:
            fit = refitter.fit(inliers, alpha, raw.coef, relax=True)
        return fit._replace(
            objective=raw.objective,
            gap=max(raw.gap, fit.gap),
            stats=self._runner.effort.take(),
            state=Trimming(raw, inliers, scale, cutoff(scale)),
        )

    def state_from(self, coef: Array, intercept: float) -> list[Candidate]:
        design = self.search.design
        level = intercept + coef @ design.centre - self._offset
        return [Candidate.of(np.inf, design.on_usable(coef) / design.gain, level, self._null.kept)]

    def fit(
        self,
        alpha: float,
        state: list[Candidate] | None = None,
        trusted: tuple[Array, Array] | None = None,
    ) -> Fit:
        """`trusted` gives the rows to reweight on, with a start, in place of the raw fit's."""
        return self._finish(
            alpha, self._explore(alpha, self.options.n_starts, state or []), trusted
        )

    def descend_path(self, alphas: Iterable[float]) -> Iterator[tuple[float, list[Candidate]]]:
        """Each level inherits the best subsets of the one before, so it needs fewer starts."""
        candidates: list[Candidate] = []
        for alpha in alphas:
            candidates = self._explore(alpha, -(-self.options.n_starts // 8), candidates)
            yield alpha, candidates

    def path(self, alphas: Iterable[float]) -> Iterator[Fit]:
        """A second sweep, upwards, hands what the denser fits found to the sparser ones."""
        levels = list(self.descend_path(map(float, alphas)))
        for k in range(len(levels) - 2, -1, -1):
            alpha, own = levels[k]
            if len(self.search.design.usable):
                starts = [*own[:4], *levels[k + 1][1][:4]]
                levels[k] = alpha, self.pilot.improve(alpha, starts, True, self._runner)
        return (self._finish(alpha, candidates) for alpha, candidates in levels)

    def column_scales(self) -> Array:
        return self._column_spread

    def largest_alpha(self) -> float:
        """A leverage point can enter at any level, so stop where no ordinary feature would."""
        design = self.search.design
        if not (self.spread and len(design.usable)):
            return 1.0
        alpha = zero_level(self.refitter.problem(self._null.kept))
        norm_part = self.penalty._norm_part(self.source.n_columns)
        if norm_part is None:
            return alpha
        norm_part = norm_part.restrict(design.usable)
        penalised = norm_part.correlation_limits() > 0
        typical = penalised * design.norms * self.spread / np.sqrt(self.rows.count)
        ceiling = 2 * norm_part.dual_norm_at(typical)
        while alpha < ceiling and self._explore(alpha, 10, [])[0].coef[penalised].any():
            alpha *= 1.2
        return min(alpha, ceiling) or 1.0

    def smallest_alpha(self, largest: float) -> float:
        return largest * (0.02 if 2 * len(self.search.design.usable) > self.n_kept else 1e-3)
