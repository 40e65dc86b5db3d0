"""Columns that stand in for an intercept."""

import numpy as np
import pytest
from cases import ESTIMATOR_TYPES, fitted, name_of, outputs, quick, regression, short_grid
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import clone, is_regressor
from sklearn.linear_model import Lasso

import sklearn_rank as sr
from sklearn_rank.penalties import L1

ALL = [quick(each, standardize=True) for each in ESTIMATOR_TYPES]
REGRESSORS = [model for model in ALL if is_regressor(model)]
DUMMIES = np.eye(3)[np.arange(60) % 3]


def each(models):
    return pytest.mark.parametrize("model", models, ids=name_of)


def without_intercept(model, **params):
    return clone(model).set_params(fit_intercept=False, **params)


@each(REGRESSORS)
@short_grid
def test_intercept_is_a_numpy_scalar(model):
    assert isinstance(fitted(model, *regression(p=4)).intercept_, np.float64)


@each(ALL)
@short_grid
def test_constant_column_is_the_intercept(model):
    X, y = regression(p=4)
    X, y = np.column_stack([X[:, :2] + 5, np.full(60, -0.5), X[:, 2:]]), y + 100
    fit, expected = fitted(without_intercept(model), X, y), fitted(model, X, y)
    assert not fit.fit_intercept
    assert not np.any(fit.intercept_)
    assert_allclose(fit.coef_[..., 2], -2 * expected.intercept_)
    assert_allclose(outputs(fit, X), outputs(expected, X), atol=1e-9)
    if hasattr(fit, "coef_path_"):
        assert_allclose(X @ fit.coef_path_, X @ expected.coef_path_ + expected.intercept_path_)
        assert not fit.intercept_path_.any()
    if hasattr(fit, "raw_coef_"):
        assert_allclose(X @ fit.raw_coef_, X @ expected.raw_coef_ + expected.raw_intercept_)


@each([*ALL, sr.RankLasso(standardize=False)])
@short_grid
def test_full_set_of_dummies_carries_the_intercept(model):
    X, y = regression(p=3)
    X, y = np.column_stack([X + 10, DUMMIES]), y + 1000 + DUMMIES @ [0, 2, 4]
    fit = fitted(without_intercept(model), X, y)
    assert not np.any(fit.intercept_)
    assert_allclose(outputs(fit, X), outputs(fitted(model, X, y), X), atol=1e-8)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array, np.float32])
@pytest.mark.parametrize("seed", range(3))
def test_dummies_are_found_scaled_shuffled_and_among_others(container, seed):
    rng = np.random.default_rng(seed)
    full = np.eye(12)[np.append(rng.integers(0, 10, 398), [10, 11])] * rng.uniform(0.5, 3, 12)
    partial = np.eye(5)[rng.integers(0, 5, 400)][:, 1:]
    X, y = regression(400, 3)
    X = container(np.column_stack([X, partial, full])[:, rng.permutation(19)])
    fit = sr.RankLasso(fit_intercept=False).fit(X, y + 50)
    assert_allclose(fit.predict(X), sr.RankLasso().fit(X, y + 50).predict(X), atol=1e-4)


def test_paths_and_classes_carry_the_intercept():
    X, y = regression(p=3)
    X, y = np.column_stack([X, np.ones(60)]), y + 100
    labels = np.digitize(y, [98, 101])
    for path, values in [(sr.rank_lasso_path, y), (sr.sieved_logistic_path, labels)]:
        plain, moved = (
            path(X, values, alphas=3, standardize=True, fit_intercept=fit) for fit in (True, False)
        )
        assert_allclose(moved.coefs[..., 3, :], plain.intercepts)
        assert not moved.intercepts.any()


def test_unscaled_lasso_penalises_a_constant_column_as_scikit_learn_does():
    X, y = regression(p=3)
    X, y = np.column_stack([X, np.ones(60)]), y + 10
    expected = Lasso(0.3, fit_intercept=False, tol=1e-12).fit(X, y).coef_
    assert_allclose(sr.SievedLasso(0.3, fit_intercept=False).fit(X, y).coef_, expected, atol=1e-6)


def test_carried_intercept_respects_the_penalty():
    X, y = regression(p=3, coef=[1, 2, 3])
    X = np.column_stack([X, np.ones(60)])
    model = sr.SqrtLasso(0.01, penalty=L1(positive=True), fit_intercept=False)
    assert model.fit(X, y + 5).coef_[3] == pytest.approx(5, abs=0.3)
    assert model.fit(X, y - 5).coef_.min() == 0
    assert model.set_params(penalty=L1([1, 1, 1, np.inf])).fit(X, y + 5).coef_[3] == 0


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_rank_fit_that_cannot_carry_the_intercept_warns(unit):
    X, y = regression()
    X = np.column_stack([X, DUMMIES[:, 1:]])
    for fit in (
        sr.RankLasso(fit_intercept=False).fit,
        quick(sr.RankLassoCV, fit_intercept=False).fit,
        lambda X, y: sr.rank_lasso_path(X, y, alphas=3, fit_intercept=False),
    ):
        fit(X, unit * y)
        with pytest.warns(
            UserWarning, match="centred at .* fit_intercept=True|too early"
        ) as caught:
            fit(X, unit * (y + 20))
        assert "centred" in str(caught[-1].message)
        assert caught[-1].filename == __file__
