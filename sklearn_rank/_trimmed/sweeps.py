"""The trimmed fits at the many alphas of a path.

Which rows are outliers hardly depends on alpha. So only some alphas get new random starts. The best
fits are carried down the path and up again, with a few concentration steps at each alpha.
"""

from typing import NamedTuple

import numpy as np

from .search import THOROUGH, Candidate, Depth, Runner, Starts, SubsetSearch, best_distinct


class Plan(NamedTuple):
    """How hard a path looks for the best optimum."""

    # The share of `n_starts` that an alpha with new starts gets.
    start_share: float
    # The factor by which alpha falls before new starts are taken.
    stride: float
    # The number of fits that are passed on to the neighbouring alphas.
    n_carried: int
    depth: Depth


# These trade time against the chance of missing the best optimum.
# A path that the user asks for should reach the objectives of single fits.
_FULL = Plan(1 / 8, 1, 3, THOROUGH)
# On a large design, new starts at every alpha would cost more than they gain.
_FULL_IF_LARGE = Plan(1 / 8, 2.6, 2, THOROUGH)
# Cross-validation only needs fits that leave out the outliers. The last exchanges among the clean
# rows do not make them predict better.
_ROUGH = Plan(1 / 12, 5, 1, Depth(1e-3, 30, 0))
# On a large, tall design, starts are expensive and the clean rows are easy to find.
_ROUGH_IF_TALL = _ROUGH._replace(stride=13)


class Sweeper:
    """Runs starts at any alpha on `search`, and reuses one Gram matrix for all of them.

    New random starts run on `pilot`, which is `search` or the search on a sample of its rows.
    """

    def __init__(self, search: SubsetSearch, pilot: SubsetSearch, rough: bool) -> None:
        self._search, self._pilot, self.fit = search, pilot, search.subset_fit(1.0)
        if rough:
            self._plan = _ROUGH_IF_TALL if pilot.is_large_and_tall else _ROUGH
        else:
            self._plan = _FULL_IF_LARGE if pilot.is_large else _FULL

    def improve(self, alpha: float, starts: Starts) -> list[Candidate]:
        """Return the distinct results, best first."""
        # At alpha = 0 the compiled penalty is a different one.
        fit = self.fit if alpha else self._search.subset_fit(0.0)
        fit.set_alpha(alpha)
        count = len(starts.fits) + len(starts.masks)
        return best_distinct(self._search.descend(fit, starts, self._plan.depth, count))

    def sweep(
        self, alphas: list[float], inherited: list[Candidate], n_starts: int, runner: Runner
    ) -> list[list[Candidate]]:
        """Return the best fits at each of the descending alphas.

        If this path continues another one, `inherited` holds the fits at that one's last alpha.
        """
        pilot, (share, stride, n_carried, depth) = self._pilot, self._plan
        n_starts = int(np.ceil(share * n_starts))
        if pilot is not self._search:
            # The fits of a sample are only starts, and not worth swaps.
            depth = depth._replace(max_swaps=0)
        found, best = [], inherited or [self._search.without_features()]
        explored = alphas[0] if inherited else np.inf
        for alpha in alphas:
            fits = best[:n_carried]
            if stride * alpha <= explored:
                fits += pilot.explore(alpha, n_starts, [], runner, depth)[:n_carried]
                explored = alpha
            found.append(best := self.improve(alpha, Starts(fits)))
        for k in range(len(alphas) - 2, -1, -1):
            own = {each.kept.tobytes() for each in found[k]}
            if new := [each for each in found[k + 1][:n_carried] if each.kept.tobytes() not in own]:
                found[k] = best_distinct(found[k] + self.improve(alphas[k], Starts(new)))
        runner.effort.add(self.fit.stats())
        return found
