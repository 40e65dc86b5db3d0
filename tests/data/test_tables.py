"""The same table must give the same fit, or the same error, in every container."""

import datetime as dt
import warnings
from decimal import Decimal

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from cases import regression
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GroupKFold

import sklearn_rank as sr
from sklearn_rank.inference import confidence_intervals
from sklearn_rank.penalties import L1, Exclusive, SparseGroup

N_ROWS = 40
# Each type turns whole numbers from 0 to 9 into an Arrow column that stands for those numbers.
TYPES = {
    **{name: lambda k, name=name: pa.array(k.astype(name)) for name in ["f8", "f4", "i8", "u1"]},
    "decimal": lambda k: pa.array(map(Decimal, k.tolist()), pa.decimal128(6, 2)),
    "numeral": lambda k: pa.array(k.astype(str)),
    "category": lambda k: pa.array(k.astype(str)).dictionary_encode(),
    "date": lambda k: pa.array(k.astype("M8[D]")),
    "timestamp": lambda k: pa.array(k.astype("M8[ms]")),
    "zoned": lambda k: pa.array(k, pa.timestamp("us", "Asia/Tokyo")),
    "duration": lambda k: pa.array(k.astype("m8[ms]")),
    "flag": lambda k: pa.array(k > 0),
}


CONTAINERS = {
    "pandas": lambda table: table.to_pandas(),
    "pandas with Arrow types": lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.from_arrow,
    "Arrow": lambda table: pa.concat_tables([table[:15], table[15:]]),
    "Dask": lambda table: dd.from_pandas(table.to_pandas(), npartitions=2),
}


@pytest.fixture(autouse=True)
def dask_settings():
    """By default, Dask would turn Python's dates into text before the model sees them."""
    with dask.config.set({"scheduler": "synchronous", "dataframe.convert-string": False}):
        yield


def random_table(seed):
    """Return a table, its numbers, and the type of each column. Every type gets every role."""
    rng = np.random.default_rng(seed)
    names, numbers = ["a", "b", "y", "weight", "site"], rng.integers(0, 10, (5, N_ROWS))
    order = np.random.default_rng(seed // len(TYPES)).permutation(list(TYPES))
    types = dict(zip(names, np.roll(order, seed).tolist(), strict=False))
    numbers[2] = (numbers[0] + numbers[2]) // 2
    numbers[3] = 1 + numbers[3] % 3
    numbers[4] = np.arange(N_ROWS) % 10
    numbers = {k: v % 2 if types[k] == "flag" else v for k, v in zip(names, numbers, strict=True)}
    return pa.table({k: TYPES[types[k]](v) for k, v in numbers.items()}), numbers, types


def containers_for(seed):
    """Dask is slow, so it gets only enough tables to see every type."""
    return {name: each for name, each in CONTAINERS.items() if name != "Dask" or seed % 4 == 0}


def split(frame):
    X = frame.select(["a", "b"]) if isinstance(frame, pa.Table) else frame[["a", "b"]]
    return X, frame["y"], frame["weight"], frame["site"]


def analysis(X, y, weights, groups):
    """Return the results, and the columns of X that are said to be categorical."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = sr.SqrtLasso(0).fit(X, y, weights)
        table = confidence_intervals(model, X, y, sample_weight=weights, groups=groups)
        results = model.coef_, model.predict(X), [model.score(X, y, weights)], table.std_error
    return np.concatenate(results), [str(each.message) for each in caught]


@pytest.mark.parametrize("seed", range(len(TYPES)))
def test_every_container_gives_the_fit_of_the_numbers(seed):
    table, numbers, types = random_table(seed)
    X, y, weights = np.c_[numbers["a"], numbers["b"]], numbers["y"], numbers["weight"]
    expected, usual = analysis(X, y, weights, numbers["site"])
    sqrt_weights = np.sqrt(weights)
    oracle = np.linalg.lstsq(
        np.c_[X, np.ones(N_ROWS)] * sqrt_weights[:, None], y * sqrt_weights, rcond=None
    )
    assert_allclose(expected[:2], oracle[0][:2], atol=1e-6)
    coded = [name for name in "ab" if types[name] == "category"]
    for name, convert in containers_for(seed).items():
        found, messages = analysis(*split(convert(table)))
        assert_allclose(found, expected, atol=1e-6, err_msg=f"{name}, {types}")
        extra = [each.split(" of X are categorical")[0] for each in messages if each not in usual]
        assert extra == [f"The columns {coded}"] * len(coded)


@pytest.mark.parametrize("seed", range(len(TYPES)))
@pytest.mark.parametrize(
    ("column", "named"),
    [("b", "'b'"), ("y", "y "), ("weight", "sample_weight"), ("site", "groups")],
)
def test_every_container_gives_the_same_error_for_a_missing_value(seed, column, named):
    table, _, types = random_table(seed)
    row = np.random.default_rng(seed).integers(N_ROWS)
    rows = pa.array(np.arange(N_ROWS), mask=np.arange(N_ROWS) == row)
    table = table.set_column(table.column_names.index(column), column, table[column].take(rows))
    messages = set()
    for convert in containers_for(seed).values():
        X, y, weights, groups = split(convert(table))
        with warnings.catch_warnings(), pytest.raises(ValueError, match="missing") as caught:
            warnings.filterwarnings("ignore", ".* are categorical")
            sr.RankLasso(0.1).fit(X, y, weights, groups=groups)
        messages.add(str(caught.value))
    assert len(messages) == 1, types
    assert named in (message := messages.pop())
    assert column == "b" or f"row {row}" in message


@pytest.mark.parametrize("convert", CONTAINERS.values(), ids=CONTAINERS)
def test_text_and_infinity_are_named_in_predict_too(convert):
    model = sr.SqrtLasso(0).fit(pd.DataFrame({"a": [1, 2, 4], "b": [0, 1, 0]}), [1, 2, 3])
    with pytest.raises(ValueError, match=r"columns \['b'\] hold text"):
        model.predict(convert(pa.table({"a": [1] * 20, "b": ["1"] * 19 + ["many"]})))
    with pytest.raises(ValueError, match=r"infinity.*'b'"):
        model.predict(convert(pa.table({"a": [1] * 20, "b": [1] * 19 + [np.inf]})))


@pytest.mark.parametrize(
    ("container", "kind"), [*((name, "M8") for name in CONTAINERS), ("pandas", "m8")]
)
def test_times_are_converted_to_the_unit_of_the_fit(container, kind):
    (X, y), convert = regression(N_ROWS, 2), CONTAINERS[container]
    times = {"day": 1e6 * (X[:, 0] + 5), "y": 1e6 * y}

    def in_unit(unit):
        columns = {k: v.astype(np.int64).astype(f"{kind}[ms]") for k, v in times.items()}
        columns = {k: v.astype(f"{kind}[{unit}]") for k, v in columns.items()}
        return convert(pa.table({"day": columns["day"], "size": X[:, 1]})), columns["y"]

    def results(X, y):
        table = confidence_intervals(model, X, y)
        return [*model.predict(X), model.score(X, y), *table.estimate, *model.flag_outliers(X, y)]

    model = sr.SqrtLasso(0).fit(*in_unit("ms"))
    coef = model.coef_
    assert_allclose(results(*in_unit("ns")), results(*in_unit("ms")), rtol=1e-6)
    assert_allclose(model.fit(*in_unit("us")).coef_, coef * [1, 1000], rtol=1e-6)


@pytest.mark.parametrize(
    ("unit", "given", "count"),
    [
        ("D", np.datetime64("1970-01-03T06", "h"), 2.25),
        ("D", np.datetime64("1970-02", "M"), 31),
        ("M", np.datetime64("1970-02-08", "D"), 1.25),
        ("Y", np.datetime64("1971-07", "M"), 1.5),
        ("ns", np.datetime64("3000-01-01", "D"), 376200 * 86400e9),
        ("h", dt.datetime(1970, 1, 1, 5, tzinfo=dt.timezone(dt.timedelta(hours=2))), 3),
        ("h", dt.date(1970, 1, 2), 24),
    ],
)
def test_converting_a_date_neither_rounds_nor_overflows(unit, given, count):
    model = sr.SqrtLasso(0).fit(np.arange(5).astype(f"M8[{unit}]")[:, None], np.arange(5))
    assert model.predict([[given]])[0] == pytest.approx(count, rel=1e-6)


def test_times_where_the_fit_had_something_else():
    counts = np.arange(5)[:, None]
    dates, y = counts.astype("M8[D]"), np.arange(5)
    model = sr.SqrtLasso(0).fit(dates, y)
    assert_allclose(model.predict(counts), model.predict(dates))
    with pytest.raises(ValueError, match="column 0 holds timedelta64"):
        model.predict(counts.astype("m8[D]"))
    with pytest.warns(UserWarning, match=r"columns \[0\] of X, where fit had numbers"):
        model.fit(counts, y).predict(dates)
    assert sr.metrics.trimmed_rmse(dates[:, 0], dates[:, 0].astype("M8[s]")) == 0


def test_only_categories_whose_coding_matters_cause_a_warning():
    X, y = regression(p=1)
    X = pd.DataFrame({"area": X[:, 0], "lift": pd.Categorical(np.arange(60) % 2)})
    sr.SqrtLasso().fit(X, y)
    X["district"] = pd.Categorical(np.resize([10, 20, 75], 60))
    with pytest.warns(UserWarning, match=r"\['district'\] of X are categorical"):
        model = sr.SqrtLasso().fit(X, y)
    assert_allclose(model.predict(X), X.astype(float) @ model.coef_ + model.intercept_)


@pytest.mark.parametrize(
    "penalty", [L1({1: 0}), L1(pd.Series({2: 0})), SparseGroup([[1, 2]]), Exclusive({1: "a"})]
)
def test_a_position_that_is_the_label_of_another_column_causes_a_warning(penalty):
    X, y = regression(p=4)
    model = sr.SqrtLasso(0.1, penalty=penalty)
    expected = model.fit(pd.DataFrame(X), y).coef_
    with pytest.warns(UserWarning, match="is read as a position") as caught:
        model.fit(pd.DataFrame(X, columns=[1, 2, 3, 4]), y)
    assert len(caught) == 1
    assert_allclose(model.coef_, expected)
    model.fit(pd.DataFrame(X, columns=[2001, 2002, 2003, 2004]), y)


def test_integer_labels_in_intervals_and_predictions():
    X, y = regression(p=4)
    X = pd.DataFrame(X, columns=[1, 2, 3, 4])
    model = sr.SqrtLasso().fit(X, y)
    with pytest.warns(UserWarning, match="labelled 2 and not the one labelled 1"):
        confidence_intervals(model, X, y, features=[1])
    with pytest.warns(UserWarning, match="labelled 2 and not the one labelled 1"):
        confidence_intervals(model, X, y).joint_test([1, 2])
    with pytest.raises(ValueError, match="same order"):
        model.predict(X[[2, 1, 3, 4]])
    assert_allclose(model.predict(X.to_numpy()), model.predict(X))


def labels_with_a_gap():
    labels = ["yes", "no", "maybe"] * 20
    gap = [*labels[:5], None, *labels[6:]]
    yield from (gap, [np.nan if each is None else each for each in gap], np.array(gap))
    yield from (pd.Series(gap, dtype=dtype) for dtype in ("string", "category", object))
    yield from (pd.Categorical(gap), pd.Index(gap), pl.Series(gap, dtype=pl.Categorical))
    yield from (pa.array(gap).dictionary_encode(nulls) for nulls in ("mask", "encode"))
    yield np.ma.array(labels, mask=np.arange(60) == 5)


@pytest.mark.parametrize("labels", list(labels_with_a_gap()), ids=lambda each: type(each).__name__)
def test_a_missing_label_is_never_a_class_or_a_cluster(labels):
    X, y = regression(p=2)
    with pytest.raises(ValueError, match=r"y contains.*missing"):
        sr.SievedLogisticRegression().fit(X, labels)
    with pytest.raises(ValueError, match=r"y contains.*missing"):
        sr.SievedLogisticRegression().fit(X, np.resize(["yes", "no"], 60)).score(X, labels)
    for model in (sr.RankLasso(0.1), sr.SqrtLassoCV(cv=GroupKFold(2))):
        with pytest.raises(ValueError, match="groups has a missing label, first in row 5"):
            model.fit(X, y, groups=labels)
    # A row without weight needs no cluster.
    assert sr.RankLasso(0.1).fit(X, y, np.arange(60) != 5, groups=labels).coef_.any()


def test_text_in_an_array_is_named_by_its_position():
    rows = [[1.0, "a"], [2.0, "b"], [3.0, "c"]]
    for X in (rows, np.array(rows, dtype=object)):
        with pytest.raises(ValueError, match=r"columns \[1\] hold text"):
            sr.SqrtLasso().fit(X, [1, 2, 3])


def test_a_cluster_may_be_named_by_several_labels():
    (X, y), site = regression(), np.arange(60) % 12
    expected = sr.RankLasso().fit(X, y, groups=site).alpha_
    pairs = pd.MultiIndex.from_arrays([site // 3, site % 3])
    for groups in (pairs, list(pairs)):
        assert sr.RankLasso().fit(X, y, groups=groups).alpha_ == expected


def test_lazy_queries_are_told_to_collect():
    X, y = regression(p=1)
    lazy = pl.LazyFrame({"a": X[:, 0]})
    for data in [(lazy, y), (X, lazy)]:
        with pytest.raises(ValueError, match=r"LazyFrame.*collect"):
            sr.SqrtLasso().fit(*data)


def test_frames_are_not_copied_or_expanded_without_need():
    X, y = regression()
    model = sr.SqrtLasso()
    frame = pd.DataFrame(X.astype(np.float32))
    assert np.shares_memory(model._check(frame, y, None).source.X, frame.to_numpy())
    thin = pd.DataFrame(X * (X > 1)).astype(pd.SparseDtype(float, 0))
    assert_array_equal(model._check(thin, y, None).source.X.toarray(), X * (X > 1))


@pytest.mark.parametrize(
    "model",
    [sr.RankLasso(0.02), sr.QuantileLasso(0.02), sr.SievedLogisticRegression(0.02)],
    ids=str,
)
def test_weights_at_the_limits_of_floats(model):
    X, y = regression(p=3)
    y, plain = y > 0 if hasattr(model, "predict_proba") else y, 1.0 + np.arange(60) % 2
    for extreme, usual in [
        (8e307 * plain, 1e15 * plain),
        (5e-324 * plain, 1e-15 * plain),
        (np.r_[5e-324, 10 * plain[1:]], np.r_[0, 10 * plain[1:]]),
        (np.r_[1e-300, 1e300 * plain[1:]], np.r_[0, 1e15 * plain[1:]]),
    ]:
        expected = model.fit(X, y, usual).objective_
        assert model.fit(X, y, extreme).objective_ == pytest.approx(expected, rel=1e-5)
    assert model.score(X, y, 8e307 * plain) == pytest.approx(model.score(X, y, plain))
