"""RankLasso against a linear program and published answers."""

import tracemalloc
from functools import cache

import numpy as np
import pytest
from cases import real_data, regression
from core.solver_choice import use_only
from numpy.testing import assert_allclose
from oracles import l1_objective, rank_loss, rank_optimum, recomputed_gap

from sklearn_rank import RankLasso
from sklearn_rank._core.solvers.semismooth.augmented_lagrangian import AugmentedLagrangian
from sklearn_rank._core.solvers.semismooth.dual_newton import DualNewton
from sklearn_rank.datasets import make_equicorrelated


def awkward(kind):
    X, y = regression(*{"tall": (50, 5), "wide": (25, 150)}.get(kind, (30, 40)), noise="cauchy")
    if kind == "ties":
        return X.round(), y.round()
    if kind == "duplicates":
        return np.hstack([X, X[:, :5], -2 * X[:, :5]]), y
    if kind == "leverage":
        X[0, 0], y[0] = 1e4, 2e4
    return X, y


@cache
def optimum(kind, alpha):
    return rank_optimum(*awkward(kind), alpha)


@pytest.mark.parametrize("alpha", [0.3, 0.05, 1e-3])
@pytest.mark.parametrize("kind", ["tall", "wide", "ties", "duplicates", "leverage"])
def test_optimum_agrees_with_highs(kind, alpha):
    X, y = awkward(kind)
    best = optimum(kind, alpha)
    for sieve in (True, False, "enhanced"):
        model = RankLasso(alpha, sieve=sieve, warm_start=True).fit(X, y)
        assert l1_objective(model, X, y) == pytest.approx(best, rel=1e-6)
        assert model.objective_ == pytest.approx(best, rel=1e-6)
        assert recomputed_gap(model, X, y) <= model.dual_gap_ + 1e-12 <= 1e-6
        assert recomputed_gap(model, X, y) == pytest.approx(model.dual_gap_, abs=1e-9)


@pytest.mark.parametrize("alpha", [0.3, 0.05, 1e-3])
@pytest.mark.parametrize("kind", ["tall", "wide", "duplicates"])
@pytest.mark.parametrize("method", [AugmentedLagrangian, DualNewton])
def test_each_newton_method_alone_agrees_with_highs(monkeypatch, method, kind, alpha):
    """No other solver stands by to take over and hide a failure."""
    use_only(monkeypatch, "rank", method)
    X, y = awkward(kind)
    model = RankLasso(alpha, solver="ppdna", warm_start=True).fit(X, y)
    assert model.solver_stats_["solvers"] == (method.__name__,)
    assert model.solver_stats_["newton_steps"] > 0
    assert l1_objective(model, X, y) == pytest.approx(optimum(kind, alpha), rel=1e-6)
    assert recomputed_gap(model, X, y) <= 1e-6


@pytest.mark.parametrize("signal", ["E1", "E2"])
def test_gap_at_full_size(signal):
    X, y, _ = make_equicorrelated(coef=signal, noise="cauchy", random_state=0)
    model = RankLasso(warm_start=True).fit(X, y)
    assert recomputed_gap(model, X, y) <= 1e-6
    assert model.solver_stats_["max_working_set"] < 300
    assert np.median(y - model.predict(X)) == pytest.approx(0, abs=1e-10)
    assert model.fit(X, y).solver_stats_["newton_steps"] == 0


def test_published_unpenalised_fits():
    X, y = real_data("datasets", "stackloss")
    assert RankLasso(0).fit(X, y).objective_ == pytest.approx(3.3128306878, rel=1e-9)
    X, y = real_data("robustbase", "telef")
    model = RankLasso(0).fit(X, y)
    assert model.objective_ == pytest.approx(rank_optimum(X, y, 0), rel=1e-9)
    assert 0.145 - 1e-9 <= model.coef_[0] <= 0.146 + 1e-9


def test_many_gross_outliers_do_not_loosen_the_fit():
    X, y = regression(400, 30)
    fits = []
    for size in (1e3, 1e13):
        y[:40] = size * np.arange(1, 41)
        fits.append(RankLasso(0.05).fit(X, y))
    assert_allclose(fits[1].coef_, fits[0].coef_, atol=1e-5)
    assert fits[1].objective_ == pytest.approx(rank_loss(y), rel=1e-9)


@pytest.mark.parametrize("order", "CF")
def test_dense_data_are_not_copied(order):
    X, y, _ = make_equicorrelated(1000, 10000, random_state=0)
    X = np.asarray(X, order=order)
    tracemalloc.start()
    RankLasso().fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 2


def test_verbose_levels(capsys):
    lines = []
    for verbose in range(3):
        model = RankLasso(verbose=verbose).fit(*regression(60, 200))
        lines.append(len(capsys.readouterr().out.splitlines()))
    assert lines == [0, 1, 1 + model.solver_stats_["sieve_rounds"]]
