"""X as a SciPy sparse matrix."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from ..._core import scan
from ..._utils.statistics import Rows
from ..._utils.threads import split_range
from ..._utils.typing import Array, Index, Matrix
from .source import MOST_ROOM, LocalSource

# SciPy adds terms one by one. Summing blocks of _GRAM_ROWS rows keeps the rounding small.
_GRAM_ROWS = 2**15
# The cost of a Gram matrix in passes: for reordering the entries, and for each entry in a row.
_GRAM_PASSES, _GRAM_PASSES_PER_ENTRY = 15, 2


class SparseSource(LocalSource):
    """Holds a CSC matrix of float64 without duplicate entries; centring stays implicit."""

    # This is higher than for a dense X, since dense columns of text counts would not fit the cache.
    most_density = 0.3

    def __init__(self, X: Matrix) -> None:
        X = X.astype(np.float64, copy=False).tocsc()
        if not X.has_canonical_format:
            X = X.copy()
            X.sum_duplicates()
        super().__init__(X)
        self.scan_work = 10.0 * (X.nnz + self.n_columns)

    @property
    def room(self) -> float:
        """Held columns stay sparse, so they take little more than X, which is in memory."""
        return MOST_ROOM

    @property
    def most_held(self) -> float:
        return self.room * self.n_columns / (12 * self.X.nnz + 1)

    @property
    def gram_passes(self) -> float:
        return _GRAM_PASSES + _GRAM_PASSES_PER_ENTRY * self.X.nnz / self.n_rows

    def _sums(self, weights: Array, origin: Array | None) -> Array:
        values, rows = np.ascontiguousarray(self.X.data), np.ascontiguousarray(self.X.indices)
        starts = np.ascontiguousarray(self.X.indptr, dtype=rows.dtype)
        return scan.sparse_sums(values, rows, starts, weights, origin)

    def moments(self, weights: Array, origin: Array) -> Array:
        stored, first, second, count = self._sums(weights, origin)
        # For a column without zeros this must be exactly 0, or a constant would seem to vary.
        unstored = np.where(count == np.count_nonzero(weights), 0.0, weights.sum() - stored)
        with np.errstate(invalid="ignore", over="ignore"):
            return np.array([first - unstored * origin, second + unstored * origin**2])

    def rmatvec(self, vector: Array, centre: Array, centre_first: bool) -> Array:
        if centre_first:
            return self.moments(vector, centre)[0]
        return self._sums(vector, None)[0] - vector.sum() * centre

    def _entries(self, columns: Index) -> tuple[Array, Index, Index]:
        """Return the data, indices and indptr of some columns, more quickly than SciPy does."""
        first = self.X.indptr[columns]
        counts = self.X.indptr[columns + 1] - first
        start = np.append(0, np.cumsum(counts))
        entries = np.arange(start[-1]) + np.repeat(first - start[:-1], counts)
        return self.X.data[entries], self.X.indices[entries], start

    def can_compress(self, rows: Rows) -> bool:
        return True

    def common_values(self, rows: Rows, columns: Index) -> tuple[Array, Array]:
        indptr = self.X.indptr
        return np.zeros(len(columns)), (indptr[columns + 1] - indptr[columns]) / self.n_rows

    def differences(self, rows: Rows, columns: Index, common: Array) -> tuple[Array, ...]:
        values, row, start = self._entries(columns)
        if rows.count == rows.n_all:
            return values, row, start
        row = rows.on_all_rows(np.arange(1, rows.count + 1))[row] - 1
        present = row >= 0
        return values[present], row[present], np.append(0, np.cumsum(present))[start]

    def _row_reader(self, columns: Index) -> Callable[[Index], Matrix]:
        by_row = self.X.tocsr()
        return lambda rows: by_row[rows][:, columns]

    def fetch(self, columns: Index) -> tuple[Array, Index]:
        entries, rows, starts = self._entries(columns)
        position = np.arange(len(columns), dtype=np.intp)
        values = np.zeros((self.n_rows, len(columns)), order="F")
        values[rows, np.repeat(position, np.diff(starts))] = entries
        return values, position

    def take_rows(self, rows: Index, columns: Index) -> Array:
        block = self.X[rows]
        return (block if len(columns) == self.n_columns else block[:, columns]).toarray()

    def gram(self, weights: Array, centre: Array, deviation: Array) -> Array:
        # A column whose centre is far from 0 is mostly full, so centring it adds few entries.
        origin = np.where(np.abs(centre) > deviation, centre, 0.0)
        offsets = sparse.csr_array(np.append(-origin, 1.0)[None])
        rows, by_row = np.flatnonzero(weights), sparse.csr_array(self.X)
        total = np.zeros((self.n_columns + 1, self.n_columns + 1))
        for part in split_range(len(rows), 1 + len(rows) // _GRAM_ROWS):
            block = by_row[rows[part]]
            block.resize(block.shape[0], self.n_columns + 1)
            block = block + sparse.csr_array(np.ones((block.shape[0], 1))) @ offsets
            block.data *= np.repeat(np.sqrt(weights[rows[part]]), np.diff(block.indptr))
            total += (block.T @ block).toarray()
        return _recentred(total, centre - origin)

    def count_sketch(self, factors: Array, positions: Index, centre: Array, height: int) -> Array:
        entries = factors, positions, np.arange(self.n_rows + 1)
        total = (sparse.csc_array(entries, shape=(height, self.n_rows)) @ self.X).toarray()
        total -= np.outer(np.bincount(positions, factors, height), centre)
        return total

    def multiplier(self, draws: Array, centre: Array, inv_scale: Array) -> Callable[[slice], Array]:
        # In float64, since centring comes after the product.
        by_row = np.ascontiguousarray(draws.T, dtype=np.float64)
        totals = by_row.sum(axis=0)

        def panel_product(panel: slice) -> Array:
            product = self.X[:, panel].T @ by_row
            product -= np.outer(centre[panel], totals)
            product *= inv_scale[panel, None]
            return np.ascontiguousarray(product.T, dtype=np.float32)

        return panel_product

    def matvec(self, used: Index, centre: Array, coef: Array, rows: Index | None) -> Array:
        # Centring after the product loses digits only in a column that is mostly nonzero.
        full = (centre != 0) & (2 * np.diff(self.X.indptr)[used] > self.n_rows)
        columns = self.X[:, used[~full]]
        result = (columns if rows is None else columns[rows]) @ coef[~full]
        result -= centre[~full] @ coef[~full]
        for k in np.flatnonzero(full):
            values = self.fetch(used[k : k + 1])[0][slice(None) if rows is None else rows]
            result += (values - centre[k]) @ coef[k : k + 1]
        return result


def _recentred(gram: Array, shift: Array) -> Array:
    """From the Gram matrix of [A, 1], return that of [A - shift, 1]."""
    shift = np.append(shift, 0.0)
    change = np.outer(shift, gram[-1] - gram[-1, -1] / 2 * shift)
    return gram - change - change.T
