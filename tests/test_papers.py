"""The table of doc/solvers.rst: each paper's method, and what solver="auto" runs in its place."""

import numpy as np
import pytest
from scipy import sparse

from sklearn_rank import RankLasso, SievedLasso, SparseLTS, SqrtLasso
from sklearn_rank.datasets import make_equicorrelated


def methods(model, shape=(60, 300), correlation=0.5):
    X, y, _ = make_equicorrelated(*shape, correlation=correlation, random_state=0)
    return model.fit(X, y).solver_stats_["solvers"]


@pytest.mark.parametrize("shape", [(60, 300), (300, 40)])
@pytest.mark.parametrize(
    ("model", "method"),
    [
        (RankLasso(solver="alm"), "AugmentedLagrangian"),
        (RankLasso(solver="alm", sieve="enhanced"), "AugmentedLagrangian"),
        (SievedLasso(0.1, solver="ppdna", sieve=True), "DualNewton"),
        (SqrtLasso(penalty="scad", solver="ppdna"), "DualNewton"),
        (SqrtLasso(penalty="mcp", solver="ppdna"), "DualNewton"),
        (SqrtLasso(solver="cd"), "CoordinateDescent"),
    ],
    ids=repr,
)
def test_the_call_runs_only_the_method_of_the_paper(model, method, shape):
    assert methods(model, shape) == (method,)


def test_trimmed_call_searches_by_gradient_steps():
    ran = methods(SparseLTS(0.3, solver="pgm", n_starts=5))
    assert ran[0] == "TrimmedDescent"
    assert "Concentration" not in ran


@pytest.mark.parametrize(
    ("model", "shape", "first"),
    [
        (RankLasso(), (249, 300), "AugmentedLagrangian"),
        (RankLasso(), (250, 300), "SmoothedNewton"),
        (SievedLasso(0.1), (60, 300), "CoordinateDescent"),
        (SievedLasso(0.1, penalty="slope"), (60, 300), "ProximalGradient"),
        (SqrtLasso(), (60, 300), "CoordinateDescent"),
        (SqrtLasso(penalty="scad"), (60, 300), "CoordinateDescent"),
        (SparseLTS(0.3, n_starts=5), (60, 300), "Concentration"),
        (SparseLTS(0.3, n_starts=5, penalty="slope"), (60, 300), "TrimmedDescent"),
    ],
    ids=repr,
)
def test_the_method_that_auto_starts_with(model, shape, first):
    assert methods(model, shape)[0] == first


def test_auto_goes_on_from_coordinate_descent_on_correlated_features():
    assert "ActiveSet" in methods(SqrtLasso(0.02), correlation=0.95)


def test_auto_takes_trimmed_gradient_steps_on_many_sparse_columns():
    rng = np.random.default_rng(0)
    X = sparse.csc_array(rng.standard_normal((300, 300)) * (rng.random((300, 300)) < 0.03))
    model = SparseLTS(0.1, n_starts=2).fit(X, rng.standard_normal(300))
    assert "TrimmedDescent" in model.solver_stats_["solvers"]


@pytest.mark.parametrize("solver", ["auto", "ppdna"])
def test_the_sieve_is_on_by_default(solver):
    X, y, _ = make_equicorrelated(60, 1000, random_state=0)
    sieved, whole = (
        SievedLasso(0.5, solver=solver, **params).fit(X, y).solver_stats_["max_working_set"]
        for params in ({}, {"sieve": False})
    )
    assert 4 * sieved < whole == 1000
