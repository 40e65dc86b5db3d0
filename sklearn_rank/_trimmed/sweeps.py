"""The trimmed fits at the many levels of a path.

Which rows are clean hardly depends on the level. So only some levels take new starts, and the best
fits are carried down the levels and up again, by a few concentration steps at each.
"""

from typing import NamedTuple

import numpy as np

from .search import THOROUGH, Candidate, Depth, Runner, Search, Starts, best_distinct


class Plan(NamedTuple):
    """How hard a path looks for the best optimum."""

    # The share of `n_starts` that a level with new starts takes.
    start_share: float
    # The factor by which the level falls before new starts are taken.
    stride: float
    # The number of fits that a level hands to its neighbours.
    n_carried: int
    depth: Depth


# These trade time against the chance of missing the best optimum.
# A path that is asked for stands in for single fits, and should reach their objectives.
_FULL = Plan(1 / 8, 1, 3, THOROUGH)
# On a large design, new starts at every level would cost more than they gain.
_FULL_IF_LARGE = Plan(1 / 8, 2.6, 2, THOROUGH)
# Cross-validation only needs fits that are clear of the outliers. The last exchanges among the
# clean rows do not make them predict better.
_ROUGH = Plan(1 / 12, 5, 1, Depth(1e-3, 30, 0))
# On a large, tall design, starts are dear and the clean rows are easy to find.
_ROUGH_IF_TALL = _ROUGH._replace(stride=13)


def _plan_for(pilot: Search, rough: bool) -> Plan:
    if not rough:
        return _FULL_IF_LARGE if pilot.is_large else _FULL
    return _ROUGH_IF_TALL if pilot.is_large_and_tall else _ROUGH


class Sweeper:
    """Runs fits at any level on `search`, each from the Gram matrix that the last has left.

    New starts run on `pilot`, which is `search` or the search of a sample of its rows.
    """

    def __init__(self, search: Search, pilot: Search, rough: bool) -> None:
        self._search, self._pilot, self._plan = search, pilot, _plan_for(pilot, rough)
        self._kernel, self.fit = search.kernel(1.0), search.subset_fit(1.0)

    def improve(self, alpha: float, starts: Starts) -> list[Candidate]:
        """Return the distinct results, best first."""
        self.fit.set_level(self._kernel if alpha else self._search.kernel(0.0), alpha)
        count = len(starts.fits) + len(starts.masks)
        return best_distinct(self._search.run_on(self.fit, starts, self._plan.depth, count))

    def sweep(
        self, levels: list[float], inherited: list[Candidate], n_starts: int, runner: Runner
    ) -> list[list[Candidate]]:
        """Return the best fits at each of the descending levels.

        `inherited` are those of the level above, if the path goes on from another.
        """
        pilot, (share, stride, n_carried, depth) = self._pilot, self._plan
        n_starts = int(np.ceil(share * n_starts))
        if pilot is not self._search:
            # The fits of a sample are only starts, and not worth swaps.
            depth = depth._replace(max_swaps=0)
        found, best = [], inherited or [self._search.without_features()]
        explored = levels[0] if inherited else np.inf
        for alpha in levels:
            fits = best[:n_carried]
            if stride * alpha <= explored:
                fits += pilot.explore(alpha, n_starts, [], runner, depth)[:n_carried]
                explored = alpha
            found.append(best := self.improve(alpha, Starts(fits)))
        for k in range(len(levels) - 2, -1, -1):
            own = {each.kept.tobytes() for each in found[k]}
            if new := [each for each in found[k + 1][:n_carried] if each.kept.tobytes() not in own]:
                found[k] = best_distinct(found[k] + self.improve(levels[k], Starts(new)))
        return found
