"""Penalties, to be passed as ``penalty=`` to any estimator.

They only hold parameters, so ``GridSearchCV`` can tune ``penalty__gamma`` and the like. Each
formula is multiplied by ``alpha``, and ``b`` stands for the coefficients after standardising.

A weight of 0 leaves a feature unpenalised, and an infinite one leaves it out of the model. Weights
may be a dict or a Series, keyed by feature name or position. Omitted features get a weight of 1.

A sign of 1 keeps a coefficient nonnegative, -1 keeps it nonpositive, and 0 leaves it free. Signs
are given as weights are, and omitted features are free.

Groups may be one label per feature, a dict or Series from features to labels, lists of features
(names or positions), a dict from labels to such lists, or a function that returns any of these from
the feature names. A feature in no group is its own group.
"""

import copy
from typing import Any, TypeVar

import numpy as np
from scipy.special import ndtri

from .._core.penalties import fused, ordered
from .._core.penalties import groups as grouped
from .._core.penalties.penalty import Penalty as CompiledPenalty
from .._core.penalties.penalty import Separable
from .._data.features import Features
from .._utils import rules
from .._utils.pickling import Upgradable
from .._utils.statistics import Rows
from .._utils.typing import Array, Index
from ._arguments import Groups, read_group_weights, read_groups, read_signs, read_weights
from ._by_column import GroupsByColumn
from ._encoders import groups_from

__all__ = [
    "L1",
    "MCP",
    "SCAD",
    "Clustered",
    "ElasticNet",
    "Exclusive",
    "Fused",
    "GroupsByColumn",
    "Slope",
    "SparseGroup",
    "TrimmedL1",
    "groups_from",
]

_Self = TypeVar("_Self", bound="_Penalty")
_SCALE = rules.POSITIVE | rules.NONE


class _Penalty(Upgradable):
    # The names of the columns of X. Only the copy that a fit works with has them.
    _names: Array | None = None
    # A nonconvex penalty is minimised by a sequence of weighted L1 problems: see `_tangent`.
    _is_convex = True

    def _replace(self: _Self, **attributes: Any) -> _Self:
        """Return a changed copy, since a fit must leave the user's object as it was."""
        changed = copy.copy(self)
        changed.__dict__.update(attributes)
        return changed

    def _features(self, n_features: int) -> Features:
        return Features(n_features, self._names)

    def _weights(self, n_features: int) -> Array:
        """Return the weight of each feature."""
        return np.ones(n_features)

    def _signs(self, n_features: int) -> Array:
        """Return the sign that each coefficient must have, or 0 if it is free."""
        return np.zeros(n_features)

    def _own_factors(self, n_features: int) -> Array:
        """Return the factor that multiplies each coefficient's penalty if all others are 0."""
        return self._weights(n_features)

    def _excluded(self, n_features: int) -> Array:
        """Return the mask of the features that are left out of the model."""
        return np.isinf(self._weights(n_features))

    def _scaled_to(self, y: Array, rows: Rows) -> "_Penalty":
        """Return the penalty with any automatic `scale` estimated from these rows of y."""
        return self

    def _compile(self, n_features: int) -> CompiledPenalty:
        """Check the parameters, and return the compiled convex penalty."""
        raise NotImplementedError

    def _compile_at(self, alpha: float, n_features: int) -> CompiledPenalty:
        """Compile for this alpha. The solvers need alpha > 0, so alpha = 0 becomes weights of 0."""
        compiled_penalty = self._compile(n_features)
        if alpha:
            return compiled_penalty
        weights = np.where(self._excluded(n_features), np.inf, 0)
        return Separable(weights, 0, self._signs(n_features))

    def _norm_part(self, n_features: int) -> CompiledPenalty | None:
        """Return the norm that the penalty resembles near 0, or None if it is flat there."""
        return self._compile(n_features)

    def _is_norm(self) -> bool:
        return True

    def _counts_dof(self) -> bool:
        """Return whether the distinct nonzero coefficients count a fit's degrees of freedom."""
        return self._is_norm()


class _Weighted(_Penalty):
    weights: Any

    def _weights(self, n_features: int) -> Array:
        return read_weights(self._features(n_features), self.weights)


class _Signed(_Penalty):
    signs: Any

    def _signs(self, n_features: int) -> Array:
        return read_signs(self._features(n_features), self.signs)


class _Grouped(_Penalty):
    groups: Any

    def _groups(self, n_features: int) -> Groups:
        return read_groups(self._features(n_features), self.groups)


class _Quadratic(_Weighted):
    """A penalty with a squared term, which is divided by `scale` so that it has the units of b."""

    scale: float | None

    def _scaled_to(self, y: Array, rows: Rows) -> _Penalty:
        if self.scale is not None:
            return self
        return self._replace(scale=rows.robust_scale(y[rows.index]) or 1.0)

    def _unit(self) -> float:
        _SCALE.check("scale", self.scale)
        return self.scale or 1.0


def _times(factor: float, weights: Array) -> Array:
    """Multiply weights by a factor. An infinite weight stays infinite even if the factor is 0."""
    return np.multiply(factor, weights, out=weights.copy(), where=np.isfinite(weights))


class L1(_Weighted, _Signed):
    """The lasso penalty, ``sum(weights * abs(b))``.

    Parameters
    ----------
    weights : array-like of shape (n_features,), dict or Series, default=None
        The weight of each feature. 0 leaves it unpenalised, and ``np.inf`` excludes it.
    positive : bool, default=False
        Whether to keep all coefficients nonnegative. It is the same as ``signs`` of all 1.
    signs : array-like of shape (n_features,), dict or Series, default=None
        The sign of each coefficient: 1 for nonnegative, -1 for nonpositive, and 0 for free.
    """

    def __init__(self, weights: Any = None, positive: bool = False, signs: Any = None) -> None:
        self.weights = weights
        self.positive = positive
        self.signs = signs

    def _compile(self, n_features: int) -> CompiledPenalty:
        return Separable(self._weights(n_features), 0, self._signs(n_features))

    def _signs(self, n_features: int) -> Array:
        rules.FLAG.check("positive", self.positive)
        signs = super()._signs(n_features)
        if self.positive and signs.min() < 0:
            feature = self._features(n_features).label(int(signs.argmin()))
            raise ValueError(
                f"positive=True contradicts the sign -1 of feature {feature!r}. Leave out "
                "positive, and give the sign 1 to each feature that must be nonnegative."
            )
        return np.ones(n_features) if self.positive else signs


class ElasticNet(_Quadratic, _Signed):
    """The elastic net.

    ``sum(weights * (l1_ratio * abs(b) + (1 - l1_ratio) * b**2 / (2 * scale)))``

    Parameters
    ----------
    l1_ratio : float, default=0.5
        1 is the lasso and 0 is ridge regression.
    weights : array-like of shape (n_features,), dict or Series, default=None
        The weight of each feature. 0 leaves it unpenalised, and ``np.inf`` excludes it.
    scale : float or None, default=1.0
        The size of coefficient at which the squared term starts to matter, in the units of ``y``.
        None uses the normalised median absolute deviation of ``y`` (1 for a classifier), which
        makes the fit equivariant to the units of ``y``.
    signs : array-like of shape (n_features,), dict or Series, default=None
        The sign of each coefficient: 1 for nonnegative, -1 for nonpositive, and 0 for free.
    """

    def __init__(
        self,
        l1_ratio: float = 0.5,
        weights: Any = None,
        scale: float | None = 1.0,
        signs: Any = None,
    ) -> None:
        self.l1_ratio = l1_ratio
        self.weights = weights
        self.scale = scale
        self.signs = signs

    def _compile(self, n_features: int) -> CompiledPenalty:
        rules.number(0, 1).check("l1_ratio", self.l1_ratio)
        weights = self._weights(n_features)
        ridge = (1 - self.l1_ratio) / self._unit() * np.where(np.isinf(weights), 0, weights)
        return Separable(_times(self.l1_ratio, weights), ridge, self._signs(n_features))

    def _norm_part(self, n_features: int) -> CompiledPenalty | None:
        if not self.l1_ratio:
            return None
        return Separable(self.l1_ratio * self._weights(n_features), 0, self._signs(n_features))

    def _is_norm(self) -> bool:
        return self.l1_ratio == 1


class SparseGroup(_Grouped, _Signed):
    """The sparse group lasso, which selects whole groups and features within them.

    It is the sum over the groups ``g`` of::

        weights[g] * (l1_ratio * norm1(b[g]) + (1 - l1_ratio) * sqrt(len(g)) * norm(b[g]))

    Parameters
    ----------
    groups : array-like of shape (n_features,), list of lists, dict, Series or callable
        The label of each feature's group, in any order, or the members of each group, or a
        function that returns either from the feature names. See :class:`GroupsByColumn` and
        :func:`groups_from`.
    l1_ratio : float, default=0.5
        0 is the group lasso and 1 is the lasso.
    weights : array-like of shape (n_groups,), dict or Series, default=None
        The weight of each group. 0 leaves it unpenalised, and ``np.inf`` excludes it.
        An array follows the sorted labels, or the order in which the groups were listed. A key
        is a group's label or the name of one of its features.
    signs : array-like of shape (n_features,), dict or Series, default=None
        The sign of each coefficient: 1 for nonnegative, -1 for nonpositive, and 0 for free.
        Signs belong to single features, not to groups.
    """

    def __init__(
        self, groups: Any, l1_ratio: float = 0.5, weights: Any = None, signs: Any = None
    ) -> None:
        self.groups = groups
        self.l1_ratio = l1_ratio
        self.weights = weights
        self.signs = signs

    def _numbers_and_weights(self, n_features: int) -> tuple[Index, Array]:
        groups = self._groups(n_features)
        weights = read_group_weights(self._features(n_features), self.weights, groups)
        return groups.numbers, weights[groups.numbers]

    def _weights(self, n_features: int) -> Array:
        return self._numbers_and_weights(n_features)[1]

    def _compile(self, n_features: int) -> CompiledPenalty:
        rules.number(0, 1).check("l1_ratio", self.l1_ratio)
        numbers, weights = self._numbers_and_weights(n_features)
        signs = self._signs(n_features)
        if self.l1_ratio == 1:
            return Separable(weights, 0, signs)
        l2 = (1 - self.l1_ratio) * np.sqrt(np.bincount(numbers))[numbers]
        return grouped.SparseGroup(numbers, weights, l2, self.l1_ratio, signs)

    def _counts_dof(self) -> bool:
        return False


class Exclusive(_Quadratic, _Grouped):
    """The exclusive lasso, which makes the features of a group compete and keeps every group.

    ``sum(sum(weights[g] * abs(b[g]))**2 for g in groups) / (2 * scale)``

    Parameters
    ----------
    groups : array-like of shape (n_features,), list of lists, dict, Series or callable
        The label of each feature's group, in any order, or the members of each group, or a
        function that returns either from the feature names. See :class:`GroupsByColumn` and
        :func:`groups_from`.
    weights : array-like of shape (n_features,), dict or Series, default=None
        The weight of each feature. 0 leaves it unpenalised, and ``np.inf`` excludes it.
    scale : float or None, default=1.0
        The unit of the coefficients, as for :class:`ElasticNet`. None estimates it from ``y``.
    """

    def __init__(self, groups: Any, weights: Any = None, scale: float | None = 1.0) -> None:
        self.groups = groups
        self.weights = weights
        self.scale = scale

    def _compile(self, n_features: int) -> CompiledPenalty:
        weights = self._weights(n_features) / np.sqrt(self._unit())
        return grouped.Exclusive(self._groups(n_features).numbers, weights)

    def _own_factors(self, n_features: int) -> Array:
        return self._weights(n_features) ** 2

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
        Given weights belong to ranks, not to features. They must be finite and must not increase.
    q : float, default=0.1
        For ``"bh"``, the false discovery rate. For ``"oscar"``, the weight of the pairwise terms.
    """

    def __init__(self, weights: Any = None, q: float = 0.1) -> None:
        self.weights = weights
        self.q = q

    def _compile(self, n_features: int) -> CompiledPenalty:
        position = np.arange(1.0, n_features + 1)
        weights = "bh" if self.weights is None else self.weights
        if not isinstance(weights, str):
            if hasattr(weights, "items") and any(isinstance(k, str) for k, _ in weights.items()):
                raise ValueError("The weights of Slope belong to ranks, not to named features.")
            weights = rules.check_vector("weights", weights, n_features, "feature")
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

    def _compile(self, n_features: int) -> CompiledPenalty:
        rules.number(0).check("fusion", self.fusion)
        return fused.Fused(np.arange(n_features, dtype=np.intp), n_features, self.fusion)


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

    def _compile(self, n_features: int) -> CompiledPenalty:
        (rules.number(0) | rules.NONE).check("fusion", self.fusion)
        fusion = 1 / n_features if self.fusion is None else self.fusion
        return ordered.Clustered(n_features, fusion)


class _Nonconvex(_Weighted):
    """A concave function of abs(b). The first stage of its fit uses the L1 norm in its place."""

    _is_convex = False
    scale: float | None = None

    def _compile(self, n_features: int) -> CompiledPenalty:
        self._check()
        return Separable(self._weights(n_features), 0, self._signs(n_features))

    def _on_columns(self, columns: Index, n_features: int) -> "_Nonconvex":
        """Return the penalty whose `_tangent` is for some of the features."""
        if self.weights is None:
            return self
        return self._replace(weights=self._weights(n_features)[columns], _names=None)

    def _check(self) -> None:
        raise NotImplementedError

    def _least_support(self) -> int:
        """Return the minimum number of features that the first stage should select."""
        return 0

    def _tangent(self, size: Array, knot: float) -> tuple[Array, float]:
        """Return the weights and the offset of the weighted L1 norm that majorises the penalty.

        The two are equal at `size`, which is abs(b) with one row per output. `knot` is alpha times
        the residual scale.
        """
        raise NotImplementedError


class _Folded(_Nonconvex, _Signed):
    """A folded concave penalty, such as SCAD or MCP.

    Its slope is 1 up to `_flat_until * knot`, and then falls linearly to 0 at `gamma * knot`.
    """

    _flat_until: float

    def __init__(
        self, gamma: float = 3.7, scale: float | None = None, weights: Any = None, signs: Any = None
    ) -> None:
        self.gamma = gamma
        self.scale = scale
        self.weights = weights
        self.signs = signs

    def _check(self) -> None:
        rules.number(self._flat_until + 1, above=True).check("gamma", self.gamma)
        _SCALE.check("scale", self.scale)

    def _tangent(self, size: Array, knot: float) -> tuple[Array, float]:
        start, stop = self._flat_until * knot, self.gamma * knot
        weights = self._weights(size.shape[-1])
        if not stop > start:
            return np.where(size == 0, weights, 0.0), 0.0
        reached = np.minimum(np.maximum(size, start), stop)
        fallen = (reached - start) / (stop - start)
        # A feature that is left out stays at 0, where the slope has not fallen.
        lost = fallen if self.weights is None else fallen * np.where(np.isinf(weights), 0, weights)
        return weights - lost, float(np.vdot(lost, reached + start)) / 2


class SCAD(_Folded):
    """The smoothly clipped absolute deviation, which does not shrink large coefficients.

    With ``t = abs(b) / scale``, the slope of ``alpha`` times the penalty is
    ``clip((gamma * alpha - t) / (gamma - 1), 0, alpha)``.

    Parameters
    ----------
    gamma : float, default=3.7
        The penalty is constant beyond ``t = gamma * alpha``. Must be greater than 2.
    scale : float, default=None
        The unit in which ``b`` is measured. For the rank, quantile and square-root losses, the
        default is the scale of the residuals of the initial L1 fit, which makes the fit equivariant
        to the units of ``y``. For the other losses it is 1.
    weights : array-like of shape (n_features,), dict or Series, default=None
        The weight of each feature. 0 leaves it unpenalised, and ``np.inf`` excludes it.
    signs : array-like of shape (n_features,), dict or Series, default=None
        The sign of each coefficient: 1 for nonnegative, -1 for nonpositive, and 0 for free.
    """

    _flat_until = 1.0


class MCP(_Folded):
    """The minimax concave penalty, which does not shrink large coefficients.

    With ``t = abs(b) / scale``, the slope of ``alpha`` times the penalty is
    ``max(alpha - t / gamma, 0)``.

    Parameters
    ----------
    gamma : float, default=3.7
        The penalty is constant beyond ``t = gamma * alpha``. Must be greater than 1.
    scale : float, default=None
        The unit in which ``b`` is measured, as for :class:`SCAD`.
    weights : array-like of shape (n_features,), dict or Series, default=None
        The weight of each feature. 0 leaves it unpenalised, and ``np.inf`` excludes it.
    signs : array-like of shape (n_features,), dict or Series, default=None
        The sign of each coefficient: 1 for nonnegative, -1 for nonpositive, and 0 for free.
    """

    _flat_until = 0.0


class TrimmedL1(_Nonconvex):
    """The L1 norm without its ``n_free`` largest terms.

    At a large ``alpha`` it gives an unshrunk fit on at most ``n_free`` features.

    Parameters
    ----------
    n_free : int
        The number of coefficients left unpenalised, besides those of weight 0.
    weights : array-like of shape (n_features,), dict or Series, default=None
        The weight of each feature. 0 leaves it unpenalised, and ``np.inf`` excludes it.
    """

    def __init__(self, n_free: int, weights: Any = None) -> None:
        self.n_free = n_free
        self.weights = weights

    def _check(self) -> None:
        rules.integer(0).check("n_free", self.n_free)

    def _least_support(self) -> int:
        if self.weights is None:
            return self.n_free
        given = dict(self.weights).values() if hasattr(self.weights, "items") else self.weights
        return self.n_free + sum(weight == 0 for weight in given)

    def _tangent(self, size: Array, knot: float) -> tuple[Array, float]:
        weights = self._weights(size.shape[-1]) * np.ones_like(size)
        # Features that are unpenalised or left out sort last, and do not count towards n_free.
        competing = (weights > 0) & np.isfinite(weights)
        terms = np.multiply(weights, size, out=np.full_like(size, -1.0), where=competing)
        n_free = min(self.n_free, int(competing.sum(axis=-1).min()))
        largest = np.argsort(-terms, axis=-1, kind="stable")[..., :n_free]
        np.put_along_axis(weights, largest, 0, axis=-1)
        return weights, 0.0


_BY_NAME = {"l1": L1, "scad": SCAD, "mcp": MCP, "slope": Slope}


def _resolve(penalty: Any, feature_names: Array | None = None) -> _Penalty:
    """Return the penalty object that a fit on features of these names should use."""
    instance = rules.Rule(
        lambda value: isinstance(value, _Penalty), "an object from sklearn_rank.penalties"
    )
    (rules.one_of(*_BY_NAME) | instance).check("penalty", penalty)
    if isinstance(penalty, str):
        return _BY_NAME[penalty]()
    return penalty if feature_names is None else penalty._replace(_names=feature_names)
