"""Read X, or one partition of it, from any container in memory."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from sklearn.utils import _safe_indexing, indexable

from .._utils.typing import Index, Matrix
from . import columns
from .features import name_of_column

# The NumPy type of each column that holds dates or durations, by its position. That of y is at "y".
Units = dict[int | str, np.dtype]


@dataclass
class Findings:
    """The columns, by position, that were not plain numbers."""

    units: Units = field(default_factory=dict)
    # Up to three values of each categorical column. With only two, their coding does not matter.
    categories: dict[int, set[float]] = field(default_factory=dict)
    missing_times: set[int] = field(default_factory=set)
    unreadable: set[int] = field(default_factory=set)

    def update(self, other: "Findings") -> None:
        """Add what was found in other rows of the same table."""
        for j, unit in other.units.items():
            self.units[j] = np.result_type(unit, self.units.get(j, unit))
        for j, values in other.categories.items():
            self.categories.setdefault(j, set()).update(values)
        self.missing_times |= other.missing_times
        self.unreadable |= other.unreadable

    def text_message(self, labels: list[Any] | None) -> str:
        return (
            f"X must hold numbers, but its columns {labelled(self.unreadable, labels)} hold text "
            "(strings) or other values that are not numbers. Encode them first, for example with "
            "a OneHotEncoder or get_dummies."
        )

    def refuse_faults(self, labels: list[Any] | None) -> None:
        if self.unreadable:
            raise ValueError(self.text_message(labels))
        if self.missing_times:
            where = name_of_column(min(self.missing_times), labels)
            raise ValueError(f"{columns.missing_times_message('X')} It is in {where}.")


def labelled(positions: Iterable[Any], labels: list[Any] | None) -> list[Any]:
    return [j if labels is None else labels[j] for j in sorted(positions)]


def column_labels(X: Matrix) -> list[Any] | None:
    """Return the labels of a data frame's columns, which need not be text, or else None."""
    if nw.dependencies.is_pandas_dataframe(X) or nw.dependencies.is_dask_dataframe(X):
        return list(X.columns.tolist())
    return nw.from_native(X).columns if nw.dependencies.is_into_dataframe(X) else None


def _numeric_block(X: Matrix) -> tuple[list[int], Matrix]:
    """Convert the numeric columns at once, which is far quicker than one by one.

    Return their positions and their values, with NaN for a missing one.
    """
    if isinstance(X, np.ndarray):
        return [], np.empty((len(X), 0))
    if nw.dependencies.is_pandas_dataframe(X):
        # narwhals would hide sparse columns, and would copy a frame that is a single array.
        dtypes = X.dtypes.tolist()
        plain = [j for j, dtype in enumerate(dtypes) if dtype.kind in "biuf"]
        block, distinct = X if len(plain) == len(dtypes) else X.iloc[:, plain], set(dtypes)
        if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in distinct):
            return plain, block.to_numpy(np.result_type(bool, *distinct))
        if block is X and all(getattr(dtype, "fill_value", None) == 0 for dtype in distinct):
            return plain, X.sparse.to_coo()
        return plain, block.to_numpy(np.float64, na_value=np.nan)
    frame = nw.from_native(X)
    # Arrow would refuse to cast integers that lose digits, and polars cannot mix all of its types.
    casts, dtypes = frame.implementation.is_polars(), frame.schema.dtypes()
    is_plain = {
        kind: kind is nw.Boolean or (dtype.is_numeric() and (casts or not dtype.is_decimal()))
        for kind, dtype in {type(dtype): dtype for dtype in dtypes}.items()
    }
    if not (plain := [j for j, dtype in enumerate(dtypes) if is_plain[type(dtype)]]):
        return [], np.empty((len(frame), 0))
    block = frame if len(plain) == len(dtypes) else frame[:, plain]
    if casts and list(is_plain) != [nw.Float64]:
        block = block.select(nw.all().cast(nw.Float64))
    return plain, np.asarray(block.to_numpy(), dtype=np.float64)


def column_of(X: Matrix, j: int) -> Any:
    if nw.dependencies.is_pandas_dataframe(X):
        return X.iloc[:, j]
    return X[:, j] if isinstance(X, np.ndarray) else nw.from_native(X)[:, j]


def read_table(X: Matrix, units: Units) -> tuple[Matrix, Findings]:
    """Convert a data frame or a 2D array to numbers, with dates and durations in these units.

    The values are valid only if `Findings.refuse_faults` passes. Any other missing value becomes
    NaN, which the first pass over X reports.
    """
    findings, (plain, block) = Findings(), _numeric_block(X)
    if len(plain) == X.shape[1]:
        return block, findings
    result, labels = np.empty(X.shape, order="F"), column_labels(X)
    result[:, plain] = block
    for j in sorted(set(range(X.shape[1])) - set(plain)):
        column = columns.read_column("X", column_of(X, j))
        if columns.is_time(values := columns.with_numpy_times(column.values)):
            findings.units[j] = values.dtype
            if column.missing.any():
                findings.missing_times.add(j)
            where = f"In X, {name_of_column(j, labels)}"
            result[:, j] = columns.count_times(where, values, units.get(j))
            continue
        try:
            result[:, j] = columns.as_floats(values).reshape(len(result))
        except (TypeError, ValueError):
            findings.unreadable.add(j)
            continue
        if column.is_categorical:
            findings.categories[j] = set(np.unique(result[:, j])[:3].tolist())
        result[column.missing.ravel(), j] = np.nan
    return result, findings


def take_rows(values: Any, rows: Index) -> Any:
    """Return some rows of a table or a column, in the same kind of container."""
    values = columns.unwrapped("X", values)
    if not hasattr(values, "iloc"):
        # scikit-learn 1.6 cannot index Arrow.
        wrapped: Any = nw.from_native(values, allow_series=True, pass_through=True)
        if isinstance(wrapped, nw.DataFrame | nw.Series):
            return wrapped[rows].to_native()
    return _safe_indexing(indexable(values)[0], rows)
