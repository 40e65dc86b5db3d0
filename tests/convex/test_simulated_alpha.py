"""The simulated alpha on tall data, and under weights."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from threadpoolctl import threadpool_limits

import sklearn_rank as sr
from sklearn_rank.penalties import L1, SparseGroup

N_ROWS = 2500


def columns(kind, rng):
    if kind == "single rows":
        return np.eye(N_ROWS)[:, rng.choice(N_ROWS, 60, replace=False)]
    if kind == "three rows":
        return np.eye(N_ROWS // 3 + 1)[rng.permutation(N_ROWS) // 3, :60]
    if kind == "periodic":
        return np.eye(64)[np.arange(N_ROWS) % 64, :60]
    return rng.standard_normal((N_ROWS, 60)) + 2 * rng.standard_normal((N_ROWS, 1)) + 3


def null_products(model_type, X, weights, rng, count=2000):
    """Simulate X'u from the definitions of the losses, on standardised columns."""
    total, noise = weights.sum(), rng.standard_normal((count, len(X)))
    X = X - weights @ X / total
    X /= np.sqrt(weights @ X**2 / total)
    if model_type is sr.SqrtLasso:
        return noise * weights @ X / np.sqrt(total * noise**2 @ weights)[:, None]
    if model_type is sr.QuantileLasso:
        return np.sign(noise) * weights @ X / (2 * total)
    order, gradient = np.argsort(noise), np.empty_like(noise)
    below_less_above = 2 * np.cumsum(weights[order], axis=1) - weights[order] - total
    np.put_along_axis(gradient, order, below_less_above, axis=1)
    return 2 * gradient * weights @ X / (total * (total - 1))


@pytest.mark.parametrize(
    ("model_type", "kind", "weighted"),
    [
        (sr.RankLasso, "single rows", False),
        (sr.RankLasso, "three rows", False),
        (sr.RankLasso, "periodic", False),
        (sr.RankLasso, "correlated", True),
        (sr.SqrtLasso, "three rows", True),
        (sr.SqrtLasso, "correlated", False),
    ],
)
def test_alpha_on_many_rows_is_that_of_the_exact_distribution(model_type, kind, weighted):
    rng = np.random.default_rng(0)
    X, y = columns(kind, rng), rng.standard_normal(N_ROWS)
    weights = rng.integers(1, 6, N_ROWS) ** (2.0 * weighted)
    products = null_products(model_type, X, weights, rng)
    groups = SparseGroup(np.arange(60) // 20, l1_ratio=0)
    for penalty, norms in [
        ("l1", np.abs(products).max(axis=1)),
        (groups, np.sqrt((products**2).reshape(-1, 3, 20).mean(axis=2)).max(axis=1)),
    ]:
        model = model_type(penalty=penalty, margin=1, confidence=0.9, n_draws=2000)
        # Each side has a simulation error of up to 1.3%.
        assert_allclose(model.fit(X, y, weights).alpha_, np.quantile(norms, 0.9), rtol=0.04)


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize(("quantile", "density"), [(0.5, 0.5), (0.1, 0.5), (0.1, 0.003)])
def test_quantile_alpha_on_many_rows_is_that_of_the_exact_distribution(
    quantile, density, fit_intercept
):
    """A rare dummy's sum is skewed at a tail quantile, and the sketch must keep that."""
    rng = np.random.default_rng(0)
    X = 1.0 * (rng.random((6000, 20)) < density)
    scores = quantile - (rng.random((2000, 6000), dtype=np.float32) < quantile)
    norms = np.abs(scores @ ((X - fit_intercept * X.mean(axis=0)) / X.std(axis=0))).max(axis=1)
    model = sr.QuantileLasso(quantile=quantile, margin=1, confidence=0.9, n_draws=2000)
    model.set_params(fit_intercept=fit_intercept).fit(X, rng.standard_normal(6000))
    assert_allclose(model.alpha_, np.quantile(norms, 0.9) / 6000, rtol=0.06)


@pytest.mark.parametrize("model", [sr.RankLasso(), sr.SqrtLasso()], ids=repr)
def test_alpha_on_many_rows_ignores_the_form_of_the_columns(model):
    rng = np.random.default_rng(0)
    X = np.hstack([columns(kind, rng)[:, :5] for kind in ("correlated", "three rows")])
    y = rng.standard_normal(N_ROWS)
    alpha = model.fit(X, y).alpha_
    for other in [X[:, ::-1], np.hstack([X, X]), 1e6 - 100 * X, sparse.csr_array(X)]:
        assert_allclose(model.fit(other, y).alpha_, alpha, rtol=1e-5)
    weights = np.arange(N_ROWS + 50) >= 50
    padded = np.vstack([np.full((50, 10), 9.0), X]), np.append(np.zeros(50), y), 1000 * weights
    # The rank loss divides by S (S - 1) for a total weight S.
    assert_allclose(model.fit(*padded).alpha_, alpha, rtol=2 / N_ROWS)


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("kind", ["balanced", "by row", "by column", "within the rare class"])
def test_weighted_logistic_alpha_keeps_noise_out(kind, n_classes):
    n_selecting = 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        X = rng.standard_normal((200, 20))
        y = rng.permutation(np.minimum(np.arange(200) // 15, n_classes - 1))
        weights = {
            "balanced": None,
            "by row": rng.lognormal(size=200),
            "by column": np.sum(X[:, :2] ** 2, axis=1),
            "within the rare class": np.where(y == 0, rng.lognormal(1, 1, 200), 1),
        }[kind]
        class_weight = "balanced" if kind in ("balanced", "by row") else None
        model = sr.SievedLogisticRegression("auto", class_weight=class_weight, n_draws=200)
        n_selecting += model.fit(X, y, weights).coef_.any()
    assert n_selecting <= 0.15 * 40


def test_weighted_logistic_alpha_lets_a_signal_in():
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((400, 100)), np.arange(400) < 20
    X[y, 7] += 1.5
    model = sr.SievedLogisticRegression("auto", class_weight="balanced").fit(X, y)
    assert np.flatnonzero(model.coef_).tolist() == [7]


def test_memory_of_the_draws_does_not_grow_with_the_threads():
    rng = np.random.default_rng(0)
    X, y, peaks = rng.standard_normal((100_000, 2)), rng.integers(2, size=100_000), []
    for n_threads in (2, 16):
        with threadpool_limits(n_threads):
            tracemalloc.start()
            sr.SievedLogisticRegression("auto").fit(X, y)
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


@pytest.mark.parametrize("alpha", ["auto", "bootstrap"])
@pytest.mark.parametrize("quantile", [1e-6, 0.995, 0.999])
def test_quantile_beyond_the_rows_warns_and_keeps_noise_out(quantile, alpha):
    n_selecting = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        X, y = rng.standard_normal((80, 20)), rng.standard_normal(80)
        with pytest.warns(UserWarning, match="beyond the reach of 80 rows"):
            n_selecting += sr.QuantileLasso(alpha, quantile=quantile).fit(X, y).coef_.any()
    assert n_selecting <= 3


def test_paths_and_searches_warn_of_such_a_quantile_too():
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((20, 2)), rng.standard_normal(20)
    sr.QuantileLasso(quantile=0.95).fit(X, y)
    with pytest.warns(UserWarning, match="it takes 100"):
        sr.quantile_lasso_path(X, y, quantile=0.99)
    with pytest.warns(UserWarning, match="it takes 100"):
        sr.QuantileLassoCV(quantile=0.01, alphas=4).fit(X, y)


@pytest.mark.parametrize(
    ("params", "units", "shift", "weights"),
    [
        ({"penalty": L1(np.full(20, 0.05))}, 1, 0, None),
        ({"penalty": L1([0, np.inf] + [30] * 18)}, 1, 0, None),
        ({"standardize": False}, 100, 0, None),
        ({"standardize": False}, 0.01, 0, None),
        ({"standardize": False}, np.geomspace(1, 100, 20), 0, None),
        ({"fit_intercept": False}, 1, 5, None),
        ({}, 1, 0, np.geomspace(1, 1000, 200)),
    ],
)
def test_asymptotic_alpha_is_a_close_bound_on_the_simulated_one(params, units, shift, weights):
    rng = np.random.default_rng(0)
    X, y = units * rng.normal(shift, size=(200, 20)), rng.normal(size=200)
    bound, simulated = (
        sr.SqrtLasso(alpha, n_draws=2000, **params).fit(X, y, weights).alpha_
        for alpha in ("asymptotic", "auto")
    )
    assert simulated < bound < 1.6 * simulated


def wide_columns(kind, rng, n_rows=520, n_columns=600):
    if kind == "rare":
        return 1.0 * (rng.random((n_rows, n_columns)) < 0.01) + np.eye(n_rows, n_columns)
    if kind == "periodic":
        return np.tile(np.eye(128)[np.arange(n_rows) % 128], 5)
    return rng.standard_normal((n_rows, n_columns)) + 3


@pytest.mark.parametrize(
    ("model_type", "kind", "weighted"),
    [
        (sr.RankLasso, "normal", False),
        (sr.RankLasso, "rare", True),
        (sr.RankLasso, "periodic", False),
        (sr.SqrtLasso, "normal", True),
        (sr.QuantileLasso, "rare", False),
    ],
)
def test_alpha_on_wide_data_is_unbiased(model_type, kind, weighted):
    rng = np.random.default_rng(0)
    X = wide_columns(kind, rng)
    y, weights = rng.standard_normal(len(X)), rng.integers(1, 4, len(X)) ** (1.0 * weighted)
    norms = np.abs(null_products(model_type, X, weights, rng, 6000)).max(axis=1)
    model = model_type(margin=1, confidence=0.9)
    alphas = [model.set_params(random_state=seed).fit(X, y, weights).alpha_ for seed in range(12)]
    # Each side has a simulation error of about 0.3%.
    assert_allclose(np.mean(alphas), np.quantile(norms, 0.9), rtol=0.01)


@pytest.mark.parametrize("alpha", ["auto", "bootstrap"])
@pytest.mark.parametrize("penalty", ["l1", "slope"])
def test_alpha_on_wide_data_ignores_the_form_of_the_matrix(alpha, penalty):
    rng = np.random.default_rng(0)
    X = wide_columns("rare", rng, n_columns=1100)
    y, model = rng.standard_normal(len(X)), sr.RankLasso(alpha, penalty=penalty, n_draws=50)
    expected = model.fit(X, y).alpha_
    for other in [np.asfortranarray(X), X.astype(np.int8), 1e6 - 100 * X, sparse.csr_array(X)]:
        assert_allclose(model.fit(other, y).alpha_, expected, rtol=1e-5)
    weights = np.arange(len(X) + 5) >= 5
    padded = np.vstack([np.full((5, 1100), 9.0), X]), np.append(np.zeros(5), y), weights
    assert_allclose(model.fit(*padded).alpha_, expected, rtol=1e-5)
