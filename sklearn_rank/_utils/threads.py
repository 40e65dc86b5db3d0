"""Thread use during a fit.

NumPy and SciPy each bring a BLAS thread pool, and the two fight over the cores. So a fit holds
both to one thread, and spreads only its passes over X across as many threads as BLAS had. The
parts of a pass depend on the shape of X alone, so the thread count never changes a result.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from joblib import Parallel
from joblib.parallel import get_active_backend
from threadpoolctl import ThreadpoolController

Part = TypeVar("Part")
Result = TypeVar("Result")


class _Hold:
    """The limit is global to the process, so concurrent fits share one."""

    lock = threading.Lock()
    n_fits = 0
    n_threads = 1
    limiter: Any = None
    helpers: Any = None


_mapping = threading.local()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    with _Hold.lock:
        if not _Hold.n_fits:
            _Hold.n_threads = min((pool["num_threads"] for pool in _blas().info()), default=1)
            _Hold.limiter = _blas().limit(limits=1)
            _Hold.helpers = ThreadPoolExecutor(max(_Hold.n_threads - 1, 1))
        _Hold.n_fits += 1
    try:
        yield
    finally:
        with _Hold.lock:
            _Hold.n_fits -= 1
            if not _Hold.n_fits:
                _Hold.limiter.restore_original_limits()
                _Hold.helpers.shutdown()
                _Hold.n_threads = 1


def jobs(n_jobs: int | None, worth_threads: bool, **options: Any) -> Parallel:
    """Return a joblib runner that prefers threads, since the core releases the GIL.

    On small problems threads only queue for the GIL, so those run serially unless the user has
    chosen a backend of processes.
    """
    backend = get_active_backend(prefer="threads")[0]
    serial = getattr(backend, "uses_threads", False) and not worth_threads
    return Parallel(1 if serial else n_jobs, prefer="threads", **options)


def split_range(size: int, n_parts: int) -> list[slice]:
    """Split range(size) into at most `n_parts` nearly equal, nonempty slices."""
    n_parts = max(min(n_parts, size), 1)
    return [slice(size * k // n_parts, size * (k + 1) // n_parts) for k in range(n_parts)]


def map_parts(function: Callable[[Part], Result], parts: Sequence[Part]) -> list[Result]:
    """Apply a function that releases the GIL to each part. Nested calls run serially."""
    n_threads = min(_Hold.n_threads, len(parts))
    if n_threads < 2 or getattr(_mapping, "active", False):
        return [function(part) for part in parts]
    results: list[Any] = [None] * len(parts)
    waiting = list(range(len(parts)))[::-1]
    lock = threading.Lock()

    def work() -> None:
        _mapping.active = True
        try:
            while True:
                with lock:
                    if not waiting:
                        return
                    position = waiting.pop()
                results[position] = function(parts[position])
        finally:
            _mapping.active = False
            # After an error or Ctrl-C, the other threads should stop too.
            with lock:
                waiting.clear()

    helpers = [_Hold.helpers.submit(work) for _ in range(n_threads - 1)]
    work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return results
