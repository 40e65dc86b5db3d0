"""Standard errors that allow unequal variances, and any dependence within a cluster of rows.

Let H be the loss's Hessian in the predictions, s minus its gradient, and C the columns that are
adjusted for. The direction of feature j is d = C inv(C'HC) e_j: what the other columns leave of
column j, over its curvature. A Newton step moves coefficient j by d's. The variance of that step
is the sum of the squares of the clusters' shares in it, with the scores corrected for the fit.
Without clusters, each row is one.
"""

from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve

from .._utils.typing import Array, Index
from ._clusters import EXACT_LEVERAGE, Clusters, corrected
from ._expansions import Expansion, Logistic
from ._span import Span, sums_by

# This changes the answer. A coefficient has no finite estimate if its curvature is below this share
# of the logistic loss's usual one: the rows that it rests on are all classified with certainty.
_SEPARATED = 1e-7


class Status(IntEnum):
    FOUND = 0
    # The column is a combination of others.
    DETERMINED = 1
    # The coefficient rests on one cluster, whose error the fit hides.
    ONE_CLUSTER = 2
    # The coefficient grows without end, because the classes are separated.
    SEPARATED = 3


class Estimates(NamedTuple):
    """One entry, or row, for each coefficient."""

    coef: Array
    # Rows whose Gram matrix is the covariance of the estimates, such as the clusters' shares in
    # the error. They are NaN unless the status is FOUND.
    shares: Array
    # Rows whose Gram matrix is proportional to that covariance if all errors are alike.
    directions: Array
    # The degrees of freedom of the variance, and the most that several variances have together.
    freedom: Array
    most_freedom: Array
    status: Index

    @classmethod
    def missing(cls, clusters: Clusters) -> "Estimates":
        """Return the result for one coefficient that is not identified."""
        nan, status = np.full(1, np.nan), np.array([Status.DETERMINED])
        shares, directions = (np.full((1, n), np.nan) for n in (clusters.count, clusters.n_rows))
        return cls(nan, shares, directions, nan, nan, status)

    @classmethod
    def joined(cls, parts: list["Estimates"]) -> "Estimates":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def root_of(gram: Array) -> Array:
    """Return rows with this Gram matrix. Where its diagonal is NaN, so is the row."""
    sizes, known = np.sqrt(np.diag(gram)), ~np.isnan(np.diag(gram))
    units = np.where(sizes > 0, sizes, 1)[known]
    # SciPy 1.13 refuses an empty matrix, which NumPy takes.
    values, vectors = np.linalg.eigh(gram[np.ix_(known, known)] / units / units[:, None])
    root = np.zeros((len(gram), max(len(values), 1)))
    root[known, : len(values)] = vectors * np.sqrt(np.maximum(values, 0))
    return root * sizes[:, None]


def _squares(values: Array) -> Array:
    return np.einsum("ji,ji->j", values, values)


def _block_shares(
    indirect: Array | None,
    by_cluster: bool,
    directions: Array,
    scores: Array,
    root: Array,
    weights: Array,
    numbers: Index,
    is_large: Array,
    *bins: Index,
) -> tuple[Any, ...]:
    """Return the small clusters' shares, sums of the sizes, and both for each large cluster.

    A size is the variance of a term if all errors are alike. The sums are those of the rows' sizes,
    of their squares, and of the squares of the small clusters' sizes.
    """
    shares, sizes = directions * scores, directions**2
    sizes *= root**2 * weights
    if indirect is not None:
        shares += indirect[:, bins[0]] * weights
    of_rows, large = [sizes.sum(axis=1), _squares(sizes)], {}
    distinct, first, own = np.unique(numbers, return_index=True, return_inverse=True)
    if len(distinct) < len(numbers) or is_large.any():
        shares, sizes = (sums_by(each, own, len(distinct)) for each in (shares, sizes))
        large = {
            distinct[g]: np.array([shares[:, g], sizes[:, g]]) for g in np.unique(own[is_large])
        }
        shares, sizes = shares[:, ~is_large[first]], sizes[:, ~is_large[first]]
    kept = [shares] if by_cluster else shares @ shares.T
    return kept, np.array([*of_rows, _squares(sizes)]), large


class Sandwich:
    """Errors around one unpenalised fit."""

    def __init__(self, local: Expansion, clusters: Clusters) -> None:
        self.local, self._clusters, self._weights = local, clusters, local.span.rows.weights
        self._scores, self._exact, self.n_absorbed = corrected(local, clusters)

    def estimates(self, span: Span, positions: Index, by_cluster: bool = False) -> Estimates:
        """Return the Newton step and its errors, for columns of the fit.

        `span` has the fit's columns, and perhaps more after them. `by_cluster` keeps each cluster's
        share and each row's direction, so that the results of different spans can be joined.
        """
        local, plain = self.local, span.to_columns[positions]
        curvature = local.curvature(span)
        mixtures = solve(curvature.hessian, plain.T, check_finite=False).T
        status = self._status(span, positions, mixtures)
        mixtures[status != Status.FOUND] = plain[status != Status.FOUND] = np.nan
        # The pass takes fourth powers, which could overflow in the units of y.
        lengths = np.sqrt(_squares(mixtures))
        mixtures /= lengths[:, None]
        shares, (size, row_squares, cluster_squares) = self._shares(
            span, mixtures, local.indirect(curvature, mixtures), by_cluster
        )
        # Satterthwaite's count of the terms that a sum rests on is small for a rare dummy. Here
        # they are the rows that the curvature along each direction is estimated from.
        n_rows = local.density_share * size**2 / row_squares
        lengths *= local.corrections(curvature, mixtures, n_rows)
        shares *= lengths[:, None]
        if local.has_least_variance:
            shares *= np.sqrt(np.maximum(size * lengths**2 / _squares(shares), 1))[:, None]
        most = min(local.freedom, self._clusters.count - 1)
        freedom = np.clip(np.minimum(size**2 / cluster_squares - 1, n_rows), 1, most)
        together = min(local.density_share * local.freedom, self._clusters.effective_count - 1)
        if by_cluster:
            directions = span.combination(plain) * self._weights
        else:
            directions = plain @ root_of(span.gram(self._weights**2))
        step = lengths * (mixtures @ span.products(local.scores))
        return Estimates(step, shares, directions, freedom, np.full(len(step), together), status)

    def _status(self, span: Span, positions: Index, mixtures: Array) -> Index:
        plain = span.to_columns[positions]
        status = np.where(span.identified[positions], Status.FOUND, Status.DETERMINED)
        size, hidden = (
            _squares(plain),
            _squares(self.local.span.to_columns[positions] @ self._exact.T),
        )
        status[(status == Status.FOUND) & (hidden > EXACT_LEVERAGE * size)] = Status.ONE_CLUSTER
        if isinstance(self.local, Logistic):
            flat = size < _SEPARATED * np.einsum("jk,jk->j", plain, mixtures)
            status[(status == Status.FOUND) & flat] = Status.SEPARATED
        return status

    def _shares(
        self, span: Span, mixtures: Array, indirect: Array | None, by_cluster: bool
    ) -> tuple[Array, Array]:
        """Return the shares, or a root of their Gram matrix, and the sums of `_block_shares`."""
        local, clusters = self.local, self._clusters
        by_row = [self._scores, local.root, self._weights, clusters.numbers, clusters.is_large]
        by_row += [] if indirect is None else [local.bins]
        function = partial(_block_shares, indirect, by_cluster)
        kept, sums, large = span.over_rows(function, *by_row, mixtures=mixtures, sets=clusters.sets)
        shares, sizes = np.reshape(
            [large[g] for g in sorted(large)], (-1, 2, len(mixtures))
        ).transpose(1, 2, 0)
        sums[2] += _squares(sizes)
        return np.hstack([*kept, shares]) if by_cluster else root_of(kept + shares @ shares.T), sums
