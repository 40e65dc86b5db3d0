"""Finding the dummies of a factor among the columns, from their values alone."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from .._data.design import Design
from .._utils.threads import split_range
from .._utils.typing import Index

# These constants change the answer.
# A factor with fewer dummies has levels that are common enough for selection to find.
_FEWEST_DUMMIES = 4
# Unrelated rare columns can miss each other by chance. Columns that share no row are a factor if
# independent ones would have shared at least _EXPECTED_OVERLAPS.
_EXPECTED_OVERLAPS = 10
# This changes only speed and memory: the entries that are read at once.
_BLOCK_ENTRIES = 2**22


def _dummies(design: Design) -> Iterator[tuple[int, Index]]:
    """Yield each usable column of two values, and the rows where it has the higher one."""
    source, index = design.source, design.rows.index
    if sparse.issparse(source.X):
        X = source.X[index][:, design.usable].tocsc()
        X.eliminate_zeros()
        for j in range(X.shape[1]):
            stored = slice(X.indptr[j], X.indptr[j + 1])
            if np.ptp(X.data[stored]) == 0:
                yield j, X.indices[stored]
        return
    count = len(design.usable)
    for block in split_range(count, 1 + count * source.n_rows // _BLOCK_ENTRIES):
        values, position = source.fetch(design.usable[block])
        values = values[np.ix_(index, position)]
        high = values == values.max(axis=0)
        for k in np.flatnonzero((high | (values == values.min(axis=0))).all(axis=0)):
            yield block.start + int(k), np.flatnonzero(high[:, k])


def factor_dummies(design: Design) -> Index:
    """Return the usable columns that lie in runs of dummies with no row in common."""
    n = design.rows.count
    runs: list[dict[int, int]] = [{}]
    run_of_row = np.full(n, -1)
    for column, rows in _dummies(design):
        if (run_of_row[rows] == len(runs)).any():
            runs.append({})
        run_of_row[rows], runs[-1][column] = len(runs), len(rows)

    def is_factor(run: dict[int, int]) -> bool:
        overlaps = (sum(run.values()) ** 2 - sum(size**2 for size in run.values())) / (2 * n)
        return len(run) >= _FEWEST_DUMMIES and overlaps >= _EXPECTED_OVERLAPS

    return np.array([column for run in filter(is_factor, runs) for column in run], dtype=np.intp)
