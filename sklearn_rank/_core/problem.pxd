from .columns cimport Columns
from .fixed_effects cimport EliminatedFactor
from .gram cimport LossHessian, RowGram
from .jacobian cimport Jacobian
from .losses.loss cimport Loss, SmoothLoss
from .penalties.penalty cimport Penalty


cdef class Objective:
    # loss(response - A coef) + alpha * penalty(coef), for a matrix A with the column `norms`,
    # with the best primal value and the best dual bound found so far. alpha > 0: a penalty
    # that is switched off has weights of 0.
    cdef Loss loss
    cdef Penalty penalty
    cdef double alpha
    cdef const double[::1] response, norms
    cdef double value, bound
    # The loss at coef = 0, and the objective below which a fit is exact to rounding.
    cdef double null_value, exact_value
    # The loss of a vector as large as the response. Under censoring, `null_value` can be far less.
    cdef double typical_value
    # The response's sum of squares, and the relative size of its rounding errors.
    cdef double response_squares, precision
    # If positive, what the gap is relative to, in place of the objective.
    cdef double unit
    cdef double[::1] trusted_correlation
    # The result of `find_excess`, and its work space. They are None until it is first called.
    cdef double[::1] excess, prox_scale, prox_point, prox_steps
    cdef Jacobian prox_jacobian

    # Change the penalty and alpha, and forget the best points.
    cdef int set_penalty(self, Penalty penalty, double alpha) except -1
    # The lower bound given by `dual`, once scaled into the dual set, less its rounding errors.
    # correlation = A' dual. Any `coef` with its residual will do, but a good one is more accurate.
    cdef double dual_bound(
        self, const double[::1] dual, const double[::1] correlation, const double[::1] coef,
        const double[::1] residual,
    ) except? -1 nogil
    # Column norms, made equal where the penalty wants equal steps. Steps divided by their squares
    # do not depend on the features' units.
    cdef double[::1] shared_scale(self)
    # Set `excess` to the correlation less a nearby subgradient of alpha * penalty. That comes from
    # a proximal gradient step from `coef`, so the large columns, whose correlations are the easiest
    # to change, get most of the excess. A `coef` of None stands for 0.
    cdef int find_excess(
        self, const double[::1] correlation, const double[::1] coef, double step
    ) except -1 nogil
    cdef int forgive_coupled_rounding(
        self, const double[::1] correlation, double length
    ) except -1 nogil
    # The relative duality gap, in [machine epsilon, 1]. A bound above the objective counts too.
    cdef double gap(self) noexcept nogil


cdef class Problem(Objective):
    # An objective whose matrix is at hand: column j of A is the column `feature[j]` of `columns`,
    # acting on the loss's output `output[j]`, which ascends. With one output, feature[j] is j.
    # Solvers offer the problem their iterates, and it keeps the best.
    cdef Columns columns
    cdef const Py_ssize_t[::1] feature, output
    # The cost of one product with A.
    cdef double product_work
    cdef Py_ssize_t n_features
    # The best coefficients with their residual; the best dual point, unscaled, with A' dual.
    cdef double[::1] coef, residual, dual, correlation
    cdef double[::1] trial_residual, trial_dual, trial_correlation
    # For `repair_dual`: the weakly penalised features, and the metric in which it projects.
    cdef LossHessian hessian
    # For a censored loss, that metric depends on the dual point, and is kept here instead.
    cdef RowGram movable
    # The loss if it is smooth, and otherwise None.
    cdef SmoothLoss smooth_loss
    cdef Py_ssize_t[::1] weak
    cdef Py_ssize_t n_weak
    # Takes the place of `weak_factor` if many of those features are the dummies of one factor.
    cdef EliminatedFactor eliminated
    cdef double[::1] weak_factor, weak_step, trial_coef, correction

    # out += factor * A coef
    cdef int add_product(
        self, const double[::1] coef, double factor, double[::1] out
    ) except -1 nogil
    # out = A' dual
    cdef int rmatvec(self, const double[::1] dual, double[::1] out) except -1 nogil
    # The objective at coefficients whose residual is known.
    cdef double objective(self, const double[::1] coef, const double[::1] residual) except? -1 nogil
    # The objective at `coef`; leaves its residual in trial_residual.
    cdef double evaluate(self, const double[::1] coef) except? -1 nogil

    # Returns the objective; leaves the residual in trial_residual.
    cdef double offer_coef(self, const double[::1] coef) except? -1 nogil
    # For a solver that already has the residual, and the objective there.
    cdef void offer_evaluated(
        self, const double[::1] coef, const double[::1] residual, double value
    ) noexcept nogil
    cdef int offer_dual(self, const double[::1] dual) except -1 nogil
    # For a solver that already has A' dual.
    cdef int offer_correlated(
        self, const double[::1] dual, const double[::1] correlation
    ) except -1 nogil
    # Offers the coefficients, and the loss's gradient there as the dual point.
    cdef int offer_with_gradient(self, const double[::1] coef) except -1 nogil
    # Set the coefficients that are too small to matter to 0, if the gap stays within `tol`.
    # Returns whether there were any.
    cdef int prune(self, double tol) except -1 nogil

    cdef double limit_of(self, Py_ssize_t j, double* mean_slope) except? -1 nogil
    cdef bint needs_repair(self) except -1 nogil
    cdef int offer_trial_dual(self) except -1 nogil
    cdef int keep_trial_dual_if_better(self) except -1 nogil
    cdef int find_weak(self) except -1 nogil
    cdef int sum_weak_gram(self) except -1
    cdef bint factor_movable_rows(self) except -1 nogil
    cdef int repair_dual(self) except -1 nogil
