"""X as a Dask array: passes run on the workers, and only their results come to the driver.

Each chunk is wrapped in a dense or sparse source, which does the work. Vectors are sent inside the
tasks that use them, so that a restarted worker can get them again.
"""

import warnings
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import dask
import dask.array as da
import numpy as np
from scipy import sparse

from .._core import scan
from .._utils.threads import split_range
from .._utils.typing import Array, Index, Matrix
from .columns import refuse_masked
from .sources import DenseSource, Draws, LocalSource, Source, SparseSource
from .sources.source import FAN_IN, BlockFunction, Combine
from .tables import read_table

# The overhead of scheduling one pass, in entries of X that a local pass would read in that time.
_SCHEDULING_WORK = 1e8


def _local(chunk: Matrix) -> DenseSource | SparseSource:
    if sparse.issparse(chunk):
        return SparseSource(chunk)
    refuse_masked("X", chunk)
    # A chunk need not have the type that Dask declares.
    if (chunk := np.asarray(chunk)).dtype.kind not in "biuf":
        chunk, findings = read_table(chunk, {})
        findings.refuse_faults(None)
    readable = (chunk.dtype in scan.DTYPES or chunk.dtype == bool) and chunk.flags.aligned
    return DenseSource(chunk if readable else chunk.astype(float))


def _moments(chunk: Matrix, origin: Array, weights: Array) -> Array:
    return _local(chunk).moments(weights, origin)


def _rmatvec(centre_first: bool, chunk: Matrix, centre: Array, vector: Array) -> Array:
    return _local(chunk).rmatvec(vector, centre, centre_first)


def _count_sketch(height: int, chunk: Matrix, centre: Array, factors: Array, at: Index) -> Array:
    return _local(chunk).count_sketch(factors, at, centre, height)


def _times_draws(chunk: Matrix, draws: Array, centre: Array, inv_scale: Array) -> Array:
    return _local(chunk).multiplier(np.ascontiguousarray(draws), centre, inv_scale)(slice(None))[
        None
    ]


def _joined(pieces: list[Matrix], axis: int) -> LocalSource:
    if any(map(sparse.issparse, pieces)):
        stack = sparse.hstack if axis else sparse.vstack
        return _local(stack([sparse.csc_array(piece) for piece in pieces]))
    return _local(np.concatenate(pieces, axis=axis))


def _on_row_of_chunks(
    function: BlockFunction, own: list[Index], chunks: list[Matrix], *by_row: Array
) -> Any:
    """Call `function(source, wanted_columns, *by_row)` on chunks that lie side by side.

    `own` holds the wanted columns of each chunk.
    """
    if len(chunks) == 1:
        return function(_local(chunks[0]), own[0], *by_row)
    whole = _joined([_local(each).X[:, at] for each, at in zip(chunks, own, strict=True)], axis=1)
    return function(whole, np.arange(whole.n_columns, dtype=np.intp), *by_row)


def _map_blocks(
    function: BlockFunction, combine: Combine, block: LocalSource, columns: Index, *by_row: Array
) -> Any:
    return block.map_blocks(function, combine, *by_row, columns=columns)


def _gram(centre: Array, deviation: Array, block: LocalSource, _: Index, weights: Array) -> Array:
    return block.gram(weights, centre, deviation)


def _matvec(centre: Array, coef: Array, block: LocalSource, used: Index, *chosen: Array) -> Array:
    return block.matvec(used, centre, coef, np.flatnonzero(*chosen) if chosen else None)


def _take_rows(block: LocalSource, columns: Index, chosen: Array) -> Array:
    return block.take_rows(np.flatnonzero(chosen), columns)


def _rows_of_chunks(rows: Index, chunks: list[Matrix]) -> Matrix:
    return _joined([_local(chunk).take(rows).X for chunk in chunks], axis=1).X


def _map_row_sets(arguments: tuple[Any, ...], columns: Index, pieces: list[Matrix]) -> Any:
    return _joined(pieces, axis=0).map_row_sets(*arguments, columns=columns)


def _compute(*collections: Any) -> Any:
    # Scattering the vectors, as Dask advises, would lose them with a worker.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return dask.compute(*collections)


def _fetch(block: LocalSource, columns: Index) -> Array:
    values, position = block.fetch(columns)
    return values[:, position].astype(float, copy=False)


def _reduced(results: list[Any], combine: Combine, n_parts: int = FAN_IN) -> list[Any]:
    """Combine lazy results on the workers, until at most `n_parts` are left for the client."""
    while len(results) > n_parts:
        groups = split_range(len(results), -(-len(results) // FAN_IN))
        results = [dask.delayed(combine)(results[group]) for group in groups]
    return results


class DaskSource(Source):
    is_local = False
    _optimises = True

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

    def _pieces(self, axis: int, values: Array) -> list[Array]:
        """Cut an array with one value for each row (axis 0) or column (axis 1) as X is cut."""
        return np.split(values, self._starts[axis][1:])

    def _by_row(self, arrays: tuple[Array, ...]) -> list[list[Array]]:
        pieces = [self._pieces(0, values) for values in arrays]
        return [[each[i] for each in pieces] for i in range(len(self._chunks))]

    def _owners(self, columns: Index) -> dict[int, Index]:
        """Return, for each chunk across X that has some of these columns, its own numbers."""
        owner = np.searchsorted(self._starts[1], columns, side="right") - 1
        return {j: columns[owner == j] - self._starts[1][j] for j in np.unique(owner)}

    @cached_property
    def _chunks(self) -> Array:
        return self.X.to_delayed(optimize_graph=self._optimises)

    def _over_chunks(
        self, function: BlockFunction, combine: Combine, columns: Index | None, *by_row: Array
    ) -> Any:
        """Run one task for each row of chunks, as `_on_row_of_chunks` describes."""
        owners = self._owners(np.arange(self.n_columns) if columns is None else columns)
        task = dask.delayed(partial(_on_row_of_chunks, function, list(owners.values())))
        results = [
            task(list(chunks[list(owners)]), *own)
            for chunks, own in zip(self._chunks, self._by_row(by_row), strict=True)
        ]
        # The pieces of a long vector go straight to the client.
        if combine is not np.concatenate:
            results = _reduced(results, combine)
        return combine(list(_compute(*results)))

    def _column_sums(
        self, function: BlockFunction, by_column: Array, *by_row: Array, n_parts: int = FAN_IN
    ) -> Array:
        """Run one task for each chunk, and add the results up down the rows.

        The client adds up the last `n_parts`.
        """
        task, own_rows = dask.delayed(function), self._by_row(by_row)
        sums = [
            _reduced(
                [task(chunk, own, *own_rows[i]) for i, chunk in enumerate(chunks)], sum, n_parts
            )
            for chunks, own in zip(self._chunks.T, self._pieces(1, by_column), strict=True)
        ]
        return np.hstack([sum(parts[1:], parts[0]) for parts in _compute(*sums)])

    def _by_chunk(self, rows: Index) -> list[tuple[int, Index]]:
        """Return each row of chunks that has some of these ascending rows, with its own numbers."""
        owned = np.split(rows, np.searchsorted(rows, self._starts[0][1:]))
        return [(i, own - self._starts[0][i]) for i, own in enumerate(owned) if len(own)]

    def _rows_of(self, i: int, own: Index) -> Any:
        return dask.delayed(partial(_rows_of_chunks, own))(list(self._chunks[i]))

    def _mask(self, rows: Index) -> Array:
        chosen = np.zeros(self.n_rows, dtype=bool)
        chosen[rows] = True
        return chosen

    def matrix(self, rows: Index | None = None) -> Matrix:
        """A splitter gets a placeholder of the right length, so that it cannot collect X."""
        return np.empty((self.n_rows, 0)) if rows is None else self._lazy_rows(rows)

    def _lazy_rows(self, rows: Index) -> Matrix:
        """Dask's own indexing fails on chunks that cannot be indexed, such as COO matrices."""
        pieces = [
            da.from_delayed(self._rows_of(i, own), (len(own), self.n_columns), self.X.dtype)
            for i, own in self._by_chunk(rows)
        ]
        return da.concatenate(pieces)

    def map_blocks(
        self, function: BlockFunction, combine: Combine, *by_row: Array, columns: Index
    ) -> Any:
        return self._over_chunks(partial(_map_blocks, function, combine), combine, columns, *by_row)

    def map_row_sets(
        self,
        function: BlockFunction,
        combine: Combine,
        sets: list[Index],
        *by_row: Array,
        columns: Index,
    ) -> Any:
        """Sets are gathered in bundles, since each bundle needs a task per chunk that it meets."""
        results = []
        for at in split_range(len(sets), len(self._chunks)):
            rows = np.sort(np.concatenate(sets[at]))
            pieces = [self._rows_of(i, own) for i, own in self._by_chunk(rows)]
            within = [np.searchsorted(rows, each) for each in sets[at]]
            arguments = function, combine, within, *(values[rows] for values in by_row)
            results.append(dask.delayed(partial(_map_row_sets, arguments, columns))(pieces))
        return _compute(dask.delayed(combine)(_reduced(results, combine)))[0]

    def take_rows(self, rows: Index, columns: Index) -> Array:
        return self._over_chunks(_take_rows, np.concatenate, columns, self._mask(rows))

    def moments(self, weights: Array, origin: Array) -> Array:
        return self._column_sums(_moments, origin, weights)

    def rmatvec(self, vector: Array, centre: Array, centre_first: bool) -> Array:
        return self._column_sums(partial(_rmatvec, centre_first), centre, vector)

    def gram(self, weights: Array, centre: Array, deviation: Array) -> Array:
        return self._over_chunks(partial(_gram, centre, deviation), sum, None, weights)

    def count_sketch(self, factors: Array, positions: Index, centre: Array, height: int) -> Array:
        # Each chunk's sketch is as large as the result, so only their sum may come to the client.
        function = partial(_count_sketch, height)
        return self._column_sums(function, centre, factors, positions, n_parts=1)

    def fetch(self, columns: Index) -> tuple[Array, Index]:
        if not len(columns):
            return np.empty((self.n_rows, 0)), columns
        distinct, position = np.unique(columns, return_inverse=True)
        return self._over_chunks(_fetch, np.concatenate, distinct), position

    def row(self, index: int) -> Array:
        values = _compute(self._rows_of(*self._by_chunk(np.array([index]))[0]))[0]
        return _local(values).row(0)

    def _lazy_products(self, draws: Draws, centre: Array, inv_scale: Array) -> da.Array:
        """The workers make the draws, which are larger than X if it has few columns."""
        maker = dask.delayed(draws, traverse=False)
        batches = [
            da.from_delayed(maker.batch(number), (height, self.n_rows), np.float32)
            for number, height in enumerate(draws.heights)
        ]
        left = da.concatenate([batch.rechunk((-1, self.X.chunks[0])) for batch in batches])
        by_column = self._by_column(centre), "j", self._by_column(inv_scale), "j"
        parts = da.blockwise(
            _times_draws, "ikj", self.X, "ij", left, "ki", *by_column, adjust_chunks={"i": 1},
            align_arrays=False, meta=np.empty((0, 0, 0)),
        )  # fmt: skip
        return parts.sum(axis=0)

    def _by_column(self, values: Array) -> da.Array:
        return da.from_array(values, chunks=(self.X.chunks[1],), name=False)

    def largest_products(
        self, draws: Draws, centre: Array, inv_scale: Array, factors: Array
    ) -> Array:
        sizes = abs(self._lazy_products(draws, centre, inv_scale)) * self._by_column(factors)
        return sizes.max(axis=1).compute(optimize_graph=self._optimises)

    def reduce_products(
        self, draws: Draws, centre: Array, inv_scale: Array, reduce: Callable[[Array], Array]
    ) -> Array:
        whole_rows = self._lazy_products(draws, centre, inv_scale).rechunk(("auto", -1))
        reduced = whole_rows.map_blocks(reduce, drop_axis=1, meta=np.empty(0))
        return reduced.compute(optimize_graph=self._optimises)

    def matvec(self, used: Index, centre: Array, coef: Array, rows: Index | None) -> Array:
        if not len(used):
            return np.zeros((self.n_rows if rows is None else len(rows), *coef.shape[1:]))
        function = partial(_matvec, centre, coef)
        if rows is None:
            return self._over_chunks(function, np.concatenate, used)
        distinct, position = np.unique(rows, return_inverse=True)
        return self._over_chunks(function, np.concatenate, used, self._mask(distinct))[position]
