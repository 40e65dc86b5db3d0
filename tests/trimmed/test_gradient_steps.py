"""The search by proximal gradient steps: on request, and on columns that are mostly 0."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import robust_scale, trimmed_loss
from scipy import sparse
from sklearn.linear_model import Lasso

from sklearn_rank import SievedLasso, SparseLTS, SparseLTSCV, sparse_lts_path
from sklearn_rank._trimmed.search import SubsetSearch
from sklearn_rank.datasets import make_contaminated
from sklearn_rank.penalties import L1

N_OUTLIERS = 20


def mostly_zero(kind):
    """Return 400 rows, of which the first N_OUTLIERS have a wrong response."""
    rng = np.random.default_rng(0)
    if kind == "dummies":
        X = np.eye(60)[rng.integers(60, size=(400, 3))].reshape(400, 180)
    else:
        X = rng.standard_normal((400, 200)) * (rng.random((400, 200)) < 0.04)
    y = 2 * X[:, ::20].sum(axis=1) + rng.standard_normal(400) + 3
    y[:N_OUTLIERS] += 200 * rng.choice([-1, 1], N_OUTLIERS)
    return (1 - X if kind == "mostly one" else X), y


def assert_is_local_optimum(model, X, y, scale):
    """The raw fit keeps its closest rows, and is the lasso on them."""
    kept, errors = model.inlier_mask_, y - model.raw_intercept_ - X @ model.raw_coef_
    assert np.abs(errors[kept]).max() <= np.abs(errors[~kept]).min() * (1 + 1e-6)
    peer = Lasso(model.alpha_, fit_intercept=model.fit_intercept, tol=1e-10, max_iter=10**5)
    peer.fit(X[kept] / scale, y[kept])
    least = np.mean((y - peer.predict(X / scale))[kept] ** 2) / 2
    least += model.alpha_ * np.abs(peer.coef_).sum()
    value = trimmed_loss(errors, kept.sum()) + model.alpha_ * scale @ np.abs(model.raw_coef_)
    assert value == pytest.approx(least, rel=2e-6)
    assert value == pytest.approx(model.objective_, rel=1e-9)


@pytest.mark.parametrize("params", [{}, {"fit_intercept": False}, {"sieve": False}], ids=str)
def test_pgm_ends_at_a_local_optimum_without_concentration_steps(params):
    X, y, _ = make_contaminated(60, 100, random_state=0)
    model = SparseLTS(0.1, solver="pgm", n_starts=10, **params).fit(X, y)
    assert model.solver_stats_["solvers"][0] == "TrimmedDescent"
    assert "Concentration" not in model.solver_stats_["solvers"]
    assert not model.inlier_mask_[:6].any()
    assert_is_local_optimum(model, X, y, robust_scale(X))


def test_pgm_is_within_a_hundredth_of_concentration_steps():
    ratios = []
    for seed in range(3):
        X, y, _ = make_contaminated(100, 1000, random_state=seed)
        pgm, auto = (SparseLTS(0.1, solver=solver).fit(X, y) for solver in ("pgm", "auto"))
        ratios.append(pgm.objective_ / auto.objective_)
    assert np.mean(ratios) <= 1.01


@pytest.mark.parametrize(
    "model", [SparseLTS(), SparseLTS(0), SparseLTS(penalty="scad"), SparseLTSCV(alphas=6)], ids=repr
)
def test_pgm_serves_every_way_to_choose_alpha(model):
    X, y, coef = make_contaminated(80, 15, random_state=0)
    model.set_params(solver="pgm", n_starts=20).fit(X, y)
    assert "TrimmedDescent" in model.solver_stats_["solvers"]
    assert "Concentration" not in model.solver_stats_["solvers"]
    assert model.outliers_[:8].all()
    assert np.linalg.norm(model.coef_ - coef) < 0.6


def test_pgm_path_agrees_with_the_default():
    X, y, _ = make_contaminated(80, 15, random_state=0)
    pgm, auto = (
        sparse_lts_path(X, y, alphas=[0.5, 0.2, 0.1], solver=solver, reweight=False)
        for solver in ("pgm", "auto")
    )
    assert pgm.gaps.max() <= 1e-6
    assert_allclose(pgm.coefs, auto.coefs, atol=1e-3)


def test_only_the_trimmed_models_take_pgm():
    with pytest.raises(ValueError, match="solver"):
        SievedLasso(solver="pgm").fit(*make_contaminated(20, 15, random_state=0)[:2])


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("kind", ["normal", "dummies", "mostly one"])
def test_auto_takes_gradient_steps_on_mostly_constant_columns(kind, fit_intercept):
    X, y = mostly_zero(kind)
    model = SparseLTS(0.1, fit_intercept=fit_intercept, standardize=False, sieve=False, n_starts=8)
    assert "TrimmedDescent" in model.fit(X, y).solver_stats_["solvers"]
    assert not model.inlier_mask_[:N_OUTLIERS].any()
    assert_is_local_optimum(model, X, y, np.ones(X.shape[1]))


@pytest.mark.parametrize("kind", ["normal", "dummies"])
def test_gradient_steps_on_sparse_columns_are_as_good_as_exact_steps(kind, monkeypatch):
    X, y = mostly_zero(kind)
    model = SparseLTS(0.1, n_starts=30).fit(sparse.csr_array(X), y)
    assert "TrimmedDescent" in model.solver_stats_["solvers"]
    assert_is_local_optimum(model, X, y, robust_scale(X))
    monkeypatch.setattr(SubsetSearch, "is_sparse", False)
    exact = SparseLTS(0.1, n_starts=30).fit(X, y)
    assert "TrimmedDescent" not in exact.solver_stats_["solvers"]
    # Different seeds give objectives that are about this far apart.
    assert model.objective_ <= 1.05 * exact.objective_


def test_auto_keeps_to_concentration_steps_on_full_columns():
    X, y, _ = make_contaminated(400, 200, random_state=0)
    model = SparseLTS(0.01, sieve=False, n_starts=2).fit(X, y)
    assert "TrimmedDescent" not in model.solver_stats_["solvers"]


def test_search_on_sparse_columns_can_be_sent_to_another_process():
    X, y = mostly_zero("normal")
    model = SparseLTS(0.1)
    search = model._task(model._check(sparse.csc_array(X), y, None)).search
    assert search.columns.n_dense == 0
    assert_array_equal(
        pickle.loads(pickle.dumps(search)).columns.toarray(), search.columns.toarray()
    )


@pytest.mark.parametrize(
    ("penalty", "chosen"),
    [
        (L1(), 0),
        (L1(np.repeat([2, 1, 3], 40)), 1),
        (L1(signs=np.full(120, -1)), 1),
    ],
    ids=["equal", "weights", "signs"],
)
def test_gradient_steps_choose_the_cheapest_copy_of_a_column(penalty, chosen):
    X, y, _ = make_contaminated(80, 40, random_state=0)
    copies = np.c_[X, -X, 3 * X]
    model = SparseLTS(0.2, penalty=penalty, solver="pgm", n_starts=20).fit(copies, y)
    assert np.flatnonzero(model.raw_coef_[::40]).tolist() == [chosen]


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("kind", ["normal", "mostly one"])
def test_fits_and_leverages_on_sparse_columns(kind, fit_intercept):
    """The fit starts with gradient steps, and the leverages skip the zeros. One column is full."""
    X, y = mostly_zero(kind)
    X = np.c_[X, np.sin(np.arange(400))]
    model = SparseLTS(fit_intercept=fit_intercept, standardize=False)
    search = model._task(model._check(X, y, None)).search
    fit, A, rows = search.subset_fit(0.002), search.Xt.T, np.arange(400) >= N_OUTLIERS
    coef, intercept = np.zeros(X.shape[1]), 0.0
    for changed in [[], np.arange(100, 130)]:
        rows[changed] = False
        coef, intercept, errors = fit.solve(rows, 0.002, coef, intercept, 1e-12, 100)
        assert fit.prefers_gradient()
        assert np.count_nonzero(coef) > 70
        assert_allclose(errors, search.response - intercept - A @ coef, atol=1e-9)
        correlation = errors[rows] @ A[rows] / rows.sum()
        assert_allclose(correlation[coef != 0], 0.002 * np.sign(coef[coef != 0]), rtol=1e-6)
        assert np.abs(correlation).max() <= 0.002 * (1 + 1e-6)
        used = np.c_[np.ones((400, int(fit_intercept))), A[:, coef != 0]]
        leverages = np.sum((used @ np.linalg.pinv(used[rows])) ** 2, axis=1)
        assert_allclose(fit.leverages(), leverages, rtol=1e-6, atol=1e-12)
