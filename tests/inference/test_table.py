"""The test statistics, the intercept, and tables side by side."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import regression
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import sklearn_rank as sr
from sklearn_rank.inference import Intervals, confidence_intervals, side_by_side


def intervals(model, X, y, **options):
    return confidence_intervals(model.fit(X, y), X, y, **options)


def test_statistics_and_the_intercept_are_those_of_least_squares():
    X, y = regression(80, 3, noise="normal")
    X, weights = X * [1, 10, 0.1] + 2, np.resize([1, 1, 1, 0], 80)
    table = intervals(sr.SqrtLasso(), X, y, intercept=True, sample_weight=weights)
    peer = sm.OLS(y[weights > 0], sm.add_constant(X[weights > 0])).fit(cov_type="HC2")
    frame = table.to_frame(statistics=True)
    assert frame.index.tolist() == ["intercept", 0, 1, 2]
    assert_allclose(frame[["estimate", "statistic"]].T, [peer.params, peer.tvalues])
    assert_allclose(frame["p_value"], 2 * stats.t.sf(np.abs(peer.tvalues), frame["dof"]))
    assert table.n_samples == 60
    assert str(table).splitlines()[2].startswith("intercept")
    plain = intervals(sr.SqrtLasso(), X, y, sample_weight=weights)
    assert_array_equal(table.to_frame()[1:], plain.to_frame())


def test_the_logistic_intercept_is_that_of_statsmodels():
    X, y = regression(500, 2, noise_scale=3)
    table = intervals(sr.SievedLogisticRegression(), X + 1, y > 0, intercept=True).intercept
    peer = sm.Logit(y > 0, sm.add_constant(X + 1)).fit(disp=0, cov_type="HC0")
    assert_allclose([table.estimate, table.std_error], [peer.params[:1], peer.bse[:1]], rtol=0.02)


@pytest.mark.parametrize("shift", [0, 2])
@pytest.mark.parametrize(
    ("model", "slope_variance"), [(sr.RankLasso(0), 1 / 3), (sr.QuantileLasso(0), 1 / 2)]
)
def test_rank_and_median_intercepts_reach_the_asymptotic_formula(model, slope_variance, shift):
    rng = np.random.default_rng(0)
    X, y = shift + np.resize([-1.0, 1], (6000, 1)), 5 + rng.normal(size=6000)
    table = intervals(model, X, y, intercept=True).intercept
    assert_allclose(table.estimate, model.intercept_, atol=0.1 * table.std_error[0])
    expected = np.sqrt(np.pi * (1 / 2 + slope_variance * shift**2) / 6000)
    assert_allclose(table.std_error, expected, rtol=0.12)


def test_an_intercept_that_cannot_be_had_is_nan_or_refused():
    X, y = regression(60, 2)
    twice, dummies = np.c_[X, X[:, 1]] + 1, np.c_[X, np.eye(3)[np.arange(60) % 3]]
    assert intervals(sr.RankLasso(), twice, y, features=0, intercept=True).intercept.lower < 5
    with pytest.warns(UserWarning, match=r"\['intercept'\] are NaN"):
        table = intervals(sr.RankLasso(), dummies, y, features=0, intercept=True)
    assert np.isnan(table.intercept.estimate)
    with pytest.raises(ValueError, match="fit_intercept=True"):
        intervals(sr.SqrtLasso(fit_intercept=False), X, y, intercept=True)
    with pytest.raises(ValueError, match="needs method='unpenalised'"):
        intervals(sr.SqrtLasso(), X, y, intercept=True, method="debiased")


def test_equal_slopes_need_a_list_and_work_across_methods_and_pickles():
    X, y = regression(100, 14)
    table = intervals(sr.QuantileLasso(quantile=[0.5, 0.15]), X, y, features=[3, 0])
    assert table.method == ["unpenalised", "debiased"]
    assert 0.05 < pickle.loads(pickle.dumps(table)).equal_slopes_test() < 1
    with pytest.raises(ValueError, match="not in this table"):
        table.equal_slopes_test([1])
    with pytest.raises(ValueError, match="2 or more quantiles"):
        intervals(sr.QuantileLasso(), X, y, features=0).equal_slopes_test()
    exact = intervals(sr.QuantileLasso(quantile=[0.3, 0.7]), X[:, :2], X[:, 0])
    assert exact.equal_slopes_test() > 0.05


def made_up(features, estimate, std_error, p_value, **fields):
    estimate, std_error, p_value = map(np.array, (estimate, std_error, p_value))
    ends = estimate - 2 * std_error, estimate + 2 * std_error
    return Intervals(
        np.array(features), estimate, std_error, *ends, p_value, p_value, 0.95, **fields
    )


def test_tables_side_by_side():
    first = made_up(["a", "b"], [1234.56, 1.234e-4], [210.0, 1e-4], [0.001, 0.07], n_samples=50)
    second = made_up(["c", "a"], [np.nan, -0.5], [np.nan, 0.5], [np.nan, 0.3], n_clusters=12)
    assert side_by_side([first, second]).reset_index().to_numpy().tolist() == [
        ["a", "1235***", "-0.500"],
        ["", "(210)", "(0.500)"],
        ["b", "0.000123*", ""],
        ["", "(0.000100)", ""],
        ["c", "", "n/a"],
        ["", "", ""],
        ["Observations", "50", ""],
        ["Clusters", "", "12"],
    ]
    frame = side_by_side({"mine": first}, brackets="interval", digits=1, stars=[])
    assert frame["mine"].tolist()[2:4] == ["0.0001", "[-0.0001, 0.0003]"]
    for options in ({"brackets": "t"}, {"digits": 0}, {"stars": True}, {"stars": [5]}):
        with pytest.raises(ValueError, match=next(iter(options))):
            side_by_side([first], **options)
    for tables in ([], [first.to_frame()], "table"):
        with pytest.raises(ValueError, match="tables must be"):
            side_by_side(tables)


def test_a_list_of_quantiles_fills_one_column_each():
    X, y = regression(80, 2)
    X, model = pd.DataFrame(X, columns=["a", "b"]), sr.QuantileLasso(quantile=[0.25, 0.5])
    table = intervals(model, X, y, intercept=True)
    frame = side_by_side({"fit": table}, stars=[])
    assert frame.columns.tolist() == ["fit q=0.25", "fit q=0.5"]
    assert frame.index[::2].tolist() == ["a", "b", "intercept", "Observations"]
    assert_allclose(frame.loc["intercept"].astype(float), table.intercept.estimate[:, 0], atol=1e-3)
    assert table.to_frame().loc[(0.5, "intercept"), "lower"] == table.intercept.lower[1, 0]
