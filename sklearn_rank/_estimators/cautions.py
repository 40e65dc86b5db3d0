"""Warnings for fits that reach their optimum, but are not what the user can have wanted."""

from typing import NamedTuple

import numpy as np

from .._data.data import Data
from .._task import Fit, Task
from .._utils.progress import warn
from .._utils.statistics import EXACT_FIT

# Ties explain an empty fit if its alpha is below this share of the one at which features would
# enter without them.
_CLEARLY_BELOW = 0.9
# Residuals are off centre if their median is both this number of robust scales from 0, and this
# number of its own standard errors.
_OFF_CENTRE_SCALES, _OFF_CENTRE_ERRORS = 0.5, 4.0


class Tried(NamedTuple):
    """How alpha was chosen, which decides whether an empty fit deserves a warning."""

    # The smallest alpha that was tried, or infinity if the fit is not empty there.
    empty_down_to: float
    by_user: bool


def warn_if_off_centre(name: str, fit: Fit, data: Data, centre: float | None = None) -> None:
    """Warn if a loss that ignores shifts has left the median residual, `centre`, far from 0."""
    rows, scale = data.rows, data.rows.robust_scale(fit.errors)
    centre = rows.median(fit.errors) if centre is None else centre
    allowed = scale * max(_OFF_CENTRE_SCALES, _OFF_CENTRE_ERRORS * 1.2533 / np.sqrt(rows.count))
    if abs(centre) > allowed + EXACT_FIT * rows.median(np.abs(data.y[rows.index])):
        warn(
            f"The residuals are centred at {centre:.4g}, not at 0, so the predictions of {name} "
            "are off by that much. Its loss cannot see a shift of y, and X has no constant column "
            "or full set of dummies to carry one. Use fit_intercept=True."
        )


def warn_if_tied(name: str, task: Task, fit: Fit, data: Data, tried: Tried) -> None:
    """Warn if ties in y leave the fit empty or its residuals without a scale.

    There is no warning if the user's own alpha would give an empty fit without ties too.
    """
    if not task.has_ties:
        return
    rows = data.rows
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
    elif (without_ties := task.largest_alpha_without_ties()) is not None:
        # The automatic alpha is made for responses without ties, and is too large with many.
        blamed = collapsed and not tried.by_user
        blamed = blamed or tried.empty_down_to < _CLEARLY_BELOW * without_ties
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


def warn_if_events_tied(name: str, task: Task, fit: Fit, data: Data, tried: Tried) -> None:
    """Warn if a fit to censored times is empty only because many of them are tied."""
    if not task.has_ties or fit.coef.any():
        return
    if tried.empty_down_to < _CLEARLY_BELOW * (task.largest_alpha_without_ties() or 0):
        n_distinct = len(np.unique(data.rows.take(data.y)))
        warn(
            f"Ties in y: the times take only {n_distinct} distinct values, and so {name} selects "
            "no feature. If the times were rounded, spread each one at random over the period "
            "that it stands for."
        )
