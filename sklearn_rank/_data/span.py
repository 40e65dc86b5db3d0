"""An orthonormal basis of the column space of a design, which is never stored."""

from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, solve, solve_triangular

from .._utils.typing import Array, Index
from .design import Design

# These constants change the answer.
# A column is a combination of others if regressing it on them leaves less than this share of its
# sum of squares. A Gram matrix cannot resolve less.
COLLINEAR = 1e-11
# In a combination of standardised columns, a smaller coefficient than this is rounding error.
NEGLIGIBLE = 1e-5


def weighted_gram(Xt: Array, weights: Array) -> Array:
    weighted = Xt * np.sqrt(weights)
    return weighted @ weighted.T


def sums_by(Xt: Array, labels: Index, n_labels: int) -> Array:
    """In each row of Xt, add up the entries that have the same label."""
    n = len(labels)
    return Xt @ sparse.csr_array((np.ones(n), labels, np.arange(n + 1)), shape=(n, n_labels))


def total(parts: Any) -> Any:
    """Combine the results of blocks: join lists and add arrays, also inside tuples and dicts."""
    if isinstance(parts[0], tuple):
        return tuple(map(total, zip(*parts, strict=True)))
    if isinstance(parts[0], dict):
        keys = dict.fromkeys(chain(*parts))
        return {key: total([part[key] for part in parts if key in part]) for key in keys}
    return list(chain(*parts)) if isinstance(parts[0], list) else sum(parts)


def _on_combinations(
    matrix: Array, constants: Array, function: Callable[..., Any], Xt: Array, *by_row: Array
) -> Any:
    combined = matrix @ Xt
    combined += constants[:, None]
    return function(combined, *by_row)


def _gram_and_sums(
    n_labels: int, basis: Array, weights: Array, row_weights: Array, labels: Index
) -> tuple[Array, Array]:
    return weighted_gram(basis, weights), sums_by(basis * row_weights, labels, n_labels)


def independent_columns(gram: Array, n_rows: int) -> tuple[Index, Index, Array, Array]:
    """Return the columns that are chosen for a basis, and those that are left out.

    Then come the matrix that makes the first orthonormal, and the others' coordinates in rows.
    """
    factor, order, rank, _ = lapack.dpstrf(gram, COLLINEAR * n_rows)
    # LAPACK does not test the first pivot.
    rank *= bool(gram.max(initial=0) > COLLINEAR * n_rows)
    inverse = np.eye(rank)
    if rank:
        inverse = solve_triangular(factor[:rank, :rank], inverse, check_finite=False)
    ascending = rank + np.argsort(order[rank:])
    order = order.astype(np.intp) - 1
    return order[:rank], order[ascending], inverse, factor[:rank, ascending].T


class Span:
    """A basis B of `size` rows with B diag(weights) B' = I, for a standardised design.

    If the columns are `centred`, the last row of B is the constant. Each pass over X computes B
    from the columns, one block of rows at a time.
    """

    def __init__(self, design: Design, centred: bool) -> None:
        self.design, self.rows, n = design, design.rows, design.n_rows
        gram = design.map_blocks(weighted_gram, total, self.rows.weights)
        chosen, left_out, inverse, coordinates = independent_columns(gram, n)
        self._set_size(rank := len(chosen), centred)
        # This matrix converts coefficients of the basis to coefficients of the columns.
        self.to_columns: Any = np.zeros((design.n_columns, self.size))
        self.to_columns[chosen, :rank] = inverse
        # The values of the basis where all standardised columns are 0.
        self.constants = np.where(np.arange(self.size) < rank, 0.0, n**-0.5)
        self._relate(left_out, np.pad(coordinates, [(0, 0), (0, int(centred))]))

    def _set_size(self, rank: int, centred: bool) -> None:
        self.rank, self.size = rank, rank + centred
        self.residual_dof = self.rows.count - self.size

    def _relate(self, left_out: Index, coordinates: Array) -> None:
        """Each column that the basis leaves out is a combination of others, given in the basis."""
        self.left_out, relations = left_out, -coordinates @ self.to_columns.T
        relations[np.arange(len(left_out)), left_out] = 1
        # A basis, in rows, of the combinations of columns that are 0 or nearly so.
        self.relations = relations * (np.abs(relations) > NEGLIGIBLE)
        # No column that takes part in one has an identified coefficient.
        self.identified = ~self.relations.any(axis=0)

    def combinations_of(self, positions: Index) -> Array:
        """Return the rows that give these columns' coefficients from those of the basis."""
        return self.to_columns[positions]

    def map_blocks(
        self,
        function: Callable[..., Any],
        *by_row: Array,
        coef: Array | None = None,
        sets: list[Index] | None = None,
    ) -> Any:
        """Do as `Design.map_blocks` does, on blocks of B or of coef @ B, and total the results."""
        matrix, constants = self.to_columns.T, self.constants
        if coef is not None:
            matrix, constants = coef @ matrix, coef @ constants
        on_block = partial(_on_combinations, matrix, constants, function)
        return self.design.map_blocks(on_block, total, *by_row, sets=sets)

    @property
    def identity(self) -> Any:
        return np.eye(self.size)

    def gram(self, weights: Array) -> Any:
        """Return B diag(weights) B'."""
        if np.array_equal(weights, self.rows.weights):
            return self.identity
        return self.map_blocks(weighted_gram, weights)

    def gram_and_sums(self, weights: Array, labels: Index, n_labels: int) -> tuple[Any, Any]:
        """Return that, and the sums of B over each label under the rows' own weights."""
        function = partial(_gram_and_sums, n_labels)
        return self.map_blocks(function, weights, self.rows.weights, labels)

    def quadratic_form(self, sums: Any, times: Callable[[Array], Array]) -> Any:
        """Return sums @ K @ sums.T, where `times` multiplies rows by the symmetric matrix K."""
        return times(sums) @ sums.T

    def solve(self, hessian: Any, vectors: Array) -> Array:
        """Return vectors @ inv(hessian), for a positive definite matrix that this span gave."""
        return solve(hessian, vectors.T, check_finite=False).T

    def solve_gram(self, weights: Array, products: Array) -> Array:
        """Return a least squares solution of gram(weights) @ coef = products."""
        return np.linalg.lstsq(self.gram(weights), products, rcond=None)[0]

    def products(self, values: Array) -> Array:
        """Return B @ values."""
        of_columns = self.design.rmatvec(self.rows.unweighted(values))
        return of_columns @ self.to_columns + values.sum() * self.constants

    def combination(self, coef: Array) -> Array:
        """Return coef @ B."""
        of_columns = self.rows.unweighted(self.design.matvec(coef @ self.to_columns.T))
        return of_columns + np.expand_dims(coef @ self.constants, -1)

    def unexplained_share(self, position: int) -> float:
        """Return 1 - R-squared for the regression of an identified column on the others."""
        combination = self.combinations_of(np.array([position]))
        return float(1 / (self.rows.count * np.sum(combination**2)))
