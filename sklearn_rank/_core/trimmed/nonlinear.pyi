from typing import Any

from ..._utils.typing import Array
from ..penalties.penalty import Penalty

class NonlinearDescent:
    n_iter: int
    def __init__(self, model: Any, penalty: Penalty, alpha: float, n_kept: int) -> None: ...
    def descend(self, start: Array, tol: float, max_iter: int) -> Array: ...
    def gradient_step(self) -> tuple[Array, float]: ...
