"""Proximal Newton steps that also carry out the majorisation of a folded concave penalty.

Problem: find a stationary point of f(y - A b) + alpha * P(b), for a smooth loss f and a penalty P,
such as SCAD, that is given by its `Tangent`.

Update: majorisation-minimisation solves the weighted L1 problem of the tangent, moves the tangent
to the solution, and repeats. Near that solution, the minimiser of Newton's model is close to it.
So the tangent is moved to the model's minimiser, and the same model is minimised again, which needs
no pass over the rows. If the line search then refuses the full step, the tangent is moved to the
iterate and stays there for the rest of the solve.

Large coefficients have no penalty. If they separate the classes, the infimum is 0, and Newton's
method would take some thirty steps to approach it. They are scaled up instead. If they separate
only some rows, as the dummy of a rare category can, the steps in that direction are extended.

Stop: on the duality gap under the latest tangent. The caller must check that this tangent touches
the penalty at the result.
"""

cimport cython
from libc.math cimport INFINITY, log

from ...blas cimport axpy, copy, fill, inner
from ...penalties.tangent cimport Tangent
from ...problem cimport Problem
from .proximal_newton cimport ProximalNewton

# These change the answer if there are several stationary points.
# A model's minimiser stands in for the true one while the step's d'Hd is below this share of the
# objective.
cdef double TRUSTED = 3e-3
# Coefficients that separate the classes are multiplied by at most this factor. If they need more,
# some row is still close to the boundary, and Newton's steps go on.
cdef double MOST_SCALING = 50

# These change only the speed.
# The most moves of the tangent in one step, and the most steps of a solve that may move it.
cdef int MAX_MOVES = 30, MAX_MOVING_STEPS = 50
# A step is extended if it predicts a relative decrease below SETTLED, and yet the slope at its end
# is above FLAT_TAIL times that at its start. On an exponential tail that ratio is 1 / e.
cdef double SETTLED = 3e-4, FLAT_TAIL = 0.3
# The tangent moves until its weights change by less than this share of the target.
cdef double LEAST_CHANGE = 0.1


@cython.final
cdef class ReweightedNewton(ProximalNewton):
    cdef Tangent tangent
    # The steps of this solve that may still move the tangent, and whether the latest has done so.
    cdef int moving_steps_left
    cdef bint has_moved

    cdef bint accepts(self, Problem problem):
        return ProximalNewton.accepts(self, problem) and isinstance(problem.penalty, Tangent)

    cdef str name(self):
        return "ProximalNewton"

    cdef int resume(self) except -1:
        self.tangent, self.moving_steps_left = self.problem.penalty, MAX_MOVING_STEPS * self.is_auto
        # The last solve may have ended far away, where separable rows have no curvature.
        self.due_work = 0
        return ProximalNewton.resume(self)

    cdef int step(self) except -1 nogil:
        self.has_moved = False
        return 0 if self.gains_by_scaling() and self.scale_up() else ProximalNewton.step(self)

    cdef int minimise_on_gram(self) except -1 nogil:
        cdef int _
        ProximalNewton.minimise_on_gram(self)
        for _ in range(MAX_MOVES if self.tangent.is_moving and self.moving_steps_left else 0):
            if not (
                self.tangent.change_at(self.goal) > LEAST_CHANGE * self.target
                and self.subsolver.active_set.step_squares(self.coef, self.correlation)
                < TRUSTED * self.problem.value
            ):
                break
            self.tangent.move_to(self.goal)
            self.subsolver.active_set.set_penalty(self.tangent, self.problem.alpha)
            self.subsolver.active_set.minimise_again(self.coef, self.correlation)
            copy(self.subsolver.coef, self.goal)
            self.has_moved = True
        if self.has_moved:
            self.moving_steps_left -= 1
            self.restart_from_iterate()
        return self.spend(self.subsolver.take_work())

    cdef double take_step(self) except? -1 nogil:
        cdef double length = ProximalNewton.take_step(self)
        if self.has_moved and length < 1:
            self.tangent.move_to(self.coef)
            self.loss, self.moving_steps_left = self.trial_loss, 0
            self.restart_from_iterate()
        elif length == 1 and not self.n_terms and (
            inner(self.dual, self.move) - self.penalty_change > FLAT_TAIL * self.predicted_decrease
        ):
            self.extend_step()
        return length

    cdef int extend_step(self) except -1 nogil:
        """Go on along a full step, until what is left of an exponential tail is below the target.

        Where some rows can be separated, their loss falls like exp(-t) along the step, and Newton's
        method advances t by only 1.
        """
        cdef double best = self.problem.value, value
        cdef double length = log(self.predicted_decrease / (self.target * best))
        if self.predicted_decrease > SETTLED * best:
            return 0
        while length > 1:
            copy(self.coef, self.goal)
            axpy(self.goal.shape[0], length, &self.direction[0], &self.goal[0])
            self.try_length(length)
            value = self.problem.objective(self.goal, self.trial_residual)
            if value < best:
                self.problem.offer_evaluated(self.goal, self.trial_residual, value)
                copy(self.goal, self.coef)
                copy(self.trial_residual, self.residual)
                self.trial_loss, self.due_work = self.measure_trial(), 0
                copy(self.trial_dual, self.dual)
                break
            length /= 2
        return 0

    cdef int restart_from_iterate(self) except -1 nogil:
        """The tangent has moved, so the problem's best value and bound are void."""
        cdef double value = self.loss + self.problem.alpha * self.tangent.value(self.coef)
        self.problem.value, self.problem.bound = INFINITY, -INFINITY
        self.problem.offer_evaluated(self.coef, self.residual, value)
        self.idle_steps, self.reference_gap = 0, 1
        return 0

    cdef bint gains_by_scaling(self) noexcept nogil:
        """Whether the loss of every row would fall if all coefficients were scaled up."""
        cdef Py_ssize_t i, k, n = self.problem.loss.n_samples
        cdef double slope
        for i in range(n):
            slope = 0
            for k in range(self.problem.loss.n_outputs):
                slope += self.dual[k * n + i] * self.residual[k * n + i]
            if slope > 0:
                return False
        return self.tangent.is_moving and self.problem.response_squares == 0

    cdef bint scale_up(self) except -1 nogil:
        """Keep only the unpenalised coefficients, times the least factor that leaves no loss.

        Returns whether there is such a factor.
        """
        cdef Py_ssize_t j
        cdef double low = 1, high = MOST_SCALING, middle
        for j in range(self.coef.shape[0]):
            self.direction[j] = self.coef[j] if self.tangent.weights[j] == 0 else 0.0
        fill(self.move, 0)
        self.problem.add_product(self.direction, -1, self.move)
        self.spend(self.problem.product_work)
        if not self.has_no_loss(high):
            return False
        while high > 1.01 * low:
            middle = (low + high) / 2
            if self.has_no_loss(middle):
                high = middle
            else:
                low = middle
        for j in range(self.coef.shape[0]):
            self.coef[j] = high * self.direction[j]
        self.has_no_loss(high)
        copy(self.trial_residual, self.residual)
        self.measure()
        self.tangent.move_to(self.coef)
        self.restart_from_iterate()
        return True

    cdef bint has_no_loss(self, double factor) except -1 nogil:
        """Whether the loss at the residual factor * `move` is lost in rounding."""
        fill(self.trial_residual, 0)
        axpy(self.move.shape[0], factor, &self.move[0], &self.trial_residual[0])
        cdef double loss = self.problem.loss.value(self.trial_residual)
        return loss < self.problem.precision * self.problem.null_value
