"""Groups from the names of encoded features, which are read again at every fit."""

import re
from collections import Counter
from functools import lru_cache
from itertools import groupby
from typing import Any, NamedTuple

from .._utils.pickling import PickledByPublicName


class _Origin(NamedTuple):
    """A feature's source column, and the prefix that a ColumnTransformer put before it."""

    prefix: str
    column: str


def _origins(name: str, columns: set[str]) -> list[_Origin]:
    """Return every way to parse a name as `prefix__column_suffix`, the most likely first."""
    starts = [0, *(match.end() for match in re.finditer("__", name))]
    ends = [len(name), *(k for k in range(len(name) - 1, 0, -1) if name[k] == "_")]
    return [_Origin(name[:i], name[i:j]) for j in ends for i in starts if name[i:j] in columns]


def _is_product(name: str, names: set[str]) -> bool:
    """Return whether this is two features' names joined by a space, as in PolynomialFeatures."""
    prefix = "".join(name.rpartition("__")[:2])
    return any(
        name[:k] in names and not names.isdisjoint([name[k + 1 :], prefix + name[k + 1 :]])
        for k, character in enumerate(name)
        if character == " "
    )


def _check_unmatched(names: list[str], columns: tuple[str, ...], used: set[str]) -> None:
    """Raise an error if some features match no column and some columns match no feature.

    Either alone is normal: a column may have been dropped, and a feature may be a word of a text.
    Both together suggest that a name was misspelt or lost.
    """
    known = set(columns)
    # An imputer's indicators and the powers of a feature are not grouped, but have a known source.
    bare = (re.sub(r"missingindicator_|\^\d+$", "", name) for name in names)
    unmatched = [name for name in bare if not _origins(name, known)]
    unused = [column for column in columns if column not in used]
    if unmatched and (unused or not used):
        raise ValueError(
            f"GroupsByColumn found no feature for the columns {unused}, and no column for the "
            f"features {unmatched[:5]}. Check the spelling, and that every step keeps the names. "
            "Leave out of columns any that is dropped, or that becomes words or components."
        )


def _check_ambiguous(matches: dict[str, list[_Origin]]) -> None:
    """Raise an error if a name matches two columns, and its position contradicts the best match."""
    # A transformer keeps the outputs of a column together, so they are usually consecutive.
    runs = Counter(origin.column for origin, _ in groupby(each[0] for each in matches.values()))
    encoded = {each[0] for name, each in matches.items() if name != "".join(each[0])}
    for name, (first, *others) in matches.items():
        if runs[first.column] > 1 and (rivals := encoded.intersection(others)):
            raise ValueError(
                f"The feature {name!r} may come from the column {first.column!r} or from "
                f"{min(rivals).column!r}. Rename one of those columns."
            )


# A search asks for the same groups for every fold, and several times.
@lru_cache(maxsize=4)
def _labels(names: tuple[str, ...], columns: tuple[str, ...]) -> tuple[str, ...]:
    distinct, known = set(names), set(columns)
    plain = [name for name in names if not _is_product(name, distinct)]
    matches = {name: found for name in plain if (found := _origins(name, known))}
    origins = {name: each[0] for name, each in matches.items()}
    uses = Counter(origin.column for origin in set(origins.values()))
    _check_unmatched([name for name in plain if name not in origins], columns, set(uses))
    _check_ambiguous(matches)
    labels = {
        name: prefix + column if uses[column] > 1 else column
        for name, (prefix, column) in origins.items()
    }
    return tuple(labels.get(name, name) for name in names)


class GroupsByColumn(PickledByPublicName):
    """Groups that keep the features made from one column together, whatever its categories.

    Pass it as ``groups`` to :class:`SparseGroup` or :class:`Exclusive`. It reads the features'
    names at every fit, so it works in cross-validation, where folds see different categories. The
    model must be given a data frame: call ``set_output(transform="pandas")`` on the pipeline.

    A feature belongs to the longest column name that its own name begins with, after any prefix of
    a ``ColumnTransformer``: ``onehotencoder__town_York`` belongs to ``town``, which is also its
    group's label. A column that two transformers use gives two groups, labelled with their
    prefixes. Other features, such as products, indicators of missing values and the words of a
    text, each form their own group.

    Parameters
    ----------
    columns : list of str
        The names of the columns before encoding, usually ``X.columns``. List the numeric ones
        too, so that a ``town_size`` is not taken for a category of ``town``.

    Examples
    --------
    >>> from sklearn_rank.penalties import GroupsByColumn
    >>> groups = GroupsByColumn(["town", "town_size"])
    >>> groups(["town_Leeds", "town_New_York", "town_size"])
    ['town', 'town', 'town_size']
    """

    def __init__(self, columns: Any) -> None:
        self.columns = [columns] if isinstance(columns, str) else list(columns)
        if not all(isinstance(column, str) for column in self.columns):
            raise ValueError("columns must hold the names of the columns, such as X.columns.")

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.columns})"

    def __call__(self, feature_names: Any) -> list[str]:
        """Return the label of each feature's group."""
        return list(_labels(tuple(feature_names), tuple(self.columns)))
