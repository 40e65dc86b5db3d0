from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray

from ..jacobian import Jacobian

class Penalty:
    size: int
    separable: bool
    def restrict(self, index: NDArray[Any]) -> Penalty: ...
    def value_at(self, coef: NDArray[Any]) -> float: ...
    def prox_at(
        self, point: NDArray[Any], step: float | NDArray[Any]
    ) -> tuple[NDArray[Any], Jacobian]: ...
    def dual_norm_at(self, correlation: NDArray[Any]) -> float: ...
    def correlation_limits(self) -> NDArray[Any]: ...

class Separable(Penalty):
    def __init__(
        self,
        weights: NDArray[Any],
        ridge: float | NDArray[Any] = ...,
        signs: float | NDArray[Any] = ...,
    ) -> None: ...

class Sum(Penalty):
    def __init__(self, *parts: Penalty) -> None: ...

def concatenate(penalties: Sequence[Penalty]) -> Penalty: ...
