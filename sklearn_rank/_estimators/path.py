"""Regularisation paths, for every loss."""

from typing import Any

import numpy as np

from .._data.constant import absorb
from .._path import Path
from .._task import Task
from .._utils import rules
from .._utils.progress import warn_if_unconverged, with_bar
from .._utils.threads import single_threaded_blas
from .._utils.typing import Array, Matrix
from .base import LinearModel
from .cautions import Tried


def make_grid(task: Task, alphas: Any, eps: float | None) -> Array:
    """Return the given alphas, or that many useful ones, in descending order."""
    rules.check_arguments({"alphas": alphas, "eps": eps})
    if np.ndim(alphas):
        return np.sort(rules.check_vector("alphas", alphas, None, "level"))[::-1].copy()
    rules.integer(1).check("alphas, if not an array,", alphas)
    largest = task.largest_alpha()
    smallest = task.smallest_alpha(largest) if eps is None else eps * largest
    return np.geomspace(largest, smallest, alphas)


def compute_path(
    model_type: type[LinearModel],
    params: dict[str, Any],
    X: Matrix,
    y: Any,
    sample_weight: Any,
    alphas: Any,
    eps: float | None,
) -> Path:
    if "alpha" in params:
        raise ValueError("A path takes its levels as alphas, not alpha.")
    return path_of(model_type(**params), X, y, sample_weight, alphas, eps)


def path_of(
    model: LinearModel, X: Matrix, y: Any, sample_weight: Any, alphas: Any, eps: float | None
) -> Path:
    """Return the path under a model's settings. The model records the features' names."""
    data = model._check(X, y, sample_weight)
    data.require_one_response("A path")
    with single_threaded_blas():
        for variant in model._intercept_variants(data):
            task = model._task(variant)
            grid = make_grid(task, alphas, eps)
            records, advice = [], []
            for fit in with_bar(task.path(grid), len(grid), "path", model.verbose):
                records.append((fit.coef, fit.intercept, fit.gap))
                advice.append(fit.advice)
            path = Path(grid, *(stack_by_alpha(values) for values in zip(*records, strict=True)))
            if variant.constant is None:
                break
            moved = absorb(path.coefs, path.intercepts, variant.constant, True)
            path = Path(grid, *moved, path.gaps)
            if model._has_allowed_signs(path.coefs.swapaxes(-1, -2)):
                break
        warn_if_unconverged(path.gaps, model.tol, f"The {type(model).__name__} path", advice)
        model._warn_of_pitfalls(task, fit, variant, Tried(fit.alpha, bool(np.ndim(alphas))))
    return path


def stack_by_alpha(values: Any) -> Array:
    """Stack one result per alpha along a last axis."""
    return np.moveaxis(np.array(values), 0, -1)
