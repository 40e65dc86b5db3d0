"""Least trimmed squares for linear models."""

import re
from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest
from cases import real_data, regression
from numpy.testing import assert_allclose
from oracles import CONVEX_PENALTIES, N_FEATURES, minimum, robust_scale, trimmed_loss
from scipy.stats import norm
from sklearn.linear_model import Lasso, LinearRegression
from sklearn.model_selection import KFold

from sklearn_rank import SparseLTS, SparseLTSCV, sparse_lts_path
from sklearn_rank.datasets import make_contaminated, make_toeplitz
from sklearn_rank.penalties import L1, ElasticNet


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


@pytest.mark.parametrize(
    ("package", "name", "h", "rows"),
    [
        ("datasets", "stackloss", 13, [1, 3, 4, 21]),
        ("robustbase", "hbk", 40, range(1, 11)),
        ("robustbase", "starsCYG", 25, [7, 9, 11, 20, 30, 34]),
        ("robustbase", "wood", 13, [4, 6, 8, 19]),
    ],
)
def test_flags_are_those_of_robustbase(package, name, h, rows):
    X, y = real_data(package, name)
    model = SparseLTS(0, support_fraction=h / len(y)).fit(X, y)
    assert (1 + np.flatnonzero(model.outliers_)).tolist() == list(rows)


def test_classic_outliers_are_flagged_by_default():
    X, y = real_data("robustbase", "hbk")
    assert np.flatnonzero(SparseLTS().fit(X, y).outliers_).tolist() == list(range(10))
    X, y = real_data("robustbase", "starsCYG")
    flagged = SparseLTS().fit(X, y).outliers_
    assert flagged[[10, 19, 29, 33]].all()
    assert flagged.sum() <= 6
    X, y = real_data("robustbase", "wood")
    assert np.flatnonzero(SparseLTS().fit(X, y).outliers_).tolist() == [3, 5, 7, 18]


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
    search = "Concentration" if penalty._compile(N_FEATURES).separable else "TrimmedDescent"
    assert model.solver_stats_["solvers"][0] == search
    kept, errors = model.inlier_mask_, np.abs(y - model.predict(X))
    assert not kept[:6].any()
    assert errors[kept].max() <= errors[~kept].min()
    b, intercept = cp.Variable(N_FEATURES), cp.Variable()
    loss = cp.sum_squares(y[kept] - intercept - (X / robust_scale(X))[kept] @ b) / 90
    assert model.objective_ == pytest.approx(minimum(loss + 0.1 * function(b)), rel=1e-6)


def test_reweighting_follows_its_formulas():
    def factor(m):
        q = norm.ppf((m + 2000) / 4000)
        return (1 - 4000 / m * q * norm.pdf(q)) ** -0.5

    X, y, _ = make_contaminated(2000, 12, random_state=0)
    params = {"alpha": 0.05, "standardize": False, "n_starts": 20}
    model, raw = (SparseLTS(reweight=flag, **params).fit(X, y) for flag in (True, False))
    # With so many rows the small-sample corrections are slight.
    errors = y - raw.predict(X)
    plain = factor(1500) * np.sqrt(2 * trimmed_loss(errors, 1500))
    assert plain < raw.scale_ < 1.03 * plain
    used = np.abs(errors) <= 2.2414 * raw.scale_
    assert_allclose(model.coef_, Lasso(0.05, tol=1e-12).fit(X[used], y[used]).coef_, atol=1e-7)
    errors = y - model.predict(X)
    plain = factor(used.sum()) * errors[used].std()
    assert plain < model.scale_ < 1.01 * plain
    assert np.array_equal(model.outliers_, np.abs(errors) > 2.2414 * model.scale_)
    assert np.array_equal(model.flag_outliers(X, y), model.outliers_)
    assert model.flag_outliers(X[:2], model.predict(X[:2]) + np.array([0, 50])).tolist() == [
        False,
        True,
    ]
    assert_allclose(raw.coef_, model.raw_coef_)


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
    scale = robust_scale(X)
    peer = Lasso(model.alpha_) if alpha else LinearRegression()
    assert_allclose(model.coef_, peer.fit(X[20:] / scale, y[20:]).coef_ / scale, atol=0.05)
    assert model.outliers_[:20].all()
    # At 0.1 the lasso of the clean rows is itself shrunk by more than this.
    if alpha != 0.1:
        assert_allclose(model.coef_, [2, -1.5, 1, 0, 0, 0, 0, 0], atol=0.5)


@pytest.mark.parametrize("alpha", ["auto", 0])
def test_exact_fits_and_singular_starts(alpha):
    X = np.random.default_rng(0).integers(0, 2, (40, 4)).astype(float)
    X[:, 3] = X[:, 0]
    y = 1 + 3 * X[:, 0] - X[:, 1]
    y[:5] += 9
    model = SparseLTS(alpha).fit(X, y)
    assert_allclose(model.predict(X)[5:], y[5:], atol=1e-5)
    assert np.flatnonzero(model.outliers_).tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("p", [5, 300])
def test_noiseless_data_have_no_outliers(p):
    X = np.random.default_rng(0).standard_normal((80, p))
    model = SparseLTS(n_starts=30).fit(X, X[:, :3].sum(axis=1))
    assert_allclose(model.coef_, np.arange(p) < 3, atol=1e-6)
    assert not model.outliers_.any()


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


@pytest.mark.parametrize("penalty", ["l1", "slope", "scad"])
def test_every_alpha_of_a_search_is_clear_of_the_outliers(penalty):
    """Most of these alphas take no starts of their own."""
    X, y = regression(120, 8, noise="normal")
    X[:24], y[:24] = 0.3 * X[:24] + 4, 0.3 * y[:24] - 30
    alphas = np.append(np.geomspace(0.1, 0.005, 9), 0)
    search = SparseLTSCV(alphas=alphas, cv=KFold(2, shuffle=True, random_state=0), penalty=penalty)
    fitted = X @ search.fit(X, y).coef_path_ + search.intercept_path_
    assert np.abs(y[:24, None] - fitted[:24]).min() > 20


def test_a_fold_does_not_see_its_held_out_rows():
    X, y, _ = make_contaminated(90, 20, random_state=0)

    def coefs_of_fold(X, y):
        seen = []
        cv = [(np.arange(60), np.arange(60, 90))]
        search = SparseLTSCV(alphas=[0.3, 0.1, 0.03], cv=cv, n_starts=20)
        search.set_params(scoring=lambda model, X, y: seen.append(model.coef_) or 0.0).fit(X, y)
        return seen

    order = np.r_[:60, np.random.default_rng(0).integers(90, size=30)]
    assert_allclose(coefs_of_fold(X, y), coefs_of_fold(X[order], y[order]), atol=1e-12)


def test_reweighted_elastic_net_path_agrees_with_single_fits():
    X, y, _ = make_contaminated(120, 15, random_state=0)
    path = sparse_lts_path(X, y, alphas=[0.1, 0.03], penalty=ElasticNet(0.5), tol=1e-10)
    for alpha, coef in zip(path.alphas, path.coefs.T, strict=True):
        single = SparseLTS(alpha, penalty=ElasticNet(0.5), tol=1e-10).fit(X, y)
        assert_allclose(coef, single.coef_, atol=1e-5)


@pytest.mark.parametrize(
    "penalty", [L1(), L1(positive=True), L1([0] + [1] * 59)], ids=["plain", "positive", "free"]
)
def test_reweighted_path_is_the_optimum_of_the_clean_rows(penalty):
    """Uniform noise has no tails, so the rows to reweight on are known."""
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (200, 60))
    y = X[:, :3] @ [2, -0.3, 1] + rng.uniform(-1, 1, 200)
    y[:45] += 30
    path = sparse_lts_path(X, y, alphas=[0.1, 0.05], penalty=penalty, tol=1e-10)
    assert path.gaps.max() <= 1e-10
    weights = robust_scale(X) * (1 if penalty.weights is None else np.array(penalty.weights))
    for alpha, coef, intercept in zip(path.alphas, path.coefs.T, path.intercepts, strict=True):
        b, b0 = cp.Variable(60, nonneg=penalty.positive), cp.Variable()
        objective = cp.sum_squares(y[45:] - b0 - X[45:] @ b) / 310 + alpha * weights @ cp.abs(b)
        least = minimum(objective)
        b.value, b0.value = coef, intercept
        assert objective.value == pytest.approx(least, rel=1e-7)


@pytest.mark.parametrize(
    ("n", "p", "fraction", "alpha", "reweight"),
    [
        (20, 2, 0.5, 0, True),
        (30, 5, 0.6, 0, True),
        (30, 5, 0.6, 0, False),
        (45, 6, 0.75, 0, True),
        (30, 5, 0.75, "auto", True),
    ],
)
def test_scale_and_flags_on_small_clean_data(n, p, fraction, alpha, reweight):
    rng, results = np.random.default_rng(1), []
    model = SparseLTS(alpha, support_fraction=fraction, reweight=reweight)
    for _ in range((3000 if reweight else 9000) // n):
        X = rng.standard_normal((n, p))
        model.fit(X, X.sum(axis=1) + rng.standard_normal(n))
        results.append([model.scale_, model.outliers_.mean()])
    scale, flagged = np.mean(results, axis=0)
    assert scale == pytest.approx(1, abs=0.07)
    # Normal noise puts 2.5% beyond the cutoff. A raw fit's errors and scale are more erratic.
    assert 0.005 <= flagged <= (0.07 if reweight else 0.1)


@pytest.mark.parametrize(
    "params",
    [{}, {"relax": True}, {"penalty": "scad"}, {"alpha": 0.1}, {"alpha": 0.01}, {"alpha": 0}],
    ids=str,
)
def test_scale_of_a_wide_fit_suits_new_rows(params):
    flagged = []
    for seed in range(4):
        X = make_toeplitz(560, 300, random_state=seed)[0]
        y = X[:, :10].sum(axis=1) + np.random.default_rng([seed, 1]).standard_normal(560)
        model = SparseLTS(n_starts=10, **params).fit(X[:60], y[:60])
        flagged.append(model.flag_outliers(X[60:], y[60:]).mean())
        assert model.flag_outliers(X[60:], y[60:] + 100).all()
    assert np.mean(flagged) < 0.1


def test_shrunken_coefficients_do_not_inflate_the_scale():
    """A ridge keeps more features than there are rows, but fits almost nothing with them."""
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((80, 300)), rng.standard_normal(80)
    model = SparseLTS(200, penalty=ElasticNet(0), n_starts=10).fit(X, y)
    assert np.count_nonzero(model.coef_) == 300
    assert model.scale_ == pytest.approx(y.std(), rel=0.15)


def test_pure_noise_is_seldom_fitted():
    rng, model = np.random.default_rng(0), SparseLTS(n_starts=30)
    data = ((rng.standard_normal((200, 20)), rng.standard_normal(200)) for _ in range(40))
    assert np.mean([model.fit(X, y).coef_.any() for X, y in data]) <= 0.15


def test_group_that_features_predict_is_not_trimmed():
    """A seventh of the rows are of another kind, which many features mark a little."""
    rng = np.random.default_rng(0)
    kind = np.arange(280) % 7 == 0
    X = rng.standard_normal((280, 200))
    X[:, :60] += 3 * kind[:, None]
    y = 8 * kind + rng.standard_normal(280)
    errors = y[140:] - SparseLTS(n_starts=50).fit(X[:140], y[:140]).predict(X[140:])
    assert np.abs(errors[kind[140:]]).mean() < 2


class TestRareCategory:
    @staticmethod
    def data(rare, effect, seed):
        """Four categories, of which the first has no dummy. The last 20 rows are outliers."""
        rng = np.random.default_rng(seed)
        category = rng.choice(np.delete(np.arange(4), rare), 200)
        category[:4] = rare
        X = np.c_[rng.standard_normal((200, 3)), category[:, None] == [1, 2, 3]]
        mean = X[:, :3] @ [2, -1, 1] + effect * (category == rare)
        y = mean + rng.standard_normal(200)
        y[-20:] += rng.uniform(15, 60, 20)
        return X, y, mean

    @pytest.mark.parametrize("alpha", ["auto", 0, 0.1])
    @pytest.mark.parametrize(("rare", "effect"), [(2, 8), (2, -100), (0, -8)])
    def test_its_effect_is_kept(self, rare, effect, alpha):
        if rare == 0 and alpha == 0.1:
            # This effect needs all three dummies, and at this alpha they cost more than it saves.
            alpha = 0.005
        for seed in range(3):
            X, y, mean = self.data(rare, effect, seed)
            model = SparseLTS(alpha, n_starts=50).fit(X, y)
            assert np.abs(model.predict(X) - mean)[:4].max() < 2
            assert model.outliers_[-20:].all()

    @pytest.mark.parametrize("alpha", ["auto", 0, 0.1])
    def test_its_outlier_does_not_become_its_effect(self, alpha):
        for seed in range(5):
            X, y, mean = self.data(2, 0, seed)
            y[0] += 40
            model = SparseLTS(alpha, n_starts=50).fit(X, y)
            assert np.abs(model.predict(X) - mean)[:4].max() < 2
            assert model.outliers_[0]


def test_progress_is_shown(capsys):
    SparseLTS(verbose=1).fit(*regression())
    assert re.search(r"alpha \[#+\] 3/3\n.*starts \[#+\] 5/5\n", capsys.readouterr().out, re.DOTALL)


def test_threads_do_not_change_a_large_search():
    X, y, _ = make_contaminated(60, 1100, random_state=0)
    one, two = (SparseLTS(0.2, n_starts=60, n_jobs=n_jobs).fit(X, y) for n_jobs in (1, 2))
    assert np.array_equal(one.coef_, two.coef_)
