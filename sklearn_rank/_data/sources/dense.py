"""X as a NumPy array of any layout, read in place."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from ..._core import scan
from ..._core.columns import uncommon_entries
from ..._utils.memory_maps import is_mapped
from ..._utils.statistics import Rows
from ..._utils.threads import map_parts, split_range
from ..._utils.typing import Array, Index, Matrix
from .source import Draws, LocalSource, Multiplier, RepeatedDraws

# These constants change only speed and memory.
# A thread's part of a pass has at least _SMALLEST_PART entries, to repay starting the thread,
# and at most _LARGEST_PART, since Ctrl-C is heard only between parts.
_SMALLEST_PART, _LARGEST_PART = 2**19, 2**27
# The most parts of a pass, since each keeps a result of its own until the end.
_MOST_PARTS = 16
# Rows that are added to a Gram matrix at once. A power of two would crowd the cache.
_GRAM_ROWS = 2000
# With fewer rows than this, a dense column is as quick as a sparse one.
_LEAST_ROWS_TO_COMPRESS = 400
# The number of rows from which the commonest value of each column is estimated.
_SAMPLE_ROWS = 63


def _uncommon_block(X: Array, rows: Index, columns: Index, common: Array, by_row: bool) -> Matrix:
    if X.dtype != np.float64:
        X = X[rows[:, None], columns].astype(float)
        rows, columns = (np.arange(size, dtype=np.intp) for size in X.shape)
    entries = uncommon_entries(X, rows, columns, common, by_row)
    return sparse.csr_matrix(entries, (len(rows), len(columns)))


class DenseSource(LocalSource):
    has_cheap_columns = True
    # Sparse storage makes fits on tall tables of dummies up to three times faster.
    most_density = 0.16

    def __init__(self, X: Array) -> None:
        super().__init__(X.view(np.uint8) if X.dtype == bool else X)
        self._blas_ready = X.dtype == np.float64 and (X.flags.c_contiguous or X.flags.f_contiguous)

    @property
    def room_for_copy(self) -> float:  # type: ignore[override]
        """A memory map gets no more than `room`, since its user has little memory to spare."""
        n_bytes = 0.4 * max(self.X.nbytes, min(8 * self.X.size, 1e8))
        return min(n_bytes, self.room) if is_mapped(self.X) else n_bytes

    def _n_parts(self) -> int:
        return max(min(self.X.size // _SMALLEST_PART, _MOST_PARTS), self.X.size // _LARGEST_PART)

    def _scan(self, sums: Callable[[slice, slice], Array]) -> Array:
        """Assemble column sums from parts of the longer axis.

        On large wide matrices these passes are most of a fit. Those are split by columns, since
        each part of the rows would return a long vector.
        """
        n_parts, whole = self._n_parts(), slice(None)
        if n_parts < 2:
            return sums(whole, whole)
        if self.n_rows > self.n_columns:
            parts = split_range(self.n_rows, n_parts)
            return np.sum(map_parts(lambda rows: sums(rows, whole), parts), axis=0)
        parts = split_range(self.n_columns, n_parts)
        return np.hstack(map_parts(lambda columns: sums(whole, columns), parts))

    def moments(self, weights: Array, origin: Array) -> Array:
        return self._scan(lambda i, j: scan.moments(self.X[i, j], weights[i], origin[j], 2))

    def rmatvec(self, vector: Array, centre: Array, centre_first: bool) -> Array:
        if centre_first or not self._blas_ready:
            return self._scan(lambda i, j: scan.moments(self.X[i, j], vector[i], centre[j], 1)[0])
        # BLAS is faster on wide matrices in Fortran order, which is how data frames arrive.
        result = self._scan(lambda i, j: scan.product(self.X[i, j], vector[i]))
        result -= vector.sum() * centre
        return result

    def fetch(self, columns: Index) -> tuple[Array, Index]:
        return self.X, columns

    def take_rows(self, rows: Index, columns: Index) -> Array:
        return self.X[rows] if len(columns) == self.n_columns else self.X[np.ix_(rows, columns)]

    def _row_reader(self, columns: Index) -> Callable[[Index], Matrix]:
        return partial(self.take_rows, columns=columns)

    def _row_parts(self, n_rows: int, result_rows: int) -> list[slice]:
        """Split rows among threads, in so few parts that their results take little memory.

        On tall matrices with hundreds of columns, the Gram matrix is most of a path's cost.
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
                sqrt_weights, size = np.sqrt(weights[band]), order * len(band)
                # The copy keeps the layout of X, since transposing costs as much as the product.
                if abs(self.X.strides[1]) <= abs(self.X.strides[0]):
                    Xt = room[:size].reshape(-1, order).T
                    scan.gather_rows(self.X, band, centre, sqrt_weights, Xt.T)
                else:
                    Xt = room[:size].reshape(order, -1)
                    scan.gather(self.X, band, columns, centre, ones, sqrt_weights, Xt[:-1])
                    Xt[-1] = sqrt_weights
                total += Xt @ Xt.T
            return total

        return np.asarray(sum(map_parts(add_up, self._row_parts(len(rows), self.n_columns))))

    def count_sketch(self, factors: Array, positions: Index, centre: Array, height: int) -> Array:
        def add_up(part: slice) -> Array:
            total = np.zeros_like(self.X, dtype=float, shape=(height, self.n_columns))
            scan.add_to_sketch(self.X[part], factors[part], positions[part], centre, total)
            return total

        return np.asarray(sum(map_parts(add_up, self._row_parts(self.n_rows, height))))

    def multiplier(self, draws: Array, centre: Array, inv_scale: Array) -> Callable[[slice], Array]:
        return lambda panel: scan.sketch(self.X[:, panel], draws, centre[panel], inv_scale[panel])

    def _over_batches(self, function: Callable[[Multiplier, Array], Array], draws: Draws) -> Array:
        if not isinstance(draws, RepeatedDraws):
            return super()._over_batches(function, draws)

        def through_sketch(
            short: Array, centre: Array, inv_scale: Array
        ) -> Callable[[slice], Array]:
            """Sketch one panel at a time, since a whole sketch could be a quarter the size of X."""

            def panel_product(panel: slice) -> Array:
                X = self.X[:, panel]
                sketch = np.zeros_like(X, dtype=float, shape=(short.shape[1], X.shape[1]))
                scan.add_to_sketch(X, draws.factors, draws.positions, centre[panel], sketch)
                return scan.sketch(sketch, short, np.zeros(X.shape[1]), inv_scale[panel])

            return panel_product

        return function(through_sketch, draws.short)

    def matvec(self, used: Index, centre: Array, coef: Array, rows: Index | None) -> Array:
        X, n_rows = self.X, self.n_rows if rows is None else len(rows)
        result = np.empty((n_rows, *coef.shape[1:]))
        # Picking out columns costs several times more per entry than reading them all. So if many
        # are used, multiply by the whole matrix.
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
            band = np.ascontiguousarray(band, dtype=np.intp)
            Xt = np.empty((len(used), len(band)))
            scan.gather(X, band, used, centre, np.ones(len(used)), np.ones(len(band)), Xt)
            result[at] = Xt.T @ coef

        map_parts(fill, split_range(n_rows, 1 + n_rows * (len(used) + 1) // _SMALLEST_PART))
        return result

    def can_compress(self, rows: Rows) -> bool:
        return rows.count >= _LEAST_ROWS_TO_COMPRESS

    def common_values(self, rows: Rows, columns: Index) -> tuple[Array, Array]:
        # Steps of the golden ratio spread the sample evenly over sorted and periodic rows too.
        places = (np.arange(_SAMPLE_ROWS) * 0.6180339887 % 1 * rows.count).astype(np.intp)
        sample = self.X[rows.original(places)[:, None], columns]
        common = np.partition(sample, _SAMPLE_ROWS // 2, axis=0)[_SAMPLE_ROWS // 2]
        return common.astype(float), np.mean(sample != common, axis=0)

    def differences(self, rows: Rows, columns: Index, common: Array) -> tuple[Array, ...]:
        X, n_parts = self.X, 1 + rows.count * len(columns) // (4 * _SMALLEST_PART)
        if X.flags.f_contiguous:
            blocks = map_parts(
                lambda at: _uncommon_block(X.T, columns[at], rows.index, common[at], by_row=True),
                split_range(len(columns), n_parts),
            )
            matrix = sparse.vstack(blocks, "csr").T
        else:
            blocks = map_parts(
                lambda at: _uncommon_block(X, rows.index[at], columns, common, by_row=False),
                split_range(rows.count, n_parts),
            )
            matrix = sparse.vstack(blocks, "csr").tocsc()
        return matrix.data, matrix.indices, matrix.indptr
