from typing import Any

from numpy.typing import NDArray

from .loss import Loss

class RankLoss(Loss):
    def __init__(self, sqrt_weight: NDArray[Any], total: float) -> None: ...
