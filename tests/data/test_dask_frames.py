"""A Dask DataFrame must give what the same pandas frame gives."""

from decimal import Decimal

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from cases import regression
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import clone
from sklearn.model_selection import GroupKFold, ShuffleSplit

import sklearn_rank as sr
from sklearn_rank._data.dask import DaskSource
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


def assert_fit_of_computed(X, y):
    found, expected = (sr.SqrtLasso().fit(*each) for each in [(X, y), (X.compute(), y.compute())])
    assert_allclose(found.coef_, expected.coef_, atol=1e-6)
    assert found.coef_.any()


def test_declared_types_are_not_trusted(tmp_path):
    """Dask calls `owner` an integer, and knows nothing of the decimals, dates and gaps."""
    rng = np.random.default_rng(0)
    k, gone = rng.integers(0, 9, (3, 80)), np.arange(80) > 60
    columns = {
        "owner": pa.array(k[0], mask=gone),
        "price": pa.array([Decimal(int(each)) / 4 for each in k[1]], pa.decimal128(8, 2)),
        "day": pa.array(k[2].astype("M8[D]")),
        "member": pa.array(k[0] > 4, mask=gone),
        "y": k.sum(axis=0) + rng.standard_normal(80),
    }
    pq.write_table(pa.table(columns), tmp_path / "0.parquet")
    table = dd.read_parquet(tmp_path).fillna({"owner": 4.5})
    assert_fit_of_computed(table[["owner", "price", "day"]], table["y"])
    with pytest.raises(ValueError, match=r"missing.*'member'"):
        sr.SqrtLasso().fit(table[["owner", "member"]], table["y"])


def test_chunks_keep_their_own_types_and_masks():
    X, y = regression(p=2)
    X[:30], y[:30] = X[:30].round(), y[:30].round()

    def whole_then_fractions(values):
        parts = [values[:30].astype(int), values[30:]]
        return da.concatenate([da.from_delayed(dask.delayed(v), v.shape, int) for v in parts])

    model = sr.SqrtLasso(0.01)
    found = model.fit(whole_then_fractions(X), whole_then_fractions(y)).coef_
    assert_allclose(found, model.fit(X, y).coef_, atol=1e-6)
    hidden_X, hidden_y = (da.ma.masked_greater(da.from_array(each, 30), 1) for each in (X, y))
    for name, data in {"X": (hidden_X, y), "y": (X, hidden_y)}.items():
        with pytest.raises(ValueError, match=f"{name} contains masked"):
            model.fit(*data)
    with pytest.raises(ValueError, match="X contains masked"):
        model.predict(hidden_X)


@pytest.fixture(scope="module")
def frame():
    X, y = regression(120, 2)
    return pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": y, "site": np.arange(120) % 12})


def test_lagged_columns_and_unknown_chunks(frame):
    table = dd.from_pandas(frame, npartitions=3)
    table = table.assign(before=table["y"].shift(1)).dropna()
    assert_fit_of_computed(table[["a", "before"]], table["y"])
    table = dd.from_pandas(frame, npartitions=3).query("b > -1")
    X, y = table[["a", "b"]].values, table["y"].values
    for model, target in [(sr.SqrtLasso(), y), (sr.SievedLogisticRegression(), y > 0)]:
        model.fit(*dask.compute(X, target))
        assert model.score(X, target) == pytest.approx(model.score(*dask.compute(X, target)))


@pytest.mark.parametrize("index", [np.arange(120).astype(str), np.arange(120) // 4])
def test_the_same_labels_in_another_order_are_refused(frame, index):
    frame = frame.set_axis(index)
    X, mixed = (
        dd.from_pandas(frame[["a", "b"]], 3, sort=False),
        frame.sample(frac=1, random_state=0),
    )
    lazy_y = dd.from_pandas(mixed["y"], 2, sort=False).persist()
    model = sr.RankLasso(0.1).fit(X, dd.from_pandas(frame["y"], 2, sort=False))
    calls = [
        ("y", lambda: clone(model).fit(X, mixed["y"])),
        ("y", lambda: clone(model).fit(X.persist(), lazy_y)),
        ("y", lambda: clone(model).fit(frame[["a", "b"]], lazy_y)),
        ("y", lambda: model.score(X, lazy_y)),
        ("y", lambda: model.flag_outliers(X, lazy_y)),
        ("sample_weight", lambda: clone(model).fit(X, frame["y"], mixed["site"])),
        ("groups", lambda: confidence_intervals(model, X, frame["y"], groups=mixed["site"])),
    ]
    for name, call in calls:
        with pytest.raises(ValueError, match=f"X and {name} have the same index labels"):
            call()
    # Other labels say nothing of the order, so those rows are matched by position.
    other = frame["y"].set_axis(1000 - np.arange(120))
    assert model.score(X, other) == model.score(X, frame["y"])


def test_regrouped_rows_are_compared_even_if_renumbered(frame):
    """Selecting other columns can change the number of partitions, which is imitated here."""
    table = dd.from_pandas(frame, npartitions=2)
    X, y = (
        table.shuffle("a", npartitions=n, shuffle_method="tasks").reset_index(drop=True)[columns]
        for n, columns in [(3, ["a", "b"]), (2, "y")]
    )
    for data in [(X, y), (X.values, y.values)]:
        with pytest.raises(ValueError, match=r"regroups rows.*persist"):
            sr.SqrtLasso(0.1).fit(*data)
    with pytest.warns(UserWarning, match="row orders cannot be compared"):
        sr.SqrtLasso(0.1).fit(X, y.compute().to_numpy())
    together = table.shuffle("a", shuffle_method="tasks")
    assert sr.SqrtLasso(0).fit(together[["a"]], together["a"] + 1e-3 * together["y"]).coef_ > 0.99


def test_a_scorer_gets_the_held_out_rows_in_their_container(frame):
    def by_name(model, X, y):
        return -np.mean(np.abs(np.asarray(X["a"]) * (np.asarray(y) - model.predict(X))))

    def scores(X, scoring):
        folds = ShuffleSplit(1, test_size=0.3, random_state=0)
        return (
            sr.SqrtLassoCV(alphas=[1e-5], cv=folds, scoring=scoring).fit(X, frame["y"]).cv_scores_
        )

    X = frame[["a", "b"]]
    assert_allclose(scores(dd.from_pandas(X, 2), by_name), scores(X, by_name), rtol=1e-4)
    chunks = da.from_array(X.to_numpy(), (60, 2)).map_blocks(sparse.coo_matrix)
    assert_allclose(scores(chunks, "r2"), scores(X, "r2"), rtol=1e-4)


def test_intervals_by_clusters_on_sparse_counts(frame):
    X, y = np.abs(2 * frame[["a", "b"]].to_numpy()).astype(np.uint32), frame["y"]
    lazy, model = da.from_array(X, (60, 2)).map_blocks(sparse.csr_matrix), sr.SqrtLasso().fit(X, y)
    found, expected = (confidence_intervals(model, v, y, groups=frame["site"]) for v in (lazy, X))
    assert_allclose(found.std_error, expected.std_error, rtol=1e-5)


def test_sums_by_group_come_to_the_client_once():
    """Under ties they take many megabytes, and each chunk makes its own."""
    (X, _), received = regression(60, 3), []

    def scheduler(graph, keys, **options):
        received.append(results := dask.get(graph, keys))
        return results

    source, groups = DaskSource(da.from_array(X, (10, 3))), np.arange(60) % 20
    with dask.config.set(scheduler=scheduler):
        sums = source.count_sketch(np.ones(60), groups, np.zeros(3), 20)
    assert_allclose(sums, X.reshape(3, 20, 3).sum(axis=0))
    assert np.size(received) == sums.size


def test_arrays_without_access_to_their_chunks_are_refused_by_the_setting(monkeypatch):
    """The setting must be made before Dask is imported, so its effect is imitated."""
    X, y = regression()
    monkeypatch.delattr(da.Array, "to_delayed")
    with pytest.raises(ValueError, match="query-planning"):
        sr.SqrtLasso().fit(da.from_array(X), y)
