"""X as the core sees it: centred, scaled and weighted, all implicitly."""

import os
from typing import Protocol

import numpy as np

from .._core import scan
from .._utils.statistics import Rows
from .._utils.threads import map_parts, split_range
from .._utils.typing import Array, Index
from .sources import Source

# Arrays of the working set's size that a solver holds at once.
_WORKING_COPIES = 4


def _physical_memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return np.inf


def column_moments(source: Source, rows: Rows) -> tuple[Array, Array]:
    """Return the weighted means and standard deviations, in one pass that also checks X.

    Deviations from the heaviest row cancel little, and are exactly 0 in a constant column.
    """
    origin = source.row(rows.index[np.argmax(rows.weights)])
    source.require_finite(origin)
    shift, squares = source.moments(rows.on_all_rows(rows.weights / rows.count), origin)
    source.require_finite(squares)
    if squares.min() < 1e-290 and (tiny := (squares < 1e-290) & (shift != 0)).any():
        raise ValueError(f"Column {np.argmax(tiny)} of X is too small to square; rescale it.")
    return origin + shift, np.sqrt(np.maximum(squares - shift**2, 0))


class DesignMatrix(Protocol):
    """All that a sieve asks of the matrix A of its problem."""

    # The norm of each column.
    norms: Array
    # The cost of `correlate`, in entries of a cached matrix-vector product.
    scan_work: float

    def correlate(self, dual: Array) -> Array:
        """Return A' dual."""

    def columns(self, index: Index) -> Array:
        """Return these columns as the rows of a new array."""

    def allocate(self, n_columns: int) -> Array:
        """Return room for this many columns, or raise a MemoryError that gives a remedy."""


class Design:
    """The matrix root(weights) * (X - centre) / scale, on the weighted rows and `usable` columns.

    `deviation` is the root mean square of X - centre. A column of scale or deviation 0 is not
    usable: its coefficient stays 0.
    """

    def __init__(
        self, source: Source, rows: Rows, centre: Array, deviation: Array, scale: Array
    ) -> None:
        self.source, self.rows = source, rows
        self.centre, self.deviation = centre, deviation
        self.usable = np.flatnonzero((scale > 0) & (deviation > 0))
        # The columns' standard deviations, which differ from `deviation` without centring.
        self.spread = deviation
        self._all_usable = len(self.usable) == source.n_columns
        self.gain = 1 / self.on_usable(scale)
        self.norms = np.sqrt(rows.count) * self.on_usable(deviation) * self.gain
        self.scan_work = source.scan_work
        self._cancels = bool(
            (np.abs(self.on_usable(centre)) > 1e3 * self.on_usable(deviation)).any()
        )

    @classmethod
    def build(cls, source: Source, rows: Rows, centred: bool, scale: bool | Array) -> "Design":
        """`scale` is True for the standard deviations, False for none, or the scales."""
        mean, std = column_moments(source, rows)
        if not isinstance(scale, np.ndarray):
            scale = std if scale else np.ones_like(std)
        if centred:
            design = cls(source, rows, mean, std, scale)
        else:
            design = cls(source, rows, np.zeros_like(mean), np.hypot(mean, std), scale)
        design.spread = std
        return design

    def on_usable(self, values: Array) -> Array:
        return values if self._all_usable else values[..., self.usable]

    def to_original(self, coef: Array) -> Array:
        """Return the coefficients of X itself."""
        if self._all_usable:
            return coef * self.gain
        result = np.zeros((*coef.shape[:-1], self.source.n_columns))
        result[..., self.usable] = coef * self.gain
        return result

    def correlate(self, dual: Array) -> Array:
        vector = self.rows.on_all_rows(dual if self.rows.uniform else dual * self.rows.root)
        product = self.on_usable(self.source.correlate(vector, self.centre, self._cancels))
        product *= self.gain
        return product

    def allocate(self, n_columns: int) -> Array:
        needed = 8.0 * _WORKING_COPIES * n_columns * self.rows.count
        if needed > 1e8 and needed > _physical_memory():
            raise MemoryError(
                f"Solving on {n_columns} features of {self.rows.count} rows needs about "
                f"{needed / 1e9:.0f} GB, more than this machine has. Use a larger alpha, and "
                "keep sieve=True."
            )
        return np.empty((n_columns, self.rows.count))

    def columns(self, index: Index) -> Array:
        """Return these columns as the rows of a new array."""
        out = self.allocate(len(index))
        original = self.usable[index]
        values, position = self.source.fetch(original)
        centre, gain = self.centre[original], self.gain[index]

        def gather(at: slice) -> None:
            scan.gather(
                values, self.rows.index, position[at], centre[at], gain[at], self.rows.root, out[at]
            )

        map_parts(gather, split_range(len(index), min(out.size >> 16, 2 + (out.size >> 25))))
        return out


class StackedDesign:
    """One copy of a design for each output, each followed by an intercept column if asked."""

    def __init__(self, design: Design, n_outputs: int, intercept: bool) -> None:
        self._design, self._n_outputs, self._intercept = design, n_outputs, intercept
        own = np.append(design.norms, np.full(int(intercept), np.sqrt(design.rows.count)))
        self._width = len(own)
        self.norms = np.tile(own, n_outputs)
        self.scan_work = n_outputs * design.scan_work

    def allocate(self, n_columns: int) -> Array:
        return self._design.allocate(n_columns)

    def correlate(self, dual: Array) -> Array:
        parts = []
        for output in dual.reshape(self._n_outputs, -1):
            parts.append(self._design.correlate(output))
            if self._intercept:
                parts.append(np.atleast_1d(self._design.rows.root @ output))
        return np.concatenate(parts)

    def columns(self, index: Index) -> Array:
        feature = index % self._width
        real = feature < len(self._design.usable)
        out = self.allocate(len(index))
        out[~real] = self._design.rows.root
        if real.any():
            distinct, repeat = np.unique(feature[real], return_inverse=True)
            out[real] = self._design.columns(distinct)[repeat]
        return out
