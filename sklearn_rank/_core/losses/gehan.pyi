from typing import Any

from numpy.typing import NDArray

from .rank import RankLoss

class GehanLoss(RankLoss):
    def __init__(self, sqrt_weight: NDArray[Any], total: float, events: NDArray[Any]) -> None: ...
