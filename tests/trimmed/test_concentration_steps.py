"""The compiled steps of the trimmed search, against plain formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import trimmed_loss
from sklearn.linear_model import Lasso

from sklearn_rank._core.columns import Columns
from sklearn_rank._core.trimmed.linear import Concentration
from sklearn_rank._core.trimmed.subset import SubsetFit
from sklearn_rank._data.design import Design
from sklearn_rank._data.sources import DenseSource
from sklearn_rank._utils.statistics import Rows
from sklearn_rank.datasets import make_contaminated
from sklearn_rank.penalties import L1, Fused

ALPHA = 0.1


def subset_fit(X, y, penalty, copy_design=True, only_gradient=False):
    n, p = X.shape
    design = Design(DenseSource(X), Rows(n), np.zeros(p), np.ones(p), np.ones(p))
    columns = Columns(X.T.copy()) if copy_design else None
    return SubsetFit(design, columns, y, True, penalty._compile(p), ALPHA, True, only_gradient)


def descend(X, y, penalty, only_gradient, max_steps, max_swaps, max_pairs=1):
    """Return the objective that is reported, and the point, after a start from 0."""
    batch = Concentration(
        subset_fit(X, y, penalty, only_gradient=only_gradient),
        90,
        1e-10,
        max_steps,
        max_swaps,
        max_pairs,
        1,
    )
    batch.run_point(np.zeros(X.shape[1]), 0.0)
    return batch.results()[0][:3]


@pytest.mark.parametrize(
    ("penalty", "only_gradient", "formula"),
    [
        (L1(), False, lambda b: np.abs(b).sum()),
        (L1(), True, lambda b: np.abs(b).sum()),
        (Fused(0.5), False, lambda b: np.abs(b).sum() + 0.5 * np.abs(np.diff(b)).sum()),
    ],
    ids=["concentration", "proximal gradient", "coupled penalty"],
)
def test_every_step_and_swap_lowers_the_objective(penalty, only_gradient, formula):
    X, y, _ = make_contaminated(120, 150, random_state=0)
    history = []
    for limits in [*((k, 0) for k in range(12)), *((200, k) for k in range(4))]:
        reported, coef, intercept = descend(X, y, penalty, only_gradient, *limits)
        history.append(trimmed_loss(y - intercept - X @ coef, 90) + ALPHA * formula(coef))
        assert reported == pytest.approx(history[-1], rel=1e-12)
    changes = np.diff(history)
    assert np.all(changes <= 1e-12)
    assert np.all(changes[:2] < -1e-4)
    assert history[-1] < history[-4] - 1e-6


@pytest.mark.parametrize("only_gradient", [False, True])
def test_swaps_of_many_pairs_lower_the_objective(only_gradient):
    rng = np.random.default_rng(0)
    X = np.eye(15)[rng.integers(15, size=120)] * 10
    limits, totals = [(0, 4), (1, 4), (200, 4)], np.zeros(3)
    for y in rng.standard_normal((10, 120)):
        for k, limit in enumerate(limits):
            reported, coef, intercept = descend(X, y, L1(), only_gradient, 200, *limit)
            value = trimmed_loss(y - intercept - X @ coef, 90) + ALPHA * np.abs(coef).sum()
            assert reported == pytest.approx(value, rel=1e-12)
            totals[k] += value
    assert totals[0] > totals[1] > totals[2]


@pytest.mark.parametrize("copy_design", [True, False])
def test_updated_gram_matrix_gives_the_fresh_fit(copy_design):
    """Rows change by ones and by dozens, and a leverage point comes and goes."""
    X, y, _ = make_contaminated(80, 120, random_state=0)
    X[0] *= 1e7
    fit = subset_fit(X, y, L1(), copy_design)
    rows, coef, intercept = np.arange(80) >= 20, np.zeros(120), 0.0
    for changed in [[], [30], [10, 31], np.arange(40, 55), [0], [0], [41]]:
        rows[changed] ^= True
        coef, intercept, errors = fit.solve(rows, ALPHA, coef, intercept, 1e-12, 100)
        if rows[0]:
            continue
        peer = Lasso(ALPHA, tol=1e-13, max_iter=10**5).fit(X[rows], y[rows])
        assert_allclose(coef, peer.coef_, atol=1e-7)
        assert_allclose(errors[1:], (y - peer.predict(X))[1:], atol=1e-6)
        used = np.c_[np.ones(80), X[:, coef != 0]]
        leverages = np.sum((used @ np.linalg.pinv(used[rows])) ** 2, axis=1)
        assert_allclose(fit.leverages(), leverages, rtol=1e-6)
