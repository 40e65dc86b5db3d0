"""A Newton method on a smoothed pairwise loss, for working sets with many rows.

Problem: minimise c * sum_{i < j} w_i w_j |r_i - r_j| + alpha * P(b), with r = y - A b.

Update: smooth abs within a width h, as Huber's loss does, so that the gradient is

    u_i = c w_i sum_j w_j clip((r_i - r_j) / h, -1, 1),

and take the step of `quasi_newton`. This u is in the exact loss's dual set, so the certificate is
that of the exact problem. Smoothing adds loss(r) - u'r to the gap, and h is chosen to keep that
within the target. The smoothed loss's Hessian L is the Laplacian of the pairs within h. With many
rows per feature, L is close to its mean, which is diagonal: each row's density of neighbours in a
wide window. That is the base of the metric. Its Gram matrix is kept from alpha to alpha, and only
the rows whose density has moved are updated.

Exact ties, as of a response in whole numbers, make the smoothing error linear in h and L far from
its mean. Then the base is L itself, and the minimiser is extrapolated to h = 0.

Gehan's loss for censored rows is such a sum too, in which a pair counts half for each event in it,
plus a linear term. Only `Smoothing` knows the difference.

The dummy of a small category has too few rows for L to be close to its mean. But a large factor is
eliminated (see `eliminating_newton`), which makes a new base cheap. So each step then takes the
diagonal of L itself.

Stop: on the duality gap. The method gives up where too few pairs are within h, as with few rows
per feature or a tiny tolerance, and when many exact ties stall it.

Names: `width` is h, `smoothing_error` is loss(r) - u'r, and `density` is the diagonal base.
"""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt

from ...blas cimport copy, inner, project
from ...losses.loss cimport PairwiseLoss
from ...problem cimport Problem
from .eliminating_newton cimport EliminatingNewton
from .smoothing cimport Smoothing

import numpy as np

from ...._utils.memory import allocate

# These change the answer, within its tolerance.
# Polishing ends when the predicted decrease is below POLISHED times the objective.
cdef double POLISHED = 1e-13
cdef int MAX_POLISH_STEPS = 15
# A fit whose steps take more work than this is not polished.
cdef double MOST_POLISH_STEP_WORK = 1e7
# Polishing narrows the width by this factor, so that its end is safely within the tolerance.
cdef double POLISH_NARROWING = 0.6

# These change only the speed.
# At a relative gap g, about PAIRS_PER_ROOT_GAP * n^2 * sqrt(g) pairs are within the width.
cdef double PAIRS_PER_ROOT_GAP = 0.7
# The method gives up at once if it has too few pairs to reach this gap.
cdef double LEAST_USEFUL_GAP = 2e-6
# The share of the target that the smoothing error may take.
cdef double SMOOTHING_SHARE = 0.5
# The least factor by which one step multiplies the width.
cdef double FASTEST_NARROWING = 0.2
# Within a solve, the densities are measured again when the loss has changed by this share.
cdef double STALE_CHANGE = 0.2
# A row's term in the Gram matrix is updated when its density has changed by this factor.
cdef double STALE_FACTOR = 1.3
# A step whose curvature is off by more than this factor says nothing of the base as a whole.
cdef double MOST_RESCALING = 3
# A smoothing error of TIED times the error that is aimed for shows exact ties.
cdef double TIED = 5
# The most that L may cost, in steps under the diagonal base.
cdef double HESSIAN_STEPS = 30
# The largest factor by which one step can shrink the differences within ties.
cdef double MOST_STIFFNESS = 1e5
# The share of the diagonal base that is mixed into L, so that the metric is definite.
cdef double DAMPING = 0.02
# The predicted dual point is tried once the error is within this factor of the target.
cdef double CERTIFY = 1.5
# An error below this share of the least so far is progress.
cdef double PROGRESS = 0.7
# After NEARLY_STALLED steps without progress, each step leaves the successor a dual point.
cdef int NEARLY_STALLED = 15
# The method gives up after MOST_STEPS steps, however they go. With a large factor it goes on for
# longer, since its successors cannot eliminate that.
cdef int MOST_STEPS = 60, MOST_ELIMINATED_STEPS = 300
# The groups of tied rows in L are at most MOST_GROUPS, and their sums at most MOST_ENTRIES entries.
cdef Py_ssize_t MOST_GROUPS = 20_000
cdef Py_ssize_t MOST_ENTRIES = 2_000_000
# With a large factor, at least this share of the diagonal base is mixed into the diagonal of L.
cdef double LEAST_WIDE_SHARE = 0.1
# The work of sorting and smoothing, for each row.
cdef double ROW_WORK = 100


@cython.final
cdef class SmoothedNewton(EliminatingNewton):
    cdef Smoothing smoothing
    # The diagonal base, its Gram matrix, and the sum that predicts the smoothing error.
    cdef double[:, ::1] mean_gram
    cdef double total_density
    # Room for the sums of L's Gram matrix, or None.
    cdef double[:, ::1] exact_sums
    # The loss when the density was measured.
    cdef double density_loss
    # Whether `dual` is the gradient at the current width, as it was before the last move.
    cdef bint same_loss
    # Whether the base is L.
    cdef bint exact
    # A factor on the width, lowered where ties make the smoothing error larger than predicted.
    cdef double width_factor
    cdef double smoothing_error, least_error, last_length
    # The steps in this solve.
    cdef int n_steps

    cdef bint accepts(self, Problem problem):
        return isinstance(problem.loss, PairwiseLoss) and problem.n_features < 2 * problem.loss.size

    cdef object block_of(self, Problem problem):
        """Under censoring, the dual point's repair would still factorise all columns."""
        return None if problem.loss.censored else EliminatingNewton.block_of(self, problem)

    cdef int attach(self, Problem problem) except -1:
        if self.smoothing is None or self.smoothing.loss is not problem.loss:
            self.smoothing = Smoothing(problem.loss)
        EliminatingNewton.attach(self, problem)
        self.allocate_metric(problem.loss.sqrt_weight)
        cdef Py_ssize_t m = problem.n_features if self.elimination is None else 0
        self.mean_gram, self.exact_sums, self.exact = allocate(m, m), None, False
        return 0

    cdef int resume(self) except -1:
        self.n_steps, self.least_error, self.width_factor = 0, INFINITY, 1
        return EliminatingNewton.resume(self)

    cdef int update_density(self) except -1 nogil:
        """Bring the diagonal base up to date with the sorted residual, and start again from it."""
        self.density_loss, self.same_loss = self.smoothing.value, False
        self.total_density = self.smoothing.densities(self.by_row)
        self.spend(self.by_rows.update(self.by_row, STALE_FACTOR) + ROW_WORK * self.smoothing.size)
        if self.elimination is None:
            self.by_rows.assemble(True, self.mean_gram)
            self.use_mean_hessian()
        return 0

    cdef void rescale_density(self) noexcept nogil:
        """Match the curvature along the last step. On very many rows, little else is wrong."""
        cdef Py_ssize_t i, j, m = self.coef.shape[0]
        project(self.mean_gram, self.direction, self.by_feature)
        cdef double factor = inner(self.previous_correlation, self.direction)
        factor -= inner(self.correlation, self.direction)
        factor /= self.last_length * inner(self.by_feature, self.direction)
        if not 1 / MOST_RESCALING < factor < MOST_RESCALING:
            return
        for i in range(self.smoothing.size):
            self.by_rows.weights[i] *= factor
        for i in range(m + 1):
            for j in range(m + 1):
                self.by_rows.sums[i, j] *= factor
        self.by_rows.assemble(True, self.mean_gram)
        self.use_mean_hessian()

    cdef void use_mean_hessian(self) noexcept nogil:
        self.subsolver.gram[:, :] = self.mean_gram
        self.exact = False
        self.take_new_base()

    cdef int use_hessian_diagonal(self) except -1 nogil:
        """Far from the optimum, rows with few neighbours get more curvature, or they overshoot."""
        cdef Py_ssize_t i
        cdef double width = self.smoothing.width
        cdef double mean = self.smoothing.densities(self.by_row) / self.smoothing.size
        cdef double far = min(sqrt(max(self.predicted_decrease, 0.0) / self.problem.value), 1.0)
        self.smoothing.find_windows(width)
        self.smoothing.mix_in_diagonal(max(LEAST_WIDE_SHARE, far), self.by_row)
        for i in range(self.smoothing.size):
            self.by_row[i] = max(self.by_row[i], far * mean)
        self.spend(self.by_rows.update(self.by_row, STALE_FACTOR) + ROW_WORK * self.smoothing.size)
        self.take_new_base()
        return 0

    cdef int use_exact_hessian(self) except -1 nogil:
        cdef Py_ssize_t i, j, m = self.problem.n_features, n_groups = self.choose_groups()
        cdef double[:, ::1] gram = self.subsolver.gram, mean_sums = self.by_rows.sums
        with gil:
            if self.exact_sums is None:
                self.exact_sums = np.empty((m + 1, m + 1))
            self.by_rows.sums = self.exact_sums
            self.smoothing.hessian_gram(self.by_rows, n_groups, self.by_row, gram)
        self.by_rows.sums = mean_sums
        for i in range(m):
            for j in range(m):
                gram[i, j] = DAMPING * self.mean_gram[i, j] + (1 - DAMPING) * gram[i, j]
        self.take_new_base()
        return self.spend(self.exact_work(n_groups))

    cdef Py_ssize_t choose_groups(self) noexcept nogil:
        return self.smoothing.choose_groups(min(MOST_GROUPS, MOST_ENTRIES // self.coef.shape[0]))

    cdef double exact_work(self, Py_ssize_t n_groups) noexcept nogil:
        cdef double m = self.problem.n_features, k = self.subsolver.active_set.size
        return (
            self.smoothing.count_crowded() * self.by_rows.row_work + 3 * self.problem.product_work
            + n_groups * m * (m / 6 + 20) + 20 * m * m + k * k * (2 + k / 25)
        )

    cdef bint affords_exact_hessian(self, double most_work) noexcept nogil:
        cdef double step_work = 2 * self.problem.product_work + ROW_WORK * self.smoothing.size
        if self.elimination is not None:
            return False
        return self.exact_work(self.choose_groups()) < min(most_work, HESSIAN_STEPS * step_work)

    cdef void base_times(self, double[::1] x) noexcept nogil:
        """The loss ignores shifts, so the diagonal base acts about its own weighted mean."""
        cdef double share = DAMPING if self.exact else 1.0
        if self.exact:
            copy(x, self.by_row)
        self.by_rows.times(share, x)
        self.by_rows.centre(share, x)
        if self.exact:
            self.smoothing.add_hessian_times(1 - DAMPING, self.by_row, x)

    cdef double measure_trial(self) except? -1 nogil:
        self.smoothing.sort(self.trial_residual)
        # Windows cannot be found among values that are not finite.
        if self.smoothing.value < INFINITY:
            self.smoothing_error = self.smoothing.gradient(self.smoothing.width, self.trial_dual)
        else:
            self.stalled = True
        self.spend(ROW_WORK * self.smoothing.size)
        return self.smoothing.value

    cdef double reachable_gap(self) noexcept nogil:
        """A smaller gap needs so narrow a width that the pairs within it are fewer than the
        features, and the loss is then far from smooth.
        """
        cdef Py_ssize_t j, nonzero = 0
        cdef double pairs = PAIRS_PER_ROOT_GAP * self.smoothing.size * self.smoothing.size
        for j in range(self.coef.shape[0]):
            nonzero += self.coef[j] != 0
        return (nonzero / pairs) * (nonzero / pairs)

    cdef int step(self) except -1 nogil:
        cdef double reach = self.reachable_gap(), error, narrowing
        cdef double wanted = max(self.target, reach, 1e-13) * self.problem.value
        if not self.n_steps:
            self.smoothing.sort(self.residual)
        # An exact fit has no spread to take a width from.
        self.stalled = not self.smoothing.value > self.problem.exact_value or (
            reach > self.target and (self.problem.gap() <= reach or reach > LEAST_USEFUL_GAP)
        )
        if self.n_steps >= (MOST_STEPS if self.elimination is None else MOST_ELIMINATED_STEPS):
            self.problem.offer_dual(self.dual)
            self.stalled = True
        if self.stalled:
            return 0
        if not self.n_steps or fabs(self.smoothing.value / self.density_loss - 1) > STALE_CHANGE:
            self.update_density()
        self.update_model(wanted)
        self.newton_steps += 1

        error = self.predicted_decrease / 2 + self.smoothing_error
        if error < PROGRESS * self.least_error:
            self.least_error, self.idle_steps = error, 0
        # Ties add to the smoothing error, but leave the dual point exact.
        error = self.predicted_decrease / 2 + min(self.smoothing_error, wanted / 2)
        if error < CERTIFY * wanted or self.idle_steps > NEARLY_STALLED:
            self.offer_predicted_dual()
        if self.problem.gap() <= self.target and self.predicted_decrease < wanted:
            return 0
        # This is the gap, once the dual point has converged. The best point may be an earlier one.
        error = self.problem.value - self.objective_at(self.coef) + self.smoothing_error
        if min(error, self.smoothing_error) > max(0.8 * wanted, self.predicted_decrease):
            narrowing = max(SMOOTHING_SHARE * wanted / self.smoothing_error, FASTEST_NARROWING)
            if not self.exact or self.smoothing_error < TIED * wanted:
                self.width_factor *= narrowing
            elif self.predicted_decrease <= wanted:
                self.width_factor *= narrowing
                return self.extrapolate_ties(10 * self.smoothing_error / wanted, narrowing)
        self.last_length = self.take_step()
        return 0

    cdef int polish(self, double tol) except -1 nogil:
        """Continue to the minimiser of the smoothed problem, which is the same from any start.

        Points whose objectives are within `tol` can differ by about sqrt(tol).
        """
        cdef double best = self.problem.value, wanted = self.target * best
        cdef int _
        # With many ties, the best point is a vertex already.
        if self.stalled or self.smoothing_error > 2 * wanted * self.width_factor:
            return 0
        if not self.n_steps or self.step_work > MOST_POLISH_STEP_WORK:
            return 0
        if self.reachable_gap() > self.target:
            return 0
        # The width must come from the final residual, and not from one on the way.
        self.total_density, self.same_loss = self.smoothing.densities(self.by_row), False
        self.width_factor = POLISH_NARROWING
        self.smoothing.gradient(self.width_for(wanted), self.dual)
        # With L as its base, the method ends in a few steps.
        self.exact |= self.affords_exact_hessian(2 * self.step_work)
        for _ in range(MAX_POLISH_STEPS):
            self.update_model(wanted)
            self.last_length = self.take_step()
            if self.stalled or self.predicted_decrease < POLISHED * best:
                break
        best, self.problem.value = self.problem.value, self.objective_at(self.coef)
        if self.last_length == 1 and self.problem.gap() <= tol:
            copy(self.coef, self.problem.coef)
            copy(self.residual, self.problem.residual)
        else:
            self.problem.value = best
        return 0

    cdef int extrapolate_ties(self, double stiffness, double narrowing) except -1 nogil:
        """Offer the point to which the minimiser tends as the width narrows, and move along.

        It is linear in the width while the same pairs stay within that (Madsen and Nielsen, 1993,
        "A finite smoothing algorithm for linear l1 estimation"), so one step finds it.
        """
        cdef double before = self.objective_at(self.coef), value
        self.smoothing.stiffness = min(stiffness, MOST_STIFFNESS)
        self.use_exact_hessian()
        self.smoothing.gradient_in_windows(self.dual)
        self.problem.rmatvec(self.dual, self.correlation)
        self.find_direction()
        self.smoothing.stiffness, self.same_loss = 1, False
        self.try_length(1)
        self.smoothing.sort(self.trial_residual)
        value = self.objective_at(self.goal)
        self.problem.offer_evaluated(self.goal, self.trial_residual, value)
        if value < before:
            self.try_length(1 - narrowing)
            self.advance(1 - narrowing)
        self.smoothing.sort(self.residual)
        return self.spend(self.problem.product_work + 3 * ROW_WORK * self.smoothing.size)

    cdef double objective_at(self, const double[::1] coef) except? -1 nogil:
        """For the coefficients whose residual was sorted last."""
        return self.smoothing.value + self.problem.alpha * self.problem.penalty.value(coef)

    cdef double width_for(self, double error) noexcept nogil:
        """The width at which smoothing should take its share of this error in the objective."""
        return self.width_factor * sqrt(12 * SMOOTHING_SHARE * error / self.total_density)

    cdef int update_model(self, double wanted) except -1 nogil:
        """Set the gradient, the metric and the direction for this error in the objective."""
        cdef double width = self.width_for(wanted)
        # The gradient from the line search is reused, unless the width has changed markedly.
        cdef bint same_loss = self.same_loss and 0.8 < width / self.smoothing.width < 1.25
        if not same_loss:
            self.smoothing_error = self.smoothing.gradient(width, self.dual)
        self.problem.rmatvec(self.dual, self.correlation)
        if not self.exact and self.smoothing_error > TIED * wanted:
            self.exact = self.affords_exact_hessian(INFINITY)
        if self.elimination is not None:
            self.use_hessian_diagonal()
        elif self.exact:
            self.use_exact_hessian()
        elif self.n_terms and self.is_memory_full():
            self.use_mean_hessian()
        elif same_loss and self.last_length and not self.terms.shape[0]:
            self.rescale_density()
        elif same_loss and self.last_length:
            self.add_bfgs_correction(self.last_length)
        self.same_loss, self.last_length = True, 0
        self.n_steps += 1
        self.find_direction()
        return self.spend(self.problem.product_work)
