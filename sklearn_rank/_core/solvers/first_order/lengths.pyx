"""The best lengths for the nonzero blocks of coefficients, given their directions.

Problem: minimise f(r - Z d) + p'd. Column g of Z is the fitted vector A_g b_g of block g, and p_g
is the derivative of alpha * P along b_g. The block then becomes (1 + d_g) b_g.

Update: the gradient of f is the residual over a scalar s, so Z'Z d = Z'r - s p. With R'R = Z'Z, the
new residual has the squared norm r'r - |inv(R') Z'r|^2 + s^2 |inv(R') p|^2, which determines s.

The main gain is in the certificate. The gradient u at an ordinary iterate misses the constraints on
A_g'u by an amount that is linear in the error of b, and so does the gap. At the best lengths, each
A_g'u is exactly right along b_g, and only its angle to b_g is off. The gap is then quadratic in the
error, as the objective is, and reaches `tol` in a fraction of the sweeps.

Names: `fitted` is Z', `cost` is p, `change` is d, and `divisor` is s.
"""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt

from ...blas cimport (
    add_gram, axpy, cholesky, combine, copy, dot, fill, inner, project, triangular_solve,
)
from ...columns cimport Cursor, add_column
from ...losses.loss cimport Coordinate

import numpy as np

# The ridge that lets dependent fitted vectors be factored. It changes only the speed.
cdef double RIDGE = 1e-13


@cython.final
cdef class Lengths:
    def __init__(self, Blocks blocks):
        self.problem, self.blocks, self.fitted = blocks.problem, blocks, None
        self.active = np.empty(self.problem.n_features, dtype=np.intp)

    cdef double forecast(self, const double[::1] coef) noexcept nogil:
        cdef Py_ssize_t g, k
        self.count = 0
        for g in range(self.blocks.n_blocks):
            for k in range(self.blocks.start[g], self.blocks.start[g + 1]):
                if coef[self.blocks.member[k]] != 0:
                    self.active[self.count] = g
                    self.count += 1
                    break
        cdef double count = self.count, n = self.problem.loss.size
        self.work = INFINITY
        # Z must have full rank, and must not outgrow sparse columns.
        if 0 < count < n and count * n <= self.problem.product_work:
            self.work = count * (n * (count / 12 + 4) + count * count / 25)
        return self.work

    cdef void collect(self, const double[::1] coef) noexcept nogil:
        """Write Z and p."""
        cdef Py_ssize_t g, i, j, k
        cdef double sizes, squares
        cdef Cursor fitted
        cdef Coordinate penalty
        for i in range(self.count):
            g, sizes, squares = self.active[i], 0, 0
            fill(self.fitted[i], 0)
            fitted = Cursor(&self.fitted[i, 0], 0, 0)
            for k in range(self.blocks.start[g], self.blocks.start[g + 1]):
                j = self.blocks.member[k]
                if coef[j] != 0:
                    add_column(self.problem.columns, j, coef[j], &fitted)
                    penalty = self.problem.penalty.coordinate(j)
                    sizes += fabs(coef[j]) * (penalty.threshold + penalty.ridge * fabs(coef[j]))
                    squares += coef[j] * coef[j]
            self.problem.columns.close(&fitted)
            j = self.blocks.member[self.blocks.start[g]]
            self.cost[i] = self.problem.alpha * (sizes + self.blocks.norm_weight[j] * sqrt(squares))

    cdef int optimise(
        self, double[::1] coef, double[::1] residual, double[::1] dual
    ) except -1 nogil:
        cdef Py_ssize_t g, i, k, count = self.count, n = residual.shape[0]
        if self.fitted is None or self.fitted.shape[0] < count:
            with gil:
                k = min(2 * count, self.blocks.n_blocks, n)
                self.fitted, self.gram = np.empty((k, n)), np.empty(k * k)
                self.cost, self.change = np.empty(k), np.empty(k)
        cdef double[:, ::1] fitted = self.fitted[:count]
        cdef double* cost = &self.cost[0]
        cdef double* change = &self.change[0]
        self.collect(coef)
        fill(self.gram[:count * count], 0)
        add_gram(fitted, True, self.gram)
        if not cholesky(self.gram, count, RIDGE):
            return 0
        fill(self.change, 1)
        copy(self.problem.response, residual)
        combine(fitted, self.change, -1, residual)
        project(fitted, residual, self.change)
        triangular_solve(&self.gram[0], count, count, True, change)
        triangular_solve(&self.gram[0], count, count, True, cost)
        cdef double divisor = self.blocks.loss.divisor(
            inner(residual, residual) - dot(count, change, change), dot(count, cost, cost)
        )
        if not 0 < divisor < INFINITY:
            return 0
        axpy(count, -divisor, cost, change)
        triangular_solve(&self.gram[0], count, count, False, change)
        combine(fitted, self.change, -1, residual)
        self.problem.loss.gradient(residual, dual)
        for i in range(count):
            g, change[i] = self.active[i], max(1 + change[i], 0.0)
            for k in range(self.blocks.start[g], self.blocks.start[g + 1]):
                coef[self.blocks.member[k]] *= change[i]
        copy(self.problem.response, residual)
        combine(fitted, self.change, -1, residual)
        return 1
