"""Plots, as scikit-learn display classes. They need the ``plot`` extra (matplotlib).

Each class is built by ``from_estimator``, which also takes a pipeline, a fitted search or a
wrapper around an estimator of this package. It holds the numbers that it shows, and can be drawn
again with ``plot``. After drawing, ``ax_`` and ``figure_`` give the matplotlib objects.
:doc:`/reports` says how to read each plot.
"""

from ._coefficients import CoefficientDisplay
from ._path import PathDisplay
from ._quantiles import QuantileDisplay
from ._residuals import OutlierDisplay, QQDisplay, ResidualDisplay
from ._search import CVCurveDisplay

__all__ = [
    "CVCurveDisplay",
    "CoefficientDisplay",
    "OutlierDisplay",
    "PathDisplay",
    "QQDisplay",
    "QuantileDisplay",
    "ResidualDisplay",
]


def __getattr__(name: str) -> type:
    """Give pickled figures a stable path to our artists, without importing matplotlib before."""
    if name not in ("FeatureCounts", "PointNames"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from . import _labels

    return getattr(_labels, name)
