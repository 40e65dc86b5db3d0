"""Every convex loss with every convex penalty, and agreement with scikit-learn."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from cases import name_of, regression
from numpy.testing import assert_allclose
from oracles import CONVEX_PENALTIES, N_FEATURES, NORMS, QUANTILE, conic_loss, l1_objective, minimum
from peers import l1_logistic_regression
from sklearn import linear_model
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from sklearn_rank import (
    ConstrainedLasso,
    QuantileLasso,
    RankLasso,
    SievedLasso,
    SievedLogisticRegression,
    SparseLTS,
    SqrtLasso,
)
from sklearn_rank.penalties import ElasticNet, Exclusive, Fused

MODELS = {
    "rank": RankLasso(0.06),
    "quantile": QuantileLasso(0.04, quantile=QUANTILE),
    "sqrt": SqrtLasso(0.15),
    "squares": SievedLasso(0.06),
    "logistic": SievedLogisticRegression(0.02),
    "multinomial": SievedLogisticRegression(0.02),
    "constrained": ConstrainedLasso(1.5),
}
TUNING_FREE = [
    RankLasso,
    QuantileLasso,
    SqrtLasso,
    SievedLasso,
    SievedLogisticRegression,
    SparseLTS,
]


def conic_problem(loss, function, X, y, weights, model):
    """Return the optimum, and the function that gives a fit's objective."""
    n_outputs = 3 if loss == "multinomial" else 1
    coef, intercept = cp.Variable((N_FEATURES, n_outputs)), cp.Variable((1, n_outputs))
    prediction = X @ coef + np.full((len(y), 1), model.fit_intercept) @ intercept
    scale = np.sqrt(np.cov(X.T, aweights=weights, ddof=0).diagonal()) if model.standardize else 1
    objective = sum(function(cp.multiply(scale, coef[:, k])) for k in range(n_outputs))
    constraints = []
    if loss == "constrained":
        constraints = [conic_loss("sqrt", y, prediction, weights) <= model.max_rmse]
    else:
        objective = conic_loss(loss, y, prediction, weights) + model.alpha * objective

    def value(fit):
        coef.value = np.atleast_2d(fit.coef_).T
        intercept.value = np.atleast_2d(fit.intercept_)
        allowed = max(1e-6, fit.dual_gap_ * getattr(fit, "max_rmse", 0))
        assert all(each.violation() <= allowed or fit.dual_gap_ >= 1 for each in constraints)
        return objective.value

    return minimum(objective, constraints), value


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
# The grid leaves out the intercept on purpose, which the rank loss warns of.
@pytest.mark.filterwarnings("ignore:The residuals are centred at")
@pytest.mark.parametrize("plain", [True, False], ids=["plain", "weighted-standardised"])
@pytest.mark.parametrize("name", CONVEX_PENALTIES)
@pytest.mark.parametrize("loss", MODELS)
def test_optimum_agrees_with_cvxpy(loss, name, plain):
    X, y = regression(32, N_FEATURES, coef=[2, 1.5, 1])
    X, y = X * np.linspace(0.5, 3, N_FEATURES) + 1, y + 5
    if loss in ("logistic", "multinomial"):
        y = np.argsort(np.argsort(y + np.cos(np.arange(32)))) * (2 + (loss != "logistic")) // 32
    weights = np.ones(32) if plain else np.resize([1.0, 2.5, 0, 4], 32)
    penalty, function = CONVEX_PENALTIES[name]
    model = MODELS[loss].set_params(penalty=penalty, standardize=not plain, fit_intercept=plain)
    best, value = conic_problem(loss, function, X, y, weights, model)

    solvers = {"auto", "ppdna", "alm"}
    if loss not in ("rank", "quantile", "constrained") and penalty._compile(N_FEATURES).separable:
        solvers.add("cd")
    runs = [(solver, True) for solver in sorted(solvers)] + [("auto", False), ("auto", "enhanced")]
    for solver, sieve in runs:
        model.set_params(solver=solver, sieve=sieve).fit(X, y, None if plain else weights)
        assert value(model) == pytest.approx(best, rel=1e-6), (solver, sieve)
        assert model.objective_ == pytest.approx(value(model), rel=1e-9)

    gaps = []
    for solver, max_iter in [("auto", 1), ("ppdna", 2), ("alm", 1), ("alm", 4)]:
        unfinished = clone(model).set_params(solver=solver, sieve=True, max_iter=max_iter)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ConvergenceWarning)
            gaps.append(unfinished.fit(X, y, None if plain else weights).dual_gap_)
        assert bool(caught) == (gaps[-1] > 1e-6)
        assert (1 - gaps[-1]) * value(unfinished) <= (1 + 1e-8) * best, (solver, max_iter)
    assert any(1e-6 < gap < 1 for gap in gaps)


@pytest.mark.parametrize("solver", ["auto", "ppdna", "alm"])
def test_square_root_loss_converges_at_a_zero_residual(solver):
    X, y = regression(30, 100)
    model, b = SqrtLasso(0.01, solver=solver, standardize=False).fit(X, y), cp.Variable(100)
    best = minimum(0.01 * cp.norm1(b), [(X - X.mean(axis=0)) @ b == y - y.mean()])
    assert l1_objective(model, X, y) == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("name", CONVEX_PENALTIES)
@pytest.mark.parametrize("model_type", [RankLasso, SievedLasso], ids=name_of)
def test_sieve_finds_scattered_features_among_many(model_type, name):
    coef = np.zeros(600)
    coef[[0, 1, 2, 299, 300, 598, 599]] = 2
    X, y = regression(60, 600, coef=coef)
    penalty = CONVEX_PENALTIES[name][0]
    params = {k: np.resize(v, 600) for k, v in vars(penalty).items() if isinstance(v, np.ndarray)}
    if "groups" in params:
        params["groups"] = np.arange(600) // 15
    if name == "weighted_group":
        params["weights"] = params["weights"][:40]
    penalty = type(penalty)(**vars(penalty) | params)
    alpha = 0.03 if name in ("oscar", "clustered") else 0.15
    on, off = (model_type(alpha, penalty=penalty, sieve=s).fit(X, y) for s in (True, False))
    assert on.coef_.any()
    assert on.objective_ == pytest.approx(off.objective_, rel=2e-6)
    assert on.solver_stats_["max_working_set"] < off.solver_stats_["max_working_set"] == 600


@pytest.mark.parametrize("shape", [(80, 10), (40, 300)])
@pytest.mark.parametrize("l1_ratio", [1, 0.4])
def test_squares_match_scikit_learn(shape, l1_ratio):
    X, y = regression(*shape)
    peer = linear_model.ElasticNet(0.05, l1_ratio=l1_ratio, tol=1e-12, max_iter=10**5).fit(X, y)
    model = SievedLasso(0.05, penalty=ElasticNet(l1_ratio), tol=1e-10).fit(X, y)
    assert_allclose(model.coef_, peer.coef_, atol=1e-6)
    assert model.intercept_ == pytest.approx(peer.intercept_, abs=1e-6)


@pytest.mark.parametrize("class_weight", [None, "balanced", {"a": 3}])
@pytest.mark.parametrize("n_classes", [2, 3])
def test_classifier_matches_scikit_learn(n_classes, class_weight):
    X, y = regression(90, 6, noise_scale=2)
    labels = np.array(["c", "a", "b"])[np.digitize(y, [-1, 2][: n_classes - 1])]
    model = SievedLogisticRegression(0.02, class_weight=class_weight).fit(X, labels)
    total = len(y) + 2 * np.sum(labels == "a") * isinstance(class_weight, dict)
    peer = l1_logistic_regression(1 / (0.02 * total), tol=1e-10, max_iter=10**5)
    peer.set_params(class_weight=class_weight, random_state=0).fit(X, labels)
    assert_allclose(model.coef_, peer.coef_, atol=1e-5)
    assert_allclose(model.predict_proba(X), peer.predict_proba(X), atol=1e-5)
    assert list(model.predict(X)) == list(peer.predict(X))


@pytest.mark.parametrize("name", NORMS)
@pytest.mark.parametrize("model_type", TUNING_FREE, ids=name_of)
def test_automatic_alpha_works_for_every_norm(model_type, name):
    # A label says less than a response, so the classifier needs more rows to find all three.
    classifies = model_type is SievedLogisticRegression
    X, y = regression(300 if classifies else 150, N_FEATURES, coef=[3, 3, 3])
    y = y > 0 if classifies else y
    model = model_type("auto", penalty=CONVEX_PENALTIES[name][0])
    size = np.abs(
        model.set_params(**{"n_starts": 8} if model_type is SparseLTS else {})
        .fit(X, y)
        .coef_.ravel()
    )
    assert size[:3].min() > 0
    assert np.argmax(size) < 3
    assert size[:3].mean() > 10 * size[3:].mean()


@pytest.mark.parametrize("penalty", [ElasticNet(), Exclusive(np.arange(12) // 3)], ids=name_of)
@pytest.mark.parametrize("model_type", [RankLasso, SqrtLasso, SparseLTS], ids=name_of)
def test_automatic_alpha_names_the_alternative(model_type, penalty):
    with pytest.raises(ValueError, match=r"Give alpha a number.*cross-validated"):
        model_type(penalty=penalty).fit(*regression())


@pytest.mark.parametrize("model_type", [RankLasso, SqrtLasso], ids=name_of)
def test_automatic_alpha_is_the_simulated_quantile(model_type):
    X, y = regression(50, 30)
    X = X * np.geomspace(0.1, 10, 30) + 100
    rng = np.random.default_rng(0)
    if model_type is RankLasso:
        draws = rng.permuted(np.tile(np.arange(-49, 50, 2) / (25 * 49), (20000, 1)), axis=1)
    else:
        draws = rng.standard_normal((20000, 50))
        draws /= np.sqrt(50) * np.linalg.norm(draws, axis=1, keepdims=True)
    for standardize in (True, False):
        model = model_type(n_draws=20000, standardize=standardize).fit(X, y)
        products = draws @ (X - X.mean(axis=0)) / (X.std(axis=0) if standardize else 1)
        expected = 1.1 * np.quantile(np.abs(products).max(axis=1), model.confidence)
        assert model.alpha_ == pytest.approx(expected, rel=0.02)
        general = model_type(n_draws=20000, standardize=standardize, penalty=Fused(0)).fit(X, y)
        assert general.alpha_ == pytest.approx(model.alpha_, rel=1e-5)


def test_automatic_alpha_on_very_many_rows_is_the_normal_quantile():
    X, y = regression(300000, 1)
    alpha = RankLasso().fit(X, y).alpha_
    assert alpha == pytest.approx(1.1 * 1.645 * 2 / np.sqrt(3 * len(y)), rel=0.1)


def test_asymptotic_alpha():
    model = SqrtLasso("asymptotic").fit(*regression(100, 50))
    assert model.alpha_ == pytest.approx(1.1 * 3.2905267 / 10)


def test_automatic_lasso_is_the_square_root_lasso():
    X, y = regression()
    lasso = SievedLasso("auto", standardize=True).fit(X, y)
    assert_allclose(lasso.coef_, SqrtLasso().fit(X, y).coef_, atol=1e-7)


@pytest.mark.parametrize("model_type", [RankLasso, SqrtLasso, SievedLasso], ids=name_of)
def test_relaxing_refits_the_selected_features(model_type):
    X, y = regression(60, 100)
    support = model_type(0.4).fit(X, y).coef_ != 0
    relaxed = model_type(0.4, relax=True).fit(X, y)
    assert not relaxed.coef_[~support].any()
    assert_allclose(relaxed.coef_[support], model_type(0).fit(X[:, support], y).coef_, atol=1e-7)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
def test_a_ridge_lets_the_support_outnumber_the_rows(loss):
    X, y = regression(6, N_FEATURES)
    y = np.argsort(np.argsort(y)) * (2 + (loss != "logistic")) // 6
    model = SievedLogisticRegression(0.01, penalty=ElasticNet(0.1)).fit(X, y)
    best, value = conic_problem(
        loss, lambda b: 0.1 * cp.norm1(b) + 0.45 * cp.sum_squares(b), X, y, np.ones(6), model
    )
    assert np.count_nonzero(model.coef_) > 6 * len(model.coef_)
    assert value(model) == pytest.approx(best, rel=1e-6)
