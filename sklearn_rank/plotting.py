"""Plots, as scikit-learn display classes. They need the ``plot`` extra (matplotlib).

Each class is built by ``from_estimator``, holds the numbers that it shows, and can be drawn
again with ``plot``. After drawing, ``ax_`` and ``figure_`` give the matplotlib objects.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats
from sklearn.base import clone, is_regressor
from sklearn.covariance import MinCovDet
from sklearn.utils.validation import check_is_fitted

from ._data import checks
from ._estimators.base import LinearModel
from ._estimators.path import path_of
from ._estimators.search import CrossValidated, standard_errors
from ._estimators.single_level import SingleLevel
from ._estimators.summary import feature_names
from ._utils.statistics import OUTLIER_CUTOFF, normal_scale
from ._utils.threads import single_threaded_blas
from ._utils.typing import Array, Matrix
from .penalties import _resolve

__all__ = ["CVCurveDisplay", "OutlierDisplay", "PathDisplay", "QQDisplay"]

_GUIDE = {"color": "0.4", "linestyle": "--", "linewidth": 1}


class _Display:
    def _axes(self, ax: Any, xlabel: str, ylabel: str) -> Any:
        if ax is None:
            try:
                from matplotlib import pyplot
            except ImportError as error:
                raise ImportError(
                    "Plots need matplotlib: install it, or this package's extra 'plot'."
                ) from error
            ax = pyplot.subplots(layout="constrained")[1]
        ax.set(xlabel=xlabel, ylabel=ylabel)
        self.ax_, self.figure_ = ax, ax.figure
        return ax

    def _level_axes(self, ax: Any, alphas: Array, ylabel: str) -> Any:
        ax = self._axes(ax, "penalty level alpha", ylabel)
        if alphas.min() > 0 or not alphas.any():
            ax.set_xscale("log" if alphas.any() else "linear")
        else:
            ax.set_xscale("symlog", linthresh=alphas[alphas > 0].min())
        return ax


def _require(estimator: Any, suitable: bool, description: str) -> None:
    if not (isinstance(estimator, LinearModel) and suitable):
        raise ValueError(f"estimator must be {description} of sklearn_rank; got {estimator!r}.")


def _tuning_free_level(model: LinearModel, X: Matrix, y: Any) -> float | None:
    single_type = getattr(model, "_single_level_type", type(model))
    if not issubclass(single_type, SingleLevel) or not _resolve(model.penalty)._is_norm():
        return None
    single: Any = single_type()
    single.set_params(**{k: v for k, v in model.get_params(False).items() if k in vars(single)})
    data = single._check(X, y, None)
    with single_threaded_blas():
        return single._automatic_alpha(single._task(data).problem, data.seed)


@dataclass(eq=False, repr=False)
class PathDisplay(_Display):
    """The coefficients against the penalty level.

    Parameters
    ----------
    alphas : ndarray of shape (n_alphas,)
        The levels, descending.
    coefs : ndarray of shape (n_features, n_alphas)
        The coefficients.
    feature_names : list of str
        One name for each row of ``coefs``.
    marks : dict
        Levels to mark, by their label.
    """

    alphas: Array
    coefs: Array
    feature_names: list[str]
    marks: dict[str, float]

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Matrix,
        y: Any,
        *,
        alphas: Any = 50,
        eps: float | None = None,
        max_labels: int = 10,
        ax: Any = None,
    ) -> "PathDisplay":
        """Compute the path with the estimator's settings, and plot it.

        The tuning-free level is marked where the loss and penalty have one, and so is the level
        of a fitted estimator. ``alphas`` and ``eps`` are as in the path functions.
        """
        _require(estimator, not hasattr(estimator, "max_rmse"), "a penalised estimator")
        model = clone(estimator)
        path = path_of(model, X, y, None, alphas, eps)
        names, coefs = feature_names(model), path.coefs.reshape(-1, len(path.alphas))
        if len(coefs) > len(names):
            names = [f"{name} ({label})" for label in model.classes_ for name in names]
        level = _tuning_free_level(model, X, y)
        marks = {"tuning-free level": level} if level else {}
        fitted = getattr(estimator, "alpha_", None)
        if fitted and not np.isclose(fitted, level or 0, atol=0):
            marks["fitted level"] = fitted
        return cls(path.alphas, coefs, names, marks).plot(ax, max_labels=max_labels)

    def plot(self, ax: Any = None, *, max_labels: int = 10) -> "PathDisplay":
        """Draw the path, naming the ``max_labels`` features that are in the model the longest."""
        ax = self._level_axes(ax, self.alphas, "coefficient")
        duration = np.count_nonzero(self.coefs, axis=1)
        order = np.lexsort((-np.abs(self.coefs).sum(axis=1), -duration))[
            : np.count_nonzero(duration)
        ]
        if len(order) > max_labels:
            ax.plot(self.alphas, self.coefs[order[max_labels:]].T, color="0.8", linewidth=0.7)
        for j in order[:max_labels]:
            ax.plot(self.alphas, self.coefs[j], label=self.feature_names[j])
        for style, (label, level) in zip(
            ["--", ":"] * len(self.marks), self.marks.items(), strict=False
        ):
            ax.axvline(level, color="black", linestyle=style, linewidth=1, label=label)
        if ax.get_legend_handles_labels()[0]:
            ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
        return self


@dataclass(eq=False, repr=False)
class CVCurveDisplay(_Display):
    """The mean held-out score against the penalty level, with one standard error.

    Parameters
    ----------
    alphas : ndarray of shape (n_alphas,)
        The levels.
    scores : ndarray of shape (n_alphas, n_folds)
        The held-out scores.
    chosen : float
        The level to mark.
    """

    alphas: Array
    scores: Array
    chosen: float

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> "CVCurveDisplay":
        """Plot the search of a fitted cross-validated estimator, such as ``RankLassoCV``."""
        _require(estimator, isinstance(estimator, CrossValidated), "a cross-validated estimator")
        check_is_fitted(estimator)
        return cls(estimator.alphas_, estimator.cv_scores_, estimator.alpha_).plot(ax)

    def plot(self, ax: Any = None) -> "CVCurveDisplay":
        """Draw the curve."""
        ax = self._level_axes(ax, self.alphas, "held-out score (greater is better)")
        mean, error = self.scores.mean(axis=1), standard_errors(self.scores)
        ax.errorbar(
            self.alphas, mean, error, marker=".", ecolor="0.7", label="mean, standard error"
        )
        ax.axvline(self.chosen, label="chosen level", **_GUIDE)
        ax.legend(loc="lower left")
        return self


def _standardised_residuals(estimator: Any, X: Matrix, y: Any) -> tuple[Array, Array]:
    """Return the residuals over the fitted scale, and the mask of the outliers."""
    _require(
        estimator, isinstance(estimator, LinearModel) and is_regressor(estimator), "a regressor"
    )
    predictions = estimator.predict(X)
    errors = checks.check_y(estimator, y, predictions) - predictions
    cutoff = estimator._cutoff or 1.0
    return errors * (OUTLIER_CUTOFF / cutoff), np.abs(errors) > cutoff


def _robust_distances(columns: Array) -> tuple[Array, int]:
    """Return distances by the minimum covariance determinant, and their degrees of freedom.

    Where that is singular or too slow, each column is scaled on its own.
    """
    centred = columns - np.median(columns, axis=0)
    typical = np.median(np.abs(centred), axis=0)
    scale = normal_scale(typical, np.abs(centred).mean(axis=0))
    scores = centred[:, scale > 0] / scale[scale > 0]
    n, k = scores.shape
    if 0 < k <= min(n / 5, 50) and typical.all() and np.linalg.matrix_rank(scores) == k:
        return np.sqrt(MinCovDet(random_state=0).fit(scores).mahalanobis(scores)), k
    return np.linalg.norm(scores, axis=1), k


@dataclass(eq=False, repr=False)
class OutlierDisplay(_Display):
    """Standardised residuals against robust distances in the features.

    Rows outside the horizontal band are outliers. Those that are also right of the vertical
    line are bad leverage points.

    Parameters
    ----------
    distances : ndarray of shape (n_samples,)
        Each row's robust distance from the centre of the features.
    residuals : ndarray of shape (n_samples,)
        Each row's residual over the fitted scale.
    flagged : ndarray of shape (n_samples,)
        The mask of the outliers.
    labels : list of str
        The rows' names.
    distance_cutoff : float
        The 97.5% point of the distance for normal features.
    """

    distances: Array
    residuals: Array
    flagged: Array
    labels: list[str]
    distance_cutoff: float

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Matrix, y: Any, *, max_labels: int = 20, ax: Any = None
    ) -> "OutlierDisplay":
        """Plot the diagnostics of a fitted regressor. Rows are named by index or position.

        The distances use all features if there are at most 20, and otherwise the selected ones
        (or the first 20, if none is).
        """
        residuals, flagged = _standardised_residuals(estimator, X, y)
        source = checks.check_X(estimator, X, reset=False)
        used = np.flatnonzero(estimator.coef_)
        if source.n_columns <= 20 or not len(used):
            used = np.arange(min(source.n_columns, 20))
        values, position = source.fetch(used)
        distances, freedom = _robust_distances(values[:, position].astype(float))
        names = X.index if hasattr(X, "iloc") else range(len(flagged))
        cutoff = float(np.sqrt(stats.chi2.ppf(0.975, max(freedom, 1))))
        display = cls(distances, residuals, flagged, [str(name) for name in names], cutoff)
        return display.plot(ax, max_labels=max_labels)

    def plot(self, ax: Any = None, *, max_labels: int = 20) -> "OutlierDisplay":
        """Draw the rows, naming the ``max_labels`` worst outliers."""
        ax = self._axes(ax, "robust distance", "standardised residual")
        for rows, label, colour in [
            (~self.flagged, "regular", "C0"),
            (self.flagged, "outlier", "C3"),
        ]:
            ax.scatter(self.distances[rows], self.residuals[rows], s=14, color=colour, label=label)
        ax.axvline(self.distance_cutoff, **_GUIDE)
        for sign in (-1, 1):
            ax.axhline(sign * OUTLIER_CUTOFF, **_GUIDE)
        ax.margins(0.08)
        worst = np.argsort(-np.abs(self.residuals))[: min(max_labels, self.flagged.sum())]
        self._name_rows(ax, worst)
        ax.legend()
        return self

    def _name_rows(self, ax: Any, rows: Array) -> None:
        """Outliers tend to cluster, so move each name along until it has room."""
        ax.autoscale_view()
        points = np.column_stack([self.distances[rows], self.residuals[rows]])
        placed = list(ax.transLimits.transform(points))
        angles = np.arange(60) * 2.4
        spiral = (0.03 + 0.002 * np.arange(60))[:, None] * np.c_[np.cos(angles), np.sin(angles)]
        for row, point, origin in zip(rows, points, placed.copy(), strict=True):
            spots = np.clip(origin + spiral, 0.02, 0.98)
            room = np.abs(spots[:, None] - np.array(placed)).max(axis=2).min(axis=1)
            placed.append(spots[np.argmax(np.minimum(room, 0.028))])
            leader = {"arrowstyle": "-", "color": "0.7", "linewidth": 0.5, "shrinkA": 0}
            ax.annotate(
                self.labels[row],
                point,
                placed[-1],
                textcoords="axes fraction",
                fontsize="small",
                ha="center",
                va="center",
                arrowprops=leader,
            )


@dataclass(eq=False, repr=False)
class QQDisplay(_Display):
    """Sorted standardised residuals against normal quantiles; heavy tails bend off the line.

    Parameters
    ----------
    residuals : ndarray of shape (n_samples,)
        The residuals over the fitted scale.
    """

    residuals: Array

    @classmethod
    def from_estimator(cls, estimator: Any, X: Matrix, y: Any, *, ax: Any = None) -> "QQDisplay":
        """Plot the residuals of a fitted regressor."""
        return cls(_standardised_residuals(estimator, X, y)[0]).plot(ax)

    def plot(self, ax: Any = None) -> "QQDisplay":
        """Draw the quantiles."""
        ax = self._axes(ax, "normal quantile", "standardised residual")
        ax.scatter(*stats.probplot(self.residuals, fit=False), s=14)
        ax.axline((0, 0), slope=1, **_GUIDE)
        return self
