"""A Dask DataFrame must give what the same pandas frame gives."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from cases import regression
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import GroupKFold

import sklearn_rank as sr
from sklearn_rank.inference import confidence_intervals
from sklearn_rank.penalties import L1

FEATURES = ["a", "b", "flag", "count"]


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture(scope="module")
def lazy(tmp_path_factory):
    """Parquet files with mixed types, and a filter that empties a partition and thins the rest."""
    X, y = regression(240, 4)
    frame = pd.DataFrame({"a": X[:, 0], "b": X[:, 1].astype(np.float32), "flag": X[:, 2] > 0})
    frame["count"] = pd.array((3 * X[:, 3]).astype(int), dtype="Int64")
    frame = frame.assign(y=y, weight=1 + np.arange(240) % 3, row=np.arange(240))
    frame["site"] = [f"site {k % 30}" for k in range(240)]
    folder = tmp_path_factory.mktemp("parquet")
    dd.from_pandas(frame, npartitions=4).to_parquet(folder)
    lazy = dd.read_parquet(folder)
    return lazy[(lazy["row"] >= 60) & (lazy["row"] % 7 > 0)]


def test_from_parquet_files_to_intervals(lazy):
    model = sr.RankLasso(0.01, penalty=L1({"count": 0}))

    def analysis(frame):
        X, y = frame[FEATURES], frame["y"]
        rows = {"sample_weight": frame["weight"], "groups": frame["site"]}
        fit = clone(model).fit(X, y, **rows)
        table = confidence_intervals(fit, X, y, **rows)
        assert fit.feature_names_in_.tolist() == table.features.tolist() == FEATURES
        assert "\nflag " in fit.summary()
        return fit.predict(X), table.lower, fit.score(X, y, frame["weight"]), fit.outliers_

    for found, expected in zip(analysis(lazy), analysis(lazy.compute()), strict=True):
        assert_allclose(found, expected, atol=1e-4)


def test_a_search_with_a_scorer_and_groups(lazy):
    model = sr.SqrtLassoCV(alphas=[1e-5], cv=GroupKFold(2), scoring="r2")
    found, expected = (
        clone(model).fit(each[FEATURES], each["y"], groups=each["site"]).cv_scores_
        for each in (lazy.persist(), lazy.compute())
    )
    assert_allclose(found, expected, rtol=1e-4)


def test_refusals_name_the_cause(lazy):
    model, y = sr.SqrtLasso(), lazy["y"].to_dask_array()
    with pytest.raises(ValueError, match=r"columns \['site'\] hold text"):
        model.fit(lazy[["a", "site"]], y)
    with pytest.raises(ValueError, match="column 1, NaN"):
        model.fit(lazy[["a"]].assign(count=lazy["count"].where(lazy["flag"])), y)
    with pytest.raises(ValueError, match="an array or a DataFrame; got Series"):
        model.fit(lazy["a"], y)
    with pytest.raises(ValueError, match="must be in the same order"):
        model.fit(lazy[FEATURES], y).predict(lazy[FEATURES[::-1]])


def test_rows_that_could_change_their_order_are_refused_until_persisted(lazy):
    shuffled = lazy.shuffle("site")
    with pytest.raises(ValueError, match=r"X comes from a Dask shuffle.*persist"):
        sr.SqrtLasso().fit(shuffled[FEATURES], shuffled["y"])
    with pytest.raises(ValueError, match="y comes from a Dask shuffle"):
        sr.SqrtLasso().fit(shuffled[FEATURES].compute(), shuffled["y"])
    found, expected = (
        sr.SqrtLasso(0.01).fit(each[FEATURES], each["y"]).coef_
        for each in (shuffled.persist(), lazy.compute())
    )
    assert_allclose(found, expected, atol=1e-6)
