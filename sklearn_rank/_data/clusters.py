"""The labels that say which rows belong together."""

from typing import Any

import numpy as np

from .._utils.progress import warn
from .._utils.statistics import Rows
from .._utils.typing import Index
from .checks import computed

# With fewer clusters, their spread is too rough a measure of the noise, and a warning says so.
_FEW_CLUSTERS = 10


def _is_missing(label: Any) -> bool:
    try:
        return label is None or bool(label != label)
    except TypeError:
        # pandas' NA has no truth value.
        return True


def cluster_numbers(groups: Any, rows: Rows, warn_if_few: bool = True) -> Index:
    """Return the cluster, from 0 up, of each row of positive weight.

    Labels may be of any hashable type. Clusters are numbered as they first appear, so that
    renaming them changes nothing.
    """
    groups = computed("groups", groups)
    if isinstance(groups, list | tuple):
        # NumPy would turn mixed labels, NaN among them, into text, and tuples into a second axis.
        labels = np.fromiter(groups, dtype=object, count=len(groups))
    else:
        labels = np.asarray(groups)
    if labels.shape not in [(rows.n_all,), (rows.n_all, 1)]:
        raise ValueError(
            f"groups must hold one cluster label per sample ({rows.n_all}); got shape "
            f"{labels.shape}."
        )
    seen: dict[Any, int] = {}
    try:
        used = labels.ravel()[rows.index].tolist()
        numbers = np.array([seen.setdefault(label, len(seen)) for label in used], dtype=np.intp)
    except TypeError as error:
        raise ValueError(f"groups must hold labels, such as numbers or text: {error}.") from error
    if missing := [number for label, number in seen.items() if _is_missing(label)]:
        raise ValueError(
            f"groups has a missing label, first in row {rows.index[numbers == missing[0]][0]}. "
            "Drop such rows, or give each a label of its own."
        )
    if len(seen) < 2:
        raise ValueError("groups must name at least 2 clusters of nonzero weight; got 1 cluster.")
    if warn_if_few and len(seen) < _FEW_CLUSTERS:
        warn(
            f"groups has only {len(seen)} clusters. With fewer than {_FEW_CLUSTERS}, the noise "
            "cannot be measured well between them, so real effects may be missed and error rates "
            "may be off."
        )
    return numbers
