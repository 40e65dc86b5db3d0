"""The proximal Newton method for the logistic losses."""

import cvxpy as cp
import numpy as np
import pytest
from cases import dummy_table
from oracles import conic_loss, minimum
from scipy import sparse
from scipy.special import expit, xlogy

import sklearn_rank as sr
from sklearn_rank.penalties import L1, SparseGroup


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("container", [np.asarray, sparse.csc_array])
@pytest.mark.parametrize("n_classes", [2, 4])
def test_logistic_path_on_dummies_agrees_with_cvxpy(n_classes, container):
    X, y = dummy_table(450, 16)
    labels = np.argsort(np.argsort(y)) * n_classes // 450
    path = sr.sieved_logistic_path(container(X), labels, alphas=6, eps=0.01)
    n_outputs, name = (1, "logistic") if n_classes == 2 else (n_classes, "multinomial")
    b, intercept = cp.Variable((16, n_outputs)), cp.Variable((1, n_outputs))
    objective = conic_loss(name, labels, X @ b + np.ones((450, 1)) @ intercept, np.ones(450))
    objective += path.alphas[-1] * cp.sum(cp.abs(b))
    best = minimum(objective)
    b.value = np.atleast_2d(path.coefs[..., -1]).T
    intercept.value = np.atleast_2d(path.intercepts[..., -1])
    assert objective.value == pytest.approx(best, rel=1e-6)


def errors_of(model, X, y, weights):
    """Return minus the derivative of the mean loss in each logit."""
    return weights / weights.sum() * (y - expit(X @ model.coef_[0] + model.intercept_))


@pytest.mark.parametrize("intercept", ["fitted", "none", "constrained column"])
@pytest.mark.parametrize("container", [np.asarray, sparse.csc_array])
def test_many_rare_dummies_are_fitted_by_descent(container, intercept):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.random((1500, 700)) < 0.005, rng.random(1500), np.ones(1500)])
    y = X[:, :-1] @ rng.standard_normal(701) - 1 > rng.logistic(size=1500)
    weights, alpha = rng.integers(0, 4, 1500).astype(float), 2e-4
    # This column looks like an intercept, but its best value is negative.
    slopes, signs = np.ones(702), np.zeros(702)
    if intercept == "constrained column":
        slopes[-1], signs[-1] = 0, 1
    model = sr.SievedLogisticRegression(
        alpha, penalty=L1(weights=slopes, signs=signs), fit_intercept=intercept == "fitted"
    ).fit(container(X), y, weights)
    assert "CoordinateDescent" in model.solver_stats_["solvers"]
    coef, errors = model.coef_[0], errors_of(model, X, y, weights)
    correlation, used = errors @ X / alpha, coef != 0
    assert used.sum() > 300
    assert np.abs(correlation - slopes * np.sign(coef))[used].max() < 1e-2
    assert np.abs(correlation[:-1]).max() < 1 + 1e-2
    if intercept == "fitted":
        assert abs(errors.sum()) < 1e-2 * alpha
    elif intercept == "constrained column":
        assert coef[-1] == 0
        assert correlation[-1] < 0


def test_many_active_groups_are_fitted_by_descent():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((150, 1500)) + 2
    y = (X[:, :20] - 2) @ rng.standard_normal(20) > 1 + rng.logistic(size=150)
    penalty, alpha = SparseGroup(np.arange(1500) // 10, l1_ratio=0), 0.004
    model = sr.SievedLogisticRegression(alpha, penalty=penalty, tol=1e-9).fit(X, y)
    assert "CoordinateDescent" in model.solver_stats_["solvers"]
    errors, limit = errors_of(model, X, y, np.ones(150)), alpha * np.sqrt(10)
    wrong = 150 * np.abs(errors)
    objective = limit * np.linalg.norm(model.coef_.reshape(-1, 10), axis=1).sum()
    objective -= np.log1p(-wrong).mean()
    wrong *= min(1, limit / np.linalg.norm((errors @ X).reshape(-1, 10), axis=1).max())
    bound = -np.mean(xlogy(wrong, wrong) + xlogy(1 - wrong, 1 - wrong))
    assert abs(errors.sum()) < 1e-7
    assert objective == pytest.approx(bound, rel=1e-4)
