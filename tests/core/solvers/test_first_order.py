"""Coordinate descent and proximal gradient, each with no other solver to hide a failure."""

import cvxpy as cp
import numpy as np
import pytest
from cases import regression
from core.solver_choice import use_only
from oracles import CONVEX_PENALTIES, N_FEATURES, conic_loss, minimum

import sklearn_rank as sr
from sklearn_rank._core.solvers.first_order.descent import CoordinateDescent, ProximalGradient

MODELS = {"sqrt": sr.SqrtLasso, "squares": sr.SievedLasso}
CASES = [(CoordinateDescent, name) for name in ["elastic", "positive"]] + [
    (ProximalGradient, name)
    for name in ["group", "sparse_group", "exclusive", "slope", "fused", "clustered"]
]


@pytest.mark.parametrize(("method", "name"), CASES)
@pytest.mark.parametrize("loss", MODELS)
def test_it_agrees_with_cvxpy(monkeypatch, loss, method, name):
    use_only(monkeypatch, loss, method)
    (X, y), (penalty, formula) = regression(90, N_FEATURES), CONVEX_PENALTIES[name]
    model = MODELS[loss](0.05, penalty=penalty, standardize=False).fit(X, y)
    assert model.solver_stats_["solvers"] == (method.__name__,)
    b, intercept = cp.Variable(N_FEATURES), cp.Variable()
    objective = conic_loss(loss, y, (X @ b + intercept)[:, None], np.ones(90)) + 0.05 * formula(b)
    best = minimum(objective)
    b.value, intercept.value = model.coef_, model.intercept_
    assert objective.value == pytest.approx(best, rel=1e-6)
