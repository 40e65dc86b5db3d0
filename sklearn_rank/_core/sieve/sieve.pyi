from collections.abc import Callable
from typing import Any, NamedTuple

from numpy.typing import NDArray

from ..losses.loss import Loss
from ..penalties.penalty import Penalty
from ..solvers.solver import Solver

class Solution(NamedTuple):
    coef: NDArray[Any]
    dual: Any = ...
    correlation: Any = ...
    residual: NDArray[Any] = ...
    objective: float = ...
    gap: float = ...
    stats: dict[str, Any] = ...

class Sieve:
    def __init__(
        self,
        design: Any,
        loss: Loss,
        response: NDArray[Any],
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
