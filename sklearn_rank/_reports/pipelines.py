"""The final model of a pipeline or wrapper, and the data and names that reach it."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import TargetEncoder
from sklearn.utils.metadata_routing import get_routing_for_object

from .._data.transformers import is_sampler, output_names, steps_of, transforms_target, unfrozen
from .._utils.typing import Matrix


def final_model(estimator: Any) -> Any:
    """Return the model inside any pipelines, wrappers and fitted searches."""
    return unfrozen((steps_of(estimator) or [estimator])[-1])


def target_transforms(estimator: Any) -> list[str]:
    """Return the names of the functions and transformers that are applied to y, in order."""
    wrappers = filter(transforms_target, steps_of(estimator))
    used = [each.func if each.transformer is None else each.transformer for each in wrappers]
    return [getattr(each, "__name__", type(each).__name__) for each in used if each is not None]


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
    """Return X and y as the final model receives them. Samplers are skipped, so no row changes.

    `transform(step, X, y)` applies one fitted transformer, given the X and y that reach it.
    """
    for step in steps_of(estimator)[:-1]:
        if transforms_target(step):
            y = _transformed_target(step, y)
        elif not is_sampler(step):
            X = transform(step, X, y)
    return X, y


def _cross_fits(step: Any) -> bool:
    """Return whether `transform` would leak y into the training rows, unlike `fit_transform`."""
    parts = step.get_params().values() if hasattr(step, "get_params") else []
    return any(isinstance(part, TargetEncoder) for part in [step, *parts])


def _chain(steps: list[Any]) -> Pipeline:
    return Pipeline([(str(k), step) for k, step in enumerate(steps)])


def _refit_transform(chain: Pipeline, X: Matrix, y: Any, metadata: dict[str, Any]) -> Matrix:
    """Fit a pipeline of one step, with the part of the metadata that the step has requested."""
    wanted = set()
    if get_config()["enable_metadata_routing"]:
        wanted = get_routing_for_object(chain).consumes("fit_transform", list(metadata))
    given = {name: metadata[name] for name in wanted if metadata[name] is not None}
    try:
        return chain.fit_transform(X, y, **given)
    except KeyError as error:
        if str(error).strip("'") not in wanted - given.keys():
            raise
        raise ValueError(
            f"{chain[0]!r} has to be fitted again and needs {error}. Pass that argument here too."
        ) from error


def training_inputs(estimator: Any, X: Matrix, y: Any, **metadata: Any) -> tuple[Any, Matrix, Any]:
    """Return a pipeline with fitted transformers, and the X and y that `fit` gives its model.

    A step that is unfitted, or that treats the training rows specially, is cloned and fitted. Under
    metadata routing, it gets the `metadata` that it has requested.
    """
    from sklearn.dummy import DummyRegressor

    *steps, model = steps_of(estimator)
    is_fitted, fitted = hasattr(model, "coef_"), []
    for step in steps:
        if transforms_target(step):
            if not hasattr(step, "transformer_"):
                step = clone(step).set_params(regressor=DummyRegressor()).fit(X, y)
            y = _transformed_target(step, y)
        elif is_sampler(step):
            X, y = clone(step).fit_resample(X, y)
        elif isinstance(step, FrozenEstimator) or (is_fitted and not _cross_fits(step)):
            fitted.append(step)
            X = step.transform(X)
        else:
            # A pipeline of one step also serves a transformer that lacks `fit_transform`.
            fitted.append(_chain([clone(step)]))
            X = _refit_transform(fitted[-1], X, y, metadata)
    return _chain([*fitted, model]), X, y


def names_of_features(estimator: Any, given: Any = None, model: Any = None) -> list[str]:
    """Return a name for each feature of the fitted final model.

    In order of preference, the names are those `given`, the model's own, those of the transformers'
    output, and x0, x1 and so on.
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
        steps = [step for step in steps_of(estimator)[:-1] if not transforms_target(step)]
        names = output_names(_chain(steps))
    if names is None or len(names) != n_features:
        return [f"x{j}" for j in range(n_features)]
    uses = Counter(names)
    return [f"{name} (x{j})" if uses[name] > 1 else str(name) for j, name in enumerate(names)]
