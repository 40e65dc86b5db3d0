"""A list of quantiles inside a TransformedTargetRegressor works, or is refused by name."""

import numpy as np
import pytest
from cases import regression
from numpy.testing import assert_allclose
from sklearn.compose import TransformedTargetRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PowerTransformer, QuantileTransformer, StandardScaler

from sklearn_rank import QuantileLasso
from sklearn_rank.metrics import pinball_loss, pinball_scorer

X, LOG_Y = regression(p=3)
Y, QUANTILES = np.exp(LOG_Y), [0.8, 0.2]


def wrapped(quantile=QUANTILES, **options):
    model = make_pipeline(StandardScaler(), QuantileLasso(0.01, quantile=quantile))
    return TransformedTargetRegressor(model, **options).fit(X, Y)


@pytest.mark.parametrize(
    "options", [{"func": np.log, "inverse_func": np.exp}, {"transformer": StandardScaler()}]
)
def test_functions_and_scalers_give_each_quantile(options):
    model = wrapped(**options)
    expected = np.transpose([wrapped(each, **options).predict(X) for each in QUANTILES])
    assert_allclose(np.sort(model.predict(X)), np.sort(expected), rtol=1e-3)
    loss = pinball_loss(Y, model.predict(X), quantile=QUANTILES)
    assert pinball_scorer(model, X, Y) == pytest.approx(-loss)
    with pytest.raises(ValueError, match=r"list of quantiles.*pinball_scorer"):
        model.score(X, Y)


@pytest.mark.parametrize("transformer", [PowerTransformer(), QuantileTransformer(n_quantiles=9)])
def test_transformers_of_one_column_are_refused(transformer):
    model = wrapped(transformer=transformer)
    with pytest.raises(ValueError, match=f"list of quantiles.*{type(transformer).__name__}"):
        model.predict(X)
    assert model.regressor_.predict(X).shape == (60, 2)


def test_a_decreasing_function_causes_a_warning():
    with pytest.warns(UserWarning, match="decreasing"):
        wrapped(func=np.negative, inverse_func=np.negative).predict(X)
