from typing import Any

from numpy.typing import NDArray

from .penalty import Penalty

class Fused(Penalty):
    def __init__(self, position: NDArray[Any], chain_length: int, fusion: float) -> None: ...
