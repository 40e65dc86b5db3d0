"""Which solvers each loss uses, in which order."""

from collections.abc import Callable
from functools import partial

from .._core.penalties.penalty import Penalty
from .._core.solvers.first_order.descent import CoordinateDescent, ProximalGradient
from .._core.solvers.proximal_newton.active_set import ActiveSet
from .._core.solvers.proximal_newton.interior_point import InteriorPoint
from .._core.solvers.proximal_newton.on_gram import DouglasRachford
from .._core.solvers.proximal_newton.row_sieve import RowSieve
from .._core.solvers.proximal_newton.smooth import ProximalNewton
from .._core.solvers.proximal_newton.smoothed_newton import LEAST_ROWS, SmoothedNewton
from .._core.solvers.semismooth.augmented_lagrangian import AugmentedLagrangian
from .._core.solvers.semismooth.dual_newton import DualNewton
from .._core.solvers.simplex.quantile import QuantileSimplex
from .._core.solvers.simplex.rank import Simplex
from .._core.solvers.solver import Relay, Solver

# Functions that each make a solver. The solvers take over from each other, in this order.
Solvers = tuple[Callable[[], Solver], ...]

_LEAST_SQUARES: dict[str, Solvers] = {
    "auto": (
        CoordinateDescent,
        ProximalGradient,
        ActiveSet,
        DouglasRachford,
        DualNewton,
        AugmentedLagrangian,
    ),
    "cd": (CoordinateDescent,),
    "ppdna": (DualNewton,),
    "alm": (AugmentedLagrangian,),
}


def squares_solvers(
    name: str, n_samples: int, n_features: int, penalty: Penalty, warm: bool
) -> Solvers:
    return _LEAST_SQUARES[name]


def _least_squares(name: str = "auto") -> Solver:
    return Relay([make() for make in _LEAST_SQUARES[name]])


def _proximal_newton(name: str) -> Solver:
    return ProximalNewton(_least_squares(name), name == "auto")


_LOGISTIC = {name: (partial(_proximal_newton, name),) for name in _LEAST_SQUARES}


def logistic_solvers(
    name: str, n_samples: int, n_features: int, penalty: Penalty, warm: bool
) -> Solvers:
    return _LOGISTIC[name]


def _smoothed_newton() -> Solver:
    return SmoothedNewton(_least_squares())


def _named(name: str) -> Solvers:
    # The dual method can stall on many ties, so it is never left on its own.
    return (AugmentedLagrangian,) if name == "alm" else (DualNewton, AugmentedLagrangian)


def rank_solvers(
    name: str, n_samples: int, n_features: int, penalty: Penalty, warm: bool
) -> Solvers:
    if name != "auto":
        return _named(name)
    # Smoothed steps bring a cold start near enough for the simplex method.
    if warm or n_samples >= LEAST_ROWS:
        return _smoothed_newton, Simplex, AugmentedLagrangian, DualNewton
    # Each finishes some of the ill-conditioned problems on which the other stalls.
    return AugmentedLagrangian, DualNewton


def _interior_point() -> Solver:
    return InteriorPoint(_least_squares())


# The simplex method needs no Gram matrix, so it finishes fits on nearly collinear columns.
_ON_ALL_ROWS = (_interior_point, AugmentedLagrangian, QuantileSimplex, DualNewton)
# From a warm start it also makes paths three times faster, while rows^2 * features is below this. A
# pivot costs the whole tableau, and more rows need more pivots.
_MOST_SIMPLEX_WORK = 5e8
_small_simplex = partial(QuantileSimplex, _MOST_SIMPLEX_WORK)


def _row_sieve() -> Solver:
    return RowSieve(_least_squares(), Relay([make() for make in _ON_ALL_ROWS]))


def quantile_solvers(
    name: str, n_samples: int, n_features: int, penalty: Penalty, warm: bool
) -> Solvers:
    if name != "auto":
        return _named(name)
    return (_row_sieve, _small_simplex, *_ON_ALL_ROWS) if warm else (_row_sieve, *_ON_ALL_ROWS)
