"""Clusters of rows, and the correction of their scores for the fit.

A fit shrinks the scores of a cluster by the factor I - P, where P is the cluster's block of the hat
matrix. So they are multiplied by (I - P)**-0.5. That is the CR2 correction of Bell and McCaffrey
(2002), which for single rows is HC2. Dummies for the clusters make I - P singular. Its
pseudo-inverse is then used, as in Pustejovsky and Tipton (2018).

Write P = Q'Q, where Q is the cluster's part of an orthonormal basis of the fit. A small cluster
lies in one block of rows, and is corrected there by the singular vectors of Q. A large one needs
only QQ', which is a sum over its blocks.
"""

from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh

from .._losses.expansion import Expansion
from .._utils.typing import Array, Index

# This changes the answer. Where a leverage is this close to 1, the fit is exact whatever the error.
EXACT_LEVERAGE = 1e-6
# So does this, a little. It bounds the degrees of freedom of a comparison between fits.
_MOST_MERGED = 4096
# This changes only speed and memory. A block of whole clusters has about this number of rows, and a
# larger cluster is spread over several blocks.
_BLOCK_ROWS = 4096


class Clusters:
    """`numbers` gives each row's cluster, counting from 0 without a gap.

    To compare several fits, each keeps the influences of `n_merged` unions of clusters. Those are
    independent too, and take little memory however many clusters there are.
    """

    def __init__(self, numbers: Index, compares_fits: bool = False) -> None:
        self.numbers, self._sizes = numbers, np.bincount(numbers)
        self.count, self.n_rows = len(self._sizes), len(numbers)
        self.has_shared_rows = self.count < self.n_rows
        self.n_merged = min(self.count, _MOST_MERGED) if compares_fits else 0
        self.effective_count = float(1 / np.sum((self._sizes / self.n_rows) ** 2))
        self.is_large = (self._sizes > _BLOCK_ROWS)[numbers]

    @cached_property
    def sets(self) -> list[Index] | None:
        """The rows of each block, such that only large clusters are split. None if any will do."""
        if not self.has_shared_rows:
            return None
        order = np.argsort(self.numbers, kind="stable")
        firsts = np.repeat(np.cumsum(self._sizes) - self._sizes, self._sizes)
        blocks = np.where(self.is_large[order], np.arange(self.n_rows), firsts) // _BLOCK_ROWS
        return np.split(order, np.flatnonzero(np.diff(blocks)) + 1)


class Corrected(NamedTuple):
    scores: Array
    # Unit vectors of the span that are 0 outside one cluster. Along them the fit is exact.
    exact: Array
    # The number of clusters that have such a vector, as when they have their own dummies.
    n_absorbed: int


def _inflation(leverages: Array) -> tuple[Array, Array]:
    """Return what (I - P)**-0.5 adds along each eigenvector of P, and where the fit is exact."""
    exact = 1 - leverages < EXACT_LEVERAGE
    return ~exact / np.sqrt(np.maximum(1 - leverages, EXACT_LEVERAGE)) - 1, exact


def _correct_block(
    hat: Array, scores: Array, sqrt_weight: Array, positions: Index, numbers: Index, is_large: Array
) -> tuple[list[tuple[Index, Array]], list[Array], dict[int, Any]]:
    """Return the rows' corrected scores, each absorbed cluster's exact vectors, and sums.

    A row that is a cluster by itself and is fitted exactly gets NaN. The sums are QQ' and Qs for
    each large cluster, whose scores stay as they are.
    """
    hat, scores = hat * sqrt_weight, scores / sqrt_weight
    _, own, sizes = np.unique(numbers, return_inverse=True, return_counts=True)
    sizes, order, absorbed = np.where(is_large, 0, sizes[own]), np.argsort(own, kind="stable"), []
    for size in np.unique(sizes[~is_large]):
        rows = order[sizes[order] == size].reshape(-1, size)
        if size == 1:
            factors, exact = _inflation(np.einsum("ki,ki->i", hat, hat)[rows])
            scores[rows] *= np.where(exact, np.nan, 1 + factors)
            continue
        left, singular, right = np.linalg.svd(hat[:, rows].transpose(1, 0, 2), full_matrices=False)
        factors, exact = _inflation(singular**2)
        parts = factors * np.einsum("gki,gi->gk", right, scores[rows])
        scores[rows] += np.einsum("gki,gk->gi", right, parts)
        absorbed += [left[g].T[exact[g]] for g in np.flatnonzero(exact.any(axis=1))]
    sums = {}
    for number in np.unique(numbers[is_large]):
        part = hat[:, numbers == number]
        sums[number] = part @ part.T, part @ scores[numbers == number]
    return [(positions, scores * sqrt_weight)], absorbed, sums


def _along_own(directions: Array, hat: Array, which: Index) -> list[Array]:
    return [np.einsum("ki,ik->i", hat, directions[which])]


def corrected(expansion: Expansion, clusters: Clusters) -> Corrected:
    span, to_hat, scores = expansion.span, expansion.to_hat, np.empty(clusters.n_rows)
    by_row = (
        expansion.scores,
        expansion.sqrt_weight,
        np.arange(len(scores)),
        clusters.numbers,
        clusters.is_large,
    )
    pieces, absorbed, sums = span.map_blocks(
        _correct_block, *by_row, coef=to_hat, sets=clusters.sets
    )
    for positions, values in pieces:
        scores[positions] = values
    # A row that is fitted exactly shows nothing of its error, and gets the typical one.
    unseen = np.isnan(scores)
    scores[unseen] = span.rows.weights[unseen] * np.sqrt(expansion.pooled_variance)
    if sums:
        # The first direction, of zeros, serves all small clusters.
        directions, which = [np.zeros(span.size)], np.zeros(clusters.count, dtype=np.intp)
        for number, (gram, products) in sums.items():
            leverages, vectors = eigh(gram)
            factors, exact = _inflation(leverages)
            which[number] = len(directions)
            factors /= np.maximum(leverages, np.finfo(float).eps)
            directions.append(vectors @ (factors * (products @ vectors)))
            absorbed += [vectors.T[exact]] * bool(exact.any())
        along = partial(_along_own, np.array(directions))
        changes = span.map_blocks(along, which[clusters.numbers], coef=to_hat)
        scores += expansion.sqrt_weight**2 * np.concatenate(changes)
    exact = np.vstack([np.empty((0, span.size)), *absorbed])
    exact = exact if to_hat is None else exact @ to_hat
    return Corrected(scores, exact / np.linalg.norm(exact, axis=1, keepdims=True), len(absorbed))
