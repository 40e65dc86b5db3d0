"""Penalties, to be passed as ``penalty=`` to any estimator.

They only hold parameters, so ``GridSearchCV`` can tune ``penalty__gamma`` and the like. Each
formula is multiplied by ``alpha``, and ``b`` stands for the coefficients after standardising.
"""

from typing import Any

import numpy as np
from scipy.special import ndtri

from ._core.penalties import fused, ordered
from ._core.penalties import groups as grouped
from ._core.penalties.penalty import Penalty as _Kernel
from ._core.penalties.penalty import Separable
from ._utils import rules
from ._utils.pickling import Upgradable
from ._utils.typing import Array, Index

__all__ = [
    "L1",
    "MCP",
    "SCAD",
    "Clustered",
    "ElasticNet",
    "Exclusive",
    "Fused",
    "Slope",
    "SparseGroup",
    "TrimmedL1",
]


class _Penalty(Upgradable):
    def _kernel(self, n_features: int) -> _Kernel:
        """Check the parameters, and return the compiled convex penalty."""
        raise NotImplementedError

    def _kernel_at(self, alpha: float, n_features: int) -> _Kernel:
        """The core needs a positive level, so at 0 it is given weights of 0 instead."""
        kernel = self._kernel(n_features)
        return kernel if alpha else Separable(np.zeros(n_features), 0, self._is_positive())

    def _norm_part(self, n_features: int) -> _Kernel | None:
        """Return the norm that the penalty resembles near 0, or None if it is flat there."""
        return self._kernel(n_features)

    def _is_norm(self) -> bool:
        return True

    def _is_positive(self) -> bool:
        return False


def _feature_weights(weights: Any, n_features: int) -> Array:
    if weights is None:
        return np.ones(n_features)
    return rules.check_vector("weights", weights, n_features, "feature")


def _group_numbers(groups: Any, n_features: int) -> Index:
    labels = np.asarray(groups)
    if labels.shape != (n_features,):
        raise ValueError(
            f"groups must hold one label per feature ({n_features}); got shape {labels.shape}."
        )
    try:
        if (labels != labels).any():
            raise TypeError("some are NaN")
        return np.unique(labels, return_inverse=True)[1]
    except TypeError as error:
        raise ValueError(f"groups must hold labels of one type, none missing: {error}.") from error


class L1(_Penalty):
    """The lasso penalty, ``sum(weights * abs(b))``.

    Parameters
    ----------
    weights : array-like of shape (n_features,), default=None
        Nonnegative weights; 0 leaves a feature unpenalised. All 1 by default.
    positive : bool, default=False
        Whether to keep all coefficients nonnegative.
    """

    def __init__(self, weights: Any = None, positive: bool = False) -> None:
        self.weights = weights
        self.positive = positive

    def _kernel(self, n_features: int) -> _Kernel:
        rules.FLAG.check("positive", self.positive)
        return Separable(_feature_weights(self.weights, n_features), positive=self.positive)

    def _is_positive(self) -> bool:
        return self.positive


class ElasticNet(_Penalty):
    """The elastic net, ``l1_ratio * norm1(b) + (1 - l1_ratio) * norm(b)**2 / 2``.

    Parameters
    ----------
    l1_ratio : float, default=0.5
        1 is the lasso and 0 is ridge regression.
    """

    def __init__(self, l1_ratio: float = 0.5) -> None:
        self.l1_ratio = l1_ratio

    def _kernel(self, n_features: int) -> _Kernel:
        rules.number(0, 1).check("l1_ratio", self.l1_ratio)
        return Separable(np.full(n_features, float(self.l1_ratio)), ridge=1 - self.l1_ratio)

    def _norm_part(self, n_features: int) -> _Kernel | None:
        return Separable(np.full(n_features, float(self.l1_ratio))) if self.l1_ratio else None

    def _is_norm(self) -> bool:
        return self.l1_ratio == 1


class SparseGroup(_Penalty):
    """The sparse group lasso, which selects whole groups and features within them.

    ``l1_ratio * norm1(b) + (1 - l1_ratio) * sum(sqrt(len(g)) * norm(b[g]) for g in groups)``

    Parameters
    ----------
    groups : array-like of shape (n_features,)
        The label of each feature's group, in any order.
    l1_ratio : float, default=0.5
        0 is the group lasso and 1 is the lasso.
    """

    def __init__(self, groups: Any, l1_ratio: float = 0.5) -> None:
        self.groups = groups
        self.l1_ratio = l1_ratio

    def _kernel(self, n_features: int) -> _Kernel:
        rules.number(0, 1).check("l1_ratio", self.l1_ratio)
        label = _group_numbers(self.groups, n_features)
        if self.l1_ratio == 1:
            return Separable(np.ones(n_features))
        weights = (1 - self.l1_ratio) * np.sqrt(np.bincount(label))[label]
        return grouped.SparseGroup(label, weights, self.l1_ratio)


class Exclusive(_Penalty):
    """The exclusive lasso, which makes the features of a group compete and keeps every group.

    ``sum(sum(weights[g] * abs(b[g]))**2 for g in groups) / 2``

    Parameters
    ----------
    groups : array-like of shape (n_features,)
        The label of each feature's group, in any order.
    weights : array-like of shape (n_features,), default=None
        Positive weights. All 1 by default.
    """

    def __init__(self, groups: Any, weights: Any = None) -> None:
        self.groups = groups
        self.weights = weights

    def _kernel(self, n_features: int) -> _Kernel:
        weights = _feature_weights(self.weights, n_features)
        return grouped.Exclusive(_group_numbers(self.groups, n_features), weights)

    def _norm_part(self, n_features: int) -> None:
        return None

    def _is_norm(self) -> bool:
        return False


class Slope(_Penalty):
    """The sorted L1 norm: the largest ``abs(b)`` gets the first weight, and so on.

    Parameters
    ----------
    weights : {"bh", "oscar"} or array-like of shape (n_features,), default=None
        For ``j = 1, ..., p``: ``"bh"`` (or None) is the Benjamini-Hochberg sequence
        ``norm.ppf(1 - j * q / (2 * p))``, and ``"oscar"`` is ``1 + q * (p - j)``.
        Given weights must be nonnegative and must not increase.
    q : float, default=0.1
        The false discovery rate for ``"bh"``; the weight of each pair for ``"oscar"``.
    """

    def __init__(self, weights: Any = None, q: float = 0.1) -> None:
        self.weights = weights
        self.q = q

    def _kernel(self, n_features: int) -> _Kernel:
        position = np.arange(1.0, n_features + 1)
        weights = "bh" if self.weights is None else self.weights
        if not isinstance(weights, str):
            weights = _feature_weights(weights, n_features)
            if (np.diff(weights) > 0).any():
                raise ValueError("The weights of Slope must not increase.")
        elif weights == "oscar":
            rules.number(0).check("q", self.q)
            weights = 1 + self.q * (n_features - position)
        else:
            rules.one_of("bh", "oscar").check("weights, if not numbers,", weights)
            rules.number(0, 1, above=True, below=True).check("q", self.q)
            weights = -ndtri(position * self.q / (2 * n_features))
        return ordered.Slope(weights) if weights[0] else Separable(weights)


class Fused(_Penalty):
    """The fused lasso for ordered features, ``norm1(b) + fusion * norm1(diff(b))``.

    Parameters
    ----------
    fusion : float, default=1.0
        How strongly neighbouring coefficients are drawn together.
    """

    def __init__(self, fusion: float = 1.0) -> None:
        self.fusion = fusion

    def _kernel(self, n_features: int) -> _Kernel:
        rules.number(0).check("fusion", self.fusion)
        return fused.Fused(np.arange(n_features), n_features, self.fusion)


class Clustered(_Penalty):
    """The clustered lasso, ``norm1(b) + fusion * sum(abs(b[i] - b[j]) for i < j)``.

    Parameters
    ----------
    fusion : float, default=None
        How strongly all coefficients are drawn together. By default ``1 / n_features``, which
        gives the two terms a similar size.
    """

    def __init__(self, fusion: float | None = None) -> None:
        self.fusion = fusion

    def _kernel(self, n_features: int) -> _Kernel:
        (rules.number(0) | rules.NONE).check("fusion", self.fusion)
        fusion = 1 / n_features if self.fusion is None else self.fusion
        return ordered.Clustered(n_features, fusion)


class _Concave(_Penalty):
    """A concave function of abs(b) that starts as the L1 norm, which is its first stage."""

    scale: float | None = None

    def _kernel(self, n_features: int) -> _Kernel:
        self._check()
        return Separable(np.ones(n_features))

    def _check(self) -> None:
        raise NotImplementedError

    def _least_support(self) -> int:
        """Return how many features the first stage should hand on."""
        return 0

    def _tangent(self, size: Array, knot: float) -> tuple[Array, float]:
        """Return the weights and the constant of the weighted L1 norm that touches from above.

        `size` is abs(b), one row for each output; `knot` is alpha times the residual scale.
        """
        raise NotImplementedError


class _Folded(_Concave):
    """A penalty whose slope falls linearly from 1, at `_flat_until` knots, to 0 at `gamma`."""

    _flat_until: float

    def __init__(self, gamma: float = 3.7, scale: float | None = None) -> None:
        self.gamma = gamma
        self.scale = scale

    def _check(self) -> None:
        rules.number(self._flat_until + 1, above=True).check("gamma", self.gamma)
        (rules.POSITIVE | rules.NONE).check("scale", self.scale)

    def _tangent(self, size: Array, knot: float) -> tuple[Array, float]:
        start, stop = self._flat_until * knot, self.gamma * knot
        if not stop > start:
            return (size == 0).astype(float), 0.0
        reached = np.clip(size, start, stop)
        fallen = (reached - start) / (stop - start)
        return 1 - fallen, float(np.sum(fallen * (reached + start)) / 2)


class SCAD(_Folded):
    """The smoothly clipped absolute deviation, which does not shrink large coefficients.

    With ``t = abs(b) / scale``, the slope of ``alpha`` times the penalty is
    ``clip((gamma * alpha - t) / (gamma - 1), 0, alpha)``.

    Parameters
    ----------
    gamma : float, default=3.7
        Where the penalty becomes flat; above 2.
    scale : float, default=None
        The unit of the knots. By default the scale of the first stage's residuals for the rank
        and square-root losses, which makes the fit follow the units of ``y``, and otherwise 1.
    """

    _flat_until = 1.0


class MCP(_Folded):
    """The minimax concave penalty, which does not shrink large coefficients.

    With ``t = abs(b) / scale``, the slope of ``alpha`` times the penalty is
    ``max(alpha - t / gamma, 0)``.

    Parameters
    ----------
    gamma : float, default=3.7
        Where the penalty becomes flat; above 1.
    scale : float, default=None
        The unit of the knot, as for :class:`SCAD`.
    """

    _flat_until = 0.0


class TrimmedL1(_Concave):
    """The L1 norm less its ``n_free`` largest terms.

    At a large ``alpha`` it gives an unshrunk fit on at most ``n_free`` features.

    Parameters
    ----------
    n_free : int
        The number of coefficients left unpenalised.
    """

    def __init__(self, n_free: int) -> None:
        self.n_free = n_free

    def _check(self) -> None:
        rules.integer(0).check("n_free", self.n_free)

    def _least_support(self) -> int:
        return self.n_free

    def _tangent(self, size: Array, knot: float) -> tuple[Array, float]:
        weights = np.ones_like(size)
        largest = np.argsort(-size, axis=-1, kind="stable")[..., : self.n_free]
        np.put_along_axis(weights, largest, 0, axis=-1)
        return weights, 0.0


_BY_NAME = {"l1": L1, "scad": SCAD, "mcp": MCP, "slope": Slope}


def _resolve(penalty: Any, feature_names: Array | None = None) -> _Penalty:
    instance = rules.Rule(
        lambda value: isinstance(value, _Penalty), "an object from sklearn_rank.penalties"
    )
    (rules.one_of(*_BY_NAME) | instance).check("penalty", penalty)
    return _BY_NAME[penalty]() if isinstance(penalty, str) else penalty
