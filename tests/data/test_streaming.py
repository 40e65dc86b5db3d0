"""Rank and quantile fits that read a tall X in passes, and never hold their columns."""

import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest
from cases import dummy_table, fitted, name_of
from numpy.testing import assert_allclose
from oracles import quantile_excess, rank_gap
from scipy import sparse

import sklearn_rank as sr
from sklearn_rank._data.design import Design
from sklearn_rank._data.sources import SparseSource, source
from sklearn_rank._utils import memory

CONTAINERS = {
    "rows": np.ascontiguousarray,
    "columns": np.asfortranarray,
    "strided": lambda X: np.repeat(X, 2, axis=1)[:, ::2],
    "sparse": sparse.csr_array,
    "dask": lambda X: da.from_array(X, chunks=(1500, 7)),
}


@pytest.fixture
def streamed(monkeypatch):
    """Small tables are read in several blocks, and to ask for their columns is an error."""
    monkeypatch.setattr(source.Source, "most_held", 0)
    monkeypatch.setattr(source, "_BLOCK_ENTRIES", 1)
    monkeypatch.setattr(SparseSource, "most_held", 0)
    monkeypatch.delattr(Design, "_compressed")
    monkeypatch.delattr(Design, "columns")
    monkeypatch.setattr(Design, "_sparse_copy", None)
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.mark.usefixtures("streamed")
@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("container", CONTAINERS)
def test_every_source_reaches_the_optimum(container, tied):
    X, y = dummy_table(3000, 12)
    X[:, 1] += 1e4
    weights = np.resize([1, 3, 0, 2], 3000) if tied else np.ones(3000)
    if tied:
        X, y = X[:, 4:], y.round()
    given = CONTAINERS[container](X)
    assert (
        rank_gap(sr.RankLasso(0.003, warm_start=True).fit(given, y, weights), X, y, weights) <= 1e-6
    )
    model = sr.QuantileLasso(0, quantile=0.8).fit(given, y, weights)
    assert quantile_excess(model, X, y, weights) <= 1e-6


@pytest.mark.parametrize(
    "model",
    [
        sr.RankLasso(penalty="scad"),
        sr.RankLasso(penalty="slope", relax=True),
        sr.RankLasso("bootstrap"),
        sr.RankLassoCV(alphas=4, cv=2),
        sr.QuantileLasso(quantile=[0.2, 0.6]),
        sr.QuantileLassoCV(alphas=4, cv=2),
    ],
    ids=name_of,
)
def test_alphas_stages_and_searches_equal_those_that_hold_x(model, request):
    X, y = dummy_table(5000, 12)
    X = X.astype(np.float32)
    held = fitted(model, X, y)
    request.getfixturevalue("streamed")
    found = fitted(model, X, y)
    assert_allclose(found.alpha_, held.alpha_, rtol=1e-2)
    assert_allclose(found.predict(X), held.predict(X), atol=0.05)


def test_a_working_set_is_held_until_it_outgrows_its_room(monkeypatch):
    monkeypatch.setattr(source.Source, "most_held", 40)
    rng = np.random.default_rng(0)
    X = rng.standard_normal((4000, 250))
    y = X[:, :70].sum(axis=1) + rng.standard_t(3, 4000)
    model = sr.RankLasso(warm_start=True).fit(X, y)
    assert 70 <= model.solver_stats_["max_working_set"] < 250
    assert rank_gap(model, X, y, np.ones(4000)) <= 1e-6


@pytest.mark.usefixtures("streamed")
def test_ties_among_very_many_values_are_closed_by_groups():
    """Half of the rows tie, and the others are too many for a group each."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((60000, 4))
    y = X[:, :2].sum(axis=1) + rng.standard_normal(60000) * (np.arange(60000) % 2)
    model = sr.RankLasso(warm_start=True).fit(X, y)
    assert rank_gap(model, X, y, np.ones(60000)) <= 1e-6


@pytest.mark.parametrize("model", [sr.RankLasso(), sr.QuantileLasso()], ids=name_of)
def test_a_map_costs_a_bounded_number_of_vectors(model, tmp_path):
    n_rows, rng = 700_000, np.random.default_rng(0)
    np.save(tmp_path / "X.npy", rng.integers(-99, 100, (n_rows, 16), dtype=np.int8))
    X = np.load(tmp_path / "X.npy", mmap_mode="r")
    y = X.sum(axis=1) / 50 + rng.standard_t(3, n_rows)
    tracemalloc.start()
    found = fitted(model, X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(found.coef_, 1 / 50, rtol=0.03)
    assert peak < 25 * 8 * n_rows


def test_a_solver_that_needs_the_columns_refuses_if_they_do_not_fit(monkeypatch):
    monkeypatch.setattr(source.Source, "most_held", 0)
    monkeypatch.setattr(memory, "_SMALL_REQUEST", 0)
    monkeypatch.setattr(memory, "_physical_memory", lambda: 5e5)
    X = np.random.default_rng(0).standard_normal((3000, 12))
    assert sr.RankLasso().fit(X, X[:, 0] + np.sin(np.arange(3000))).coef_[0] > 0.5
    with pytest.raises(MemoryError, match=r"Passes over X cannot finish.*solver='auto'"):
        sr.RankLasso(solver="alm").fit(X, X[:, 0])
