"""Look up features by name or by position."""

from collections import Counter
from collections.abc import Iterable
from difflib import get_close_matches
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from .._utils.progress import warn
from .._utils.typing import Array, Index

HOW_TO_KEEP_NAMES = (
    "Fit on a data frame with text column names. In a pipeline, call "
    "set_output(transform='pandas'), and give a OneHotEncoder sparse_output=False."
)


def name_of_column(position: int, labels: list[Any] | None) -> str:
    """Return how an error refers to a column of X."""
    return f"column {position}" if labels is None else f"the column {labels[position]!r}"


def _is_position(key: Any, count: int) -> bool:
    return isinstance(key, Integral) and not isinstance(key, bool) and -count <= int(key) < count


def _warn_if_label(argument: str, keys: list[Any], positions: Index, labels: list[Any]) -> None:
    known = set(labels)
    for key, position in zip(keys, positions, strict=True):
        if key in known and key != labels[position]:
            warn(
                f"In {argument}, {key} is read as a position, so it means the column labelled "
                f"{labels[position]} and not the one labelled {key}. To refer to columns by their "
                "labels, convert those to text: X.columns = X.columns.astype(str)."
            )
            return


class Features:
    """The columns of X: how many there are and, if X was a data frame, their names.

    An integer always means a position. If the columns of the frame had `integer_labels`, one that
    is also the label of another column causes a warning.
    """

    def __init__(
        self, count: int, names: Array | None = None, integer_labels: list[Any] | None = None
    ) -> None:
        self.count, self.names, self._integer_labels = count, names, integer_labels

    @cached_property
    def position_of_name(self) -> dict[str, int]:
        return {} if self.names is None else {name: j for j, name in enumerate(self.names)}

    @cached_property
    def _uses_of_name(self) -> Counter[str]:
        return Counter([] if self.names is None else self.names)

    def _position(self, argument: str, key: Any) -> int:
        if _is_position(key, self.count):
            return int(key) % self.count
        if not isinstance(key, str):
            raise ValueError(
                f"{argument} must refer to features by name, or by a position below "
                f"{self.count}; got {key!r}."
            )
        if self.names is None:
            raise ValueError(
                f"{argument} refers to {str(key)!r}, but X has no feature names. "
                f"{HOW_TO_KEEP_NAMES} Or give positions, or an array in the order of the features."
            )
        if key not in self.position_of_name:
            similar = get_close_matches(key, self.position_of_name)
            similar = similar or [name for name in self.position_of_name if key in name][:3]
            hint = f" Similar names are {similar}." if similar else ""
            raise ValueError(f"{argument} refers to {str(key)!r}, which is not a feature.{hint}")
        if self._uses_of_name[key] > 1:
            raise ValueError(f"{argument} refers to {str(key)!r}, which names several features.")
        return self.position_of_name[key]

    def positions(self, argument: str, keys: Iterable[Any]) -> Index:
        """Return the positions of distinct features, each given by name or by position."""
        keys = list(keys)
        positions = np.array([self._position(argument, key) for key in keys], dtype=np.intp)
        if (counts := np.bincount(positions, minlength=1)).max() > 1:
            repeated = self.label(int(np.argmax(counts)))
            raise ValueError(f"{argument} refers to feature {repeated!r} more than once.")
        if labels := self._integer_labels:
            _warn_if_label(argument, keys, positions, labels)
        return positions

    def select(self, argument: str, features: Any) -> Index:
        """Return the positions of one name or position, of a list of them, or of a mask."""
        is_list = np.iterable(features) and not isinstance(features, str)
        keys = list(features) if is_list else [features]
        if not (keys and all(isinstance(key, bool | np.bool_) for key in keys)):
            return self.positions(argument, keys)
        if len(keys) != self.count:
            raise ValueError(
                f"{argument}, as a mask, must hold one flag per feature ({self.count}); "
                f"got {len(keys)}."
            )
        # A Series is matched by its index, which need not follow the order of the features.
        is_series = hasattr(features, "iloc")
        order = self.positions(argument, features.index) if is_series else np.arange(self.count)
        return np.sort(order[keys]).astype(np.intp)

    def label(self, position: int) -> str | int:
        return position if self.names is None else str(self.names[position])
