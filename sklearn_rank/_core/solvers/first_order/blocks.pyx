"""One sweep of block coordinate descent.

Problem: minimise f(y - A b) + alpha * P(b), for a loss f that depends only on the residual's norm,
and a penalty P that is a sum of terms in single coefficients and of Euclidean norms of blocks.

Update: a block of one coefficient goes to its exact minimiser given the others, which needs only
A_j'r and r'r. A larger block x has the penalty sum t_j |x_j| + w norm(x). Let G be the Gram matrix
of its columns, c their products with the residual at x = 0, and r / s the gradient of f.

1. The minimiser is 0 if norm(z) <= s w, where z is c with each entry thresholded by s t_j.
2. Otherwise norm(x) is replaced by the quadratic that touches it from above at the current x0,
   x'x / (2 norm(x0)) + norm(x0) / 2. That is a ridge term, so each x_j has a closed form in turn.
3. This quadratic has the norm's curvature across x0, but along x0 the norm has none. So x is then
   multiplied by the best factor, which is again a problem in one coefficient.

A block that is 0, or that step 3 takes to 0, starts from the best multiple of z. Each step lowers
the objective, and only the minimiser is left unchanged. The steps work on G alone, so the block's
columns are read twice, for c and for the new residual. Repeating steps 2 and 3 until the block
has converged saves hardly any sweeps.

Names: `new` is x, `overlap` is c, `fitted` is G x, `weight` is w, and `divisor` is s.
"""

cimport cython
from libc.math cimport copysign, fabs, sqrt

from ...blas cimport add_multiple, inner
from ...columns cimport add_column, overlap as overlap_with
from ...losses.loss cimport Coordinate
from ...penalties.penalty cimport reach

import numpy as np

# The fixed work of reading a column. It changes only the speed.
cdef double CALL_WORK = 50


cdef inline double short_dot(Py_ssize_t size, const double* x, const double* y) noexcept nogil:
    """On vectors this short, a call of BLAS would cost more than the sum."""
    cdef Py_ssize_t i
    cdef double total = 0
    for i in range(size):
        total += x[i] * y[i]
    return total


@cython.final
cdef class Blocks:
    def __init__(self, Problem problem):
        self.problem, self.columns, self.loss = problem, problem.columns, problem.loss

    cdef int refresh(self) except -1:
        if self.problem.penalty is self.penalty:
            return 0
        self.penalty = self.problem.penalty
        cdef Py_ssize_t j, leader, count = 0, m = self.penalty.size
        self.n_blocks = m
        if self.penalty.separable:
            return 0
        cdef Py_ssize_t[:, ::1] indices = np.zeros((3, m + 1), dtype=np.intp)
        cdef Py_ssize_t[::1] stride = indices[0, :m]
        cdef double[:, ::1] by_member = np.empty((5, self.penalty.largest_block))
        self.threshold, self.required_sign, self.overlap = by_member[0], by_member[1], by_member[2]
        self.new, self.fitted = by_member[3], by_member[4]
        self.grams = np.empty((m, self.penalty.largest_block))
        self.has_gram, self.zeros = np.zeros(m, dtype=np.uint8), np.zeros(self.loss.size)
        self.member, self.start = indices[1], indices[2]
        self.norm_weight, self.n_blocks = np.zeros(m), 0
        self.penalty.write_blocks(stride, self.norm_weight)
        for leader in range(m):
            # A coordinate that has been listed gets a stride of -1.
            j = leader
            while stride[j] >= 0:
                self.member[count] = j
                count += 1
                stride[j], j = -1, j + stride[j]
            if count > self.start[self.n_blocks]:
                self.n_blocks += 1
                self.start[self.n_blocks] = count
        return 0

    cdef void sweep(self, double[::1] coef, double[::1] residual, bint nonzero_only) noexcept nogil:
        cdef Py_ssize_t g, j, nonzero = 0
        cdef bint separable = self.penalty.separable
        self.squares, self.residual = inner(residual, residual), self.columns.open(&residual[0])
        self.n_read, self.work = 0, 0
        for g in range(self.n_blocks):
            if not separable and self.start[g + 1] > self.start[g] + 1:
                nonzero += self.update_block(g, &coef[0], nonzero_only)
                continue
            j = g if separable else self.member[self.start[g]]
            if coef[j] != 0 or not nonzero_only:
                nonzero += self.update_coordinate(j, &coef[0])
        self.columns.close(&self.residual)
        self.work += (self.n_read + nonzero) * (
            self.problem.product_work / coef.shape[0] + CALL_WORK
        )
        self.n_nonzero = nonzero

    cdef inline bint update_coordinate(self, Py_ssize_t j, double* coef) noexcept nogil:
        """Return whether the coefficient ends as nonzero."""
        cdef double old = coef[j], new = 0, length = self.problem.norms[j] * self.problem.norms[j]
        cdef Coordinate penalty = self.penalty.coordinate(j)
        if not self.penalty.separable:
            penalty.threshold += self.norm_weight[j]
        penalty.threshold *= self.problem.alpha
        penalty.ridge *= self.problem.alpha
        self.n_read += 1
        # Both as they would be with this coefficient at 0.
        cdef double overlap = overlap_with(self.columns, j, &self.residual) + old * length
        self.squares = max(self.squares + old * (2 * overlap - old * length), 0.0)
        if length > 0 and overlap * penalty.required_sign >= 0:
            new = self.loss.coordinate_minimum(fabs(overlap), length, self.squares, penalty)
        if new:
            new = copysign(new, overlap)
            self.squares -= new * (2 * overlap - new * length)
        if new != old:
            add_column(self.columns, j, old - new, &self.residual)
            coef[j] = new
        return new != 0

    cdef Py_ssize_t update_block(
        self, Py_ssize_t g, double* coef, bint nonzero_only
    ) noexcept nogil:
        """Return how many of the block's coefficients end as nonzero."""
        cdef Py_ssize_t k, size = self.start[g + 1] - self.start[g], nonzero = 0
        cdef const Py_ssize_t* member = &self.member[self.start[g]]
        cdef double* new = &self.new[0]
        cdef double* overlap = &self.overlap[0]
        cdef double squares = self.squares, explained
        cdef bint was_zero = True
        cdef Coordinate penalty
        for k in range(size):
            new[k] = coef[member[k]]
            was_zero &= new[k] == 0
        if was_zero and nonzero_only:
            return 0
        self.first, self.size = self.start[g], size
        self.weight = self.problem.alpha * self.norm_weight[member[0]]
        for k in range(size):
            penalty = self.penalty.coordinate(member[k])
            self.threshold[k] = self.problem.alpha * penalty.threshold
            self.required_sign[k] = penalty.required_sign
            overlap[k] = overlap_with(self.columns, member[k], &self.residual)
        self.n_read += size
        if was_zero and not self.find_way_out(NULL):
            return 0
        if not self.has_gram[g]:
            self.compute_gram()
            self.has_gram[g] = True
        # From here on, `overlap` and `self.squares` are those of the residual without this block.
        explained = self.apply_gram()
        self.squares = max(squares + 2 * short_dot(size, overlap, new) + explained, 0.0)
        add_multiple(size, 1, &self.fitted[0], overlap)
        cdef bint stays_nonzero = not was_zero and self.find_way_out(NULL)
        if stays_nonzero:
            self.descend(self.loss.divisor(squares, 0))
            stays_nonzero = self.rescale()
        if not stays_nonzero and self.find_way_out(new):
            self.apply_gram()
            if self.rescale():
                self.descend(self.loss.divisor(self.squares_left(), 0))
                self.rescale()
        self.squares = self.squares_left()
        for k in range(size):
            nonzero += new[k] != 0
            if new[k] != coef[member[k]]:
                add_column(self.columns, member[k], coef[member[k]] - new[k], &self.residual)
                coef[member[k]] = new[k]
        self.work += 2 * size * size
        return nonzero

    cdef void compute_gram(self) noexcept nogil:
        cdef Py_ssize_t i, k
        cdef const Py_ssize_t* member = &self.member[self.first]
        cdef Cursor column = Cursor(&self.zeros[0], 0, 0)
        # Adding and subtracting a column costs only its stored entries, and leaves exact zeros.
        for k in range(self.size):
            add_column(self.columns, member[k], 1, &column)
            for i in range(k + 1):
                self.grams[self.first + k, i] = overlap_with(self.columns, member[i], &column)
                self.grams[self.first + i, k] = self.grams[self.first + k, i]
            add_column(self.columns, member[k], -1, &column)
        self.n_read += self.size * (self.size + 1) // 2

    cdef inline double apply_gram(self) noexcept nogil:
        """Set `fitted` to G x, and return x'G x."""
        cdef Py_ssize_t k
        for k in range(self.size):
            self.fitted[k] = short_dot(self.size, &self.grams[self.first + k, 0], &self.new[0])
        return short_dot(self.size, &self.fitted[0], &self.new[0])

    cdef inline double squares_left(self) noexcept nogil:
        """Return r'r with the block at x."""
        cdef Py_ssize_t k
        cdef double squares = self.squares
        for k in range(self.size):
            squares -= self.new[k] * (2 * self.overlap[k] - self.fitted[k])
        return max(squares, 0.0)

    cdef bint find_way_out(self, double* direction) noexcept nogil:
        """Step 1: whether the minimiser is nonzero. Any `direction` becomes z if so, else 0."""
        cdef Py_ssize_t k
        cdef double divisor = self.loss.divisor(self.squares, 0), excess, squares = 0
        for k in range(self.size):
            excess = self.excess(k, self.overlap[k], divisor)
            squares += excess * excess
        cdef bint leaves = sqrt(squares) > divisor * self.weight
        for k in range(self.size if direction else 0):
            direction[k] = self.excess(k, self.overlap[k], divisor) if leaves else 0.0
        return leaves

    cdef inline double excess(self, Py_ssize_t k, double overlap, double divisor) noexcept nogil:
        """Threshold the overlap of member k, and set it to 0 if it has the wrong sign."""
        cdef double size = reach(overlap, self.required_sign[k]) - divisor * self.threshold[k]
        return copysign(size, overlap) if size > 0 else 0.0

    cdef void descend(self, double divisor) noexcept nogil:
        """Step 2, which keeps `fitted` up to date."""
        cdef Py_ssize_t k
        cdef double* new = &self.new[0]
        cdef const double* row
        cdef double ridge = divisor * self.weight / sqrt(short_dot(self.size, new, new)), value
        for k in range(self.size):
            row = &self.grams[self.first + k, 0]
            value = self.excess(k, self.overlap[k] - self.fitted[k] + row[k] * new[k], divisor)
            value *= 1 / (row[k] + ridge) if row[k] > 0 else 0.0
            add_multiple(self.size, value - new[k], row, &self.fitted[0])
            new[k] = value

    cdef bint rescale(self) noexcept nogil:
        """Step 3, which keeps `fitted` up to date. Return whether x is still nonzero."""
        cdef Py_ssize_t k
        cdef double overlap = 0, explained = 0, squares = 0, factor = 0
        cdef Coordinate penalty = Coordinate(0, 0, 0)
        for k in range(self.size):
            overlap += self.new[k] * self.overlap[k]
            explained += self.new[k] * self.fitted[k]
            squares += self.new[k] * self.new[k]
            penalty.threshold += self.threshold[k] * fabs(self.new[k])
        penalty.threshold += self.weight * sqrt(squares)
        if overlap > 0 and explained > 0:
            factor = self.loss.coordinate_minimum(overlap, explained, self.squares, penalty)
        for k in range(self.size):
            self.new[k] *= factor
            self.fitted[k] *= factor
        return factor > 0

    cdef void stop_at_kinks(self, const double[::1] coef, double[::1] trial) noexcept nogil:
        cdef Py_ssize_t g, j, k
        cdef double agreement
        cdef Coordinate penalty
        if self.penalty.separable:
            for j in range(coef.shape[0]):
                if trial[j] * coef[j] <= 0:
                    trial[j] = 0
            return
        for g in range(self.n_blocks):
            agreement = 0
            for k in range(self.start[g], self.start[g + 1]):
                agreement += trial[self.member[k]] * coef[self.member[k]]
            for k in range(self.start[g], self.start[g + 1]):
                j = self.member[k]
                if trial[j] * coef[j] <= 0 or agreement <= 0:
                    penalty = self.penalty.coordinate(j)
                    if agreement <= 0 or penalty.threshold or penalty.required_sign:
                        trial[j] = 0
