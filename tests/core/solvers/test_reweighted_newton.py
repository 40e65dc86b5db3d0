"""Logistic paths under SCAD and MCP, whose solver moves the tangent of the penalty itself."""

import numpy as np
import pytest
from cases import dummy_table, regression
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import softmax

import sklearn_rank as sr
from sklearn_rank._convex.problem import ConvexProblem
from sklearn_rank.penalties import MCP, SCAD


def overlapping(n_classes=2):
    X, y = regression(300, 12, noise_scale=3)
    return X, np.argsort(np.argsort(y)) * n_classes // 300


def large_units():
    """The loss is then more curved than the penalty, so coefficients can rest on its slope."""
    X, y = overlapping()
    return 5 * X, y


def rare_categories():
    """The first dummies occur in only one class, so their coefficients diverge."""
    X, y = dummy_table(450, 16)
    X[:, 4:7] *= (y > 0)[:, None]
    return sparse.csc_array(X), (y > 0).astype(int)


def separable():
    X, y = regression(60, 200)
    return X, (y > 0).astype(int)


TABLES = {
    "overlapping": overlapping,
    "three classes": lambda: overlapping(3),
    "large units": large_units,
    "rare categories": rare_categories,
    "separable": separable,
}


@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize("penalty_type", [SCAD, MCP])
@pytest.mark.parametrize("table", TABLES)
def test_every_fit_of_a_path_is_stationary(table, penalty_type, constrained):
    X, y = TABLES[table]()
    n, p = X.shape
    weights, factors, signs = np.ones(n), np.ones(p), np.zeros(p)
    if constrained:
        weights, factors = np.resize([1.0, 0, 2], n), np.resize([1, 2, 0.5], p)
        factors[3], signs[1::2] = 0, -1
    penalty = penalty_type(weights=factors, signs=signs)
    path = sr.sieved_logistic_path(
        X, y, alphas=8, eps=0.003, penalty=penalty, sample_weight=weights
    )
    for k, alpha in enumerate(path.alphas):
        coef = np.atleast_2d(path.coefs[..., k])
        logits = X @ coef.T + path.intercepts[..., k]
        logits = np.column_stack([np.zeros(n), logits]) if len(coef) == 1 else logits
        errors = (np.eye(y.max() + 1)[y] - softmax(logits, axis=1))[:, -len(coef) :]
        errors *= weights[:, None] / weights.sum()
        correlation = (X.T @ errors).T
        start, stop = alpha * (penalty_type is SCAD), 3.7 * alpha
        slopes = alpha * factors * np.clip((stop - np.abs(coef)) / (stop - start), 0, 1)
        at_zero = np.where(signs, signs * correlation, np.abs(correlation)) - slopes
        violation = np.where(coef, np.abs(correlation - slopes * np.sign(coef)), at_zero)
        assert (signs * coef >= 0).all()
        assert violation.max() < 1e-4
        assert np.abs(errors.sum(axis=0)).max() < 1e-4


@pytest.mark.parametrize("penalty", ["scad", "mcp"])
@pytest.mark.parametrize("table", [overlapping, large_units])
def test_path_agrees_with_single_fits(table, penalty):
    X, y = table()
    path = sr.sieved_logistic_path(X, y, alphas=8, eps=0.01, penalty=penalty)
    for alpha, coef in zip(path.alphas[1:], path.coefs.T[1:], strict=True):
        single = sr.SievedLogisticRegression(alpha, penalty=penalty).fit(X, y)
        assert_allclose(coef, single.coef_[0], atol=1e-3)


@pytest.mark.parametrize("table", ["overlapping", "rare categories", "separable"])
def test_second_stage_takes_about_one_solve_and_few_steps(table, monkeypatch):
    steps, solve = [], ConvexProblem.solve

    def counted(*arguments, **options):
        solution = solve(*arguments, **options)
        steps.append(solution.stats["n_iter"])
        return solution

    monkeypatch.setattr(ConvexProblem, "solve", counted)
    sr.sieved_logistic_path(*TABLES[table](), alphas=20, eps=1e-3, penalty="scad")
    assert len(steps) < 20 * 2.5
    assert sum(steps) < 20 * 12
