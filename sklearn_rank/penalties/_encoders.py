"""Groups from a fitted transformer: which of its output columns come from one input column."""

import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.preprocessing import KBinsDiscretizer, OneHotEncoder, SplineTransformer
from sklearn.utils.validation import check_is_fitted

from .._data import transformers
from .._data.transformers import Names
from .._utils.typing import Array, Matrix

# The number of rows of random bits that are passed through a step to see where it puts each column.
# Two columns get the same pattern with a probability of 2 ** -63.
_PROBE_ROWS = 64
_REMEDY = (
    "Let it name its output: give a FunctionTransformer feature_names_out ('one-to-one' if the "
    "columns stay in place), and any other transformer a get_feature_names_out method."
)


def groups_from(encoder: Any) -> Array:
    """Return groups that keep the columns of each encoded feature together.

    They are valid only for this fit of the encoder. In a pipeline that is refitted on other rows,
    use :class:`GroupsByColumn`.

    Parameters
    ----------
    encoder : fitted transformer
        A ``OneHotEncoder``, ``SplineTransformer`` or ``KBinsDiscretizer``, or a
        ``ColumnTransformer``, ``FeatureUnion``, ``Pipeline`` or ``FrozenEstimator`` that holds
        some. A column stays in its group through steps that scale, select or move it. Each new
        column from any other transformer is a group of its own. A step that does not name its
        output is called on a small table of zeros and ones, to see where each column goes.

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
    steps = transformers.transformers_of(encoder)
    if not steps or not all(hasattr(step, "fit") and hasattr(step, "transform") for step in steps):
        raise ValueError(
            "encoder must be a fitted transformer, such as a OneHotEncoder or a "
            f"ColumnTransformer; got {encoder!r}. Of a whole pipeline, pass pipeline[:-1]."
        )
    labels = _output_labels(encoder, None)
    if labels is None:
        check_is_fitted(steps[-1])
        raise ValueError(f"The columns that leave {steps[-1]!r} are unknown. {_REMEDY}")
    return np.array(labels, dtype=object)


def _output_labels(transformer: Any, labels: Names) -> Names:
    """Return the group of each output column, given that of each input column."""
    for step in transformers.transformers_of(transformer):
        names = transformers.input_names(step)
        if labels is None or (names is not None and len(names) != len(labels)):
            labels = names
        labels = _labels_after(step, names, labels)
    return labels


def _labels_after(step: Any, names: Names, labels: Names) -> Names:
    if transformers.has_parts(step):
        parts = transformers.parts_of(step, labels)
        outputs = [(part, _output_labels(part.transformer, part.inputs)) for part in parts]
        return transformers.join_parts(outputs)
    if transformers.keeps_columns(step):
        return labels
    if labels is not None and (widths := _encoded_widths(step)) is not None:
        return np.repeat(labels, widths).tolist()
    if not hasattr(step, "get_feature_names_out"):
        return None if labels is None else _traced_labels(step, labels)
    # A column that keeps its name, as through a scaler or a selector, stays in its group.
    names = names or (labels and [f"x{j}" for j in range(len(labels))])
    label_of = dict(zip(names or [], labels or [], strict=True))
    return [label_of.get(name, name) for name in step.get_feature_names_out(names)]


def _encoded_widths(step: Any) -> Any:
    """Return how many columns an encoder produces for each input, or None for any other step."""
    if not hasattr(step, "n_features_in_"):
        return None
    if isinstance(step, SplineTransformer):
        return step.n_features_out_ // step.n_features_in_
    if isinstance(step, KBinsDiscretizer) and step.encode != "ordinal":
        return step.n_bins_
    if not isinstance(step, OneHotEncoder):
        return None
    widths = np.array([len(categories) for categories in step.categories_])
    for j, infrequent in enumerate(getattr(step, "infrequent_categories_", [])):
        # The infrequent categories share one column.
        widths[j] -= 0 if infrequent is None else len(infrequent) - 1
    if step.drop_idx_ is not None:
        widths -= [dropped is not None for dropped in step.drop_idx_]
    return widths


def _probes(step: Any, bits: Array) -> Iterator[Matrix]:
    """Yield the table in each form that the step may have been written for."""
    if hasattr(step, "feature_names_in_"):
        with suppress(ImportError):
            import pandas as pd

            yield pd.DataFrame(bits.copy(), columns=step.feature_names_in_)
    yield bits.copy()
    yield sparse.csr_matrix(bits)


def _patterns(table: Matrix) -> list[bytes]:
    """Return where each column differs from its first row, which no one-to-one map changes."""
    values = np.asarray(table.toarray() if sparse.issparse(table) else table, dtype=float)
    values = np.nan_to_num(values.reshape(_PROBE_ROWS, -1))
    return [column.tobytes() for column in (values != values[0]).T]


def _traced_labels(step: Any, labels: list[str]) -> Names:
    """Follow the columns through a step without output names, by calling it on random bits."""
    bits = np.random.default_rng(0).integers(2, size=(_PROBE_ROWS, len(labels))).astype(float)
    by_pattern = dict(zip(_patterns(bits), labels, strict=True))
    by_name = dict(zip(getattr(step, "feature_names_in_", []), labels, strict=False))
    sizes = Counter(labels)
    for probe in _probes(step, bits):
        # The step is the user's code, and may refuse this form or these values in any way.
        with suppress(Exception), warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            output = step.transform(probe)
            traced = [by_pattern.get(pattern) for pattern in _patterns(output)]
            names = list(getattr(output, "columns", [None]))
            if all(isinstance(name, str) for name in names):
                # A new column is labelled by its name, unless it is a renamed dummy.
                return [
                    by_name.get(name, label if label and sizes[label] > 1 else name)
                    for name, label in zip(names, traced, strict=True)
                ]
            if None not in traced:
                return [str(label) for label in traced]
    if len(sizes) < len(labels):
        raise ValueError(f"The groups cannot be followed through {step!r}. {_REMEDY}")
    return None
