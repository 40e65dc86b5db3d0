"""The squared and square-root losses on tall data, solved on a Cholesky factor of the Gram matrix.

These losses depend only on norm(y - A b). If [R, z]'[R, z] = [A, y]'[A, y], that equals
norm(z - R b), and R has at most one more row than columns. So every solver and penalty works on R
unchanged, at a cost that does not depend on the number of rows. R and z are scaled so that mean
squares stay the same.

Rounding changes each entry of the Gram matrix by up to `error` times the norms of its two columns.
With size = norm(y) + sum_j norm(A_j) abs(b_j), that changes

    norm(r)^2  by up to  error * size^2,       and     A_j'r  by up to  error * size * norm(A_j).

Both effects are added to the duality gap. If they would be a sizeable part of `tol`, the solve is
finished on the full data. That happens in a nearly exact fit, and with unpenalised columns that
are nearly dependent. So is a solve that stalls, or whose predictions must be checked for rounding.
"""

from math import inf, sqrt
from typing import NamedTuple, cast

import numpy as np
from scipy.linalg import lapack

from .._core.penalties.penalty import Penalty
from .._core.sieve.sieve import Solution
from .._data.design import Design
from .._data.sources import DenseSource
from .._losses.squares import SquaredDatafit
from .._task import Fit
from .._utils.statistics import Rows, root_mean_square
from .._utils.typing import Array
from .problem import ConvexProblem

# The share of the tolerance that each of the two effects of rounding may take.
_ROUNDING_SHARE = 0.1
# Unpenalised columns count as independent if their least eigenvalue is this many times its rounding
# error. The errors in A'r then matter less than that in norm(r).
_LEAST_EIGENVALUE = 10

# The other constants change only speed.
# A path on a factor of up to this many columns is not sieved, which halves the time of a search on
# hundreds of dummies.
_MOST_UNSIEVED = 400
# The factor is used only with this many rows, and if a pass over X costs at least _LEAST_SAVING
# times the size of the Gram matrix. For a dense X, that is three rows per column.
_LEAST_ROWS, _LEAST_SAVING = 500, 6
# The passes over X that the factor saves in a single fit, at each further alpha, and at most.
_PASSES_OF_A_FIT, _PASSES_PER_ALPHA, _PASSES_OF_A_PATH = 2, 20, 80
# The fixed cost of setting up the factor, in entries of X.
_SETUP_WORK = 2e5


class Factor(NamedTuple):
    design: Design
    response: Array
    # The cosines between the columns, and a bound on the rounding error of each.
    cosines: Array
    error: float


def on_gram_if_faster(problem: ConvexProblem, n_alphas: int = 1) -> ConvexProblem:
    """Return the problem in the form that is the fastest for this number of alphas."""
    source = problem.design.source
    passes = min(_PASSES_OF_A_FIT + _PASSES_PER_ALPHA * (n_alphas - 1), _PASSES_OF_A_PATH)
    if not isinstance(problem, GramProblem):
        if not (
            problem.datafit.is_least_squares
            and problem.design.n_columns > 0
            and problem.design.n_rows >= max(_LEAST_ROWS, 2 * source.n_columns)
            and source.scan_work >= _LEAST_SAVING * source.n_columns**2
            and max(source.gram_passes, _SETUP_WORK / source.scan_work) <= passes
        ):
            return problem
        problem = GramProblem(problem)
    if n_alphas > 1 and problem.settings.sieve and problem.compiled_penalty.size <= _MOST_UNSIEVED:
        problem.settings = problem.settings._replace(sieve=False)
        problem.release()
    return problem


def _factorise(design: Design, response: Array) -> Factor:
    cosines, error = design.cosines
    width, length = len(cosines), np.linalg.norm(response)
    extended = np.empty((width + 1, width + 1), order="F")
    extended[:width, :width], extended[width, width] = cosines, 1.0
    # `design.rmatvec` may copy X for many products, and this is the only one.
    rows = design.rows
    vector = rows.on_all_rows(rows.sqrt_weight * response) / ((length or 1.0) * np.sqrt(rows.count))
    products = design.source.rmatvec(vector, design.centre, centre_first=True)
    extended[:width, width] = design.on_usable(products) / design.on_usable(design.deviation)
    diagonal, error = extended.diagonal().copy(), error + width * np.finfo(float).eps
    # Pivoting leaves dependent columns to the end, where the factorisation stops.
    triangle, pivots, rank, _ = lapack.dpstrf(extended, tol=error, overwrite_a=True)
    height = max(rank, 2)
    factor = np.zeros((height, width + 1), order="F")
    factor[:rank, pivots - 1] = np.triu(triangle[:rank])
    squares = np.einsum("ij,ij->j", factor, factor)
    error += np.abs(squares - diagonal).max()
    sizes = np.append(design.norms, length) / np.sqrt(rows.count)
    factor *= np.sqrt(height) * sizes
    deviation = (np.sqrt(squares) * sizes)[:width]
    source, ones = DenseSource(factor[:, :width]), np.ones(width)
    short = Design(source, Rows(height), np.zeros(width), deviation, ones)
    return Factor(short, factor[:, width], cosines, error)


class GramProblem(ConvexProblem):
    """Residuals and dual points have as many entries as the factor has rows."""

    def __init__(self, full: ConvexProblem, factor: Factor | None = None) -> None:
        design, datafit = full.design, cast(SquaredDatafit, full.datafit)
        self._full, self._factor = full, factor or _factorise(design, datafit.response)
        compressed = datafit.compressed(self._factor.response)
        super().__init__(design, compressed, full.penalty, full.settings)
        self.matrix, self._effort = self._factor.design, full._effort
        self._response_norm = np.linalg.norm(compressed.response)
        self._rows_were_used = False
        # The last penalty, and its limits on the correlations of columns of norm 1.
        self._last_penalty: Penalty | None = None
        self._limits, self._least_limit = np.empty(0), 0.0
        # The last set of columns that was found to be independent.
        self._independent = np.zeros(design.n_columns, dtype=bool)

    def with_sqrt_loss(self, allowance: float = 0.0) -> ConvexProblem:
        return GramProblem(self._full.with_sqrt_loss(allowance), self._factor)

    def solve(
        self, compiled: Penalty, alpha: float, start: Solution | None, tol: float | None = None
    ) -> Solution:
        tol = self.settings.tol if tol is None else tol
        if start is not None and start.dual is not None:
            # Only a dual point that was found on the factor comes with the right correlations.
            foreign = self._rows_were_used or len(start.dual) != self.datafit.loss.size
            start = Solution(start.coef) if foreign else start
        if self._factor.error < _ROUNDING_SHARE * tol:
            start = self._solve_on(
                self.matrix, compiled, alpha, start, (1 - 2 * _ROUNDING_SHARE) * tol
            )
            rounding = self._rounding_in_gap(
                compiled, alpha, start, _ROUNDING_SHARE * max(tol, start.gap)
            )
            needs_rows = start.stop == "stalled" or self._rounding_matters(start, tol)
            if rounding < inf and not needs_rows:
                return start._replace(gap=min(start.gap + float(rounding), 1.0))
        return self._solve_on_rows(compiled, alpha, start, tol)

    def _rounding_in_gap(
        self, compiled: Penalty, alpha: float, solution: Solution, allowed: float
    ) -> float:
        """Return what rounding may add to the gap, or infinity if an effect exceeds `allowed`."""
        norms, error = self.matrix.norms, self._factor.error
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
        if compiled is not self._last_penalty:
            self._last_penalty, self._limits = compiled, compiled.correlation_limits() / norms
            self._least_limit = self._limits.min()
        # Shrinking the dual point by slack / limit makes up for the error in a correlation.
        slack = error * size / length * dual_length / alpha
        if slack < allowed * self._least_limit:
            return in_loss + slack / self._least_limit
        # That would cost too much for columns with almost no penalty. They must be independent.
        weak = slack >= allowed * self._limits
        if not self._are_independent(weak):
            return inf
        return in_loss + slack / self._limits[~weak].min(initial=inf)

    def _are_independent(self, columns: Array) -> bool:
        if not (columns & ~self._independent).any():
            return True
        cosines = self._factor.cosines[columns][:, columns]
        cosines -= _LEAST_EIGENVALUE * self._factor.error * len(cosines) * np.eye(len(cosines))
        if lapack.dpotrf(cosines, overwrite_a=True)[1]:
            return False
        self._independent = columns
        return True

    def _solve_on_rows(
        self, compiled: Penalty, alpha: float, start: Solution | None, tol: float
    ) -> Solution:
        """Callers read only the norms of the residual and the dual point, so those are kept."""
        self._rows_were_used = True
        solution = self._full.solve(compiled, alpha, start and Solution(start.coef), tol)
        height = self.datafit.loss.size
        dual = root_mean_square(solution.dual) * len(solution.dual) / height
        residual = root_mean_square(solution.residual)
        return solution._replace(residual=np.full(height, residual), dual=np.full(height, dual))

    def _intercept_and_errors(self, residual: Array) -> tuple[float, Array]:
        return self.datafit.offset, np.empty(0)

    def report(self, solution: Solution, alpha: float, with_errors: bool = True) -> Fit:
        fit = super().report(solution, alpha)
        if not with_errors:
            return fit
        predictions = self.design.source.predict(fit.coef)[self.design.rows.index]
        return fit._replace(errors=self.datafit.y - fit.intercept - predictions)
