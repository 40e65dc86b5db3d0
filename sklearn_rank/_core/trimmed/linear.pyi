from typing import Any

from numpy.typing import NDArray

from ..penalties.penalty import Penalty

class TrimmedSieve:
    n_iter: int
    n_rounds: int
    largest: int
    def __init__(
        self,
        design: Any,
        response: NDArray[Any],
        has_intercept: bool,
        penalty: Penalty,
        alpha: float,
        n_kept: int,
        sieve: bool,
    ) -> None: ...
    def fit_rows(self, rows: NDArray[Any]) -> tuple[NDArray[Any], float]: ...
    def descend(
        self,
        coef: NDArray[Any],
        intercept: float,
        tol: float,
        max_steps: int,
        max_rounds: int,
        swap: bool,
    ) -> tuple[float, NDArray[Any], float, NDArray[Any]]: ...
