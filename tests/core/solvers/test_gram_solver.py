"""The active-set and Douglas-Rachford methods, with no other solver to hide a failure."""

import cvxpy as cp
import numpy as np
import pytest
from cases import regression
from core.solver_choice import use_only
from oracles import CONVEX_PENALTIES, N_FEATURES, conic_loss, minimum

import sklearn_rank as sr
from sklearn_rank._core.solvers.proximal_newton.gram_solver import GramSolver

MODELS = {"sqrt": sr.SqrtLasso, "squares": sr.SievedLasso, "logistic": sr.SievedLogisticRegression}


def collinear(n):
    X, y = regression(n, N_FEATURES, correlation=0.9)
    X[:, -1] = X[:, 0] - X[:, 1]
    return X, y


@pytest.mark.parametrize("name", ["elastic", "group", "exclusive", "slope", "fused", "clustered"])
@pytest.mark.parametrize("loss", MODELS)
def test_splitting_agrees_with_cvxpy(monkeypatch, loss, name):
    if loss != "logistic":
        use_only(monkeypatch, loss, GramSolver)
    (X, y), (penalty, formula) = collinear(90), CONVEX_PENALTIES[name]
    y = (y > 0).astype(int) if loss == "logistic" else y
    model = MODELS[loss](0.01, penalty=penalty, standardize=False).fit(X, y)
    method = "ProximalNewton" if loss == "logistic" else "DouglasRachford"
    assert model.solver_stats_["solvers"] == (method,)
    b, intercept = cp.Variable(N_FEATURES), cp.Variable()
    objective = conic_loss(loss, y, (X @ b + intercept)[:, None], np.ones(len(y)))
    objective += 0.01 * formula(b)
    best = minimum(objective)
    b.value, intercept.value = model.coef_.ravel(), np.ravel(model.intercept_)[0]
    assert objective.value == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("name", ["group", "slope", "fused"])
def test_smoothed_steps_by_splitting_agree_with_the_augmented_lagrangian(name):
    X, y = collinear(800)
    model = sr.RankLasso(0.01, penalty=CONVEX_PENALTIES[name][0]).fit(X, y)
    assert model.solver_stats_["solvers"] == ("SmoothedNewton",)
    objective = model.objective_
    assert objective == pytest.approx(model.set_params(solver="alm").fit(X, y).objective_)


@pytest.mark.parametrize("loss", ["sqrt", "squares"])
def test_an_l1_penalty_goes_to_the_active_set_method(monkeypatch, loss):
    X, y = collinear(90)
    expected = MODELS[loss](0.01, solver="ppdna").fit(X, y).objective_
    use_only(monkeypatch, loss, GramSolver)
    model = MODELS[loss](0.01).fit(X, y)
    assert model.solver_stats_["solvers"] == ("ActiveSet",)
    assert model.objective_ == pytest.approx(expected, rel=1e-6)
