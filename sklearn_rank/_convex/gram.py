"""The squared and square-root losses on tall data, solved on a root of the Gram matrix.

These losses see only norm(y - A b). If [R, z]'[R, z] = [A, y]'[A, y], that equals norm(z - R b),
and R has at most one row more than columns. So every solver and penalty works on R unchanged, at
a cost that does not depend on the number of rows. R and z are scaled to keep the mean squares.

Rounding changes each product in the Gram matrix by up to `error` times the norms of its two
columns. With size = norm(y) + sum_j norm(A_j) abs(b_j), that changes

    norm(r)^2  by up to  error * size^2,       and     A_j'r  by up to  error * size * norm(A_j).

Their effects on the gap are added to it. If they would be a sizeable part of `tol`, as in a nearly
exact fit or with unpenalised columns that are nearly dependent, the rows finish the solve.
"""

from math import inf, sqrt
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._core.penalties.penalty import Penalty
from .._core.sieve.sieve import Solution
from .._data.design import Design
from .._data.sources import DenseSource
from .._losses.squares import SqrtDatafit, SquaredDatafit
from .._task import Fit
from .._utils.statistics import Rows, root_mean_square
from .._utils.typing import Array
from .problem import ConvexProblem

# The share of the tolerance that each of the two effects of rounding may take.
_ROUNDING_SHARE = 0.1
# Unpenalised columns count as independent if their least eigenvalue is _LEAST_EIGENVALUE times what
# rounding could move it by. The errors in A'r then matter less than that in norm(r).
_LEAST_EIGENVALUE = 10
# A path on a root of up to _MOST_UNSIEVED columns does without the sieve, which halves the time of
# a search on hundreds of dummies.
_MOST_UNSIEVED = 400


class Root(NamedTuple):
    design: Design
    response: Array
    # The cosines between the columns, and the bound on the rounding error of each.
    cosines: Array
    error: float


def _root_of(design: Design, response: Array) -> Root:
    cosines, error = design.cosines()
    width, length = len(cosines), np.linalg.norm(response)
    extended = np.empty((width + 1, width + 1), order="F")
    extended[:width, :width], extended[width, width] = cosines, 1.0
    # `design.correlate` may copy X for many products, and this is the only one.
    rows = design.rows
    vector = rows.on_all_rows(rows.sqrt_weight * response) / ((length or 1.0) * np.sqrt(rows.count))
    products = design.source.correlate(vector, design.centre, cancels=True)
    extended[:width, width] = design.on_usable(products) / design.on_usable(design.deviation)
    diagonal, error = extended.diagonal().copy(), error + width * np.finfo(float).eps
    # Pivoting leaves dependent columns to the end, where the factor stops.
    factor, pivots, rank, _ = lapack.dpstrf(extended, tol=error, overwrite_a=True)
    height = max(rank, 2)
    root = np.zeros((height, width + 1), order="F")
    root[:rank, pivots - 1] = np.triu(factor[:rank])
    squares = np.einsum("ij,ij->j", root, root)
    error += np.abs(squares - diagonal).max()
    sizes = np.append(design.norms, length) / np.sqrt(rows.count)
    root *= np.sqrt(height) * sizes
    deviation = (np.sqrt(squares) * sizes)[:width]
    source, ones = DenseSource(root[:, :width]), np.ones(width)
    short = Design(source, Rows(height), np.zeros(width), deviation, ones)
    return Root(short, root[:, width], cosines, error)


class _Compressed(SquaredDatafit):
    """A datafit whose loss, response and residuals are those on the root. Its rows stay real."""

    def __init__(self, datafit: SquaredDatafit, root: Root, allowance: float) -> None:
        arguments = root.response, root.design.rows, False
        plain = not isinstance(datafit, SqrtDatafit)
        self._short = SquaredDatafit(*arguments) if plain else SqrtDatafit(*arguments, allowance)
        vars(self).update(vars(datafit), loss=self._short.loss, response=self._short.response)
        self.interpolates = datafit.interpolates

    def intercept_and_errors(self, residual: Array) -> tuple[float, Array]:
        return self.offset, np.empty(0)

    def knot_scale(self, residual: Array) -> float:
        return self._short.knot_scale(residual)


class GramProblem(ConvexProblem):
    """Residuals and dual points always have the root's length, even if the rows gave them."""

    def __init__(
        self, on_rows: ConvexProblem, root: Root | None = None, allowance: float = 0.0
    ) -> None:
        design, datafit = on_rows.design, on_rows.datafit
        assert isinstance(datafit, SquaredDatafit)
        self._on_rows, self._root = on_rows, root or _root_of(design, datafit.response)
        compressed = _Compressed(datafit, self._root, allowance)
        super().__init__(design, compressed, on_rows.penalty, on_rows.settings)
        self.matrix = self._root.design
        self._sieve, self._effort = self._new_sieve(), on_rows._effort
        self._response_norm = np.linalg.norm(compressed.response)
        self._rows_were_used = False
        # The last penalty, and its limits on the correlations of columns of norm 1.
        self._last_kernel: Penalty | None = None
        self._limits, self._least_limit = np.empty(0), 0.0
        # The last set of columns that was found to be independent.
        self._independent = np.zeros(len(design.usable), dtype=bool)

    def prepare_for_path(self) -> None:
        if self.settings.sieve and self.compiled_penalty.size <= _MOST_UNSIEVED:
            self.settings = self.settings._replace(sieve=False)
            self._sieve = self._new_sieve()

    def with_sqrt_loss(self, allowance: float = 0.0) -> ConvexProblem:
        return GramProblem(self._on_rows.with_sqrt_loss(allowance), self._root, allowance)

    def solve(
        self, kernel: Penalty, alpha: float, start: Solution | None, tol: float | None = None
    ) -> Solution:
        tol = self.settings.tol if tol is None else tol
        if start is not None and start.dual is not None:
            # Only a dual point that was found on the root comes with the right correlations.
            foreign = self._rows_were_used or len(start.dual) != self.datafit.loss.size
            start = Solution(start.coef) if foreign else start
        if self._root.error < _ROUNDING_SHARE * tol:
            start = super().solve(kernel, alpha, start, (1 - 2 * _ROUNDING_SHARE) * tol)
            rounding = self._rounding_in_gap(
                kernel, alpha, start, _ROUNDING_SHARE * max(tol, start.gap)
            )
            if rounding < inf:
                return start._replace(gap=min(start.gap + float(rounding), 1.0))
        return self._solve_on_rows(kernel, alpha, start, tol)

    def _rounding_in_gap(
        self, kernel: Penalty, alpha: float, solution: Solution, allowed: float
    ) -> float:
        """Return what rounding may add to the gap, or infinity if an effect is not allowed."""
        norms, error = self.matrix.norms, self._root.error
        size = float(self._response_norm + norms @ np.abs(solution.coef))
        if not size:
            return 0.0
        length = sqrt(solution.residual @ solution.residual)
        dual_length = sqrt(solution.dual @ solution.dual)
        if not (length and solution.objective):
            return inf
        # The second factor exceeds 1 where the loss is only the excess over a bound.
        in_loss = error * (size / length) ** 2 * max(1, dual_length * length / solution.objective)
        if in_loss > allowed:
            return inf
        if kernel is not self._last_kernel:
            self._last_kernel, self._limits = kernel, kernel.correlation_limits() / norms
            self._least_limit = self._limits.min()
        # Shrinking the dual point by slack / limit makes up for the error in a correlation.
        slack = error * size / length * dual_length / alpha
        if slack < allowed * self._least_limit:
            return in_loss + slack / self._least_limit
        # For a column with next to no penalty that is too much.
        weak = slack >= allowed * self._limits
        if not self._are_independent(weak):
            return inf
        return in_loss + slack / self._limits[~weak].min(initial=inf)

    def _are_independent(self, columns: Array) -> bool:
        if not (columns & ~self._independent).any():
            return True
        cosines = self._root.cosines[columns][:, columns]
        cosines -= _LEAST_EIGENVALUE * self._root.error * len(cosines) * np.eye(len(cosines))
        if lapack.dpotrf(cosines, overwrite_a=True)[1]:
            return False
        self._independent = columns
        return True

    def _solve_on_rows(
        self, kernel: Penalty, alpha: float, start: Solution | None, tol: float
    ) -> Solution:
        """Callers read only the norms of the residual and the dual point, so those are kept."""
        self._rows_were_used = True
        solution = self._on_rows.solve(kernel, alpha, start and Solution(start.coef), tol)
        height = self.datafit.loss.size
        dual = root_mean_square(solution.dual) * len(solution.dual) / height
        residual = root_mean_square(solution.residual)
        return solution._replace(residual=np.full(height, residual), dual=np.full(height, dual))

    def report(self, solution: Solution, alpha: float, with_errors: bool = True) -> Fit:
        fit = super().report(solution, alpha)
        if not with_errors:
            return fit
        predictions = self.design.source.predict(fit.coef)[self.design.rows.index]
        return fit._replace(errors=self.datafit.y - fit.intercept - predictions)
