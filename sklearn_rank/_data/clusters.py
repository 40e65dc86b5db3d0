"""The labels that say which rows belong together."""

from typing import Any

import numpy as np

from .._utils.progress import warn
from .._utils.statistics import Rows
from .._utils.typing import Array, Index
from .checks import computed
from .columns import Column, read_column

# With fewer clusters, their spread is too rough a measure of the noise, and a warning says so.
_FEW_CLUSTERS = 10


def _read_labels(groups: Any) -> Column:
    groups = computed("groups", groups)
    if isinstance(groups, list | tuple):
        # NumPy would turn mixed labels into text, and tuples into a second axis.
        groups = np.fromiter(groups, dtype=object, count=len(groups))
    return read_column("groups", groups)


def _refuse_missing(labels: Column, rows: Rows) -> None:
    if (missing := rows.take(labels.missing.ravel())).any():
        raise ValueError(
            f"groups has a missing label, first in row {rows.original(np.argmax(missing))}. "
            "Drop such rows, or give each a label of its own."
        )


def check_splitter_groups(groups: Any, sample_weight: Array | None) -> None:
    """Refuse missing labels, which a splitter may not see. It checks their shape itself."""
    labels = _read_labels(groups)
    n_rows = labels.values.size if sample_weight is None else len(sample_weight)
    if labels.values.shape in [(n_rows,), (n_rows, 1)]:
        _refuse_missing(labels, Rows(n_rows, sample_weight))


def cluster_numbers(groups: Any, rows: Rows, warn_if_few: bool = True) -> Index:
    """Return the cluster, from 0 up, of each row of positive weight.

    Labels may be of any hashable type. Clusters are numbered as they first appear, so that
    renaming them changes nothing.
    """
    column = _read_labels(groups)
    labels = column.values
    if labels.shape not in [(rows.n_all,), (rows.n_all, 1)]:
        raise ValueError(
            f"groups must hold one cluster label per sample ({rows.n_all}); got shape "
            f"{labels.shape}."
        )
    _refuse_missing(column, rows)
    seen: dict[Any, int] = {}
    try:
        used = labels.ravel()[rows.index].tolist()
        numbers = np.array([seen.setdefault(label, len(seen)) for label in used], dtype=np.intp)
    except TypeError as error:
        raise ValueError(f"groups must hold labels, such as numbers or text: {error}.") from error
    if len(seen) < 2:
        raise ValueError("groups must name at least 2 clusters of nonzero weight; got 1 cluster.")
    if warn_if_few and len(seen) < _FEW_CLUSTERS:
        warn(
            f"groups has only {len(seen)} clusters. With fewer than {_FEW_CLUSTERS}, the noise "
            "cannot be measured well between them, so real effects may be missed and error rates "
            "may be off."
        )
    return numbers
