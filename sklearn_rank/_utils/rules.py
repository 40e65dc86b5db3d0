"""Validation of the arguments of all estimators and functions."""

from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils import check_random_state

from .typing import Array, Seed


class Rule(NamedTuple):
    """A constraint on an argument, with its description for the error message."""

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
    """Require a finite number in [low, high]. `above` excludes `low`, and `below` `high`."""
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


def is_list(value: Any) -> bool:
    """Return whether this is a list, a tuple, a range, or an array or Series with one axis."""
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) == 1


def list_of(rule: Rule, description: str, distinct: bool = False) -> Rule:
    def allows(values: Any) -> bool:
        if not (is_list(values) and len(values) and all(map(rule.allows, values))):
            return False
        return not distinct or len(set(values)) == len(values)

    return Rule(allows, description)


NONE = Rule(lambda value: value is None, "None")
FLAG = Rule(lambda value: isinstance(value, bool | np.bool_), "True or False")
POSITIVE = number(0, above=True)
_FRACTION = number(0, 1, above=True, below=True)
QUANTILES = _FRACTION | list_of(_FRACTION, "a list of such numbers, with none twice", distinct=True)
_SEED = Rule(
    lambda value: isinstance(value, np.random.RandomState | np.random.Generator),
    "a NumPy random generator",
)

RULES = {
    "alpha": number(0) | one_of("auto"),
    "confidence": _FRACTION,
    "eps": _FRACTION | NONE,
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

# The limits on counts. Each is far above real use, and stops a slip from running for days.
MAX_COUNTS = {"alphas": 10_000, "n_draws": 1_000_000, "n_starts": 100_000, "quantile": 2000}
MAX_FOLDS = 10_000


def check_count(name: str, value: Any, limit: int) -> None:
    """Refuse an integer above the limit, or a list that is longer than the limit."""
    if is_list(value):
        if len(value) > limit:
            raise ValueError(f"{name} can hold at most {limit} values; got {len(value)}.")
    elif isinstance(value, Integral) and int(value) > limit:
        raise ValueError(f"{name} asks for a count of {value}, but the limit is {limit}.")


def check_arguments(arguments: Mapping[str, Any], **special: Rule) -> None:
    """Check each argument that has a rule or a limit."""
    for name, value in arguments.items():
        if name in MAX_COUNTS:
            check_count(name, value, MAX_COUNTS[name])
        if rule := special.get(name, RULES.get(name)):
            rule.check(name, value)


def as_vector(name: str, values: Any, size: int | None, unit: str) -> Array:
    """Return a new vector with one float per `unit`. A size of None allows any length but 0."""
    try:
        vector = np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers: {error}.") from error
    if vector.ndim != 1 or (not len(vector) if size is None else len(vector) != size):
        expected = "" if size is None else f" ({size})"
        raise ValueError(
            f"{name} must hold one number per {unit}{expected}; got shape {vector.shape}."
        )
    return vector


def check_vector(name: str, values: Any, size: int | None, unit: str) -> Array:
    """Return a new vector of finite, nonnegative numbers, one per `unit`."""
    vector = as_vector(name, values, size, unit)
    if not (np.isfinite(vector).all() and (vector >= 0).all()):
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
