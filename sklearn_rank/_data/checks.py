"""Check X, y, weights and groups, for every estimator, and compare them with those of `fit`.

`columns` and `tables` read the values. An estimator remembers, besides scikit-learn's attributes,
the units of its dates in `_time_units` and any integer labels of its columns in `_integer_labels`.
"""

import sys
from numbers import Integral
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import check_array, check_consistent_length
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import assert_all_finite, column_or_1d, validate_data

from .._core import scan
from .._utils.progress import warn
from .._utils.rules import check_sample_weight, draw_seed
from .._utils.typing import Array, Matrix
from . import columns
from .data import Data, Given
from .sources import DenseSource, Source, SparseSource
from .survival import refuse_outcomes
from .tables import Findings, Units, column_labels, column_of, labelled, read_table

# The types of X that are read in place. Any other is converted to float64.
_READABLE_DTYPES = [np.dtype(np.float64), np.dtype(bool), *scan.DTYPES]
# The largest weight is brought within this factor of 1, and the others within its square of the
# largest. That changes a fit by far less than rounding does.
_WEIGHT_RANGE = 1e100


def is_dask(X: Matrix) -> bool:
    return "dask" in sys.modules and sys.modules["dask"].is_dask_collection(X)


def computed(name: str, values: Any) -> Any:
    """Bring a Dask collection with one value per row to this process. Anything else stays."""
    return lined_up(None, {name: values})[name]


def lined_up(X: Matrix, by_row: dict[str, Any], source: Source | None = None) -> dict[str, Any]:
    """Bring Dask columns to this process, and check that all rows are in the order of X.

    Without Dask, rows are matched by position alone, as in scikit-learn. Giving the `source` of X
    saves a pass.
    """
    if not (is_dask(X) or any(map(is_dask, by_row.values()))):
        return by_row
    from .dask_rows import gather, order_of_local, require_same_order

    orders, local = {}, dict(by_row)
    for name, values in by_row.items():
        if is_dask(values):
            local[name], orders[name] = gather(name, values)
        elif not (values is None or np.isscalar(values)):
            orders[name] = order_of_local(values)
    if not is_dask(X):
        orders = orders if X is None else {"X": order_of_local(X)} | orders
    elif source or any(order.pieces for order in orders.values()):
        from .dask_frames import read_dask

        orders = {"X": (source or read_dask(X, {})[0]).order} | orders
    require_same_order(orders)
    return local


def check_names(estimator: BaseEstimator, X: Matrix, reset: bool) -> None:
    """Record or compare the number and the names of the features, without reading X."""
    if not is_dask(X):
        X = columns.unwrapped("X", X)
    elif hasattr(X, "columns"):
        import pandas as pd

        X = pd.DataFrame(columns=X.columns)
    validate_data(estimator, X, reset=reset, skip_check_array=True)


def _read_array(estimator: BaseEstimator, X: Matrix, units: Units) -> tuple[Matrix, Findings]:
    """Read an X without names. scikit-learn converts it, unless it holds dates, text or objects."""
    columns.refuse_masked("X", X)
    array, findings = np.asarray(X) if isinstance(X, list | tuple) else X, Findings()
    if getattr(getattr(array, "dtype", None), "kind", "f") not in "mMOUS" or array.ndim != 2:
        return _converted(estimator, array), findings
    values, findings = read_table(np.asarray(array), units)
    if findings.unreadable:
        try:
            # scikit-learn's checks require its TypeError for objects such as dictionaries.
            _converted(estimator, array)
        except ValueError as error:
            raise ValueError(f"{error}. {findings.text_message(None)}") from None
    return _converted(estimator, values), findings


def _converted(estimator: BaseEstimator, X: Matrix) -> Matrix:
    formats = ["csc", "csr", "coo"]
    options = {"estimator": estimator, "input_name": "X", "ensure_all_finite": False}
    return check_array(X, formats, dtype=_READABLE_DTYPES, **options)


def _is_ready(X: Matrix) -> bool:
    """scikit-learn's conversion is a third of a fit on a small table, so it is often skipped."""
    return type(X) is np.ndarray and X.ndim == 2 and X.size > 0 and X.dtype in scan.DTYPES


def _local_source(X: Matrix) -> Source:
    if sparse.issparse(X):
        return SparseSource(X)
    return DenseSource(X if X.flags.aligned else X.copy())


def _read_X(estimator: Any, X: Matrix, reset: bool) -> tuple[Source, Findings]:
    units, lazy = estimator._time_units or {}, is_dask(X)
    X = X if lazy else columns.unwrapped("X", X)
    if (labels := column_labels(X)) is not None:
        check_names(estimator, X, reset)
    source: Source
    if lazy:
        from .dask_frames import read_dask

        source, findings = read_dask(X, units)
    elif labels is None:
        values, findings = _read_array(estimator, X, units)
        source = _local_source(values)
    else:
        values, findings = read_table(X, units)
        source = _local_source(values if _is_ready(values) else _converted(estimator, values))
    if labels is None:
        validate_data(estimator, source.X, reset=reset, skip_check_array=True)
    findings.refuse_faults(labels)
    source.labels = labels
    return source, findings


def _remember(estimator: Any, labels: list[Any] | None, findings: Findings) -> None:
    estimator._time_units, estimator._integer_labels = findings.units, None
    if labels and any(isinstance(label, Integral) for label in labels):
        estimator._integer_labels = labels
    if coded := [j for j, values in findings.categories.items() if len(values) > 2]:
        warn(
            f"The columns {labelled(coded, labels)} of X are categorical, but their labels are "
            "fitted as numbers, with one slope for each column. Use a OneHotEncoder to give each "
            "category its own coefficient, or convert the columns to numbers if that is meant."
        )


def _warn_of_new_times(what: str) -> None:
    warn(
        f"There are dates or durations in {what}, where fit had numbers. They are counted in "
        "their own unit, which may not be the unit of those numbers."
    )


def _compare(estimator: Any, labels: list[Any] | None, findings: Findings) -> None:
    known = estimator._integer_labels
    if labels and known and labels != known and set(labels) == set(known):
        raise ValueError(
            "The columns of X must be in the same order as they were in fit, where their labels "
            f"began with {known[:5]}; got {labels[:5]}."
        )
    if new := findings.units.keys() - estimator._time_units.keys():
        _warn_of_new_times(f"the columns {labelled(new, labels)} of X")


def check_X(estimator: Any, X: Matrix, reset: bool) -> Source:
    """Wrap X without reading its numbers: the first pass finds any that is not finite.

    A fitted estimator keeps the units of its dates even with `reset`, so that an interval or a path
    is in the units of its coefficients. `fit` clears them first.
    """
    if _is_ready(X):
        if hasattr(estimator, "feature_names_in_") or not (
            reset or X.shape[1] == getattr(estimator, "n_features_in_", None)
        ):
            validate_data(estimator, X, reset=reset, skip_check_array=True)
        elif reset:
            # Without names, scikit-learn would do only this, but far more slowly.
            estimator.n_features_in_ = X.shape[1]
        source, findings = _local_source(X), Findings()
    else:
        source, findings = _read_X(estimator, X, reset)
    if estimator._time_units is not None:
        _compare(estimator, source.labels, findings)
    elif reset:
        _remember(estimator, source.labels, findings)
    return source


def check_y(estimator: Any, y: Any, X: Matrix, reset: bool = False, quiet: bool = False) -> Array:
    """Return a classifier's labels, or a regressor's floats. `quiet` allows a column vector."""
    if y is None:
        name = type(estimator).__name__
        raise ValueError(f"{name} requires y to be passed, but the target y is None.")
    refuse_outcomes(type(estimator).__name__, y)
    if _is_plain_column(y, X) and y.dtype == float and not isinstance(estimator, ClassifierMixin):
        return _within_range("y", y)
    y = y if sparse.issparse(y) else columns.unwrapped("y", computed("y", y))
    if not sparse.issparse(y) and len(column_labels(y) or ()) < 2:
        y = columns.read_complete("y", y)
    if not sparse.issparse(y) and len(y.shape) == 2 and y.shape[1] > 1:
        return _read_responses(estimator, y, X, reset)
    if not _is_plain_column(y, X):
        y = column_or_1d(y, warn=not quiet)
        check_consistent_length(X, y)
    if not isinstance(estimator, ClassifierMixin):
        return _as_response(estimator, "y", y, reset)
    if y.dtype.kind == "f":
        assert_all_finite(y, input_name="y")
    return y


def _is_plain_column(y: Any, X: Matrix) -> bool:
    return type(y) is np.ndarray and y.shape == X.shape[:1] and y.dtype.kind != "c"


def response_key(position: int) -> str:
    """Return the name of one of several responses, in errors and in `_time_units`."""
    return f"y[:, {position}]"


def _read_responses(estimator: Any, y: Matrix, X: Matrix, reset: bool) -> Array:
    """Read each column of a table or an array as a y of its own would be read."""
    if not estimator._takes_several_responses:
        kind = "Classifier" if isinstance(estimator, ClassifierMixin) else "Regressor"
        raise ValueError(
            f"y should be a 1d array, got an array of shape {tuple(y.shape)} instead. "
            f"{type(estimator).__name__} fits one response. To fit a model to each column, wrap "
            f"it in sklearn.multioutput.MultiOutput{kind}."
        )
    responses = np.empty(y.shape, order="F")
    check_consistent_length(X, responses)
    for k in range(y.shape[1]):
        values = columns.read_complete(response_key(k), column_of(y, k))
        responses[:, k] = _as_response(estimator, response_key(k), values, reset)
    return responses


def _as_response(estimator: Any, name: str, y: Array, reset: bool) -> Array:
    units = estimator._time_units
    if columns.is_time(y := columns.with_numpy_times(y)) and units is not None:
        if reset:
            units[name] = y.dtype
        elif name not in units:
            _warn_of_new_times(name)
    return _within_range(name, columns.as_numbers(name, y, (units or {}).get(name)))


def _within_range(name: str, y: Array) -> Array:
    if not np.isfinite(largest := np.abs(y).max()):
        assert_all_finite(columns.read_complete(name, y), input_name=name)
    if largest > 1e150 or 0 < largest < 1e-140:
        raise ValueError(f"{name} is too large or too small to square; rescale it.")
    return np.ascontiguousarray(y)


def _is_within_float_range(weights: Array) -> bool:
    """This also proves that the weights are finite, nonnegative and not all zero."""
    if not 1 / _WEIGHT_RANGE <= (largest := weights.max()) <= _WEIGHT_RANGE:
        return False
    n_in_range = np.count_nonzero(weights >= largest / _WEIGHT_RANGE**2)
    return bool(n_in_range == len(weights) or n_in_range == np.count_nonzero(weights != 0))


def within_float_range(weights: Array) -> Array:
    """Adjust valid weights so that their sum cannot overflow, nor their ratios underflow."""
    if not weights.any() or _is_within_float_range(weights):
        return weights
    largest = np.clip(weights.max(), 1 / _WEIGHT_RANGE, _WEIGHT_RANGE)
    ratios = np.maximum(weights / weights.max(), _WEIGHT_RANGE**-2)
    return np.where(weights > 0, largest * ratios, 0.0)


def check_weights(sample_weight: Any, n_samples: int) -> Array | None:
    """Check weights that are in memory, and return them as a new array."""
    if (weights := sample_weight) is None:
        return None
    is_plain = type(weights) is np.ndarray and weights.dtype.kind in "biuf"
    if is_plain and weights.shape == (n_samples,):
        weights = weights.astype(np.float64)
        if _is_within_float_range(weights):
            return weights
    if not np.isscalar(weights):
        requirement = " sample_weight must be finite and nonnegative, without NaN."
        values = columns.read_complete("sample_weight", weights, requirement)
        weights = columns.as_numbers("sample_weight", values)
    return within_float_range(np.asarray(check_sample_weight(weights, n_samples)))


def check_targets(
    estimator: Any, X: Matrix, y: Any, sample_weight: Any, predictions: Array, quiet: bool = False
) -> tuple[Array, Array | None]:
    """Check the y and the weights with which a fitted model's predictions for X are compared."""
    local = lined_up(X, {"y": y, "sample_weight": sample_weight})
    y = check_y(estimator, local["y"], predictions, quiet=quiet)
    if estimator._takes_several_responses and y.shape != predictions.shape:
        raise ValueError(
            f"y must have as many columns as it had in fit ({predictions[0].size}); "
            f"got {y[0].size}."
        )
    return y, check_weights(local["sample_weight"], len(y))


def check_data(
    estimator: Any, X: Matrix, y: Any, sample_weight: Any, metadata: dict[str, Any]
) -> Data:
    """Check training data, and record the features and classes on the estimator."""
    is_new = estimator._time_units is None
    source = check_X(estimator, X, reset=True)
    metadata = lined_up(X, {"y": y, "sample_weight": sample_weight} | metadata, source)
    given_y, sample_weight = metadata.pop("y"), metadata.pop("sample_weight")
    y = check_y(estimator, given_y, source.X, reset=is_new)
    if isinstance(estimator, ClassifierMixin):
        check_classification_targets(y)
        estimator.classes_, y = np.unique(y, return_inverse=True)
    if not source.is_local and not estimator.sieve:
        raise ValueError("sieve=False would collect the whole Dask array; use sieve=True.")
    seed = draw_seed(getattr(estimator, "random_state", 0))
    weights = check_weights(sample_weight, len(y))
    given = Given(X, given_y, weights, metadata)
    return Data(source, y, weights, seed, metadata.get("groups"), given=given)
