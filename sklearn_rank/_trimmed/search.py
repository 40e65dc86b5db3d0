"""The multi-start search for the rows that least trimmed squares keeps."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed

from .._core.trimmed.linear import TrimmedSieve
from .._data.design import Design
from .._task import Effort
from .._utils.threads import single_threaded_blas
from .._utils.typing import Array, Index
from ..penalties import _Penalty

_STARTS_PER_JOB = 20
_N_FINALISTS = 8
# With more rows than this, one swap changes too little to be worth finding.
_MOST_ROWS_TO_SWAP = 2000
_STARTS_PER_WAVE = 30
_MOST_WAVES = 3
# The tolerance, the most steps in a sieving round, and the most rounds.
_BRIEF = 1e-4, 20, 3
_THOROUGH = 1e-6, 200, 30


class Candidate(NamedTuple):
    """A fit on the search's design; `kept` is a mask. Many are held, so they are sparse."""

    value: float
    n_features: int
    support: Index
    nonzeros: Array
    intercept: float
    kept: Array

    @classmethod
    def of(cls, value: float, coef: Array, intercept: float, kept: Array) -> "Candidate":
        support = np.flatnonzero(coef)
        return cls(value, len(coef), support, coef[support], intercept, kept)

    @property
    def coef(self) -> Array:
        coef = np.zeros(self.n_features)
        coef[self.support] = self.nonzeros
        return coef


# A set of rows to fit first, or a fit to carry on from.
Start = Index | Candidate


class Runner(NamedTuple):
    parallel: Parallel
    effort: Effort


@dataclass
class Search:
    """Holds no compiled object, so that it can be sent to another process."""

    design: Design
    response: Array
    fit_intercept: bool
    penalty: _Penalty
    n_kept: int
    sieve: bool
    # Subsets that are likely to be clean.
    central_rows: list[Index]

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
        level = float(response[kept].mean()) * self.fit_intercept
        value = float(np.mean((response[kept] - level) ** 2) / 2)
        return Candidate.of(value, np.zeros(len(self.design.usable)), level, kept)

    def _run(
        self, alpha: float, starts: Sequence[Start], thorough: bool
    ) -> tuple[list[Candidate], dict[str, int]]:
        design = self.design
        kernel = self.penalty._kernel_at(alpha, design.source.n_columns).restrict(design.usable)
        sieve = TrimmedSieve(
            design, self.response, self.fit_intercept, kernel, alpha or 1, self.n_kept, self.sieve
        )
        swap = thorough and len(self.response) <= _MOST_ROWS_TO_SWAP
        limits = _THOROUGH if thorough else _BRIEF
        found = []
        with single_threaded_blas(), np.errstate(all="ignore"):
            for start in starts:
                if isinstance(start, Candidate):
                    coef, intercept = start.coef, start.intercept
                else:
                    coef, intercept = sieve.fit_rows(start)
                found.append(Candidate.of(*sieve.descend(coef, intercept, *limits, swap)))
        return best_distinct(found), {
            "n_iter": sieve.n_iter,
            "sieve_rounds": sieve.n_rounds,
            "max_working_set": sieve.largest,
        }

    def improve(
        self,
        alpha: float,
        starts: Sequence[Start],
        thorough: bool,
        runner: Runner,
    ) -> list[Candidate]:
        """Run each start, in batches that do not depend on the number of jobs."""
        size = _STARTS_PER_JOB // 5 if thorough else _STARTS_PER_JOB
        batches = (starts[k : k + size] for k in range(0, len(starts), size))
        found = []
        for candidates, spent in runner.parallel(
            delayed(self._run)(alpha, b, thorough) for b in batches
        ):
            found += candidates
            runner.effort.add(spent)
        return best_distinct(found)

    def explore(
        self,
        alpha: float,
        n_starts: int,
        inherited: list[Candidate],
        rng: np.random.Generator,
        runner: Runner,
    ) -> list[Candidate]:
        """Return the best local optima found, best first.

        Half of the starts are a few random rows, which are likely to be clean. The others come in
        waves, each from random parts of the best subsets so far.
        """
        n, p = len(self.response), len(self.design.usable)
        # Enough rows to determine all coefficients, if so many can be hoped to be clean.
        sizes = [min(3, n), p + 1 if p < min(self.n_kept, 20) else min(3, n)]
        n_waves = min(n_starts // _STARTS_PER_WAVE, _MOST_WAVES)
        per_wave = n_starts // (2 * max(n_waves, 1))
        starts: list[Start] = [*self.central_rows, *inherited]
        starts += [
            rng.choice(n, sizes[k % 2], replace=False) for k in range(n_starts - n_waves * per_wave)
        ]
        best: list[Candidate] = []
        for _ in range(1 + n_waves):
            promising = self.improve(alpha, starts, False, runner)
            promising = promising[: max(2, len(starts) // 5)]
            best = best_distinct(best + self.improve(alpha, promising, True, runner))
            parents = [np.flatnonzero(best[k % len(best)].kept) for k in range(per_wave)]
            starts = [
                rng.choice(rows, 1 + len(rows) // rng.integers(2, 4), replace=False)
                for rows in parents
            ]
        return best


def best_distinct(candidates: list[Candidate]) -> list[Candidate]:
    by_subset: dict[bytes, Candidate] = {}
    for candidate in sorted(candidates, key=lambda c: c.value if c.value < np.inf else np.inf):
        by_subset.setdefault(candidate.kept.tobytes(), candidate)
    return list(by_subset.values())[:_N_FINALISTS]
