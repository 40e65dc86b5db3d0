"""The quantile loss: its kernel, and agreement with scikit-learn."""

import cvxpy as cp
import numpy as np
import pytest
from cases import regression
from core.solver_choice import use_only
from numpy.testing import assert_allclose
from oracles import l1_objective, minimum, pinball_loss, recomputed_gap
from sklearn.linear_model import QuantileRegressor
from sklearn.model_selection import cross_val_score

from sklearn_rank import QuantileLasso, QuantileLassoCV, quantile_lasso_path
from sklearn_rank._core.losses.quantile import QuantileLoss
from sklearn_rank._core.solvers.simplex.simplex import QuantileSimplex
from sklearn_rank.datasets import make_toeplitz
from sklearn_rank.penalties import L1

QUANTILES = pytest.mark.parametrize("quantile", [0.1, 0.5, 0.9])


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("weighted", [True, False])
@pytest.mark.parametrize("step", [0.1, 30, 3000])
def test_prox_and_its_jacobian(step, weighted, centred):
    sqrt_weight = np.sqrt(np.resize([0.5, 1, 1.5], 24)) if weighted else np.ones(24)
    loss, point = (
        QuantileLoss(sqrt_weight, 0.3, centred),
        np.random.default_rng(0).standard_normal(24),
    )
    variable, intercept = cp.Variable(24), cp.Variable()
    errors = variable - centred * intercept * sqrt_weight
    value = sqrt_weight @ cp.maximum(0.3 * errors, -0.7 * errors) / 24
    for start in (sqrt_weight * point.round(), point):
        out, dual, jacobian = loss.prox_at(start, step)
        best = minimum(step * value + cp.sum_squares(variable - start) / 2)
        assert step * loss.value_at(out) + np.sum((out - start) ** 2) / 2 == pytest.approx(best)
        assert_allclose(out + step * dual, start, atol=1e-12)
        for each, at in [(dual, out), (loss.gradient_at(start), start)]:
            assert loss.gauge_at(each) <= 1 + 1e-12
            assert each @ at == pytest.approx(loss.value_at(at), abs=1e-12)
    moves = 1e-7 * np.eye(24)
    changes = [loss.prox_at(point + h, step)[0] - loss.prox_at(point - h, step)[0] for h in moves]
    assert_allclose(jacobian.toarray(), np.array(changes) / 2e-7, atol=1e-6)


@QUANTILES
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("kind", ["tall", "wide", "interpolating", "ties", "zeros", "unpenalised"])
def test_objective_matches_scikit_learn(kind, fit_intercept, quantile):
    X, y = regression(*((40, 100) if kind in ("wide", "interpolating") else (150, 10)))
    if kind == "ties":
        X, y = (X > 0).astype(float), y.round()
    if kind == "zeros":
        y = np.maximum(y - 1, 0)
    alpha = {"interpolating": 0.002, "unpenalised": 0}.get(kind, 0.02)
    params = {"alpha": alpha, "quantile": quantile, "fit_intercept": fit_intercept}
    peer = QuantileRegressor(**params).fit(X, y)
    best = pinball_loss(y - peer.predict(X), quantile) + alpha * np.abs(peer.coef_).sum()
    model = QuantileLasso(standardize=False, warm_start=True, **params).fit(X, y)
    assert l1_objective(model, X, y) == pytest.approx(best, rel=1e-6)
    assert model.objective_ == pytest.approx(best, rel=1e-6)
    if fit_intercept and alpha:
        assert recomputed_gap(model, X, y) <= 1.01e-6


@pytest.mark.parametrize("seed", range(40))
def test_simplex_alone_solves_degenerate_problems(seed, monkeypatch):
    use_only(monkeypatch, "quantile", QuantileSimplex)
    rng = np.random.default_rng(seed)
    n, p = rng.integers(3, 50), rng.integers(1, 70)
    X, y = rng.integers(0, 3, (n, p)).astype(float), rng.integers(0, 4, n).astype(float)
    X[:, -1] = X[:, 0]
    weights, rows = rng.choice([0, 1, 1, 1, 1, 1, 2.5], p), rng.integers(1, 4, n)
    quantile, positive, centred = rng.choice([0.05, 0.5, 0.75]), seed % 3 == 0, seed % 4 > 0
    params = {"quantile": quantile, "fit_intercept": centred, "standardize": False, "tol": 1e-9}
    penalty, alphas = L1(weights, positive), [0.1, 0.02, 0.001]
    path = quantile_lasso_path(X, y, alphas=alphas, sample_weight=rows, penalty=penalty, **params)
    coef, intercept = cp.Variable(p, nonneg=positive), cp.Variable()
    errors = y - X @ coef - centred * intercept
    loss = rows @ cp.maximum(quantile * errors, (quantile - 1) * errors) / rows.sum()
    for k, alpha in enumerate(path.alphas):
        objective = loss + alpha * weights @ cp.abs(coef)
        best = minimum(objective)
        coef.value, intercept.value = path.coefs[:, k], path.intercepts[k]
        assert objective.value == pytest.approx(best, abs=1e-8)


def test_nearly_collinear_columns_converge():
    rng = np.random.default_rng(0)
    X = np.vander(rng.random(120), 10)[:, :-1]
    y, basis = rng.standard_normal(120), np.linalg.qr(X - X.mean(axis=0))[0]
    peer = QuantileRegressor(quantile=0.8, alpha=0).fit(basis, y)
    best = pinball_loss(y - peer.predict(basis), 0.8)
    assert l1_objective(QuantileLasso(0, quantile=0.8).fit(X, y), X, y) == pytest.approx(best)


@QUANTILES
def test_gross_outliers_leave_the_coefficients(quantile):
    X, y = regression(200, 20)
    near, far = (
        QuantileLasso(quantile=quantile, tol=1e-9).fit(X, np.r_[size, -size, y[2:]])
        for size in (1e3, 1e12)
    )
    assert near.coef_.any()
    assert_allclose(far.coef_, near.coef_, atol=1e-6)
    assert far.objective_ == pytest.approx(l1_objective(far, X, np.r_[1e12, -1e12, y[2:]]))


def test_far_responses_that_a_feature_explains_are_fitted():
    X, y = regression(100, 3)
    X[:, 2] = np.arange(100) < 20
    model = QuantileLasso(1e-3).fit(X, y + 1e7 * X[:, 2])
    assert model.coef_[2] == pytest.approx(1e7, abs=2)


@pytest.mark.parametrize("quantile", [0.2, 0.5])
def test_automatic_level_is_the_simulated_quantile(quantile):
    X, y = regression(50, 30)
    draws = (quantile - (np.random.default_rng(0).random((20000, 50)) < quantile)) / 50
    largest = np.abs(draws @ (X - X.mean(axis=0)) / X.std(axis=0)).max(axis=1)
    model = QuantileLasso(quantile=quantile, n_draws=20000).fit(X, y)
    assert model.alpha_ == pytest.approx(1.1 * np.quantile(largest, 0.9), rel=0.02)


@pytest.mark.parametrize("penalty", ["l1", "scad"])
def test_a_feature_of_the_spread_is_selected_only_in_the_tails(penalty):
    X = make_toeplitz(600, 30, correlation=0, random_state=0)[0]
    y = 2 * X[:, 0] + np.exp(X[:, 1]) * np.random.default_rng(1).standard_normal(600)
    signs = [
        np.sign(QuantileLasso(quantile=q, penalty=penalty).fit(X, y).coef_[:2]).tolist()
        for q in (0.1, 0.5, 0.9)
    ]
    assert signs == [[1, -1], [1, 0], [1, 1]]


def test_search_scores_by_the_pinball_loss():
    X, y = regression(60, 8)
    search = QuantileLassoCV(quantile=0.77, alphas=[0.2, 0.03, 0.001], cv=3, tol=1e-9).fit(X, y)

    def score(model, X, y):
        return -pinball_loss(y - model.predict(X), 0.77)

    model = QuantileLasso(0.03, quantile=0.77, tol=1e-9)
    assert_allclose(search.cv_scores_[1], cross_val_score(model, X, y, cv=3, scoring=score), 1e-5)


@QUANTILES
def test_path_starts_where_the_first_feature_enters(quantile):
    X, y = regression(80, 10)
    path = quantile_lasso_path(X, y.round(), alphas=2, eps=0.99, quantile=quantile)
    assert not path.coefs[:, 0].any()
    assert path.coefs[:, 1].any()


@pytest.mark.parametrize("quantile", [0, 1, 50, "median"])
def test_bad_quantile(quantile):
    with pytest.raises(ValueError, match="quantile must be"):
        QuantileLasso(quantile=quantile).fit(*regression())
