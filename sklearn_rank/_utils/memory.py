"""Refusing, with a remedy, what cannot fit in memory."""

import os

import numpy as np

from .typing import Array

# Arrays of the working set's size that a solver holds at once.
_WORKING_COPIES = 4


def _physical_memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return np.inf


def allocate(n_columns: int, n_rows: int) -> Array:
    """Return room for dense columns, or for a Gram matrix, with one column a line."""
    needed = 8.0 * _WORKING_COPIES * n_columns * n_rows
    if needed > 1e8 and needed > _physical_memory():
        raise MemoryError(
            f"Solving on {n_columns} features needs about {needed / 1e9:.0f} GB, more than this "
            "machine has. Use a larger alpha, and keep sieve=True and solver='auto'."
        )
    return np.empty((n_columns, n_rows))
