import numpy as np
from huber_loss import HuberLoss

from sklearn_rank._estimators.base import Regressor
from sklearn_rank._estimators.path import compute_path
from sklearn_rank._estimators.search import CrossValidated
from sklearn_rank._estimators.single_alpha import SingleAlpha
from sklearn_rank._losses.datafit import Datafit
from sklearn_rank._losses.expansion import Expansion, Hessians
from sklearn_rank._losses.null_distribution import NullDistribution
from sklearn_rank._losses.squares import SquaredDatafit


class HuberDatafit(Datafit):
    held_out_name = "Huber loss"
    # Each of these solvers steps aside if the compiled loss lacks what it needs.
    choose_solvers = staticmethod(SquaredDatafit.choose_solvers)

    def __init__(self, knot):
        self.knot = knot

    def _prepare(self):
        # The best intercept has no closed form, so it is one more coefficient.
        self.explicit_intercept = self.fit_intercept
        self.offset = self.rows.median(self.y) if self.fit_intercept else 0.0
        self.response = self.rows.weighted(self.y - self.offset)
        self.loss = HuberLoss(self.rows.sqrt_weight, self.knot)
        self.null_distribution = ClippedErrors(self.rows, self.knot)

    def deviance(self, residual, scale):
        return np.log(self.loss.value_at(residual)) / 2

    def held_out_errors(self, y, predictions, rows):
        clipped = np.clip(y - predictions, -self.knot, self.knot)
        return clipped * (y - predictions - clipped / 2)

    def expand(self, span, response, predictions):
        return HuberExpansion(span, response.y - predictions, self.knot)


class ClippedErrors(NullDistribution):
    """The gradient is a clipped error. Errors at the knot are the worst case, so simulate those."""

    def __init__(self, rows, knot):
        super().__init__(rows)
        self.knot = knot

    def draws(self, rng, count):
        signs = rng.choice([-1, 1], size=(count, self.rows.count))
        return (self.knot * signs * self.rows.weights / self.rows.count).astype(np.float32)


class HuberExpansion(Expansion):
    """The scores are the clipped residuals, and only rows within the knot have curvature."""

    def __init__(self, span, residual, knot):
        super().__init__(span)
        clipped = np.clip(residual, -knot, knot)
        self.scores, self._is_inside = self._weights * clipped, clipped == residual
        self.pooled_variance = self.scores @ clipped / span.residual_dof
        self.scale, self.density_share = np.sqrt(self.pooled_variance), self._is_inside.mean()

    def hessians(self, span):
        hessian = span.gram(self._weights * self._is_inside)
        return Hessians(hessian, hessian)


class HuberModel(Regressor):
    _loss_type = HuberDatafit
    # A public estimator takes these as parameters too.
    fit_intercept, standardize, relax = True, True, False
    solver, sieve, tol, max_iter, verbose = "auto", True, 1e-6, 1000, 0

    def _loss(self):
        return HuberDatafit(self.knot)

    def _selection_model(self):
        return HuberLasso(knot=self.knot)


class HuberLasso(HuberModel, SingleAlpha):
    margin, confidence, n_draws, warm_start = 1.1, 0.9, 500, False

    def __init__(self, alpha="auto", *, knot=1.0, penalty="l1"):
        self.alpha, self.knot, self.penalty = alpha, knot, penalty


class HuberLassoCV(HuberModel, CrossValidated):
    _single_alpha_type = HuberLasso
    eps, scoring, rule, n_jobs = None, None, "min", None

    def __init__(self, *, alphas=30, cv=5, knot=1.0, penalty="l1"):
        self.alphas, self.cv, self.knot, self.penalty = alphas, cv, knot, penalty


def huber_lasso_path(X, y, *, alphas=30, eps=None, sample_weight=None, **params):
    return compute_path(HuberLasso, params, X, y, sample_weight, alphas, eps)
