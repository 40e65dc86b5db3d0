"""What summary() lists, and in which order."""

import doctest
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import ESTIMATOR_TYPES, fitted, name_of, quick, regression, short_grid, target
from frames import houses, with_encoder
from scipy.stats import median_abs_deviation
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Lasso
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import sklearn_rank as sr
from sklearn_rank import summary
from sklearn_rank.penalties import SparseGroup, groups_from


def cells(text):
    """Map the first cell of each line to the others. Cells stand two spaces or more apart."""
    lines = [re.split(r"  +", line) for line in text.splitlines() if line]
    return {name: values for name, *values in lines}


def listed(text):
    names = [name for name, values in cells(text).items() if values]
    return names[names.index("(intercept)") + 1 :]


@pytest.mark.parametrize("estimator_type", ESTIMATOR_TYPES, ids=name_of)
def test_every_estimator_lists_its_fit(estimator_type):
    with pytest.raises(NotFittedError):
        estimator_type().summary()
    X, y = regression()
    model = fitted(quick(estimator_type), X, y)
    rows = cells(model.summary())
    assert rows["rows"] == ["60"]
    assert float(rows["penalty level"][0]) == pytest.approx(model.alpha_, rel=1e-3)
    for j, coef in enumerate(model.coef_.ravel()):
        assert float(rows.get(f"x{j}", [0])[0]) == pytest.approx(coef, rel=1e-3)
    assert model.summary(0).endswith(f"and {np.count_nonzero(model.coef_)} more")


@pytest.mark.parametrize("model", [sr.RankLasso(), quick(sr.SparseLTS)], ids=name_of)
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_strongest_feature_comes_first_whatever_its_units(model, unit):
    X, y = regression(200, 5, coef=[1, 0, -4, 0, 2])
    X[:, 2] *= unit
    text = fitted(model, X, y).summary(feature_names=list("abcde"))
    assert listed(text)[:3] == ["c", "e", "a"]
    assert float(cells(text)["c"][1]) == pytest.approx(-4, rel=0.2)


def test_effects_and_fit_use_the_weighted_rows():
    X, y = regression()
    weights = np.arange(60) % 3
    model = sr.RankLasso(0.1).fit(X, y, sample_weight=weights)
    rows, X, y = cells(model.summary()), X.repeat(weights, axis=0), y.repeat(weights)
    assert rows["rows"] == ["40"]
    assert float(rows["x0"][1]) == pytest.approx(model.coef_[0] * X[:, 0].std(), rel=1e-3)
    ratio = median_abs_deviation(y - model.predict(X)) / median_abs_deviation(y)
    assert float(rows["robust R-squared"][0]) == pytest.approx(1 - ratio**2, abs=1e-3)


def test_measure_of_fit_resists_outliers_and_ties():
    X, y = regression()
    y[:3] = 1e9
    assert float(cells(sr.RankLasso(0).fit(X, y).summary())["robust R-squared"][0]) > 0.8
    mostly_zero = np.where(np.arange(60) % 5, 0, np.arange(60.0))
    noise_fit = sr.SievedLasso(2.0).fit(X, mostly_zero)
    assert noise_fit.coef_.any()
    assert float(cells(noise_fit.summary())["robust R-squared"][0]) < 0.1
    assert "robust R-squared" not in sr.RankLasso().fit(X, np.ones(60)).summary()


def test_quantile_fit_is_judged_by_its_own_loss():
    X, y = regression()
    model = sr.QuantileLasso(0, quantile=0.9).fit(X, y)
    constant = min(np.maximum(0.9 * (y - each), 0.1 * (each - y)).mean() for each in y)
    rows = cells(model.summary())
    assert rows["quantile"] == ["0.9"]
    explained = 1 - model.objective_ / constant
    assert float(rows["pinball D-squared"][0]) == pytest.approx(explained, abs=2e-3)


def test_classifier_lists_each_class_and_the_deviance_explained():
    X, y = regression()
    labels = np.array(["low", "mid", "top"])[np.digitize(y, [-1, 1])]
    model = sr.SievedLogisticRegression(0.05).fit(X, labels)
    rows = cells(model.summary())
    assert rows["feature"] == ["low", "mid", "top", "effect"]
    shares = np.tile(np.unique(labels, return_counts=True)[1] / 60, (60, 1))
    explained = 1 - log_loss(labels, model.predict_proba(X)) / log_loss(labels, shares)
    assert float(rows["deviance explained"][0]) == pytest.approx(explained, abs=1e-3)


@pytest.mark.parametrize(
    ("scoring", "line", "sign"),
    [
        (None, "CV rank dispersion", -1),
        ("r2", "CV r2", 1),
        (sr.metrics.trimmed_rmse_scorer, "CV trimmed_rmse", -1),
    ],
)
def test_search_gives_its_score_by_name(scoring, line, sign):
    model = quick(sr.RankLassoCV, scoring=scoring).fit(*regression())
    best = model.cv_scores_.mean(axis=1).max()
    assert float(cells(model.summary())[line][0]) == pytest.approx(sign * best, rel=1e-3)


def test_pipeline_gives_its_names_and_groups():
    X, y = houses()
    pipeline = with_encoder(sr.RankLasso())
    pipeline[-1].penalty = SparseGroup(groups_from(pipeline[0].fit(X)), l1_ratio=0)
    text = summary(pipeline.fit(X, y))
    assert listed(text)[:2] == ["area", "district_west"]
    assert cells(text)["penalty"] == ["SparseGroup (l1_ratio=0)"]
    assert cells(text)["groups kept"] == ["2 of 4"]
    assert "groups, strongest first: area, district\n" in text
    assert "groups, strongest first: area, and 1 more\n" in summary(pipeline, 1)


def test_feature_outside_the_groups_stands_under_its_own_name():
    X, y = regression(200, 4)
    penalty = SparseGroup({"pair": ["b", "c"]}, l1_ratio=0)
    text = sr.RankLasso(penalty=penalty).fit(pd.DataFrame(X, columns=list("abcd")), y).summary()
    assert "groups, strongest first: a, pair\n" in text


def test_names_pass_through_nested_pipelines_and_searches():
    X, y = houses()
    nested = with_encoder(make_pipeline(StandardScaler(), "passthrough", sr.RankLasso()))
    search = GridSearchCV(nested, {"pipeline__ranklasso__relax": [True]}, cv=2).fit(X, y)
    assert listed(summary(search))[:2] == ["area", "district_west"]
    nameless = with_encoder(make_pipeline(FunctionTransformer(np.fliplr), sr.RankLasso()))
    assert all(re.fullmatch(r"x\d", name) for name in listed(summary(nameless.fit(X, y))))


def test_bad_arguments_are_named():
    X, y = regression()
    with pytest.raises(ValueError, match=r"one name per feature \(12\)"):
        sr.RankLasso().fit(X, y).summary(feature_names=["a"])
    with pytest.raises(ValueError, match="estimator of sklearn_rank"):
        summary(make_pipeline(Lasso()).fit(X, y))


def test_exact_fit_has_only_its_true_outliers():
    X, y = regression(noise_scale=0)
    y[:2] += 5
    assert cells(sr.RankLasso(0).fit(X, y).summary())["outliers"] == [
        "2",
        "among the training rows",
    ]


@pytest.mark.parametrize("model", [sr.RankLasso(0.01), sr.SqrtLassoCV(cv=10)], ids=name_of)
def test_rows_without_weight_are_not_counted_as_outliers(model):
    X, y = regression(200, 3)
    y[60:] += 50
    y[:4] -= 50
    fit = fitted(model, X, y, sample_weight=np.arange(200) < 60)
    assert fit.outliers_[60:].all()
    assert 4 <= int(cells(fit.summary())["outliers"][0]) == fit.outliers_[:60].sum()


def test_training_figures_are_marked():
    X, y = regression(40, 200)
    rows = cells(quick(sr.RankLassoCV).fit(X, y).summary())
    assert "training" in rows["robust R-squared"][1]
    assert "held out" in rows["CV rank dispersion"][1]
    rows = cells(sr.QuantileLasso(quantile=[0.3, 0.7]).fit(X, y).summary())
    assert "training" in rows["pinball D-squared"][-1]


@short_grid
@pytest.mark.parametrize(
    ("model", "dummy", "scoring", "line"),
    [
        (sr.SievedLassoCV, DummyRegressor(), "neg_mean_squared_error", "CV mean squared error"),
        (sr.SievedLogisticRegressionCV, DummyClassifier(), "neg_log_loss", "CV log loss"),
    ],
)
@pytest.mark.parametrize("has_scorer", [False, True])
def test_held_out_error_of_a_constant(model, dummy, scoring, line, has_scorer):
    X, y = regression()
    model = fitted(quick(model, scoring=scoring if has_scorer else None), X, y)
    expected = -cross_val_score(dummy, X, target(model, y), cv=3, scoring=scoring).mean()
    error, note = cells(model.summary())[line]
    assert float(note.split()[-1]) == pytest.approx(expected, rel=1e-3)
    assert float(error) < expected


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_estimated_errors_stand_beside_those_of_a_constant(fit_intercept):
    X, y = regression(200, 5)
    model = sr.SievedLasso("gcv", fit_intercept=fit_intercept).fit(X, y + 3)
    rows = cells(model.summary())
    error, note = rows["GCV mean squared error"]
    assert float(error) == pytest.approx(model.criterion_.min(), rel=1e-3)
    assert float(note.split()[-1]) == pytest.approx(y.var(), rel=1e-3)
    scale = median_abs_deviation(y, scale="normal")
    assert float(rows["residual scale"][1].split()[-1]) == pytest.approx(scale, rel=1e-3)


@pytest.mark.parametrize("estimator_type", [sr.RankLasso, sr.SqrtLasso, sr.QuantileLasso])
def test_flat_predictions_get_a_hint(estimator_type):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 40))
    y = X[:, :15].sum(axis=1) + rng.normal(size=3000)
    few = X[:100], y[:100]
    model = estimator_type().fit(*few)
    assert np.std(model.predict(X)) < 0.6 * np.std(y)
    assert sum('alpha="gcv"' in line for line in model.summary().splitlines()) == 1
    # With many rows the shrinkage is slight. With the others, "gcv" is in use or is no option.
    assert "gcv" not in estimator_type().fit(X, y).summary()
    for params in [{"alpha": "gcv"}, {"alpha": model.alpha_}, {"relax": True}, {"penalty": "scad"}]:
        assert "gcv" not in estimator_type(**params).fit(*few).summary()


def test_readme_shows_real_output():
    readme = str(Path(__file__).parents[2] / "README.rst")
    result = doctest.testfile(readme, module_relative=False, optionflags=doctest.ELLIPSIS)
    assert result.attempted
    assert not result.failed
