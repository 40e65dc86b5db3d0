"""The logistic and multinomial losses."""

import numpy as np

from .._core.losses.logistic import BinomialLoss, MultinomialLoss
from .._utils.statistics import Rows
from .._utils.typing import Array
from . import solver_plans
from .datafit import Datafit
from .null_distribution import ShuffledLabels


class LogisticDatafit(Datafit):
    """`y` holds class numbers. Classes without weight are left out and get probability 0."""

    choose_solvers = staticmethod(solver_plans.logistic_solvers)
    can_diverge = True

    def __init__(self, y: Array, rows: Rows, fit_intercept: bool, n_classes: int) -> None:
        present, labels = np.unique(y[rows.index], return_inverse=True)
        if len(present) < 2:
            raise ValueError("A classifier needs samples of at least 2 classes; got 1 class.")
        super().__init__(y, rows, fit_intercept)
        self.explicit_intercept = fit_intercept
        self._present, self._n_classes = present, n_classes
        self._shares = np.bincount(labels, rows.weights) / rows.count
        if n_classes == 2:
            self.loss = BinomialLoss(rows.sqrt_weight, labels)
        else:
            self.loss = MultinomialLoss(rows.sqrt_weight, labels, len(present))
        self.response = np.zeros(self.loss.size)
        self.null_distribution = ShuffledLabels(rows, labels, self.loss.n_outputs)

    def null_intercepts(self) -> Array:
        logits = np.log(self._shares)
        return np.diff(logits) if self._n_classes == 2 else logits - logits.mean()

    def intercept_and_errors(self, residual: Array) -> tuple[float, Array]:
        return 0.0, np.empty(0)

    def deviance(self, residual: Array, scale: float) -> float:
        return self.loss.value_at(residual)

    def arrange(self, coef: Array, intercept: Array) -> tuple[Array, Array]:
        if self._n_classes == 2:
            return coef, intercept
        all_coef = np.zeros((self._n_classes, coef.shape[1]))
        all_intercepts = np.full(self._n_classes, -1e300)
        all_coef[self._present] = coef
        all_intercepts[self._present] = intercept - intercept.mean()
        return all_coef, all_intercepts
