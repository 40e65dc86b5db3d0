"""The interface to X, and what all matrices on this machine share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from ..._core import scan
from ..._utils.threads import map_parts, split_range
from ..._utils.typing import Array, Index, Matrix

# These change only speed and memory.
# The columns of a sketch that are made at a time.
_PANEL_WIDTH = 1024
# The most entries of a sketch that are held at once, where a norm needs whole rows of it.
_SKETCH_ENTRIES = 2**23
# The columns that BLAS adds to a Gram matrix in the time of one pass over X.
_GRAM_COLUMNS_PER_PASS = 50
# A block has about _BLOCK_ENTRIES entries, but at least _LEAST_BLOCK_ROWS rows.
_BLOCK_ENTRIES, _LEAST_BLOCK_ROWS = 10**6, 2048
# The columns that a solver holds may take _HELD_SHARE of the bytes of a dense X, which keeps a
# pass over all columns from being much dearer than one over those. That is raised to _LEAST_ROOM
# bytes, and capped at MOST_ROOM.
_HELD_SHARE, _LEAST_ROOM, MOST_ROOM = 1 / 16, 2**25, 2**30
# The most results of blocks that are combined at once.
FAN_IN = 8

# Takes a block of rows as a local source, and that block's part of each array that goes by row.
BlockFunction = Callable[..., Any]
# Makes one result of those of neighbouring blocks, as `sum` and `np.concatenate` do.
Combine = Callable[[list[Any]], Any]


class Draws(Protocol):
    """A random matrix with one column for each row of X, made on demand in batches of rows."""

    # The number of rows in each batch.
    heights: list[int]

    def batch(self, number: int) -> Array:
        """Return one batch in float32. It is the same in every process."""


class Source(ABC):
    """A matrix that is read but never copied whole or changed. Results are float64."""

    def __init__(self, X: Matrix) -> None:
        self.X = X
        self.n_rows, self.n_columns = X.shape
        # The cost of one pass, in entries of a cached matrix-vector product.
        self.scan_work = 2.0 * self.n_rows * self.n_columns

    @property
    def room(self) -> float:
        """The bytes that held columns may take, where a solver can do without them."""
        return min(max(_HELD_SHARE * self.X.nbytes, _LEAST_ROOM), MOST_ROOM)

    @property
    def most_held(self) -> float:
        """About how many columns fit in `room`."""
        return self.room / (8 * self.n_rows)

    @property
    def gram_passes(self) -> float:
        """The cost of `gram`, in passes."""
        return self.n_columns / _GRAM_COLUMNS_PER_PASS

    @abstractmethod
    def over_rows(
        self,
        function: BlockFunction,
        combine: Combine,
        *by_row: Array,
        columns: Index | None = None,
    ) -> Any:
        """Apply a function to each block of rows, where the block lies, and combine the results.

        The blocks have only `columns` (ascending), if given. Both functions must be picklable,
        and `combine` is also applied to its own results.
        """

    @abstractmethod
    def take_rows(self, rows: Index, columns: Index) -> Array:
        """Return X[rows][:, columns] as a dense array, for rows and columns in ascending order."""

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
    def gram(self, weights: Array, centre: Array, deviation: Array) -> Array:
        """Return Z' diag(weights) Z, where Z is X - centre followed by a column of ones.

        The sums may be taken about another point within `deviation` of the centre, which loses
        hardly any digits, and be moved afterwards.
        """

    @abstractmethod
    def count_sketch(self, factors: Array, positions: Index, centre: Array, height: int) -> Array:
        """Return the rows of X - centre, each times its factor, added up into `height` rows.

        Row i is added to the result's row positions[i].
        """

    @abstractmethod
    def largest_products(self, draws: Draws, centre: Array, gain: Array, final: Array) -> Array:
        """Return each row's largest entry of abs(sketch) * final.

        The sketch is draws @ ((X - centre) * gain), in float32.
        """

    @abstractmethod
    def reduce_products(
        self, draws: Draws, centre: Array, gain: Array, reduce: Callable[[Array], Array]
    ) -> Array:
        """Return `reduce`, which gives one number a row, of the sketch."""

    def predict(self, coef: Array, rows: Index | None = None, centre: Array | None = None) -> Array:
        """Return (X[rows] - centre) @ coef.T. No row number may be negative."""
        used = np.flatnonzero(np.atleast_2d(coef).any(axis=0))
        centre = np.zeros(len(used)) if centre is None else centre[used]
        return self.multiply(used, centre, coef[..., used].T, rows)

    @abstractmethod
    def multiply(self, used: Index, centre: Array, coef: Array, rows: Index | None) -> Array:
        """Return (X[rows][:, used] - centre) @ coef."""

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

    def over_rows(
        self,
        function: BlockFunction,
        combine: Combine,
        *by_row: Array,
        columns: Index | None = None,
    ) -> Any:
        width = self.n_columns if columns is None else len(columns)
        n_blocks = -(-self.n_rows // max(_BLOCK_ENTRIES // max(width, 1), _LEAST_BLOCK_ROWS))
        if n_blocks == 1:
            block = self if width == self.n_columns else type(self)(self.X[:, columns])
            return function(block, *by_row)

        def on_part(at: slice) -> Any:
            own = (values[at] for values in by_row)
            return type(self)(self.X[at]).over_rows(function, combine, *own, columns=columns)

        return combine(map_parts(on_part, split_range(self.n_rows, min(n_blocks, FAN_IN))))

    @abstractmethod
    def sketcher(self, draws: Array, centre: Array, gain: Array) -> Callable[[slice], Array]:
        """Return a function that gives some columns of the sketch."""

    def largest_products(self, draws: Draws, centre: Array, gain: Array, final: Array) -> Array:
        def largest(batch: Array) -> Array:
            sketch = self.sketcher(batch, centre, gain)
            sizes = map_parts(lambda at: scan.largest_sizes(sketch(at), final[at]), self._panels())
            return np.max(sizes, axis=0)

        return self._over_batches(largest, draws)

    def reduce_products(
        self, draws: Draws, centre: Array, gain: Array, reduce: Callable[[Array], Array]
    ) -> Array:
        def reduced(batch: Array) -> Array:
            pieces = split_range(len(batch), 1 + len(batch) * self.n_columns // _SKETCH_ENTRIES)
            sketchers = (self.sketcher(batch[piece], centre, gain) for piece in pieces)
            sketches = (np.hstack(map_parts(each, self._panels())) for each in sketchers)
            return np.concatenate([reduce(sketch) for sketch in sketches])

        return self._over_batches(reduced, draws)

    def _over_batches(self, function: Callable[[Array], Array], draws: Draws) -> Array:
        """Hold at most two batches at once, so that memory does not grow with the cores.

        A wide matrix holds one, and spreads its panels over the threads.
        """
        numbers, at_once = range(len(draws.heights)), 2 if len(self._panels()) <= 2 else 1
        return np.concatenate(map_parts(lambda k: function(draws.batch(k)), numbers, at_once))

    def _panels(self) -> list[slice]:
        return split_range(self.n_columns, -(-self.n_columns // _PANEL_WIDTH))
