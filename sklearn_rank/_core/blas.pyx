"""BLAS and LAPACK, through SciPy."""

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport fabs, sqrt
from libc.stdlib cimport free, malloc
from libc.string cimport memmove, memset
from scipy.linalg.cython_blas cimport (
    daxpy, ddot, dgemm, dgemv, dger, drot, dsyrk, dtrsm, dtrsv, sgemm,
)
from scipy.linalg.cython_lapack cimport dpotrf

from .._utils.threads import stop_if_cancelled

cdef int ONE = 1
# Multiplications between two checks for Ctrl-C.
cdef double UNINTERRUPTED_WORK = 4e9


cdef double dot(Py_ssize_t size, const double* x, const double* y) noexcept nogil:
    cdef int n = <int> size
    return ddot(&n, <double*> x, &ONE, <double*> y, &ONE)


cdef void axpy(Py_ssize_t size, double factor, const double* x, double* y) noexcept nogil:
    cdef int n = <int> size
    daxpy(&n, &factor, <double*> x, &ONE, y, &ONE)


cdef void rotate(Py_ssize_t size, double cosine, double sine, double* x, double* y) noexcept nogil:
    cdef int n = <int> size
    drot(&n, x, &ONE, y, &ONE, &cosine, &sine)


cdef double inner(const double[::1] x, const double[::1] y) noexcept nogil:
    return dot(x.shape[0], &x[0], &y[0]) if x.shape[0] else 0.0


cdef double norm(const double[::1] x) noexcept nogil:
    return sqrt(inner(x, x))


cdef double max_abs(const double[::1] x) noexcept nogil:
    cdef double largest = 0
    cdef Py_ssize_t i
    for i in range(x.shape[0]):
        largest = max(largest, fabs(x[i]))
    return largest


cdef void copy(const double[::1] source, double[::1] out) noexcept nogil:
    if out.shape[0]:
        memmove(&out[0], &source[0], out.shape[0] * sizeof(double))


cdef void fill(double[::1] out, double value) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(out.shape[0]):
        out[i] = value


cdef void strided_product(
    const double* tile, Py_ssize_t n_rows, Py_ssize_t n_columns, Py_ssize_t stride, bint transpose,
    const double* x, double* out,
) noexcept nogil:
    cdef int m = <int> n_columns, n = <int> n_rows, lda = <int> stride
    cdef double one = 1, zero = 0
    cdef char mode = b"N" if transpose else b"T"
    # BLAS leaves the result of an empty sum unwritten.
    if not (m and n):
        memset(out, 0, (m if transpose else n) * sizeof(double))
        return
    dgemv(&mode, &m, &n, &one, <double*> tile, &lda, <double*> x, &ONE, &zero, out, &ONE)


cdef void add_tile_gram(
    const double* tile, Py_ssize_t n_rows, Py_ssize_t n_columns, Py_ssize_t stride,
    bint between_rows, double factor, double* out, Py_ssize_t out_stride,
) noexcept nogil:
    cdef int order = <int> (n_rows if between_rows else n_columns), lda = <int> stride
    cdef int depth = <int> (n_columns if between_rows else n_rows), ldc = <int> out_stride
    cdef double one = 1
    cdef char mode = b"T" if between_rows else b"N"
    if order and depth:
        dsyrk("L", &mode, &order, &depth, &factor, <double*> tile, &lda, &one, out, &ldc)


cdef bint factor_tile(double* tile, Py_ssize_t order, Py_ssize_t stride) noexcept nogil:
    cdef int n = <int> order, lda = <int> stride, info = 0
    if order:
        dpotrf("L", &n, tile, &lda, &info)
    return info == 0


cdef void cross_products(
    const double* left, Py_ssize_t n_left, const double* right, Py_ssize_t n_right,
    Py_ssize_t n_columns, double* out, Py_ssize_t out_stride,
) noexcept nogil:
    cdef int m = <int> n_right, n = <int> n_left, k = <int> n_columns, ldc = <int> out_stride
    cdef double one = 1, zero = 0
    dgemm("T", "N", &m, &n, &k, &one, <double*> right, &k, <double*> left, &k, &zero, out, &ldc)


cdef void solve_rows(const double* tile, Py_ssize_t stride, double[:, ::1] matrix) noexcept nogil:
    cdef int m = <int> matrix.shape[1], n = <int> matrix.shape[0], lda = <int> stride
    cdef double one = 1
    dtrsm("R", "L", "T", "N", &m, &n, &one, <double*> tile, &lda, &matrix[0, 0], &m)


cdef void add_outer(
    double* tile, Py_ssize_t n_rows, Py_ssize_t n_columns, Py_ssize_t stride, double factor,
    const double* left, const double* right,
) noexcept nogil:
    cdef int m = <int> n_columns, n = <int> n_rows, lda = <int> stride
    dger(&m, &n, &factor, <double*> right, &ONE, <double*> left, &ONE, tile, &lda)


cdef void triangular_solve(
    const double* tile, Py_ssize_t order, Py_ssize_t stride, bint transpose, double* x
) noexcept nogil:
    cdef int n = <int> order, lda = <int> stride
    cdef char mode = b"N" if transpose else b"T"
    dtrsv("L", &mode, "N", &n, <double*> tile, &lda, x, &ONE)


cdef void project(const double[:, ::1] matrix, const double[::1] x, double[::1] out) noexcept nogil:
    if matrix.shape[0]:
        strided_product(
            &matrix[0, 0], matrix.shape[0], matrix.shape[1], matrix.shape[1], False, &x[0], &out[0]
        )


cdef void combine(
    const double[:, ::1] matrix, const double[::1] weights, double factor, double[::1] out
) noexcept nogil:
    cdef int i, n_used = 0, n = <int> matrix.shape[0], m = <int> matrix.shape[1]
    cdef double one = 1
    cdef double* x
    for i in range(n):
        n_used += weights[i] != 0
    if 2 * n_used > n:
        x = <double*> &weights[0]
        dgemv("N", &m, &n, &factor, <double*> &matrix[0, 0], &m, x, &ONE, &one, &out[0], &ONE)
        return
    for i in range(n):
        if weights[i] != 0:
            axpy(m, factor * weights[i], &matrix[i, 0], &out[0])


cdef int add_gram(const double[:, ::1] matrix, bint between_rows, double[::1] out) except -1 nogil:
    cdef Py_ssize_t count, done = 0, stride = matrix.shape[1]
    cdef Py_ssize_t order = matrix.shape[0 if between_rows else 1]
    cdef Py_ssize_t depth = matrix.shape[1 if between_rows else 0]
    while order and done < depth:
        if done:
            check_signals()
        count = <Py_ssize_t> min(<double> (depth - done), 64 + UNINTERRUPTED_WORK / order / order)
        if between_rows:
            add_tile_gram(&matrix[0, done], order, count, stride, True, 1, &out[0], order)
        else:
            add_tile_gram(&matrix[done, 0], count, order, stride, False, 1, &out[0], order)
        done += count
    return 0


cdef bint cholesky(double[::1] matrix, Py_ssize_t order, double ridge) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(order):
        matrix[j * (order + 1)] = matrix[j * (order + 1)] * (1 + ridge) or 1.0
    return factor_tile(&matrix[0], order, order)


cdef int damped_cholesky(double[::1] matrix, Py_ssize_t order, double ridge) except -1 nogil:
    cdef Py_ssize_t i, j
    cdef double* diagonal = <double*> malloc(order * sizeof(double))
    if diagonal == NULL:
        raise MemoryError
    # A failed attempt leaves the lower triangle alone, so that serves as the copy.
    mirror(&matrix[0], order)
    for j in range(order):
        diagonal[j] = matrix[j * (order + 1)]
    while ridge < 1 and not cholesky(matrix, order, ridge):
        ridge = max(100 * ridge, 1e-14)
        for i in range(order):
            matrix[i * (order + 1)] = diagonal[i]
            for j in range(i):
                matrix[j * order + i] = matrix[i * order + j]
    free(diagonal)
    return ridge < 1


cdef void mirror(double* matrix, Py_ssize_t order) noexcept nogil:
    cdef Py_ssize_t i, j, band
    # In bands, so that both the reads and the writes stay in cache.
    for band in range(0, order, 16):
        for i in range(band, order):
            for j in range(band, min(band + 16, i)):
                matrix[i * order + j] = matrix[j * order + i]


cdef void cholesky_solve(const double[::1] factor, Py_ssize_t order, double[::1] x) noexcept nogil:
    triangular_solve(&factor[0], order, order, True, &x[0])
    triangular_solve(&factor[0], order, order, False, &x[0])


cdef void add_single_product(
    const float* left, Py_ssize_t left_stride, const float* right, bint right_transposed,
    Py_ssize_t depth, float[:, ::1] out,
) noexcept nogil:
    cdef int m = <int> out.shape[1], n = <int> out.shape[0], k = <int> depth
    cdef int lda = k if right_transposed else m, ldb = <int> left_stride
    cdef char mode = b"T" if right_transposed else b"N"
    cdef float one = 1
    sgemm(&mode, "N", &m, &n, &k, &one, <float*> right, &lda, <float*> left, &ldb, &one,
          &out[0, 0], &m)


cdef int check_signals() except -1 nogil:
    with gil:
        PyErr_CheckSignals()
        stop_if_cancelled()
    return 0


cdef int check_signals_after(double n_entries) except -1 nogil:
    return check_signals() if n_entries > 1e6 else 0
