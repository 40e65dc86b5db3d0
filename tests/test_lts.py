"""Least trimmed squares, linear and not."""

from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest
from cases import real_data, regression
from numpy.testing import assert_allclose
from oracles import CONVEX_PENALTIES, N_FEATURES, minimum, robust_scale, trimmed_loss
from scipy.stats import norm
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso, LinearRegression

from sklearn_rank import SparseLTS, SparseLTSCV, sparse_lts_path, trimmed_least_squares
from sklearn_rank.datasets import make_contaminated


@pytest.mark.parametrize(
    ("package", "name", "h", "squares"),
    [
        ("datasets", "stackloss", 13, 2.9323912),
        ("robustbase", "hbk", 40, 2.9473024),
        ("robustbase", "starsCYG", 25, 0.83689285),
        ("robustbase", "wood", 13, 1.1679124e-4),
        ("robustbase", "salinity", 16, 0.6980104),
    ],
)
def test_published_optima(package, name, h, squares):
    X, y = real_data(package, name)
    model = SparseLTS(0, support_fraction=h / len(y), reweight=False).fit(X, y)
    assert model.inlier_mask_.sum() == h
    assert 2 * h * trimmed_loss(y - model.predict(X), h) == pytest.approx(squares, rel=1e-7)


def test_coleman_optimum_is_below_the_published_one():
    X, y = real_data("robustbase", "coleman")
    subsets = np.array(list(combinations(range(20), 13)))
    bases = np.linalg.qr(np.c_[np.ones(20), X][subsets])[0]
    fits = np.einsum("sij,sj->si", bases, np.einsum("sij,si->sj", bases, y[subsets]))
    best, second = np.sort(np.sum((y[subsets] - fits) ** 2, axis=1))[:2]
    assert second == pytest.approx(0.97207931)
    model = SparseLTS(0, support_fraction=0.65, reweight=False).fit(X, y)
    assert 26 * trimmed_loss(y - model.predict(X), 13) == pytest.approx(best)


def test_classic_outliers_are_flagged_by_default():
    X, y = real_data("robustbase", "hbk")
    assert np.flatnonzero(SparseLTS().fit(X, y).outliers_).tolist() == list(range(10))
    X, y = real_data("robustbase", "starsCYG")
    flagged = SparseLTS().fit(X, y).outliers_
    assert flagged[[10, 19, 29, 33]].all()
    assert flagged.sum() <= 6


@pytest.mark.parametrize("alpha", [0, 0.1])
@pytest.mark.parametrize("seed", range(4))
def test_global_optimum_by_exhaustive_search(seed, alpha):
    X, y = regression(12, 4, seed, noise="cauchy")
    scaled = X / robust_scale(X)
    values = []
    for rows in map(list, combinations(range(12), 9)):
        peer = Lasso(alpha, tol=1e-12, max_iter=10**5) if alpha else LinearRegression()
        errors = y[rows] - peer.fit(scaled[rows], y[rows]).predict(scaled[rows])
        values.append(np.mean(errors**2) / 2 + alpha * np.abs(peer.coef_).sum())
    model = SparseLTS(alpha, reweight=False).fit(X, y)
    value = trimmed_loss(y - model.predict(X), 9) + alpha * robust_scale(X) @ np.abs(model.coef_)
    assert value == pytest.approx(min(values), rel=1e-7) == model.objective_


@pytest.mark.parametrize("name", CONVEX_PENALTIES)
def test_every_penalty_is_optimal_on_the_rows_it_keeps(name):
    X, y, _ = make_contaminated(60, N_FEATURES, random_state=0)
    penalty, function = CONVEX_PENALTIES[name]
    model = SparseLTS(0.1, penalty=penalty, n_starts=20, reweight=False).fit(X, y)
    kept, errors = model.inlier_mask_, np.abs(y - model.predict(X))
    assert not kept[:6].any()
    assert errors[kept].max() <= errors[~kept].min()
    b, intercept = cp.Variable(N_FEATURES), cp.Variable()
    loss = cp.sum_squares(y[kept] - intercept - (X / robust_scale(X))[kept] @ b) / 90
    assert model.objective_ == pytest.approx(minimum(loss + 0.1 * function(b)), rel=1e-6)


def test_reweighting_follows_its_formulas():
    def factor(m):
        q = norm.ppf((m + 100) / 200)
        return (1 - 200 / m * q * norm.pdf(q)) ** -0.5

    X, y, _ = make_contaminated(100, 20, random_state=0)
    model = SparseLTS(0.05, standardize=False).fit(X, y)
    raw = y - model.raw_intercept_ - X @ model.raw_coef_
    used = np.abs(raw) <= 2.2414 * factor(75) * np.sqrt(2 * trimmed_loss(raw, 75))
    assert_allclose(model.coef_, Lasso(0.05, tol=1e-12).fit(X[used], y[used]).coef_, atol=1e-7)
    errors = y - model.predict(X)
    assert model.scale_ == pytest.approx(factor(used.sum()) * errors[used].std())
    assert np.array_equal(model.outliers_, np.abs(errors) > 2.2414 * model.scale_)
    assert np.array_equal(model.flag_outliers(X, y), model.outliers_)
    assert model.flag_outliers(X[:2], model.predict(X[:2]) + np.array([0, 50])).tolist() == [
        False,
        True,
    ]
    assert_allclose(model.set_params(reweight=False).fit(X, y).coef_, model.raw_coef_)


@pytest.mark.parametrize("leverage", [False, True])
def test_default_fit_on_wide_contaminated_data(leverage):
    results = []
    for seed in range(3):
        X, y, coef = make_contaminated(leverage=leverage, random_state=seed)
        model = SparseLTS().fit(X, y)
        assert model.outliers_[:10].all()
        results.append([np.linalg.norm(model.coef_ - coef), model.outliers_[10:].sum()])
    assert np.all(np.mean(results, axis=0) <= [0.8, 5])


@pytest.mark.parametrize("alpha", ["auto", 0.1, 0])
@pytest.mark.parametrize("distance", [1e2, 1e6, 1e12, 1e100])
def test_a_fifth_of_the_rows_can_go_anywhere(distance, alpha):
    X, y = regression(100, 8, noise="normal")
    rng = np.random.default_rng(0)
    X[:20] += distance * rng.standard_normal((20, 8))
    y[:20] = 50 * X[:20, 4]
    model = SparseLTS(alpha, n_starts=50).fit(X, y)
    assert np.abs(model.coef_).max() < 2.5
    assert np.sign(model.coef_[:3]).tolist() == [1, -1, 1]
    assert model.outliers_[:20].sum() >= 19


@pytest.mark.parametrize("alpha", ["auto", 0])
def test_exact_fits_and_singular_starts(alpha):
    X = np.random.default_rng(0).integers(0, 2, (40, 4)).astype(float)
    X[:, 3] = X[:, 0]
    y = 1 + 3 * X[:, 0] - X[:, 1]
    y[:5] += 9
    model = SparseLTS(alpha).fit(X, y)
    assert_allclose(model.predict(X)[5:], y[5:], atol=1e-5)
    assert np.flatnonzero(model.outliers_).tolist() == [0, 1, 2, 3, 4]


def test_tall_data_are_searched_on_a_sample():
    X, y, coef = make_contaminated(6000, 15, leverage=True, random_state=0)
    model = SparseLTS(n_starts=30).fit(X, y)
    assert model.outliers_[:600].all()
    assert_allclose(model.coef_, coef, atol=0.06)


def test_path_and_search():
    X, y, coef = make_contaminated(80, 30, random_state=0)
    path = sparse_lts_path(X, y, alphas=8, reweight=False)
    assert not path.coefs[:, 0].any()
    for k in (2, 4, 7):
        value = trimmed_loss(y - path.intercepts[k] - X @ path.coefs[:, k], 60)
        value += path.alphas[k] * robust_scale(X) @ np.abs(path.coefs[:, k])
        assert value <= 1.01 * SparseLTS(path.alphas[k]).fit(X, y).objective_
    model = SparseLTSCV(alphas=8, n_starts=40).fit(X, y)
    assert model.outliers_[:8].all()
    assert np.linalg.norm(model.coef_ - coef) < 0.6


class TestNonlinear:
    t = np.linspace(0, 5, 100)
    y = 5 * np.exp(-1.3 * t) + 0.5 + 0.02 * np.random.default_rng(0).standard_normal(100)
    y[::5] += np.random.default_rng(1).uniform(3, 30, 20)

    @staticmethod
    def decay(x, t, y):
        return x[0] * np.exp(-x[1] * t) + x[2] - y

    @staticmethod
    def slopes(x, t, y):
        return np.c_[np.exp(-x[1] * t), -x[0] * t * np.exp(-x[1] * t), np.ones_like(t)]

    @pytest.mark.parametrize("unit", [1, 1e-8, 1e8])
    @pytest.mark.parametrize("jac", ["2-point", "3-point", slopes])
    def test_decay_is_recovered_despite_outliers(self, jac, unit):
        data = {"args": (self.t,), "kwargs": {"y": unit * self.y}}
        result = trimmed_least_squares(self.decay, [unit, 0.3, unit], jac, **data)
        assert result.success
        assert_allclose(result.x / [unit, 1, unit], [5, 1.3, 0.5], rtol=0.02)
        assert result.outliers[::5].all()
        assert result.objective == pytest.approx(trimmed_loss(result.fun, 75))

    @pytest.mark.parametrize("penalty", ["l1", "scad", "slope"])
    def test_linear_model_matches_sparse_lts(self, penalty):
        X, y, _ = make_contaminated(60, 4, coef=[2, 0, 1], noise_scale=0.1, random_state=0)
        params = {"alpha": 0.05, "penalty": penalty, "support_fraction": 0.9}
        result = trimmed_least_squares(lambda b: X @ b - y, np.zeros(4), lambda b: X, **params)
        model = SparseLTS(fit_intercept=False, standardize=False, **params).fit(X, y)
        assert_allclose(result.x, model.raw_coef_, atol=1e-4)
        assert result.objective == pytest.approx(model.objective_)

    def test_missed_tolerance_warns(self):
        with pytest.warns(ConvergenceWarning):
            result = trimmed_least_squares(self.decay, [1, 1, 1], args=(self.t, self.y), max_iter=1)
        assert not result.success

    @pytest.mark.parametrize(
        ("arguments", "cause"),
        [
            ({"x0": [np.nan]}, "x0"),
            ({"fun": lambda x: x * [np.inf, 1]}, "finite"),
            ({"fun": lambda x: 1.0}, "vector"),
            ({"jac": lambda x: np.ones(7)}, "jac"),
            ({"support_fraction": 2}, "support_fraction"),
        ],
    )
    def test_bad_arguments(self, arguments, cause):
        with pytest.raises(ValueError, match=cause):
            trimmed_least_squares(**{"fun": lambda x: x - np.arange(5), "x0": [1.0]} | arguments)
