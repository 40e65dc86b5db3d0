"""Paths and cross-validation."""

import numpy as np
import pytest
from cases import ESTIMATOR_TYPES, fitted, name_of, quick, regression, target
from numpy.testing import assert_allclose
from oracles import CONVEX_PENALTIES, N_FEATURES, rank_loss, recomputed_gap
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, LeaveOneOut

import sklearn_rank as sr
from sklearn_rank.metrics import rank_dispersion_scorer

FAMILIES = {
    "rank": (sr.RankLasso, sr.rank_lasso_path, sr.RankLassoCV, rank_dispersion_scorer),
    "sqrt": (sr.SqrtLasso, sr.sqrt_lasso_path, sr.SqrtLassoCV, "neg_root_mean_squared_error"),
    "squares": (sr.SievedLasso, sr.sieved_lasso_path, sr.SievedLassoCV, "neg_mean_squared_error"),
    "logistic": (
        sr.SievedLogisticRegression,
        sr.sieved_logistic_path,
        sr.SievedLogisticRegressionCV,
        "neg_log_loss",
    ),
}
SEARCHES = [each for each in ESTIMATOR_TYPES if each.__name__.endswith("CV")]


@pytest.mark.parametrize("name", ["l1", "weighted", "elastic", "group", "slope", "fused"])
@pytest.mark.parametrize("family", FAMILIES)
def test_path_starts_at_the_least_zero_level_and_equals_single_fits(family, name):
    model_type, path_function, *_ = FAMILIES[family]
    model = model_type(penalty=CONVEX_PENALTIES[name][0])
    X, y = regression(70, N_FEATURES)
    y = target(model, y.round())
    path = path_function(X, y, alphas=5, eps=0.05, penalty=model.penalty)
    assert path.coefs.shape == (N_FEATURES, 5)
    assert path.gaps.max() <= 1e-6
    penalised = model.penalty._kernel(N_FEATURES).correlation_limits() > 0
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


@pytest.mark.parametrize("family", ["rank", "sqrt"])
def test_wide_path_is_certified_and_stops_before_interpolating(family):
    model_type, path_function, *_ = FAMILIES[family]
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


@pytest.mark.parametrize("family", FAMILIES)
def test_grid_is_not_set_by_rounding_errors(family):
    X, y = np.tile([[0.1], [0.7], [0.3]], (4, 1)), np.repeat([0, 1, 0, 1], 3)
    path = FAMILIES[family][1](X, y, alphas=3)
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


@pytest.mark.parametrize("family", FAMILIES)
def test_search_equals_grid_search(family):
    model_type, _, search_type, scoring = FAMILIES[family]
    X, y = regression()
    y = target(model_type(), y)
    search = search_type(alphas=6, eps=0.03, cv=KFold(3)).fit(X, y)
    grid = GridSearchCV(model_type(), {"alpha": search.alphas_}, cv=KFold(3), scoring=scoring)
    results = grid.fit(X, y).cv_results_
    expected = np.transpose([results[f"split{k}_test_score"] for k in range(3)])
    assert_allclose(search.cv_scores_, expected, rtol=1e-5)
    assert search.alpha_ == grid.best_params_["alpha"]
    assert_allclose(search.coef_, grid.best_estimator_.coef_)
    assert_allclose(search.set_params(scoring=scoring).fit(X, y).cv_scores_, expected, rtol=1e-5)


@pytest.mark.parametrize("search_type", SEARCHES, ids=name_of)
def test_one_standard_error_rule_with_groups(search_type, capsys):
    model = quick(search_type, alphas=10, cv=GroupKFold(4), rule="1se", verbose=1)
    model = fitted(model, *regression(), groups=np.arange(60) // 5)
    mean, error = model.cv_scores_.mean(axis=1), model.cv_scores_.std(axis=1, ddof=1) / 2
    assert model.alpha_ == model.alphas_[mean >= mean.max() - error[mean.argmax()]].max()
    assert "] 4/4\n" in capsys.readouterr().out


def test_leave_one_out_and_generated_folds():
    X, y = regression(20, 4)
    assert sr.RankLassoCV(alphas=5, cv=LeaveOneOut()).fit(X, y).coef_[0] > 1
    model = sr.RankLassoCV(alphas=[9.0], cv=KFold(2).split(X), n_jobs=2).fit(X, y)
    assert_allclose(model.cv_scores_[0], [-rank_loss(y[:10]), -rank_loss(y[10:])])


def test_class_missing_from_a_training_fold():
    X, y = regression()
    labels = np.where(np.arange(60) < 3, 2, y > 0)
    model = sr.SievedLogisticRegressionCV(alphas=4, cv=KFold(3)).fit(X, labels)
    assert np.isfinite(model.cv_scores_).all()
    assert model.score(X, labels) > 0.8
