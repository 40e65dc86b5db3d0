"""The simplex and active-set methods on their own, with no other solver to hide a failure."""

import cvxpy as cp
import numpy as np
import pytest
from cases import regression
from oracles import conic_loss, minimum, rank_loss, rank_optimum

import sklearn_rank as sr
from sklearn_rank._convex.families import solver_plans
from sklearn_rank._core.solvers.active_set import ActiveSet
from sklearn_rank._core.solvers.simplex import Simplex
from sklearn_rank.penalties import L1

PATHS = {"rank": sr.rank_lasso_path, "sqrt": sr.sqrt_lasso_path, "squares": sr.sieved_lasso_path}
# The last level makes the wide fits interpolate.
ALPHAS = [0.3, 0.2, 0.1, 0.03, 0.003]
SHAPES = {"tall": (40, 8), "wide": (24, 60)}


def assert_rank_path_agrees_with_highs(X, y):
    path = sr.rank_lasso_path(X, y, alphas=ALPHAS)
    for alpha, coef in zip(ALPHAS, path.coefs.T, strict=True):
        value = rank_loss(y - X @ coef) + alpha * X.std(axis=0) @ np.abs(coef)
        assert value == pytest.approx(rank_optimum(X, y, alpha), rel=1e-6)


@pytest.fixture
def alone(monkeypatch):
    monkeypatch.setitem(solver_plans.RANK.relays, "auto", (Simplex,))
    monkeypatch.setitem(solver_plans.RADIAL.relays, "auto", (ActiveSet,))


@pytest.mark.usefixtures("alone")
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("twist", ["plain", "duplicate columns", "duplicate rows"])
def test_simplex_reaches_the_vertex_that_highs_finds(shape, twist):
    X, y = regression(*SHAPES[shape])
    if twist == "duplicate columns":
        X = np.column_stack([X, -X[:, :5]])
    if twist == "duplicate rows":
        X, y = np.r_[X, X[:6]], np.r_[y, y[:6]]
    assert_rank_path_agrees_with_highs(X, y)


@pytest.mark.usefixtures("alone")
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("twist", ["plain", "positive", "some free"])
@pytest.mark.parametrize("loss", PATHS)
def test_weighted_path_agrees_with_cvxpy(loss, twist, shape):
    n, p = SHAPES[shape]
    X, y = regression(n, p, correlation=0.9)
    X = np.column_stack([X, X[:, :2]]) * np.geomspace(0.3, 3, p + 2)
    weights = np.resize([1.0, 2.5, 0, 4], n)
    prices = np.linspace(0.5, 2, p + 2) * (np.arange(p + 2) % 7 > 0 if twist == "some free" else 1)
    penalty = L1(prices, positive=twist == "positive")
    path = PATHS[loss](
        X, y, alphas=ALPHAS, penalty=penalty, standardize=False, sample_weight=weights
    )
    b, intercept = cp.Variable(p + 2, nonneg=penalty.positive), cp.Variable()
    errors = conic_loss(loss, y, (X @ b + intercept)[:, None], weights)
    for k in (1, 3, 4):
        objective = errors + ALPHAS[k] * prices @ cp.abs(b)
        best = minimum(objective)
        b.value, intercept.value = path.coefs[:, k], path.intercepts[k]
        assert objective.value == pytest.approx(best, rel=1e-6)


def test_newton_takes_over_where_pivots_stall_on_ties():
    X, y = regression(40, 30)
    X, y = (X > 0).astype(float), np.sign(y.round())
    assert_rank_path_agrees_with_highs(X, y)


def test_warm_start_after_the_data_change():
    model = sr.RankLasso(0.05, warm_start=True)
    for seed in range(3):
        X, y = regression(30, 40, seed)
        assert model.fit(X, y).objective_ == pytest.approx(rank_optimum(X, y, 0.05), rel=1e-6)
