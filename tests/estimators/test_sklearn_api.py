"""Working with scikit-learn."""

import doctest

import numpy as np
import pytest
from cases import ESTIMATOR_TYPES, name_of, quick, regression, target
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures
from sklearn.utils.estimator_checks import parametrize_with_checks

import sklearn_rank as sr
from sklearn_rank.metrics import rank_dispersion_scorer, trimmed_rmse_scorer


def expected_failures(estimator):
    if "auto" not in (getattr(estimator, "alpha", None), getattr(estimator, "max_rmse", None)):
        return {}
    reason = "a simulated alpha counts rows, not weights"
    kinds = "dense", "sparse"
    return {f"check_sample_weight_equivalence_on_{kind}_data": reason for kind in kinds}


DEFAULTS = [*(each() for each in ESTIMATOR_TYPES), sr.FDRSelector()]
SHORTENED = [quick(each) for each in ESTIMATOR_TYPES if repr(quick(each)) != repr(each())]
FIXED_ALPHAS = [
    sr.RankLasso(0.01),
    sr.RankLasso(0.01, resist_leverage=True),
    sr.SqrtLasso(0.01),
    sr.QuantileLasso(0.01, quantile=0.4),
]


@pytest.mark.filterwarnings("ignore:The least populated class")
@pytest.mark.filterwarnings("ignore:Ties in y")
@pytest.mark.filterwarnings("ignore:No features were selected")
@parametrize_with_checks(
    DEFAULTS + SHORTENED + FIXED_ALPHAS, expected_failed_checks=expected_failures
)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("scoring", [rank_dispersion_scorer, trimmed_rmse_scorer])
def test_grid_search_over_a_pipeline(scoring):
    X, y = regression(150, 4, noise="cauchy")
    pipeline = make_pipeline(PolynomialFeatures(), sr.RankLasso(penalty=sr.penalties.SCAD()))
    grid = {"polynomialfeatures__degree": [1, 2], "ranklasso__penalty__gamma": [3, 10]}
    search = GridSearchCV(pipeline, grid, scoring=scoring, cv=3).fit(X, y + 3 * X[:, 3] ** 2)
    assert search.best_params_["polynomialfeatures__degree"] == 2


@pytest.mark.parametrize("estimator_type", ESTIMATOR_TYPES, ids=name_of)
def test_select_from_model(estimator_type):
    X, y = regression(150, 20, coef=[3, 3, 3])
    model = quick(estimator_type)
    selector = SelectFromModel(model, threshold=1e-300).fit(X, target(model, y))
    assert np.array_equal(selector.get_support(), selector.estimator_.coef_.ravel() != 0)
    assert selector.get_support()[:3].all()


def test_docstring_examples():
    runner, finder = doctest.DocTestRunner(), doctest.DocTestFinder()
    for name in sr.__all__:
        for example in finder.find(getattr(sr, name), name):
            runner.run(example)
    assert runner.tries > 30
    assert runner.failures == 0
