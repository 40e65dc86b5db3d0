"""The final model of a pipeline, and the features and names that reach it."""

from typing import Any

from sklearn.base import clone
from sklearn.pipeline import Pipeline, make_pipeline

from .._utils.typing import Matrix


def _steps(estimator: Any) -> list[Any]:
    """Return the steps in order, with nested pipelines and fitted searches opened."""
    if isinstance(estimator, Pipeline):
        return [inner for _, step in estimator.steps for inner in _steps(step)]
    if hasattr(estimator, "best_estimator_"):
        return _steps(estimator.best_estimator_)
    return [] if estimator in (None, "passthrough") else [estimator]


def final_model(estimator: Any) -> Any:
    """Return the last step of a pipeline, the winner of a search, or else the estimator."""
    return (_steps(estimator) or [estimator])[-1]


def transformed(estimator: Any, X: Matrix) -> Matrix:
    """Return X as the final model sees it. The steps before it must be fitted."""
    for step in _steps(estimator)[:-1]:
        X = step.transform(X)
    return X


def with_fitted_transformers(estimator: Any, X: Matrix, y: Any) -> Any:
    """Return an estimator that `transformed` accepts, fitting copies of transformers if need be."""
    *transformers, model = _steps(estimator)
    if not transformers or hasattr(model, "coef_"):
        return estimator
    return make_pipeline(clone(make_pipeline(*transformers)).fit(X, y), model)


def _transformers_names(estimator: Any) -> Any:
    """Return the names that leave the last transformer, or None if a step loses them."""
    names = None
    for step in _steps(estimator)[:-1]:
        # A step that was fitted on a frame knows its input, and refuses any other names.
        given = None if hasattr(step, "feature_names_in_") else names
        try:
            names = step.get_feature_names_out(given)
        except AttributeError:
            # The step, or one inside it, does not name its output.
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
