from ..problem cimport Problem


# Among the loss's subgradients at the problem's best residual, the one that comes closest to
# certifying its best coefficients. None if there is only one.
cdef least_violating_dual(Problem problem)
