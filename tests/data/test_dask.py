"""Dask arrays and joblib's Dask backend, on a real cluster of two local processes."""

import os
import pickle
import signal
import time

import dask
import dask.array as da
import numpy as np
import pytest
from cases import ESTIMATOR_TYPES, fitted, name_of, outputs, quick, regression
from dask.sizeof import sizeof
from distributed import Client, LocalCluster
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import sklearn_rank as sr
from sklearn_rank._data.sources import source
from sklearn_rank.inference import confidence_intervals

CONVEX = [
    quick(each, **{"alphas": 2, "cv": 2} if "CV" in each.__name__ else {})
    for each in ESTIMATOR_TYPES
    if "LTS" not in each.__name__
]


@pytest.fixture(scope="module")
def client():
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with cluster, Client(cluster) as client:
        yield client


@pytest.mark.parametrize("model", [*CONVEX, sr.RankLasso(penalty="slope")], ids=name_of)
def test_fit_equals_the_local_one(client, model):
    X, y = regression(60, 80)
    X[:, 1] += 1e5
    lazy = da.from_array(X, chunks=(30, 50))
    assert_allclose(
        outputs(fitted(model, lazy, y), lazy), outputs(fitted(model, X, y), X), atol=1e-5
    )


@pytest.mark.parametrize("n_rows", [90, 2400])
@pytest.mark.parametrize("chunk_type", [np.asarray, sparse.csr_array, sparse.csc_matrix])
@pytest.mark.parametrize(
    "model",
    [
        sr.RankLasso(),
        sr.SqrtLasso(penalty="slope"),
        sr.SievedLassoCV(alphas=[0.5, 0.1, 1e-5], cv=2),
        sr.SievedLogisticRegression("auto", class_weight="balanced"),
    ],
    ids=name_of,
)
def test_empty_and_sparse_chunks(model, chunk_type, n_rows):
    X, y = regression(n_rows, 8)
    X[X < 0.3], third = 0, n_rows // 3
    weights = np.arange(n_rows) % 7
    lazy = da.from_array(X, chunks=((third, 0, 2 * third), (0, 5, 3))).map_blocks(chunk_type)
    with dask.config.set(scheduler="synchronous"):
        found = outputs(fitted(model, lazy, y, sample_weight=weights), lazy)
    assert_allclose(found, outputs(fitted(model, X, y, sample_weight=weights), X), atol=1e-5)


@pytest.mark.parametrize(
    "model", [sr.RankLasso(), sr.SievedLogisticRegression("auto")], ids=name_of
)
def test_the_driver_sends_no_draws_and_changes_no_setting(model):
    lazy = da.random.default_rng(0).standard_normal((20000, 30), chunks=(5000, 20))
    X, sent, settings = lazy.compute(), [], []
    y = X[:, 0] + np.random.default_rng(0).standard_normal(len(X))

    def scheduler(graph, keys, **options):
        sent.append(len(pickle.dumps(graph)))
        settings.append(repr(dask.config.config))
        return dask.get(graph, keys)

    with dask.config.set(scheduler=scheduler):
        before = repr(dask.config.config)
        alpha = fitted(model, lazy, y).alpha_
    assert sum(sent) < X.nbytes
    assert set(settings) == {before}
    assert_allclose(alpha, fitted(model, X, y).alpha_, rtol=1e-5)


def test_little_of_a_wide_table_comes_to_the_driver(client, monkeypatch):
    lazy = da.random.default_rng(0).standard_normal((300, 20000), chunks=(300, 5000)).persist()
    y = lazy[:, :3].sum(axis=1) + np.random.default_rng(0).standard_cauchy(300)
    with monkeypatch.context() as patch:
        sizes = in_pass(2, lambda: None, client, patch)
        model = sr.RankLasso().fit(lazy, y)
    assert len(sizes) > 4
    assert sum(sizes) < lazy.nbytes / 20
    assert_allclose(model.coef_, sr.RankLasso().fit(lazy.compute(), y.compute()).coef_, atol=1e-6)


@pytest.fixture
def tall(client, monkeypatch):
    """A table that is streamed, as a far larger one would be."""
    monkeypatch.setattr(source.Source, "most_held", 0)
    lazy = da.random.default_rng(0).standard_normal((20000, 60), chunks=(10000, 60)).persist()
    return lazy, lazy[:, :40].sum(axis=1).compute() + np.random.default_rng(0).standard_t(3, 20000)


def in_pass(number, action, client, patch):
    """Act while this pass is on the cluster. Returns the sizes of all results so far."""
    sizes, gather = [], client.gather

    def watched_gather(futures, **options):
        if len(sizes) == number:
            action()
        results = gather(futures, **options)
        sizes.append(sizeof(results))
        return results

    patch.setattr(client, "gather", watched_gather)
    return sizes


@pytest.mark.parametrize("model", [sr.RankLasso(), sr.QuantileLasso()], ids=name_of)
def test_a_tall_table_stays_on_the_workers_and_one_may_be_killed(client, tall, model, monkeypatch):
    def kill():
        process = next(iter(client.cluster.workers.values())).pid
        os.kill(process, getattr(signal, "SIGKILL", signal.SIGTERM))

    # A new worker takes seconds to start, so only one of the fits loses one.
    action = kill if isinstance(model, sr.RankLasso) else lambda: None
    (lazy, y), X = tall, tall[0].compute()
    with monkeypatch.context() as patch:
        sizes = in_pass(6, action, client, patch)
        found = fitted(model, lazy, y)
    client.wait_for_workers(2)
    assert len(sizes) > 8
    assert sum(sizes) < X.nbytes / 3
    assert found.objective_ == pytest.approx(fitted(model, X, y).objective_, rel=1e-6)


def test_ctrl_c_leaves_no_tasks(client, tall, monkeypatch):
    def interrupt():
        raise KeyboardInterrupt

    def new_tasks():
        return set(client.cluster.scheduler.tasks.copy()) - before

    before, model = set(client.cluster.scheduler.tasks.copy()), sr.RankLasso()
    in_pass(6, interrupt, client, monkeypatch)
    # The traceback stays alive, as it does in an interactive session.
    with pytest.raises(KeyboardInterrupt) as caught:
        model.fit(*tall)
    deadline = time.monotonic() + 20
    while True:
        time.sleep(0.2)
        if not new_tasks() or time.monotonic() > deadline:
            break
    assert caught.traceback
    assert not new_tasks()
    assert not hasattr(model, "coef_")


def test_what_cannot_stay_distributed_is_refused(client):
    X, y = regression()
    lazy = da.from_array(X, chunks=20)
    for model in (sr.SparseLTS(), sr.SparseLTSCV(), sr.RankLasso(sieve=False)):
        with pytest.raises(ValueError, match="Dask array"):
            model.fit(lazy, y)
    with pytest.raises(ValueError, match="NaN"):
        sr.RankLasso().fit(da.where(lazy > 2, np.nan, lazy), y)
    with pytest.raises(ValueError, match="at least 1 sample and 1 feature"):
        sr.RankLasso().fit(lazy[:, :0], y)


@pytest.mark.parametrize(
    "model", [quick(sr.RankLassoCV), sr.SparseLTS(0.1, n_starts=40)], ids=name_of
)
def test_jobs_run_on_the_cluster(client, model):
    def n_executed():
        return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    X, y = regression()
    expected, before = fitted(model, X, y).coef_, n_executed()
    with parallel_config(backend="dask"):
        assert_array_equal(model.set_params(n_jobs=2).fit(X, y).coef_, expected)
    assert n_executed() > before


def test_persisted_array_is_not_sent_to_joblibs_processes(client):
    X, y = regression(60, 3)
    model = sr.SqrtLassoCV(alphas=[0.01], cv=2, n_jobs=2)
    expected = fitted(model, X, y).cv_scores_
    with parallel_config("loky"):
        model.fit(lazy := da.from_array(X, chunks=30).persist(), y)
        options = {"method": "debiased", "features": [0], "n_jobs": 2}
        found = confidence_intervals(model, lazy, y, **options).estimate
    assert_allclose(model.cv_scores_, expected, atol=1e-4)
    assert_allclose(found, confidence_intervals(model, X, y, **options).estimate, atol=1e-4)
