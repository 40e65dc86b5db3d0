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
from sklearn_rank.penalties import L1, Exclusive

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


@pytest.mark.parametrize(
    ("tails", "ties", "quantile", "penalty"),
    [
        ("normal", "floor", 0.1, L1()),
        ("normal", "floor", 0.1, L1(positive=True)),
        ("Cauchy", "rounded", 0.1, Exclusive(np.arange(6) // 2)),
        ("Cauchy", "rounded", 0.9, L1()),
        ("Cauchy", "none", 0.5, L1()),
    ],
)
def test_the_row_sieve_finishes_under_ties_and_heavy_tails(
    tails, ties, quantile, penalty, monkeypatch
):
    rng = np.random.default_rng(0)
    X = rng.standard_t(1 if tails == "Cauchy" else 1000, (12_000, 6))
    y = X[:, :3] @ [1, -1, 0.5] + rng.normal(size=len(X))
    y = {"floor": np.maximum(y, 0), "rounded": np.clip(y.round(), -2, 2), "none": y}[ties]
    model, objectives = QuantileLasso(0.002, quantile=quantile, penalty=penalty), []
    for method in ("RowSieve", "InteriorPoint"):
        use_only(monkeypatch, "quantile", SOLVERS[method])
        objectives.append(model.fit(X, y).objective_)
    assert objectives[0] == pytest.approx(objectives[1], rel=2e-6)
