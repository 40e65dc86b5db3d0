"""Clusters of rows, and the correction of their scores for the fit.

A fit shrinks the scores of a cluster by the factor I - P, where P is the cluster's block of the hat
matrix. So they are multiplied by (I - P)**-0.5. That is the CR2 correction of Bell and McCaffrey
(2002), which for single rows is HC2. Dummies for the clusters make I - P singular. Its
pseudo-inverse is then used, as in Pustejovsky and Tipton (2018).

Write P = Q'Q, where Q is the cluster's part of an orthonormal basis of the fit. A small cluster
lies in one block of rows, and is corrected there by the singular vectors of Q. A large one needs
only QQ', which is a sum over its blocks.

With a large factor (see `_data.factor_span`), Q holds only the basis of the other columns. A
category adds its leverage to a row that is a cluster by itself, and its mean is removed from the
scores of a cluster that contains it. Any other cluster is left to `_crossed`.
"""

from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._data.factor_span import FactorSpan
from .._losses.expansion import Expansion
from .._utils.typing import Array, Index
from ._crossed import correct_crossed, inflation

# This changes the answer a little. It bounds the degrees of freedom of a comparison between fits.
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
        return self._blocks(np.arange(self.n_rows), self.is_large)

    def whole(self, mask: Array) -> list[Index]:
        """Return blocks of the clusters whose rows are marked, of which none is split."""
        return self._blocks(np.flatnonzero(mask), np.zeros_like(mask))

    def _blocks(self, rows: Index, may_split: Array) -> list[Index]:
        order = rows[np.argsort(self.numbers[rows], kind="stable")]
        firsts = np.searchsorted(self.numbers[order], self.numbers[order])
        blocks = np.where(may_split[order], np.arange(len(order)), firsts) // _BLOCK_ROWS
        return np.split(order, np.flatnonzero(np.diff(blocks)) + 1)


class Corrected(NamedTuple):
    scores: Array
    # Unit vectors of the span that are 0 outside one cluster. Along them the fit is exact.
    exact: Any
    # The number of clusters that have such a vector, as when they have their own dummies.
    n_absorbed: int


def _correct_block(
    hat: Array,
    scores: Array,
    sqrt_weight: Array,
    positions: Index,
    numbers: Index,
    is_large: Array,
    leverages: Array,
) -> tuple[list[tuple[Index, Array]], dict[int, Array], dict[int, Any]]:
    """Return the rows' corrected scores, each absorbed cluster's exact vectors, and sums.

    A row that is a cluster by itself and is fitted exactly gets NaN. The sums are QQ' and Qs for
    each large cluster, whose scores stay as they are.
    """
    hat, scores = hat * sqrt_weight, scores / sqrt_weight
    _, own, sizes = np.unique(numbers, return_inverse=True, return_counts=True)
    sizes, order = np.where(is_large, 0, sizes[own]), np.argsort(own, kind="stable")
    absorbed: dict[int, Array] = {}
    for size in np.unique(sizes[~is_large]):
        rows = order[sizes[order] == size].reshape(-1, size)
        if size == 1:
            factors, exact = inflation(np.einsum("ki,ki->i", hat, hat)[rows] + leverages[rows])
            scores[rows] *= np.where(exact, np.nan, 1 + factors)
            continue
        left, singular, right = np.linalg.svd(hat[:, rows].transpose(1, 0, 2), full_matrices=False)
        factors, exact = inflation(singular**2)
        parts = factors * np.einsum("gki,gi->gk", right, scores[rows])
        scores[rows] += np.einsum("gki,gk->gi", right, parts)
        absorbed |= {numbers[rows[g, 0]]: left[g].T[exact[g]] for g in np.flatnonzero(exact.any(1))}
    sums = {}
    for number in np.unique(numbers[is_large]):
        part = hat[:, numbers == number]
        sums[number] = part @ part.T, part @ scores[numbers == number]
    return [(positions, scores * sqrt_weight)], absorbed, sums


def _along_own(directions: Array, hat: Array, which: Index) -> list[Array]:
    return [np.einsum("ki,ik->i", hat, directions[which])]


def _correct_crossed_block(
    size: int,
    hat: Array,
    scores: Array,
    sqrt_weight: Array,
    positions: Index,
    numbers: Index,
    heights: Array,
    labels: Index,
) -> tuple[list[tuple[Index, Array]], dict[int, Any]]:
    """Return the corrected scores and the exact vectors of whole clusters that cross categories."""
    hat, scores, parts = hat * sqrt_weight, scores / sqrt_weight, heights * sqrt_weight
    absorbed = {}
    for rows in np.split(np.arange(len(numbers)), np.flatnonzero(np.diff(numbers)) + 1):
        own = hat[:, rows], scores[rows], parts[rows], labels[rows]
        scores[rows], within, categories, of_categories = correct_crossed(*own)
        if len(within):
            exact = absorbed[numbers[rows[0]]] = np.zeros((len(within), size + 1))
            exact[:, : len(hat)], exact[:, len(hat) + categories] = within, of_categories
    return [(positions, scores * sqrt_weight)], absorbed


def _corrected_on_rows(
    expansion: Expansion,
    clusters: Clusters,
    scores: Array,
    to_hat: Array | None,
    sets: list[Index] | None,
    leverages: Array,
) -> dict[int, Array]:
    """Correct the `scores` of the rows in `sets` in place, and return the exact vectors by cluster.

    `leverages` is what the basis has, beyond `to_hat`, in rows that are clusters by themselves.
    """
    span, positions = expansion.span, np.arange(len(scores))
    by_row = (
        scores,
        expansion.sqrt_weight,
        positions,
        clusters.numbers,
        clusters.is_large,
        leverages,
    )
    pieces, absorbed, sums = span.map_blocks(_correct_block, *by_row, coef=to_hat, sets=sets)
    for positions, values in pieces:
        scores[positions] = values
    # A row that is fitted exactly shows nothing of its error, and gets the typical one.
    unseen = np.isnan(scores)
    scores[unseen] = span.rows.weights[unseen] * np.sqrt(expansion.pooled_variance)
    if sums:
        # The first direction, of zeros, serves all small clusters.
        directions = np.zeros((1 + len(sums), span.size if to_hat is None else len(to_hat)))
        which = np.zeros(clusters.count, dtype=np.intp)
        for k, (number, (gram, products)) in enumerate(sums.items(), 1):
            eigenvalues, vectors = np.linalg.eigh(gram)
            factors, exact = inflation(eigenvalues)
            factors /= np.maximum(eigenvalues, np.finfo(float).eps)
            which[number], directions[k] = k, vectors @ (factors * (products @ vectors))
            if exact.any():
                absorbed[number] = vectors.T[exact]
        along = partial(_along_own, directions)
        changes = span.map_blocks(along, which[clusters.numbers], coef=to_hat)
        scores += expansion.sqrt_weight**2 * np.concatenate(changes)
    return absorbed if to_hat is None else {key: each @ to_hat for key, each in absorbed.items()}


def _corrected_with_factor(expansion: Expansion, span: FactorSpan, clusters: Clusters) -> Corrected:
    """A category within one cluster is an exact vector, orthogonal to the rest of the basis."""
    labels, numbers, weights = span.labels, clusters.numbers, span.rows.weights
    heights, is_single = span.heights[labels], np.bincount(numbers)[numbers] == 1
    leverages = weights * heights**2
    cells = np.unique(labels * clusters.count + numbers, return_inverse=True)[1]
    is_nested = ~is_single & inflation(np.bincount(cells, leverages))[1][cells]
    scores = (
        expansion.scores - is_nested * leverages * np.bincount(labels, expansion.scores)[labels]
    )
    heights[is_nested] = 0
    is_crossed = ~is_single & (np.bincount(numbers, heights) > 0)[numbers]
    absorbed, sets = {}, clusters.sets and [each[~is_crossed[each]] for each in clusters.sets]
    if not is_crossed.all():
        to_hat, sets = np.eye(span.n_within, span.size), sets and list(filter(len, sets))
        absorbed = _corrected_on_rows(expansion, clusters, scores, to_hat, sets, leverages)
    if is_crossed.any():
        by_row = scores, span.rows.sqrt_weight, np.arange(len(scores)), numbers, heights, labels
        function, sets = partial(_correct_crossed_block, span.size), clusters.whole(is_crossed)
        pieces, found = span.map_blocks(function, *by_row, sets=sets)
        absorbed |= {key: each[:, : span.size] for key, each in found.items()}
        for positions, values in pieces:
            scores[positions] = values
    of_nested = sparse.eye_array(span.size, format="csr")[
        span.n_within + np.unique(labels[is_nested])
    ]
    exact = sparse.vstack([sparse.csr_array(_unit_rows(absorbed, span.size)), of_nested])
    return Corrected(scores, exact, len(np.union1d(numbers[is_nested], list(absorbed))))


def _unit_rows(absorbed: dict[int, Array], size: int) -> Array:
    exact = np.vstack([np.empty((0, size)), *absorbed.values()])
    return exact / np.linalg.norm(exact, axis=1, keepdims=True)


def corrected(expansion: Expansion, clusters: Clusters) -> Corrected:
    span, scores = expansion.span, expansion.scores.copy()
    if isinstance(span, FactorSpan):
        return _corrected_with_factor(expansion, span, clusters)
    own = expansion.to_hat, clusters.sets, np.zeros(len(scores), dtype=bool)
    absorbed = _corrected_on_rows(expansion, clusters, scores, *own)
    return Corrected(scores, _unit_rows(absorbed, span.size), len(absorbed))
