"""The limits on the arguments that count something."""

import numpy as np
import pytest
from cases import regression
from sklearn.model_selection import LeaveOneOut, LeavePOut, RepeatedKFold

import sklearn_rank as sr
from sklearn_rank._estimators import folds


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("n_draws", sr.RankLasso(n_draws=1_000_001)),
        ("n_draws", sr.SievedLogisticRegression("auto", n_draws=10**400)),
        ("alphas", sr.SqrtLassoCV(alphas=np.int64(10_001))),
        ("alphas", sr.SparseLTSCV(alphas=range(10**12))),
        ("quantile", sr.QuantileLasso(quantile=np.linspace(0.1, 0.9, 2001))),
        ("n_starts", sr.SparseLTS(n_starts=100_001)),
        ("cv", sr.RankLassoCV(cv=RepeatedKFold(n_repeats=10**9))),
        ("cv", sr.RankLassoCV(cv=LeavePOut(10))),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_count_beyond_its_limit_is_refused_by_name(name, model):
    with pytest.raises(ValueError, match=rf"^{name} .*(limit is|at most) \d+"):
        model.fit(*regression())


def test_starts_of_a_nonlinear_fit_are_limited():
    with pytest.raises(ValueError, match=r"^n_starts .* limit"):
        sr.trimmed_least_squares(lambda x: x - np.arange(9), [0.0], n_starts=10**9)


def test_the_limit_itself_is_allowed():
    assert sr.SqrtLasso(n_draws=1_000_000).fit(*regression(4, 1)).alpha_ > 0


def test_leave_one_out_is_allowed_on_any_number_of_rows(monkeypatch):
    monkeypatch.setattr(folds, "MAX_FOLDS", 5)
    search = sr.SqrtLassoCV(alphas=[0.1], cv=LeaveOneOut()).fit(*regression(8, 2))
    assert search.cv_scores_.shape == (1, 8)


def test_alphas_of_a_path_are_limited():
    with pytest.raises(ValueError, match=r"^alphas .* limit"):
        sr.rank_lasso_path(*regression(), alphas=10**8)
