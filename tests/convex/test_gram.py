"""Tall data under the squared and square-root losses, which are solved on the Gram matrix."""

import cvxpy as cp
import numpy as np
import oracles
import pytest
from cases import regression
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import clone
from sklearn.linear_model import Lasso, LinearRegression
from sklearn.model_selection import cross_val_score

import sklearn_rank as sr
from sklearn_rank._convex import gram
from sklearn_rank._convex.gram import GramProblem
from sklearn_rank._data.sources import DenseSource, SparseSource

BOTH = pytest.mark.parametrize("model_type", [sr.SievedLasso, sr.SqrtLasso])
CONTAINERS = {
    "C": np.ascontiguousarray,
    "F": np.asfortranarray,
    "float32": lambda X: X.astype(np.float32),
    "reversed": lambda X: X[::-1, ::-1].copy()[::-1, ::-1],
    "sparse": sparse.csr_array,
}


def table(n=600, p=12, seed=0, noise=1.0):
    """Four numbers, of which two are correlated, and a full set of dummies, some of them rare."""
    rng = np.random.default_rng(seed)
    numbers = rng.standard_normal((n, 4)).astype(np.float32)
    numbers[:, 1] += 3 * numbers[:, 0] + 5
    odds = np.geomspace(1, 0.02, p - 4)
    X = np.hstack([numbers, np.eye(p - 4)[rng.choice(p - 4, n, p=odds / odds.sum())]])
    return X, X @ np.resize([2, -1, 0, 0.5, 3], p) + noise * rng.standard_normal(n)


@pytest.fixture
def solves(monkeypatch):
    """Record where each solve ends. The Gram matrix is used whatever it costs."""
    record, solve, on_rows = [], GramProblem.solve, GramProblem._solve_on_rows

    def recorded_solve(*arguments, **options):
        record.append("root")
        return solve(*arguments, **options)

    def recorded_on_rows(*arguments):
        record[-1] = "rows"
        return on_rows(*arguments)

    monkeypatch.setattr(GramProblem, "solve", recorded_solve)
    monkeypatch.setattr(GramProblem, "_solve_on_rows", recorded_on_rows)
    monkeypatch.setattr(gram, "_PASSES_OF_A_FIT", np.inf)
    monkeypatch.setattr(gram, "_PASSES_OF_A_PATH", np.inf)
    return record


@pytest.fixture
def rows_summed(monkeypatch):
    counts, gram = [], DenseSource.gram

    def counted(self, weights, *arguments):
        counts.append(np.count_nonzero(weights))
        return gram(self, weights, *arguments)

    monkeypatch.setattr(DenseSource, "gram", counted)
    return counts


def on_rows(model, X, y, **params):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(gram, "_LEAST_ROWS", np.inf)
        return clone(model).fit(X, y, **params)


@pytest.mark.parametrize("container", CONTAINERS.values(), ids=CONTAINERS)
def test_gram_matrix_and_count_sketch_of_each_source(container):
    X, _ = table(18000, 60)
    X[:, 5:9] = 7 - 2 * X[:, 5:9]
    weights = np.random.default_rng(0).integers(3, size=len(X)) / 3
    source = (SparseSource if container is sparse.csr_array else DenseSource)(container(X))
    centre = X.mean(axis=0)
    Z = np.column_stack([X - centre, np.ones(len(X))])
    gram = source.gram(weights, centre, X.std(axis=0))
    assert_allclose(gram, Z.T * weights @ Z, rtol=1e-11, atol=1e-8)

    sketch = np.zeros((11, 60))
    positions = np.arange(len(X), dtype=np.intp) % 11
    np.add.at(sketch, positions, weights[:, None] * (X - centre))
    assert_allclose(source.count_sketch(weights, positions, centre, 11), sketch, atol=1e-8)

    coefs, rows = np.eye(60)[[2, 7]] + np.eye(60)[4], np.array([5, 3, 3, 17999])
    assert_allclose(source.predict(coefs, rows), X[rows] @ coefs.T)


@pytest.mark.parametrize("name", oracles.CONVEX_PENALTIES)
def test_every_penalty_reaches_the_conic_optimum(solves, name):
    X, y = table(500, oracles.N_FEATURES)
    penalty, formula = oracles.CONVEX_PENALTIES[name]
    # Householder's factor shortens the oracle's problem without forming a Gram matrix.
    R = np.linalg.qr(np.column_stack([X - X.mean(axis=0), y - y.mean()]), "r") / np.sqrt(len(y))
    for model_type, loss in [(sr.SqrtLasso, cp.norm), (sr.SievedLasso, cp.sum_squares)]:
        b, factor = cp.Variable(X.shape[1]), 1 if loss is cp.norm else 0.5
        best = oracles.minimum(factor * loss(R[:, -1] - R[:, :-1] @ b) + 0.02 * formula(b))
        model = model_type(0.02, penalty=penalty, standardize=False).fit(X, y)
        b.value = model.coef_
        value = oracles.LOSSES[model_type.__name__](y - model.predict(X)) + 0.02 * formula(b).value
        assert_allclose([value, model.objective_], best, rtol=1e-6)
    assert solves == ["root", "root"]


@pytest.mark.parametrize("container", CONTAINERS.values(), ids=CONTAINERS)
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_weighted_fit_is_scikit_learns(solves, container, fit_intercept):
    X, y = table(900)
    weights = np.random.default_rng(1).integers(5, size=len(y))
    peer = Lasso(0.02, fit_intercept=fit_intercept, tol=1e-12, max_iter=10**6).fit(X, y, weights)
    model = sr.SievedLasso(0.02, fit_intercept=fit_intercept).fit(container(X), y, weights)
    assert solves == ["root"]
    assert_allclose(model.predict(X), peer.predict(X), atol=1e-5)
    assert_allclose(model.scale_, on_rows(model, X, y, sample_weight=weights).scale_, rtol=1e-5)


@BOTH
@pytest.mark.parametrize("container", [np.asarray, sparse.csc_array])
@pytest.mark.parametrize("p", [12, 70])
def test_offsets_units_constants_and_duplicates(solves, model_type, container, p):
    X, y = table(p=p)
    model = model_type(0.01, standardize=True)
    expected = on_rows(model, X, y).predict(X)
    moved = (X + 1e6 * (np.arange(p) % 2)) * np.geomspace(1e-8, 1e8, p)
    moved = np.column_stack([np.full(len(y), 0.1), moved, moved[:, :2]])
    model.fit(container(moved), y + 1e6)
    assert solves == ["root"]
    assert model.coef_[0] == 0
    assert_allclose(model.predict(moved) - 1e6, expected, atol=1e-5)
    assert not model.fit(container(moved), np.full(len(y), 0.3)).coef_.any()


@BOTH
@pytest.mark.parametrize("noise", [1, 1e-2, 1e-3, 1e-5, 1e-7])
def test_reported_gap_holds_on_the_rows_however_close_the_fit(solves, model_type, noise):
    X, y = table(noise=noise)
    model = model_type(1e-3 * noise).fit(X, y)
    best = oracles.l1_objective(on_rows(clone(model).set_params(tol=1e-8), X, y), X, y)
    assert oracles.l1_objective(model, X, y) <= best * (1 + model.dual_gap_ + 1e-8)
    assert_allclose(model.objective_, best, rtol=1e-6)
    if noise != 1e-2:
        assert solves == ["root" if noise == 1 else "rows"]


@BOTH
def test_exact_fit(solves, model_type):
    X, y = table(noise=0)
    model = model_type(0.0).fit(X, y)
    assert solves == ["rows"]
    assert np.std(model.predict(X) - y) <= 1e-14 * y.std()


def test_unpenalised_columns_that_are_nearly_dependent_go_to_the_rows(solves):
    X, y = table()
    X = X[:, :-1]
    assert_allclose(sr.SievedLasso(0.0).fit(X, y).coef_, LinearRegression().fit(X, y).coef_, 1e-6)
    assert solves == ["root"]
    # The Gram matrix can hardly tell these two columns apart, but y depends on their difference.
    hidden = np.random.default_rng(5).standard_normal(len(y))
    X[:, 2], y = X[:, 0] + 1e-6 * hidden, y + hidden
    Z = np.column_stack([X, np.ones(len(y))])
    best = np.linalg.lstsq(Z, y, rcond=None)[1][0] / (2 * len(y))
    assert_allclose(sr.SievedLasso(0.0).fit(X, y).objective_, best, rtol=1e-6)
    assert solves[-1] == "rows"


@pytest.mark.parametrize(
    "model",
    [
        sr.SqrtLasso(penalty="scad"),
        sr.SqrtLasso(relax=True),
        sr.SievedLasso("auto", penalty="mcp"),
        sr.ConstrainedLasso(1.2),
        sr.ConstrainedLasso("auto", relax=True),
    ],
    ids=repr,
)
def test_later_stages_equal_those_on_the_rows(solves, model):
    X, y = table()
    fitted, expected = clone(model).fit(X, y), on_rows(model, X, y)
    assert "root" in solves
    assert_allclose(fitted.predict(X), expected.predict(X), atol=1e-4)
    assert_allclose(
        [fitted.objective_, fitted.scale_], [expected.objective_, expected.scale_], 1e-4
    )


@BOTH
def test_warm_start_on_other_data(solves, model_type):
    model = model_type(0.05, warm_start=True)
    for n, seed in [(600, 0), (600, 1), (13, 2), (700, 3)]:
        X, y = table(n, seed=seed)
        assert_allclose(model.fit(X, y).objective_, on_rows(model, X, y).objective_, rtol=1e-6)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("p", [12, 70])
def test_folds_score_as_on_the_rows(solves, weighted, p):
    X, y = table(1000, p)
    params = {"sample_weight": np.random.default_rng(0).uniform(1, 3, 1000)} if weighted else {}
    model = sr.SievedLassoCV(alphas=[0.3, 0.1, 0.01, 1e-3, 1e-4]).fit(X, y, **params)
    assert set(solves) == {"root"}
    assert_allclose(model.cv_scores_, on_rows(model, X, y, **params).cv_scores_, rtol=1e-4)


def test_fold_that_lacks_an_outlier_or_a_rare_dummy():
    X, y = table(1000)
    X[0, 3], X[:, 11] = 1e9, np.arange(1000) == 500
    mse = "neg_mean_absolute_error"
    model = sr.SievedLassoCV(alphas=[0.01], standardize=True, scoring=mse).fit(X, y)
    expected = cross_val_score(sr.SievedLasso(0.01, standardize=True), X, y, scoring=mse)
    assert_allclose(model.cv_scores_[0], expected, rtol=1e-4)


def test_passes_over_a_sparse_matrix():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((3000, 500)) * (rng.random((3000, 500)) < np.linspace(0, 1, 500))
    source, vector, origin = SparseSource(sparse.csc_array(X)), rng.random(3000), X[0]
    expected = [vector @ (X - origin), vector @ (X - origin) ** 2]
    assert_allclose(source.moments(vector, origin), expected, atol=1e-9)
    assert_allclose(source.rmatvec(vector, origin, False), expected[0], atol=1e-9)


def test_wider_table_is_compressed_only_for_a_path(rows_summed):
    X, y = regression(1300, 120)
    single = sr.SievedLasso(0.01).fit(X, y)
    assert not rows_summed
    path = sr.sieved_lasso_path(X, y, alphas=[0.1, 0.01])
    assert rows_summed == [1300]
    assert_allclose(X @ path.coefs[:, 1] + path.intercepts[1], single.predict(X), atol=5e-3)
