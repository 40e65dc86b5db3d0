from ...losses.loss cimport PiecewiseLinearLoss
from .eliminating_newton cimport EliminatingNewton


cdef class PiecewiseLinearNewton(EliminatingNewton):
    # What the Newton methods for a piecewise linear loss share.
    cdef PiecewiseLinearLoss loss
    cdef const double[::1] sqrt_weight
    # The intercept at the iterate, and its change on the way to the goal.
    cdef double intercept, intercept_move

    # Update the metric to the base scale * diag(by_row), in the rows where that has changed by more
    # than the factor `tolerance`. Overwrites `by_row`.
    cdef int take_curvature(self, double scale, double tolerance) except -1 nogil
    # `find_direction` for the gradient in `dual`, which need not be centred. On return,
    # dual - gradient_change is the gradient that the model predicts at the goal.
    cdef int minimise_model(self) except -1 nogil
