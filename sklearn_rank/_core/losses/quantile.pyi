from typing import Any

from numpy.typing import NDArray

from .loss import Loss

class QuantileLoss(Loss):
    def __init__(self, sqrt_weight: NDArray[Any], quantile: float, centred: bool) -> None: ...
