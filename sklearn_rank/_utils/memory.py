"""Raise a helpful error before allocating an array that cannot fit in memory."""

import os
from contextlib import suppress
from pathlib import Path, PurePosixPath

import numpy as np

from .typing import Array

# The number of arrays as large as the working set that a solver holds at the same time.
_WORKING_COPIES = 4
# Requests up to this many bytes are not checked, since reading the limits would slow small fits.
_SMALL_REQUEST = 1e8


def _physical_memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return np.inf


def _container_limit(root: Path = Path("/")) -> float:
    """Return the smallest memory limit of this process's control groups and of their ancestors."""
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return np.inf
    limit = np.inf
    for membership in memberships:
        _, controllers, group = membership.split(":", 2)
        # Version 2 of cgroups has one tree and names no controllers; version 1 has a tree for each.
        if not controllers:
            tree, file = root / "sys/fs/cgroup", "memory.max"
        elif "memory" in controllers.split(","):
            tree, file = root / "sys/fs/cgroup/memory", "memory.limit_in_bytes"
        else:
            continue
        # A container may see its own group at the top of the tree, whatever its path on the host.
        path = PurePosixPath(group.lstrip("/"))
        for folder in [path, *path.parents]:
            # A group without a limit has no such file, or says "max".
            with suppress(OSError, ValueError):
                limit = min(limit, int((tree / folder / file).read_text()))
    return limit


def allocate(n_columns: int, n_rows: int) -> Array:
    """Return an empty array for the transpose of some columns of X, or for a Gram matrix."""
    needed = 8.0 * _WORKING_COPIES * n_columns * n_rows
    if needed > _SMALL_REQUEST and needed > (limit := min(_physical_memory(), _container_limit())):
        raise MemoryError(
            f"Solving on {n_columns} features needs about {needed / 1e9:.1f} GB, more than the "
            f"{limit / 1e9:.1f} GB that this machine or container has. Use a larger alpha, and "
            "keep sieve=True and solver='auto'."
        )
    return np.empty((n_columns, n_rows))
