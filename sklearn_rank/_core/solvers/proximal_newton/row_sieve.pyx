"""Sieving the rows of a piecewise linear loss: solve on a few, check all, and add the wrong ones.

Problem: minimise sum_i max(high_i z_i, low_i z_i) + alpha * P(b), with z = y - A b - c * sqrt(w),
for row weights w and far more rows than features.

Update (after Portnoy and Koenker, 1997, "The Gaussian hare and the Laplacian tortoise"): the loss
is linear in a row for as long as that keeps its side of the fit.

1. Smooth the kink within a band abs(z) <= h * sqrt(w) that holds about sqrt(rows * features) rows.
   Take Newton steps (see `piecewise_linear`) until they are shorter than h.
2. Merge all rows above the band into one weighted row, and all below it into another. Another
   solver minimises over the band and these two.
3. If rows have changed sides, add those that cross first to the band, and return to 2.

Merging rows can only lower the loss. So the merged problem's dual point, spread evenly over each
merged row, is one of the whole problem, and has the same correlations.

If very many rows tie on the fit, no band is small enough to merge the rest. Then step 1 goes on
with ever smaller h, until the ties come apart or smoothing costs less than the tolerance. In that
case the smoothed loss's gradient is the dual point.

Stop: on the duality gap. The method gives up if the band grows too large.

Names: `width` is h, and `side` is -1, 0 or 1 for a row below, in or above the band.
"""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt

from ...blas cimport axpy, copy, fill, inner, project
from ...columns cimport Columns
from ...losses.loss cimport PiecewiseLinearLoss
from ...ordering cimport select
from ...problem cimport Problem
from .piecewise_linear cimport PiecewiseLinearNewton
from ..solver cimport Solver

import numpy as np

from ..solver import Relay

# These change only the speed.
# The method takes a problem that has at least this many rows for each one in the band.
cdef double LEAST_REDUCTION = 6
# The band may grow to MOST_GROWTH times its size, or to MOST_ENTRIES entries, but not beyond
# MOST_SHARE of all rows.
cdef double MOST_GROWTH = 6
cdef double MOST_ENTRIES = 4e6
cdef double MOST_SHARE = 0.4
# The share of the curvature that is spread over all rows, since a rare dummy has none in the band.
cdef double DAMPING = 0.1
# It fades with 1 / abs(z) beyond FADING times the distance within which all rows would lie at the
# band's density. Otherwise remote rows of heavy-tailed columns would keep every step short. Rows
# that have left a tie lie much closer together than others, so then it must fade sooner.
cdef double FADING = 3, TIED_FADING = 0.15
# A row's term in the metric is updated when it is off by this factor.
cdef double STALE_FACTOR = 2
# The factor on the width after each short step, while ties crowd the band.
cdef double NARROWING = 0.1
# The loss grows only linearly as a fit leaves a tie, so a step may go this far beyond its goal.
cdef double LONGEST_STEP = 64
# Newton steps end when one moves the band by less than its width, or after this many.
cdef int MOST_NEWTON_STEPS = 30
# The derivative at the end of a step, over that at its start.
cdef double LINE_TOLERANCE = 0.2
# A row joins the band if it would cross within this multiple of the merged problem's step.
cdef double LOOK_AHEAD = 1.5
# The number of rows in the band of the sample from which its width is measured.
cdef Py_ssize_t SAMPLED_BAND = 200
# The most iterations on a merged problem.
cdef Py_ssize_t MAX_ITERATIONS = 200
# Rows of high leverage move far, so the merged problem also keeps those within REACH times their
# last move.
cdef double REACH = 2
# A merged fit that moves the band by FAR widths lacks the rows that would stop it.
cdef double FAR = 10


cdef inline Py_ssize_t band_size(Problem problem) noexcept nogil:
    return <Py_ssize_t> sqrt(problem.loss.size * (problem.n_features + 1.0))


@cython.final
cdef class RowSieve(PiecewiseLinearNewton):
    """`merged_solvers` holds functions that make the solvers of the merged problems."""

    cdef object merged_solvers
    # Their relay, or None until it is needed.
    cdef Solver merged_solver
    # The names of the solvers in relays that have been dropped.
    cdef list used_before
    # None during the Newton steps.
    cdef Problem merged
    cdef signed char[::1] side
    cdef double width
    # A limit on the width. It is infinite until ties have crowded the band.
    cdef double widest
    cdef int n_steps
    # The rows of the merged problem that stand for each side, and the factor on all its rows.
    cdef dict merged_row
    cdef double row_scale

    def __init__(self, merged_solvers):
        super().__init__()
        self.merged_solvers, self.used_before = merged_solvers, []

    cdef bint accepts(self, Problem problem):
        """A merged row has all dummies of a factor, which could then not be eliminated."""
        cdef bint is_tall = problem.loss.size >= LEAST_REDUCTION * band_size(problem)
        return is_tall and isinstance(problem.loss, PiecewiseLinearLoss) and (
            self.block_of(problem) is None
        )

    cdef int attach(self, Problem problem) except -1:
        self.side = np.empty(problem.loss.size, dtype=np.int8)
        PiecewiseLinearNewton.attach(self, problem)
        fill(self.move, 0)
        return 0

    cdef int resume(self) except -1:
        self.merged, self.n_steps, self.widest = None, 0, INFINITY
        return PiecewiseLinearNewton.resume(self)

    cdef int list_used(self, list names) except -1:
        PiecewiseLinearNewton.list_used(self, names)
        names.extend(self.used_before)
        self.used_before.clear()
        return 0 if self.merged_solver is None else self.merged_solver.list_used(names)

    cdef inline double excess(self, Py_ssize_t i) noexcept nogil:
        return self.residual[i] - self.intercept * self.sqrt_weight[i]

    cdef void choose_band(self, double reach) noexcept nogil:
        """Set `width` and `side`. Under ties, the width is judged from a far larger band."""
        cdef Py_ssize_t i, k, n = self.loss.size, size = band_size(self.problem)
        cdef Py_ssize_t stride = max(size // SAMPLED_BAND, 1), count = n // stride
        cdef double share = <double> size / n, excess, limit
        cdef double[::1] sizes = self.by_row[:count]
        for k in range(count):
            # The offset wanders, so that periodic rows are sampled evenly.
            i = k * stride + <Py_ssize_t> (k * 0.6180339887 * stride) % stride
            sizes[k] = fabs(self.excess(i)) / self.sqrt_weight[i]
        self.width = select(sizes, <Py_ssize_t> (MOST_SHARE * count)) * share / MOST_SHARE / 4
        self.width = max(min(self.width, self.widest), select(sizes, <Py_ssize_t> (share * count)))
        self.width = max(self.width, self.target * self.problem.value)
        for i in range(n):
            excess = self.excess(i)
            limit = max(self.width * self.sqrt_weight[i], reach * fabs(self.move[i]))
            self.side[i] = (excess > limit) - (excess < -limit)

    cdef int update_curvature(self) except -1 nogil:
        """The unit is the band's curvature, so few rows change from one step to the next."""
        cdef Py_ssize_t i, n = self.loss.size
        cdef double spread = DAMPING * band_size(self.problem) / n, fading
        cdef double reach = FADING if self.widest == INFINITY else TIED_FADING
        reach *= DAMPING * self.width
        for i in range(n):
            fading = reach * self.sqrt_weight[i] / fabs(self.excess(i))
            self.by_row[i] = min(spread, fading) + (1 - DAMPING) * (self.side[i] == 0)
        return self.take_curvature(self.slope_in_band(), STALE_FACTOR)

    cdef inline double slope_in_band(self) noexcept nogil:
        return (self.loss.slope_above - self.loss.slope_below) / (2 * self.width)

    cdef double derivative_at(self, double length) except? -1 nogil:
        """Leaves the smoothed loss's gradient in `dual`."""
        cdef Py_ssize_t i, n = self.loss.size
        cdef double high = self.loss.slope_above, low = self.loss.slope_below
        cdef double slope = self.slope_in_band(), value, middle = (high + low) / 2
        cdef double intercept = self.intercept + length * self.intercept_move
        cdef const double* sqrt_weight = &self.sqrt_weight[0]
        cdef const double* residual = &self.residual[0]
        cdef const double* move = &self.move[0]
        cdef double* dual = &self.dual[0]
        for i in range(n):
            value = slope * (residual[i] - length * move[i] - intercept * sqrt_weight[i])
            value += middle * sqrt_weight[i]
            dual[i] = min(max(value, low * sqrt_weight[i]), high * sqrt_weight[i])
        self.spend(8.0 * n)
        return (
            self.penalty_slope(length) - inner(self.dual, self.move)
            - self.intercept_move * inner(self.dual, self.sqrt_weight)
        )

    cdef double penalty_slope(self, double length) except? -1 nogil:
        """The slope of the penalty's chord to the goal, or beyond that, of the next unit's."""
        if length <= 1:
            return self.penalty_change
        cdef Py_ssize_t m = self.coef.shape[0]
        copy(self.coef, self.by_feature)
        axpy(m, length, &self.direction[0], &self.by_feature[0])
        cdef double before = self.problem.penalty.value(self.by_feature)
        axpy(m, 1, &self.direction[0], &self.by_feature[0])
        return self.problem.alpha * (self.problem.penalty.value(self.by_feature) - before)

    cdef double longest_step(self) noexcept nogil:
        """Beyond the goal no coefficient may reach 0, where a constraint could begin."""
        cdef Py_ssize_t j
        cdef double longest = LONGEST_STEP if self.widest < INFINITY else 1.0
        for j in range(self.coef.shape[0]):
            if self.coef[j] * self.direction[j] < 0 and self.goal[j] * self.coef[j] >= 0:
                longest = min(longest, -self.coef[j] / self.direction[j])
        return max(longest, 1.0)

    cdef bint take_newton_step(self) except -1 nogil:
        """Return whether the step was short."""
        cdef double length = 1, decrease, moved, imbalance, total_curvature
        self.update_curvature()
        self.intercept_move = 0
        self.derivative_at(0)
        imbalance = inner(self.dual, self.sqrt_weight)
        self.minimise_model()
        cdef bint is_crowded = self.by_rows.total_weight() > MOST_GROWTH * band_size(self.problem)
        if is_crowded and self.predicted_decrease < self.target * self.problem.value:
            self.offer_predicted_dual()
        total_curvature = self.scale * self.by_rows.total_weight()
        decrease = self.predicted_decrease + self.loss.centred * imbalance ** 2 / total_curvature
        if decrease > 0:
            length = self.search_line(-decrease, LINE_TOLERANCE, self.longest_step())
        self.try_length(length)
        self.advance(length)
        self.intercept += length * self.intercept_move
        self.n_steps += 1
        self.idle_steps = 0
        self.newton_steps += 1
        moved = max(length, 1.0) * sqrt(max(decrease, 0.0) / total_curvature)
        return moved < self.width or self.n_steps >= MOST_NEWTON_STEPS

    cdef drop_band(self):
        """With streamed columns memory is short, so free a band before anything replaces it."""
        if self.problem.columns.stream is not None and self.merged_solver is not None:
            self.merged_solver.list_used(self.used_before)
            self.merged, self.merged_solver = None, None

    cdef merge(self):
        """Set up the merged problem at the iterate. A band that is too large narrows or stalls."""
        cdef Problem problem = self.problem
        cdef Py_ssize_t n = self.loss.size, m = problem.n_features
        cdef double mass, most = max(MOST_GROWTH * band_size(problem), MOST_ENTRIES / m)
        cdef bint may_smooth = self.merged is None and self.n_steps < MOST_NEWTON_STEPS
        self.drop_band()
        band = np.flatnonzero(np.asarray(self.side) == 0)
        if may_smooth and len(band) > MOST_GROWTH * band_size(problem):
            self.widest = NARROWING * self.width
            return
        if len(band) > min(most, MOST_SHARE * n):
            self.stalled = True
            return
        sums, sqrt_masses, responses, self.merged_row = [], [], [], {}
        for side in (-1, 1):
            mass = self.mark(side)
            if mass:
                self.merged_row[side] = len(band) + len(sqrt_masses)
                sums.append(problem.columns.products(self.by_row) / sqrt(mass))
                responses.append(inner(self.by_row, problem.response) / sqrt(mass))
                sqrt_masses.append(sqrt(mass))
        cdef Columns columns = problem.columns.take_rows(
            band, np.reshape(sums, (-1, m)), np.array(sqrt_masses)
        )
        # The weights of a loss average 1.
        self.row_scale = sqrt(<double> columns.n_rows / n)
        if columns.n_dense == m:
            # The band is a new array, so it needs no second copy.
            np.multiply(columns.toarray(), self.row_scale, out=columns.toarray())
        else:
            columns = columns.times_rows(np.full(columns.n_rows, self.row_scale))
        sqrt_weight = self.row_scale * np.append(np.take(self.sqrt_weight, band), sqrt_masses)
        response = self.row_scale * np.append(np.take(problem.response, band), responses)
        loss = self.loss.on_rows(sqrt_weight)
        norms = self.row_scale * np.asarray(problem.norms)
        self.merged = Problem(
            loss, problem.penalty, problem.alpha, response, norms, problem.null_value, columns
        )
        self.merged.precision = problem.precision
        self.merged.offer_coef(self.coef)
        if self.merged_solver is None:
            self.merged_solver = Relay([make() for make in self.merged_solvers])
        self.merged_solver.attach(self.merged)
        self.spend(3 * problem.product_work)

    cdef double mark(self, signed char side) noexcept nogil:
        """Set `by_row` to sqrt_weight on one side and 0 elsewhere. Return that side's weight."""
        cdef Py_ssize_t i
        for i in range(self.loss.size):
            self.by_row[i] = self.sqrt_weight[i] * (self.side[i] == side)
        return inner(self.by_row, self.sqrt_weight)

    cdef offer_merged_dual(self):
        cdef Py_ssize_t i, k = 0
        cdef double[3] side_dual = [0, 0, 0]
        cdef double scale = self.row_scale
        for side, row in self.merged_row.items():
            side_dual[side + 1] = scale * scale * self.merged.dual[row]
            side_dual[side + 1] /= self.merged.loss.sqrt_weight[row]
        with nogil:
            for i in range(self.loss.size):
                self.dual[i] = side_dual[self.side[i] + 1] * self.sqrt_weight[i]
                if not self.side[i]:
                    self.dual[i] = scale * self.merged.dual[k]
                    k += 1
            self.problem.offer_correlated(self.dual, self.merged.correlation)

    cdef Py_ssize_t widen_band(self) except -1 nogil:
        """Add the rows that cross first on the way to the merged fit, if any row has crossed."""
        cdef Py_ssize_t i, n = self.loss.size, n_crossed = 0, count = 0, room
        cdef double after, least
        cdef double intercept = (<PiecewiseLinearLoss> self.merged.loss).intercept(
            self.merged.residual
        )
        # The share of its distance from the fit that each row covers.
        cdef double[::1] approach = self.gradient_change
        for i in range(n):
            after = self.problem.trial_residual[i] - intercept * self.sqrt_weight[i]
            approach[i] = 1 - after / self.excess(i) if self.side[i] else 0.0
            n_crossed += approach[i] > 1
            self.by_row[count] = approach[i]
            count += LOOK_AHEAD * approach[i] > 1
        if not n_crossed:
            return 0
        room = min(count, max(band_size(self.problem), self.merged.loss.size // 2))
        least = select(self.by_row[:count], count - room)
        for i in range(n):
            self.side[i] *= approach[i] < least
        return n_crossed

    cdef double distance_to(self, const double[::1] coef) noexcept nogil:
        """About how far the band's rows move on the way from the iterate to these coefficients."""
        cdef Py_ssize_t j
        for j in range(coef.shape[0]):
            self.direction[j] = coef[j] - self.coef[j]
        project(self.subsolver.gram, self.direction, self.by_feature)
        return sqrt(
            fabs(inner(self.by_feature, self.direction)) / self.scale / self.by_rows.total_weight()
        )

    cdef int solve_merged(self) except -1 nogil:
        cdef double work = self.merged_solver.work
        cdef Py_ssize_t steps = self.merged_solver.newton_steps
        cdef Py_ssize_t last_iter = self.merged_solver.n_iter + MAX_ITERATIONS
        cdef bint strayed = False
        while self.merged.gap() > 0.9 * self.target and not (strayed or self.merged_solver.stalled):
            if self.merged_solver.n_iter >= last_iter:
                break
            self.merged_solver.run(0.9 * self.target, self.merged_solver.n_iter + 1, INFINITY)
            strayed = self.distance_to(self.merged.coef) > FAR * self.width
        self.newton_steps += self.merged_solver.newton_steps - steps
        self.spend(self.merged_solver.work - work + self.problem.product_work)
        self.problem.offer_coef(self.merged.coef)
        with gil:
            self.offer_merged_dual()
        if self.problem.gap() <= self.target:
            return 0
        self.idle_steps = 0
        if self.widen_band():
            with gil:
                self.merge()
        elif not strayed:
            self.stalled = True
            with gil:
                self.drop_band()
        return 0

    cdef int offer_iterate(self) except -1 nogil:
        cdef double value = self.problem.objective(self.coef, self.residual)
        self.problem.offer_evaluated(self.coef, self.residual, value)
        return self.spend(30.0 * self.residual.shape[0])

    cdef int step(self) except -1 nogil:
        if self.merged is not None:
            return self.solve_merged()
        if not self.n_steps:
            self.intercept = self.loss.intercept(self.residual)
        self.choose_band(0)
        self.stalled = not self.width > 0
        if self.stalled or not self.take_newton_step():
            return self.offer_iterate()
        self.choose_band(REACH)
        with gil:
            self.merge()
        return self.offer_iterate() if self.merged is None else 0
