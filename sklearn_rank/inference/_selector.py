"""Selecting features with a bound on the share of false discoveries."""

from typing import Any, ClassVar

import numpy as np
from scipy.stats import false_discovery_control
from sklearn.base import MetaEstimatorMixin, clone
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._data.checks import check_names
from .._estimators.rank import RankLasso
from .._utils import rules
from .._utils.pickling import Upgradable
from .._utils.threads import single_threaded_blas
from .._utils.typing import Array, Matrix
from ._debiasing import method_for
from ._intervals import tabulate
from ._study import Study, require_intervals, studies_of


class FDRSelector(SelectorMixin, MetaEstimatorMixin, Upgradable):
    """Select features so that the expected share of false ones among them is at most ``fdr``.

    It applies Benjamini and Hochberg's rule to the p-values of
    :func:`~sklearn_rank.inference.confidence_intervals`. A feature is false if its coefficient is
    0 with all other features held fixed. With many features, only those that enter at half the
    automatic ``alpha`` are tested, and the rest count as tests with a p-value of 1.

    The rate is approximate. It assumes a linear model, independent rows or clusters, p-values that
    are independent or positively dependent and, with many features, that few coefficients are
    large and a sparse fit can find them. It is a mean over data sets, not a bound on yours.

    Parameters
    ----------
    estimator : estimator, default=None
        A model that has confidence intervals, by default ``RankLasso()``. It supplies the loss,
        and any penalty weights of 0 or infinity. Its ``alpha`` does not matter. With a list of
        quantiles, a feature is false if its coefficient is 0 at all of them. Its p-value is then
        its least one times their number.
    fdr : float, default=0.1
        The false discovery rate, strictly between 0 and 1.
    n_jobs : int, default=None
        The number of joblib jobs. It does not affect the result.

    Attributes
    ----------
    p_values_ : ndarray of shape (n_features,)
        The p-values, not adjusted. A feature that was not tested, or that cannot be told apart
        from others, has 1.
    n_features_in_ : int
        The number of features.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had any.

    References
    ----------
    Benjamini and Hochberg (1995), "Controlling the false discovery rate: a practical and powerful
    approach to multiple testing".

    Examples
    --------
    >>> from sklearn_rank import FDRSelector
    >>> from sklearn_rank.datasets import make_toeplitz
    >>> X, y, coef = make_toeplitz(200, 500, noise="cauchy", random_state=0)
    >>> FDRSelector().fit(X, y).get_support(indices=True).tolist()
    [0, 1, 2]
    """

    # Under metadata routing, `groups` that are meant for a splitter must not reach the selector.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"groups": False}

    def __init__(
        self, estimator: Any = None, *, fdr: float = 0.1, n_jobs: int | None = None
    ) -> None:
        self.estimator = estimator
        self.fdr = fdr
        self.n_jobs = n_jobs

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.target_tags.required = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def fit(self, X: Matrix, y: Any, groups: Any = None) -> "FDRSelector":
        """Test the features.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The features.
        y : array-like of shape (n_samples,)
            The responses.
        groups : array-like of shape (n_samples,), default=None
            A label of any type for each row's cluster. Rows of one cluster may be dependent.
            Under metadata routing, ask for them with ``set_fit_request(groups=True)``.

        Returns
        -------
        self
            The fitted selector.
        """
        self._check_parameters()
        model = RankLasso() if self.estimator is None else self.estimator
        require_intervals("estimator", model)
        with single_threaded_blas():
            studies = studies_of(clone(model), X, y, None, groups)
            check_names(self, X, reset=True)
            numbered = [f"x{j}" for j in range(self.n_features_in_)]
            names = np.array(getattr(self, "feature_names_in_", numbered), dtype=object)
            p_values = [self._p_values(each, names) for each in studies]
        self.p_values_ = np.minimum(len(p_values) * np.min(p_values, axis=0), 1)
        return self

    def _p_values(self, study: Study, names: Array) -> Array:
        method, p_values = method_for(study, "auto"), np.ones(len(names))
        tested = study.design.usable[method.candidates()]
        table = tabulate(method, names, tested, 0.95, self.n_jobs, 0)
        p_values[tested] = np.nan_to_num(table.p_value, nan=1.0)
        return p_values

    def _check_parameters(self) -> None:
        rules.check_arguments(vars(self), fdr=rules.RULES["confidence"])

    def _get_support_mask(self) -> Array:
        check_is_fitted(self, "p_values_")
        self._check_parameters()
        return false_discovery_control(self.p_values_) <= self.fdr
