"""A list of quantiles in one fit: each row must be what that quantile gives on its own."""

import pickle

import numpy as np
import pandas as pd
import pytest
from cases import quick, regression
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import config_context
from sklearn.base import clone
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import QuantileRegressor
from sklearn.metrics import d2_pinball_score, mean_pinball_loss
from sklearn.model_selection import GridSearchCV, KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_rank as sr
from sklearn_rank import plotting
from sklearn_rank._convex.alpha import quantile_list
from sklearn_rank.inference import confidence_intervals
from sklearn_rank.metrics import pinball_loss, pinball_scorer
from sklearn_rank.penalties import L1

# Out of order, and not its own inverse as a permutation.
QUANTILES = [0.8, 0.25, 0.5]
STACKED = ["coef_", "intercept_", "alpha_", "objective_", "scale_"]


def alone(model, quantile):
    return clone(model).set_params(quantile=quantile)


def assert_rows_are_single_fits(model, X, y, names=STACKED, **params):
    model.fit(X, y, **params)
    for k, quantile in enumerate(model.quantile):
        single = alone(model, quantile).fit(X, y, **params)
        for name in names:
            assert_allclose(getattr(model, name)[k], getattr(single, name), rtol=1e-4, atol=1e-5)
        assert_array_equal(model.outliers_[:, k], single.outliers_)
        assert model.estimators_[k].get_params(False).keys() == single.get_params(False).keys()
        assert repr(model.estimators_[k]) == repr(single)
    assert_array_equal(model.flag_outliers(X, y), model.outliers_)


@pytest.fixture(scope="module")
def spreading():
    """Feature b shifts y, and c widens it."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.uniform(size=(600, 4)), columns=list("abcd"))
    y = 3 * X["b"] + (0.2 + 2 * X["c"]) * rng.normal(size=600)
    return sr.QuantileLasso(quantile=QUANTILES).fit(X, y), X, y


@pytest.mark.parametrize(
    "params",
    [
        {},
        {"alpha": "bootstrap"},
        {"alpha": 0},
        {"relax": True, "standardize": False},
        {"penalty": "scad"},
        {"penalty": "slope", "solver": "alm"},
        {"penalty": L1({0: np.inf, 5: 0}), "sieve": False},
        {"fit_intercept": False},
    ],
    ids=str,
)
def test_each_row_is_the_fit_of_its_quantile(params):
    model = sr.QuantileLasso(quantile=QUANTILES, tol=1e-9, **params)
    assert_rows_are_single_fits(model, *regression(83, 12))


def test_weights_clusters_sparse_input_and_dummies_in_place_of_an_intercept():
    X, y = regression(83, 6)
    model = sr.QuantileLasso(quantile=QUANTILES, tol=1e-9)
    weights = np.random.default_rng(0).uniform(size=83) * (np.arange(83) > 3)
    assert_rows_are_single_fits(model, sparse.csr_array(X), y, sample_weight=weights)
    assert_rows_are_single_fits(model, X, y, groups=np.arange(83) % 20)
    model.set_params(fit_intercept=False)
    assert_rows_are_single_fits(model, np.c_[X, np.ones(83)], y + 5)
    assert not model.intercept_.any()


@pytest.mark.filterwarnings("ignore:quantile=0.001 is beyond")
@pytest.mark.parametrize("plain", [True, False])
def test_alphas_from_one_simulation_are_those_of_separate_ones(plain, monkeypatch):
    monkeypatch.setattr(quantile_list, "_PANEL_ENTRIES", 2000)
    X, y = regression(60, 70)
    model = sr.QuantileLasso(quantile=[0.7, 0.001, 0.5, 0.9, 0.2])
    weights = None if plain else np.arange(60) % 4
    if not plain:
        X = (X + 1) * np.geomspace(1e-40, 1e40, 70)
        penalty = L1(np.r_[0, np.inf, np.arange(1, 69)])
        model.set_params(penalty=penalty, fit_intercept=False, n_draws=99, confidence=0.7)
    expected = [alone(model, each).fit(X, y, weights).alpha_ for each in model.quantile]
    monkeypatch.delattr(quantile_list, "simulated_alpha")
    assert_allclose(model.fit(X, y, weights).alpha_, expected, rtol=1e-5)


@pytest.mark.parametrize("shape", [(2500, 2), (520, 520)])
def test_a_large_table_whose_central_quantiles_are_sketched_keeps_each_alpha(shape):
    X, y = regression(*shape)
    model = sr.QuantileLasso(quantile=[0.05, 0.1, 0.15, 0.5, 0.9, 0.95], n_draws=40)
    assert_rows_are_single_fits(model, X, y, ["alpha_", "objective_"])


def test_an_alpha_for_each_quantile_reaches_the_optimum_of_a_linear_program():
    X, y = regression(50, 70)
    alphas = np.array([0.05, 0.1, 0.02])
    model = sr.QuantileLasso(alphas, quantile=QUANTILES, standardize=False).fit(X, y)
    for k, (quantile, alpha) in enumerate(zip(QUANTILES, alphas, strict=True)):
        fits = [model.estimators_[k], QuantileRegressor(quantile=quantile, alpha=alpha).fit(X, y)]
        ours, best = (
            mean_pinball_loss(y, each.predict(X), alpha=quantile) + alpha * np.abs(each.coef_).sum()
            for each in fits
        )
        assert ours == pytest.approx(best, rel=1e-6)


def test_a_search_gives_each_quantile_its_alpha_from_the_same_folds():
    X, y = regression(83, 6)
    model = quick(sr.QuantileLassoCV, quantile=QUANTILES, tol=1e-9)
    assert_rows_are_single_fits(model, X, y, [*STACKED, "alphas_", "cv_scores_", "coef_path_"])
    # A generator gives its folds only once.
    again = clone(model).set_params(cv=KFold(3).split(X), scoring=pinball_scorer).fit(X, y)
    assert_allclose(again.cv_scores_, model.cv_scores_, rtol=1e-6)
    assert "CV pinball loss" in again.summary()


def test_predictions_follow_the_list_and_never_cross():
    X, y = regression(40, 12)
    model = sr.QuantileLasso(0, quantile=QUANTILES).fit(X, y)
    new = 3 * regression(200, 12, seed=1)[0]
    lines, predictions = new @ model.coef_.T + model.intercept_, model.predict(new)
    assert (lines[:, 1] > lines[:, 2]).any()
    assert_allclose(predictions[:, [1, 2, 0]], np.sort(lines, axis=1))
    # The columns are those of the fit, whatever the parameter has become since.
    loaded = pickle.loads(pickle.dumps(model.set_params(quantile=0.5)))
    assert_array_equal(loaded.predict(new), predictions)


@pytest.mark.parametrize("kind", [list, tuple, np.array, lambda q: pd.Series(q, index=[7])])
def test_a_list_of_one_keeps_its_axis(kind):
    X, y = regression()
    model = clone(sr.QuantileLasso(quantile=kind([0.3]))).fit(X, y)
    assert_array_equal(model.predict(X).shape, (60, 1))
    assert_array_equal(model.coef_, [alone(model, 0.3).fit(X, y).coef_])
    assert confidence_intervals(model, X, y).lower.shape == (1, 12)


@pytest.mark.parametrize("warm_start", [False, True])
def test_refitting_between_numbers_and_lists_leaves_nothing_behind(warm_start):
    X, y = regression(83)
    model = sr.QuantileLasso(warm_start=warm_start, tol=1e-9)
    for quantile in (0.3, QUANTILES, [0.5], 0.7, QUANTILES, [0.25, 0.5]):
        model.set_params(quantile=quantile).fit(X, y)
        assert_allclose(model.predict(X), clone(model).fit(X, y).predict(X), atol=1e-6)
    assert not any(hasattr(each, "estimators_") for each in model.estimators_)
    assert (sum(stats["newton_steps"] for stats in model.solver_stats_) == 0) == warm_start


@pytest.mark.parametrize(
    "quantile", [[], [0.5, 0.5], [0.5, 1], [0.5, np.nan], [[0.5]], ["0.5"], {0.5}, "0.5", [True]]
)
def test_bad_lists_are_refused(quantile):
    with pytest.raises(ValueError, match=r"quantile must be a number in \(0, 1\) or a list"):
        sr.QuantileLasso(quantile=quantile).fit(*regression())


def test_other_refusals_and_warnings_name_their_cause():
    X, y = regression()
    for quantile in (0.5, QUANTILES):
        with pytest.raises(ValueError, match="one level for each"):
            sr.QuantileLasso([0.1, 0.2], quantile=quantile).fit(X, y)
    with pytest.raises(ValueError, match="A path is for one quantile"):
        sr.quantile_lasso_path(X, y, quantile=QUANTILES)
    with pytest.warns(UserWarning, match="quantile=0.999 is beyond the reach"):
        sr.QuantileLasso(quantile=[0.5, 0.999]).fit(X, y)
    with pytest.warns(UserWarning, match="QuantileLasso at quantile 0.3 selects no feature"):
        sr.QuantileLasso(quantile=[0.3, 0.8]).fit(X, y * (y > np.quantile(y, 0.7)))


def test_scores_are_the_means_of_scikit_learns(spreading):
    model, X, y = spreading
    weights, predictions = np.arange(600) % 3, model.predict(X)
    pairs = list(zip(predictions.T, QUANTILES, strict=True))
    loss, share = (
        np.mean([metric(y, column, alpha=q, sample_weight=weights) for column, q in pairs])
        for metric in (mean_pinball_loss, d2_pinball_score)
    )
    assert model.score(X, y, weights) == pytest.approx(share)
    assert pinball_scorer(model, X, y, sample_weight=weights) == pytest.approx(-loss)
    with pytest.raises(ValueError, match="one column for each of 2 quantiles"):
        pinball_loss(y, predictions, quantile=[0.1, 0.9])
    with pytest.raises(ValueError, match="needs a model with a quantile"):
        pinball_scorer(sr.RankLasso().fit(X, y), X, y)


def test_the_scorer_takes_routed_weights(spreading):
    _, X, y = spreading
    weights, everything = np.arange(600) % 3, [(np.arange(600),) * 2]
    with config_context(enable_metadata_routing=True):
        model = sr.QuantileLasso(quantile=QUANTILES).set_fit_request(sample_weight=False)
        params = {"sample_weight": weights}
        found = cross_validate(model, X, y, scoring=pinball_scorer, cv=everything, params=params)
    assert found["test_score"] == pytest.approx(pinball_scorer(model.fit(X, y), X, y, weights))


@pytest.mark.parametrize("scoring", [None, pinball_scorer])
def test_grid_search_over_a_pipeline(spreading, scoring):
    model, X, y = spreading
    pipeline, grid = make_pipeline(StandardScaler(), model), {"quantilelasso__alpha": [9, 0.01]}
    search = GridSearchCV(pipeline, grid, scoring=scoring, cv=2).fit(X, y)
    assert search.best_index_ == 1
    assert pinball_scorer(search, X, y) > pinball_scorer(model, X, y)
    assert sr.summary(search) == search.best_estimator_[-1].summary(feature_names=list("abcd"))


def test_a_selector_keeps_what_matters_at_any_quantile(spreading):
    model, X, y = spreading
    selectors = [kind(clone(model)).fit(X, y) for kind in (SelectFromModel, sr.FDRSelector)]
    assert [each.get_feature_names_out().tolist() for each in selectors] == [["b", "c"]] * 2
    singly = [sr.FDRSelector(alone(model, each)).fit(X, y).p_values_ for each in QUANTILES]
    assert_allclose(selectors[1].p_values_, np.minimum(3 * np.min(singly, axis=0), 1), atol=1e-4)


def test_the_summary_has_a_column_a_quantile(spreading):
    model = spreading[0]
    lines = {line.split("  ")[0]: line.split() for line in model.summary().splitlines()}
    assert lines["quantile"][1:] == lines["feature"][1:4] == ["0.8", "0.25", "0.5"]
    assert lines["features selected"][2:] == ["2", "2", "1"]
    assert_allclose(np.array(lines["c"][1:4], dtype=float), model.coef_[:, 2], rtol=1e-3)


def test_intervals_have_a_row_a_quantile_and_adjust_for_all(spreading):
    model, X, y = spreading
    options = {"features": ["c", "a"], "groups": np.arange(600) // 3}
    table = confidence_intervals(model, X, y, **options)
    for k, single in enumerate(model.estimators_):
        expected = confidence_intervals(single, X, y, **options)
        assert_allclose(table.lower[k], expected.lower, atol=1e-3)
        assert table.joint_test(["a", "c"])[k] == pytest.approx(expected.joint_test([0, 2]), 0.05)
    assert table.p_adjusted.min() == pytest.approx(6 * table.p_value.min())
    assert table.to_frame().loc[(0.25, "c"), "upper"] == table.upper[1, 0]
    assert "quantile 0.25: 95% confidence intervals, unpenalised, 200 clusters" in str(table)


def test_the_plot_draws_the_intervals_in_the_order_of_the_quantiles(spreading):
    model, X, y = spreading
    pyplot.switch_backend("Agg")
    display = plotting.QuantileDisplay.from_estimator(model, X, y)
    pyplot.close(display.figure_)
    assert [ax.get_title() for ax in display.ax_] == ["b", "c"]
    table, ax = confidence_intervals(model, X, y), display.ax_[1]
    lines = {line.get_label(): line for line in ax.lines}
    expected = np.c_[QUANTILES, table.estimate[:, 2]][[1, 2, 0]]
    assert_allclose(lines["estimate"].get_xydata(), expected)
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose(np.unique(heights), np.sort(np.r_[table.lower[:, 2], table.upper[:, 2]]))
    slopes = np.linalg.lstsq(np.c_[X, np.ones(600)], y, rcond=None)[0]
    assert_allclose(lines["least squares"].get_ydata(), slopes[2])
    with pytest.raises(ValueError, match="one axes per feature"):
        display.plot(ax)


def test_each_plot_says_whether_it_takes_a_list(spreading):
    model, X, y = spreading
    for name in ("Coefficient", "Path", "Residual", "Outlier", "QQ"):
        with pytest.raises(ValueError, match="Pass one of its estimators_"):
            getattr(plotting, f"{name}Display").from_estimator(model, X, y)
    with pytest.raises(ValueError, match="a model with a list of quantiles"):
        plotting.QuantileDisplay.from_estimator(model.estimators_[0], X, y)
