from typing import Any

from numpy.typing import NDArray

from .penalty import Penalty

class Slope(Penalty):
    def __init__(self, weights: NDArray[Any]) -> None: ...

class Clustered(Penalty):
    def __init__(self, size: int, fusion: float, weight: float = ...) -> None: ...
