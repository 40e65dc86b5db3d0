"""Finding dummy columns, and the factors that they encode, from the values of X alone.

A dummy is a column with exactly two values. It marks the rows where it is nonzero or, if neither
value is 0, where it has the higher one. Successive dummies that mark no common row form a factor.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from .._utils.statistics import Rows
from .._utils.threads import split_range
from .._utils.typing import Index, Matrix
from .design import Design
from .sources import Source

# The number of entries of X that are read at once. This changes only speed and memory.
_BLOCK_ENTRIES = 2**20


def column_blocks(source: Source, rows: Rows, columns: Index) -> Iterator[tuple[Index, Matrix]]:
    """Yield blocks of column numbers, each with a new array `Xt` that holds their values.

    If X is sparse, its columns that are mostly 0 come first, as a CSR array without stored zeros.
    """
    if sparse.issparse(source.X):
        Xt = sparse.csr_array(source.X[:, columns].T)[:, rows.index]
        Xt.eliminate_zeros()
        mostly_zero = Xt.astype(bool) @ rows.weights < rows.count / 2 * (1 - 1e-9)
        yield columns[mostly_zero], Xt[mostly_zero]
        columns = columns[~mostly_zero]
    ones = np.ones(source.n_columns)
    plain = Design(
        source, Rows(rows.n_all, rows.on_all_rows(np.ones(rows.count))), 0 * ones, ones, ones
    )
    for block in split_range(len(columns), 1 + len(columns) * rows.count // _BLOCK_ENTRIES):
        yield columns[block], plain.columns(columns[block])


def find_factors(source: Source, rows: Rows, columns: Index) -> list[dict[int, Index]]:
    """Return the factors among `columns`. Each maps its dummies to the rows that they mark."""
    dummies: dict[int, Index] = {}
    for block, Xt in column_blocks(source, rows, columns):
        if sparse.issparse(Xt):
            for column, start, stop in zip(block, Xt.indptr, Xt.indptr[1:], strict=False):
                if start < stop and not np.ptp(Xt.data[start:stop]):
                    dummies[column] = Xt.indices[start:stop]
            continue
        low, high = Xt.min(axis=1, keepdims=True), Xt.max(axis=1, keepdims=True)
        for k in np.flatnonzero(((Xt == low) ^ (Xt == high)).all(axis=1)):
            dummies[block[k]] = np.flatnonzero(Xt[k] == (high[k, 0] or low[k, 0]))
    factors: list[dict[int, Index]] = []
    factor_of_row = np.zeros(rows.count, dtype=np.intp)
    for column, marked in sorted(dummies.items()):
        if (factor_of_row[marked] == len(factors)).any():
            factors.append({})
        factor_of_row[marked], factors[-1][column] = len(factors), marked
    return factors
