"""Cross-validation of alpha, for every loss."""

from dataclasses import replace
from itertools import compress
from operator import itemgetter
from typing import Any, ClassVar, NamedTuple

import numpy as np
from joblib import delayed
from sklearn import get_config
from sklearn.metrics import check_scoring
from sklearn.utils.metadata_routing import MetadataRouter

from .._convex.alpha.grid import DEEPEST, LEAST_RATIO
from .._data.data import Data, Given
from .._task import Fit, Task
from .._utils.progress import MORE_ITERATIONS, Bar, warn, warn_if_unconverged
from .._utils.statistics import Rows
from .._utils.threads import Jobs, split_range
from .._utils.typing import Array, Matrix
from . import choice, scoring
from .base import LinearModel, Model, Reuse
from .cautions import Tried
from .docstrings import documented
from .folds import (
    Fold,
    FoldModels,
    PathPoint,
    fit_all_rows,
    fit_constant,
    fit_fold,
    make_folds,
    scored_folds,
    splitter_of,
)
from .path import make_grid, stack_by_alpha

# These constants change the answer. A gain is the improvement that `choice.last_gain` returns.
# A default grid is extended if its last alphas gain more than the first of these numbers, and it is
# extended again as long as they gain more than the second.
_GAIN_TO_EXTEND, _GAIN_TO_GO_ON = 3e-3, 3e-4
# A grid that cannot be extended causes a warning if smaller alphas would gain more than this.
_GAIN_TO_WARN = 0.01
# Without standardising, the grid goes down to at least this share of the largest alpha, times the
# ratio of the smallest column's scale to the largest's. Every column has then had a chance.
_SMALL_COLUMN_DEPTH = 0.03
# Each extension divides the last alpha by this. It is small, since small alphas cost the most.
_EXTENSION = 3.0
# The largest ratio of neighbouring alphas in an extension. The grid of a fit that soon interpolates
# can be far finer than is worth continuing.
_FINEST_RATIO = 0.85
# With this number of rows per selected feature, `scale_` comes from the training residuals. They
# are then hardly too small, while the folds of a sorted table extrapolate and err too much.
_ROWS_FOR_OWN_SCALE = 20

# These constants change only speed and memory.
# Without n_jobs, at most this many paths run at once, and they hold at most so many entries of X.
_MOST_PATHS_AT_ONCE, _MOST_ENTRIES_AT_ONCE = 3, 2**24
# The most held-out predictions that are scored at once, unless one alpha has more.
_PREDICTIONS_AT_ONCE = 2**22


class _Table(NamedTuple):
    """The results of a search so far. Each field has one entry per alpha."""

    alphas: Array
    # One column per fold, with NaN for a fold that is left out.
    scores: Array
    # One column per fold that is fitted, and a last one for all rows.
    gaps: Array
    points: list[PathPoint]

    def followed_by(self, lower: "_Table") -> "_Table":
        alphas, scores, gaps = map(np.concatenate, zip(self[:3], lower[:3], strict=True))
        return _Table(alphas, scores, gaps, self.points + lower.points)

    def take(self, positions: Array) -> "_Table":
        points = [self.points[k] for k in positions]
        return _Table(self.alphas[positions], self.scores[positions], self.gaps[positions], points)

    def coef_path(self) -> Array:
        return stack_by_alpha([point.coef for point in self.points])


class _Search:
    """Scores descending alphas on all folds. Each call carries on from where the last ended."""

    def __init__(self, model: "CrossValidated", data: Data, folds: list[Fold]) -> None:
        """If `folds` is empty, the splitter fills it."""
        given = data.given or Given(None, None, None, {})
        if isinstance(model.scoring, list | tuple | set | dict):
            raise ValueError(f"scoring must be one scorer; got {model.scoring!r}.")
        function = None if model.scoring is None else check_scoring(model, model.scoring)
        to_split, to_score = scoring.route(model, given)
        # Scores use the user's own weights, without any class weights.
        weights = given.sample_weight
        if (leverage := getattr(model, "leverage_weights_", None)) is not None:
            # Bad rows must not affect the choice of alpha either. These weights are the estimator's
            # own, so a scorer gets them even if, under metadata routing, it has not asked for the
            # user's.
            weights = data.sample_weight
            to_score["sample_weight"] = leverage * np.asarray(to_score.get("sample_weight", 1))
        frame, y = scoring.as_given(model, data, given)
        self._scorer = None
        if function is not None:
            self._scorer = scoring.Scorer(function, frame, y, to_score, get_config())

        X = data.source.matrix() if frame is None else frame
        splitter, labels = splitter_of(model, data, y)
        self._weights = np.ones(len(data.y)) if weights is None else weights
        if not folds:
            folds += make_folds(splitter, X, labels, self._weights, to_split)
        self._is_scored = scored_folds(folds, data)
        self._folds = list(compress(folds, self._is_scored))

        self._verbose, self._data = model.verbose, replace(data, groups=None, given=None)
        # The splitter may be a generator, which no other process could receive.
        self._model = model._copy(cv=None, n_jobs=1, verbose=model.verbose * (model.verbose > 1))
        self._jobs = Jobs(
            model.n_jobs,
            model._worth_threads(data),
            model._paths_at_once(data),
            can_be_sent=data.source.is_local,
        )
        self._starts: list[Any] = [None] * (len(self._folds) + 1)
        self.refused_weights = False
        # The advice of the fits that have missed their tolerance.
        self.advice: set[str] = set()
        self._tests = np.concatenate([fold.test for fold in self._folds])
        self._test_rows = Rows(len(self._tests), self._weights[self._tests])
        # For each alpha, the folds' models and its position among them.
        self._models: dict[float, tuple[list[FoldModels], int]] = {}

    def run(self, alphas: Array) -> _Table:
        shared = self._model, self._data, alphas
        calls = [
            delayed(fit_fold)(*shared, start, fold, self._scorer)
            for start, fold in zip(self._starts, self._folds, strict=False)
        ]
        # The path on all rows is the longest job, so it starts first.
        calls.insert(0, delayed(fit_all_rows)(*shared, self._starts[-1]))
        # That job is not a fold, so the bar starts a step behind.
        bar = Bar(len(self._folds), "folds", self._verbose, done=-1)
        points, *results = self._jobs(calls, bar.advance)
        self._starts = [each.start for each in (*results, points[-1])]
        self.refused_weights |= any(result.refused_weights for result in results)
        self.advice.update([point.advice for point in points], *(each.advice for each in results))
        models = [result.models for result in results]
        self._models.update({alpha: (models, k) for k, alpha in enumerate(alphas)})
        gaps = [*(result.gaps for result in results), [point.gap for point in points]]
        scores = np.full((len(alphas), len(self._is_scored)), np.nan)
        if self._scorer:
            scores[:, self._is_scored] = np.transpose([result.scores for result in results])
        else:
            entries = len(self._tests) * models[0].intercepts.size
            batches = split_range(len(alphas), 1 + entries // _PREDICTIONS_AT_ONCE)
            scores[:, self._is_scored] = np.vstack([self._scores(models, at) for at in batches])
        return _Table(alphas, scores, np.transpose(gaps), points)

    def _predictions(self, models: list[FoldModels], at: slice) -> Array:
        pairs = zip(models, self._folds, strict=True)
        return np.hstack([own.predict(self._data.source, fold.test, at) for own, fold in pairs])

    def error_scale(self, alpha: float) -> float:
        """Return the robust scale of a regression's held-out errors at one alpha."""
        models, k = self._models[alpha]
        errors = self._data.y[self._tests] - self._predictions(models, slice(k, k + 1))[0]
        return self._test_rows.robust_scale(errors)

    def held_out_errors(self, alpha: float) -> tuple[float, float]:
        """Return the loss's own held-out error at one alpha, and that of a constant."""
        models, k = self._models[alpha]
        constants = [fit_constant(self._model, self._data, fold) for fold in self._folds]
        scores = self._scores(models, slice(k, k + 1)), self._scores(constants, slice(1))
        return -float(scores[0].mean()), -float(scores[1].mean())

    def _scores(self, models: list[FoldModels], at: slice) -> Array:
        loss, rows = self._model._loss_on(self._data, itemgetter(self._tests)), self._test_rows
        y = self._data.y[self._tests]
        errors = loss.held_out_errors(y, self._predictions(models, at), rows)
        means, stop = np.zeros((len(errors), len(models))), 0
        for k, fold in enumerate(self._folds):
            start, stop = stop, stop + len(fold.test)
            weights = rows.weights[start:stop]
            means[:, k] = np.einsum("ij,j->i", errors[:, start:stop], weights) / weights.sum()
        return -loss.fold_errors(means)


class CrossValidated(LinearModel):
    alphas: Any
    eps: float | None
    cv: Any
    scoring: Any
    rule: str
    n_jobs: int | None

    # The estimator of the same loss at one alpha, which a scorer receives.
    _single_alpha_type: ClassVar[type[LinearModel]]
    # `groups` is for the splitter, which asks for it itself.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"groups": False}

    def _path_task(self, data: Data) -> Task:
        """Return the task of one job: the path on a fold's training rows, or on all rows."""
        return self._task(data)

    def _fold_task(self, data: Data) -> Task:
        return self._path_task(data)

    def _worth_threads(self, data: Data) -> bool:
        return data.source.n_rows * data.source.n_columns >= self._loss_type.entries_for_threads

    def _paths_at_once(self, data: Data) -> int:
        """Return how many paths may run side by side although the user gave no n_jobs."""
        # A scorer that the user wrote need not be safe in threads, and Dask has its own.
        if callable(self.scoring) or not data.source.is_local:
            return 1
        n_rows, n_columns = data.source.n_rows, data.source.n_columns
        # A working set seldom has more columns than rows, and a solver holds some 30 vectors.
        entries = n_rows * (min(n_rows, n_columns) + 30)
        return int(np.clip(_MOST_ENTRIES_AT_ONCE // entries, 1, _MOST_PATHS_AT_ONCE))

    def _solve(self, task: Task, data: Data, reuse: Reuse) -> Fit:
        search = _Search(self, data, reuse.folds)
        grid = make_grid(task, self.alphas, self.eps)
        size = len(grid)
        if np.ndim(self.alphas) or self.eps is not None:
            table = search.run(grid)
        else:
            # A grid that penalty weights have stretched would be too coarse to choose from. It is
            # followed at the usual spacing, and thinned out afterwards.
            first = np.geomspace(grid[0], max(grid[-1], LEAST_RATIO * grid[0]), size)
            table = self._extended(search, search.run(first), grid[-1], task, len(data.y))
        self._warn_of_search(search, table)
        if len(table.alphas) > size:
            table = table.take(choice.thin_out(table.alphas, table.scores, table.coef_path(), size))

        chosen = choice.choose(table.scores, self.rule, table.coef_path())
        alpha, start = float(table.alphas[chosen]), table.points[chosen].start
        fit = self._final_fit(task, alpha, task.state_of(start))
        table.points[chosen] = PathPoint(fit.coef, fit.intercept, fit.gap, None)
        self.alphas_, self.cv_scores_ = table.alphas, table.scores
        self._held_out_errors = search.held_out_errors(alpha)
        intercepts = stack_by_alpha([point.intercept for point in table.points])
        self._store_path(table.coef_path(), intercepts)
        if _ROWS_FOR_OWN_SCALE * np.count_nonzero(fit.coef) > len(fit.errors) > 0:
            fit = fit._replace(held_out_scale=search.error_scale(alpha))
        return fit

    def _final_fit(self, task: Any, alpha: float, state: Any) -> Fit:
        """Fit all rows at the chosen alpha, starting from the path's fit there."""
        return task.fit(alpha, state)

    def _store_path(self, coefs: Array, intercepts: Array) -> None:
        self.coef_path_, self.intercept_path_ = coefs, intercepts

    def _extended(
        self, search: _Search, table: _Table, end: float, task: Task, n_rows: int
    ) -> _Table:
        """Add alphas down to `end`, and on while the score improves and the fits converge."""
        alphas = table.alphas
        if len(alphas) < 2 or not alphas[-1] < alphas[0]:
            return table
        ratio = min(alphas[1] / alphas[0], _FINEST_RATIO)
        count = int(np.ceil(np.log(_EXTENSION) / -np.log(ratio)))
        # The largest alpha of the most heavily weighted features alone.
        top, least_gain = min(alphas[0], end / LEAST_RATIO), _GAIN_TO_EXTEND
        negligible = self._loss_type.negligible_gain
        while table.alphas[-1] > DEEPEST * top and (
            table.alphas[-1] * ratio > end
            or choice.last_gain(table.alphas, table.scores, negligible) > least_gain
            or self._hides_small_columns(table, top, task.column_scales(), n_rows)
        ):
            lower = search.run(table.alphas[-1] * ratio ** np.arange(1, count + 1))
            certified = np.logical_and.accumulate((lower.gaps <= self.tol).all(axis=1))
            table = table.followed_by(lower.take(np.flatnonzero(certified)))
            if not certified.all():
                break
            least_gain = _GAIN_TO_GO_ON
        return table

    def _hides_small_columns(self, table: _Table, top: float, scales: Array, n_rows: int) -> bool:
        """Without standardising, the score can stall or fall long before a small column enters."""
        if self.standardize or not scales.any():
            return False
        ratios = scales / scales.max()
        if self._penalty()._is_norm():
            used = np.atleast_2d(table.points[-1].coef).any(axis=0)
            if 2 * used.sum() > n_rows:
                return False
            ratios = ratios[~used]
        else:
            # Under a quadratic penalty every column is in use, and counts by its variance.
            ratios = ratios**2
        least = ratios.min(initial=1.0, where=ratios > 0)
        return bool(table.alphas[-1] > _SMALL_COLUMN_DEPTH * least * top)

    def _warn_of_search(self, search: _Search, table: _Table) -> None:
        name, negligible = self._name(), self._loss_type.negligible_gain
        warn_if_unconverged(table.gaps, self.tol, f"The search of {name}", search.advice)
        if search.refused_weights:
            warn(f"scoring takes no sample_weight, so {name} scores the held-out rows unweighted.")
        if choice.gain_left(table.alphas, table.scores, negligible) > _GAIN_TO_WARN:
            if np.ndim(self.alphas) or self.eps is not None:
                remedy = "Give lower levels, or leave alphas a count and eps=None."
            else:
                causes = " ".join(sorted(search.advice - {"", MORE_ITERATIONS}))
                remedy = "Lower levels missed tol" + (
                    f". {causes}" if causes else "; raise max_iter or tol."
                )
            warn(
                f"The grid of levels ends too early: the held-out score of {name} is still "
                f"improving at the last level, {table.alphas[-1]:.3g}. {remedy}"
            )

    def _chosen_score(self) -> float:
        chosen = np.argmin(np.abs(self.alphas_ - self.alpha_))
        return float(choice.mean_scores(self.cv_scores_)[chosen])

    def _tried(self, fit: Fit) -> Tried:
        return Tried(np.inf if self.coef_path_.any() else self.alphas_[-1], by_user=False)

    def get_metadata_routing(self) -> MetadataRouter:
        """Return how metadata reach the splitter and the scorer.

        Returns
        -------
        MetadataRouter
            The routing, as scikit-learn's meta-estimators read it.
        """
        return scoring.router_of(self)

    @documented
    def fit(
        self: Model, X: Matrix, y: Any, sample_weight: Any = None, groups: Any = None, **params: Any
    ) -> Model:
        """Choose ``alpha`` by cross-validation, and then fit all the data with it.

        Parameters
        ----------
        {data_or_responses}
        {sample_weight}
        {groups}
        {routed}

        Returns
        -------
        self
            The fitted estimator.
        """
        return self._fit(X, y, sample_weight, groups=groups, **params)
