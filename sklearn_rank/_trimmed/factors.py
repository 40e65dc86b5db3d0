"""Keeping the rare categories of a factor from being trimmed away.

A category with few rows and a large effect looks like a few outliers. Once they are trimmed,
nothing pulls its coefficient back. What tells the two apart is that the rows of a category are off
by the same amount.
"""

import numpy as np
from scipy.special import bdtrc

from .._utils.statistics import sorted_median
from .._utils.typing import Array, Index

# The expected number of categories in a data set whose outliers agree by chance, and so pass for an
# effect. It changes the answer: more would let wide 0/1 data hide their outliers.
_CHANCE_CATEGORIES = 0.2


class Categories:
    """The sets of rows, from two to half of all, that the model can shift on their own."""

    def __init__(self, indicators: dict[int, Index], n_rows: int) -> None:
        self._members: list[Index] = []
        # Adjacent indicators without a common row are taken for one factor. The rows that none of
        # them marks are its reference category.
        covered, previous = np.zeros(n_rows, dtype=bool), -1
        for column, rows in indicators.items():
            if column != previous + 1 or covered[rows].any():
                self._add(np.flatnonzero(~covered), n_rows)
                covered[:] = False
            self._add(rows, n_rows)
            covered[rows], previous = True, column
        self._add(np.flatnonzero(~covered), n_rows)
        self._sizes = np.array([len(rows) for rows in self._members], dtype=np.intp)
        self._rows = np.concatenate([np.empty(0, dtype=np.intp), *self._members])

    def __len__(self) -> int:
        return len(self._members)

    def _add(self, rows: Index, n_rows: int) -> None:
        if 2 <= len(rows) <= n_rows / 2:
            self._members.append(rows)

    def restore(self, used: Array, errors: Array, cutoff: float) -> Array:
        """Return the mask `used`, mended in each category that has lost most of its rows.

        If most of them lie within `cutoff` of their median error, those are the ones to use.
        """
        if not self._members:
            return used
        counts = np.add.reduceat(used[self._rows], self._sizes.cumsum() - self._sizes, dtype=int)
        used = used.copy()
        for k in np.flatnonzero(2 * counts <= self._sizes):
            rows = self._members[k]
            shift = sorted_median(np.sort(errors[rows]))
            agree = np.abs(errors[rows] - shift) <= cutoff
            n_agreeing = np.count_nonzero(agree)
            if 2 * n_agreeing <= len(rows) or 2 * np.count_nonzero(used[rows]) > len(rows):
                continue
            alike = ~used & (np.abs(errors - shift) <= cutoff)
            alike[rows] = False
            rate = (np.count_nonzero(alike) + 1) / (len(errors) - len(rows) + 1)
            chance = bdtrc(n_agreeing - 1, len(rows), rate)
            if chance * len(self._members) <= _CHANCE_CATEGORIES:
                used[rows] = agree
        return used
