"""X as a Dask array: passes run on the workers, and only their results come to the driver."""

from collections.abc import Callable

import dask
import dask.array as da
import numpy as np

from .._utils.typing import Array, Index
from .sources import Source


def _sum_over_rows(left: Array, right: da.Array) -> da.Array:
    """Return left @ right lazily, for a local matrix `left`."""
    return da.tensordot(da.from_array(left, chunks=(-1, right.chunks[0])), right, axes=1)


def _compute(array: da.Array) -> Array:
    # Draws and dual points travel in the graph, so that a restarted worker can get them again.
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "2GB"}):
        return array.compute()


class DaskSource(Source):
    def __init__(self, X: da.Array) -> None:
        super().__init__(X.astype(np.float64))
        # Scheduling a pass costs about as much as a large local one.
        self.scan_work += 1e8

    def _by_column(self, values: Array) -> da.Array:
        return da.from_array(values, chunks=(self.X.chunks[1],))

    def moments(self, weights: Array, origin: Array) -> Array:
        deviation = self.X - self._by_column(origin)
        sums = [_sum_over_rows(weights[None], power) for power in (deviation, deviation**2)]
        return _compute(da.concatenate(sums))

    def correlate(self, vector: Array, centre: Array, cancels: bool) -> Array:
        if cancels:
            return _compute(_sum_over_rows(vector[None], self.X - self._by_column(centre)))[0]
        return _compute(_sum_over_rows(vector[None], self.X))[0] - vector.sum() * centre

    def fetch(self, columns: Index) -> tuple[Array, Index]:
        return self.X[:, columns].compute(), np.arange(len(columns))

    def row(self, index: int) -> Array:
        return np.array(self.X[index].compute())

    def _lazy_sketch(self, draws: Array, centre: Array, gain: Array) -> da.Array:
        scaled = (self.X - self._by_column(centre)) * self._by_column(gain)
        return _sum_over_rows(draws, scaled.astype(np.float32))

    def largest_products(self, draws: Array, centre: Array, gain: Array, final: Array) -> Array:
        sizes = abs(self._lazy_sketch(draws, centre, gain)) * self._by_column(final)
        return _compute(sizes.max(axis=1))

    def reduce_products(
        self, draws: Array, centre: Array, gain: Array, reduce: Callable[[Array], Array]
    ) -> Array:
        whole_rows = self._lazy_sketch(draws, centre, gain).rechunk(("auto", -1))
        return _compute(whole_rows.map_blocks(reduce, drop_axis=1, meta=np.empty(0)))

    def _multiply(self, used: Index, coef: Array) -> Array:
        if not len(used):
            return np.zeros((self.n_rows, *coef.shape[1:]))
        return (self.X[:, used] @ coef).compute()
