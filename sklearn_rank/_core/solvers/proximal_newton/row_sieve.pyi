from collections.abc import Callable, Sequence

from ..solver import Solver

class RowSieve(Solver):
    def __init__(self, merged_solvers: Sequence[Callable[[], Solver]]) -> None: ...
