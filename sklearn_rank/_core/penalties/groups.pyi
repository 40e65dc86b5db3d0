from typing import Any

from numpy.typing import NDArray

from .penalty import Penalty

class SparseGroup(Penalty):
    def __init__(
        self,
        label: NDArray[Any],
        weights: NDArray[Any],
        l2: NDArray[Any],
        l1: float,
        signs: float | NDArray[Any] = ...,
    ) -> None: ...

class Exclusive(Penalty):
    def __init__(self, label: NDArray[Any], weights: NDArray[Any]) -> None: ...
