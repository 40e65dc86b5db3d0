"""X as a Dask array: passes run on the workers, and only their results come to the driver.

Each chunk, dense or sparse, is read through the source for a local matrix of its kind. Vectors
travel in the graph, so that a restarted worker can get them again.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
from scipy import sparse

from .._core import scan
from .._utils.typing import Array, Index, Matrix
from .sources import DenseSource, Draws, Source, SparseSource

# The overhead of scheduling one pass, in entries of X that a local pass would read in that time.
_SCHEDULING_WORK = 1e8


def _local(chunk: Matrix) -> DenseSource | SparseSource:
    if sparse.issparse(chunk):
        return SparseSource(chunk)
    chunk = np.asarray(chunk)
    readable = chunk.dtype in scan.DTYPES and chunk.flags.aligned
    return DenseSource(chunk if readable else chunk.astype(float))


def _moments(chunk: Matrix, weights: Array, origin: Array) -> Array:
    return _local(chunk).moments(weights, origin)[None]


def _correlate(cancels: bool, chunk: Matrix, vector: Array, centre: Array) -> Array:
    return _local(chunk).correlate(vector, centre, cancels)[None, None]


def _count_sketch(height: int, chunk: Matrix, factors: Array, centre: Array, at: Index) -> Array:
    return _local(chunk).count_sketch(factors, at, centre, height)[None]


def _sketch(chunk: Matrix, draws: Array, centre: Array, gain: Array) -> Array:
    return _local(chunk).sketcher(np.ascontiguousarray(draws), centre, gain)(slice(None))[None]


def _gram(centre: Array, deviation: Array, chunks: list[Matrix], weights: Array) -> Array:
    if not weights.any():
        return np.zeros((1, len(centre) + 1, len(centre) + 1))
    if any(map(sparse.issparse, chunks)):
        chunks = [sparse.hstack([sparse.csc_array(chunk) for chunk in chunks])]
    whole_rows = np.hstack(chunks) if len(chunks) > 1 else chunks[0]
    return _local(whole_rows).gram(weights, centre, deviation)[None]


def _take_columns(columns: Index, chunk: Matrix) -> Array:
    values, position = _local(chunk).fetch(columns)
    return values[:, position].astype(float, copy=False)


def _take_row(index: int, chunk: Matrix) -> Array:
    return _local(chunk).row(index)[None]


def _map(function: Callable[[Matrix], Array], chunks: da.Array, shapes: Any) -> da.Array:
    return chunks.map_blocks(function, chunks=shapes, meta=np.empty((0, 0)))


def _sum_over_rows(function: Callable[..., Array], *operands: Any, **sizes: int) -> da.Array:
    """Add up a function of each chunk down the rows of X.

    The operands alternate with their axes: i for the rows of X, j for its columns, and k and l for
    the result's own axes, whose `sizes` are given unless an operand has them.
    """
    axes = "ikl" if "l" in sizes else "ikj"
    parts = da.blockwise(
        function, axes, *operands, new_axes=sizes, adjust_chunks={"i": 1},
        align_arrays=False, meta=np.empty((0, 0, 0)),
    )  # fmt: skip
    return parts.sum(axis=0)


class DaskSource(Source):
    def __init__(self, X: da.Array) -> None:
        if not X.size:
            raise ValueError(f"X needs at least 1 sample and 1 feature; got shape {X.shape}.")
        # Filters leave empty chunks behind.
        if 0 in X.chunks[0]:
            X = X.blocks[np.flatnonzero(X.chunks[0]).tolist()]
        if 0 in X.chunks[1]:
            X = X.blocks[:, np.flatnonzero(X.chunks[1]).tolist()]
        super().__init__(X)
        self.scan_work += _SCHEDULING_WORK
        # Where each chunk starts, along each axis.
        self._starts = [np.cumsum((0, *sizes[:-1])) for sizes in X.chunks]

    def _along(self, axis: int, values: Array) -> tuple[da.Array, str]:
        """Return an operand with one value for each row (axis 0) or column (axis 1) of X."""
        return da.from_array(values, chunks=(self.X.chunks[axis],), name=False), "ij"[axis]

    def _operands(self, by_row: Array, by_column: Array) -> tuple[Any, ...]:
        return self.X, "ij", *self._along(0, by_row), *self._along(1, by_column)

    def moments(self, weights: Array, origin: Array) -> Array:
        return _sum_over_rows(_moments, *self._operands(weights, origin), k=2).compute()

    def correlate(self, vector: Array, centre: Array, cancels: bool) -> Array:
        operands = self._operands(vector, centre)
        return _sum_over_rows(partial(_correlate, cancels), *operands, k=1).compute()[0]

    def gram(self, weights: Array, centre: Array, deviation: Array) -> Array:
        function, order = partial(_gram, centre, deviation), self.n_columns + 1
        operands = self.X, "ij", *self._along(0, weights)
        return _sum_over_rows(function, *operands, k=order, l=order).compute()

    def count_sketch(self, factors: Array, positions: Index, centre: Array, height: int) -> Array:
        operands = *self._operands(factors, centre), *self._along(0, positions)
        return _sum_over_rows(partial(_count_sketch, height), *operands, k=height).compute()

    def _lazy_columns(self, columns: Index) -> tuple[da.Array, Index]:
        """Return these columns, dense and in ascending order, and the position of each."""
        distinct, position = np.unique(columns, return_inverse=True)
        owner = np.searchsorted(self._starts[1], distinct, side="right") - 1
        pieces = []
        for j in np.unique(owner):
            own = distinct[owner == j] - self._starts[1][j]
            shapes = self.X.chunks[0], (len(own),)
            pieces.append(_map(partial(_take_columns, own), self.X.blocks[:, j], shapes))
        return da.concatenate(pieces, axis=1), position

    def fetch(self, columns: Index) -> tuple[Array, Index]:
        if not len(columns):
            return np.empty((self.n_rows, 0)), columns
        values, position = self._lazy_columns(columns)
        return values.compute(), position

    def row(self, index: int) -> Array:
        i = np.searchsorted(self._starts[0], index, side="right") - 1
        take = partial(_take_row, index - self._starts[0][i])
        return _map(take, self.X.blocks[i], ((1,), self.X.chunks[1])).compute()[0]

    def _lazy_sketch(self, draws: Draws, centre: Array, gain: Array) -> da.Array:
        """The draws outweigh X if it is narrow, so the workers make them."""
        maker = dask.delayed(draws, traverse=False)
        batches = [
            da.from_delayed(maker.batch(number), (height, self.n_rows), np.float32)
            for number, height in enumerate(draws.heights)
        ]
        left = da.concatenate([batch.rechunk((-1, self.X.chunks[0])) for batch in batches])
        by_column = *self._along(1, centre), *self._along(1, gain)
        return _sum_over_rows(_sketch, self.X, "ij", left, "ki", *by_column)

    def largest_products(self, draws: Draws, centre: Array, gain: Array, final: Array) -> Array:
        sizes = abs(self._lazy_sketch(draws, centre, gain)) * self._along(1, final)[0]
        return sizes.max(axis=1).compute()

    def reduce_products(
        self, draws: Draws, centre: Array, gain: Array, reduce: Callable[[Array], Array]
    ) -> Array:
        whole_rows = self._lazy_sketch(draws, centre, gain).rechunk(("auto", -1))
        return whole_rows.map_blocks(reduce, drop_axis=1, meta=np.empty(0)).compute()

    def _multiply(self, used: Index, coef: Array, rows: Index | None) -> Array:
        if not len(used):
            return np.zeros((self.n_rows if rows is None else len(rows), *coef.shape[1:]))
        product = self._lazy_columns(used)[0] @ coef
        return (product if rows is None else product[rows]).compute()
