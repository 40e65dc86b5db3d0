"""Choosing the factors whose dummies are left unpenalised when intervals are computed."""

import numpy as np

from .._data.design import Design
from .._data.dummies import find_factors
from .._utils.typing import Index

# These change the answer.
# With fewer dummies than this, a factor's categories are common enough for the lasso to select.
_MIN_DUMMIES = 4
# Unrelated rare columns can miss each other by chance. So columns that share no row count as a
# factor only if independent columns would be expected to share at least this number of rows.
_EXPECTED_OVERLAPS = 10


def factor_dummies(design: Design) -> Index:
    """Return the positions, among the usable columns, of the dummies of large factors."""
    columns: list[int] = []
    for factor in find_factors(design.source, design.rows, design.usable):
        sizes = np.array([len(rows) for rows in factor.values()], dtype=float)
        overlaps = (sizes.sum() ** 2 - sizes @ sizes) / (2 * design.rows.count)
        if len(factor) >= _MIN_DUMMIES and overlaps >= _EXPECTED_OVERLAPS:
            columns += factor
    return np.searchsorted(design.usable, columns)
