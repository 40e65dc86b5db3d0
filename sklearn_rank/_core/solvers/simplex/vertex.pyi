from ...._utils.typing import Array, Index

def descend(
    A: Array, low: Array, high: Array, residual: Array, basis: Index, edges: Array, scores: Array
) -> float: ...
