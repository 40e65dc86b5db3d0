"""Tuning-free, robust sparse regression for scikit-learn, with certified optima."""

from . import datasets, inference, metrics, penalties, plotting
from ._estimators.censored import CensoredRankLasso, CensoredRankLassoCV, censored_rank_lasso_path
from ._estimators.constrained import ConstrainedLasso
from ._estimators.lasso import SievedLasso, SievedLassoCV, sieved_lasso_path
from ._estimators.logistic import (
    SievedLogisticRegression,
    SievedLogisticRegressionCV,
    sieved_logistic_path,
)
from ._estimators.lts import SparseLTS, SparseLTSCV, sparse_lts_path
from ._estimators.quantile import QuantileLasso, QuantileLassoCV, quantile_lasso_path
from ._estimators.rank import RankLasso, RankLassoCV, rank_lasso_path
from ._estimators.sqrt import SqrtLasso, SqrtLassoCV, sqrt_lasso_path
from ._nonlinear.least_squares import trimmed_least_squares
from ._reports.summary import summary
from ._utils.pickling import register_paths as _register_paths
from .inference._selector import FDRSelector

__version__ = "0.4.0"

__all__ = [
    "CensoredRankLasso",
    "CensoredRankLassoCV",
    "ConstrainedLasso",
    "FDRSelector",
    "QuantileLasso",
    "QuantileLassoCV",
    "RankLasso",
    "RankLassoCV",
    "SievedLasso",
    "SievedLassoCV",
    "SievedLogisticRegression",
    "SievedLogisticRegressionCV",
    "SparseLTS",
    "SparseLTSCV",
    "SqrtLasso",
    "SqrtLassoCV",
    "censored_rank_lasso_path",
    "datasets",
    "inference",
    "metrics",
    "penalties",
    "plotting",
    "quantile_lasso_path",
    "rank_lasso_path",
    "sieved_lasso_path",
    "sieved_logistic_path",
    "sparse_lts_path",
    "sqrt_lasso_path",
    "summary",
    "trimmed_least_squares",
]

_register_paths()
