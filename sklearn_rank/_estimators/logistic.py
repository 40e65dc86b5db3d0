"""The logistic loss's estimators."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from sklearn.utils.class_weight import compute_class_weight

from .._data.checks import within_float_range
from .._data.data import Data
from .._losses.logistic import LogisticDatafit
from .._path import Path
from .._task import Effort, Fit, Task
from .._utils.rules import NONE, Rule, check_vector, one_of
from .._utils.statistics import log_probabilities
from .._utils.typing import Array, Matrix, Seed
from .base import Classifier
from .docstrings import documented
from .path import compute_path
from .search import CrossValidated
from .single_alpha import SingleAlpha

# From this number of rows times classes on, the folds run in threads: the exponentials alone then
# keep a thread busy outside the GIL.
_LOGITS_FOR_THREADS = 5000
# The final fit of a search aims at this share of `tol`. It changes the answer only within `tol`.
_FINAL_TOL_SHARE = 1e-4


def _without_lone_axis(coefs: Array, intercepts: Array) -> tuple[Array, Array]:
    """With two classes, a path has no axis for the class."""
    return (coefs[0], intercepts[0]) if len(coefs) == 1 else (coefs, intercepts)


class _OneClass(Task):
    """A fold whose training rows have only one class, which every alpha predicts for certain."""

    # A logit at which a probability rounds to 1.
    _CERTAIN = 40.0

    def __init__(self, label: int, n_classes: int, n_features: int) -> None:
        logits = np.where(np.arange(n_classes) == label, self._CERTAIN, -self._CERTAIN)
        self._intercept = logits[1:] if n_classes == 2 else logits
        self._coef = np.zeros((len(self._intercept), n_features))

    def fit(self, alpha: float, state: Any = None) -> Fit:
        return Fit(self._coef, self._intercept, alpha, 0.0, 0.0, Effort().take(), np.empty(0), None)

    def column_scales(self) -> Array:
        return np.ones(self._coef.shape[1])


class _Classifier(Classifier):
    class_weight: Any

    _loss_type = LogisticDatafit
    _rules: ClassVar[dict[str, Rule]] = {
        "class_weight": Rule(lambda v: isinstance(v, dict), "a dict") | one_of("balanced") | NONE
    }

    def _check(self, X: Matrix, y: Any, sample_weight: Any, /, **metadata: Any) -> Data:
        data = super()._check(X, y, sample_weight, **metadata)
        if self.class_weight is None:
            return data
        weights = np.ones(len(data.y)) if data.sample_weight is None else data.sample_weight
        if self.class_weight == "balanced":
            totals = np.bincount(data.y, weights)
            by_class = totals.mean() / np.where(totals > 0, totals, 1)
        else:
            labels = self.classes_[data.y]
            by_class = compute_class_weight(self.class_weight, classes=self.classes_, y=labels)
        by_class = check_vector("class_weight", by_class, len(self.classes_), "class")
        if not (weights := weights * within_float_range(by_class)[data.y]).any():
            raise ValueError("class_weight must not make all weights zero.")
        return replace(data, sample_weight=within_float_range(weights))

    def _store(self, task: Task, fit: Fit, data: Data) -> None:
        self.scale_ = 1.0
        super()._store(task, fit, data)

    def _selection_model(self) -> "SievedLogisticRegression":
        return SievedLogisticRegression()

    def decision_function(self, X: Matrix) -> Array:
        """Return the log-odds of the second class, or one score per class if there are more."""
        scores = self._linear_predictions(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict_log_proba(self, X: Matrix) -> Array:
        """Return the logarithms of the class probabilities."""
        return log_probabilities(self._linear_predictions(X))

    def predict_proba(self, X: Matrix) -> Array:
        """Return the class probabilities, with one column per class in ``classes_``."""
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Matrix) -> Array:
        """Return the most probable class of each row."""
        likeliest = self.predict_log_proba(X).argmax(axis=1)
        return self.classes_[likeliest]


@documented
class SievedLogisticRegression(_Classifier, SingleAlpha):
    """Penalised logistic regression, for two or more classes.

    The objective is the mean log loss plus ``alpha * penalty(coef)``. With more than two classes,
    the model is multinomial. Each class then has its own coefficients, and their penalties are
    added up.

    The parameter ``C`` of scikit-learn's ``LogisticRegression`` equals ``1 / (n_samples * alpha)``.
    As in scikit-learn, the features are not standardised by default.

    Parameters
    ----------
    alpha : float or "auto", default=0.01
        The regularisation strength. ``"auto"`` finds, by simulation, a value that would select no
        feature if the labels were shuffled at random.
    {penalty}
    {raw_scale}
    {class_weight}
    {relax}
    {confidence}
    {simulation}
    {logistic_solver}
    {control}

    Attributes
    ----------
    {classified}

    Examples
    --------
    >>> from sklearn.datasets import load_wine
    >>> from sklearn_rank import SievedLogisticRegression
    >>> X, y = load_wine(return_X_y=True)
    >>> SievedLogisticRegression(standardize=True).fit(X, y).predict(X[[0, 100, 170]]).tolist()
    [0, 1, 2]
    """

    def __init__(
        self,
        alpha: float | str = 0.01,
        *,
        penalty: Any = "l1",
        relax: bool = False,
        fit_intercept: bool = True,
        standardize: bool = False,
        class_weight: Any = None,
        margin: float = 1.1,
        confidence: float = 0.95,
        n_draws: int = 500,
        solver: str = "auto",
        sieve: bool | str = True,
        tol: float = 1e-6,
        max_iter: int = 1000,
        warm_start: bool = False,
        random_state: Seed = 0,
        verbose: int = 0,
    ) -> None:
        self.alpha = alpha
        self.penalty = penalty
        self.relax = relax
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.class_weight = class_weight
        self.margin = margin
        self.confidence = confidence
        self.n_draws = n_draws
        self.solver = solver
        self.sieve = sieve
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.random_state = random_state
        self.verbose = verbose


@documented
class SievedLogisticRegressionCV(_Classifier, CrossValidated):
    """:class:`SievedLogisticRegression` with ``alpha`` chosen by cross-validation.

    The default score is minus the log loss on the held-out rows. Class weights are used in the
    fits, but not in the scores. The features are not standardised by default.

    Parameters
    ----------
    {search}
    {penalty}
    {raw_scale}
    {class_weight}
    {relax}
    {logistic_solver}
    {control}

    Attributes
    ----------
    {searched}
    {classified}
    """

    _single_alpha_type = SievedLogisticRegression

    def __init__(
        self,
        *,
        alphas: Any = 30,
        eps: float | None = None,
        cv: Any = 5,
        scoring: Any = None,
        rule: str = "min",
        n_jobs: int | None = None,
        penalty: Any = "l1",
        relax: bool = False,
        fit_intercept: bool = True,
        standardize: bool = False,
        class_weight: Any = None,
        solver: str = "auto",
        sieve: bool | str = True,
        tol: float = 1e-6,
        max_iter: int = 1000,
        verbose: int = 0,
    ) -> None:
        self.alphas = alphas
        self.eps = eps
        self.cv = cv
        self.scoring = scoring
        self.rule = rule
        self.n_jobs = n_jobs
        self.penalty = penalty
        self.relax = relax
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.class_weight = class_weight
        self.solver = solver
        self.sieve = sieve
        self.tol = tol
        self.max_iter = max_iter
        self.verbose = verbose

    def _worth_threads(self, data: Data) -> bool:
        many_logits = len(data.y) * len(self.classes_) >= _LOGITS_FOR_THREADS
        return many_logits or super()._worth_threads(data)

    def _path_task(self, data: Data) -> Task:
        present = np.unique(data.y[data.rows.index])
        if len(present) == 1:
            return _OneClass(present[0], len(self.classes_), data.source.n_columns)
        return self._task(data)

    def _final_fit(self, task: Any, alpha: float, state: Any) -> Fit:
        """Take a few more Newton steps, so that the model does not depend on the path before it.

        The loss is very flat where the classes are nearly separable. Two fits within `tol` can
        then have visibly different logits, for example with weights and with repeated rows.
        """
        return task.fit(alpha, task.problem.solve_convex(alpha, state, _FINAL_TOL_SHARE * self.tol))

    def _store_path(self, coefs: Array, intercepts: Array) -> None:
        super()._store_path(*_without_lone_axis(coefs, intercepts))


@documented
def sieved_logistic_path(
    X: Matrix,
    y: Any,
    *,
    alphas: Any = 30,
    eps: float | None = None,
    sample_weight: Any = None,
    **params: Any,
) -> Path:
    """Fit :class:`SievedLogisticRegression` along a regularisation path.

    With more than two classes, ``coefs`` and ``intercepts`` have an extra first axis, with one
    entry per class.

    Parameters
    ----------
    {data}
    {grid}
    {sample_weight}
    {path_result}
    """
    path = compute_path(SievedLogisticRegression, params, X, y, sample_weight, alphas, eps)
    return Path(path.alphas, *_without_lone_axis(path.coefs, path.intercepts), path.gaps)
