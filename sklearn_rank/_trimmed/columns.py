"""Robust summaries of the columns of X."""

from typing import NamedTuple

import numpy as np

from .._data.design import Design
from .._data.sources import Source
from .._utils.statistics import Rows, normal_scale, sorted_median
from .._utils.threads import map_parts, split_range
from .._utils.typing import Array, Index

# This changes the answer: an entry is far out beyond FAR spreads from its column's median.
FAR = 5.0
# Entries of X that one thread sorts at a time, which bounds the memory.
_PART_SIZE = 2**19


class Columns(NamedTuple):
    median: Array
    # The normalised median absolute deviation or, where that is 0, the mean one.
    spread: Array
    # Each row's squared distance from the medians, in spreads.
    distance: Array
    # The number of columns in which each row is far out.
    n_far: Array
    # For each column with just two values, the rows that have the higher one.
    indicators: dict[int, Index]


def describe_columns(source: Source, rows: Rows, excluded: Array) -> Columns:
    """The columns marked `excluded` add nothing to the distances and the indicators."""
    source.check_finite()
    ones = np.ones(source.n_columns)
    plain = Design(source, rows, 0 * ones, ones, ones)

    def describe(part: slice) -> Columns:
        columns, wanted = plain.columns(np.arange(part.start, part.stop)), ~excluded[part]
        ordered = np.sort(columns, axis=1)
        median = sorted_median(ordered)
        two_valued = np.count_nonzero(ordered[:, 1:] != ordered[:, :-1], axis=1) == 1
        indicators = {
            part.start + int(j): np.flatnonzero(columns[j] == ordered[j, -1])
            for j in np.flatnonzero(two_valued & wanted)
        }
        columns -= median[:, None]
        np.abs(columns, out=ordered).sort(axis=1)
        spread = normal_scale(sorted_median(ordered), ordered.mean(axis=1))
        columns /= np.where(wanted & (spread > 0), spread, np.inf)[:, None]
        distance = np.einsum("ji,ji->i", columns, columns)
        n_far = np.count_nonzero(np.abs(columns, out=columns) > FAR, axis=0)
        return Columns(median, spread, distance, n_far, indicators)

    parts = split_range(source.n_columns, 1 + rows.count * source.n_columns // _PART_SIZE)
    medians, spreads, distances, n_far, indicators = zip(*map_parts(describe, parts), strict=True)
    merged = {j: marked for part in indicators for j, marked in part.items()}
    by_row = np.sum(distances, axis=0), np.sum(n_far, axis=0)
    return Columns(np.concatenate(medians), np.concatenate(spreads), *by_row, merged)
