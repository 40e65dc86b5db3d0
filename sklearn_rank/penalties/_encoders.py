"""Which columns of a transformer's output come from one column of its input."""

from collections import Counter
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._utils.typing import Array


def groups_from(encoder: Any) -> Array:
    """Return groups that keep the columns of each encoded feature together.

    Parameters
    ----------
    encoder : fitted transformer
        A ``OneHotEncoder``, ``SplineTransformer`` or ``KBinsDiscretizer``, or a
        ``ColumnTransformer`` or ``Pipeline`` of transformers. Each column that comes from any
        other transformer is a group of its own.

    Returns
    -------
    ndarray of str of shape (n_features_out,)
        For each output column, the name of the input column that it encodes. Pass it as
        ``groups`` to :class:`SparseGroup` or :class:`Exclusive`.

    Examples
    --------
    >>> from sklearn.preprocessing import OneHotEncoder
    >>> from sklearn_rank.penalties import groups_from
    >>> encoder = OneHotEncoder().fit([["red", "S"], ["green", "M"], ["blue", "S"]])
    >>> groups_from(encoder).tolist()
    ['x0', 'x0', 'x0', 'x1', 'x1']
    """
    if not (hasattr(encoder, "fit") and hasattr(encoder, "transform")):
        raise ValueError(
            "encoder must be a fitted transformer, such as a OneHotEncoder or a "
            f"ColumnTransformer; got {encoder!r}. Of a whole pipeline, pass pipeline[:-1]."
        )
    check_is_fitted(encoder)
    return np.array(_output_labels(encoder, _input_names(encoder)), dtype=object)


def _input_names(transformer: Any) -> list[str]:
    if hasattr(transformer, "feature_names_in_"):
        return list(transformer.feature_names_in_)
    return [f"x{j}" for j in range(transformer.n_features_in_)]


def _one_hot_widths(encoder: Any) -> Array:
    widths = np.array([len(categories) for categories in encoder.categories_])
    for j, infrequent in enumerate(getattr(encoder, "infrequent_categories_", [])):
        # The infrequent categories share one column.
        widths[j] -= 0 if infrequent is None else len(infrequent) - 1
    if encoder.drop_idx_ is not None:
        widths -= [dropped is not None for dropped in encoder.drop_idx_]
    return widths


def _output_labels(transformer: Any, labels: list[str]) -> list[str]:
    """Return the label of each output column, given that of each input column."""
    # These modules are slow to import, and a user who has an encoder has imported them already.
    from sklearn.compose import ColumnTransformer
    from sklearn.pipeline import Pipeline
    from sklearn.preprocessing import KBinsDiscretizer, OneHotEncoder, SplineTransformer

    if isinstance(transformer, Pipeline):
        for _, step in transformer.steps:
            labels = _output_labels(step, labels)
        return labels
    if isinstance(transformer, ColumnTransformer):
        return _side_by_side(transformer, labels)
    if isinstance(transformer, OneHotEncoder):
        return np.repeat(labels, _one_hot_widths(transformer)).tolist()
    if isinstance(transformer, SplineTransformer):
        return np.repeat(labels, transformer.n_features_out_ // len(labels)).tolist()
    if isinstance(transformer, KBinsDiscretizer) and transformer.encode != "ordinal":
        return np.repeat(labels, transformer.n_bins_).tolist()
    if not hasattr(transformer, "get_feature_names_out"):
        return labels
    # A column that keeps its name, as through a scaler or a selector, stays in its group.
    label_of = dict(zip(_input_names(transformer), labels, strict=True))
    return [label_of.get(name, name) for name in transformer.get_feature_names_out()]


def _side_by_side(whole: Any, labels: list[str]) -> list[str]:
    """Labels that two of a ColumnTransformer's parts would share get the parts' names in front."""
    label_of = dict(zip(_input_names(whole), labels, strict=True))
    parts: dict[str, list[str]] = {}
    for name, transformer, columns in whole.transformers_:
        width = whole.output_indices_[name].stop - whole.output_indices_[name].start
        if not width:
            continue
        if hasattr(whole, "feature_names_in_") and hasattr(transformer, "feature_names_in_"):
            inputs = [label_of[column] for column in transformer.feature_names_in_]
        else:
            inputs = _select(label_of, columns)
        parts[name] = _output_labels(transformer, inputs)
        if len(parts[name]) != width:
            # The transformer does not name its columns, so nothing is known about them.
            parts[name] = [f"{name}__{k}" for k in range(width)]
    uses = Counter(label for part in parts.values() for label in set(part))
    return [
        f"{name}__{label}" if uses[label] > 1 else label
        for name, part in parts.items()
        for label in part
    ]


def _select(label_of: dict[str, str], columns: Any) -> list[str]:
    """Return the labels of columns that are given by names, positions, a mask or a slice."""
    names, labels = list(label_of), np.array(list(label_of.values()), dtype=object)
    if isinstance(columns, slice):
        start, stop = columns.start, columns.stop
        start = names.index(start) if isinstance(start, str) else start
        stop = names.index(stop) + 1 if isinstance(stop, str) else stop
        return labels[start : stop : columns.step].tolist()
    keys = np.atleast_1d(columns)
    return labels[keys].tolist() if keys.dtype.kind in "biu" else [label_of[key] for key in keys]
