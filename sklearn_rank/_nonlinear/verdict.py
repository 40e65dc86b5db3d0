"""Whether a nonlinear fit has converged, and if not, why.

Optimality is measured by the change that one proximal gradient step would make to the fitted
values, divided by sqrt(2 * objective). Without a penalty or bounds, that is the norm of the cosines
between the kept residuals and the columns of the Jacobian. It has no units.

Its square is the relative decrease of the objective in that step. No method can detect a decrease
below the rounding error of the objective, so the measure is reduced by that amount.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from .._utils.statistics import root_mean_square
from .._utils.typing import Array, Matrix
from .differences import USABLE_ERROR
from .model import column_norms
from .search import NonlinearSearch, Point

_EPSILON = np.finfo(float).eps

# These change the verdict.
# A decrease within this many standard deviations of the objective's rounding error is undetectable.
_NOISE_MARGIN = 10
# Noise above this share of the fitted values is not rounding: the function is not smooth.
_MAX_NOISE = 1e-4
# A residual within _EXACT_ROW rounding errors of 0 is an exact fit, and never an outlier.
_EXACT_ROW = 1e3


class Status(IntEnum):
    """As in SciPy, a positive status is a success, 0 a limit and -2 the callback."""

    NO_DERIVATIVE = -3
    STOPPED = -2
    STALLED = -1
    LIMIT = 0
    STATIONARY = 1
    ROUNDING = 2


_MESSAGES = {
    Status.NO_DERIVATIVE: (
        "The derivative of the kept residuals in x{} is not finite or is lost in rounding. Try a "
        "better x0, or a larger support_fraction if the rows that depend on it were trimmed."
    ),
    Status.STOPPED: "The callback raised StopIteration.",
    Status.STALLED: (
        "No step lowers the objective, yet the point is not stationary. Check that fun is smooth, "
        "that jac is its derivative, and that no parameter runs off to infinity."
    ),
    Status.LIMIT: "Stopped before reaching tol. Raise max_iter, max_nfev or tol.",
    Status.STATIONARY: "Stationary within tol.",
    Status.ROUNDING: "Stationary within tol, apart from the rounding errors of fun.",
}


class Verdict(NamedTuple):
    status: Status
    message: str
    optimality: float
    jacobian: Matrix
    # For each row, the size below which a residual is a rounding error.
    rounding: Array


def judge(search: NonlinearSearch, point: Point, interruption: Status | None) -> Verdict:
    """Judge a point. `interruption` is what ended the search early, if anything did."""
    model, x, kept = search.model, point.x, point.kept
    residuals, weights = model.residuals(x), kept.astype(float)
    model.central = True
    # The relative error of each derivative; NaN for a parameter that has no effect at any step.
    errors = np.zeros(len(x))
    if model.calibrates:
        errors = model.differences.calibrate(x, residuals, weights, range(len(x)))
    jacobian = model.jacobian(x)
    norms = column_norms(jacobian[np.flatnonzero(kept)])
    target, size = search.gradient_step(point)
    rms = np.sqrt(2 * point.objective)
    doubtful = not size < search.tol * rms
    if not model.calibrates and (doubtful or not norms.all()):
        which = np.flatnonzero((norms == 0) | doubtful)
        errors = model.differences.calibrate(x, residuals, weights, which)

    row_sizes = abs(jacobian) @ np.abs(x)
    noise = _EPSILON * root_mean_square(row_sizes[kept])
    if doubtful:
        measured = root_mean_square(model.differences.noise(x, residuals)[kept])
        noise = np.fmax(noise, min(measured, _MAX_NOISE * (noise / _EPSILON + rms)))
    # Errors of this size move the objective by about noise * rms / sqrt(h) + noise^2.
    floor = np.sqrt(_NOISE_MARGIN * noise * (rms / np.sqrt(search.n_kept) + len(x) * noise))
    optimality = _EPSILON if size <= floor else max((size - floor) / rms, _EPSILON)

    unknown = (errors >= USABLE_ERROR) | ((norms == 0) & ~np.isnan(errors))
    # A parameter that a bound or the penalty holds in place needs no exact derivative.
    held = (target == x) & (norms > 0) & ((x == model.lower) | (x == model.upper))
    held |= (target == 0) & (x == 0) & (point.compiled_penalty.correlation_limits() > 0)
    lost = (unknown & ~held) | ~np.isfinite(norms)
    if not (norms.any() or search.alpha):
        lost = model.lower < model.upper
    if interruption == Status.STOPPED:
        status = Status.STOPPED
    elif lost.any() and point.objective:
        status, optimality = Status.NO_DERIVATIVE, np.inf
    elif optimality <= search.tol:
        status = Status.STATIONARY if size <= search.tol * rms else Status.ROUNDING
    else:
        status = Status.LIMIT if interruption is not None or point.cut_off else Status.STALLED
    message = _MESSAGES[status].format(np.flatnonzero(lost).tolist())
    rounding = _EXACT_ROW * np.fmax(_EPSILON * row_sizes, min(noise, rms))
    return Verdict(status, message, float(optimality), jacobian, rounding)
