"""Reading weights and groups that refer to features by name or by position."""

from collections.abc import Hashable, Iterable, Mapping
from difflib import get_close_matches
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from .._utils.typing import Array, Index


class Groups(NamedTuple):
    """The number of each feature's group, and the labels of the groups that the user gave.

    Each feature in none of those follows them as a group of its own, which `total` counts too.
    """

    numbers: Index
    labels: list[Hashable]
    total: int


def _is_collection(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes)


def _is_series(value: Any) -> bool:
    return hasattr(value, "items") and not isinstance(value, Mapping)


def _is_position(key: Any, count: int) -> bool:
    return isinstance(key, Integral) and not isinstance(key, bool) and -count <= int(key) < count


def _as_weights(values: Any, size: int, unit: str) -> Array:
    try:
        weights = np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"weights must hold numbers: {error}.") from error
    if weights.shape != (size,):
        raise ValueError(
            f"weights must hold one number per {unit} ({size}); got shape {weights.shape}."
        )
    if not (weights >= 0).all():
        raise ValueError("weights must be nonnegative, without NaN.")
    return weights


class Features:
    """The columns of X: how many there are and, if X was a data frame, their names."""

    def __init__(self, count: int, names: Array | None = None) -> None:
        self.count, self.names = count, names

    @cached_property
    def _position_of_name(self) -> dict[str, int]:
        return {} if self.names is None else {name: j for j, name in enumerate(self.names)}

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
                f"{argument} refers to {str(key)!r}, but X has no feature names. Fit on a data "
                "frame (in a pipeline, call set_output(transform='pandas')), or give positions."
            )
        if key not in self._position_of_name:
            similar = get_close_matches(key, self._position_of_name)
            similar = similar or [name for name in self._position_of_name if key in name][:3]
            hint = f" Similar names are {similar}." if similar else ""
            raise ValueError(f"{argument} refers to {str(key)!r}, which is not a feature.{hint}")
        return self._position_of_name[key]

    def positions(self, argument: str, keys: Iterable[Any]) -> Index:
        """Return the positions of distinct features, each given by name or by position."""
        positions = np.array([self._position(argument, key) for key in keys], dtype=np.intp)
        if (counts := np.bincount(positions, minlength=1)).max() > 1:
            repeated = self.label(int(np.argmax(counts)))
            raise ValueError(f"{argument} refers to feature {repeated!r} more than once.")
        return positions

    def label(self, position: int) -> str | int:
        return position if self.names is None else str(self.names[position])

    def _is_keyed(self, values: Any) -> bool:
        """A full Series whose index cannot refer to these features is read in order."""
        if not _is_series(values):
            return isinstance(values, Mapping)
        keys = [key for key, _ in values.items()]
        if all(isinstance(key, str) for key in keys):
            return len(keys) != self.count or self.names is not None
        return len(keys) != self.count or set(keys) == set(range(self.count))

    def weights(self, weights: Any) -> Array:
        """Return one weight a feature. Those that are not mentioned get 1."""
        result = np.ones(self.count)
        if self._is_keyed(weights):
            positions = self.positions("weights", (key for key, _ in weights.items()))
            values = [value for _, value in weights.items()]
            result[positions] = _as_weights(values, len(values), "key")
        elif weights is not None:
            result = _as_weights(weights, self.count, "feature")
        return result

    def groups(self, groups: Any) -> Groups:
        """Read one label a feature, a mapping from features to labels, or lists of members."""
        if hasattr(groups, "items") and any(_is_collection(each) for _, each in groups.items()):
            return self._from_members(dict(groups.items()))
        if self._is_keyed(groups):
            positions = self.positions("groups", (key for key, _ in groups.items()))
            labels = [label for _, label in groups.items()]
            return self._from_labels(positions, np.array(labels, dtype=object))
        is_flat = isinstance(groups, np.ndarray) and groups.ndim < 2 and groups.dtype != object
        if not is_flat and _is_collection(groups) and any(map(_is_collection, groups)):
            return self._from_members(dict(enumerate(groups)))
        if (shape := np.shape(groups)) != (self.count,):
            raise ValueError(
                f"groups must hold one label per feature ({self.count}), or lists of features; "
                f"got shape {shape}."
            )
        return self._from_labels(np.arange(self.count), np.asarray(groups))

    def _from_labels(self, positions: Index, labels: Array) -> Groups:
        try:
            if (labels != labels).any():
                raise TypeError("some are NaN")
            distinct, numbers = np.unique(labels, return_inverse=True)
        except TypeError as error:
            message = f"groups must hold labels of one type, none missing: {error}."
            raise ValueError(message) from error
        return self._complete(positions, numbers, distinct.tolist())

    def _from_members(self, members: dict[Hashable, Any]) -> Groups:
        lists = [list(each) if _is_collection(each) else [each] for each in members.values()]
        positions = self.positions("groups", (key for each in lists for key in each))
        numbers = np.repeat(np.arange(len(lists)), [len(each) for each in lists])
        return self._complete(positions, numbers, list(members))

    def _complete(self, positions: Index, numbers: Index, labels: list[Hashable]) -> Groups:
        result = np.full(self.count, -1, dtype=np.intp)
        result[positions] = numbers
        alone = np.flatnonzero(result < 0)
        result[alone] = len(labels) + np.arange(len(alone))
        return Groups(result, labels, len(labels) + len(alone))

    def group_weights(self, weights: Any, groups: Groups) -> Array:
        """Return one weight a group. A key is a group's label, or the name of a member."""
        result, n_labels = np.ones(groups.total), len(groups.labels)
        if weights is None:
            return result
        if not hasattr(weights, "items"):
            size = groups.total if np.size(weights) == groups.total else n_labels
            result[:size] = _as_weights(weights, size, "group")
            return result
        number_of = {label: number for number, label in enumerate(groups.labels)}
        values = [value for _, value in weights.items()]
        given: dict[int, float] = {}
        for (key, _), value in zip(
            weights.items(), _as_weights(values, len(values), "key"), strict=True
        ):
            if key in number_of:
                number = number_of[key]
            elif key in self._position_of_name:
                number = groups.numbers[self._position_of_name[key]]
            else:
                raise ValueError(
                    f"weights refers to {key!r}, which is neither a group nor the name of a "
                    f"feature. The first groups are {groups.labels[:5]}."
                )
            if given.setdefault(number, value) != value:
                raise ValueError(f"weights gives the group of {key!r} two different weights.")
            result[number] = value
        return result
