"""X as the core sees it: centred, scaled and weighted, all implicitly."""

import copy
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from .._core import scan
from .._core.columns import Columns
from .._core.gram import gram_of
from .._utils.memory import allocate
from .._utils.memory_maps import is_mapped
from .._utils.statistics import Rows
from .._utils.threads import map_parts, split_range
from .._utils.typing import Array, Index
from .sources import Source
from .sparse_columns import (
    MOST_DENSITY,
    MOST_STORED_DENSITY,
    can_be_sparse,
    common_values,
    differences,
)

# A dense X is copied whole into sparse columns if they take at most this share of its bytes. That
# halves the time on large tables of dummies.
_MOST_RESIDENT_SHARE = 0.4
# A column whose centre is _FAR_FROM_CENTRE deviations from 0 is centred before a product, since
# centring afterwards would lose digits.
_FAR_FROM_CENTRE = 1e3


def column_moments(source: Source, rows: Rows) -> tuple[Array, Array]:
    """Return the weighted means and standard deviations, in one pass that also checks X.

    Deviations from the heaviest row cancel little, and are exactly 0 in a constant column.
    """
    origin = source.row(int(rows.original(np.argmax(rows.weights))))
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
    # The cost of a product with one held column. Costs are in entries of a cached dense product.
    column_work: float
    # Whether a working set had better take all columns from the start.
    all_at_once: bool = False

    @property
    def scan_work(self) -> float:
        """The cost of `correlate`."""

    def correlate(self, dual: Array) -> Array:
        """Return A' dual."""

    def held_columns(self, index: Index) -> Columns:
        """Return these columns (ascending) of one output, for a solver to work on."""

    def streams(self, n_columns: int) -> bool:
        """Return whether so many columns would be read from X in each product, and not held."""
        return False


class Design(DesignMatrix):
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
        self.inv_scale = 1 / self.on_usable(scale)
        self.norms = np.sqrt(rows.count) * self.on_usable(deviation) * self.inv_scale
        self.column_work = min(rows.count, 50 + source.scan_work / source.n_columns)
        distance = np.abs(self.on_usable(centre))
        self._cancels = bool((distance > _FAR_FROM_CENTRE * self.on_usable(deviation)).any())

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

    def without(self, excluded: Array) -> "Design":
        """Return the design in which the masked columns of X are not usable either."""
        stay = ~self.on_usable(excluded)
        if stay.all():
            return self
        design = copy.copy(self)
        design.usable, design._all_usable = self.usable[stay], False
        design.inv_scale, design.norms = self.inv_scale[stay], self.norms[stay]
        return design

    def __getstate__(self) -> dict[str, Any]:
        """A copy does without the compiled columns, which cannot be pickled."""
        return {name: value for name, value in vars(self).items() if name != "_resident"}

    @property
    def scan_work(self) -> float:
        return self.source.scan_work if self._resident is None else self._resident.work

    @property
    def most_held(self) -> float:
        """The number of columns beyond which a solver that can work in passes should do so."""
        return np.inf if self._resident is not None else self.source.most_held

    def on_usable(self, values: Array) -> Array:
        return values if self._all_usable else values[..., self.usable]

    def to_original(self, coef: Array) -> Array:
        """Return the coefficients of X itself."""
        if self._all_usable:
            return coef * self.inv_scale
        result = np.zeros((*coef.shape[:-1], self.source.n_columns))
        result[..., self.usable] = coef * self.inv_scale
        return result

    def correlate(self, dual: Array) -> Array:
        if self._resident is not None:
            return self._resident.products(dual)
        vector = self.rows.on_all_rows(self.rows.weighted(dual))
        product = self.on_usable(self.source.correlate(vector, self.centre, self._cancels))
        product *= self.inv_scale
        return product

    def cosines(self) -> tuple[Array, float]:
        """Return the cosines between the columns, and a bound on their rounding errors."""
        rows, epsilon = self.rows, np.finfo(float).eps
        # The errors of a long sum grow with the root of its length. The factor is a margin.
        error = 4 * epsilon * np.sqrt(rows.count)
        if self._resident is not None:
            # A dummy's terms are all alike, so their errors do not cancel.
            error += epsilon * MOST_DENSITY * rows.count / 4
            return gram_of(self._resident) / self.norms / self.norms[:, None], error
        weights = rows.on_all_rows(rows.weights / rows.count)
        gram = self.source.gram(weights, self.centre, self.deviation)[self.usable][:, self.usable]
        deviation = self.on_usable(self.deviation)
        return gram / deviation / deviation[:, None], error

    @cached_property
    def _resident(self) -> Columns | None:
        """All columns, if X is a tall, dense array of mostly dummies: passes then skip it."""
        X = self.source.X
        tall = 0 < len(self.usable) <= 2 * self.rows.count
        if not (tall and isinstance(X, np.ndarray) and can_be_sparse(X, self.rows)):
            return None
        everything = np.arange(len(self.usable), dtype=np.intp)
        common, density = self._densities(everything)
        size = np.where(density <= MOST_DENSITY, 12 * density, 8).sum() * self.rows.count
        if size > _MOST_RESIDENT_SHARE * max(X.nbytes, min(8 * X.size, 1e8)):
            return None
        # Whoever maps a file has no memory to spare for it.
        if is_mapped(X) and size > self.source.room:
            return None
        return self._fetch(everything, common, density <= MOST_DENSITY)

    def _densities(self, index: Index) -> tuple[Array, Array]:
        original = self.usable[index]
        common, density = common_values(self.source.X, self.rows, original)
        far = np.abs(common - self.centre[original]) > 3 * self.deviation[original]
        return common, np.where(far, 1.0, density)

    def held_columns(self, index: Index) -> Columns:
        if self._resident is not None:
            whole = len(index) == len(self.usable)
            return self._resident if whole else self._resident.take(index)
        if not can_be_sparse(self.source.X, self.rows):
            return Columns(self.columns(index))
        common, density = self._densities(index)
        most = MOST_STORED_DENSITY if sparse.issparse(self.source.X) else MOST_DENSITY
        return self._fetch(index, common, density <= most)

    def _fetch(self, index: Index, common: Array, thin: Array) -> Columns:
        """`thin` marks the columns to hold sparsely."""
        dense = self.columns(index[~thin])
        if not thin.any():
            return Columns(dense)
        original, gain, root = self.usable[index], self.inv_scale[index], self.rows.sqrt_weight
        values, row, start = differences(self.source.X, self.rows, original[thin], common[thin])
        counts = np.zeros(len(index) + 1, dtype=np.intp)
        counts[1:][thin] = np.diff(start)
        values *= np.repeat(gain, counts[1:])
        if not self.rows.uniform:
            values *= root[row]
        line = np.where(thin, -1, np.cumsum(~thin, dtype=np.intp) - 1)
        shift = np.where(thin, (self.centre[original] - common) * gain, 0.0)
        row = row.astype(np.intc, copy=False)
        return Columns(dense, line, np.cumsum(counts), row, values, shift, root)

    def columns(self, index: Index) -> Array:
        """Return these columns as the rows of a new array."""
        out = allocate(len(index), self.rows.count)
        if not len(index):
            return out
        original = self.usable[index]
        values, position = self.source.fetch(original)
        centre, gain = self.centre[original], self.inv_scale[index]

        def gather(at: slice) -> None:
            scan.gather(
                values,
                self.rows.index,
                position[at],
                centre[at],
                gain[at],
                self.rows.sqrt_weight,
                out[at],
            )

        map_parts(gather, split_range(len(index), min(out.size >> 16, 2 + (out.size >> 25))))
        return out


class StackedDesign(DesignMatrix):
    """One copy of a design for each output, each followed by an intercept column if asked."""

    def __init__(self, design: Design, n_outputs: int, intercept: bool) -> None:
        self._design, self._n_outputs, self._intercept = design, n_outputs, intercept
        own = np.append(design.norms, np.full(int(intercept), np.sqrt(design.rows.count)))
        self.norms, self._ones = np.tile(own, n_outputs), design.rows.sqrt_weight[None]
        self.column_work = design.column_work

    @property
    def scan_work(self) -> float:
        return self._n_outputs * self._design.scan_work

    def correlate(self, dual: Array) -> Array:
        parts = []
        for output in dual.reshape(self._n_outputs, -1):
            parts.append(self._design.correlate(output))
            if self._intercept:
                parts.append(self._ones @ output)
        return np.concatenate(parts)

    def held_columns(self, index: Index) -> Columns:
        if index[-1] < len(self._design.usable):
            return self._design.held_columns(index)
        ones = Columns(self._ones)
        if len(index) == 1:
            return ones
        return self._design.held_columns(index[:-1]).take(
            np.arange(len(index), dtype=np.intp), ones
        )
