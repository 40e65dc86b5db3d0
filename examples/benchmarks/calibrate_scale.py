"""Fit the small-sample corrections of SparseLTS's scale, and print them for _trimmed/scale.py.

Plain least trimmed squares is equivariant, so standard normal features and responses stand for all
normal regressions. The corrections are those that make the mean of each scale 1 on such data.
"""

import numpy as np
from harness import in_processes

from sklearn_rank import SparseLTS
from sklearn_rank._trimmed import scale

SAMPLES = 12, 20, 30, 50, 100, 200, 500
FEATURES = 1, 2, 4, 8, 16, 32
FRACTIONS = 0.5, 0.62, 0.75, 0.9
# Each setting is simulated until it has about this many rows in all.
ROWS = 5000


def simulate(n, p, h):
    """Return the design, response, errors and kept rows of each trimmed fit."""
    rng, fits = np.random.default_rng([n, p, h]), []
    for _ in range(ROWS // n):
        X, y = rng.standard_normal((n, p)), rng.standard_normal(n)
        model = SparseLTS(0, support_fraction=h / n, reweight=False).fit(X, y)
        fits.append((np.c_[np.ones(n), X], y, y - model.predict(X), model.inlier_mask_))
    return fits


def raw(design, y, errors, kept):
    return scale.refitted_scale(errors, kept, design.shape[1])


def reweighted(design, y, errors, kept):
    used = np.abs(errors) <= scale.reweighting_cutoff(errors, kept, design.shape[1])
    errors = y - design @ np.linalg.lstsq(design[used], y[used], rcond=None)[0]
    return scale.refitted_scale(errors, used, design.shape[1])


def fit_weights(name, uncorrected, settings, fits):
    """Regress the logarithm of each setting's bias on its terms, by its precision."""
    values = [np.array([uncorrected(*fit) for fit in each]) for each in fits]
    bias = -np.log([each.mean() for each in values])
    error = np.array([each.std() / each.mean() / np.sqrt(len(each)) for each in values])
    terms = np.array([scale.terms(n, h, p + 1) for n, p, h in settings])
    weights = np.linalg.lstsq(terms / error[:, None], bias / error, rcond=None)[0].round(3)
    left = np.sqrt(np.mean((bias - terms @ weights) ** 2))
    print(f"{name} = np.ravel({weights.reshape(3, -1).tolist()})")
    print(f"# misfit {left:.3f}, of which the simulation's noise is {np.mean(error**2) ** 0.5:.3f}")
    return weights


if __name__ == "__main__":
    sizes = [(n, p, int(np.ceil(f * n))) for n in SAMPLES for p in FEATURES for f in FRACTIONS]
    settings = [(n, p, h) for n, p, h in sizes if p + 1 <= scale.MAX_PARAMETERS_PER_ROW * h]
    fits = in_processes(simulate, settings)
    # The rows of the refit depend on the raw scale, so that comes first.
    scale.RAW_WEIGHTS = fit_weights("RAW_WEIGHTS", raw, settings, fits)
    fit_weights("REWEIGHTED_WEIGHTS", reweighted, settings, fits)
