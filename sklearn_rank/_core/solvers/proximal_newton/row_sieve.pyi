from ..solver import Solver

class RowSieve(Solver):
    def __init__(self, model_solver: Solver, merged_solver: Solver) -> None: ...
