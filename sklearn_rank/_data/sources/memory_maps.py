"""Sending a view of a memory map to another process.

joblib sends such a view as the name of its file. It rebuilds a transposed or reversed view wrongly,
and cannot see changes that were never written to the file. Whole maps arrive intact.
"""

import mmap
import os
from typing import Any

import numpy as np

from ..._utils.typing import Array


def _whole_map(array: Any) -> Any:
    """Return the array that holds the map under this one, or None."""
    while array is not None and not isinstance(getattr(array, "base", None), mmap.mmap):
        array = getattr(array, "base", None)
    return array


def _rebuild(whole: Array, offset: int, dtype: Any, shape: Any, strides: Any) -> Array:
    return np.ndarray(shape, dtype, whole.ravel(order="K"), offset, strides)


class _View:
    """Pickles as a whole map and a place in it, and unpickles as the view."""

    def __init__(self, view: Array, whole: Array) -> None:
        offset = view.ctypes.data - whole.ctypes.data
        self._arguments = whole, offset, view.dtype, view.shape, view.strides

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, self._arguments


def portable(array: Array) -> Any:
    """Return something that unpickles as this array, whichever pickler takes it."""
    whole = _whole_map(array)
    if whole is None:
        return array
    on_disk = getattr(whole, "mode", "c") != "c" and os.path.exists(whole.filename or "")
    # Other picklers than joblib's copy the whole map, which must not be much the larger.
    if on_disk and whole.nbytes <= 4 * array.nbytes:
        return _View(array, whole)
    # This is the same memory, but joblib cannot trace it to the file, and so sends its values.
    return np.asarray(array.data)
