"""Newton's model with the dummies of a large factor eliminated (see `fixed_effects`).

Problem: minimise -u'A d + d'A'DA d / 2 + alpha * P(b + d), for a diagonal D.

Update: given the move x of the other columns and of the intercept, each coefficient of the block
has a model of its own, which soft thresholding minimises. What is left is convex and piecewise
quadratic in x. Its matrix is the Schur complement on those of the block's coefficients that are
not held at 0. The subsolver minimises that piece with the other columns' penalty, which gives a
direction p, and a line search follows p across the pieces.

Stop: when a whole step stays on its piece. Without a penalty on the block there is only one.

Names: `step_in_x` is p.
"""

from libc.math cimport INFINITY, copysign, fabs

from ...blas cimport axpy, copy, fill, inner, project, scaled_copy
from ...fixed_effects cimport find_block, may_have_block, unpenalised
from ...losses.loss cimport Coordinate
from ...penalties.penalty cimport reach
from .quadratic cimport Quadratic
from .subsolver cimport Subsolver

import numpy as np

# These change only the speed, since every caller checks the result against its own problem.
# The most pieces that one model visits, and the most points that a line search tries.
cdef int MAX_ROUNDS = 50
cdef int MAX_TRIALS = 60
# The derivative at the end of a line search, over that at its start.
cdef double LINE_TOLERANCE = 1e-3
# The relative error of a coupled penalty's subgradient, over the target of the gap.
cdef double ERROR_SHARE = 0.3


cdef class EliminatingNewton(QuasiNewton):
    cdef bint has_intercept(self, Problem problem) except -1:
        return True

    cdef object block_of(self, Problem problem):
        """A relay asks before every solve of a path, so the answer is kept."""
        if not may_have_block(problem.columns):
            return None
        coupled = None if problem.penalty.separable else problem.penalty
        if problem.columns is not self.searched_columns or coupled is not self.searched_penalty:
            allowed = None if coupled is None else unpenalised(coupled)
            self.found = find_block(problem.columns, self.has_intercept(problem), allowed)
            self.searched_columns, self.searched_penalty = problem.columns, coupled
        return self.found

    cdef int attach(self, Problem problem) except -1:
        self.elimination, self.penalty, self.scale = None, None, 1
        return QuasiNewton.attach(self, problem)

    cdef int allocate_metric(self, sqrt_weight) except -1:
        if (block := self.block_of(self.problem)) is None:
            return QuasiNewton.allocate_metric(self, sqrt_weight)
        cdef bint centred = self.has_intercept(self.problem)
        self.elimination = Elimination(self.problem.columns, block, centred)
        cdef Py_ssize_t k = len(block), r = self.problem.n_features - k
        self.by_rows, self.subsolver = self.elimination.by_rows, Subsolver(Quadratic(r, r))
        self.terms, self.previous_dual = np.empty((0, self.problem.loss.size)), np.empty(0)
        self.threshold, self.ridge, self.required_sign, self.pull = np.empty((4, k))
        self.along, self.block_move, self.inverse_pivot, self.sign = np.zeros((4, k))
        self.rest_coef, self.rest_descent, self.rest_move = np.empty((3, r))
        self.x, self.step_in_x, self.descent = np.empty((3, r + 1))
        self.gradient = np.empty(k + r)
        return self.take_penalty()

    cdef int resume(self) except -1:
        if self.elimination is not None and self.problem.penalty is not self.penalty:
            if not np.array_equal(self.block_of(self.problem), self.elimination.block):
                return self.attach(self.problem)
            self.take_penalty()
        return QuasiNewton.resume(self)

    cdef int take_penalty(self) except -1:
        self.penalty, self.rest_penalty = self.problem.penalty, None
        if self.rest_coef.shape[0]:
            self.rest_penalty = self.penalty.restrict(self.elimination.rest)
        return 0

    cdef void take_new_base(self) noexcept nogil:
        QuasiNewton.take_new_base(self)
        if self.elimination is not None:
            self.elimination.reset()
            self.is_assembled = False

    cdef Py_ssize_t respond(self, double length) noexcept nogil:
        """Set the block's best move at x + length * p. Count the signs that have changed."""
        cdef Py_ssize_t g, n_changed = 0
        cdef double start, pull, total, sign
        for g in range(self.pull.shape[0]):
            start = self.coef[self.elimination.block[g]]
            pull = self.pull[g] - length * self.along[g]
            total, sign = pull + self.elimination.diagonal[g] * start, 0
            if not (self.threshold[g] or self.required_sign[g]):
                sign = 1
            elif reach(total, self.required_sign[g]) > self.threshold[g]:
                sign = copysign(1, total)
            n_changed += sign != self.sign[g]
            self.sign[g], self.inverse_pivot[g], self.block_move[g] = sign, 0, -start
            if sign:
                self.inverse_pivot[g] = 1 / (self.elimination.diagonal[g] + self.ridge[g])
                self.block_move[g] = self.inverse_pivot[g] * (
                    pull - sign * self.threshold[g] - self.ridge[g] * start
                )
        self.elimination.work += 15.0 * self.pull.shape[0]
        return n_changed

    cdef double search_block(self, double first_derivative, double first_term) noexcept nogil:
        """Return how far to go along p. The block has responded to the length 1, and then to this.

        The derivative is piecewise linear, and at 0 the block's move adds `first_term` to it.
        Newton's method finds its root, kept inside a bracket by bisection.
        """
        cdef Py_ssize_t g
        cdef double low = 0, high = 1, length = 1, derivative, slope
        cdef int _
        project(self.elimination.base, self.step_in_x, self.descent)
        cdef double curvature = inner(self.descent, self.step_in_x)
        for _ in range(MAX_TRIALS):
            derivative = first_derivative + length * curvature
            derivative += inner(self.along, self.block_move) - first_term
            if fabs(derivative) <= -LINE_TOLERANCE * first_derivative:
                break
            low, high = (length, high) if derivative < 0 else (low, length)
            if low == high:
                break
            slope = curvature
            for g in range(self.along.shape[0]):
                slope -= self.along[g] * self.along[g] * self.inverse_pivot[g]
            length -= derivative / slope
            if not low < length < high:
                length = (low + high) / 2
            self.respond(length)
        return length

    cdef int start_model(self) except -1 nogil:
        """Divide the model by `scale`, so that its matrix is that of the sums."""
        cdef Py_ssize_t g, i, j
        cdef double alpha = self.problem.alpha / self.scale
        cdef Coordinate own = Coordinate(0, 0, 0)
        scaled_copy(self.coef.shape[0], 1 / self.scale, &self.correlation[0], &self.gradient[0])
        for g in range(self.pull.shape[0]):
            j = self.elimination.block[g]
            if self.penalty.separable:
                own = self.penalty.coordinate(j)
            self.threshold[g], self.ridge[g] = alpha * own.threshold, alpha * own.ridge
            self.required_sign[g], self.pull[g] = own.required_sign, self.gradient[j]
        for i in range(self.rest_coef.shape[0]):
            self.rest_coef[i] = self.coef[self.elimination.rest[i]]
        fill(self.x, 0)
        fill(self.along, 0)
        self.respond(0)
        return 0

    cdef double minimise_piece(self) except? -1 nogil:
        """Set p and C p, and return the derivative along p with the penalty's chord."""
        cdef Py_ssize_t i
        cdef double alpha = self.problem.alpha / self.scale, penalty_change = 0
        if self.elimination.eliminate(self.inverse_pivot) or not self.is_assembled:
            self.elimination.assemble(self.subsolver.gram)
            self.subsolver.forget()
            self.is_assembled = True
        self.elimination.reduce_gradient(
            self.gradient, self.x, self.block_move, self.descent, self.rest_descent
        )
        if self.rest_penalty is not None:
            self.subsolver.minimise(
                self.rest_penalty, alpha, self.rest_coef, self.rest_descent, INFINITY,
                ERROR_SHARE * self.target / (1 + 10 * self.idle_steps), INFINITY,
            )
            penalty_change = self.rest_penalty.value(self.subsolver.coef)
            penalty_change -= self.rest_penalty.value(self.rest_coef)
        for i in range(self.rest_coef.shape[0]):
            self.rest_move[i] = self.subsolver.coef[i] - self.rest_coef[i]
        self.elimination.expand_move(self.rest_move, self.descent, self.step_in_x)
        self.elimination.cross_times(self.step_in_x, self.along)
        return alpha * penalty_change - inner(self.descent, self.step_in_x)

    cdef int minimise_on_gram(self) except -1 nogil:
        if self.elimination is None:
            return QuasiNewton.minimise_on_gram(self)
        cdef Py_ssize_t g, i, j, r = self.rest_coef.shape[0]
        cdef double length, derivative, first_term
        cdef bint stays
        cdef int _
        self.start_model()
        for _ in range(MAX_ROUNDS):
            derivative = self.minimise_piece()
            first_term = inner(self.along, self.block_move)
            stays = not self.respond(1) or not derivative < 0
            length = 1.0 if stays else self.search_block(derivative, first_term)
            axpy(r + 1, length, &self.step_in_x[0], &self.x[0])
            axpy(self.pull.shape[0], -length, &self.along[0], &self.pull[0])
            for i in range(r):
                self.rest_coef[i] += length * self.rest_move[i]
            if length == 1:
                copy(self.subsolver.coef, self.rest_coef)
            self.spend(self.elimination.work + self.subsolver.take_work())
            self.elimination.work = 0
            if stays:
                break
        for i in range(r):
            self.goal[self.elimination.rest[i]] = self.rest_coef[i]
        for g in range(self.pull.shape[0]):
            j = self.elimination.block[g]
            self.goal[j] = self.coef[j] + self.block_move[g]
        return 0
