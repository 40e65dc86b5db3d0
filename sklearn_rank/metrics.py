"""Robust error metrics, and scorers for ``GridSearchCV``.

Under heavy tails R-squared and the mean squared error are dominated by a few held-out rows, and say
little about the model. ``rank_dispersion_scorer`` and ``trimmed_rmse_scorer`` are the negatives of
the metrics with those names, ready for ``scoring=``. ``pinball_scorer`` is minus
:func:`pinball_loss` at the quantile, or the list of quantiles, of the model that it scores.

For censored times, ``concordance_scorer`` is the :func:`concordance_index` of a model's predicted
times.
"""

from typing import Any

import numpy as np
from sklearn.exceptions import UndefinedMetricWarning
from sklearn.metrics import make_scorer
from sklearn.utils import check_array, check_consistent_length, column_or_1d
from sklearn.utils.metadata_routing import MetadataRequest

from ._core.losses.rank import RankLoss
from ._data.checks import check_targets, check_weights, lined_up
from ._data.columns import as_numbers, is_time, read_complete, with_numpy_times
from ._data.survival import ONLY_ORDER_MATTERS, Outcomes, concordance, read_outcomes
from ._data.transformers import steps_of
from ._utils import rules
from ._utils.progress import warn
from ._utils.statistics import Rows, n_kept, pinball
from ._utils.typing import Array, Matrix

__all__ = [
    "concordance_index",
    "concordance_scorer",
    "pinball_loss",
    "pinball_scorer",
    "rank_dispersion",
    "rank_dispersion_scorer",
    "trimmed_rmse",
    "trimmed_rmse_scorer",
]


def _vector(name: str, values: Array, unit: np.dtype | None) -> Array:
    numbers = as_numbers(name, values, unit)
    return column_or_1d(check_array(numbers, ensure_2d=False, input_name=name))


def _errors(y_true: Any, y_pred: Any, sample_weight: Any) -> tuple[Array, Rows]:
    given = lined_up(None, {"y_true": y_true, "y_pred": y_pred, "sample_weight": sample_weight})
    y_true, y_pred = (with_numpy_times(read_complete(k, given[k])) for k in ("y_true", "y_pred"))
    unit = y_true.dtype if is_time(y_true) else None
    y_true, y_pred = _vector("y_true", y_true, unit), _vector("y_pred", y_pred, unit)
    check_consistent_length(y_true, y_pred)
    rows = Rows(len(y_true), check_weights(given["sample_weight"], len(y_true)))
    return (y_true - y_pred)[rows.index], rows


def rank_dispersion(y_true: Any, y_pred: Any, *, sample_weight: Any = None) -> float:
    """Return the mean absolute difference over all pairs of errors, which is the rank loss.

    It ignores a constant shift of the predictions.

    Parameters
    ----------
    y_true, y_pred : array-like of shape (n_samples,)
        The responses and their predictions; at least two.
    sample_weight : array-like of shape (n_samples,), default=None
        Integer weights act like repeated rows.

    Returns
    -------
    float
        The dispersion; smaller is better.

    Examples
    --------
    >>> from sklearn_rank.metrics import rank_dispersion
    >>> round(rank_dispersion([1, 2, 6], [1, 2, 3]), 6)
    2.0
    """
    errors, rows = _errors(y_true, y_pred, sample_weight)
    if rows.total <= 1:
        raise ValueError("rank_dispersion needs at least 2 samples; got 1 sample.")
    return RankLoss(rows.sqrt_weight, rows.total).value_at(rows.sqrt_weight * errors)


def trimmed_rmse(
    y_true: Any, y_pred: Any, *, support_fraction: float = 0.75, sample_weight: Any = None
) -> float:
    """Return the root mean square of the smallest errors.

    Parameters
    ----------
    y_true, y_pred : array-like of shape (n_samples,)
        The responses and their predictions.
    support_fraction : float, default=0.75
        The fraction of the errors that are averaged, rounded up to whole rows.
    sample_weight : array-like of shape (n_samples,), default=None
        Integer weights act like repeated rows.

    Returns
    -------
    float
        The error; smaller is better.

    Examples
    --------
    >>> from sklearn_rank.metrics import trimmed_rmse
    >>> trimmed_rmse([1, 2, 3, 1000], [2, 3, 4, 5])
    1.0
    """
    rules.number(0, 1, above=True).check("support_fraction", support_fraction)
    errors, rows = _errors(y_true, y_pred, sample_weight)
    order = np.argsort(np.abs(errors))
    weights = rows.weights[order] * (rows.total / rows.count)
    room = n_kept(rows.total, support_fraction) - (np.cumsum(weights) - weights)
    counted = np.clip(room, 0, weights)
    used = counted > 1e-9 * weights
    return float(np.sqrt(np.average(errors[order][used] ** 2, weights=counted[used])))


def pinball_loss(y_true: Any, y_pred: Any, *, quantile: Any, sample_weight: Any = None) -> float:
    """Return the mean quantile loss, averaged over a list of quantiles.

    Over many evenly spaced quantiles, that is about half the continuous ranked probability score.

    Parameters
    ----------
    y_true : array-like of shape (n_samples,)
        The responses.
    y_pred : array-like of shape (n_samples,) or (n_samples, n_quantiles)
        The predictions, with one column per quantile.
    quantile : float or list of float
        The quantile of each column.
    sample_weight : array-like of shape (n_samples,), default=None
        Integer weights act like repeated rows.

    Returns
    -------
    float
        The loss; smaller is better.

    Examples
    --------
    >>> from sklearn_rank.metrics import pinball_loss
    >>> pinball_loss([1, 2], [[0, 3], [0, 3]], quantile=[0.25, 0.75])
    0.375
    """
    rules.QUANTILES.check("quantile", quantile)
    given = lined_up(None, {"y_true": y_true, "y_pred": y_pred, "sample_weight": sample_weight})
    y_true, y_pred, sample_weight = given.values()
    quantiles, columns = np.ravel(quantile), np.atleast_2d(read_complete("y_pred", y_pred).T)
    if len(columns) != len(quantiles):
        raise ValueError(
            f"y_pred must have one column for each of {len(quantiles)} quantiles; got shape "
            f"{np.shape(y_pred)}. pinball_scorer takes the quantiles from the model."
        )
    losses = []
    for each, column in zip(quantiles, columns, strict=True):
        errors, rows = _errors(y_true, column, sample_weight)
        losses.append(rows.weights @ pinball(errors, float(each)) / rows.count)
    return float(np.mean(losses))


def concordance_index(y_true: Any, y_pred: Any, *, sample_weight: Any = None) -> float:
    """Return Harrell's concordance: the share of the pairs of rows that are predicted in order.

    A pair counts only if one row is known to have outlived the other. That is so if the earlier
    time is an event, or if the times are equal and exactly one is an event. A pair with equal
    predictions counts as half right. The cost is that of sorting the rows.

    Parameters
    ----------
    y_true : structured array of shape (n_samples,), or table of shape (n_samples, 2)
        Whether each event was observed, and the times, as for
        :class:`~sklearn_rank.CensoredRankLasso`.
    y_pred : array-like of shape (n_samples,)
        The predicted times, or any numbers that are larger for a longer life. Negate a risk score,
        such as the prediction of a Cox model.
    sample_weight : array-like of shape (n_samples,), default=None
        A pair is weighted by the product of its rows' weights, so integer weights act like
        repeated rows.

    Returns
    -------
    float
        The concordance. It is 1 for a perfect order, and 0.5 for a constant or for guessing. If no
        pair counts, it is NaN, with a warning.

    Examples
    --------
    >>> from sklearn_rank.metrics import concordance_index
    >>> y = [(True, 2.0), (False, 3.0), (True, 5.0), (True, 8.0)]
    >>> concordance_index(y, [1, 4, 7, 6])
    0.75
    """
    given = lined_up(None, {"y_true": y_true, "y_pred": y_pred, "sample_weight": sample_weight})
    events, times = read_outcomes("y_true", given["y_true"])
    times = _vector("y_true", times, None)
    y_pred = column_or_1d(as_numbers("y_pred", read_complete("y_pred", given["y_pred"])))
    check_consistent_length(times, y_pred)
    rows = Rows(len(times), check_weights(given["sample_weight"], len(times)))
    outcomes = Outcomes(rows.take(events), rows.take(times))
    if np.isnan(index := concordance(outcomes, rows.take(y_pred), rows.weights)):
        warn(
            "The concordance is undefined, since no row is known to have outlived another. In "
            "cross-validation, use fewer folds, or stratify them by the events.",
            UndefinedMetricWarning,
        )
    return index


class _Scorer:
    """A scorer that needs more of the model than `make_scorer` would pass to a metric."""

    # The public name of the only instance.
    _name: str

    def _accept_sample_weight(self) -> bool:
        """Without metadata routing, a search with several scorers asks each of them this."""
        return True

    def get_metadata_routing(self) -> MetadataRequest:
        """Request `sample_weight` by default when metadata routing is enabled."""
        request = MetadataRequest(owner=repr(self))
        request.score.add_request(param="sample_weight", alias=True)
        return request

    def __repr__(self) -> str:
        return self._name

    def __reduce__(self) -> str:
        """Pickle as a reference to the public instance."""
        return self._name


class _PinballScorer(_Scorer):
    """Reads the quantiles from the model."""

    _name = "pinball_scorer"

    def __call__(self, estimator: Any, X: Matrix, y: Any, sample_weight: Any = None) -> float:
        model = steps_of(estimator)[-1]
        if not hasattr(model, "quantile"):
            raise ValueError(f"pinball_scorer needs a model with a quantile; got {model!r}.")
        predictions = estimator.predict(X)
        if hasattr(model, "_time_units"):
            # Dates in y must be counted in the unit of the predictions.
            y, sample_weight = check_targets(model, X, y, sample_weight, predictions, quiet=True)
        return -pinball_loss(y, predictions, quantile=model.quantile, sample_weight=sample_weight)


class _ConcordanceScorer(_Scorer):
    """Keeps the model from warning of a hidden median, which does not affect the order."""

    _name = "concordance_scorer"

    def __call__(self, estimator: Any, X: Matrix, y: Any, sample_weight: Any = None) -> float:
        local = lined_up(X, {"y": y, "sample_weight": sample_weight})
        token = ONLY_ORDER_MATTERS.set(True)
        try:
            predictions = estimator.predict(X)
        finally:
            ONLY_ORDER_MATTERS.reset(token)
        return concordance_index(local["y"], predictions, sample_weight=local["sample_weight"])


concordance_scorer = _ConcordanceScorer()
pinball_scorer = _PinballScorer()
rank_dispersion_scorer = make_scorer(rank_dispersion, greater_is_better=False)
trimmed_rmse_scorer = make_scorer(trimmed_rmse, greater_is_better=False)
