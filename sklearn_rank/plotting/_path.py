"""The coefficients along the regularisation path."""

from typing import Any

import numpy as np
from sklearn.base import clone

from .._estimators.path import path_of
from .._estimators.single_alpha import Bootstrapped, SingleAlpha
from .._reports.pipelines import final_model, names_of_features, training_inputs
from .._reports.summary import stored_fact
from .._utils import rules
from .._utils.threads import single_threaded_blas
from .._utils.typing import Array, Matrix
from ._alpha_axis import AlphaDisplay, count_features
from ._display import model_of, printable

_DEFAULT_N_ALPHAS = 50


def _tuning_free_alpha(
    model: Any, X: Matrix, y: Any, sample_weight: Any, groups: Any
) -> float | None:
    """Return the alpha that `alpha="auto"` would take under the model's other settings."""
    single_type = getattr(model, "_single_alpha_type", type(model))
    if not issubclass(single_type, SingleAlpha):
        return None
    # The alpha for independent rows would mislead where the rows are known to be clustered.
    is_clustered = groups is not None or getattr(model, "_clustered", False)
    if is_clustered and (groups is None or not issubclass(single_type, Bootstrapped)):
        return None
    single: Any = single_type()
    single.set_params(**{k: v for k, v in model.get_params(False).items() if k in vars(single)})
    is_simulated = isinstance(single.alpha, str) and single.alpha != "gcv"
    single.alpha = single.alpha if is_simulated else "auto"
    data = single._check(X, y, sample_weight, groups=groups)
    return single._alpha_without_fit(data) if single._penalty()._is_norm() else None


class PathDisplay(AlphaDisplay):
    """A plot of the coefficients against ``alpha``.

    The number of selected features is shown along the top.

    Parameters
    ----------
    alphas : ndarray of shape (n_alphas,)
        The values of ``alpha``, in decreasing order.
    coefs : ndarray of shape (n_features, n_alphas)
        The coefficients, in the units of ``X``.
    feature_names : list of str
        One name for each row of ``coefs``.
    marks : dict
        The values of ``alpha`` to mark with vertical lines, keyed by their legend labels.
    scales : ndarray of shape (n_features,), default=None
        The scale of each feature. If None, the coefficients are not standardised.
    n_selected : ndarray of shape (n_alphas,), default=None
        The number of features at each ``alpha``. By default, the number of nonzero coefficients.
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
        self.n_selected = count_features(coefs) if n_selected is None else n_selected

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Matrix = None,
        y: Any = None,
        *,
        alphas: Any = _DEFAULT_N_ALPHAS,
        eps: float | None = None,
        sample_weight: Any = None,
        groups: Any = None,
        feature_names: Any = None,
        standardize: bool = True,
        max_labels: int = 10,
        ax: Any = None,
    ) -> "PathDisplay":
        """Plot the path of an estimator, and mark its fitted and its tuning-free ``alpha``.

        A fitted cross-validated estimator shows its stored path, unless you change
        ``alphas`` or ``eps``. For any other, the path is computed with its settings.

        Parameters
        ----------
        estimator : estimator or Pipeline
            The estimator whose path is drawn. It need not be fitted, and is not changed.
        X, y : array-like, default=None
            The training data. For a stored path, they only serve to mark the tuning-free ``alpha``.
        alphas : int or array-like, default=50
            The values of ``alpha``, or their number, as in the path functions.
        eps : float, default=None
            The ratio of the smallest ``alpha`` to the largest, as in the path functions.
        sample_weight : array-like of shape (n_samples,), default=None
            The weights of the rows.
        groups : array-like of shape (n_samples,), default=None
            The cluster of each row, as in ``fit``. They affect the tuning-free ``alpha``, which is
            not marked if the model was fitted with clusters and they are not given here. Under
            metadata routing, a pipeline step that is fitted again gets the ``groups`` and the
            ``sample_weight`` that it has requested.
        feature_names : array-like of shape (n_features,), default=None
            The names to show. By default, the data frame's columns or the transformers' names.
        standardize, max_labels, ax
            As in :meth:`plot`.
        """
        model = model_of(estimator, "a penalised estimator", lambda m: not hasattr(m, "max_rmse"))
        fitted_alpha = getattr(model, "alpha_", None)
        usual_grid = eps is None and np.ndim(alphas) == 0 and alphas == _DEFAULT_N_ALPHAS
        has_path = usual_grid and hasattr(model, "coef_path_")
        if X is not None:
            estimator, X, y = training_inputs(
                estimator, X, y, sample_weight=sample_weight, groups=groups
            )
        elif not has_path:
            raise ValueError(
                "X and y are needed to compute the path. Only a fitted cross-validated "
                "estimator keeps its own."
            )
        if has_path:
            alphas, coefs = model.alphas_, model.coef_path_
            scales = stored_fact(model, "column_scales")
        else:
            model = clone(model)
            alphas, coefs, *_ = path_of(model, X, y, sample_weight, alphas, eps)
            with single_threaded_blas():
                scales = model._task(model._check(X, y, sample_weight)).column_scales()
        names = names_of_features(estimator, feature_names, model)
        n_selected, coefs = count_features(coefs), coefs.reshape(-1, len(alphas))
        if len(coefs) > len(names):
            names = [f"{name} ({label})" for label in model.classes_ for name in names]
            scales = np.tile(scales, len(model.classes_))

        given = final_model(estimator)
        automatic = None if X is None else _tuning_free_alpha(given, X, y, sample_weight, groups)
        marks = {}
        if fitted_alpha and not np.isclose(fitted_alpha, automatic or 0, atol=0):
            marks["fitted level"] = fitted_alpha
        if automatic:
            marks["tuning-free level"] = automatic
        display = cls(alphas, coefs, names, marks, scales=scales, n_selected=n_selected)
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
            Whether to draw each coefficient times its feature's scale, so that features in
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
        if lines := lines + self._mark_alphas(ax, self.marks):
            ax.legend(
                handles=lines, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9
            )
        return self
