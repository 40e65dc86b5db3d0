"""Nearly dependent columns, columns of very different scales, and fits that cannot converge."""

import warnings
from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from cases import name_of, regression
from oracles import CONVEX_PENALTIES, N_FEATURES, QUANTILE, conic_loss, minimum
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

import sklearn_rank as sr
from sklearn_rank.penalties import L1, Fused, Slope

MODELS = {
    "rank": sr.RankLasso(0, standardize=False),
    "quantile": sr.QuantileLasso(0, quantile=QUANTILE, standardize=False),
    "sqrt": sr.SqrtLasso(0, standardize=False),
    "squares": sr.SievedLasso(0),
    "logistic": sr.SievedLogisticRegression(0),
}
REGRESSORS = [sr.RankLasso, sr.QuantileLasso, sr.SqrtLasso, sr.SievedLasso]


def response(loss, signal, rng):
    y = signal + 2 * rng.standard_normal(len(signal))
    return (y > np.median(y)).astype(int) if loss == "logistic" else y


def loss_of(loss, model, X, y, weights):
    """The loss of the predictions that the user gets."""
    predictions = model.decision_function(X) if loss == "logistic" else model.predict(X)
    return conic_loss(loss, y, cp.Constant(predictions[:, None]), weights).value


def least_loss(loss, X, y, weights, l1_weights=0.0):
    """The optimum, for well-conditioned columns."""
    coef = cp.Variable(X.shape[1])
    predictions = (X - X.mean(axis=0)) / X.std(axis=0) @ coef + cp.Variable()
    penalty = l1_weights / X.std(axis=0) @ cp.abs(coef)
    return minimum(conic_loss(loss, y, predictions[:, None], weights) + penalty)


def rounded_total(n, digits, rng):
    """Return parts with their total, and columns of the same span with its rounding error."""
    X = rng.standard_normal((n, 5))
    X[:, 3] = X[:, :3].sum(axis=1)
    units = np.round(X * 10.0**digits)
    same_span = units.copy()
    same_span[:, 3] -= units[:, :3].sum(axis=1)
    return units, same_span


@pytest.mark.parametrize(("digits", "container"), [(6, np.array), (9, sparse.csr_array)])
@pytest.mark.parametrize("loss", MODELS)
def test_a_rounded_total_is_fitted_without_a_penalty(loss, digits, container):
    rng = np.random.default_rng(digits)
    X, same_span = rounded_total(50, digits, rng)
    y, weights = response(loss, X[:, 0] / 10**digits, rng), np.resize([1.0, 2, 0, 3], 50)
    model = clone(MODELS[loss]).fit(container(X), y, weights)
    best = least_loss(loss, same_span, y, weights)
    assert loss_of(loss, model, X, y, weights) == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize(("loss", "n"), [("squares", 40_000), ("logistic", 80), ("quantile", 80)])
def test_a_rounded_total_is_fitted_beside_a_penalised_column(loss, n):
    rng = np.random.default_rng(0)
    X, same_span = rounded_total(n, 8, rng)
    X[:, 4] = same_span[:, 4] = X[:, 4] / 1e8
    y, l1_weights = response(loss, X[:, 4], rng), np.eye(5)[4]
    model = clone(MODELS[loss]).set_params(alpha=0.05, penalty=L1(l1_weights)).fit(X, y)
    value = loss_of(loss, model, X, y, np.ones(n)) + 0.05 * abs(model.coef_.ravel()[4])
    if loss == "squares":
        # The rows are many, so reduce them to a triangle with the same mean squares.
        table = np.c_[same_span / same_span.std(axis=0), y]
        triangle, coef = np.linalg.qr(table - table.mean(axis=0), "r"), cp.Variable(5)
        squares = cp.sum_squares((triangle[:, 5] - triangle[:, :5] @ coef) / np.sqrt(n))
        best = minimum(squares / 2 + 0.05 * cp.abs(coef[4]) / X[:, 4].std())
    else:
        best = least_loss(loss, same_span, y, np.ones(n), 0.05 * l1_weights)
    assert value == pytest.approx(best, rel=1e-6)


def test_a_rounded_total_is_fitted_with_three_classes():
    rng = np.random.default_rng(0)
    X, same_span = rounded_total(90, 8, rng)
    y = np.digitize(X[:, 0] / 1e8 + rng.standard_normal(90), [-0.6, 0.6])
    logits = np.c_[same_span / same_span.std(axis=0), np.ones(90)] @ cp.Variable((6, 3))
    best = minimum(conic_loss("multinomial", y, logits, np.ones(90)))
    probabilities = sr.SievedLogisticRegression(0).fit(X, y).predict_proba(X)
    assert -np.log(probabilities[np.arange(90), y]).mean() == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("loss", MODELS)
def test_columns_that_differ_only_by_their_last_bits_are_redundant(loss):
    """An end time is the start plus the duration, and shares add up to 1."""
    rng, weights = np.random.default_rng(1), np.ones(50)
    start, duration = 1.7e9 + 600 * rng.random(50), rng.exponential(30, 50)
    total = rng.dirichlet(np.ones(5), 50).sum(axis=1)
    assert np.ptp(total) > 0
    X, y = np.c_[start, duration, start + duration, total], response(loss, duration / 30, rng)
    model = clone(MODELS[loss]).fit(X, y)
    best = least_loss(loss, X[:, :2], y, weights)
    assert loss_of(loss, model, X, y, weights) == pytest.approx(best, rel=1e-6)
    assert np.abs(model.coef_).max() < 1


@pytest.mark.parametrize("loss", MODELS)
def test_the_gap_covers_predictions_from_columns_with_a_large_offset(loss):
    rng, weights = np.random.default_rng(2), np.ones(40)
    # These are exact at every offset.
    Z = np.round(8 * rng.standard_normal((40, 3))) / 8
    y = response(loss, Z[:, 0], rng)
    best = least_loss(loss, Z, y, weights, 0.01)
    for offset in (1e8, 1e13, 1e15):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model = clone(MODELS[loss]).set_params(alpha=0.01).fit(Z + offset, y)
        value = loss_of(loss, model, Z + offset, y, weights) + 0.01 * np.abs(model.coef_).sum()
        assert (1 - model.dual_gap_) * value <= (1 + 1e-8) * best
        assert ["large offset" in str(each.message) for each in caught] == [True] * (offset > 1e8)


COUPLED = ["elastic", "sparse_group", "exclusive", "slope", "fused"]


# Half of the pairs are enough to meet each loss and each penalty several times.
@pytest.mark.parametrize(("loss", "name"), list(product([*MODELS, "constrained"], COUPLED))[::2])
def test_coupled_penalties_converge_on_columns_of_any_scale(loss, name):
    rng, (penalty, formula) = np.random.default_rng(3), CONVEX_PENALTIES[name]
    n = 20 if loss == "rank" else 60
    Z, scales = rng.standard_normal((n, N_FEATURES)), np.ones(N_FEATURES)
    scales[[0, 2, 3, 20]] = 1e13, 1e8, 1e4, 1e-5
    y, terms = response(loss, Z[:, :6].sum(axis=1), rng), cp.Variable(N_FEATURES)
    # The oracle's variables are the coefficients of the large columns in units of their scale.
    units, intercept = np.maximum(scales, 1), cp.Variable()
    predictions = (Z * (scales / units) @ terms + intercept)[:, None]
    fit = conic_loss("sqrt" if loss == "constrained" else loss, y, predictions, np.ones(n))
    if loss == "constrained":
        model, objective = sr.ConstrainedLasso(1.8, penalty=penalty), formula(terms / units)
        best = minimum(objective, [fit <= 1.8])
    else:
        model = clone(MODELS[loss]).set_params(alpha=0.05, penalty=penalty)
        best = minimum(objective := fit + 0.05 * formula(terms / units))
    model.fit(Z * scales, y)
    terms.value, intercept.value = model.coef_.ravel() * units, np.ravel(model.intercept_)[0]
    assert objective.value == pytest.approx(best, rel=2e-6 if loss == "constrained" else 1e-6)
    assert loss != "constrained" or fit.value <= 1.8 * (1 + 1e-6)


def test_rough_newton_steps_do_not_creep_beside_a_large_column():
    rng = np.random.default_rng([10, 0])
    X = rng.normal(size=(10, 12)) + 0.5 * rng.normal(size=(10, 1))
    y = X[:, :4].sum(axis=1) + rng.normal(size=10) > 0
    X[:, 3] *= 1e4
    assert sr.SievedLogisticRegression(0.01, penalty=Slope()).fit(X, y).n_iter_ < 100


@pytest.mark.parametrize(("shape", "n_heavy"), [((5, 25), 1), ((300, 8), 1), ((300, 8), 2)])
def test_the_rank_objective_keeps_its_digits_beside_very_heavy_rows(shape, n_heavy):
    X, y = regression(*shape)
    weights = np.where(np.arange(len(y)) < n_heavy, 1e13, 1.0)
    model = sr.RankLasso(1e-8, penalty=Fused(1.0), standardize=False).fit(X, y, weights)
    errors, total = y - X @ model.coef_, weights.sum()
    loss = weights @ np.abs(errors[:, None] - errors) @ weights / (total * (total - 1))
    penalty = np.abs(model.coef_).sum() + np.abs(np.diff(model.coef_)).sum()
    assert model.objective_ == pytest.approx(loss + 1e-8 * penalty, rel=1e-6, abs=0)


def advice(fit, *arguments, **options):
    with pytest.warns(ConvergenceWarning) as caught:
        fit(*arguments, **options)
    return str(caught[0].message).partition("its best iterate. ")[2]


@pytest.mark.parametrize("model_type", REGRESSORS, ids=name_of)
def test_a_stall_at_the_last_digits_of_y_says_so(model_type):
    X, noise = regression()
    text = advice(model_type(0, max_iter=10**6).fit, X, 1e12 * X[:, 0] + noise)
    assert "digits of float64" in text
    assert "max_iter" not in text


@pytest.mark.filterwarnings("ignore:The grid of levels ends too early")
@pytest.mark.parametrize(
    "fit",
    [
        lambda X, y, **params: sr.RankLasso(0.1, **params).fit(X, y),
        lambda X, y, **params: sr.RankLasso(0.1, relax=True, **params).fit(X, y),
        lambda X, y, **params: sr.rank_lasso_path(X, y, alphas=[0.1, 0.01], **params),
        lambda X, y, **params: sr.SqrtLassoCV(alphas=[0.01], cv=2, **params).fit(X, y),
        lambda X, y, **params: sr.ConstrainedLasso(1.0, **params).fit(X, y),
    ],
    ids=["single", "relaxed", "path", "search", "constrained"],
)
def test_more_iterations_are_advised_only_if_they_ran_out(fit):
    X, y = regression(40, 30)
    assert advice(fit, X, y, max_iter=1, tol=1e-12) == "Raise max_iter or tol."
    assert advice(fit, X, y, tol=0).endswith("progress. Raise tol.")


def test_a_stall_of_a_chosen_solver_advises_the_default():
    X, y = regression(20, 60)
    assert "solver='auto'" in advice(sr.SqrtLasso(1e-3, solver="cd").fit, X, y)
    sr.SqrtLasso(1e-3).fit(X, y)
