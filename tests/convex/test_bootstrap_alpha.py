"""The sign-flip alpha, and cluster labels."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from cases import name_of
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.stats import rankdata
from sklearn import config_context
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_rank import QuantileLasso, RankLasso, SievedLasso, SqrtLasso
from sklearn_rank.penalties import L1, ElasticNet, Fused, SparseGroup

each_loss = pytest.mark.parametrize("model", [RankLasso, SqrtLasso, QuantileLasso], ids=name_of)


def panel(sizes=(8,) * 25, p=30, seed=0, signal=0):
    rng, groups = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    X = rng.standard_normal((len(sizes), p))[groups] + rng.standard_normal((len(groups), p))
    noise = rng.standard_t(3, len(sizes))[groups] + rng.standard_t(3, len(groups))
    return X, signal * X[:, :2].sum(axis=1) + noise, groups


@each_loss
@pytest.mark.parametrize("sizes", [(8,) * 25, (120,) + (4,) * 30], ids=["equal", "one huge"])
def test_clustered_noise_is_kept_out_and_signals_are_found(model, sizes):
    outcomes = []
    for seed in range(30):
        X, y, groups = panel(sizes, seed=seed)
        noise = [model().fit(X, y, groups=labels).coef_.any() for labels in (groups, None)]
        found = model().fit(X, y + 3 * X[:, 0], groups=groups).coef_[0] > 0
        outcomes.append([*noise, found])
    flipped, independent, found = np.mean(outcomes, axis=0)
    assert flipped <= 0.15 < 0.4 < independent
    assert found >= 0.9


def test_unequal_variances_are_allowed_for():
    outcomes = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        X = rng.random((300, 20)) < 0.1
        y = np.where(X[:, 0], 8, 1) * rng.standard_normal(300)
        outcomes.append([SqrtLasso(alpha).fit(X, y).coef_.any() for alpha in ("bootstrap", "auto")])
    flipped, plain = np.mean(outcomes, axis=0)
    assert flipped <= 0.15 < plain


@each_loss
@pytest.mark.parametrize("size", [6, 100])
def test_alpha_is_that_of_the_definition(model, size):
    X, y, groups = panel((size,) * 30)
    n, Z = len(y), (X - X.mean(axis=0)) / X.std(axis=0)
    gradient = {
        RankLasso: 2 * (2 * rankdata(y) - n - 1) / (n * (n - 1)),
        SqrtLasso: (y - y.mean()) / (n * y.std()),
        QuantileLasso: np.sign(y - np.median(y)) / (2 * n),
    }[model]
    sums = (Z * gradient[:, None]).reshape(30, size, -1).sum(axis=1)
    products = np.random.default_rng(1).choice([-1, 1], (8000, 30)) @ sums
    for penalty, norms in [
        ("l1", np.abs(products).max(axis=1)),
        (SparseGroup([0] * 30, l1_ratio=0), np.sqrt((products**2).mean(axis=1))),
    ]:
        fit = model(penalty=penalty, margin=2, confidence=0.9, n_draws=4000)
        assert_allclose(fit.fit(X, y, groups=groups).alpha_, 2 * np.quantile(norms, 0.9), rtol=0.03)


@each_loss
@pytest.mark.parametrize("size", [8, 100])
def test_alpha_ignores_the_form_of_the_data(model, size):
    X, y, groups = panel((size,) * 25, p=8, signal=2)
    weights = np.resize([1.0, 2, 0, 3], len(y))
    expected, kept = model().fit(X, y, weights, groups), weights > 0
    assert expected.coef_[:2].all()
    for arguments in [
        (sparse.csr_array(X), y, weights, [f"site {-g}" for g in groups]),
        (da.from_array(X, chunks=(len(y) // 2, 4)), y, weights, da.from_array(groups)),
        (1e6 - 100 * X, 1e-8 * y, weights, [(g % 2, g // 2) for g in groups]),
        (X[kept], y[kept], weights[kept], pd.Categorical(groups[kept])),
    ]:
        assert_allclose(model("bootstrap").fit(*arguments).alpha_, expected.alpha_, rtol=1e-3)
    assert_allclose(model().fit(X, y, 1000 * weights, groups).coef_, expected.coef_, atol=1e-3)
    singles = model().fit(X, y, groups=np.arange(len(y)))
    assert singles.alpha_ == model("bootstrap").fit(X, y).alpha_


@each_loss
@pytest.mark.parametrize(
    "penalty", ["scad", "mcp", "slope", Fused(0.1), L1({5: 0}), L1(positive=True)], ids=str
)
def test_other_penalties(model, penalty):
    X, y, groups = panel((5,) * 60, signal=3)
    coef = model(penalty=penalty).fit(X, y, groups=groups).coef_
    assert coef[:2].min() > 1
    # Feature 5 may be unpenalised, and one fit in ten may let a noise feature in.
    assert np.count_nonzero(np.delete(coef, [0, 1, 5])) <= 1


@each_loss
def test_exact_and_constant_responses(model):
    X, _, groups = panel(p=300)
    fit = model(relax=True).fit(X, 2 * X[:, 0], groups=groups)
    assert_allclose(fit.coef_, 2 * np.eye(300)[0], atol=1e-5)
    assert not model("bootstrap").fit(X, np.ones(len(X))).coef_.any()


def test_groups_in_pipelines_and_under_routing():
    X, y, groups = panel()
    expected = RankLasso().fit(X, y, groups=groups).alpha_
    pipeline = make_pipeline(StandardScaler(), RankLasso())
    assert pipeline.fit(X, y, ranklasso__groups=groups)[-1].alpha_ == pytest.approx(expected)
    options = {"cv": GroupKFold(2), "return_estimator": True}

    def alphas(**given):
        return [fit[-1].alpha_ for fit in cross_validate(pipeline, X, y, **given)["estimator"]]

    plain = alphas(groups=groups, **options)
    with config_context(enable_metadata_routing=True):
        assert_array_equal(alphas(params={"groups": groups}, **options), plain)
        search = GridSearchCV(RankLasso(), {"relax": [False]}, cv=GroupKFold(2))
        assert (
            search.fit(X, y, groups=groups).best_estimator_.alpha_ == RankLasso().fit(X, y).alpha_
        )
        pipeline[-1].set_fit_request(groups=True)
        assert pipeline.fit(X, y, groups=groups)[-1].alpha_ == pytest.approx(expected)
        assert np.all(alphas(params={"groups": groups}, **options) > 1.2 * np.array(plain))


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (np.arange(39), "one cluster label per sample"),
        (np.zeros((40, 2)), "one cluster label per sample"),
        ("site", "one cluster label per sample"),
        ([[1]] * 40, "must hold labels"),
        (["a"] * 40, "at least 2 clusters"),
        (["a", "b", "c", np.nan] * 10, "missing label, first in row 3"),
        (["a", None] * 20, "missing label"),
        (np.array([1, np.nan] * 20), "missing label"),
        (pd.array(["a", None] * 20, dtype="string"), "missing label"),
        (pd.to_datetime(["2020-01-01", None] * 20), "missing label"),
    ],
)
def test_bad_labels(groups, message):
    X, y, _ = panel((4,) * 10)
    with pytest.raises(ValueError, match=message):
        RankLasso().fit(X, y, groups=groups)


def test_few_clusters_and_alphas_that_take_none():
    X, y, groups = panel((10,) * 4)
    with pytest.warns(UserWarning, match="only 4 clusters"):
        RankLasso().fit(X, y, groups=groups)
    fixed = RankLasso(0.1)
    assert_array_equal(fixed.fit(X, y, groups=groups).coef_, fixed.fit(X, y).coef_)
    with pytest.raises(ValueError, match="independent rows"):
        SqrtLasso("asymptotic").fit(X, y, groups=groups)
    with pytest.raises(ValueError, match="'bootstrap' needs a penalty that is a norm"):
        RankLasso("bootstrap", penalty=ElasticNet()).fit(X, y)
    with pytest.raises(ValueError, match="alpha must be"):
        SievedLasso("bootstrap").fit(X, y)
