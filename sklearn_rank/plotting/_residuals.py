"""Plots of standardised residuals: (residual - training median) / residual scale."""

from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from sklearn.base import is_regressor
from sklearn.utils.validation import check_is_fitted

from .._data import checks
from .._data.leverage import robust_distances
from .._estimators.censored import CensoredRegressor
from .._reports.pipelines import model_inputs
from .._reports.summary import strongest_features
from .._utils import rules
from .._utils.statistics import OUTLIER_CUTOFF
from .._utils.typing import Array, Matrix
from ._display import GUIDE, Display, add_legend, model_of
from ._scales import compress_tails, scale_residuals

# Up to this many features, the distances use all of them, and not only the selected ones.
_FEW_FEATURES = 20
# The distances use at most this many selected features, since their columns are made dense.
_MOST_FEATURES = 300
# The maximum number of bins for the running median, and the minimum number of rows per bin.
_MOST_BINS, _LEAST_IN_BIN = 20, 25


class _Diagnosis(NamedTuple):
    model: Any
    features: Matrix
    predictions: Array
    residuals: Array
    flagged: Array


def _diagnose(estimator: Any, X: Matrix, y: Any) -> _Diagnosis:
    model = model_of(estimator, "a regressor", is_regressor)
    if isinstance(model, CensoredRegressor):
        raise ValueError(
            "This plot cannot show censored times, whose residuals are only lower bounds. The "
            "model's residual_survival_ holds the Kaplan-Meier curve of its residuals."
        )
    check_is_fitted(model)
    features, y = model_inputs(estimator, X, y)
    predictions = model.predict(features)
    errors = checks.check_targets(model, features, y, None, predictions)[0] - predictions
    # The cutoff, unlike `scale_`, stays above rounding in an exact fit.
    scale = (model._cutoff or OUTLIER_CUTOFF) / OUTLIER_CUTOFF
    residuals = (errors - model._error_centre) / scale
    return _Diagnosis(model, features, predictions, residuals, model._flags(errors, 0.0))


def _row_names(X: Matrix, n_rows: int) -> list[str]:
    has_index = hasattr(X, "iloc") and not checks.is_dask(X)
    return [str(name) for name in (X.index if has_index else range(n_rows))]


def _dot_style(n_rows: int) -> dict[str, Any]:
    """With many rows, use smaller and paler dots, so that their density shows."""
    many = n_rows > 500
    return {"s": 7 if many else 16, "alpha": 0.5 if many else 1, "linewidths": 0}


class _RowDisplay(Display):
    """Residuals against another quantity, with the outliers coloured and named."""

    residuals: Array
    flagged: Array
    labels: list[str]

    def _draw_rows(self, ax: Any, x: Array, max_labels: int) -> None:
        from ._labels import PointNames

        rules.integer(0).check("max_labels", max_labels)
        flagged = np.asarray(self.flagged, dtype=bool)
        points = np.column_stack([x, self.residuals])
        for rows, label, colour in [(~flagged, "regular", "C0"), (flagged, "outlier", "C3")]:
            ax.scatter(*points[rows].T, color=colour, label=label, **_dot_style(len(points)))
        for sign in (-1, 1):
            ax.axhline(sign * OUTLIER_CUTOFF, **GUIDE)
        scale_residuals(ax, self.residuals)
        ax.margins(0.08)
        add_legend(ax)
        outliers = np.flatnonzero(flagged)
        worst = outliers[np.argsort(-np.abs(points[outliers, 1]), kind="stable")]
        PointNames(ax, points, self.labels, worst[:max_labels])


class OutlierDisplay(_RowDisplay):
    """Standardised residuals against robust distances in the features.

    Rows outside the horizontal band are outliers. Those that are also right of the vertical
    line are bad leverage points.

    Parameters
    ----------
    distances : ndarray of shape (n_samples,)
        Each row's robust distance from the centre of the features.
    residuals : ndarray of shape (n_samples,)
        Each row's residual divided by the fitted scale.
    flagged : ndarray of shape (n_samples,)
        The mask of the outliers.
    labels : list of str
        The rows' names.
    distance_cutoff : float
        The distance beyond which a row counts as a leverage point.
    """

    def __init__(
        self,
        distances: Array,
        residuals: Array,
        flagged: Array,
        labels: list[str],
        distance_cutoff: float,
    ) -> None:
        self.distances = distances
        self.residuals = residuals
        self.flagged = flagged
        self.labels = labels
        self.distance_cutoff = distance_cutoff

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Matrix, y: Any, *, max_labels: int = 20, ax: Any = None
    ) -> "OutlierDisplay":
        """Plot the diagnostics of a fitted regressor. Rows are named by index or position.

        The distances use all features if there are at most 20, and otherwise the selected ones
        (the strongest 300, or the first 20 if none is selected). Dummy features never make a
        row a leverage point.
        """
        found = _diagnose(estimator, X, y)
        source = checks.check_X(found.model, found.features, reset=False)
        used = np.sort(strongest_features(found.model)[:_MOST_FEATURES])
        if source.n_columns <= _FEW_FEATURES or not len(used):
            used = np.arange(min(source.n_columns, _FEW_FEATURES))
        values, position = source.fetch(used)
        distances, cutoff = robust_distances(values[:, position].astype(float))
        names = _row_names(X, len(distances))
        display = cls(distances, found.residuals, found.flagged, names, cutoff)
        return display.plot(ax, max_labels=max_labels)

    def plot(self, ax: Any = None, *, max_labels: int = 20) -> "OutlierDisplay":
        """Draw the rows, and name the ``max_labels`` worst outliers as far as there is room."""
        ax = self._axes(ax, "robust distance", "standardised residual")
        ax.axvline(self.distance_cutoff, **GUIDE)
        linear_part = np.ceil(self.distance_cutoff)
        compress_tails(ax.xaxis, self.distances, 10 * linear_part, linear_part)
        self._draw_rows(ax, self.distances, max_labels)
        return self


class ResidualDisplay(_RowDisplay):
    """Standardised residuals against fitted values, with their running median.

    A median that bends points to a missing term. A fan shape points to unequal variances.

    Parameters
    ----------
    fitted : ndarray of shape (n_samples,)
        The predictions.
    residuals : ndarray of shape (n_samples,)
        Each row's residual divided by the fitted scale.
    flagged : ndarray of shape (n_samples,)
        The mask of the outliers.
    labels : list of str
        The rows' names.
    """

    def __init__(self, fitted: Array, residuals: Array, flagged: Array, labels: list[str]) -> None:
        self.fitted = fitted
        self.residuals = residuals
        self.flagged = flagged
        self.labels = labels

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Matrix, y: Any, *, max_labels: int = 10, ax: Any = None
    ) -> "ResidualDisplay":
        """Plot the residuals of a fitted regressor. Rows are named by index or position."""
        found = _diagnose(estimator, X, y)
        names = _row_names(X, len(found.residuals))
        display = cls(found.predictions, found.residuals, found.flagged, names)
        return display.plot(ax, max_labels=max_labels)

    def plot(self, ax: Any = None, *, max_labels: int = 10) -> "ResidualDisplay":
        """Draw the rows, and name the ``max_labels`` worst outliers as far as there is room."""
        ax = self._axes(ax, "fitted value", "standardised residual")
        n_bins = min(len(self.fitted) // _LEAST_IN_BIN, _MOST_BINS)
        if n_bins > 2:
            # Rows with one fitted value share a bin, or their order would shape the line.
            edges = np.quantile(self.fitted, np.arange(1, n_bins) / n_bins)
            bin_of = np.searchsorted(edges, self.fitted)
            points = np.column_stack([self.fitted, self.residuals])
            medians = [np.median(points[bin_of == each], axis=0) for each in np.unique(bin_of)]
            ax.plot(*np.transpose(medians), color="black", linewidth=1.5, label="running median")
        ax.locator_params(axis="x", nbins=6)
        self._draw_rows(ax, self.fitted, max_labels)
        return self


class QQDisplay(Display):
    """Sorted standardised residuals against normal quantiles; heavy tails bend off the line.

    Parameters
    ----------
    residuals : ndarray of shape (n_samples,)
        The residuals divided by the fitted scale.
    """

    def __init__(self, residuals: Array) -> None:
        self.residuals = residuals

    @classmethod
    def from_estimator(cls, estimator: Any, X: Matrix, y: Any, *, ax: Any = None) -> "QQDisplay":
        """Plot the residuals of a fitted regressor."""
        return cls(_diagnose(estimator, X, y).residuals).plot(ax)

    def plot(self, ax: Any = None) -> "QQDisplay":
        """Draw the quantiles, on ``ax`` or in a new figure."""
        ax = self._axes(ax, "normal quantile", "standardised residual")
        quantiles, ordered = stats.probplot(self.residuals, fit=False)
        ax.scatter(quantiles, ordered, s=14, linewidths=0)
        # Drawn through many points, since the line bends where the axis turns logarithmic.
        diagonal = np.linspace(quantiles[0], quantiles[-1], 100)
        ax.plot(diagonal, diagonal, label="normal errors", **GUIDE)
        scale_residuals(ax, ordered)
        add_legend(ax)
        return self
