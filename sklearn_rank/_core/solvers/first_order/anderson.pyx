"""Anderson extrapolation (Walker and Ni, 2011, "Anderson acceleration for fixed-point iterations").

With the iterates x_k and their moves f_k, take sum c_k x_k for the c that minimises
norm(sum c_k f_k) subject to sum c_k = 1. That c is proportional to inv(F'F) 1.
"""

cimport cython

from ...blas cimport cholesky, cholesky_solve, combine, copy, fill, project

import numpy as np

# The ridge that keeps a mixture finite. It changes only the speed.
cdef double RIDGE = 1e-12


@cython.final
cdef class Anderson:
    def __init__(self, Py_ssize_t depth, Py_ssize_t size):
        self.iterates, self.moves = np.empty((depth, size)), np.empty((depth, size))
        self.products = np.empty((depth, depth))
        self.gram, self.mixture = np.empty(depth * depth), np.empty(depth)

    cdef void add(self, const double[::1] iterate, const double[::1] move) noexcept nogil:
        cdef Py_ssize_t k, depth = self.mixture.shape[0], last = self.count % depth
        copy(iterate, self.iterates[last])
        copy(move, self.moves[last])
        self.count += 1
        depth = min(depth, self.count)
        project(self.moves[:depth], move, self.products[last])
        for k in range(depth):
            self.products[k, last] = self.products[last, k]

    cdef bint mix(self, double[::1] out) noexcept nogil:
        cdef Py_ssize_t i, k, depth = min(self.mixture.shape[0], self.count)
        cdef double total = 0
        for i in range(depth):
            for k in range(i, depth):
                self.gram[i * depth + k] = self.products[i, k]
        if not cholesky(self.gram, depth, RIDGE):
            return False
        fill(self.mixture, 1)
        cholesky_solve(self.gram, depth, self.mixture)
        for k in range(depth):
            total += self.mixture[k]
        fill(out, 0)
        combine(self.iterates[:depth], self.mixture, 1 / total, out)
        return True
