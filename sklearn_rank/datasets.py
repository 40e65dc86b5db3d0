"""Simulated regression problems with known coefficients, following designs from the literature.

Each generator returns ``X``, ``y`` and the true coefficients. They share these arguments:

``coef``
    ``"E1"`` (three coefficients of ``sqrt(3)``), ``"E2"`` (25, falling from 2 to 0.25) or an
    array. It is padded with zeros.
``noise``
    ``"normal"``, ``"mixture"`` (standard normal, but ten times as wide with probability 0.05),
    ``"t"`` (4 degrees of freedom) or ``"cauchy"``. It is multiplied by ``noise_scale``.
"""

from typing import Any

import numpy as np

from ._utils import rules
from ._utils.typing import Array, Seed

__all__ = ["make_contaminated", "make_equicorrelated", "make_grouped", "make_toeplitz"]

_SIGNALS = {
    "E1": np.full(3, np.sqrt(3)),
    "E2": np.repeat(np.arange(8, 0, -1) / 4, [4, 3, 3, 3, 3, 3, 3, 3]),
}
_NOISES = {
    "normal": lambda rng, n: rng.standard_normal(n),
    "mixture": lambda rng, n: rng.standard_normal(n) * np.where(rng.random(n) < 0.05, 10, 1),
    "t": lambda rng, n: rng.standard_t(4, n),
    "cauchy": lambda rng, n: rng.standard_cauchy(n),
}


def _gaussian(
    n_samples: int, n_features: int, correlation: float, random_state: Seed
) -> tuple[np.random.Generator, Array]:
    rules.integer(1).check("n_samples", n_samples)
    rules.integer(1).check("n_features", n_features)
    rules.number(0, 1).check("correlation", correlation)
    rules.check_arguments({"random_state": random_state})
    rng = np.random.default_rng(rules.draw_seed(random_state))
    return rng, rng.standard_normal((n_samples, n_features))


def _with_response(
    X: Array, coef: Any, noise: str, noise_scale: float, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    rules.one_of(*_NOISES).check("noise", noise)
    rules.number(0).check("noise_scale", noise_scale)
    if isinstance(coef, str):
        rules.one_of(*_SIGNALS).check("coef, if not an array,", coef)
        coef = _SIGNALS[coef]
    if len(coef) > X.shape[1]:
        raise ValueError(f"coef has {len(coef)} entries, but n_features is {X.shape[1]}.")
    coef = np.pad(np.asarray(coef, dtype=float), (0, X.shape[1] - len(coef)))
    return X, X @ coef + noise_scale * _NOISES[noise](rng, len(X)), coef


def make_equicorrelated(
    n_samples: int = 200,
    n_features: int = 1000,
    *,
    coef: Any = "E1",
    correlation: float = 0.5,
    noise: str = "normal",
    noise_scale: float = 1.0,
    random_state: Seed = None,
) -> tuple[Array, Array, Array]:
    """Simulate standard normal features with the same ``correlation`` between any two.

    Examples
    --------
    >>> from sklearn_rank.datasets import make_equicorrelated
    >>> X, y, coef = make_equicorrelated(50, 200, noise="cauchy", random_state=0)
    >>> X.shape, coef.nonzero()[0].tolist()
    ((50, 200), [0, 1, 2])
    """
    rng, X = _gaussian(n_samples, n_features, correlation, random_state)
    X *= np.sqrt(1 - correlation)
    X += np.sqrt(correlation) * rng.standard_normal((n_samples, 1))
    return _with_response(X, coef, noise, noise_scale, rng)


def _autoregress(X: Array, correlation: float) -> Array:
    # The import is local, because nothing else in the package needs this module.
    from scipy.signal import lfilter

    X[:, 1:] *= np.sqrt(1 - correlation**2)
    return lfilter([1.0], [1.0, -correlation], X, axis=1)


def make_toeplitz(
    n_samples: int = 200,
    n_features: int = 1000,
    *,
    coef: Any = "E1",
    correlation: float = 0.5,
    noise: str = "normal",
    noise_scale: float = 1.0,
    random_state: Seed = None,
) -> tuple[Array, Array, Array]:
    """Simulate standard normal features whose correlation is ``correlation ** abs(i - j)``."""
    rng, X = _gaussian(n_samples, n_features, correlation, random_state)
    return _with_response(_autoregress(X, correlation), coef, noise, noise_scale, rng)


def make_grouped(
    n_samples: int = 200,
    n_groups: int = 100,
    group_size: int = 5,
    *,
    n_active: int = 3,
    correlation: float = 0.5,
    noise: str = "normal",
    noise_scale: float = 1.0,
    random_state: Seed = None,
) -> tuple[Array, Array, Array, Array]:
    """Simulate independent groups of equicorrelated features; also return each feature's group.

    The first ``n_active`` groups have coefficients of size 1 and random sign.
    """
    rules.integer(1).check("n_groups", n_groups)
    rules.integer(1).check("group_size", group_size)
    rules.integer(0).check("n_active", n_active)
    rng, X = _gaussian(n_samples, n_groups * group_size, correlation, random_state)
    groups = np.repeat(np.arange(n_groups), group_size)
    X *= np.sqrt(1 - correlation)
    X += np.sqrt(correlation) * rng.standard_normal((n_samples, n_groups))[:, groups]
    coef = rng.choice([-1.0, 1.0], n_active * group_size)
    return *_with_response(X, coef, noise, noise_scale, rng), groups


def make_contaminated(
    n_samples: int = 100,
    n_features: int = 1000,
    *,
    coef: Any = (1.5, 0.5, 0, 1, 0, 0, 1.5, 0, 0, 0, 1),
    contamination: float = 0.1,
    leverage: bool = False,
    noise: str = "normal",
    noise_scale: float = 0.5,
    random_state: Seed = None,
) -> tuple[Array, Array, Array]:
    """Simulate a Toeplitz design whose first ``int(contamination * n_samples)`` rows are outliers.

    Their responses are raised by 20. With ``leverage``, their features are then replaced by
    independent values near 50.
    """
    rules.number(0, 1).check("contamination", contamination)
    rng, X = _gaussian(n_samples, n_features, 0.5, random_state)
    X, y, coef = _with_response(_autoregress(X, 0.5), coef, noise, noise_scale, rng)
    n_outliers = int(contamination * n_samples * (1 + 1e-12))
    y[:n_outliers] += 20
    if leverage:
        X[:n_outliers] = rng.normal(50, 1, (n_outliers, n_features))
    return X, y, coef
