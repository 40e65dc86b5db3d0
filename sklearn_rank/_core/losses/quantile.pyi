from typing import Any

from numpy.typing import NDArray

from .loss import Loss

class QuantileLoss(Loss):
    def __init__(self, root: NDArray[Any], quantile: float, centred: bool) -> None: ...
