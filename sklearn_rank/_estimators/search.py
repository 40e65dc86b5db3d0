"""Cross-validation of the penalty level, for every loss."""

import copy
from typing import Any

import numpy as np
from joblib import delayed
from sklearn.base import is_classifier
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv

from .._data.checks import Data, is_dask
from .._task import Fit, Task
from .._utils.progress import warn_if_unconverged, with_bar
from .._utils.threads import jobs, single_threaded_blas
from .._utils.typing import Array, Index, Matrix
from .base import LinearModel, Model
from .docstrings import documented
from .held_out import HeldOutError
from .path import make_grid


def _score_fold(
    model: "CrossValidated", data: Data, alphas: Array, train: Index, test: Index
) -> tuple[list[float], list[float]]:
    """Return the scores and gaps along one path. Held-out rows get weight 0, so X is not copied."""
    weights = np.bincount(train, minlength=len(data.y)).astype(float)
    test_weights = None
    if data.sample_weight is not None:
        weights *= data.sample_weight
        test_weights = data.sample_weight[test]
    y, scores, gaps = data.y[test], [], []
    model = copy.copy(model)
    model.verbose = model.verbose if model.verbose > 1 else 0
    if model.scoring is not None:
        scorer, X = check_scoring(model, model.scoring), data.source.X[test]
        y = model.classes_[y] if is_classifier(model) else y
        extra = {} if test_weights is None else {"sample_weight": test_weights}
    with single_threaded_blas():
        task = model._task(data._replace(sample_weight=weights))
        model.__dict__.pop("feature_names_in_", None)
        for fit in task.path(alphas):
            gaps.append(fit.gap)
            if test_weights is not None and not test_weights.any():
                scores.append(0.0)
            elif model.scoring is None:
                predictions = data.source.predict(fit.coef)[test] + fit.intercept
                scores.append(-model._held_out_error().of(y, predictions, test_weights))
            else:
                model.coef_, model.intercept_, model.alpha_ = fit.coef, fit.intercept, fit.alpha
                scores.append(scorer(model, X, y, **extra))
    return scores, gaps


def standard_errors(scores: Array) -> Array:
    n_folds = scores.shape[1]
    return scores.std(axis=1) / np.sqrt(max(n_folds - 1, 1))


def _choose(scores: Array, rule: str) -> int:
    mean = scores.mean(axis=1)
    if not np.isfinite(mean).any():
        raise ValueError("scoring gave no finite mean score; the held-out folds may be too small.")
    best = int(np.nanargmax(mean))
    slack = standard_errors(scores[[best]])[0] if rule == "1se" else 0.0
    # Levels that give one fit differ in score by rounding: take the largest of them.
    slack += 1e-9 * np.ptp(mean[np.isfinite(mean)])
    return int(np.argmax(mean >= mean[best] - slack))


class CrossValidated(LinearModel):
    alphas: Any
    eps: float | None
    cv: Any
    scoring: Any
    rule: str
    n_jobs: int | None

    def _held_out_error(self) -> HeldOutError:
        raise NotImplementedError

    def _worth_threads(self, data: Data) -> bool:
        return data.source.n_rows * data.source.n_columns >= 200_000

    def _solve(self, task: Task, data: Data) -> Fit:
        if isinstance(self.scoring, list | tuple | set | dict):
            raise ValueError(f"scoring must be one scorer; got {self.scoring!r}.")
        check_scoring(self, self.scoring)
        X = np.empty((len(data.y), 0)) if is_dask(data.source.X) else data.source.X
        splitter = check_cv(self.cv, data.y, classifier=is_classifier(self))
        extra = {} if data.groups is None else {"groups": data.groups}
        positions = np.arange(len(data.y))
        folds = [(positions[a], positions[b]) for a, b in splitter.split(X, data.y, **extra)]
        if not folds:
            raise ValueError("cv gave no folds.")
        alphas = make_grid(task, self.alphas, self.eps)

        # The splitter may be a generator, which no worker could receive.
        worker = copy.copy(self)
        worker.cv = None
        run = jobs(self.n_jobs, self._worth_threads(data))
        results = run(delayed(_score_fold)(worker, data, alphas, *fold) for fold in folds)
        scores, gaps = zip(*with_bar(results, len(folds), "folds", self.verbose), strict=True)
        warn_if_unconverged(gaps, self.tol, f"The search of {type(self).__name__}")
        self.alphas_, self.cv_scores_ = alphas, np.transpose(scores)
        return task.fit(float(alphas[_choose(self.cv_scores_, self.rule)]))

    @documented
    def fit(self: Model, X: Matrix, y: Any, sample_weight: Any = None, groups: Any = None) -> Model:
        """Choose the penalty level, then fit all the data at it.

        Parameters
        ----------
        {data}
        {sample_weight}
        {groups}

        Returns
        -------
        self
            The fitted estimator.
        """
        return self._fit(self._check(X, y, sample_weight)._replace(groups=groups))
