from ..._utils.typing import Array
from .subset import SubsetFit

class Concentration:
    def __init__(
        self,
        fit: SubsetFit,
        n_kept: int,
        tol: float,
        max_steps: int,
        max_swaps: int,
        max_pairs: int,
        n_best: int,
    ) -> None: ...
    def run_point(self, coef: Array, intercept: float) -> None: ...
    def run_subsets(self, masks: Array, coef: Array) -> None: ...
    def results(self) -> list[tuple[float, Array, float, Array]]: ...
