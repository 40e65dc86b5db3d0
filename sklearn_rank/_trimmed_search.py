"""The multi-start search for the rows that least trimmed squares keeps."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed

from ._core.penalty import Separable
from ._core.trimmed_linear import TrimmedSieve
from ._design import Design
from ._threads import single_threaded_blas
from ._typing import Array, Index
from .penalties import _Penalty

_STARTS_PER_JOB = 20
_N_FINALISTS = 8
# With more rows than this, one swap changes too little to be worth finding.
_MOST_ROWS_TO_SWAP = 2000
PARAMS = dict(waves=3, rounds=3, steps=20, frac=.5, swap=False, first=.4)


class Candidate(NamedTuple):
    """A fit on the search's design; `kept` is a mask."""

    value: float
    coef: Array
    intercept: float
    kept: Array


# A set of rows to fit first, or a fit to carry on from.
Start = Index | Candidate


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

    def _run(
        self, alpha: float, starts: Sequence[Start], thorough: bool
    ) -> tuple[list[Candidate], Counter[str]]:
        design = self.design
        kernel = self.penalty._kernel(design.source.n_columns).restrict(design.kept)
        if not alpha:
            kernel = Separable(np.zeros(kernel.size), 0, self.penalty._is_positive())
        sieve = TrimmedSieve(
            design, self.response, self.fit_intercept, kernel, alpha or 1, self.n_kept, self.sieve
        )
        swap = len(self.response) <= _MOST_ROWS_TO_SWAP
        effort = (1e-6, 200, 30, swap) if thorough else (1e-4, PARAMS["steps"], PARAMS["rounds"], PARAMS["swap"])
        found = []
        with single_threaded_blas(), np.errstate(all="ignore"):
            for start in starts:
                fit = start[1:3] if isinstance(start, Candidate) else sieve.fit_rows(start, 1 + (len(start) > 3))
                found.append(Candidate(*sieve.descend(*fit, *effort)))
        return found, Counter(n_iter=sieve.n_iter, sieve_rounds=sieve.n_rounds)

    def improve(
        self,
        alpha: float,
        starts: Sequence[Start],
        thorough: bool,
        parallel: Parallel,
        effort: Counter[str],
    ) -> list[Candidate]:
        """Run each start, in batches that do not depend on the number of jobs."""
        size = _STARTS_PER_JOB // 5 if thorough else _STARTS_PER_JOB
        batches = (starts[k : k + size] for k in range(0, len(starts), size))
        found = []
        for candidates, spent in parallel(delayed(self._run)(alpha, b, thorough) for b in batches):
            found += candidates
            effort.update(spent)
        return best_distinct(found)

    def explore(
        self,
        alpha: float,
        n_starts: int,
        inherited: list[Candidate],
        rng: np.random.Generator,
        parallel: Parallel,
        effort: Counter[str],
    ) -> list[Candidate]:
        """Return the best local optima found, best first.

        Half of the starts are a few random rows, which are likely to be clean. The others come in
        waves, each from random parts of the best subsets so far.
        """
        n, p = len(self.response), len(self.design.kept)
        # Enough rows to determine all coefficients, if so many can be hoped to be clean.
        sizes = [min(3, n), p + 1 if p < min(self.n_kept, 20) else min(3, n)]
        n_waves = PARAMS["waves"]
        per_wave = int(n_starts * (1 - PARAMS["first"])) // n_waves
        starts: list[Start] = [*self.central_rows, *inherited]
        starts += [
            rng.choice(n, sizes[k % 2], replace=False) for k in range(n_starts - n_waves * per_wave)
        ]
        best: list[Candidate] = []
        for _ in range(1 + n_waves * (per_wave > 0)):
            promising = self.improve(alpha, starts, False, parallel, effort)
            promising = promising[: max(2, len(starts) // 5)]
            best = best_distinct(best + self.improve(alpha, promising, True, parallel, effort))
            parents = [np.flatnonzero(best[k % len(best)].kept) for k in range(per_wave)]
            starts = [rng.choice(rows, max(int(len(rows) * PARAMS["frac"]), 1), replace=False) for rows in parents]
        return best


def best_distinct(candidates: list[Candidate]) -> list[Candidate]:
    by_subset: dict[bytes, Candidate] = {}
    for candidate in sorted(candidates, key=lambda c: np.nan_to_num(c.value, nan=np.inf)):
        by_subset.setdefault(candidate.kept.tobytes(), candidate)
    return list(by_subset.values())[:_N_FINALISTS]
