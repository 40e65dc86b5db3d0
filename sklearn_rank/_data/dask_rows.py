"""Bring Dask columns to this process, and check that their rows line up with those of X.

Rows are matched by position. But Dask plans each computation separately, so two selections from
one frame can come out in different orders.
"""

from itertools import combinations
from typing import Any, NamedTuple

import dask
import numpy as np
from dask.utils import key_split

from .._utils.progress import warn

# Parts of the names of tasks that move rows between partitions in the order in which they happen
# to arrive. No check of the rows can vouch for the next computation of such a collection.
_UNREPEATABLE_TASKS = ("shuffle-partition", "shuffle-transfer", "hash-join-transfer")
# These move rows in a repeatable way, but that way depends on which columns are selected.
_REGROUPING_TASKS = ("taskshuffle", "simpleshuffle", "broadcastjoin")
_PERSIST = "Call persist() on the frame, or write it to files, before taking X and y from it."

# Hashes are polynomials in this odd number, modulo 2**64.
_BASE, _MODULUS = 0x9E3779B97F4A7C15, 2**64


class Piece(NamedTuple):
    """The length of a partition and, if it has an index, two hashes of that index.

    For labels with hashes h[i], `labels` is sum(h[i]), which ignores their order, and `sequence`
    is sum(h[i] * _BASE**(i + 1)). Both can be combined across partitions, wherever those end.
    """

    length: int
    labels: int | None = None
    sequence: int = 0


def piece_of(part: Any) -> Piece:
    if not hasattr(part, "iloc"):
        return Piece(part.shape[0])
    import pandas as pd

    index = part.index
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        # Writing to a file may have changed the unit.
        index = index.as_unit("us")
    hashes = pd.util.hash_pandas_object(index).to_numpy()
    powers = np.cumprod(np.full(len(hashes), _BASE, dtype=np.uint64))
    return Piece(len(hashes), int(hashes.sum()), int(hashes @ powers))


class RowOrder(NamedTuple):
    """What is known of the order of a collection's rows. Without `pieces`, nothing is."""

    pieces: list[Piece]
    is_regrouped: bool = False

    def whole(self) -> Piece:
        length, labels, sequence = 0, 0, 0
        for piece in self.pieces:
            labels += piece.labels or 0
            sequence += pow(_BASE, length, _MODULUS) * piece.sequence
            length += piece.length
        if not self.pieces or self.pieces[0].labels is None:
            return Piece(length)
        return Piece(length, labels % _MODULUS, sequence % _MODULUS)

    def lengths(self) -> list[int]:
        return [piece.length for piece in self.pieces if piece.length]


def check_tasks(name: str, values: Any) -> bool:
    """Refuse a collection whose order cannot be repeated. Return whether it is regrouped."""
    graph = values.optimize() if hasattr(values, "optimize") else values
    tasks = " ".join({key_split(key) for key in graph.__dask_graph__()})
    if any(word in tasks for word in _UNREPEATABLE_TASKS):
        raise ValueError(
            f"{name} comes from a Dask shuffle (as in merge, set_index or sort_values), which "
            f"orders its rows anew each time it is computed. {_PERSIST}"
        )
    return any(word in tasks for word in _REGROUPING_TASKS)


def _concatenated(parts: list[Any]) -> Any:
    """Dask's own concatenation would cast every chunk to the type of the first."""
    parts = [part for part in parts if part.shape[0]] or parts[:1]
    if isinstance(parts[0], np.ndarray):
        is_masked = any(isinstance(part, np.ma.MaskedArray) for part in parts)
        return (np.ma if is_masked else np).concatenate(parts)
    import pandas as pd

    return parts[0].append(parts[1:]) if isinstance(parts[0], pd.Index) else pd.concat(parts)


def order_of_local(values: Any) -> RowOrder:
    return RowOrder([piece_of(values)] if hasattr(values, "iloc") else [])


def gather(name: str, values: Any) -> tuple[Any, RowOrder]:
    """Compute a collection with one value per row, and return it with the order of its rows."""
    is_regrouped = check_tasks(name, values)
    # A Delayed object pretends to have every attribute, but its class does not.
    has_parts = hasattr(type(values), "to_delayed") and getattr(values, "ndim", 0) > 0
    if not (has_parts and values.shape[1:] in [(), (1,)]):
        values = values.compute()
        return values, order_of_local(values)._replace(is_regrouped=is_regrouped)
    parts = list(dask.compute(*np.ravel(values.to_delayed())))
    return _concatenated(parts), RowOrder([piece_of(part) for part in parts], is_regrouped)


def require_same_order(orders: dict[str, RowOrder]) -> None:
    """Raise an error if any two of these collections hold the same rows in different orders."""
    for (first, a), (second, b) in combinations(orders.items(), 2):
        whole_a, whole_b = a.whole(), b.whole()
        have_indexes = whole_a.labels is not None and whole_b.labels is not None
        if have_indexes and whole_a == whole_b:
            continue
        if have_indexes and whole_a[:2] == whole_b[:2]:
            raise ValueError(
                f"{first} and {second} have the same index labels in different orders, and rows "
                f"are matched by position. {_PERSIST} If only one of them went through "
                "dask.dataframe.from_pandas, which sorts by the index, give it sort=False."
            )
        if not (a.is_regrouped or b.is_regrouped):
            continue
        # Such an operation may have renumbered the rows, so any difference is a sign of trouble.
        cause = "a Dask operation that regroups rows (such as drop_duplicates or a join)"
        if a.is_regrouped and b.is_regrouped and not have_indexes:
            differ = a.lengths() != b.lengths()
        elif not (differ := have_indexes) and first == next(iter(orders)):
            warn(
                f"{first} or {second} comes from {cause}, and without an index on both, their "
                f"row orders cannot be compared. {_PERSIST}"
            )
        if differ and whole_a.length == whole_b.length:
            raise ValueError(
                f"{first} or {second} comes from {cause}, and their rows are not in the same "
                f"order. {_PERSIST}"
            )
