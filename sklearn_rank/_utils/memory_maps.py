"""Send jobs that contain views of memory maps to other processes.

joblib sends such a view as the name of its file. It rebuilds a transposed or reversed view wrongly,
and cannot see changes that were never written to the file. Whole maps arrive intact.
"""

import io
import mmap
import os
import pickle
from collections.abc import Callable
from functools import partial
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from .typing import Array


def _whole_map(array: Any) -> Any:
    """Return the memory-mapped array that this array is a view of, or None."""
    while array is not None and not isinstance(getattr(array, "base", None), mmap.mmap):
        array = getattr(array, "base", None)
    return array


def is_mapped(array: Array) -> bool:
    return _whole_map(array) is not None


def _rebuild(whole: Array, offset: int, dtype: Any, shape: Any, strides: Any) -> Array:
    return np.ndarray(shape, dtype, whole.ravel(order="K"), offset, strides)


def _portable(array: Array) -> Any:
    """Return an array, or a call that rebuilds it, which any pickler can send correctly."""
    whole = _whole_map(array)
    on_disk = getattr(whole, "mode", "c") != "c" and os.path.exists(whole.filename or "")
    # Picklers other than joblib's copy the whole map, so it must not be much larger than the view.
    if on_disk and whole.nbytes <= 4 * array.nbytes:
        offset = array.ctypes.data - whole.ctypes.data
        return partial(_rebuild, whole, offset, array.dtype, array.shape, array.strides)
    # A buffer is the same memory, but joblib cannot trace it to the file, and so sends its values.
    return np.asarray(array.data) if array.dtype.kind in "biuf" else np.array(array)


class _Splitter(pickle.Pickler):
    """Pickles an object without its arrays and code, which only joblib knows how best to send."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.leaves: dict[int, Any] = {}

    def persistent_id(self, value: Any) -> int | None:
        is_code = isinstance(value, FunctionType | ModuleType | type)
        if not (is_code or type(value) in (np.ndarray, np.memmap)):
            return None
        self.leaves[id(value)] = value
        return id(value)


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
                # The array is kept too, so that no other object can take its id.
                mapped[key] = self.replaced.setdefault(key, (leaf, _portable(leaf)))[1]
        if not mapped:
            return partial, (self.job,)
        return _join, (file.getvalue(), splitter.leaves | mapped)
