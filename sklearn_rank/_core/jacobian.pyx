"""The structured Jacobian shared by all proximal maps."""

cimport cython
from libc.math cimport sqrt

import numpy as np
from scipy import sparse


@cython.final
cdef class Jacobian:
    def __init__(self, Py_ssize_t size):
        self.size = size
        self.start = np.empty(size + 1, dtype=np.intp)
        self.member = np.empty(size, dtype=np.intp)
        self.direction = np.empty(size)
        self.scale = np.empty(size)
        self.along = np.empty(size)
        self.across = np.empty(size)
        self.clear(0)

    cdef void clear(self, double rest) noexcept nogil:
        self.n_blocks = self.n_members = self.offset = self.start[0] = 0
        self.rest = rest

    cdef void add(self, Py_ssize_t index, double direction) noexcept nogil:
        self.add_scaled(index, direction, 1)

    cdef void add_scaled(self, Py_ssize_t index, double direction, double scale) noexcept nogil:
        self.member[self.n_members] = self.offset + index
        self.direction[self.n_members], self.scale[self.n_members] = direction, scale
        self.n_members += 1

    cdef Py_ssize_t block_rank(self) noexcept nogil:
        cdef Py_ssize_t b, rank = 0
        for b in range(self.n_blocks):
            rank += self.start[b + 1] - self.start[b] if self.across[b] else 1
        return rank

    cdef void close(self, double along, double across) noexcept nogil:
        cdef Py_ssize_t k, first = self.start[self.n_blocks]
        cdef double scale = 0
        if first == self.n_members:
            return
        if first + 1 == self.n_members:
            self.direction[first] = 1
        else:
            for k in range(first, self.n_members):
                scale += self.direction[k] * self.direction[k]
            scale = 1 / sqrt(scale)
            for k in range(first, self.n_members):
                self.direction[k] *= scale
        self.along[self.n_blocks] = along
        self.across[self.n_blocks] = across
        self.n_blocks += 1
        self.start[self.n_blocks] = self.n_members

    def map_eigenvalues(self, function):
        """Return the sparse matrix with the same eigenvectors, and function(eigenvalues).

        The proximal map must have had equal steps, so that S is constant within each block.
        """
        members = np.asarray(self.member)[:self.n_members]
        starts = np.asarray(self.start)[:self.n_blocks + 1]
        squares = np.asarray(self.scale)[starts[:self.n_blocks]] ** 2
        along = function(squares * np.asarray(self.along)[:self.n_blocks])
        across = function(squares * np.asarray(self.across)[:self.n_blocks])
        diagonal = function(np.full(self.size, self.rest))
        diagonal[members] = np.repeat(across, np.diff(starts))
        directions = sparse.csr_array(
            (np.asarray(self.direction)[:self.n_members], members, starts),
            shape=(self.n_blocks, self.size),
        )
        in_blocks = directions.T @ sparse.diags_array(along - across) @ directions
        return sparse.diags_array(diagonal) + in_blocks

    def toarray(self):
        """Return the dense matrix."""
        cdef Py_ssize_t b
        matrix = self.rest * np.eye(self.size)
        for b in range(self.n_blocks):
            block = slice(self.start[b], self.start[b + 1])
            members = np.asarray(self.member)[block]
            direction = np.asarray(self.direction)[block]
            scale = np.asarray(self.scale)[block]
            inner = (self.along[b] - self.across[b]) * np.outer(direction, direction)
            inner += self.across[b] * np.eye(len(members))
            matrix[np.ix_(members, members)] = scale[:, None] * inner * scale
        return matrix
