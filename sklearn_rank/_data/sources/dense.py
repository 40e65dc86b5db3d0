"""X as a NumPy array of any layout, read in place."""

from collections.abc import Callable

import numpy as np

from ..._core import scan
from ..._utils.threads import map_parts, split_range
from ..._utils.typing import Array, Index
from .source import LocalSource

# These constants change only speed and memory.
# The fewest entries of X that repay a thread's start, and the most that one call reads before
# Ctrl-C can be heard.
_SMALLEST_PART, _LARGEST_PART = 2**19, 2**27
# The most parts of a pass, since each keeps a result of its own until the end.
_MOST_PARTS = 16
# The most entries of X that a thread copies at once.
_BLOCK_SIZE = 2**19
# Rows that are added to a Gram matrix at once. A power of two would crowd the cache.
_GRAM_ROWS = 2000


class DenseSource(LocalSource):
    def __init__(self, X: Array) -> None:
        super().__init__(X.view(np.uint8) if X.dtype == bool else X)
        self._blas_ready = X.dtype == np.float64 and (X.flags.c_contiguous or X.flags.f_contiguous)

    def _n_parts(self) -> int:
        return max(min(self.X.size // _SMALLEST_PART, _MOST_PARTS), self.X.size // _LARGEST_PART)

    def _scan(self, kernel: Callable[[slice, slice], Array]) -> Array:
        """Assemble column sums from parts of the longer axis.

        Threads pay on large wide matrices, where the passes are most of a fit. Parts of their rows
        would each return a long vector.
        """
        n_parts, whole = self._n_parts(), slice(None)
        if n_parts < 2:
            return kernel(whole, whole)
        if self.n_rows > self.n_columns:
            parts = split_range(self.n_rows, n_parts)
            return np.sum(map_parts(lambda rows: kernel(rows, whole), parts), axis=0)
        parts = split_range(self.n_columns, n_parts)
        return np.hstack(map_parts(lambda columns: kernel(whole, columns), parts))

    def moments(self, weights: Array, origin: Array) -> Array:
        return self._scan(lambda i, j: scan.moments(self.X[i, j], weights[i], origin[j], 2))

    def correlate(self, vector: Array, centre: Array, cancels: bool) -> Array:
        if cancels or not self._blas_ready:
            return self._scan(lambda i, j: scan.moments(self.X[i, j], vector[i], centre[j], 1)[0])
        # BLAS pays on wide matrices in Fortran order, as data frames give them.
        result = self._scan(lambda i, j: scan.product(self.X[i, j], vector[i]))
        result -= vector.sum() * centre
        return result

    def fetch(self, columns: Index) -> tuple[Array, Index]:
        return self.X, columns

    def take_rows(self, rows: Index, columns: Index) -> Array:
        return self.X[rows] if len(columns) == self.n_columns else self.X[np.ix_(rows, columns)]

    def row(self, index: int) -> Array:
        return self.X[index].astype(float)

    def _row_parts(self, n_rows: int, result_rows: int) -> list[slice]:
        """Split rows among threads, so that all their results are small beside X.

        This pays on tall matrices with hundreds of columns, whose Gram matrix is most of a path.
        """
        n_parts = self._n_parts() * n_rows // self.n_rows
        return split_range(n_rows, min(n_parts, max(n_rows // (32 * result_rows) * 2, 2)))

    def gram(self, weights: Array, centre: Array, deviation: Array) -> Array:
        rows, order = np.flatnonzero(weights != 0), self.n_columns + 1
        columns, ones = np.arange(self.n_columns, dtype=np.intp), np.ones(self.n_columns)

        def add_up(part: slice) -> Array:
            total, own = np.zeros((order, order)), rows[part]
            room = np.empty(order * min(_GRAM_ROWS, len(own)))
            for start in range(0, len(own), _GRAM_ROWS):
                band = own[start : start + _GRAM_ROWS]
                roots, size = np.sqrt(weights[band]), order * len(band)
                # The copy keeps the layout of X, since transposing costs as much as the product.
                if abs(self.X.strides[1]) <= abs(self.X.strides[0]):
                    lines = room[:size].reshape(-1, order).T
                    scan.gather_rows(self.X, band, centre, roots, lines.T)
                else:
                    lines = room[:size].reshape(order, -1)
                    scan.gather(self.X, band, columns, centre, ones, roots, lines[:-1])
                    lines[-1] = roots
                total += lines @ lines.T
            return total

        return np.asarray(sum(map_parts(add_up, self._row_parts(len(rows), self.n_columns))))

    def count_sketch(self, factors: Array, positions: Index, centre: Array, height: int) -> Array:
        def add_up(part: slice) -> Array:
            total = np.zeros_like(self.X, dtype=float, shape=(height, self.n_columns))
            scan.add_to_sketch(self.X[part], factors[part], positions[part], centre, total)
            return total

        return np.asarray(sum(map_parts(add_up, self._row_parts(self.n_rows, height))))

    def sketcher(self, draws: Array, centre: Array, gain: Array) -> Callable[[slice], Array]:
        return lambda panel: scan.sketch(self.X[:, panel], draws, centre[panel], gain[panel])

    def multiply(self, used: Index, centre: Array, coef: Array, rows: Index | None) -> Array:
        X, n_rows = self.X, self.n_rows if rows is None else len(rows)
        result = np.empty((n_rows, *coef.shape[1:]))
        # Picking out columns costs several times more an entry than reading them all, which would
        # slow the predictions of a model that keeps many of its features.
        if rows is None and 8 * len(used) > self.n_columns:
            padded, origin = np.zeros((self.n_columns, *coef.shape[1:])), np.zeros(self.n_columns)
            padded[used], origin[used] = coef, centre
            if self._blas_ready and not centre.any():
                return np.matmul(X, padded, out=result)
            if coef.ndim == 1:
                parts = split_range(n_rows, self._n_parts())
                map_parts(lambda at: scan.combine(X[at], origin, padded, result[at]), parts)
                return result

        def fill(at: slice) -> None:
            band = np.arange(at.start, at.stop) if rows is None else rows[at]
            band, lines = (
                np.ascontiguousarray(band, dtype=np.intp),
                np.empty((len(used), len(band))),
            )
            scan.gather(X, band, used, centre, np.ones(len(used)), np.ones(len(band)), lines)
            result[at] = lines.T @ coef

        map_parts(fill, split_range(n_rows, 1 + n_rows * (len(used) + 1) // _BLOCK_SIZE))
        return result
