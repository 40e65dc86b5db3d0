"""Confidence intervals, p-values, and selection with a false discovery rate."""

from ._intervals import confidence_intervals
from ._side_by_side import side_by_side
from ._table import Intervals

__all__ = ["Intervals", "confidence_intervals", "side_by_side"]
