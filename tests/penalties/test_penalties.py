"""Weights, groups and scales of the penalties, and the sums of their compiled forms."""

import numpy as np
import pandas as pd
import pytest
from cases import fitted, name_of, outputs, quick, regression
from numpy.testing import assert_allclose
from oracles import CONVEX_PENALTIES, N_FEATURES
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, SplineTransformer, StandardScaler

import sklearn_rank as sr
from sklearn_rank._core.penalties.penalty import Penalty, Separable, concatenate
from sklearn_rank.penalties import (
    L1,
    MCP,
    SCAD,
    ElasticNet,
    Exclusive,
    Slope,
    SparseGroup,
    TrimmedL1,
    groups_from,
)

X, Y = regression(60, 6)
NAMES = list("abcdef")
FRAME = pd.DataFrame(X, columns=NAMES)
WEIGHTED = {
    "l1": L1,
    "elastic": lambda weights: ElasticNet(0.7, weights),
    "scad": lambda weights: SCAD(weights=weights),
    "mcp": lambda weights: MCP(weights=weights),
    "trimmed": lambda weights: TrimmedL1(1, weights),
    "group": lambda weights: SparseGroup(np.arange(len(weights)), 0.4, weights),
    "exclusive": lambda weights: Exclusive(np.zeros(len(weights)), weights),
}
MODELS = [
    sr.RankLasso(0.1),
    sr.SqrtLasso(0.1),
    sr.SievedLasso(0.1, sieve=False),
    sr.SievedLogisticRegression(0.05),
    sr.SparseLTS(0.05, n_starts=12),
]


def with_penalty(model, penalty, **params):
    return clone(model).set_params(penalty=penalty, **params)


@pytest.mark.parametrize("name", WEIGHTED)
@pytest.mark.parametrize("model", MODELS, ids=name_of)
def test_infinite_weight_is_the_fit_without_the_feature(model, name):
    weights = np.array([1, np.inf, 0.5, 0, 2, 1])
    used = np.isfinite(weights)
    for alpha in (model.alpha, 0):
        whole = fitted(with_penalty(model, WEIGHTED[name](weights), alpha=alpha), X, Y)
        part = with_penalty(model, WEIGHTED[name](weights[used]), alpha=alpha)
        part = fitted(part, X[:, used], Y)
        assert whole.coef_.ravel()[1] == 0
        assert_allclose(outputs(whole, X), outputs(part, X[:, used]), atol=1e-4)


@pytest.mark.parametrize("name", [name for name in WEIGHTED if name != "trimmed"])
@pytest.mark.parametrize("model", MODELS[:4], ids=name_of)
def test_zero_weight_is_the_unpenalised_fit_at_a_large_alpha(model, name):
    penalty = WEIGHTED[name]([1, 0, 1, 1, 0, 1])
    fit = fitted(with_penalty(model, penalty, alpha=1e5), X, Y)
    plain = fitted(with_penalty(model, "l1", alpha=0), X[:, [1, 4]], Y)
    assert_allclose(outputs(fit, X), outputs(plain, X[:, [1, 4]]), atol=1e-3)


@pytest.mark.parametrize("name", ["l1", "scad", "trimmed", "group"])
@pytest.mark.parametrize(
    "model_type", [sr.RankLasso, sr.SqrtLassoCV, sr.SparseLTS, sr.SparseLTSCV], ids=name_of
)
def test_chosen_alphas_respect_the_weights(model_type, name):
    model = quick(model_type, penalty=WEIGHTED[name]([1, 1, np.inf, 1, 1, 0])).fit(X, Y)
    assert model.coef_[2] == 0
    assert model.coef_[[0, 5]].all()


@pytest.mark.parametrize("penalty_type", [SCAD, MCP], ids=name_of)
def test_weighted_nonconvex_fit_is_stationary(penalty_type):
    weights, alpha = np.array([0.5, 3, 2, 0, 0.1, 1]), 0.4
    model = sr.SievedLasso(alpha, penalty=penalty_type(weights=weights), tol=1e-12)
    # The constant column is dropped, and the weights must stay with their features.
    model.set_params(penalty__weights=np.r_[7, weights]).fit(np.c_[np.ones(60), X], Y)
    coef = model.coef_[1:]

    def slope(size):
        if penalty_type is MCP:
            return np.maximum(alpha - size / 3.7, 0)
        return np.clip((3.7 * alpha - size) / 2.7, 0, alpha)

    residual = Y - model.intercept_ - X @ coef
    correlation, limit = X.T @ residual / 60, weights * slope(np.abs(coef))
    assert_allclose(correlation[coef != 0], (limit * np.sign(coef))[coef != 0], atol=1e-5)
    assert (np.abs(correlation) <= limit + 1e-5).all()
    areas = slope(np.outer(np.abs(coef), np.arange(0.5, 1e4) / 1e4)).mean(axis=1) * np.abs(coef)
    assert model.objective_ == pytest.approx(np.mean(residual**2) / 2 + weights @ areas, rel=1e-6)


def test_unpenalised_features_do_not_count_towards_n_free():
    model = sr.SievedLasso(100, penalty=TrimmedL1(3, {4: 0, 5: 0})).fit(X, Y)
    assert np.flatnonzero(model.coef_).tolist() == [0, 1, 2, 4, 5]


def test_trimmed_least_squares_takes_weights():
    def solve(columns, weights):
        return sr.trimmed_least_squares(
            lambda b: X[:, columns] @ b - Y,
            np.ones(len(columns)),
            alpha=5.0,
            penalty=SCAD(weights=weights),
            support_fraction=1,
        ).x

    expected = np.linalg.lstsq(X[:, [1]], Y, rcond=None)[0][0]
    assert_allclose(solve([0, 1, 4], [np.inf, 0, 1]), [0, expected, 0], atol=1e-4)


@pytest.mark.parametrize(
    "weights",
    [
        {"e": 0, "b": 3},
        {4: 0, 1: 3},
        pd.Series({"e": 0, "b": 3}),
        pd.Series([1, 3, 1, 1, 0, 1], NAMES).sort_values(),
        pd.Series([1, 3, 1, 1, 0, 1]),
    ],
)
@pytest.mark.parametrize("name", ["l1", "elastic", "scad", "trimmed"])
def test_weights_by_name(name, weights):
    model = sr.SqrtLasso(0.2, penalty=WEIGHTED[name](weights))
    expected = with_penalty(model, WEIGHTED[name]([1, 3, 1, 1, 0, 1])).fit(X, Y)
    before = dict(vars(model.penalty))
    assert_allclose(model.fit(FRAME, Y).coef_, expected.coef_)
    assert vars(model.penalty).keys() == before.keys()


@pytest.mark.parametrize("scoring", [None, "r2"])
def test_names_reach_the_folds_and_the_path(scoring):
    model = quick(sr.RankLassoCV, penalty=L1({"f": 0}), scoring=scoring)
    assert model.fit(FRAME, Y).coef_[5]
    assert sr.rank_lasso_path(FRAME, Y, alphas=3, penalty=L1({"f": 0})).coefs[5].all()


@pytest.mark.parametrize(
    ("groups", "weights"),
    [
        ([[0, 3], [1, 4, 5]], [2, 0]),
        ([[0, 3], [1, 4, 5], [2]], {0: 2, 1: 0}),
        ([["a", "d"], ("b", "e", "f")], {"a": 2, "f": 0}),
        ({"u": ["a", "d"], "t": ["b", 4, "f"]}, [2, 0]),
        ({"f": "t", "a": "u", "b": "t", "d": "u", "e": "t"}, {"u": 2, "t": 0}),
        (lambda names: [names[[0, 3]], ["b", "e", "f"]], [2, 0]),
        (pd.Series(list("ttuvtu"), list("fedcba")), pd.Series({"u": 2, "t": 0})),
    ],
)
def test_ways_to_give_groups(groups, weights):
    expected = sr.SqrtLasso(0.1, penalty=SparseGroup([1, 0, 2, 1, 0, 0], 0.2, [0, 2, 1])).fit(X, Y)
    model = sr.SqrtLasso(0.1, penalty=SparseGroup(groups, 0.2, weights))
    assert_allclose(clone(model).fit(FRAME, Y).coef_, expected.coef_, atol=1e-6)


@pytest.mark.parametrize(
    ("penalty", "data", "message"),
    [
        (L1({"bb": 0}), FRAME, r"'bb', which is not a feature.*\['b'\]"),
        (L1({"a": 0}), X, "no feature names"),
        (L1(pd.Series(1.0, NAMES)), X, "no feature names"),
        (L1(pd.Series(1.0, range(1, 7))), X, "position below 6"),
        (SparseGroup(pd.Series(list("uuuvvv"), NAMES)), X, "no feature names"),
        (Slope(pd.Series(1.0, NAMES)), FRAME, "belong to ranks"),
        (SparseGroup(np.copy), X, "set_output"),
        (SparseGroup(lambda names: names[1:]), FRAME, r"one label per feature \(6\)"),
        (L1({6: 0}), X, "position below 6"),
        (L1({"a": 0, 0: 1}), FRAME, "'a' more than once"),
        (SCAD(weights={"a": np.nan}), FRAME, "nonnegative"),
        (ElasticNet(weights=[1, 2]), X, r"per feature \(6\)"),
        (ElasticNet(scale=0), X, "scale"),
        (SparseGroup([[0, 1], [1, 2]]), X, "feature 1 more than once"),
        (SparseGroup([0, 0, 1, 1, 2, 2], weights=np.ones(6)), X, r"per group \(3\)"),
        (SparseGroup([0, 0, 1, 1, 2, 2], weights={"z": 1}), FRAME, "neither a group"),
        (SparseGroup([0, 0, 1, 1, 2, 2], weights={"a": 1, "b": 2}), FRAME, "two different"),
    ],
)
def test_bad_weights_and_groups_name_the_cause(penalty, data, message):
    with pytest.raises(ValueError, match=message):
        sr.SievedLasso(penalty=penalty).fit(data, Y)


@pytest.mark.parametrize("penalty", [ElasticNet(), Exclusive([0, 1] * 3)], ids=name_of)
@pytest.mark.parametrize("model_type", [sr.RankLasso, sr.SqrtLasso], ids=name_of)
def test_scale_frees_the_fit_of_the_units_of_y(model_type, penalty):
    def coef(scale, unit):
        model = model_type(0.1, penalty=clone(penalty).set_params(scale=scale), tol=1e-10)
        return model.fit(X, unit * Y).coef_ / unit

    assert_allclose(coef(1e6, 1e6), coef(1, 1), atol=1e-5)
    spread = 1.4826 * np.median(np.abs(Y - np.median(Y)))
    for unit in (1e-8, 1e8):
        assert_allclose(coef(None, unit), coef(spread, 1), atol=1e-5)


TABLE = pd.DataFrame(
    {
        "size": np.r_[np.nan, np.arange(11.0)],
        "town": list("aaaabbbbccde"),
        "town_kind": list("xy" * 6),
        "age": np.arange(12.0) ** 2,
    }
)


@pytest.mark.parametrize(
    ("params", "widths"),
    [
        ({}, [5, 2]),
        ({"drop": "first"}, [4, 1]),
        ({"drop": "if_binary"}, [5, 1]),
        ({"min_frequency": 2}, [4, 2]),
        ({"min_frequency": 3, "drop": "first"}, [2, 1]),
    ],
)
def test_groups_of_a_one_hot_encoder(params, widths):
    encoder = OneHotEncoder(**params).fit(TABLE[["town", "town_kind"]])
    assert groups_from(encoder).tolist() == ["town"] * widths[0] + ["town_kind"] * widths[1]
    assert len(encoder.get_feature_names_out()) == sum(widths)


@pytest.mark.parametrize("named", [True, False])
def test_groups_of_a_column_transformer(named):
    names = list(TABLE) if named else ["x0", "x1", "x2", "x3"]
    size, town, kind, _ = list(TABLE) if named else range(4)
    coded = make_pipeline(OneHotEncoder(sparse_output=False), StandardScaler())
    parts = [
        ("curve", make_pipeline(SimpleImputer(), SplineTransformer(2, 2)), [size]),
        ("coded", coded, [town]),
        ("unused", "drop", [kind]),
        ("filled", SimpleImputer(), [size]),
    ]
    encoder = ColumnTransformer(parts, remainder="passthrough")
    encoder.fit(TABLE if named else TABLE.to_numpy())
    expected = [f"curve__{names[0]}"] * 3 + [names[1]] * 5 + [f"filled__{names[0]}", names[3]]
    assert groups_from(encoder).tolist() == expected


def test_groups_from_needs_a_fitted_transformer():
    with pytest.raises(ValueError, match="not fitted"):
        groups_from(OneHotEncoder())
    with pytest.raises(ValueError, match="must be a fitted transformer"):
        groups_from(sr.RankLasso())


@pytest.mark.parametrize("names", [["positive", "elastic", "weighted"], ["slope", "l1", "group"]])
def test_concatenated_compiled_penalties_act_side_by_side(names):
    parts = [CONVEX_PENALTIES[name][0]._compile(N_FEATURES) for name in names]
    whole = concatenate(parts)
    assert isinstance(whole, Separable) == all(part.separable for part in parts)
    points = np.random.default_rng(0).standard_normal((3, N_FEATURES))
    proxes = [part.prox_at(point, 0.2)[0] for part, point in zip(parts, points, strict=True)]
    assert_allclose(whole.prox_at(points.ravel(), 0.2)[0], np.ravel(proxes))
    value = sum(part.value_at(prox) for part, prox in zip(parts, proxes, strict=True))
    index = np.flatnonzero(proxes)
    assert whole.restrict(index).value_at(np.ravel(proxes)[index]) == pytest.approx(value)
    limits = np.concatenate([part.correlation_limits() for part in parts])
    assert_allclose(whole.correlation_limits(), limits)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_penalty_without_its_methods_says_so(monkeypatch):
    class Unfinished(Penalty):
        pass

    with pytest.raises(NotImplementedError):
        Penalty(2)
    reports = []
    monkeypatch.setattr("sys.unraisablehook", lambda report: reports.append(str(report.exc_value)))
    with pytest.raises(NotImplementedError, match="Unfinished does not implement value"):
        Unfinished(2).value_at(np.ones(2))
    Unfinished(2).prox_at(np.ones(2), 1)
    assert reports == ["Unfinished does not implement prox."]
