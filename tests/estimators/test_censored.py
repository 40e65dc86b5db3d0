"""The estimators for censored times."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from cases import short_grid
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from sklearn import config_context
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    LeaveOneOut,
    StratifiedKFold,
    cross_val_score,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from survival_cases import censored, outcomes, pbc

import sklearn_rank as sr
from sklearn_rank import CensoredRankLasso, CensoredRankLassoCV, plotting
from sklearn_rank.metrics import concordance_index, concordance_scorer
from sklearn_rank.penalties import L1


def pair_losses(y, predictions):
    """Return Gehan's loss of each ordered pair of rows."""
    residual = np.log(y["time"]) - predictions
    return 2 * y["event"][:, None] * np.maximum(residual - residual[:, None], 0)


def test_known_answer_on_pbc():
    model = CensoredRankLasso(0, tol=1e-9).fit(*pbc())
    assert_allclose(model.coef_, [-0.0255, -0.9241, -0.5581, 1.4985, -2.7761], atol=1e-4)
    assert model.objective_ == pytest.approx(0.28550961, abs=1e-8)


@pytest.mark.parametrize("options", [{}, {"penalty": "scad"}, {"relax": True}], ids=str)
def test_without_censoring_it_is_the_rank_lasso_on_log_times(options):
    X, y = censored(share=0)
    model = CensoredRankLasso(0.1, tol=1e-10, **options).fit(X, y)
    rank = sr.RankLasso(0.1, tol=1e-10, **options).fit(X, np.log(y["time"]))
    assert_allclose(np.log(model.predict(X)), rank.predict(X), atol=1e-6)


def test_predictions_follow_the_kaplan_meier_curve_of_the_residuals():
    X, y = censored(150, share=0.3)
    model = CensoredRankLasso().fit(X, y)
    # The fit ties a few residuals, so the curve is compared between its steps.
    residual = np.log(y["time"] / model.predict(X))
    curve = stats.ecdf(stats.CensoredData.right_censored(residual, ~y["event"])).sf
    times = np.array([2.0, 0.1, 0.7])
    expected = curve.evaluate(np.log(times / model.predict(X[:20])[:, None]))
    assert_allclose(model.predict_survival_function(X[:20], times), expected, atol=1e-3)
    assert curve.evaluate(-1e-6) >= 0.5 >= curve.evaluate(1e-6)
    assert_array_equal(model.predict_survival_function(X[:2], 0), [[1], [1]])
    for bad in (-1, [[1, 2]]):
        with pytest.raises(ValueError, match="times must be a nonnegative number"):
            model.predict_survival_function(X, bad)


def test_a_hidden_median_warns_only_where_it_matters():
    X, y = censored(300, share=0, coef=[0.3])
    end = np.quantile(y["time"], 0.15)
    y = outcomes(y["time"] <= end, np.minimum(y["time"], end))
    model = CensoredRankLasso(0.03).fit(X, y)
    with pytest.warns(UserWarning, match="hides the median"):
        predictions = model.predict(X)
    assert (predictions < np.exp(X @ model.coef_)).all()
    assert concordance_index(y, predictions) == model.score(X, y) > 0.6
    assert concordance_scorer(make_pipeline(model), X, y) == model.score(X, y)
    assert "hides the median" in model.summary()
    assert model.predict_survival_function(X, 0.99 * predictions.min()).min() > 0.5
    with pytest.warns(UserWarning, match="hides 300 of these 600 survival probabilities"):
        model.predict_survival_function(X, [0, 100])


def test_survival_probabilities_of_an_overfitted_model_warn():
    X, y = censored(40, 30, share=0.1)
    model = CensoredRankLasso(0.01).fit(X, y)
    with pytest.warns(UserWarning, match="too close to 0 and 1"):
        model.predict_survival_function(X, 0)


def test_units_weights_and_containers_do_not_change_the_model():
    X, y = censored()
    weights = np.arange(len(y)) % 3
    model = CensoredRankLasso(0.05, tol=1e-10)
    expected = model.fit(X.repeat(weights, axis=0), y.repeat(weights)).predict(X)
    assert_allclose(model.fit(sparse.csr_array(X), y, weights).predict(X), expected, rtol=1e-6)
    durations = (1e12 * y["time"]).astype("m8[ns]")
    model.fit(X, pd.DataFrame({"time": durations, "event": y["event"]}), weights)
    assert_allclose(model.predict(X), 1e12 * expected, rtol=1e-6)
    by_unit = (model.predict_survival_function(X, t) for t in (6e10, np.timedelta64(1, "m")))
    assert_array_equal(*by_unit)
    table = dd.from_pandas(pd.DataFrame(X).add_prefix("x").join(pd.DataFrame(y)), npartitions=2)
    lazy = table.iloc[:, :-2], table[["time", "event"]]
    assert_allclose(model.fit(*lazy, weights).predict(lazy[0]), expected, rtol=1e-6)
    assert model.score(*lazy) == pytest.approx(concordance_index(y, expected))


@pytest.mark.parametrize("model", [CensoredRankLasso(), CensoredRankLassoCV()], ids=repr)
def test_bad_outcomes_are_refused(model):
    X, y = censored()
    times, events = y["time"], y["event"]
    for bad, weights, message in [
        (times, None, "whether its event was observed"),
        (outcomes(events, np.r_[1, 0, times[2:]]), None, "must be positive.*got 0 in row 1"),
        (outcomes(events, -times), None, "must be positive"),
        (outcomes(events, np.r_[np.inf, times[1:]]), None, "infinity"),
        (outcomes(False, times), None, "y has no event:"),
        (y, ~events, "no event among the rows of positive weight"),
        (y[1:], None, "inconsistent numbers of samples"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.fit(X, bad, weights)


@pytest.mark.parametrize(
    "model",
    [sr.RankLasso(), sr.SparseLTS(), sr.SievedLogisticRegressionCV(), sr.FDRSelector()],
    ids=repr,
)
def test_other_estimators_point_to_the_censored_ones(model):
    with pytest.raises(ValueError, match="use CensoredRankLasso"):
        model.fit(*censored())


def test_what_cannot_apply_says_so():
    X, y = censored()
    model = CensoredRankLasso().fit(X, y)
    with pytest.raises(ValueError, match=r"censored times\. Use CensoredRankLassoCV"):
        CensoredRankLasso("gcv").fit(X, y)
    with pytest.raises(ValueError, match="'r2', cannot score censored times"):
        CensoredRankLassoCV(scoring="r2").fit(X, y)
    with pytest.raises(AttributeError, match="cannot flag outliers"):
        model.flag_outliers(X, y)
    for display in plotting.ResidualDisplay, plotting.OutlierDisplay, plotting.QQDisplay:
        with pytest.raises(ValueError, match="cannot show censored times"):
            display.from_estimator(model, X, y)
    with pytest.warns(UserWarning, match="Use fit_intercept=True"):
        CensoredRankLasso(fit_intercept=False).fit(X, outcomes(y["event"], 100 * y["time"]))


def test_ties_that_empty_the_model_are_named():
    X, y = censored(200, share=0, coef=[0.4])
    with pytest.warns(UserWarning, match="Ties in y: the times take only 2 distinct"):
        CensoredRankLasso().fit(X, outcomes(True, 1 + (y["time"] > 2)))


def test_default_alpha_keeps_out_a_rare_group_that_is_followed_for_longer():
    """An alpha from permutations of the gradient selects this group in a quarter of the runs."""
    selects = []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        X = np.column_stack([np.arange(150) < 10, rng.normal(size=150)])
        time, end = rng.exponential(size=150), np.where(np.arange(150) < 20, 10, 0.001)
        y = outcomes(time <= end, np.minimum(time, end))
        selects.append(CensoredRankLasso(n_draws=200).fit(X, y).coef_.any())
    assert np.mean(selects) <= 0.1


def test_a_strong_signal_does_not_hide_a_weak_one_from_the_default_alpha():
    X, y = censored(400, 50, share=0.6, coef=[3, -3, 0.4])
    model = CensoredRankLasso().fit(X, y)
    assert model.coef_.nonzero()[0].tolist() == [0, 1, 2]
    shuffled = CensoredRankLasso().fit(X[::-1], y)
    assert not shuffled.coef_.any()
    assert model.alpha_ < 0.6 * shuffled.alpha_
    assert CensoredRankLasso(penalty=L1({5: 0})).fit(X, y).coef_[[0, 1, 2, 5]].all()
    assert CensoredRankLasso().fit(X, y, groups=np.arange(400) // 2).coef_[:3].all()


@short_grid
@pytest.mark.parametrize("cv", [KFold(4), LeaveOneOut()], ids=["4 folds", "one row each"])
def test_default_score_is_the_loss_of_all_held_out_rows(cv):
    X, y = censored(24, 3, share=0.7)
    order = np.argsort(y["event"])
    X, y, weights = X[order], y[order], 1 + np.arange(24) % 2
    # All the events lie in the last two of four folds.
    search = CensoredRankLassoCV(alphas=[0.05], cv=cv, tol=1e-10).fit(X, y, weights)
    predictions = np.empty(len(y))
    for train, test in cv.split(X):
        coef = CensoredRankLasso(0.05, tol=1e-10).fit(X[train], y[train], weights[train]).coef_
        predictions[test] = (X[test] - np.average(X[train], 0, weights[train])) @ coef
    expected = weights @ pair_losses(y, predictions) @ weights / (36 * 35)
    totals = [weights[test].sum() for _, test in cv.split(X)]
    assert -np.average(search.cv_scores_[0], weights=totals) == pytest.approx(expected, rel=1e-6)


@short_grid
def test_folds_without_events():
    X, y = censored(40, share=0.75)
    order = np.argsort(y["event"])
    X, y, search = X[order], y[order], CensoredRankLassoCV(alphas=3, eps=0.1)
    by_default = search.fit(X, y).cv_scores_
    assert_array_equal(search.set_params(cv=StratifiedKFold()).fit(X, y).cv_scores_, by_default)
    folds = [(np.arange(30), np.arange(30, 40)), *KFold(2, shuffle=True, random_state=0).split(X)]
    is_left_out = np.isnan(search.set_params(cv=folds).fit(X, y).cv_scores_).all(axis=0)
    assert is_left_out.tolist() == [True, False, False]
    with pytest.raises(ValueError, match="too few events to cross-validate"):
        search.set_params(cv=KFold(4)).fit(X, y)


@short_grid
def test_a_scorer_agrees_with_grid_search():
    X, y = censored()
    table, groups = pd.DataFrame(y)[["time", "event"]], np.arange(len(y)) % 6
    alphas, cv = [0.3, 0.1, 0.02], GroupKFold(3)
    search = CensoredRankLassoCV(alphas=alphas, cv=cv, scoring=concordance_scorer, tol=1e-10)
    pipeline = make_pipeline(StandardScaler(), CensoredRankLasso(tol=1e-10))
    grid = GridSearchCV(pipeline, {"censoredranklasso__alpha": alphas}, cv=cv)
    expected = grid.fit(X, table, groups=groups).cv_results_["mean_test_score"]
    assert_allclose(search.fit(X, table, groups=groups).cv_scores_.mean(axis=1), expected)
    assert "CV concordance" in search.summary()
    with config_context(enable_metadata_routing=True):
        model = CensoredRankLasso().set_fit_request(sample_weight=True)
        params = {"sample_weight": 1 + groups}
        assert cross_val_score(model, X, y, scoring=concordance_scorer, params=params).min() > 0.7


def test_path_search_plots_and_pickles():
    X, y = censored(100, 8)
    search = CensoredRankLassoCV(alphas=8, tol=1e-9).fit(X, y)
    path = sr.censored_rank_lasso_path(X, y, alphas=search.alphas_, tol=1e-9)
    assert_allclose(path.coefs, search.coef_path_, atol=1e-5)
    assert_allclose(path.intercepts, search.intercept_path_, atol=1e-5)
    assert not path.coefs[:, 0].any()
    summary = search.summary()
    assert f"{search.score(X, y):.3f}" in summary
    assert all(line in summary for line in ("events", "CV Gehan loss", "log time"))
    axes = Figure().subplots(3)
    marks = plotting.PathDisplay.from_estimator(search, X, y, ax=axes[0]).marks
    assert marks["tuning-free level"] == pytest.approx(CensoredRankLasso().fit(X, y).alpha_)
    curve = plotting.CVCurveDisplay.from_estimator(search, ax=axes[1])
    assert curve.score_name == "minus Gehan loss"
    assert (
        plotting.CoefficientDisplay.from_estimator(search, X, y, features=[0], ax=axes[2]).lower > 0
    )
    stored = pickle.dumps(search)
    assert b"sklearn_rank._" not in stored.replace(b"sklearn_rank._utils.pickling", b"")
    assert_array_equal(*(m.predict_survival_function(X, 1) for m in (search, pickle.loads(stored))))


class WithOutcomes:
    """Turns the y of scikit-learn's checks into censored times. Equal values stay equal."""

    @staticmethod
    def _outcomes(y):
        if y is None:
            return None
        y = np.asarray(y)
        if y.dtype.kind == "c":
            return np.column_stack([y.real > 0, y])
        y = y.astype(float)
        with np.errstate(invalid="ignore"):
            return outcomes(np.floor(10 * y) % 7 != 6, np.exp(np.arcsinh(y)))

    def fit(self, X, y, sample_weight=None):
        return super().fit(X, self._outcomes(y), sample_weight)

    def score(self, X, y, sample_weight=None):
        return super().score(X, self._outcomes(y), sample_weight)


class Single(WithOutcomes, CensoredRankLasso):
    pass


class Search(WithOutcomes, CensoredRankLassoCV):
    pass


def expected_failures(estimator):
    failures = {"check_supervised_y_2d": "one column cannot hold both events and times"}
    if getattr(estimator, "alpha", None) == "auto":
        for kind in ("dense", "sparse"):
            reason = "a simulated alpha counts rows, not weights"
            failures[f"check_sample_weight_equivalence_on_{kind}_data"] = reason
    return failures


@pytest.mark.filterwarnings("ignore:Ties in y", "ignore:Censoring hides the median")
@parametrize_with_checks(
    [Single(), Single(0.01), Search(alphas=4, cv=3)], expected_failed_checks=expected_failures
)
def test_estimator_checks(estimator, check):
    check(estimator)
