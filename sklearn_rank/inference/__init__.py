"""Confidence intervals, p-values, and selection with a false discovery rate."""

from ._intervals import confidence_intervals
from ._table import Intervals

__all__ = ["Intervals", "confidence_intervals"]
