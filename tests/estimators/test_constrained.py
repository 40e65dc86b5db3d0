"""What is particular to ConstrainedLasso."""

import numpy as np
import pytest
from cases import regression
from numpy.testing import assert_allclose
from scipy.optimize import linprog
from sklearn.linear_model import LinearRegression

from sklearn_rank import ConstrainedLasso, SqrtLasso
from sklearn_rank.penalties import L1


def rmse(model, X, y):
    return np.sqrt(np.mean((y - model.predict(X)) ** 2))


def test_basis_pursuit_agrees_with_highs():
    X, y = regression(30, 200)
    model = ConstrainedLasso(0, fit_intercept=False).fit(X, y)
    best = linprog(np.ones(400), A_eq=np.hstack([X, -X]), b_eq=y).fun
    assert np.abs(model.coef_).sum() == pytest.approx(best, rel=1e-6)
    assert rmse(model, X, y) < 1e-8


def test_unreachable_bound_reports_the_least_error():
    X, y = regression(100, 5)
    least = rmse(LinearRegression().fit(X, y), X, y)
    with pytest.raises(ValueError, match="cannot be reached") as error:
        ConstrainedLasso(0.9 * least).fit(X, y)
    assert float(str(error.value).split()[-1].rstrip(".")) == pytest.approx(least, rel=1e-6)
    assert rmse(ConstrainedLasso(1.0001 * least).fit(X, y), X, y) == pytest.approx(1.0001 * least)


def test_loose_bound_gives_zeros():
    X, y = regression()
    model = ConstrainedLasso(1.01 * y.std()).fit(X, y)
    assert not model.coef_.any()
    assert model.alpha_ == np.inf


@pytest.mark.parametrize("weights", [None, [0, 1, 1, 1, 1]])
@pytest.mark.parametrize("factor", [1 - 1e-9, 1, 1 + 1e-9])
def test_bound_at_the_error_of_the_empty_fit_gives_zeros_without_a_warning(factor, weights):
    X, y = regression(20, 5)
    free = LinearRegression().fit(X[:, :1] * (weights is not None), y)
    model = ConstrainedLasso(factor * rmse(free, X[:, :1], y), penalty=L1(weights)).fit(X, y)
    assert_allclose(model.coef_, [free.coef_[0], 0, 0, 0, 0], rtol=1e-6)
    assert model.objective_ == 0


def test_pure_noise_gives_zeros_without_a_warning():
    noise = (regression(20, 5, seed, coef=[0], noise="normal") for seed in range(10))
    assert sum(ConstrainedLasso().fit(X, y + 5).coef_.any() for X, y in noise) <= 2


def test_default_bound_is_the_noise_level():
    X, y = regression(200, 500, noise="normal")
    model = ConstrainedLasso().fit(X, y)
    assert model.max_rmse_ == pytest.approx(0.5, rel=0.15)
    assert rmse(model, X, y) == pytest.approx(model.max_rmse_)
    twin = SqrtLasso(model.alpha_, standardize=False).fit(X, y)
    assert_allclose(model.coef_, twin.coef_, atol=1e-4)


def test_nonconvex_penalty_is_refused():
    with pytest.raises(ValueError, match="convex"):
        ConstrainedLasso(penalty="scad").fit(*regression())
