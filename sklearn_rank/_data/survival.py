"""Censored times: reading them from y, their Kaplan-Meier curve, and Harrell's concordance."""

from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np

from .._core.concordance import count_pairs
from .._utils.progress import warn
from .._utils.typing import Array
from . import columns
from .tables import column_labels, column_of

# True while a scorer asks for predictions of which it will use only the order.
ONLY_ORDER_MATTERS = ContextVar("only_order_matters", default=False)

# A product of many factors that should be one half may miss it by this much.
_ROUNDING = 1e-10

_FORMATS = (
    "a structured array with a boolean field for the event and a field for the time, or a table "
    "with those two columns"
)


class Outcomes(NamedTuple):
    """`events` is True where the event was observed, and False where the time is censored."""

    events: Array
    times: Array

    def structured(self) -> Array:
        """Return the array that scikit-survival uses."""
        y = np.empty(len(self.times), dtype=[("event", bool), ("time", self.times.dtype)])
        y["event"], y["time"] = self
        return y


def is_structured(y: Any) -> bool:
    return isinstance(y, np.ndarray) and y.dtype.names is not None


def refuse_outcomes(name: str, y: Any) -> None:
    """Point the user of an estimator that takes no censored times to those that do."""
    if is_structured(y) and len(y.dtype) == 2:
        raise ValueError(
            f"y is a structured array with the fields {y.dtype.names}, which {name} cannot use. "
            "For censored times, use CensoredRankLasso or CensoredRankLassoCV, which FDRSelector "
            "also takes as its estimator."
        )


def _columns_of(name: str, y: Any) -> list[tuple[Any, Any]]:
    """Return the label and the values of both columns."""
    y = columns.unwrapped(name, y)
    if (labels := column_labels(y)) is None:
        # Objects keep their own types, so a boolean stays one beside a time.
        y = np.array(y, dtype=object) if isinstance(y, list | tuple) else np.asanyarray(y)
    if is_structured(y):
        if y.ndim == 1 and len(y.dtype.names) == 2:
            return [(field, y[field]) for field in y.dtype.names]
        found = f"the fields {y.dtype.names} and the shape {y.shape}"
    elif len(y.shape) == 2 and y.shape[1] == 2:
        return [(labels[j] if labels else j, column_of(y, j)) for j in range(2)]
    else:
        found = f"the shape {y.shape}"
    raise ValueError(
        f"{name} must say both when each row ended and whether its event was observed. Pass "
        f"{_FORMATS}, such as np.column_stack([event, time]); got {found}."
    )


def _read(name: str, values: Any) -> Array:
    """Return booleans, durations or floats."""
    values = columns.with_numpy_times(columns.read_complete(name, values))
    if values.dtype.kind == "M":
        raise ValueError(f"{name} holds dates. Subtract the date at which each row started.")
    if values.dtype == object and set(map(type, values)) <= {bool, np.bool_}:
        return values.astype(bool)
    return values if values.dtype.kind in "bm" else columns.as_numbers(name, values)


def _position_of_events(name: str, pair: list[Array]) -> int:
    """A boolean type is the clearest sign. Without one, the values must be 0 and 1."""
    is_boolean = [each.dtype == bool for each in pair]
    is_binary = [each.dtype.kind != "m" and ((each == 0) | (each == 1)).all() for each in pair]
    for signs in (is_boolean, is_binary):
        if sum(signs) == 1:
            return signs.index(True)
    raise ValueError(
        f"{name} is ambiguous: {'both' if all(is_binary) else 'neither'} of its columns could say "
        "whether the event was observed. Make that column boolean, as in status == 2, with False "
        "for a censored time. The other column must hold the times."
    )


def read_outcomes(name: str, y: Any) -> Outcomes:
    """Read a y that is in memory. The times are floats or durations."""
    labels, given = zip(*_columns_of(name, y), strict=True)
    if not len(given[0]):
        raise ValueError(f"{name} has no rows.")
    pair = [_read(name, each) for each in given]
    position = _position_of_events(name, pair)
    if "censored" in str(labels[position]).lower().replace("uncensored", ""):
        warn(
            f"The column {labels[position]!r} of {name} is read as True or 1 where the event was "
            "observed. If it marks the censored rows, negate it. Rename it to end this warning."
        )
    return Outcomes(pair[position].astype(bool), pair[1 - position])


def log_times(times: Array) -> Array:
    if (bad := np.flatnonzero(times <= 0)).size:
        raise ValueError(
            f"The times in y must be positive, since the model is for their logarithm; got "
            f"{times[bad[0]]:g} in row {bad[0]}. Drop the rows with such times or, if a time was "
            "rounded down to 0, give it half the unit of rounding."
        )
    return np.log(times)


def distinct_ranks(values: Array) -> tuple[Array, Array]:
    """Return the distinct values in ascending order, and each value's position among them."""
    order = np.argsort(values)
    ordered, ranks = values[order], np.empty(len(values), dtype=np.intp)
    is_new = np.append(True, ordered[1:] != ordered[:-1])
    ranks[order] = np.cumsum(is_new) - 1
    return ordered[is_new], ranks


class SurvivalCurve(NamedTuple):
    """A step function that starts at 1, and drops to `levels[k]` at `values[k]`."""

    values: Array
    levels: Array

    @classmethod
    def kaplan_meier(cls, values: Array, events: Array, weights: Array) -> "SurvivalCurve":
        """The curve has a point for each event, and one for the largest value."""
        distinct, ranks = distinct_ranks(values)
        at_risk = np.cumsum(np.bincount(ranks, weights)[::-1])[::-1]
        ended = np.bincount(ranks, weights * events)
        kept = ended > 0
        kept[-1] = True
        return cls(distinct[kept], np.cumprod(1 - ended[kept] / at_risk[kept]))

    def at(self, values: Array) -> Array:
        return np.append(1.0, self.levels)[np.searchsorted(self.values, values, side="right")]

    def count_beyond(self, values: Array) -> int:
        return int(np.count_nonzero(values > self.values[-1]))

    @property
    def hides_median(self) -> bool:
        return bool(self.levels[-1] > 0.5 + _ROUNDING)

    def median(self) -> float:
        """Return the middle of the range of medians or, if they are hidden, the last value."""
        ends = np.searchsorted(-self.levels[:-1], [-0.5 - _ROUNDING, -0.5 + _ROUNDING])
        return float(self.values[ends].mean())


def concordance(outcomes: Outcomes, predictions: Array, weights: Array) -> float:
    """Return Harrell's concordance, or NaN if no pair of rows is known to be in order."""
    order, ranks = np.argsort(outcomes.times), distinct_ranks(predictions)[1]
    events, times = (each[order] for each in outcomes)
    wrong, comparable = count_pairs(times, events.view(np.uint8), ranks[order], weights[order])
    return float(np.clip(1 - wrong / comparable, 0, 1)) if comparable else np.nan
