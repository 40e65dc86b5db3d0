"""A design in which nearly dependent, unpenalised columns are replaced by an orthogonal basis.

The loss depends on unpenalised columns only through their span. Solvers work on Gram matrices,
which cannot resolve columns that agree to eight digits, such as a rounded total and its parts.
A QR factorisation resolves about fourteen, and no solver has trouble with its orthogonal columns.

A column that is a combination of others to within its own rounding errors is left out. Those errors
are relative to the entries of X, before centring. So with start times near 1.7e9, an end time is
the sum of a start time and a duration, although they differ by 1e-7.
"""

import numpy as np
from scipy.linalg import qr, solve_triangular

from .._core.columns import Columns
from .._utils.typing import Array, Index
from .design import Design
from .sources.source import MOST_ROOM

_EPSILON = np.finfo(float).eps

# These constants change the answer.
# The relative error of the entries of X. Many programs write numbers to files with 15 digits.
_ROUNDING = 1e-14
# Those errors are taken to be at most this share of a column's spread, or else its last bit.
# Otherwise a column with a huge offset could be left out although it has digits to spare.
_MOST_SHARE_OF_SPREAD = 1e-6

# These change only speed and memory.
# A basis is of no help if each column has more than this share of its norm outside the others.
_WELL_SEPARATED = 1e-3
# A factorisation of more columns would take too long to leave uninterrupted.
_MOST_COLUMNS = 4000


class OrthogonalisedDesign:
    """The columns `kept` of a design, of which those that are unpenalised are orthogonal.

    It has the attributes and methods of `Design` that sieving uses.
    """

    all_at_once = False

    def __init__(self, design: Design, free: Index, basis: Array, triangle: Array) -> None:
        """The design's columns `free` are `basis.T @ triangle`. The first ones are independent."""
        rank = len(basis)
        self._basis, self._triangle, self._free = basis, triangle, free
        self._width = design.n_columns
        self.kept = np.delete(np.arange(design.n_columns, dtype=np.intp), free[rank:])
        self._replaced = np.searchsorted(self.kept, free[:rank])
        # For each kept column, its row of the basis, or -1.
        self._row = np.full(len(self.kept), -1)
        self._row[self._replaced] = np.arange(rank)
        self._design = design.take(self.kept)
        self.rows, self.n_rows, self.n_columns = design.rows, design.n_rows, len(self.kept)
        self.norms = np.where(self._row < 0, self._design.norms, np.sqrt(design.n_rows))
        self.column_work, self.scan_work = design.n_rows, design.scan_work + basis.size

    def from_design(self, coef: Array) -> Array:
        """Convert rows of coefficients of the design to those that give the same fit here."""
        result = coef[:, self.kept]
        result[:, self._replaced] = coef[:, self._free] @ self._triangle.T
        return result

    def to_design(self, coef: Array) -> Array:
        """Do the reverse. A column that was left out gets the coefficient 0."""
        result, rank = np.zeros((len(coef), self._width)), len(self._basis)
        result[:, self.kept] = coef
        if rank:
            own = solve_triangular(self._triangle[:, :rank], coef[:, self._replaced].T)
            result[:, self._free[:rank]] = own.T
        return result

    def streams(self, n_columns: int) -> bool:
        return False

    def rmatvec(self, vector: Array) -> Array:
        product = np.empty(self.n_columns)
        if len(self._basis) < self.n_columns:
            product = self._design.rmatvec(vector)
        product[self._replaced] = self._basis @ vector
        return product

    def held_columns(self, index: Index) -> Columns:
        row = self._row[index]
        new = Columns(self._basis[row[row >= 0]])
        if (row >= 0).all():
            return new
        # Number the columns as if the design's own came first.
        position = np.argsort(np.argsort(row >= 0, kind="stable"))
        return self._design.held_columns(index[row < 0]).take(position, new)


def orthogonalise(design: Design, free: Index, centred: bool) -> OrthogonalisedDesign | None:
    """Replace the columns `free`. Return None if that would not help, or they are too many."""
    n = design.n_rows
    if not 0 < len(free) <= min(_MOST_COLUMNS, MOST_ROOM / (8 * n)):
        return None
    columns, first = design.columns(free), int(centred)
    if centred:
        # A mean is rounded, and what centring leaves of it would be magnified in the basis.
        columns = np.vstack([design.rows.sqrt_weight, columns])
    basis, triangle = qr(columns.T, overwrite_a=True, mode="economic", check_finite=False)
    norms, sizes = design.norms[free], np.sqrt(n) * design.sizes[free]
    errors = np.clip(_MOST_SHARE_OF_SPREAD * norms, _EPSILON * sizes, _ROUNDING * sizes)
    # The factorisation has errors of its own, which grow like those of a long sum.
    errors += _EPSILON * np.sqrt(n) * norms
    # In units of their errors, pivoting takes the columns that are known most precisely first.
    rotation, triangle, order = qr(
        triangle[first:, first:] / errors, mode="economic", pivoting=True
    )
    remainders = np.abs(triangle.diagonal())
    rank = int(np.count_nonzero(remainders > 1))
    if rank == len(free) and (remainders * errors[order] > _WELL_SEPARATED * norms[order]).all():
        return None
    basis = np.sqrt(n) * rotation[:, :rank].T @ basis[:, first:].T
    triangle, free = triangle[:rank] * errors[order] / np.sqrt(n), free[order]
    return OrthogonalisedDesign(design, free, basis, triangle)
