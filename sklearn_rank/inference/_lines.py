"""The standardised columns that a fit adjusts for, seen one block of rows at a time.

A block is an array with one line for each column, on the rows of positive weight and without their
weights. Vectors that go by row have an entry for each of those rows.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from .._core import scan
from .._data.design import Design
from .._data.row_sets import over_row_sets
from .._data.sources import Source
from .._utils.statistics import Rows
from .._utils.typing import Array, Index
from ..penalties import L1


def total(parts: Any) -> Any:
    """Combine the results of blocks: lists are joined, and arrays added, also inside containers."""
    if isinstance(parts[0], tuple):
        return tuple(map(total, zip(*parts, strict=True)))
    if isinstance(parts[0], dict):
        keys = dict.fromkeys(chain(*parts))
        return {key: total([part[key] for part in parts if key in part]) for key in keys}
    return list(chain(*parts)) if isinstance(parts[0], list) else sum(parts)


class Lines(ABC):
    rows: Rows
    count: int

    @abstractmethod
    def over_rows(
        self, function: Callable[..., Any], *by_row: Array, sets: list[Index] | None = None
    ) -> Any:
        """Return the `total` of function(block, *its part of each vector).

        If `sets` are given, the rows of each stay in one block. Otherwise blocks are in order.
        """

    @abstractmethod
    def products(self, values: Array) -> Array:
        """Return lines @ values."""

    @abstractmethod
    def combination(self, coef: Array) -> Array:
        """Return coef @ lines."""

    @abstractmethod
    def fit(self, model: Any, y: Array) -> tuple[Array, float]:
        """Fit an estimator to these columns, and return their coefficients and the intercept."""


class HeldLines(Lines):
    """A few columns that are used many times, as one block in memory."""

    def __init__(self, values: Array, rows: Rows) -> None:
        self._values, self.rows, self.count = values, rows, len(values)

    def over_rows(
        self, function: Callable[..., Any], *by_row: Array, sets: list[Index] | None = None
    ) -> Any:
        return function(self._values, *by_row)

    def products(self, values: Array) -> Array:
        return self._values @ values

    def combination(self, coef: Array) -> Array:
        return coef @ self._values

    def fit(self, model: Any, y: Array) -> tuple[Array, float]:
        model.fit(self._values.T, y, None if self.rows.uniform else self.rows.weights)
        return model.coef_, model.intercept_


def _on_block(
    function: Callable[..., Any],
    centre: Array,
    gain: Array,
    block: Source,
    has_weight: Array,
    *by_row: Array,
) -> Any:
    rows = np.flatnonzero(has_weight)
    values, position = block.fetch(np.arange(block.n_columns, dtype=np.intp))
    lines = np.empty((block.n_columns, len(rows)))
    scan.gather(values, rows, position, centre, gain, np.ones(len(rows)), lines)
    return function(lines, *(each[rows] for each in by_row))


class StreamedLines(Lines):
    """All usable columns of a design. Each pass reads them where X lies, and keeps none."""

    def __init__(self, design: Design) -> None:
        self._design, self.rows, self.count = design, design.rows, len(design.usable)

    def over_rows(
        self, function: Callable[..., Any], *by_row: Array, sets: list[Index] | None = None
    ) -> Any:
        design, rows = self._design, self.rows
        on_block = partial(_on_block, function, design.on_usable(design.centre), design.inv_scale)
        vectors = map(rows.on_all_rows, (np.ones(rows.count, dtype=bool), *by_row))
        if sets is None:
            return design.source.over_rows(on_block, total, *vectors, columns=design.usable)
        sets = [rows.index[each] for each in sets]
        return over_row_sets(design.source, on_block, total, sets, *vectors, columns=design.usable)

    def products(self, values: Array) -> Array:
        design = self._design
        sums = design.source.correlate(self.rows.on_all_rows(values), design.centre, True)
        return design.on_usable(sums) * design.inv_scale

    def combination(self, coef: Array) -> Array:
        design = self._design
        values = design.source.predict(design.to_original(coef), centre=design.centre)
        return values[self.rows.index].T

    def fit(self, model: Any, y: Array) -> tuple[Array, float]:
        design, rows = self._design, self.rows
        weights = np.full(design.source.n_columns, np.inf)
        weights[design.usable] = 1
        is_plain = rows.uniform and rows.count == rows.n_all
        model.set_params(penalty=L1(weights)).fit(
            design.source.X,
            rows.on_all_rows(y),
            None if is_plain else rows.on_all_rows(rows.weights),
        )
        intercept = model.intercept_ + model.coef_ @ design.centre
        return design.on_usable(model.coef_) / design.inv_scale, intercept
