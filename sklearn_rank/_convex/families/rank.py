"""The rank loss."""

import numpy as np

from ..._core.losses.rank import RankLoss
from ..._utils.statistics import Rows, typical_distance
from ..._utils.typing import Array
from . import solver_plans
from .family import Family
from .null_laws import RankScores


class Rank(Family):
    """The rank loss.

    While no residual crosses a gap in the sorted responses, the width of that gap only adds a
    constant to the loss. So huge gaps are narrowed: an outlier of 1e12 then costs no digits and
    does not set the scale of the duality gap. A gap that a fit comes near closing is restored.
    """

    solvers = solver_plans.RANK
    interpolates = True
    gradient_size = 2 / np.sqrt(3)
    # In units of the typical distance from the median.
    _WIDEST_GAP = 30

    def __init__(self, y: Array, rows: Rows, fit_intercept: bool) -> None:
        super().__init__(y, rows, fit_intercept)
        self.centred = True
        self.loss = RankLoss(rows.root, rows.total)
        self.null_law = RankScores(rows)
        self._order = np.argsort(self.y)
        ordered = self.y[self._order]
        self.offset = float(ordered[rows.count // 2])
        self._gaps = np.diff(ordered)
        self.tied = not self._gaps.all()
        self._limit = self._WIDEST_GAP * typical_distance(ordered, self.offset)
        self._narrowed = self._gaps > self._limit
        self._set_response()

    def _set_response(self) -> None:
        values = self.y - self.offset
        if self._narrowed.any():
            gaps, middle = np.where(self._narrowed, self._limit, self._gaps), self.rows.count // 2
            values[self._order[middle + 1 :]] = np.cumsum(gaps[middle:])
            values[self._order[:middle][::-1]] = -np.cumsum(gaps[:middle][::-1])
        self._values, self._mean = values, self.rows.mean(values)
        self.response = self.rows.root * (values - self._mean)
        self._removed = self.y - self.offset - values
        self._any_narrowed = bool(self._narrowed.any())
        removed = self.rows.root * self._removed
        self._hidden_loss = self.loss.value_at(removed) if self._any_narrowed else 0.0
        if np.abs(values).max() > self._limit:
            clipped = self.rows.root * np.clip(values, -self._limit, self._limit)
            share = self.loss.value_at(clipped) / self.loss.value_at(self.response)
            self.relevant_share = max(share, 1e-3)

    def revise(self, residual: Array) -> bool:
        if not self._any_narrowed:
            return False
        ordered = (residual / self.rows.root)[self._order]
        room = np.minimum.accumulate(ordered[::-1])[-2::-1] - np.maximum.accumulate(ordered)[:-1]
        closing = self._narrowed & (room < self._limit / 4)
        if not closing.any():
            return False
        self._limit *= 100
        self._narrowed = self._gaps > self._limit
        self.relevant_share = 1.0
        self._set_response()
        return True

    def moderate_y(self) -> Array:
        return self._values

    def hidden_loss(self) -> float:
        return self._hidden_loss

    def intercept_and_errors(self, residual: Array) -> tuple[float, Array]:
        errors = residual / self.rows.root + self._removed
        shift = self.rows.median(errors)
        return self.offset + self._mean + shift, errors - shift

    def knot_scale(self, residual: Array) -> float:
        # The weights' total enters the loss, and so alpha, as a factor; the knots must not move.
        n, total = self.rows.count, self.rows.total
        inflation = total / (total - 1) * (n - 1) / n
        return np.sqrt(np.pi) * self.rows.robust_scale(residual / self.rows.root) / inflation

    def deviance(self, residual: Array, scale: float) -> float:
        """The log of the loss, with outliers clipped so that they cannot drown the differences."""
        errors = residual / self.rows.root
        errors = np.clip(errors - self.rows.median(errors), -4 * scale, 4 * scale)
        return float(np.log(max(self.loss.value_at(self.rows.root * errors), 1e-8 * scale, 1e-300)))
