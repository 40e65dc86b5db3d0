"""Simulated data and robust errors."""

import numpy as np
import pytest
import sklearn
from cases import regression
from numpy.testing import assert_allclose
from oracles import rank_loss, trimmed_loss
from scipy import stats
from sklearn.model_selection import GridSearchCV

from sklearn_rank import QuantileLasso, datasets, metrics


def test_designs_have_the_stated_covariance():
    lag = np.abs(np.subtract.outer(np.arange(6), np.arange(6)))
    X, _, _, groups = datasets.make_grouped(20000, 2, 3, n_active=1, random_state=0)
    for sample, expected in [
        (X, 0.5 * (groups[:, None] == groups) + 0.5 * (lag == 0)),
        (datasets.make_equicorrelated(20000, 6, random_state=0)[0], 0.5 + 0.5 * (lag == 0)),
        (datasets.make_toeplitz(20000, 6, correlation=0.8, random_state=0)[0], 0.8**lag),
    ]:
        assert_allclose(np.cov(sample.T), expected, atol=0.04)


@pytest.mark.parametrize(
    ("noise", "cdf"),
    [
        ("normal", stats.norm.cdf),
        ("mixture", lambda x: 0.95 * stats.norm.cdf(x) + 0.05 * stats.norm.cdf(x / 10)),
        ("t", stats.t(4).cdf),
        ("cauchy", stats.cauchy.cdf),
    ],
)
def test_noise_has_the_stated_distribution(noise, cdf):
    X, y, coef = datasets.make_toeplitz(50000, 3, noise=noise, noise_scale=2, random_state=0)
    assert stats.kstest((y - X @ coef) / 2, cdf).pvalue > 1e-3


def test_contamination_is_in_the_first_rows():
    X, y, coef = datasets.make_contaminated(50, 20, random_state=0)
    assert np.flatnonzero(y - X @ coef > 10).tolist() == [0, 1, 2, 3, 4]
    moved = datasets.make_contaminated(50, 20, leverage=True, random_state=0)[0]
    assert moved[:5].min() > 40
    assert_allclose(moved[5:], X[5:])


@pytest.mark.parametrize("arguments", [{"noise": "laplace"}, {"coef": "E9"}, {"n_features": 2}])
def test_bad_arguments_are_named(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        datasets.make_equicorrelated(**arguments)


@pytest.mark.parametrize(
    ("metric", "formula"),
    [
        (metrics.rank_dispersion, rank_loss),
        (metrics.trimmed_rmse, lambda e: np.sqrt(2 * trimmed_loss(e, -(-3 * len(e) // 4)))),
    ],
)
def test_metrics_follow_their_formulas_and_weights_repeat_rows(metric, formula):
    rng = np.random.default_rng(0)
    y, predictions, weights = rng.standard_cauchy(41), rng.random(41), rng.integers(0, 4, 41)
    assert metric(y, predictions) == pytest.approx(formula(y - predictions))
    repeated = np.repeat(y - predictions, weights)
    assert metric(y, predictions, sample_weight=weights) == pytest.approx(formula(repeated))
    with pytest.raises(ValueError, match="NaN"):
        metric([1, np.nan], [1, 2])


@pytest.mark.skipif(
    sklearn.__version__.startswith("1.6."), reason="Searches did not weight scores."
)
def test_pinball_scorer_among_several_gets_the_weights():
    X, y = regression(p=3)
    weights, scores = 1 + np.arange(60) % 5, []
    for scoring in (metrics.pinball_scorer, {"score": metrics.pinball_scorer, "r2": "r2"}):
        search = GridSearchCV(QuantileLasso(), {"alpha": [0.1]}, scoring=scoring, cv=2, refit=False)
        scores.append(search.fit(X, y, sample_weight=weights).cv_results_["mean_test_score"])
    assert scores[0] == scores[1]
