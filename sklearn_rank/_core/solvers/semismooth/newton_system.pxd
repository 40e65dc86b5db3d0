from ...jacobian cimport Jacobian


cdef struct Affine:
    # The matrix offset * I + slope * J, for a Jacobian J.
    double offset
    double slope


cdef class NewtonSystem:
    # Solves (E + L' F L) x = b, where L = diag(row_scale) matrix, E is a positive definite affine
    # function of the `inner` Jacobian and F a semidefinite one of the `outer` Jacobian.
    # If that Jacobian has scales other than 1, F must be a multiple of it.
    # It never needs more memory than twice that of `matrix`.
    cdef const double[:, ::1] matrix
    cdef const double[::1] row_scale
    cdef Jacobian inner, outer
    cdef double[:, ::1] factor
    cdef double[::1] gram
    # W = diag(diagonal) (I + correction[b] axis axis') on each block b of several members.
    cdef double[::1] diagonal, correction, axis
    cdef Py_ssize_t[::1] wide_blocks
    cdef Py_ssize_t n_wide
    # The residual, the search direction and its product in conjugate gradients.
    cdef double[::1] remainder, search, product
    # Scratch space: a combination of rows, a number for each row, and a flag for each row.
    cdef double[::1] pooled, short_vector
    cdef unsigned char[::1] in_block
    # The cost of the latest solve, in entries streamed by a matrix-vector product.
    cdef double work

    # x holds b on entry.
    cdef int solve(self, Affine inner, Affine outer, double[::1] x) except -1 nogil
    cdef Py_ssize_t build_factor(self, Affine outer) noexcept nogil
    cdef void prepare_whitening(self, Affine inner) noexcept nogil
    cdef void apply_diagonal(self, double* x) noexcept nogil
    cdef void apply_corrections(self, double* x) noexcept nogil
    cdef int solve_directly(self, const double[:, ::1] factor, double[::1] x) except -1 nogil
    cdef int solve_iteratively(self, const double[:, ::1] factor, double[::1] x) except -1 nogil
