"""The noise scale of a trimmed fit, corrected for small samples.

A fit of k parameters leaves its m rows too close by the factor sqrt(1 - k / m). A trimmed fit also
chooses its rows, and leaves them far closer still. As in Pison, Van Aelst and Willems, "Small
sample corrections for LTS and MCD" (2002), that part is measured on simulated normal data. Its
logarithm is a linear function of `terms`, which all vanish in large samples.
"""

import numpy as np

from .._core.penalties.penalty import Penalty
from .._utils.statistics import OUTLIER_CUTOFF, smallest, trimmed_scale
from .._utils.typing import Array
from .trials import TRUSTED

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
# The most parameters a kept row in the simulation. Beyond that, the terms stay the same.
MOST_CROWDING = 0.75
# The fewest kept rows in the simulation. Below that, the terms stay the same.
_FEWEST_KEPT = 6
# The number of parameters a row above which the scale includes the error of the coefficients.
_CROWDED = 1 / 3
# A scale that needs a large correction is also erratic, so the cutoff for reweighting is widened by
# this power of the correction. That keeps the clean rows that are flagged to about one in twenty.
_MARGIN_POWER = 0.2

# The length of the difference quotient in `prox_freedom`, relative to the point.
_PROBE_SIZE = 1e-6


def terms(n_samples: int, n_kept: int, n_fitted: float) -> Array:
    """The share of trimmed rows, against how crowded the kept rows are by parameters."""
    trimmed = 1 - n_kept / n_samples
    crowding = -np.log1p(-min(n_fitted / n_kept, MOST_CROWDING))
    by_size = [np.sqrt(crowding), crowding, crowding**2, 1 / max(n_kept, _FEWEST_KEPT)]
    return np.outer([np.sqrt(trimmed), trimmed, trimmed**2], by_size).ravel()


def refitted_scale(errors: Array, used: Array, n_fitted: float) -> float:
    """The scale of a fit of the central rows `used`, if that fit had no part in choosing them."""
    crowding = min(n_fitted / np.count_nonzero(used), MOST_CROWDING)
    return float(trimmed_scale(errors, used) / np.sqrt(1 - crowding))


def _raw_correction(kept: Array, n_fitted: float) -> float:
    bias = float(RAW_WEIGHTS @ terms(len(kept), int(kept.sum()), n_fitted))
    return float(np.exp(max(bias, 0)))


def raw_scale(errors: Array, kept: Array, n_fitted: float) -> float:
    """The scale of the trimmed fit itself. `n_fitted` counts an intercept too."""
    return refitted_scale(errors, kept, n_fitted) * _raw_correction(kept, n_fitted)


def reweighting_cutoff(errors: Array, kept: Array, n_fitted: float) -> float:
    """The error up to which a row of the trimmed fit is refitted."""
    correction = _raw_correction(kept, n_fitted) ** (1 + _MARGIN_POWER)
    return float(OUTLIER_CUTOFF * correction * refitted_scale(errors, kept, n_fitted))


def reweighted_scale(errors: Array, used: Array, n_fitted: float, n_kept: int) -> float:
    """The scale of a refit of the rows that lay near a trimmed fit of `n_kept` rows."""
    bias = float(REWEIGHTED_WEIGHTS @ terms(len(used), n_kept, n_fitted))
    return float(refitted_scale(errors, used, n_fitted) * np.exp(max(bias, 0)))


def _within_cutoff(errors: Array, n_kept: int) -> Array:
    """The mask of the errors that would be trusted, judging by the `n_kept` smallest."""
    central = smallest(errors, n_kept)
    return central | (np.abs(errors) <= TRUSTED * trimmed_scale(errors, central))


def central_scale(errors: Array, n_kept: int) -> float:
    """The scale of errors that no fit has seen, some of which may be outliers."""
    return trimmed_scale(errors, _within_cutoff(errors, n_kept))


def selected_scale(errors: Array, used: Array, n_fitted: float, n_kept: int) -> float:
    """The scale of a fit of rows that leave-one-out errors chose. They may include a long tail."""
    return refitted_scale(errors, used & _within_cutoff(errors, n_kept), n_fitted)


def for_new_rows(noise: float, crowding: float, is_wide: bool) -> float:
    """Add the error of the coefficients where it matters, as generalised cross-validation does."""
    if is_wide or crowding > _CROWDED:
        return float(noise / np.sqrt(1 - min(crowding, MOST_CROWDING)))
    return noise


def prox_freedom(kernel: Penalty, point: Array, step: float) -> float:
    """Estimate the divergence of the prox, which counts a penalised fit's degrees of freedom.

    The count is right for uncorrelated features. It sees that tied coefficients act as one, and
    that a ridge leaves each only a part of its freedom.
    """
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(point))
    size = _PROBE_SIZE * np.abs(point).max()
    moved = kernel.prox_at(point + size * signs, step)[0] - kernel.prox_at(point, step)[0]
    return max(float(signs @ moved / size), 0.0)
