"""Which solvers each loss uses, and in which order.

Each function returns functions that make solvers. When one solver stalls, the next takes over. A
solver is skipped if it does not accept the penalty, or the number of features in the working set.
"""

from collections.abc import Callable
from functools import partial

from .._core.penalties.penalty import Penalty
from .._core.solvers.least_squares import LEAST_SQUARES_SOLVERS
from .._core.solvers.proximal_newton.interior_point import InteriorPoint
from .._core.solvers.proximal_newton.proximal_newton import ProximalNewton
from .._core.solvers.proximal_newton.row_sieve import RowSieve
from .._core.solvers.proximal_newton.smoothed_newton import SmoothedNewton
from .._core.solvers.semismooth.augmented_lagrangian import AugmentedLagrangian
from .._core.solvers.semismooth.dual_newton import DualNewton
from .._core.solvers.simplex.simplex import QuantileSimplex, Simplex
from .._core.solvers.solver import Solver

Solvers = tuple[Callable[[], Solver], ...]


def squares_solvers(
    name: str, n_samples: int, n_features: int, penalty: Penalty, warm: bool
) -> Solvers:
    """Use a first-order method, then the Gram matrix, then the semismooth Newton methods."""
    return LEAST_SQUARES_SOLVERS[name]


_PROXIMAL_NEWTON = {name: partial(ProximalNewton, name) for name in LEAST_SQUARES_SOLVERS}


def logistic_solvers(
    name: str, n_samples: int, n_features: int, penalty: Penalty, warm: bool
) -> Solvers:
    """Always use proximal Newton steps. `name` chooses the solver of their quadratic models."""
    return (_PROXIMAL_NEWTON[name],)


def rank_solvers(
    name: str, n_samples: int, n_features: int, penalty: Penalty, warm: bool
) -> Solvers:
    """Choose by the number of rows. `Simplex` accepts only weighted L1 penalties."""
    if name != "auto":
        # The dual method can stall on many ties, so it is never left on its own.
        return (AugmentedLagrangian,) if name == "alm" else (DualNewton, AugmentedLagrangian)
    # Each of these finishes some of the ill-conditioned problems on which the other stalls.
    semismooth = AugmentedLagrangian, DualNewton
    if n_samples < 250:
        # Too few residuals are close together for smoothing to work.
        return (Simplex, *semismooth) if warm else semismooth
    if n_samples <= 1000:
        # Smoothed steps bring even a cold start near enough for the simplex method.
        return SmoothedNewton, Simplex, *semismooth
    return SmoothedNewton, *semismooth


# The simplex method needs no Gram matrix, so it finishes fits on nearly collinear columns.
_ON_ALL_ROWS = (InteriorPoint, AugmentedLagrangian, QuantileSimplex, DualNewton)
_ROW_SIEVE = partial(RowSieve, _ON_ALL_ROWS)
# From a warm start, it also makes paths three times faster while rows^2 * features is below this.
_SMALL_SIMPLEX = partial(QuantileSimplex, 5e8)


def quantile_solvers(
    name: str, n_samples: int, n_features: int, penalty: Penalty, warm: bool
) -> Solvers:
    """Sieve the rows if they are many. `QuantileSimplex` accepts only weighted L1 penalties."""
    if name != "auto":
        # The dual method can stall on many ties, so it is never left on its own.
        return (AugmentedLagrangian,) if name == "alm" else (DualNewton, AugmentedLagrangian)
    on_all_rows = (_SMALL_SIMPLEX, *_ON_ALL_ROWS) if warm else _ON_ALL_ROWS
    return (_ROW_SIEVE, *on_all_rows) if n_samples >= 2000 else on_all_rows
