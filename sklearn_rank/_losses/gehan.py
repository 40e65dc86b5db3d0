"""Gehan's rank loss for right-censored log times.

With r = log(time) - X @ coef, it is twice the mean of max(r[j] - r[i], 0) over the ordered pairs
of rows, where a pair counts as 0 unless row i is an event. Without censoring it is the rank loss.
"""

import numpy as np

from .._core.losses.gehan import GehanLoss
from .._core.losses.rank import RankLoss
from .._utils.typing import Array
from .rank import LEAST_ROWS_TO_SMOOTH, RankDatafit


class GehanDatafit(RankDatafit):
    """`events` has one entry for every row of X, which is False if its time is censored.

    Huge gaps between the responses are narrowed as for the rank loss, since this loss too is linear
    for as long as the residuals keep their order.
    """

    def __init__(self, events: Array) -> None:
        self.events = np.asarray(events, dtype=bool)

    def _compile(self) -> RankLoss:
        events = self.rows.take(self.events)
        if events.all():
            return super()._compile()
        if not events.any():
            raise ValueError(
                "Every row with a positive weight is censored, so there is no event to fit."
            )
        self.gradient_size = RankDatafit.gradient_size * np.sqrt(self.rows.mean(1.0 * events))
        # Censoring leaves fewer pairs to smooth, and most steps then go into the last digits.
        self.converges_linearly = self.rows.count >= LEAST_ROWS_TO_SMOOTH
        return GehanLoss(self.rows.sqrt_weight, self.rows.total, events)
