"""The simplex and active-set methods on their own, with no other solver to hide a failure."""

import cvxpy as cp
import numpy as np
import pytest
from cases import regression
from core.solver_choice import use_only
from numpy.testing import assert_allclose
from oracles import conic_loss, minimum, rank_loss, rank_optimum

import sklearn_rank as sr
from sklearn_rank._core.solvers.proximal_newton.gram_solver import GramSolver
from sklearn_rank._core.solvers.simplex.simplex import Simplex
from sklearn_rank.penalties import L1

PATHS = {"rank": sr.rank_lasso_path, "sqrt": sr.sqrt_lasso_path, "squares": sr.sieved_lasso_path}
# The last alpha makes the wide fits interpolate.
ALPHAS = [0.3, 0.2, 0.1, 0.03, 0.003]
SHAPES = {"tall": (40, 8), "wide": (24, 60)}


def assert_rank_path_agrees_with_highs(X, y):
    path = sr.rank_lasso_path(X, y, alphas=ALPHAS)
    for alpha, coef in zip(ALPHAS, path.coefs.T, strict=True):
        value = rank_loss(y - X @ coef) + alpha * X.std(axis=0) @ np.abs(coef)
        assert value == pytest.approx(rank_optimum(X, y, alpha), rel=1e-6)


@pytest.fixture
def alone(monkeypatch):
    use_only(monkeypatch, "rank", Simplex)
    use_only(monkeypatch, "sqrt", GramSolver)
    use_only(monkeypatch, "squares", GramSolver)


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
    penalty_weights = np.linspace(0.5, 2, p + 2) * (
        np.arange(p + 2) % 7 > 0 if twist == "some free" else 1
    )
    penalty = L1(penalty_weights, positive=twist == "positive")
    path = PATHS[loss](
        X, y, alphas=ALPHAS, penalty=penalty, standardize=False, sample_weight=weights
    )
    b, intercept = cp.Variable(p + 2, nonneg=penalty.positive), cp.Variable()
    errors = conic_loss(loss, y, (X @ b + intercept)[:, None], weights)
    for k in (1, 3, 4):
        objective = errors + ALPHAS[k] * penalty_weights @ cp.abs(b)
        best = minimum(objective)
        b.value, intercept.value = path.coefs[:, k], path.intercepts[k]
        assert objective.value == pytest.approx(best, rel=1e-6)


def tied(kind):
    """Return data on which many residuals coincide at every vertex."""
    X, y = regression(36, 50 if kind == "wide dummies" else 8)
    if kind == "noiseless":
        return X, X[:, :3].sum(axis=1)
    if kind == "mostly zeros":
        return X, np.maximum(y - np.quantile(y, 0.75), 0)
    if kind == "factors":
        return np.c_[np.eye(4)[np.arange(36) % 4], np.eye(3)[np.arange(36) % 3]], y.round()
    return (X > 0).astype(float), np.sign(y.round())


@pytest.mark.usefixtures("alone")
@pytest.mark.parametrize(
    "kind", ["dummies", "wide dummies", "factors", "mostly zeros", "noiseless"]
)
def test_ties_do_not_stall_the_simplex(kind):
    assert_rank_path_agrees_with_highs(*tied(kind))


@pytest.mark.usefixtures("alone")
def test_the_simplex_leaves_no_trace_of_its_jitter():
    X, y = tied("noiseless")
    path = sr.rank_lasso_path(X, y, alphas=[0.1, 0.01])
    assert_allclose(path.coefs[:3], 1, rtol=1e-13)
    assert not path.coefs[3:].any()


@pytest.mark.parametrize(
    ("method", "loss", "model", "cause"),
    [
        (Simplex, "sqrt", sr.SqrtLasso(0.01), "cannot solve SqrtLoss"),
        (Simplex, "rank", sr.RankLasso(0.01, penalty="slope"), "cannot solve RankLoss with"),
        (GramSolver, "rank", sr.RankLasso(0.01), "cannot solve RankLoss"),
    ],
)
def test_a_solver_refuses_what_it_cannot_solve(monkeypatch, method, loss, model, cause):
    use_only(monkeypatch, loss, method)
    with pytest.raises(TypeError, match=cause):
        model.fit(*regression(30, 12))


def test_warm_start_after_the_data_change():
    model = sr.RankLasso(0.05, warm_start=True)
    for seed in range(3):
        X, y = regression(30, 40, seed)
        assert model.fit(X, y).objective_ == pytest.approx(rank_optimum(X, y, 0.05), rel=1e-6)


@pytest.mark.parametrize(
    ("estimator", "method"), [(sr.RankLasso, "Simplex"), (sr.QuantileLasso, "QuantileSimplex")]
)
def test_a_warm_start_on_few_rows_uses_the_simplex_method(estimator, method):
    X, y = regression(60, 12)
    model = estimator(0.05, warm_start=True).fit(X, y).set_params(alpha=0.02).fit(X, y)
    assert model.solver_stats_["solvers"] == (method,)
    assert model.objective_ == pytest.approx(estimator(0.02).fit(X, y).objective_, rel=1e-6)
