"""The degrees of freedom of a convex penalised fit, not counting its intercept.

They are the trace of the derivative of the fitted values with respect to y. Under a piecewise
linear penalty, such as L1 or SLOPE, that is the number of distinct nonzero sizes among the
coefficients (Zou, Hastie and Tibshirani, 2007, "On the degrees of freedom of the lasso").

A ridge or group penalty is curved, and leaves each coefficient only part of a degree of freedom.
Let c be the mean curvature of the loss, and H the Hessian of alpha times the penalty on the
selected columns A. The trace is then

    sum(k / (1 + k)),   over the eigenvalues k of  c A inverse(H) A'.

H comes from the Jacobian J = inverse(I + t H) of the penalty's proximal map with any step t.
"""

import numpy as np
from scipy.linalg import eigvalsh

from ..._core.sieve.sieve import Solution
from ..._data.design import Design
from ..._utils.typing import Array
from ..problem import ConvexProblem

# The least eigenvalue of t H. It stands in for 0, in directions in which the penalty is linear.
_LEAST_CURVATURE = 1e-7


def distinct_sizes(coef: Array) -> int:
    """Count the nonzero coefficients. Those that a penalty has fused to one size count once."""
    sizes = np.sort(np.abs(coef[coef != 0]))
    return len(sizes) - int(np.count_nonzero(sizes[:-1] > (1 - 1e-7) * sizes[1:]))


def under_curved_penalty(
    problem: ConvexProblem, solution: Solution, alpha: float, curvature: float
) -> float:
    """`curvature` is c, the second derivative of the loss in each entry of the residual."""
    selected = np.flatnonzero(solution.coef)
    coef, correlation = solution.coef[selected], solution.correlation[selected]
    if not correlation.any():
        return distinct_sizes(coef)
    # With this step, the eigenvalues of t H are near 1 whatever the units are.
    step = float(np.linalg.norm(coef) / np.linalg.norm(correlation))
    penalty = problem.compiled_penalty.restrict(selected)
    jacobian = penalty.prox_at(coef + step * correlation, step * alpha)[1]
    inverse_root = jacobian.map_eigenvalues(
        lambda values: np.sqrt(values / np.maximum(1 - values, _LEAST_CURVATURE))
    )
    design = problem.matrix
    assert isinstance(design, Design)
    # Both products have the same nonzero eigenvalues, so the smaller one is formed.
    if len(selected) <= design.n_rows:
        gram = design.take(selected).gram(np.ones(design.n_rows))[:-1, :-1]
        product = inverse_root @ (inverse_root @ gram).T
    else:
        scaled = inverse_root @ design.columns(selected)
        product = scaled.T @ scaled
    eigenvalues = np.maximum(step * curvature * eigvalsh(product, overwrite_a=True), 0)
    return float(np.sum(eigenvalues / (1 + eigenvalues)))
