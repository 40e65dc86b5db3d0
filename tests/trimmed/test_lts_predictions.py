"""The automatic trimmed fit on tables whose rows are not just a normal bulk and its outliers."""

import numpy as np
import pytest
from cases import name_of, short_grid
from numpy.testing import assert_allclose
from oracles import robust_scale, trimmed_loss
from sklearn.linear_model import Lasso

from sklearn_rank import SparseLTS, SparseLTSCV
from sklearn_rank._trimmed.trials import Trials
from sklearn_rank.datasets import make_contaminated
from sklearn_rank.penalties import L1, ElasticNet


def held_out_error(X, y):
    """Fit the first half of the rows, and return the mean absolute error of the others."""
    half = len(y) // 2
    model = SparseLTS(n_starts=30).fit(X[:half], y[:half])
    return np.abs(y - model.predict(X))[half:].mean()


def remote_group(seed):
    """A slope of the bulk does not carry on to a few rows, which lie far out in that column."""
    rng = np.random.default_rng(seed)
    X, remote = rng.standard_normal((800, 8)), np.arange(800) % 25 == 0
    y = X @ [0.4, 2, -1, 1, 0, 0, 0, 0] + 5 * remote + rng.standard_normal(800)
    X[remote, 0] = rng.uniform(200, 400, 32)
    return X, y


@pytest.mark.parametrize("seed", range(3))
def test_rows_that_cost_the_bulk_little_are_not_predicted_wildly(seed):
    assert held_out_error(*remote_group(seed)) < 1.1


@pytest.mark.parametrize("seed", [1, 2])
def test_search_corrects_wild_predictions_at_its_alpha(seed):
    X, y = remote_group(seed)
    search = SparseLTSCV(alphas=[0.02], cv=2, n_starts=16).fit(X[:400], y[:400])
    plain = SparseLTS(0.02, n_starts=16).fit(X[:400], y[:400])
    corrected, wild = (np.abs(y - each.predict(X))[400:].mean() for each in (search, plain))
    assert corrected < 1.1 < 3 < wild
    assert search.alpha_ == 0.02
    assert np.array_equal(search.coef_path_[:, 0], search.coef_)
    assert search.intercept_path_[0] == search.intercept_


def test_search_warns_of_wild_predictions_that_it_leaves():
    """Only a slope that the bulk lacks can fit the remote rows, whose responses are far out."""
    X, y = remote_group(0)
    y += 0.4 * X[:, 0] * np.where(X[:, 0] > 100, 1, -1)
    with pytest.warns(UserWarning, match="predicts some rows far worse"):
        SparseLTSCV(alphas=[0.02], cv=2, n_starts=16).fit(X, y)


@pytest.mark.parametrize("seed", [2, 5])
def test_search_leaves_out_leverage_points_that_the_raw_optimum_fits(seed):
    X, y, coef = make_contaminated(leverage=True, random_state=seed)
    search = SparseLTSCV(alphas=[0.13], cv=2).fit(X, y)
    assert search.inlier_mask_[:10].any()
    assert search.outliers_[:10].all()
    assert np.linalg.norm(search.coef_ - coef) < 0.8


@pytest.mark.parametrize("shift", [6, 20, 1000])
@pytest.mark.parametrize("seed", range(3))
def test_leverage_points_in_one_column_stay_out(seed, shift):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((300, 8))
    y = X[:, :3] @ [2, -1, 1] + 0.7 * rng.standard_t(5, 300)
    X[:30, 0] += shift
    model = SparseLTS(n_starts=30).fit(X, y)
    assert model.coef_[0] == pytest.approx(2, abs=0.25)
    assert model.outliers_[:30].all()


def test_skewed_columns_and_rare_dummies_do_not_crowd_out_the_signal():
    errors = []
    for rng in map(np.random.default_rng, range(4)):
        signal, skewed = rng.standard_normal((300, 5)), rng.lognormal(0, 3, (300, 60))
        X = np.c_[signal, skewed, rng.random((300, 100)) < 0.02]
        errors.append(held_out_error(X, signal.sum(axis=1) + rng.standard_normal(300)))
    # The noise alone gives 0.8, and the empty model 1.95.
    assert np.mean(errors) < 1.2


def spiky(seed):
    """Most columns are nearly constant but for a few spikes, as genes that are seldom active."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((360, 300))
    X[:, 3:] = 0.03 * X[:, 3:] + 4 * (rng.random((360, 297)) < 0.05)
    y = X[:, :3] @ [2, -1.5, 1] + 0.5 * rng.standard_normal(360)
    return X[:60], y[:60], X[60:], y[60:]


@pytest.mark.parametrize(
    "model", [SparseLTS(n_starts=30), SparseLTSCV(alphas=8, cv=3, n_starts=30)], ids=name_of
)
def test_spiky_columns_do_not_crowd_out_the_signal_in_wide_data(model):
    X, y, X_new, y_new = spiky(0)
    y[::12] += 20
    model.fit(X, y)
    # The noise alone gives 0.4, and the empty model 2.2.
    assert np.abs(y_new - model.predict(X_new)).mean() < 0.8
    assert model.outliers_[::12].all()
    value = trimmed_loss(y - model.raw_intercept_ - X @ model.raw_coef_, 45)
    value += model.alpha_ * robust_scale(X) @ np.abs(model.raw_coef_)
    assert model.objective_ == pytest.approx(value)


@pytest.mark.filterwarnings("ignore:SparseLTSCV predicts some rows far worse")
@short_grid
def test_only_a_default_grid_gets_other_scales_on_spiky_columns():
    X, y, X_new, y_new = spiky(2)
    search = SparseLTSCV(alphas=8, cv=3, n_starts=12, penalty=ElasticNet(0.9)).fit(X, y)
    assert np.abs(y_new - search.predict(X_new)).mean() < 1.1
    # With the standard deviations as scales, so large an alpha would select nothing.
    assert search.set_params(alphas=[9.0, 8.0]).fit(X, y).coef_path_[:, 0].any()


@pytest.mark.parametrize("n_columns", [1, 60])
def test_leverage_points_in_some_columns_stay_out_of_wide_data(n_columns):
    """They make those columns spiky, and standard deviations as scales would keep them out."""
    X, y, coef = make_contaminated(100, 1000, contamination=0, random_state=0)
    X[::10, :n_columns] += 14
    model = SparseLTS(n_starts=30).fit(X, y)
    assert model.coef_[0] == pytest.approx(coef[0], abs=0.3)
    assert model.outliers_[::10].all()


@pytest.mark.parametrize("share", [0.1, 0.27])
def test_response_that_is_mostly_zero_is_fitted_if_a_feature_predicts_the_rest(share):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((600, 6))
    X[:, 0] = (rng.random(600) < share) * rng.lognormal(1, 0.5, 600)
    y = X[:, 0] * rng.uniform(1.5, 2.5, 600)
    assert held_out_error(X, y) < 0.3 * y.mean()


def test_small_difference_of_collinear_columns_is_found():
    rng = np.random.default_rng(0)
    X, difference = rng.standard_normal((300, 6)), rng.standard_normal(300)
    X[:, 1] = X[:, 0] + 1e-3 * difference
    # The noise alone gives 0.08, and the empty model 0.8.
    assert held_out_error(X, difference + 0.1 * rng.standard_normal(300)) < 0.1


def test_heavily_weighted_features_get_their_chance():
    rng = np.random.default_rng(0)
    X, coef = rng.standard_normal((300, 6)), np.array([2000, 2, 1, 0, 0, 0])
    y = X @ coef + rng.standard_normal(300)
    penalty = L1(np.linalg.lstsq(X, y, rcond=None)[0] ** -2.0)
    for model in (SparseLTS(n_starts=16), SparseLTSCV(alphas=10, cv=2, n_starts=8)):
        assert_allclose(model.set_params(penalty=penalty).fit(X, y).coef_, coef, atol=0.3)


def test_leave_one_out_error_of_a_row_with_its_own_feature():
    rng = np.random.default_rng(0)
    X = np.c_[rng.standard_normal((40, 2)), np.eye(40, 3)]
    y = X @ [2, -1, 3, -4, 5] + 0.3 * rng.standard_normal(40)
    model = SparseLTS(standardize=False)
    task = model._task(model._check(X, y, None))
    trial = Trials(task.search, task.spread, None).at(np.ones(40, dtype=bool), 0.002, task.null)
    for row in range(3):
        others = np.arange(40) != row
        peer = Lasso(0.002, tol=1e-12).fit(X[others], y[others])
        assert trial.errors[row] == pytest.approx(y[row] - peer.predict(X[[row]])[0], abs=0.01)
