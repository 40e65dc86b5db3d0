"""Warnings for intervals that are missing, or whose assumptions the data contradict."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._data.factor_span import span_of
from .._utils.statistics import Rows
from .._utils.typing import Array, Index
from ._debiasing import MOST_SEARCHED_ENTRIES, Method
from ._dependencies import nearly_determined
from ._factors import factor_dummies
from ._rank_scores import spread_out
from ._refit import Refit
from ._sandwich import Status
from ._study import Study
from ._table import Intervals

# These constants change which warnings are given.
# If a larger share of the residuals is tied, their density cannot be estimated.
_MOST_TIED = 0.05
# If a share s of m events is at one time, the bias of a strong effect was about s**1.5 * sqrt(m)
# standard errors, or up to twice that, in simulations.
_MOST_COARSENESS = 0.5
# With fewer events, the debiased intervals of strong effects covered too seldom in simulations.
_LEAST_EVENTS_TO_SELECT = 50
# The density at a quantile may differ by this factor from the density around it.
_MOST_UNEVEN = 1.5
# That takes a window of this many rows to judge, of which the fit passes through only a few.
_LEAST_WINDOW, _WINDOW_PER_COLUMN = 50, 5
# Neighbouring scores are correlated if their correlation is this large, both in itself and in
# standard errors. Independent rows reach the latter in 1 of 2000 samples.
_LEAST_CORRELATION, _LEAST_SERIAL_EVIDENCE = 0.05, 3.3
# An estimate rests on few clusters if they count as fewer than this number, and than this share.
_FEW_CLUSTERS, _FEW_CLUSTERS_SHARE = 7, 0.25
# Dummies that a model has dropped matter if that biases it by this number of standard errors.
_LEAST_BIAS = 2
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
_NO_EVENTS = (
    "the events do not determine them, as when a category has no event. Pool such a category with "
    "another, or drop its feature."
)


def listed(names: Any) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
    return f"{list(names[:_MOST_NAMED])}{more}"


def missing_intervals(
    names: Array, status: Array, left_out: Array, redundant: Array, study: Study
) -> Iterator[str]:
    """Say why intervals are NaN. `redundant` names the columns whose removal would mend that."""
    cases = [(left_out, "an infinite penalty weight leaves them out of the model.")]
    for key, reason in _REASONS.items():
        if key == Status.DETERMINED and len(redundant):
            reason += (
                f" Here, dropping {redundant.tolist()} gives the rest their intervals, and so does "
                "giving those columns an infinite penalty weight."
            )
        if key == Status.SEPARATED and study.data.events is not None:
            reason = _NO_EVENTS
        cases.append(((status == key) & ~left_out, reason))
    for affected, reason in cases:
        if affected.any():
            yield f"The intervals of {listed(names[affected])} are NaN: {reason}"


def few_clusters(method: Method, names: Array, counts: Array) -> Iterator[str]:
    """`counts` holds the effective number of clusters on which each estimate rests."""
    few = counts < min(_FEW_CLUSTERS, _FEW_CLUSTERS_SHARE * method.study.clusters.effective_count)
    if method.study.clusters.has_shared_rows and few.any():
        yield (
            f"The estimates of {listed(names[few])} each rest on fewer than {_FEW_CLUSTERS} "
            "clusters, as when few clusters are treated. Their intervals can be too narrow, "
            "however many other clusters there are."
        )


def serial_correlation(method: Method) -> dict[str, str]:
    """Return a warning, under its cause, if neighbouring rows' scores are clearly correlated."""
    if (fit := method.fit) is None or method.study.is_clustered or fit.is_exact:
        return {}
    steps, scores = np.diff(fit.response.y), fit.expansion.scores
    # Rows that were sorted by y have similar scores, although they are independent.
    if steps.min() >= 0 or steps.max() <= 0 or not scores.any():
        return {}
    scores = scores / np.abs(scores).max()
    products = scores[1:] * scores[:-1]
    correlation = products.sum() / (scores @ scores)
    # A sum over the norm of its own terms needs neither equal variances nor light tails.
    is_clear = products.sum() > _LEAST_SERIAL_EVIDENCE * np.linalg.norm(products)
    if not is_clear or correlation < _LEAST_CORRELATION:
        return {}
    message = (
        f"The errors of neighbouring rows are correlated (by about {correlation:.2f}), so the "
        "intervals, which assume independent rows, may be much too narrow. If rows belong to "
        "subjects or places, pass those as groups. For a time series, pass 20 or more blocks of "
        "consecutive rows, as in groups=np.arange(len(y)) * 20 // len(y). If the rows were merely "
        "sorted by a feature, the model may be missing a curve in that feature."
    )
    return {"serial correlation": message}


def _is_uneven(fit: Refit, rows: Rows, quantile: float) -> bool:
    """Return whether the density within an interval's reach differs from the sandwich's."""
    near = 2 * np.sqrt(quantile * (1 - quantile) * (rows.weights @ rows.weights)) / rows.count
    if 2 * near * rows.count < max(_LEAST_WINDOW, _WINDOW_PER_COLUMN * fit.expansion.span.size):
        return False
    residual, sparsities = spread_out(fit), []
    for reach in (near, fit.expansion.density_share / 2):
        low, high = (rows.quantile(residual, quantile + side * reach) for side in (-1, 1))
        sparsities.append((high - low) / reach)
    return max(sparsities) > _MOST_UNEVEN * min(sparsities)


def _coarse_times(fit: Refit, events: Array) -> Iterator[str]:
    """Rounding moves the logarithm of a short time a long way, which biases the estimates."""
    counts = np.unique(fit.response.y[events], return_counts=True)[1]
    share = (counts.max() - 1) / counts.sum()
    if share**1.5 * counts.sum() ** 0.5 > _MOST_COARSENESS or fit.expansion.tied_share > _MOST_TIED:
        yield (
            f"Ties in y: {counts.max() / counts.sum():.0%} of the events are at one time. Times "
            "that are rounded so coarsely can bias the estimates, and the intervals may then miss. "
            "If they were rounded up or down, use the middle of each period."
        )


def doubtful_fit(method: Method) -> Iterator[str]:
    """Check the fit that all features share."""
    study, fit = method.study, method.fit
    if fit is None:
        return
    if study.data.events is not None:
        events = study.data.rows.take(study.data.events)
        yield from _coarse_times(fit, events)
        if method.name == "debiased" and events.sum() < _LEAST_EVENTS_TO_SELECT:
            yield (
                f"With only {events.sum()} events, the debiased method can miss features that it "
                "should adjust for. The intervals may not hold their coverage."
            )
    elif fit.expansion.tied_share > _MOST_TIED:
        yield (
            f"Ties in y leave {fit.expansion.tied_share:.0%} of the residuals tied{study.where}, "
            "so the intervals may be too narrow. If one value fills much of y, use the intervals "
            "of SqrtLasso."
        )
    elif method.needs_even_density and _is_uneven(fit, study.design.rows, study.loss.quantile):
        yield (
            f"The values of y form heaps, so the density of the errors is uneven{study.where}, and "
            "the intervals may be too narrow or too wide. Those of SqrtLasso need no density."
        )
    n_clusters = study.clusters.count
    caution = study.loss.cluster_caution(study.design.n_rows / n_clusters)
    if caution and 2 * method.sandwich.n_absorbed >= n_clusters:
        yield caution
    if method.n_fitted > max(most := study.refitter.most_features, 1):
        counted = "rows" if study.data.events is None else "events"
        yield (
            f"{method.n_fitted} features are fitted without a penalty, but these {counted} support "
            f"about {int(most)}{study.where}. The intervals may not hold their coverage."
        )


def lost_controls(method: Method, names: Array) -> Iterator[str]:
    """`names` has one for each column of X."""
    span, columns = method.widest_span
    if len(lost := columns[nearly_determined(span)]):
        yield (
            f"{listed(names[method.study.design.usable[lost]])} could not be adjusted for: other "
            "columns determine each almost exactly, but not quite. If the small difference "
            "matters, as for the powers of a calendar year, the other intervals are wrong. Centre "
            "a variable before taking its powers or products."
        )


def _omitted_effects(method: Method, coef: Array) -> tuple[int, Array]:
    """Return the number of factors' dummies that `coef` sets to 0, and the bias that this causes.

    The bias is by the formula for omitted variables in least squares, for each column of X.
    """
    design, fit = method.study.design, method.fit
    bias = np.zeros(len(coef))
    if fit is None or design.n_rows * design.n_columns > MOST_SEARCHED_ENTRIES:
        return 0, bias
    dummies, fitted = factor_dummies(design), method.fitted_features
    is_dropped = np.isin(fitted, dummies[design.on_usable(coef)[dummies] == 0])
    kept = np.flatnonzero(design.on_usable(coef))
    if is_dropped.any() and len(kept):
        span = span_of(design.take(kept).streamed(), method.study.centred)
        effects = fit.expansion.span.design.matvec(fit.coef * is_dropped)
        coef_of_kept = span.to_columns @ span.products(design.rows.weighted(effects))
        bias = span.design.to_original(coef_of_kept)
    return int(is_dropped.sum()), bias * ~np.isin(np.arange(len(coef)), design.usable[dummies])


def dropped_dummies(
    method: Method, coef: Array, table: Intervals, names: Array, wanted: Index
) -> dict[str, str]:
    """Return a warning if the model contradicts the table because it lacks a factor's dummies."""
    fitted, estimate, error = coef[wanted], table.estimate, table.std_error
    gap = fitted - estimate
    # Shrinkage explains any value between the estimate and 0.
    differs = (fitted < np.minimum(table.lower, 0)) | (fitted > np.maximum(table.upper, 0))
    differs |= (np.sign(fitted) == -np.sign(estimate)) & (np.abs(gap) > error)
    if not differs.any():
        return {}
    count, bias = _omitted_effects(method, coef)
    differs &= np.sign(gap) * bias[wanted] > _LEAST_BIAS * error
    if not differs.any():
        return {}
    k = np.argmax(differs)
    message = (
        f"The model's coefficient of {names[wanted[k]]!r} is {fitted[k]:.3g}, but the table's "
        f"estimate is {estimate[k]:.3g}{method.study.where}. The penalty has removed {count} "
        "dummies that the table adjusts for. To keep such fixed effects in the model, give them a "
        "penalty weight of 0, as in penalty=L1(weights=dict.fromkeys(dummy_names, 0))."
    )
    return {"dropped dummies": message}
