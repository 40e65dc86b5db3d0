"""Gehan's loss: its dual set, and its optima by each solver."""

import itertools
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from cases import dummy_table
from core.solver_choice import use_only
from numpy.testing import assert_allclose
from oracles import CONVEX_PENALTIES, N_FEATURES, minimum
from scipy import sparse
from survival_cases import censored, outcomes
from survival_oracles import conic_gehan, gehan_bound, gehan_loss, gehan_optimum

from sklearn_rank import CensoredRankLasso, censored_rank_lasso_path
from sklearn_rank._core.losses.gehan import GehanLoss
from sklearn_rank._core.solvers.proximal_newton.smoothed_newton import SmoothedNewton
from sklearn_rank._core.solvers.simplex.simplex import Simplex
from sklearn_rank._data.design import Design
from sklearn_rank._data.sources import source
from sklearn_rank.penalties import L1

pytestmark = pytest.mark.filterwarnings("ignore:Ties in y")


def table(n, p, share, tied=False):
    """Return numbers and dummies, log times, and events. Tied log times are whole numbers."""
    X, log_time = dummy_table(n, p)
    log_end = np.random.default_rng(1).normal(0, 2, n)
    log_end += np.quantile(log_time - log_end, 1 - share)
    y = np.minimum(log_time, log_end)
    return X, y.round() if tied else y, log_time <= log_end


def fit(model, X, y, events, weights=None):
    return model.set_params(standardize=False).fit(X, outcomes(events, np.exp(y)), weights)


def objective(coef, X, y, events, weights, limits):
    return gehan_loss(y - X @ coef, events, weights) + limits @ np.abs(coef)


def assert_optimal(coef, *problem):
    assert objective(coef, *problem) == pytest.approx(gehan_optimum(*problem), rel=1e-6, abs=1e-12)


def assert_certified(model, *problem):
    value = objective(model.coef_, *problem)
    assert value - gehan_bound(model._dual, *problem) <= 1e-6 * value


@pytest.mark.parametrize("seed", range(6))
def test_gauge_is_the_largest_ratio_over_all_sets(seed):
    rng = np.random.default_rng(seed)
    weights, events = rng.integers(1, 4, 8) * 1.0, np.arange(8) <= seed
    sqrt_weight = np.sqrt(weights / weights.mean())
    loss = GehanLoss(sqrt_weight, weights.sum(), events)
    dual = np.where(events, rng.normal(size=8), rng.integers(0, 3, 8) * rng.random(8))
    dual[0] -= dual.sum()
    sets = np.array(list(itertools.product([0.0, 1.0], repeat=8)))
    cuts = np.array([gehan_loss(each, events, weights) for each in sets])
    expected = np.max((sets @ dual)[cuts > 0] / cuts[cuts > 0])
    assert loss.gauge_at(dual / sqrt_weight) == pytest.approx(expected)
    dual[[0, -1]] += np.array([1, -1]) * (dual[-1] + 1e-9)
    assert loss.gauge_at(dual / sqrt_weight) == np.inf


def test_gradient_at_ties_has_the_least_norm():
    residual, events = np.array([0.0, 0, 0, 1, 1, 2, 2]), np.arange(7) % 2 == 1
    loss = GehanLoss(np.ones(7), 7, events)
    assert_allclose(loss.gradient_at(residual), loss.prox_at(residual, 1e-3)[1], atol=1e-12)


@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("p", [6, 50])
def test_each_solver_agrees_with_a_linear_program(p, tied, share, monkeypatch):
    X, y, events = table(36, p, share, tied)
    weights = np.resize([1.0, 3, 2], 36) if tied else np.ones(36)
    alphas, problem = np.array([0.1, 0.02, 0.002, 0]) * (1 - share), (X, y, events, weights)
    optima = [gehan_optimum(*problem, np.full(p, alpha)) for alpha in alphas]

    def assert_path_is_optimal(solver):
        options = {"solver": solver, "standardize": False, "sample_weight": weights}
        path = censored_rank_lasso_path(X, outcomes(events, np.exp(y)), alphas=alphas, **options)
        pairs = zip(path.coefs.T, alphas, strict=True)
        values = [objective(coef, *problem, np.full(p, alpha)) for coef, alpha in pairs]
        assert_allclose(values, optima, rtol=1e-6, atol=1e-12)

    assert_path_is_optimal("alm")
    assert_path_is_optimal("ppdna")
    use_only(monkeypatch, "rank", Simplex)
    assert_path_is_optimal("auto")


@pytest.mark.parametrize("name", CONVEX_PENALTIES)
def test_every_penalty_agrees_with_cvxpy(name):
    X, y, events = table(20, N_FEATURES, 0.5, tied=True)
    weights, b = np.resize([1.0, 3, 2], 20), cp.Variable(N_FEATURES)
    penalty, formula = CONVEX_PENALTIES[name]
    total = conic_gehan(y - X @ b, events, weights) + 0.05 * formula(b)
    expected = minimum(total)
    b.value = fit(CensoredRankLasso(0.05, penalty=penalty), X, y, events, weights).coef_
    assert total.value == pytest.approx(expected, rel=2e-6)


@pytest.mark.parametrize("container", ["dense", "sparse", "streamed"])
@pytest.mark.parametrize("share", [0.2, 0.8])
@pytest.mark.parametrize("tied", [False, True])
def test_smoothed_solver_certifies_the_exact_loss(tied, share, container, monkeypatch):
    X, y, events = table(1500, 12, share, tied)
    # With dummies alone, tied times stay tied as residuals.
    X, weights = (X[:, 4:], np.resize([1.0, 3, 2], 1500)) if tied else (X, np.ones(1500))
    use_only(monkeypatch, "rank", SmoothedNewton)
    if container == "streamed":
        monkeypatch.setattr(source.Source, "most_held", 0)
        monkeypatch.delattr(Design, "columns")
    given = sparse.csr_array(X) if container == "sparse" else X
    factors = 1.0 * (np.arange(X.shape[1]) != 5)
    model = CensoredRankLasso(penalty=L1(factors), warm_start=True)
    for alpha in (0.003, 0):
        fit(model.set_params(alpha=alpha), given, y, events, weights)
        assert_certified(model, X, y, events, weights, alpha * factors)


@pytest.mark.parametrize("n", [60, 400, 1500])
def test_a_free_dummy_without_events_is_fitted_where_the_loss_turns_flat(n):
    X, y, events = table(n, 8, 0.5)
    events &= X[:, -1] == 0
    model = fit(CensoredRankLasso(0, warm_start=True), X, y, events)
    assert_certified(model, X, y, events, np.ones(n), np.zeros(8))
    assert 0 < model.coef_[-1] < 3 * np.ptp(y)


def test_ties_that_hold_all_free_coefficients_at_zero():
    X, y, events = table(2000, 30, 0.97)
    y = np.log(np.ceil(3 * np.exp(y / 2)))
    model = fit(CensoredRankLasso(0, warm_start=True), X, y, events)
    assert not model.coef_.any()
    assert_certified(model, X, y, events, np.ones(2000), np.zeros(30))


@pytest.mark.parametrize("alpha", [0, 0.01])
def test_a_loss_that_is_zero_without_features(alpha):
    X, y, events = table(40, 6, 0.5)
    weights = np.random.default_rng(0).uniform(1, 3, 40)
    model = fit(CensoredRankLasso(alpha), X, np.where(events, y.max(), y), events, weights)
    assert not model.coef_.any()
    assert model.objective_ == pytest.approx(0, abs=1e-14)


@pytest.mark.parametrize("is_event", [False, True])
def test_extreme_times_leave_the_optimum_exact(is_event):
    X, y, events = table(40, 6, 0.4)
    y, events[:2] = y / 10, is_event
    y[:2] = 200, -200
    # This feature can carry a row across the gap that the solver has narrowed.
    X[:, -1] = np.arange(40) == 0
    model = fit(CensoredRankLasso(0.002), X, y, events)
    problem = X, y, events, np.ones(40), np.full(6, 0.002)
    assert_optimal(model.coef_, *problem)
    assert model.objective_ == pytest.approx(objective(model.coef_, *problem))


def test_relaxed_fit_is_the_optimum_of_its_features():
    X, y, events = table(40, 30, 0.5, tied=True)
    coef = fit(CensoredRankLasso(0.03, relax=True), X, y, events).coef_
    used = coef != 0
    assert 0 < used.sum() < 15
    assert_optimal(coef[used], X[:, used], y, events, np.ones(40), np.zeros(used.sum()))


@pytest.mark.parametrize("n", [60, 1200])
def test_integer_weights_repeat_rows(n):
    X, y = censored(n)
    weights, model = np.resize([1, 3, 0, 2], n), CensoredRankLasso(0.02)
    expected = model.fit(X.repeat(weights, axis=0), y.repeat(weights)).coef_
    assert_allclose(model.fit(X, y, weights).coef_, expected, atol=1e-5)


def test_a_wide_path_goes_as_deep_under_heavy_censoring():
    X, y = censored(100, 300, share=0.85)
    last = censored_rank_lasso_path(X, y, alphas=3).coefs[:, -1]
    log_time, weights = np.log(y["time"]), np.ones(100)
    before, after = (gehan_loss(r, y["event"], weights) for r in (log_time, log_time - X @ last))
    assert 0 < after < before / 2


def test_memory_is_linear_in_the_rows():
    X, y = censored(30_000, 3)
    tracemalloc.start()
    CensoredRankLasso(0.01, solver="alm", tol=1e-2).fit(X, y)
    CensoredRankLasso(0).fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50 * X.nbytes
