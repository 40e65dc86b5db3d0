from functools import partial

import numpy as np
from huber_loss import HuberLoss

from sklearn_rank._estimators.base import Regressor
from sklearn_rank._estimators.convex import convex_task
from sklearn_rank._estimators.single_alpha import SingleAlpha
from sklearn_rank._losses import solver_plans
from sklearn_rank._losses.datafit import Datafit


class Huber(Datafit):
    # Each solver of this relay steps aside if the loss lacks what it needs.
    choose_solvers = staticmethod(solver_plans.squares_solvers)

    def __init__(self, y, rows, fit_intercept, knot):
        super().__init__(y, rows, fit_intercept)
        # The best intercept has no closed form, so it is one more coefficient.
        self.explicit_intercept = fit_intercept
        self.offset = rows.median(self.y) if fit_intercept else 0.0
        self.response = rows.sqrt_weight * (self.y - self.offset)
        self.loss = HuberLoss(rows.sqrt_weight, knot)

    def intercept_and_errors(self, residual):
        return self.offset, residual / self.rows.sqrt_weight

    def deviance(self, residual, scale):
        return np.log(self.loss.value_at(residual)) / 2


class HuberLasso(Regressor, SingleAlpha):
    # A finished estimator takes these as parameters too.
    fit_intercept, standardize, relax, warm_start = True, False, False, False
    solver, sieve, tol, max_iter, verbose = "auto", True, 1e-6, 1000, 0

    def __init__(self, alpha=0.1, *, knot=1.0, penalty="l1"):
        self.alpha, self.knot, self.penalty = alpha, knot, penalty

    def _task(self, data):
        return convex_task(self, partial(Huber, knot=self.knot), data)
