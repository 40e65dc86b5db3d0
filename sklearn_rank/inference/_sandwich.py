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
from scipy.special import stdtr, stdtrit

from .._data.span import Span, sums_by
from .._losses.expansion import Expansion
from .._utils.typing import Array, Index
from ._clusters import Clusters, corrected
from ._crossed import EXACT_LEVERAGE

# This changes the answer. At this skewness of an estimate, its variance is taken to be at least the
# one for equal error variances. That lower limit fades with the square of the skewness.
_FULL_SKEWNESS = 0.25


class Status(IntEnum):
    FOUND = 0
    # The column is a combination of others.
    DETERMINED = 1
    # The coefficient rests on one cluster, whose error the fit hides.
    ONE_CLUSTER = 2
    # The coefficient grows without end, because the classes are separated.
    SEPARATED = 3


class Test(NamedTuple):
    """An interval, and a statistic for the value 0 that has Student's distribution."""

    lower: Any
    upper: Any
    statistic: Any
    dof: Any

    @classmethod
    def wald(cls, estimate: Any, std_error: Any, dof: Any, confidence: float) -> "Test":
        half = stdtrit(dof, (1 + confidence) / 2) * std_error
        return cls(estimate - half, estimate + half, estimate / std_error, dof)


def p_value_of(statistic: Any, dof: Any) -> Array:
    return 2 * stdtr(dof, -np.abs(statistic))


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
    # The effective number of clusters on which the estimate rests.
    n_clusters: Array
    # The influences of `Clusters.n_merged` unions of clusters.
    merged: Array
    # The fields of a `Test` that replaces Wald's, or NaN.
    test: Array

    @classmethod
    def missing(cls, clusters: Clusters) -> "Estimates":
        """Return the result for one coefficient that is not identified."""
        nan, status = np.full(1, np.nan), np.array([Status.DETERMINED])
        widths = clusters.count, clusters.n_rows, clusters.n_merged, len(Test._fields)
        influences, working, merged, test = (np.full((1, n), np.nan) for n in widths)
        return cls(nan, influences, working, nan, nan, status, nan, merged, test)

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
    n_merged: int,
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
    rows' sizes, of their squares, of their signed powers 3/2, and of the squares of the small
    clusters' sizes. The merged influences come last. `directions` is overwritten.
    """
    sizes = directions**2
    sizes *= sqrt_weight**2 * weights
    cubes = np.einsum("ji,ji,i->j", sizes, directions, weights)
    influences = np.multiply(directions, scores, out=directions)
    if indirect is not None:
        influences += indirect[:, bins[0]] * weights
    of_rows, large = [sizes.sum(axis=1), _squares(sizes), cubes], {}
    merged = np.empty((len(influences), 0))
    if n_merged:
        merged = sums_by(influences, numbers % n_merged, n_merged)
    distinct, first, own = np.unique(numbers, return_index=True, return_inverse=True)
    if len(distinct) < len(numbers) or is_large.any():
        influences, sizes = (sums_by(each, own, len(distinct)) for each in (influences, sizes))
        large = {
            distinct[g]: np.array([influences[:, g], sizes[:, g]]) for g in np.unique(own[is_large])
        }
        influences, sizes = influences[:, ~is_large[first]], sizes[:, ~is_large[first]]
    kept = [influences] if by_cluster else influences @ influences.T
    return kept, np.array([*of_rows, _squares(sizes)]), large, merged


class Sandwich:
    """Errors around one unpenalised fit.

    The mean of a few skewed errors is usually on the side of their short tail, and then their
    spread is small as well. So if the scores are `unbounded`, a skewed estimate gets the larger of
    the robust and the classical variance, as Angrist and Pischke (2009) advise.
    """

    def __init__(self, expansion: Expansion, clusters: Clusters, unbounded: bool = False) -> None:
        self.expansion, self._clusters = expansion, clusters
        self._weights = expansion.span.rows.weights
        self.scores, self._exact, self.n_absorbed = corrected(expansion, clusters)
        self._skewness = 0.0
        if unbounded and expansion.scale:
            standardised = expansion.scores / self._weights / expansion.scale
            self._skewness = expansion.span.rows.mean(standardised**3)

    def estimates(self, span: Span, positions: Index, by_cluster: bool = False) -> Estimates:
        """Return the Newton step and its errors, for columns of the fit.

        `span` has the fit's columns, and perhaps more after them. `by_cluster` keeps each cluster's
        influence and each row's direction, so that the results of different spans can be joined.
        """
        plain, own = (each.combinations_of(positions) for each in (span, self.expansion.span))
        return self._estimates(span, plain, own, span.identified[positions], by_cluster)

    def of_combinations(self, rows: Array, identified: Array, by_cluster: bool) -> Estimates:
        """Do as `estimates` does, for combinations of the coefficients of the fit's basis."""
        return self._estimates(self.expansion.span, rows.copy(), rows, identified, by_cluster)

    def _estimates(
        self, span: Span, plain: Array, own: Array, identified: Array, by_cluster: bool
    ) -> Estimates:
        """`plain` holds the combinations in the basis of `span`, and `own` in that of the fit."""
        expansion = self.expansion
        hessians = expansion.hessians(span)
        directions = span.solve(hessians.hessian, plain)
        status = self._status(plain, own, identified, directions)
        directions[status != Status.FOUND] = plain[status != Status.FOUND] = np.nan
        # The pass takes fourth powers, which could overflow in the units of y.
        lengths = np.sqrt(_squares(directions))
        directions /= lengths[:, None]
        influences, (size, row_squares, cubes, cluster_squares), merged = self._influences(
            span, directions, expansion.indirect(hessians, directions), by_cluster
        )
        # Satterthwaite's count of the terms that a sum rests on is small for a rare dummy. Here
        # they are the rows that the curvature along each direction is estimated from.
        n_rows = expansion.density_share * size**2 / row_squares
        lengths *= expansion.corrections(hessians, directions, n_rows)
        least = size if expansion.has_least_variance else np.zeros_like(size)
        if self._skewness:
            skewness = self._skewness * cubes / size**1.5
            least = (
                np.minimum((skewness / _FULL_SKEWNESS) ** 2, 1) * expansion.pooled_variance * size
            )
        variances = _squares(influences)
        factors = lengths * np.sqrt(np.maximum(least / np.where(variances, variances, np.inf), 1))
        influences, merged = influences * factors[:, None], merged * factors[:, None]
        most = min(expansion.dof, self._clusters.count - 1)
        n_clusters = size**2 / cluster_squares
        dof = np.clip(np.minimum(n_clusters - 1, n_rows), 1, most)
        together = min(expansion.density_share * expansion.dof, self._clusters.effective_count - 1)
        if self._clusters.has_shared_rows and expansion.density_share < 1:
            # Noise in the densities spreads a direction over more clusters than its column has.
            sums = self._influences(span, plain / np.sqrt(_squares(plain))[:, None], None, False)[1]
            n_clusters = np.minimum(n_clusters, sums[0] ** 2 / sums[-1])
        if by_cluster:
            working = span.combination(plain) * self._weights
        else:
            working = root_of(plain @ span.gram(self._weights**2) @ plain.T)
        step = lengths * (directions @ span.products(expansion.scores))
        most_dof, test = (
            np.full(len(step), together),
            np.full((len(step), len(Test._fields)), np.nan),
        )
        return Estimates(step, influences, working, dof, most_dof, status, n_clusters, merged, test)

    def _status(self, plain: Array, own: Array, identified: Array, directions: Array) -> Index:
        status = np.where(identified, Status.FOUND, Status.DETERMINED)
        size = _squares(plain)
        hidden = _squares(own @ self._exact.T)
        status[(status == Status.FOUND) & (hidden > EXACT_LEVERAGE * size)] = Status.ONE_CLUSTER
        flat = size < self.expansion.least_curvature * np.einsum("jk,jk->j", plain, directions)
        status[(status == Status.FOUND) & flat] = Status.SEPARATED
        return status

    def _influences(
        self, span: Span, directions: Array, indirect: Array | None, by_cluster: bool
    ) -> tuple[Array, Array, Array]:
        """Return the influences or a factor of their Gram matrix, the sums, and the merged ones."""
        expansion, clusters = self.expansion, self._clusters
        by_row = [self.scores, expansion.sqrt_weight, self._weights]
        by_row += [clusters.numbers, clusters.is_large]
        by_row += [] if indirect is None else [expansion.bins]
        function = partial(_block_influences, indirect, by_cluster, clusters.n_merged)
        kept, sums, large, merged = span.map_blocks(
            function, *by_row, coef=directions, sets=clusters.sets
        )
        influences, sizes = np.reshape(
            [large[g] for g in sorted(large)], (-1, 2, len(directions))
        ).transpose(1, 2, 0)
        sums[-1] += _squares(sizes)
        if by_cluster:
            return np.hstack([*kept, influences]), sums, merged
        return root_of(kept + influences @ influences.T), sums, merged
