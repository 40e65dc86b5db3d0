"""Proximal Newton steps for a smooth loss, with a Hessian that is reused for several steps.

Problem: minimise f(y - A b) + alpha * P(b), for a smooth loss f.

Update: the step of `quasi_newton`, whose base D is the Hessian of f at some earlier iterate (Lee,
Sun and Saunders, 2014, "Proximal Newton-type methods for minimizing composite functions"). A new
Hessian is taken once the steps since the last have cost as much as it does, or when they go badly.
That speeds up long paths with many classes.

With D = R'R, a model is also least squares on the weighted columns R A, which stay sparse if A is.
Descent on those takes some tens of products with A, whereas the Gram matrix A'DA and its factor
grow with the square and the cube of the number of features. Each new Hessian takes the form that is
forecast to need less work.

Stop: on the duality gap.
"""

cimport cython
from libc.math cimport sqrt

from ...blas cimport copy, inner, mirror
from ...columns cimport Columns
from ...gram cimport LossHessian, RowGram
from ...problem cimport Problem
from .quasi_newton cimport QuasiNewton

import numpy as np

# These change only the speed.
# A Gram matrix may have GRAM_PER_ENTRY entries for each that a product with R A costs, and FEW_ENTRIES
# besides. That rules out text.
cdef double GRAM_PER_ENTRY = 8, FEW_ENTRIES = 4e4
# About how many models a Gram matrix serves.
cdef double MODELS_PER_GRAM = 2
# A model on a Gram matrix takes about this many passes over the rows of its support if the penalty
# is separable, and otherwise over the whole matrix.
cdef double ACTIVE_SET_PASSES = 15, SPLITTING_PASSES = 60
# A model on weighted columns takes SET_UP_PRODUCTS products and SET_UP_WORK operations to set up. It
# is expected to take DESCENT_PRODUCTS products to solve, until some have been solved.
cdef double SET_UP_PRODUCTS = 12, SET_UP_WORK = 5e5, DESCENT_PRODUCTS = 25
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
    # The products that the recent models on weighted columns have taken, on average, or 0.
    cdef double descent_products

    cdef bint accepts(self, Problem problem):
        return problem.smooth_loss is not None

    cdef int attach(self, Problem problem) except -1:
        QuasiNewton.attach(self, problem)
        self.hessian, self.due_work = LossHessian(problem.loss.n_samples, problem.loss.n_outputs), 0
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

    cdef double weighted_work(self) noexcept nogil:
        """The cost of a product with R A. With several outputs, that is dense."""
        if self.problem.loss.n_outputs == 1:
            return self.problem.product_work
        return <double> self.problem.n_features * self.problem.loss.size

    cdef double gram_work(self) noexcept nogil:
        """The cost of a Gram matrix. Sparse rows are taken to have equally many entries."""
        cdef double m = self.problem.n_features, n = self.problem.loss.n_samples
        cdef double dense = self.problem.columns.n_dense
        cdef double sparse = self.problem.columns.start[self.problem.columns.n_columns] / n
        if self.problem.loss.n_outputs > 1:
            return n * (m / 12 + 6) * m
        return n * (dense * (dense / 12 + 5) + sparse * (dense + 20 + 3 * sparse)) + 20 * m * m

    cdef bint prefers_gram(self) noexcept nogil:
        cdef Py_ssize_t j
        cdef double m = self.problem.n_features, size = m, passes = SPLITTING_PASSES
        if m * m > GRAM_PER_ENTRY * self.weighted_work() + FEW_ENTRIES:
            return False
        if self.problem.penalty.separable:
            size, passes = 0, ACTIVE_SET_PASSES
            for j in range(self.problem.n_features):
                size += self.coef[j] != 0
        cdef double products = SET_UP_PRODUCTS + (self.descent_products or DESCENT_PRODUCTS)
        return (self.gram_work() + size * size * size / 15) / MODELS_PER_GRAM + passes * m * size < (
            products * self.weighted_work() + SET_UP_WORK
        )

    cdef int allocate_gram(self) except -1:
        cdef Py_ssize_t m = self.problem.n_features
        self.allocate_metric(None)
        self.everything = np.arange(m, dtype=np.intp)
        self.hessian_work = self.gram_work() + m * m * (m / 50.0)
        if self.problem.loss.n_outputs == 1:
            self.by_rows = RowGram(self.problem.columns)
        return 0

    cdef int take_hessian(self) except -1 nogil:
        """At the point of the latest gradient."""
        self.problem.smooth_loss.hessian_weights(self.hessian.weights)
        if not self.prefers_gram():
            with gil:
                self.subsolver, self.by_rows, self.n_terms, self.due_work = None, None, 0, 0
                return self.minimise_on_rows()
        if self.subsolver is None:
            with gil:
                self.allocate_gram()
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
        cdef Problem problem = self.problem
        cdef Py_ssize_t j, size = problem.loss.size, last = problem.n_features - 1
        cdef double[::1] residual = np.array(self.dual), column, slopes = None
        cdef double[:, ::1] Xt
        cdef double work = self.work
        problem.smooth_loss.factor_solve(residual)
        # SquaredLoss divides by its number of rows.
        np.multiply(residual, sqrt(size), out=np.asarray(residual))
        if problem.loss.n_outputs == 1:
            slopes = self.weighted_means()
            factors = np.sqrt(size * np.asarray(self.hessian.weights))
            columns = problem.columns.times_rows(factors, slopes)
        else:
            Xt, column = np.empty((problem.n_features, size)), np.empty(problem.loss.n_samples)
            for j in range(problem.n_features):
                problem.columns.write(problem.feature[j], 0, column.shape[0], &column[0])
                problem.smooth_loss.factor_times(column, problem.output[j], Xt[j])
            columns = Columns(np.multiply(Xt.base, sqrt(size), out=Xt.base))
        self.minimise_least_squares(
            columns, columns.norms(), residual, CERTIFY * self.target * problem.value
        )
        if slopes is not None:
            self.goal[last] -= inner(slopes, self.goal) - inner(slopes, self.coef)
        self.descent_products = (
            (self.descent_products or DESCENT_PRODUCTS) + (self.work - work) / self.weighted_work()
        ) / 2
        return self.spend(SET_UP_PRODUCTS * self.weighted_work())

    cdef weighted_means(self):
        """Return the columns' means under D, if the last column is an intercept that can take them.

        Centred columns are orthogonal to the intercept. Descent is then faster, and its residual is
        a dual point without a projection.
        """
        cdef Problem problem = self.problem
        cdef Py_ssize_t last = problem.n_features - 1, n = problem.loss.size
        cdef double[::1] means = np.zeros(last + 1), column = np.empty(n)
        for sign in (1, -1):
            means[last] = sign
            if problem.penalty.value(means):
                return None
        problem.columns.write(last, 0, n, &column[0])
        if problem.columns.dense_index[last] < 0 or (
            not np.array_equal(column, problem.loss.sqrt_weight)
        ):
            return None
        self.hessian.times(column)
        problem.rmatvec(column, means)
        result = np.divide(means, means[last])
        result[last] = 0
        return result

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
