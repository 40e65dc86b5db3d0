"""Which solvers a loss uses, in which order."""

import math
from collections.abc import Callable
from typing import NamedTuple

from ..._core.solvers.active_set import ActiveSet
from ..._core.solvers.augmented_lagrangian import AugmentedLagrangian
from ..._core.solvers.dual_newton import DualNewton
from ..._core.solvers.first_order import CoordinateDescent, ProximalGradient
from ..._core.solvers.proximal_newton import ProximalNewton
from ..._core.solvers.rounded_rank import LEAST_ROWS, RoundedRank
from ..._core.solvers.simplex import Simplex
from ..._core.solvers.solver import Relay, Solver


class SolverPlan(NamedTuple):
    """For each value of `solver=`, the methods that take over from each other when they stall."""

    relays: dict[str, tuple[Callable[[], Solver], ...]]
    # What "auto" tries first when it starts from another solution.
    when_warm: tuple[Callable[[], Solver], ...] = ()
    # Turns a solver of least squares problems into one for this loss. The flag says whether
    # it may solve them its own way instead.
    around: Callable[[Solver, bool], Solver] | None = None
    # With this many rows, it tries `when_warm` first from any start.
    as_if_warm_from: float = math.inf

    def is_warm(self, name: str, has_start: bool, n_rows: int) -> bool:
        """Whether `when_warm` comes into play."""
        ready = has_start or n_rows >= self.as_if_warm_from
        return ready and name == "auto" and bool(self.when_warm)

    def build(self, name: str, warm: bool) -> Solver:
        first = self.when_warm if warm else ()
        relay = Relay([method() for method in first + self.relays[name]])
        return self.around(relay, name == "auto") if self.around else relay


RADIAL = SolverPlan(
    {
        "auto": (CoordinateDescent, ProximalGradient, ActiveSet, DualNewton, AugmentedLagrangian),
        "cd": (CoordinateDescent,),
        "ppdna": (DualNewton,),
        "alm": (AugmentedLagrangian,),
    }
)
LIKELIHOOD = RADIAL._replace(around=ProximalNewton)


def _rounded_rank() -> Solver:
    return RoundedRank(RADIAL.build("auto", warm=False))


RANK = SolverPlan(
    {
        "auto": (AugmentedLagrangian, DualNewton),
        "alm": (AugmentedLagrangian,),
        # The dual method can stall on many ties, so it is never left on its own.
        "ppdna": (DualNewton, AugmentedLagrangian),
    },
    when_warm=(_rounded_rank, Simplex),
    # The first brings a cold start near enough for the second, where it has the rows to work on.
    as_if_warm_from=LEAST_ROWS,
)
