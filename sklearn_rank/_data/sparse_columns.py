"""Holding columns sparsely: those of a sparse X, and the dummies of a dense one.

A column that mostly takes one value is stored as its differences from that value. This also covers
dummies that have been standardised.
"""

import numpy as np
from scipy import sparse

from .._core.columns import uncommon_entries
from .._utils.statistics import Rows
from .._utils.threads import map_parts, split_range
from .._utils.typing import Array, Index, Matrix

# These change only the speed.
# A column is held sparsely if at most this share of its rows differ from its common value. That
# makes fits on tall tables of dummies up to three times faster.
MOST_DENSITY = 0.16
# That share for a sparse X such as text, whose columns would overflow the cache if dense.
MOST_STORED_DENSITY = 0.3
# With fewer rows, a dense column is as quick.
_LEAST_ROWS = 400
# The rows of a dense X that are looked at to find the common values.
_SAMPLE_ROWS = 63
# Entries of X that one thread reads at a time.
_BLOCK_SIZE = 2**21


def can_be_sparse(X: Matrix, rows: Rows) -> bool:
    return sparse.issparse(X) or (isinstance(X, np.ndarray) and rows.count >= _LEAST_ROWS)


def common_values(X: Matrix, rows: Rows, columns: Index) -> tuple[Array, Array]:
    """Return each column's common value, and about what share of the rows differ from it."""
    if sparse.issparse(X):
        return np.zeros(len(columns)), (X.indptr[columns + 1] - X.indptr[columns]) / X.shape[0]
    # Steps of the golden ratio spread the sample over sorted and periodic rows alike.
    places = (np.arange(_SAMPLE_ROWS) * 0.6180339887 % 1 * rows.count).astype(np.intp)
    sample = X[rows.original(places)[:, None], columns]
    common = np.partition(sample, _SAMPLE_ROWS // 2, axis=0)[_SAMPLE_ROWS // 2]
    return common.astype(float), np.mean(sample != common, axis=0)


def differences(X: Matrix, rows: Rows, columns: Index, common: Array) -> tuple[Array, ...]:
    """Return X[rows, columns] - common, as the values, rows and starts of a CSC matrix."""
    if sparse.issparse(X):
        return _entries_on_rows(X, rows, columns)
    n_parts = 1 + rows.count * len(columns) // _BLOCK_SIZE
    if X.flags.f_contiguous:
        blocks = map_parts(
            lambda at: _uncommon_block(X.T, columns[at], rows.index, common[at], by_row=True),
            split_range(len(columns), n_parts),
        )
        matrix = sparse.vstack(blocks, "csr").T
    else:
        blocks = map_parts(
            lambda at: _uncommon_block(X, rows.index[at], columns, common, by_row=False),
            split_range(rows.count, n_parts),
        )
        matrix = sparse.vstack(blocks, "csr").tocsc()
    return matrix.data, matrix.indices, matrix.indptr


def _uncommon_block(X: Array, rows: Index, columns: Index, common: Array, by_row: bool) -> Matrix:
    if X.dtype != np.float64:
        X = X[rows[:, None], columns].astype(float)
        rows, columns = (np.arange(size, dtype=np.intp) for size in X.shape)
    entries = uncommon_entries(X, rows, columns, common, by_row)
    return sparse.csr_matrix(entries, (len(rows), len(columns)))


def stored_entries(X: Matrix, columns: Index) -> tuple[Array, Index, Index]:
    """Return the values, rows and starts of some columns of a CSC matrix.

    SciPy's indexing costs more than a small sieving round.
    """
    first = X.indptr[columns]
    counts = X.indptr[columns + 1] - first
    start = np.append(0, np.cumsum(counts))
    entries = np.arange(start[-1]) + np.repeat(first - start[:-1], counts)
    return X.data[entries], X.indices[entries], start


def _entries_on_rows(X: Matrix, rows: Rows, columns: Index) -> tuple[Array, ...]:
    values, row, start = stored_entries(X, columns)
    if rows.count == rows.n_all:
        return values, row, start
    row = rows.on_all_rows(np.arange(1, rows.count + 1))[row] - 1
    present = row >= 0
    return values[present], row[present], np.append(0, np.cumsum(present))[start]
