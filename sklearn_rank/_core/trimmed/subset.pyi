from typing import Any

from ..._utils.typing import Array, Index
from ..columns import Columns
from ..penalties.penalty import Penalty

class SubsetFit:
    penalty: Penalty
    def __init__(
        self,
        design: Any,
        columns: Columns | None,
        response: Array,
        has_intercept: bool,
        penalty: Penalty,
        alpha: float,
        sieve: bool,
        only_gradient: bool = False,
        always_gram: bool = False,
        original: Index | None = None,
    ) -> None: ...
    def prefers_gradient(self) -> bool: ...
    def set_alpha(self, alpha: float) -> None: ...
    def solve(
        self, rows: Array, alpha: float, coef: Array, intercept: float, tol: float, max_rounds: int
    ) -> tuple[Array, float, Array]: ...
    def duality_gap(self) -> float: ...
    def leverages(self) -> Array: ...
    def own_terms(self, rows: Array) -> Array: ...
    def stats(self) -> dict[str, Any]: ...
