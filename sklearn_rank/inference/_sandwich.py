"""Standard errors that allow unequal variances, and any dependence within a cluster of rows.

Let H be the loss's Hessian in the predictions, s minus its gradient, and C the columns that are
adjusted for. The direction of feature j is d = C inv(C'HC) e_j: what the other columns leave of
column j, over its curvature. A Newton step moves coefficient j by d's. The variance of that step
is the sum of the squares of the clusters' shares in it. Without clusters, each row is one.

A fit draws the scores of a cluster towards 0 by the factor I - P, where P is the cluster's block of
the hat matrix. So they are first multiplied by (I - P)**-0.5. That is CR2, of Bell and McCaffrey
(2002), and for single rows HC2. Dummies for the clusters make I - P singular; its pseudo-inverse
then serves, as in Pustejovsky and Tipton (2018).
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import solve

from .._utils.threads import split_range
from .._utils.typing import Array, Index
from ._expansions import Expansion, Logistic
from ._span import Span

# These constants change the answer.
# Where a leverage is this close to 1, the fit is exact whatever the error is.
_EXACT_LEVERAGE = 1e-6
# A coefficient has no finite estimate if its curvature is below this share of the logistic loss's
# usual one: the rows that it rests on are all classified with certainty.
_SEPARATED = 1e-7
# This changes only speed and memory: the entries of the directions that are handled at once.
_BLOCK_ENTRIES = 2**22


class Status(IntEnum):
    FOUND = 0
    # The column is a combination of others.
    DETERMINED = 1
    # The coefficient rests on one cluster, whose error the fit hides.
    ONE_CLUSTER = 2
    # The coefficient grows without end, because the classes are separated.
    SEPARATED = 3


def effective_count(sizes: Array) -> Array:
    """Return Satterthwaite's count of the terms that a sum rests on: few, for a rare dummy."""
    return 1 / np.sum((sizes / sizes.sum(axis=-1, keepdims=True)) ** 2, axis=-1)


class Clusters:
    """`numbers` gives each row's cluster, counting from 0 without a gap."""

    def __init__(self, numbers: Index) -> None:
        n, sizes = len(numbers), np.bincount(numbers)
        self.numbers, self.count, self.n_rows = numbers, len(sizes), n
        self.effective_count = float(effective_count(sizes))
        self._members = sparse.csr_array((np.ones(n), (np.arange(n), numbers)))
        order = np.lexsort((numbers, sizes[numbers]))
        # For each size, the rows of all clusters of that size, one cluster a line.
        self.by_size = [order[sizes[numbers[order]] == m].reshape(-1, m) for m in np.unique(sizes)]

    def sums(self, values: Array) -> Array:
        return values if self.count == self.n_rows else values @ self._members


class Estimates(NamedTuple):
    """One entry, or row, for each coefficient."""

    coef: Array
    # The clusters' shares in the error, whose Gram matrix is the covariance of the estimates.
    # They are NaN unless the status is FOUND.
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


def _blocks(span: Span, count: int) -> list[slice]:
    return split_range(count, 1 + count * span.rows.count // _BLOCK_ENTRIES)


def hessian(span: Span, local: Expansion) -> Array:
    """Return the Hessian in the coefficients of the basis."""
    basis = span.basis
    return np.vstack([local.curve(basis[block]) @ basis.T for block in _blocks(span, len(basis))])


class Sandwich:
    """Errors around one unpenalised fit."""

    def __init__(self, local: Expansion, clusters: Clusters) -> None:
        self.local, self._clusters, self._weights = local, clusters, local.span.rows.weights
        self._scores, basis = local.scores.copy(), local.hat_basis
        # The rows of some clusters, and weighted unit vectors along which they are fitted exactly.
        self._hidden: list[tuple[Index, Array]] = []
        for rows in clusters.by_size:
            self._undo_shrinkage(rows, basis[:, rows].transpose(1, 0, 2))

    def _undo_shrinkage(self, rows: Index, blocks: Array) -> None:
        """Correct the scores of clusters of one size, given their blocks of the basis."""
        if rows.shape[1] == 1:
            # A row that is fitted exactly shows nothing of its error, and gets the typical one.
            room = 1 - np.einsum("gki,gki->gi", blocks, blocks)
            typical = self._weights[rows] * np.sqrt(self.local.pooled_variance)
            corrected = self._scores[rows] / np.sqrt(np.maximum(room, _EXACT_LEVERAGE))
            self._scores[rows] = np.where(room < _EXACT_LEVERAGE, typical, corrected)
            return
        _, singular, vectors = np.linalg.svd(blocks, full_matrices=False)
        room, root = 1 - singular**2, self.local.root[rows]
        exact = room < _EXACT_LEVERAGE
        gains = ~exact / np.sqrt(np.maximum(room, _EXACT_LEVERAGE)) - 1
        parts = gains * np.einsum("gki,gi->gk", vectors, self._scores[rows] / root)
        self._scores[rows] += root * np.einsum("gki,gk->gi", vectors, parts)
        if exact.any():
            cluster, vector = np.nonzero(exact)
            hidden, weights = vectors[cluster, vector] / root[cluster], self._weights[rows[cluster]]
            norms = np.sqrt(np.sum(weights * hidden**2, axis=1, keepdims=True))
            self._hidden.append((rows[cluster], weights * hidden / norms))

    def estimates(self, span: Span, positions: Index) -> Estimates:
        """Return the Newton step and its errors, for columns of a span that contains the fit's."""
        plain = span.to_columns[positions]
        mixtures = solve(hessian(span, self.local), plain.T, check_finite=False).T
        status = np.where(span.identified[positions], Status.FOUND, Status.DETERMINED)
        size, hidden = np.einsum("jk,jk->j", plain, plain), np.zeros(len(positions))
        for rows, vectors in self._hidden:
            overlaps = plain @ np.einsum("kgi,gi->kg", span.basis[:, rows], vectors)
            hidden += np.sum(overlaps**2, axis=1)
        status[(status == Status.FOUND) & (hidden > _EXACT_LEVERAGE * size)] = Status.ONE_CLUSTER
        if isinstance(self.local, Logistic):
            flat = size < _SEPARATED * np.einsum("jk,jk->j", plain, mixtures)
            status[(status == Status.FOUND) & flat] = Status.SEPARATED
        mixtures[status != Status.FOUND] = plain[status != Status.FOUND] = np.nan
        return Estimates.joined(
            [
                self._along(mixtures[k] @ span.basis, plain[k] @ span.basis, status[k])
                for k in _blocks(span, len(positions))
            ]
        )

    def _along(self, directions: Array, plain: Array, status: Index) -> Estimates:
        local, sizes = self.local, (directions * self.local.root) ** 2 * self._weights
        # The rows that the curvature along each direction is estimated from.
        n_rows = local.density_share * effective_count(sizes)
        directions *= local.corrections(directions, n_rows)[:, None]
        shares = self._clusters.sums(directions * self._scores + local.indirect(directions))
        if local.has_least_variance:
            shortfall = sizes.sum(axis=1) / np.einsum("jg,jg->j", shares, shares)
            shares *= np.sqrt(np.maximum(shortfall, 1))[:, None]
        most = min(local.freedom, self._clusters.count - 1)
        freedom = np.clip(
            np.minimum(effective_count(self._clusters.sums(sizes)) - 1, n_rows), 1, most
        )
        together = np.full(
            len(status),
            min(local.density_share * local.freedom, self._clusters.effective_count - 1),
        )
        step = directions @ local.scores
        return Estimates(step, shares, plain * self._weights, freedom, together, status)
