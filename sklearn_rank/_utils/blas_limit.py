"""Limit BLAS to one thread during a fit, and restore its thread count afterwards.

A threaded BLAS rounds differently for each thread count, and NumPy's and SciPy's copies compete for
the cores. MKL and OpenMP builds have a separate count for each calling thread, so each thread
limits and restores its own. The OpenBLAS of the usual wheels has one count for the whole process.
The first fit to start lowers that count, and the last fit to end restores it.
"""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import NamedTuple

from joblib import cpu_count
from threadpoolctl import LibController, ThreadpoolController

# The range of the wait, in seconds, between attempts to set a count that another thread controls.
_SHORTEST_WAIT, _LONGEST_WAIT = 0.002, 0.25


class _Libraries(NamedTuple):
    controller: ThreadpoolController
    shared: list[LibController]
    per_thread: list[LibController]
    openmp: list[LibController]


@cache
def _libraries() -> _Libraries:
    """Return the BLAS libraries that can use threads. Importing the core has loaded ours."""
    loaded = ThreadpoolController()
    openmp = loaded.select(user_api="openmp").lib_controllers
    found = _Libraries(loaded.select(user_api="blas"), [], [], openmp)
    for library in found.controller.lib_controllers:
        layer = getattr(library, "threading_layer", None)
        if layer not in ("disabled", "sequential") and library.num_threads:
            own = library.internal_api == "mkl" or layer == "openmp"
            (found.per_thread if own else found.shared).append(library)
    return found


def _threads_without_blas() -> int:
    """Return the user's other thread limits, for a BLAS such as Accelerate that reports none."""
    values = (os.environ.get(name, "") for name in ("OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"))
    limits = [int(value) for value in values if value.isdigit()]
    limits += [library.num_threads for library in _libraries().openmp]
    return min([cpu_count(), *filter(None, limits)])


def _set(library: LibController, count: int) -> bool:
    """Set the thread count. Return False if that failed because another thread controls it."""
    library.set_num_threads(count)
    return bool(library.num_threads == count)


def _give_up_control() -> None:
    """threadpoolctl lets only the thread that set a count change it, until a `with` block ends."""
    with _libraries().controller.limit(limits=None):
        pass


class _SharedLimit:
    """The limit on the libraries that have one count for the process."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        # The threads that need the limit, and the counts that were lowered for them.
        self.holders: set[int] = set()
        self.lowered: dict[LibController, int] = {}
        self.waiting = False

    def acquire(self) -> list[int]:
        """Limit each library to one thread, and return how many threads each one has freed."""
        with self.lock:
            self.holders.add(threading.get_ident())
            free, asked = [], False
            for library in _libraries().shared:
                if (count := library.num_threads) > 1:
                    asked = True
                    if _set(library, 1):
                        self.lowered.setdefault(library, count)
                # A library that could not be lowered goes on using its threads itself.
                free.append(self.lowered.get(library, 1))
            if asked:
                _give_up_control()
            return free

    def release(self) -> None:
        with self.lock:
            self.holders.discard(threading.get_ident())
            if not self._restore() and not self.waiting:
                # No thread can be started once the interpreter is shutting down.
                with suppress(RuntimeError):
                    threading.Thread(target=self._restore_later, daemon=True).start()
                    self.waiting = True

    def _restore(self) -> bool:
        """Restore the counts unless a fit still runs. Return False if that was refused."""
        if self.holders or not self.lowered:
            return True
        for library, original in list(self.lowered.items()):
            # A count that somebody else has set meanwhile is left as it is.
            count = original if library.num_threads == 1 else library.num_threads
            if _set(library, 1) and _set(library, count):
                del self.lowered[library]
        _give_up_control()
        return not self.lowered

    def _restore_later(self) -> None:
        """Wait for the end of a `threadpool_limits` block that another thread entered in a fit.

        That block took the lowered count for the original, and will put it back when it ends.
        """
        wait = _SHORTEST_WAIT
        while True:
            time.sleep(wait)
            wait = min(1.1 * wait, _LONGEST_WAIT)
            with self.lock:
                if self._restore():
                    self.waiting = False
                    return

    def after_fork(self) -> None:
        """A child has only the thread that forked, so the other threads' fits never end in it."""
        self.holders &= {threading.get_ident()}
        self.waiting = False
        self._restore()
        self.lock.release()


_shared = _SharedLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_shared.lock.acquire,
        after_in_parent=_shared.lock.release,
        after_in_child=_shared.after_fork,
    )


@contextmanager
def limit_in_this_thread() -> Iterator[list[int]]:
    """Limit the libraries that have a count for each thread, and yield their former counts."""
    counts = {library: library.num_threads for library in _libraries().per_thread}
    lowered = [library for library, count in counts.items() if count > 1]
    try:
        for library in lowered:
            library.set_num_threads(1)
        yield list(counts.values())
    finally:
        for library in lowered:
            library.set_num_threads(counts[library])


@contextmanager
def limit_blas() -> Iterator[int]:
    """Limit every BLAS to one thread, and yield the number of threads that the fit may use.

    That is the largest of their counts, since another package may bring a BLAS with only one.
    A thread must not nest these blocks.
    """
    try:
        shared = _shared.acquire()
        with limit_in_this_thread() as own:
            yield max(shared + own, default=0) or _threads_without_blas()
    finally:
        _shared.release()
