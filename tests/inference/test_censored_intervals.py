"""Intervals and discoveries for censored times."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from survival_cases import censored, outcomes

from sklearn_rank import CensoredRankLasso, FDRSelector
from sklearn_rank._data.design import Design
from sklearn_rank._data.sources import DenseSource
from sklearn_rank._data.span import Span
from sklearn_rank._losses import rank
from sklearn_rank._losses.censored import GehanExpansion
from sklearn_rank._losses.expansion import Response
from sklearn_rank._utils.statistics import Rows
from sklearn_rank.inference import confidence_intervals


def intervals(X, y, **options):
    return confidence_intervals(CensoredRankLasso(10.0).fit(X, y), X, y, **options)


def test_derivatives_agree_with_sums_over_all_pairs():
    X, y = censored(40, 3)
    rows = Rows(40, np.linspace(1, 3, 40))
    span = Span(Design.build(DenseSource(X), rows, True, True).streamed(), True)
    residual, events, basis = np.log(y["time"]), y["event"], span.combination(np.eye(span.size))
    expansion = GehanExpansion(span, Response(residual, 0.0, 1e-12), np.zeros(40), events)
    gaps, pairs = residual[:, None] - residual, np.outer(rows.weights, rows.weights)
    signs = 1.0 * (gaps > 0) * events - (gaps < 0) * events[:, None]
    assert_allclose(expansion.scores, (pairs * signs).sum(axis=1), atol=1e-10)
    hessians = expansion.hessians(span)
    indirect = expansion.indirect(hessians, np.eye(span.size))[:, expansion.bins]
    assert_allclose(indirect, -(basis * rows.weights) @ signs.T, atol=1e-10)
    width = 3 * events.sum() ** -0.4 * expansion.scale
    kernel = pairs * events[:, None] * np.maximum(1 - np.abs(gaps) / width, 0) / width
    differences = basis[:, :, None] - basis[:, None]
    expected = np.einsum("aik,bik,ik->ab", differences, differences, kernel)
    assert_allclose(hessians.local, expected, atol=1e-10)


def test_coverage_and_width_under_censoring_that_depends_on_X():
    errors, half_widths = [], []
    for seed in range(100):
        table = intervals(*censored(120, 4, share=0.6, seed=seed, dependence=1.0))
        errors.append(np.abs(table.estimate - [1, -1, 0, 0]))
        half_widths.append(table.upper - table.estimate)
    assert 0.92 <= np.mean(np.less(errors, half_widths)) <= 0.98
    assert np.mean(half_widths) < 1.25 * np.quantile(errors, 0.95)


def test_bins_hardly_change_the_errors(monkeypatch):
    X, y = censored(600)
    exact = intervals(X, y).std_error
    monkeypatch.setattr(rank, "_MOST_BINS", 200)
    assert_allclose(intervals(X, y).std_error, exact, rtol=0.03)


@pytest.mark.parametrize("method", ["unpenalised", "debiased"])
def test_rows_without_weight_are_left_out(method):
    X, y = censored(120)
    kept, options = np.arange(120) % 4 > 0, {"method": method, "features": [0, 3]}
    weighted = intervals(X, y, sample_weight=1.0 * kept, **options)
    assert_allclose(weighted.upper, intervals(X[kept], y[kept], **options).upper, atol=1e-3)


@pytest.mark.parametrize("method", ["unpenalised", "debiased"])
def test_a_category_without_events_has_no_interval(method):
    X, y = censored(150, 3)
    X[:, 2] = ~y["event"] & (np.arange(150) < 20)
    with pytest.warns(UserWarning, match=r"\['x2'\] are NaN: the events do not determine"):
        table = intervals(X, y, method=method)
    assert np.isnan(table.p_value[2])
    assert (table.p_value[:2] < 1e-6).all()


def test_doubtful_cases_warn():
    X, y = censored(200, 8, share=0.93)
    with pytest.warns(UserWarning, match="these events support about 5"):
        intervals(X, y)
    with pytest.warns(UserWarning, match="With only 14 events"):
        intervals(X, y, method="debiased", features=[0])
    X, y = censored(200, 3)
    with pytest.warns(UserWarning, match="of the events are at one time"):
        intervals(X, outcomes(y["event"], np.ceil(3 * y["time"])))
    with pytest.raises(ValueError, match="not available for censored times"):
        intervals(X, y, intercept=True)


def test_ties_among_censored_rows_are_harmless():
    X, y = censored(300, 2, share=0, coef=[0.5])
    end = np.quantile(y["time"], 0.3)
    table = intervals(1.0 * (X > 0), outcomes(y["time"] <= end, np.minimum(y["time"], end)))
    assert (table.p_value < 0.01).tolist() == [True, False]


def test_discoveries_feed_a_censored_model():
    X, y = censored(150, 200)
    selector = FDRSelector(CensoredRankLasso(), fdr=0.01)
    pipeline = make_pipeline(selector, CensoredRankLasso(0)).fit(X, y)
    assert pipeline[0].get_support(indices=True).tolist() == [0, 1]
    assert_allclose(pipeline[-1].coef_, [1, -1], atol=0.2)
