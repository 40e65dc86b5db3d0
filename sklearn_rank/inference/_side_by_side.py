"""Several tables of intervals in the layout of a journal."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._utils import rules
from ._table import Intervals


def _columns(tables: Any) -> dict[str, Intervals]:
    """Return one table per column, by its heading."""
    tables = [tables] if isinstance(tables, Intervals) else tables
    if isinstance(tables, list | tuple):
        tables = {f"({number})": table for number, table in enumerate(tables, 1)}
    is_valid = isinstance(tables, Mapping) and len(tables) > 0
    if not (is_valid and all(isinstance(table, Intervals) for table in tables.values())):
        raise ValueError(
            "tables must be a list or a dict of one or more results of confidence_intervals."
        )
    columns = {}
    for name, table in tables.items():
        suffixes = [""] if table.quantiles is None else [f" q={q:g}" for q in table.quantiles]
        for suffix, each in zip(suffixes, table._by_quantile(), strict=True):
            columns[f"{name}{suffix}"] = each
    return columns


def _cells(table: Intervals, digits: int, stars: Any, brackets: str) -> dict[Any, tuple[str, str]]:
    """Return the two lines of each feature. They have the decimals that its error needs."""
    cells = {}
    for k, feature in enumerate(table.features.tolist()):
        if np.isnan(table.estimate[k]):
            cells[feature] = "n/a", ""
            continue
        # An exact fit has a tiny error, which would ask for more digits than a float has.
        size = max(table.std_error[k], 1e-9 * abs(table.estimate[k]))
        decimals = max(digits - 1 - int(np.floor(np.log10(size))), 0)
        numbers = table.estimate, table.std_error, table.lower, table.upper
        estimate, error, lower, upper = (f"{each[k]:.{decimals}f}" for each in numbers)
        marks = "*" * sum(table.p_value[k] < threshold for threshold in stars)
        below = f"({error})" if brackets == "std_error" else f"[{lower}, {upper}]"
        cells[feature] = estimate + marks, below
    return cells


def side_by_side(
    tables: Any, *, brackets: str = "std_error", digits: int = 3, stars: Any = (0.1, 0.05, 0.01)
) -> Any:
    """Arrange several tables of intervals as the columns of one regression table.

    Each feature takes two rows: its estimate, and below it the standard error in brackets. The
    last rows give the numbers of observations and clusters. This function needs pandas.

    Parameters
    ----------
    tables : list or dict of Intervals
        The results of :func:`confidence_intervals`. The keys of a dict become the headings, and a
        list is numbered. A table for a list of quantiles fills one column per quantile.
    brackets : {"std_error", "interval"}, default="std_error"
        What to show below each estimate. Intervals for quantiles need not be symmetric, so
        ``"interval"`` describes them better.
    digits : int, default=3
        The number of significant digits of each standard error. The estimate gets the same number
        of decimals.
    stars : list of float, default=(0.1, 0.05, 0.01)
        An estimate gets one star for each of these thresholds that its ``p_value`` is below. An
        empty list gives no stars.

    Returns
    -------
    pandas.DataFrame
        A frame of strings, ready for ``to_latex(escape=True)``, ``to_html`` or ``print``. A cell is
        empty if its table lacks the feature, and ``n/a`` if the feature has no estimate.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn_rank import SqrtLasso
    >>> from sklearn_rank.inference import confidence_intervals, side_by_side
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
    >>> tables = [
    ...     confidence_intervals(SqrtLasso().fit(X[names], y), X[names], y)
    ...     for names in (["bmi"], ["bmi", "bp"])
    ... ]
    >>> side_by_side(tables, digits=2)
                       (1)      (2)
    bmi           10.23***  8.52***
                    (0.62)   (0.72)
    bp                      1.38***
                             (0.24)
    Observations       442      442
    """
    import pandas as pd

    rules.one_of("std_error", "interval").check("brackets", brackets)
    rules.integer(1).check("digits", digits)
    if not rules.is_list(stars):
        raise ValueError(f"stars must be a list of p-values, or [] for no stars; got {stars!r}.")
    for threshold in stars:
        rules.RULES["confidence"].check("each entry of stars", threshold)
    columns = _columns(tables)
    labels: list[str] = []
    rows: list[tuple[str, ...]] = []
    for parts in (columns.values(), [table.intercept for table in columns.values()]):
        cells = [_cells(part, digits, stars, brackets) if part else {} for part in parts]
        for feature in dict.fromkeys(feature for column in cells for feature in column):
            labels += [feature if isinstance(feature, str) else f"x{feature}", ""]
            rows += zip(*(column.get(feature, ("", "")) for column in cells), strict=True)
    for label, name in [("Observations", "n_samples"), ("Clusters", "n_clusters")]:
        counts = tuple(str(getattr(table, name) or "") for table in columns.values())
        if any(counts):
            labels.append(label)
            rows.append(counts)
    return pd.DataFrame(rows, index=labels, columns=list(columns))
