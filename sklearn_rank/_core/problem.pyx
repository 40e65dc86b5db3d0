"""A convex problem and the certificate of its solution.

The problem is to minimise f(y - A b) + alpha * P(b). By duality, any u gives the lower bound

    u'y - f*(u) - alpha * P*(A'u / alpha),

once it has been scaled down until both conjugates are finite. Scaling cannot help a feature with no
penalty, whose A_j'u must be 0, so u is first projected to satisfy those features. The same goes for
a feature whose column is so large that its penalty is next to nothing. Nor can scaling help a
censored row, whose u_i must be at least 0. So u is clipped there, and the projection moves each
entry in proportion to its size.

Where A b explains nearly all of y, computing u'y directly suffers from cancellation. It is computed
as u'r + (A'u)'b instead, with the residual r of the best b. That r is exact for a slightly
perturbed y, and the bound is lowered by the effect of this perturbation. So the gap stays large
where float64 cannot prove it small. The one exception is an objective within rounding error of 0,
which is optimal, although no relative gap could show it. The rounding errors of predictions from
the uncentred X are added to the gap outside the core, in _convex/rounding.py.

Names: `response` is y, `coef` is b, `dual` is u, and `correlation` is A'u.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, copysign, fabs, sqrt

from .blas cimport axpy, cholesky_solve, copy, damped_cholesky, fill, inner, max_abs, norm
from .columns cimport Cursor, add_column, overlap
from .fixed_effects cimport factor_with_block
from .penalties.penalty cimport shrink

import numpy as np

from .gram import gram_of

# Relative size of the rounding errors in a product or a sum.
cdef double ROUNDING = 1e-14
# The largest residual, relative to the response, that is attributed to cancellation in A b.
cdef double MOST_CANCELLATION = 1e-11
# A feature whose correlation is confined to WEAK * norm(column) * norm(dual) is "weakly penalised":
# scaling the dual point cannot make it feasible at any useful accuracy.
cdef double WEAK = 1e-5
# A coefficient whose term is below SMALL_TERM times the response is dropped if that lowers the
# objective, and one below NEGLIGIBLE_TERM times the response if `tol` allows it.
cdef double SMALL_TERM = 1e-4
cdef double NEGLIGIBLE_TERM = 1e-7
# Under censoring, a row's weight in the projection of a dual point is 0 or between LEAST_SHARE
# and 1. It is updated when it has changed by STALE_FACTOR.
cdef double LEAST_SHARE = 1e-4
cdef double STALE_FACTOR = 3
# A matrix with this many entries is assumed to fit in memory.
cdef double SPARE_ENTRIES = 3e7


cdef class Objective:
    def __init__(
        self, Loss loss, Penalty penalty, double alpha, response, norms, double null_value,
        double offset=0,
    ):
        """`offset` was subtracted from the response, which limits the response's precision."""
        self.loss, self.response, self.norms, self.null_value = loss, response, norms, null_value
        self.response_squares = inner(self.response, self.response)
        cdef double spread = sqrt(self.response_squares / loss.size) or INFINITY
        self.precision = ROUNDING + DBL_EPSILON * fabs(offset) / spread
        self.typical_value = null_value
        if loss.censored and spread < INFINITY:
            self.typical_value = max(null_value, spread)
        self.exact_value = self.typical_value * self.precision ** loss.degree
        self.trusted_correlation = np.empty(penalty.size)
        self.set_penalty(penalty, alpha)

    cdef int set_penalty(self, Penalty penalty, double alpha) except -1:
        if penalty is not self.penalty:
            self.prox_scale = None
        self.penalty, self.alpha = penalty, alpha
        self.value, self.bound = INFINITY, -INFINITY
        return 0

    cdef double[::1] shared_scale(self):
        cdef double[::1] scale = np.empty(self.penalty.size)
        cdef Py_ssize_t j
        for j in range(self.penalty.size):
            scale[j] = self.norms[j] or 1.0
        self.penalty.share_scale(scale)
        return scale

    cdef int find_excess(
        self, const double[::1] correlation, const double[::1] coef, double step
    ) except -1 nogil:
        cdef Py_ssize_t j
        if self.prox_scale is None:
            with gil:
                self.prox_scale = self.shared_scale()
                self.prox_jacobian = Jacobian(self.penalty.size)
                self.excess, self.prox_point, self.prox_steps = np.empty((3, self.penalty.size))
        for j in range(self.penalty.size):
            self.prox_steps[j] = self.alpha * step / (self.prox_scale[j] * self.prox_scale[j])
            self.prox_point[j] = self.prox_steps[j] / self.alpha * correlation[j]
            if coef is not None:
                self.prox_point[j] += coef[j]
        self.prox_jacobian.clear(0)
        self.penalty.prox(self.prox_point, self.prox_steps, self.excess, self.prox_jacobian)
        for j in range(self.penalty.size):
            if coef is not None:
                self.excess[j] -= coef[j]
            self.excess[j] *= self.alpha / self.prox_steps[j]
        return 0

    cdef int forgive_coupled_rounding(
        self, const double[::1] correlation, double length
    ) except -1 nogil:
        """Move the trusted correlations towards the dual set, within their rounding errors.

        Shrinking is not enough where a penalty on differences keeps a correlation away from 0.
        """
        cdef Py_ssize_t j
        cdef double error
        self.find_excess(self.trusted_correlation, None, 1)
        for j in range(self.penalty.size):
            error = ROUNDING * length * self.norms[j]
            if self.penalty.correlation_limit(j) > 0:
                self.trusted_correlation[j] = min(
                    max(self.trusted_correlation[j] - self.excess[j], correlation[j] - error),
                    correlation[j] + error,
                )
        return 0

    cdef double dual_bound(
        self, const double[::1] dual, const double[::1] correlation, const double[::1] coef,
        const double[::1] residual,
    ) except? -1 nogil:
        cdef double length = norm(dual), slope = length, size, limit, factor, bound
        cdef double product = inner(dual, residual), squares = self.response_squares
        cdef Py_ssize_t j
        cdef bint is_blurred = False
        for j in range(self.penalty.size):
            # Shrink A'u by its rounding error bound. Use a wider bound for small correlations,
            # whose excess could not be removed by scaling u.
            size = length * self.norms[j]
            if not fabs(correlation[j]) < WEAK * size:
                self.trusted_correlation[j] = shrink(correlation[j], 2 * DBL_EPSILON * size)
            else:
                self.trusted_correlation[j] = shrink(correlation[j], ROUNDING * size)
                if coef[j] != 0:
                    limit = copysign(self.alpha * self.penalty.correlation_limit(j), coef[j])
                    if not self.penalty.separable:
                        is_blurred |= 0 < fabs(limit) < WEAK * size
                    elif fabs(correlation[j] - limit) <= ROUNDING * size:
                        self.trusted_correlation[j] = limit
        if is_blurred:
            self.forgive_coupled_rounding(correlation, length)
        for j in range(self.penalty.size):
            if coef[j] != 0:
                product += coef[j] * self.trusted_correlation[j]
                squares += (coef[j] * self.norms[j]) * (coef[j] * self.norms[j])
        # Terms that cancel leave more rounding in the residual than y alone does.
        size = 4 * DBL_EPSILON * sqrt(squares / (self.response_squares or INFINITY))
        size = max(self.precision, min(size, MOST_CANCELLATION))
        self.exact_value = self.typical_value * size ** self.loss.degree
        # At a kink, u can be far shorter than the slope that a rounding error in r meets.
        if self.loss.degree == 1 and self.response_squares:
            slope = max(length, self.null_value / sqrt(self.response_squares))
        factor = 1 / max(
            1.0, self.loss.gauge(dual),
            self.penalty.dual_norm(self.trusted_correlation) / self.alpha
        )
        bound = (
            factor * (product - DBL_EPSILON / 2 * slope * sqrt(squares))
            - self.loss.conjugate(dual, factor)
            - self.alpha * self.penalty.conjugate(self.trusted_correlation, factor / self.alpha)
        )
        return bound if bound == bound else -INFINITY

    cdef double gap(self) noexcept nogil:
        if self.value <= self.exact_value:
            return DBL_EPSILON
        cdef double gap = fabs(self.value - max(self.bound, 0.0)) - ROUNDING / 4 * self.value
        gap /= self.unit or self.value
        return max(gap, DBL_EPSILON) if gap < 1 else 1.0


cdef inline bint is_in_use(Problem problem, Py_ssize_t j) noexcept nogil:
    """Under censoring, ties often hold an unpenalised coefficient at exactly 0."""
    return problem.coef[j] != 0 or (
        problem.loss.censored and problem.penalty.correlation_limit(j) == 0
    )


cdef class Problem(Objective):
    def __init__(
        self, loss, penalty, alpha, response, norms, null_value, columns, feature=None, output=None
    ):
        """`columns` may also be an array, with one row per column."""
        super().__init__(loss, penalty, alpha, response, norms, null_value)
        self.columns = columns if isinstance(columns, Columns) else Columns(columns)
        cdef Py_ssize_t m = self.penalty.size
        cdef double[:, ::1] by_feature = np.zeros((5, m)), by_row = np.zeros((4, self.loss.size))
        self.n_features = m
        self.smooth_loss = loss if isinstance(loss, SmoothLoss) else None
        self.feature = np.arange(m, dtype=np.intp) if feature is None else feature
        self.output = np.zeros(m, dtype=np.intp) if output is None else output
        self.product_work = self.columns.work * m / max(self.columns.n_columns, 1)
        self.coef, self.trial_coef, self.weak_step = by_feature[0], by_feature[1], by_feature[2]
        self.correlation, self.trial_correlation = by_feature[3], by_feature[4]
        self.residual, self.trial_residual = by_row[0], by_row[1]
        self.dual, self.trial_dual = by_row[2], by_row[3]
        copy(self.response, self.residual)
        self.weak, self.correction = np.empty(m, dtype=np.intp), None

    cdef int add_product(
        self, const double[::1] coef, double factor, double[::1] out
    ) except -1 nogil:
        cdef Py_ssize_t j = 0, output
        cdef Cursor cursor
        if self.loss.n_outputs == 1:
            self.columns.matvec(coef, factor, out)
            return 0
        for output in range(self.loss.n_outputs):
            cursor = self.columns.open(&out[output * self.loss.n_samples])
            while j < self.n_features and self.output[j] == output:
                if coef[j] != 0:
                    add_column(self.columns, self.feature[j], factor * coef[j], &cursor)
                j += 1
            self.columns.close(&cursor)
        return 0

    cdef int rmatvec(self, const double[::1] dual, double[::1] out) except -1 nogil:
        cdef Py_ssize_t j = 0, output
        cdef Cursor cursor
        if self.loss.n_outputs == 1:
            self.columns.rmatvec(dual, out)
            return 0
        for output in range(self.loss.n_outputs):
            cursor = self.columns.open(<double*> &dual[output * self.loss.n_samples])
            while j < self.n_features and self.output[j] == output:
                out[j] = overlap(self.columns, self.feature[j], &cursor)
                j += 1
        return 0

    cdef double objective(
        self, const double[::1] coef, const double[::1] residual
    ) except? -1 nogil:
        return self.loss.value(residual) + self.alpha * self.penalty.value(coef)

    cdef double evaluate(self, const double[::1] coef) except? -1 nogil:
        copy(self.response, self.trial_residual)
        self.add_product(coef, -1, self.trial_residual)
        return self.objective(coef, self.trial_residual)

    cdef double offer_coef(self, const double[::1] coef) except? -1 nogil:
        cdef double value = self.evaluate(coef)
        self.offer_evaluated(coef, self.trial_residual, value)
        return value

    cdef void offer_evaluated(
        self, const double[::1] coef, const double[::1] residual, double value
    ) noexcept nogil:
        # Where the objective is flat to rounding, the later iterate is the more accurate one.
        # The exception is 0, which should not give way to coefficients of the size of rounding.
        cdef double slack = -ROUNDING if self.value == self.null_value else ROUNDING
        if value <= self.value * (1 + slack):
            self.value = value
            copy(coef, self.coef)
            copy(residual, self.residual)

    cdef int offer_dual(self, const double[::1] dual) except -1 nogil:
        copy(dual, self.trial_dual)
        self.loss.clip_dual(self.trial_dual)
        self.rmatvec(self.trial_dual, self.trial_correlation)
        return self.offer_trial_dual()

    cdef int offer_correlated(
        self, const double[::1] dual, const double[::1] correlation
    ) except -1 nogil:
        copy(dual, self.trial_dual)
        copy(correlation, self.trial_correlation)
        if self.loss.clip_dual(self.trial_dual):
            self.rmatvec(self.trial_dual, self.trial_correlation)
        return self.offer_trial_dual()

    cdef int offer_trial_dual(self) except -1 nogil:
        self.keep_trial_dual_if_better()
        if self.needs_repair() and self.find_weak():
            self.repair_dual()
            self.keep_trial_dual_if_better()
        return 0

    cdef int prune(self, double tol) except -1 nogil:
        cdef Py_ssize_t j, count, tried = 0
        cdef double size = max(norm(self.response), norm(self.residual)), share = SMALL_TERM
        cdef double before = self.value, allowed = max(tol, self.gap())
        while share > NEGLIGIBLE_TERM / 2:
            count = 0
            for j in range(self.n_features):
                self.trial_coef[j] = self.coef[j]
                if 0 < fabs(self.coef[j]) * self.norms[j] < share * size:
                    self.trial_coef[j] = 0
                    count += 1
            if not count:
                break
            share /= 10
            if count != tried:
                # Reading only the columns that leave is far cheaper than a whole product.
                for j in range(self.n_features):
                    self.trial_correlation[j] = self.coef[j] - self.trial_coef[j]
                copy(self.residual, self.trial_residual)
                self.add_product(self.trial_correlation, 1, self.trial_residual)
            tried = count
            self.value = self.objective(self.trial_coef, self.trial_residual)
            if self.value <= before or (share < NEGLIGIBLE_TERM / 2 and self.gap() <= allowed):
                copy(self.trial_coef, self.coef)
                copy(self.trial_residual, self.residual)
                return 1
            self.value = before
        return 0

    cdef int keep_trial_dual_if_better(self) except -1 nogil:
        cdef double bound = self.dual_bound(
            self.trial_dual, self.trial_correlation, self.coef, self.residual
        )
        # Until a bound beats the trivial one, the latest point is the best guide.
        if bound >= self.bound or self.bound <= 0:
            self.bound = bound
            copy(self.trial_dual, self.dual)
            copy(self.trial_correlation, self.correlation)
        return 0

    cdef int offer_with_gradient(self, const double[::1] coef) except -1 nogil:
        self.offer_coef(coef)
        self.loss.gradient(self.trial_residual, self.trial_dual)
        return self.offer_dual(self.trial_dual)

    cdef double limit_of(self, Py_ssize_t j, double* mean_slope) except? -1 nogil:
        """The correlation limit of a feature in use.

        A quadratic penalty sets none, so its `mean_slope` stands in. That is computed if negative.
        """
        cdef Py_ssize_t k
        cdef double limit = self.penalty.correlation_limit(j), total = 0
        if limit < INFINITY:
            return limit
        if mean_slope[0] < 0:
            for k in range(self.n_features):
                if self.penalty.correlation_limit(k) == INFINITY:
                    total += fabs(self.coef[k])
            mean_slope[0] = self.penalty.value(self.coef) / total
        return mean_slope[0]

    cdef bint needs_repair(self) except -1 nogil:
        """Whether a weakly penalised feature in use has a correlation beyond its limit."""
        cdef Py_ssize_t j
        cdef double length = norm(self.trial_dual), limit, mean_slope = -1
        for j in range(self.n_features):
            if is_in_use(self, j):
                limit = self.alpha * self.limit_of(j, &mean_slope)
                if limit < WEAK * length * self.norms[j] and (
                    fabs(self.trusted_correlation[j]) > limit or not self.penalty.separable
                ):
                    return True
        return False

    cdef int find_weak(self) except -1 nogil:
        """List the weakly penalised features in use, factor their Gram matrix, and count them."""
        cdef Py_ssize_t j, count = 0
        cdef bint changed = self.smooth_loss is not None
        cdef double weak_limit = WEAK * norm(self.trial_dual) / self.alpha, mean_slope = -1
        for j in range(self.n_features):
            if is_in_use(self, j) and self.limit_of(j, &mean_slope) < weak_limit * self.norms[j]:
                changed |= count >= self.n_weak or self.weak[count] != j
                self.weak[count] = j
                count += 1
        changed |= count != self.n_weak
        # With far more of them than rows, the projection is expensive and leaves a dual point of 0.
        if count > 2 * self.loss.size + 100:
            count = 0
        if count and changed and self.smooth_loss is None and not self.loss.censored:
            with gil:
                self.eliminated = factor_with_block(self.columns, self.weak[:count])
        if self.eliminated is not None:
            self.n_weak = count
            return count > 0
        # The Gram matrix of sparse columns must not outgrow them by much.
        if <double> count * count > 4 * self.product_work + SPARE_ENTRIES:
            count = 0
        self.n_weak = count
        if count and changed:
            with gil:
                self.sum_weak_gram()
            if not (self.loss.censored or damped_cholesky(self.weak_factor, count, ROUNDING)):
                self.n_weak = 0
        return self.n_weak > 0

    cdef int sum_weak_gram(self) except -1:
        weak = self.weak[:self.n_weak]
        if self.loss.censored:
            # The matrix depends on the dual point, so `factor_movable_rows` sums it.
            columns = self.columns if self.n_weak == self.n_features else self.columns.take(weak)
            self.movable = RowGram(columns, self.loss.sqrt_weight)
            self.weak_factor = None
            return 0
        if self.columns.stream is not None:
            self.weak_factor = gram_of(self.columns.take(weak)).ravel()
            return 0
        self.weak_factor = np.empty(self.n_weak * self.n_weak)
        if self.hessian is None:
            self.hessian = LossHessian(self.loss.n_samples, self.loss.n_outputs)
        with nogil:
            if self.smooth_loss is not None:
                self.smooth_loss.hessian_weights(self.hessian.weights)
            return self.hessian.gram(
                self.columns, self.feature, self.output, self.weak[:self.n_weak],
                &self.weak_factor[0],
            )

    cdef bint factor_movable_rows(self) except -1 nogil:
        """Factor the centred Gram matrix in which each row counts by the size of its trial dual.

        The projection then moves the small entries little, so that few of them pass 0 and have to
        be clipped, and it leaves the zeros alone. Return whether there is such a factor.
        """
        cdef Py_ssize_t i, k, count = self.n_weak
        cdef double share, typical = norm(self.trial_dual) / sqrt(self.loss.size)
        cdef double[:, ::1] gram
        for i in range(self.loss.size):
            share = fabs(self.trial_dual[i]) / (typical * self.loss.sqrt_weight[i])
            self.correction[i] = min(max(share, LEAST_SHARE), 1.0) if self.trial_dual[i] else 0.0
        # This leaves the changes of the weights in `correction`.
        self.movable.update(self.correction, STALE_FACTOR)
        if self.weak_factor is not None and not max_abs(self.correction):
            return True
        with gil:
            gram = matrix = np.empty((count, count))
            self.weak_factor = matrix.ravel()
        self.movable.assemble(True, gram)
        # A column can be constant on these rows, and then its entry is only a rounding error.
        for k in range(count):
            gram[k, k] += ROUNDING * self.norms[self.weak[k]] ** 2
        if damped_cholesky(self.weak_factor, count, ROUNDING):
            return True
        self.n_weak = 0
        return False

    cdef int repair_dual(self) except -1 nogil:
        """Move the trial dual point the least that makes it feasible for the weak features."""
        cdef Py_ssize_t _, j, k
        cdef double length = norm(self.trial_dual), noise = ROUNDING * length / 2, step = 0
        cdef bint feasible
        if self.correction is None:
            with gil:
                self.correction = np.empty(self.loss.size)
        # With a shorter step, the correlations would lose digits beside the coefficients.
        for j in range(self.n_features):
            step = max(step, fabs(self.coef[j]) * self.norms[j] / length)
        step = step or 1.0
        # The normal equations are inexact, so refine.
        for _ in range(6):
            self.find_excess(self.trial_correlation, self.coef, step)
            feasible = True
            for k in range(self.n_weak):
                j = self.weak[k]
                self.weak_step[k] = self.excess[j]
                feasible &= fabs(self.weak_step[k]) <= noise * self.norms[j]
            if feasible or (self.loss.censored and not self.factor_movable_rows()):
                break
            if self.eliminated is None:
                cholesky_solve(self.weak_factor, self.n_weak, self.weak_step)
            else:
                self.eliminated.solve(self.weak_step)
            fill(self.trial_coef, 0)
            for k in range(self.n_weak):
                self.trial_coef[self.weak[k]] = self.weak_step[k]
            fill(self.correction, 0)
            self.add_product(self.trial_coef, 1, self.correction)
            if self.smooth_loss is not None:
                self.hessian.times(self.correction)
            elif self.loss.censored:
                self.movable.times(1, self.correction)
                self.movable.centre(1, self.correction)
            axpy(self.loss.size, -1, &self.correction[0], &self.trial_dual[0])
            self.loss.clip_dual(self.trial_dual)
            self.rmatvec(self.trial_dual, self.trial_correlation)
        return 0
