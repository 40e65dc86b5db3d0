"""The final model of a pipeline or wrapper, and the data and names that reach it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from .._utils.typing import Matrix


def _transforms_target(step: Any) -> bool:
    # The module is slow to import, so this waits until a report is asked for.
    from sklearn.compose import TransformedTargetRegressor

    return isinstance(step, TransformedTargetRegressor)


def _steps(estimator: Any) -> list[Any]:
    """Return the steps in order, with nested pipelines, wrappers and fitted searches opened.

    A TransformedTargetRegressor stands before its regressor, as the step that transforms y.
    """
    if isinstance(estimator, FrozenEstimator):
        # Each step stays frozen, so that fitting a clone of it changes nothing.
        return [FrozenEstimator(_thawed(step)) for step in _steps(estimator.estimator)]
    if isinstance(estimator, Pipeline):
        return [inner for _, step in estimator.steps for inner in _steps(step)]
    if hasattr(estimator, "best_estimator_"):
        return _steps(estimator.best_estimator_)
    if _transforms_target(estimator):
        regressor = getattr(estimator, "regressor_", estimator.regressor)
        return [estimator, *_steps(regressor)]
    return [] if estimator is None or isinstance(estimator, str) else [estimator]


def _thawed(step: Any) -> Any:
    return step.estimator if isinstance(step, FrozenEstimator) else step


def final_model(estimator: Any) -> Any:
    """Return the model inside any pipelines, wrappers and fitted searches."""
    return _thawed((_steps(estimator) or [estimator])[-1])


def steps_before(estimator: Any) -> list[Any]:
    """Return the transformers of X and the samplers that come before the final model."""
    return [step for step in _steps(estimator)[:-1] if not _transforms_target(_thawed(step))]


def is_sampler(step: Any) -> bool:
    """Return whether a step adds or drops rows in `fit`, and is skipped in `predict`."""
    return hasattr(step, "fit_resample")


def _transformed_target(wrapper: Any, y: Any) -> Any:
    if y is None:
        return None
    return np.ravel(wrapper.transformer_.transform(np.asarray(y).reshape(len(y), -1)))


def model_inputs(
    estimator: Any,
    X: Matrix,
    y: Any = None,
    transform: Callable[[Any, Matrix, Any], Matrix] = lambda step, X, y: step.transform(X),
) -> tuple[Matrix, Any]:
    """Return X and y as they reach the final model, row for row: samplers are skipped.

    `transform(step, X, y)` applies one fitted transformer, given the X and y that reach it.
    """
    for step in _steps(estimator)[:-1]:
        if _transforms_target(_thawed(step)):
            y = _transformed_target(step, y)
        elif not is_sampler(step):
            X = transform(step, X, y)
    return X, y


def transformed(estimator: Any, X: Matrix) -> Matrix:
    """Return X as it reaches the final model in `predict`."""
    return model_inputs(estimator, X)[0]


def _cross_fits(step: Any) -> bool:
    """Return whether `transform` would leak y into the training rows, unlike `fit_transform`."""
    from sklearn.preprocessing import TargetEncoder

    parts = step.get_params().values() if hasattr(step, "get_params") else []
    return any(isinstance(part, TargetEncoder) for part in [step, *parts])


def training_inputs(estimator: Any, X: Matrix, y: Any) -> tuple[Any, Matrix, Any]:
    """Return a pipeline with fitted transformers, and the X and y that `fit` gives its model.

    Copies are fitted of the steps that are unfitted, or that treat the training rows specially.
    """
    from sklearn.dummy import DummyRegressor

    *steps, model = _steps(estimator)
    is_fitted, fitted = hasattr(model, "coef_"), []
    for step in steps:
        is_frozen = isinstance(step, FrozenEstimator)
        if _transforms_target(_thawed(step)):
            if not hasattr(step, "transformer_"):
                step = clone(step).set_params(regressor=DummyRegressor()).fit(X, y)
            y = _transformed_target(step, y)
        elif is_sampler(step):
            X, y = clone(step).fit_resample(X, y)
        elif is_frozen or (is_fitted and not _cross_fits(step)):
            X = step.transform(X)
            fitted.append(step)
        else:
            # A pipeline of one step also serves a transformer that lacks `fit_transform`.
            fitted.append(Pipeline([("step", clone(step))]))
            X = fitted[-1].fit_transform(X, y)
    return Pipeline([(str(k), step) for k, step in enumerate([*fitted, model])]), X, y


def _transformers_names(estimator: Any) -> Any:
    """Return the names that leave the last transformer, or None if a step loses them."""
    names = None
    for step in steps_before(estimator):
        if is_sampler(step):
            continue
        # A step that was fitted on a frame knows its input, and refuses any other names.
        given = None if hasattr(step, "feature_names_in_") else names
        try:
            names = step.get_feature_names_out(given)
        except (AttributeError, ValueError):
            # The step, or one inside it, does not name its output, or repeats a name.
            names = None
    return names


def names_of_features(estimator: Any, given: Any = None, model: Any = None) -> list[str]:
    """Return a name for each feature of the fitted final model.

    They are those `given`, or the model's own, or the transformers', or else x0, x1 and so on.
    `model` is a fitted copy that stands in for the final model.
    """
    model = final_model(estimator) if model is None else model
    n_features = model.n_features_in_
    if given is not None:
        if isinstance(given, str) or not hasattr(given, "__len__") or len(given) != n_features:
            raise ValueError(f"feature_names must hold one name per feature ({n_features}).")
        return [str(name) for name in given]
    names = getattr(model, "feature_names_in_", None)
    if names is None:
        names = _transformers_names(estimator)
    if names is None or len(names) != n_features:
        return [f"x{j}" for j in range(n_features)]
    return [str(name) for name in names]
