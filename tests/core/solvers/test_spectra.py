"""Nearly collinear columns whose coefficients cancel, with no other solver to hide a failure."""

import cvxpy as cp
import numpy as np
import pytest
from core.solver_choice import use_only
from oracles import CONVEX_PENALTIES, N_FEATURES, QUANTILE, conic_loss, minimum
from sklearn.base import clone

import sklearn_rank as sr
from sklearn_rank._core.solvers.proximal_newton.gram_solver import GramSolver
from sklearn_rank._core.solvers.semismooth.augmented_lagrangian import AugmentedLagrangian

MODELS = {"rank": sr.RankLasso(), "quantile": sr.QuantileLasso(quantile=QUANTILE)}


def spectra(n):
    """Smooth curves, whose weakest components predict the response as much as their strongest."""
    rng = np.random.default_rng(0)
    components = rng.standard_normal((n, 8))
    waves = np.cos(np.outer(np.arange(8), np.linspace(0, 3, N_FEATURES)))
    X = components * 0.35 ** np.arange(8) @ waves + 1e-5 * rng.standard_normal((n, N_FEATURES))
    return X, components.sum(axis=1) + 0.2 * rng.standard_normal(n)


@pytest.mark.parametrize(
    ("loss", "name"), [("rank", "sparse_group"), ("quantile", "slope"), ("quantile", "l1")]
)
def test_the_augmented_lagrangian_takes_few_newton_steps(monkeypatch, loss, name):
    use_only(monkeypatch, loss, AugmentedLagrangian)
    (X, y), (penalty, formula), alpha = spectra(45), CONVEX_PENALTIES[name], 1e-5
    model = MODELS[loss].set_params(alpha=alpha, penalty=penalty, standardize=False).fit(X, y)
    b, intercept = cp.Variable(N_FEATURES), cp.Variable()
    objective = conic_loss(loss, y, (X @ b + intercept)[:, None], np.ones(45)) + alpha * formula(b)
    best = minimum(objective)
    b.value, intercept.value = model.coef_, model.intercept_
    # Clarabel itself stops a little short of the optimum on these columns.
    assert objective.value <= best * (1 + 1e-6)
    assert model.solver_stats_["newton_steps"] < 1500


@pytest.mark.parametrize("name", ["group", "slope", "fused"])
def test_splitting_reaches_the_optimum(monkeypatch, name):
    """With steps that ignore the cancellation, it stalls on these data under SLOPE and fusion."""
    X, y = spectra(150)
    model = sr.SievedLasso(1e-6, penalty=CONVEX_PENALTIES[name][0])
    expected = clone(model).set_params(solver="ppdna").fit(X, y).objective_
    use_only(monkeypatch, "squares", GramSolver)
    assert model.fit(X, y).objective_ == pytest.approx(expected, rel=1e-6)
    # Under the other two penalties, rounding alone moves the count between 3 and 19.
    if name == "group":
        assert model.n_iter_ <= 10
