"""Which solvers a loss uses, in which order."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from ..._core.solvers.active_set import ActiveSet
from ..._core.solvers.augmented_lagrangian import AugmentedLagrangian
from ..._core.solvers.dual_newton import DualNewton
from ..._core.solvers.first_order import CoordinateDescent, ProximalGradient
from ..._core.solvers.interior_point import InteriorPoint
from ..._core.solvers.on_gram import DouglasRachford
from ..._core.solvers.proximal_newton import ProximalNewton
from ..._core.solvers.quantile_simplex import QuantileSimplex
from ..._core.solvers.row_sieve import RowSieve
from ..._core.solvers.simplex import Simplex
from ..._core.solvers.smoothed_newton import LEAST_ROWS, SmoothedNewton
from ..._core.solvers.solver import Relay, Solver


class SolverPlan(NamedTuple):
    """For each value of `solver=`, the methods that take over from each other when they stall."""

    relays: dict[str, tuple[Callable[[], Solver], ...]]
    # What "auto" is instead when it starts from another solution.
    when_warm: tuple[Callable[[], Solver], ...] = ()
    # Turns a solver of least squares problems into one for this loss. The flag says whether
    # it may solve them its own way instead.
    around: Callable[[Solver, bool], Solver] | None = None
    # The number of rows from which it takes `when_warm` whatever the start.
    as_if_warm_from: float = math.inf
    # Whether each digit of the gap costs about as much as the first, even under the L1 penalty.
    pays_by_digit: bool = False

    def is_warm(self, name: str, has_start: bool, n_rows: int) -> bool:
        """Whether `when_warm` comes into play."""
        ready = has_start or n_rows >= self.as_if_warm_from
        return ready and name == "auto" and bool(self.when_warm)

    def build(self, name: str, warm: bool) -> Solver:
        relay = Relay([method() for method in (self.when_warm if warm else self.relays[name])])
        return self.around(relay, name == "auto") if self.around else relay


RADIAL = SolverPlan(
    {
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
)
LIKELIHOOD = RADIAL._replace(around=ProximalNewton)


def _smoothed_newton() -> Solver:
    return SmoothedNewton(RADIAL.build("auto", warm=False))


RANK = SolverPlan(
    {
        # Each finishes some of the ill-conditioned problems on which the other stalls.
        "auto": (AugmentedLagrangian, DualNewton),
        "alm": (AugmentedLagrangian,),
        # The dual method can stall on many ties, so it is never left on its own.
        "ppdna": (DualNewton, AugmentedLagrangian),
    },
    when_warm=(_smoothed_newton, Simplex, AugmentedLagrangian, DualNewton),
    # Smoothed steps bring a cold start near enough for the simplex method.
    as_if_warm_from=LEAST_ROWS,
)


def _interior_point() -> Solver:
    return InteriorPoint(RADIAL.build("auto", warm=False))


# The simplex method needs no Gram matrix, so it finishes fits on nearly collinear columns.
_ON_ALL_ROWS = (_interior_point, AugmentedLagrangian, QuantileSimplex, DualNewton)
# From a warm start it also makes paths three times faster, while rows^2 * features is below this. A
# pivot costs the whole tableau, and more rows need more pivots.
_MOST_SIMPLEX_WORK = 5e8


def _row_sieve() -> Solver:
    return RowSieve(RADIAL.build("auto", warm=False), Relay([method() for method in _ON_ALL_ROWS]))


QUANTILE = SolverPlan(
    RANK.relays | {"auto": (_row_sieve, *_ON_ALL_ROWS)},
    when_warm=(_row_sieve, partial(QuantileSimplex, _MOST_SIMPLEX_WORK), *_ON_ALL_ROWS),
    pays_by_digit=True,
)
