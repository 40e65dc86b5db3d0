# Dense linear algebra on C-contiguous matrices.
# Only this module knows the integer type and the column-major conventions of BLAS.

cdef double dot(Py_ssize_t size, const double* x, const double* y) noexcept nogil
# y += factor * x
cdef void axpy(Py_ssize_t size, double factor, const double* x, double* y) noexcept nogil
# x, y <- cosine * x + sine * y, cosine * y - sine * x
cdef void rotate(Py_ssize_t size, double cosine, double sine, double* x, double* y) noexcept nogil
cdef double inner(const double[::1] x, const double[::1] y) noexcept nogil
cdef double norm(const double[::1] x) noexcept nogil
cdef double max_abs(const double[::1] x) noexcept nogil
cdef void copy(const double[::1] source, double[::1] out) noexcept nogil
cdef void fill(double[::1] out, double value) noexcept nogil

# out = matrix @ x
cdef void project(const double[:, ::1] matrix, const double[::1] x, double[::1] out) noexcept nogil
# out += factor * weights @ matrix. Rows with a weight of 0 are skipped if they are many.
cdef void combine(
    const double[:, ::1] matrix, const double[::1] weights, double factor, double[::1] out
) noexcept nogil

# A symmetric matrix of order k is the upper triangle of the first k * k entries of a flat buffer.
# out += matrix @ matrix.T if `between_rows`, and otherwise matrix.T @ matrix.
cdef int add_gram(const double[:, ::1] matrix, bint between_rows, double[::1] out) except -1 nogil
# Overwrite `matrix` by R, where R'R = matrix + ridge * diag(matrix) and a zero diagonal entry
# counts as 1. False, with `matrix` overwritten, if that is not positive definite.
cdef bint cholesky(double[::1] matrix, Py_ssize_t order, double ridge) noexcept nogil
# `cholesky` with the least ridge that succeeds, from this one up. Overwrites the lower triangle.
cdef int damped_cholesky(double[::1] matrix, Py_ssize_t order, double ridge) except -1 nogil
# Copy the upper triangle into the lower one.
cdef void mirror(double* matrix, Py_ssize_t order) noexcept nogil
# x <- inv(R'R) x
cdef void cholesky_solve(const double[::1] factor, Py_ssize_t order, double[::1] x) noexcept nogil

# Products with a tile of a larger array, whose rows are `stride` entries apart.
# out = tile x, or tile' x if `transpose`.
cdef void strided_product(
    const double* tile, Py_ssize_t n_rows, Py_ssize_t n_columns, Py_ssize_t stride, bint transpose,
    const double* x, double* out,
) noexcept nogil
# The upper triangle of the square tile `out` gains factor * tile tile' if `between_rows`, and
# else factor * tile' tile.
cdef void add_tile_gram(
    const double* tile, Py_ssize_t n_rows, Py_ssize_t n_columns, Py_ssize_t stride,
    bint between_rows, double factor, double* out, Py_ssize_t out_stride,
) noexcept nogil
# Overwrite the upper triangle of a square tile by its Cholesky factor; False if there is none.
cdef bint factor_tile(double* tile, Py_ssize_t order, Py_ssize_t stride) noexcept nogil
# out[i, j] = left[i] . right[j], for arrays whose rows of `n_columns` entries follow each other.
cdef void cross_products(
    const double* left, Py_ssize_t n_left, const double* right, Py_ssize_t n_right,
    Py_ssize_t n_columns, double* out, Py_ssize_t out_stride,
) noexcept nogil
# matrix <- inv(R') matrix, where R is the upper triangle of a square tile.
cdef void solve_rows(const double* tile, Py_ssize_t stride, double[:, ::1] matrix) noexcept nogil
# tile += factor * left right'
cdef void add_outer(
    double* tile, Py_ssize_t n_rows, Py_ssize_t n_columns, Py_ssize_t stride, double factor,
    const double* left, const double* right,
) noexcept nogil
# x <- inv(R) x, or inv(R') x if `transpose`, for the upper triangle R of a square tile.
cdef void triangular_solve(
    const double* tile, Py_ssize_t order, Py_ssize_t stride, bint transpose, double* x
) noexcept nogil
# out += left right, with `left` (len(out), depth) and `right` (depth, out.shape[1]) or transposed.
cdef void add_single_product(
    const float* left, Py_ssize_t left_stride, const float* right, bint right_transposed,
    Py_ssize_t depth, float[:, ::1] out,
) noexcept nogil

# Raises after Ctrl-C, or an error in another thread's part. Takes the GIL, so call it seldom.
cdef int check_signals() except -1 nogil
# `check_signals`, if the step that was just taken went over enough matrix entries to hide its cost.
cdef int check_signals_after(double n_entries) except -1 nogil


cdef inline void add_multiple(
    Py_ssize_t size, double factor, const double* x, double* out
) noexcept nogil:
    """out += factor * x. On vectors this short, a call of BLAS would cost more than the sum."""
    cdef Py_ssize_t i
    for i in range(size):
        out[i] += factor * x[i]


cdef inline void scaled_copy(
    Py_ssize_t size, double factor, const double* x, double* out
) noexcept nogil:
    """out = factor * x."""
    cdef Py_ssize_t i
    for i in range(size):
        out[i] = factor * x[i]
