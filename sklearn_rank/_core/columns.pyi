from typing import Any

from numpy.typing import NDArray

class Columns:
    n_columns: int
    n_dense: int
    work: float
    def __init__(
        self,
        dense: NDArray[Any],
        dense_index: NDArray[Any] | None = ...,
        start: NDArray[Any] | None = ...,
        row: NDArray[Any] | None = ...,
        value: NDArray[Any] | None = ...,
        shift: NDArray[Any] | None = ...,
        sqrt_weight: NDArray[Any] | None = ...,
    ) -> None: ...
    def products(self, x: NDArray[Any]) -> NDArray[Any]: ...
    def toarray(self) -> NDArray[Any]: ...
    def take(self, position: NDArray[Any], more: Columns | None = ...) -> Columns: ...

class StreamedColumns(Columns):
    def __init__(self, stream: Any) -> None: ...

def uncommon_entries(
    X: NDArray[Any], rows: NDArray[Any], columns: NDArray[Any], common: NDArray[Any], by_row: bool
) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]: ...
