"""The few operations that a fit needs from X, for dense and for sparse matrices."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from .._core import scan
from .._utils.threads import map_parts, split_range
from .._utils.typing import Array, Index, Matrix

# Entries in one part of a threaded pass, and columns in one panel of a sketch.
_PART_SIZE = 2**19
_PANEL_WIDTH = 1024
_BLOCK_SIZE = 2**21


class Source(ABC):
    """A matrix that is read but never copied whole or changed. Results are float64."""

    def __init__(self, X: Matrix) -> None:
        self.X = X
        self.n_rows, self.n_columns = X.shape
        # The cost of one pass, in entries of a cached matrix-vector product.
        self.scan_work = 2.0 * self.n_rows * self.n_columns

    @abstractmethod
    def moments(self, weights: Array, origin: Array) -> Array:
        """Return the weighted sums of X - origin and of its square."""

    @abstractmethod
    def correlate(self, vector: Array, centre: Array, cancels: bool) -> Array:
        """Return vector @ (X - centre); `cancels` if centring afterwards would lose digits."""

    @abstractmethod
    def fetch(self, columns: Index) -> tuple[Array, Index]:
        """Return a dense array that holds these columns, and their positions in it."""

    @abstractmethod
    def row(self, index: int) -> Array:
        """Return one row."""

    @abstractmethod
    def largest_products(self, draws: Array, centre: Array, gain: Array, final: Array) -> Array:
        """Return each row's largest entry of abs(sketch) * final.

        The sketch is draws @ ((X - centre) * gain), in float32.
        """

    @abstractmethod
    def reduce_products(
        self, draws: Array, centre: Array, gain: Array, reduce: Callable[[Array], Array]
    ) -> Array:
        """Return `reduce`, which gives one number a row, of the sketch."""

    def predict(self, coef: Array) -> Array:
        """Return X @ coef.T, reading only the columns in use."""
        used = np.flatnonzero(np.atleast_2d(coef).any(axis=0))
        return self._multiply(used, coef[..., used].T)

    @abstractmethod
    def _multiply(self, used: Index, coef: Array) -> Array:
        """Return X[:, used] @ coef."""

    def check_finite(self) -> None:
        sums = self.correlate(
            np.full(self.n_rows, 1 / self.n_rows), np.zeros(self.n_columns), False
        )
        self.require_finite(sums)

    def require_finite(self, sums: Array) -> None:
        """Raise an error that names the cause if a column's sum is not finite."""
        if np.isfinite(sums).all():
            return
        bad = np.flatnonzero(~np.isfinite(sums))[:1]
        values, position = self.fetch(bad)
        column = values[:, position[0]]
        if np.isnan(column).any():
            cause = "NaN (a missing value); impute or drop it first"
        elif np.isinf(column).any():
            cause = "infinity; only finite numbers are allowed"
        else:
            cause = "values too large to square; rescale it"
        raise ValueError(f"Input X contains, in column {bad[0]}, {cause}.")


class LocalSource(Source):
    """A matrix on this machine, sketched one panel of columns at a time."""

    @abstractmethod
    def sketcher(self, draws: Array, centre: Array, gain: Array) -> Callable[[slice], Array]:
        """Return a function that gives some columns of the sketch."""

    def largest_products(self, draws: Array, centre: Array, gain: Array, final: Array) -> Array:
        sketch = self.sketcher(draws, centre, gain)
        largest = map_parts(lambda at: scan.largest_sizes(sketch(at), final[at]), self._panels())
        return np.max(largest, axis=0)

    def reduce_products(
        self, draws: Array, centre: Array, gain: Array, reduce: Callable[[Array], Array]
    ) -> Array:
        return reduce(np.hstack(map_parts(self.sketcher(draws, centre, gain), self._panels())))

    def _panels(self) -> list[slice]:
        return split_range(self.n_columns, -(-self.n_columns // _PANEL_WIDTH))


class DenseSource(LocalSource):
    def __init__(self, X: Array) -> None:
        super().__init__(X.view(np.uint8) if X.dtype == bool else X)
        self._blas_ready = X.dtype == np.float64 and (X.flags.c_contiguous or X.flags.f_contiguous)

    def _scan(self, kernel: Callable[[slice, slice], Array]) -> Array:
        """Assemble column sums from parts of the longer axis."""
        n_parts, whole = min(self.X.size // _PART_SIZE, 16), slice(None)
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

    def sketcher(self, draws: Array, centre: Array, gain: Array) -> Callable[[slice], Array]:
        return lambda panel: scan.sketch(self.X[:, panel], draws, centre[panel], gain[panel])

    def _multiply(self, used: Index, coef: Array) -> Array:
        blocks = split_range(self.n_rows, 1 + self.n_rows * len(used) // _BLOCK_SIZE)
        return np.concatenate([self.X[rows, used] @ coef for rows in blocks])


class SparseSource(LocalSource):
    """Holds a CSC matrix of float64 without duplicate entries; centring stays implicit."""

    def __init__(self, X: Matrix) -> None:
        X = X.astype(np.float64, copy=False).tocsc()
        if not X.has_canonical_format:
            X = X.copy()
            X.sum_duplicates()
        super().__init__(X)
        self.scan_work = 10.0 * (X.nnz + self.n_columns)
        self._transposed = X.T

    def __reduce__(self) -> tuple[type, tuple[Matrix]]:
        """The transpose is only a view, but a pickle would send its entries to each job again."""
        return SparseSource, (self.X,)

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

    def _multiply(self, used: Index, coef: Array) -> Array:
        return self.X[:, used] @ coef
