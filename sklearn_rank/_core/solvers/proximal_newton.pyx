"""Proximal Newton steps, which reduce a smooth loss to a sequence of least squares problems."""

cimport cython
from libc.math cimport INFINITY, sqrt

from ..blas cimport combine, copy, damped_cholesky, inner, norm, triangular_solve
from ..gram cimport Curvature
from ..problem cimport Problem
from .solver cimport Solver

import numpy as np

from ..losses.radial import SquaredLoss

cdef Py_ssize_t MAX_MODEL_ITERATIONS = 100


@cython.final
cdef class ProximalNewton(Solver):
    """Minimises the loss's quadratic model plus the penalty with another solver, then backtracks.

    The model is a least squares problem whose matrix is a root of the Hessian: its Cholesky
    factor, or the reweighted columns if they have fewer rows.
    """

    cdef Solver model_solver
    cdef double[::1] dual, correlation, trial
    cdef double forcing

    def __init__(self, Solver model_solver):
        self.model_solver = model_solver

    cdef bint accepts(self, Problem problem):
        return problem.loss.curved

    cdef int attach(self, Problem problem) except -1:
        Solver.attach(self, problem)
        self.dual = np.empty(problem.loss.size)
        self.correlation, self.trial = np.empty((2, problem.n_features))
        self.forcing = 0.03
        return 0

    cdef Problem build_model(self):
        cdef Problem problem = self.problem
        cdef Py_ssize_t i, j, m = problem.n_features, n_rows = min(m, problem.loss.size)
        cdef double[:, ::1] columns = np.zeros((m, n_rows))
        cdef double[::1] response = np.empty(n_rows), norms = np.empty(m), gram
        cdef Py_ssize_t[::1] everything = np.arange(m, dtype=np.intp)
        # SquaredLoss divides by its number of rows.
        cdef double gain = sqrt(n_rows)
        cdef Curvature curvature = Curvature(problem.loss.n_samples, problem.loss.n_outputs)
        cdef double[::1] column = np.empty(problem.loss.n_samples)
        gram = np.empty(m * m if m < problem.loss.size else 0)
        with nogil:
            problem.loss.gradient(problem.residual, self.dual)
            problem.correlate(self.dual, self.correlation)
            if m < problem.loss.size:
                problem.loss.curvature(curvature.weights)
                curvature.gram(
                    problem.columns, problem.feature, problem.output, everything, &gram[0]
                )
                damped_cholesky(gram, m, 1e-12)
                for j in range(m):
                    for i in range(j + 1):
                        columns[j, i] = gram[i * m + j]
                copy(self.correlation, response)
                triangular_solve(&gram[0], m, m, True, &response[0])
                self.spend(problem.loss.n_samples * (m / 12.0 + 2) * m)
            else:
                for j in range(m):
                    problem.columns.write(problem.feature[j], 0, column.shape[0], &column[0])
                    problem.loss.root_times(column, problem.output[j], columns[j])
                problem.loss.root_solve(self.dual)
                copy(self.dual, response)
            for i in range(n_rows):
                response[i] *= gain
            for j in range(m):
                for i in range(n_rows):
                    columns[j, i] *= gain
                norms[j] = norm(columns[j])
            combine(columns, problem.coef, 1, response)
        return Problem(
            SquaredLoss(n_rows), problem.penalty, problem.alpha, response, norms, 0.0, columns
        )

    cdef int step(self) except -1 nogil:
        cdef double gap = self.problem.gap(), work = self.model_solver.work
        with gil:
            self.solve_model(self.build_model(), self.forcing * gap)
        self.spend(self.model_solver.work - work + 200.0 * self.problem.loss.size)
        self.backtrack(self.model_solver.problem.coef)
        self.newton_steps += 1
        if self.problem.gap() > 0.7 * gap:
            self.forcing = max(self.forcing / 5, 1e-9)
        return 0

    cdef int solve_model(self, Problem model, double target) except -1:
        model.unit = self.problem.value
        with nogil:
            model.offer_with_gradient(self.problem.coef)
        self.model_solver.attach(model)
        with nogil:
            # The model's gap can be far below the problem's, so always ask for some progress.
            self.model_solver.run(
                max(min(target, 0.3 * model.gap()), 1e-15),
                self.model_solver.n_iter + MAX_MODEL_ITERATIONS, INFINITY,
            )
        return 0

    cdef int backtrack(self, const double[::1] goal) except -1 nogil:
        cdef Py_ssize_t j
        cdef const double[::1] start = self.problem.coef
        cdef double length = 1
        cdef double promised = inner(self.correlation, goal) - inner(self.correlation, start)
        promised += self.problem.alpha * (
            self.problem.penalty.value(start) - self.problem.penalty.value(goal)
        )
        copy(goal, self.trial)
        while length > 1e-10 and not self.problem.evaluate(self.trial) <= (
            self.problem.value * (1 + 1e-14) - 1e-4 * length * promised
        ):
            length /= 2
            for j in range(self.problem.n_features):
                self.trial[j] = start[j] + length * (goal[j] - start[j])
        return self.problem.offer_with_gradient(self.trial)
