"""The result of a path function. Pickles refer to this module, so it must not move."""

from typing import NamedTuple

from ._utils.typing import Array


class Path(NamedTuple):
    """The fits for decreasing values of alpha, which run along the last axis of each array."""

    alphas: Array
    coefs: Array
    intercepts: Array
    gaps: Array
