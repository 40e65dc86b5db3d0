"""The folds of a search, and its jobs: a path on a fold's training rows, or on all rows.

Held-out rows get the weight 0, so X is not copied.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import compress
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import is_classifier
from sklearn.model_selection import check_cv

from .._data.data import Data
from .._data.sources import Source
from .._task import Fit, Task
from .._utils.rules import MAX_FOLDS, check_count
from .._utils.statistics import Rows
from .._utils.threads import stop_if_cancelled
from .._utils.typing import Array, Index, Matrix
from .scoring import FoldScorer, Scorer

# Fits whose coefficients all agree to this share are the same fit, and must get the same score.
_SAME_FIT = 1e-9


class Fold(NamedTuple):
    train: Index
    test: Index


def splitter_of(model: Any, data: Data, y: Any) -> tuple[Any, Any]:
    """Return the splitter and its y. Events are treated as classes, if each fold gets some."""
    if data.events is None:
        return check_cv(model.cv, data.y, classifier=is_classifier(model)), y
    splitter = check_cv(model.cv)
    is_count = model.cv is None or isinstance(model.cv, Integral)
    if is_count and np.bincount(data.events).min() >= splitter.n_splits:
        splitter = check_cv(model.cv, data.events, classifier=True)
    return splitter, data.events


def make_folds(
    splitter: Any, X: Matrix, y: Any, weights: Array, metadata: dict[str, Any]
) -> list[Fold]:
    """Return the splitter's folds, without the held-out rows of weight 0."""
    n_folds = 0
    # A splitter of the user's own need not be able to count its folds.
    with suppress(AttributeError, TypeError, ValueError, NotImplementedError):
        n_folds = splitter.get_n_splits(X, y, **metadata)
    # Leaving one row out at a time is allowed on any number of rows.
    check_count("cv", n_folds, max(MAX_FOLDS, len(weights)))
    positions = np.arange(len(weights), dtype=np.intp)
    return [
        Fold(positions[train], positions[test][weights[test] > 0])
        for train, test in splitter.split(X, y, **metadata)
    ]


def scored_folds(folds: list[Fold], data: Data) -> Array:
    """Return the mask of the folds that have rows of positive weight both to fit and to score."""
    if not any(len(fold.test) for fold in folds):
        raise ValueError("cv gave no folds, or none with a held-out row of positive weight.")
    is_scored = np.array(
        [len(fold.test) > 0 and np.count_nonzero(_weights(data, fold)) >= 2 for fold in folds]
    )
    if not is_scored.any():
        raise ValueError(
            "At least 2 samples of nonzero weight are needed to train on, but no fold of cv has "
            "them together with a held-out row of positive weight."
        )
    return is_scored if data.events is None else _with_events(folds, is_scored, data, data.events)


def _with_events(folds: list[Fold], is_scored: Array, data: Data, events: Array) -> Array:
    """A fold needs an event to train on. Held-out rows are pooled, so one event serves them all."""
    is_scored = is_scored & [_weights(data, fold)[events].any() for fold in folds]
    if not any(events[fold.test].any() for fold in compress(folds, is_scored)):
        raise ValueError(
            "There are too few events to cross-validate: no fold of cv has one both among its "
            "training rows and among its held-out rows. Use fewer folds or shuffled ones, or "
            "CensoredRankLasso, which needs none."
        )
    return is_scored


def _weights(data: Data, fold: Fold) -> Array:
    """Return the weights of all rows in the fold's training."""
    weights = np.bincount(fold.train, minlength=len(data.y)).astype(float)
    return weights if data.sample_weight is None else weights * data.sample_weight


class FoldModels(NamedTuple):
    """A fold's fits, with one row per alpha, on the columns that any of them uses."""

    used: Index
    coefs: Array
    intercepts: Array

    def predict(self, source: Source, rows: Index, at: slice) -> Array:
        """Return one row per alpha. One product serves all these alphas and classes."""
        intercepts = self.intercepts[at]
        if not len(self.used):
            return np.repeat(intercepts[:, None], len(rows), axis=1)
        coefs = self.coefs[at].reshape(intercepts.size, len(self.used))
        products = source.matvec(self.used, np.zeros(len(self.used)), coefs.T, rows)
        return (products.reshape(len(rows), *intercepts.shape) + intercepts).swapaxes(0, 1)


class FoldResult(NamedTuple):
    models: FoldModels
    # Each alpha's score, if there is a scorer.
    scores: list[float]
    # The duality gaps, with 0 where a rough fit has met its own tolerance.
    gaps: Array
    # Where a path at smaller alphas can start.
    start: Any
    refused_weights: bool
    # Why fits have missed their tolerance.
    advice: list[str]


class PathPoint(NamedTuple):
    """What is kept of a fit to all rows."""

    coef: Array
    intercept: Any
    gap: float
    start: Any
    advice: str = ""


def _path(task: Task, alphas: Array, start: Any) -> Iterator[Fit]:
    previous = None
    for fit in task.path(alphas, task.state_of(start)):
        stop_if_cancelled()
        if previous and (abs(fit.coef - previous.coef) <= _SAME_FIT * abs(fit.coef)).all():
            drift = abs(fit.intercept - previous.intercept)
            # Without features, a trimmed fit's intercept can still depend on alpha.
            if fit.coef.any() or np.all(drift <= _SAME_FIT * abs(fit.intercept)):
                fit = fit._replace(coef=previous.coef, intercept=previous.intercept)
        yield (previous := fit)


def fit_all_rows(model: Any, data: Data, alphas: Array, start: Any) -> list[PathPoint]:
    task = model._path_task(data)
    fits = _path(task, alphas, start)
    return [
        PathPoint(fit.coef, fit.intercept, fit.gap, task.start_of(fit), fit.advice) for fit in fits
    ]


def fit_fold(
    model: Any, data: Data, alphas: Array, start: Any, fold: Fold, scorer: Scorer | None
) -> FoldResult:
    training = replace(data, sample_weight=_weights(data, fold))
    task = model._fold_task(training)
    allowed = task.loosen()
    score = FoldScorer(scorer, data, fold.test) if scorer else None
    records, scores, advice = [], [], []
    for fit in _path(task, alphas, start):
        records.append((fit.coef, fit.intercept, fit.gap * (fit.gap > allowed)))
        advice.append(fit.advice)
        if score:
            scores.append(score(_fitted(model, task, fit, training, fold)))
    coefs, intercepts, gaps = map(np.array, zip(*records, strict=True))
    used = np.flatnonzero(coefs.reshape(-1, coefs.shape[-1]).any(axis=0))
    models = FoldModels(used, coefs[..., used], intercepts)
    refused_weights = bool(score and score.refused_weights)
    return FoldResult(models, scores, gaps, task.start_of(fit), refused_weights, advice)


def fit_constant(model: Any, data: Data, fold: Fold) -> FoldModels:
    """Return the fold's model without features, with which the summary compares the search."""
    constant = model._loss().best_constant(data.y, Rows(len(data.y), _weights(data, fold)))
    intercepts = np.array([constant])
    return FoldModels(np.empty(0, dtype=np.intp), np.empty((*intercepts.shape, 0)), intercepts)


def _fitted(search: Any, task: Task, fit: Fit, data: Data, fold: Fold) -> Any:
    """Return the estimator for one alpha, as if it had been fitted to the training rows."""
    model = search._single_alpha_type(alpha=fit.alpha)
    shared = {*vars(model), "n_features_in_", "feature_names_in_", "classes_"}
    shared |= {"_time_units", "_integer_labels"}
    vars(model).update({name: value for name, value in vars(search).items() if name in shared})
    if not len(fit.errors) and not hasattr(model, "classes_"):
        errors = data.y - fit.intercept - data.source.predict(fit.coef)
        fit = fit._replace(errors=data.rows.take(errors))
    model._store(task, fit, data)
    if hasattr(model, "outliers_"):
        model.outliers_ = model.outliers_[fold.train]
    return model
