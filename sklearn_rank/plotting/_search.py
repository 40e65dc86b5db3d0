"""The scores from which an estimator chose alpha."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._estimators.choice import choose, mean_scores, paired_errors
from .._estimators.search import CrossValidated
from .._reports.summary import score_name
from .._utils.typing import Array
from ._alpha_axis import AlphaDisplay, count_features, draw_marks
from ._display import add_legend, model_of
from ._scales import scale_alpha_axis

_CURVE = {"marker": ".", "ecolor": "0.6"}
# The inset shows the alphas whose score is within `_NEAR_ERRORS` standard errors of the best.
_NEAR_ERRORS = 10
# An inset that would magnify the scores by a smaller factor is not drawn.
_LEAST_MAGNIFICATION = 8
# The positions for the inset, as left, bottom, width and height in fractions of the axes.
_INSETS = {"left": (0.15, 0.1, 0.42, 0.42), "right": (0.55, 0.1, 0.42, 0.42)}


def _searches(model: Any) -> bool:
    return isinstance(model, CrossValidated) or model._uses_gcv()


def _marks(best: float, one_se: float, chosen: float) -> dict[str, float]:
    if chosen == best:
        return {"best level (chosen)": best, "one-standard-error level": one_se}
    if chosen == one_se:
        return {"best level": best, "one-standard-error level (chosen)": one_se}
    return {"best level": best, "one-standard-error level": one_se, "chosen level": chosen}


def _near_the_best(mean: Array, error: Array, best: int, one_se: int) -> slice | None:
    """Return the alphas that decide the choice, if the whole curve is too tall to show them."""
    if not np.isfinite(mean).all():
        return None
    # The first alpha that the one-standard-error rule rejects is always shown.
    rejected = max(min(one_se, best) - 1, 0)
    close = np.flatnonzero(mean[best] - mean <= _NEAR_ERRORS * error[rejected])
    near = slice(close.min(initial=rejected), close.max(initial=best + 1) + 1)
    height = np.max((mean + error)[near]) - np.min((mean - error)[near])
    return near if 0 < _LEAST_MAGNIFICATION * height < np.ptp(mean) else None


def _free_side(ax: Any, alphas: Array, lower: Array) -> str | None:
    """Return the side on which the bars end above the inset and its title, if there is one."""
    x, y = (ax.transScale + ax.transLimits).transform(np.c_[alphas, lower][::-1]).T
    for side, (left, bottom, width, height) in _INSETS.items():
        if np.interp(np.linspace(left, left + width), x, y).min() > bottom + 1.15 * height:
            return side
    return None


class CVCurveDisplay(AlphaDisplay):
    """The mean held-out score against ``alpha``.

    Each error bar is the standard error of the per-fold differences from the best ``alpha``, which
    therefore has no bar. Lines mark the best ``alpha``, and the largest one within one standard
    error of it. If the bars are too short to see, an inset magnifies the region near the best.

    An estimator with ``alpha="gcv"`` has no folds. Its curve is minus ``criterion_``, the estimated
    held-out error, and has no bars.

    Parameters
    ----------
    alphas : ndarray of shape (n_alphas,)
        The values of ``alpha``, in decreasing order.
    scores : ndarray of shape (n_alphas, n_folds) or (n_alphas,)
        The held-out scores; greater is better. One score per ``alpha`` is taken as an estimate by
        generalised cross-validation.
    chosen : float
        The ``alpha`` that the estimator uses.
    score_name : str, default="score"
        The name of the score, for the label of the y axis.
    n_selected : ndarray of shape (n_alphas,), default=None
        The number of features at each ``alpha``, to write along the top.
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
        """Plot the search of a fitted model, such as ``RankLassoCV`` or ``RankLasso("gcv")``."""
        description = "a cross-validated estimator, or one with alpha='gcv',"
        model = model_of(estimator, description, _searches)
        check_is_fitted(model)
        if not isinstance(model, CrossValidated):
            check_is_fitted(model, "criterion_")
            search = model.alphas_, -model.criterion_, model.alpha_
            return cls(
                *search, score_name=score_name(model), n_selected=model._n_selected_path
            ).plot(ax)
        counts = count_features(model.coef_path_) if hasattr(model, "coef_path_") else None
        search = model.alphas_, model.cv_scores_, model.alpha_
        return cls(*search, score_name=score_name(model), n_selected=counts).plot(ax)

    def plot(self, ax: Any = None) -> "CVCurveDisplay":
        """Draw the curve, on ``ax`` or in a new figure."""
        ax = self._axes(ax, "penalty level alpha", f"{self.score_name}, held out")
        if np.ndim(self.scores) == 1:
            curve = ax.plot(self.alphas, self.scores, ".-", label="estimate by GCV")
            add_legend(ax, [*curve, *self._mark_alphas(ax, {"chosen alpha": self.chosen})])
            return self
        mean, error = mean_scores(self.scores), paired_errors(self.scores)
        curve = ax.errorbar(self.alphas, mean, error, label="mean, paired standard error", **_CURVE)
        best, one_se = (choose(self.scores, rule, self.n_selected) for rule in ("min", "1se"))
        marks = _marks(self.alphas[best], self.alphas[one_se], self.chosen)
        add_legend(ax, [curve, *self._mark_alphas(ax, marks)])

        near = _near_the_best(mean, error, best, one_se)
        side = None if near is None else _free_side(ax, self.alphas, mean - error)
        if side:
            inset = ax.inset_axes(_INSETS[side])
            inset.errorbar(self.alphas[near], mean[near], error[near], **_CURVE)
            draw_marks(inset, marks)
            scale_alpha_axis(inset, self.alphas[near], most_ticks=4)
            inset.set_title("near the best", fontsize=9, pad=4, bbox={"color": "white", "pad": 0})
            inset.ticklabel_format(axis="y", useOffset=False)
            inset.locator_params(axis="y", nbins=4)
            inset.tick_params(labelsize=8)
        return self
