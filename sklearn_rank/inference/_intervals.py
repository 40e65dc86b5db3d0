"""Confidence intervals and p-values for single coefficients."""

from dataclasses import replace
from itertools import cycle
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._data import checks
from .._data.features import Features
from .._estimators.censored import CensoredRegressor
from .._reports.pipelines import final_model, model_inputs, names_of_features
from .._reports.summary import require_one_response, stored_fact
from .._utils import rules
from .._utils.progress import warn
from .._utils.threads import single_threaded_blas
from .._utils.typing import Array, Index, Matrix
from . import _cautions as cautions
from ._debiasing import Method, Unpenalised, method_for
from ._dependencies import redundant_columns
from ._sandwich import Estimates, Status, Test, p_value_of
from ._study import require_intervals, studies_of, transform_unless_supervised
from ._table import Covariance, Intervals, holm, shortened, stacked


def confidence_intervals(
    model: Any,
    X: Matrix,
    y: Any,
    *,
    features: Any = None,
    confidence: float = 0.95,
    method: str = "auto",
    groups: Any = None,
    sample_weight: Any = None,
    intercept: bool = False,
    n_jobs: int | None = None,
    verbose: int = 0,
) -> Intervals:
    """Return confidence intervals and p-values for coefficients, whether selected or not.

    The estimates are free of the penalty's shrinkage. The model supplies the loss, but its
    ``alpha`` and its kind of penalty do not change the result. The errors may have unequal
    variances. If you pass ``groups``, they may also be correlated within each cluster.

    Read more in :doc:`/inference`.

    Parameters
    ----------
    model : fitted estimator
        A ``RankLasso``, ``CensoredRankLasso``, ``QuantileLasso``, ``SqrtLasso``, ``SievedLasso`` or
        two-class ``SievedLogisticRegression``, or one of their cross-validated classes. It may be
        inside a ``Pipeline`` whose other steps do not look at ``y``, a search or a
        ``TransformedTargetRegressor``. A feature whose penalty weight is 0 is always adjusted for,
        and one whose weight is infinite is left out. The model's ``resist_leverage`` and
        ``class_weight`` also apply to the intervals.
    X : array-like, sparse matrix or Dask collection of shape (n_samples, n_features)
        The training features, as they were passed to ``fit``.
    y : array-like of shape (n_samples,)
        The training responses, or the events and times of a censored model.
    features : list of str or int, or boolean mask, default=None
        The names or positions of the features, as the last step of a pipeline sees them.
        By default, all features get an interval.
    confidence : float, default=0.95
        The probability that an interval covers its coefficient.
    method : {"auto", "unpenalised", "debiased"}, default="auto"
        ``"unpenalised"`` fits all features without a penalty, as in ordinary regression.
        ``"debiased"`` assumes that few coefficients are large, and corrects a sparse fit one
        feature at a time. ``"auto"`` chooses ``"unpenalised"`` if there are enough rows. For the
        rank and squared losses, that means 1.5 rows per feature.
    groups : array-like of shape (n_samples,), default=None
        A label of any type for each row's cluster, such as its patient, site or firm.
    sample_weight : array-like of shape (n_samples,), default=None
        The weights that were passed to ``fit``. Each row counts as one observation, so only
        their ratios matter. They may be survey weights that depend on ``y``.
    intercept : bool, default=False
        Whether to add the intercept, as the table's attribute ``intercept``. This needs the
        unpenalised method, and is not available for censored times.
    n_jobs : int, default=None
        The number of joblib jobs. It does not affect the result.
    verbose : int, default=0
        If this is above 0, a progress bar is shown.

    Returns
    -------
    Intervals
        The table. A feature that cannot be told apart from others has NaN, with a warning. For a
        list of quantiles, the arrays have one row per quantile.

    Examples
    --------
    >>> from sklearn_rank import RankLasso
    >>> from sklearn_rank.datasets import make_toeplitz
    >>> from sklearn_rank.inference import confidence_intervals
    >>> X, y, coef = make_toeplitz(200, 500, noise="cauchy", random_state=0)
    >>> table = confidence_intervals(RankLasso().fit(X, y), X, y, features=[0, 1, 10])
    >>> table.method, (table.p_adjusted < 0.05).tolist()
    ('debiased', [True, True, False])
    """
    last = final_model(model)
    require_intervals("model", last)
    check_is_fitted(last)
    require_one_response(last, "confidence_intervals")
    rules.check_arguments(
        {"confidence": confidence, "method": method, "n_jobs": n_jobs, "verbose": verbose},
        method=rules.one_of("auto", "unpenalised", "debiased"),
    )
    rules.FLAG.check("intercept", intercept)
    names = np.array(names_of_features(model), dtype=object)
    wanted = np.arange(len(names), dtype=np.intp)
    if features is not None:
        wanted = Features(len(names), names, last._integer_labels).select("features", features)
    X, y = model_inputs(model, X, y, transform_unless_supervised)
    checks.check_X(last, X, reset=False)
    if groups is None and getattr(last, "_clustered", False):
        warn("The model was fitted with groups. Pass them here too, or rows count as independent.")
    if sample_weight is None and stored_fact(last, "is_weighted"):
        warn("The model was fitted with sample_weight. Pass it here too, or all rows count alike.")
    if intercept and not last.fit_intercept:
        raise ValueError("intercept=True needs a model with fit_intercept=True.")
    if intercept and isinstance(last, CensoredRegressor):
        raise ValueError("intercept=True is not available for censored times.")
    tables: list[Intervals] = []
    messages: dict[str, str] = {}
    with single_threaded_blas():
        studies = studies_of(last, X, y, sample_weight, groups)
        for study, coef in zip(studies, cycle(np.atleast_2d(last.coef_)), strict=False):
            chosen = method_for(study, method)
            table, own = _tabulate(chosen, names, wanted, confidence, n_jobs, verbose, intercept)
            own |= cautions.dropped_dummies(chosen, coef, table, names, wanted)
            tables.append(table)
            # The quantiles of a list often have the same cause for a warning, which is given once.
            messages = own | messages
    for message in messages.values():
        warn(message)
    if not studies[0].where:
        return tables[0]
    return stacked(tables, np.array([each.loss.quantile for each in studies]))


def tabulate(method: Method, *arguments: Any) -> Intervals:
    """Return the table of one loss, and give its warnings. `arguments` are for `_tabulate`."""
    table, messages = _tabulate(method, *arguments)
    for message in messages.values():
        warn(message)
    return table


def _tabulate(
    method: Method,
    names: Array,
    wanted: Index,
    confidence: float,
    n_jobs: int | None,
    verbose: int,
    intercept: bool = False,
) -> tuple[Intervals, dict[str, str]]:
    """Return the table for these positions among the columns of X, and its warnings by cause."""
    if intercept and not isinstance(method, Unpenalised):
        raise ValueError(
            "intercept=True needs method='unpenalised', and so enough rows for all features. The "
            "intercept depends on every coefficient, and the debiased method corrects only one."
        )
    study, design = method.study, method.study.design
    usable = np.isin(wanted, design.usable)
    features = np.searchsorted(design.usable, wanted[usable])
    found, redundant = Estimates.missing(study.clusters), np.empty(0, dtype=np.intp)
    messages: list[str] = []
    if len(features):
        found = method.estimates(features, confidence, n_jobs, verbose)
        span, spanned = method.widest_span
        in_span = np.flatnonzero(np.isin(spanned, features))
        redundant = design.usable[spanned[redundant_columns(span, in_span)]]
        messages += cautions.lost_controls(method, names)
    found, inv_scale = _scattered(found, usable), np.ones(len(wanted))
    inv_scale[usable] = design.inv_scale[features]
    left_out = np.isinf(study.penalty_weights[wanted])
    messages += cautions.missing_intervals(
        names[wanted], found.status, left_out, names[redundant], study
    )
    messages += cautions.few_clusters(method, names[wanted], found.n_clusters)
    is_named = study.is_named or any(name != f"x{j}" for j, name in enumerate(names))
    labels = names if is_named else np.arange(len(names), dtype=np.intp)
    errors = method.std_errors(found)[:, None]
    robust, working = (shortened(each / errors) for each in (found.influences, found.working))
    table = replace(
        _table_of(method, found, labels[wanted], inv_scale, confidence),
        redundant=labels[redundant],
        _covariance=Covariance(
            robust, working, found.dof, found.most_dof, wanted, names, study.integer_labels
        ),
        _influences=(found.merged / errors, found.n_clusters) if study.where else None,
    )
    if intercept and isinstance(method, Unpenalised):
        found, name = method.intercept(confidence), np.array(["intercept"], dtype=object)
        messages += cautions.missing_intervals(
            name, found.status, np.zeros(1, bool), name[:0], study
        )
        table = replace(table, intercept=_table_of(method, found, name, np.ones(1), confidence))
    messages += cautions.doubtful_fit(method)
    return table, {message: message for message in messages} | cautions.serial_correlation(method)


def _scattered(found: Estimates, usable: Array) -> Estimates:
    """Insert the results of unidentified coefficients wherever `usable` is False."""
    fields = []
    for name, values in found._asdict().items():
        fill = Status.DETERMINED if name == "status" else np.nan
        fields.append(np.full((len(usable), *values.shape[1:]), fill))
        fields[-1][usable] = values
    return Estimates(*fields)


def _table_of(
    method: Method, found: Estimates, features: Array, inv_scale: Array, confidence: float
) -> Intervals:
    study, errors = method.study, method.std_errors(found)
    estimate = np.where(found.status == Status.FOUND, found.coef, np.nan)
    wald = Test.wald(estimate, errors, found.dof, confidence)
    test = Test(*np.where(np.isnan(found.test.T), wald, found.test.T))
    p_value = p_value_of(test.statistic, test.dof)
    return Intervals(
        features,
        estimate * inv_scale,
        errors * inv_scale,
        test.lower * inv_scale,
        test.upper * inv_scale,
        p_value,
        holm(p_value),
        confidence,
        method.name,
        study.clusters.count if study.is_clustered else None,
        statistic=test.statistic,
        dof=test.dof,
        n_samples=study.design.n_rows,
    )
