"""Confidence intervals and p-values for single coefficients."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from joblib import delayed
from scipy.special import stdtr, stdtrit
from sklearn.utils.validation import check_is_fitted

from .._data import checks
from .._data.features import Features
from .._estimators.lasso import SievedLasso, SievedLassoCV
from .._estimators.rank import RankLasso, RankLassoCV
from .._estimators.sqrt import SqrtLasso, SqrtLassoCV
from .._reports.pipelines import final_model, names_of_features, transformed
from .._utils import rules
from .._utils.progress import warn
from .._utils.threads import jobs, single_threaded_blas, split_range
from .._utils.typing import Array, Index, Matrix
from ._debiasing import Debiaser, RankDebiaser, SquaresDebiaser

_RANK = (RankLasso, RankLassoCV)
_SQUARES = (SqrtLasso, SqrtLassoCV, SievedLasso, SievedLassoCV)
_COLUMNS = ("estimate", "std_error", "lower", "upper", "p_value", "p_adjusted")
# A longer table prints only its smallest p-values.
_MOST_PRINTED = 60
# With a larger share of tied pairs, the residuals have no density for the rank theory to rest on.
_MOST_TIED = 0.05
# These change only speed: the features in one job, and the least size of X at which fits spend
# long enough outside the GIL for threads to help.
_FEATURES_PER_JOB = 16
_ENTRIES_FOR_THREADS = 500_000


@dataclass(frozen=True, eq=False, repr=False)
class Intervals:
    """The result of :func:`confidence_intervals`: one entry a feature, in the order asked for.

    Attributes
    ----------
    features : ndarray
        The features' names or, if they have none, their positions.
    estimate : ndarray
        The coefficients without shrinkage, in the units of ``coef_``.
    std_error : ndarray
        Their standard errors.
    lower, upper : ndarray
        The ends of the intervals. Each holds for its own feature, not for all at once.
    p_value : ndarray
        The two-sided p-values for coefficients of 0.
    p_adjusted : ndarray
        The same, adjusted by Holm's method for testing all of ``features``.
    confidence : float
        The intervals' coverage.
    """

    features: Array
    estimate: Array
    std_error: Array
    lower: Array
    upper: Array
    p_value: Array
    p_adjusted: Array
    confidence: float

    def to_frame(self) -> Any:
        """Return the table as a pandas DataFrame.

        Returns
        -------
        pandas.DataFrame
            One row a feature, indexed by ``features``.
        """
        import pandas as pd

        index = pd.Index(self.features, name="feature")
        return pd.DataFrame({name: getattr(self, name) for name in _COLUMNS}, index=index)

    def __repr__(self) -> str:
        shown = np.sort(np.argsort(self.p_value, kind="stable")[:_MOST_PRINTED])
        table = [("feature", list(_COLUMNS))] + [
            (str(self.features[k]), [f"{getattr(self, name)[k]:.4g}" for name in _COLUMNS])
            for k in shown
        ]
        width = max(len(name) for name, _ in table)
        lines = [f"{100 * self.confidence:g}% confidence intervals"]
        lines += [name.ljust(width) + "".join(f" {c:>11}" for c in cells) for name, cells in table]
        if n_left := len(self.features) - len(shown):
            lines.append(f"and {n_left} more with larger p-values; to_frame() has them all")
        return "\n".join(lines)


def confidence_intervals(
    model: Any,
    X: Matrix,
    y: Any,
    *,
    features: Any = None,
    confidence: float = 0.95,
    sample_weight: Any = None,
    n_jobs: int | None = None,
) -> Intervals:
    """Return confidence intervals and p-values for coefficients, whether selected or not.

    With few features (up to a third of the rows, or more on a small table), this is ordinary
    inference for the unpenalised fit. With many, it assumes that few coefficients are large, and
    corrects a sparse fit one feature at a time. Either way the variances may be unequal. The
    features to adjust for are chosen afresh, so the model's ``alpha`` and kind of penalty do not
    matter. See :doc:`/inference`.

    Parameters
    ----------
    model : fitted estimator
        A ``RankLasso``, ``SqrtLasso`` or ``SievedLasso``, one of their cross-validated classes,
        or a ``Pipeline`` that ends in one. Its features of penalty weight 0 are always adjusted
        for, and those of infinite weight never. ``resist_leverage`` carries over.
    X : array-like, sparse matrix or Dask array of shape (n_samples, n_features)
        The training features, as they were passed to ``fit``.
    y : array-like of shape (n_samples,)
        The training responses.
    features : list of str or int, or boolean mask, default=None
        The names or positions of the features, as the last step of a pipeline sees them.
        By default all.
    confidence : float, default=0.95
        The probability that an interval covers its coefficient.
    sample_weight : array-like of shape (n_samples,), default=None
        The weights that were passed to ``fit``. Each row counts as one observation, so only
        their ratios matter.
    n_jobs : int, default=None
        The number of joblib jobs. It does not affect the result.

    Returns
    -------
    Intervals
        The table. A feature that cannot be told apart from others has NaN, with a warning.

    Examples
    --------
    >>> from sklearn_rank import RankLasso
    >>> from sklearn_rank.datasets import make_toeplitz
    >>> from sklearn_rank.inference import confidence_intervals
    >>> X, y, coef = make_toeplitz(200, 500, noise="cauchy", random_state=0)
    >>> table = confidence_intervals(RankLasso().fit(X, y), X, y, features=[0, 1, 10])
    >>> (table.p_adjusted < 0.05).tolist()
    [True, True, False]
    """
    last = final_model(model)
    if not isinstance(last, _RANK + _SQUARES):
        raise ValueError(
            "model must be a RankLasso, SqrtLasso or SievedLasso, one of their CV classes, or a "
            f"Pipeline that ends in one; {type(last).__name__} has no confidence intervals."
        )
    check_is_fitted(last)
    rules.check_arguments({"confidence": confidence, "n_jobs": n_jobs})
    names = np.array(names_of_features(model), dtype=object)
    wanted = _wanted_positions(features, names)
    left_out = last._penalty()._excluded(len(names))[wanted]
    with single_threaded_blas():
        debiaser = _debiaser(last, transformed(model, X), y, sample_weight)
        estimate, std_error, freedom = _results(debiaser, wanted, n_jobs)

    _warn_of(names[wanted[left_out]], "an infinite penalty weight leaves them out of the model.")
    _warn_of(
        names[wanted[np.isnan(estimate) & ~left_out]],
        "they cannot be told apart from other features or from the intercept. Drop constant and "
        "redundant columns, and one category of each factor (OneHotEncoder(drop='first')).",
    )
    if debiaser.tied_share > _MOST_TIED:
        warn(
            f"{debiaser.tied_share:.0%} of the pairs of residuals are tied, so rank intervals "
            "may be too narrow. If y takes few values, use the intervals of SqrtLasso."
        )
    half = stdtrit(freedom, (1 + confidence) / 2) * std_error
    p_value = 2 * stdtr(freedom, -np.abs(estimate) / std_error)
    is_named = hasattr(last, "feature_names_in_") or any(
        name != f"x{j}" for j, name in enumerate(names)
    )
    return Intervals(
        names[wanted] if is_named else wanted,
        estimate,
        std_error,
        estimate - half,
        estimate + half,
        p_value,
        _holm(p_value),
        confidence,
    )


def _wanted_positions(features: Any, names: Array) -> Index:
    if features is None:
        return np.arange(len(names), dtype=np.intp)
    keys = list(features) if np.iterable(features) and not isinstance(features, str) else [features]
    if len(keys) == len(names) and all(isinstance(key, bool | np.bool_) for key in keys):
        return np.flatnonzero(keys)
    return Features(len(names), names).positions("features", keys)


def _debiaser(model: Any, X: Matrix, y: Any, sample_weight: Any) -> Debiaser:
    source = checks.check_X(model, X, reset=False)
    y = checks.check_y(model, y, source.X)
    weights = rules.check_sample_weight(sample_weight, len(y))
    penalty_weights = model._penalty()._weights(source.n_columns)
    penalty_weights[(penalty_weights > 0) & np.isfinite(penalty_weights)] = 1
    if isinstance(model, _SQUARES):
        return SquaresDebiaser(source, y, weights, model.fit_intercept, penalty_weights)
    if model.resist_leverage:
        weights = model._resisting_weights(checks.Data(source, y, weights, 0))[1]
    # The rank loss cannot see a shift, so its columns are centred with or without an intercept.
    return RankDebiaser(source, y, weights, True, penalty_weights)


def _results(debiaser: Debiaser, wanted: Index, n_jobs: int | None) -> Array:
    """Return the estimates, standard errors and degrees of freedom, with NaN where none exist."""
    design, results = debiaser.design, np.full((3, len(wanted)), np.nan)
    usable = np.isin(wanted, design.usable)
    features = np.searchsorted(design.usable, wanted[usable])
    if not len(features):
        return results
    if debiaser.has_few_features:
        results[:, usable] = debiaser.unpenalised(features)
        return results
    debiaser.select()
    run = jobs(n_jobs, design.source.n_rows * design.source.n_columns >= _ENTRIES_FOR_THREADS)
    parts = split_range(len(features), -(-len(features) // _FEATURES_PER_JOB))
    results[:, usable] = np.hstack(run(delayed(debiaser.debiased)(features[k]) for k in parts))
    return results


def _warn_of(names: Array, reason: str) -> None:
    if len(names):
        warn(f"The intervals of {names.tolist()} are NaN: {reason}")


def _holm(p_value: Array) -> Array:
    """Adjust for all the tests that were made; NaN sorts last, and stays NaN."""
    order, adjusted = np.argsort(p_value), np.empty_like(p_value)
    remaining = np.count_nonzero(~np.isnan(p_value)) - np.arange(len(p_value))
    adjusted[order] = np.minimum(np.maximum.accumulate(remaining * p_value[order]), 1)
    return adjusted
