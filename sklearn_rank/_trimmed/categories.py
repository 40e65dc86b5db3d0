"""Keeping the rare categories of a factor from being trimmed away.

A category with few rows and a large effect looks like a few outliers. Once they are trimmed,
nothing pulls its coefficient back. What tells the two apart is that the rows of a category are off
by the same amount.
"""

import numpy as np
from scipy.special import bdtrc

from .._utils.statistics import sorted_median
from .._utils.typing import Array, Index

# The expected number of categories in a data set whose outliers agree by chance, and so are taken
# for an effect. It changes the answer: a larger value would let wide 0/1 data hide their outliers.
_CHANCE_CATEGORIES = 0.2


class Categories:
    """The categories that have from two to half of all rows, given the result of `find_factors`."""

    def __init__(self, factors: list[dict[int, Index]], n_rows: int) -> None:
        members: list[Index] = []
        for factor in factors:
            # The rows that no dummy marks are the factor's reference category.
            is_reference = np.ones(n_rows, dtype=bool)
            is_reference[np.concatenate([*factor.values()])] = False
            members += [*factor.values(), np.flatnonzero(is_reference)]
        self._members = [rows for rows in members if 2 <= len(rows) <= n_rows / 2]
        self._sizes = np.array([len(rows) for rows in self._members], dtype=np.intp)
        self._rows = np.concatenate([np.empty(0, dtype=np.intp), *self._members])

    def __len__(self) -> int:
        return len(self._members)

    def restore(self, used: Array, errors: Array, cutoff: float) -> Array:
        """Return the mask `used`, corrected in each category that has lost most of its rows.

        If most of its rows lie within `cutoff` of their median error, and a binomial test shows
        that this is no coincidence, then those rows are used.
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
