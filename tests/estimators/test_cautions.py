"""Warnings for fits that are optimal, but are spoilt by ties in y."""

import numpy as np
import pytest
from cases import ESTIMATOR_TYPES, fitted, name_of, quick, regression

import sklearn_rank as sr

ALL = [quick(each, standardize=True) for each in ESTIMATOR_TYPES]
ROBUST = [
    model for model in ALL if name_of(model).startswith(("RankLasso", "SparseLTS", "Quantile"))
]


def each(models):
    return pytest.mark.parametrize("model", models, ids=name_of)


def mostly_zero(n=200):
    X, y = regression(n, 5, noise_scale=3)
    return X, np.maximum(y - np.quantile(y, 0.8), 0)


@each([*ROBUST, sr.RankLasso(0), sr.SparseLTS(0), sr.RankLasso(penalty="scad")])
def test_mostly_tied_response_warns_with_a_remedy(model):
    X, y = mostly_zero()
    with pytest.warns(UserWarning, match="Ties in y: 80% .* equal 0,.*QuantileLasso at a higher"):
        assert not fitted(model, X, y).coef_.any()


def test_remedy_for_ties_works_on_either_side():
    X, y = mostly_zero(400)
    assert sr.QuantileLasso(quantile=0.9).fit(X, y).coef_[0] > 0
    with pytest.warns(UserWarning, match="equal 7,.*at a lower quantile"):
        sr.rank_lasso_path(X, 7 - y, alphas=3)


def test_ties_without_a_majority_warn_if_they_empty_the_fit():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((2000, 2))
    y = np.digitize(0.2 * X[:, 0] + rng.standard_normal(2000), [-0.45, 0.45])
    with pytest.warns(UserWarning, match=r"Ties in y: 3\d%.*selects no feature"):
        sr.RankLasso().fit(X, y)


def test_ties_that_do_no_harm_do_not_warn():
    X, y = mostly_zero()
    assert not sr.RankLasso(10).fit(X, y).coef_.any()
    assert sr.SqrtLasso(0.01).fit(X, y).coef_.any()
    assert sr.RankLasso().fit(X, X[:, 0].round()).coef_.any()
    rare = (X[:, :1] > 0.8).astype(float)
    assert sr.RankLasso(0).fit(rare, 3 * rare[:, 0]).coef_ == pytest.approx(3)
