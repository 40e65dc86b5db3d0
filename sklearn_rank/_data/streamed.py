"""The columns of a tall design that are too large to hold: each product is a pass over X."""

from functools import partial

import numpy as np

from .._core.columns import Columns, StreamedColumns
from .._utils.typing import Array, Index
from .design import Design, DesignMatrix
from .sources import LocalSource

# These change only speed and memory.
# Columns are streamed only if there are this many rows for each. Otherwise the matrices of their
# width would be as large, and the solvers that work in passes would soon hand over.
_LEAST_ROWS_PER_COLUMN = 16
# All columns are streamed at once if their Gram matrix costs at most this number of passes. A pass
# reads them all anyway, and each round of a sieve would need a Gram matrix too.
_MOST_GRAM_PASSES = 4


def _signed_gram(centre: Array, deviation: Array, block: LocalSource, weights: Array) -> Array:
    gram = block.gram(np.maximum(weights, 0), centre, deviation)
    if weights.min() < 0:
        gram -= block.gram(np.maximum(-weights, 0), centre, deviation)
    return gram


class Stream:
    """Some columns A of a design, by what the solvers ask of them. They are centred first."""

    def __init__(self, design: Design, index: Index) -> None:
        self._design, self._index, self._rows = design, index, design.rows
        self._source, self._columns = design.source, design.usable[index]
        self._centre, self._gain = design.centre[self._columns], design.inv_scale[index]
        self.n_rows, self.n_columns, self.work = design.rows.count, len(index), design.scan_work

    def take(self, position: Index) -> "Stream":
        return Stream(self._design, self._index[position])

    def toarray(self) -> Array:
        """Return A', for a solver that must hold it."""
        try:
            return self._design.columns(self._index)
        except MemoryError as error:
            raise MemoryError(
                f"Passes over X cannot finish this fit. {error} Passes also fall short under a "
                "very small tol, on nearly dependent columns, and when nearly all residuals tie."
            ) from None

    def project(self, x: Array) -> Array:
        """Return A'x."""
        vector = self._rows.on_all_rows(self._rows.weighted(x))
        products = self._source.correlate(vector, self._design.centre, True)
        return products[self._columns] * self._gain

    def combine(self, coef: Array) -> Array:
        """Return A coef."""
        used = np.flatnonzero(coef)
        gains = (coef * self._gain)[used]
        sums = self._source.multiply(self._columns[used], self._centre[used], gains, None)
        return self._rows.weighted(self._rows.take(sums))

    def gram(self, factors: Array) -> Array:
        """Return Z' diag(factors) Z, where Z is A followed by the roots of the weights."""
        function = partial(_signed_gram, self._centre, self._design.deviation[self._columns])
        rows, gain = self._rows, np.append(self._gain, 1)
        factors = rows.on_all_rows(factors if rows.uniform else factors * rows.weights)
        gram = self._source.over_rows(function, sum, factors, columns=self._columns)
        return gram * gain * gain[:, None]

    def take_rows(self, rows: Index) -> Array:
        """Return A[rows]', for rows in ascending order."""
        values = self._source.take_rows(self._rows.original(rows), self._columns) - self._centre
        values *= self._gain
        values *= self._rows.sqrt_weight[rows, None]
        return values.T

    def group_sums(self, groups: Index, height: int) -> Array:
        """Return the sums of root * A over the rows of each group, with one column a line."""
        weights, groups = map(self._rows.on_all_rows, (self._rows.weights, groups))
        sums = self._source.count_sketch(weights, groups, self._design.centre, height)
        return (sums[:, self._columns] * self._gain).T


class StreamedDesign(DesignMatrix):
    """A design whose working set is held only while it is small beside X."""

    def __init__(self, design: Design) -> None:
        self._design, self.norms, self.column_work = design, design.norms, design.column_work
        self._most_held = design.most_held
        self.all_at_once = self.streams(len(self.norms)) and (
            design.source.gram_passes <= _MOST_GRAM_PASSES
        )

    @property
    def scan_work(self) -> float:
        return self._design.scan_work

    def correlate(self, dual: Array) -> Array:
        return self._design.correlate(dual)

    def streams(self, n_columns: int) -> bool:
        return self._most_held < n_columns <= self._design.rows.count / _LEAST_ROWS_PER_COLUMN

    def held_columns(self, index: Index) -> Columns:
        if self.streams(len(index)):
            return StreamedColumns(Stream(self._design, index))
        return self._design.held_columns(index)
