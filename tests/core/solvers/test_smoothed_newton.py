"""The smoothed Newton method for the rank loss."""

import cvxpy as cp
import numpy as np
import pytest
from cases import dummy_table
from core.solver_choice import use_only
from numpy.testing import assert_allclose, assert_array_equal
from oracles import CONVEX_PENALTIES, N_FEATURES, rank_gap, sorted_rank_loss
from scipy import sparse

import sklearn_rank as sr
from sklearn_rank._core.solvers.proximal_newton.smoothed_newton import SmoothedNewton


@pytest.fixture
def smoothed_alone(monkeypatch):
    """No other solver is left to hide a failure."""
    use_only(monkeypatch, "rank", SmoothedNewton)


@pytest.mark.usefixtures("smoothed_alone")
@pytest.mark.parametrize("container", [np.asarray, np.asfortranarray, sparse.csr_array])
@pytest.mark.parametrize("twist", ["plain", "weights", "tied y", "sorted rows", "repeated columns"])
def test_smoothed_solver_certifies_the_exact_loss(twist, container):
    X, y = dummy_table(2000)
    weights = np.resize([1, 3, 0, 2], 2000) if twist == "weights" else np.ones(2000)
    if twist == "tied y":
        y = y.round()
    if twist == "sorted rows":
        X, y = X[np.argsort(y)], np.sort(y)
    if twist == "repeated columns":
        X = np.column_stack([X, X[:, :6], 1 - X[:, -1]])
    model = sr.RankLasso(warm_start=True)
    for alpha in (0.1, 0.01, 0.001):
        model.set_params(alpha=alpha).fit(container(X), y, weights)
        assert model.solver_stats_["solvers"][0] == "SmoothedNewton"
        assert rank_gap(model, X, y, weights) <= 1e-6


@pytest.mark.usefixtures("smoothed_alone")
@pytest.mark.parametrize("name", CONVEX_PENALTIES)
def test_smoothed_solver_takes_every_penalty(name):
    X, y = dummy_table(800)
    params = {"alpha": 0.02, "penalty": CONVEX_PENALTIES[name][0], "standardize": False}
    b = cp.Variable(N_FEATURES)

    def objective(model):
        b.value = model.fit(X, y).coef_
        penalty = CONVEX_PENALTIES[name][1](b).value
        return sorted_rank_loss(y - X @ b.value, np.ones(800)) + 0.02 * penalty

    # The augmented Lagrangian method is itself tested against CVXPY, which cannot take this size.
    expected = objective(sr.RankLasso(solver="alm", tol=1e-8, **params))
    assert objective(sr.RankLasso(**params)) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("n", [600, 1000, 2500])
def test_the_route_to_a_fit_does_not_show_in_it(n):
    X, y = dummy_table(n, 20)
    weights = np.resize([1, 2, 0], n)
    model = sr.RankLasso(0.01)
    expected = model.fit(X.repeat(weights, axis=0), y.repeat(weights)).coef_
    assert_allclose(model.fit(sparse.csr_array(X), y, weights).coef_, expected, atol=1e-5)
    model.set_params(warm_start=True).fit(X, -y)
    assert_allclose(model.fit(X, y, weights).coef_, expected, atol=1e-5)


def test_path_takes_few_steps_for_each_alpha():
    X, y = dummy_table(3000)
    model = sr.RankLasso(warm_start=True)
    steps = [model.set_params(alpha=a).fit(X, y).n_iter_ for a in np.geomspace(0.3, 1e-3, 10)]
    assert max(steps) <= 20


def test_a_crawling_smoothed_solver_hands_over():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((40, 120))[rng.integers(40, size=400)]
    y = np.maximum(X @ rng.standard_normal(120) + rng.standard_t(3, 400), 0).round()
    params = {"alpha": 0.003, "penalty": sr.penalties.ElasticNet()}
    expected = sr.RankLasso(solver="alm", **params).fit(X, y).objective_
    model = sr.RankLasso(max_iter=400, **params).fit(X, y)
    assert model.objective_ == pytest.approx(expected, rel=2e-6)


@pytest.mark.parametrize("tol", [1e-6, 1e-11])
def test_other_solvers_finish_what_smoothing_cannot(tol):
    rng = np.random.default_rng(0)
    X = (rng.random((600, 12)) < 0.2).astype(float)
    y = rng.poisson(1 + 2 * X[:, 0] + X[:, 1]).astype(float)
    model = sr.RankLasso(0.01, tol=tol, warm_start=True).fit(X, y)
    assert rank_gap(model, X, y, np.ones(600)) <= tol
    # With integer responses and dummies, the optimum is a vertex with whole coefficients.
    assert_array_equal(model.coef_.round(), [2, 1] + [0] * 10)
    assert_allclose(model.coef_, model.coef_.round(), rtol=100 * tol, atol=0)


@pytest.mark.usefixtures("smoothed_alone")
@pytest.mark.parametrize("weighted", [False, True])
def test_smoothed_solver_closes_large_clusters_of_ties(weighted):
    rng = np.random.default_rng(0)
    X = (rng.random((2000, 20)) < 0.1).astype(float)
    y = rng.poisson(1 + 3 * X[:, 0] + 2 * X[:, 1]).astype(float)
    weights = np.resize([1, 3, 2], 2000) if weighted else np.ones(2000)
    model = sr.RankLasso(warm_start=True)
    for alpha in (0.1, 0.03, 0.01):
        assert rank_gap(model.set_params(alpha=alpha).fit(X, y, weights), X, y, weights) <= 1e-6
        assert np.flatnonzero(model.coef_).tolist() == [0, 1]
