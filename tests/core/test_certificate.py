"""The gap is proved or the fit warns, however much of y one feature explains."""

import sys
import warnings

import cvxpy as cp
import numpy as np
import pytest
from cases import name_of, regression
from numpy.testing import assert_allclose
from oracles import CONVEX_PENALTIES, N_FEATURES, QUANTILE, conic_loss, minimum
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

import sklearn_rank as sr

MODELS = {
    "rank": sr.RankLasso(standardize=False),
    "quantile": sr.QuantileLasso(quantile=QUANTILE, standardize=False),
    "sqrt": sr.SqrtLasso(standardize=False),
    "squares": sr.SievedLasso(),
    "logistic": sr.SievedLogisticRegression(),
}
REGRESSORS = [sr.RankLasso, sr.QuantileLasso, sr.SqrtLasso, sr.SievedLasso]


def fit_and_warning(model, X, y):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        return model.fit(X, y), bool(caught)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("name", CONVEX_PENALTIES)
@pytest.mark.parametrize("loss", MODELS)
def test_a_dominant_feature_is_solved_or_warned_of(loss, name):
    """y = x + small, for a huge column x. Then b = 1 + d / size gives a well-scaled problem."""
    rng = np.random.default_rng([list(MODELS).index(loss), list(CONVEX_PENALTIES).index(name)])
    penalty, formula = CONVEX_PENALTIES[name]
    model = clone(MODELS[loss]).set_params(alpha=0.05, penalty=penalty, max_iter=200)
    n, slope = 30, float(loss != "logistic")
    for size in 10 ** (rng.uniform(0, 4, 3) + np.array([0, 4, 8])):
        Z, small = regression(n, N_FEATURES, int(rng.integers(1000)))
        X, offset = Z.copy(), rng.choice([0, 1e6, 20 * size])
        X[:, 0] = size * Z[:, 0] + offset
        y = X[:, 0] + small if slope else (small > np.median(small)).astype(int)
        # These differences are exact where it matters, so the rounding of X and y is in both.
        Z[:, 0], small = (X[:, 0] - offset) / size, y - X[:, 0] if slope else y

        d, shift = cp.Variable(N_FEATURES), cp.Variable()
        base, units = slope * np.eye(N_FEATURES)[0], np.r_[size, np.ones(N_FEATURES - 1)]
        objective = conic_loss(loss, small, (Z @ d + shift)[:, None], np.ones(n))
        objective += 0.05 * formula(base + d / units)
        minimum(objective)
        best = objective.value

        fit, warned = fit_and_warning(model, X, y)
        d.value = (fit.coef_.ravel() - base) * units
        shift.value = np.ravel(fit.intercept_)[0] + d.value[0] * offset / size
        assert warned == (fit.dual_gap_ > 1e-6)
        # The intercept is a difference of two numbers of the offset's size.
        rounding = 2 * np.spacing(offset)
        assert (1 - fit.dual_gap_) * (objective.value - rounding) <= (1 + 1e-7) * best, size
        assert not warned or size > (1e8 if penalty._compile(N_FEATURES).separable else 1e7), size


@pytest.mark.parametrize("n", [100, 2000])
@pytest.mark.parametrize("model_type", REGRESSORS, ids=name_of)
def test_end_times_are_regressed_on_start_times(model_type, n):
    Z, duration = regression(n, 3)
    start = 1.6e9 + np.random.default_rng(0).uniform(0, 3e8, n)
    expected = model_type(0).fit(np.c_[start, Z], duration).coef_
    found = model_type(0).fit(np.c_[start, Z], start + duration).coef_
    assert_allclose(found - [1, 0, 0, 0], expected, atol=2e-3)


@pytest.mark.parametrize("offset", [0, 1e6])
@pytest.mark.parametrize("shape", [(50, 5), (20, 60), (800, 10)])
@pytest.mark.parametrize("model_type", REGRESSORS, ids=name_of)
def test_an_exact_fit_is_exact_to_rounding_and_does_not_warn(model_type, shape, offset):
    X = regression(*shape)[0]
    y = X[:, :3] @ [1.5, -2, 0.7] + offset
    assert_allclose(model_type(0).fit(X, y).predict(X), y, rtol=1e-14, atol=1e-12)


@pytest.mark.parametrize("model_type", REGRESSORS, ids=name_of)
def test_a_gap_below_the_last_digits_of_y_is_not_claimed(model_type):
    X, noise = regression(50, 3)
    with pytest.warns(ConvergenceWarning):
        model = model_type(0).fit(X, 1e12 * X[:, 0] + noise)
    assert_allclose(model.coef_[1:], model_type(0).fit(X, noise).coef_[1:], atol=0.05)


@pytest.mark.parametrize("limit", [2**31, sys.maxsize, np.int32(2**31 - 1)])
@pytest.mark.parametrize("path", [sr.rank_lasso_path, sr.sieved_lasso_path, sr.sparse_lts_path])
def test_a_huge_max_iter_means_no_limit(path, limit):
    X, y = regression()
    assert_allclose(path(X, y, alphas=4, max_iter=limit).coefs, path(X, y, alphas=4).coefs)


@pytest.mark.parametrize(
    ("model", "n", "expected"),
    [
        (sr.RankLasso(), 60, ("AugmentedLagrangian",)),
        (sr.RankLasso(), 3000, ("SmoothedNewton",)),
        (sr.SqrtLasso(solver="ppdna"), 60, ("DualNewton",)),
        (sr.SqrtLasso(100.0), 60, ()),
    ],
)
def test_statistics_name_the_solvers_that_ran(model, n, expected):
    assert model.fit(*regression(n)).solver_stats_["solvers"] == expected
