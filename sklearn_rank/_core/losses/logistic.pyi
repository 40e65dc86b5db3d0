from typing import Any

from numpy.typing import NDArray

from .loss import Loss

class BinomialLoss(Loss):
    def __init__(self, sqrt_weight: NDArray[Any], label: NDArray[Any]) -> None: ...

class MultinomialLoss(Loss):
    def __init__(self, sqrt_weight: NDArray[Any], label: NDArray[Any], n_classes: int) -> None: ...
