"""Checks of X and y, for every estimator."""

import sys
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import check_consistent_length
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import assert_all_finite, column_or_1d, validate_data

from .._core import scan
from .._utils.rules import check_sample_weight, draw_seed
from .._utils.typing import Array, Matrix
from .data import Data, Given
from .sources import DenseSource, Source, SparseSource

# The types of X that are read in place. Any other is converted to float64.
_READABLE_DTYPES = [np.dtype(np.float64), np.dtype(bool), *scan.DTYPES]
# What NumPy makes of a missing date or duration (NaT) when it converts it to a number.
_NOT_A_TIME = -(2.0**63)


def is_dask(X: Matrix) -> bool:
    return "dask" in sys.modules and sys.modules["dask"].is_dask_collection(X)


def computed(name: str, values: Any) -> Any:
    """Bring a Dask collection with one value per row to this process. Anything else stays."""
    if not is_dask(values):
        return values
    from .dask_frames import refuse_shuffled

    refuse_shuffled(name, values)
    return values.compute()


def _dask_source(X: Matrix) -> Source:
    import dask.array as da

    from .dask import DaskSource
    from .dask_frames import as_array, refuse_shuffled

    X = as_array(X) if hasattr(X, "columns") and X.ndim == 2 else X
    if not isinstance(X, da.Array):
        raise ValueError(f"A Dask X must be an array or a DataFrame; got {type(X).__name__}.")
    refuse_shuffled("X", X)
    if X.ndim != 2 or X.dtype.kind not in "biuf":
        raise ValueError(f"X must be a 2D array of real numbers; got {X.ndim}D of {X.dtype}.")
    return DaskSource(X.copy().compute_chunk_sizes() if np.isnan(X.size) else X)


def _unreadable_columns(X: Matrix) -> list[str]:
    def readable(name: str) -> bool:
        try:
            values = np.asarray(X[name])
            return values.dtype.kind not in "Mm" and values.astype(float) is not None
        except (TypeError, ValueError):
            return False

    # The `columns` of an Arrow table are its data.
    names = X.column_names if hasattr(X, "schema") and hasattr(X, "column_names") else None
    return [name for name in names or getattr(X, "columns", []) if not readable(name)]


def refuse_masked(name: str, values: Any) -> None:
    """Converting a masked array drops its mask, and exposes whatever lies under it."""
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        raise ValueError(f"{name} contains masked (missing) values; impute or drop them first.")


def refuse_missing_times(name: str, values: Array) -> None:
    """Take dates or durations, or the numbers that they were converted to."""
    if np.isnat(values).any() if values.dtype.kind in "mM" else values.min() == _NOT_A_TIME:
        raise ValueError(
            f"{name} contains NaT (a missing date or duration); impute or drop it first."
        )


def _is_numeric(X: Matrix) -> bool:
    dtypes = [X.dtype] if hasattr(X, "dtype") else set(getattr(X, "dtypes", [None]))
    return all(getattr(dtype, "kind", "O") in "biuf" for dtype in dtypes)


def check_names(estimator: BaseEstimator, X: Matrix, reset: bool) -> None:
    """Record or compare the number and the names of the features, without reading X."""
    if is_dask(X) and hasattr(X, "columns"):
        import pandas as pd

        X = pd.DataFrame(columns=X.columns)
    validate_data(estimator, X, reset=reset, skip_check_array=True)


def check_X(estimator: BaseEstimator, X: Matrix, reset: bool) -> Source:
    """Wrap X without reading it: its first pass finds any value that is not finite."""
    if is_dask(X):
        source = _dask_source(X)
        check_names(estimator, X if hasattr(X, "columns") else source.X, reset)
        return source
    # scikit-learn's conversion is a third of a fit on a small table, so skip it if it has no job.
    ready = type(X) is np.ndarray and X.ndim == 2 and X.size > 0 and X.dtype in scan.DTYPES
    refuse_masked("X", X)
    given = X
    try:
        X = validate_data(
            estimator,
            X,
            reset=reset,
            skip_check_array=ready,
            accept_sparse=["csc", "csr", "coo"],
            dtype=_READABLE_DTYPES,
            ensure_all_finite=False,
        )
    except (TypeError, ValueError) as error:
        if names := _unreadable_columns(X):
            raise ValueError(
                f"X must hold numbers, but its columns {names} hold text (strings), dates or "
                "missing values. Encode or impute them first."
            ) from error
        raise
    if sparse.issparse(X):
        return SparseSource(X)
    if not (ready or _is_numeric(given)):
        refuse_missing_times("X", X)
    return DenseSource(X if X.flags.aligned else X.copy())


def check_y(estimator: BaseEstimator, y: Any, X: Matrix) -> Array:
    if y is None:
        name = type(estimator).__name__
        raise ValueError(f"{name} requires y to be passed, but the target y is None.")
    if not (type(y) is np.ndarray and y.shape == X.shape[:1] and y.dtype == float):
        y = computed("y", y)
        refuse_masked("y", y)
        y = column_or_1d(y, warn=True)
        check_consistent_length(X, y)
    if not isinstance(estimator, ClassifierMixin):
        try:
            y = np.ascontiguousarray(y, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise ValueError(f"y must hold numbers, with no missing value: {error}.") from error
        if np.isfinite(largest := np.abs(y).max()):
            if largest > 1e150 or 0 < largest < 1e-140:
                raise ValueError("y is too large or too small to square; rescale it.")
            if largest >= -_NOT_A_TIME:
                refuse_missing_times("y", y)
            return y
    elif y.dtype.kind in "mM":
        refuse_missing_times("y", y)
    assert_all_finite(y, input_name="y")
    return y


def check_data(
    estimator: BaseEstimator, X: Matrix, y: Any, sample_weight: Any, metadata: dict[str, Any]
) -> Data:
    """Check training data, and record the features and classes on the estimator."""
    source, given_y = check_X(estimator, X, reset=True), computed("y", y)
    y = check_y(estimator, given_y, source.X)
    if isinstance(estimator, ClassifierMixin):
        check_classification_targets(y)
        estimator.classes_, y = np.unique(y, return_inverse=True)
    if not source.is_local and not estimator.sieve:
        raise ValueError("sieve=False would collect the whole Dask array; use sieve=True.")
    seed = draw_seed(getattr(estimator, "random_state", 0))
    sample_weight = computed("sample_weight", sample_weight)
    refuse_masked("sample_weight", sample_weight)
    weights = check_sample_weight(sample_weight, len(y))
    metadata = {name: computed(name, values) for name, values in metadata.items()}
    given = Given(X, given_y, weights, metadata)
    return Data(source, y, weights, seed, metadata.get("groups"), given=given)
