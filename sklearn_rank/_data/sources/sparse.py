"""X as a SciPy sparse matrix."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from ..._utils.threads import split_range
from ..._utils.typing import Array, Index, Matrix
from .source import LocalSource, recentred, wrapped_positions

# SciPy adds terms one by one. Summing in blocks of this many rows keeps the rounding small.
_GRAM_ROWS = 2**15
# The cost of a Gram matrix in passes: for reordering the entries, and for each entry in a row.
_GRAM_PASSES, _GRAM_PASSES_PER_ENTRY = 15, 2


class SparseSource(LocalSource):
    """Holds a CSC matrix of float64 without duplicate entries; centring stays implicit."""

    def __init__(self, X: Matrix) -> None:
        X = X.astype(np.float64, copy=False).tocsc()
        if not X.has_canonical_format:
            X = X.copy()
            X.sum_duplicates()
        super().__init__(X)
        self.scan_work = 10.0 * (X.nnz + self.n_columns)
        self.gram_passes = _GRAM_PASSES + _GRAM_PASSES_PER_ENTRY * X.nnz / self.n_rows
        self._transposed = X.T

    def __getstate__(self) -> dict[str, Any]:
        """The transpose is only a view, but a pickle would send its entries to each job again."""
        return vars(self) | {"_transposed": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _transposed=state["X"].T)

    def _column_sums(self, values: Array) -> Array:
        filled = np.flatnonzero(np.diff(self.X.indptr))
        sums = np.zeros(self.n_columns)
        sums[filled] = np.add.reduceat(values, self.X.indptr[filled])
        return sums

    def _deviations(self, weights: Array, origin: Array) -> tuple[Array, Array, Array]:
        """Return each stored entry's weight and deviation, and each column's unstored weight."""
        stored = weights[self.X.indices]
        unstored = weights.sum() - self._column_sums(stored)
        # Rounding must not give a full column a spread, or a constant one would be fitted.
        unstored[self._column_sums((stored != 0).astype(float)) == np.count_nonzero(weights)] = 0
        return stored, self.X.data - np.repeat(origin, np.diff(self.X.indptr)), unstored

    def moments(self, weights: Array, origin: Array) -> Array:
        with np.errstate(invalid="ignore", over="ignore"):
            stored, deviation, unstored = self._deviations(weights, origin)
            stored *= deviation
            first = self._column_sums(stored) - unstored * origin
            return np.array([first, self._column_sums(stored * deviation) + unstored * origin**2])

    def correlate(self, vector: Array, centre: Array, cancels: bool) -> Array:
        if cancels:
            return self.moments(vector, centre)[0]
        return self._transposed @ vector - vector.sum() * centre

    def fetch(self, columns: Index) -> tuple[Array, Index]:
        # SciPy's indexing costs more than a small sieving round.
        first, position = self.X.indptr[columns], np.arange(len(columns))
        counts = self.X.indptr[columns + 1] - first
        entries = np.arange(counts.sum()) + np.repeat(first + counts - np.cumsum(counts), counts)
        values = np.zeros((self.n_rows, len(columns)), order="F")
        values[self.X.indices[entries], np.repeat(position, counts)] = self.X.data[entries]
        return values, position

    def row(self, index: int) -> Array:
        return self.X[[index]].toarray()[0]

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
        return recentred(total, centre - origin)

    def wrap(self, factors: Array, centre: Array, height: int, first: int = 0) -> Array:
        positions = wrapped_positions(factors, height, first)
        entries = factors, positions, np.arange(self.n_rows + 1)
        total = (sparse.csc_array(entries, shape=(height, self.n_rows)) @ self.X).toarray()
        total -= np.outer(np.bincount(positions, factors, height), centre)
        return total

    def sketcher(self, draws: Array, centre: Array, gain: Array) -> Callable[[slice], Array]:
        # In float64, since centring comes after the product.
        by_row = np.ascontiguousarray(draws.T, dtype=np.float64)
        totals = by_row.sum(axis=0)

        def sketch(panel: slice) -> Array:
            product = self.X[:, panel].T @ by_row
            product -= np.outer(centre[panel], totals)
            product *= gain[panel, None]
            return np.ascontiguousarray(product.T, dtype=np.float32)

        return sketch

    def _multiply(self, used: Index, coef: Array, rows: Index | None) -> Array:
        columns = self.X[:, used]
        return (columns if rows is None else columns[rows]) @ coef
