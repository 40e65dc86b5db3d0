"""Tall tables: the smoothed rank solver, kept Hessians, and working sets that stay sparse."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from cases import dummy_table
from numpy.testing import assert_allclose, assert_array_equal
from oracles import CONVEX_PENALTIES, N_FEATURES, conic_loss, minimum, rank_gap, sorted_rank_loss
from scipy import sparse
from threadpoolctl import threadpool_limits

import sklearn_rank as sr
from sklearn_rank._data.design import Design
from sklearn_rank._data.sources import DenseSource, SparseSource
from sklearn_rank._losses import solver_plans
from sklearn_rank._losses.rank import RankDatafit
from sklearn_rank._utils.statistics import Rows


@pytest.fixture
def smoothed_alone(monkeypatch):
    """No other solver is left to hide a failure."""
    plan = solver_plans.RANK
    alone = plan._replace(relays=plan.relays | {"auto": ()}, when_warm=plan.when_warm[:1])
    monkeypatch.setattr(RankDatafit, "solvers", alone)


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


def test_path_takes_few_steps_a_level():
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


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize("form", ["C", "F", "standardised", "float32", "sparse"])
def test_sparse_columns_equal_dense_ones(form, centred, weighted):
    X, y = dummy_table(700)
    X = {
        "F": np.asfortranarray(X),
        "standardised": (X - X.mean(axis=0)) / X.std(axis=0),
        "float32": X.astype("f4"),
    }.get(form, X)
    rows = Rows(700, np.resize([1.0, 0, 2.5], 700) if weighted else None)
    source = SparseSource(sparse.csr_array(X)) if form == "sparse" else DenseSource(X)
    design = Design.build(source, rows, centred, True)
    index = np.arange(1, len(design.usable), dtype=np.intp)
    held = design.held_columns(index)
    lines = ((X - design.centre)[rows.index][:, design.usable] * design.inv_scale).T[
        index
    ] * rows.sqrt_weight
    assert held.n_dense < 0.6 * len(index)
    assert_allclose(held.toarray(), lines, atol=1e-12)
    assert_allclose(held.products(y[rows.index]), lines @ y[rows.index], atol=1e-9)
    assert_allclose(held.norms(), np.linalg.norm(lines, axis=1))


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("container", [np.asarray, sparse.csc_array])
@pytest.mark.parametrize("n_classes", [2, 4])
def test_logistic_path_on_dummies_agrees_with_cvxpy(n_classes, container):
    X, y = dummy_table(450, 16)
    labels = np.argsort(np.argsort(y)) * n_classes // 450
    path = sr.sieved_logistic_path(container(X), labels, alphas=6, eps=0.01)
    n_outputs, name = (1, "logistic") if n_classes == 2 else (n_classes, "multinomial")
    b, intercept = cp.Variable((16, n_outputs)), cp.Variable((1, n_outputs))
    objective = conic_loss(name, labels, X @ b + np.ones((450, 1)) @ intercept, np.ones(450))
    objective += path.alphas[-1] * cp.sum(cp.abs(b))
    best = minimum(objective)
    b.value = np.atleast_2d(path.coefs[..., -1]).T
    intercept.value = np.atleast_2d(path.intercepts[..., -1])
    assert objective.value == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("path", [sr.sieved_lasso_path, sr.sieved_logistic_path])
def test_thousands_of_selected_features_stay_sparse(path):
    rng = np.random.default_rng(0)
    X = sparse.csc_array(sparse.random(4000, 6000, 0.002, random_state=0))
    y = X @ rng.standard_normal(6000) > 0
    tracemalloc.start()
    alphas, coefs, intercepts, _ = path(X, y, alphas=5, eps=0.05)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    n_selected = np.count_nonzero(coefs[:, -1])
    assert n_selected > 1500
    assert peak < 0.5 * 8 * 4000 * n_selected
    fit = X @ coefs[:, -1] + intercepts[-1]
    errors = y - (fit if path is sr.sieved_lasso_path else 1 / (1 + np.exp(-fit)))
    assert np.abs(errors @ X / 4000).max() == pytest.approx(alphas[-1], rel=1e-2)


@pytest.mark.parametrize("model", [sr.RankLasso(0.002), sr.SievedLogisticRegression(0.001)])
def test_threads_do_not_change_a_tall_fit(model):
    X = np.random.default_rng(0).standard_normal((30000, 110))
    y = (X.sum(axis=1) + 10 * np.cos(np.arange(30000))) / 10
    y = y if isinstance(model, sr.RankLasso) else y > 0
    with threadpool_limits(1):
        serial = model.fit(X, y).coef_
    assert_array_equal(model.fit(X, y).coef_, serial)


@pytest.mark.parametrize("solver", ["auto", "alm"])
@pytest.mark.parametrize("name", ["l1", "sparse_group", "slope", "fused"])
@pytest.mark.parametrize("n", [90, 500])
def test_no_coefficient_has_the_size_of_rounding(n, name, solver):
    rng = np.random.default_rng(1)
    X = (rng.random((n, N_FEATURES)) < 0.3).astype(float)
    y = rng.poisson(2 + 4 * X[:, 0]) * 1e-9
    for alpha in (0.3, 0.12):
        model = sr.RankLasso(alpha, penalty=CONVEX_PENALTIES[name][0], solver=solver).fit(X, y)
        assert np.all((model.coef_ == 0) | (np.abs(model.coef_) > 1e-5 * y.std()))
