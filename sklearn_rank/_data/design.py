"""The design matrix of a fit: X after centring, scaling and weighting, none of which copies it."""

import copy
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._core import scan
from .._core.columns import Columns, StreamedColumns
from .._core.gram import gram_of
from .._utils.memory import allocate
from .._utils.statistics import Rows
from .._utils.threads import map_parts, split_range
from .._utils.typing import Array, Index
from .sources import DenseSource, LocalSource, Source
from .sources.source import Combine

# These constants change only speed and memory.
# Columns are streamed only if there are this many rows per column. With fewer, a Gram matrix is
# nearly as large as the columns themselves.
_LEAST_ROWS_TO_STREAM = 16
# All columns are streamed at once if their Gram matrix costs at most this number of passes over X.
# A pass reads them all anyway, and each round of sieving would need a Gram matrix too.
_MOST_GRAM_PASSES = 4

# A column whose centre is this many deviations from 0 is centred before a product is taken, since
# centring afterwards would lose digits.
_FAR_FROM_CENTRE = 1e3


def column_moments(source: Source, rows: Rows) -> tuple[Array, Array]:
    """Return the weighted means and standard deviations, in one pass that also checks X.

    The sums are taken about the heaviest row, so they lose few digits, and the standard deviation
    of a constant column is exactly 0. A column that varies only in its last bit, such as a total of
    shares, counts as constant. Standardising would turn its rounding errors into a feature.
    """
    origin = source.row(int(rows.original(np.argmax(rows.weights))))
    source.require_finite(origin)
    shift, squares = source.moments(rows.on_all_rows(rows.weights / rows.count), origin)
    source.require_finite(squares)
    if squares.min() < 1e-290 and (tiny := (squares < 1e-290) & (shift != 0)).any():
        j = int(np.argmax(tiny))
        raise ValueError(f"Column {j} of X is too small to square; rescale it.{source.naming(j)}")
    mean, std = origin + shift, np.sqrt(np.maximum(squares - shift**2, 0))
    std[std <= np.finfo(float).eps * np.abs(mean)] = 0
    return mean, std


def _signed_gram(centre: Array, deviation: Array, block: LocalSource, weights: Array) -> Array:
    gram = block.gram(np.maximum(weights, 0), centre, deviation)
    if weights.min() < 0:
        gram -= block.gram(np.maximum(-weights, 0), centre, deviation)
    return gram


def _on_standardised(
    function: Callable[..., Any],
    centre: Array,
    inv_scale: Array,
    block: LocalSource,
    has_weight: Array,
    *by_row: Array,
) -> Any:
    rows = np.flatnonzero(has_weight)
    values, position = block.fetch(np.arange(block.n_columns, dtype=np.intp))
    Xt = np.empty((block.n_columns, len(rows)))
    scan.gather(values, rows, position, centre, inv_scale, np.ones(len(rows)), Xt)
    return function(Xt, *(each[rows] for each in by_row))


class Design:
    """The linear operator A = sqrt(weights) * (X - centre) / scale.

    A has the rows of X that have a positive weight, and the `usable` columns of X. A column whose
    scale or deviation is 0 is not usable, and its coefficient stays 0. `deviation` is the root
    mean square of X - centre. `centre` and `deviation` have an entry for every column of X.

    Costs are counted in entries of a dense matrix-vector product.
    """

    def __init__(
        self, source: Source, rows: Rows, centre: Array, deviation: Array, scale: Array
    ) -> None:
        self.source, self.rows = source, rows
        self.centre, self.deviation = centre, deviation
        # The standard deviations. They differ from `deviation` if the columns are not centred.
        self.std = deviation
        self.usable = np.flatnonzero((scale > 0) & (deviation > 0))
        self.n_rows, self.n_columns = rows.count, len(self.usable)
        self.inv_scale = 1 / self.on_usable(scale)
        self.norms = np.sqrt(rows.count) * self.on_usable(deviation) * self.inv_scale
        # The cost of a product with one column that a solver holds in memory.
        self.column_work = min(rows.count, 50 + source.scan_work / source.n_columns)
        distance = np.abs(self.on_usable(centre))
        self._centre_first = bool((distance > _FAR_FROM_CENTRE * self.on_usable(deviation)).any())
        # A working set with more columns than this is streamed. See `allowing_streams`.
        self._stream_above, self._is_streamed = np.inf, False

    @classmethod
    def build(cls, source: Source, rows: Rows, centred: bool, scale: bool | Array) -> "Design":
        """`scale` holds the scales, or is True for the standard deviations, or False for none."""
        mean, std = column_moments(source, rows)
        if not isinstance(scale, np.ndarray):
            scale = std if scale else np.ones_like(std)
        if centred:
            return cls(source, rows, mean, std, scale)
        design = cls(source, rows, np.zeros_like(mean), np.hypot(mean, std), scale)
        design.std = std
        return design

    def __getstate__(self) -> dict[str, Any]:
        """Compiled columns cannot be pickled. A copy makes its own if it needs them."""
        return {name: value for name, value in vars(self).items() if not isinstance(value, Columns)}

    @property
    def sizes(self) -> Array:
        """The typical size of the entries in each usable column of X / scale, before centring."""
        return self.on_usable(np.maximum(np.abs(self.centre), self.deviation)) * self.inv_scale

    def on_usable(self, values: Array) -> Array:
        """Select the usable columns from values that have a last axis for all columns of X."""
        return values if self.n_columns == self.source.n_columns else values[..., self.usable]

    def to_original(self, coef: Array) -> Array:
        """Convert coefficients of A to coefficients of X."""
        if self.n_columns == self.source.n_columns:
            return coef * self.inv_scale
        result = np.zeros((*coef.shape[:-1], self.source.n_columns))
        result[..., self.usable] = coef * self.inv_scale
        return result

    def take(self, index: Index) -> "Design":
        """Return the design with only these columns of A, in ascending order. X is not read."""
        design = copy.copy(self)
        design.usable, design.n_columns = self.usable[index], len(index)
        design.inv_scale, design.norms = self.inv_scale[index], self.norms[index]
        for cached in ("_sparse_copy", "cosines"):
            vars(design).pop(cached, None)
        return design

    def without(self, excluded: Array) -> "Design":
        """Return the design without the columns of X that this mask marks."""
        stay = ~self.on_usable(excluded)
        return self if stay.all() else self.take(np.flatnonzero(stay))

    def streamed(self) -> "Design":
        """Return the same operator, reading X for every product and centring it first."""
        design = copy.copy(self)
        design._sparse_copy, design._centre_first, design._is_streamed = None, True, True
        return design

    def in_memory(self, index: Index) -> "Design":
        """Return the design of a dense copy of these columns of A, in any order."""
        rows = Rows(self.n_rows, None if self.rows.uniform else self.rows.weights)
        X, ones = self.rows.unweighted(self.columns(index)).T, np.ones(len(index))
        deviation = self.norms[index] / np.sqrt(self.n_rows)
        return Design(DenseSource(X), rows, 0 * ones, deviation, ones).streamed()

    def matvec(self, coef: Array) -> Array:
        """Return A @ coef. If `coef` has several rows, so does the result."""
        values = self.source.predict(self.to_original(coef), centre=self.centre)
        return self.rows.weighted(self.rows.take(values).T)

    def rmatvec(self, vector: Array) -> Array:
        """Return A' @ vector."""
        if self._sparse_copy is not None:
            return self._sparse_copy.products(vector)
        vector = self.rows.on_all_rows(self.rows.weighted(vector))
        product = self.on_usable(self.source.rmatvec(vector, self.centre, self._centre_first))
        product *= self.inv_scale
        return product

    def gram(self, factors: Array) -> Array:
        """Return Z' diag(factors) Z, where Z is A followed by the column sqrt(weights)."""
        centre, deviation = self.on_usable(self.centre), self.on_usable(self.deviation)
        function = partial(_signed_gram, centre, deviation)
        rows, inv_scale = self.rows, np.append(self.inv_scale, 1)
        factors = rows.on_all_rows(factors if rows.uniform else factors * rows.weights)
        gram = self.source.map_blocks(function, sum, factors, columns=self.usable)
        return gram * inv_scale * inv_scale[:, None]

    def map_blocks(
        self,
        function: Callable[..., Any],
        combine: Combine,
        *by_row: Array,
        sets: list[Index] | None = None,
    ) -> Any:
        """Call `function(Xt, *vectors)` on each block of rows, and combine the results.

        `Xt` is the transpose of a block of A, without the factor sqrt(weights). The vectors are
        that block's parts of `by_row`. If `sets` of rows are given, each set is one block.
        """
        rows = self.rows
        on_block = partial(_on_standardised, function, self.on_usable(self.centre), self.inv_scale)
        vectors = map(rows.on_all_rows, (np.ones(rows.count, dtype=bool), *by_row))
        if sets is None:
            return self.source.map_blocks(on_block, combine, *vectors, columns=self.usable)
        sets = [rows.original(each) for each in sets]
        return self.source.map_row_sets(on_block, combine, sets, *vectors, columns=self.usable)

    def take_rows(self, rows: Index, more: Array) -> Array:
        """Return the transpose of A[rows] followed by the rows of `more`. `rows` must ascend."""
        values = self.source.take_rows(self.rows.original(rows), self.usable)
        Xt = np.empty((self.n_columns, len(rows) + len(more)))
        own, Xt[:, len(rows) :] = Xt[:, : len(rows)], more.T
        np.subtract(values.T, self.on_usable(self.centre)[:, None], out=own)
        own *= self.inv_scale[:, None]
        own *= self.rows.sqrt_weight[rows]
        return Xt

    def count_sketch(self, factors: Array, positions: Index, height: int) -> Array:
        """Add row i of X - centre, times factors[i], to row positions[i] of a new matrix."""
        factors, positions = map(self.rows.on_all_rows, (factors, positions))
        return self.source.count_sketch(factors, positions, self.centre, height)

    def group_sums(self, groups: Index, height: int) -> Array:
        """Return the transpose of the sums of sqrt(weights) * A over each group of rows."""
        sums = self.on_usable(self.count_sketch(self.rows.weights, groups, height))
        sums *= self.inv_scale
        return sums.T

    @cached_property
    def cosines(self) -> tuple[Array, float]:
        """The cosines between the columns, and a bound on their rounding errors."""
        rows, epsilon = self.rows, np.finfo(float).eps
        # The rounding error of a long sum grows like the square root of its length.
        error = 4 * epsilon * np.sqrt(rows.count)
        if self._sparse_copy is not None:
            # The terms of a dummy are all equal, so their rounding errors do not cancel.
            error += epsilon * self.source.most_density * rows.count / 4
            return gram_of(self._sparse_copy) / self.norms / self.norms[:, None], error
        weights = rows.on_all_rows(rows.weights / rows.count)
        gram = self.source.gram(weights, self.centre, self.deviation)[self.usable][:, self.usable]
        deviation = self.on_usable(self.deviation)
        return gram / deviation / deviation[:, None], error

    def columns(self, index: Index) -> Array:
        """Return these columns of A as the rows of a new array."""
        out, rows = allocate(len(index), self.n_rows), self.rows
        if not len(index):
            return out
        values, position = self.source.fetch(self.usable[index])
        centre, inv_scale = self.centre[self.usable[index]], self.inv_scale[index]

        def gather(at: slice) -> None:
            own = position[at], centre[at], inv_scale[at]
            scan.gather(values, rows.index, *own, rows.sqrt_weight, out[at])

        map_parts(gather, split_range(len(index), min(out.size >> 16, 2 + (out.size >> 25))))
        return out

    def toarray(self) -> Array:
        """Return the transpose of A, for a solver that cannot finish on streamed columns."""
        try:
            return self.columns(np.arange(self.n_columns, dtype=np.intp))
        except MemoryError as error:
            raise MemoryError(
                f"Passes over X cannot finish this fit. {error} Passes also fall short under a "
                "very small tol, on nearly dependent columns, and when nearly all residuals tie."
            ) from None

    @property
    def scan_work(self) -> float:
        """The cost of `rmatvec`."""
        return self.source.scan_work if self._sparse_copy is None else self._sparse_copy.work

    def allowing_streams(self) -> "Design":
        """Return the design for solvers that can read X in every step, in place of holding it."""
        if self._sparse_copy is not None:
            return self
        design = copy.copy(self)
        design._stream_above = self.source.most_held
        return design

    def streams(self, n_columns: int) -> bool:
        """Return whether a working set of this size would be streamed."""
        return self._stream_above < n_columns <= self.n_rows / _LEAST_ROWS_TO_STREAM

    @property
    def all_at_once(self) -> bool:
        """Whether the working set should have all columns from the start."""
        return self.streams(self.n_columns) and self.source.gram_passes <= _MOST_GRAM_PASSES

    def held_columns(self, index: Index) -> Columns:
        """Return these columns of A, in ascending order, in the form that the solvers read."""
        if self.streams(len(index)):
            return StreamedColumns(self.take(index).streamed())
        if self._sparse_copy is not None:
            whole = len(index) == self.n_columns
            return self._sparse_copy if whole else self._sparse_copy.take(index)
        if not self.source.can_compress(self.rows):
            return Columns(self.columns(index))
        return self._compressed(index, *self._densities(index))

    @cached_property
    def _sparse_copy(self) -> Columns | None:
        """All columns, if X is a tall dense array of mostly dummies. Products then skip X."""
        source, everything = self.source, np.arange(self.n_columns, dtype=np.intp)
        is_tall = 0 < self.n_columns <= 2 * self.n_rows
        if self._is_streamed or not (
            is_tall and source.room_for_copy and source.can_compress(self.rows)
        ):
            return None
        common, density = self._densities(everything)
        n_bytes = np.where(density <= source.most_density, 12 * density, 8).sum() * self.n_rows
        if n_bytes > source.room_for_copy:
            return None
        return self._compressed(everything, common, density)

    def _densities(self, index: Index) -> tuple[Array, Array]:
        """Return each column's commonest value, and the share of the rows that have another."""
        original = self.usable[index]
        common, density = self.source.common_values(self.rows, original)
        far = np.abs(common - self.centre[original]) > 3 * self.deviation[original]
        return common, np.where(far, 1.0, density)

    def _compressed(self, index: Index, common: Array, density: Array) -> Columns:
        """Store a column that is mostly one value, such as a dummy, by its other entries alone."""
        thin = density <= self.source.most_density
        dense = self.columns(index[~thin])
        if not thin.any():
            return Columns(dense)
        original, inv_scale = self.usable[index], self.inv_scale[index]
        values, row, start = self.source.differences(self.rows, original[thin], common[thin])
        counts = np.zeros(len(index) + 1, dtype=np.intp)
        counts[1:][thin] = np.diff(start)
        values *= np.repeat(inv_scale, counts[1:])
        if not self.rows.uniform:
            values *= self.rows.sqrt_weight[row]
        position = np.where(thin, -1, np.cumsum(~thin, dtype=np.intp) - 1)
        shift = np.where(thin, (self.centre[original] - common) * inv_scale, 0.0)
        entries = np.cumsum(counts), row.astype(np.intc, copy=False), values
        return Columns(dense, position, *entries, shift, self.rows.sqrt_weight)


class StackedDesign:
    """A block-diagonal design, with one copy of A per output and optional intercept columns.

    It has the attributes and methods of `Design` that sieving uses.
    """

    all_at_once = False

    def __init__(self, design: Any, n_outputs: int, intercept: bool) -> None:
        """`design` is a `Design` or an `OrthogonalisedDesign`."""
        self._design, self._n_outputs, self._intercept = design, n_outputs, intercept
        own = np.append(design.norms, np.full(int(intercept), np.sqrt(design.n_rows)))
        self.norms, self._ones = np.tile(own, n_outputs), design.rows.sqrt_weight[None]
        self.column_work, self.scan_work = design.column_work, n_outputs * design.scan_work

    def streams(self, n_columns: int) -> bool:
        return False

    def rmatvec(self, vector: Array) -> Array:
        parts = []
        for output in vector.reshape(self._n_outputs, -1):
            parts.append(self._design.rmatvec(output))
            if self._intercept:
                parts.append(self._ones @ output)
        return np.concatenate(parts)

    def held_columns(self, index: Index) -> Columns:
        if index[-1] < self._design.n_columns:
            return self._design.held_columns(index)
        ones, everything = Columns(self._ones), np.arange(len(index), dtype=np.intp)
        if len(index) == 1:
            return ones
        return self._design.held_columns(index[:-1]).take(everything, ones)
