"""Better rows for a nonlinear fit, from many starts on its linear approximation.

Near a good fit there are many local minima, which differ in a few kept rows. The model is nearly
linear there, so they can be compared without calling the user's function.
"""

import numpy as np

from .._utils.typing import Array, Index

# These can change which local minimum is found: the starts, and their concentration steps.
_MOST_STARTS = 100
_STEPS = 6
# A large problem gets fewer starts, so that a step takes at most this many multiplications.
_MOST_WORK = 2e7
# Keeps the normal equations of an orthonormal basis solvable when the rows do not determine x.
_RIDGE = 1e-12


def best_tangent_rows(
    jacobian: Array, residuals: Array, h: int, rng: np.random.Generator
) -> Index | None:
    """Return the h rows that residuals + jacobian @ move fits best, or None if that is too dear."""
    usable = np.flatnonzero(np.isfinite(residuals) & np.isfinite(jacobian).all(axis=1))
    n, p = len(usable), jacobian.shape[1]
    n_starts = int(min(_MOST_STARTS, _MOST_WORK / max(n * p * p, 1)))
    if not (n_starts and p < h < n):
        return None
    basis, target = np.linalg.qr(jacobian[usable])[0], residuals[usable]
    rows = np.argpartition(rng.random((n_starts, n)), p, axis=1)[:, : p + 1]
    for _ in range(_STEPS):
        part = basis[rows].transpose(0, 2, 1)
        gram = part @ basis[rows] + _RIDGE * np.eye(p)
        moves = np.linalg.solve(gram, part @ target[rows, None])[..., 0]
        squares = (target - moves @ basis.T) ** 2
        rows = np.argpartition(squares, h - 1, axis=1)[:, :h]
    return np.sort(usable[rows[np.argmin(np.take_along_axis(squares, rows, 1).sum(axis=1))]])
