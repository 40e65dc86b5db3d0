"""Confidence intervals and p-values for single coefficients."""

from typing import Any

import numpy as np
from scipy.special import stdtr, stdtrit
from sklearn.utils.validation import check_is_fitted

from .._data import checks
from .._data.features import Features
from .._reports.pipelines import final_model, model_inputs, names_of_features
from .._utils import rules
from .._utils.progress import warn
from .._utils.threads import single_threaded_blas
from .._utils.typing import Array, Index, Matrix
from ._debiasing import Method, method_for
from ._sandwich import Estimates, Status
from ._study import Study, require_intervals, studies_of, transform_unless_supervised
from ._table import Covariance, Intervals, holm, shortened, stacked

# If a larger share of the residuals is tied, their density cannot be estimated.
_MOST_TIED = 0.05
# The most features that a warning names.
_MOST_NAMED = 10
_REASONS = {
    Status.DETERMINED: "they cannot be told apart from other features or from the intercept. Drop "
    "constant and redundant columns, and one category of each factor "
    "(OneHotEncoder(drop='first')).",
    Status.ONE_CLUSTER: "each rests on a single cluster, as a cluster's own dummy does, and so "
    "has no cluster-robust error. Name the others in features to leave them out of the table.",
    Status.SEPARATED: "they separate the classes, so their coefficients are infinite.",
}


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
    n_jobs: int | None = None,
    verbose: int = 0,
) -> Intervals:
    """Return confidence intervals and p-values for coefficients, whether selected or not.

    The errors may have unequal variances and, with ``groups``, be dependent within clusters. The
    features to adjust for are chosen afresh, so the model's ``alpha`` and kind of penalty do not
    matter. See :doc:`/inference`.

    Parameters
    ----------
    model : fitted estimator
        A ``RankLasso``, ``QuantileLasso``, ``SqrtLasso``, ``SievedLasso`` or two-class
        ``SievedLogisticRegression``, or one of their cross-validated classes. It may be inside a
        ``Pipeline`` whose other steps do not look at ``y``, a search or a
        ``TransformedTargetRegressor``. Its features of penalty weight 0 are always adjusted for,
        and those of infinite weight never. ``resist_leverage`` and ``class_weight`` carry over.
    X : array-like, sparse matrix or Dask collection of shape (n_samples, n_features)
        The training features, as they were passed to ``fit``.
    y : array-like of shape (n_samples,)
        The training responses.
    features : list of str or int, or boolean mask, default=None
        The names or positions of the features, as the last step of a pipeline sees them.
        By default all.
    confidence : float, default=0.95
        The probability that an interval covers its coefficient.
    method : {"auto", "unpenalised", "debiased"}, default="auto"
        ``"unpenalised"`` is ordinary inference for the fit on all features. ``"debiased"``
        assumes that few coefficients are large, and corrects a sparse fit one feature at a time.
        ``"auto"`` takes the former if there are enough rows: for the rank and squared losses,
        1.5 rows per feature.
    groups : array-like of shape (n_samples,), default=None
        A label of any type for each row's cluster, such as its patient, site or firm.
    sample_weight : array-like of shape (n_samples,), default=None
        The weights that were passed to ``fit``. Each row counts as one observation, so only
        their ratios matter.
    n_jobs : int, default=None
        The number of joblib jobs. It does not affect the result.
    verbose : int, default=0
        Above 0, show a progress bar.

    Returns
    -------
    Intervals
        The table. A feature that cannot be told apart from others has NaN, with a warning. A list
        of quantiles gives its arrays one row per quantile.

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
    rules.check_arguments(
        {"confidence": confidence, "method": method, "n_jobs": n_jobs, "verbose": verbose},
        method=rules.one_of("auto", "unpenalised", "debiased"),
    )
    names = np.array(names_of_features(model), dtype=object)
    wanted = np.arange(len(names), dtype=np.intp)
    if features is not None:
        wanted = Features(len(names), names, last._integer_labels).select("features", features)
    X, y = model_inputs(model, X, y, transform_unless_supervised)
    checks.check_X(last, X, reset=False)
    if groups is None and getattr(last, "_clustered", False):
        warn("The model was fitted with groups. Pass them here too, or rows count as independent.")
    with single_threaded_blas():
        studies = studies_of(last, X, y, sample_weight, groups)
        return intervals_of(studies, method, names, wanted, confidence, n_jobs, verbose)


def intervals_of(studies: list[Study], method: str, *arguments: Any) -> Intervals:
    """Return the table of one loss or of a list of quantiles. `arguments` are for `tabulate`."""
    tables = [tabulate(method_for(each, method), *arguments) for each in studies]
    if not studies[0].where:
        return tables[0]
    return stacked(tables, np.array([each.loss.quantile for each in studies]))


def tabulate(
    method: Method, names: Array, wanted: Index, confidence: float, n_jobs: int | None, verbose: int
) -> Intervals:
    """Return the table for these positions among the columns of X."""
    study, design = method.study, method.study.design
    usable = np.isin(wanted, design.usable)
    features = np.searchsorted(design.usable, wanted[usable])
    found = Estimates.missing(study.clusters)
    if len(features):
        found = method.estimates(features, n_jobs, verbose)

    def scatter(values: Array, fill: float = np.nan) -> Array:
        result = np.full((len(wanted), *values.shape[1:]), fill)
        result[usable] = values
        return result

    errors = np.maximum(np.linalg.norm(found.influences, axis=1), study.refitter.rounding)
    inv_scale = design.inv_scale[features]
    estimate = scatter(np.where(found.status == Status.FOUND, found.coef, np.nan) * inv_scale)
    std_error, dof = scatter(errors * inv_scale), scatter(found.dof)
    robust, working = (scatter(shortened(each / errors[:, None])) for each in found[1:3])
    _warn(method, names, wanted, scatter(found.status, Status.DETERMINED))
    half = stdtrit(dof, (1 + confidence) / 2) * std_error
    p_value = 2 * stdtr(dof, -np.abs(estimate) / std_error)
    is_named = study.is_named or any(name != f"x{j}" for j, name in enumerate(names))
    return Intervals(
        names[wanted] if is_named else wanted,
        estimate,
        std_error,
        estimate - half,
        estimate + half,
        p_value,
        holm(p_value),
        confidence,
        method.name,
        study.clusters.count if study.is_clustered else None,
        Covariance(robust, working, dof, scatter(found.most_dof), wanted, names),
    )


def _warn(method: Method, names: Array, wanted: Index, status: Array) -> None:
    study = method.study
    left_out = np.isinf(study.penalty_weights[wanted])
    cases = [(left_out, "an infinite penalty weight leaves them out of the model.")]
    cases += [((status == key) & ~left_out, reason) for key, reason in _REASONS.items()]
    for affected, reason in cases:
        if listed := names[wanted[affected]].tolist():
            more = f" and {len(listed) - _MOST_NAMED} more" * (len(listed) > _MOST_NAMED)
            warn(f"The intervals of {listed[:_MOST_NAMED]}{more} are NaN: {reason}")
    if method.tied_share > _MOST_TIED:
        warn(
            f"Ties in y leave {method.tied_share:.0%} of the residuals tied{study.where}, so the "
            "intervals may be too narrow. If one value fills much of y, use the intervals of "
            "SqrtLasso."
        )
    n_clusters = study.clusters.count
    caution = study.loss.cluster_caution(study.design.n_rows / n_clusters)
    if caution and 2 * method.n_absorbed >= n_clusters:
        warn(caution)
    if method.n_fitted > max(most := study.refitter.most_features, 1):
        warn(
            f"{method.n_fitted} features are fitted without a penalty, but these rows support "
            f"about {int(most)}{study.where}. The intervals may not hold their coverage."
        )
