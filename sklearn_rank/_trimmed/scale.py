"""The noise scale of a trimmed fit, corrected for small samples.

A fit of k parameters to m rows has residuals that are too small by the factor sqrt(1 - k / m). A
trimmed fit also chooses its rows, which makes them much smaller still. As in Pison, Van Aelst and
Willems, "Small sample corrections for LTS and MCD" (2002), that bias is measured on simulated
normal data. Its logarithm is a linear function of `terms`, which all vanish in large samples.
"""

import numpy as np

from .._core.penalties.penalty import Penalty
from .._utils.statistics import OUTLIER_CUTOFF, smallest, trimmed_scale
from .._utils.typing import Array
from .trials import INLIER_CUTOFF

# These change the answer. examples/benchmarks/calibrate_scale.py prints the two sets of weights.
RAW_WEIGHTS = np.ravel(
    [
        [0.707, -1.781, 0.934, 0.566],
        [-1.211, 5.658, 1.645, -8.539],
        [1.334, 0.885, -5.259, 6.651],
    ]
)
REWEIGHTED_WEIGHTS = np.ravel(
    [
        [0.569, 0.194, 2.045, -2.136],
        [-1.589, 0.216, -4.855, 10.115],
        [1.119, -0.684, 4.008, -11.791],
    ]
)
# The simulation had at most this number of parameters per kept row, and at least _MIN_KEPT kept
# rows. The correction is not extrapolated beyond those limits.
MAX_PARAMETERS_PER_ROW, _MIN_KEPT = 0.75, 6
# A scale that needs a large correction is also noisy, so the cutoff for reweighting is widened by
# this power of the correction. That keeps the clean rows that are flagged to about one in twenty.
_MARGIN_POWER = 0.2

# The length of the difference quotient in `degrees_of_freedom`, relative to the point.
_PROBE_SIZE = 1e-6


def terms(n_samples: int, n_kept: int, n_fitted: float) -> Array:
    """Return products of powers of the trimmed share and of the parameters per kept row."""
    trimmed = 1 - n_kept / n_samples
    shrinkage = -np.log1p(-min(n_fitted / n_kept, MAX_PARAMETERS_PER_ROW))
    by_size = [np.sqrt(shrinkage), shrinkage, shrinkage**2, 1 / max(n_kept, _MIN_KEPT)]
    return np.outer([np.sqrt(trimmed), trimmed, trimmed**2], by_size).ravel()


def refitted_scale(errors: Array, used: Array, n_fitted: float) -> float:
    """The scale of a fit of the central rows `used`, if that fit had no part in choosing them."""
    per_row = min(n_fitted / np.count_nonzero(used), MAX_PARAMETERS_PER_ROW)
    return float(trimmed_scale(errors, used) / np.sqrt(1 - per_row))


def _correction(weights: Array, n_samples: int, n_kept: int, n_fitted: float) -> float:
    return float(np.exp(np.maximum(weights @ terms(n_samples, n_kept, n_fitted), 0)))


def raw_scale(errors: Array, kept: Array, n_fitted: float, power: float = 1.0) -> float:
    """The scale of the trimmed fit itself. `n_fitted` counts an intercept too."""
    correction = _correction(RAW_WEIGHTS, len(kept), int(kept.sum()), n_fitted)
    return float(refitted_scale(errors, kept, n_fitted) * correction**power)


def reweighting_cutoff(errors: Array, kept: Array, n_fitted: float) -> float:
    """The error up to which a row of the trimmed fit is refitted."""
    return OUTLIER_CUTOFF * raw_scale(errors, kept, n_fitted, 1 + _MARGIN_POWER)


def reweighted_scale(errors: Array, used: Array, n_fitted: float, n_kept: int) -> float:
    """The scale of a refit of the rows that lay near a trimmed fit of `n_kept` rows."""
    correction = _correction(REWEIGHTED_WEIGHTS, len(used), n_kept, n_fitted)
    return refitted_scale(errors, used, n_fitted) * correction


def within_cutoff(errors: Array, n_kept: int) -> Array:
    """Return the mask of the inliers, judging by the scale of the `n_kept` smallest errors."""
    central = smallest(errors, n_kept)
    return central | (np.abs(errors) <= INLIER_CUTOFF * trimmed_scale(errors, central))


def degrees_of_freedom(penalty: Penalty, point: Array, step: float) -> float:
    """Estimate the divergence of the prox, which counts a penalised fit's degrees of freedom.

    The count is right for uncorrelated features. It sees that tied coefficients act as one, and
    that a ridge leaves each only a part of a degree of freedom.
    """
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(point))
    size = _PROBE_SIZE * np.abs(point).max()
    moved = penalty.prox_at(point + size * signs, step)[0] - penalty.prox_at(point, step)[0]
    return max(float(signs @ moved / size), 0.0)
