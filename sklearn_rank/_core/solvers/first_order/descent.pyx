"""First-order solvers, which are the fastest while a problem is well conditioned.

Problem: minimise f(y - A b) + alpha * P(b), for a loss f that depends only on the residual's norm.

Coordinate descent, for a P that is a sum over single coefficients or over groups. Update: improve
each such block in turn, given the others (blocks.pyx). Every few sweeps, try the affine mixture of
the latest iterates whose moves cancel best (Bertrand and Massias, 2021, "Anderson acceleration of
coordinate descent"). With groups, then choose all their lengths at once (lengths.pyx).

Accelerated proximal gradient, for any other P (Beck and Teboulle, 2009, "A fast iterative
shrinkage-thresholding algorithm for linear inverse problems"). Update: b+ = prox(z + t A'u), with u
the gradient of f at z, and z+ = b+ + (m - 1) / m+ * (b+ - b), with m+ = (1 + sqrt(1 + 4 m^2)) / 2.
Names: `ahead` is z, `momentum` is m, and t is `length` over each column's squared norm.

Stop: on the problem's duality gap. Both methods give up when finishing at their recent rate would
cost more than a whole solve by a later solver of the relay.
"""

cimport cython
from libc.math cimport log, sqrt

from ...blas cimport copy, max_abs
from ...jacobian cimport Jacobian
from ...losses.loss cimport is_radial
from ...problem cimport Problem
from .anderson cimport Anderson
from .blocks cimport Blocks
from .lengths cimport Lengths
from ..solver cimport Solver

import numpy as np

# These change only the speed.
# Sweeps between two extrapolations, which halve the time of a lasso on wide, dense data.
cdef Py_ssize_t DEPTH = 6
# If a product costs more than EXPENSIVE_PRODUCT, as on text data, the sweeps end as soon as the gap
# is expected to be within EARLY_FACTOR times the target, once the moves have fallen to EARLY_FALL
# times the first. Otherwise further accuracy is cheap, or needs an extrapolation.
cdef double EXPENSIVE_PRODUCT = 1e6
cdef double EARLY_FACTOR = 2, EARLY_FALL = 0.5
# The best lengths of the groups may cost as much as this many sweeps.
cdef double LENGTHS_SWEEPS = 12
# A block of up to this many coefficients is always small enough for coordinate descent.
cdef double SMALL_BLOCK = 30
# Gradient steps between two evaluations of the gap.
cdef int GRADIENT_STEPS = 15
# Backtracking starts at LENGTHENING times the last step length, and halves that.
cdef double LENGTHENING = 1.1
cdef int MAX_HALVINGS = 20
# The most entries that sparse columns are expanded to, for the sake of a successor.
cdef double MOST_EXPANDED = 1e8
# The weight of the past in the rate of progress.
cdef double MEMORY = 0.5
# The first iterations say little about that rate, so this share of a successor's cost is spent.
cdef double TRIAL_SHARE = 0.15


cdef bint has_small_blocks(Problem problem) noexcept nogil:
    """Whether the penalty is a sum over blocks whose Gram matrices are cheap beside the columns."""
    cdef double column_work = problem.product_work / max(problem.n_features, 1)
    return problem.penalty.separable or (
        0 < problem.penalty.largest_block <= max(SMALL_BLOCK, column_work)
    )


cdef class FirstOrder(Solver):
    # The recent fall of log(gap), and the work that it took.
    cdef double progress, recent_work, start_work

    cdef int attach(self, Problem problem) except -1:
        self.progress = self.recent_work = 0
        self.start_work = self.work
        return Solver.attach(self, problem)

    cdef void check_progress(self, double before, double work, Py_ssize_t nonzero) noexcept nogil:
        """Hand over when finishing at this rate would cost more than a successor's whole solve."""
        cdef double gap = self.problem.gap()
        cdef double successor_work = self.alternative(self.problem, nonzero)
        # The successors would expand the sparse columns, so it is better to go on, or to warn.
        cdef double dense = <double> self.problem.loss.size * self.problem.n_features
        if dense > max(MOST_EXPANDED, 4 * self.problem.product_work):
            self.idle_steps = 0
            return
        self.progress = MEMORY * self.progress + log(before / gap)
        self.recent_work = MEMORY * self.recent_work + work
        if self.work - self.start_work > TRIAL_SHARE * successor_work:
            self.stalled = (
                self.recent_work * log(gap / self.target) > successor_work * self.progress
            )


@cython.final
cdef class CoordinateDescent(FirstOrder):
    """Sweeps over the penalty's blocks of coefficients, with Anderson extrapolation."""

    cdef double[::1] coef, residual, extrapolated, move
    cdef Anderson anderson
    cdef Blocks blocks
    # None if the penalty is separable.
    cdef Lengths lengths

    cdef bint accepts(self, Problem problem):
        return has_small_blocks(problem) and is_radial(problem.loss)

    cdef int attach(self, Problem problem) except -1:
        self.problem, self.blocks, self.lengths = problem, Blocks(problem), None
        cdef double[:, ::1] by_feature = np.empty((3, problem.n_features))
        self.coef, self.extrapolated, self.move = by_feature[0], by_feature[1], by_feature[2]
        self.residual = np.empty(problem.loss.size)
        self.anderson = Anderson(DEPTH, problem.n_features)
        return self.resume()

    cdef int resume(self) except -1:
        FirstOrder.attach(self, self.problem)
        self.blocks.refresh()
        if self.problem.penalty.separable:
            self.lengths = None
        elif self.lengths is None:
            self.lengths = Lengths(self.blocks)
        self.take_best()
        return 0

    cdef void take_best(self) noexcept nogil:
        copy(self.problem.coef, self.coef)
        copy(self.problem.residual, self.residual)

    cdef int sweep(self, bint nonzero_only) except -1 nogil:
        self.blocks.sweep(self.coef, self.residual, nonzero_only)
        return self.spend(self.blocks.work)

    cdef int offer(self, const double[::1] coef, const double[::1] residual) except -1 nogil:
        self.problem.offer_evaluated(coef, residual, self.problem.objective(coef, residual))

    cdef bint can_rescale(self, const double[::1] coef) noexcept nogil:
        """Whether there are groups, and their best lengths are cheap beside the last sweep."""
        return self.lengths is not None and (
            self.lengths.forecast(coef) < LENGTHS_SWEEPS * self.blocks.work
        )

    cdef int rescale(self) except -1 nogil:
        """Go to `extrapolated` at its best lengths, and return 1, if that is the best point yet.

        The problem's `trial_dual` then holds the dual point that goes with it.
        """
        cdef double[::1] coef = self.move, residual = self.problem.trial_residual
        if not self.can_rescale(self.extrapolated):
            return 0
        self.spend(self.lengths.work)
        copy(self.extrapolated, coef)
        if not self.lengths.optimise(coef, residual, self.problem.trial_dual):
            return 0
        cdef double value = self.problem.objective(coef, residual)
        self.problem.offer_evaluated(coef, residual, value)
        if value != self.problem.value:
            return 0
        self.take_best()
        return 1

    cdef int sweep_and_mix(self) except -1 nogil:
        """Take a few sweeps, and return whether `extrapolated` holds a mixture of their results."""
        cdef Py_ssize_t j, k
        cdef double first_move = 0, fall, expected, enough = EARLY_FACTOR * self.target
        cdef bint expensive = self.problem.product_work > EXPENSIVE_PRODUCT
        self.anderson.count = 0
        for k in range(DEPTH):
            copy(self.coef, self.move)
            self.sweep(k > 0)
            for j in range(self.problem.n_features):
                self.move[j] = (self.coef[j] - self.move[j]) * self.problem.norms[j]
            self.anderson.add(self.coef, self.move)
            # The gap falls about as the moves do, and the best lengths then square it.
            first_move = first_move or max_abs(self.move)
            fall = max_abs(self.move) / first_move
            expected = fall * self.problem.gap()
            if k > 1 and expected * expected < enough and self.can_rescale(self.coef):
                break
            if expensive and expected < enough and fall < EARLY_FALL:
                return 0
        return self.anderson.mix(self.extrapolated)

    cdef int step(self) except -1 nogil:
        cdef double work = self.work, before = self.problem.gap()
        cdef bint is_mixed = self.sweep_and_mix()
        cdef Py_ssize_t nonzero = self.blocks.n_nonzero
        self.offer(self.coef, self.residual)
        if is_mixed:
            self.blocks.stop_at_kinks(self.coef, self.extrapolated)
        else:
            copy(self.coef, self.extrapolated)
        if not self.rescale():
            if is_mixed:
                self.problem.offer_coef(self.extrapolated)
                self.take_best()
                self.sweep(True)
                self.offer(self.coef, self.residual)
            self.problem.loss.gradient(self.residual, self.problem.trial_dual)
        self.problem.offer_dual(self.problem.trial_dual)
        self.spend(self.problem.product_work * (1 + <double> nonzero / self.problem.n_features))
        self.check_progress(before, self.work - work, nonzero)
        return 0


@cython.final
cdef class ProximalGradient(FirstOrder):
    """Accelerated proximal gradient steps, for the penalties that coordinate descent cannot take.

    They are fastest on large sparse data, whose columns Newton's method would expand.
    The step adapts to the local curvature, and momentum restarts when it points uphill.
    """

    cdef double[::1] scale, coef, ahead, correlation, point, steps, trial
    cdef double[::1] residual, ahead_residual, dual, trial_residual
    cdef Jacobian jacobian
    cdef double length, momentum

    cdef bint accepts(self, Problem problem):
        return not has_small_blocks(problem) and is_radial(problem.loss)

    cdef int attach(self, Problem problem) except -1:
        FirstOrder.attach(self, problem)
        self.scale = problem.shared_scale()
        self.coef, self.ahead, self.correlation, self.point, self.steps, self.trial = np.tile(
            problem.coef, (6, 1)
        )
        self.residual, self.ahead_residual, self.dual, self.trial_residual = np.tile(
            problem.residual, (4, 1)
        )
        self.jacobian = Jacobian(problem.n_features)
        self.length = problem.loss.natural_step(problem.residual) / 4
        self.momentum = 1
        self.stalled = not self.length > 0
        return 0

    cdef int find_trial(self) except -1 nogil:
        """Step from the point ahead, as far as the curvature allows; 0 if it allows nothing."""
        cdef Py_ssize_t j, m = self.problem.n_features
        cdef double step, change, bound, start = self.problem.loss.value(self.ahead_residual)
        cdef int _
        self.problem.loss.gradient(self.ahead_residual, self.dual)
        self.problem.rmatvec(self.dual, self.correlation)
        self.length *= LENGTHENING
        for _ in range(MAX_HALVINGS):
            for j in range(m):
                step = self.length / (self.scale[j] * self.scale[j])
                self.point[j] = self.ahead[j] + step * self.correlation[j]
                self.steps[j] = step * self.problem.alpha
            self.jacobian.clear(0)
            self.problem.penalty.prox(self.point, self.steps, self.trial, self.jacobian)
            copy(self.problem.response, self.trial_residual)
            self.problem.add_product(self.trial, -1, self.trial_residual)
            self.spend(2 * self.problem.product_work + 100 * m)
            bound = start * (1 + 1e-14)
            for j in range(m):
                change = self.trial[j] - self.ahead[j]
                bound += change * (
                    change * self.scale[j] * self.scale[j] / (2 * self.length) - self.correlation[j]
                )
            if self.problem.loss.value(self.trial_residual) <= bound:
                return 1
            self.length /= 2
        return 0

    cdef int step(self) except -1 nogil:
        cdef Py_ssize_t i, j
        cdef double work = self.work, before = self.problem.gap(), against, push, momentum
        cdef int _
        for _ in range(GRADIENT_STEPS):
            if not self.find_trial():
                self.stalled = True
                return 0
            against = 0
            for j in range(self.problem.n_features):
                against += (self.ahead[j] - self.trial[j]) * (self.trial[j] - self.coef[j]) * (
                    self.scale[j] * self.scale[j]
                )
            momentum = 1.0 if against > 0 else self.momentum
            self.momentum = (1 + sqrt(1 + 4 * momentum * momentum)) / 2
            push = (momentum - 1) / self.momentum
            for j in range(self.problem.n_features):
                self.ahead[j] = self.trial[j] + push * (self.trial[j] - self.coef[j])
            for i in range(self.residual.shape[0]):
                self.ahead_residual[i] = self.trial_residual[i] + push * (
                    self.trial_residual[i] - self.residual[i]
                )
            copy(self.trial, self.coef)
            copy(self.trial_residual, self.residual)
        self.problem.offer_with_gradient(self.coef)
        self.check_progress(before, self.work - work, self.jacobian.block_rank())
        return 0
