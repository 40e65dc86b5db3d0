from .augmented_lagrangian import AugmentedLagrangian as AugmentedLagrangian
from .dual_newton import DualNewton as DualNewton
