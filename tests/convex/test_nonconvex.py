"""SCAD, MCP and the trimmed L1 norm."""

import cvxpy as cp
import numpy as np
import pytest
from cases import fitted, name_of, regression
from numpy.testing import assert_allclose
from oracles import CONCAVE_PENALTIES, conic_loss, minimum
from scipy.integrate import quad

from sklearn_rank import (
    QuantileLasso,
    RankLasso,
    SievedLasso,
    SievedLogisticRegression,
    SparseLTS,
    SqrtLasso,
)
from sklearn_rank.datasets import make_equicorrelated
from sklearn_rank.penalties import MCP, SCAD, TrimmedL1

MODELS = {
    "rank": RankLasso(0.15),
    "sqrt": SqrtLasso(0.15),
    "squares": SievedLasso(0.15),
    "logistic": SievedLogisticRegression(0.08),
    "trimmed": SparseLTS(0.15, reweight=False, n_starts=20),
}


def slopes_and_value(penalty, size, alpha, scale):
    if isinstance(penalty, TrimmedL1):
        slopes = alpha * (size < np.sort(size)[-penalty.n_free])
        return slopes, slopes @ size

    def slope(b):
        if isinstance(penalty, SCAD):
            return np.clip((3.7 * alpha - b / scale) / 2.7, 0, alpha)
        return np.maximum(alpha - b / scale / 3.7, 0)

    knots = [alpha * scale, 3.7 * alpha * scale]
    return slope(size), sum(quad(slope, 0, b, points=knots)[0] for b in size[size > 0])


@pytest.mark.parametrize("penalty", CONCAVE_PENALTIES, ids=name_of)
@pytest.mark.parametrize("loss", MODELS)
def test_result_is_stationary_and_the_objective_never_rises(loss, penalty):
    X, y = regression(50, 30, noise_scale=1.5)
    y = (y > 0).astype(int) if loss == "logistic" else y
    model = MODELS[loss].set_params(penalty=penalty, standardize=False).fit(X, y)
    if loss == "trimmed":
        X, y, loss = X[model.inlier_mask_], y[model.inlier_mask_], "squares"
    else:
        history = model.solver_stats_["objectives"]
        assert len(history) > 1
        assert np.all(np.diff(history) <= 0)
        assert model.objective_ == pytest.approx(history[-1])

    size, scale = np.abs(model.coef_.ravel()), model.solver_stats_.get("knot_scale", 1)
    slopes, value = slopes_and_value(penalty, size, model.alpha, scale)
    coef, intercept = cp.Variable((30, 1)), cp.Variable()
    error = conic_loss(loss, y, X @ coef + intercept, np.ones(len(y)))
    tangent = error + slopes @ cp.abs(coef[:, 0])
    best = minimum(tangent)
    coef.value, intercept.value = model.coef_.reshape(-1, 1), np.ravel(model.intercept_)[0]
    assert tangent.value <= best * (1 + 1e-6)
    assert model.objective_ == pytest.approx(error.value + value)


@pytest.mark.parametrize("penalty", CONCAVE_PENALTIES, ids=name_of)
def test_multinomial_second_stage_lowers_the_loss(penalty):
    X, y = regression(200, 10, noise_scale=2)
    labels = np.digitize(y, [-1, 1])
    fits = [SievedLogisticRegression(0.03, penalty=p).fit(X, labels) for p in (penalty, "l1")]
    second, first = (fit.predict_log_proba(X)[np.arange(200), labels].mean() for fit in fits)
    assert second > first
    assert fits[0].objective_ < fits[1].objective_


@pytest.mark.parametrize("model_type", [RankLasso, SqrtLasso], ids=name_of)
class TestTuningFree:
    def test_scad_recovers_the_support(self, model_type):
        errors = []
        for seed in range(10):
            X, y, coef = make_equicorrelated(random_state=seed)
            found = model_type(penalty="scad").fit(X, y).coef_
            errors.append([np.linalg.norm(found - coef), np.sum((found == 0) != (coef == 0))])
        assert np.all(np.mean(errors, axis=0) <= [0.25, 0.5])

    @pytest.mark.parametrize("penalty", CONCAVE_PENALTIES, ids=name_of)
    def test_units_of_y_and_of_the_weights_do_not_matter(self, model_type, penalty):
        X, y = regression(80, 40, coef=[2, 1, 0.5, 0.3])
        weights = np.resize([1.0, 2, 3], 80)
        expected = model_type(penalty=penalty).fit(X, y, weights).coef_
        for unit in (1e-8, 1e8):
            model = model_type(penalty=penalty).fit(X, unit * y, 1000 * weights)
            assert_allclose(model.coef_ / unit, expected, atol=1e-5)

    @pytest.mark.parametrize("n_free", [0, 3, 7])
    def test_trimmed_l1_limits_the_support(self, model_type, n_free):
        X, y = regression(60, 100, coef=[2, 0, 0, 2, 0, 0, 2])
        coef = model_type(100, penalty=TrimmedL1(n_free)).fit(X, y).coef_
        assert np.count_nonzero(coef) == n_free
        assert n_free == 0 or coef[[0, 3, 6]].all()

    def test_given_scale_is_used(self, model_type):
        X, y = regression()
        flat = model_type(0.2, penalty=MCP(scale=1e9)).fit(X, y)
        assert_allclose(flat.coef_, model_type(0.2).fit(X, y).coef_, atol=1e-6)


@pytest.mark.parametrize("penalty", ["scad", "mcp"])
@pytest.mark.parametrize(
    "model_type",
    [RankLasso, SqrtLasso, QuantileLasso, SievedLasso, SievedLogisticRegression],
    ids=name_of,
)
def test_automatic_second_stage_selects_signals_and_little_noise(model_type, penalty):
    counts = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        X, noise = rng.standard_normal((200, 200)), rng.standard_t(5, 200)
        model = model_type("auto", penalty=penalty)
        selected = fitted(model, X, X[:, :4].sum(axis=1) + noise).coef_.ravel() != 0
        counts.append([selected[:4].sum(), selected[4:].sum()])
        from_noise = fitted(model, X, noise).coef_.any()
        assert from_noise == fitted(model_type("auto"), X, noise).coef_.any()
    signals, noise = np.mean(counts, axis=0)
    assert signals >= 0.9 * 4
    assert noise <= 0.15 * (signals + noise)


@pytest.mark.parametrize(
    "model", [RankLasso(), RankLasso(penalty="scad"), SqrtLasso(penalty="mcp")]
)
@pytest.mark.parametrize("shape", [(200, 20), (40, 30)])
def test_automatic_alphas_keep_noise_out(model, shape):
    noise = (regression(*shape, seed, coef=[0]) for seed in range(60))
    assert np.mean([fitted(model, X, y).coef_.any() for X, y in noise]) <= 0.15


def test_second_stage_finds_features_that_only_count_together():
    rng = np.random.default_rng(2)
    common, own = rng.standard_normal((200, 1)), rng.standard_normal((200, 2))
    X = np.column_stack([common + 0.15 * own, rng.standard_normal((200, 8))])
    y = own[:, 0] - own[:, 1] + 0.3 * rng.standard_normal(200)
    assert not RankLasso().fit(X, y).coef_.any()
    assert_allclose(RankLasso(penalty="scad").fit(X, y).coef_[:2], [1 / 0.15, -1 / 0.15], rtol=0.1)
