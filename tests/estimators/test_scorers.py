"""Scorers, splitters and metadata in the cross-validated estimators."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from cases import ESTIMATOR_TYPES, fitted, name_of, quick, regression, short_grid, target
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import clone, is_regressor
from sklearn.metrics import f1_score, get_scorer, log_loss, make_scorer
from sklearn.model_selection import GroupKFold, KFold, StratifiedKFold, cross_validate

import sklearn_rank as sr

SEARCHES = [quick(each) for each in ESTIMATOR_TYPES if each.__name__.endswith("CV")]
GROUPS = np.arange(60) // 5
WEIGHTS = np.random.default_rng(0).uniform(1, 3, 60)


def fold_models(search, X, y, weights=None):
    """Fit the estimator for one alpha to each fold's training rows, at the search's last alpha."""
    single = search._single_alpha_type(alpha=search.alphas_[-1])
    single.set_params(**{k: v for k, v in search.get_params().items() if k in vars(single)})
    for train, test in search.cv.split(X, y):
        extra = {} if weights is None else {"sample_weight": weights[train]}
        yield clone(single).fit(X[train], y[train], **extra), test


@pytest.mark.parametrize("model", SEARCHES, ids=name_of)
@short_grid
def test_groups_are_routed_to_the_splitter(model):
    X, y = regression()
    model = clone(model).set_params(cv=GroupKFold(3))
    expected = fitted(model, X, y, groups=GROUPS).cv_scores_
    with config_context(enable_metadata_routing=True):
        for each in (model, clone(model).set_fit_request(groups=True)):
            whole = [(np.arange(60), np.arange(60))]
            results = cross_validate(
                each,
                X,
                target(model, y),
                cv=whole,
                params={"groups": GROUPS},
                return_estimator=True,
            )
            assert_array_equal(results["estimator"][0].cv_scores_, expected)


@short_grid
def test_other_metadata_are_routed_and_sliced():
    def costly_error(y_true, y_pred, cost):
        return np.mean(cost * np.abs(y_true - y_pred))

    X, y = regression()
    with config_context(enable_metadata_routing=True):
        scorer = make_scorer(costly_error, greater_is_better=False).set_score_request(cost=True)
        search = quick(sr.SqrtLassoCV, scoring=scorer, cv=KFold(3), n_jobs=2)
        search.fit(X, y, cost=WEIGHTS)
        with pytest.raises(TypeError, match="price"):
            clone(search).fit(X, y, price=WEIGHTS)
    expected = [
        -costly_error(y[test], model.predict(X[test]), WEIGHTS[test])
        for model, test in fold_models(search, X, y)
    ]
    assert_allclose(search.cv_scores_[-1], expected, rtol=1e-6)
    with pytest.raises(ValueError, match="metadata routing"):
        quick(sr.SqrtLassoCV).fit(X, y, cost=WEIGHTS)


@pytest.mark.parametrize("wanted", [True, False])
@short_grid
def test_routed_weights_reach_the_scorer_only_on_request(wanted):
    X, y = regression()
    with config_context(enable_metadata_routing=True):
        scorer = get_scorer("neg_mean_absolute_error").set_score_request(sample_weight=wanted)
        search = quick(sr.SqrtLassoCV, scoring=scorer, cv=KFold(3)).fit(X, y, WEIGHTS)
    expected = [
        -np.average(abs(y[test] - model.predict(X[test])), weights=WEIGHTS[test] ** wanted)
        for model, test in fold_models(search, X, y, WEIGHTS)
    ]
    assert_allclose(search.cv_scores_[-1], expected, rtol=1e-6)


@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
@pytest.mark.parametrize("scoring", [None, "neg_log_loss"])
@short_grid
def test_class_weights_stay_out_of_the_score(scoring, weights):
    X, y = regression()
    y = (y > 1.5).astype(int)
    search = quick(sr.SievedLogisticRegressionCV, scoring=scoring, class_weight={0: 1, 1: 9})
    search.set_params(cv=StratifiedKFold(3)).fit(X, y, weights)
    own = np.ones(60) if weights is None else weights
    expected = [
        -log_loss(y[test], model.predict_proba(X[test]), sample_weight=own[test])
        for model, test in fold_models(search, X, y, weights)
    ]
    assert_allclose(search.cv_scores_[-1], expected, rtol=1e-4)


def largest_error(model, X, y):
    return -np.abs(y - model.predict(X)).max()


@pytest.mark.parametrize("scoring", ["neg_max_error", largest_error])
def test_scorer_without_weights_scores_unweighted_and_says_so(scoring):
    X, y = regression()
    search = quick(sr.SqrtLassoCV, scoring=scoring, cv=KFold(3))
    with pytest.warns(UserWarning, match="unweighted|too early") as caught:
        search.fit(X, y, WEIGHTS)
    assert sum("unweighted" in str(each.message) for each in caught) == 1
    folds = fold_models(search, X, y, WEIGHTS)
    expected = [largest_error(model, X[test], y[test]) for model, test in folds]
    assert_allclose(search.cv_scores_[-1], expected, rtol=1e-6)


@pytest.mark.parametrize(
    "scoring",
    [
        None,
        "neg_log_loss",
        make_scorer(log_loss, greater_is_better=False, response_method="predict_proba"),
    ],
    ids=["default", "name", "object"],
)
@pytest.mark.parametrize("n_classes", [2, 3])
def test_class_missing_from_a_fold(n_classes, scoring):
    """The rare class is in the first fold alone: its training rows lack it, as do the others."""
    X, y = regression()
    codes = np.where(np.arange(60) < 3, n_classes - 1, (y > 0) * (n_classes - 2))
    labels = np.array(["a", "b", "c"])[codes]
    search = quick(sr.SievedLogisticRegressionCV, cv=KFold(3), scoring=scoring).fit(X, labels)
    assert np.isfinite(search.cv_scores_).all()
    model = sr.SievedLogisticRegression(search.alphas_[-1]).fit(X[:40], labels[:40])
    expected = log_loss(labels[40:], model.predict_proba(X[40:]), labels=model.classes_)
    assert search.cv_scores_[-1, 2] == pytest.approx(-expected, rel=1e-4)


@pytest.mark.filterwarnings("ignore:Only one class")
def test_fold_with_an_undefined_score_is_left_out():
    X, y = regression()
    y = np.where(np.arange(60) < 40, y > 0, 0)
    search = quick(sr.SievedLogisticRegressionCV, cv=KFold(3), scoring="roc_auc").fit(X, y)
    assert np.isnan(search.cv_scores_[:, 2]).all()
    assert search.alpha_ == search.alphas_[search.cv_scores_[:, :2].mean(axis=1).argmax()]


@pytest.mark.parametrize(
    "scoring",
    ["neg_brier_score", "f1", "average_precision", make_scorer(f1_score, pos_label="yes")],
)
@short_grid
def test_text_labels_score_as_numbers_do(scoring):
    X, y = regression()
    search = quick(sr.SievedLogisticRegressionCV, scoring=scoring)
    scores = clone(search).fit(X, np.where(y > 0, "yes", "no")).cv_scores_
    search.set_params(scoring=scoring if isinstance(scoring, str) else "f1")
    assert_array_equal(scores, search.fit(X, (y > 0).astype(int)).cv_scores_)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_splitter_and_scorer_see_the_users_frame(frame):
    class ByColumn(KFold):
        def split(self, X, y=None, groups=None):
            return GroupKFold(3).split(X, groups=np.asarray(X["site"]))

    def scorer(model, X, y):
        assert len(set(X["site"])) == 4
        assert list(model.feature_names_in_) == ["dose", "site"]
        return model.score(X, y)

    X, y = regression(p=1)
    table = frame({"dose": X[:, 0], "site": GROUPS})
    search = quick(sr.RankLassoCV, cv=ByColumn(), scoring=scorer).fit(table, y)
    plain = quick(sr.RankLassoCV, cv=GroupKFold(3), scoring="r2")
    # In a frame's layout, so that both searches round alike.
    plain.fit(np.asfortranarray(np.column_stack([X, GROUPS])), y, groups=GROUPS)
    assert_allclose(search.cv_scores_, plain.cv_scores_, atol=1e-9)


@pytest.mark.parametrize("model", SEARCHES, ids=name_of)
@short_grid
def test_scorer_gets_a_whole_model_of_its_fold(model):
    seen = []

    def scorer(fit, X, y):
        assert "features selected" in fit.summary()
        seen.append(fit)
        return fit.score(X, y)

    X, y = regression(p=3)
    search = fitted(model, *regression(30, 7)).set_params(scoring=scorer, cv=KFold(2))
    search.fit(X, target(model, y))
    last = seen[-1]
    alone = clone(last).fit(X[:30], target(model, y)[:30])
    assert vars(last).keys() == vars(alone).keys() - {"_dual", "_clustered", "_first_stage_alpha"}
    if is_regressor(model) and "LTS" not in name_of(model):
        assert last.scale_ == pytest.approx(alone.scale_, rel=1e-4)
        assert_array_equal(last.outliers_, alone.outliers_)


def test_scorer_of_several_numbers_is_refused():
    with pytest.raises(ValueError, match="one number"):
        quick(sr.SqrtLassoCV, scoring=lambda *_: {"a": 1.0}).fit(*regression())
