"""Confidence intervals and p-values."""

from ._intervals import Intervals, confidence_intervals

__all__ = ["Intervals", "confidence_intervals"]
