from ..solver import Solver

class ReweightedNewton(Solver):
    def __init__(self, solver_name: str = ...) -> None: ...
