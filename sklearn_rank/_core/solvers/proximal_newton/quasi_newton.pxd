from ...gram cimport RowGram
from ..line_search cimport LineSearching
from ..solver cimport Solver
from .subsolver cimport Subsolver


cdef class QuasiNewton(LineSearching):
    # Its `gram` is the metric H = A'DA. It is None if the subclass does not form H.
    cdef Subsolver subsolver
    # Sums the Gram matrix of a diagonal base.
    cdef RowGram by_rows
    # The least squares solvers of this name take the models that the subsolver cannot, and all
    # models unless the name is "auto". `model_solver` is their relay, or None until it is needed.
    cdef str solver_name
    cdef bint is_auto
    cdef Solver model_solver
    # D is the subclass's base, plus t t' for the even rows t of terms[:n_terms], minus t t' for the
    # odd ones.
    cdef double[:, ::1] terms
    cdef Py_ssize_t n_terms
    # The iterate, with the loss's gradient there and A' times that.
    cdef double[::1] coef, residual, dual, correlation
    # The model's minimiser, the direction d to it, A d and D A d.
    cdef double[::1] goal, direction, move, gradient_change
    cdef double[::1] trial_residual, trial_dual, previous_dual, previous_correlation
    cdef double[::1] by_row, by_feature
    # The decrease in the objective at the goal if the loss were linear: about twice the true one.
    cdef double predicted_decrease
    # The change in alpha * P on the way to the goal, and the loss at the latest trial.
    cdef double penalty_change, trial_loss

    # Make room for H, and for the sums of a diagonal base if `sqrt_weight` is given.
    cdef int allocate_metric(self, sqrt_weight) except -1
    # x <- (the base of D) x
    cdef void base_times(self, double[::1] x) noexcept nogil
    # Return the loss at `trial_residual`, and write its gradient to `trial_dual`.
    cdef double measure_trial(self) except? -1 nogil
    # Call this after writing the base's Gram matrix into the quadratic.
    cdef void take_new_base(self) noexcept nogil
    cdef bint is_memory_full(self) noexcept nogil
    # Set `goal`, `direction`, `move`, `gradient_change` and `predicted_decrease`.
    cdef int find_direction(self) except -1 nogil
    # Offer the gradient that the model predicts at its minimiser.
    cdef int offer_predicted_dual(self) except -1 nogil
    # trial_residual = the residual at this share of the way to the goal
    cdef void try_length(self, double length) noexcept nogil
    # Move there, and keep the old gradient for `add_bfgs_correction`.
    cdef void advance(self, double length) noexcept nogil
    # Search along the direction, advance, and return how far. Sets `dual`, but not `correlation`.
    cdef double take_step(self) except? -1 nogil
    # Correct the metric by the change in the gradient along the latest move.
    cdef int add_bfgs_correction(self, double length) except -1 nogil

    cdef int minimise_on_gram(self) except -1 nogil
    cdef int minimise_on_cholesky(self) except -1
    # Set `goal` by solving a least squares model whose residual at `coef` has the gradient
    # `correlation`. A model that predicts a decrease below `certifiable` is solved accurately
    # enough for a certificate. The solve is cut short once its work reaches `allowance`.
    cdef int minimise_least_squares(
        self, columns, norms, double[::1] residual, double certifiable, double allowance
    ) except -1
