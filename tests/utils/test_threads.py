"""A fit uses threads and jobs without changing its result or the user's process."""

import _thread
import multiprocessing
import os
import re
import signal
import subprocess
import sys
import threading
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
from cases import ESTIMATOR_TYPES, fitted, name_of, quick, regression
from joblib import delayed, parallel_config
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

import sklearn_rank as sr
from sklearn_rank._estimators import search
from sklearn_rank._utils import blas_limit
from sklearn_rank._utils.threads import Jobs, map_parts, single_threaded_blas, stop_if_cancelled

SEARCHES = [each for each in ESTIMATOR_TYPES if each.__name__.endswith("CV")]
PATIENCE = 30


def blas_threads():
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    return [pool["num_threads"] for pool in pools if pool.get("threading_layer") != "disabled"]


threaded_blas = pytest.mark.skipif(max(blas_threads(), default=1) < 2, reason="BLAS has 1 thread")
one_count = pytest.mark.skipif(not blas_limit._libraries().shared, reason="no process-wide count")


@contextmanager
def paused_fit():
    """Keep a fit in another thread waiting in its scorer, until the block or `finish` ends it."""
    started, go_on = threading.Event(), threading.Event()

    def scorer(*_):
        started.set()
        return float(go_on.wait(PATIENCE))

    def finish():
        go_on.set()
        future.result()

    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(quick(sr.SqrtLassoCV, scoring=scorer).fit, *regression())
        assert started.wait(PATIENCE)
        try:
            yield finish
        finally:
            finish()


def meet_in_pairs():
    """Return only if a fit would have two threads at work at once."""
    barrier = threading.Barrier(2, timeout=PATIENCE)
    with single_threaded_blas():
        return sorted(map_parts(lambda _: barrier.wait(), range(2)))


@pytest.mark.parametrize("estimator_type", ESTIMATOR_TYPES, ids=name_of)
def test_fits_in_two_threads_equal_one_alone(estimator_type):
    model, data, before = quick(estimator_type), regression(60, 50), threadpool_info()
    expected = fitted(model, *data).coef_
    with ThreadPoolExecutor(2) as pool:
        for fit in pool.map(lambda _: fitted(model, *data), range(2)):
            assert_array_equal(fit.coef_, expected)
    assert threadpool_info() == before


@pytest.mark.parametrize("search_type", SEARCHES, ids=name_of)
def test_folds_in_threads_equal_serial_ones(search_type, monkeypatch):
    data = regression(60, 50)
    expected = fitted(quick(search_type, n_jobs=1), *data)
    barrier, fit_fold = threading.Barrier(2, timeout=PATIENCE), search.fit_fold

    def side_by_side(*arguments):
        if not barrier.broken and not met:
            barrier.wait()
            met.append(threading.get_ident())
        return fit_fold(*arguments)

    monkeypatch.setattr(search, "fit_fold", side_by_side)
    monkeypatch.setattr(search_type, "_worth_threads", lambda *_: True)
    for n_jobs in (2, None):
        met = []
        with threadpool_limits(2):
            fit = fitted(quick(search_type, n_jobs=n_jobs), *data)
        assert len(set(met)) == 2
        assert_array_equal(fit.cv_scores_, expected.cv_scores_)
        assert_array_equal(fit.coef_, expected.coef_)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize(
    ("backend", "types"),
    [("loky", [*SEARCHES, sr.SparseLTS]), ("multiprocessing", [sr.RankLassoCV])],
)
def test_jobs_in_processes_equal_serial_ones(backend, types, capsys):
    data = regression(60, 50)
    for estimator_type in types:
        expected = fitted(quick(estimator_type), *data)
        with parallel_config(backend):
            fit = fitted(quick(estimator_type, n_jobs=2, verbose=1), *data)
        assert_array_equal(fit.coef_, expected.coef_)
    finished = re.findall(r"folds \[#+\] 3/3\n", capsys.readouterr().out)
    assert len(finished) == len(set(types) & set(SEARCHES))


@threaded_blas
def test_overlapping_fits_restore_blas_whichever_ends_last():
    before = blas_threads()
    with paused_fit() as finish_first, paused_fit():
        finish_first()
    assert blas_threads() == before


@threaded_blas
def test_users_limit_works_after_a_fit_in_a_pool_thread():
    before = blas_threads()
    with ThreadPoolExecutor(1) as pool:
        model = pool.submit(sr.RankLasso().fit, *regression()).result()
        pool.submit(model.predict, regression()[0]).result()
        with threadpool_limits(1):
            assert set(blas_threads()) == {1}
    assert blas_threads() == before


@threaded_blas
def test_users_limit_may_end_during_a_fit():
    before, limit = blas_threads(), threadpool_limits(1)
    limit.__enter__()
    with paused_fit():
        limit.__exit__(None, None, None)
    assert blas_threads() == before


@threaded_blas
@pytest.mark.skipif(
    not hasattr(sys.modules["threadpoolctl"], "CONTROLLING_THREAD_OWNERSHIP"),
    reason="this threadpoolctl does not tell that another thread holds a limit",
)
def test_users_limit_may_begin_during_a_fit():
    before = blas_threads()
    with paused_fit() as finish, threadpool_limits(1):
        finish()
        assert set(blas_threads()) == {1}
    deadline = time.monotonic() + PATIENCE
    while blas_threads() != before and time.monotonic() < deadline:
        time.sleep(0.01)
    assert blas_threads() == before


@threaded_blas
@one_count
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.skipif(sys.platform != "linux", reason="forking with threads is safe only on Linux")
def test_child_forked_during_a_fit_has_its_blas_and_threads():
    before = blas_threads()

    def child():
        sys.exit(blas_threads() != before or meet_in_pairs() != [0, 1] or blas_threads() != before)

    with paused_fit():
        process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
        process.start()
        process.join(PATIENCE)
    assert process.exitcode == 0


@threaded_blas
def test_threads_work_beside_a_serial_blas_and_after_the_main_thread():
    program = """if True:
        import threading, scs
        from sklearn_rank._utils.threads import map_parts, single_threaded_blas
        def work():
            barrier = threading.Barrier(2, timeout=30)
            with single_threaded_blas():
                print(sorted(map_parts(lambda _: barrier.wait(), range(2))))
            threading.main_thread().join()
            with single_threaded_blas():
                print(map_parts(abs, [-1, -2]))
        thread = threading.Thread(target=work)
        thread.start()
        thread.join(1)
    """
    # A Dask cluster of an earlier test leaves its limits in the environment.
    env = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    command = [sys.executable, "-I", "-c", program]
    result = subprocess.run(command, capture_output=True, text=True, env=env)
    assert result.stdout.split("\n")[:2] == ["[0, 1]", "[1, 2]"], result.stderr


def test_threads_are_used_where_no_blas_is_found(monkeypatch):
    found = blas_limit._libraries()._replace(shared=[], per_thread=[], openmp=[])
    monkeypatch.setattr(blas_limit, "_libraries", lambda: found)
    monkeypatch.setattr(blas_limit, "cpu_count", lambda: 2)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert meet_in_pairs() == [0, 1]
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    with single_threaded_blas():
        assert map_parts(abs, [-1, -2]) == [1, 2]
        assert not helpers()


def helpers():
    return [thread for thread in threading.enumerate() if thread.name == "sklearn_rank"]


def test_users_limit_bounds_the_threads_and_jobs_do_not_multiply_them():
    def nested():
        return max(map_parts(lambda _: time.sleep(0.002) or len(helpers()), range(8)))

    for limit, n_jobs, most in [(1, None, 0), (2, None, 1), (2, 3, 2), (1, 2, 1)]:
        with threadpool_limits(limit):
            assert max(Jobs(n_jobs, True)(delayed(nested)() for _ in range(6))) == most
    assert not helpers()


@pytest.mark.parametrize("failing", [0, 1])
def test_error_in_one_part_stops_the_other(failing):
    barrier = threading.Barrier(2, timeout=PATIENCE)

    def part(number):
        barrier.wait()
        deadline = time.monotonic() + PATIENCE
        while number != failing and time.monotonic() < deadline:
            stop_if_cancelled()
            time.sleep(0.001)
        raised.append(number)
        raise LookupError(number)

    raised = []
    with pytest.raises(LookupError):
        Jobs(2, True)(delayed(part)(number) for number in range(2))
    assert raised == [failing]


def test_interrupt_stops_threaded_folds():
    X, y = regression(600, 2000)
    before, model = blas_threads(), sr.RankLassoCV(alphas=3000, eps=0.01, n_jobs=2)
    # A process started in the background inherits an ignored Ctrl-C.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    at_work = []
    timer = threading.Timer(0.5, lambda: (at_work.extend(helpers()), _thread.interrupt_main()))
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        model.fit(X, y)
    assert at_work
    assert not helpers()
    assert blas_threads() == before


def test_memory_of_a_search_does_not_grow_with_the_cores():
    X, y = regression(60_000, 5)
    peaks = []
    for n_threads in (1, 16):
        with threadpool_limits(n_threads):
            tracemalloc.start()
            quick(sr.SqrtLassoCV, cv=10).fit(X, y)
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
    assert peaks[1] < 2 * peaks[0]
