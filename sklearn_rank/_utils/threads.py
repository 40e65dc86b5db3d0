"""Thread use during a fit.

A fit limits BLAS to one thread, and uses as many threads of its own as BLAS had. They start when
first needed and end with the fit. Work is split into parts by its size alone, so the thread count
never changes a result.
"""

import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from numbers import Integral
from queue import SimpleQueue
from typing import Any, NamedTuple, TypeVar

from joblib import Parallel, cpu_count, delayed, parallel_config

from .blas_limit import limit_blas, limit_in_this_thread
from .memory_maps import GuardedJob

Part = TypeVar("Part")
Result = TypeVar("Result")
# A function and its arguments, as joblib's `delayed` gives them.
Call = tuple[Callable[..., Any], tuple[Any, ...], dict[str, Any]]

# The maximum number of threads per fit. With more, passes over X are limited by memory bandwidth.
_MOST_THREADS = 8
# Seconds between checks for Ctrl-C in a waiting thread, which a signal does not always wake.
_WAKE_EVERY = 0.05


class _Cancelled(BaseException):
    """Raised to stop a part of the work whose result is no longer needed."""


class _Context(threading.local):
    """The fit that this thread works for, and the batch whose part it is running."""

    team: "_Team | None" = None
    batch: "_Batch | None" = None


_context = _Context()


class _Batch:
    """A queue of parts of the work, shared by the calling thread and any idle helper threads."""

    def __init__(self, function: Callable[[Any], Any], parts: Sequence[Any]) -> None:
        self.function, self.waiting = function, list(enumerate(parts))[::-1]
        self.results: list[Any] = [None] * len(parts)
        self.error: BaseException | None = None
        self.parent = _context.batch
        self.lock = threading.Lock()
        # One lock for each helper that has joined in, held until it is done.
        self.helpers: list[threading.Lock] = []

    def work(self) -> None:
        outer, _context.batch = _context.batch, self
        try:
            while True:
                stop_if_cancelled()
                with self.lock:
                    if not self.waiting:
                        return
                    position, part = self.waiting.pop()
                self.results[position] = self.function(part)
        except BaseException as error:
            self.cancel(error)
        finally:
            _context.batch = outer

    def help(self) -> None:
        busy = threading.Lock()
        with busy:
            with self.lock:
                if not self.waiting:
                    return
                self.helpers.append(busy)
            self.work()

    def cancel(self, error: BaseException) -> None:
        with self.lock:
            self.waiting.clear()
            if self.error is None or isinstance(error, KeyboardInterrupt):
                self.error = error

    def finish(self) -> list[Any]:
        """Wait for the helpers, also after an error, so that no work outlives the call."""
        for busy in self.helpers:
            while busy.locked():
                try:
                    if busy.acquire(timeout=_WAKE_EVERY):
                        busy.release()
                except BaseException as error:
                    self.cancel(error)
                    raise
        if self.error is not None:
            raise self.error
        return self.results


class _Team:
    """The helper threads of one fit."""

    def __init__(self, size: int) -> None:
        self.size, self.process = min(size, _MOST_THREADS), os.getpid()
        self.threads: list[threading.Thread] = []
        self.invitations: SimpleQueue[_Batch | None] = SimpleQueue()
        self.lock = threading.Lock()
        self.n_busy = 0

    def invite(self, batch: _Batch, n_helpers: int, n_threads: int) -> None:
        """Ask helpers to join in, as long as at most `n_threads` threads are then busy."""
        with self.lock:
            for _ in range(min(n_helpers, n_threads - 1 - self.n_busy)):
                if self.n_busy == len(self.threads):
                    thread = threading.Thread(target=self._serve, name="sklearn_rank", daemon=True)
                    try:
                        thread.start()
                    except RuntimeError:
                        # No new thread can be started, so the caller does the work.
                        return
                    self.threads.append(thread)
                self.n_busy += 1
                self.invitations.put(batch)

    def _serve(self) -> None:
        _context.team = self
        with limit_in_this_thread():
            while (batch := self.invitations.get()) is not None:
                batch.help()
                # An idle helper must not keep the last batch's arrays alive.
                del batch
                with self.lock:
                    self.n_busy -= 1

    def stop(self) -> None:
        # One more than are listed, in case Ctrl-C came just as a thread was started.
        for _ in range(len(self.threads) + 1):
            self.invitations.put(None)
        for thread in self.threads:
            thread.join()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Limit BLAS to one thread, and let `map_parts` and `Jobs` use the others. Blocks may nest."""
    if _context.team is not None:
        yield
        return
    with limit_blas() as n_threads:
        team = _context.team = _Team(n_threads)
        try:
            yield
        finally:
            _context.team = None
            team.stop()


def stop_if_cancelled() -> None:
    """End this thread's part after Ctrl-C, or an error in another part. Long loops call this."""
    batch = _context.batch
    while batch is not None:
        if batch.error is not None:
            raise _Cancelled
        batch = batch.parent


def split_range(size: int, n_parts: int) -> list[slice]:
    """Split range(size) into at most `n_parts` nearly equal, nonempty slices."""
    n_parts = max(min(n_parts, size), 1)
    return [slice(size * k // n_parts, size * (k + 1) // n_parts) for k in range(n_parts)]


def map_parts(
    function: Callable[[Part], Result], parts: Sequence[Part], at_once: int = _MOST_THREADS
) -> list[Result]:
    """Apply a function that releases the GIL to each part, on whichever threads are free.

    At most `at_once` parts run at a time, which bounds their memory. Outside a fit there are no
    threads to use.
    """
    team = _context.team
    return _map(function, parts, at_once, team.size if team else 1)


def _map(
    function: Callable[[Part], Result], parts: Sequence[Part], at_once: int, n_threads: int
) -> list[Result]:
    team, n_helpers = _context.team, min(at_once, len(parts)) - 1
    # A process that was forked during the fit has the team, but not its threads.
    if not team or n_helpers < 1 or team.n_busy >= n_threads - 1 or team.process != os.getpid():
        return [function(part) for part in parts]
    batch = _Batch(function, parts)
    try:
        team.invite(batch, n_helpers, n_threads)
        batch.work()
    except BaseException as error:
        batch.cancel(error)
    return batch.finish()


def _call(call: Call) -> Any:
    function, arguments, keywords = call
    with single_threaded_blas():
        return function(*arguments, **keywords)


class Jobs(NamedTuple):
    """Runs joblib's delayed calls, in the fit's threads unless the user has chosen processes.

    `n_jobs` has scikit-learn's meaning. If it is None, up to `at_once` calls run at a time on the
    threads that the fit already has, which speeds up the folds of larger data sets. `worth_threads`
    is False for a few hundred rows, where threads would only wait for the GIL.

    `can_be_sent` is False if the calls read a Dask collection, whose chunks only this process's
    client can reach. They then run in this process, and Dask does the work in parallel.
    """

    n_jobs: int | None
    worth_threads: bool
    at_once: int = 2
    can_be_sent: bool = True

    def __call__(self, calls: Iterable[Call], done: Callable[[], None] = lambda: None) -> list[Any]:
        """Return the results in order. `done` is called in this process after each."""
        calls = list(calls)
        with parallel_config() as config:
            backend, n_jobs = config["backend"], self.n_jobs or config["n_jobs"]
        # Settings that the user has not made are placeholders.
        chosen = hasattr(backend, "effective_n_jobs")
        wants_processes = chosen and n_jobs != 1 and not getattr(backend, "uses_threads", False)
        if wants_processes and self.can_be_sent:
            return self._in_processes(calls, done, backend)

        def run(call: Call) -> Any:
            result = _call(call)
            done()
            return result

        with single_threaded_blas():
            if wants_processes or not self.worth_threads:
                return [run(call) for call in calls]
            if not isinstance(n_jobs, Integral):
                return map_parts(run, calls, self.at_once)
            n_threads = int(n_jobs) if int(n_jobs) > 0 else cpu_count() + 1 + int(n_jobs)
            return _map(run, calls, n_threads, n_threads)

    def _in_processes(self, calls: list[Call], done: Callable[[], None], backend: Any) -> list[Any]:
        one_by_one = getattr(backend, "supports_return_generator", False)
        parallel = Parallel(self.n_jobs, return_as="generator" if one_by_one else "list")
        replaced: dict[int, Any] = {}
        guarded = (GuardedJob(partial(_call, call), replaced) for call in calls)
        results = []
        for result in parallel(delayed(job)() for job in guarded):
            results.append(result)
            done()
        return results
