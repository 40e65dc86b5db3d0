"""The intercept of an unpenalised fit, which is its prediction where all features are 0."""

import numpy as np

from .._data.design import Design
from .._data.sources import DenseSource
from .._data.span import NEGLIGIBLE, Span
from .._losses.quantile import QuantileDatafit
from .._utils.statistics import Rows
from .._utils.typing import Array
from ._clusters import Clusters
from ._refit import Refit, Refitter
from ._sandwich import Estimates, Sandwich


def at_origin(span: Span) -> tuple[Array, bool]:
    """Return the basis's values where all features are 0, and whether the data identify that."""
    design = span.design
    origin = -design.on_usable(design.centre) * design.inv_scale
    values, null = origin @ span.to_columns + span.constants, span.relations
    return values, bool(np.all(np.abs(null @ origin) <= NEGLIGIBLE * np.abs(null) @ np.abs(origin)))


def _median(values: Array, weights: Array, clusters: Clusters) -> Estimates:
    n = len(values)
    rows = Rows(n, weights)
    span = Span(Design.build(DenseSource(np.ones((n, 1))), rows, False, False).streamed(), False)
    fit = Refitter(QuantileDatafit(0.5), values, rows, False).refit(span)
    found = Sandwich(fit.expansion, clusters).estimates(span, np.zeros(1, dtype=np.intp), True)
    return found._replace(coef=fit.coef)


def median_intercept(
    fit: Refit, sandwich: Sandwich, clusters: Clusters, origin: Array, identified: bool
) -> Estimates:
    """Return the intercept of a loss that ignores shifts: the median of y less the other terms.

    Its error is that of the median residual plus that of extrapolating from the mean of X to 0.
    """
    span = fit.expansion.span
    centre = span.rows.median(fit.residual)
    found = _median(fit.residual - centre, span.rows.weights, clusters)
    found = found._replace(coef=found.coef + centre)
    slopes = (origin - span.constants)[None]
    if not slopes.any():
        return found
    rest = sandwich.of_combinations(slopes, np.array([identified]), by_cluster=True)
    variances = np.array([np.sum(each.influences**2) for each in (found, rest)])
    shares = variances / (variances.sum() or np.nan)
    # This is Welch's formula for the degrees of freedom of a sum.
    dof = np.fmax(1 / (shares[0] ** 2 / found.dof + shares[1] ** 2 / rest.dof), 1)
    influences = found.influences + rest.influences
    return found._replace(influences=influences, dof=dof, status=rest.status)
