"""Parse the `weights`, `signs` and `groups` of a penalty.

A dict or Series is always matched by its keys, and never read in order.
"""

from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np

from .._data.features import HOW_TO_KEEP_NAMES, Features
from .._utils.rules import as_vector
from .._utils.typing import Array, Index


class Groups(NamedTuple):
    """The index of each feature's group, and the labels of the groups that the user gave.

    Every other feature forms its own group. These groups come last, and `total` includes them.
    """

    numbers: Index
    labels: list[Hashable]
    total: int


def _is_collection(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes)


def _as_weights(values: Any, size: int, unit: str) -> Array:
    weights = as_vector("weights", values, size, unit)
    if not (weights >= 0).all():
        raise ValueError("weights must be nonnegative, without NaN.")
    return weights


def _as_signs(values: Any, size: int, unit: str) -> Array:
    signs = as_vector("signs", values, size, unit)
    if len(others := signs[~np.isin(signs, (-1, 0, 1))]):
        raise ValueError(
            f"signs must be 1 (nonnegative), -1 (nonpositive) or 0 (free); got {others[0]:g}."
        )
    return signs


def _by_feature(
    features: Features,
    argument: str,
    given: Any,
    default: float,
    convert: Callable[[Any, int, str], Array],
) -> Array:
    result = np.full(features.count, default)
    if hasattr(given, "items"):
        positions = features.positions(argument, (key for key, _ in given.items()))
        values = [value for _, value in given.items()]
        result[positions] = convert(values, len(values), "key")
    elif given is not None:
        result = convert(given, features.count, "feature")
    return result


def read_weights(features: Features, weights: Any) -> Array:
    """Return one weight per feature. Features that are not mentioned get 1."""
    return _by_feature(features, "weights", weights, 1.0, _as_weights)


def read_signs(features: Features, signs: Any) -> Array:
    """Return one sign per feature. Features that are not mentioned get 0."""
    return _by_feature(features, "signs", signs, 0.0, _as_signs)


def read_groups(features: Features, groups: Any) -> Groups:
    """Parse `groups` in any of the forms that the docstring of `penalties` lists."""
    if callable(groups):
        if features.names is None:
            raise ValueError(
                f"groups is a function of the feature names, but X has none. {HOW_TO_KEEP_NAMES} "
                "To keep X sparse, fix the encoder's categories and use groups_from(encoder)."
            )
        groups = groups(features.names.copy())
    if hasattr(groups, "items") and any(_is_collection(each) for _, each in groups.items()):
        return _from_members(features, dict(groups.items()))
    if hasattr(groups, "items"):
        positions = features.positions("groups", (key for key, _ in groups.items()))
        labels = [label for _, label in groups.items()]
        return _from_labels(features, positions, np.array(labels, dtype=object))
    is_flat = isinstance(groups, np.ndarray) and groups.ndim < 2 and groups.dtype != object
    if not is_flat and _is_collection(groups) and any(map(_is_collection, groups)):
        return _from_members(features, dict(enumerate(groups)))
    if (shape := np.shape(groups)) != (features.count,):
        raise ValueError(
            f"groups must hold one label per feature ({features.count}), or lists of features; "
            f"got shape {shape}. If an encoder is refitted on rows with other categories, use "
            "groups=GroupsByColumn(X.columns)."
        )
    return _from_labels(features, np.arange(features.count), np.asarray(groups))


def _from_labels(features: Features, positions: Index, labels: Array) -> Groups:
    try:
        if (labels != labels).any():
            raise TypeError("some are NaN")
        distinct, numbers = np.unique(labels, return_inverse=True)
    except TypeError as error:
        message = f"groups must hold labels of one type, none missing: {error}."
        raise ValueError(message) from error
    return _complete(features, positions, numbers, distinct.tolist())


def _from_members(features: Features, members: dict[Hashable, Any]) -> Groups:
    lists = [list(each) if _is_collection(each) else [each] for each in members.values()]
    positions = features.positions("groups", (key for each in lists for key in each))
    numbers = np.repeat(np.arange(len(lists)), [len(each) for each in lists])
    return _complete(features, positions, numbers, list(members))


def _complete(
    features: Features, positions: Index, numbers: Index, labels: list[Hashable]
) -> Groups:
    result = np.full(features.count, -1, dtype=np.intp)
    result[positions] = numbers
    alone = np.flatnonzero(result < 0)
    result[alone] = len(labels) + np.arange(len(alone))
    return Groups(result, labels, len(labels) + len(alone))


def read_group_weights(features: Features, weights: Any, groups: Groups) -> Array:
    """Return one weight per group. A key is a group's label, or the name of a member."""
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
        elif key in features.position_of_name:
            number = groups.numbers[features.position_of_name[key]]
        else:
            raise ValueError(
                f"weights refers to {key!r}, which is neither a group nor the name of a "
                f"feature. The first groups are {groups.labels[:5]}."
            )
        if given.setdefault(number, value) != value:
            raise ValueError(f"weights gives the group of {key!r} two different weights.")
        result[number] = value
    return result
