"""The steps inside scikit-learn's composite estimators, and the names of their output columns."""

from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.preprocessing import FunctionTransformer

# One name for each column, or None if the columns are unknown.
Names = list[str] | None


def unfrozen(step: Any) -> Any:
    return step.estimator if isinstance(step, FrozenEstimator) else step


def is_sampler(step: Any) -> bool:
    """Return whether a step adds or drops rows in `fit`, and is skipped in `predict`."""
    return hasattr(step, "fit_resample")


def transforms_target(step: Any) -> bool:
    # The module is slow to import, and no fit needs it.
    from sklearn.compose import TransformedTargetRegressor

    return isinstance(unfrozen(step), TransformedTargetRegressor)


def steps_of(estimator: Any) -> list[Any]:
    """Return the steps in order, unwrapping nested pipelines, wrappers and fitted searches.

    A TransformedTargetRegressor is listed before its regressor, as the step that transforms y.
    """
    if isinstance(estimator, FrozenEstimator):
        # Each step stays frozen, so that fitting a clone of it changes nothing.
        return [FrozenEstimator(unfrozen(step)) for step in steps_of(estimator.estimator)]
    if isinstance(estimator, Pipeline):
        return [inner for _, step in estimator.steps for inner in steps_of(step)]
    if hasattr(estimator, "best_estimator_"):
        return steps_of(estimator.best_estimator_)
    if transforms_target(estimator):
        return [estimator, *steps_of(getattr(estimator, "regressor_", estimator.regressor))]
    return [] if estimator is None or isinstance(estimator, str) else [estimator]


def transformers_of(estimator: Any) -> list[Any]:
    """Return the steps that can change the columns of X."""
    steps = map(unfrozen, steps_of(estimator))
    return [step for step in steps if not (is_sampler(step) or transforms_target(step))]


def input_names(step: Any) -> Names:
    """Return the names that a fitted step saw, or else x0, x1 and so on."""
    if hasattr(step, "feature_names_in_"):
        return list(step.feature_names_in_)
    # A text vectoriser takes a list of documents, which has no columns.
    count = getattr(step, "n_features_in_", None)
    return None if count is None else [f"x{j}" for j in range(count)]


def keeps_columns(step: Any) -> bool:
    """Return whether a step is a function that is known to act on each entry alone."""
    return isinstance(step, FunctionTransformer) and isinstance(step.func, np.ufunc | None)


class Part(NamedTuple):
    """One of several transformers whose outputs are concatenated."""

    name: str
    transformer: Any
    inputs: Names
    width: int | None


def has_parts(step: Any) -> bool:
    return isinstance(step, FeatureUnion) or hasattr(step, "output_indices_")


def parts_of(whole: Any, labels: Names) -> Iterator[Part]:
    """Yield the parts of a ColumnTransformer or FeatureUnion, with the labels of their inputs."""
    if isinstance(whole, FeatureUnion):
        for name, transformer in whole.transformer_list:
            if transformer != "drop":
                yield Part(name, transformer, labels, None)
        return
    names = input_names(whole) or []
    label_of = dict(zip(names, labels or names, strict=True))
    for name, transformer, columns in whole.transformers_:
        if width := whole.output_indices_[name].stop - whole.output_indices_[name].start:
            # Reading the remainder's `columns` warns in scikit-learn 1.6, so prefer its names.
            if hasattr(whole, "feature_names_in_") and name == "remainder":
                columns = getattr(transformer, "feature_names_in_", columns)
            yield Part(name, transformer, _select(label_of, columns), width)


def _select(label_of: dict[str, str], columns: Any) -> list[str]:
    """Return the labels of columns that are given by names, positions, a mask or a slice."""
    names, labels = list(label_of), np.array(list(label_of.values()), dtype=object)
    if isinstance(columns, slice):
        start, stop = columns.start, columns.stop
        start = names.index(start) if isinstance(start, str) else start
        stop = names.index(stop) + 1 if isinstance(stop, str) else stop
        return labels[start : stop : columns.step].tolist()
    keys = np.array(np.atleast_1d(columns).tolist())
    return labels[keys].tolist() if keys.dtype.kind in "biu" else [label_of[key] for key in keys]


def join_parts(outputs: list[tuple[Part, Names]], prefix_all: bool = False) -> Names:
    """Concatenate the parts' labels. A label that occurs in several gets its part as a prefix."""
    known = {}
    for part, labels in outputs:
        if labels is None or part.width not in (None, len(labels)):
            if part.width is None:
                return None
            labels = [str(k) if prefix_all else f"{part.name}__{k}" for k in range(part.width)]
        known[part.name] = labels
    uses = Counter(label for labels in known.values() for label in set(labels))
    return [
        f"{name}__{label}" if prefix_all or uses[label] > 1 else label
        for name, labels in known.items()
        for label in labels
    ]


def output_names(transformer: Any, names: Names = None) -> Names:
    """Return the names of a fitted transformer's output, given those of its input.

    Unlike `get_feature_names_out`, this also works if a part gives no names, or duplicate ones.
    """
    for step in transformers_of(transformer):
        # A step that was fitted on a frame knows its input, and refuses any other names.
        if names is None or hasattr(step, "feature_names_in_"):
            names = input_names(step)
        try:
            names = list(step.get_feature_names_out(names))
        except (AttributeError, ValueError):
            if has_parts(step):
                parts = parts_of(step, names)
                outputs = [(part, output_names(part.transformer, part.inputs)) for part in parts]
                names = join_parts(outputs, bool(step.verbose_feature_names_out))
            elif not keeps_columns(step):
                names = None
    return names
