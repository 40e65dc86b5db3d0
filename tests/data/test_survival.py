"""Reading censored times, their Kaplan-Meier curve, and Harrell's concordance."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.exceptions import UndefinedMetricWarning
from survival_cases import outcomes, pbc

from sklearn_rank._data.survival import SurvivalCurve, read_outcomes
from sklearn_rank.metrics import concordance_index, concordance_scorer

EVENTS, TIMES = np.array([True, False, True, False]), np.array([3.0, 1.0, 2.0, 7.0])
CONTAINERS = {
    "structured": lambda columns: np.rec.fromarrays(list(columns.values()), names=list(columns)),
    "array": lambda columns: np.column_stack(list(columns.values())),
    "tuples": lambda columns: list(zip(*columns.values(), strict=True)),
    "pandas": pd.DataFrame,
    "nullable": lambda columns: pd.DataFrame(columns).convert_dtypes(),
    "objects": lambda columns: pd.DataFrame(columns).to_numpy(dtype=object),
    "polars": pl.DataFrame,
    "arrow": pa.table,
}


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("event_type", [bool, int])
def test_the_event_is_found_in_any_container_and_order(container, order, event_type):
    columns = dict([("a", EVENTS.astype(event_type)), ("b", TIMES)][::order])
    found = read_outcomes("y", CONTAINERS[container](columns))
    assert found.events.dtype == bool
    assert_array_equal(found.events, EVENTS)
    assert_array_equal(found.times, TIMES)


def test_a_boolean_column_is_the_event_even_if_all_times_are_1():
    assert_array_equal(read_outcomes("y", [(1, False), (1, True)]).events, [False, True])


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (TIMES, r"two columns.*got the shape \(4,\)"),
        (np.ones((4, 3)), r"got the shape \(4, 3\)"),
        (np.zeros(4, dtype="?,f8,f8"), "got the fields"),
        (np.zeros(0, dtype="?,f8"), "has no rows"),
        (np.c_[EVENTS + 1, TIMES], "ambiguous: neither"),
        (np.c_[EVENTS, np.ones(4)], "ambiguous: both"),
        (np.c_[EVENTS, [1, np.nan, 2, 3]], "NaN.*row 1"),
        (pd.DataFrame({"a": pd.array([True, None]), "b": [1, 2]}), "NaN.*row 1"),
        (pd.DataFrame({"a": ["dead", "alive"], "b": [1, 2]}), "must hold numbers"),
        (pd.DataFrame({"a": [True], "b": pd.to_datetime(["2020-01-01"])}), "holds dates"),
    ],
)
def test_unclear_outcomes_are_refused(y, message):
    with pytest.raises(ValueError, match=message):
        read_outcomes("y", y)


def test_a_column_that_seems_to_mark_the_censored_rows_is_questioned():
    with pytest.warns(UserWarning, match="negate it"):
        read_outcomes("y", pd.DataFrame({"is_censored": ~EVENTS, "time": TIMES}))


def tied_sample(seed, n=60):
    rng = np.random.default_rng(seed)
    return rng.random(n) < 0.6, rng.integers(1, 12, n) * 1.0, rng.integers(1, 4, n)


@pytest.mark.parametrize("seed", range(3))
def test_kaplan_meier_agrees_with_scipy_on_repeated_rows(seed):
    events, times, weights = tied_sample(seed)
    curve = SurvivalCurve.kaplan_meier(times, events, 1.0 * weights)
    data = stats.CensoredData.right_censored(times.repeat(weights), ~events.repeat(weights))
    grid = np.arange(0, 13, 0.5)
    assert_allclose(curve.at(grid), stats.ecdf(data).sf.evaluate(grid), atol=1e-14)


@pytest.mark.parametrize("n", [2, 7, 10])
def test_the_median_without_censoring_is_the_usual_one(n):
    values = np.random.default_rng(n).normal(size=n)
    curve = SurvivalCurve.kaplan_meier(values, np.ones(n, dtype=bool), np.ones(n))
    assert curve.median() == pytest.approx(np.median(values))
    assert not curve.hides_median


@pytest.mark.parametrize("seed", range(3))
def test_concordance_agrees_with_a_count_of_all_pairs(seed):
    events, times, weights = tied_sample(seed)
    predictions = np.round(times / 4 + np.random.default_rng(seed).normal(size=len(times)))
    weights = weights - 1
    outlives = (times > times[:, None]) | ((times == times[:, None]) & ~events)
    pairs = np.outer(weights * events, weights) * outlives
    right = (np.sign(predictions - predictions[:, None]) + 1) / 2
    found = concordance_index(outcomes(events, times), predictions, sample_weight=weights)
    assert found == pytest.approx((pairs * right).sum() / pairs.sum(), rel=1e-12)


def test_concordance_agrees_with_r():
    """The values are those of concordance() in R's survival package."""
    X, y = pbc()
    assert concordance_index(y, -X["bili"]) == pytest.approx(0.7810145364, abs=1e-9)
    weighted = concordance_index(y, -X["edema"], sample_weight=X["age"])
    assert weighted == pytest.approx(0.6351713872, abs=1e-9)


def test_concordance_without_a_comparable_pair_is_undefined():
    with pytest.warns(UndefinedMetricWarning, match="outlived"):
        assert np.isnan(concordance_index([(False, 1), (True, 2)], [1, 2]))


@pytest.mark.parametrize(
    ("predictions", "message"), [([1, 2, 3], "inconsistent"), ([1, 2, np.nan, 4], "NaN")]
)
def test_concordance_checks_the_predictions(predictions, message):
    with pytest.raises(ValueError, match=message):
        concordance_index(outcomes(EVENTS, TIMES), predictions)


def test_the_scorer_pickles_as_itself():
    assert pickle.loads(pickle.dumps(concordance_scorer)) is concordance_scorer
