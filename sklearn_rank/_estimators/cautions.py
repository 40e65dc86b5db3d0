"""Warnings for fits that reach their optimum, but are not what the user can have wanted."""

from typing import NamedTuple

import numpy as np

from .._convex.alpha.grid import alpha_max_without_ties
from .._convex.task import ConvexTask
from .._data.checks import Data
from .._task import Fit, Task
from .._utils.progress import warn
from .._utils.statistics import EXACT_FIT, Rows

# Ties explain an empty fit if its level is below this share of the one at which features would
# enter without them.
_CLEARLY_BELOW = 0.9
# To count as off centre, the residuals' median must be this number of robust scales from 0.
_OFF_CENTRE_SCALES = 0.5
# To count as off centre, that median must also be this number of its standard errors from 0.
_OFF_CENTRE_ERRORS = 4.0


class Tried(NamedTuple):
    """How the level of an empty fit came about."""

    # The lowest level tried, or infinity if the fit is not empty there.
    empty_down_to: float
    by_user: bool


def ignores_shifts(task: Task) -> bool:
    """Return whether a task without an intercept has a loss that cannot see one."""
    if not isinstance(task, ConvexTask):
        return False
    return task.problem.datafit.centred and not task.problem.datafit.fit_intercept


def warn_if_off_centre(name: str, task: Task, fit: Fit, data: Data) -> None:
    if not ignores_shifts(task):
        return
    rows = Rows(len(data.y), data.sample_weight)
    centre, scale = rows.median(fit.errors), rows.robust_scale(fit.errors)
    allowed = scale * max(_OFF_CENTRE_SCALES, _OFF_CENTRE_ERRORS * 1.2533 / np.sqrt(rows.count))
    if abs(centre) > allowed + EXACT_FIT * rows.median(np.abs(data.y[rows.index])):
        warn(
            f"The residuals are centred at {centre:.4g}, not at 0, so the predictions of {name} "
            "are off by that much. Its loss cannot see a shift of y, and X has no constant column "
            "or full set of dummies to carry one. Use fit_intercept=True."
        )


def warn_if_tied(name: str, task: Task, fit: Fit, data: Data, tried: Tried) -> None:
    """Warn if ties in y leave the fit empty or its residuals without a scale.

    A level that the user gave, and that would empty the fit without ties too, is no cause.
    """
    if isinstance(task, ConvexTask) and not task.problem.datafit.tied:
        return
    rows = Rows(len(data.y), data.sample_weight)
    y, empty = data.y[rows.index], not fit.coef.any()
    values, position = np.unique(y, return_inverse=True)
    if not 1 < len(values) < len(y):
        return
    shares = np.bincount(position, rows.weights) / rows.count
    commonest = int(shares.argmax())
    at_value = position == commonest
    exact = np.abs(fit.errors) <= EXACT_FIT * np.median(np.abs(y[~at_value] - values[commonest]))
    # The fit passes through the tie, and takes every other row for an outlier.
    collapsed = rows.weights @ (exact & at_value) > rows.count / 2 and not exact.all()
    if not empty:
        blamed = collapsed
    elif isinstance(task, ConvexTask):
        # An automatic level is made for responses without ties, and is too high with many.
        blamed = collapsed and not tried.by_user
        blamed = blamed or tried.empty_down_to < _CLEARLY_BELOW * alpha_max_without_ties(
            task.problem
        )
    else:
        blamed = shares[commonest] > 0.5
    if blamed:
        outcome = "selects no feature" if empty else "fits those exactly, with a zero median scale"
        side = "lower" if shares[:commonest].sum() > shares[commonest + 1 :].sum() else "higher"
        warn(
            f"Ties in y: {shares[commonest]:.0%} of the responses equal {values[commonest]:g}, "
            f"and so {name} {outcome}. A robust fit follows the bulk of the rows. Use "
            f"QuantileLasso at a {side} quantile, beyond the tie, or SqrtLasso for the mean."
        )
