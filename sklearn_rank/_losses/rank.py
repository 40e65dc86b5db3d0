"""The rank loss."""

import numpy as np

from .._core.losses.rank import RankLoss
from .._utils.statistics import Rows, typical_distance
from .._utils.typing import Array, Index
from . import solver_plans
from .datafit import Datafit
from .null_distribution import RankScores


class RankDatafit(Datafit):
    """The rank loss.

    While no residual crosses a gap in the sorted responses, the width of that gap only adds a
    constant to the loss. So huge gaps are narrowed: an outlier of 1e12 then costs no digits and
    does not set the scale of the duality gap. A gap that a fit comes near closing is restored.
    """

    choose_solvers = staticmethod(solver_plans.rank_solvers)
    interpolates = streams = True
    gradient_size = 2 / np.sqrt(3)
    # In units of the typical distance from the median.
    _WIDEST_GAP = 30

    def __init__(self, y: Array, rows: Rows, fit_intercept: bool) -> None:
        super().__init__(y, rows, fit_intercept)
        self.centred = True
        self.loss = RankLoss(rows.sqrt_weight, rows.total)
        self.null_distribution = RankScores(rows)
        ordered = np.sort(self.y)
        self.offset = float(ordered[rows.count // 2])
        self.tied = not np.diff(ordered).all()
        self._limit = self._WIDEST_GAP * typical_distance(ordered, self.offset)
        self._set_response(ordered)

    def _set_response(self, ordered: Array) -> None:
        """The narrowed gaps cut y into runs, each of which moves as a whole."""
        cuts = np.flatnonzero(np.diff(ordered) > self._limit)
        self._lows, highs = ordered[np.append(0, cuts + 1)], ordered[np.append(cuts, -1)]
        middle, steps = int(self._runs(self.offset)), highs - self._lows + self._limit
        # Each run's anchor moves to its place. Places are summed outwards, which loses no digits.
        self._places = np.full(len(steps), self._lows[middle] - self.offset)
        self._places[middle + 1 :] += np.cumsum(steps[middle:-1])
        self._places[:middle] -= np.cumsum(steps[:middle][::-1])[::-1]
        self._anchors = self._lows.copy()
        self._anchors[middle], self._places[middle] = self.offset, 0.0
        values, root = self.clipped_y(), self.rows.sqrt_weight
        self._mean = self.rows.mean(values)
        self.response = root * (values - self._mean)
        self._hidden_loss = self.loss.value_at(root * self._removed()) if len(cuts) else 0.0
        if np.abs(values).max() > self._limit:
            clipped = root * np.clip(values, -self._limit, self._limit)
            share = self.loss.value_at(clipped) / self.loss.value_at(self.response)
            self.relevant_share = max(share, 1e-3)

    def _runs(self, y: Array | float) -> Index:
        return np.searchsorted(self._lows[1:], y, side="right")

    def _removed(self) -> Array:
        return (self._anchors - self.offset - self._places)[self._runs(self.y)]

    def revise(self, residual: Array) -> bool:
        if len(self._lows) == 1:
            return False
        runs, errors = self._runs(self.y), self.rows.unweighted(residual)
        least, most = np.full(len(self._lows), np.inf), np.full(len(self._lows), -np.inf)
        np.minimum.at(least, runs, errors)
        np.maximum.at(most, runs, errors)
        room = np.minimum.accumulate(least[::-1])[-2::-1] - np.maximum.accumulate(most)[:-1]
        if not (room < self._limit / 4).any():
            return False
        self._limit *= 100
        self.relevant_share = 1.0
        self._set_response(np.sort(self.y))
        return True

    def clipped_y(self) -> Array:
        if len(self._lows) == 1:
            return self.y - self.offset
        runs = self._runs(self.y)
        return self.y - self._anchors[runs] + self._places[runs]

    def hidden_loss(self) -> float:
        return self._hidden_loss

    def intercept_and_errors(self, residual: Array) -> tuple[float, Array]:
        errors = self._removed() if len(self._lows) > 1 else np.zeros(len(residual))
        errors += self.rows.unweighted(residual)
        shift = self.rows.median(errors)
        errors -= shift
        return self.offset + self._mean + shift, errors

    def knot_scale(self, residual: Array) -> float:
        # The weights' total enters the loss, and so alpha, as a factor; the knots must not move.
        n, total = self.rows.count, self.rows.total
        inflation = total / (total - 1) * (n - 1) / n
        return np.sqrt(np.pi) * self.rows.robust_scale(residual / self.rows.sqrt_weight) / inflation

    def deviance(self, residual: Array, scale: float) -> float:
        """The log of the loss, with outliers clipped so that they cannot drown the differences."""
        errors = residual / self.rows.sqrt_weight
        errors = np.clip(errors - self.rows.median(errors), -4 * scale, 4 * scale)
        return float(
            np.log(max(self.loss.value_at(self.rows.sqrt_weight * errors), 1e-8 * scale, 1e-300))
        )
