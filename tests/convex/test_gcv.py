"""alpha="gcv": its criterion, its degrees of freedom, and how well it predicts."""

import pickle

import dask.array as da
import numpy as np
import pytest
from cases import fitted, name_of, regression
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from oracles import rank_loss, recomputed_gap
from scipy import sparse

import sklearn_rank as sr
from sklearn_rank import penalties
from sklearn_rank._convex.alpha.degrees_of_freedom import under_curved_penalty
from sklearn_rank.datasets import make_toeplitz
from sklearn_rank.inference import confidence_intervals
from sklearn_rank.plotting import PathDisplay

TYPES = [sr.RankLasso, sr.SqrtLasso, sr.QuantileLasso, sr.SievedLasso]
each_type = pytest.mark.parametrize("estimator_type", TYPES, ids=name_of)


def held_out_error(model, X, y, n_train):
    model.fit(X[:n_train], y[:n_train])
    return np.abs(y[n_train:] - model.predict(X[n_train:])).mean()


@each_type
@pytest.mark.parametrize(("n", "p"), [(80, 300), (600, 30)])
def test_predicts_nearly_as_well_as_the_best_alpha(estimator_type, n, p):
    """Any rule is unlucky on some small samples, so the errors are averaged."""
    coef, ratios = np.resize([1, -0.7, 0.4, 0.2], 8), []
    for seed in range(5):
        X, y, _ = make_toeplitz(n + 500, p, coef=coef, random_state=seed)
        model = estimator_type("gcv")
        error = held_out_error(model, X, y, n)
        alphas = model.alphas_[0] * np.geomspace(0.4, 0.02, 5)
        ratios.append(error / min(held_out_error(estimator_type(a), X, y, n) for a in alphas))
    assert np.mean(ratios) < 1.1


@pytest.mark.parametrize("estimator_type", [sr.RankLasso, sr.SqrtLasso], ids=name_of)
def test_final_fit_is_the_certified_fit_at_the_least_criterion(estimator_type):
    X, y = regression(300, 20)
    model = estimator_type("gcv", standardize=False).fit(X, y)
    assert model.criterion_[model.alphas_ == model.alpha_] == pytest.approx(model.criterion_.min())
    assert (np.diff(model.alphas_) < 0).all()
    exact = estimator_type(model.alpha_, standardize=False, tol=1e-9, warm_start=True).fit(X, y)
    assert recomputed_gap(exact, X, y) < 1e-7
    assert model.objective_ == pytest.approx(exact.objective_, rel=1e-6)
    assert_allclose(pickle.loads(pickle.dumps(model)).criterion_, model.criterion_)


def test_criterion_estimates_the_held_out_loss():
    X, y, _ = make_toeplitz(6000, 100, coef=np.ones(40), noise="t", random_state=0)
    model = sr.RankLasso("gcv").fit(X[:400], y[:400])
    held_out = rank_loss((y - model.predict(X))[400:3400])
    assert rank_loss(y[:400] - model.predict(X[:400])) < 0.88 * held_out
    assert model.criterion_.min() == pytest.approx(held_out, rel=0.07)


@pytest.mark.parametrize("n", [12, 60])
@pytest.mark.parametrize(
    "penalty",
    [
        penalties.ElasticNet(0),
        penalties.ElasticNet(0.3, weights=np.arange(24) % 5),
        penalties.SparseGroup(np.arange(24) // 4, 0.2),
        penalties.Exclusive(np.arange(24) // 4),
    ],
    ids=name_of,
)
def test_degrees_of_freedom_are_the_divergence_of_the_fitted_values(penalty, n):
    X, y = regression(n, 24)
    model = sr.SievedLasso(0.05, penalty=penalty, tol=1e-13)
    values = [model.fit(X, y + step).predict(X) for step in [0, *1e-3 * np.eye(n)]]
    divergence = np.trace(np.array(values[1:]) - values[0]) / 1e-3
    problem = model._task(model._check(X, y, None)).problem
    dof = under_curved_penalty(problem, problem.solve_convex(0.05, None), 0.05, 1 / n)
    assert dof + 1 == pytest.approx(divergence, rel=0.01)


@each_type
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_choice_does_not_depend_on_the_units_of_y(estimator_type, unit):
    X, y = regression(100, 30)
    fits = [estimator_type("gcv").fit(X, factor * y) for factor in (1, unit)]
    assert_allclose(fits[1].predict(X) / unit, fits[0].predict(X), atol=0.02)


@pytest.mark.parametrize("estimator_type", [sr.RankLasso, sr.QuantileLasso], ids=name_of)
def test_size_of_gross_outliers_does_not_matter(estimator_type):
    X, y = regression(100, 30)
    is_bad = np.arange(100) < 8
    first, second = (estimator_type("gcv").fit(X, y + size * is_bad) for size in (1e3, 1e13))
    assert first.alpha_ == pytest.approx(second.alpha_)


@each_type
@pytest.mark.parametrize("convert", [sparse.csr_array, lambda X: da.from_array(X, (70, 12))])
def test_every_kind_of_matrix_and_zero_weights(estimator_type, convert):
    X, y = regression(200, 12)
    X[np.abs(X) < 0.5] = 0
    weights = np.resize([0, 1, 2.5, 1], 200)
    used = weights > 0
    expected = estimator_type("gcv").fit(X[used], y[used], sample_weight=weights[used])
    model = estimator_type("gcv").fit(convert(X), y, sample_weight=weights)
    assert model.alpha_ == pytest.approx(expected.alpha_, rel=1e-3)
    assert_allclose(model.coef_, expected.coef_, atol=5e-3)


def test_repeated_rows_are_not_taken_for_evidence():
    X, y = regression(50, 200)
    once = sr.SqrtLasso("gcv").fit(X, y)
    thrice = sr.SqrtLasso("gcv").fit(np.tile(X, (3, 1)), np.tile(y, 3))
    assert np.count_nonzero(thrice.coef_) <= 1.5 * np.count_nonzero(once.coef_)


@each_type
def test_path_waits_for_a_feature_with_small_values(estimator_type):
    X, y = regression(200, 30)
    X[:, 0] *= 1e-6
    model = estimator_type("gcv", standardize=False).fit(X, y)
    assert model.coef_[0] == pytest.approx(2e6, rel=0.2)


def test_path_goes_on_for_nearly_collinear_features():
    rng = np.random.default_rng(0)
    common, own = rng.normal(size=(300, 1)), rng.normal(size=(300, 10))
    X, y = common + 0.01 * own, common[:, 0] + own[:, 0] - own[:, 1] + 0.1 * rng.normal(size=300)
    assert sr.RankLasso("gcv").fit(X, y).score(X, y) > 0.95


def test_a_feature_with_one_extreme_value_raises_the_criterion():
    X, y = regression(100, 5)
    spiked = X.copy()
    spiked[0, 0], moved = 300, y + 2 * (300 - X[0, 0]) * (np.arange(100) == 0)
    plain, extreme = (sr.SqrtLasso("gcv").fit(*data) for data in [(X, y), (spiked, moved)])
    assert extreme.criterion_.min() > 1.5 * plain.criterion_.min()


def test_list_of_quantiles_equals_separate_fits():
    X, y = regression(150, 20)
    model = sr.QuantileLasso("gcv", quantile=[0.8, 0.5]).fit(X, y)
    for k, quantile in enumerate([0.8, 0.5]):
        single = sr.QuantileLasso("gcv", quantile=quantile).fit(X, y)
        assert model.alpha_[k] == single.alpha_
        assert_allclose(model.criterion_[k], single.criterion_)
    model.set_params(alpha=0.1).fit(X, y)
    assert not any(hasattr(each, "criterion_") for each in [model, *model.estimators_])


@each_type
@pytest.mark.parametrize(
    "params", [{"relax": True}, {"penalty": "scad"}, {"penalty": penalties.TrimmedL1(2)}]
)
def test_uncountable_degrees_of_freedom_name_the_cv_class(estimator_type, params):
    with pytest.raises(ValueError, match=f"Use {estimator_type.__name__}CV"):
        estimator_type("gcv", **params).fit(*regression())


@pytest.mark.parametrize("estimator_type", [sr.SparseLTS, sr.SievedLogisticRegression], ids=name_of)
def test_other_losses_name_the_cv_class(estimator_type):
    with pytest.raises(ValueError, match=f"Use {estimator_type.__name__}CV"):
        fitted(estimator_type("gcv"), *regression())


def test_reports_and_intervals_accept_the_model():
    X, y = regression(100, 8)
    model = sr.RankLasso("gcv").fit(X, y)
    ours, default = (confidence_intervals(each, X, y) for each in (model, sr.RankLasso().fit(X, y)))
    assert_allclose(ours.estimate, default.estimate, atol=1e-3)
    ax = FigureCanvasAgg(Figure()).figure.subplots()
    PathDisplay.from_estimator(model, X, y, ax=ax)
    assert any(list(line.get_xdata()) == [model.alpha_] * 2 for line in ax.lines)


def test_groups_cause_a_warning():
    with pytest.warns(UserWarning, match="independent rows.*RankLassoCV"):
        sr.RankLasso("gcv").fit(*regression(), groups=np.arange(60) // 3)


@each_type
def test_degenerate_data(estimator_type):
    X, y = regression(30, 4)
    assert_allclose(estimator_type("gcv").fit(X, np.full(30, 2.0)).predict(X), 2)
    assert not estimator_type("gcv").fit(0 * X, y).coef_.any()
    assert np.isfinite(estimator_type("gcv").fit(X[:2], y[:2]).predict(X)).all()
    exact = X @ [1, 0, -2, 0]
    assert_allclose(estimator_type("gcv").fit(X, exact).predict(X), exact, atol=0.05)
    free = penalties.L1(np.zeros(4))
    assert estimator_type("gcv", penalty=free).fit(X, y).coef_.all()
