from typing import Any

from numpy.typing import NDArray

from ..jacobian import Jacobian

class Loss:
    size: int
    n_samples: int
    n_outputs: int
    def value_at(self, residual: NDArray[Any]) -> float: ...
    def gradient_at(self, residual: NDArray[Any]) -> NDArray[Any]: ...
    def gauge_at(self, dual: NDArray[Any]) -> float: ...
    def prox_at(
        self, point: NDArray[Any], step: float
    ) -> tuple[NDArray[Any], NDArray[Any], Jacobian]: ...

class SmoothLoss(Loss): ...
