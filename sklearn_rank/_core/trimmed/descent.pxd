from ..columns cimport Columns
from ..jacobian cimport Jacobian
from ..penalties.penalty cimport Penalty


# The `count`-th smallest absolute residual, NaN counting as infinite. The smallest ones are left at
# the front of `sizes`.
cdef double trimming_cutoff(
    const double[::1] residual, Py_ssize_t count, double[::1] sizes
) noexcept nogil
# Mark the `count` rows within that cutoff, and return whether `kept` has changed.
cdef bint keep_within(
    const double[::1] residual, double cutoff, Py_ssize_t count, unsigned char[::1] kept
) noexcept nogil


cdef class TrimmedDescent:
    # Minimises (sum of the n_kept smallest r_i(x)^2) / (2 n_kept) + alpha * penalty(x).
    cdef Penalty penalty
    cdef double alpha
    cdef Py_ssize_t n_samples, n_kept
    cdef readonly Py_ssize_t n_iter
    cdef double value
    # If this is set, steps do not change the kept rows.
    cdef bint fixed_rows
    cdef unsigned char[::1] kept
    # `weighted` is residual / n_kept on the kept rows and 0 elsewhere.
    cdef double[::1] x, residual, weighted, gradient
    cdef double[::1] trial, trial_residual, sizes, previous, previous_gradient, point, steps
    # The root mean square of each column of the Jacobian over the kept rows.
    cdef double[::1] scale
    cdef double inverse_step, trial_cutoff
    cdef Jacobian prox_jacobian

    # trial_residual = r(trial)
    cdef int find_residual(self) except -1 nogil
    # gradient = J' weighted, with J the Jacobian of r at x
    cdef int find_gradient(self) except -1 nogil
    cdef int find_scale(self) except -1 nogil
    # Move `trial` within the bounds, if there are any.
    cdef void clip_trial(self) noexcept nogil

    # The objective at `trial`.
    cdef double evaluate(self) except? -1 nogil
    # Move to the trial point just evaluated.
    cdef int accept(self, double value) except -1 nogil
    # Move to `trial` unconditionally, and compute `scale` on the rows kept there.
    cdef int restart(self) except -1 nogil
    # One proximal gradient step. Returns 0 if no step lowers the objective.
    cdef int step(self) except -1 nogil


cdef class LinearDescent(TrimmedDescent):
    # r = response - columns @ x - intercept. The intercept, if fitted, centres r on the kept rows.
    cdef Columns columns
    cdef const double[::1] response
    cdef bint has_intercept
    cdef double intercept, trial_intercept

    # Step from `trial` until the objective falls by less than the share `tol`.
    cdef int descend(self, double tol, Py_ssize_t max_steps) except -1 nogil
