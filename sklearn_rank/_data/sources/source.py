"""The operations that a fit needs from X, and what all matrices on this machine share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from ..._core import scan
from ..._utils.statistics import Rows
from ..._utils.threads import map_parts, split_range
from ..._utils.typing import Array, Index, Matrix

# These constants change only speed and memory.
# Products with simulated gradients are taken for this many columns of X at a time.
_PANEL_WIDTH = 1024
# The most entries of such a product that are held at once, if a norm needs whole rows of it.
_PRODUCT_ENTRIES = 2**23
# Draws are made in batches of about this number of entries, which bounds their memory.
_BATCH_ENTRIES = 2**23
# The fewest draws in a batch, since each batch costs a pass over X.
_LEAST_BATCH = 25
# The columns that BLAS adds to a Gram matrix in the time of one pass over X.
_GRAM_COLUMNS_PER_PASS = 50
# A block has about _BLOCK_ENTRIES entries, but at least _LEAST_BLOCK_ROWS rows.
_BLOCK_ENTRIES, _LEAST_BLOCK_ROWS = 10**6, 2048
# The columns that a solver holds in memory may take _HELD_SHARE of the bytes of a dense X, but at
# least _LEAST_ROOM bytes and at most MOST_ROOM. Beyond that they are read from X in every step.
_HELD_SHARE, _LEAST_ROOM, MOST_ROOM = 1 / 16, 2**25, 2**30
# The most results of blocks that are combined at once.
FAN_IN = 8

# Its arguments are a block of rows as a local source, and the same rows of some vectors.
BlockFunction = Callable[..., Any]
# Combines the results of neighbouring blocks, as `sum` and `np.concatenate` do.
Combine = Callable[[list[Any]], Any]
# A function like `LocalSource.multiplier`.
Multiplier = Callable[[Array, Array, Array], Callable[[slice], Array]]


class Draws(Protocol):
    """A random matrix with one column for each row of X, made on demand in batches of rows."""

    # The number of rows in each batch.
    heights: list[int]

    def batch(self, number: int) -> Array:
        """Return one batch in float32. It is the same in every process."""


def split_draws(n_draws: int, n_rows: int, n_outputs: int = 1) -> list[slice]:
    """Return the batches of `n_draws` draws, each of which has `n_outputs` vectors."""
    size = max(_BATCH_ENTRIES // (n_rows * n_outputs), -(-_LEAST_BATCH // n_outputs))
    return split_range(n_draws, -(-n_draws // size))


class RepeatedDraws:
    """Draws in which row i of X gets the entry positions[i] of a short draw, times factors[i].

    Their product with X equals the product of the short draws with a count sketch of X.
    """

    def __init__(self, short: Array, factors: Array, positions: Index) -> None:
        self.short, self.factors, self.positions = short, factors, positions
        self._batches = split_draws(len(short), len(positions))
        self.heights = [batch.stop - batch.start for batch in self._batches]

    def batch(self, number: int) -> Array:
        repeated = self.short[self._batches[number]].take(self.positions, axis=1)
        repeated *= self.factors.astype(np.float32)
        return repeated


class Source(ABC):
    """A matrix that is read but never copied whole or changed. Results are float64."""

    # Whether X is on this machine, so that reading a few rows of it is cheap.
    is_local = True
    # Whether a column can be read as a dense vector at about the cost of a product with it.
    has_cheap_columns = False
    # A column is stored sparsely if at most this share of its rows differ from its commonest value.
    most_density = 0.0
    # The bytes that a sparse copy of the whole matrix may take.
    room_for_copy = 0.0
    # The labels of a data frame's columns, for errors.
    labels: list[Any] | None = None
    # For a Dask collection, the `RowOrder` with which y must agree.
    order: Any = None

    def __init__(self, X: Matrix) -> None:
        self.X = X
        self.n_rows, self.n_columns = X.shape
        # The cost of one pass over X, in entries of a matrix-vector product that fits the cache.
        self.scan_work = 2.0 * self.n_rows * self.n_columns

    @property
    def room(self) -> float:
        """The bytes of columns that a solver may hold, if it could stream them instead."""
        return min(max(_HELD_SHARE * self.X.nbytes, _LEAST_ROOM), MOST_ROOM)

    @property
    def most_held(self) -> float:
        """The approximate number of columns that fit in `room`."""
        return self.room / (8 * self.n_rows)

    @property
    def gram_passes(self) -> float:
        """The cost of `gram`, in passes over X."""
        return self.n_columns / _GRAM_COLUMNS_PER_PASS

    def matrix(self, rows: Index | None = None) -> Matrix:
        """Return X, or some of its rows, for a splitter or a scorer.

        Unless X is local, the rows must be in ascending order.
        """
        return self.X if rows is None else self.X[rows]

    def take(self, rows: Index | slice) -> "Source":
        """Return a source of the same kind that has only these rows."""
        return type(self)(self.X[rows])

    @abstractmethod
    def map_blocks(
        self, function: BlockFunction, combine: Combine, *by_row: Array, columns: Index
    ) -> Any:
        """Apply a function to each block of rows, where it is stored, and combine the results.

        The blocks have only `columns`, which ascend. Both functions must be picklable, and
        `combine` is also applied to its own results.
        """

    @abstractmethod
    def map_row_sets(
        self,
        function: BlockFunction,
        combine: Combine,
        sets: list[Index],
        *by_row: Array,
        columns: Index,
    ) -> Any:
        """Do as `map_blocks` does, with one block for each set of row numbers."""

    @abstractmethod
    def take_rows(self, rows: Index, columns: Index) -> Array:
        """Return X[rows][:, columns] as a dense array, for rows and columns in ascending order."""

    @abstractmethod
    def moments(self, weights: Array, origin: Array) -> Array:
        """Return the weighted sums of X - origin and of its square."""

    @abstractmethod
    def rmatvec(self, vector: Array, centre: Array, centre_first: bool) -> Array:
        """Return vector @ (X - centre). `centre_first` is slower, but loses no digits."""

    @abstractmethod
    def fetch(self, columns: Index) -> tuple[Array, Index]:
        """Return a dense array that holds these columns, and their positions in it."""

    def row(self, index: int) -> Array:
        """Return one row."""
        return self.take_rows(np.array([index]), np.arange(self.n_columns))[0].astype(float)

    @abstractmethod
    def gram(self, weights: Array, centre: Array, deviation: Array) -> Array:
        """Return Z' diag(weights) Z, where Z is X - centre followed by a column of ones.

        A source may take the sums about any point within `deviation` of the centre, and correct
        them afterwards. That loses hardly any digits.
        """

    @abstractmethod
    def count_sketch(self, factors: Array, positions: Index, centre: Array, height: int) -> Array:
        """Return the rows of X - centre, each times its factor, added up into `height` rows.

        Row i is added to the result's row positions[i].
        """

    @abstractmethod
    def largest_products(
        self, draws: Draws, centre: Array, inv_scale: Array, factors: Array
    ) -> Array:
        """Return the largest entry in each row of abs(P) * factors.

        P is the product draws @ ((X - centre) * inv_scale), in float32.
        """

    @abstractmethod
    def reduce_products(
        self, draws: Draws, centre: Array, inv_scale: Array, reduce: Callable[[Array], Array]
    ) -> Array:
        """Return reduce(P), where P is as above and `reduce` gives one number per row."""

    def predict(self, coef: Array, rows: Index | None = None, centre: Array | None = None) -> Array:
        """Return (X[rows] - centre) @ coef.T. No row number may be negative."""
        used = np.flatnonzero(np.atleast_2d(coef).any(axis=0))
        centre = np.zeros(len(used)) if centre is None else centre[used]
        return self.matvec(used, centre, coef[..., used].T, rows)

    @abstractmethod
    def matvec(self, used: Index, centre: Array, coef: Array, rows: Index | None) -> Array:
        """Return (X[rows][:, used] - centre) @ coef."""

    def can_compress(self, rows: Rows) -> bool:
        """Return whether it can pay to store columns sparsely, by the next two methods."""
        return False

    def common_values(self, rows: Rows, columns: Index) -> tuple[Array, Array]:
        """Estimate each column's commonest value, and the share of the rows that have another."""
        raise NotImplementedError

    def differences(self, rows: Rows, columns: Index, common: Array) -> tuple[Array, ...]:
        """Return X[rows, columns] - common, as the data, indices and indptr of a CSC matrix."""
        raise NotImplementedError

    def check_finite(self) -> None:
        sums = self.rmatvec(np.full(self.n_rows, 1 / self.n_rows), np.zeros(self.n_columns), False)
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
        raise ValueError(f"Input X contains, in column {bad[0]}, {cause}.{self.naming(bad[0])}")

    def naming(self, column: int) -> str:
        """Return the sentence that follows an error about a column, if that has a label."""
        return "" if self.labels is None else f" That is the column {self.labels[column]!r}."


class LocalSource(Source):
    """A matrix on this machine. Threads share its blocks of rows, or its panels of columns."""

    def map_blocks(
        self, function: BlockFunction, combine: Combine, *by_row: Array, columns: Index
    ) -> Any:
        block_rows = max(_BLOCK_ENTRIES // max(len(columns), 1), _LEAST_BLOCK_ROWS)
        if (n_blocks := -(-self.n_rows // block_rows)) == 1:
            block = self if len(columns) == self.n_columns else type(self)(self.X[:, columns])
            return function(block, *by_row)

        def on_part(at: slice) -> Any:
            own = (values[at] for values in by_row)
            return self.take(at).map_blocks(function, combine, *own, columns=columns)

        return combine(map_parts(on_part, split_range(self.n_rows, min(n_blocks, FAN_IN))))

    def map_row_sets(
        self,
        function: BlockFunction,
        combine: Combine,
        sets: list[Index],
        *by_row: Array,
        columns: Index,
    ) -> Any:
        read = self._row_reader(columns)

        def on_sets(own: list[Index]) -> Any:
            if len(own) == 1:
                return function(type(self)(read(own[0])), *(values[own[0]] for values in by_row))
            return combine(map_parts(on_sets, [own[at] for at in split_range(len(own), FAN_IN)]))

        return on_sets(sets)

    @abstractmethod
    def _row_reader(self, columns: Index) -> Callable[[Index], Matrix]:
        """Return a function that quickly gives any rows of these columns."""

    @abstractmethod
    def multiplier(self, draws: Array, centre: Array, inv_scale: Array) -> Callable[[slice], Array]:
        """Return a function that gives a panel of columns of draws @ ((X - centre) * inv_scale)."""

    def largest_products(
        self, draws: Draws, centre: Array, inv_scale: Array, factors: Array
    ) -> Array:
        def largest(multiplier: Multiplier, batch: Array) -> Array:
            product = multiplier(batch, centre, inv_scale)
            sizes = map_parts(
                lambda at: scan.largest_sizes(product(at), factors[at]), self._panels()
            )
            return np.max(sizes, axis=0)

        return self._over_batches(largest, draws)

    def reduce_products(
        self, draws: Draws, centre: Array, inv_scale: Array, reduce: Callable[[Array], Array]
    ) -> Array:
        def reduced(multiplier: Multiplier, batch: Array) -> Array:
            pieces = split_range(len(batch), 1 + len(batch) * self.n_columns // _PRODUCT_ENTRIES)
            by_panel = (multiplier(batch[piece], centre, inv_scale) for piece in pieces)
            products = (np.hstack(map_parts(each, self._panels())) for each in by_panel)
            return np.concatenate([reduce(product) for product in products])

        return self._over_batches(reduced, draws)

    def _over_batches(self, function: Callable[[Multiplier, Array], Array], draws: Draws) -> Array:
        """Hold at most two batches at once, so that memory does not grow with the cores.

        For a wide matrix only one batch is held, and the threads share its panels.
        """
        numbers, at_once = range(len(draws.heights)), 2 if len(self._panels()) <= 2 else 1
        parts = map_parts(lambda k: function(self.multiplier, draws.batch(k)), numbers, at_once)
        return np.concatenate(parts)

    def _panels(self) -> list[slice]:
        return split_range(self.n_columns, -(-self.n_columns // _PANEL_WIDTH))
