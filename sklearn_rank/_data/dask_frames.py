"""A Dask DataFrame as a Dask array, and the check that a collection's rows keep their order."""

from typing import Any

import numpy as np
from dask.utils import key_split

from .._utils.typing import Matrix

# Parts of the names of the tasks that move rows between partitions as they happen to arrive.
_SHUFFLES = ("shuffle-partition", "shuffle-transfer", "hash-join-transfer")


def refuse_shuffled(name: str, values: Any) -> None:
    """Each pass computes a collection again, and its rows must line up with those of the last."""
    graph = values.optimize() if hasattr(values, "optimize") else values
    tasks = {key_split(key) for key in graph.__dask_graph__()}
    if any(word in task for task in tasks for word in _SHUFFLES):
        raise ValueError(
            f"{name} comes from a Dask shuffle (as in merge, set_index or sort_values), which "
            "orders its rows anew each time it is computed. Call persist() on the frame, or write "
            "it to files, before taking X and y from it."
        )


def as_array(frame: Any) -> Matrix:
    """Return the frame's values. A missing one becomes NaN, which the first pass reports."""
    dtypes = dict(frame.dtypes)
    if names := [name for name, dtype in dtypes.items() if dtype.kind not in "biuf"]:
        raise ValueError(
            f"X must hold numbers, but its columns {names} hold text (strings), categories or "
            "dates. Encode them first, as dask.dataframe.get_dummies(X.categorize()) does."
        )
    kinds = [each if isinstance(each, np.dtype) else np.float64 for each in dtypes.values()]
    # Optimising can merge partitions, so it must come before they become chunks.
    return frame.astype(np.result_type(np.uint8, *set(kinds))).optimize().to_dask_array()
