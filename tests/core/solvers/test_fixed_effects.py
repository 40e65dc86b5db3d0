"""The solvers that eliminate a large factor, each with no other solver to hide a failure."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from core.solver_choice import use_only
from oracles import minimum
from panels import panel
from scipy import sparse
from sklearn_rank._core.fixed_effects import large_block
from sklearn_rank._core.solvers.proximal_newton.within import WithinNewton

from sklearn_rank import QuantileLasso, RankLasso, SievedLasso, SqrtLasso
from sklearn_rank._core.solvers.proximal_newton.interior_point import InteriorPoint
from sklearn_rank.penalties import L1, ElasticNet, SparseGroup

SOLVERS = {
    "quantile": (QuantileLasso, InteriorPoint),
    "sqrt": (SqrtLasso, WithinNewton),
    "squares": (SievedLasso, WithinNewton),
}
# Each gives the penalty, and its value, for a number of columns.
PENALTIES = {
    "free dummies": lambda m: (L1(weights=1.0 * (np.arange(m) < 4)), lambda b: cp.norm1(b[:4])),
    "penalised dummies": lambda m: (L1(), cp.norm1),
    "positive": lambda m: (L1(positive=True), cp.norm1),
    "elastic net": lambda m: (ElasticNet(), lambda b: cp.norm1(b) / 2 + cp.sum_squares(b) / 4),
    "groups": lambda m: (
        SparseGroup(np.minimum(np.arange(m) // 2, 2), 0, weights=[1, 1, 0]),
        lambda b: cp.norm2(b[:2]) + cp.norm2(b[2:4]),
    ),
}


def losses(loss, errors, weights):
    if loss == "quantile":
        return weights @ (cp.abs(errors) / 2 + 0.3 * errors)
    squares = cp.multiply(np.sqrt(weights), errors)
    return cp.norm2(squares) if loss == "sqrt" else cp.sum_squares(squares) / 2


@pytest.mark.parametrize("loss", SOLVERS)
@pytest.mark.parametrize(
    ("name", "drop", "n_periods", "is_dense", "is_weighted", "centred"),
    [
        ("free dummies", 1, 0, True, False, True),
        ("free dummies", 0, 12, False, True, True),
        ("free dummies", 0, 0, False, False, False),
        ("penalised dummies", 0, 12, False, True, True),
        ("positive", 1, 0, False, False, False),
        ("elastic net", 1, 12, False, False, True),
        ("groups", 1, 12, False, True, True),
    ],
)
def test_it_reaches_the_optimum_of_cvxpy(
    loss, name, drop, n_periods, is_dense, is_weighted, centred, monkeypatch
):
    model_type, solver = SOLVERS[loss]
    use_only(monkeypatch, loss, solver)
    X, y, _ = panel(drop=drop, n_periods=n_periods)
    weights = np.resize([1, 3, 0.2] if is_weighted else [1.0], len(y))
    penalty, value = PENALTIES[name](X.shape[1])
    options = {"penalty": penalty, "fit_intercept": centred, "standardize": False, "sieve": False}
    model = model_type(5e-4, **options, **({"quantile": 0.8} if loss == "quantile" else {}))
    model.fit(X.toarray() if is_dense else X, y, weights)
    coef, intercept = cp.Variable(X.shape[1], nonneg=name == "positive"), cp.Variable()
    errors = y - X @ coef - centred * intercept
    objective = losses(loss, errors, weights / weights.sum()) + model.alpha * value(coef)
    best = minimum(objective)
    coef.value, intercept.value = model.coef_, model.intercept_
    assert objective.value == pytest.approx(best, rel=2e-6)


@pytest.mark.parametrize(
    ("model_type", "per_category"),
    [(QuantileLasso, 4), (QuantileLasso, 10), (RankLasso, 10), (SqrtLasso, 4), (SievedLasso, 10)],
)
def test_no_matrix_has_the_size_of_the_categories_squared(model_type, per_category):
    rng, n_categories = np.random.default_rng(0), 2000
    category = np.arange(per_category * n_categories) % n_categories
    dummies = sparse.csc_array((np.ones(len(category)), (np.arange(len(category)), category)))
    numbers = rng.normal(size=(len(category), 2)) + np.sin(category)[:, None]
    X = sparse.hstack([sparse.csc_array(numbers), dummies[:, 1:]]).tocsc()
    y = numbers @ [1, -1] + 2 * np.sin(category) + rng.normal(size=len(category))
    tracemalloc.start()
    model = model_type(0).fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n_categories**2 / 2
    assert model.coef_[:2] == pytest.approx([1, -1], abs=0.06)


def test_the_rank_fit_is_that_of_another_method():
    X, y, _ = panel(n_periods=12, n_rows=1100)
    model, other = (RankLasso(1e-3, solver=solver).fit(X, y) for solver in ("auto", "alm"))
    assert model.solver_stats_["solvers"] == ("SmoothedNewton",)
    assert model.objective_ == pytest.approx(other.objective_, rel=2e-6)


def test_rare_categories_of_a_second_factor_do_not_displace_the_large_factor():
    rows = np.arange(2000)
    first, second = rows % 200, np.minimum(rows // 4, 20)
    X = sparse.csc_array(np.hstack([np.eye(21)[second], np.eye(200)[first]]))
    start, row = X.indptr.astype(np.intp), X.indices.astype(np.intc)
    block = large_block(start, row, np.arange(221), *X.shape)
    assert block.tolist() == list(range(21, 221))
