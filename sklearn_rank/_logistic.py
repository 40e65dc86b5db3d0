"""The logistic loss's estimators."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from scipy.special import log_softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.class_weight import compute_class_weight

from ._base import ConvexModel, SingleLevel
from ._cv import WeightedSearch
from ._docstrings import documented
from ._families import Logistic
from ._path import Path, compute_path
from ._statistics import Rows
from ._task import Fit
from ._typing import Array, Matrix
from ._validation import NONE, Data, Rule, check_vector, one_of


def _log_probabilities(scores: Array) -> Array:
    scores = scores.reshape(len(scores), -1)
    if scores.shape[1] == 1:
        return -np.logaddexp(0, np.hstack([scores, -scores]))
    return log_softmax(scores, axis=1)


@dataclass(kw_only=True, repr=False, eq=False)
class _Classifier(ClassifierMixin, ConvexModel):
    class_weight: Any = None

    _rules: ClassVar[dict[str, Rule]] = {
        "class_weight": Rule(lambda v: isinstance(v, dict), "a dict") | one_of("balanced") | NONE
    }

    def _check(self, X: Matrix, y: Any, sample_weight: Any) -> Data:
        data = super()._check(X, y, sample_weight)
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
        if not (weights := weights * by_class[data.y]).any():
            raise ValueError("class_weight must not make all weights zero.")
        return data._replace(sample_weight=weights)

    def _family(self, y: Array, rows: Rows) -> Logistic:
        return Logistic(y, rows, self.fit_intercept, len(self.classes_))

    def _store_errors(self, fit: Fit, data: Data) -> None:
        self.scale_, self._n_outliers = 1.0, None

    def _held_out_score(self, y: Array, scores: Array, weights: Array | None) -> float:
        # A class that the training fold lacks would otherwise cost infinitely much.
        own = np.maximum(_log_probabilities(scores)[np.arange(len(y)), y], np.log(1e-16))
        return float(np.average(own, weights=weights))

    def decision_function(self, X: Matrix) -> Array:
        """Return the logit of the second class, or with more classes one column for each."""
        scores = self._linear_predictions(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict_log_proba(self, X: Matrix) -> Array:
        """Return the logarithms of the class probabilities."""
        return _log_probabilities(self._linear_predictions(X))

    def predict_proba(self, X: Matrix) -> Array:
        """Return the class probabilities, one column for each of ``classes_``."""
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Matrix) -> Array:
        """Return the likeliest class."""
        likeliest = self.predict_log_proba(X).argmax(axis=1)
        return self.classes_[likeliest]


@documented
@dataclass(kw_only=True, repr=False, eq=False)
class SievedLogisticRegression(SingleLevel, _Classifier):
    """Binary and multinomial logistic regression with any penalty.

    It minimises the mean negative log-likelihood plus ``alpha * penalty(coef)``. With more than
    two classes, the penalty is summed over the classes' coefficient vectors. scikit-learn's ``C``
    is ``1 / (n * alpha)``.

    Parameters
    ----------
    alpha : float or "auto", default=0.01
        The penalty level. ``"auto"`` simulates one at which shuffled labels select nothing.
    {penalty}
    {raw_scale}
    {class_weight}
    {relax}
    {confidence}
    {simulation}
    {solver}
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

    alpha: float | str = field(default=0.01, kw_only=False)
    standardize: bool = False


@documented
@dataclass(kw_only=True, repr=False, eq=False)
class SievedLogisticRegressionCV(WeightedSearch, _Classifier):
    """:class:`SievedLogisticRegression` at the level with the least held-out log loss.

    Parameters
    ----------
    {search}
    {penalty}
    {raw_scale}
    {class_weight}
    {relax}
    {solver}
    {control}

    Attributes
    ----------
    {searched}
    {classified}
    """

    standardize: bool = False

    _single_level_type = SievedLogisticRegression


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
    """Fit :class:`SievedLogisticRegression` at many levels, starting each from the last.

    With more than two classes, ``coefs`` and ``intercepts`` gain a first axis for the class.

    Parameters
    ----------
    {data}
    {grid}
    {sample_weight}
    {path_result}
    """
    path = compute_path(SievedLogisticRegression, params, X, y, sample_weight, alphas, eps)
    if len(path.coefs) == 1:
        return path._replace(coefs=path.coefs[0], intercepts=path.intercepts[0])
    return path
