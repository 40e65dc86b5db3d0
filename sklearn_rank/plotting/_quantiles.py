"""Each coefficient against the quantile, with its confidence band."""

from typing import Any

import numpy as np

from .._estimators.sqrt import SqrtLasso
from .._reports.pipelines import model_inputs, names_of_features
from .._utils import rules
from .._utils.threads import single_threaded_blas
from .._utils.typing import Array, Matrix
from ..inference import confidence_intervals
from ..inference._debiasing import method_for
from ..inference._intervals import tabulate
from ..inference._study import studies_of
from ._coefficients import shown_features
from ._display import GUIDE, Display, model_of, new_figure, printable


class QuantileDisplay(Display):
    """Plot the coefficients against the quantile, with one panel per feature, as R's quantreg does.

    Create the plot with :meth:`from_estimator`. A flat curve means that the feature shifts the
    whole distribution of ``y``. A rising curve means that the feature also widens it. The band
    joins the intervals of the single quantiles, so it is not a simultaneous band. To test whether a
    curve is flat, use :meth:`~sklearn_rank.inference.Intervals.equal_slopes_test`.

    Parameters
    ----------
    quantiles : ndarray of shape (n_quantiles,)
        The quantiles, in any order.
    feature_names : list of str
        One name for each panel.
    estimate, lower, upper : ndarray of shape (n_quantiles, n_shown)
        The estimates without shrinkage, and the ends of their intervals. They are NaN for a feature
        that has no interval.
    coef : ndarray of shape (n_quantiles, n_shown), default=None
        The model's own coefficients.
    least_squares : ndarray of shape (3, n_shown), default=None
        The effects on the mean of ``y``, and the lower and upper bounds of their intervals.
    confidence : float, default=0.95
        The confidence level of the intervals, which the legend shows.
    """

    def __init__(
        self,
        quantiles: Array,
        feature_names: list[str],
        estimate: Array,
        lower: Array,
        upper: Array,
        *,
        coef: Array | None = None,
        least_squares: Array | None = None,
        confidence: float = 0.95,
    ) -> None:
        self.quantiles, self.feature_names = quantiles, feature_names
        self.estimate, self.lower, self.upper = estimate, lower, upper
        self.coef, self.least_squares, self.confidence = coef, least_squares, confidence

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Matrix,
        y: Any,
        *,
        features: Any = None,
        max_features: int | None = 9,
        least_squares: bool = True,
        confidence: float = 0.95,
        method: str = "auto",
        groups: Any = None,
        sample_weight: Any = None,
        n_jobs: int | None = None,
        feature_names: Any = None,
        ax: Any = None,
    ) -> "QuantileDisplay":
        """Compute the intervals at each quantile, and plot them.

        Parameters
        ----------
        estimator : estimator or Pipeline
            A ``QuantileLasso`` or ``QuantileLassoCV`` that was fitted with a list of quantiles.
        X, y : array-like
            The training data.
        features, max_features, feature_names
            As in :meth:`CoefficientDisplay.from_estimator`.
        least_squares : bool, default=True
            Whether to add each feature's effect on the mean, with its interval.
        confidence, method, groups, sample_weight, n_jobs
            As in :func:`~sklearn_rank.inference.confidence_intervals`.
        ax
            As in :meth:`plot`.
        """
        model = model_of(
            estimator,
            "a model with a list of quantiles",
            lambda each: rules.is_list(getattr(each, "quantile", None)),
            takes_list=True,
        )
        rules.FLAG.check("least_squares", least_squares)
        names, shown = shown_features(estimator, model, features, max_features, feature_names)
        rows = {"groups": groups, "sample_weight": sample_weight}
        options: dict[str, Any] = {"confidence": confidence, "method": method, "n_jobs": n_jobs}
        table: Any = confidence_intervals(estimator, X, y, features=shown, **rows, **options)
        means = None
        if least_squares:
            squares = SqrtLasso(penalty=model.penalty, fit_intercept=model.fit_intercept)
            known = np.array(names_of_features(estimator), dtype=object)
            with single_threaded_blas():
                [study] = studies_of(squares, *model_inputs(estimator, X, y), **rows)
                found = tabulate(method_for(study, method), known, shown, confidence, n_jobs, 0)
            means = np.array([found.estimate, found.lower, found.upper])
        bands, coef = (table.estimate, table.lower, table.upper), model.coef_[:, shown]
        display = cls(
            table.quantiles, names, *bands, coef=coef, least_squares=means, confidence=confidence
        )
        return display.plot(ax)

    def plot(self, ax: Any = None) -> "QuantileDisplay":
        """Draw the panels. ``ax_`` is then the array of their axes.

        Parameters
        ----------
        ax : matplotlib axes or array-like of them, default=None
            The axes to draw on, one for each feature. By default, a new figure is created.
        """
        count = len(self.feature_names)
        if is_new := ax is None:
            n_columns = int(np.ceil(np.sqrt(count)))
            n_rows = -(-count // n_columns)
            figure = new_figure(max(3 * n_columns, 7.5), max(0.6 + 2.3 * n_rows, 4))
            ax = [figure.add_subplot(n_rows, n_columns, k + 1) for k in range(count)]
        if np.size(ax) != count:
            raise ValueError(f"ax must hold one axes per feature ({count}); got {np.size(ax)}.")
        self.ax_ = np.ravel(ax)
        self.figure_ = self.ax_[0].figure
        for j, panel in enumerate(self.ax_):
            self._draw(panel, j)
        handles = self.ax_[0].get_legend_handles_labels()[0]
        if is_new:
            self.figure_.legend(
                handles=handles, loc="outside upper center", ncols=4, frameon=False, fontsize=9
            )
        else:
            self.ax_[0].legend(fontsize=8)
        return self

    def _draw(self, ax: Any, j: int) -> None:
        order = np.argsort(self.quantiles)
        quantiles = np.asarray(self.quantiles)[order]
        estimate, lower, upper = (
            each[order, j] for each in (self.estimate, self.lower, self.upper)
        )
        ax.plot(quantiles, estimate, "o-", markersize=4, label="estimate")
        band = f"{100 * self.confidence:g}% interval"
        ax.fill_between(quantiles, lower, upper, color="C0", alpha=0.25, label=band)
        if self.coef is not None:
            ax.plot(quantiles, self.coef[order, j], "x", color="C1", label="penalised fit")
        ends = []
        if self.least_squares is not None:
            mean, *ends = self.least_squares[:, j]
            ax.axhline(mean, color="C3", linewidth=1, label="least squares")
        # The lines that follow can lie so far off that including them would flatten the curve.
        ax.set_ylim(ax.get_ylim())
        ax.axhline(0, **GUIDE)
        for end in ends:
            ax.axhline(end, color="C3", linewidth=1, linestyle=":")
        title = printable(self.feature_names[j]) + " (no interval)" * bool(np.isnan(lower).all())
        ax.set(xlabel="quantile", xlim=(0, 1))
        ax.set_title(title, fontsize=10)
