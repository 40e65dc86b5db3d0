from ...gram cimport RowGram
from .quasi_newton cimport QuasiNewton


cdef class KinkNewton(QuasiNewton):
    # What the Newton methods for a piecewise linear loss share.
    cdef const double[::1] root
    # The base of the metric is gain * diag(curvature), whose Gram matrix `by_rows` sums.
    cdef double[::1] curvature
    cdef double gain
    cdef RowGram by_rows
    # The intercept at the iterate, and its change on the way to the goal.
    cdef double intercept, intercept_move

    # Call this when `by_rows` has been brought up to date with `curvature`.
    cdef int take_curvature(self, double gain) except -1 nogil
    # `find_direction` for the gradient in `dual`, which need not be balanced. On return,
    # dual - gradient_change is the gradient that the model predicts at the goal.
    cdef int minimise_model(self) except -1 nogil
    cdef double balancing_shift(self, double total) noexcept nogil
