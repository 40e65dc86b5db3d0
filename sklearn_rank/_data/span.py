"""An orthonormal basis of the column space of a design, which is never stored."""

from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, solve_triangular

from .._utils.typing import Array, Index
from .design import Design

# These constants change the answer.
# A column is a combination of others if regressing it on them leaves less than this share of its
# sum of squares. A Gram matrix cannot resolve less.
COLLINEAR = 1e-11
# In a combination of standardised columns, a smaller coefficient than this is rounding error.
_NEGLIGIBLE = 1e-5


def weighted_gram(Xt: Array, weights: Array) -> Array:
    weighted = Xt * np.sqrt(weights)
    return weighted @ weighted.T


def sums_by(Xt: Array, labels: Index, n_labels: int) -> Array:
    """In each row of Xt, add up the entries that have the same label."""
    n = len(labels)
    return Xt @ sparse.csr_array((np.ones(n), labels, np.arange(n + 1)), shape=(n, n_labels))


def _total(parts: Any) -> Any:
    """Combine the results of blocks: join lists and add arrays, also inside tuples and dicts."""
    if isinstance(parts[0], tuple):
        return tuple(map(_total, zip(*parts, strict=True)))
    if isinstance(parts[0], dict):
        keys = dict.fromkeys(chain(*parts))
        return {key: _total([part[key] for part in parts if key in part]) for key in keys}
    return list(chain(*parts)) if isinstance(parts[0], list) else sum(parts)


def _on_combinations(
    matrix: Array, constants: Array, function: Callable[..., Any], Xt: Array, *by_row: Array
) -> Any:
    combined = matrix @ Xt
    combined += constants[:, None]
    return function(combined, *by_row)


class Span:
    """A basis B of `size` rows with B diag(weights) B' = I, for a standardised design.

    If the columns are `centred`, the last row of B is the constant. Each pass over X computes B
    from the columns, one block of rows at a time.
    """

    def __init__(self, design: Design, centred: bool) -> None:
        self.design, self.rows, n = design, design.rows, design.n_rows
        gram = design.map_blocks(weighted_gram, _total, self.rows.weights)
        factor, order, rank, _ = lapack.dpstrf(gram, COLLINEAR * n)
        chosen = order[:rank] - 1
        inverse = solve_triangular(factor[:rank, :rank], np.eye(rank), check_finite=False)
        self.rank, self.size, self.residual_dof = rank, rank + centred, n - rank - centred
        # This matrix converts coefficients of the basis to coefficients of the columns.
        self.to_columns = np.zeros((design.n_columns, self.size))
        self.to_columns[chosen, :rank] = inverse
        self._constants = np.where(np.arange(self.size) < rank, 0.0, n**-0.5)
        # A column that was not chosen is a combination of chosen ones. No column that takes part
        # in such a combination has an identified coefficient.
        combinations = inverse @ factor[:rank, rank:]
        self.identified = np.zeros(design.n_columns, dtype=bool)
        self.identified[chosen] = np.abs(combinations).max(axis=1, initial=0) < _NEGLIGIBLE

    def map_blocks(
        self,
        function: Callable[..., Any],
        *by_row: Array,
        coef: Array | None = None,
        sets: list[Index] | None = None,
    ) -> Any:
        """Do as `Design.map_blocks` does, on blocks of B or of coef @ B, and total the results."""
        matrix, constants = self.to_columns.T, self._constants
        if coef is not None:
            matrix, constants = coef @ matrix, coef @ constants
        on_block = partial(_on_combinations, matrix, constants, function)
        return self.design.map_blocks(on_block, _total, *by_row, sets=sets)

    def gram(self, weights: Array) -> Array:
        """Return B diag(weights) B'."""
        if np.array_equal(weights, self.rows.weights):
            return np.eye(self.size)
        return self.map_blocks(weighted_gram, weights)

    def products(self, values: Array) -> Array:
        """Return B @ values."""
        of_columns = self.design.rmatvec(self.rows.unweighted(values))
        return of_columns @ self.to_columns + values.sum() * self._constants

    def combination(self, coef: Array) -> Array:
        """Return coef @ B."""
        of_columns = self.rows.unweighted(self.design.matvec(coef @ self.to_columns.T))
        return of_columns + np.expand_dims(coef @ self._constants, -1)

    def unexplained_share(self, position: int) -> float:
        """Return 1 - R-squared for the regression of an identified column on the others."""
        return float(1 / (self.rows.count * np.sum(self.to_columns[position] ** 2)))
