"""The solvers of penalised least squares, which also minimise the models of Newton methods."""

from .first_order.descent import CoordinateDescent, ProximalGradient
from .proximal_newton.gram_solver import GramSolver
from .semismooth.augmented_lagrangian import AugmentedLagrangian
from .semismooth.dual_newton import DualNewton
from .solver import Solver

# For each value of the estimators' `solver`, the methods in the order in which they take over.
# Coordinate descent takes the separable penalties, and proximal gradient the others.
LEAST_SQUARES_SOLVERS: dict[str, tuple[type[Solver], ...]] = {
    "auto": (CoordinateDescent, ProximalGradient, GramSolver, DualNewton, AugmentedLagrangian),
    "cd": (CoordinateDescent,),
    "ppdna": (DualNewton,),
    "alm": (AugmentedLagrangian,),
}
