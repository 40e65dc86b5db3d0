"""The linear system of a semismooth Newton step.

Problem
    Solve (E + L'FL) x = b, where E and F are functions of the proximal maps' Jacobians.

Method
    Take a factor C with C'C = L'FL, and W with W'EW = I. Both are cheap, since each block of a
    `Jacobian` is a diagonal matrix plus a term of rank one. With B = C W the system becomes

        (I + B'B) z = W'b,        x = W z.

    C has as many rows as F has rank (the tied rows, or the nonzero coefficients), which is often
    few. Then Woodbury's identity gives the smaller system z = W'b - B'(I + B B')^(-1) B W'b.

Stopping rule
    A Cholesky factorisation solves the system exactly. Where that is too large, or fails by
    rounding, conjugate gradients reduce the system's residual by the factor CG_TOLERANCE.

Symbols
    matrix: L    factor: C, and then B    gram: I + B'B or I + B B'

The constants below change only the speed.
"""

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport copysign, fabs, sqrt

from ...blas cimport (
    add_gram, axpy, check_signals_after, cholesky, cholesky_solve, combine, copy, fill,
    inner as dot, project, scaled_copy,
)

import numpy as np

# A larger factorisation takes too long to leave uninterrupted.
cdef Py_ssize_t LARGEST_DIRECT = 4000
# An inexact direction still descends, and the next Newton step corrects it.
cdef double CG_TOLERANCE = 1e-3
cdef int MAX_CG_STEPS = 500
# Multiplications that a matrix product does in the time a vector product streams one entry.
cdef double LEVEL3_SPEED = 6


cdef inline double apply(Affine function, double eigenvalue) noexcept nogil:
    """Return the matching eigenvalue of the function, which rounding must not make negative."""
    return max(function.offset + function.slope * eigenvalue, 0.0)


@cython.final
cdef class NewtonSystem:
    def __init__(self, matrix, row_scale, Jacobian inner, Jacobian outer):
        self.matrix, self.row_scale, self.inner, self.outer = matrix, row_scale, inner, outer
        cdef Py_ssize_t n_rows = outer.size, length = inner.size
        self.factor = np.empty((n_rows, length))
        self.gram = np.empty(min(n_rows, length, LARGEST_DIRECT) ** 2)
        self.short_vector, self.axis = np.empty(n_rows), np.empty(length)
        self.diagonal, self.correction, self.pooled, self.remainder, self.search, self.product = (
            np.empty((6, length))
        )
        self.in_block = np.empty(n_rows, dtype=np.uint8)
        self.wide_blocks = np.empty(length, dtype=np.intp)

    cdef int solve(self, Affine inner, Affine outer, double[::1] x) except -1 nogil:
        cdef Py_ssize_t k, rank = self.build_factor(outer)
        self.prepare_whitening(inner)
        for k in range(rank):
            self.apply_diagonal(&self.factor[k, 0])
            self.apply_corrections(&self.factor[k, 0])
        self.apply_diagonal(&x[0])
        self.apply_corrections(&x[0])
        self.work = 3.0 * rank * x.shape[0]
        if rank and (
            min(rank, x.shape[0]) > LARGEST_DIRECT or not self.solve_directly(self.factor[:rank], x)
        ):
            self.solve_iteratively(self.factor[:rank], x)
        self.apply_corrections(&x[0])
        self.apply_diagonal(&x[0])
        return 0

    cdef Py_ssize_t build_factor(self, Affine outer) noexcept nogil:
        """Write C into the first rows of `factor`, and count them."""
        cdef Py_ssize_t length = self.matrix.shape[1], rank = 0, b, j, k, first, stop
        cdef double along, across, lead, rest = sqrt(apply(outer, self.outer.rest))
        cdef double* pooled = &self.pooled[0]
        cdef double[::1] scale = self.short_vector
        cdef const Py_ssize_t[::1] member = self.outer.member
        cdef const double[::1] direction = self.outer.direction
        for b in range(self.outer.n_blocks):
            first, stop = self.outer.start[b], self.outer.start[b + 1]
            j = member[first]
            along = sqrt(apply(outer, self.outer.along[b]))
            across = sqrt(apply(outer, self.outer.across[b]))
            for k in range(first, stop):
                scale[k] = self.row_scale[member[k]] * self.outer.scale[k]
            if stop == first + 1:
                if along:
                    along *= scale[first]
                    scaled_copy(length, along, &self.matrix[j, 0], &self.factor[rank, 0])
                    rank += 1
                continue
            lead = direction[first]
            scaled_copy(length, lead * scale[first], &self.matrix[j, 0], pooled)
            for k in range(first + 1, stop):
                axpy(length, direction[k] * scale[k], &self.matrix[member[k], 0], pooled)
            if along:
                scaled_copy(length, along, pooled, &self.factor[rank, 0])
                rank += 1
            if across:
                # The Householder reflection that takes the block's direction to its first axis
                # takes the other axes to an orthonormal basis of the direction's complement.
                axpy(length, copysign(scale[first], lead), &self.matrix[j, 0], pooled)
                for k in range(first + 1, stop):
                    scaled_copy(
                        length, across * scale[k], &self.matrix[member[k], 0], &self.factor[rank, 0]
                    )
                    axpy(
                        length, -across * direction[k] / (1 + fabs(lead)), pooled,
                        &self.factor[rank, 0],
                    )
                    rank += 1
        if rest and self.outer.n_members < self.outer.size:
            self.in_block[:] = False
            for k in range(self.outer.n_members):
                self.in_block[member[k]] = True
            for j in range(self.outer.size):
                if not self.in_block[j]:
                    scaled_copy(
                        length, rest * self.row_scale[j], &self.matrix[j, 0], &self.factor[rank, 0]
                    )
                    rank += 1
        return rank

    cdef void prepare_whitening(self, Affine inner) noexcept nogil:
        """On a block, E is diagonal plus a term of rank one. W undoes the two in turn."""
        cdef Py_ssize_t b, j, k, first, stop
        cdef double along, across, scale, squares
        fill(self.diagonal, 1 / sqrt(apply(inner, self.inner.rest)))
        self.n_wide = 0
        for b in range(self.inner.n_blocks):
            first, stop = self.inner.start[b], self.inner.start[b + 1]
            along = self.inner.along[b]
            across, squares = self.inner.across[b] if stop > first + 1 else along, 0
            for k in range(first, stop):
                j, scale = self.inner.member[k], self.inner.scale[k]
                self.diagonal[j] = 1 / sqrt(apply(inner, scale * scale * across))
                self.axis[k] = self.diagonal[j] * scale * self.inner.direction[k]
                squares += self.axis[k] * self.axis[k]
            if along != across:
                # The eigenvalue along the axis, which rounding must not take to 0.
                scale = max(1 + inner.slope * (along - across) * squares, DBL_EPSILON)
                self.correction[b] = (1 / sqrt(scale) - 1) / squares
                self.wide_blocks[self.n_wide] = b
                self.n_wide += 1

    cdef void apply_diagonal(self, double* x) noexcept nogil:
        cdef Py_ssize_t k
        cdef const double* diagonal = &self.diagonal[0]
        for k in range(self.inner.size):
            x[k] *= diagonal[k]

    cdef void apply_corrections(self, double* x) noexcept nogil:
        cdef Py_ssize_t b, k, w, first, stop
        cdef double overlap
        for w in range(self.n_wide):
            b = self.wide_blocks[w]
            first, stop = self.inner.start[b], self.inner.start[b + 1]
            overlap = 0
            for k in range(first, stop):
                overlap += self.axis[k] * x[self.inner.member[k]]
            overlap *= self.correction[b]
            for k in range(first, stop):
                x[self.inner.member[k]] += overlap * self.axis[k]

    cdef int solve_directly(self, const double[:, ::1] factor, double[::1] x) except -1 nogil:
        """Factorise in the smaller dimension. Return 0, with x unchanged, if that fails."""
        cdef bint woodbury = factor.shape[0] < factor.shape[1]
        cdef Py_ssize_t k, order = min(factor.shape[0], factor.shape[1])
        fill(self.gram[:order * order], 0)
        for k in range(order):
            self.gram[k * (order + 1)] = 1
        add_gram(factor, woodbury, self.gram)
        self.work += (factor.shape[0] * factor.shape[1] / 2.0 + order * order / 3.0) * (
            order / LEVEL3_SPEED
        )
        if not cholesky(self.gram, order, 0):
            return 0
        if woodbury:
            project(factor, x, self.short_vector)
            cholesky_solve(self.gram, order, self.short_vector)
            combine(factor, self.short_vector, -1, x)
        else:
            cholesky_solve(self.gram, order, x)
        return 1

    cdef int solve_iteratively(self, const double[:, ::1] factor, double[::1] x) except -1 nogil:
        """Run conjugate gradients from 0, so that every iterate is a descent direction."""
        cdef Py_ssize_t i, size = x.shape[0]
        cdef double squares = dot(x, x), previous, step
        cdef double enough = CG_TOLERANCE * CG_TOLERANCE * squares
        cdef int _
        copy(x, self.remainder)
        copy(x, self.search)
        fill(x, 0)
        for _ in range(MAX_CG_STEPS):
            if not squares > enough:
                break
            project(factor, self.search, self.short_vector)
            copy(self.search, self.product)
            combine(factor, self.short_vector, 1, self.product)
            step = squares / dot(self.search, self.product)
            axpy(size, step, &self.search[0], &x[0])
            axpy(size, -step, &self.product[0], &self.remainder[0])
            previous, squares = squares, dot(self.remainder, self.remainder)
            for i in range(size):
                self.search[i] = self.remainder[i] + squares / previous * self.search[i]
            self.work += 2.0 * factor.shape[0] * size
            check_signals_after(factor.shape[0] * size)
        return 0
