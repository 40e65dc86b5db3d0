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

from libc.math cimport INFINITY, fabs, sqrt

from ...blas cimport copy, fill, inner, mirror
from ...columns cimport Columns
from ...problem cimport Problem

import numpy as np

# These change only the speed.
# A Gram matrix may have GRAM_PER_ENTRY entries for each that a product with R A costs, and
# FEW_ENTRIES besides. That rules out text.
cdef double GRAM_PER_ENTRY = 8, FEW_ENTRIES = 4e4
# The work of allocating and assembling an entry of a Gram matrix.
cdef double ENTRY_WORK = 20
# Factoring a matrix of order k takes k^3 / FACTOR_SPEED operations.
cdef double FACTOR_SPEED = 15
# About how many models a Gram matrix serves.
cdef double MODELS_PER_GRAM = 3
# A model on a Gram matrix takes about this many passes over the rows of its support if the penalty
# is separable, and otherwise over the whole matrix.
cdef double ACTIVE_SET_PASSES = 30, SPLITTING_PASSES = 60
# A model on weighted columns takes SET_UP_PRODUCTS products and SET_UP_WORK operations to set up.
# Until some have been solved, descent is hoped to take DESCENT_PRODUCTS products.
cdef double SET_UP_PRODUCTS = 12, SET_UP_WORK = 5e5, DESCENT_PRODUCTS = 10
# Descent is cut short at this multiple of the work on a Gram matrix, as in the last digits or on
# nearly dependent columns. The next model then takes the Gram matrix.
cdef double DESCENT_BUDGET = 4
# A new Hessian keeps a row's weight if that is within this factor of the true one.
cdef double STALE_WEIGHT = 1.1
# A predicted decrease above this share of the one before shows that the Hessian is out of date.
cdef double SLOW = 0.3
# Above this share, a step does not count as progress, and the models are solved more accurately.
cdef double PROGRESS = 0.9
# The predicted dual point is tried once the predicted decrease is within this factor of the target.
cdef double CERTIFY = 100
# This multiple of the logits leaves no loss in a row whose loss is already negligible.
cdef double FAR = 100
# A relative change in the objective below this is a rounding error.
cdef double ROUNDING = 1e-13
# The work of a value and a gradient, for each entry of the residual.
cdef double LOSS_WORK = 60


cdef class ProximalNewton(QuasiNewton):
    cdef bint accepts(self, Problem problem):
        return problem.smooth_loss is not None

    cdef int attach(self, Problem problem) except -1:
        QuasiNewton.attach(self, problem)
        self.hessian, self.due_work = LossHessian(problem.loss.n_samples, problem.loss.n_outputs), 0
        self.weighted = None
        return 0

    cdef int resume(self) except -1:
        QuasiNewton.resume(self)
        with nogil:
            return self.measure()

    cdef int measure(self) except -1 nogil:
        copy(self.residual, self.trial_residual)
        self.loss = self.measure_trial()
        copy(self.trial_dual, self.dual)
        self.problem.rmatvec(self.dual, self.correlation)
        return self.spend(self.problem.product_work)

    cdef double measure_trial(self) except? -1 nogil:
        self.spend(LOSS_WORK * self.dual.shape[0])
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
        cdef double m = self.problem.n_features, work
        cdef bint single = self.problem.loss.n_outputs == 1
        self.problem.smooth_loss.hessian_weights(self.hessian.weights)
        cdef double on_gram = self.forecast_on_gram()
        if self.forecast_on_rows() < on_gram:
            with gil:
                self.subsolver, self.by_rows, self.n_terms, self.due_work = None, None, 0, 0
                return self.minimise_on_rows(DESCENT_BUDGET * on_gram)
        if self.subsolver is None:
            with gil:
                self.allocate_metric(self.problem.loss.sqrt_weight if single else None)
        work = (self.sum_rows() if single else self.sum_blocks()) + m * m * (m / 50)
        self.take_new_base()
        self.spend(work)
        self.due_work = self.work + work
        return 0

    cdef double forecast_on_gram(self) noexcept nogil:
        """The work of a model on a Gram matrix, which is infinite if that would be too large."""
        cdef Py_ssize_t j
        cdef double m = self.problem.n_features, size = m, passes = SPLITTING_PASSES
        if m * m > GRAM_PER_ENTRY * self.weighted_work() + FEW_ENTRIES:
            return INFINITY
        if self.problem.penalty.separable:
            size, passes = 0, ACTIVE_SET_PASSES
            for j in range(self.problem.n_features):
                size += self.coef[j] != 0
        return (self.gram_work() + size**3 / FACTOR_SPEED) / MODELS_PER_GRAM + passes * m * size

    cdef double forecast_on_rows(self) noexcept nogil:
        """Descent needs the Gram matrix of the unpenalised features, to project its dual points."""
        cdef Py_ssize_t j
        cdef double n_free = 0
        for j in range(self.problem.n_features):
            n_free += self.coef[j] != 0 and self.problem.penalty.correlation_limit(j) == 0
        cdef double products = SET_UP_PRODUCTS + (self.descent_products or DESCENT_PRODUCTS)
        cdef double projection = self.gram_work() * (n_free / self.problem.n_features) ** 2
        return products * self.weighted_work() + SET_UP_WORK + projection + n_free**3 / FACTOR_SPEED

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
        cdef double row_work = dense * (dense / 12 + 5) + sparse * (dense + 20 + 3 * sparse)
        return n * row_work + ENTRY_WORK * m * m

    cdef double sum_rows(self) except -1 nogil:
        """Write the Gram matrix for one output, and return the work.

        Only the rows whose weights have changed much are summed again. If a few rows can be
        separated, their weights keep falling long after the others have settled.
        """
        cdef Py_ssize_t i, n_changed = 0, n = self.dual.shape[0]
        cdef double old, new, work, total = 0
        for i in range(n):
            old, new = self.by_rows.weights[i], self.hessian.weights[i]
            n_changed += max(old, new) > STALE_WEIGHT * min(old, new)
            total += new
        # Exact weights save steps, so they are taken if they cost little more.
        cdef bint is_cheap = 2 * n_changed > n or self.by_rows.row_work < 2 * LOSS_WORK
        # Subtracting weights leaves their rounding errors behind.
        cdef bint is_inexact = total < self.summed_weight / 2 or self.idle_steps > 2
        if is_cheap or is_inexact:
            self.summed_weight = total
            self.by_rows.sums[:, :] = 0
            fill(self.by_rows.weights, 0)
        work = self.by_rows.update(self.hessian.weights, STALE_WEIGHT)
        copy(self.by_rows.weights, self.hessian.weights)
        self.by_rows.assemble(False, self.subsolver.gram)
        return work + ENTRY_WORK * self.problem.n_features * self.problem.n_features

    cdef double sum_blocks(self) except -1 nogil:
        """Write the Gram matrix for several outputs, and return the work."""
        cdef Py_ssize_t[::1] everything
        with gil:
            everything = np.arange(self.problem.n_features, dtype=np.intp)
        self.hessian.gram(
            self.problem.columns, self.problem.feature, self.problem.output, everything,
            &self.subsolver.gram[0, 0],
        )
        mirror(&self.subsolver.gram[0, 0], self.problem.n_features)
        return self.gram_work()

    cdef int minimise_on_rows(self, double allowance) except -1:
        cdef Problem problem = self.problem
        cdef Py_ssize_t j, size = problem.loss.size
        cdef double[::1] residual = np.array(self.dual), column, means = None
        cdef double[:, ::1] Xt
        cdef double work = self.work
        problem.smooth_loss.factor_solve(residual)
        # SquaredLoss divides by its number of rows.
        np.multiply(residual, sqrt(size), out=np.asarray(residual))
        if problem.loss.n_outputs == 1:
            means = self.weighted_means()
            factors = np.sqrt(size * np.asarray(self.hessian.weights))
            if self.weighted is None:
                self.weighted = np.empty((problem.columns.n_dense, size))
            columns = problem.columns.times_rows(factors, means, self.weighted)
        else:
            Xt, column = np.empty((problem.n_features, size)), np.empty(problem.loss.n_samples)
            for j in range(problem.n_features):
                problem.columns.write(problem.feature[j], 0, column.shape[0], &column[0])
                problem.smooth_loss.factor_times(column, problem.output[j], Xt[j])
            columns = Columns(np.multiply(Xt.base, sqrt(size), out=Xt.base))
        self.minimise_least_squares(
            columns, columns.norms(), residual, CERTIFY * self.target * problem.value, allowance
        )
        if means is not None:
            self.goal[problem.n_features - 1] -= inner(means, self.goal) - inner(means, self.coef)
        self.descent_products = (
            (self.descent_products or DESCENT_PRODUCTS) + (self.work - work) / self.weighted_work()
        ) / 2
        return self.spend(SET_UP_PRODUCTS * self.weighted_work())

    cdef weighted_means(self):
        """Return the columns' means under D, or None unless the last column is a free intercept.

        Centred columns are orthogonal to the intercept. Descent is then faster, and its residual is
        a dual point without a projection.
        """
        cdef Problem problem = self.problem
        cdef Py_ssize_t last = problem.n_features - 1, n = problem.loss.size
        cdef double[::1] sums = np.zeros(last + 1), column = np.empty(n)
        for sign in (1, -1):
            sums[last] = sign
            if problem.penalty.value(sums):
                return None
        problem.columns.write(last, 0, n, &column[0])
        if problem.columns.dense_index[last] < 0 or (
            not np.array_equal(column, problem.loss.sqrt_weight)
        ):
            return None
        self.hessian.times(column)
        problem.rmatvec(column, sums)
        means = np.divide(sums, sums[last])
        means[last] = 0
        return means

    cdef int offer_gradient(self, double allowed) except -1 nogil:
        """Offer the gradient, with the rows of least loss (`allowed` in all) taken far away.

        A row that can be separated has a dual of exactly 0, and a prediction or a projection errs
        to either side of that. Far away the row has no curvature, so a projection leaves it at 0.
        """
        cdef Py_ssize_t i, k, n = self.problem.loss.n_samples
        cdef double limit = 2 * allowed, total = INFINITY
        # A small loss is about as large as its derivative in a logit.
        cdef double[::1] size = self.trial_dual
        for i in range(n):
            size[i] = 0
            for k in range(self.problem.loss.n_outputs):
                size[i] = max(size[i], fabs(self.dual[k * n + i]))
            size[i] *= self.problem.loss.sqrt_weight[i]
        while total > allowed:
            limit, total = limit / 2, 0
            for i in range(n):
                total += size[i] if size[i] < limit else 0.0
        copy(self.residual, self.trial_residual)
        for k in range(self.problem.loss.n_outputs):
            for i in range(n):
                self.trial_residual[k * n + i] *= FAR if size[i] < limit else 1.0
        self.measure_trial()
        self.problem.offer_dual(self.trial_dual)
        # The next Hessian is that at the latest gradient.
        self.problem.loss.gradient(self.residual, self.dual)
        return self.spend(self.problem.product_work)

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
        if self.predicted_decrease < wanted / 2 and self.problem.gap() > self.target or (
            self.idle_steps > 2
        ):
            # Far from the boundary of the classes, a prediction can leave the dual set.
            self.offer_gradient(wanted / 2)
            self.due_work = 0
        if length < 1 or (not fresh and self.predicted_decrease > SLOW * before):
            self.due_work = 0
        if self.work < self.due_work:
            self.add_bfgs_correction(length)
        return self.spend(self.problem.product_work)
