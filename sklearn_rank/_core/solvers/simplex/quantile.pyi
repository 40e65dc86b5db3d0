from ..solver import Solver

class QuantileSimplex(Solver):
    def __init__(self, most_work: float = ...) -> None: ...
