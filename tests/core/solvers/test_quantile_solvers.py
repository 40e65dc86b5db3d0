"""The solvers of the quantile loss, each with no other solver to hide a failure."""

from functools import partial

import cvxpy as cp
import numpy as np
import pytest
from cases import dummy_table
from core.solver_choice import use_only
from oracles import CONVEX_PENALTIES, QUANTILE, conic_loss, minimum, quantile_excess
from scipy import sparse

from sklearn_rank import QuantileLasso
from sklearn_rank._core.solvers.proximal_newton.interior_point import InteriorPoint
from sklearn_rank._core.solvers.proximal_newton.row_sieve import RowSieve
from sklearn_rank._core.solvers.simplex.simplex import QuantileSimplex

SOLVERS = {
    "InteriorPoint": InteriorPoint,
    "RowSieve": partial(RowSieve, [InteriorPoint, QuantileSimplex]),
    "QuantileSimplex": QuantileSimplex,
}


def twisted(twist, n, p):
    (X, y), weights = dummy_table(n, p), np.ones(n)
    if twist == "weights":
        weights = np.resize([1, 30, 0, 0.01], n)
    if twist == "tied y":
        y = y.round()
    if twist == "sorted rows":
        X, y = X[np.argsort(y)], np.sort(y)
    if twist == "repeated columns":
        X = np.column_stack([X, X[:, :3], -X[:, -1]])
    if twist == "rare dummies":
        X = np.column_stack([X, np.eye(5)[np.minimum(np.arange(n) // 2, 4), :4]])
    if twist == "leverage":
        X[:3, 0] = [300, -100, 50]
    return X, y, weights


TWISTS = ["weights", "tied y", "sorted rows", "repeated columns", "rare dummies", "leverage"]


@pytest.mark.parametrize("twist", TWISTS)
@pytest.mark.parametrize(
    ("method", "n_rows"), [("InteriorPoint", 300), ("RowSieve", 3000), ("QuantileSimplex", 300)]
)
def test_it_reaches_the_optimum_of_highs(method, n_rows, twist, monkeypatch):
    use_only(monkeypatch, "quantile", SOLVERS[method])
    X, y, weights = twisted(twist, n_rows, 10)
    model = QuantileLasso(warm_start=True)
    for alpha, quantile, centred, container in [
        (0.02, 0.5, True, np.asarray),
        (0, 0.9, True, sparse.csr_array),
        (1e-4, 0.05, False, np.asarray),
    ]:
        model.set_params(alpha=alpha, quantile=quantile, fit_intercept=centred)
        model.fit(container(X), y, weights)
        assert model.solver_stats_["solvers"][0] == method
        assert -1e-8 < quantile_excess(model, X, y, weights) <= 1e-6


@pytest.mark.parametrize("name", ["elastic", "positive", "sparse_group", "slope"])
def test_the_row_sieve_takes_other_penalties(name):
    (X, y), (penalty, formula) = dummy_table(2000), CONVEX_PENALTIES[name]
    model = QuantileLasso(0.002, quantile=QUANTILE, penalty=penalty, standardize=False).fit(X, y)
    coef, intercept = cp.Variable(X.shape[1]), cp.Variable()
    loss = conic_loss(
        "quantile", y, (sparse.csr_array(X) @ coef + intercept)[:, None], np.ones(2000)
    )
    best = minimum(objective := loss + 0.002 * formula(coef))
    coef.value, intercept.value = model.coef_, model.intercept_
    assert "RowSieve" in model.solver_stats_["solvers"]
    assert objective.value == pytest.approx(best, rel=1e-6)


def test_rows_that_tie_on_the_fit_go_to_the_interior_point_method():
    X, y = dummy_table(2500, 12)
    X, y = X[:, 4:], np.clip(y.round(), -1, 1)
    model = QuantileLasso(1e-3, quantile=0.7).fit(X, y)
    assert "AugmentedLagrangian" not in model.solver_stats_["solvers"]
    assert quantile_excess(model, X, y, np.ones(2500)) <= 1e-6
