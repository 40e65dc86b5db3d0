from ..._utils.typing import Array
from .penalty import Penalty

class Tangent(Penalty):
    offset: float
    def __init__(
        self, slopes: Array, signs: Array, start: float, stop: float, point: Array
    ) -> None: ...
    def touches(self, coef: Array) -> bool: ...
