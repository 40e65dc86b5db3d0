"""Selecting features with a bound on the share of false discoveries."""

from typing import Any, ClassVar

import numpy as np
from scipy.stats import false_discovery_control
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags
from sklearn.utils.metadata_routing import MetadataRequest
from sklearn.utils.validation import check_is_fitted

from .._data.checks import check_names
from .._estimators.base import LinearModel
from .._estimators.rank import RankLasso
from .._utils import rules
from .._utils.pickling import Upgradable
from .._utils.threads import single_threaded_blas
from .._utils.typing import Array, Matrix
from ._debiasing import method_for
from ._intervals import tabulate
from ._study import Study, require_intervals, studies_of


class FDRSelector(SelectorMixin, MetaEstimatorMixin, Upgradable):
    """Select features while controlling the false discovery rate.

    A selected feature is a false discovery if its true coefficient is 0 in the model with all the
    features. The selector aims to keep the expected share of false discoveries at or below ``fdr``.
    It applies the Benjamini-Hochberg procedure to the p-values from
    :func:`~sklearn_rank.inference.confidence_intervals`.

    If there are many features, only those that a fit selects at half the automatic ``alpha`` are
    tested. The others get a p-value of 1, and still count towards the number of tests.

    The false discovery rate is an average over data sets, so the share in yours can be higher. The
    control is also approximate. It assumes that the model is linear, that the rows or clusters are
    independent, and that the p-values are independent or positively dependent. With many features,
    it also assumes that few coefficients are large, and that a sparse fit can find them.

    Parameters
    ----------
    estimator : estimator, default=None
        An estimator that supports confidence intervals. The default is ``RankLasso()``. The
        selector uses its loss, but not its ``alpha``. It also respects penalty weights of 0
        (the feature is not penalised) and of infinity (the feature is left out).
        With a list of quantiles, the null hypothesis is that the coefficient is 0 at all of them.
        The p-value is then the smallest one times the number of quantiles.
    fdr : float, default=0.1
        The target false discovery rate, strictly between 0 and 1.
    n_jobs : int, default=None
        The number of jobs among which the tests are divided. It does not affect the result.

    Attributes
    ----------
    p_values_ : ndarray of shape (n_features,)
        The p-values, before the adjustment for multiple testing. The value is 1 for a feature that
        was not tested, or that is collinear with others.
    n_features_in_ : int
        The number of features.
    feature_names_in_ : ndarray of shape (n_features,)
        The names of the features, if ``X`` had any.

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

    def get_metadata_routing(self) -> MetadataRequest:
        """Return the metadata that the selector or its estimator has requested for ``fit``.

        Returns
        -------
        MetadataRequest
            The request, as scikit-learn's meta-estimators read it.
        """
        request = super().get_metadata_routing()
        if not isinstance(self.estimator, LinearModel):
            return request
        # A CV class has requests of its own, and routes further ones to its splitter.
        own = BaseEstimator.get_metadata_routing(self.estimator).fit.requests
        routed = self.estimator.get_metadata_routing().consumes("fit", ["groups"])
        for name in ("groups", "sample_weight"):
            wanted = own.get(name) or name in routed
            if wanted and not request.fit.requests.get(name):
                request.fit.add_request(param=name, alias=wanted)
        return request

    def fit(self, X: Matrix, y: Any, groups: Any = None, **params: Any) -> "FDRSelector":
        """Compute a p-value for each feature.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The features.
        y : array-like of shape (n_samples,)
            The responses, or the events and times if the estimator is for censored times.
        groups : array-like of shape (n_samples,), default=None
            The cluster of each row, such as its subject or site. The errors within a cluster may
            depend on each other. Under metadata routing, call ``set_fit_request(groups=True)`` on
            the selector or on its estimator.
        **params
            ``sample_weight``, which metadata routing passes if the estimator has requested it. It
            has the same meaning as in :func:`~sklearn_rank.inference.confidence_intervals`.

        Returns
        -------
        self
            The fitted selector.
        """
        sample_weight = params.pop("sample_weight", None)
        if params:
            raise TypeError(f"FDRSelector.fit got unexpected keyword arguments: {sorted(params)}.")
        self._check_parameters()
        model = RankLasso() if self.estimator is None else self.estimator
        require_intervals("estimator", model)
        with single_threaded_blas():
            studies = studies_of(clone(model), X, y, sample_weight, groups)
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
