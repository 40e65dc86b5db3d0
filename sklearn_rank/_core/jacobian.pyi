from typing import Any

from numpy.typing import NDArray

class Jacobian:
    def toarray(self) -> NDArray[Any]: ...
