"""Tuning-free, robust sparse regression for scikit-learn, with certified optima."""

from . import datasets, metrics, penalties
from ._constrained import ConstrainedLasso
from ._lasso import SievedLasso, SievedLassoCV, sieved_lasso_path
from ._logistic import SievedLogisticRegression, SievedLogisticRegressionCV, sieved_logistic_path
from ._rank import RankLasso, RankLassoCV, rank_lasso_path
from ._sqrt import SqrtLasso, SqrtLassoCV, sqrt_lasso_path
