"""Checks of arguments and data, for every estimator and function."""

import sys
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import check_consistent_length, check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import assert_all_finite, column_or_1d, validate_data

from ._core import scan
from ._sources import DenseSource, Source, SparseSource
from ._typing import Array, Matrix, Seed

# Anything else is converted to the first.
_READABLE_DTYPES = [np.dtype(np.float64), np.dtype(bool), *scan.DTYPES]


class Rule(NamedTuple):
    """What an argument may be."""

    allows: Callable[[Any], bool]
    description: str

    def __or__(self, other: "Rule") -> "Rule":
        return Rule(
            lambda value: self.allows(value) or other.allows(value),
            f"{self.description} or {other.description}",
        )

    def check(self, name: str, value: Any) -> None:
        if not self.allows(value):
            raise ValueError(f"{name} must be {self.description}; got {value!r}.")


def number(low: float, high: float = np.inf, *, above: bool = False, below: bool = False) -> Rule:
    """A finite number in an interval, without the end that is to be `above` or `below`."""
    below = below or high == np.inf

    def allows(value: Any) -> bool:
        if not isinstance(value, float | int | Real) or isinstance(value, bool):
            return False
        value = float(value)
        return (value > low if above else value >= low) and (
            value < high if below else value <= high
        )

    return Rule(allows, f"a number in {'(' if above else '['}{low}, {high}{')' if below else ']'}")


def integer(low: int) -> Rule:
    return Rule(
        lambda value: isinstance(value, Integral) and number(low).allows(value),
        f"an integer of at least {low}",
    )


def one_of(*options: str) -> Rule:
    return Rule(lambda v: isinstance(v, str) and v in options, " or ".join(map(repr, options)))


NONE = Rule(lambda value: value is None, "None")
FLAG = Rule(lambda value: isinstance(value, bool | np.bool_), "True or False")
POSITIVE = number(0, above=True)
_SEED = Rule(
    lambda value: isinstance(value, np.random.RandomState | np.random.Generator),
    "a NumPy random generator",
)

RULES = {
    "alpha": number(0) | one_of("auto"),
    "confidence": number(0, 1, above=True, below=True),
    "eps": number(0, 1, above=True, below=True) | NONE,
    "fit_intercept": FLAG,
    "margin": POSITIVE,
    "max_iter": integer(1),
    "max_rmse": number(0) | one_of("auto"),
    "n_draws": integer(1),
    "n_jobs": Rule(lambda n: isinstance(n, Integral) and n != 0, "a nonzero integer") | NONE,
    "n_starts": integer(1),
    "random_state": integer(0) | _SEED | NONE,
    "relax": FLAG,
    "reweight": FLAG,
    "rule": one_of("min", "1se"),
    "sieve": FLAG | one_of("enhanced"),
    "solver": one_of("auto", "cd", "ppdna", "alm"),
    "standardize": FLAG,
    "support_fraction": number(0.5, 1),
    "tol": number(0),
    "verbose": integer(0) | FLAG,
    "warm_start": FLAG,
}


def check_arguments(arguments: Mapping[str, Any], **special: Rule) -> None:
    """Check each argument that has a rule."""
    for name, value in arguments.items():
        if rule := special.get(name, RULES.get(name)):
            rule.check(name, value)


def check_vector(name: str, values: Any, size: int | None, unit: str) -> Array:
    """Return a new vector of finite, nonnegative numbers, one for each `unit`."""
    try:
        vector = np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers: {error}.") from error
    if vector.ndim != 1 or not len(vector) or (size is not None and len(vector) != size):
        expected = "" if size is None else f" ({size})"
        raise ValueError(
            f"{name} must hold one number per {unit}{expected}; got shape {vector.shape}."
        )
    if not (np.isfinite(vector).all() and vector.min() >= 0):
        raise ValueError(f"{name} must be finite and nonnegative, without NaN.")
    return vector


def check_sample_weight(sample_weight: Any, n_samples: int) -> Array | None:
    if sample_weight is None:
        return None
    if isinstance(sample_weight, Real):
        sample_weight = np.full(n_samples, sample_weight)
    weights = check_vector("sample_weight", np.asarray(sample_weight), n_samples, "sample")
    if not weights.any():
        raise ValueError("sample_weight must not be all zero.")
    return weights


def draw_seed(random_state: Seed) -> int:
    """Return an integer from which independent streams can be spawned."""
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    if isinstance(random_state, Integral):
        return int(random_state)
    return int(check_random_state(random_state).randint(2**31 - 1))


class Data(NamedTuple):
    """Checked training data. The class labels of a classifier are positions in `classes_`."""

    source: Source
    y: Array
    sample_weight: Array | None
    # Drawn once, so that all folds and jobs of a fit agree on it.
    seed: int
    groups: Any = None


def is_dask(X: Matrix) -> bool:
    return "dask" in sys.modules and sys.modules["dask"].is_dask_collection(X)


def _dask_source(X: Matrix) -> Source:
    import dask.array as da

    from ._dask import DaskSource

    if not isinstance(X, da.Array):
        raise ValueError("A Dask X must be an array: pass X.to_dask_array(lengths=True).")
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

    return [name for name in getattr(X, "columns", []) if not readable(name)]


def check_X(estimator: BaseEstimator, X: Matrix, reset: bool) -> Source:
    """Wrap X without reading it: its first pass finds any value that is not finite."""
    if is_dask(X):
        source = _dask_source(X)
        validate_data(estimator, source.X, reset=reset, skip_check_array=True)
        return source
    # scikit-learn's conversion is a sizeable part of a small fit, so skip it when it has no job.
    ready = type(X) is np.ndarray and X.ndim == 2 and X.size > 0 and X.dtype in scan.DTYPES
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
    return DenseSource(X if X.flags.aligned else X.copy())


def check_y(estimator: BaseEstimator, y: Any, X: Matrix) -> Array:
    if y is None:
        name = type(estimator).__name__
        raise ValueError(f"{name} requires y to be passed, but the target y is None.")
    if not (type(y) is np.ndarray and y.shape == X.shape[:1] and y.dtype == float):
        y = column_or_1d(y.compute() if is_dask(y) else y, warn=True)
        check_consistent_length(X, y)
    if not isinstance(estimator, ClassifierMixin):
        try:
            y = np.ascontiguousarray(y, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise ValueError(f"y must hold numbers, with no missing value: {error}.") from error
        if np.isfinite(largest := np.abs(y).max()):
            if largest > 1e150 or 0 < largest < 1e-140:
                raise ValueError("y is too large or too small to square; rescale it.")
            return y
    assert_all_finite(y, input_name="y")
    return y


def check_data(estimator: BaseEstimator, X: Matrix, y: Any, sample_weight: Any) -> Data:
    """Check training data, and record the features and classes on the estimator."""
    source = check_X(estimator, X, reset=True)
    y = check_y(estimator, y, source.X)
    if isinstance(estimator, ClassifierMixin):
        check_classification_targets(y)
        estimator.classes_, y = np.unique(y, return_inverse=True)
    if is_dask(source.X) and not estimator.sieve:
        raise ValueError("sieve=False would collect the whole Dask array; use sieve=True.")
    seed = draw_seed(getattr(estimator, "random_state", 0))
    return Data(source, y, check_sample_weight(sample_weight, len(y)), seed)
