"""The text of `summary()`."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._data.checks import Data
from .._task import Fit, Task
from .._utils import rules


class _Text(str):
    """A string that an interactive prompt shows without quotes and escapes."""

    def __repr__(self) -> str:
        return str(self)


def feature_names(model: Any) -> list[str]:
    default = (f"x{j}" for j in range(model.n_features_in_))
    return [str(name) for name in getattr(model, "feature_names_in_", default)]


def facts_of(model: Any, task: Task, fit: Fit, data: Data) -> dict[str, Any]:
    """Return what a report needs of the training data, which the model does not keep."""
    return {"column_scales": task.column_scales()}


def summarise(model: Any, max_features: int | None = 20) -> str:
    """Describe the fit and its selected features in a short table.

    Parameters
    ----------
    max_features : int or None, default=20
        The most features to list, by descending size of coefficient. None lists all.

    Returns
    -------
    str
        The table.
    """
    check_is_fitted(model)
    (rules.integer(0) | rules.NONE).check("max_features", max_features)
    coef = np.atleast_2d(model.coef_)
    size = np.abs(coef).max(axis=0)
    selected = np.argsort(-size, kind="stable")[: np.count_nonzero(size)]
    facts = {"penalty level": f"{model.alpha_:.4g}", "duality gap": f"{model.dual_gap_:.1e}"}
    if model._n_outliers is not None:
        facts |= {"residual scale": f"{model.scale_:.4g}", "outliers": str(model._n_outliers)}

    names = feature_names(model)
    headings = ["coefficient"] if len(coef) == 1 else [str(label) for label in model.classes_]
    numbers = [("(intercept)", np.atleast_1d(model.intercept_))]
    numbers += [(names[j], coef[:, j]) for j in selected[:max_features]]
    table = [("feature", headings)] + [(name, [f"{v:.4g}" for v in row]) for name, row in numbers]
    width = max(len(name) for name in [*facts, *dict(table)])

    def line(name: str, cells: list[str]) -> str:
        return name.ljust(width) + "".join(f"  {cell:>11}" for cell in cells)

    lines = [f"{type(model).__name__}: {len(selected)} of {len(names)} features selected"]
    lines += [line(name, [value]) for name, value in facts.items()]
    lines += ["", *(line(*row) for row in table)]
    if n_left := len(selected) - len(selected[:max_features]):
        lines.append(f"and {n_left} more")
    return _Text("\n".join(lines))
