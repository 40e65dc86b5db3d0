from collections.abc import Callable
from typing import Any

from numpy.typing import NDArray

class Jacobian:
    def map_eigenvalues(self, function: Callable[[NDArray[Any]], NDArray[Any]]) -> Any: ...
    def toarray(self) -> NDArray[Any]: ...
