"""Better rows for a nonlinear fit, from many starts on its linear approximation.

Near a good fit there are many local minima, which differ in a few kept rows. The model is nearly
linear there, so they can be compared without calling the user's function.
"""

import numpy as np

from .._data.design import Design
from .._data.sources import DenseSource
from .._task import Effort
from .._trimmed.search import Runner, SubsetSearch
from .._utils.statistics import Rows
from .._utils.threads import Jobs
from .._utils.typing import Array, Index
from ..penalties import L1

# These can change which local minimum is found.
# The number of starts of a small problem.
_MAX_STARTS = 100
# A large problem gets fewer: one step of all its starts may take this number of multiplications.
_MAX_WORK = 2e7


def best_tangent_rows(
    jacobian: Array, residuals: Array, h: int, rng: np.random.Generator
) -> Index | None:
    """Return the h rows that residuals + jacobian @ move fits best, or None if that is too slow."""
    usable = np.flatnonzero(np.isfinite(residuals) & np.isfinite(jacobian).all(axis=1))
    n, p = len(usable), jacobian.shape[1]
    n_starts = int(min(_MAX_STARTS, _MAX_WORK / max(n * p * p, 1)))
    if not (n_starts and 0 < p < h < n):
        return None
    basis = DenseSource(np.linalg.qr(jacobian[usable])[0])
    design = Design.build(basis, Rows(n), centred=False, scale=False)
    search = SubsetSearch(design, residuals[usable], False, L1(), h, False, [])
    found = search.explore(0.0, n_starts, [], Runner(Jobs(1, False), Effort(), rng))
    return usable[found[0].kept] if found else None
