"""Send jobs that contain views of memory maps to other processes.

joblib sends such a view as the name of its file. It rebuilds a transposed or reversed view wrongly,
and cannot see changes that were never written to the file. Whole maps arrive intact, unless another
file has taken the name.
"""

import copyreg
import io
import mmap
import os
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from .typing import Array

# The number of bytes that are compared at once. It changes only speed and memory.
_BLOCK_BYTES = 2**22


def _whole_map(array: Any) -> Any:
    """Return the memory-mapped array that this array is a view of, or None."""
    while array is not None and not isinstance(getattr(array, "base", None), mmap.mmap):
        array = getattr(array, "base", None)
    return array


def is_mapped(array: Array) -> bool:
    return _whole_map(array) is not None


def _inode_of(whole: Any) -> int | None:
    """Return the inode of the file that the map names, or None unless it has the map's contents.

    A map keeps its old file when another takes the name, and Python cannot tell which file that is.
    So the contents are compared.
    """
    if getattr(whole, "mode", "c") == "c" or not whole.filename:
        return None
    try:
        inode = os.stat(whole.filename).st_ino
        stored = np.memmap(whole.filename, np.uint8, "r", whole.offset, whole.nbytes)
    except (OSError, ValueError):
        return None
    held = whole.ravel(order="K").view(np.uint8)
    blocks = (slice(k, k + _BLOCK_BYTES) for k in range(0, len(held), _BLOCK_BYTES))
    return inode if all(np.array_equal(held[at], stored[at]) for at in blocks) else None


def _rebuild(whole: Array, inode: int, offset: int, dtype: Any, shape: Any, strides: Any) -> Array:
    # A map that was sent by its values has no file name.
    if (name := getattr(whole, "filename", None)) and os.stat(name).st_ino != inode:
        raise OSError(f"The memory-mapped file {name} was replaced while jobs were reading it.")
    return np.ndarray(shape, dtype, whole.ravel(order="K"), offset, strides)


def _portable(array: Array) -> Any:
    """Return an array, or a call that rebuilds it, which any pickler can send correctly."""
    whole = _whole_map(array)
    # Picklers other than joblib's copy the whole map, so it must not be much larger than the view.
    if whole.nbytes <= 4 * array.nbytes and (inode := _inode_of(whole)) is not None:
        offset = array.ctypes.data - whole.ctypes.data
        return partial(_rebuild, whole, inode, offset, array.dtype, array.shape, array.strides)
    # A buffer is the same memory, but joblib cannot trace it to the file, and so sends its values.
    return np.asarray(array.data) if array.dtype.kind in "biuf" else np.array(array)


def _same(value: Any) -> Any:
    return value


class _Splitter(pickle.Pickler):
    """Pickles an object without its leaves, which only joblib knows how best to send.

    The leaves are arrays, code, and whatever else the plain pickler would refuse.
    """

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.leaves: dict[int, Any] = {}

    def persistent_id(self, value: Any) -> int | None:
        is_code = isinstance(value, FunctionType | ModuleType | type)
        if is_code or type(value) in (np.ndarray, np.memmap):
            self.leaves[id(value)] = value
        return id(value) if id(value) in self.leaves else None

    def reducer_override(self, value: Any) -> Any:
        if type(value) in copyreg.dispatch_table:
            return NotImplemented
        with suppress(Exception):
            # A string is the name of a global, which another process need not have.
            if not isinstance(reduced := value.__reduce_ex__(pickle.DEFAULT_PROTOCOL), str):
                return reduced
        self.leaves[id(value)] = value
        return _same, (value,)


def _join(skeleton: bytes, leaves: dict[int, Any]) -> Any:
    leaves = {key: leaf() if isinstance(leaf, partial) else leaf for key, leaf in leaves.items()}

    class Joiner(pickle.Unpickler):
        def persistent_load(self, key: int) -> Any:
            return leaves[key]

    return Joiner(io.BytesIO(skeleton)).load()


class GuardedJob:
    """A job that reaches a worker intact, even if memory maps are nested deep inside it.

    Jobs that share `replaced` send one replacement for each array, so that joblib writes it once.
    """

    def __init__(self, job: Callable[[], Any], replaced: dict[int, tuple[Array, Any]]) -> None:
        self.job, self.replaced = job, replaced

    def __call__(self) -> Any:
        return self.job()

    def __reduce__(self) -> tuple[Any, ...]:
        splitter = _Splitter(file := io.BytesIO())
        splitter.dump(self.job)
        mapped = {}
        for key, leaf in splitter.leaves.items():
            if isinstance(leaf, np.ndarray) and is_mapped(leaf):
                if key not in self.replaced:
                    # The array is kept too, so that no other object can take its id.
                    self.replaced[key] = leaf, _portable(leaf)
                mapped[key] = self.replaced[key][1]
        if not mapped:
            return partial, (self.job,)
        return _join, (file.getvalue(), splitter.leaves | mapped)
