"""Passes over chosen sets of rows, such as whole clusters, wherever those rows lie in X."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from .._utils.threads import map_parts, split_range
from .._utils.typing import Array, Index, Matrix
from .checks import is_dask
from .sources import DenseSource, Source
from .sources.source import FAN_IN, BlockFunction, Combine


def over_row_sets(
    source: Source,
    function: BlockFunction,
    combine: Combine,
    sets: list[Index],
    *by_row: Array,
    columns: Index,
) -> Any:
    """Do as `Source.over_rows` does, with one block for each set of row numbers."""
    if is_dask(source.X):
        return _on_workers(source.X, function, combine, sets, by_row, columns)
    X = source.X.tocsr() if sparse.issparse(source.X) else source.X
    return _locally(function, combine, columns, X, sets, by_row)


def _locally(
    function: BlockFunction,
    combine: Combine,
    columns: Index,
    X: Matrix,
    sets: list[Index],
    by_row: tuple[Array, ...],
) -> Any:
    if len(sets) > 1:
        parts = [sets[at] for at in split_range(len(sets), FAN_IN)]
        return combine(
            map_parts(lambda own: _locally(function, combine, columns, X, own, by_row), parts)
        )
    rows = sets[0]
    block = X[rows][:, columns].toarray() if sparse.issparse(X) else X[np.ix_(rows, columns)]
    return function(DenseSource(block), *(values[rows] for values in by_row))


def _take(rows: Index, chunks: list[Matrix]) -> Matrix:
    if any(map(sparse.issparse, chunks)):
        return sparse.hstack([sparse.csr_array(chunk)[rows] for chunk in chunks], "csr")
    return np.hstack([np.asarray(chunk)[rows] for chunk in chunks]).astype(float, copy=False)


def _on_pieces(run: BlockFunction, pieces: list[Matrix]) -> Any:
    if any(map(sparse.issparse, pieces)):
        return run(sparse.vstack([sparse.csr_array(piece) for piece in pieces], "csr"))
    return run(np.vstack(pieces))


def _on_workers(
    X: Matrix,
    function: BlockFunction,
    combine: Combine,
    sets: list[Index],
    by_row: tuple[Array, ...],
    columns: Index,
) -> Any:
    """Sets travel in bundles of about a chunk, since each needs a task for every chunk it meets."""
    from dask import delayed

    from .dask import _compute, _reduced

    chunks, starts, results = X.to_delayed(), np.cumsum((0, *X.chunks[0])), []
    for at in split_range(len(sets), len(chunks)):
        rows = np.sort(np.concatenate(sets[at]))
        owned = np.split(rows, np.searchsorted(rows, starts[1:-1]))
        pieces = [
            delayed(partial(_take, own - starts[i]))(list(chunks[i]))
            for i, own in enumerate(owned)
            if len(own)
        ]
        run = partial(
            _locally,
            function,
            combine,
            columns,
            sets=[np.searchsorted(rows, each) for each in sets[at]],
            by_row=tuple(values[rows] for values in by_row),
        )
        results.append(delayed(partial(_on_pieces, run))(pieces))
    return _compute(delayed(combine)(_reduced(results, combine)))[0]
