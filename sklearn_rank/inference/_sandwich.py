"""Standard errors that allow unequal variances, and any dependence within a cluster of rows.

Let H be the Hessian of the loss in the predictions, s minus its gradient (the scores), and C the
columns that are adjusted for. The direction of feature j is d = C inv(C'HC) e_j: the residual of
column j on the other columns, divided by its curvature. A Newton step moves coefficient j by d's.
The part of d's that comes from one cluster is that cluster's influence, and the variance of the
estimate is the sum of the squared influences. Without clusters, each row is one.
"""

from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve

from .._data.span import Span, sums_by
from .._losses.expansion import Expansion
from .._utils.typing import Array, Index
from ._clusters import EXACT_LEVERAGE, Clusters, corrected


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
    # Rows whose Gram matrix is the covariance of the estimates, such as the influences of the
    # clusters. They are NaN unless the status is FOUND.
    influences: Array
    # Rows whose Gram matrix is proportional to that covariance if all errors have one variance.
    working: Array
    # The degrees of freedom of the variance, and the most that several variances have together.
    dof: Array
    most_dof: Array
    status: Index

    @classmethod
    def missing(cls, clusters: Clusters) -> "Estimates":
        """Return the result for one coefficient that is not identified."""
        nan, status = np.full(1, np.nan), np.array([Status.DETERMINED])
        influences, working = (np.full((1, n), np.nan) for n in (clusters.count, clusters.n_rows))
        return cls(nan, influences, working, nan, nan, status)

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


def _block_influences(
    indirect: Array | None,
    by_cluster: bool,
    directions: Array,
    scores: Array,
    sqrt_weight: Array,
    weights: Array,
    numbers: Index,
    is_large: Array,
    *bins: Index,
) -> tuple[Any, ...]:
    """Return the small clusters' influences, sums of the sizes, and both for each large cluster.

    A size is the variance of a term if all errors have one variance. The sums are those of the
    rows' sizes, of their squares, and of the squares of the small clusters' sizes.
    """
    influences, sizes = directions * scores, directions**2
    sizes *= sqrt_weight**2 * weights
    if indirect is not None:
        influences += indirect[:, bins[0]] * weights
    of_rows, large = [sizes.sum(axis=1), _squares(sizes)], {}
    distinct, first, own = np.unique(numbers, return_index=True, return_inverse=True)
    if len(distinct) < len(numbers) or is_large.any():
        influences, sizes = (sums_by(each, own, len(distinct)) for each in (influences, sizes))
        large = {
            distinct[g]: np.array([influences[:, g], sizes[:, g]]) for g in np.unique(own[is_large])
        }
        influences, sizes = influences[:, ~is_large[first]], sizes[:, ~is_large[first]]
    kept = [influences] if by_cluster else influences @ influences.T
    return kept, np.array([*of_rows, _squares(sizes)]), large


class Sandwich:
    """Errors around one unpenalised fit."""

    def __init__(self, expansion: Expansion, clusters: Clusters) -> None:
        self.expansion, self._clusters = expansion, clusters
        self._weights = expansion.span.rows.weights
        self._scores, self._exact, self.n_absorbed = corrected(expansion, clusters)

    def estimates(self, span: Span, positions: Index, by_cluster: bool = False) -> Estimates:
        """Return the Newton step and its errors, for columns of the fit.

        `span` has the fit's columns, and perhaps more after them. `by_cluster` keeps each cluster's
        influence and each row's direction, so that the results of different spans can be joined.
        """
        expansion, plain = self.expansion, span.to_columns[positions]
        hessians = expansion.hessians(span)
        directions = solve(hessians.hessian, plain.T, check_finite=False).T
        status = self._status(span, positions, directions)
        directions[status != Status.FOUND] = plain[status != Status.FOUND] = np.nan
        # The pass takes fourth powers, which could overflow in the units of y.
        lengths = np.sqrt(_squares(directions))
        directions /= lengths[:, None]
        influences, (size, row_squares, cluster_squares) = self._influences(
            span, directions, expansion.indirect(hessians, directions), by_cluster
        )
        # Satterthwaite's count of the terms that a sum rests on is small for a rare dummy. Here
        # they are the rows that the curvature along each direction is estimated from.
        n_rows = expansion.density_share * size**2 / row_squares
        lengths *= expansion.corrections(hessians, directions, n_rows)
        influences *= lengths[:, None]
        if expansion.has_least_variance:
            influences *= np.sqrt(np.maximum(size * lengths**2 / _squares(influences), 1))[:, None]
        most = min(expansion.dof, self._clusters.count - 1)
        dof = np.clip(np.minimum(size**2 / cluster_squares - 1, n_rows), 1, most)
        together = min(expansion.density_share * expansion.dof, self._clusters.effective_count - 1)
        if by_cluster:
            working = span.combination(plain) * self._weights
        else:
            working = plain @ root_of(span.gram(self._weights**2))
        step = lengths * (directions @ span.products(expansion.scores))
        return Estimates(step, influences, working, dof, np.full(len(step), together), status)

    def _status(self, span: Span, positions: Index, directions: Array) -> Index:
        plain = span.to_columns[positions]
        status = np.where(span.identified[positions], Status.FOUND, Status.DETERMINED)
        size = _squares(plain)
        hidden = _squares(self.expansion.span.to_columns[positions] @ self._exact.T)
        status[(status == Status.FOUND) & (hidden > EXACT_LEVERAGE * size)] = Status.ONE_CLUSTER
        flat = size < self.expansion.least_curvature * np.einsum("jk,jk->j", plain, directions)
        status[(status == Status.FOUND) & flat] = Status.SEPARATED
        return status

    def _influences(
        self, span: Span, directions: Array, indirect: Array | None, by_cluster: bool
    ) -> tuple[Array, Array]:
        """Return the influences, or a factor of their Gram matrix, and the sums of the sizes."""
        expansion, clusters = self.expansion, self._clusters
        by_row = [self._scores, expansion.sqrt_weight, self._weights]
        by_row += [clusters.numbers, clusters.is_large]
        by_row += [] if indirect is None else [expansion.bins]
        function = partial(_block_influences, indirect, by_cluster)
        kept, sums, large = span.map_blocks(function, *by_row, coef=directions, sets=clusters.sets)
        influences, sizes = np.reshape(
            [large[g] for g in sorted(large)], (-1, 2, len(directions))
        ).transpose(1, 2, 0)
        sums[2] += _squares(sizes)
        if by_cluster:
            return np.hstack([*kept, influences]), sums
        return root_of(kept + influences @ influences.T), sums
