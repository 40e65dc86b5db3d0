from .solver import Solver

class RoundedRank(Solver):
    def __init__(self, model_solver: Solver, pivots: bool = ...) -> None: ...
