"""Gram matrices of a design, shared between the folds of a search."""

import threading
from typing import Any

import numpy as np

from .._utils.typing import Array
from .design import Design
from .sources import Source
from .sources.source import recentred

_EPSILON = np.finfo(float).eps
# Subtracting held-out rows may magnify the rounding errors this much. If it would do more, as when
# those rows hold a gross outlier, the fold's own rows are summed.
_MOST_CANCELLATION = 16


class SharedGram:
    """The Gram matrix of the first design on a source, made when it is first needed.

    A fold is a later design with the same weights on most of the rows, and 0 on the others. Its
    matrix is the whole one less that of the held-out rows.
    """

    def __init__(self, design: Design) -> None:
        rows = design.rows
        self._weights, self._count = rows.on_all_rows(rows.weights / rows.count), rows.count
        self._centre, self._deviation = design.centre, design.deviation
        self._whole: Array | None = None
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def _sum(self, source: Source, weights: Array) -> Array:
        return source.gram(weights, self._centre, self._deviation)

    def _covers(self, design: Design) -> bool:
        if 2 * design.rows.count <= self._count:
            return False
        ratios = self._weights[design.rows.index] / design.rows.weights
        return bool(np.ptp(ratios) < 8 * _EPSILON * ratios[0])

    def for_fold(self, design: Design) -> tuple[Array, float] | None:
        """Return the mean products about the design's centre, and how much they cancelled."""
        if not self._covers(design):
            return None
        with self._lock:
            if self._whole is None:
                self._whole = self._sum(design.source, self._weights)
        gram = self._whole
        if design.rows.count < self._count:
            held_out = self._weights.copy()
            held_out[design.rows.index] = 0
            gram = gram - self._sum(design.source, held_out)
        share = self._weights[design.rows.index].sum()
        before = design.on_usable(np.diag(self._whole)[:-1]) / share
        cancellation = max(np.max(before / design.on_usable(design.deviation) ** 2), 1 / share)
        if cancellation > _MOST_CANCELLATION:
            return None
        return recentred(gram / share, design.centre - self._centre), cancellation


def share_gram(design: Design) -> SharedGram:
    """Let later designs on this source use this one's Gram matrix, unless they have another's."""
    if design.source.shared_gram is None:
        design.source.shared_gram = SharedGram(design)
    return design.source.shared_gram


def correlations(design: Design) -> tuple[Array, float]:
    """Return the cosines between the design's columns, and a bound on their rounding errors."""
    rows, found = design.rows, share_gram(design).for_fold(design)
    if found is None:
        weights = rows.on_all_rows(rows.weights / rows.count)
        found = design.source.gram(weights, design.centre, design.deviation), 1.0
    gram, cancellation = found
    deviation = design.on_usable(design.deviation)
    cosines = gram[design.usable][:, design.usable] / deviation / deviation[:, None]
    # The errors of a long sum grow with the root of its length. The factor is a margin.
    return cosines, 4 * _EPSILON * np.sqrt(rows.count) * cancellation
