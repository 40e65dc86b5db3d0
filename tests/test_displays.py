"""Plots and summaries."""

import numpy as np
import pandas as pd
import pytest
from cases import ESTIMATOR_TYPES, fitted, name_of, quick, real_data, regression
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError

import sklearn_rank as sr
from sklearn_rank.plotting import CVCurveDisplay, OutlierDisplay, PathDisplay, QQDisplay


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture
def frame():
    X, y = regression()
    return pd.DataFrame(X, columns=list("abcdefghijkl")), y


def lines_by_label(ax):
    return {line.get_label(): line for line in ax.lines}


def test_path_shows_names_and_the_tuning_free_level(ax, frame):
    display = PathDisplay.from_estimator(sr.RankLasso(), *frame, alphas=8, max_labels=3, ax=ax)
    lines = lines_by_label(display.ax_)
    assert {label for label in lines if label[0] != "_"} == {"a", "b", "c", "tuning-free level"}
    assert_allclose(lines["a"].get_ydata(), sr.rank_lasso_path(*frame, alphas=8).coefs[0])
    assert lines["tuning-free level"].get_xdata()[0] == sr.RankLasso().fit(*frame).alpha_


def test_path_of_a_fitted_multinomial_search(ax, frame):
    labels = np.digitize(frame[1], [-1, 1])
    model = quick(sr.SievedLogisticRegressionCV).fit(frame[0], labels)
    lines = lines_by_label(PathDisplay.from_estimator(model, frame[0], labels, alphas=5, ax=ax).ax_)
    assert {"a (0)", "tuning-free level"} <= set(lines)
    assert lines["fitted level"].get_xdata()[0] == model.alpha_


def test_cv_curve(ax, frame):
    model = quick(sr.RankLassoCV).fit(*frame)
    curve, _, (bars,) = CVCurveDisplay.from_estimator(model, ax=ax).ax_.containers[0]
    assert_allclose(curve.get_ydata().astype(float), model.cv_scores_.mean(axis=1))
    lengths = [np.ptp(segment[:, 1]) for segment in bars.get_segments()]
    assert_allclose(lengths, 2 * model.cv_scores_.std(axis=1, ddof=1) / np.sqrt(3))
    with pytest.raises(ValueError, match="cross-validated"):
        CVCurveDisplay.from_estimator(sr.RankLasso())
    with pytest.raises(NotFittedError):
        CVCurveDisplay.from_estimator(sr.RankLassoCV())


def test_outlier_map_separates_the_kinds_of_rows(ax):
    X, y = real_data("robustbase", "hbk")
    X = pd.DataFrame(X, index=range(1, 76))
    display = OutlierDisplay.from_estimator(sr.SparseLTS(0).fit(X, y), X, y, ax=ax)
    assert {text.get_text() for text in ax.texts} >= {str(row) for row in range(1, 11)}
    assert np.flatnonzero(display.distances > 3 * display.distance_cutoff).tolist() == [*range(14)]
    assert not display.flagged[10:14].any()


def test_qq_plot(ax, frame):
    model = sr.RankLasso().fit(*frame)
    points = QQDisplay.from_estimator(model, *frame, ax=ax).ax_.collections[0].get_offsets()
    assert_allclose(points[:, 1], np.sort(frame[1] - model.predict(frame[0])) / model.scale_)


@pytest.mark.parametrize("estimator_type", ESTIMATOR_TYPES, ids=name_of)
def test_summary(estimator_type, frame):
    with pytest.raises(NotFittedError):
        estimator_type().summary()
    model = fitted(quick(estimator_type), *frame)
    rows = {
        line.rsplit(maxsplit=1)[0]: line.split()[-1]
        for line in model.summary().splitlines()
        if line
    }
    assert float(rows["penalty level"]) == pytest.approx(model.alpha_, rel=1e-3)
    for name, coef in zip(frame[0], model.coef_.ravel(), strict=True):
        assert float(rows.get(name, 0)) == pytest.approx(coef, rel=1e-3)
    assert model.summary(0).endswith(f"and {np.count_nonzero(model.coef_)} more")


def test_exact_fit_has_only_its_true_outliers():
    X, y = regression(noise_scale=0)
    y[:2] += 5
    assert sr.RankLasso(0).fit(X, y).summary().splitlines()[4].split() == ["outliers", "2"]
