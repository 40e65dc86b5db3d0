"""A Newton method for the rank loss on tall working sets.

Problem: minimise c * sum_{i < j} w_i w_j |r_i - r_j| + alpha * P(b), with r = y - A b.

Update: round abs within a width h, so that the gradient is

    u_i = c w_i sum_j w_j clip((r_i - r_j) / h, -1, 1),

and take the step of `quasi_newton`. This u is in the exact loss's dual set, so the certificate is
that of the exact problem. Rounding adds loss(r) - u'r to the gap, and h is chosen to keep that
within the target. The rounded loss's Hessian L is the Laplacian of the pairs within h. There are
two bases for the metric:

- With many rows a feature, L is close to its mean, which is diagonal: each row's density of
  neighbours in a wide window. Its Gram matrix is kept, and only the rows whose density has moved
  much are updated.
- L itself, damped by the first, where that is cheap or the steps have gone on for long.

A step is shortened until the derivative along it is at most half its first size. Exact ties make
the roughness linear in h. Then h narrows further, and the minimiser is extrapolated to h = 0.

Stop: on the problem's gap. The method hands over where too few pairs are within h, as with few rows
a feature or a tiny tolerance, and when many exact ties stall it.

Names: `width` is h, `roughness` is loss(r) - u'r, and `density` is the diagonal base.
"""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt

from ..blas cimport copy, inner
from ..gram cimport RowGram
from ..losses.rank cimport RankLoss
from ..losses.rounding cimport Rounding
from ..problem cimport Problem
from .quadratic cimport Quadratic
from .quasi_newton cimport QuasiNewton

import numpy as np

from ..._utils.memory import allocate

# These change the answer, within its tolerance.
# A single fit goes on until its promise is this share of the objective, unless that takes more
# steps than this or a step costs more than this.
cdef double SETTLED = 1e-13
cdef int MAX_SETTLING_STEPS = 15
cdef double DEAREST_SETTLING_STEP = 1e7
# It does so at this share of the usual width, so that the point is safely within the tolerance.
cdef double SETTLING_WIDTH = 0.6
# On a working set of fewer entries than this, those steps use L.
cdef double CHEAP_TO_SETTLE = 1e5

# These change only the speed.
# With fewer rows, too few pairs are within the width for the rounded loss to be smooth.
LEAST_ROWS = 250
# At a relative gap g, about this many times n^2 sqrt(g) pairs are within the width. The method
# stops at the gap where they are as few as the nonzero features, or at once if that is above this.
cdef double PAIRS_PER_ROOT_GAP = 0.7
cdef double LEAST_USEFUL_GAP = 2e-6
# The share of the target that the roughness may take, and the most that the width shrinks at once.
cdef double ROUGHNESS_SHARE = 0.5
cdef double FASTEST_NARROWING = 0.2
# The diagonal base is updated when this share of the rows have changed their density by this
# factor. Then all rows that have changed it by the smaller factor are updated.
cdef double STALE_SHARE = 0.02
cdef double STALE_FACTOR = 2
cdef double UPDATE_FACTOR = 1.3
# It is looked at when the loss has changed by this share, or by this as a solve starts.
cdef double STALE_CHANGE = 0.2
cdef double STALE_CHANGE_AT_START = 0.005
# L is used once it costs less than this many steps, plus this many times the steps so far squared.
cdef double EXACT_AT_ONCE = 0.35
cdef double EXACT_GROWTH = 0.05
# A roughness, or a density at the start, of this many times what is expected shows exact ties.
# L may then cost this many steps.
cdef double TIED = 5
cdef double CROWDED = 50
cdef double EXACT_IF_TIED = 30
# The most by which one step can narrow the differences within ties.
cdef double MOST_STIFFNESS = 1e5
# The share of the diagonal base that is then kept, so that the metric is definite.
cdef double DAMPING = 0.02
# The predicted dual point is tried once the error is within this factor of the target.
cdef double CERTIFY = 1.5
# The derivative at the end of a step, over that at its start, and the most tries to get it so.
cdef double LINE_TOLERANCE = 0.5
cdef int MAX_LINE_STEPS = 30
# An error below this share of the least so far is progress. After this many steps without, the
# solver is about to stall, and leaves its successor a dual point.
cdef double PROGRESS = 0.7
cdef int NEARLY_STALLED = 15
# It also hands over after this many steps, however they go, and sooner if it has had to before.
cdef int MOST_STEPS = 80
# The most entries of a copy of the dense columns by rows, which the Gram matrix of L needs.
cdef double MOST_ENTRIES = 3e7
# The work of sorting and rounding, for each row.
cdef double ROW_WORK = 100


@cython.final
cdef class RoundedRank(QuasiNewton):
    cdef Rounding rounding
    # The diagonal base, its Gram matrix, and the sum that predicts the roughness.
    cdef double[::1] density
    cdef RowGram by_rows
    cdef double[:, ::1] mean_gram, rows
    cdef double total_density
    # The loss when the density was measured.
    cdef double density_loss
    # Whether `dual` is the gradient at the current width, as it was before the last move.
    cdef bint same_loss
    # Whether the base is L.
    cdef bint exact
    # A factor on the width, lowered where ties make the roughness larger than predicted.
    cdef double caution
    cdef double roughness, least_error, last_length
    # The steps in this solve, and the solves in a row that have run out of them.
    cdef int n_steps, n_failures

    cdef bint accepts(self, Problem problem):
        cdef Py_ssize_t n = problem.loss.size
        return isinstance(problem.loss, RankLoss) and n >= LEAST_ROWS and problem.n_features < 2 * n

    cdef int attach(self, Problem problem) except -1:
        cdef RankLoss loss = problem.loss
        cdef Py_ssize_t m = problem.n_features
        if self.rounding is None or self.rounding.loss is not loss:
            self.rounding = Rounding(loss)
        self.density, self.rows, self.density_loss = np.zeros(loss.size), None, 0
        self.mean_gram = allocate(m, m)
        self.by_rows = RowGram(problem.columns, loss.root)
        QuasiNewton.attach(self, problem)
        # With a ridge, the support can outnumber the rows.
        self.quadratic = Quadratic(m, m)
        return 0

    cdef int resume(self) except -1:
        QuasiNewton.resume(self)
        if self.n_steps:
            self.n_failures = self.n_failures + 1 if self.is_out_of_steps() else 0
        self.n_steps, self.least_error = 0, INFINITY
        self.caution = 1
        return 0

    cdef bint is_out_of_steps(self) noexcept nogil:
        return self.n_steps >= MOST_STEPS >> min(self.n_failures, 3)

    cdef int update_density(self) except -1 nogil:
        """Bring the diagonal base up to date with the sorted residual, and start again from it."""
        cdef Py_ssize_t i, n_changed = 0
        cdef double old, new
        self.density_loss, self.same_loss = self.rounding.value, False
        self.total_density = self.rounding.densities(self.by_row)
        for i in range(self.density.shape[0]):
            old, new = self.density[i], self.by_row[i]
            n_changed += max(new, old) > STALE_FACTOR * min(new, old)
        # A few rows that have moved do not repay a new factor.
        if n_changed > STALE_SHARE * self.density.shape[0]:
            for i in range(self.density.shape[0]):
                old, new = self.density[i], self.by_row[i]
                self.by_row[i] = (new - old) * (max(new, old) > UPDATE_FACTOR * min(new, old))
                self.density[i] += self.by_row[i]
            self.spend(self.by_rows.add(self.by_row))
            self.by_rows.assemble(True, self.mean_gram)
            self.use_mean_hessian()
        elif self.n_terms or self.exact:
            self.use_mean_hessian()
        return self.spend(ROW_WORK * self.density.shape[0])

    cdef void use_mean_hessian(self) noexcept nogil:
        self.quadratic.gram[:, :] = self.mean_gram
        self.exact = False
        self.take_new_base()

    cdef int use_exact_hessian(self) except -1 nogil:
        cdef Py_ssize_t i, j, m = self.problem.n_features
        cdef double* gram = &self.quadratic.gram[0, 0]
        if self.rows is None:
            with gil:
                self.rows = np.asarray(self.problem.columns.dense).T.copy()
        for i in range(m):
            for j in range(m):
                gram[i * m + j] = DAMPING * self.mean_gram[i, j]
        self.rounding.add_hessian_gram(1 - DAMPING, self.by_rows, self.rows, self.quadratic.gram)
        self.take_new_base()
        return self.spend(self.exact_work())

    cdef double exact_work(self) noexcept nogil:
        cdef double m = self.problem.n_features, k = self.quadratic.size
        cdef double n = self.rounding.size, n_dense = self.problem.columns.n_dense
        cdef double n_sparse = self.by_rows.entry_value.shape[0] / n
        if n * n_dense > MOST_ENTRIES:
            return INFINITY
        cdef double row_work = m * (n_dense / 6 + 2 * n_sparse + 2) + 10 * n_dense
        row_work += 80 * (2 + n_sparse)
        return self.rounding.count_crowded() * row_work + 6 * m * m + k * k * (2 + k / 25)

    cdef void base_times(self, double[::1] x) noexcept nogil:
        """The loss ignores shifts, so the diagonal base acts about its own weighted mean."""
        cdef Py_ssize_t i
        cdef const double* root = &self.rounding.loss.root[0]
        cdef double mean = 0, share = DAMPING if self.exact else 1.0
        copy(x, self.by_row)
        for i in range(x.shape[0]):
            mean += self.density[i] * root[i] * x[i]
        mean /= self.by_rows.sums[self.problem.columns.n_dense, self.problem.columns.n_dense]
        for i in range(x.shape[0]):
            x[i] = share * self.density[i] * (x[i] - mean * root[i])
        if self.exact:
            self.rounding.add_hessian_times(1 - DAMPING, self.by_row, x)

    cdef double width_for(self, double error) noexcept nogil:
        """The width at which the roughness should be a share of this error in the objective."""
        return self.caution * sqrt(12 * ROUGHNESS_SHARE * error / self.total_density)

    cdef double reachable_gap(self) noexcept nogil:
        """A smaller gap needs so narrow a width that the pairs within it are fewer than the
        features, and the loss is then far from smooth.
        """
        cdef Py_ssize_t j, nonzero = 0
        cdef double pairs = PAIRS_PER_ROOT_GAP * self.rounding.size * self.rounding.size
        for j in range(self.coef.shape[0]):
            nonzero += self.coef[j] != 0
        return (nonzero / pairs) * (nonzero / pairs)

    cdef int step(self) except -1 nogil:
        cdef double reach = self.reachable_gap(), error, narrowing, change
        cdef double wanted = max(self.target, reach, 1e-13) * self.problem.value
        if not self.n_steps:
            self.rounding.sort(self.residual)
        # An exact fit has no spread to take a width from.
        self.stalled = not self.rounding.value > 1e-12 * self.problem.null_value or (
            reach > self.target and (self.problem.gap() <= reach or reach > LEAST_USEFUL_GAP)
        )
        if self.is_out_of_steps():
            self.problem.offer_dual(self.dual)
            self.stalled = True
        if self.stalled:
            return 0
        change = fabs(self.rounding.value / self.density_loss - 1)
        if not change < (STALE_CHANGE if self.n_steps else STALE_CHANGE_AT_START):
            self.update_density()
        elif not self.n_steps:
            self.same_loss = False
            if self.n_terms or self.exact:
                self.use_mean_hessian()
        self.update_model(wanted)
        self.find_direction()
        self.n_steps += 1
        self.newton_steps += 1
        self.last_length = 0

        error = self.promise / 2 + self.roughness
        if error < PROGRESS * self.least_error:
            self.least_error, self.idle_steps = error, 0
        # Ties add to the roughness, but leave the dual point exact.
        if self.promise / 2 + min(self.roughness, wanted / 2) < CERTIFY * wanted or (
            self.idle_steps > NEARLY_STALLED
        ):
            # The loss sorts the dual point, which is nearly in the order of the residuals.
            self.rounding.loss.sorter.order[:] = self.rounding.sorter.order
            self.offer_predicted_dual()
        if self.problem.gap() <= self.target and self.promise < wanted:
            return 0
        # This is the gap, once the dual point has settled. The best point may be an earlier one.
        error = self.problem.value - self.objective_at(self.coef) + self.roughness
        if min(error, self.roughness) <= max(0.8 * wanted, self.promise):
            self.last_length = self.search_line()
            return 0
        narrowing = max(ROUGHNESS_SHARE * wanted / self.roughness, FASTEST_NARROWING)
        if not self.exact or self.roughness < TIED * wanted:
            self.caution *= narrowing
            self.last_length = self.search_line()
        elif self.promise > wanted:
            self.last_length = self.search_line()
        else:
            self.caution *= narrowing
            self.close_ties(min(10 * self.roughness / wanted, MOST_STIFFNESS), narrowing)
        return 0

    cdef int settle(self, double tol) except -1 nogil:
        """Points within `tol` differ by its root, so go on to the rounded problem's minimiser."""
        cdef double best = self.problem.value, wanted = self.target * best
        cdef int _
        # With many ties, the best point is a vertex already.
        if self.stalled or not self.n_steps or self.roughness > 2 * wanted * self.caution:
            return 0
        if self.step_work > DEAREST_SETTLING_STEP or self.reachable_gap() > self.target:
            return 0
        # The width must come from the final residual, and not from one on the way.
        self.total_density, self.same_loss = self.rounding.densities(self.by_row), False
        self.caution = SETTLING_WIDTH
        # With L as its base, the method ends in a few steps.
        self.exact |= self.rounding.size * self.problem.n_features < CHEAP_TO_SETTLE
        for _ in range(MAX_SETTLING_STEPS):
            self.update_model(wanted)
            self.find_direction()
            self.n_steps += 1
            self.last_length = self.search_line()
            if self.stalled or self.promise < SETTLED * best:
                break
        best, self.problem.value = self.problem.value, self.objective_at(self.coef)
        if self.last_length == 1 and self.problem.gap() <= tol:
            copy(self.coef, self.problem.coef)
            copy(self.residual, self.problem.residual)
        else:
            self.problem.value = best
        return 0

    cdef int close_ties(self, double stiffness, double narrowing) except -1 nogil:
        """Offer the point to which the minimiser tends as the width narrows, and move along.

        It is linear in the width while the same pairs stay within that (Madsen and Nielsen, 1993,
        "A finite smoothing algorithm for linear l1 estimation"), so one step finds it.
        """
        cdef double before = self.objective_at(self.coef), value
        self.rounding.stiffness = stiffness
        self.rounding.gradient(self.rounding.width, self.dual)
        self.problem.correlate(self.dual, self.correlation)
        self.use_exact_hessian()
        self.find_direction()
        self.rounding.stiffness, self.same_loss = 1, False
        self.try_length(1)
        self.rounding.sort(self.trial_residual)
        value = self.objective_at(self.goal)
        self.problem.offer_evaluated(self.goal, self.trial_residual, value)
        if value < before:
            self.try_length(1 - narrowing)
            self.advance(1 - narrowing)
        self.rounding.sort(self.residual)
        return self.spend(self.problem.product_work + 3 * ROW_WORK * self.rounding.size)

    cdef double objective_at(self, const double[::1] coef) noexcept nogil:
        """For the coefficients whose residual was sorted last."""
        return self.rounding.value + self.problem.alpha * self.problem.penalty.value(coef)

    cdef int update_model(self, double wanted) except -1 nogil:
        """Set the gradient and the metric for a step towards this error in the objective."""
        cdef double width = self.width_for(wanted), allowed = EXACT_GROWTH * self.n_steps ** 2
        cdef double step_work = 2 * self.problem.product_work + ROW_WORK * self.rounding.size
        # The gradient from the line search serves, unless the width has changed markedly.
        cdef bint same_loss = self.same_loss and 0.8 < width / self.rounding.width < 1.25
        self.same_loss = True
        if not same_loss:
            self.roughness = self.rounding.gradient(width, self.dual)
        self.problem.correlate(self.dual, self.correlation)
        if not self.exact and (
            self.roughness > TIED * wanted
            or not self.n_steps and self.rounding.total_density() > CROWDED * self.total_density
        ):
            # The mean Hessian is far from that of large clusters of ties.
            self.exact = self.exact_work() < step_work * (EXACT_IF_TIED + allowed)
        elif self.n_steps and not self.exact:
            # The first step is long, and the mean Hessian suits it best.
            self.exact = self.exact_work() < step_work * (EXACT_AT_ONCE + allowed)
        if self.exact:
            self.use_exact_hessian()
        elif self.is_memory_full():
            self.use_mean_hessian()
        elif same_loss and self.last_length:
            self.learn(self.last_length)
        return self.spend(self.problem.product_work)

    cdef double search_line(self) except? -1 nogil:
        """Move along the direction, and return how far. Leaves the gradient there in `dual`."""
        cdef double length = 1, derivative, share, limit = LINE_TOLERANCE * self.promise
        cdef double low = 0, low_derivative = -self.promise, high = 1, high_derivative = 0
        # The penalty's part of the derivative is bounded by its change over the whole step.
        cdef double offset = inner(self.correlation, self.direction) - self.promise
        cdef int number
        for number in range(MAX_LINE_STEPS):
            self.try_length(length)
            self.rounding.sort(self.trial_residual)
            # Windows cannot be found among values that are not finite.
            if not self.rounding.value < INFINITY:
                break
            self.roughness = self.rounding.gradient(self.rounding.width, self.by_row)
            self.spend(ROW_WORK * self.rounding.size)
            derivative = offset - inner(self.by_row, self.move)
            # Only the goal is offered: part of the way, features that leave are not yet 0.
            if length == 1:
                self.problem.offer_evaluated(
                    self.goal, self.trial_residual, self.objective_at(self.goal)
                )
            if not limit > 0 or derivative <= limit and (length == 1 or derivative >= -limit):
                self.advance(length)
                copy(self.by_row, self.dual)
                return length
            if derivative > 0:
                high, high_derivative = length, derivative
            else:
                low, low_derivative = length, derivative
            share = low_derivative / (low_derivative - high_derivative)
            # At a cluster of ties the derivative jumps, and only bisection finds the place.
            if number > 1 and low > 0:
                share = 0.5
            length = low + (high - low) * min(max(share, 0.1), 0.9)
        self.stalled = True
        return 0
