"""The objectives, stated and solved without the package's code."""

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.stats import norm

from sklearn_rank import penalties

GROUPS = np.array([2, 0, 0, 1, 2, 1, 3, 3, 3, 0] * 4) + 4 * np.repeat(np.arange(4), 10)
N_FEATURES = len(GROUPS)
WEIGHTS = np.linspace(0.5, 2, N_FEATURES)
SOME_FREE = WEIGHTS * (np.arange(N_FEATURES) % 17 != 5)
BLOCKS = [np.flatnonzero(label == GROUPS) for label in np.unique(GROUPS)]
BLOCK_WEIGHTS = np.resize([1, 2, 0.5, 1.5], len(BLOCKS)) * (np.arange(len(BLOCKS)) != 5)
# The quantile at which the shared grids test that loss.
QUANTILE = 0.3
RANKS = np.arange(1, N_FEATURES + 1)


def sorted_l1(b, weights):
    return cp.dotsort(cp.abs(b), weights)


def group_norm(b):
    return sum(np.sqrt(len(g)) * cp.norm(b[g]) for g in BLOCKS)


def pair_differences(n):
    first, second = np.triu_indices(n, 1)
    identity = sparse.identity(n, format="csr")
    return identity[first] - identity[second], first, second


def all_pairs(b):
    return cp.norm1(pair_differences(N_FEATURES)[0] @ b)


# Every convex penalty, with its formula for CVXPY. A new one needs only a line here.
CONVEX_PENALTIES = {
    "l1": (penalties.L1(), cp.norm1),
    "weighted": (penalties.L1(SOME_FREE), lambda b: SOME_FREE @ cp.abs(b)),
    "positive": (penalties.L1(positive=True), lambda b: cp.sum(b) + 1e3 * cp.sum(cp.neg(b))),
    "elastic": (penalties.ElasticNet(0.6), lambda b: 0.6 * cp.norm1(b) + 0.2 * cp.sum_squares(b)),
    "group": (penalties.SparseGroup(GROUPS, 0), group_norm),
    "sparse_group": (
        penalties.SparseGroup(GROUPS, 0.3),
        lambda b: 0.3 * cp.norm1(b) + 0.7 * group_norm(b),
    ),
    "exclusive": (
        penalties.Exclusive(GROUPS, WEIGHTS),
        lambda b: sum(cp.square(WEIGHTS[g] @ cp.abs(b[g])) for g in BLOCKS) / 2,
    ),
    "weighted_elastic": (
        penalties.ElasticNet(0.6, SOME_FREE, scale=2),
        lambda b: SOME_FREE @ (0.6 * cp.abs(b) + 0.1 * cp.square(b)),
    ),
    "weighted_group": (
        penalties.SparseGroup(GROUPS, 0.3, BLOCK_WEIGHTS),
        lambda b: sum(
            weight * (0.3 * cp.norm1(b[g]) + 0.7 * np.sqrt(len(g)) * cp.norm(b[g]))
            for weight, g in zip(BLOCK_WEIGHTS, BLOCKS, strict=True)
        ),
    ),
    "partly_exclusive": (
        penalties.Exclusive(GROUPS, SOME_FREE, scale=2),
        lambda b: sum(cp.square(SOME_FREE[g] @ cp.abs(b[g])) for g in BLOCKS) / 4,
    ),
    "slope": (penalties.Slope(), lambda b: sorted_l1(b, norm.ppf(1 - RANKS * 0.05 / N_FEATURES))),
    "oscar": (
        penalties.Slope("oscar", 0.02),
        lambda b: sorted_l1(b, 1 + 0.02 * (N_FEATURES - RANKS)),
    ),
    "fused": (penalties.Fused(0.7), lambda b: cp.norm1(b) + 0.7 * cp.norm1(cp.diff(b))),
    "clustered": (penalties.Clustered(0.02), lambda b: cp.norm1(b) + 0.02 * all_pairs(b)),
}
NORMS = [name for name in CONVEX_PENALTIES if not name.endswith(("elastic", "exclusive"))]
CONCAVE_PENALTIES = [penalties.SCAD(), penalties.MCP(), penalties.TrimmedL1(3)]


def conic_loss(name, y, prediction, weights):
    """`prediction` has one column for each output."""
    shares = weights / weights.sum()
    if name == "multinomial":
        own = cp.sum(cp.multiply(np.eye(y.max() + 1)[y], prediction), axis=1)
        return shares @ (cp.log_sum_exp(prediction, axis=1) - own)
    if name == "logistic":
        return shares @ cp.logistic(cp.multiply(1 - 2 * y, prediction[:, 0]))
    residual = y - prediction[:, 0]
    if name == "quantile":
        return shares @ cp.maximum(QUANTILE * residual, (QUANTILE - 1) * residual)
    if name == "rank":
        pairs, i, j = pair_differences(len(y))
        total = weights.sum()
        return 2 * (weights[i] * weights[j]) @ cp.abs(pairs @ residual) / (total * (total - 1))
    scaled = cp.multiply(np.sqrt(shares), residual)
    return cp.norm(scaled) if name == "sqrt" else cp.sum_squares(scaled) / 2


def minimum(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    return problem.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9)


def rank_optimum(X, y, alpha):
    """Solve the primal linear program over all pairs by HiGHS, on standardised columns."""
    pairs = pair_differences(len(y))[0]
    differences, slack = sparse.csr_matrix(pairs @ X), sparse.identity(pairs.shape[0])
    cost = np.r_[np.tile(alpha * X.std(axis=0), 2), np.full(2 * slack.shape[0], 1 / slack.shape[0])]
    equalities = sparse.hstack([differences, -differences, slack, -slack])
    return linprog(cost, A_eq=equalities, b_eq=pairs @ y, method="highs").fun


def rank_loss(residual):
    n = len(residual)
    return np.abs(residual[:, None] - residual).sum() / (n * (n - 1))


def pinball_loss(residual, quantile=0.5):
    return np.maximum(quantile * residual, (quantile - 1) * residual).mean()


LOSSES = {
    "RankLasso": rank_loss,
    "SqrtLasso": lambda residual: np.sqrt(np.mean(residual**2)),
    "SievedLasso": lambda residual: np.mean(residual**2) / 2,
}


def l1_objective(model, X, y):
    scale = X.std(axis=0) if model.standardize else 1
    residual = y - model.predict(X)
    if hasattr(model, "quantile"):
        loss = pinball_loss(residual, model.quantile)
    else:
        loss = LOSSES[type(model).__name__.removesuffix("CV")](residual)
    return loss + model.alpha_ * np.sum(scale * np.abs(model.coef_))


def recomputed_gap(model, X, y):
    """Return the relative gap of an L1 fit with `warm_start=True`, which keeps its dual point.

    That point is only a guess here: it is made feasible, so any vector gives a valid bound.
    """
    n, name = len(y), type(model).__name__
    dual, varying = model._dual - model._dual.mean(), np.ptp(X, axis=0) > 0
    centred = (X - X.mean(axis=0))[:, varying]
    slope = dual @ centred / (centred.std(axis=0) if model.standardize else 1)
    excess = [1, np.abs(slope).max(initial=0) / model.alpha_]
    if name == "RankLasso":
        k = np.arange(1, n)
        excess.append(np.max(np.cumsum(np.sort(dual)[::-1])[:-1] * n * (n - 1) / (2 * k * (n - k))))
    if name == "QuantileLasso":
        excess += [n * dual.max() / model.quantile, n * dual.min() / (model.quantile - 1)]
    if name == "SqrtLasso":
        excess.append(np.linalg.norm(dual) * np.sqrt(n))
    dual = dual / max(excess)
    bound = dual @ (y - np.median(y)) - (name == "SievedLasso") * n * (dual @ dual) / 2
    value = l1_objective(model, X, y)
    return (value - bound) / value if value else 0.0


def robust_scale(X):
    deviation = np.abs(X - np.median(X, axis=0))
    typical = np.median(deviation, axis=0)
    return np.where(typical > 0, 1.4826 * typical, 1.2533 * deviation.mean(axis=0))


def trimmed_loss(residual, h):
    return np.sort(residual**2)[:h].mean() / 2


def sorted_rank_loss(residual, weights):
    order, total = np.argsort(residual), weights.sum()
    balance = 2 * np.cumsum(weights[order]) - weights[order] - total
    return 2 * (balance * weights[order]) @ residual[order] / (total * (total - 1))


def rank_gap(model, X, y, weights):
    """The relative gap of an L1 fit, from its dual point made feasible here."""
    used = weights > 0
    X, y, weights = X[used], y[used], weights[used].astype(float)
    dual = model._dual * np.sqrt(weights / weights.mean())
    dual -= weights * dual.sum() / weights.sum()
    scale = np.sqrt(np.cov(X.T, aweights=weights, ddof=0).diagonal())
    order, total = np.argsort(-dual / weights), weights.sum()
    mass = np.cumsum(weights[order])[:-1]
    most = 2 * mass * (total - mass) / (total * (total - 1))
    excess = max(1, *np.cumsum(dual[order])[:-1] / most, *np.abs(dual @ X) / scale / model.alpha_)
    value = sorted_rank_loss(y - X @ model.coef_, weights)
    value += model.alpha_ * scale @ np.abs(model.coef_)
    return 1 - dual @ y / excess / value


def quantile_excess(model, X, y, weights):
    """The relative excess of an L1 fit's objective over HiGHS's optimum of the dual programme."""
    shares, q = weights / weights.sum(), model.quantile
    limits = model.alpha_ * np.sqrt(np.cov(X.T, aweights=weights, ddof=0).diagonal())
    rows = sparse.csr_array(X.T)
    balance = {"A_eq": np.ones((1, len(y))), "b_eq": [0]} if model.fit_intercept else {}
    box = np.column_stack([(q - 1) * shares, q * shares]) * len(y)
    dual = linprog(
        -y, sparse.vstack([rows, -rows]), np.tile(limits, 2) * len(y), bounds=box, **balance
    )
    errors = y - X @ model.coef_ - model.intercept_
    value = shares @ np.maximum(q * errors, (q - 1) * errors) + limits @ np.abs(model.coef_)
    return value / (-dual.fun / len(y)) - 1
