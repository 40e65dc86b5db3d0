from ..solver import Solver

LEAST_ROWS: int

class SmoothedNewton(Solver):
    def __init__(self, model_solver: Solver, pivots: bool = ...) -> None: ...
