from typing import Any

from numpy.typing import NDArray

from .columns import Columns

def gram_of(columns: Columns) -> NDArray[Any]: ...
