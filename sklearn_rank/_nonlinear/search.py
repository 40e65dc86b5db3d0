"""The search for a trimmed minimum of a nonlinear model.

Problem
    Minimise (sum of the h smallest r_i(x)^2) / (2 h) + alpha penalty(x), within bounds.

Update
    Without a penalty, concentration steps: SciPy's trust region method fits the h rows of least
    residual, and the rows are chosen again. With a penalty, trimmed proximal gradient steps
    (_core/trimmed/nonlinear.pyx), inside a majorisation loop if the penalty is nonconvex.

    Both find only a local minimum. So each of several starts runs briefly, the best few run for
    longer, and the winner runs to the end. An unpenalised winner also tries the rows that suit its
    linear approximation best (tangent.py).

Stopping rule
    Concentration ends when a step no longer lowers the objective, and the gradient method when
    its step is within `tol`. verdict.py then judges the result.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import sparse
from scipy.optimize import least_squares

from .._convex.majorisation import Step, majorise
from .._core.penalties.penalty import Penalty, Separable
from .._core.trimmed.nonlinear import NonlinearDescent
from .._trimmed.search import best_distinct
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
# The most times that the winner moves to other rows. Later moves hardly lower the objective.
_MAX_MOVES = 3
# The losses of the starts that fit all rows. The robust ones resist outliers in the responses.
_ALL_ROW_LOSSES = ("soft_l1", "cauchy", "linear")
# The iterations after which rows and difference steps are chosen again, in a brief descent and in
# a full one.
_BRIEF_ROUND, _ROUND = 7, 100
# The relative decrease at which SciPy ends a fit that only compares starts.
_ROUGH = 1e-4
# The relative decrease at which SciPy ends any other fit. It is near machine precision.
_EXACT = 1e-14


class Point(NamedTuple):
    objective: float
    # The objective without the penalty.
    loss: float
    x: Array
    kept: Array
    # The convex penalty for which x should be stationary. For a nonconvex one, its tangent at x.
    compiled_penalty: Penalty
    # Whether the descent to this point was cut off by its limit on iterations.
    cut_off: bool = False


class LocalSolver(NamedTuple):
    """The user's settings for SciPy's fits of chosen rows."""

    options: dict[str, Any]
    # Tolerances for the fits that only compare starts.
    rough_tolerances: dict[str, float]
    # The parameters' scales; "jac" for those of the Jacobian; or None to try both kinds.
    x_scale: Array | str | None


@dataclass
class NonlinearSearch:
    model: Model
    solver: LocalSolver
    penalty: _Penalty
    alpha: float
    n_kept: int
    tol: float
    # This is called with the best point after each descent.
    report: Callable[[Point], None]

    def __post_init__(self) -> None:
        self.compiled_penalty = self.penalty._compile_at(self.alpha, self.model.shape[1])
        self.n_iter = 0
        # What to return if the search is interrupted.
        self.best: Point

    def run(self, x0: Array, n_starts: int, max_iter: int, rng: np.random.Generator) -> Point:
        self.best = self.point_at(x0)
        points, brief = [], min(_BRIEF_GRADIENT_STEPS if self.alpha else _BRIEF_STEPS, max_iter)
        for x in self._starts(x0, n_starts, min(_START_STEPS, max_iter), rng):
            if self.alpha:
                points.append(self._note(self._gradient_steps(x, brief, self.compiled_penalty)))
            else:
                points.append(self._note(self._concentrate(self.point_at(x), brief, rough=True)))
            # Under a limit on the calls, half of them are kept for finishing.
            if 2 * self.model.nfev > self.model.max_nfev:
                break
        self.model.central = True
        limit = max_iter if self.alpha else min(_FINALIST_STEPS, max_iter)
        finalists = best_distinct(points)[:_N_FINALISTS]
        winner = best_distinct(self._finish(point, limit) for point in finalists)[0]
        if winner.cut_off and max_iter > limit:
            winner = self._finish(winner, max_iter - limit)
        if n_starts and not (self.alpha or winner.cut_off):
            winner = self._try_other_rows(winner, max_iter, rng)
        return winner

    def point_at(self, x: Array) -> Point:
        residuals = self.model.residuals(x)
        kept = smallest(residuals, self.n_kept)
        objective = loss = residuals[kept] @ residuals[kept] / (2 * self.n_kept)
        compiled, constant = self.compiled_penalty, 0.0
        if self.alpha and not self.penalty._is_convex:
            penalty = cast(_Nonconvex, self.penalty)
            weights, constant = penalty._tangent(np.abs(x), self.alpha * (penalty.scale or 1.0))
            compiled = Separable(weights)
        if self.alpha:
            objective = loss + self.alpha * (constant + compiled.value_at(x))
        return Point(objective if objective < np.inf else np.inf, loss, x, kept, compiled)

    def gradient_step(self, point: Point) -> tuple[Array, float]:
        """Return where one proximal gradient step would lead, and the scaled length of the step."""
        descent = NonlinearDescent(self.model, point.compiled_penalty, self.alpha or 1, self.n_kept)
        descent.descend(point.x, self.tol, 0)
        return descent.gradient_step()

    def _note(self, point: Point) -> Point:
        self._remember(point)
        self.report(self.best)
        return point

    def _remember(self, point: Point) -> None:
        if point.objective <= self.best.objective:
            self.best = point

    def _starts(
        self, x0: Array, count: int, max_steps: int, rng: np.random.Generator
    ) -> Iterator[Array]:
        """Yield x0, fits to all rows, and then fits to a few rows, which may all be clean."""
        n, p = self.model.shape
        yield x0
        for k in range(count):
            if k < len(_ALL_ROW_LOSSES):
                yield self._fit_rows(x0, np.arange(n), max_steps, True, k == 1, _ALL_ROW_LOSSES[k])[
                    0
                ]
                continue
            # From x0 the fit can reach another basin; from the best point it converges more often.
            # A small max_iter must not be evaded by building one start on another.
            origin = self.best.x if k % 2 and max_steps == _START_STEPS else x0
            size = min(int(rng.integers(p + 1, 2 * p + 2)), self.n_kept)
            rows = rng.choice(n, size, replace=False)
            yield self._fit_rows(origin, rows, max_steps, True, k % 4 == 0)[0]

    def _finish(self, point: Point, max_iter: int) -> Point:
        if not self.alpha:
            return self._note(self._onto_bounds(self._concentrate(point, max_iter, rough=False)))
        point = self._gradient_steps(point.x, max_iter, self.compiled_penalty)
        return self._note(point if self.penalty._is_convex else self._majorise(point, max_iter))

    def _concentrate(self, point: Point, max_iter: int, rough: bool) -> Point:
        by_size, idle = False, 0
        # A step that fails is tried once more, with the other scaling of the parameters.
        patience = 1 if rough or self.solver.x_scale is not None else 2
        while max_iter > 0 and idle < patience:
            max_steps = min(_BRIEF_ROUND if rough else _ROUND, max_iter)
            x, used = self._fit_rows(point.x, np.flatnonzero(point.kept), max_steps, rough, by_size)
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
        for _ in range(0 if model.is_sparse else _MAX_MOVES):
            residuals = model.residuals(point.x)
            jacobian = model.jacobian(point.x)[:, model.lower < model.upper]
            rows = best_tangent_rows(jacobian, residuals, self.n_kept, rng)
            if rows is None or point.kept[rows].all():
                break
            x = self._fit_rows(point.x, rows, min(_ROUND, max_iter), False, False)[0]
            if not (moved := self.point_at(x)).objective < point.objective:
                break
            point = self._finish(moved, max_iter)
        return point

    def _onto_bounds(self, point: Point) -> Point:
        """SciPy stays strictly inside the bounds, so place x on those that are active."""
        model = self.model
        if not (np.isfinite(model.lower).any() or np.isfinite(model.upper).any()):
            return point
        target = self.gradient_step(point)[0]
        on_bound = (target == model.lower) | (target == model.upper)
        moved = self.point_at(np.where(on_bound, target, point.x))
        if moved.objective <= (1 + self.tol**2) * point.objective:
            return moved._replace(cut_off=point.cut_off)
        return point

    def _gradient_steps(self, x: Array, max_iter: int, penalty: Penalty) -> Point:
        self.model.calibrate(x)
        descent = NonlinearDescent(self.model, penalty, self.alpha, self.n_kept)
        try:
            x = descent.descend(x, self.tol, max_iter)
        finally:
            self.n_iter += descent.n_iter
        return self.point_at(x)._replace(cut_off=descent.n_iter >= max_iter)

    def _majorise(self, start: Point, max_iter: int) -> Point:
        """Descend under a nonconvex penalty, by a sequence of weighted L1 penalties."""

        def minimise(current: Point, weights: Array) -> Step[Point]:
            tangent = Separable(weights)
            better = self._gradient_steps(current.x, max_iter, tangent)
            before, after = (p.loss + self.alpha * tangent.value_at(p.x) for p in (current, better))
            return Step(better, before, after, 0.0)

        def sizes(current: Point) -> Array:
            return np.abs(current.x)

        # The relative decrease in a step is about the square of the step's relative length.
        penalty, tol = cast(_Nonconvex, self.penalty), self.tol**2
        alpha, scale = self.alpha, penalty.scale or 1.0
        return majorise(penalty, alpha, scale, start, sizes, minimise, tol, max_iter)[0]

    def _units(self, x: Array, jacobian: Matrix, by_size: bool) -> tuple[Array, Any]:
        """Return moves of the parameters that change the residuals by 1, and SciPy's `x_scale`."""
        norms, given = column_norms(jacobian), self.solver.x_scale
        sizes = np.where(x != 0, np.abs(x), 1.0)
        if isinstance(given, str) or (given is None and not by_size):
            return np.where(norms > 0, 1 / norms, sizes), "jac"
        sizes = sizes if given is None else given
        return sizes / (np.max(norms * sizes) or 1.0), 1.0

    def _fit_rows(
        self,
        x: Array,
        rows: Index,
        max_steps: int,
        rough: bool,
        by_size: bool,
        loss: str = "linear",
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
                max_nfev=max_steps + 1,
                **options,
            )
        except BadOutputError:
            raise
        except ValueError:
            # The Jacobian stopped being finite on the way. Other starts may do better.
            return x, 1
        self.n_iter += fit.nfev - 1
        return point(fit.x), max(fit.nfev - 1, 1)
