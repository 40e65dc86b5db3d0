from .._utils.typing import Array, Index

def count_pairs(
    times: Array, events: Array, ranks: Index, weights: Array
) -> tuple[float, float]: ...
