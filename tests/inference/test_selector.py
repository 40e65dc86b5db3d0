"""Selection with a false discovery rate."""

import pickle

import numpy as np
import pandas as pd
import pytest
from cases import regression
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.linear_model import Lasso
from sklearn.model_selection import GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline
from statsmodels.stats.multitest import multipletests

import sklearn_rank as sr
from sklearn_rank.inference import confidence_intervals


@pytest.mark.parametrize("n_features", [20, 150])
def test_it_is_benjamini_and_hochbergs_rule_on_the_intervals_p_values(n_features):
    X, y = regression(100, n_features, coef=[2, -1.5, 1, 0.3, 0.2])
    frame = pd.DataFrame(X).add_prefix("gene")
    selector = pickle.loads(pickle.dumps(sr.FDRSelector(fdr=0.2).fit(frame, y)))
    tested = selector.p_values_ < 1
    assert tested[:3].all()
    assert tested.all() == (n_features == 20)
    table = confidence_intervals(sr.RankLasso().fit(X, y), X, y, features=tested)
    assert_allclose(selector.p_values_[tested], table.p_value)
    chosen = multipletests(selector.p_values_, 0.2, "fdr_bh")[0]
    assert_array_equal(selector.get_feature_names_out(), frame.columns[chosen])
    assert_array_equal(selector.transform(frame), X[:, chosen])


def test_it_holds_the_rate_and_finds_the_signals():
    false_shares, found = [], []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(120, 150))
        y = X[:, :6].sum(axis=1) + rng.standard_t(3, 120)
        chosen = sr.FDRSelector().fit(X, y).get_support()
        false_shares.append(chosen[6:].sum() / max(chosen.sum(), 1))
        found.append(chosen[:6].mean())
    assert np.mean(false_shares) < 0.15
    assert np.mean(found) > 0.9


def clustered_noise(n_features):
    rng, groups = np.random.default_rng(0), np.arange(300) // 15
    X = rng.normal(size=(20, n_features))[groups] + rng.normal(size=(300, n_features))
    return X, 2 * rng.normal(size=20)[groups] + rng.normal(size=300), groups


@pytest.mark.filterwarnings("ignore:The errors of neighbouring rows")
@pytest.mark.parametrize("n_features", [10, 210])
def test_clustered_noise_is_selected_only_without_groups(n_features):
    X, y, groups = clustered_noise(n_features)
    assert sr.FDRSelector().fit(X, y).get_support().any()
    assert not sr.FDRSelector().fit(X, y, groups).get_support().any()


@pytest.mark.filterwarnings("ignore:The errors of neighbouring rows")
def test_groups_are_routed_only_on_request():
    X, y, groups = clustered_noise(10)
    y, counts = y + 3 * X[:, 0], []
    with config_context(enable_metadata_routing=True):
        for selector in (sr.FDRSelector(), sr.FDRSelector().set_fit_request(groups=True)):
            options = {"cv": GroupKFold(3), "params": {"groups": groups}, "return_estimator": True}
            fits = cross_validate(make_pipeline(selector, Lasso()), X, y, **options)["estimator"]
            counts.append(sum(fit[0].get_support().sum() for fit in fits))
    assert counts[0] > counts[1] >= 3


@pytest.mark.filterwarnings("ignore:The errors of neighbouring rows")
@pytest.mark.parametrize(
    ("make", "key", "name"),
    [
        (lambda: sr.RankLasso().set_fit_request(groups=True), "groups", "groups"),
        (lambda: sr.RankLasso().set_fit_request(groups="site"), "site", "groups"),
        (lambda: sr.RankLassoCV(cv=GroupKFold()), "groups", "groups"),
        (lambda: sr.SqrtLassoCV().set_fit_request(sample_weight="w"), "w", "sample_weight"),
    ],
    ids=["request", "alias", "splitter", "weights"],
)
def test_it_takes_what_its_estimator_requests(make, key, name):
    X, y, groups = clustered_noise(10)
    y, values = y + 3 * X[:, 0], 1 + groups
    with config_context(enable_metadata_routing=True):
        selector = make_pipeline(sr.FDRSelector(make()), Lasso()).fit(X, y, **{key: values})[0]
        given, plain = (sr.FDRSelector(make()).fit(X, y, **each) for each in ({name: values}, {}))
    assert_array_equal(selector.p_values_, given.p_values_)
    assert not np.allclose(selector.p_values_, plain.p_values_)


def test_weights_for_a_later_step_pass_it_by():
    X, y = regression()
    with config_context(enable_metadata_routing=True):
        last = Lasso().set_fit_request(sample_weight=True)
        pipeline = make_pipeline(sr.FDRSelector(sr.RankLasso()), last)
        pipeline.fit(X, y, sample_weight=1 + np.arange(60))
    assert_array_equal(pipeline[0].p_values_, sr.FDRSelector().fit(X, y).p_values_)


def test_a_classifier_supplies_its_loss_and_a_constant_column_is_not_selected():
    X, y = regression(300, 6, noise_scale=2)
    X[:, 5], model = 1, sr.SievedLogisticRegression()
    selector = sr.FDRSelector(model, fdr=0.01).fit(X, np.where(y > 0, "yes", "no"))
    assert selector.get_support(indices=True).tolist() == [0, 1, 2]
    assert selector.p_values_[5] == 1
    assert not hasattr(model, "classes_")


def test_refusals_name_the_cause():
    for params, message in [({"fdr": 10}, "fdr must be"), ({"estimator": Lasso()}, "Lasso has no")]:
        with pytest.raises(ValueError, match=message):
            sr.FDRSelector(**params).fit(*regression())
    with pytest.raises(TypeError, match="clusters"):
        sr.FDRSelector().fit(*regression(), clusters=np.arange(60))
