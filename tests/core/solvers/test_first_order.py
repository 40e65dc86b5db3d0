"""Coordinate descent and proximal gradient, each with no other solver to hide a failure."""

import cvxpy as cp
import numpy as np
import pytest
from cases import regression
from core.solver_choice import use_only
from oracles import CONVEX_PENALTIES, N_FEATURES, conic_loss, minimum
from scipy import sparse

import sklearn_rank as sr
from sklearn_rank._core.solvers.first_order.descent import CoordinateDescent, ProximalGradient
from sklearn_rank.penalties import SparseGroup

MODELS = {"sqrt": sr.SqrtLasso, "squares": sr.SievedLasso}
CASES = [
    (CoordinateDescent, name)
    for name in ["elastic", "positive", "group", "sparse_group", "weighted_group"]
] + [(ProximalGradient, name) for name in ["exclusive", "slope", "fused", "clustered"]]


def assert_optimal(model, loss, X, y, formula, weights=None, signs=0):
    b, intercept = cp.Variable(X.shape[1]), cp.Variable()
    weights = np.ones(len(y)) if weights is None else weights
    objective = conic_loss(loss, y, (X @ b + intercept)[:, None], weights)
    objective += model.alpha * formula(b)
    best = minimum(objective, [cp.multiply(signs, b) >= 0] if np.any(signs) else [])
    b.value, intercept.value = model.coef_, model.intercept_
    assert objective.value == pytest.approx(best, rel=1e-6)
    assert np.all(signs * model.coef_ >= 0)


def sparse_group(groups, l1_ratio):
    blocks = [np.flatnonzero(groups == label) for label in np.unique(groups)]
    return lambda b: (
        l1_ratio * cp.norm1(b)
        + (1 - l1_ratio) * sum(np.sqrt(len(block)) * cp.norm(b[block]) for block in blocks)
    )


@pytest.mark.parametrize(("method", "name"), CASES)
@pytest.mark.parametrize("loss", MODELS)
def test_it_agrees_with_cvxpy(monkeypatch, loss, method, name):
    use_only(monkeypatch, loss, method)
    (X, y), (penalty, formula) = regression(90, N_FEATURES), CONVEX_PENALTIES[name]
    model = MODELS[loss](0.05, penalty=penalty, standardize=False).fit(X, y)
    assert model.solver_stats_["solvers"] == (method.__name__,)
    assert_optimal(model, loss, X, y, formula)


@pytest.mark.parametrize("container", [np.array, sparse.csc_array])
@pytest.mark.parametrize("l1_ratio", [0, 0.6])
@pytest.mark.parametrize("loss", MODELS)
def test_descent_takes_awkward_groups(monkeypatch, loss, l1_ratio, container):
    """Scattered groups of unequal sizes and scales, with signs, weights and a repeated column."""
    use_only(monkeypatch, loss, CoordinateDescent)
    rng = np.random.default_rng(0)
    X = (rng.random((120, 30)) < 0.15) * rng.uniform(1, 2, (120, 30)) * rng.choice([1, 5], 30)
    groups = rng.permutation(np.repeat(np.arange(8), [1, 1, 2, 3, 4, 5, 6, 8]))
    first, second = np.flatnonzero(groups == 7)[:2]
    X[:, first] = X[:, second]
    y = X[:, :12] @ rng.standard_normal(12) + rng.standard_normal(120)
    signs, weights = rng.integers(-1, 2, 30), rng.uniform(0.5, 2, 120)
    penalty = SparseGroup(groups, l1_ratio, signs=signs)
    model = MODELS[loss](0.05, penalty=penalty, standardize=False).fit(container(X), y, weights)
    assert_optimal(model, loss, X, y, sparse_group(groups, l1_ratio), weights, signs)


def test_a_group_with_more_features_than_rows_goes_to_proximal_gradient(monkeypatch):
    use_only(monkeypatch, "squares", CoordinateDescent, ProximalGradient)
    (X, y), groups = regression(30, 80), np.arange(80) // 40
    model = sr.SievedLasso(0.2, penalty=SparseGroup(groups, 0)).fit(X, y)
    assert model.solver_stats_["solvers"] == ("ProximalGradient",)
    assert_optimal(model, "squares", X, y, sparse_group(groups, 0))


def many_groups():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((100, 600))
    return X, X[:, ::40].sum(axis=1) + rng.standard_normal(100), np.arange(600) // 10


@pytest.mark.parametrize("loss", MODELS)
def test_the_gap_of_groups_is_close_to_the_true_error(loss):
    """Without the best lengths of the groups, it is thousands of times larger."""
    X, y, groups = many_groups()
    model = MODELS[loss](0.11, penalty=SparseGroup(groups, 0), standardize=False, sieve=False)
    best = model.set_params(tol=1e-12).fit(X, y).objective_
    error = model.set_params(tol=1e-4).fit(X, y).objective_ / best - 1
    assert model.solver_stats_["solvers"] == ("CoordinateDescent",)
    assert error <= model.dual_gap_ < 50 * error


@pytest.mark.parametrize("noise", [0, 1e-9])
def test_descent_takes_repeated_groups(monkeypatch, noise):
    """Their lengths are not unique, and repeating them leaves the optimum as it is."""
    X, y, groups = many_groups()
    expected = sr.SievedLasso(0.2, penalty=SparseGroup(groups, 0)).fit(X, y).objective_
    use_only(monkeypatch, "squares", CoordinateDescent)
    X = np.hstack([X, X + noise * X[::-1]])
    model = sr.SievedLasso(0.2, penalty=SparseGroup(np.arange(1200) // 10, 0)).fit(X, y)
    assert model.objective_ == pytest.approx(expected, rel=1e-6)
