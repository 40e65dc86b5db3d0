"""Proximal maps, Jacobians and dual norms of the compiled losses and penalties."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import CONVEX_PENALTIES, N_FEATURES, NORMS, conic_loss, minimum
from scipy.special import log_softmax
from survival_oracles import conic_gehan

from sklearn_rank._core.gram import LossHessian
from sklearn_rank._core.losses.gehan import GehanLoss
from sklearn_rank._core.losses.logistic import BinomialLoss, MultinomialLoss
from sklearn_rank._core.losses.radial import SqrtLoss, SquaredLoss
from sklearn_rank._core.losses.rank import RankLoss

N = 25
COUNTS = np.resize([1.0, 3, 2, 1, 4], N)
SQRT_WEIGHT = np.sqrt(COUNTS / COUNTS.mean())
EVENTS = np.arange(N) % 3 == 1


def formula(name, weights=None):
    weights = np.ones(N) if weights is None else weights
    sqrt_weight = np.sqrt(weights / weights.mean())
    return lambda r: conic_loss(
        name, np.zeros(N), -cp.reshape(r / sqrt_weight, (N, 1), "C"), weights
    )


LOSSES = {
    "rank": (RankLoss(np.ones(N), N), formula("rank")),
    "weighted_rank": (RankLoss(SQRT_WEIGHT, COUNTS.sum()), formula("rank", COUNTS)),
    "gehan": (GehanLoss(np.ones(N), N, EVENTS), lambda r: conic_gehan(r, EVENTS, np.ones(N))),
    "weighted_gehan": (
        GehanLoss(SQRT_WEIGHT, COUNTS.sum(), ~EVENTS),
        lambda r: conic_gehan(r / SQRT_WEIGHT, ~EVENTS, COUNTS),
    ),
    "sqrt": (SqrtLoss(N), formula("sqrt")),
    "bound": (SqrtLoss(N, 0.5), lambda r: cp.pos(formula("sqrt")(r) - 0.5)),
    "squares": (SquaredLoss(N), formula("squares")),
}
FUNCTIONS = LOSSES | {
    name: (penalty._compile(N_FEATURES), value)
    for name, (penalty, value) in CONVEX_PENALTIES.items()
}


def check_prox(kernel, function, point, step):
    out, variable = kernel.prox_at(point, step)[0], cp.Variable(len(point))
    unit = np.max(step)
    objective = (
        unit * function(variable) + cp.sum(cp.multiply(unit / step, (variable - point) ** 2)) / 2
    )
    best = minimum(objective)
    variable.value = out
    assert objective.value <= best + 1e-8 * (1 + best)
    assert kernel.value_at(out) == pytest.approx(function(variable).value, abs=1e-12)


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("step", [0.05, 0.6, 40])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_prox_minimises(name, step, tied):
    kernel, function = FUNCTIONS[name]
    point = 2 * np.random.default_rng(0).standard_normal(kernel.size)
    check_prox(kernel, function, point.round() if tied else point, step)


@pytest.mark.parametrize("step", [0.05, 0.6, 20, 70])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_jacobian_matches_finite_differences(name, step):
    kernel = FUNCTIONS[name][0]
    point = 2 * np.random.default_rng(1).standard_normal(kernel.size)
    jacobian = kernel.prox_at(point, step)[-1].toarray()
    moves = 1e-7 * np.eye(kernel.size)
    changes = [
        kernel.prox_at(point + h, step)[0] - kernel.prox_at(point - h, step)[0] for h in moves
    ]
    assert_allclose(jacobian, np.array(changes) / 2e-7, atol=1e-6)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", CONVEX_PENALTIES)
def test_prox_and_jacobian_with_a_step_for_each_coefficient(name, seed):
    kernel, function = FUNCTIONS[name]
    rng = np.random.default_rng(seed)
    index = np.flatnonzero(rng.random(N_FEATURES) < [1, 0.7][seed])
    kernel, embedding = kernel.restrict(index), np.eye(N_FEATURES)[:, index]
    point, steps = 2 * rng.standard_normal(len(index)), 10 ** rng.uniform(-2, 0.5, len(index))
    check_prox(kernel, lambda b: function(embedding @ b), point, steps)
    changes = [
        kernel.prox_at(point + h, steps)[0] - kernel.prox_at(point - h, steps)[0]
        for h in 1e-7 * np.diag(np.sqrt(steps))
    ]
    jacobian = kernel.prox_at(point, steps)[1].toarray()
    assert_allclose(jacobian, np.array(changes) / 2e-7 / np.sqrt(steps), atol=1e-6)


@pytest.mark.parametrize("name", LOSSES)
def test_moreau_identity_and_dual_feasibility(name):
    loss, point = LOSSES[name][0], np.random.default_rng(2).standard_normal(N).round(1)
    for step in (1e-7, 3.0):
        out, dual, _ = loss.prox_at(point, step)
        assert_allclose(out + step * dual, point, atol=1e-14)
        assert loss.gauge_at(dual) <= 1 + 1e-12


def likelihood(n_classes, size):
    """Return a weighted logistic loss, its labels, and a residual with entries of this size."""
    labels = np.arange(N, dtype=np.intp) % n_classes
    loss = (
        BinomialLoss(SQRT_WEIGHT, labels)
        if n_classes == 2
        else MultinomialLoss(SQRT_WEIGHT, labels, n_classes)
    )
    return loss, labels, size * np.random.default_rng(4).standard_normal(loss.size)


def central_differences(function, point):
    moves = 1e-5 * np.eye(len(point))
    return np.array([function(point + h) - function(point - h) for h in moves]) / 2e-5


@pytest.mark.parametrize("size", [0, 1, 300])
@pytest.mark.parametrize("n_classes", [2, 4])
def test_logistic_value_and_gradient(n_classes, size):
    loss, labels, residual = likelihood(n_classes, size)
    logits = -residual.reshape(-1, N) / SQRT_WEIGHT
    logits = np.vstack([np.zeros(N), logits]) if n_classes == 2 else logits
    expected = -np.average(log_softmax(logits, axis=0)[labels, np.arange(N)], weights=COUNTS)
    assert loss.value_at(residual) == pytest.approx(expected, rel=1e-12)
    differences = central_differences(loss.value_at, residual)
    assert_allclose(loss.gradient_at(residual), differences, atol=1e-10 * (1 + size))


@pytest.mark.parametrize("size", [0, 1, 300])
@pytest.mark.parametrize("n_classes", [2, 4])
def test_logistic_hessian(n_classes, size):
    """A row that is badly misclassified is given a curvature of up to 1e-6 / N on purpose."""
    loss, _, residual = likelihood(n_classes, size)
    hessian = LossHessian(N, loss.n_outputs).toarray(loss.hessian_weights_at(residual))
    differences = central_differences(loss.gradient_at, residual)
    assert_allclose(hessian, differences, atol=1e-10 + 1.01e-6 / N * (size > 1))


@pytest.mark.parametrize("name", NORMS)
def test_dual_norm(name):
    kernel, function = FUNCTIONS[name]
    correlation = np.random.default_rng(3).standard_normal(N_FEATURES)
    correlation *= kernel.correlation_limits() > 0
    b = cp.Variable(N_FEATURES)
    expected = -minimum(-correlation @ b, [function(b) <= 1])
    assert kernel.dual_norm_at(correlation) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", CONVEX_PENALTIES)
def test_restriction_holds_other_coefficients_at_zero(name, seed):
    kernel, function = FUNCTIONS[name]
    rng = np.random.default_rng(seed)
    index = np.flatnonzero(rng.random(N_FEATURES) < 0.6)
    embedding = np.eye(N_FEATURES)[:, index]
    point = 2 * rng.standard_normal(len(index))
    check_prox(kernel.restrict(index), lambda b: function(embedding @ b), point, 0.5)
