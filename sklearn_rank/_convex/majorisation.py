"""Majorisation-minimisation of a nonconvex penalty, by a sequence of weighted L1 problems.

Each step replaces the penalty by its tangent in abs(b) at the current point. The tangent lies above
the penalty, so whatever lowers the tangent problem lowers the objective. The descent ends when a
step hardly lowers it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from .._utils.typing import Array
from ..penalties import _Nonconvex

Point = TypeVar("Point")

# These constants change the answer only within its tolerance.
# The descent converges linearly, so it goes on until a step gains less than this share of `tol`.
_DECREASE_SHARE = 0.01
# A relative decrease below this is rounding error.
_ROUNDING = 1e-13


@dataclass
class Step(Generic[Point]):
    """The minimiser of a tangent problem, the objective before and after, and the gap left."""

    point: Point
    before: float
    after: float
    gap: float


def majorise(
    penalty: _Nonconvex,
    alpha: float,
    scale: float,
    start: Point,
    sizes: Callable[[Point], Array],
    minimise: Callable[[Point, Array], Step[Point]],
    tol: float,
    max_iter: int,
) -> tuple[Point, list[float], float]:
    """Return the last point, the objective at each point, and the last point's gap.

    `sizes` gives abs(b), and `minimise` solves the problem with the given L1 weights from a point.
    The gap is that of the point in its own tangent problem, so it measures stationarity.
    """
    history: list[float] = []
    following = start
    for _ in range(max_iter + 1):
        current = following
        weights, constant = penalty._tangent(sizes(current), alpha * scale)
        step = minimise(current, weights)
        history.append(step.before + alpha * constant)
        decrease = 1 - step.after / step.before if step.before else 0.0
        if decrease <= max(_DECREASE_SHARE * tol, _ROUNDING):
            break
        following = step.point
    return current, history, step.gap + max(decrease, 0.0)
