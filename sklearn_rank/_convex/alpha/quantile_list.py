"""The tuning-free alphas of several quantiles from one simulation.

The draws are those of `simulated_alpha`, so each alpha is the same to within rounding. A
quantile for which that function would sketch X is left to it.
"""

from functools import partial

import numpy as np

from ..._core.nested_sums import TILE_WIDTH, largest_gradients, order_rows
from ..._losses.null_distribution import NullDistribution
from ..._losses.quantile import QuantileSigns
from ..._utils.threads import map_parts, split_range
from ..._utils.typing import Array
from ..problem import ConvexProblem
from .simulated import SeededDraws, l1_weights, simulated_alpha, sketch_height

# These change only speed and memory.
# With fewer quantiles, a matrix product for each is as quick. Nine take half the time or less.
_FEWEST_QUANTILES = 5
# The most rows, since a tile holds them all.
_MOST_ROWS = 2**18
# The entries of X that a thread copies at once, unless one tile has more.
_PANEL_ENTRIES = 2**19


class _Uniforms(NullDistribution):
    def draws(self, rng: np.random.Generator, count: int) -> Array:
        return rng.random((count, self.rows.count), dtype=np.float32)


def _joint_alphas(
    problem: ConvexProblem, quantiles: Array, confidence: float, n_draws: int, seed: int
) -> dict[float, float]:
    """Return the alphas of those ascending quantiles that gain from being simulated together."""
    design, rows = problem.design, problem.design.rows
    quantiles = quantiles[[not sketch_height(design, QuantileSigns(rows, q)) for q in quantiles]]
    limits = l1_weights(problem) if problem.penalty._is_norm() else None
    suits = design.source.has_cheap_columns and rows.count <= _MOST_ROWS
    if not suits or len(quantiles) < _FEWEST_QUANTILES or limits is None or not limits.any():
        return {}
    reached = np.clip(quantiles, 1 / rows.count, 1 - 1 / rows.count).astype(np.float32)
    columns = np.flatnonzero(limits)
    # Single precision needs the columns near the size 1.
    unit = np.max(design.norms[columns] / limits[columns])

    def largest(order: Array, ends: Array, panel: slice) -> Array:
        own = columns[TILE_WIDTH * panel.start : TILE_WIDTH * panel.stop]
        Xt = np.zeros((TILE_WIDTH * (panel.stop - panel.start), rows.count), dtype=np.float32)
        Xt[: len(own)] = design.columns(own) * rows.sqrt_weight / (unit * limits[own, None])
        Xt = Xt.reshape(-1, TILE_WIDTH, rows.count)
        shifts = reached[:, None] * Xt.sum(axis=2)[:, None]
        return largest_gradients(Xt.transpose(0, 2, 1).copy(), shifts, order, ends)

    n_tiles = -(-len(columns) // TILE_WIDTH)
    panels = split_range(n_tiles, 1 + len(columns) * rows.count // _PANEL_ENTRIES)
    draws, norms = SeededDraws(_Uniforms(rows), 1, n_draws, seed), []
    for number in range(len(draws.heights)):
        uniforms = draws.batch(number)
        if rows.count < rows.n_all:
            uniforms = uniforms.take(rows.index, axis=1)
        norms.append(np.max(map_parts(partial(largest, *order_rows(uniforms, reached)), panels), 0))
    alphas = unit / rows.count * np.quantile(np.vstack(norms).astype(float), confidence, axis=0)
    return dict(zip(quantiles.tolist(), alphas.tolist(), strict=True))


class SharedAlphas:
    """Simulates the alphas of ascending quantiles when the first of them is asked for."""

    def __init__(self, quantiles: Array) -> None:
        self._quantiles = quantiles
        # The alphas by quantile, for centred columns and for uncentred ones.
        self._found: dict[bool, dict[float, float]] = {}

    def simulate(
        self, quantile: float, problem: ConvexProblem, confidence: float, n_draws: int, seed: int
    ) -> float:
        """Return what `simulated_alpha` would for the problem of this quantile."""
        if (centred := problem.datafit.centred) not in self._found:
            self._found[centred] = _joint_alphas(
                problem, self._quantiles, confidence, n_draws, seed
            )
        if quantile in self._found[centred]:
            return self._found[centred][quantile]
        return simulated_alpha(problem, confidence, n_draws, seed)
