from ..solver import Solver

class ProximalNewton(Solver):
    def __init__(self, solver_name: str = ...) -> None: ...
