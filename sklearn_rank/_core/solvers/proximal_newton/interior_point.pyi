from ..solver import Solver

class InteriorPoint(Solver):
    def __init__(self, model_solver: Solver) -> None: ...
