"""Progress messages and warnings."""

import sys
import threading
import warnings
from collections.abc import Iterable, Iterator
from types import FrameType
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning

Item = TypeVar("Item")

_BAR_WIDTH = 30

MORE_ITERATIONS = "Raise max_iter or tol."


def report_round(number: int, size: int, gap: float) -> None:
    print(f"sieving round {number}: {size} features, gap {gap:.1e}")


class Bar:
    """A progress bar that any thread may advance."""

    def __init__(self, total: int, label: str, verbose: int, done: int = 0) -> None:
        self._total, self._label, self._verbose = total, label, verbose
        self._done, self._lock = done, threading.Lock()

    def advance(self) -> None:
        if not self._verbose:
            return
        with self._lock:
            self._done += 1
            done, total = self._done, self._total
            bar = ("#" * (_BAR_WIDTH * done // total)).ljust(_BAR_WIDTH)
            # With verbose > 1, other messages follow, so the bar must end its line.
            end = "\n" if done == total or self._verbose > 1 else ""
            print(f"\r{self._label} [{bar}] {done}/{total}", end=end, flush=True)


def with_bar(items: Iterable[Item], total: int, label: str, verbose: int) -> Iterator[Item]:
    bar = Bar(total, label, verbose)
    for item in items:
        bar.advance()
        yield item


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the user's line that called this package."""
    frame: FrameType | None = sys._getframe()
    depth = 1
    while frame and frame.f_globals.get("__name__", "").startswith("sklearn_rank."):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)


def warn_if_unconverged(
    gaps: ArrayLike, tol: float, subject: str, advice: Iterable[str] = ()
) -> None:
    """`advice` holds that of the fits, where they have any."""
    gaps = np.asarray(gaps)
    if n_missed := np.count_nonzero(~(gaps <= tol)):
        where = f" in {n_missed} of {gaps.size} fits" if gaps.size > 1 else ""
        remedies = " ".join(sorted(set(advice) - {""})) or MORE_ITERATIONS
        warn(
            f"{subject} did not converge{where}: it reached a relative gap of {gaps.max():.2e}, "
            f"above tol={tol:g}, and returns its best iterate. {remedies}",
            ConvergenceWarning,
        )
