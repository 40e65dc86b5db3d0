"""The multi-start search for the rows that least trimmed squares keeps.

The first starts are a few random rows each, which are likely to be free of outliers. The others
come in waves, and are random parts of the best subsets so far. Every start takes a few
concentration or proximal gradient steps, and the best starts of each wave then run to a local
optimum.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from joblib import delayed

from .._core.columns import Columns
from .._core.penalties.penalty import Penalty
from .._core.trimmed.linear import Concentration
from .._core.trimmed.subset import SubsetFit
from .._data.design import Design
from .._task import Effort
from .._utils.progress import with_bar
from .._utils.threads import Jobs
from .._utils.typing import Array, Index
from ..penalties import _Penalty

_Fit = TypeVar("_Fit", bound=Any)


class Depth(NamedTuple):
    """The limits on the descent from one start."""

    tol: float
    max_steps: int
    max_swaps: int
    # The most pairs of rows that one swap exchanges.
    max_pairs: int = 1


# These trade time against the chance of missing the best optimum.
CONVERGED = Depth(1e-4, 30, 0)
THOROUGH = Depth(1e-7, 200, 200)
# The brief descent of every start, and the number of starts in a wave that continue after it.
_BRIEF, _N_FINALISTS = Depth(1e-3, 2, 0), 7
# A design of up to _SMALL_SIZE entries affords more of both, and with many features needs them.
_SMALL_SIZE, _BRIEF_IF_SMALL, _N_FINALISTS_IF_SMALL = 20_000, Depth(1e-3, 3, 0), 12
# On a large design with more features than rows, one step already sets the good starts apart.
_BRIEF_IF_WIDE = Depth(1e-3, 1, 0)
# The number of best results that a search keeps.
_N_BEST = 8
# The share of the starts that are random parts of the best subsets so far.
_WAVE_SHARE = 0.7
# The least and the largest share of a subset that such a part takes.
_PART_SHARES = 0.3, 0.7
# Those parts come in one wave for every _STARTS_PER_WAVE starts, and in _MAX_WAVES at most.
_STARTS_PER_WAVE, _MAX_WAVES = 30, 4
# Up to this number of features one wave is enough. That is for textbook regressions, where setting
# up a wave costs as much as running it.
_FEW_FEATURES = 4
# The number of rows of a random start.
_START_ROWS = 3
# Every other start has enough rows to determine all coefficients, if that is at most this number.
# A larger start could not be hoped to be clean.
_MAX_START_ROWS = 20
# On sparse columns, the last swaps may cost as much as _POLISH_PRODUCTS products with the design.
# A fit is expected to make _SWAPS_PER_FIT of them, of up to _MAX_PAIRS pairs of rows each.
_POLISH_PRODUCTS, _SWAPS_PER_FIT, _MAX_PAIRS = 50_000, 40, 16

# These change only the speed.
# The most starts in one job. A batch shares its setup and its Gram matrix.
_STARTS_PER_BATCH = 64
# From this number of entries in the design, a batch runs long enough to be worth a thread.
LARGE_SIZE = 60_000
# A design of up to this number of entries is copied, so that a start never calls back into Python.
# That is for wide data, whose working set changes at every step.
_MAX_COPIED = 2**21
# A design is held as sparse columns if they store at most this share of its entries. With
# fewer than _MIN_SPARSE_COLUMNS columns, dense concentration steps are cheap anyway.
_MAX_STORED_SHARE, _MIN_SPARSE_COLUMNS = 0.25, 100
# Columns count as copies of each other if they agree to about this number of digits.
_MATCHING_DIGITS = 11


class Candidate(NamedTuple):
    """A fit on the search's design. Many are stored, so the coefficients are held sparsely."""

    objective: float
    n_features: int
    support: Index
    nonzeros: Array
    intercept: float
    kept: Array

    @classmethod
    def of(cls, objective: float, coef: Array, intercept: float, kept: Array) -> "Candidate":
        (support,) = coef.nonzero()
        return cls(objective, len(coef), support, coef[support], intercept, kept)

    @property
    def coef(self) -> Array:
        coef = np.zeros(self.n_features)
        coef[self.support] = self.nonzeros
        return coef


class Starts(NamedTuple):
    """Fits to continue from, and masks of rows to fit first."""

    fits: Sequence[Candidate] = ()
    masks: Sequence[Array] | Array = ()
    # The warm start for the fits to the masks. By default they start from 0.
    near: Candidate | None = None


class Runner(NamedTuple):
    jobs: Jobs
    effort: Effort
    rng: np.random.Generator


@dataclass
class SubsetSearch:
    """The data of a search. It can be sent to other processes."""

    design: Design
    response: Array
    fit_intercept: bool
    penalty: _Penalty
    n_kept: int
    sieve: bool
    # Masks of subsets that are likely to be clean. The first is that of the rows central in X.
    central_rows: list[Array]
    # The constant that was subtracted from y to give `response`.
    offset: float = 0.0
    # Whether to take proximal gradient steps even where concentration steps are better.
    only_gradient: bool = False

    def __getstate__(self) -> dict[str, Any]:
        """Compiled columns cannot be pickled. A copy makes its own."""
        return {name: value for name, value in vars(self).items() if name != "columns"}

    @cached_property
    def Xt(self) -> Array | None:
        """The transpose of the whole design, or None if that is too large to copy."""
        p = len(self.design.usable)
        return (
            self.design.columns(np.arange(p)) if 0 < p * len(self.response) <= _MAX_COPIED else None
        )

    @cached_property
    def is_sparse(self) -> bool:
        """Whether enough columns are mostly 0 for a sparse copy of the design to pay."""
        design, source = self.design, self.design.source
        if design.n_columns < _MIN_SPARSE_COLUMNS or not source.can_compress(design.rows):
            return False
        density = source.common_values(design.rows, design.usable)[1]
        is_full = density > source.most_density
        fits = np.count_nonzero(is_full) * design.n_rows <= _MAX_COPIED
        return bool(fits and np.where(is_full, 1, density).mean() <= _MAX_STORED_SHARE)

    @cached_property
    def columns(self) -> Columns | None:
        """The whole design for the compiled search, or None if that is too large to copy."""
        if self.is_sparse:
            return self.design.held_columns(np.arange(self.design.n_columns))
        return None if self.Xt is None else Columns(self.Xt)

    @cached_property
    def originals(self) -> Index | None:
        """For each column, the first one that equals it up to its sign. Gradient steps need this.

        Such copies are common among sparse columns: the words that occur only in one document are
        all the same column. They are recognised by their products with two random vectors.
        """
        if not (self.is_sparse or self.only_gradient):
            return None
        probes = np.random.default_rng(0).standard_normal((2, self.design.n_rows))
        mantissa, exponent = np.frexp(np.abs([self.design.rmatvec(probe) for probe in probes]))
        # Rounding the products lets columns match that differ by the rounding errors of scaling.
        keys = np.ldexp(mantissa.round(_MATCHING_DIGITS), exponent)
        _, first, group = np.unique(keys[0] + 1j * keys[1], return_index=True, return_inverse=True)
        return first[group]

    @property
    def is_large(self) -> bool:
        """Whether a batch lasts long enough to be worth a thread."""
        return len(self.response) * len(self.design.usable) >= LARGE_SIZE

    @property
    def has_few_features(self) -> bool:
        """Whether the kept rows determine all coefficients well, even without a penalty."""
        return 2 * len(self.design.usable) <= self.n_kept

    @property
    def is_large_and_tall(self) -> bool:
        return self.is_large and self.has_few_features

    def compiled_penalty(self, alpha: float) -> Penalty:
        compiled = self.penalty._compile_at(alpha, self.design.source.n_columns)
        return compiled.restrict(self.design.usable)

    def subset_fit(self, alpha: float, always_gram: bool = False) -> SubsetFit:
        # Without a penalty every feature is needed, unless they outnumber the rows.
        sieve = self.sieve and (alpha > 0 or len(self.design.usable) > self.n_kept)
        data = self.design, self.columns, self.response, self.fit_intercept
        # Without a penalty, swaps matter most, and cost no more on sparse columns than on others.
        steps = self.only_gradient, always_gram or not alpha, self.originals
        return SubsetFit(*data, self.compiled_penalty(alpha), alpha, sieve, *steps)

    def to_original(self, coef: Array, intercept: float) -> tuple[Array, float]:
        """Convert a fit on the design to the units of X and y."""
        coef = self.design.to_original(coef)
        return coef, float(intercept + self.offset - coef @ self.design.centre)

    def without_features(self) -> Candidate:
        """The best fit without features: its rows are consecutive in the sorted responses."""
        response, h = self.response, self.n_kept
        order = np.argsort(response if self.fit_intercept else np.abs(response))
        ordered, first = response[order], 0
        if self.fit_intercept:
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
        intercept = float(response[kept].mean()) * self.fit_intercept
        value = float(np.mean((response[kept] - intercept) ** 2) / 2)
        return Candidate.of(value, np.zeros(len(self.design.usable)), intercept, kept)

    def descend(self, fit: SubsetFit, starts: Starts, depth: Depth, n_best: int) -> list[Candidate]:
        """Run the starts one after another, and return the best results in no order."""
        batch = Concentration(fit, self.n_kept, *depth, n_best)
        for start in starts.fits:
            batch.run_point(start.coef, start.intercept)
        if len(starts.masks):
            near = starts.near.coef if starts.near else np.zeros(len(self.design.usable))
            batch.run_subsets(np.ascontiguousarray(starts.masks), near)
        return [Candidate.of(*result) for result in batch.results()]

    def _run_batch(
        self, alpha: float, starts: Starts, depth: Depth, n_best: int
    ) -> tuple[list[Candidate], dict[str, Any]]:
        fit = self.subset_fit(alpha)
        return self.descend(fit, starts, depth, n_best), fit.stats()

    def improve(
        self, alpha: float, starts: Starts, depth: Depth, runner: Runner, n_best: int = _N_BEST
    ) -> list[Candidate]:
        """Return the best results, best first. The batches do not depend on the number of jobs."""
        count = max(len(starts.fits), len(starts.masks))
        least = 2 if self.is_large else 1
        step = min(max(least, -(-count // _STARTS_PER_BATCH)), count)
        batches = [
            Starts(starts.fits[k::step], starts.masks[k::step], starts.near) for k in range(step)
        ]
        found = []
        for candidates, stats in runner.jobs(
            delayed(self._run_batch)(alpha, batch, depth, n_best) for batch in batches
        ):
            found += candidates
            runner.effort.add(stats)
        return best_distinct(found)[:n_best]

    def polish(self, alpha: float, found: list[Candidate], runner: Runner) -> list[Candidate]:
        """Give the best fits on sparse columns the swaps that the search found too expensive."""
        if not (self.is_sparse and self.columns):
            return found
        swap_work = (1 + len(found[0].support)) ** 2 * len(self.response)
        n_swaps = int(_POLISH_PRODUCTS * self.columns.work / swap_work)
        if not n_swaps:
            return found
        depth = THOROUGH._replace(max_swaps=min(n_swaps, THOROUGH.max_swaps), max_pairs=_MAX_PAIRS)
        starts = Starts(found[: 1 + n_swaps // _SWAPS_PER_FIT])
        fit = self.subset_fit(alpha, always_gram=True)
        found = found + self.descend(fit, starts, depth, len(starts.fits))
        runner.effort.add(fit.stats())
        return best_distinct(found)

    def explore(
        self,
        alpha: float,
        n_starts: int,
        inherited: list[Candidate],
        runner: Runner,
        depth: Depth = THOROUGH,
        verbose: int = 0,
    ) -> list[Candidate]:
        """Return the best local optima found, best first."""
        n, p, rng = len(self.response), len(self.design.usable), runner.rng
        n_waves = min(n_starts // _STARTS_PER_WAVE, _MAX_WAVES if p > _FEW_FEATURES else 1)
        per_wave = int(_WAVE_SHARE * n_starts) // max(n_waves, 1)
        sizes = np.full(n_starts - n_waves * per_wave, min(_START_ROWS, n))
        if p < min(self.n_kept, _MAX_START_ROWS):
            sizes[1::2] = p + 1
        masks = [*self.central_rows, *random_parts(np.ones((len(sizes), n), bool), sizes, rng)]
        brief, n_finalists = _BRIEF, _N_FINALISTS
        if n * p <= _SMALL_SIZE:
            brief, n_finalists = _BRIEF_IF_SMALL, _N_FINALISTS_IF_SMALL
        elif self.is_large and p > n:
            brief = _BRIEF_IF_WIDE
        best: list[Candidate] = []

        def run_wave(number: int) -> list[Candidate]:
            starts = Starts(inherited, masks)
            if number:
                parents = np.array([best[k % len(best)].kept for k in range(per_wave)])
                sizes = np.ceil(self.n_kept * rng.uniform(*_PART_SHARES, per_wave)).astype(int)
                starts = Starts((), random_parts(parents, sizes, rng))
            count = min(max(len(starts.masks) // 2, 2), n_finalists, n_starts // 8 + 2)
            promising = self.improve(alpha, starts, brief, runner, count)
            return self.improve(alpha, Starts(promising), depth, runner)

        for found in with_bar(map(run_wave, range(1 + n_waves)), 1 + n_waves, "starts", verbose):
            best = best_distinct(best + found)[:_N_BEST]
        return best


def random_parts(masks: Array, sizes: Array, rng: np.random.Generator) -> Array:
    """Return masks that have `sizes` random rows of the given ones."""
    keys = rng.random(masks.shape) + ~masks
    return keys <= np.sort(keys, axis=1)[np.arange(len(sizes)), sizes - 1, None]


def best_distinct(fits: Iterable[_Fit]) -> list[_Fit]:
    """Sort fits by `objective`, and keep only the best of those with the same `kept` rows."""
    by_subset: dict[bytes, _Fit] = {}
    for fit in sorted(fits, key=lambda fit: fit.objective):
        by_subset.setdefault(fit.kept.tobytes(), fit)
    return list(by_subset.values())
