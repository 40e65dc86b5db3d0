"""Intervals from passes over blocks of rows: the blocks and the storage must not matter."""

import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest
from cases import fitted, name_of, regression, target
from numpy.testing import assert_allclose
from scipy import sparse

import sklearn_rank as sr
from sklearn_rank._data.sources import source
from sklearn_rank._losses import rank
from sklearn_rank.inference import _clusters, confidence_intervals


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def make_blocks_small(monkeypatch):
    monkeypatch.setattr(source, "_BLOCK_ENTRIES", 1)
    monkeypatch.setattr(source, "_LEAST_BLOCK_ROWS", 25)
    monkeypatch.setattr(_clusters, "_BLOCK_ROWS", 20)


def scattered_clusters(n):
    """Two large clusters, and small ones of many sizes, all over the table."""
    rng = np.random.default_rng(0)
    return np.where(rng.random(n) < 0.4, rng.integers(2, size=n), rng.integers(n // 4, size=n))


def lazy(X):
    return da.from_array(X, chunks=((100, 0, 140), (2, 3)))


@pytest.mark.parametrize(
    ("model", "store", "clustered"),
    [
        (sr.RankLasso(1.0), np.asfortranarray, False),
        (sr.RankLasso(1.0), lazy, True),
        (sr.QuantileLasso(1.0), sparse.csr_array, True),
        (sr.SqrtLasso(), lazy, False),
        (sr.SqrtLasso(), lambda X: lazy(X).map_blocks(sparse.csr_array), True),
        (sr.SievedLogisticRegression(), sparse.csr_array, False),
        (sr.SievedLogisticRegression(), np.asarray, True),
    ],
    ids=name_of,
)
def test_blocks_and_storage_do_not_change_the_table(model, store, clustered, monkeypatch):
    groups = scattered_clusters(240) if clustered else None
    X, y = regression(240, 5, noise_scale=2)
    X[X < -0.5], X[:, 3] = 0, 7
    # Some blocks have no row of positive weight.
    weights = np.random.default_rng(1).uniform(size=240) * (np.arange(240) // 70 != 1)
    model, y = fitted(model, X, y), target(model, y)
    options = {"features": [4, 0, 2], "groups": groups, "sample_weight": weights}
    expected = confidence_intervals(model, X, y, **options)
    make_blocks_small(monkeypatch)
    table = confidence_intervals(model, store(X), y, **options)
    assert_allclose(table.to_frame().iloc[:, :4], expected.to_frame().iloc[:, :4], atol=1e-5)
    assert table.joint_test([2, 4]) == pytest.approx(expected.joint_test([2, 4]), rel=1e-3)


def test_large_clusters_with_their_dummies_get_the_errors_of_the_definition(monkeypatch):
    X, y = regression(400, 2)
    groups = np.minimum(np.random.default_rng(0).geometric(0.2, size=400), 12) - 1
    X = np.c_[X, np.eye(12)[groups, 1:]]
    make_blocks_small(monkeypatch)
    with pytest.warns(UserWarning, match=r"\['x2', 'x3'\] are NaN: each rests on a single"):
        table = confidence_intervals(
            sr.SqrtLasso().fit(X, y), X, y, features=range(4), groups=groups
        )
    A = np.c_[X, np.ones(400)]
    inverse = np.linalg.pinv(A)
    left, shares = np.eye(400) - A @ inverse, []
    for rows in (groups == each for each in range(12)):
        values, vectors = np.linalg.eigh(left[np.ix_(rows, rows)])
        root = vectors[:, 1:] / np.sqrt(values[1:]) @ vectors[:, 1:].T
        shares.append(inverse[:2, rows] @ root @ (left @ y)[rows])
    assert_allclose(table.std_error[:2], np.linalg.norm(shares, axis=0))


@pytest.mark.parametrize("rounded", [False, True])
def test_bins_of_residuals_give_the_errors_of_all_pairs(rounded, monkeypatch):
    X, noise = regression(4000, 3, coef=[0], noise="cauchy")
    y = X[:, 1] + noise * np.exp(X[:, 0])
    model, y = sr.RankLasso(1.0).fit(X, y), np.round(y) if rounded else y
    exact = confidence_intervals(model, X, y)
    monkeypatch.setattr(rank, "_MOST_BINS", 200)
    assert_allclose(confidence_intervals(model, X, y).std_error, exact.std_error, rtol=0.01)


@pytest.mark.parametrize("clustered", [False, True])
def test_a_map_is_never_held_whole(clustered, tmp_path, monkeypatch):
    monkeypatch.setattr(source, "_BLOCK_ENTRIES", 1)
    monkeypatch.setattr(_clusters, "_BLOCK_ROWS", 1000)
    rng = np.random.default_rng(0)
    np.save(tmp_path / "X.npy", rng.standard_normal((30_000, 80), dtype=np.float32))
    X = np.load(tmp_path / "X.npy", mmap_mode="r")
    y, groups = X[:, 0] + rng.normal(size=len(X)), np.arange(len(X)) % 60 if clustered else None
    model = sr.SqrtLasso(0.1).fit(X, y)
    tracemalloc.start()
    confidence_intervals(model, X, y, groups=groups)
    model.predict(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # One copy in float64 would be twice the map.
    assert peak < 1.5 * X.nbytes
