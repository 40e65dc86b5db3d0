"""Paragraphs that several docstrings share. A line `{name}` is replaced by its paragraph."""

import re
import textwrap
from typing import TypeVar

Documented = TypeVar("Documented")

_PARAGRAPHS = {
    "alpha": """
alpha : float, "auto", "gcv" or "bootstrap", default="auto"
    The regularisation strength. Use ``"auto"`` to select features, and ``"gcv"`` to predict.

    - ``"auto"`` simulates a value that keeps noise features out of the model. With SCAD or
      MCP, the fit has a convex first stage and a nonconvex second stage. The second may use a
      smaller value.
    - ``"gcv"`` takes the value with the least estimated error on new rows, by generalised
      cross-validation. It needs a convex penalty and ``relax=False``.
    - ``"bootstrap"`` is like ``"auto"``, but simulates from the residuals. That allows for unequal
      variances, and for the ``groups`` given to ``fit``.""",
    "gcv": """
alphas_ : ndarray of shape (n_alphas,)
    The values that ``alpha="gcv"`` tried, in descending order. Present only with that option.
criterion_ : ndarray of shape (n_alphas,)
    The estimated error on new rows at each of ``alphas_``. ``alpha_`` is where it is least.""",
    "quantile": """
quantile : float or list of float, default=0.5
    The quantile to predict, strictly between 0 and 1, or a list of distinct ones in any order.
    A list can hold at most 2,000.""",
    "quantile_list": """
estimators_ : list of estimators
    The fitted model of each quantile, present only if ``quantile`` is a list. The other
    attributes then have one row or entry per quantile, so ``coef_`` has the shape
    (n_quantiles, n_features). ``outliers_`` and the predictions have one column per quantile.
    With ``alpha="gcv"``, ``alphas_`` and ``criterion_`` are lists with one array per quantile.""",
    "responses": """
estimators_ : list of estimators
    The fitted model of each response, present only if ``y`` has several columns. The other
    attributes then have one row or entry per response, so ``coef_`` has the shape
    (n_responses, n_features). Attributes with an entry per sample, and the predictions, have one
    column per response. With ``alpha="gcv"``, ``alphas_`` and ``criterion_`` are lists.""",
    "penalty": """
penalty : {"l1", "scad", "mcp", "slope"} or penalty object, default="l1"
    The penalty on the coefficients. See :mod:`sklearn_rank.penalties` for the objects.
fit_intercept : bool, default=True
    Whether to fit an unpenalised intercept. If False, a constant column or a full set of dummies
    in ``X`` can take its place.""",
    "standardize": """
standardize : bool, default=True
    Whether to apply the penalty to the coefficients of the standardised features. ``coef_`` is in
    the units of ``X`` either way.""",
    "raw_scale": """
standardize : bool, default=False
    Whether to apply the penalty to the coefficients of the standardised features. ``coef_`` is in
    the units of ``X`` either way.""",
    "relax": """
relax : bool, default=False
    Whether to refit the selected features without a penalty, which undoes the shrinkage.
    ``objective_`` remains that of the penalised fit.""",
    "simulation": """
margin : float, default=1.1
    A safety factor on the simulated ``alpha``.
n_draws : int, default=500
    The number of random draws in the simulation of ``alpha``, at most 1,000,000.
random_state : int, NumPy generator or None, default=0
    The seed of that simulation.
warm_start : bool, default=False
    Whether to start from the previous fit, if it had the same number of features.""",
    "confidence": """
confidence : float, default=0.95
    The probability with which the simulated ``alpha``, before ``margin`` is applied, selects no
    feature when ``y`` is pure noise.""",
    "lower_confidence": """
confidence : float, default=0.9
    The probability with which the simulated ``alpha``, before ``margin`` is applied, selects no
    feature when ``y`` is pure noise.""",
    "resist_leverage": """
resist_leverage : bool, default=False
    Whether to resist outliers in ``X`` too. A row then gets a lower weight if it is both far from
    the others in ``X`` and badly predicted by a trimmed fit.""",
    "leverage_weights": """
leverage_weights_ : ndarray of shape (n_samples,)
    The factor from 0 to 1 on each row's weight, present only with ``resist_leverage``.""",
    "rank_solver": """
solver : {"auto", "alm", "ppdna"}, default="auto"
    ``"alm"`` is the augmented Lagrangian method. ``"ppdna"`` is the much slower dual Newton
    method, followed by ``"alm"`` if it stalls. With many rows, ``"auto"`` starts with Newton's
    method on a smoothed loss. With few rows it uses ``"alm"``, or the simplex method along an L1
    path. All solvers reach the same optimum; see :doc:`/solvers`.""",
    "quantile_solver": """
solver : {"auto", "alm", "ppdna"}, default="auto"
    ``"alm"`` is the augmented Lagrangian method. ``"ppdna"`` is the slower dual Newton method,
    followed by ``"alm"`` if it stalls. ``"auto"`` uses an interior-point method, on a subset of
    the rows if there are many, or the simplex method along the L1 path of a small table. It falls
    back on the other two. All solvers reach the same optimum; see :doc:`/solvers`.""",
    "solver": """
solver : {"auto", "cd", "ppdna", "alm"}, default="auto"
    ``"cd"`` is coordinate descent, for penalties that are a sum over the features. ``"ppdna"`` is
    the dual Newton method, and ``"alm"`` the augmented Lagrangian method. ``"auto"`` starts with
    coordinate descent or proximal gradient steps, and moves on to second-order methods when
    progress is slow. All solvers reach the same optimum; see :doc:`/solvers`.""",
    "logistic_solver": """
solver : {"auto", "cd", "ppdna", "alm"}, default="auto"
    The loss is always minimised by proximal Newton steps, each of which solves a penalised least
    squares problem. This chooses the method for those problems, as in :class:`SievedLasso`.
    ``"auto"`` may also solve them directly on the Hessian. See :doc:`/solvers`.""",
    "trimmed_solver": """
solver : {"auto", "pgm", "cd", "ppdna", "alm"}, default="auto"
    ``"pgm"`` searches for the rows to keep with the trimmed proximal gradient method. ``"auto"``
    does so only on many sparse features or under a penalty that couples the features, and
    otherwise takes the faster concentration steps. The other values search as ``"auto"`` does, and
    name the method for the least squares fits on the kept rows, as in :class:`SievedLasso`.""",
    "control": """
sieve : bool or "enhanced", default=True
    Whether to solve on a small working set of features, which grows until the fit is optimal for
    all of them. This changes only the speed. When residuals are tied, several points of the
    dual problem can be used to check optimality. ``"enhanced"`` chooses the one that adds the
    fewest features to the working set.
tol : float, default=1e-6
    The tolerance on the duality gap, relative to the objective. A fit that does not reach it
    raises a ``ConvergenceWarning``.
max_iter : int, default=1000
    The maximum number of solver iterations for one convex problem.
verbose : int, default=0
    1 prints results and progress bars. 2 also prints a line each time the working set changes.""",
    "grid": """
alphas : int or array-like, default=30
    The values of ``alpha``, or their number. A number gives a geometric grid that starts at the
    smallest ``alpha`` for which all coefficients are zero. Values are used in descending order.
    There can be at most 10,000.
eps : float, default=None
    The ratio of the smallest ``alpha`` to the largest. By default it is 1e-3, or more if the fit
    would otherwise interpolate the data.""",
    "search": """
alphas : int or array-like, default=30
    The values of ``alpha`` to try, or their number. A number gives a grid that starts at the
    smallest ``alpha`` for which all coefficients are zero. There is a warning if the score is
    still improving at the smallest of the given values. There can be at most 10,000.
eps : float, default=None
    The ratio of the smallest ``alpha`` to the largest. By default the grid goes on until the
    score stops improving.
cv : int, splitter or iterable, default=5
    The number of folds, or any scikit-learn splitter. Pass ``groups`` to ``fit`` if it needs them.
    There can be at most 10,000 folds, or one per sample if that is more.
scoring : str or callable, default=None
    Any scikit-learn scorer. The default is minus the held-out error that is named above.
rule : {"min", "1se"}, default="min"
    ``"min"`` takes the ``alpha`` with the best mean score. ``"1se"`` takes the largest ``alpha``
    whose score is within one standard error of the best, which gives a sparser model.
n_jobs : int, default=None
    The number of folds to fit at once, in threads unless joblib is set to another backend. By
    default, a few folds share the threads that BLAS may use. It does not affect the result.""",
    "fitted": """
coef_ : ndarray of shape (n_features,)
    The coefficients, in the units of ``X`` and ``y``.
intercept_ : float
    The intercept.
outliers_ : ndarray of shape (n_samples,)
    True for the training rows that ``flag_outliers`` flags.
{diagnostics}""",
    "censored_fitted": """
coef_ : ndarray of shape (n_features,)
    The effects on log time. One more unit of a feature multiplies the time by ``exp(coef_)``.
intercept_ : float
    The median of the residuals, from their Kaplan-Meier curve. If that curve stays above one
    half, this is the largest residual, which is a lower bound on the median.
residual_survival_ : ndarray of shape (n_steps, 2)
    That curve. Each row holds a value of ``log(time) - X @ coef_ - intercept_``, and the
    probability of exceeding it.
{optimum}
{effort}""",
    "diagnostics": """
{optimum}
scale_ : float
    A robust estimate of the standard deviation of the errors on new rows, or 1 for a classifier.
    It comes from held-out residuals, or from training residuals corrected for overfitting.
{effort}""",
    "optimum": """
alpha_ : float
    The regularisation strength that was used.
objective_ : float
    The value of the objective at the solution.
dual_gap_ : float
    A proven bound on how far ``objective_`` is above the optimum, relative to its size. If the
    objective is not convex, it is the gap of the convex approximation at the solution.""",
    "effort": """
n_iter_ : int
    The number of solver iterations.
solver_stats_ : dict
    The counts ``sieve_rounds``, ``max_working_set`` and ``newton_steps``, and the names of the
    ``solvers`` that ran. A convex loss with a nonconvex penalty adds ``knot_scale``, the
    penalty's ``scale`` as it was used, and the ``objectives`` after each step of the second stage.
n_features_in_ : int
    The number of features.
feature_names_in_ : ndarray of shape (n_features,)
    The names of the features, if ``X`` had any.""",
    "class_weight": """
class_weight : dict or "balanced", default=None
    A factor on the sample weights of each class. ``"balanced"`` gives the classes equal totals.""",
    "classified": """
classes_ : ndarray of shape (n_classes,)
    The class labels.
coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
    The coefficients. There is a single row if there are two classes.
intercept_ : ndarray of shape (1,) or (n_classes,)
    The intercepts.
{diagnostics}""",
    "searched": """
alphas_ : ndarray of shape (n_alphas,)
    The values of ``alpha`` that were tried, in descending order.
cv_scores_ : ndarray of shape (n_alphas, n_folds)
    The held-out scores. Greater is better. A fold gets NaN, and is left out of the mean, if it has
    no held-out row of positive weight, or fewer than two such training rows.
coef_path_ : ndarray of shape (n_features, n_alphas)
    The coefficients of the fit to all rows at each ``alpha``. With three or more classes, there is
    a first axis for the class.
intercept_path_ : ndarray of shape (n_alphas,)
    The intercepts of those fits.""",
    "routed": """
**params
    Metadata for the splitter and the scorer, if scikit-learn's metadata routing is enabled.""",
    "data": """
X : array-like, sparse matrix or Dask collection of shape (n_samples, n_features)
    The features.
y : array-like of shape (n_samples,)
    The targets.""",
    "censored_data": """
X : array-like, sparse matrix or Dask collection of shape (n_samples, n_features)
    The features.
y : structured array of shape (n_samples,), or table of shape (n_samples, 2)
    Whether each event was observed, and the times, in either order.""",
    "data_or_responses": """
X : array-like, sparse matrix or Dask collection of shape (n_samples, n_features)
    The features.
y : array-like of shape (n_samples,) or (n_samples, n_responses)
    The targets. Only the rank, square-root and squared losses take several responses. The
    estimators for censored times take events and times, as in :class:`CensoredRankLasso`.""",
    "sample_weight": """
sample_weight : array-like of shape (n_samples,), default=None
    Nonnegative weights. At a fixed ``alpha``, an integer weight acts like repeating the row.""",
    "score_weight": """
sample_weight : array-like of shape (n_samples,), default=None
    The weights of the rows.""",
    "groups": """
groups : array-like of shape (n_samples,), default=None
    The group of each row, for a splitter such as ``GroupKFold``.""",
    "trimming": """
support_fraction : float, default=0.75
    The share of the rows that the trimmed fit keeps, from 0.5 to 1. The rest may be outliers.
reweight : bool, default=True
    Whether to refit on all rows that lie near the trimmed fit, which gives a more precise
    estimate. ``objective_`` remains that of the trimmed fit.
n_starts : int, default=150
    The number of random starting points of the search, at most 100,000. A path shares them among
    its fits.
random_state : int, NumPy generator or None, default=0
    The seed of the starting points.
standardize : bool, default=True
    Whether to apply the penalty to the coefficients of the standardised features. The scale of a
    feature is its normalised median absolute deviation or, if that is 0, its normalised mean
    absolute deviation. If ``alpha`` is chosen automatically, and many features are nearly constant
    except for a few spikes, the final fit may use standard deviations instead.""",
    "trimmed": """
raw_coef_ : ndarray of shape (n_features,)
    The coefficients before reweighting.
raw_intercept_ : float
    The intercept before reweighting.
inlier_mask_ : ndarray of shape (n_samples,)
    True for the rows that the trimmed fit keeps.""",
    "path_result": """
**params
    Other parameters of the estimator, such as ``penalty`` and ``tol``.

Returns
-------
alphas : ndarray of shape (n_alphas,)
    The values of ``alpha``, in descending order.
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
