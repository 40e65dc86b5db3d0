"""X as a NumPy array of any layout, read in place."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..._core import scan
from ..._utils.statistics import Rows
from ..._utils.threads import map_parts, split_range
from ..._utils.typing import Array, Index
from ..sparse_columns import MOST_DENSITY, common_values
from .source import GRAM_COLUMNS_PER_PASS, LocalSource, recentred

# These change only speed and memory. A part of a threaded pass has at least this many entries.
_PART_SIZE = 2**19
# Each part keeps a result of its own until the end, so there are at most this many.
_MOST_PARTS = 16
# The most entries of X that a thread copies at once.
_BLOCK_SIZE = 2**19
# Rows that are added to a Gram matrix at once: at least these, and enough to fill the entries.
# A power of two would crowd the cache.
_GRAM_ROWS, _GRAM_ENTRIES = 1000, 100_000
# It takes this many sparse columns to repay the slower reading of X. Each then costs a Gram matrix
# about this share of a dense one.
_LEAST_SPARSE_COLUMNS, _SPARSE_COLUMN_COST = 50, 0.25


class DenseSource(LocalSource):
    def __init__(self, X: Array) -> None:
        super().__init__(X.view(np.uint8) if X.dtype == bool else X)
        self._blas_ready = X.dtype == np.float64 and (X.flags.c_contiguous or X.flags.f_contiguous)

    def _scan(self, kernel: Callable[[slice, slice], Array]) -> Array:
        """Assemble column sums from parts of the longer axis."""
        n_parts, whole = min(self.X.size // _PART_SIZE, _MOST_PARTS), slice(None)
        if n_parts < 2:
            return kernel(whole, whole)
        n_parts = max(n_parts - n_parts % 2, self.X.size >> 27)
        short_rows = self.X.flags.c_contiguous and self.n_columns < 2048 * n_parts
        if self.n_rows > self.n_columns or short_rows:
            parts = split_range(self.n_rows, n_parts)
            return np.sum(map_parts(lambda rows: kernel(rows, whole), parts), axis=0)
        parts = split_range(self.n_columns, n_parts)
        return np.hstack(map_parts(lambda columns: kernel(whole, columns), parts))

    def moments(self, weights: Array, origin: Array) -> Array:
        return self._scan(lambda i, j: scan.moments(self.X[i, j], weights[i], origin[j], 2))

    def correlate(self, vector: Array, centre: Array, cancels: bool) -> Array:
        if cancels or not self._blas_ready:
            return self._scan(lambda i, j: scan.moments(self.X[i, j], vector[i], centre[j], 1)[0])
        result = self._scan(lambda i, j: scan.product(self.X[i, j], vector[i]))
        result -= vector.sum() * centre
        return result

    def fetch(self, columns: Index) -> tuple[Array, Index]:
        return self.X, columns

    def row(self, index: int) -> Array:
        return self.X[index].astype(float)

    def _row_parts(self, n_rows: int, result_rows: int) -> list[slice]:
        """Split rows among threads, so that all their results are small beside X."""
        worth = min(n_rows * self.n_columns // _PART_SIZE, _MOST_PARTS)
        return split_range(n_rows, min(worth - worth % 2, max(n_rows // (32 * result_rows) * 2, 2)))

    def _dummies(self, weights: Array | None) -> tuple[Array, Array]:
        """Return each column's commonest value, and whether to visit only the other rows."""
        if self.n_columns < _LEAST_SPARSE_COLUMNS:
            return np.zeros(self.n_columns), np.zeros(self.n_columns, dtype=bool)
        rows, columns = Rows(self.n_rows, weights), np.arange(self.n_columns)
        common, density = common_values(self.X, rows, columns)
        thin = density <= MOST_DENSITY
        return common, thin & (thin.sum() >= _LEAST_SPARSE_COLUMNS)

    @cached_property
    def gram_passes(self) -> float:
        saved = (1 - _SPARSE_COLUMN_COST) * self._dummies(None)[1].sum()
        return float(self.n_columns - saved) / GRAM_COLUMNS_PER_PASS

    def gram(self, weights: Array, centre: Array, deviation: Array) -> Array:
        """A dummy column less its commonest value is sparse, even if it was standardised."""
        rows, (common, thin) = np.flatnonzero(weights != 0), self._dummies(weights)
        thin &= np.abs(common - centre) <= deviation
        origin, sparse, dense = np.where(thin, common, centre), *map(np.flatnonzero, (thin, ~thin))
        height, n_sparse = max(_GRAM_ROWS, _GRAM_ENTRIES // self.n_columns), len(sparse)

        def add_up(part: slice) -> Array:
            """The order is: sparse columns, dense columns, ones. Only the upper triangle counts."""
            total, own = np.zeros((self.n_columns + 1, self.n_columns + 1)), rows[part]
            room = np.empty((len(dense) + 1) * min(height, len(own)))
            for start in range(0, len(own), height):
                X, band = self.X, own[start : start + height]
                lines = room[: (len(dense) + 1) * len(band)].reshape(-1, len(band))
                np.sqrt(weights[band], out=lines[-1])
                if n_sparse and X.dtype != np.float64:
                    X, band = X[band].astype(float), np.arange(len(band), dtype=np.intp)
                ones = np.ones(len(dense))
                scan.gather(X, band, dense, origin[dense], ones, lines[-1], lines[:-1])
                total[n_sparse:, n_sparse:] += lines @ lines.T
                if n_sparse:
                    scan.add_sparse_products(X, band, sparse, origin[sparse], lines, total)
            return total

        gram = sum(map_parts(add_up, self._row_parts(len(rows), self.n_columns)))
        if not n_sparse:
            return np.asarray(gram)
        order = np.argsort(np.concatenate([sparse, dense, [self.n_columns]]))
        return recentred((np.triu(gram) + np.triu(gram, 1).T)[order][:, order], centre - origin)

    def count_sketch(self, factors: Array, positions: Index, centre: Array, height: int) -> Array:
        def add_up(part: slice) -> Array:
            total = np.zeros_like(self.X, dtype=float, shape=(height, self.n_columns))
            X, own_factors, own_positions = self.X[part], factors[part], positions[part]
            for at in split_range(len(X), 1 + X.size // _BLOCK_SIZE):
                block = X[at].astype(float, copy=False)
                scan.add_to_sketch(block, own_factors[at], own_positions[at], centre, total)
            return total

        total, *others = map_parts(add_up, self._row_parts(self.n_rows, height))
        for other in others:
            total += other
        return total

    def sketcher(self, draws: Array, centre: Array, gain: Array) -> Callable[[slice], Array]:
        return lambda panel: scan.sketch(self.X[:, panel], draws, centre[panel], gain[panel])

    def _multiply(self, used: Index, coef: Array, rows: Index | None) -> Array:
        X, n_rows = self.X, self.n_rows if rows is None else len(rows)
        # Picking out columns costs several times more an entry than BLAS does.
        whole_rows = rows is None and self._blas_ready and 8 * len(used) > self.n_columns
        if whole_rows:
            padded = np.zeros((self.n_columns, *coef.shape[1:]))
            padded[used] = coef
            return X @ padded
        result = np.empty((n_rows, *coef.shape[1:]))
        zeros, ones = np.zeros(len(used)), np.ones(len(used))
        for at in split_range(n_rows, 1 + n_rows * len(used) // _BLOCK_SIZE):
            band = np.arange(at.start, at.stop) if rows is None else rows[at]
            lines = np.empty((len(used), len(band)))
            band = np.ascontiguousarray(band, dtype=np.intp)
            scan.gather(X, band, used, zeros, ones, np.ones(len(band)), lines)
            result[at] = lines.T @ coef
        return result
