"""A list of quantiles inside scikit-learn's TransformedTargetRegressor.

That wrapper fits its transformer to one column, and then gives it one column per quantile to
invert. Functions and scalers accept them. Other transformers, and the wrapper's `score`, fail with
errors that mention no quantile. The wrapper tells its regressor nothing, so the only way to explain
those failures is to find it among the callers of `predict`.
"""

import sys
from types import FrameType
from typing import Any

import numpy as np
from sklearn.base import RegressorMixin

from .._data.transformers import transforms_target
from .._utils.progress import warn
from .._utils.typing import Array


def _calling_wrapper() -> tuple[Any, bool]:
    """Return the wrapper that is predicting, or None, and whether it does so for its `score`."""
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").startswith("sklearn_rank."):
        frame = frame.f_back
    # Pipelines and searches may lie between the wrapper and the model.
    while frame and frame.f_code.co_name == "predict":
        caller, frame = frame.f_locals.get("self"), frame.f_back
        if hasattr(caller, "transformer_") and transforms_target(caller):
            return caller, frame is not None and frame.f_code is RegressorMixin.score.__code__
    return None, False


def check_target_transformer(predictions: Array) -> None:
    """Raise an error that names the cause if a wrapper could not use these columns."""
    wrapper, is_scoring = _calling_wrapper()
    if wrapper is None or predictions.shape[1] == 1:
        return
    if is_scoring:
        raise ValueError(
            "TransformedTargetRegressor.score computes R-squared, which a list of quantiles does "
            "not have. Use sklearn_rank.metrics.pinball_scorer, also as the scoring of a search."
        )
    row, transformer = np.sort(predictions[:1]), wrapper.transformer_
    one_by_one = np.ravel(transformer.inverse_transform(row.T.copy()))
    try:
        at_once = np.ravel(transformer.inverse_transform(row.copy()))
        agree = np.allclose(at_once, one_by_one, rtol=1e-6, atol=0, equal_nan=True)
    except (ValueError, IndexError):
        agree = False
    if not agree:
        raise ValueError(
            f"A list of quantiles cannot be used in a TransformedTargetRegressor with "
            f"{type(transformer).__name__}, which inverts only one column. Wrap one model per "
            "quantile instead, or give func and inverse_func that act on each entry."
        )
    if one_by_one[0] > one_by_one[-1]:
        warn(
            "The transformer of this TransformedTargetRegressor is decreasing, so the column for "
            "the quantile q predicts the quantile 1 - q of y."
        )
