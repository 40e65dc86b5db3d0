"""Read one column from any container: y, weights, groups, or a column of X.

This is the only place that decides what is missing, and what number a value stands for.
"""

import datetime as dt
from numbers import Real
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from .._utils.typing import Array

_TIME_TYPES = (dt.date, dt.time, dt.timedelta, np.datetime64, np.timedelta64)


class Column(NamedTuple):
    """NumPy values of the column's own type. A missing row holds a copy of some other value."""

    values: Array
    missing: Array
    is_categorical: bool = False


def unwrapped(name: str, values: Any) -> Any:
    """Return a frame or a series in the form that narwhals reads. Anything else stays."""
    if isinstance(values, np.ndarray | list | tuple):
        return values
    values = nw.to_native(values, pass_through=True)
    if (pd := nw.dependencies.get_pandas()) is not None:
        if isinstance(values, pd.DataFrame | pd.Series):
            return values
        if isinstance(values, pd.Index):
            return pd.Series(values.to_flat_index())
        if isinstance(values, pd.api.extensions.ExtensionArray):
            return pd.Series(values)
    if (pa := nw.dependencies.get_pyarrow()) is not None:
        if isinstance(values, pa.Array):
            return pa.chunked_array([values])
        if isinstance(values, pa.RecordBatch):
            return pa.Table.from_batches([values])
    if isinstance(nw.from_native(values, pass_through=True), nw.LazyFrame):
        # Separate queries for X and y need not return their rows in the same order.
        raise ValueError(
            f"{name} is a lazy query ({type(values).__name__}). Call collect() on the whole "
            "table once, and take X and y from the result."
        )
    return values


def refuse_masked(name: str, values: Any) -> None:
    """Converting a masked array, or a list of them, would expose what lies under the mask."""
    parts = values if isinstance(values, list | tuple) else [values]
    if any(isinstance(part, np.ma.MaskedArray) and np.ma.is_masked(part) for part in parts):
        raise ValueError(f"{name} contains masked (missing) values; impute or drop them first.")


def _is_missing(value: Any) -> bool:
    try:
        return value is None or value is np.ma.masked or bool(value != value)
    except TypeError:
        # pandas' NA has no truth value.
        return True
    except ValueError:
        # Neither has an array, but that is a value.
        return False


def _missing_in(values: Array) -> Array:
    if values.dtype.kind in "fmM":
        return np.isnan(values)
    if values.dtype != object or set(map(type, values.flat)) <= {str, int, bool}:
        return np.zeros(values.shape, dtype=bool)
    return np.fromiter(map(_is_missing, values.flat), bool, values.size).reshape(values.shape)


def _spread(present: Array, missing: Array) -> Array:
    """Put the values that are present back in their rows, and repeat one in the other rows."""
    values = np.empty(missing.shape, present.dtype)
    values[missing], values[~missing] = present[:1] if len(present) else 0, present
    return values


def _from_array(array: Array) -> Column:
    # NumPy's variable-width strings (kind "T") can be missing.
    values = np.asarray(array, dtype=object if array.dtype.kind == "T" else None)
    missing = _missing_in(values)
    if isinstance(array, np.ma.MaskedArray) and not array.dtype.names:
        missing = missing | np.ma.getmaskarray(array)
    return Column(_spread(values[~missing], missing) if missing.any() else values, missing)


def _from_series(series: nw.Series[Any]) -> Column:
    # Nulls are taken out first, since NumPy would turn those of Arrow categories into real labels.
    nulls = np.asarray(series.is_null().to_numpy(), dtype=bool)
    present = series.filter(~series.is_null()) if nulls.any() else series
    if series.dtype in (nw.Int128, nw.UInt128):
        values = np.array(present.to_list(), dtype=object)
    else:
        values = present.to_numpy()
    column = _from_array(values)
    if nulls.any() and values.ndim == 1:
        missing = nulls.copy()
        missing[~nulls] = column.missing
        column = Column(_spread(column.values, nulls), missing)
    return column._replace(is_categorical=series.dtype in (nw.Categorical, nw.Enum))


def _from_list(values: Any) -> Column:
    if all(issubclass(each, Real) for each in set(map(type, values))):
        return _from_array(np.asarray(values))
    # Among text, NumPy would turn NaN into the label "nan".
    objects = _from_array(np.fromiter(values, dtype=object, count=len(values)))
    column = _from_array(np.asarray(objects.values.tolist()))
    return column._replace(missing=(column.missing.T | objects.missing).T)


def read_column(name: str, values: Any) -> Column:
    """Read values that are in memory. The caller checks their shape."""
    values = unwrapped(name, values)
    if isinstance(values, np.ndarray):
        return _from_array(values)
    if isinstance(values, list | tuple):
        return _from_list(values)
    wrapped = nw.from_native(values, allow_series=True, pass_through=True)
    if isinstance(wrapped, nw.Series):
        return _from_series(wrapped)
    if isinstance(wrapped, nw.DataFrame) and wrapped.shape[1] == 1:
        column = _from_series(wrapped[:, 0])
        return column._replace(values=column.values[:, None], missing=column.missing[:, None])
    return _from_array(np.asarray(values))


def _as_time(value: Any) -> np.datetime64 | np.timedelta64:
    if isinstance(value, np.generic):
        return value  # type: ignore[return-value]
    if hasattr(value, "to_numpy"):
        # pandas' scalars may have nanoseconds.
        return value.to_numpy()
    if isinstance(value, dt.time):
        midnight = dt.datetime.min
        since_midnight = dt.datetime.combine(midnight, value, None) - midnight
        return np.timedelta64(since_midnight).astype("m8[ns]")
    if isinstance(value, dt.timedelta):
        return np.timedelta64(value)
    if getattr(value, "tzinfo", None) is not None:
        value = value.astimezone(dt.timezone.utc).replace(tzinfo=None)
    return np.datetime64(value)


def with_numpy_times(values: Array) -> Array:
    """Convert Python's dates, durations and times of day to NumPy's. Other values stay."""
    if values.dtype != object or not values.size or not isinstance(values.flat[0], _TIME_TYPES):
        return values
    if not all(issubclass(each, _TIME_TYPES) for each in set(map(type, values.flat))):
        return values
    return np.array([_as_time(value) for value in values.flat]).reshape(values.shape)


def is_time(values: Array) -> bool:
    return values.dtype.kind in "mM"


def _has_fixed_length(unit: np.dtype) -> bool:
    return np.datetime_data(unit)[0] not in ("Y", "M")


def _count_in(unit: np.dtype, times: Array) -> Array:
    """Count the units in each time, with fractions. NumPy's casts would round or overflow."""
    if times.dtype.kind == "M" and _has_fixed_length(unit) != _has_fixed_length(times.dtype):
        if _has_fixed_length(unit):
            return _count_in(unit, times.astype("M8[D]"))
        start = times.astype(unit)
        length = (start.astype(np.int64) + 1).astype(unit).astype("M8[D]") - start.astype("M8[D]")
        return start.astype(float) + (times - start.astype("M8[D]")) / length
    own, wanted = (np.ones((), each.str.replace("M8", "m8")) for each in (times.dtype, unit))
    counts = times.astype(float)
    return counts * (own / wanted) if own > wanted else counts / (wanted / own)


def count_times(name: str, times: Array, unit: np.dtype | None) -> Array:
    """Return dates or durations as counts of a unit, by default their own. 1970-01-01 UTC is 0."""
    if unit is None or unit == times.dtype:
        return times.astype(float)
    months_of_days = unit.kind == "m" and _has_fixed_length(unit) != _has_fixed_length(times.dtype)
    if unit.kind != times.dtype.kind or months_of_days:
        raise ValueError(
            f"{name} holds {times.dtype}, which cannot be converted to the dates or durations "
            f"that are expected there ({unit})."
        )
    return _count_in(unit, times)


def as_floats(values: Array) -> Array:
    """Convert numbers, decimals and numerals to float64, or raise a TypeError or a ValueError."""
    if values.dtype.kind == "c":
        raise ValueError("Complex data not supported")
    return np.asarray(values, dtype=np.float64)


def missing_times_message(name: str) -> str:
    return f"{name} contains NaT (a missing date or duration); impute or drop it first."


def read_complete(name: str, values: Any, requirement: str = "") -> Array:
    """Read a column in which nothing may be missing. `requirement` is added to the error."""
    if isinstance(values, np.ndarray):
        refuse_masked(name, values)
    column = read_column(name, values)
    if not column.missing.any():
        return column.values
    message = f"Input {name} contains NaN (a missing value); impute or drop it first."
    if is_time(with_numpy_times(column.values)):
        message = missing_times_message(name)
    row = np.argwhere(np.atleast_1d(column.missing))[0, 0]
    raise ValueError(f"{message} The first is in row {row}.{requirement}")


def as_numbers(name: str, values: Array, unit: np.dtype | None = None) -> Array:
    """Convert a complete column to float64, with any dates or durations in this unit."""
    if is_time(values := with_numpy_times(values)):
        return count_times(name, values, unit)
    try:
        return as_floats(values)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers, with no missing value: {error}.") from error
