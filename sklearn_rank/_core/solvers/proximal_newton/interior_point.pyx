"""A primal-dual interior-point method for a piecewise linear loss, with any penalty.

Problem: minimise sum_i (high_i p_i - low_i m_i) + alpha * P(b) over p, m >= 0 with
p - m = y - A b - c * sqrt_weight. The dual point u has the slacks s = high - u and t = u - low.

Update (Portnoy and Koenker, 1997, "The Gaussian hare and the Laplacian tortoise", with Mehrotra's
predictor and corrector): a Newton step towards p s = m t = mu * w, where w holds the weights of
the barrier and mu falls to 0. With z the new value of p - m,

    du = D (z - e + f),    dp = e - p + p du / s,    dm = f - m - m du / t,

where D = 1 / (p / s + m / t). The predictor has e = f = 0. The corrector has
e = (mu w + dp du) / s and f = (mu w - dm du) / t, from the predictor's step.

Only the rows get a barrier. The penalty stays in the quadratic model of `piecewise_linear`, so any
penalty works and zeros are exact. The step does not depend on b, which therefore always moves to
the model's minimiser, while p, m and u move as far as keeps them feasible. The model's Gram matrix
is updated only for the rows whose D has changed markedly, which saves most of its cost.

Stop: on the problem's duality gap. The method stalls when rounding errors prevent progress.

Names: `above` is p, `below` is m, `point` is u, `above_aim` is e, `below_aim` is f, and
`exact_curvature` is D.
"""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt

from ...blas cimport axpy, copy, fill
from ...losses.loss cimport PiecewiseLinearLoss
from ...problem cimport Problem
from .piecewise_linear cimport PiecewiseLinearNewton

import numpy as np

# These change only the speed.
# The method needs LEAST_ROWS rows per feature to beat the augmented Lagrangian. With a penalty that
# is not separable the models are expensive, and it needs LEAST_COUPLED_ROWS. It takes any
# problem with a large factor, which only it can eliminate.
cdef double LEAST_ROWS = 2
cdef double LEAST_COUPLED_ROWS = 30
# A start is smoothed within START_WIDTH * sqrt(gap) typical residuals, about as far as they move.
cdef double START_WIDTH = 0.5
# The share of the way to the boundary that a step may go. A step that is blocked early, as by a row
# of high leverage, stays up to MOST_CLEARANCE further away. Otherwise the next is blocked too.
cdef double TO_BOUNDARY = 0.9995
cdef double MOST_CLEARANCE = 0.3
# A row's term in the metric is updated when it is off by this factor.
cdef double STALE_FACTOR = 2
# The points are offered once the complementarity is within this factor of the target.
cdef double CERTIFY = 2
# A step aims for at least this share of the target, since rounding errors in u grow as mu falls.
cdef double LEAST_AIM = 0.1
# After this many steps without progress near the target, the method has stalled, unless the
# complementarity is above MOST_ROUNDING times the objective, which rounding cannot explain.
cdef int PATIENCE = 3
cdef double MOST_ROUNDING = 1e-4
# It has also stalled once the complementarity is below this share of the certified gap.
cdef double STALLED_SHARE = 1e-5
# After two steps shorter than JAMMED, the method starts again, WIDENING times as smooth, up to
# MOST_WIDENING times in all.
cdef double JAMMED = 0.03
cdef double WIDENING = 50
cdef double MOST_WIDENING = 1e6
# The work of one step's loops, for each row.
cdef double ROW_WORK = 150


cdef struct Lengths:
    double primal, dual


cdef inline double barrier_weight(double sqrt_weight) noexcept nogil:
    """A few heavy rows, such as merged ones, must not make up most of the gap."""
    return min(sqrt_weight * sqrt_weight, 1.0)


cdef inline double slack(double slope, double sqrt_weight, double point) noexcept nogil:
    """Rounding can put u on its bound."""
    return max(slope * sqrt_weight - point, 1e-16 * slope * sqrt_weight)


@cython.final
cdef class InteriorPoint(PiecewiseLinearNewton):
    cdef double[::1] above, below, point, above_aim, below_aim, exact_curvature
    # The sum of p s + m t, which is the gap if the points are feasible. Infinite before a start.
    cdef double complementarity
    # Twice the sum of the barrier's weights.
    cdef double barrier_mass
    # The factor on the width of a start, and the jammed steps in a row since then.
    cdef double widening
    cdef int n_jammed

    cdef bint accepts(self, Problem problem):
        cdef double least = LEAST_ROWS if problem.penalty.separable else LEAST_COUPLED_ROWS
        cdef bint is_tall = problem.loss.size >= least * problem.n_features
        return isinstance(problem.loss, PiecewiseLinearLoss) and (
            is_tall or self.block_of(problem) is not None
        )

    cdef int attach(self, Problem problem) except -1:
        self.above, self.below, self.point = np.empty((3, problem.loss.size))
        self.above_aim, self.below_aim, self.exact_curvature = np.empty((3, problem.loss.size))
        return PiecewiseLinearNewton.attach(self, problem)

    cdef int resume(self) except -1:
        self.complementarity, self.widening = INFINITY, 1
        return PiecewiseLinearNewton.resume(self)

    cdef int start(self) except -1 nogil:
        """Take the point of the central path that has these residuals."""
        cdef Py_ssize_t i, n = self.loss.size
        cdef double high = self.loss.slope_above, low = self.loss.slope_below
        cdef double width = sqrt(self.problem.gap()) * self.problem.value, half, own, middle
        cdef double typical = 0
        self.intercept, self.barrier_mass = self.loss.intercept(self.residual), 0
        for i in range(n):
            typical += fabs(self.residual[i] / self.sqrt_weight[i] - self.intercept) / n
            self.barrier_mass += 2 * barrier_weight(self.sqrt_weight[i])
        # Merged rows make up most of the objective, but are no guide to the others.
        width = START_WIDTH * self.widening * min(width / (n * sqrt(-high * low)), typical)
        self.n_jammed = 0
        for i in range(n):
            half = (self.residual[i] - self.intercept * self.sqrt_weight[i]) / 2
            own = width * barrier_weight(self.sqrt_weight[i]) / self.sqrt_weight[i]
            middle = own + own * own / (sqrt(half * half + own * own) + fabs(half))
            self.above[i], self.below[i] = middle + half + fabs(half), middle - half + fabs(half)
            self.point[i] = self.sqrt_weight[i] * (high - (high - low) * own / self.above[i])
        fill(self.by_rows.weights, 0)
        self.by_rows.sums[:, :] = 0
        self.complementarity = self.barrier_mass * width * (high - low)
        return 0

    cdef int update_curvature(self) except -1 nogil:
        """For rows far from the fit, D is proportional to mu. In that unit they need no update."""
        cdef Py_ssize_t i
        cdef double high = self.loss.slope_above, low = self.loss.slope_below, s, t
        cdef double unit = 1 / self.complementarity
        for i in range(self.loss.size):
            s = slack(high, self.sqrt_weight[i], self.point[i])
            t = slack(-low, self.sqrt_weight[i], -self.point[i])
            self.exact_curvature[i] = s * t / (self.above[i] * t + self.below[i] * s)
            self.by_row[i] = unit * self.exact_curvature[i]
        return self.take_curvature(self.complementarity, STALE_FACTOR)

    cdef int find_step(self, Lengths* lengths) except -1 nogil:
        """Move b to the model's minimiser. Leave du in `dual`, dp and dm in place of the aims, and
        the lengths at which the step meets the boundary.
        """
        cdef Py_ssize_t i, n = self.loss.size
        cdef double high = self.loss.slope_above, low = self.loss.slope_below
        cdef double change, over_s, over_t, primal = 1e-300, dual = 1e-300
        cdef const double* sqrt_weight = &self.sqrt_weight[0]
        cdef const double* point = &self.point[0]
        cdef const double* above = &self.above[0]
        cdef const double* below = &self.below[0]
        cdef double* up = &self.above_aim[0]
        cdef double* down = &self.below_aim[0]
        cdef double* step = &self.dual[0]
        for i in range(n):
            step[i] = point[i] + self.exact_curvature[i] * (
                self.residual[i] - self.intercept * sqrt_weight[i] - up[i] + down[i]
            )
        self.predicted_decrease = self.complementarity
        self.minimise_model()
        copy(self.goal, self.coef)
        axpy(n, -1, &self.move[0], &self.residual[0])
        self.intercept += self.intercept_move
        axpy(n, -1, &self.gradient_change[0], step)
        for i in range(n):
            change = step[i] = step[i] - point[i]
            over_s = change / slack(high, sqrt_weight[i], point[i])
            over_t = -change / slack(-low, sqrt_weight[i], -point[i])
            up[i] += above[i] * (over_s - 1)
            down[i] += below[i] * (over_t - 1)
            primal = max(primal, max(-up[i] / above[i], -down[i] / below[i]))
            dual = max(dual, max(over_s, over_t))
        cdef double blocked = 1 - 1 / max(primal, dual, 1.0)
        cdef double share = TO_BOUNDARY - MOST_CLEARANCE * blocked ** 4
        lengths[0] = Lengths(min(share / primal, 1.0), min(share / dual, 1.0))
        return 0

    cdef double complementarity_at(self, Lengths lengths) noexcept nogil:
        cdef Py_ssize_t i
        cdef double high = self.loss.slope_above, low = self.loss.slope_below
        cdef double total = 0, point, above, below, scale
        for i in range(self.loss.size):
            point = self.point[i] + lengths.dual * self.dual[i]
            above = self.above[i] + lengths.primal * self.above_aim[i]
            below = self.below[i] + lengths.primal * self.below_aim[i]
            scale = self.sqrt_weight[i]
            total += above * (high * scale - point) + below * (point - low * scale)
        return total

    cdef void aim_at(self, double mu) noexcept nogil:
        cdef Py_ssize_t i
        cdef double high = self.loss.slope_above, low = self.loss.slope_below
        cdef double sqrt_weight, point, product
        for i in range(self.loss.size):
            sqrt_weight, point = self.sqrt_weight[i], self.point[i]
            product = mu * barrier_weight(sqrt_weight)
            self.above_aim[i] = product + self.above_aim[i] * self.dual[i]
            self.below_aim[i] = product - self.below_aim[i] * self.dual[i]
            self.above_aim[i] /= slack(high, sqrt_weight, point)
            self.below_aim[i] /= slack(-low, sqrt_weight, -point)

    cdef int offer_points(self) except -1 nogil:
        """Recompute the residual, since a very long step may have made it inaccurate."""
        self.problem.offer_coef(self.coef)
        self.spend(self.problem.product_work)
        cdef double error = self.complementarity / self.problem.value
        if error < max(CERTIFY * self.target, STALLED_SHARE * self.problem.gap()):
            self.problem.offer_dual(self.point)
            self.spend(self.problem.product_work)
            self.stalled = self.problem.gap() > self.target and (
                error < STALLED_SHARE * self.problem.gap()
                or (self.idle_steps >= PATIENCE and error < MOST_ROUNDING)
            )
        return 0

    cdef int restart(self) except -1 nogil:
        """Start again from the best point, further inside."""
        self.widening, self.complementarity = WIDENING * self.widening, INFINITY
        self.stalled |= self.widening > MOST_WIDENING
        copy(self.problem.coef, self.coef)
        copy(self.problem.residual, self.residual)
        return 0

    cdef int step(self) except -1 nogil:
        cdef Py_ssize_t n = self.loss.size
        cdef Lengths lengths
        cdef double share, before, least
        if self.complementarity == INFINITY:
            self.start()
        before = self.complementarity
        self.update_curvature()
        fill(self.above_aim, 0)
        fill(self.below_aim, 0)
        self.find_step(&lengths)
        share = min(self.complementarity_at(lengths) / before, 1.0)
        least = min(LEAST_AIM * self.target * self.problem.value, before)
        self.aim_at(max(share * share * share * before, least) / self.barrier_mass)
        self.find_step(&lengths)
        self.complementarity = self.complementarity_at(lengths)
        axpy(n, lengths.primal, &self.above_aim[0], &self.above[0])
        axpy(n, lengths.primal, &self.below_aim[0], &self.below[0])
        axpy(n, lengths.dual, &self.dual[0], &self.point[0])
        self.newton_steps += 1
        self.n_jammed = 0 if max(lengths.primal, lengths.dual) > JAMMED else self.n_jammed + 1
        self.offer_points()
        if self.complementarity < 0.9 * before:
            self.idle_steps = 0
        if self.n_jammed > 1 or not self.complementarity < INFINITY:
            self.restart()
        return self.spend(ROW_WORK * n)
