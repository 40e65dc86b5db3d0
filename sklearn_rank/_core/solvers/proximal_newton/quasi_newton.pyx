"""Proximal quasi-Newton steps under a metric that is kept from step to step and alpha to alpha.

Problem: minimise f(r) + alpha * P(b), with r = y - A b and f smooth, or smoothed by the subclass.

Update: with u the gradient of f at r, minimise the model -u'A d + d'H d / 2 + alpha * P(b + d),
where H = A'DA. The subclass chooses a first D, the base, and searches along d. Between two bases,
BFGS corrections (Nocedal and Wright, 2006, "Numerical Optimization") change H and its factor in
place.

Certificate: u - D A d satisfies the penalty's optimality condition exactly, because the model is
minimised exactly. As a dual point it is therefore accurate several steps before u is. For that,
the corrections are kept as changes to D, on the rows, and not only to H.

Stop: on the duality gap.

Names: `coef` is b, `goal` is b + d, `dual` is u, `correlation` is A'u, `direction` is d,
`move` is A d, and `gradient_change` is D A d.
"""

from libc.math cimport INFINITY, sqrt

from ...blas cimport axpy, copy, damped_cholesky, inner, norm, project, triangular_solve
from ...problem cimport Problem
from ..line_search cimport LineSearching
from .quadratic cimport Quadratic

import numpy as np

from ...losses.radial import SquaredLoss
from ..least_squares import LEAST_SQUARES_SOLVERS
from ..solver import Relay

# These change only the speed.
# The most BFGS corrections to one base. They save time on tables with hundreds of dummies.
cdef Py_ssize_t MEMORY = 16
# The corrections take at most twice MEMORY_ENTRIES entries. If that allows fewer than LEAST_MEMORY,
# there are so many rows that the base does well enough alone.
cdef Py_ssize_t LEAST_MEMORY = 3
cdef Py_ssize_t MEMORY_ENTRIES = 2_000_000
# A correction may lower the curvature along its step to this share (Powell's damping).
cdef double LEAST_CURVATURE = 0.1
# The derivative at the end of a step, over that at its start.
cdef double LINE_TOLERANCE = 0.5
# An iterative solver solves a model to a gap of MODEL_SHARE * sqrt(last relative decrease): a gap
# is linear in the errors, and a decrease quadratic. Once that decrease is within NEAR_TARGET times
# the target, the certificate needs a gap of MODEL_SHARE * target.
cdef double MODEL_SHARE = 0.3
cdef double NEAR_TARGET = 4
# An exact Newton step adds next to nothing to its model's gap, which can then be larger.
cdef double LAST_MODEL_SHARE = 0.8
# The factor on a model's gap when it gave no step, and after every few steps without progress.
cdef double TIGHTENING = 0.1
cdef Py_ssize_t MAX_MODEL_ITERATIONS = 100
# After SPLITTING_PATIENCE steps without progress, as on nearly dependent columns, the models of a
# penalty that is not separable go to the model solver.
cdef int SPLITTING_PATIENCE = 8
# The ridge that lets a singular metric be factored.
cdef double RIDGE = 1e-12


cdef class QuasiNewton(LineSearching):
    def __init__(self, str solver_name="auto"):
        self.solver_name, self.is_auto = solver_name, solver_name == "auto"

    cdef int attach(self, Problem problem) except -1:
        cdef Py_ssize_t size = problem.loss.size
        cdef double[:, ::1] by_feature = np.empty((6, problem.n_features))
        cdef double[:, ::1] by_row = np.empty((4, size))
        Solver.attach(self, problem)
        self.coef, self.correlation, self.goal = by_feature[0], by_feature[1], by_feature[2]
        self.direction, self.previous_correlation = by_feature[3], by_feature[4]
        self.by_feature = by_feature[5]
        self.residual, self.dual, self.move = by_row[0], by_row[1], by_row[2]
        self.gradient_change = by_row[3]
        # To save memory on tall data, borrow the problem's scratch vectors. Each offer overwrites
        # them.
        self.trial_residual = problem.trial_residual
        self.trial_dual = self.by_row = problem.trial_dual
        n_pairs = min(MEMORY, MEMORY_ENTRIES // size)
        n_pairs *= n_pairs >= LEAST_MEMORY
        self.terms = np.empty((2 * n_pairs, size))
        self.previous_dual = np.empty(size if n_pairs else 0)
        self.subsolver, self.by_rows, self.n_terms = None, None, 0
        return self.resume()

    cdef int allocate_metric(self, sqrt_weight) except -1:
        # With a ridge the support can outnumber the rows, so the factor has room for all features.
        self.subsolver = Subsolver(Quadratic(self.problem.n_features, self.problem.n_features))
        if sqrt_weight is not None:
            self.by_rows = RowGram(self.problem.columns, sqrt_weight)

    cdef int resume(self) except -1:
        Solver.attach(self, self.problem)
        copy(self.problem.coef, self.coef)
        copy(self.problem.residual, self.residual)
        self.predicted_decrease = self.problem.gap() * self.problem.value
        return 0

    cdef void base_times(self, double[::1] x) noexcept nogil:
        """The identity, unless the subclass knows better."""

    cdef double measure_trial(self) except? -1 nogil:
        raise NotImplementedError

    cdef int list_used(self, list names) except -1:
        Solver.list_used(self, names)
        return 0 if self.model_solver is None else self.model_solver.list_used(names)

    cdef void take_new_base(self) noexcept nogil:
        self.n_terms = 0
        self.subsolver.forget()

    cdef bint is_memory_full(self) noexcept nogil:
        return self.n_terms == self.terms.shape[0]

    cdef int find_direction(self) except -1 nogil:
        cdef Py_ssize_t i, j, k, size = self.move.shape[0]
        if self.subsolver is not None:
            self.minimise_on_gram()
        for j in range(self.coef.shape[0]):
            self.direction[j] = self.goal[j] - self.coef[j]
        self.penalty_change = self.problem.alpha * (
            self.problem.penalty.value(self.goal) - self.problem.penalty.value(self.coef)
        )
        self.predicted_decrease = inner(self.correlation, self.direction) - self.penalty_change
        # From the goal's own residual, so that rounding errors do not build up over the steps.
        for i in range(size):
            self.move[i] = self.residual[i] - self.problem.response[i]
        self.problem.add_product(self.goal, 1, self.move)
        copy(self.move, self.gradient_change)
        self.base_times(self.gradient_change)
        for k in range(self.n_terms):
            axpy(
                size, (-1 if k % 2 else 1) * inner(self.terms[k], self.move), &self.terms[k, 0],
                &self.gradient_change[0],
            )
        return self.spend(self.problem.product_work + size * (2.0 * self.n_terms + 10))

    cdef int minimise_on_gram(self) except -1 nogil:
        cdef bint is_stuck = self.idle_steps >= SPLITTING_PATIENCE
        if not self.is_auto or (is_stuck and not self.problem.penalty.separable):
            with gil:
                return self.minimise_on_cholesky()
        self.subsolver.minimise(
            self.problem.penalty, self.problem.alpha, self.coef, self.correlation,
            NEAR_TARGET * self.target * self.problem.value,
            MODEL_SHARE * self.target * TIGHTENING ** (self.idle_steps // 4), INFINITY,
        )
        copy(self.subsolver.coef, self.goal)
        return self.spend(self.subsolver.take_work())

    cdef int minimise_on_cholesky(self) except -1:
        """With H = R'R, the model is least squares on the columns of R."""
        cdef Py_ssize_t i, j, m = self.problem.n_features
        cdef double[::1] factor = np.array(self.subsolver.gram).ravel(), norms = np.empty(m)
        cdef double[::1] residual = np.array(self.correlation)
        Xt = np.zeros((m, m))
        cdef double[:, ::1] columns = Xt
        # SquaredLoss divides by its number of rows.
        cdef double scale = sqrt(m)
        with nogil:
            damped_cholesky(factor, m, RIDGE)
            triangular_solve(&factor[0], m, m, True, &residual[0])
            for j in range(m):
                residual[j] *= scale
                for i in range(j + 1):
                    columns[j, i] = scale * factor[i * m + j]
                norms[j] = norm(columns[j])
            self.spend(m * (m / 25.0 + 5) * m)
        return self.minimise_least_squares(Xt, norms, residual, 0, INFINITY)

    cdef int minimise_least_squares(
        self, columns, norms, double[::1] residual, double certifiable, double allowance
    ) except -1:
        cdef Problem problem = self.problem
        cdef Problem model = Problem(
            SquaredLoss(residual.shape[0]), problem.penalty, problem.alpha, residual, norms, 0.0,
            columns,
        )
        if self.model_solver is None:
            self.model_solver = Relay([make() for make in LEAST_SQUARES_SOLVERS[self.solver_name]])
        cdef double work = self.model_solver.work, target, before
        cdef Py_ssize_t last_iter = self.model_solver.n_iter + MAX_MODEL_ITERATIONS
        with nogil:
            # This turns the residual into the model's response. The model has kept a copy of it.
            model.add_product(self.coef, 1, residual)
            # In this unit, the model's gap is about the relative error of its correlations.
            model.unit = max(problem.alpha * problem.penalty.value(self.coef), 1e-3 * problem.value)
            before = model.objective(self.coef, model.residual)
            model.offer_evaluated(self.coef, model.residual, before)
            model.loss.gradient(model.residual, model.trial_dual)
            model.offer_dual(model.trial_dual)
            target = MODEL_SHARE * self.target
            if self.predicted_decrease > NEAR_TARGET * self.target * problem.value:
                target = MODEL_SHARE * sqrt(self.predicted_decrease / problem.value)
        self.model_solver.attach(model)
        with nogil:
            # The model's gap can be far below the problem's, so always ask for some progress.
            target = min(target, 0.3 * model.gap()) * TIGHTENING ** (self.idle_steps // 4)
            self.model_solver.run(max(target, 1e-15), last_iter, work + allowance)
            # A better bound alone can meet the target, and that gives no step.
            while model.value >= before and target > MODEL_SHARE * min(self.target, 1e-6):
                target *= TIGHTENING
                self.model_solver.run(max(target, 1e-15), last_iter, work + allowance)
            if 2 * (before - model.value) < certifiable:
                target = LAST_MODEL_SHARE * self.target * problem.value / model.unit
                self.model_solver.run(max(target, 1e-15), last_iter, work + allowance)
            copy(model.coef, self.goal)
        return self.spend(self.model_solver.work - work)

    cdef int offer_predicted_dual(self) except -1 nogil:
        cdef Py_ssize_t i
        for i in range(self.dual.shape[0]):
            self.by_row[i] = self.dual[i] - self.gradient_change[i]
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
        if self.previous_dual.shape[0]:
            copy(self.dual, self.previous_dual)
        copy(self.correlation, self.previous_correlation)

    cdef double derivative_at(self, double length) except? -1 nogil:
        """The penalty is convex, so its chord to the goal serves for its part of the derivative."""
        self.try_length(length)
        self.trial_loss = self.measure_trial()
        # Only the goal is offered: part of the way, features that leave are not yet 0.
        if length == 1:
            self.problem.offer_evaluated(
                self.goal, self.trial_residual,
                self.trial_loss + self.problem.alpha * self.problem.penalty.value(self.goal),
            )
        return self.penalty_change - inner(self.trial_dual, self.move)

    cdef double take_step(self) except? -1 nogil:
        cdef double length = 1
        if self.predicted_decrease > 0:
            length = self.search_line(-self.predicted_decrease, LINE_TOLERANCE, 1)
        else:
            # The decrease is below machine precision, so the goal is as good as the iterate.
            self.derivative_at(1)
        self.advance(length)
        copy(self.trial_dual, self.dual)
        return length

    cdef int add_bfgs_correction(self, double length) except -1 nogil:
        """D gains y y' / d'A'y and loses w w' / d'A'w, for w = D A d and y the decrease in u."""
        cdef Py_ssize_t i, j, m = self.coef.shape[0]
        cdef double expected, found, share = 1, added_scale, removed_scale
        cdef double[::1] decrease = self.previous_correlation
        if self.is_memory_full():
            return 0
        project(self.subsolver.gram, self.direction, self.by_feature)
        for j in range(m):
            decrease[j] = (decrease[j] - self.correlation[j]) / length
        expected, found = inner(self.by_feature, self.direction), inner(decrease, self.direction)
        if not 0 < expected < INFINITY:
            return 0
        if found < LEAST_CURVATURE * expected:
            share = (1 - LEAST_CURVATURE) * expected / (expected - found)
        added_scale = 1 / sqrt(share * found + (1 - share) * expected)
        removed_scale = 1 / sqrt(expected)
        for j in range(m):
            decrease[j] = added_scale * (share * decrease[j] + (1 - share) * self.by_feature[j])
            self.by_feature[j] *= removed_scale
        for i in range(self.dual.shape[0]):
            self.terms[self.n_terms, i] = added_scale * (
                share / length * (self.previous_dual[i] - self.dual[i])
                + (1 - share) * self.gradient_change[i]
            )
            self.terms[self.n_terms + 1, i] = removed_scale * self.gradient_change[i]
        self.n_terms += 2
        self.subsolver.add_outer_product(1, decrease)
        self.subsolver.add_outer_product(-1, self.by_feature)
        return self.spend(self.subsolver.take_work() + m * m + 5.0 * self.dual.shape[0])
