"""Groups from the names of encoded features, which are read again at every fit."""

import re
from collections import Counter
from itertools import groupby
from typing import Any, NamedTuple


class _Origin(NamedTuple):
    """A feature's source column, and the prefix that a ColumnTransformer put before it."""

    prefix: str
    column: str


def _origins(name: str, columns: set[str]) -> list[_Origin]:
    """Return each reading of a name as `prefix__column_suffix`, the likeliest first."""
    starts = [0, *(match.end() for match in re.finditer("__", name))]
    ends = [len(name), *(k for k in range(len(name) - 1, 0, -1) if name[k] == "_")]
    return [_Origin(name[:i], name[i:j]) for j in ends for i in starts if name[i:j] in columns]


def _is_product(name: str, names: set[str]) -> bool:
    """PolynomialFeatures joins the names of two features with a space."""
    prefix = "".join(name.rpartition("__")[:2])
    return any(
        name[:k] in names and not names.isdisjoint([name[k + 1 :], prefix + name[k + 1 :]])
        for k, character in enumerate(name)
        if character == " "
    )


class GroupsByColumn:
    """Groups that keep the features made from one column together, whatever its categories.

    Pass it as ``groups`` to :class:`SparseGroup` or :class:`Exclusive`. It reads the features'
    names at every fit, so it holds in cross-validation, where folds see different categories. The
    model must be given a data frame: call ``set_output(transform="pandas")`` on the pipeline.

    A feature belongs to the longest column name that its own name begins with, after any prefix of
    a ``ColumnTransformer``: ``onehotencoder__town_York`` belongs to ``town``, which is also its
    group's label. A column that two transformers use gives two groups, labelled with their
    prefixes. Other features, such as products and the words of a text, each stand alone.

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
        names, columns = list(feature_names), set(self.columns)
        distinct = set(names)
        readings = [[] if _is_product(n, distinct) else _origins(n, columns) for n in names]
        self._check(names, readings)
        uses = Counter(origin.column for origin in {each[0] for each in readings if each})
        return [
            (each[0].prefix * (uses[each[0].column] > 1) + each[0].column) if each else name
            for name, each in zip(names, readings, strict=True)
        ]

    def _check(self, names: list[str], readings: list[list[_Origin]]) -> None:
        matched = [(name, each) for name, each in zip(names, readings, strict=True) if each]
        # A transformer keeps the outputs of a column together, so most columns have one run.
        runs = Counter(origin.column for origin, _ in groupby(each[0] for _, each in matched))
        # An unused column may have been dropped, and a feature without a column may be a word.
        # Both at once is how a misspelt or lost name looks.
        unused = [column for column in self.columns if column not in runs]
        strays = [name for name, each in zip(names, readings, strict=True) if not each]
        if strays and (unused or not matched):
            raise ValueError(
                f"GroupsByColumn found no feature for the columns {unused}, and no column for the "
                f"features {strays[:5]}. Check the spelling, and that every step keeps the names. "
                "Leave out of columns any that is dropped, or that becomes words or components."
            )
        encoded = {each[0] for name, each in matched if name != "".join(each[0])}
        for name, (first, *others) in matched:
            if runs[first.column] > 1 and (rivals := encoded.intersection(others)):
                raise ValueError(
                    f"The feature {name!r} may come from the column {first.column!r} or from "
                    f"{min(rivals).column!r}. Rename one of those columns."
                )
