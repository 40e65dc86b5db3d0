"""Paths, and the ends of their grids."""

from functools import partial

import numpy as np
import pytest
from cases import regression, target
from numpy.testing import assert_allclose
from oracles import CONVEX_PENALTIES, N_FEATURES, recomputed_gap
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

import sklearn_rank as sr
from sklearn_rank._convex.alpha import grid
from sklearn_rank._convex.problem import ConvexProblem

FAMILIES = {
    "rank": (sr.RankLasso, sr.rank_lasso_path),
    "sqrt": (sr.SqrtLasso, sr.sqrt_lasso_path),
    "squares": (sr.SievedLasso, sr.sieved_lasso_path),
    "logistic": (sr.SievedLogisticRegression, sr.sieved_logistic_path),
}


@pytest.mark.parametrize("name", ["l1", "weighted", "elastic", "group", "slope", "fused"])
@pytest.mark.parametrize("loss", FAMILIES)
def test_path_starts_at_the_least_zero_alpha_and_equals_single_fits(loss, name):
    model_type, path_function = FAMILIES[loss]
    model = model_type(penalty=CONVEX_PENALTIES[name][0])
    X, y = regression(70, N_FEATURES)
    y = target(model, y.round())
    path = path_function(X, y, alphas=5, eps=0.05, penalty=model.penalty)
    assert path.coefs.shape == (N_FEATURES, 5)
    assert path.gaps.max() <= 1e-6
    penalised = model.penalty._compile(N_FEATURES).correlation_limits() > 0
    assert not path.coefs[penalised, 0].any()
    model.set_params(alpha=0.995 * path.alphas[0], tol=1e-10)
    assert model.fit(X, y).coef_.ravel()[penalised].any()
    for alpha, coef, intercept in zip(
        path.alphas[1:], path.coefs.T[1:], path.intercepts[1:], strict=True
    ):
        model.set_params(alpha=alpha).fit(X, y)
        assert_allclose(
            np.append(coef, intercept), np.append(model.coef_, model.intercept_), atol=1e-4
        )


@pytest.mark.parametrize("loss", ["rank", "sqrt"])
def test_wide_path_is_certified_and_stops_before_interpolating(loss):
    model_type, path_function = FAMILIES[loss]
    X, y = regression(80, 400)
    path = path_function(X, y)
    assert 30 <= np.count_nonzero(path.coefs[:, -1]) < 79
    for k in (10, 20, 29):
        model = model_type(path.alphas[k], warm_start=True).fit(X, y)
        model.coef_, model.intercept_ = path.coefs[:, k], path.intercepts[k]
        assert recomputed_gap(model, X, y) <= 2e-6


@pytest.mark.parametrize("seed", range(12))
def test_wide_grid_ignores_repeated_rows_and_the_order_of_columns(seed):
    X, y = regression(30 + 7 * seed, 200, seed)
    weights = np.random.default_rng(seed).integers(0, 5, len(y))
    weighted = sr.sqrt_lasso_path(sparse.csr_array(X[:, ::-1]), y, alphas=2, sample_weight=weights)
    repeated = sr.sqrt_lasso_path(X.repeat(weights, axis=0), y.repeat(weights), alphas=2)
    assert_allclose(weighted.alphas, repeated.alphas, rtol=1e-9)


@pytest.mark.parametrize("loss", FAMILIES)
def test_grid_is_not_set_by_rounding_errors(loss):
    X, y = np.tile([[0.1], [0.7], [0.3]], (4, 1)), np.repeat([0, 1, 0, 1], 3)
    path = FAMILIES[loss][1](X, y, alphas=3)
    assert path.alphas[0] == 1
    assert not path.coefs.any()


def test_multinomial_path_has_a_class_axis():
    X, y = regression()
    path = sr.sieved_logistic_path(X, np.digitize(y, [-1, 1]), alphas=[0.01, 0.1])
    assert path.alphas.tolist() == [0.1, 0.01]
    assert (path.coefs.shape, path.intercepts.shape) == ((3, 12, 2), (3, 2))


def test_nonconvex_and_relaxed_paths_equal_single_fits():
    X, y = regression()
    for params in ({"penalty": "scad"}, {"relax": True}):
        path = sr.rank_lasso_path(X, y, alphas=[0.5, 0.3, 0.15], **params)
        assert_allclose(path.coefs[:, -1], sr.RankLasso(0.15, **params).fit(X, y).coef_, atol=1e-6)


def test_path_warns_once_and_shows_progress(capsys):
    with pytest.warns(ConvergenceWarning, match="in 2 of 3 fits") as caught:
        sr.rank_lasso_path(*regression(), alphas=3, max_iter=1, verbose=1)
    assert len(caught) == 1
    assert capsys.readouterr().out.endswith("] 3/3\n")


@pytest.mark.parametrize("n", [200, 2000])
def test_path_of_heavily_tied_responses_starts_empty_and_fills(n):
    X, y = regression(n, 8)
    path = sr.rank_lasso_path(X, np.maximum(y, 0).round(), alphas=6)
    assert not path.coefs[:, 0].any()
    assert path.coefs[:, 1].any()


def with_adaptive_weights(largest, power):
    rng = np.random.default_rng(0)
    X, coef = rng.standard_normal((150, 6)), np.array([largest, 2, 1, 0, 0, 0])
    y = X @ coef + rng.standard_normal(150)
    return X, y, coef, np.abs(np.linalg.lstsq(X, y, rcond=None)[0]) ** -power


@pytest.mark.parametrize(
    "penalty_type",
    [
        sr.penalties.L1,
        sr.penalties.MCP,
        sr.penalties.ElasticNet,
        partial(sr.penalties.ElasticNet, 0),
        partial(sr.penalties.SparseGroup, np.arange(6)),
        partial(sr.penalties.Exclusive, np.arange(6) % 3),
    ],
    ids=["l1", "mcp", "net", "ridge", "group", "exclusive"],
)
@pytest.mark.parametrize(
    ("search_type", "path_function", "largest", "power"),
    [
        (sr.RankLassoCV, sr.rank_lasso_path, 2000, 1.0),
        (sr.SqrtLassoCV, sr.sqrt_lasso_path, 2000, 2.0),
        (sr.SievedLassoCV, sr.sieved_lasso_path, 1e6, 1.0),
    ],
)
def test_default_grid_reaches_heavily_weighted_features(
    search_type, path_function, largest, power, penalty_type
):
    X, y, coef, weights = with_adaptive_weights(largest, power)
    penalty = penalty_type(weights=weights)
    path = path_function(X, y, alphas=8, penalty=penalty)
    assert np.abs(path.coefs[:, -1] - coef).max() < 0.4
    search = search_type(alphas=8, cv=3, penalty=penalty).fit(X, y)
    assert np.abs(search.coef_ - coef).max() < 0.4
    assert len(search.alphas_) == 8


def test_grid_is_not_stretched_for_noise_with_huge_weights():
    X, y, _, _ = with_adaptive_weights(3, 1.0)
    alphas = sr.rank_lasso_path(X, y, penalty=sr.penalties.L1([1, 1, 1, 1e12, 1e12, 1e12])).alphas
    assert alphas[-1] == pytest.approx(1e-3 * alphas[0])


@pytest.mark.parametrize("penalty", ["l1", "slope"])
@pytest.mark.parametrize("model_type", [sr.RankLasso, sr.SqrtLasso, sr.SievedLasso])
def test_only_a_wide_fit_at_a_small_alpha_walks_down_a_path(monkeypatch, model_type, penalty):
    alphas, solve = [], ConvexProblem.solve_convex

    def recorded(problem, alpha, *arguments):
        alphas.append(alpha)
        return solve(problem, alpha, *arguments)

    def fit(alpha, X, y):
        alphas.clear()
        model = model_type(alpha, penalty=penalty)
        return model._task(model._check(X, y, None)).fit(alpha)

    monkeypatch.setattr(ConvexProblem, "solve_convex", recorded)
    wide = regression(30, 80)
    for alpha, data in [(0.2, wide), (1e-3, regression(80, 30))]:
        fit(alpha, *data)
        assert alphas == [alpha]
    walked = fit(1e-3, *wide)
    assert len(alphas) > 5
    monkeypatch.setattr(grid, "_SMALL_ALPHA", 0)
    assert walked.objective == pytest.approx(fit(1e-3, *wide).objective, rel=1e-6)


def test_relaxed_path_of_separable_classes_equals_single_fits():
    X, y = regression(30, 60)
    path = sr.sieved_logistic_path(X, y > 0, alphas=[0.05, 0.049, 0.02], relax=True)
    for alpha, coef in zip(path.alphas, path.coefs.T, strict=True):
        single = sr.SievedLogisticRegression(alpha, relax=True).fit(X, y > 0).coef_[0]
        assert np.corrcoef(coef, single)[0, 1] > 0.99
