"""Fits that must not depend on the number of threads, or on rounding errors."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from oracles import CONVEX_PENALTIES, N_FEATURES
from threadpoolctl import threadpool_limits

import sklearn_rank as sr


@pytest.mark.parametrize("model", [sr.RankLasso(0.002), sr.SievedLogisticRegression(0.001)])
def test_threads_do_not_change_a_tall_fit(model):
    X = np.random.default_rng(0).standard_normal((30000, 110))
    y = (X.sum(axis=1) + 10 * np.cos(np.arange(30000))) / 10
    y = y if isinstance(model, sr.RankLasso) else y > 0
    with threadpool_limits(1):
        serial = model.fit(X, y).coef_
    assert_array_equal(model.fit(X, y).coef_, serial)


@pytest.mark.parametrize("solver", ["auto", "alm"])
@pytest.mark.parametrize("name", ["l1", "sparse_group", "slope", "fused"])
@pytest.mark.parametrize("n", [90, 500])
def test_no_coefficient_has_the_size_of_rounding(n, name, solver):
    rng = np.random.default_rng(1)
    X = (rng.random((n, N_FEATURES)) < 0.3).astype(float)
    y = rng.poisson(2 + 4 * X[:, 0]) * 1e-9
    for alpha in (0.3, 0.12):
        model = sr.RankLasso(alpha, penalty=CONVEX_PENALTIES[name][0], solver=solver).fit(X, y)
        assert np.all((model.coef_ == 0) | (np.abs(model.coef_) > 1e-5 * y.std()))
