from typing import Any

from numpy.typing import NDArray

DTYPES: frozenset[Any]

def moments(
    X: NDArray[Any], weights: NDArray[Any], centre: NDArray[Any], count: int
) -> NDArray[Any]: ...
def sparse_sums(
    values: NDArray[Any],
    rows: NDArray[Any],
    starts: NDArray[Any],
    weights: NDArray[Any],
    origin: NDArray[Any] | None = None,
) -> NDArray[Any]: ...
def product(X: NDArray[Any], vector: NDArray[Any]) -> NDArray[Any]: ...
def gather(
    X: NDArray[Any],
    rows: NDArray[Any],
    columns: NDArray[Any],
    centre: NDArray[Any],
    inv_scale: NDArray[Any],
    sqrt_weight: NDArray[Any],
    out: NDArray[Any],
) -> None: ...
def gather_rows(
    X: NDArray[Any],
    rows: NDArray[Any],
    centre: NDArray[Any],
    sqrt_weight: NDArray[Any],
    out: NDArray[Any],
) -> None: ...
def combine(
    X: NDArray[Any], centre: NDArray[Any], coef: NDArray[Any], out: NDArray[Any]
) -> None: ...
def add_to_sketch(
    X: NDArray[Any],
    factors: NDArray[Any],
    positions: NDArray[Any],
    centre: NDArray[Any],
    out: NDArray[Any],
) -> None: ...
def sketch(
    X: NDArray[Any], draws: NDArray[Any], centre: NDArray[Any], inv_scale: NDArray[Any]
) -> NDArray[Any]: ...
def largest_sizes(values: NDArray[Any], inv_scale: NDArray[Any]) -> NDArray[Any]: ...
def shuffle_rows(noise: NDArray[Any], items: NDArray[Any]) -> None: ...
