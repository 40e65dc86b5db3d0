"""Data on which an optimal fit could still be a wrong model."""

import warnings

import numpy as np
import pandas as pd
import pytest
from cases import ESTIMATOR_TYPES, fitted, name_of, outputs, quick, regression, short_grid, target
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone, is_regressor
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.linear_model import Lasso

import sklearn_rank as sr
from sklearn_rank.penalties import L1

ALL = [quick(each, standardize=True) for each in ESTIMATOR_TYPES]
REGRESSORS = [model for model in ALL if is_regressor(model)]
ROBUST = [
    model for model in ALL if name_of(model).startswith(("RankLasso", "SparseLTS", "Quantile"))
]
DUMMIES = np.eye(3)[np.arange(60) % 3]


def each(models):
    return pytest.mark.parametrize("model", models, ids=name_of)


def without_intercept(model, **params):
    return clone(model).set_params(fit_intercept=False, **params)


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
def test_full_set_of_dummies_carries_the_level(model):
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


def test_paths_and_classes_carry_the_level():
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


def test_carried_level_respects_the_penalty():
    X, y = regression(p=3, coef=[1, 2, 3])
    X = np.column_stack([X, np.ones(60)])
    model = sr.SqrtLasso(0.01, penalty=L1(positive=True), fit_intercept=False)
    assert model.fit(X, y + 5).coef_[3] == pytest.approx(5, abs=0.3)
    assert model.fit(X, y - 5).coef_.min() == 0
    assert model.set_params(penalty=L1([1, 1, 1, np.inf])).fit(X, y + 5).coef_[3] == 0


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_rank_fit_that_cannot_carry_the_level_warns(unit):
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


@each(REGRESSORS)
@short_grid
def test_outliers_are_counted_about_the_centre_of_their_scale(model):
    X, y = regression(200, 3)
    # These pull a fit to the mean several scales away from all the other rows.
    y[:30] += 60
    fit = fitted(model, X, y)
    assert fit.outliers_[:30].all()
    assert fit.outliers_[30:].mean() < 0.15
    assert_array_equal(fit.flag_outliers(X, y), fit.outliers_)
    if "LTS" not in name_of(model):
        deviations = np.abs((errors := y - fit.predict(X)) - np.median(errors))
        assert_array_equal(fit.outliers_, deviations > 2.2414 * fit.scale_)


def test_rows_without_weight_are_flagged_too():
    X, y = regression()
    y[0] += 100
    fit = sr.RankLasso().fit(X, y, np.arange(60) % 3)
    assert fit.outliers_[0]
    assert_array_equal(fit.flag_outliers(X, y), fit.outliers_)


@each(ALL)
@short_grid
def test_failed_refit_leaves_the_old_model(model):
    X, y = regression()
    frame = pd.DataFrame(X).add_prefix("x")
    fit, fresh = fitted(model, frame, y), clone(model)
    before, expected = dict(vars(fit)), fit.predict(frame)
    wider, other = regression(40, 20)
    labels = target(model, other) + 5
    missing = np.where(np.eye(40, 20), np.nan, wider)
    for arguments in [(missing, labels), (wider, labels[1:]), (wider[:1], labels[:1])]:
        for each in (fit, fresh):
            with pytest.raises(ValueError, match=r"NaN|inconsistent|sample|class"):
                each.fit(*arguments)
    assert vars(fit).keys() == before.keys()
    assert all(vars(fit)[name] is value for name, value in before.items())
    assert_array_equal(fit.predict(frame), expected)
    with pytest.raises(NotFittedError):
        fresh.predict(wider)


def test_warning_raised_as_an_error_leaves_the_old_model():
    model = sr.RankLasso(0.05).fit(*regression())
    with warnings.catch_warnings(), pytest.raises(ConvergenceWarning):
        warnings.simplefilter("error")
        model.set_params(max_iter=1).fit(*regression(60, 200))
    assert model.n_features_in_ == len(model.coef_) == 12


@each([sr.RankLasso(), sr.RankLasso(penalty="scad"), sr.SqrtLasso(penalty="mcp")])
@pytest.mark.parametrize("shape", [(200, 20), (40, 30)])
def test_automatic_levels_keep_noise_out(model, shape):
    noise = (regression(*shape, seed, coef=[0]) for seed in range(60))
    assert np.mean([fitted(model, X, y).coef_.any() for X, y in noise]) <= 0.15


def test_second_stage_finds_features_that_only_count_together():
    rng = np.random.default_rng(2)
    common, own = rng.standard_normal((200, 1)), rng.standard_normal((200, 2))
    X = np.column_stack([common + 0.15 * own, rng.standard_normal((200, 8))])
    y = own[:, 0] - own[:, 1] + 0.3 * rng.standard_normal(200)
    assert not sr.RankLasso().fit(X, y).coef_.any()
    assert_allclose(
        sr.RankLasso(penalty="scad").fit(X, y).coef_[:2], [1 / 0.15, -1 / 0.15], rtol=0.1
    )
