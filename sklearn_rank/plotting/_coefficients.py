"""The strongest coefficients, with their confidence intervals."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._data.features import Features
from .._reports.pipelines import names_of_features
from .._reports.summary import stored_fact, strongest_features
from .._utils import rules
from .._utils.typing import Array, Index, Matrix
from ..inference import confidence_intervals
from ._display import GUIDE, Display, add_legend, model_of, printable


def shown_features(
    estimator: Any, model: Any, features: Any, max_features: int | None, feature_names: Any
) -> tuple[list[str], Index]:
    """Return the names and positions of the features asked for, or of the strongest."""
    check_is_fitted(model)
    (rules.integer(1) | rules.NONE).check("max_features", max_features)
    names = names_of_features(estimator, feature_names)
    if features is None:
        shown = strongest_features(model)[:max_features]
    else:
        known = Features(len(names), np.array(names), getattr(model, "_integer_labels", None))
        shown = known.select("features", features)
    if not len(shown):
        cause = "The model selected no feature" if features is None else "features is empty"
        raise ValueError(f"{cause}; name those to show in features.")
    return [names[j] for j in shown], shown


class CoefficientDisplay(Display):
    """Plot estimates and confidence intervals beside the model's penalised coefficients.

    Create the plot with :meth:`from_estimator`. The penalty shrinks the model's coefficients but
    not the estimates, so a coefficient often lies between 0 and its interval. The intervals are not
    adjusted for the number of features.

    Parameters
    ----------
    feature_names : list of str
        The features, from top to bottom.
    estimate, lower, upper : ndarray of shape (n_shown,)
        The estimates and the ends of their intervals, in the units of ``coef_``. They are NaN for a
        feature that has no interval.
    coef : ndarray of shape (n_shown,), default=None
        The model's own coefficients.
    scales : ndarray of shape (n_shown,), default=None
        The scale of each feature. If None, the numbers are not standardised.
    confidence : float, default=0.95
        The confidence level of the intervals, which the legend shows.
    """

    def __init__(
        self,
        feature_names: list[str],
        estimate: Array,
        lower: Array,
        upper: Array,
        *,
        coef: Array | None = None,
        scales: Array | None = None,
        confidence: float = 0.95,
    ) -> None:
        self.feature_names = feature_names
        self.estimate = estimate
        self.lower = lower
        self.upper = upper
        self.coef = coef
        self.scales = scales
        self.confidence = confidence

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Matrix,
        y: Any,
        *,
        features: Any = None,
        max_features: int | None = 15,
        confidence: float = 0.95,
        method: str = "auto",
        groups: Any = None,
        sample_weight: Any = None,
        n_jobs: int | None = None,
        feature_names: Any = None,
        standardize: bool = True,
        ax: Any = None,
    ) -> "CoefficientDisplay":
        """Compute intervals by :func:`~sklearn_rank.inference.confidence_intervals`, and plot them.

        Parameters
        ----------
        estimator : estimator or Pipeline
            A fitted model that supports intervals. A classifier's coefficients are log odds.
        X, y : array-like
            The training data.
        features : list of str or int, or boolean mask, default=None
            The features to show, whether or not the model selected them. By default, the selected
            features with the largest standardised coefficients are shown.
        max_features : int or None, default=15
            The number of features to show if ``features`` is not given. None shows all selected
            features.
        confidence, method, groups, sample_weight, n_jobs
            As in :func:`~sklearn_rank.inference.confidence_intervals`.
        feature_names : array-like of shape (n_features,), default=None
            The names to show. By default, they come from the columns of the data frame or from the
            transformers of the pipeline.
        standardize, ax
            As in :meth:`plot`.
        """
        model = model_of(estimator, "an estimator", lambda _: True)
        names, shown = shown_features(estimator, model, features, max_features, feature_names)
        found = confidence_intervals(
            estimator,
            X,
            y,
            features=shown,
            confidence=confidence,
            method=method,
            groups=groups,
            sample_weight=sample_weight,
            n_jobs=n_jobs,
        )
        scales = stored_fact(model, "column_scales")
        display = cls(
            names,
            found.estimate,
            found.lower,
            found.upper,
            coef=np.ravel(model.coef_)[shown],
            scales=None if scales is None else scales[shown],
            confidence=confidence,
        )
        return display.plot(ax, standardize=standardize)

    def plot(self, ax: Any = None, *, standardize: bool = True) -> "CoefficientDisplay":
        """Draw one row for each feature.

        Parameters
        ----------
        ax : matplotlib axes, default=None
            The axes to draw on. By default, a new figure is created.
        standardize : bool, default=True
            Whether to multiply each coefficient by the scale of its feature, so that features in
            different units can be compared.
        """
        rules.FLAG.check("standardize", standardize)
        rows = np.arange(len(self.feature_names))
        scales = self.scales if standardize else None
        label = "coefficient" if scales is None else "standardised coefficient"
        ax = self._axes(ax, label, "", height=max(1.6 + 0.24 * len(rows), 2.5))
        unit = np.ones(len(rows)) if scales is None else scales
        ax.axvline(0, **GUIDE)
        estimate, lower, upper = (unit * each for each in (self.estimate, self.lower, self.upper))
        label = f"estimate, {100 * self.confidence:g}% interval"
        half_widths = np.array([estimate - lower, upper - estimate])
        ax.errorbar(estimate, rows, xerr=half_widths, fmt="o", label=label)
        if self.coef is not None:
            ax.plot(unit * self.coef, rows, "x", color="C1", zorder=3, label="penalised fit")
        names = [
            printable(name) + " (no interval)" * bool(missing)
            for name, missing in zip(self.feature_names, np.isnan(lower), strict=True)
        ]
        ax.set_yticks(rows, names)
        ax.set_ylim(len(rows) - 0.5, -0.5)
        ax.locator_params(axis="x", nbins=6)
        add_legend(ax)
        return self
