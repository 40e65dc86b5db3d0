"""A y with several columns gives the models that each column gives alone."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from cases import name_of, quick, regression, short_grid
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.exceptions import ConvergenceWarning, DataConversionWarning
from sklearn.metrics import r2_score
from sklearn.model_selection import KFold
from sklearn.multioutput import MultiOutputRegressor
from sklearn.preprocessing import StandardScaler

import sklearn_rank as sr
from sklearn_rank._estimators import stacked
from sklearn_rank.inference import confidence_intervals
from sklearn_rank.plotting import CoefficientDisplay

STACKED = ["coef_", "intercept_", "alpha_", "objective_", "scale_"]


def responses(n=60, p=12):
    """Three responses with features of their own, of which one has large units."""
    X, y = regression(n, p)
    noise = np.random.default_rng(1).standard_t(3, (2, n))
    return X, np.column_stack([y, 1e3 * (3 * X[:, 5] + noise[0]), 7 - 2 * X[:, 8] + noise[1] / 2])


def assert_rows_are_single_fits(model, X, Y, names=STACKED, **params):
    model.fit(X, Y, **params)
    for k, y in enumerate(Y.T):
        single = clone(model).fit(X, y, **params)
        for name in names:
            assert_allclose(getattr(model, name)[k], getattr(single, name), rtol=1e-9)
        assert_allclose(model.predict(X)[:, k], single.predict(X), rtol=1e-9)
        assert_array_equal(model.outliers_[:, k], single.outliers_)
        assert repr(model.estimators_[k]) == repr(single)
    assert_array_equal(model.flag_outliers(X, Y), model.outliers_)


@pytest.mark.parametrize(
    "model",
    [
        sr.RankLasso(),
        sr.RankLasso("bootstrap", relax=True),
        sr.RankLasso(penalty="scad", resist_leverage=True),
        sr.SqrtLasso(penalty="slope", fit_intercept=False),
        sr.SievedLasso("auto"),
        sr.SievedLasso(0.1),
    ],
    ids=repr,
)
def test_each_row_is_the_fit_of_one_column(model):
    X, Y = responses()
    assert_rows_are_single_fits(model, X, Y, sample_weight=np.arange(60) % 4)


def test_tall_sparse_data_whose_dummies_replace_the_intercept():
    X, Y = responses(3000)
    X = sparse.csr_array(np.hstack([X, np.eye(3)[np.arange(3000) % 3]]))
    assert_rows_are_single_fits(sr.SqrtLasso("gcv", fit_intercept=False), X, Y, ["criterion_"])


@short_grid
@pytest.mark.parametrize("search_type", [sr.RankLassoCV, sr.SqrtLassoCV, sr.SievedLassoCV])
def test_a_search_gives_each_response_its_alpha_from_the_same_folds(search_type):
    X, Y = responses()
    model = quick(search_type, scoring="neg_mean_absolute_error")
    assert_rows_are_single_fits(model, X, Y, [*STACKED, "alphas_", "cv_scores_", "coef_path_"])
    # A generator gives its folds only once.
    again = clone(model).set_params(cv=KFold(3).split(X)).fit(pd.DataFrame(X), pd.DataFrame(Y))
    assert_allclose(again.cv_scores_, model.cv_scores_)


def test_alpha_is_simulated_once(monkeypatch):
    calls = []
    monkeypatch.setattr(stacked, "simulated_alpha", lambda *given: calls.append(given) or 0.3)
    sr.RankLasso().fit(*responses())
    assert len(calls) == 1


def test_every_container_gives_the_same_models():
    X, Y = responses()
    columns = dict(zip("abc", Y.T, strict=True))
    expected = sr.RankLasso().fit(X, Y).coef_
    tables = pd.DataFrame(columns), pl.DataFrame(columns), pa.table(columns)
    for given in [Y.tolist(), da.from_array(Y, (25, 2)), *tables]:
        model = sr.RankLasso().fit(X, given)
        assert_array_equal(model.coef_, expected)
        assert model.score(X, given) == pytest.approx(r2_score(Y, model.predict(X)))


def test_durations_keep_the_unit_of_their_own_column():
    X, Y = responses()
    frame = pd.DataFrame({"a": Y[:, 0], "wait": Y[:, 1].round().astype("m8[s]")})
    model = sr.SqrtLasso().fit(X, frame)
    finer = frame.astype({"wait": "m8[ms]"})
    assert model.score(X, finer) == model.score(X, frame) > 0.5
    assert model.estimators_[1].score(X, finer["wait"]) > 0.5


def test_refitting_moves_between_one_response_and_several():
    X, Y = responses()
    model = sr.RankLasso(0.1, warm_start=True, resist_leverage=True).fit(X, Y)
    assert model.leverage_weights_.shape == Y.shape
    cold = model.n_iter_
    assert model.fit(X, Y).n_iter_.sum() < cold.sum()
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))
    assert model.fit(X, Y[:, :2]).coef_.shape == (2, 12)
    with pytest.warns(DataConversionWarning):
        model.fit(X, Y[:, :1])
    assert model.coef_.shape == (12,)
    assert not hasattr(model, "estimators_")


def test_a_transformer_of_the_target_gets_all_columns():
    X, Y = responses()
    wrapper = TransformedTargetRegressor(sr.RankLasso(), transformer=StandardScaler()).fit(X, Y)
    assert wrapper.score(X, Y) == pytest.approx(sr.RankLasso().fit(X, Y).score(X, Y), rel=1e-4)


def test_the_summary_names_the_responses_and_ignores_their_units():
    X, Y = responses()
    frame = pd.DataFrame(Y, columns=["a", "b", "c"]).assign(constant=1.0)
    text = sr.RankLasso().fit(X, frame).summary()
    lines = [line.split() for line in text.splitlines()]
    assert ["response", *frame] in lines
    features = [line[0] for line in lines[lines.index(["feature", *frame]) + 2 :]]
    rescaled = sr.RankLasso().fit(X, frame * [1e6, 1e-6, 1, 1]).summary().splitlines()
    assert features == [line.split()[0] for line in rescaled[-len(features) :]]


def test_warnings_and_errors_name_the_response():
    X, Y = responses()
    frame = pd.DataFrame({"a": np.zeros(60), "b": Y[:, 0]})
    with pytest.warns(ConvergenceWarning, match="RankLasso for the response 'b'"):
        sr.RankLasso(0.01, max_iter=1, solver="alm").fit(X, frame)
    for bad, message in [(np.nan, "NaN.*row 4"), (np.inf, "infinity")]:
        frame.loc[4, "b"] = bad
        with pytest.raises(ValueError, match=rf"y\[:, 1\] contains {message}"):
            sr.RankLasso().fit(X, frame)
    with pytest.raises(ValueError, match="inconsistent numbers of samples"):
        sr.RankLasso().fit(X, Y[1:])


def test_what_needs_one_response_says_so():
    X, Y = responses()
    model = sr.RankLasso().fit(X, Y)
    for call, message in [
        (lambda: model.score(X, Y[:, 0]), r"as many columns as it had in fit \(3\); got 1"),
        (lambda: model.estimators_[0].flag_outliers(X, Y), r"in fit \(1\); got 3"),
        (lambda: confidence_intervals(model, X, Y), "Pass one of its estimators_"),
        (lambda: CoefficientDisplay.from_estimator(model, X, Y), "Pass one of its estimators_"),
        (lambda: sr.FDRSelector().fit(X, Y), "one column at a time"),
        (lambda: sr.rank_lasso_path(X, Y), "one column at a time"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert confidence_intervals(model.estimators_[2], X, Y[:, 2]).upper[8] < -1


@pytest.mark.parametrize(
    "model",
    [sr.QuantileLasso(), sr.SparseLTS(), sr.ConstrainedLasso(), sr.SievedLogisticRegression()],
    ids=name_of,
)
def test_other_estimators_name_the_wrapper_to_use(model):
    X, Y = responses()
    if isinstance(model, sr.SievedLogisticRegression):
        with pytest.raises(ValueError, match="MultiOutputClassifier"):
            model.fit(X, Y > 0)
        return
    with pytest.raises(ValueError, match=r"y should be a 1d array.*MultiOutputRegressor"):
        model.fit(X, Y)
    assert MultiOutputRegressor(model).fit(X, Y).predict(X).shape == Y.shape
