cimport cython

from .columns cimport Columns


cdef class RowGram


@cython.final
cdef class LossHessian:
    # A positive semidefinite matrix D that couples only the outputs of one row. With one output
    # it is diag(weights), which start at 1. With several, row i has the quadratic form
    # sum_{k < l} w_k w_l (x_k - x_l)^2, for w_k = weights[k * n_samples + i].
    cdef Py_ssize_t n_samples, n_outputs
    cdef double[::1] weights
    # With one output: the Gram matrix of all columns under the weights `summed`, and the work that
    # went into those of some columns since the weights last changed.
    cdef RowGram by_rows
    cdef double[:, ::1] whole
    cdef double[::1] summed
    cdef double spent

    # x <- D x
    cdef void times(self, double[::1] x) noexcept nogil
    # The upper triangle of A' D A on the columns `index` (ascending) of A, whose column j is the
    # column feature[j] of `columns` on the output output[j]. `columns` is the same in every call.
    cdef int gram(
        self, Columns columns, const Py_ssize_t[::1] feature, const Py_ssize_t[::1] output,
        const Py_ssize_t[::1] index, double* out,
    ) except -1 nogil
    # Whether `whole` is up to date, or has now been made so because that saves work.
    cdef bint has_whole(self, Columns columns, Py_ssize_t order) except -1
    cdef void sqrt_diagonal(
        self, Py_ssize_t output, Py_ssize_t first, Py_ssize_t stop, double* out
    ) noexcept nogil


@cython.final
cdef class RowGram:
    # A' diag(w) A for all of some columns, to which rows can be added one by one. A sparse row
    # costs only the square of its own entries.
    cdef Columns columns
    cdef const double[::1] sqrt_weight
    # w, for an owner that changes it by `update`.
    cdef double[::1] weights
    # Sums over the stored parts of the dense columns, then `sqrt_weight`, then the sparse columns.
    # Those of a block (see fixed_effects.pyx) come last, and share the last column for their
    # diagonal. With a block, `Elimination` takes the place of `assemble` and `compute`.
    cdef double[:, ::1] sums, tile
    cdef Py_ssize_t[::1] position, rows
    # The sparse columns by row, with their positions in `sums`.
    cdef Py_ssize_t[::1] row_start
    cdef int[::1] entry_position
    cdef double[::1] entry_value
    # The cost of adding an average row.
    cdef double row_work

    # w += change. Returns the work.
    cdef double add(self, const double[::1] change) except -1 nogil
    # Set w to `target` in the rows where the two differ by more than the factor `tolerance`.
    # Overwrites `target`, and returns the work.
    cdef double update(self, double[::1] target, double tolerance) except -1 nogil
    # Write the whole symmetric matrix under these weights, discarding the earlier ones.
    cdef int compute(self, const double[::1] weights, double[:, ::1] out) except -1 nogil
    # x <- D x, for D = scale * diag(w).
    cdef void times(self, double scale, double[::1] x) noexcept nogil
    # Subtract from x the multiple of D sqrt_weight that makes it orthogonal to sqrt_weight, and
    # return that multiple.
    cdef double centre(self, double scale, double[::1] x) noexcept nogil
    # Write the whole symmetric matrix. If `centred`, each column is first freed of its
    # w-weighted regression on `sqrt_weight`.
    cdef void assemble(self, bint centred, double[:, ::1] out) noexcept nogil
    # The sum of w * sqrt_weight^2.
    cdef double total_weight(self) noexcept nogil
    # Add the first `count` of `rows`, whose changes all have this sign.
    cdef int add_rows(self, Py_ssize_t count, const double[::1] change, int sign) except -1 nogil
