"""The trimmed squared loss: half the mean of the h smallest squared residuals.

It is not convex, so its search has a package of its own, `_trimmed`.
"""

import numpy as np

from .._utils.statistics import Rows, n_kept
from .._utils.typing import Array
from .datafit import LossDefinition


class TrimmedLoss(LossDefinition):
    held_out_name = "capped mean squared error"
    solver_names = (*LossDefinition.solver_names, "pgm")

    def __init__(self, support_fraction: float) -> None:
        self.support_fraction = support_fraction

    def held_out_errors(self, y: Array, predictions: Array, rows: Rows) -> Array:
        """Cap each squared error at the largest one that trimming would keep."""
        last, squares = n_kept(len(y), self.support_fraction) - 1, (y - predictions) ** 2
        return np.minimum(squares, np.partition(squares, last, axis=1)[:, [last]])
