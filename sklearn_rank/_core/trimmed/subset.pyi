from typing import Any

from numpy.typing import NDArray

from ..losses.loss import Loss
from ..penalties.penalty import Penalty

class SubsetFit:
    n_iter: int
    n_exact: int
    n_scans: int
    largest: int
    def __init__(
        self,
        design: Any,
        table: NDArray[Any] | None,
        response: NDArray[Any],
        has_intercept: bool,
        penalty: Penalty,
        alpha: float,
        sieve: bool,
    ) -> None: ...
    def set_level(self, penalty: Penalty, alpha: float) -> None: ...
    def solve(
        self,
        rows: NDArray[Any],
        penalty: Penalty,
        alpha: float,
        coef: NDArray[Any],
        intercept: float,
        tol: float,
        max_rounds: int,
    ) -> tuple[NDArray[Any], float, NDArray[Any]]: ...
    def leverages(self) -> NDArray[Any]: ...
    def own_terms(self, rows: NDArray[Any]) -> NDArray[Any]: ...

def duality_gap(
    loss: Loss,
    penalty: Penalty,
    alpha: float,
    columns: NDArray[Any],
    response: NDArray[Any],
    coef: NDArray[Any],
) -> float: ...
