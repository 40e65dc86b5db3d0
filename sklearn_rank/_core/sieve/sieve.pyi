from collections.abc import Callable
from typing import Any, NamedTuple

from ..._utils.typing import Array
from ..losses.loss import Loss
from ..penalties.penalty import Penalty
from ..solvers.solver import Solver

class Solution(NamedTuple):
    coef: Array
    dual: Any = ...
    correlation: Any = ...
    residual: Array = ...
    objective: float = ...
    gap: float = ...
    stats: dict[str, Any] = ...
    stop: str = ...

class Sieve:
    def __init__(
        self,
        design: Any,
        loss: Loss,
        response: Array,
        mode: bool | str = ...,
        report: Callable[[int, int, float], None] | None = ...,
        offset: float = ...,
    ) -> None: ...
    def solve(
        self,
        penalty: Penalty,
        alpha: float,
        solver: Solver,
        tol: float,
        max_iter: int,
        start: Solution | None = ...,
        rough: bool = False,
    ) -> Solution: ...

def extrapolate(older: Solution, newer: Solution, share: float) -> Solution: ...
