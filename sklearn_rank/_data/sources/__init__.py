"""The few operations that a fit needs from X, for each way of storing it."""

from .dense import DenseSource
from .source import Draws, LocalSource, Source
from .sparse import SparseSource

__all__ = ["DenseSource", "Draws", "LocalSource", "Source", "SparseSource"]
