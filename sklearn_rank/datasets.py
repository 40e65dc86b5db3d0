"""Simulated regression problems with known coefficients, following designs from the literature.

Each function draws standard normal features ``X``, and computes the responses as
``y = X @ coef + noise_scale * errors``. The functions differ in how the features are correlated,
and in whether there are outliers. :func:`make_equicorrelated` describes the arguments that they
share.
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
    """Simulate a regression problem in which every pair of features has the same correlation.

    The features are standard normal, and ``y = X @ coef + noise_scale * errors``.

    Parameters
    ----------
    n_samples : int, default=200
        The number of samples.
    n_features : int, default=1000
        The number of features.
    coef : {"E1", "E2"} or array-like, default="E1"
        The coefficients of the first features. The remaining coefficients are zero. ``"E1"`` means
        three coefficients equal to ``sqrt(3)``. ``"E2"`` means 25 coefficients that decrease from
        2 to 0.25.
    correlation : float, default=0.5
        The correlation between any two features, from 0 to 1.
    noise : {"normal", "mixture", "t", "cauchy"}, default="normal"
        The distribution of the errors. ``"normal"`` and ``"cauchy"`` are the standard forms of
        those distributions. ``"t"`` is Student's t with 4 degrees of freedom. With ``"mixture"``,
        each error is standard normal, but is multiplied by 10 with probability 0.05.
    noise_scale : float, default=1.0
        The factor by which the errors are multiplied.
    random_state : int, NumPy generator or None, default=None
        Controls the random numbers. Pass an int to get the same data on every call.

    Returns
    -------
    X : ndarray of shape (n_samples, n_features)
        The features.
    y : ndarray of shape (n_samples,)
        The responses.
    coef : ndarray of shape (n_features,)
        The true coefficients.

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
    """Simulate a regression problem in which neighbouring features are the most correlated.

    The features are standard normal, and the correlation between features ``i`` and ``j`` is
    ``correlation ** abs(i - j)``. The other parameters, and the returned ``X``, ``y`` and ``coef``,
    are as in :func:`make_equicorrelated`.

    Examples
    --------
    >>> from sklearn_rank.datasets import make_toeplitz
    >>> X, y, coef = make_toeplitz(100, 5, coef=[2, 0, -1], random_state=0)
    >>> coef.tolist()
    [2.0, 0.0, -1.0, 0.0, 0.0]
    """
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
    """Simulate a regression problem in which the features form groups.

    The features are standard normal. They are correlated within a group, and independent between
    groups. There are ``n_features = n_groups * group_size`` of them.

    Parameters
    ----------
    n_samples : int, default=200
        The number of samples.
    n_groups : int, default=100
        The number of groups.
    group_size : int, default=5
        The number of features in each group.
    n_active : int, default=3
        The number of groups that affect the response. Each coefficient in the first ``n_active``
        groups is 1 or -1 at random. The remaining coefficients are zero.
    correlation : float, default=0.5
        The correlation between two features of the same group, from 0 to 1.
    noise, noise_scale, random_state
        See :func:`make_equicorrelated`.

    Returns
    -------
    X : ndarray of shape (n_samples, n_features)
        The features.
    y : ndarray of shape (n_samples,)
        The responses.
    coef : ndarray of shape (n_features,)
        The true coefficients.
    groups : ndarray of shape (n_features,)
        The number of each feature's group.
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
    """Simulate a regression problem whose first rows are outliers.

    The data are first generated as in :func:`make_toeplitz`, with a correlation of 0.5. Then 20 is
    added to the responses of the first ``int(contamination * n_samples)`` rows.

    Parameters
    ----------
    n_samples : int, default=100
        The number of samples.
    n_features : int, default=1000
        The number of features.
    coef : {"E1", "E2"} or array-like, default=(1.5, 0.5, 0, 1, 0, 0, 1.5, 0, 0, 0, 1)
        The coefficients of the first features, as in :func:`make_equicorrelated`.
    contamination : float, default=0.1
        The fraction of the rows that are outliers.
    leverage : bool, default=False
        Whether those rows are outliers in ``X`` too. If True, their features are replaced by
        independent normal values with mean 50 and variance 1, after ``y`` has been computed.
    noise, noise_scale, random_state
        See :func:`make_equicorrelated`.

    Returns
    -------
    X : ndarray of shape (n_samples, n_features)
        The features.
    y : ndarray of shape (n_samples,)
        The responses.
    coef : ndarray of shape (n_features,)
        The true coefficients.
    """
    rules.number(0, 1).check("contamination", contamination)
    rng, X = _gaussian(n_samples, n_features, 0.5, random_state)
    X, y, coef = _with_response(_autoregress(X, 0.5), coef, noise, noise_scale, rng)
    n_outliers = int(contamination * n_samples * (1 + 1e-12))
    y[:n_outliers] += 20
    if leverage:
        X[:n_outliers] = rng.normal(50, 1, (n_outliers, n_features))
    return X, y, coef
