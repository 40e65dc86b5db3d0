"""Read X from a Dask collection, by reading each partition as a table in memory is read.

The types that Dask declares are guesses from the first rows or from a file's header, so only the
partitions themselves are trusted.
"""

import threading
from functools import partial
from typing import Any
from uuid import uuid4

import dask
import dask.array as da
import narwhals.stable.v2 as nw
import numpy as np
from dask.highlevelgraph import HighLevelGraph

from .._utils.typing import Index, Matrix
from .dask import DaskSource
from .dask_rows import Piece, RowOrder, check_tasks, piece_of
from .tables import Findings, Units, read_table

# Dask's settings are shared by all threads.
_SETTINGS_LOCK = threading.Lock()


def _survey(units: Units, part: Any) -> tuple[Piece, np.dtype, Findings]:
    if not part.shape[0]:
        return piece_of(part), np.dtype(bool), Findings()
    values, findings = read_table(part, units)
    return piece_of(part), values.dtype, findings


def _values(units: Units, part: Any) -> Matrix:
    return read_table(part, units)[0]


def _take(rows: Index, part: Any) -> Any:
    return part.iloc[rows]


class _FrameSource(DaskSource):
    """A Dask DataFrame, which a scorer gets as a Dask DataFrame again."""

    # The frame's tasks are optimised already, and fusing them again can lose a dependency.
    _optimises = False

    def __init__(self, X: da.Array, frame: Any, parts: list[Any]) -> None:
        super().__init__(X)
        self._frame, self._parts = frame, parts

    def _lazy_rows(self, rows: Index) -> Matrix:
        import dask.dataframe as dd
        from dask.dataframe.utils import make_meta

        parts = [
            dask.delayed(partial(_take, own))(self._parts[i]) for i, own in self._by_chunk(rows)
        ]
        # Dask would otherwise turn decimals and dates into text.
        with _SETTINGS_LOCK, dask.config.set({"dataframe.convert-string": False}):
            return dd.from_delayed(parts, make_meta(self._frame), verify_meta=False)


def read_dask(X: Matrix, units: Units) -> tuple[DaskSource, Findings]:
    """Wrap X. Unless it is an array of numbers, this takes one pass to survey its partitions."""
    is_frame = nw.dependencies.is_dask_dataframe(X)
    if not (is_frame or isinstance(X, da.Array)):
        raise ValueError(f"A Dask X must be an array or a DataFrame; got {type(X).__name__}.")
    if not hasattr(da.Array, "to_delayed"):
        raise ValueError(
            "A Dask X cannot be read with Dask's experimental setting array.query-planning, "
            "whose arrays give no access to their chunks. Turn it off before importing dask.array."
        )
    if not is_frame and (X.ndim != 2 or X.dtype.kind == "c"):
        raise ValueError(f"X must be a 2D array of real numbers; got {X.ndim}D of {X.dtype}.")
    is_regrouped, findings = check_tasks("X", X), Findings()
    if not is_frame:
        X = X.copy().compute_chunk_sizes() if np.isnan(X.size) else X
        if X.dtype.kind in "biuf":
            source = DaskSource(X)
            source.order = RowOrder([Piece(length) for length in X.chunks[0]], is_regrouped)
            return source, findings

    # Every pass uses these same tasks, so Dask cannot plan the partitions anew.
    parts = X.to_delayed() if is_frame else X.rechunk({1: -1}).to_delayed().ravel()
    surveys = dask.compute(*map(dask.delayed(partial(_survey, units)), parts))
    pieces, dtypes, each_findings = zip(*surveys, strict=True)
    for each in each_findings:
        findings.update(each)
    filled = [part for part, piece in zip(parts, pieces, strict=True) if piece.length]
    name, convert = f"read-table-{uuid4().hex}", partial(_values, findings.units | units)
    tasks: dict[Any, Any] = {(name, i, 0): (convert, part.key) for i, part in enumerate(filled)}
    # All parts have the same graph.
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=filled[:1])
    chunks = tuple(piece.length for piece in pieces if piece.length) or (0,), (X.shape[1],)
    array = da.Array(graph, name, chunks, np.result_type(np.uint8, *set(dtypes)))
    source = _FrameSource(array, X, filled) if is_frame else DaskSource(array)
    source.order = RowOrder(list(pieces), is_regrouped)
    return source, findings
