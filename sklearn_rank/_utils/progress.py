"""What a fit tells the user: progress, and a missed tolerance."""

import warnings
from collections.abc import Iterable, Iterator
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning

Item = TypeVar("Item")

_BAR_WIDTH = 30


def report_round(number: int, size: int, gap: float) -> None:
    print(f"sieving round {number}: {size} features, gap {gap:.1e}")


def with_bar(items: Iterable[Item], total: int, label: str, verbose: int) -> Iterator[Item]:
    for done, item in enumerate(items, 1):
        if verbose:
            bar = ("#" * (_BAR_WIDTH * done // total)).ljust(_BAR_WIDTH)
            # The lines of a higher level would run into an unfinished bar.
            end = "\n" if done == total or verbose > 1 else ""
            print(f"\r{label} [{bar}] {done}/{total}", end=end, flush=True)
        yield item


def warn_if_unconverged(gaps: ArrayLike, tol: float, subject: str) -> None:
    gaps = np.asarray(gaps)
    if n_missed := np.count_nonzero(~(gaps <= tol)):
        where = f" in {n_missed} of {gaps.size} fits" if gaps.size > 1 else ""
        warnings.warn(
            f"{subject} did not converge{where}: it reached a relative gap of {gaps.max():.2e}, "
            f"above tol={tol:g}, and returns its best iterate. Raise max_iter or tol.",
            ConvergenceWarning,
            stacklevel=3,
        )
