"""Intervals with a large factor, which is eliminated, against those from dense matrices."""

import tracemalloc
import warnings

import numpy as np
import pytest
from panels import panel
from scipy import sparse

from sklearn_rank import QuantileLasso, RankLasso, SqrtLasso
from sklearn_rank._data import factor_span
from sklearn_rank.inference import _clusters, confidence_intervals

CLUSTERS = {
    "rows": lambda category: None,
    "categories": lambda category: category,
    "unions of categories": lambda category: category // 10,
    "across categories": lambda category: np.arange(len(category)) % 25,
    "some of each": lambda category: np.where(category < 60, category, np.arange(700) % 400),
}


def intervals(model, X, y, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return confidence_intervals(model, X, y, **options)


@pytest.mark.parametrize("clusters", CLUSTERS)
@pytest.mark.parametrize(
    ("model", "drop", "n_periods", "is_dense", "options"),
    [
        (SqrtLasso(0.1), 1, 0, True, {"intercept": True}),
        (SqrtLasso(0.1, fit_intercept=False), 0, 12, False, {}),
        (RankLasso(0.1), 1, 12, False, {"intercept": True}),
        (QuantileLasso(0.1), 0, 12, False, {}),
    ],
)
def test_the_results_are_those_of_dense_matrices(
    model, drop, n_periods, is_dense, options, clusters, monkeypatch
):
    # Some clusters are then spread over several blocks of rows.
    monkeypatch.setattr(_clusters, "_BLOCK_ROWS", 50)
    X, y, category = panel(drop=drop, n_periods=n_periods)
    X, weights = X.toarray() if is_dense else X, np.resize([1, 3, 0.2], len(y))
    model.fit(X, y, weights)
    options = options | {"features": [0, 1, 3, 7], "groups": CLUSTERS[clusters](category)}
    made, make = [], factor_span.FactorSpan.__init__
    monkeypatch.setattr(factor_span.FactorSpan, "__init__", lambda *a: made.append(make(*a)))
    table = intervals(model, X, y, sample_weight=weights, **options)
    assert made
    monkeypatch.setattr(factor_span, "large_block", lambda *_: None)
    dense = intervals(model, X, y, sample_weight=weights, **options)
    assert np.isfinite(table.std_error[:2]).all()
    assert table.redundant.tolist() == dense.redundant.tolist()
    for own, other in [(table, dense)] + [(table.intercept, dense.intercept)] * (
        "intercept" in options
    ):
        for name in ("estimate", "std_error", "dof"):
            np.testing.assert_allclose(getattr(own, name), getattr(other, name), rtol=1e-6)


def test_the_debiased_results_are_those_of_dense_matrices(monkeypatch):
    X, y, category = panel()
    model, options = SqrtLasso(0.1).fit(X, y), {"features": [0], "method": "debiased"}
    table = intervals(model, X, y, groups=category, **options)
    monkeypatch.setattr(factor_span, "large_block", lambda *_: None)
    dense = intervals(model, X.toarray(), y, groups=category, **options)
    np.testing.assert_allclose([table.lower, table.upper], [dense.lower, dense.upper], rtol=1e-6)


@pytest.mark.parametrize(("model_type", "crossed"), [(SqrtLasso, True), (QuantileLasso, False)])
def test_no_matrix_has_the_size_of_the_categories_squared(model_type, crossed):
    rng, n_categories = np.random.default_rng(0), 2000
    period, category = np.divmod(np.arange(8 * n_categories), n_categories)
    dummies = sparse.csc_array((np.ones(len(category)), (np.arange(len(category)), category)))
    numbers = rng.normal(size=(len(category), 2)) + np.sin(category)[:, None]
    X = sparse.hstack([sparse.csc_array(numbers), dummies[:, 1:]]).tocsc()
    y = numbers @ [1, -1] + 2 * np.sin(category) + rng.normal(size=len(category))
    model = model_type(0).fit(X, y)
    tracemalloc.start()
    table = intervals(model, X, y, features=[0], groups=period if crossed else category)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n_categories**2 / 2
    assert abs(table.estimate[0] - 1) < 4 * table.std_error[0] < 0.1
