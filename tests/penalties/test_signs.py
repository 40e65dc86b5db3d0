"""Sign constraints hold under every loss, rule for alpha and refit."""

import cvxpy as cp
import numpy as np
import oracles
import pandas as pd
import pytest
from cases import ESTIMATOR_TYPES, fitted, name_of, quick, short_grid
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import clone

import sklearn_rank as sr
from sklearn_rank.penalties import L1, MCP, SCAD, ElasticNet, SparseGroup

SIGNS = np.resize([1, -1, 0, -1, 1], oracles.N_FEATURES)
MODELS = {
    "rank": sr.RankLasso(),
    "sqrt": sr.SqrtLasso(),
    "squared": sr.SievedLasso(),
    "quantile": sr.QuantileLasso(quantile=oracles.QUANTILE),
    "logistic": sr.SievedLogisticRegression(),
    "multinomial": sr.SievedLogisticRegression(),
}


def data(n_rows=50, seed=0):
    """Of the first six features, two have an effect of the forbidden sign."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n_rows, oracles.N_FEATURES)) + rng.standard_normal((n_rows, 1))
    return X, X[:, :6] @ [2, -2, -1, 1.5, -1.5, 1] + rng.standard_t(3, n_rows)


def with_signs(penalty):
    return clone(penalty).set_params(signs=SIGNS)


@pytest.mark.parametrize("loss", MODELS)
@pytest.mark.parametrize("name", ["weighted", "weighted_elastic", "group", "weighted_group"])
def test_the_optimum_is_that_of_a_conic_solver(loss, name):
    (X, y), (penalty, formula) = data(), oracles.CONVEX_PENALTIES[name]
    n_classes = {"logistic": 2, "multinomial": 3}.get(loss)
    y = np.argsort(np.argsort(y)) * n_classes // len(y) if n_classes else y
    weights, n_outputs = np.resize([1.0, 2, 3], len(y)), 3 if n_classes == 3 else 1
    b, intercept = cp.Variable((X.shape[1], n_outputs)), cp.Variable((1, n_outputs))
    objective = oracles.conic_loss(loss, y, X @ b + np.ones((len(y), 1)) @ intercept, weights)
    objective += 0.03 * sum(formula(b[:, k]) for k in range(n_outputs))
    best = oracles.minimum(objective, [cp.multiply(SIGNS[:, None], b) >= 0])

    model = clone(MODELS[loss])
    model.set_params(alpha=0.03, penalty=with_signs(penalty), standardize=False).fit(X, y, weights)
    b.value, intercept.value = np.atleast_2d(model.coef_).T, np.reshape(model.intercept_, (1, -1))
    assert (SIGNS * model.coef_ >= 0).all()
    assert_allclose([objective.value, model.objective_], best, rtol=2e-6)


@pytest.mark.parametrize("name", ["weighted", "weighted_group"])
def test_the_censored_optimum_is_that_of_a_conic_solver(name):
    (X, log_time), (penalty, formula) = data(), oracles.CONVEX_PENALTIES[name]
    events, b = np.arange(50) % 3 > 0, cp.Variable(X.shape[1])
    residual = cp.reshape(log_time - X @ b, (1, 50), order="C")
    pairs = np.ones((events.sum(), 1)) @ residual - residual.T[events] @ np.ones((1, 50))
    objective = 2 * cp.sum(cp.pos(pairs)) / (50 * 49) + 0.03 * formula(b)
    best = oracles.minimum(objective, [cp.multiply(SIGNS, b) >= 0])
    model = sr.CensoredRankLasso(0.03, penalty=with_signs(penalty), standardize=False)
    b.value = model.fit(X, np.column_stack([events, np.exp(log_time)])).coef_
    assert (SIGNS * model.coef_ >= 0).all()
    assert_allclose([objective.value, model.objective_], best, rtol=2e-6)


@pytest.mark.parametrize("name", ["weighted", "weighted_group"])
def test_a_trimmed_fit_is_the_constrained_optimum_on_its_rows(name):
    (X, y), (penalty, formula) = data(80), oracles.CONVEX_PENALTIES[name]
    model = sr.SparseLTS(0.05, penalty=with_signs(penalty), standardize=False, n_starts=10)
    kept, b = model.fit(X, y).inlier_mask_, cp.Variable(X.shape[1])
    loss = cp.sum_squares(y[kept] - X[kept] @ b - cp.Variable()) / (2 * kept.sum())
    best = oracles.minimum(loss + 0.05 * formula(b), [cp.multiply(SIGNS, b) >= 0])
    assert (SIGNS * [model.raw_coef_, model.coef_] >= 0).all()
    assert_allclose(model.objective_, best, rtol=2e-6)


@short_grid
@pytest.mark.parametrize("estimator_type", ESTIMATOR_TYPES, ids=name_of)
@pytest.mark.parametrize("penalty", [L1(), SCAD(), SparseGroup(oracles.GROUPS)], ids=name_of)
def test_signs_hold_for_each_estimator_after_a_refit(estimator_type, penalty):
    if estimator_type is sr.ConstrainedLasso and isinstance(penalty, SCAD):
        penalty = ElasticNet()
    model = quick(estimator_type, penalty=with_signs(penalty), relax=True)
    if hasattr(model, "alphas"):
        model.set_params(alphas=10)
    coef = np.atleast_2d(fitted(model, *data(150)).coef_)
    assert (SIGNS * coef >= 0).all()
    assert coef[0, 0] > 0


@pytest.mark.parametrize("penalty_type", [L1, SCAD, MCP])
@pytest.mark.parametrize("alpha", ["auto", "bootstrap", 0])
def test_a_sign_of_minus_one_is_a_sign_of_one_on_the_negated_feature(penalty_type, alpha):
    X, y = data(120)
    flips = np.where(SIGNS, SIGNS, 1)
    model = sr.RankLasso(alpha, penalty=penalty_type(signs=SIGNS)).fit(sparse.csr_array(X), y)
    mirror = sr.RankLasso(alpha, penalty=penalty_type(signs=SIGNS**2)).fit(X * flips, y)
    assert_allclose([model.alpha_, model.objective_], [mirror.alpha_, mirror.objective_], rtol=1e-5)
    assert_allclose(model.coef_, flips * mirror.coef_, atol=1e-3)


def test_the_automatic_alpha_guards_only_the_allowed_side():
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((300, 1)), rng.standard_normal(300)
    model = sr.SqrtLasso(margin=1, confidence=0.9, n_draws=20000)
    for signs, z in [([0], 1.645), ([1], 1.282), ([-1], 1.282)]:
        alpha = model.set_params(penalty=L1(signs=signs)).fit(X, y).alpha_
        assert_allclose(alpha * np.sqrt(300), z, rtol=0.03)


def test_a_relaxed_fit_is_the_constrained_least_squares_fit_of_its_features():
    X, y = data(80)
    model = sr.SievedLasso(0.02, penalty=L1(signs=SIGNS))
    selected = model.fit(X, y).coef_ != 0
    b = cp.Variable(selected.sum())
    errors = y - X[:, selected] @ b - cp.Variable()
    best = oracles.minimum(cp.sum_squares(errors), [cp.multiply(SIGNS[selected], b) >= 0])
    model.set_params(relax=True).fit(X, y)
    assert_allclose(np.sum((y - model.predict(X)) ** 2), best, rtol=2e-6)


def test_signs_by_name_by_position_and_as_positive():
    X, y = data()
    frame = pd.DataFrame(X[:, :5], columns=list("abcde"))
    expected = sr.RankLasso(0.01, penalty=L1(signs=[0, 1, 0, -1, 0])).fit(frame, y).coef_
    assert expected[1] == expected[3] == 0
    for signs in [{"d": -1, "b": 1}, {3: -1, 1: 1}, pd.Series([-1, 1], ["d", "b"])]:
        assert_allclose(sr.RankLasso(0.01, penalty=L1(signs=signs)).fit(frame, y).coef_, expected)
    penalties = L1(positive=True), L1(signs=np.ones(5)), L1(positive=True, signs={"a": 1})
    first, *others = (sr.RankLasso(penalty=each).fit(frame, y).coef_ for each in penalties)
    assert_allclose(others, [first, first])


def test_a_nonlinear_fit_keeps_the_signs():
    X, y = data()
    penalty = L1(signs=SIGNS[:6])
    result = sr.trimmed_least_squares(
        lambda b: y - X[:, :6] @ b, np.zeros(6), alpha=0.01, penalty=penalty
    )
    assert (SIGNS[:6] * result.x >= 0).all()
    assert result.x[0] > 0 > result.x[1]


@pytest.mark.parametrize(
    ("penalty", "message"),
    [
        (L1(signs=[1, 0]), "signs must .* per feature"),
        (SCAD(signs={0: 2}), r"signs must be 1 \(nonnegative\).*got 2"),
        (MCP(signs={0: np.nan}), "signs must be 1"),
        (ElasticNet(signs={0: "+"}), "signs must"),
        (SparseGroup(oracles.GROUPS, signs={"price": -1}), "signs refers to 'price'"),
        (L1(positive=True, signs={3: -1}), "contradicts the sign -1 of feature 3"),
    ],
)
def test_bad_signs_are_named(penalty, message):
    with pytest.raises(ValueError, match=message):
        sr.RankLasso(0.1, penalty=penalty).fit(*data())


@pytest.mark.parametrize(
    "model", [sr.RankLasso("gcv"), sr.SqrtLasso(0.005), sr.RankLassoCV(alphas=8, cv=3)], ids=repr
)
def test_all_signs_of_minus_one_mirror_a_positive_fit(model):
    X, y = data(30)
    negative = clone(model).set_params(penalty=L1(signs=-np.ones(X.shape[1]))).fit(-X, y)
    positive = clone(model).set_params(penalty=L1(positive=True)).fit(X, y)
    assert_allclose(getattr(negative, "alphas_", 0), getattr(positive, "alphas_", 0), rtol=1e-6)
    assert_allclose(negative.coef_, -positive.coef_, atol=1e-4)
    assert negative.n_iter_ == positive.n_iter_
