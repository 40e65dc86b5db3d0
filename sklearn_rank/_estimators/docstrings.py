"""Paragraphs that several docstrings share. A line `{name}` is replaced by its paragraph."""

import re
import textwrap
from typing import TypeVar

Documented = TypeVar("Documented")

_PARAGRAPHS = {
    "alpha": """
alpha : float, "auto" or "bootstrap", default="auto"
    The penalty level. ``"auto"`` simulates one that keeps noise features out, whatever the
    law of the errors. With SCAD or MCP it also chooses the second stage's level.
    ``"bootstrap"`` simulates it from the residuals, which allows for unequal variances and for
    the ``groups`` given to ``fit``.""",
    "quantile": """
quantile : float or list of float, default=0.5
    The quantile to predict, strictly between 0 and 1, or a list of distinct ones in any order.""",
    "quantile_list": """
estimators_ : list of estimators
    Only with a list of quantiles: the fitted model of each. The other attributes then have one
    row or entry a quantile, so ``coef_`` is of shape (n_quantiles, n_features). ``outliers_``
    has one column a quantile, as the predictions do.""",
    "penalty": """
penalty : {"l1", "scad", "mcp", "slope"} or penalty object, default="l1"
    See :mod:`sklearn_rank.penalties`.
fit_intercept : bool, default=True
    Whether to fit an unpenalised intercept. Without one, a constant column or a full set of
    dummies can take its place.""",
    "standardize": """
standardize : bool, default=True
    Whether to penalise each coefficient times its column's standard deviation.
    ``coef_`` is in the units of ``X`` either way.""",
    "raw_scale": """
standardize : bool, default=False
    Whether to penalise each coefficient times its column's standard deviation.""",
    "relax": """
relax : bool, default=False
    Whether to refit the selected features without a penalty, which undoes the shrinkage.
    ``objective_`` remains that of the penalised fit.""",
    "simulation": """
margin : float, default=1.1
    The automatic level is ``margin`` times the simulated quantile.
n_draws : int, default=500
    The number of simulated gradients.
random_state : int, NumPy generator or None, default=0
    Seeds the simulation.
warm_start : bool, default=False
    Whether to start from the previous fit, if its shape allows.""",
    "confidence": """
confidence : float, default=0.95
    The quantile that the automatic level is based on.""",
    "rank_solver": """
solver : {"auto", "alm", "ppdna"}, default="auto"
    The augmented Lagrangian method, or the much slower dual Newton method, which hands over to
    it on stalling. ``"auto"`` takes them in that order, after Newton's method on a smoothed
    loss if there are many rows, and the simplex method for an L1 penalty on few.""",
    "quantile_solver": """
solver : {"auto", "alm", "ppdna"}, default="auto"
    The augmented Lagrangian method, or the slower dual Newton method, which hands over to it on
    stalling. ``"auto"`` takes them in that order. With an L1 penalty it also tries the simplex
    method, first from a warm start and otherwise between the two.""",
    "solver": """
solver : {"auto", "cd", "ppdna", "alm"}, default="auto"
    Coordinate descent (separable penalties only), the dual Newton method or the augmented
    Lagrangian method. ``"auto"`` takes them in that order, and moves on when progress is slow.
    It replaces the first by proximal gradient steps for other penalties, and follows it with an
    active-set method.""",
    "control": """
sieve : bool or "enhanced", default=True
    Whether to solve on a growing subset of the features. The optimum is the same.
    ``"enhanced"`` tests for missing features with the most favourable multiplier.
tol : float, default=1e-6
    The bound on the relative duality gap. A fit that misses it warns.
max_iter : int, default=1000
    The most solver iterations for one convex problem, over all sieving rounds.
verbose : int, default=0
    1 shows results and progress bars; 2 adds a line per sieving round.""",
    "grid": """
alphas : int or array-like, default=30
    The penalty levels, or how many to space geometrically below the least level that gives
    all zeros. They are used in descending order.
eps : float, default=None
    The last level over the first. By default 1e-3, or more if the fit would otherwise
    interpolate the data.""",
    "search": """
alphas : int or array-like, default=30
    The penalty levels, or how many to take below the least level that gives all zeros. They are
    used in descending order. Given levels that end before the best one cause a warning.
eps : float, default=None
    The last level over the first. By default the grid goes on until the score stops improving.
cv : int, splitter or iterable, default=5
    Any scikit-learn splitter. Pass ``groups`` to ``fit`` if it needs them.
scoring : str or callable, default=None
    Any scikit-learn scorer. The default is minus the held-out error named above.
rule : {"min", "1se"}, default="min"
    The level with the best mean score, or the largest that falls short of it by less than the
    standard error of their difference.
n_jobs : int, default=None
    The number of folds to fit at once, in threads unless joblib is set to another backend. By
    default a few share the threads that BLAS may use. It does not affect the result.""",
    "fitted": """
coef_ : ndarray of shape (n_features,)
    The coefficients, in the units of ``X`` and ``y``.
intercept_ : float
    The intercept.
outliers_ : ndarray of shape (n_samples,)
    True for the training rows that ``flag_outliers`` flags.
{diagnostics}""",
    "diagnostics": """
alpha_ : float
    The penalty level used.
objective_ : float
    The loss plus ``alpha_`` times the penalty.
dual_gap_ : float
    A bound on the objective's relative distance from the optimum. For a nonconvex
    objective, the same for the convex problem that touches it at the solution.
scale_ : float
    A robust estimate of the standard deviation of the errors on new rows; 1 for a classifier.
    The training residuals are corrected for the fit's freedom, or a search's held-out ones used.
n_iter_ : int
    The number of solver iterations.
solver_stats_ : dict
    ``sieve_rounds``, ``max_working_set``, ``newton_steps``, and ``solvers``, the names of those
    that ran. With a convex loss, a nonconvex penalty adds ``knot_scale`` and the ``objectives``
    after each outer step.
n_features_in_ : int
    The number of features.
feature_names_in_ : ndarray of shape (n_features,)
    Their names, if ``X`` had any.""",
    "class_weight": """
class_weight : dict or "balanced", default=None
    A factor on the sample weights of each class; ``"balanced"`` gives the classes equal totals.""",
    "classified": """
classes_ : ndarray of shape (n_classes,)
    The class labels.
coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
    The coefficients; one row if there are two classes.
intercept_ : ndarray of shape (1,) or (n_classes,)
    The intercepts.
{diagnostics}""",
    "searched": """
alphas_ : ndarray of shape (n_alphas,)
    The levels tried, descending.
cv_scores_ : ndarray of shape (n_alphas, n_folds)
    The held-out scores; greater is better.
coef_path_ : ndarray of shape (n_features, n_alphas)
    The coefficients on all rows at each level. Three or more classes add a first axis.
intercept_path_ : ndarray of shape (n_alphas,)
    The intercepts that go with them.""",
    "routed": """
**params
    Metadata for the splitter and the scorer, if scikit-learn's metadata routing is enabled.""",
    "data": """
X : array-like, sparse matrix or Dask collection of shape (n_samples, n_features)
    The features.
y : array-like of shape (n_samples,)
    The targets.""",
    "sample_weight": """
sample_weight : array-like of shape (n_samples,), default=None
    Nonnegative weights. At a fixed ``alpha``, integers act like repeated rows.""",
    "groups": """
groups : array-like of shape (n_samples,), default=None
    Labels for a splitter that keeps groups of rows together.""",
    "trimming": """
support_fraction : float, default=0.75
    The share of the rows that count, from 0.5 to 1. The rest may be outliers.
reweight : bool, default=True
    Whether to refit on all rows that lie near the trimmed fit, which is more efficient.
    ``objective_`` remains that of the trimmed fit.
n_starts : int, default=150
    The number of random starts. Neighbouring levels of a path share theirs.
random_state : int, NumPy generator or None, default=0
    Seeds the starts.
standardize : bool, default=True
    Whether to penalise each coefficient times its column's normalised median absolute
    deviation or, where that is 0, its normalised mean absolute deviation.""",
    "trimmed": """
raw_coef_ : ndarray of shape (n_features,)
    The coefficients before reweighting.
raw_intercept_ : float
    The intercept before reweighting.
inlier_mask_ : ndarray of shape (n_samples,)
    True for the ``h`` rows that the trimmed fit keeps.""",
    "path_result": """
**params
    Other parameters of the estimator, such as ``penalty`` and ``tol``.

Returns
-------
alphas : ndarray of shape (n_alphas,)
    The levels, descending.
coefs : ndarray of shape (n_features, n_alphas)
    The coefficients.
intercepts : ndarray of shape (n_alphas,)
    The intercepts.
gaps : ndarray of shape (n_alphas,)
    The relative duality gaps.""",
}


def _expand(text: str) -> str:
    def paragraph(match: re.Match[str]) -> str:
        return textwrap.indent(_expand(_PARAGRAPHS[match[2]].lstrip("\n")), match[1])

    return re.sub(r"^( *)\{(\w+)\}$", paragraph, text, flags=re.MULTILINE)


def documented(target: Documented) -> Documented:
    target.__doc__ = _expand(target.__doc__ or "")
    return target
