"""Predictions and unpenalised intervals on a tall table that stays on disk, or on the workers."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from harness import Figure, main, on_all_cores, peak_memory, stopwatch

from sklearn_rank import QuantileLasso, RankLasso, SqrtLasso
from sklearn_rank.inference import confidence_intervals

N_COLUMNS = 100


def costs(X, signal):
    """Yield the megabytes that this process allocates. The fit that intervals need is included."""
    y = signal + np.random.default_rng(1).standard_t(3, len(signal))
    # The rows of a cluster lie all over the table, which is the dearest case.
    groups = np.arange(len(y)) % (len(y) // 20)
    models = [each().fit(X[:500], y[:500]) for each in (SqrtLasso, RankLasso, QuantileLasso)]
    calls = {"predict": partial(models[0].predict, X)}
    for model in models:
        calls[f"intervals, {model}"] = partial(confidence_intervals, model, X, y)
    calls["intervals, RankLasso(), clustered"] = partial(
        confidence_intervals, models[1], X, y, groups=groups
    )
    for name, call in calls.items():
        seconds, peak = stopwatch(partial(peak_memory, call))
        note = f"X has {X.nbytes / 1e6:.0f} MB; {seconds:.1f} s with allocations traced"
        yield Figure(f"{name}: MB allocated", peak / 1e6, note=note)


@on_all_cores
def intervals_on_a_map(quick):
    """A float32 memory map of 1000000 x 100."""
    shape = (1000, 25) if quick else (10**6, N_COLUMNS)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "X.npy"
        np.save(path, np.random.default_rng(0).standard_normal(shape, dtype=np.float32))
        X = np.load(path, mmap_mode="r")
        yield from costs(X, X[:, :20].sum(axis=1))


def intervals_on_dask(quick):
    """A Dask array of 1000000 x 100 on two local worker processes."""
    import dask.array as da
    from distributed import Client, LocalCluster

    shape = (1000, 25) if quick else (10**6, N_COLUMNS)
    X = da.random.default_rng(0).standard_normal(shape, chunks=(min(shape[0], 10**5), -1))
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster):
        X = X.persist()
        yield from costs(X, X[:, :20].sum(axis=1).compute())


BENCHMARKS = (intervals_on_a_map, intervals_on_dask)

if __name__ == "__main__":
    main(*BENCHMARKS)
