"""Least trimmed squares for nonlinear models."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult, approx_fprime, least_squares

from .._convex.majorisation import Step, majorise
from .._core.penalties.penalty import Separable
from .._core.trimmed.nonlinear import NonlinearDescent
from .._utils import rules
from .._utils.progress import warn_if_unconverged
from .._utils.statistics import OUTLIER_CUTOFF, n_kept, root_mean_square, trimmed_scale
from .._utils.typing import Array, Index, Seed
from ..penalties import _Concave, _Penalty, _resolve

_BRIEF_STEPS = 50
_N_FINALISTS = 3


class _Point(NamedTuple):
    objective: float
    x: Array
    kept: Array
    stationarity: float


class _Model:
    """The user's functions, with their results checked and their calls counted."""

    def __init__(self, fun: Callable[[Array], Any], jac: Any, x0: Array) -> None:
        self._fun, self._jac = fun, jac
        self._typical = np.where(x0 != 0, np.abs(x0), 1.0)
        self.nfev = self.njev = 0
        first = self.residuals(x0)
        if first.ndim != 1 or len(first) < 2:
            raise ValueError(
                f"fun must return a vector of at least 2 residuals; got {first.shape}."
            )
        if not np.isfinite(first).all():
            raise ValueError("fun must return finite residuals at x0; got NaN or infinity.")
        self.shape = len(first), len(x0)

    def residuals(self, x: Array) -> Array:
        self.nfev += 1
        return np.asarray(self._fun(x), dtype=float)

    def jacobian(self, x: Array) -> Array:
        self.njev += 1
        if callable(self._jac):
            matrix = np.asarray(self._jac(x), dtype=float)
            if matrix.shape != self.shape:
                raise ValueError(f"jac must return shape {self.shape}; got {matrix.shape}.")
            return matrix
        size = np.maximum(np.abs(x), 1e-2 * self._typical)
        steps = [6e-6 * size, -6e-6 * size] if self._jac == "3-point" else [1.5e-8 * size]
        slopes = [approx_fprime(x, self.residuals, step) for step in steps]
        return np.mean(slopes, axis=0).reshape(self.shape)

    def fit_rows(self, x: Array, rows: Index, loss: str = "linear", effort: int = 200) -> Array:
        """Fit some rows without a penalty, in units that make SciPy's tolerances relative."""
        unit = np.median(np.abs(self.residuals(x)[rows])) or 1.0
        try:
            return least_squares(
                lambda x: self.residuals(x)[rows] / unit,
                x,
                lambda x: self.jacobian(x)[rows] / unit,
                loss=loss,
                x_scale="jac",
                ftol=1e-14,
                xtol=1e-14,
                gtol=None,
                max_nfev=effort,
            ).x
        except (ValueError, np.linalg.LinAlgError):
            # The Jacobian stopped being finite on the way. This fit was only a suggestion.
            return x


class _Search:
    def __init__(self, model: _Model, penalty: _Penalty, alpha: float, h: int, tol: float) -> None:
        self.model, self.penalty, self.alpha, self.h, self.tol = model, penalty, alpha, h, tol
        self.kernel = penalty._kernel_at(alpha, model.shape[1])
        self.n_iter = 0

    def starts(self, x0: Array, count: int, rng: np.random.Generator) -> Iterator[Array]:
        n, p = self.model.shape
        yield x0
        for k in range(count):
            rows = rng.choice(n, min(p + k, 2 * p, n), replace=False) if k else np.arange(n)
            yield self.model.fit_rows(x0, rows, "linear" if k else "cauchy", 30)

    def descend(self, x: Array, max_iter: int, kernel: Any = None) -> _Point:
        model = self.model
        descent = NonlinearDescent(
            model.residuals,
            model.jacobian,
            kernel or self.kernel,
            self.alpha or 1.0,
            model.shape[0],
            self.h,
        )
        x = np.maximum(x, 0) if self.penalty._is_positive() else x
        stationarity = descent.descend(x, self.tol, max_iter)
        self.n_iter += descent.n_iter
        return _Point(
            np.nan_to_num(descent.value, nan=np.inf), *descent.point_and_rows, stationarity
        )

    def finish(self, point: _Point, max_iter: int) -> _Point:
        if not self.alpha and max_iter > _BRIEF_STEPS:
            # Gauss-Newton steps on the kept rows do not mind bad conditioning.
            for _ in range(20):
                fitted = self.descend(self.model.fit_rows(point.x, np.flatnonzero(point.kept)), 1)
                if not fitted.objective < point.objective:
                    break
                point = fitted
        point = self.descend(point.x, max_iter)
        if not (self.alpha and isinstance(self.penalty, _Concave)):
            return point

        def sizes(current: _Point) -> Array:
            return np.abs(current.x)

        def minimise(current: _Point, weights: Array) -> Step[_Point]:
            kernel = Separable(weights)
            before = self.descend(current.x, 0, kernel).objective
            better = self.descend(current.x, max_iter, kernel)
            return Step(better, before, better.objective, better.stationarity)

        scale = self.penalty.scale or 1.0
        point, history, gap = majorise(
            self.penalty, self.alpha, scale, point, sizes, minimise, self.tol, max_iter
        )
        return point._replace(objective=history[-1], stationarity=gap)


def trimmed_least_squares(
    fun: Callable[..., Any],
    x0: Any,
    jac: Callable[..., Any] | str | None = "2-point",
    *,
    support_fraction: float = 0.75,
    alpha: float = 0.0,
    penalty: Any = "l1",
    n_starts: int = 10,
    tol: float = 1e-6,
    max_iter: int = 10000,
    random_state: Seed = 0,
    args: tuple[Any, ...] = (),
    kwargs: dict[str, Any] | None = None,
) -> OptimizeResult:
    """Fit a nonlinear model to the rows that suit it best, like ``scipy.optimize.least_squares``.

    With ``h = ceil(support_fraction * n)``, it finds a local minimum of::

        sum(sorted(fun(x)**2)[:h]) / (2 * h) + alpha * penalty(x)

    Parameters
    ----------
    fun : callable
        ``fun(x, *args, **kwargs)`` returns the vector of residuals.
    x0 : array-like of shape (n_parameters,)
        The first guess.
    jac : callable, "2-point" or "3-point", default="2-point"
        The Jacobian of ``fun``, of shape (n, n_parameters), or a finite difference scheme.
    support_fraction : float, default=0.75
        The share of the residuals that count, from 0.5 to 1.
    alpha : float, default=0.0
        The penalty level.
    penalty : {"l1", "scad", "mcp", "slope"} or penalty object, default="l1"
        See :mod:`sklearn_rank.penalties`. The parameters are not standardised.
    n_starts : int, default=10
        The number of starts besides ``x0``: a robust fit, and fits to a few random rows.
    tol : float, default=1e-6
        The bound on the relative residual of stationarity. A fit that misses it warns.
    max_iter : int, default=10000
        The most steps in one descent.
    random_state : int, NumPy generator or None, default=0
        Seeds the starts.
    args : tuple, default=()
        Passed on to ``fun`` and ``jac``.
    kwargs : dict, default=None
        Passed on to ``fun`` and ``jac``.

    Returns
    -------
    scipy.optimize.OptimizeResult
        With the solution ``x``, its residuals ``fun``, the ``objective``, the ``cost`` (half the
        sum of the kept squares), the ``inlier_mask`` of the ``h`` kept rows, the residuals'
        ``scale``, the mask of ``outliers`` beyond 2.2414 scales, the ``optimality`` reached,
        ``success``, ``message``, and the counts ``nit``, ``nfev`` and ``njev``.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_rank import trimmed_least_squares
    >>> t = np.linspace(0, 4, 40)
    >>> y = 3 * np.exp(-0.8 * t)
    >>> y[::5] += 10
    >>> trimmed_least_squares(lambda x: x[0] * np.exp(-x[1] * t) - y, [1, 1]).x.round(4).tolist()
    [3.0, 0.8]
    """
    rules.check_arguments(locals(), alpha=rules.number(0), n_starts=rules.integer(0))
    function = rules.Rule(callable, "a function")
    function.check("fun", fun)
    (function | rules.one_of("2-point", "3-point") | rules.NONE).check("jac", jac)
    x0 = np.array(x0, dtype=float, ndmin=1)
    if x0.ndim != 1 or not len(x0) or not np.isfinite(x0).all():
        raise ValueError("x0 must be a vector of finite numbers.")

    def bound(function: Any) -> Any:
        return (lambda x: function(x, *args, **(kwargs or {}))) if callable(function) else function

    model = _Model(bound(fun), bound(jac), x0)
    search = _Search(model, _resolve(penalty), alpha, n_kept(model.shape[0], support_fraction), tol)
    rng = np.random.default_rng(rules.draw_seed(random_state))
    # A trial point may overflow the model; it is then simply rejected.
    with np.errstate(all="ignore"):
        points = [
            search.descend(x, min(_BRIEF_STEPS, max_iter)) for x in search.starts(x0, n_starts, rng)
        ]
        finalists = sorted(points, key=lambda point: point.objective)[:_N_FINALISTS]
        best = min(
            (search.finish(point, max_iter) for point in finalists), key=lambda p: p.objective
        )
        residuals = model.residuals(best.x)
        rounding = 1e-7 * root_mean_square(model.jacobian(best.x)[best.kept] @ best.x)
    warn_if_unconverged(best.stationarity, tol, "trimmed_least_squares")
    success, scale = bool(best.stationarity <= tol), trimmed_scale(residuals, best.kept)
    return OptimizeResult(
        x=best.x,
        fun=residuals,
        objective=float(best.objective),
        cost=float(np.sum(residuals[best.kept] ** 2) / 2),
        inlier_mask=best.kept,
        scale=scale,
        outliers=~(np.abs(residuals) <= max(OUTLIER_CUTOFF * scale, rounding)),
        optimality=best.stationarity,
        success=success,
        message="Stationary within tol." if success else "Stopped before reaching tol.",
        nit=search.n_iter,
        nfev=model.nfev,
        njev=model.njev,
    )
