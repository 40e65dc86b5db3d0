"""Plots against the penalty level: the path, and the curve of cross-validation."""

from itertools import cycle
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from .._estimators.path import path_of
from .._estimators.pipelines import names_of_features, transformed, with_fitted_transformers
from .._estimators.search import CrossValidated, _choose, standard_errors
from .._estimators.single_level import SingleLevel
from .._estimators.summary import score_name, stored_fact
from .._utils import rules
from .._utils.threads import single_threaded_blas
from .._utils.typing import Array, Matrix
from ._display import Display, model_of, printable
from ._scales import scale_levels

_DEFAULT_N_LEVELS = 50
# The most counts of features that are written along the top.
_N_COUNTS = 8


def _count_features(coefs: Array) -> Array:
    """Return the number of features in use at each level, by any class."""
    return coefs.reshape(-1, *coefs.shape[-2:]).any(axis=0).sum(axis=0)


def _tuning_free_level(model: Any, X: Matrix, y: Any, sample_weight: Any) -> float | None:
    """Return the level that `alpha="auto"` would take under the model's other settings."""
    single_type = getattr(model, "_single_level_type", type(model))
    if not issubclass(single_type, SingleLevel):
        return None
    single: Any = single_type()
    single.set_params(**{k: v for k, v in model.get_params(False).items() if k in vars(single)})
    data = single._check(X, y, sample_weight)
    if not single._penalty()._is_norm():
        return None
    with single_threaded_blas():
        return single._automatic_alpha(single._task(data).problem, data.seed)


def _column_scales(model: Any, X: Matrix, y: Any, sample_weight: Any) -> Array:
    with single_threaded_blas():
        return model._task(model._check(X, y, sample_weight)).column_scales()


class _LevelDisplay(Display):
    alphas: Array
    n_selected: Array | None = None

    def _mark_levels(self, ax: Any, marks: dict[str, float]) -> list[Any]:
        """Scale the x axis, count the features along the top, and return the marks' lines."""
        lines = [
            ax.axvline(level, color="black", linestyle=style, linewidth=1, label=label)
            for style, (label, level) in zip(cycle(["--", ":", "-."]), marks.items())
        ]
        levels = np.append(self.alphas, list(marks.values()))
        scale_levels(ax, levels)
        if self.n_selected is not None:
            # The levels may be uneven, so take those nearest to evenly spaced places.
            places = ax.xaxis.get_transform().transform(np.asarray(self.alphas, dtype=float))
            wanted = np.linspace(places.min(), places.max(), _N_COUNTS)
            shown = np.unique(np.abs(places - wanted[:, None]).argmin(axis=1))
            shown = shown[np.abs(np.diff(places[shown], prepend=np.inf)) > np.ptp(places) / 16]
            top = ax.secondary_xaxis("top")
            scale_levels(top, levels)
            top.set_xticks(self.alphas[shown], [str(count) for count in self.n_selected[shown]])
            top.set_xlabel("features selected")
        return lines


class PathDisplay(_LevelDisplay):
    """The coefficients against the penalty level, with the number of features along the top.

    Parameters
    ----------
    alphas : ndarray of shape (n_alphas,)
        The levels, descending.
    coefs : ndarray of shape (n_features, n_alphas)
        The coefficients, in the units of ``X``.
    feature_names : list of str
        One name for each row of ``coefs``.
    marks : dict
        Levels to mark, by their label.
    scales : ndarray of shape (n_features,), default=None
        The spread of each feature. Without it, the coefficients are drawn as they are.
    n_selected : ndarray of shape (n_alphas,), default=None
        The number of features at each level. By default, that of nonzero coefficients.
    """

    scales: Array | None = None

    def __init__(
        self,
        alphas: Array,
        coefs: Array,
        feature_names: list[str],
        marks: dict[str, float],
        *,
        scales: Array | None = None,
        n_selected: Array | None = None,
    ) -> None:
        self.alphas = alphas
        self.coefs = coefs
        self.feature_names = feature_names
        self.marks = marks
        self.scales = scales
        self.n_selected = _count_features(coefs) if n_selected is None else n_selected

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Matrix,
        y: Any,
        *,
        alphas: Any = _DEFAULT_N_LEVELS,
        eps: float | None = None,
        sample_weight: Any = None,
        feature_names: Any = None,
        standardize: bool = True,
        max_labels: int = 10,
        ax: Any = None,
    ) -> "PathDisplay":
        """Plot the path of an estimator, and mark its fitted and tuning-free levels.

        A fitted cross-validated estimator shows the path that it kept, unless you change
        ``alphas`` or ``eps``. For any other, the path is computed with its settings.

        Parameters
        ----------
        estimator : estimator or Pipeline
            It need not be fitted, and is not changed.
        X, y : array-like, default=None
            The training data. A kept path needs them only to mark the tuning-free level.
        alphas : int or array-like, default=50
            The levels, or their number, as in the path functions.
        eps : float, default=None
            The last level over the first, as in the path functions.
        sample_weight : array-like of shape (n_samples,), default=None
            The weights of the rows.
        feature_names : array-like of shape (n_features,), default=None
            By default the columns of the data frame, or the names that the transformers give.
        standardize, max_labels, ax
            As in :meth:`plot`.
        """
        model = model_of(estimator, "a penalised estimator", lambda m: not hasattr(m, "max_rmse"))
        fitted_level = getattr(model, "alpha_", None)
        usual_grid = eps is None and np.ndim(alphas) == 0 and alphas == _DEFAULT_N_LEVELS
        has_path = usual_grid and hasattr(model, "coef_path_")
        if X is not None:
            estimator = with_fitted_transformers(estimator, X, y)
            X = transformed(estimator, X)
        elif not has_path:
            raise ValueError(
                "X and y are needed to compute the path. Only a fitted cross-validated "
                "estimator keeps its own."
            )
        if has_path:
            levels, coefs = model.alphas_, model.coef_path_
            scales = stored_fact(model, "column_scales")
        else:
            model = clone(model)
            levels, coefs, *_ = path_of(model, X, y, sample_weight, alphas, eps)
            scales = _column_scales(model, X, y, sample_weight)
        names = names_of_features(estimator, feature_names, model)
        n_selected, coefs = _count_features(coefs), coefs.reshape(-1, len(levels))
        if len(coefs) > len(names):
            names = [f"{name} ({label})" for label in model.classes_ for name in names]
            scales = np.tile(scales, len(model.classes_))

        automatic = None if X is None else _tuning_free_level(model, X, y, sample_weight)
        marks = {"tuning-free level": automatic} if automatic else {}
        if fitted_level and not np.isclose(fitted_level, automatic or 0, atol=0):
            marks["fitted level"] = fitted_level
        display = cls(levels, coefs, names, marks, scales=scales, n_selected=n_selected)
        return display.plot(ax, max_labels=max_labels, standardize=standardize)

    def plot(
        self, ax: Any = None, *, max_labels: int = 10, standardize: bool = True
    ) -> "PathDisplay":
        """Draw the path.

        Parameters
        ----------
        ax : matplotlib axes, default=None
            Where to draw. By default a new figure.
        max_labels : int, default=10
            How many features to colour and name: those with the largest standardised effect,
            averaged along the path.
        standardize : bool, default=True
            Whether to draw each coefficient times its feature's spread, so that features in
            different units can be compared.
        """
        rules.integer(0).check("max_labels", max_labels)
        rules.FLAG.check("standardize", standardize)
        effects = self.coefs if self.scales is None else self.coefs * self.scales[:, None]
        standardize = standardize and self.scales is not None
        heights = effects if standardize else self.coefs
        ax = self._axes(ax, "penalty level alpha", "standardised " * standardize + "coefficient")
        used = np.flatnonzero(self.coefs.any(axis=1))
        order = used[np.argsort(-np.abs(effects[used]).sum(axis=1), kind="stable")]
        if len(order) > max_labels:
            ax.plot(self.alphas, heights[order[max_labels:]].T, color="0.8", linewidth=0.7)
        lines = [
            ax.plot(self.alphas, heights[j], label=printable(self.feature_names[j]))[0]
            for j in order[:max_labels]
        ]
        if lines := lines + self._mark_levels(ax, self.marks):
            ax.legend(
                handles=lines, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9
            )
        return self


class CVCurveDisplay(_LevelDisplay):
    """The mean held-out score against the penalty level.

    Each bar is the standard error of the folds' differences from the best level, so the best
    level has none. The best level is marked, and so is the largest within one such error of it.

    Parameters
    ----------
    alphas : ndarray of shape (n_alphas,)
        The levels, descending.
    scores : ndarray of shape (n_alphas, n_folds)
        The held-out scores; greater is better.
    chosen : float
        The level that the estimator uses.
    score_name : str, default="score"
        What the scores are.
    n_selected : ndarray of shape (n_alphas,), default=None
        The number of features at each level, to write along the top.
    """

    score_name = "score"

    def __init__(
        self,
        alphas: Array,
        scores: Array,
        chosen: float,
        *,
        score_name: str = "score",
        n_selected: Array | None = None,
    ) -> None:
        self.alphas = alphas
        self.scores = scores
        self.chosen = chosen
        self.score_name = score_name
        self.n_selected = n_selected

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> "CVCurveDisplay":
        """Plot the search of a fitted cross-validated estimator, such as ``RankLassoCV``."""
        model = model_of(
            estimator, "a cross-validated estimator", lambda m: isinstance(m, CrossValidated)
        )
        check_is_fitted(model)
        counts = _count_features(model.coef_path_) if hasattr(model, "coef_path_") else None
        search = model.alphas_, model.cv_scores_, model.alpha_
        return cls(*search, score_name=score_name(model), n_selected=counts).plot(ax)

    def plot(self, ax: Any = None) -> "CVCurveDisplay":
        """Draw the curve, on ``ax`` or in a new figure."""
        ax = self._axes(ax, "penalty level alpha", f"{self.score_name}, held out")
        mean, error = self.scores.mean(axis=1), standard_errors(self.scores)
        curve = ax.errorbar(
            self.alphas, mean, error, marker=".", ecolor="0.6", label="mean, paired standard error"
        )
        levels = {
            "best level": self.alphas[_choose(self.scores, "min")],
            "one-standard-error level": self.alphas[_choose(self.scores, "1se")],
        }
        marks = {
            label + " (chosen)" * bool(level == self.chosen): level
            for label, level in levels.items()
        }
        if self.chosen not in levels.values():
            marks["chosen level"] = self.chosen
        ax.legend(handles=[curve, *self._mark_levels(ax, marks)], fontsize=9)
        return self
