"""The correction of a cluster's scores (see `_clusters`) when it cuts across a factor's categories.

The cluster's block of the hat matrix is P = Q'Q + D. Here Q is its part of the basis of the other
columns, and D has the term a a' for the part a of each category's row of the basis. A year of a
panel meets thousands of categories, so P is never formed. Its function is applied to the scores by
the Lanczos method, which needs only products with P.

The fit is exact along v if P v = v. Then y = Q v solves Q inv(I - D) Q' y = y, which is small.
"""

from collections.abc import Callable

import numpy as np

from .._data.span import sums_by
from .._utils.typing import Array, Index

# This changes the answer. Where a leverage is this close to 1, the fit is exact whatever the error.
EXACT_LEVERAGE = 1e-6
# The Lanczos method stops when a step changes its result by less than this share.
_SETTLED = 1e-10


def inflation(leverages: Array) -> tuple[Array, Array]:
    """Return what (I - P)**-0.5 adds along each eigenvector of P, and where the fit is exact."""
    exact = 1 - leverages < EXACT_LEVERAGE
    return ~exact / np.sqrt(np.maximum(1 - leverages, EXACT_LEVERAGE)) - 1, exact


def _inflated(times: Callable[[Array], Array], scores: Array, exact: Array) -> Array:
    """Return the corrected scores. The rows of `exact` are orthonormal eigenvectors of P."""
    basis, images, result, vector = exact[:0], exact[:0], 0 * scores, scores
    while len(basis) + len(exact) < len(scores):
        length = np.linalg.norm(vector)
        for known in (exact, basis) * 2:
            vector = vector - (known @ vector) @ known
        if not (left := np.linalg.norm(vector)) > _SETTLED * length:
            break
        basis = np.vstack([basis, vector / left])
        images = np.vstack([images, vector := times(basis[-1])])
        leverages, vectors = np.linalg.eigh(basis @ images.T)
        parts = (1 + inflation(leverages)[0]) * (basis @ scores @ vectors)
        before, result = result, vectors @ parts @ basis
        if np.linalg.norm(result - before) <= _SETTLED * np.linalg.norm(result):
            break
    return result


def correct_crossed(
    hat: Array, scores: Array, parts: Array, labels: Index
) -> tuple[Array, Array, Index, Array]:
    """Return the corrected scores, and the exact vectors: Q v, the categories, and their a'v.

    `hat` is Q, and `parts` holds each row's entry of a. No category may lie wholly in the cluster.
    """
    categories, own = np.unique(labels, return_inverse=True)
    inverse = 1 / (1 - np.bincount(own, parts**2))
    exact, sums = hat[:0], sums_by(hat * parts, own, len(categories))
    # No eigenvalue exceeds the trace.
    if np.sum(hat**2) + np.sum(sums**2 * inverse) > 1 - EXACT_LEVERAGE:
        leverages, vectors = np.linalg.eigh(hat @ hat.T + sums * inverse @ sums.T)
        found = vectors.T[inflation(leverages)[1]]
        exact = np.linalg.qr((found @ hat + (found @ sums * inverse)[:, own] * parts).T)[0].T

    def times(vector: Array) -> Array:
        return (hat @ vector) @ hat + np.bincount(own, parts * vector)[own] * parts

    of_categories = sums_by(exact * parts, own, len(categories))
    return _inflated(times, scores, exact), exact @ hat.T, categories, of_categories
