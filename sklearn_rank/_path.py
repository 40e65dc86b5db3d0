"""The result of a path function. Its pickles name this module, so it stays here."""

from typing import NamedTuple

from ._utils.typing import Array


class Path(NamedTuple):
    """Fits at descending penalty levels, along the last axis."""

    alphas: Array
    coefs: Array
    intercepts: Array
    gaps: Array
