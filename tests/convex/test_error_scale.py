"""`scale_` against the errors on new rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import median_abs_deviation
from sklearn.base import clone
from sklearn.model_selection import cross_val_predict

import sklearn_rank as sr


def sample(n, p, seed):
    X = sr.datasets.make_toeplitz(n + 500, p, random_state=seed)[0]
    return X, X[:, :6].sum(axis=1) + np.random.default_rng([seed, 1]).standard_normal(n + 500)


@pytest.mark.parametrize(
    ("model", "p"),
    [
        (sr.RankLassoCV(alphas=8), 300),
        (sr.QuantileLassoCV(alphas=8), 300),
        (sr.SievedLassoCV(relax=True, scoring="r2", alphas=8), 300),
        (sr.RankLasso(0.25), 300),
        (sr.RankLasso(0.1), 300),
        (sr.RankLasso(0.3, relax=True), 300),
        (sr.RankLasso(penalty="scad"), 300),
        (sr.QuantileLasso(0.08), 300),
        (sr.SqrtLasso(0.05), 300),
        (sr.SqrtLasso(0.25, penalty="mcp"), 300),
        (sr.SqrtLasso(0.1, penalty="slope"), 300),
        (sr.SievedLasso(0.05), 300),
        (sr.SievedLasso(0.1, penalty=sr.penalties.ElasticNet()), 300),
        (sr.ConstrainedLasso(0), 300),
        (sr.QuantileLasso(0), 30),
        (sr.RankLasso(0), 30),
        (sr.SqrtLasso(0), 30),
    ],
    ids=repr,
)
def test_scale_is_that_of_the_errors_on_new_rows(model, p):
    results = []
    for seed in range(6):
        X, y = sample(60, p, seed)
        fit = clone(model).fit(X[:60], y[:60])
        scale = median_abs_deviation(y[60:] - fit.predict(X[60:]), scale="normal")
        results.append([fit.scale_ / scale, fit.flag_outliers(X[60:], y[60:]).mean()])
        assert fit.flag_outliers(X[60:], y[60:] + 10 * scale).all()
    ratio, flagged = np.mean(results, axis=0)
    assert 0.75 < ratio < 1.4
    assert flagged < 0.1


@pytest.mark.parametrize("scoring", [None, "r2"])
def test_search_takes_the_held_out_errors_of_its_alpha(scoring):
    X, y = (values[:60] for values in sample(60, 100, 0))
    search = sr.SqrtLassoCV(alphas=8, scoring=scoring).fit(X, y)
    errors = y - cross_val_predict(sr.SqrtLasso(search.alpha_), X, y)
    assert_allclose(search.scale_, median_abs_deviation(errors, scale="normal"), rtol=1e-3)


def test_repeated_rows_do_not_hide_interpolation():
    X, y = (values[:40].repeat(2, axis=0) for values in sample(40, 200, 0))
    assert sr.SqrtLasso(0.01).fit(X, y).scale_ > 0.7


def test_sorted_rows_do_not_inflate_the_scale_of_a_small_model():
    rng, x = np.random.default_rng(0), np.linspace(-1, 1, 300)
    y = 5 * x + 3 * x**2 + 0.1 * rng.standard_normal(300)
    search = sr.SqrtLassoCV().fit(x[:, None], y)
    residuals = y - search.predict(x[:, None])
    assert_allclose(search.scale_, median_abs_deviation(residuals, scale="normal"), rtol=0.03)
