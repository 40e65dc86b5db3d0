"""What all estimators share: outlier flags, and fits that fail."""

import warnings

import numpy as np
import pandas as pd
import pytest
from cases import ESTIMATOR_TYPES, fitted, name_of, quick, regression, short_grid, target
from numpy.testing import assert_array_equal
from sklearn.base import clone, is_regressor
from sklearn.exceptions import ConvergenceWarning, NotFittedError

import sklearn_rank as sr

ALL = [quick(each, standardize=True) for each in ESTIMATOR_TYPES]
REGRESSORS = [model for model in ALL if is_regressor(model)]


def each(models):
    return pytest.mark.parametrize("model", models, ids=name_of)


@each(REGRESSORS)
@short_grid
def test_outliers_are_counted_about_the_centre_of_their_scale(model):
    X, y = regression(200, 3)
    # These pull a fit to the mean several scales away from all the other rows.
    y[:30] += 60
    fit = fitted(model, X, y)
    assert fit.outliers_[:30].all()
    assert fit.outliers_[30:].mean() < 0.15
    assert_array_equal(fit.flag_outliers(X, y), fit.outliers_)
    if "LTS" not in name_of(model):
        deviations = np.abs((errors := y - fit.predict(X)) - np.median(errors))
        assert_array_equal(fit.outliers_, deviations > 2.2414 * fit.scale_)


def test_rows_without_weight_are_flagged_too():
    X, y = regression()
    y[0] += 100
    fit = sr.RankLasso().fit(X, y, np.arange(60) % 3)
    assert fit.outliers_[0]
    assert_array_equal(fit.flag_outliers(X, y), fit.outliers_)


@each(ALL)
@short_grid
def test_failed_refit_leaves_the_old_model(model):
    X, y = regression()
    frame = pd.DataFrame(X).add_prefix("x")
    fit, fresh = fitted(model, frame, y), clone(model)
    before, expected = dict(vars(fit)), fit.predict(frame)
    wider, other = regression(40, 20)
    labels = target(model, other) + 5
    missing = np.where(np.eye(40, 20), np.nan, wider)
    for arguments in [(missing, labels), (wider, labels[1:]), (wider[:1], labels[:1])]:
        for each in (fit, fresh):
            with pytest.raises(ValueError, match=r"NaN|inconsistent|sample|class"):
                each.fit(*arguments)
    assert vars(fit).keys() == before.keys()
    assert all(vars(fit)[name] is value for name, value in before.items())
    assert_array_equal(fit.predict(frame), expected)
    with pytest.raises(NotFittedError):
        fresh.predict(wider)


def test_warning_raised_as_an_error_leaves_the_old_model():
    model = sr.RankLasso(0.05).fit(*regression())
    with warnings.catch_warnings(), pytest.raises(ConvergenceWarning):
        warnings.simplefilter("error")
        model.set_params(max_iter=1).fit(*regression(60, 200))
    assert model.n_features_in_ == len(model.coef_) == 12
