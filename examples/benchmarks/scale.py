"""RankLasso() on large, mapped and distributed data."""

import _thread
import signal
import tempfile
import threading
import time
from functools import partial
from pathlib import Path

import numpy as np
from harness import Figure, main, on_all_cores, peak_memory, timed
from scipy import sparse

from sklearn_rank import RankLasso, RankLassoCV, SparseLTS
from sklearn_rank.datasets import make_contaminated, make_equicorrelated


def with_response(X):
    mean = X[:, :3] @ np.full(3, np.sqrt(3))
    return X, mean + np.random.default_rng(1).standard_t(2, X.shape[0])


def dense(n, p):
    return with_response(np.random.default_rng(0).standard_normal((n, p)))


def thin(n, p):
    """Density 0.001, but for three dense columns that carry the signal."""
    rng = np.random.default_rng(0)
    size = n * p // 1000
    positions = rng.integers(n, size=size), rng.integers(p - 3, size=size)
    noise = sparse.coo_array((rng.standard_normal(size), positions), shape=(n, p - 3))
    return with_response(
        sparse.hstack([sparse.coo_array(rng.standard_normal((n, 3))), noise], "csr")
    )


def mapped(n, p, folder):
    path = Path(folder) / "X.npy"
    X, rng = np.lib.format.open_memmap(path, "w+", np.float32, (n, p)), np.random.default_rng(0)
    for row in X:
        row[:] = rng.standard_normal(p, dtype=np.float32)
    X.flush()
    return with_response(np.load(path, mmap_mode="r"))


def cost(X, y):
    """Return the seconds and the megabytes allocated."""
    seconds, model = timed(partial(RankLasso().fit, X, y))
    assert model.coef_[:3].all()
    return np.array([seconds, peak_memory(partial(RankLasso().fit, X, y)) / 1e6])


@on_all_cores
def large_data(quick):
    """Time and peak allocation, and their growth with ten times the rows or columns."""
    size = 10**3 if quick else 10**5
    with tempfile.TemporaryDirectory() as folder:
        for name, make, most in [
            ("1000 x 1000000 sparse", lambda k: thin(1000, k * size), 2000),
            ("1000 x 500000 float32 map", lambda k: mapped(1000, k * size // 2, folder), 500),
            ("1000000 x 50 dense", lambda k: dense(k * size, 50), np.inf),
        ]:
            small, large = cost(*make(1)), cost(*make(10))
            yield Figure(f"{name}: MB allocated", large[1], most=most, note=f"{large[0]:.2f} s")
            yield Figure("    time over that of a tenth of it", large[0] / small[0], most=15)
            yield Figure("    memory over that of a tenth of it", large[1] / small[1], most=11)


def distributed(quick):
    """A 1000 x 100000 Dask array on two local workers, one of which is restarted in mid-fit."""
    import dask.array as da
    from dask.sizeof import sizeof
    from distributed import Client, LocalCluster

    class WatchedClient(Client):
        received = n_results = 0

        def gather(self, futures, **options):
            self.n_results += 1
            if self.n_results == 3:
                self.restart_workers([next(iter(self.nthreads()))])
            results = super().gather(futures, **options)
            self.received += sizeof(results)
            return results

    width = 500 if quick else 10000
    X = da.random.default_rng(0).standard_normal((1000, 10 * width), chunks=(1000, width))
    local, y = with_response(X.compute())
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with cluster, WatchedClient(cluster) as client:
        model = RankLasso().fit(X.persist(), y)
    difference = np.abs(model.coef_ - RankLasso().fit(local, y).coef_).max()
    yield Figure("largest difference from the local coefficients", difference, most=1e-5)
    yield Figure(
        "MB moved to the driver", client.received / 1e6, note=f"of {X.nbytes / 1e6:.0f} MB"
    )


@on_all_cores
def responsiveness(quick):
    """More jobs, and Ctrl-C."""
    shape = (40, 30) if quick else (200, 1000)
    for model, data in [
        (RankLassoCV(), make_equicorrelated(*shape, random_state=0)),
        (SparseLTS(0.1), make_contaminated(5 * shape[0], shape[1], random_state=0)),
    ]:
        one, two = (timed(partial(model.set_params(n_jobs=k).fit, *data[:2]), 3)[0] for k in (1, 2))
        name = f"{type(model).__name__}, {len(data[1])} rows: time with 2 jobs over 1"
        yield Figure(name, two / one, most=1, note=f"{two:.2f} s over {one:.2f} s")

    # A process started in the background inherits an ignored Ctrl-C.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    X, y, _ = make_equicorrelated(2000, 10000, random_state=0)
    for model in [] if quick else [RankLasso(1e-3), SparseLTS(1e-3)]:
        timer = threading.Timer(3, _thread.interrupt_main)
        timer.start()
        start = time.perf_counter()
        try:
            model.fit(X, y)
            timer.cancel()
        except KeyboardInterrupt:
            delay = time.perf_counter() - start - 3
            yield Figure(
                f"{type(model).__name__}: seconds until Ctrl-C takes effect", delay, most=1
            )


BENCHMARKS = large_data, distributed, responsiveness

if __name__ == "__main__":
    main(*BENCHMARKS)
