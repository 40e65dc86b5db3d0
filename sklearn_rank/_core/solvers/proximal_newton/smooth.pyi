from ..solver import Solver

class ProximalNewton(Solver):
    def __init__(self, model_solver: Solver, pivots: bool = ...) -> None: ...
