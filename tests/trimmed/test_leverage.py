"""Resistance of the rank loss to outliers in X."""

import dask.array as da
import numpy as np
import pytest
from cases import real_data, regression
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import config_context
from sklearn.metrics import make_scorer, mean_absolute_error

from sklearn_rank import RankLasso, RankLassoCV, rank_lasso_path
from sklearn_rank._data.leverage import robust_distances
from sklearn_rank.inference import confidence_intervals
from sklearn_rank.penalties import L1


def resisting(X, y, sample_weight=None, alpha=0.05, **params):
    return RankLasso(alpha, resist_leverage=True, **params).fit(X, y, sample_weight)


def spoilt(n, p, columns, size=50):
    X, y = regression(n, p)
    X[: n // 10, columns] += size
    y[: n // 10] -= 20
    return X, y


@pytest.mark.parametrize("size", [50, 1e12])
@pytest.mark.parametrize("columns", [slice(None), 0], ids=["all", "one"])
@pytest.mark.parametrize("p", [5, 300])
def test_fit_is_near_that_of_the_clean_rows(p, columns, size):
    X, y = spoilt(150, p, columns, size)
    clean = RankLasso(0.1).fit(X[15:], y[15:]).coef_
    assert np.linalg.norm(resisting(X, y, alpha=0.1).coef_ - clean) < 0.15
    assert np.linalg.norm(RankLasso(0.1).fit(X, y).coef_ - clean) > 1


def test_published_leverage_points():
    X, y = real_data("robustbase", "hbk")
    model = resisting(X, y, alpha=0)
    # Rows 11 to 14 are as remote as the first ten, but they fit.
    assert np.flatnonzero(model.leverage_weights_ < 0.5).tolist() == list(range(10))
    assert np.flatnonzero(np.abs(y - model.predict(X)) > 5).tolist() == list(range(10))
    stars = resisting(*real_data("robustbase", "starsCYG"), alpha=0)
    assert np.flatnonzero(stars.leverage_weights_ < 0.5).tolist() == [10, 19, 29, 33]
    assert stars.coef_[0] > 2


def test_rows_that_only_break_a_correlation_are_remote():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 1)) + 0.1 * rng.standard_normal((200, 3))
    X[:10] = [1.5, -1.5, 0]
    distances, cutoff = robust_distances(np.c_[X, X[:, 2]])
    assert (distances[:10] > 2 * cutoff).all()
    assert np.mean(distances[10:] > cutoff) < 0.05


def test_dummies_are_never_remote_but_a_wild_count_is():
    rng = np.random.default_rng(0)
    X, y = (rng.random((100, 30)) < np.linspace(0.01, 0.9, 30)) * 1.0, rng.standard_normal(100)
    assert (resisting(X, y).leverage_weights_ == 1).all()
    X[7, 8], y = 500, y + 3 * X[:, 8]
    for form in (np.array, sparse.csr_array):
        assert np.flatnonzero(resisting(form(X), y).leverage_weights_ < 1).tolist() == [7]


def test_weights_depend_on_neither_units_nor_format():
    X, y = spoilt(80, 6, 0, 8)
    X[:, 4] *= X[:, 5] > 0.5
    expected = resisting(X, y).leverage_weights_
    assert expected[:8].max() < 0.5
    for other in ((X + 100) * np.geomspace(1e-8, 1e8, 6), sparse.csc_array(X), da.from_array(X)):
        assert_allclose(resisting(other, y).leverage_weights_, expected, rtol=1e-6)
    left_out = resisting(X, y, penalty=L1({0: np.inf})).leverage_weights_
    assert_array_equal(left_out, resisting(X[:, 1:], y).leverage_weights_)


def test_integer_weights_are_repeated_rows():
    X, y = spoilt(80, 4, 0, 6)
    counts = np.resize([2, 0, 1, 3], 80)
    repeated = resisting(X.repeat(counts, axis=0), y.repeat(counts), tol=1e-10)
    assert_allclose(resisting(X, y, counts, tol=1e-10).coef_, repeated.coef_, atol=1e-6)


@pytest.mark.parametrize("scoring", [None, "neg_mean_absolute_error"])
def test_search_path_and_intervals_resist_too(scoring):
    X, y = spoilt(150, 8, slice(None))
    search = RankLassoCV(alphas=8, scoring=scoring, resist_leverage=True).fit(X, y)
    path = rank_lasso_path(X, y, alphas=[0.01], resist_leverage=True)
    estimate = confidence_intervals(search, X, y).estimate
    for coef in (search.coef_, path.coefs[:, 0], estimate):
        assert_allclose(coef[:4], [2, -1.5, 1, 0], atol=0.25)
    assert not hasattr(search.set_params(resist_leverage=False).fit(X, y), "leverage_weights_")


@pytest.mark.parametrize(("n", "p"), [(200, 5), (200, 30), (120, 300)])
def test_weight_depends_on_distance_and_residual_together(n, p):
    results = []
    for seed in range(5):
        rng, m = np.random.default_rng(seed), n // 10
        X, noise = rng.standard_normal((n, p)), rng.standard_normal(n)
        X[:m, 0] = 4 + 0.3 * rng.standard_normal(m)
        y = np.where(np.arange(n) < m, -8, 2 * X[:, 0]) + noise
        bad = resisting(X, y, alpha="auto", relax=True)
        X[:m, 0] += 6
        good = resisting(X, 2 * X[:, 0] + noise).leverage_weights_[:m]
        results.append([bad.coef_[0], bad.leverage_weights_[m:].mean(), good.mean()])
    slope, of_clean_rows, of_remote_rows_that_fit = np.mean(results, axis=0)
    assert slope == pytest.approx(2, abs=0.15)
    assert of_clean_rows > 0.98
    # They lie together, so they lose their weight together when the trimmed fit errs by chance.
    assert of_remote_rows_that_fit > 0.8


def test_wide_fit_does_not_vouch_for_columns_that_it_leaves_out():
    X, y = regression(100, 200)
    X[:10, 5:] *= 20
    assert np.median(resisting(X, y).leverage_weights_[:10]) < 0.01


@pytest.mark.parametrize("weighted", [False, True])
def test_scorer_gets_the_weights_under_metadata_routing(weighted):
    X, y = spoilt(100, 5, 0)
    weights = np.resize([1.0, 2, 3], 100) if weighted else None
    scorer = make_scorer(mean_absolute_error, greater_is_better=False)
    search = RankLassoCV(alphas=6, scoring=scorer, resist_leverage=True)
    expected = search.fit(X, y, weights).cv_scores_
    assert search.coef_[0] == pytest.approx(2, abs=0.3)
    with config_context(enable_metadata_routing=True):
        if weighted:
            scorer.set_score_request(sample_weight=True)
        assert_allclose(search.fit(X, y, weights).cv_scores_, expected)


@pytest.mark.filterwarnings("ignore:Ties in y")
@pytest.mark.parametrize("n", [2, 3, 5, 40])
def test_tiny_constant_and_exact_data(n):
    X = np.random.default_rng(0).standard_normal((n, 2))
    X[0, 0] = 30
    assert not resisting(X, np.ones(n)).coef_.any()
    exact = resisting(X, 2 * X[:, 0], alpha=0.01)
    assert exact.coef_[0] == pytest.approx(2, rel=1e-4) or n == 2
    assert exact.leverage_weights_[0] == 1 or n < 40
