"""Rank and quantile fits to a tall table that stays on disk, or on the workers."""

import pickle
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from harness import Figure, main, on_all_cores, peak_memory, stopwatch, time_ratio, timed

from sklearn_rank import QuantileLasso, RankLasso

N_COLUMNS = 100
LOCAL = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


def cases(X):
    """Yield a name, a model and a response, with 20 true features and with all."""
    for n_true in (20, N_COLUMNS):
        signal = np.asarray(X[:, :n_true].sum(axis=1, dtype=float))
        y = signal + np.random.default_rng(1).standard_t(3, len(signal))
        for model in (RankLasso(), QuantileLasso()):
            yield f"{model}, {n_true} true", model, y


@on_all_cores
def tall_map(quick):
    """A float32 memory map of 2000000 x 100."""
    n_rows = 4000 if quick else 2_000_000
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "X.npy"
        np.save(path, np.random.default_rng(0).standard_normal((n_rows, N_COLUMNS), np.float32))
        X = np.load(path, mmap_mode="r")
        double = X.astype(float)
        gram = timed(partial(np.matmul, double.T, double), 3)[0]
        del double
        for name, model, y in cases(X):
            tenth = timed(partial(model.fit, X[: n_rows // 10], y[: n_rows // 10]), 1)[0]
            seconds = timed(partial(model.fit, X, y), 3)[0]
            yield time_ratio(f"{name}: time over that of X.T @ X", seconds, gram, most=20)
            yield time_ratio("    over that of a tenth of the rows", seconds, tenth, most=12)
            yield Figure("    MB allocated", peak_memory(partial(model.fit, X, y)) / 1e6, most=400)


def tall_dask(quick):
    """A Dask array of 1000000 x 100 in ten chunks, on two local worker processes."""
    import dask.array as da
    from dask.sizeof import sizeof
    from distributed import Client, LocalCluster

    class CountingClient(Client):
        counts = None

        def get(self, graph, keys, **options):
            results = super().get(graph, keys, **options)
            if self.counts is not None:
                self.counts += 1, len(pickle.dumps(graph)), sizeof(results)
            return results

    n_rows = 2000 if quick else 1_000_000
    chunks = n_rows // (1 if quick else 10), -1
    X = da.random.default_rng(0).standard_normal((n_rows, N_COLUMNS), chunks=chunks)
    local = X.compute()
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, **LOCAL)
    with cluster, CountingClient(cluster) as client:
        X = X.persist()
        for name, model, y in list(cases(local))[: 1 if quick else None]:
            fit, best = partial(model.fit, X, y), model.fit(local, y).objective_
            peak, seconds = peak_memory(fit), stopwatch(fit)[0]
            yield Figure(f"{name}: MB on the client", peak / 1e6, most=250, note=f"{seconds:.1f} s")
            excess = abs(model.objective_ / best - 1)
            yield Figure("    distance from the local objective", excess, most=1e-6)
            client.counts, first_task = np.zeros(3), cluster.scheduler.n_tasks
            fit()
            (passes, sent, received), client.counts = client.counts, None
            tasks = (cluster.scheduler.n_tasks - first_task) / passes
            note = f"{tasks:.0f} tasks each; {sent / 1e6:.0f} MB out, {received / 1e6:.0f} MB back"
            yield Figure("    passes", passes, note=note)


def with_dummies(block):
    """Turn the last third of the columns into dummies, from common to rare ones."""
    return np.hstack([block[:, :80], block[:, 80:] > np.linspace(0.5, 3.3, 40)], dtype=np.float32)


def tall_dummies(quick):
    """A float32 Dask array of 1500000 x 120 with 40 dummies, and a response in whole numbers."""
    import dask.array as da
    from distributed import Client, LocalCluster

    n_rows = 2000 if quick else 1_500_000
    chunks = n_rows // (1 if quick else 8), -1
    X = da.random.default_rng(0).standard_normal((n_rows, 120), chunks=chunks, dtype=np.float32)
    with LocalCluster(n_workers=1, threads_per_worker=1, **LOCAL) as cluster, Client(cluster):
        X = X.map_blocks(with_dummies, dtype=np.float32).persist()
        noise = np.random.default_rng(1).standard_t(3, n_rows)
        y = np.round(X[:, 80:].sum(axis=1).compute() + noise)
        for model in (RankLasso(), QuantileLasso()):
            peak = peak_memory(partial(model.fit, X, y))
            yield Figure(f"{model}: MB on the client", peak / 1e6, most=350)


BENCHMARKS = (tall_map, tall_dask, tall_dummies)

if __name__ == "__main__":
    main(*BENCHMARKS)
