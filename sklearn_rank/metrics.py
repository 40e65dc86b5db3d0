"""Robust errors, and scorers for ``GridSearchCV``.

Under heavy tails R-squared and the mean squared error are set by a few held-out rows, and say
little about the model. ``rank_dispersion_scorer`` and ``trimmed_rmse_scorer`` are the negatives of
the two errors here, ready for ``scoring=``.
"""

from typing import Any

import numpy as np
from sklearn.metrics import make_scorer
from sklearn.utils import check_array, check_consistent_length, column_or_1d

from ._core.losses.rank import RankLoss
from ._data.checks import refuse_masked, refuse_missing_times
from ._utils import rules
from ._utils.statistics import Rows, n_kept
from ._utils.typing import Array

__all__ = ["rank_dispersion", "rank_dispersion_scorer", "trimmed_rmse", "trimmed_rmse_scorer"]


def _vector(name: str, values: Any) -> Array:
    refuse_masked(name, values)
    vector = column_or_1d(check_array(values, ensure_2d=False, dtype=np.float64, input_name=name))
    refuse_missing_times(name, vector)
    return vector


def _errors(y_true: Any, y_pred: Any, sample_weight: Any) -> tuple[Array, Rows]:
    y_true, y_pred = _vector("y_true", y_true), _vector("y_pred", y_pred)
    refuse_masked("sample_weight", sample_weight)
    check_consistent_length(y_true, y_pred)
    rows = Rows(len(y_true), rules.check_sample_weight(sample_weight, len(y_true)))
    return (y_true - y_pred)[rows.index], rows


def rank_dispersion(y_true: Any, y_pred: Any, *, sample_weight: Any = None) -> float:
    """Return the mean absolute difference between two errors: the rank loss.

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
    return RankLoss(rows.root, rows.total).value_at(rows.root * errors)


def trimmed_rmse(
    y_true: Any, y_pred: Any, *, support_fraction: float = 0.75, sample_weight: Any = None
) -> float:
    """Return the root mean square of the smallest errors.

    Parameters
    ----------
    y_true, y_pred : array-like of shape (n_samples,)
        The responses and their predictions.
    support_fraction : float, default=0.75
        The share of the errors that count, rounded up to whole rows.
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


rank_dispersion_scorer = make_scorer(rank_dispersion, greater_is_better=False)
trimmed_rmse_scorer = make_scorer(trimmed_rmse, greater_is_better=False)
