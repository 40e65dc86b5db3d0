"""Least trimmed squares for nonlinear models, with the interface of SciPy's `least_squares`."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, OptimizeResult, least_squares
from sklearn.exceptions import ConvergenceWarning

from .._trimmed.scale import raw_scale
from .._utils import rules
from .._utils.progress import warn
from .._utils.statistics import OUTLIER_CUTOFF, n_kept
from .._utils.typing import Array, Seed
from ..penalties import _Penalty, _resolve
from .model import Call, Model, OutOfCallsError
from .search import LocalSolver, NonlinearSearch, Point
from .verdict import Status, judge

_FUNCTION = rules.Rule(callable, "a function")
_TOLERANCE = rules.number(0) | rules.NONE
_RULES = {
    "fun": _FUNCTION,
    "jac": _FUNCTION | rules.one_of("2-point", "3-point", "cs") | rules.NONE,
    "method": rules.one_of("trf", "dogbox", "lm"),
    "ftol": _TOLERANCE,
    "xtol": _TOLERANCE,
    "gtol": _TOLERANCE,
    "loss": rules.one_of("linear")._replace(
        description="'linear', since trimming takes the place of a robust loss"
    ),
    "tr_solver": rules.one_of("exact", "lsmr") | rules.NONE,
    "max_nfev": rules.number(1) | rules.NONE,
    "callback": _FUNCTION | rules.NONE,
    "workers": rules.Rule(callable, "a function like map") | rules.NONE,
    "alpha": rules.number(0),
    "n_starts": rules.integer(0),
}


class _CallbackStopError(Exception):
    """Carries the callback's StopIteration, which a generator on the way would swallow."""


def trimmed_least_squares(
    fun: Callable[..., Any],
    x0: Any,
    jac: Callable[..., Any] | str | None = "2-point",
    bounds: Any = (-np.inf, np.inf),
    method: str = "trf",
    ftol: float | None = None,
    xtol: float | None = None,
    gtol: float | None = None,
    x_scale: Any = None,
    loss: str = "linear",
    f_scale: float = 1.0,
    diff_step: Any = None,
    tr_solver: str | None = None,
    tr_options: dict[str, Any] | None = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    *,
    args: tuple[Any, ...] = (),
    kwargs: dict[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    workers: Callable[..., Any] | None = None,
    support_fraction: float = 0.75,
    alpha: float = 0.0,
    penalty: Any = "l1",
    n_starts: int = 10,
    tol: float = 1e-6,
    max_iter: int = 10000,
    random_state: Seed = 0,
) -> OptimizeResult:
    """Fit a nonlinear model by least trimmed squares, which ignores the largest residuals.

    This is a robust version of ``scipy.optimize.least_squares``. Of the ``n`` residuals, it keeps
    the ``h = ceil(support_fraction * n)`` that are smallest in absolute value. It searches within
    the bounds for a local minimum of::

        sum(sorted(fun(x)**2)[:h]) / (2 * h) + alpha * penalty(x)

    It takes SciPy's arguments in the same order. From ``args`` onwards, they must be passed by
    keyword. Read more in the :doc:`user guide </nonlinear>`.

    Parameters
    ----------
    fun : callable
        The function that computes the vector of residuals, called as ``fun(x, *args, **kwargs)``.
        The residuals must be finite at ``x0``. At other points, the function may return NaN or
        infinity, or raise ``ArithmeticError`` or ``ValueError``. Such points are skipped.
    x0 : array-like of shape (n_parameters,)
        The initial guess of the parameters.
    jac : callable, "2-point", "3-point" or "cs", default="2-point"
        A function that computes the Jacobian of ``fun``, or the name of a finite difference scheme.
        The function may return an array, a sparse matrix or a ``LinearOperator`` of shape
        (n, n_parameters). ``"2-point"`` switches to central differences for the last iterations.
    bounds : pair of array-like, or scipy.optimize.Bounds, default=(-inf, inf)
        The lower and upper bounds on the parameters. ``fun`` is never called outside them. Equal
        bounds hold a parameter fixed. If you give bounds and ``alpha > 0``, the penalty must be a
        sum of one term per parameter.
    method : {"trf", "dogbox", "lm"}, default="trf"
        The algorithm with which SciPy fits the kept rows when ``alpha=0``.
    ftol, xtol, gtol : float, default=None
        SciPy's tolerances. They apply only to the short fits that compare the starting points.
        The final fit uses ``tol``.
    x_scale : array-like or "jac", default=None
        The size of a typical change in each parameter, which determines the shape of the trust
        region. ``"jac"`` computes it from the Jacobian. The default does the same, but switches to
        the absolute values of the parameters if a step fails.
    loss : "linear", default="linear"
        Trimming replaces SciPy's robust losses, so any other value raises an error.
    f_scale : float, default=1.0
        This has no effect, as in SciPy with the linear loss.
    diff_step : array-like, default=None
        The step sizes for finite differences, relative to ``x``. By default, several steps are
        tried for each parameter, and the most accurate one is used.
    tr_solver : {"exact", "lsmr"}, default=None
        The method with which SciPy solves the trust region subproblems.
    tr_options : dict, default=None
        The options for that method.
    jac_sparsity : array-like or sparse matrix of shape (n, n_parameters), default=None
        Marks the entries of the Jacobian that can be nonzero. Finite differences then need fewer
        calls of ``fun``, and give a sparse matrix.
    max_nfev : int, default=None
        The maximum number of calls of ``fun`` in the whole search, including those for finite
        differences. Checking the result takes a few more calls per parameter.
    verbose : int, default=0
        1 prints a final report. 2 also prints a line after each local minimisation.
    args : tuple, default=()
        Further positional arguments for ``fun`` and ``jac``.
    kwargs : dict, default=None
        Further keyword arguments for ``fun`` and ``jac``.
    callback : callable, default=None
        A function that receives the best point so far after each local minimisation. As in SciPy,
        it is called as ``callback(x)`` or ``callback(intermediate_result)``, depending on the name
        of its parameter. It may raise ``StopIteration`` to end the search.
    workers : callable, default=None
        A function like ``map``, such as ``multiprocessing.Pool().map``, with which to evaluate the
        finite differences in parallel.
    support_fraction : float, default=0.75
        The fraction of the residuals that are kept, from 0.5 to 1. The others may be outliers.
    alpha : float, default=0.0
        The regularisation strength, which multiplies the penalty.
    penalty : {"l1", "scad", "mcp", "slope"} or penalty object, default="l1"
        The penalty on the parameters, which are not standardised. See
        :mod:`sklearn_rank.penalties` for the objects.
    n_starts : int, default=10
        The number of starting points besides ``x0``. The first three are least squares fits to all
        the rows, and the others are fits to a few random rows.
    tol : float, default=1e-6
        The tolerance for ``optimality``. A ``ConvergenceWarning`` is raised if it is not met.
    max_iter : int, default=10000
        The maximum number of iterations in one local minimisation.
    random_state : int, NumPy generator or None, default=0
        Controls the random choice of rows for the starting points.

    Returns
    -------
    scipy.optimize.OptimizeResult
        The result, which has the following fields.

        ``x``
            The fitted parameters.
        ``outliers``
            True for the residuals whose absolute value is larger than ``2.2414 * scale``.
        ``scale``
            An estimate of the standard deviation of the errors. It is corrected for trimming and
            for small samples.
        ``inlier_mask``
            True for the ``h`` rows that were kept.
        ``fun``, ``jac``
            The residuals and the Jacobian at ``x``, for all the rows.
        ``cost``, ``grad``
            Half the sum of the squares of the kept residuals, and its gradient.
        ``objective``
            The value of the objective above.
        ``active_mask``
            -1 for a parameter at its lower bound, 1 for one at its upper bound, and 0 otherwise.
        ``optimality``
            The change that one more proximal gradient step would make to the residuals, relative
            to their size. A bound on the rounding errors is subtracted from it.
        ``status``
            1 if ``x`` is a stationary point, and 2 if it is one apart from rounding errors. 0 if
            ``max_iter`` or ``max_nfev`` was reached. -1 if no step lowers the objective, -2 if
            ``callback`` stopped the search, and -3 if a derivative could not be computed.
        ``success``, ``message``
            Whether ``status`` is positive, and a description of it.
        ``nit``, ``nfev``, ``njev``
            The numbers of iterations, of calls of ``fun`` and of evaluations of the Jacobian.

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
    rules.check_arguments(locals(), **_RULES)
    x0, penalty = _check_start(x0), _resolve(penalty)
    box = _check_bounds(bounds, x0, penalty, alpha)
    sizes = np.abs(x0)
    if isinstance(x_scale, str):
        rules.one_of("jac").check("x_scale, if not an array,", x_scale)
    elif x_scale is not None:
        sizes = x_scale = _positive_vector("x_scale", x_scale, len(x0))
    if diff_step is not None:
        diff_step = _positive_vector("diff_step", diff_step, len(x0))
    extra = tuple(args), kwargs or {}
    derivative = Call(jac, *extra) if callable(jac) else jac or "2-point"
    x0 = np.clip(x0, *box)
    model = Model(Call(fun, *extra), derivative, x0, box, sizes, diff_step, jac_sparsity, workers)

    tolerances = {"ftol": ftol, "xtol": xtol, "gtol": gtol}
    solver = LocalSolver(
        {"method": method, "tr_solver": tr_solver, "tr_options": tr_options or {}},
        {name: max(value, np.finfo(float).eps) for name, value in tolerances.items() if value},
        x_scale,
    )

    def report(best: Point) -> None:
        if verbose > 1:
            print(f"objective {best.objective:.6e} after {model.nfev} calls")
        if callback is not None:
            _call_back(callback, best, search)

    h = n_kept(model.shape[0], support_fraction)
    search = NonlinearSearch(model, solver, penalty, alpha, h, tol, report)
    rng = np.random.default_rng(rules.draw_seed(random_state))
    # A trial point may overflow the model; it is then simply rejected.
    with np.errstate(all="ignore"):
        _check_solver(solver, model)
        model.max_nfev, interruption = max_nfev or np.inf, None
        try:
            best = search.run(x0, n_starts, max_iter, rng)
        except OutOfCallsError:
            best, interruption = search.best, Status.LIMIT
        except _CallbackStopError:
            best, interruption = search.best, Status.STOPPED
        model.max_nfev = np.inf
        result = _result(search, best, interruption)
    if verbose:
        print(
            f"{result.message} Objective {result.objective:.6e}, optimality "
            f"{result.optimality:.1e}, {result.outliers.sum()} outliers, {result.nfev} calls."
        )
    if not result.success and result.status != Status.STOPPED:
        warn(
            f"trimmed_least_squares did not converge: it reached an optimality of "
            f"{result.optimality:.2e}, above tol={tol:g}, and returns its best iterate. "
            f"{result.message}",
            ConvergenceWarning,
        )
    return result


def _check_start(x0: Any) -> Array:
    if np.iscomplexobj(x0):
        raise ValueError("x0 must be real; split complex parameters into two real ones.")
    x0 = np.array(x0, dtype=float, ndmin=1)
    if x0.ndim != 1 or not len(x0) or not np.isfinite(x0).all():
        raise ValueError("x0 must be a vector of finite numbers.")
    return x0


def _vector(name: str, values: Any, size: int) -> Array:
    try:
        return np.array(np.broadcast_to(np.asarray(values, dtype=float), size))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be a number, or hold one for each of the {size} parameters; "
            f"got {values!r}."
        ) from error


def _positive_vector(name: str, values: Any, size: int) -> Array:
    vector = _vector(name, values, size)
    if not (np.isfinite(vector).all() and vector.min() > 0):
        raise ValueError(f"{name} must be positive and finite; got {values!r}.")
    return vector


def _check_bounds(bounds: Any, x0: Array, penalty: _Penalty, alpha: float) -> tuple[Array, Array]:
    """Return the lower and upper bounds, with those that the penalty implies."""
    pair = (bounds.lb, bounds.ub) if isinstance(bounds, Bounds) else bounds
    if not np.iterable(pair) or len(list(pair)) != 2:
        raise ValueError(f"bounds must be a pair (lower, upper) or a Bounds; got {bounds!r}.")
    lower, upper = (_vector("Each of the bounds", side, len(x0)) for side in pair)
    if not (lower <= upper).all():
        raise ValueError("bounds must not be NaN, and no lower bound may exceed its upper bound.")
    if len(outside := np.flatnonzero((x0 < lower) | (x0 > upper))):
        raise ValueError(f"x0 must lie within the bounds, but x0{outside.tolist()} does not.")
    if np.isfinite([lower, upper]).any() and not penalty._compile_at(alpha, len(x0)).separable:
        raise ValueError(
            "bounds need a penalty that is a sum over single parameters, such as 'l1' or 'scad'; "
            f"got {penalty}."
        )
    excluded, signs = penalty._excluded(len(x0)), penalty._signs(len(x0))
    lower = np.where(excluded | (signs > 0), np.maximum(lower, 0), lower)
    upper = np.where(excluded | (signs < 0), np.minimum(upper, 0), upper)
    if (lower > upper).any():
        raise ValueError(f"bounds leave no value that the penalty {penalty} allows.")
    return lower, upper


def _check_solver(solver: LocalSolver, model: Model) -> None:
    """Let SciPy refuse settings that do not go together, by a tiny problem of the same kind.

    During the search its errors are taken for bad trial points, and would go unnoticed.
    """
    identity = sparse.csr_matrix(np.eye(2)) if model.is_sparse else np.eye(2)
    free = model.lower < model.upper
    limit = 2 if np.isfinite([model.lower[free], model.upper[free]]).any() else np.inf
    least_squares(
        lambda z: z, np.ones(2), lambda _: identity, (-limit, limit), max_nfev=2, **solver.options
    )


def _call_back(callback: Callable[..., Any], best: Point, search: NonlinearSearch) -> None:
    """As in SciPy, the name of the callback's parameter says what it wants."""
    try:
        if set(inspect.signature(callback).parameters) != {"intermediate_result"}:
            callback(best.x.copy())
            return
        residuals = search.model.residuals(best.x)
        callback(intermediate_result=_summary(search, best, residuals))
    except StopIteration:
        raise _CallbackStopError from None


def _summary(search: NonlinearSearch, point: Point, residuals: Array) -> OptimizeResult:
    return OptimizeResult(
        x=point.x.copy(),
        fun=residuals.copy(),
        objective=float(point.objective),
        cost=float(np.sum(residuals[point.kept] ** 2) / 2),
        inlier_mask=point.kept.copy(),
        nit=search.n_iter,
        nfev=search.model.nfev,
    )


def _result(search: NonlinearSearch, best: Point, interruption: Status | None) -> OptimizeResult:
    model, rows = search.model, np.flatnonzero(best.kept)
    verdict = judge(search, best, interruption)
    residuals = model.residuals(best.x)
    active = np.select([best.x == model.lower, best.x == model.upper], [-1, 1])
    # A parameter that a bound or the penalty holds in place uses no degree of freedom.
    fitted = (active == 0) & ((best.x != 0) | (search.alpha == 0))
    scale = raw_scale(residuals, best.kept, int(fitted.sum()))
    return OptimizeResult(
        message=verdict.message,
        success=verdict.status > 0,
        status=int(verdict.status),
        **_summary(search, best, residuals),
        njev=model.njev,
        jac=verdict.jacobian,
        grad=verdict.jacobian[rows].T @ residuals[rows],
        optimality=verdict.optimality,
        active_mask=active,
        scale=scale,
        outliers=~(np.abs(residuals) <= np.fmax(OUTLIER_CUTOFF * scale, verdict.rounding)),
    )
