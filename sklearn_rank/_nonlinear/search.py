"""The search for a trimmed minimum of a nonlinear model.

Problem
    Minimise (sum of the h smallest r_i(x)^2) / (2 h) + alpha penalty(x), within bounds.

Update
    Without a penalty, concentration steps: SciPy's trust region method fits the h rows of least
    residual, and the rows are chosen again. With a penalty, trimmed proximal gradient steps
    (_core/trimmed/nonlinear.pyx), inside a majorisation loop if the penalty is concave.

    Both find only a local minimum. So each of several starts runs briefly, the best few run for
    longer, and the winner runs to the end. An unpenalised winner also tries the rows that suit its
    linear approximation best (tangent.py).

Stopping rule
    Concentration ends when a step gains nothing, and the gradient method when its residual of
    stationarity is within `tol`. verdict.py then judges the result.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import least_squares

from .._convex.majorisation import Step, majorise
from .._core.penalties.penalty import Separable
from .._core.trimmed.nonlinear import NonlinearDescent
from .._utils.statistics import smallest
from .._utils.typing import Array, Index, Matrix
from ..penalties import _Nonconvex, _Penalty
from .model import BadOutputError, Model, column_norms
from .tangent import best_tangent_rows

# These can change which local minimum is found.
# The iterations of a start's first fit.
_START_STEPS = 30
# The iterations of a start's brief descent, without a penalty and with one.
_BRIEF_STEPS, _BRIEF_GRADIENT_STEPS = 20, 50
# The number of starts that go on after their brief descent.
_N_FINALISTS = 3
# The most iterations of a finalist, which may be running off along a valley.
_FINALIST_STEPS = 300
# The most times that the winner moves to other rows. Later moves gain next to nothing.
_MOST_MOVES = 3
# The losses of the starts that fit all rows. The robust ones resist outliers in the responses.
_ALL_ROW_LOSSES = ("soft_l1", "cauchy", "linear")
# The iterations after which rows and difference steps are chosen again, in a brief descent and in
# a full one.
_BRIEF_ROUND, _ROUND = 7, 100
# The relative gain at which SciPy ends a fit that only compares starts.
_ROUGH = 1e-4
# The relative gain at which SciPy ends any other fit. It is near rounding.
_EXACT = 1e-14


class Point(NamedTuple):
    objective: float
    x: Array
    kept: Array
    # The penalty whose stationary point this should be: for a concave one, its tangent.
    kernel: Any = None
    # Whether the descent to this point was cut off by its limit on iterations.
    cut_off: bool = False


class LocalSolver(NamedTuple):
    """The user's settings for SciPy's fits of chosen rows."""

    options: dict[str, Any]
    # Tolerances for the fits that only compare starts.
    rough_tolerances: dict[str, float]
    # The parameters' scales; "jac" for those of the Jacobian; or None to try both kinds.
    x_scale: Array | str | None


class Search:
    """`report` is called with the best point after each descent."""

    def __init__(
        self,
        model: Model,
        solver: LocalSolver,
        penalty: _Penalty,
        alpha: float,
        h: int,
        tol: float,
        report: Callable[[Point], None],
    ) -> None:
        self.model, self.solver, self.penalty, self.alpha = model, solver, penalty, alpha
        self.h, self.tol, self._report = h, tol, report
        self.kernel = penalty._compile_at(alpha, model.shape[1])
        self.n_iter = 0
        # What to return if the search is interrupted.
        self.best: Point

    def run(self, x0: Array, n_starts: int, max_iter: int, rng: np.random.Generator) -> Point:
        self.best = self.point_at(x0)
        points = []
        for x in self._starts(x0, n_starts, min(_START_STEPS, max_iter), rng):
            brief = _BRIEF_GRADIENT_STEPS if self.alpha else _BRIEF_STEPS
            points.append(self._note(self._descend(x, min(brief, max_iter), rough=True)))
            # Under a limit on the calls, half of them are kept for finishing.
            if 2 * self.model.nfev > self.model.max_nfev:
                break
        self.model.central = True
        limit = max_iter if self.alpha else min(_FINALIST_STEPS, max_iter)
        finished = [self._note(self._finish(point, limit)) for point in self._finalists(points)]
        winner = min(finished, key=lambda point: point.objective)
        if winner.cut_off and max_iter > limit:
            winner = self._note(self._finish(winner, max_iter - limit))
        if n_starts and not (self.alpha or winner.cut_off):
            winner = self._try_other_rows(winner, max_iter, rng)
        return winner

    def point_at(self, x: Array) -> Point:
        residuals = self.model.residuals(x)
        kept = smallest(residuals, self.h)
        objective = residuals[kept] @ residuals[kept] / (2 * self.h)
        kernel = self.kernel
        if self.alpha and isinstance(self.penalty, _Nonconvex):
            knot = self.alpha * (self.penalty.scale or 1.0)
            weights, constant = self.penalty._tangent(np.abs(x), knot)
            kernel, objective = Separable(weights), objective + self.alpha * constant
        if self.alpha:
            objective += self.alpha * kernel.value_at(x)
        return Point(objective if objective < np.inf else np.inf, x, kept, kernel)

    def descent(self, kernel: Any) -> NonlinearDescent:
        model = self.model
        return NonlinearDescent(
            model.residuals,
            model.jacobian,
            column_norms,
            kernel,
            self.alpha or 1.0,
            (model.lower, model.upper),
            model.shape[0],
            self.h,
        )

    def _note(self, point: Point) -> Point:
        self._remember(point)
        self._report(self.best)
        return point

    def _remember(self, point: Point) -> None:
        if point.objective <= self.best.objective:
            self.best = point

    def _starts(
        self, x0: Array, count: int, effort: int, rng: np.random.Generator
    ) -> Iterator[Array]:
        """Yield x0, fits to all rows, and then fits to a few rows, which may all be clean."""
        n, p = self.model.shape
        yield x0
        for k in range(count):
            if k < len(_ALL_ROW_LOSSES):
                yield self._fit_rows(x0, np.arange(n), effort, True, k == 1, _ALL_ROW_LOSSES[k])[0]
                continue
            # From x0 the fit can reach another basin; from the best point it converges more often.
            # A small max_iter must not be evaded by building one start on another.
            origin = self.best.x if k % 2 and effort == _START_STEPS else x0
            rows = rng.choice(n, min(int(rng.integers(p + 1, 2 * p + 2)), self.h), replace=False)
            yield self._fit_rows(origin, rows, effort, True, k % 4 == 0)[0]

    @staticmethod
    def _finalists(points: list[Point]) -> list[Point]:
        """Return the best points that keep different rows."""
        distinct: dict[bytes, Point] = {}
        for point in sorted(points, key=lambda point: point.objective):
            distinct.setdefault(point.kept.tobytes(), point)
        return list(distinct.values())[:_N_FINALISTS]

    def _descend(self, x: Array, max_iter: int, rough: bool) -> Point:
        if self.alpha:
            return self.point_at(self._gradient_steps(x, max_iter, self.kernel).x)
        return self._concentrate(self.point_at(x), max_iter, rough)

    def _finish(self, point: Point, max_iter: int) -> Point:
        if not self.alpha:
            return self._onto_bounds(self._concentrate(point, max_iter, rough=False))
        point = self._gradient_steps(point.x, max_iter, self.kernel)
        if isinstance(self.penalty, _Nonconvex):
            point = self._second_stage(self.penalty, point, max_iter)
        return self.point_at(point.x)._replace(cut_off=point.cut_off)

    def _concentrate(self, point: Point, max_iter: int, rough: bool) -> Point:
        by_size, idle = False, 0
        # A step that gains nothing is tried once more, with the other scaling of the parameters.
        patience = 1 if rough or self.solver.x_scale is not None else 2
        while max_iter > 0 and idle < patience:
            effort = min(_BRIEF_ROUND if rough else _ROUND, max_iter)
            x, used = self._fit_rows(point.x, np.flatnonzero(point.kept), effort, rough, by_size)
            max_iter -= used
            fitted = self.point_at(x)
            if fitted.objective < (1 - (_ROUGH if rough else self.tol**2)) * point.objective:
                idle = 0
            else:
                by_size, idle = not by_size, idle + 1
            point = min(point, fitted, key=lambda point: point.objective)
            self._remember(point)
        return point._replace(cut_off=not idle)

    def _try_other_rows(self, point: Point, max_iter: int, rng: np.random.Generator) -> Point:
        model = self.model
        for _ in range(0 if model.is_sparse else _MOST_MOVES):
            residuals = model.residuals(point.x)
            jacobian = model.jacobian(point.x)[:, model.lower < model.upper]
            rows = best_tangent_rows(jacobian, residuals, self.h, rng)
            if rows is None or point.kept[rows].all():
                break
            x = self._fit_rows(point.x, rows, min(_ROUND, max_iter), False, False)[0]
            if not (moved := self.point_at(x)).objective < point.objective:
                break
            point = self._note(self._finish(moved, max_iter))
        return point

    def _onto_bounds(self, point: Point) -> Point:
        """SciPy stays strictly inside the bounds, so place x on those that are active."""
        model = self.model
        if not (np.isfinite(model.lower).any() or np.isfinite(model.upper).any()):
            return point
        descent = self.descent(self.kernel)
        descent.descend(point.x, self.tol, 0)
        target = descent.gradient_step()[0]
        on_bound = (target == model.lower) | (target == model.upper)
        moved = self.point_at(np.where(on_bound, target, point.x))
        if moved.objective <= (1 + self.tol**2) * point.objective:
            return moved._replace(cut_off=point.cut_off)
        return point

    def _gradient_steps(self, x: Array, max_iter: int, kernel: Any) -> Point:
        self.model.calibrate(x)
        descent = self.descent(kernel)
        try:
            descent.descend(x, self.tol, max_iter)
        finally:
            self.n_iter += descent.n_iter
        objective = descent.value if descent.value < np.inf else np.inf
        return Point(objective, *descent.point_and_rows, kernel, descent.n_iter >= max_iter)

    def _second_stage(self, penalty: _Nonconvex, start: Point, max_iter: int) -> Point:
        def minimise(current: Point, weights: Array) -> Step[Point]:
            kernel = Separable(weights)
            before = self._gradient_steps(current.x, 0, kernel).objective
            better = self._gradient_steps(current.x, max_iter, kernel)
            return Step(better, before, better.objective, 0.0)

        def sizes(current: Point) -> Array:
            return np.abs(current.x)

        # The gain of a step is about the square of the residual of stationarity.
        scale, gain = penalty.scale or 1.0, self.tol**2
        return majorise(penalty, self.alpha, scale, start, sizes, minimise, gain, max_iter)[0]

    def _units(self, x: Array, jacobian: Matrix, by_size: bool) -> tuple[Array, Any]:
        """Return moves of the parameters that change the residuals by 1, and SciPy's `x_scale`."""
        norms, given = column_norms(jacobian), self.solver.x_scale
        sizes = np.where(x != 0, np.abs(x), 1.0)
        if isinstance(given, str) or (given is None and not by_size):
            return np.where(norms > 0, 1 / norms, sizes), "jac"
        sizes = sizes if given is None else given
        return sizes / (np.max(norms * sizes) or 1.0), 1.0

    def _fit_rows(
        self, x: Array, rows: Index, effort: int, rough: bool, by_size: bool, loss: str = "linear"
    ) -> tuple[Array, int]:
        """Fit some rows without a penalty, and return the point and the iterations used.

        SciPy's tolerances and its first trust region depend on the size of its variables. So it is
        given variables z that start at norm 1, in units in which the residuals have norm 1.
        """
        model, free = self.model, self.model.lower < self.model.upper
        model.calibrate(x)
        errors = np.abs(model.residuals(x)[rows])
        size = np.linalg.norm(errors) if loss == "linear" else np.median(errors) * len(rows) ** 0.5
        if not (0 < size < np.inf and free.any()):
            return x, 1
        units, x_scale = self._units(x, model.jacobian(x)[rows] / size, by_size)
        start = np.full(free.sum(), free.sum() ** -0.5)

        def point(z: Array) -> Array:
            moved = x.copy()
            moved[free] += units[free] * (z - start)
            return model.clip(moved)

        def jacobian(z: Array) -> Matrix:
            matrix = model.jacobian(point(z))[rows]
            matrix = matrix if free.all() else matrix[:, np.flatnonzero(free)]
            if sparse.issparse(matrix):
                return sparse.csr_matrix(matrix.multiply(units[free] / size))
            return matrix * (units[free] / size)

        tolerance = _ROUGH if rough else _EXACT
        options = {"ftol": tolerance, "xtol": _EXACT, "gtol": _EXACT} | self.solver.options
        if rough:
            options |= self.solver.rough_tolerances
        if options["method"] == "lm" and (loss != "linear" or len(rows) < len(start)):
            options["method"] = "trf"
        try:
            fit = least_squares(
                lambda z: model.residuals(point(z))[rows] / size,
                start,
                jacobian,
                [start + ((bound - x) / units)[free] for bound in (model.lower, model.upper)],
                x_scale=x_scale,
                loss=loss,
                f_scale=len(rows) ** -0.5,
                max_nfev=effort + 1,
                **options,
            )
        except BadOutputError:
            raise
        except ValueError:
            # The Jacobian stopped being finite on the way. Other starts may do better.
            return x, 1
        self.n_iter += fit.nfev - 1
        return point(fit.x), max(fit.nfev - 1, 1)
