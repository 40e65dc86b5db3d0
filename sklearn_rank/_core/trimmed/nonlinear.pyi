from collections.abc import Callable
from typing import Any

from numpy.typing import NDArray

from ..penalties.penalty import Penalty

class NonlinearDescent:
    n_iter: int
    value: float
    point_and_rows: tuple[NDArray[Any], NDArray[Any]]
    def __init__(
        self,
        function: Callable[[NDArray[Any]], NDArray[Any]],
        derivative: Callable[[NDArray[Any]], NDArray[Any]],
        column_norms: Callable[[Any], NDArray[Any]],
        penalty: Penalty,
        alpha: float,
        bounds: tuple[NDArray[Any], NDArray[Any]],
        n_samples: int,
        n_kept: int,
    ) -> None: ...
    def descend(self, start: NDArray[Any], tol: float, max_iter: int) -> None: ...
    def gradient_step(self) -> tuple[NDArray[Any], float]: ...
