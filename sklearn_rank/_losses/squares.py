"""The squared and square-root losses."""

import numpy as np

from .._core.losses.radial import SqrtLoss, SquaredLoss
from .._utils.statistics import Rows, root_mean_square
from .._utils.typing import Array
from . import solver_plans
from .datafit import Datafit
from .null_distribution import NormalNoise


class SquaredDatafit(Datafit):
    choose_solvers = staticmethod(solver_plans.squares_solvers)
    is_least_squares = True

    def __init__(self, y: Array, rows: Rows, fit_intercept: bool) -> None:
        super().__init__(y, rows, fit_intercept)
        self.offset = rows.mean(self.y) if fit_intercept else 0.0
        self.response = rows.sqrt_weight * (self.y - self.offset)
        self.loss = SquaredLoss(rows.count)
        self.null_distribution = NormalNoise(rows)

    def intercept_and_errors(self, residual: Array) -> tuple[float, Array]:
        return self.offset, residual / self.rows.sqrt_weight

    def deviance(self, residual: Array, scale: float) -> float:
        exact = 1e-8 * root_mean_square(self.response)
        return float(np.log(max(root_mean_square(residual), exact, 1e-300)))


class SqrtDatafit(SquaredDatafit):
    interpolates = True

    def __init__(self, y: Array, rows: Rows, fit_intercept: bool, allowance: float = 0) -> None:
        super().__init__(y, rows, fit_intercept)
        self.loss = SqrtLoss(rows.count, allowance)

    def knot_scale(self, residual: Array) -> float:
        return root_mean_square(residual)
