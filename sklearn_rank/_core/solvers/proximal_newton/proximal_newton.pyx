"""Proximal Newton steps for a smooth loss, with a Hessian that is reused for several steps.

Problem: minimise f(y - A b) + alpha * P(b), for a smooth loss f.

Update: the step of `quasi_newton`, whose base D is the Hessian of f at some earlier iterate (Lee,
Sun and Saunders, 2014, "Proximal Newton-type methods for minimizing composite functions"). A new
Hessian is taken once the steps since the last have cost as much as it does, or when they go badly.
That speeds up long paths with many classes. If A'DA would be far larger than A, each model is
instead least squares on the reweighted columns, which stay sparse if they are.

Stop: on the duality gap.
"""

cimport cython
from libc.math cimport sqrt

from ...blas cimport copy, mirror
from ...gram cimport LossHessian, RowGram
from ...problem cimport Problem
from .quasi_newton cimport QuasiNewton

import numpy as np

# These change only the speed.
# The Gram matrix is formed for up to FEW_FEATURES features whatever the rows, and beyond that if it
# has at most GRAM_PER_ENTRY entries for each that a product with A costs. That rules out text.
cdef Py_ssize_t FEW_FEATURES = 200
cdef double GRAM_PER_ENTRY = 8
# A predicted decrease above this share of the one before shows that the Hessian is out of date.
cdef double SLOW = 0.3
# Above this share, a step does not count as progress, and the models are solved more accurately.
cdef double PROGRESS = 0.9
# The predicted dual point is tried once the predicted decrease is within this factor of the target.
cdef double CERTIFY = 100
# A relative change in the objective below this is a rounding error.
cdef double ROUNDING = 1e-13
# The work of a value or a gradient, for each entry of the residual.
cdef double LOSS_WORK = 60


@cython.final
cdef class ProximalNewton(QuasiNewton):
    cdef LossHessian hessian
    cdef Py_ssize_t[::1] everything
    # The loss at the iterate, the cost of a Hessian, and the work at which the next is due.
    cdef double loss, hessian_work, due_work

    cdef bint accepts(self, Problem problem):
        return problem.smooth_loss is not None

    cdef int attach(self, Problem problem) except -1:
        cdef Py_ssize_t m = problem.n_features, n = problem.loss.n_samples
        cdef bint single = problem.loss.n_outputs == 1
        QuasiNewton.attach(self, problem)
        self.hessian, self.due_work = LossHessian(n, problem.loss.n_outputs), 0
        if m > FEW_FEATURES and (
            m > problem.loss.size or (single and m * m > GRAM_PER_ENTRY * problem.product_work)
        ):
            return 0
        self.allocate_metric(None)
        self.everything = np.arange(m, dtype=np.intp)
        self.hessian_work = n * (m / 12.0 + 6) * m
        if single:
            self.by_rows = RowGram(problem.columns)
            self.hessian_work = n * self.by_rows.row_work + 8.0 * m * m
        self.hessian_work += m * m * (m / 50.0)
        return 0

    cdef int resume(self) except -1:
        QuasiNewton.resume(self)
        with nogil:
            copy(self.residual, self.trial_residual)
            self.loss = self.measure_trial()
            copy(self.trial_dual, self.dual)
            self.problem.rmatvec(self.dual, self.correlation)
        return self.spend(self.problem.product_work)

    cdef double measure_trial(self) except? -1 nogil:
        self.spend(2 * LOSS_WORK * self.dual.shape[0])
        self.problem.loss.gradient(self.trial_residual, self.trial_dual)
        return self.problem.loss.value(self.trial_residual)

    cdef double derivative_at(self, double length) except? -1 nogil:
        """The loss flattens out, so a step can end on a gentle slope and yet be far too long."""
        cdef double derivative = QuasiNewton.derivative_at(self, length)
        cdef double rise = self.trial_loss - self.loss + length * self.penalty_change
        if rise > ROUNDING * self.problem.value:
            return max(derivative, self.predicted_decrease)
        return derivative

    cdef void base_times(self, double[::1] x) noexcept nogil:
        self.hessian.times(x)

    cdef int take_hessian(self) except -1 nogil:
        """At the point of the latest gradient."""
        self.problem.smooth_loss.hessian_weights(self.hessian.weights)
        if self.subsolver is None:
            with gil:
                return self.minimise_on_rows()
        if self.by_rows is None:
            self.hessian.gram(
                self.problem.columns, self.problem.feature, self.problem.output, self.everything,
                &self.subsolver.gram[0, 0],
            )
            mirror(&self.subsolver.gram[0, 0], self.problem.n_features)
        else:
            self.by_rows.compute(self.hessian.weights, self.subsolver.gram)
        self.take_new_base()
        self.spend(self.hessian_work)
        self.due_work = self.work + self.hessian_work
        return 0

    cdef int minimise_on_rows(self) except -1:
        """With D = R'R, the model is least squares on R A."""
        cdef Problem problem = self.problem
        cdef Py_ssize_t j, size = problem.loss.size
        cdef double[::1] residual = np.array(self.dual), column = np.empty(problem.loss.n_samples)
        cdef double[:, ::1] Xt
        problem.smooth_loss.factor_solve(residual)
        # SquaredLoss divides by its number of rows.
        np.multiply(residual, sqrt(size), out=np.asarray(residual))
        if problem.loss.n_outputs == 1:
            columns = problem.columns.times_rows(np.sqrt(size * np.asarray(self.hessian.weights)))
            return self.minimise_least_squares(columns, columns.norms(), residual)
        Xt = columns = np.empty((problem.n_features, size))
        for j in range(problem.n_features):
            problem.columns.write(problem.feature[j], 0, column.shape[0], &column[0])
            problem.smooth_loss.factor_times(column, problem.output[j], Xt[j])
        columns *= sqrt(size)
        return self.minimise_least_squares(columns, np.linalg.norm(columns, axis=1), residual)

    cdef int step(self) except -1 nogil:
        cdef double before = self.predicted_decrease, wanted = self.target * self.problem.value
        cdef bint fresh = self.work >= self.due_work or (self.n_terms and self.is_memory_full())
        if fresh:
            self.take_hessian()
        self.find_direction()
        self.newton_steps += 1
        if ROUNDING * self.problem.value < self.predicted_decrease < PROGRESS * before:
            self.idle_steps = 0
        # The gap is about the next decrease, which is far below this one.
        if self.predicted_decrease < CERTIFY * wanted or self.idle_steps > 2:
            self.offer_predicted_dual()
        cdef double length = self.take_step()
        self.loss = self.trial_loss
        self.problem.rmatvec(self.dual, self.correlation)
        if self.predicted_decrease < wanted and self.problem.gap() > self.target or (
            self.idle_steps > 2
        ):
            # Far from the boundary of the classes, a prediction can leave the dual set.
            self.problem.offer_correlated(self.dual, self.correlation)
            self.due_work = 0
        if length < 1 or (not fresh and self.predicted_decrease > SLOW * before):
            self.due_work = 0
        if self.work < self.due_work:
            self.add_bfgs_correction(length)
        return self.spend(self.problem.product_work)
