"""Pipelines and wrappers as people build them, in reports and in groups."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from cases import name_of, quick, regression
from frames import houses, with_encoder
from matplotlib import pyplot
from numpy.testing import assert_allclose
from packaging.version import parse as parse_version
from sklearn import config_context
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor, make_column_transformer
from sklearn.feature_extraction.text import CountVectorizer, HashingVectorizer
from sklearn.feature_selection import VarianceThreshold
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_validate
from sklearn.pipeline import Pipeline, make_pipeline, make_union
from sklearn.preprocessing import (
    FunctionTransformer,
    KBinsDiscretizer,
    OneHotEncoder,
    PolynomialFeatures,
    SplineTransformer,
    StandardScaler,
    TargetEncoder,
    normalize,
)

import sklearn_rank as sr
from sklearn_rank import plotting
from sklearn_rank._reports.pipelines import names_of_features
from sklearn_rank.penalties import Exclusive, GroupsByColumn, SparseGroup, groups_from

pyplot.switch_backend("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def logged(regressor):
    return TransformedTargetRegressor(regressor, func=np.log, inverse_func=np.exp)


WRAPPERS = {
    "around": lambda model: logged(with_encoder(model)),
    "inside": lambda model: with_encoder(logged(model)),
    "search": lambda model: GridSearchCV(
        logged(with_encoder(model)), {"check_inverse": [True]}, cv=2
    ),
}


def path_of(*arguments):
    return plotting.PathDisplay.from_estimator(*arguments, alphas=4)


@pytest.mark.parametrize("wrapper", [*WRAPPERS, "frozen"])
def test_reports_on_a_transformed_target_are_those_on_its_scale(wrapper):
    X, y = houses(80)
    y /= 100
    plain = with_encoder(quick(sr.SqrtLassoCV, eps=None)).fit(X, y)
    wrapped = WRAPPERS.get(wrapper, WRAPPERS["around"])(quick(sr.SqrtLassoCV, eps=None)).fit(
        X, np.exp(y)
    )
    wrapped = FrozenEstimator(wrapped) if wrapper == "frozen" else wrapped
    lines = sr.summary(wrapped).splitlines()
    assert lines[1].split() == ["y", "transformed", "by", "log"]
    assert lines[-3:] == sr.summary(plain).splitlines()[-3:]
    for display, attribute in [
        (plotting.OutlierDisplay, "residuals"),
        (plotting.CoefficientDisplay, "estimate"),
        (plotting.PathDisplay, "marks"),
    ]:
        found = getattr(display.from_estimator(wrapped, X, np.exp(y)), attribute)
        assert found == pytest.approx(getattr(display.from_estimator(plain, X, y), attribute))
    curve = plotting.CVCurveDisplay.from_estimator(wrapped)
    assert_allclose(curve.scores, plain[-1].cv_scores_, rtol=1e-5)


def test_path_fits_copies_of_unfitted_steps_and_leaves_frozen_ones():
    X, y = regression(p=4)
    frozen = FrozenEstimator(make_pipeline(StandardScaler()).fit(3 * X))
    model = sr.SievedLasso()
    wrapped = TransformedTargetRegressor(make_pipeline(frozen, model), transformer=StandardScaler())
    expected = path_of(model, frozen.transform(X), (y - y.mean()) / y.std())
    assert_allclose(path_of(wrapped, X, y).coefs, expected.coefs, atol=1e-6)
    assert not hasattr(wrapped, "transformer_")


def test_path_does_not_leak_y_through_a_target_encoder():
    rng = np.random.default_rng(0)
    X, y = pd.DataFrame({"postcode": rng.integers(100, size=300)}), rng.normal(size=300)
    encoder = make_column_transformer((TargetEncoder(target_type="continuous"), ["postcode"]))
    display = path_of(make_pipeline(encoder, sr.SqrtLasso()).fit(X, y), X, y)
    # The largest alpha is the correlation with y, which the leak would raise to 0.55.
    assert display.alphas[0] < 0.3
    assert display.feature_names == ["targetencoder__postcode"]


def test_steps_that_are_fitted_for_the_path_get_the_weights_that_they_request():
    X, y = regression(p=4)
    weights, model = np.geomspace(1, 100, 60), sr.SievedLasso()
    scaled = StandardScaler().fit(X, sample_weight=weights).transform(X)
    with config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(StandardScaler().set_fit_request(sample_weight=True), model)
        found = plotting.PathDisplay.from_estimator(pipeline, X, y, sample_weight=weights, alphas=5)
    expected = sr.sieved_lasso_path(scaled, y, sample_weight=weights, alphas=5)
    assert_allclose(found.coefs, expected.coefs, atol=1e-6)


@pytest.mark.skipif(
    parse_version(sklearn.__version__) < parse_version("1.9"), reason="cv must be an integer"
)
def test_target_encoder_gets_its_groups_for_the_path():
    rng, groups = np.random.default_rng(0), np.arange(60) % 12
    X, y = rng.integers(5, size=(60, 2)), rng.normal(size=60)
    with config_context(enable_metadata_routing=True):
        encoder = TargetEncoder(cv=GroupKFold(3))
        pipeline = make_pipeline(encoder, sr.SqrtLasso(0.1)).fit(X, y, groups=groups)
        found = plotting.PathDisplay.from_estimator(pipeline, X, y, groups=groups, alphas=5)
        expected = sr.sqrt_lasso_path(encoder.fit_transform(X, y, groups=groups), y, alphas=5)
        # From scikit-learn 1.10 on, the splitter itself says what is missing.
        with pytest.raises(ValueError, match=r"(?s)TargetEncoder.*groups|'groups' parameter"):
            plotting.PathDisplay.from_estimator(pipeline, X, y)
    assert_allclose(found.coefs, expected.coefs, atol=1e-6)


class DropFirstRows(BaseEstimator):
    def fit_resample(self, X, y):
        return X[20:], y[20:]


def test_samplers_change_the_rows_of_the_path_and_not_of_the_residuals():
    X, y = houses(80)
    encoder = with_encoder(None)[0].fit(X)
    model = sr.RankLasso().fit(encoder.transform(X)[20:], y[20:])
    # This is the state in which imbalanced-learn's subclass of Pipeline is left by fit.
    pipeline = Pipeline([("encode", encoder), ("sample", DropFirstRows()), ("model", model)])
    assert "district_west" in sr.summary(pipeline)
    assert groups_from(pipeline[:-1]).tolist()[:2] == ["district"] * 2
    expected = path_of(model, encoder.transform(X)[20:], y[20:])
    assert_allclose(path_of(pipeline, X, y).coefs, expected.coefs)
    display = plotting.ResidualDisplay.from_estimator(pipeline, X, y)
    assert_allclose(display.fitted, model.predict(encoder.transform(X)))


def twice_the_area(second, **params):
    parts = [("plain", StandardScaler(), ["area", "age"]), ("other", second, ["area"])]
    return ColumnTransformer(parts, **params)


@pytest.mark.parametrize(
    ("encoder", "names"),
    [
        (
            twice_the_area(StandardScaler(), verbose_feature_names_out=False),
            ["plain__area", "age", "other__area"],
        ),
        (twice_the_area(FunctionTransformer(np.log)), ["plain__area", "plain__age", "other__area"]),
        (twice_the_area(FunctionTransformer(np.fliplr)), ["plain__area", "plain__age", "other__0"]),
        (
            make_pipeline(
                twice_the_area(StandardScaler()),
                FunctionTransformer(feature_names_out=lambda *_: ["a", "b", "a"]),
            ),
            ["a (x0)", "b", "a (x2)"],
        ),
    ],
)
def test_names_survive_repeats_and_parts_without_names(encoder, names):
    X, y = houses(60)
    assert names_of_features(make_pipeline(encoder, sr.SqrtLasso()).fit(X, y)) == names


def test_coefficient_display_takes_masks_and_refuses_unclear_names():
    X, y = regression(p=3)
    X = pd.DataFrame(X, columns=list("abc"))
    model = sr.SqrtLasso().fit(X, y)

    def shown(features, **options):
        display = plotting.CoefficientDisplay
        return display.from_estimator(model, X, y, features=features, **options).feature_names

    assert shown(np.array([True, False, True])) == ["a", "c"]
    assert shown(pd.Series({"c": True, "b": True, "a": False})) == ["b", "c"]
    assert shown(1) == ["b"]
    with pytest.raises(ValueError, match=r"one flag per feature \(3\)"):
        shown([True, False])
    with pytest.raises(ValueError, match="names several features"):
        shown("u", feature_names=list("uuv"))


TABLE = pd.DataFrame(
    {
        "town": ["Leeds", "New York", "St_Ives"] * 4,
        "town_kind": list("xy" * 6),
        "town_size": np.arange(12.0),
        "note": ["new roof", "old roof"] * 6,
    }
)
FACTORS = ["town", "town_kind"]
GROUPS = ["town"] * 3 + ["town_kind"] * 2


class Densify(TransformerMixin, BaseEstimator):
    def fit(self, X, y=None):
        return self

    def transform(self, X):
        return X.toarray()


def factors_then(*steps, **params):
    return make_pipeline(FunctionTransformer(lambda t: t[FACTORS]), OneHotEncoder(**params), *steps)


def factors_beside(*part):
    return make_column_transformer((OneHotEncoder(), FACTORS), part)


def dense():
    return OneHotEncoder(sparse_output=False)


@pytest.mark.parametrize(
    ("encoder", "groups"),
    [
        (factors_then(), GROUPS),
        (factors_then(Densify(), StandardScaler(), VarianceThreshold()), GROUPS),
        (factors_then(FunctionTransformer(lambda X: X.toarray()[:, ::-1] + 1)), GROUPS[::-1]),
        (factors_then(FunctionTransformer(lambda X: X[:, 2:]), sparse_output=False), GROUPS[2:]),
        (
            make_pipeline(
                make_column_transformer((dense(), FACTORS)).set_output(transform="pandas"),
                FunctionTransformer(
                    lambda t: t.iloc[:, ::-1].rename(columns=str.upper).assign(n=1)
                ),
            ),
            [*GROUPS[::-1], "n"],
        ),
        (factors_beside(CountVectorizer(), "note"), [*GROUPS, "new", "old", "roof"]),
        (
            factors_beside(HashingVectorizer(n_features=2), "note"),
            [*GROUPS, "hashingvectorizer__0", "hashingvectorizer__1"],
        ),
        (
            factors_beside(FunctionTransformer(lambda t: t**2), ["town_size"]),
            [*GROUPS, "town_size"],
        ),
        (
            make_union(factors_then(), make_column_transformer(("passthrough", ["town_size"]))),
            [*GROUPS, "town_size"],
        ),
        (FrozenEstimator(factors_then().fit(TABLE)), GROUPS),
        (
            make_column_transformer((FrozenEstimator(dense().fit(TABLE[FACTORS])), FACTORS)),
            GROUPS,
        ),
    ],
)
def test_groups_are_followed_through_other_steps(encoder, groups):
    assert groups_from(encoder.fit(TABLE, None)).tolist() == groups


def test_groups_that_cannot_be_followed_are_an_error():
    with pytest.raises(ValueError, match="feature_names_out"):
        groups_from(factors_then(FunctionTransformer(normalize)).fit(TABLE))
    named = FunctionTransformer(normalize, feature_names_out="one-to-one")
    assert groups_from(factors_then(named).fit(TABLE)).tolist() == GROUPS


@pytest.mark.parametrize("prefixes", [True, False])
@pytest.mark.parametrize(
    "steps",
    [
        [StandardScaler()],
        [SplineTransformer(3, 2)],
        [KBinsDiscretizer(3, encode="onehot-dense", strategy="uniform")],
    ],
)
def test_groups_by_column_agree_with_those_from_the_encoder(steps, prefixes):
    parts = [("town", dense(), FACTORS), ("town_rest", make_pipeline(*steps), ["town_size"])]
    encoder = ColumnTransformer(parts, verbose_feature_names_out=prefixes).fit(TABLE)
    groups = GroupsByColumn(TABLE.columns)(encoder.get_feature_names_out())
    assert groups == groups_from(encoder).tolist()


def test_products_and_second_uses_of_a_column_stand_apart():
    encoder = make_pipeline(dense(), PolynomialFeatures(interaction_only=True, include_bias=False))
    names = encoder.fit(TABLE[FACTORS]).get_feature_names_out().tolist()
    assert GroupsByColumn(FACTORS)(names) == GROUPS + names[5:]
    names = ["age", "missingindicator_age", "age^2", "age missingindicator_age"]
    assert GroupsByColumn(["dropped", "age"])(names) == names
    names = ["bins__age_0.0", "bins__age_1.0", "plain__age"]
    assert GroupsByColumn(["age"])(names) == ["bins__age", "bins__age", "plain__age"]


@pytest.mark.parametrize(
    ("columns", "names", "message"),
    [
        (["twon", "age"], ["town_a", "town_b", "age"], r"columns \['twon'\]"),
        (["town"], ["x0_a", "x0_b"], "keeps the names"),
        (["floor", "floor_top"], ["a__floor_low", "a__floor_top", "b__floor_top"], "Rename"),
        ([0, 1], [], "names of the columns"),
    ],
)
def test_names_that_cannot_be_matched_are_an_error(columns, names, message):
    with pytest.raises(ValueError, match=message):
        GroupsByColumn(columns)(names)


@pytest.mark.filterwarnings("ignore:Found unknown categories")
@pytest.mark.parametrize("penalty_type", [SparseGroup, Exclusive], ids=name_of)
def test_groups_by_column_hold_in_folds_with_different_categories(penalty_type):
    X, y = houses(90)
    X.iloc[:3, 0] = "old_town"
    encoder = make_column_transformer(
        (OneHotEncoder(handle_unknown="ignore", sparse_output=False), ["district", "colour"]),
        remainder="passthrough",
    )
    model = sr.SqrtLasso(0.05, penalty=penalty_type(GroupsByColumn(X.columns)))
    pipeline = make_pipeline(encoder, model).set_output(transform="pandas")
    pipeline = pickle.loads(pickle.dumps(pipeline))
    folds = cross_validate(pipeline, X, y, cv=KFold(3), return_estimator=True, error_score="raise")
    assert [each[-1].n_features_in_ for each in folds["estimator"]] == [7, 8, 8]
    for fold, (train, _) in zip(folds["estimator"], KFold(3).split(X), strict=True):
        fixed = clone(model).set_params(penalty__groups=groups_from(fold[0]))
        fixed.fit(fold[0].transform(X.iloc[train]), y.iloc[train])
        assert_allclose(fold[-1].coef_, fixed.coef_)
    assert "strongest first: area, district" in sr.summary(folds["estimator"][0])
    with pytest.raises(ValueError, match="GroupsByColumn"):
        fixed.fit(folds["estimator"][0][0].transform(X), y)
