"""Gehan's objective, stated and solved without the package's code."""

import cvxpy as cp
import numpy as np
from scipy.optimize import linprog


def pair_factor(weights):
    return 2 / (weights.sum() * (weights.sum() - 1))


def event_pairs(events, weights):
    """Return each event, each other row, and the weight of that pair in the loss."""
    i, j = np.nonzero(events[:, None] & ~np.eye(len(events), dtype=bool))
    return i, j, pair_factor(weights) * weights[i] * weights[j]


def conic_gehan(residual, events, weights):
    i, j, shares = event_pairs(events, weights)
    return shares @ cp.pos(residual[j] - residual[i])


def gehan_loss(residual, events, weights):
    """Each gap between neighbours counts for the events below it and the rows above it."""
    order = np.argsort(residual)
    below = np.cumsum((weights * events)[order])[:-1]
    above = weights.sum() - np.cumsum(weights[order])[:-1]
    return pair_factor(weights) * (below * above) @ np.diff(residual[order])


def gehan_optimum(X, y, events, weights, limits):
    """Solve the dual linear program by HiGHS. `limits` are the factors on each abs(coef)."""
    i, j, shares = event_pairs(events, weights)
    differences, unit = (X[j] - X[i]).T, shares.mean()
    bounds = np.column_stack([0 * shares, shares / unit])
    inequalities = np.vstack([differences, -differences]), np.tile(limits, 2) / unit
    return -unit * linprog(y[i] - y[j], *inequalities, bounds=bounds).fun


def gehan_bound(dual, X, y, events, weights, limits):
    """The lower bound from a dual point of the core, after it has been made feasible here.

    Every set of the largest events and the largest censored rows is tried. Scaling cannot mend a
    negative entry of a censored row or the correlation of a free feature, so those are asserted.
    """
    dual = dual * np.sqrt(weights / weights.mean())
    noise = 1e-12 * np.abs(dual).sum()
    assert abs(dual.sum()) <= noise
    assert dual[~events].min() >= -noise
    correlation, free = np.abs(dual @ (X - X.mean(axis=0))), limits == 0
    assert (correlation <= noise * X.std(axis=0))[free].all()

    def from_the_top(rows):
        order = np.argsort(-(dual / weights)[rows])
        return [np.append(0, np.cumsum(values[rows][order])) for values in (dual, weights)]

    (event_sums, event_mass), (sums, mass) = from_the_top(events), from_the_top(~events)
    cuts = pair_factor(weights) * (event_mass[-1] - event_mass) * (event_mass + mass[:, None])
    ratios = (event_sums + sums[:, None])[cuts > 0] / cuts[cuts > 0]
    return dual @ (y - y.mean()) / max(1, ratios.max(), *correlation[~free] / limits[~free])
