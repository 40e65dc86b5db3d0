"""Proximal quasi-Newton steps under a metric that is kept from step to step and level to level.

Problem: minimise f(r) + alpha * P(b), with r = y - A b and f smooth, or smoothed by the subclass.

Update: with u the gradient of f at r, minimise the model -u'A d + d'H d / 2 + alpha * P(b + d),
where H = A'DA. The subclass chooses a base for D, and searches along d. Between two bases, BFGS
corrections (Nocedal and Wright, 2006, "Numerical Optimization") change H and its factor in place.

Certificate: u - D A d satisfies the penalty's optimality condition exactly, because the model is
minimised exactly. As a dual point it is therefore accurate several steps before u is. For that,
the corrections are kept as changes to D, on the rows, and not only to H.

Stop: on the problem's gap.

Names: `coef` is b, `dual` is u, `correlation` is A'u, `direction` is d, `move` is A d, and
`weighed` is D A d.
"""

from libc.math cimport INFINITY, sqrt

from ..blas cimport axpy, copy, damped_cholesky, inner, norm, project, triangular_solve
from ..problem cimport Problem

import numpy as np

from ..losses.radial import SquaredLoss

# These change only the speed.
# The most corrections to one base, and the most entries that they may take.
cdef Py_ssize_t MEMORY = 16
cdef Py_ssize_t MEMORY_ENTRIES = 2_000_000
# A correction may lower the curvature along its step to this share (Powell's damping).
cdef double LEAST_CURVATURE = 0.1
# A model that takes an iterative solver is solved until its gap is this share of the root of the
# last relative promise: a gap is linear in the errors, and a promise quadratic. Once the promise
# is near the target, the gap must be a share of that, for the certificate.
cdef double PROMISE_SHARE = 0.3
cdef double NEAR_TARGET = 4
cdef double TARGET_SHARE = 0.3
# Both are tightened by this factor when they give no step, and every few steps without progress.
cdef double TIGHTENING = 0.1
cdef Py_ssize_t MAX_MODEL_ITERATIONS = 100
# The ridge that lets a singular metric be factored.
cdef double RIDGE = 1e-12


cdef class QuasiNewton(Solver):
    def __init__(self, Solver model_solver, bint pivots=True):
        self.model_solver, self.pivots = model_solver, pivots

    cdef int attach(self, Problem problem) except -1:
        """The subclass creates the quadratic."""
        cdef Py_ssize_t size = problem.loss.size
        cdef double[:, ::1] by_feature = np.empty((6, problem.n_features))
        cdef double[:, ::1] by_row = np.empty((7, size))
        Solver.attach(self, problem)
        self.coef, self.correlation, self.goal = by_feature[0], by_feature[1], by_feature[2]
        self.direction, self.previous_correlation = by_feature[3], by_feature[4]
        self.by_feature = by_feature[5]
        self.residual, self.dual, self.move = by_row[0], by_row[1], by_row[2]
        self.weighed, self.trial_residual, self.previous_dual = by_row[3], by_row[4], by_row[5]
        self.by_row = by_row[6]
        self.terms = np.empty((2 * max(min(MEMORY, MEMORY_ENTRIES // size), 2), size))
        self.quadratic, self.n_terms = None, 0
        return self.resume()

    cdef int resume(self) except -1:
        Solver.attach(self, self.problem)
        copy(self.problem.coef, self.coef)
        copy(self.problem.residual, self.residual)
        self.promise = self.problem.gap() * self.problem.value
        return 0

    cdef void base_times(self, double[::1] x) noexcept nogil:
        """The identity, unless the subclass knows better."""

    cdef void take_new_base(self) noexcept nogil:
        self.n_terms = 0
        self.quadratic.forget()

    cdef bint is_memory_full(self) noexcept nogil:
        return self.n_terms == self.terms.shape[0]

    cdef int find_direction(self) except -1 nogil:
        cdef Py_ssize_t i, j, k, size = self.move.shape[0]
        cdef double work
        if self.quadratic is not None and self.pivots and self.problem.penalty.separable:
            work = self.quadratic.work
            self.quadratic.set_penalty(self.problem.penalty, self.problem.alpha)
            self.quadratic.minimise(self.coef, self.correlation)
            copy(self.quadratic.coef, self.goal)
            self.spend(self.quadratic.work - work)
        elif self.quadratic is not None:
            with gil:
                self.minimise_on_root()
        for j in range(self.coef.shape[0]):
            self.direction[j] = self.goal[j] - self.coef[j]
        self.promise = inner(self.correlation, self.direction) + self.problem.alpha * (
            self.problem.penalty.value(self.coef) - self.problem.penalty.value(self.goal)
        )
        # From the goal's own residual, so that rounding errors do not build up over the steps.
        for i in range(size):
            self.move[i] = self.residual[i] - self.problem.response[i]
        self.problem.add_product(self.goal, 1, self.move)
        copy(self.move, self.weighed)
        self.base_times(self.weighed)
        for k in range(self.n_terms):
            axpy(
                size, (-1 if k % 2 else 1) * inner(self.terms[k], self.move), &self.terms[k, 0],
                &self.weighed[0],
            )
        return self.spend(self.problem.product_work + size * (2.0 * self.n_terms + 10))

    cdef int minimise_on_root(self) except -1:
        """With H = R'R, the model is least squares on the columns of R."""
        cdef Py_ssize_t i, j, m = self.problem.n_features
        cdef double[::1] factor = np.array(self.quadratic.gram).ravel(), norms = np.empty(m)
        cdef double[::1] residual = np.array(self.correlation)
        lines = np.zeros((m, m))
        cdef double[:, ::1] columns = lines
        # SquaredLoss divides by its number of rows.
        cdef double gain = sqrt(m)
        with nogil:
            damped_cholesky(factor, m, RIDGE)
            triangular_solve(&factor[0], m, m, True, &residual[0])
            for j in range(m):
                residual[j] *= gain
                for i in range(j + 1):
                    columns[j, i] = gain * factor[i * m + j]
                norms[j] = norm(columns[j])
            self.spend(m * (m / 25.0 + 5) * m)
        return self.minimise_least_squares(lines, norms, residual)

    cdef int minimise_least_squares(self, columns, norms, double[::1] residual) except -1:
        cdef Problem problem = self.problem
        cdef Problem model = Problem(
            SquaredLoss(residual.shape[0]), problem.penalty, problem.alpha, residual, norms, 0.0,
            columns,
        )
        cdef double work = self.model_solver.work, target, before
        cdef Py_ssize_t last_iter = self.model_solver.n_iter + MAX_MODEL_ITERATIONS
        with nogil:
            # This turns the residual into the model's response.
            model.add_product(self.coef, 1, residual)
            # In this unit, the model's gap is about the relative error of its correlations.
            model.unit = max(problem.alpha * problem.penalty.value(self.coef), 1e-3 * problem.value)
            model.offer_with_gradient(self.coef)
            before = model.value
            target = TARGET_SHARE * self.target
            if self.promise > NEAR_TARGET * self.target * problem.value:
                target = PROMISE_SHARE * sqrt(self.promise / problem.value)
        self.model_solver.attach(model)
        with nogil:
            # The model's gap can be far below the problem's, so always ask for some progress.
            target = min(target, 0.3 * model.gap()) * TIGHTENING ** (self.idle_steps // 4)
            self.model_solver.run(max(target, 1e-15), last_iter, INFINITY)
            # A better bound alone can meet the target, and that gives no step.
            while model.value >= before and target > TARGET_SHARE * min(self.target, 1e-6):
                target *= TIGHTENING
                self.model_solver.run(max(target, 1e-15), last_iter, INFINITY)
            copy(model.coef, self.goal)
        return self.spend(self.model_solver.work - work)

    cdef int offer_predicted_dual(self) except -1 nogil:
        cdef Py_ssize_t i
        for i in range(self.dual.shape[0]):
            self.by_row[i] = self.dual[i] - self.weighed[i]
        self.problem.offer_dual(self.by_row)
        return self.spend(self.problem.product_work + 50.0 * self.dual.shape[0])

    cdef void try_length(self, double length) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.residual.shape[0]):
            self.trial_residual[i] = self.residual[i] - length * self.move[i]

    cdef void advance(self, double length) noexcept nogil:
        if length == 1:
            copy(self.goal, self.coef)
        else:
            axpy(self.coef.shape[0], length, &self.direction[0], &self.coef[0])
        copy(self.trial_residual, self.residual)
        copy(self.dual, self.previous_dual)
        copy(self.correlation, self.previous_correlation)

    cdef int learn(self, double length) except -1 nogil:
        """D gains y y' / d'A'y and loses w w' / d'A'w, for w = D A d and y the fall in u."""
        cdef Py_ssize_t i, j, m = self.coef.shape[0]
        cdef double expected, found, share = 1, gain, loss, work = self.quadratic.work
        cdef double[::1] fall = self.previous_correlation
        if self.is_memory_full():
            return 0
        project(self.quadratic.gram, self.direction, self.by_feature)
        for j in range(m):
            fall[j] = (fall[j] - self.correlation[j]) / length
        expected, found = inner(self.by_feature, self.direction), inner(fall, self.direction)
        if not 0 < expected < INFINITY:
            return 0
        if found < LEAST_CURVATURE * expected:
            share = (1 - LEAST_CURVATURE) * expected / (expected - found)
        gain, loss = 1 / sqrt(share * found + (1 - share) * expected), 1 / sqrt(expected)
        for j in range(m):
            fall[j] = gain * (share * fall[j] + (1 - share) * self.by_feature[j])
            self.by_feature[j] *= loss
        for i in range(self.dual.shape[0]):
            self.terms[self.n_terms, i] = gain * (
                share / length * (self.previous_dual[i] - self.dual[i])
                + (1 - share) * self.weighed[i]
            )
            self.terms[self.n_terms + 1, i] = loss * self.weighed[i]
        self.n_terms += 2
        self.quadratic.add_outer_product(1, fall)
        self.quadratic.add_outer_product(-1, self.by_feature)
        return self.spend(self.quadratic.work - work + m * m + 5.0 * self.dual.shape[0])
