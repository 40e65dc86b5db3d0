"""Single passes over a tile of a matrix, whatever its type and layout."""

from libc.stdint cimport int8_t, int16_t, int32_t, int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.stdlib cimport labs
from libc.string cimport memset

from .blas cimport add_single_product, dot, strided_product

import numpy as np

ctypedef fused number:
    double
    float
    int64_t
    int32_t
    int16_t
    uint16_t
    int8_t
    uint8_t

ctypedef fused position:
    int32_t
    int64_t

DTYPES = frozenset(map(np.dtype, ["f8", "f4", "i8", "i4", "i2", "u2", "i1", "u1"]))

# Rows converted to single precision at a time, so that they stay in cache.
cdef Py_ssize_t SKETCH_ROWS = 320
# Rows with this many entries are read quickly in any order. It affects only the speed.
cdef Py_ssize_t LONG_ROW = 256


cdef inline void add_four_rows(
    const number** row, Py_ssize_t stride, Py_ssize_t size, const double* w, const double* centre,
    double* out,
) noexcept nogil:
    """out += w @ (rows - centre)."""
    cdef Py_ssize_t j
    cdef double w0 = w[0], w1 = w[1], w2 = w[2], w3 = w[3]
    for j in range(size):
        out[j] += (
            w0 * (row[0][j * stride] - centre[j]) + w1 * (row[1][j * stride] - centre[j])
        ) + (
            w2 * (row[2][j * stride] - centre[j]) + w3 * (row[3][j * stride] - centre[j])
        )


cdef inline void add_rows(
    const number* x, Py_ssize_t row_stride, Py_ssize_t stride, Py_ssize_t n_rows, Py_ssize_t size,
    const double* weights, const double* centre, double* first, double* second,
) noexcept nogil:
    """Four rows at a time, which quarters the traffic on the sums."""
    cdef Py_ssize_t i, j, k
    cdef const number* row[4]
    cdef double w[4]
    cdef double a, b, c, d
    for i in range(0, n_rows, 4):
        for k in range(4):
            row[k] = x + min(i + k, n_rows - 1) * row_stride
            w[k] = weights[i + k] if i + k < n_rows else 0.0
        if second == NULL:
            add_four_rows(row, stride, size, w, centre, first)
            continue
        for j in range(size):
            a, b = row[0][j * stride] - centre[j], row[1][j * stride] - centre[j]
            c, d = row[2][j * stride] - centre[j], row[3][j * stride] - centre[j]
            first[j] += (w[0] * a + w[1] * b) + (w[2] * c + w[3] * d)
            second[j] += (w[0] * a * a + w[1] * b * b) + (w[2] * c * c + w[3] * d * d)


cdef inline void add_column(
    const number* x, Py_ssize_t stride, Py_ssize_t size, const double* weights, double centre,
    double* first, double* second,
) noexcept nogil:
    """Centre a piece at a time into the cache, where BLAS sums it."""
    cdef Py_ssize_t i, count, start = 0
    cdef double[1024] centred
    cdef double[1024] weighted
    while start < size:
        count = min(size - start, 1024)
        if second == NULL:
            for i in range(count):
                centred[i] = x[(start + i) * stride] - centre
        else:
            for i in range(count):
                centred[i] = x[(start + i) * stride] - centre
                weighted[i] = centred[i] * weights[start + i]
            second[0] += dot(count, centred, weighted)
        first[0] += dot(count, centred, weights + start)
        start += count


cdef inline bint by_rows(const number[:, :] X) noexcept nogil:
    return X.shape[1] > 1 and labs(X.strides[1]) <= labs(X.strides[0])


def moments(const number[:, :] X, const double[::1] weights, const double[::1] centre, int count):
    """Return weights @ (X - centre) ** k for k = 1, ..., count (1 or 2), with one row per k."""
    result = np.zeros((count, X.shape[1]))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t j, n = X.shape[0], p = X.shape[1], item = sizeof(number)
    cdef Py_ssize_t down = X.strides[0] // item, right = X.strides[1] // item
    cdef double* second = &out[1, 0] if count == 2 else NULL
    cdef double* own
    # The calls with a literal stride are compiled to vector instructions.
    with nogil:
        if by_rows(X) and right == 1:
            add_rows(&X[0, 0], down, 1, n, p, &weights[0], &centre[0], &out[0, 0], second)
        elif by_rows(X):
            add_rows(&X[0, 0], down, right, n, p, &weights[0], &centre[0], &out[0, 0], second)
        else:
            for j in range(p):
                own = NULL if second == NULL else second + j
                if down == 1:
                    add_column(&X[0, j], 1, n, &weights[0], centre[j], &out[0, j], own)
                else:
                    add_column(&X[0, j], down, n, &weights[0], centre[j], &out[0, j], own)
    return result


def sparse_sums(
    const double[::1] values, const position[::1] rows, const position[::1] starts,
    const double[::1] weights, const double[::1] origin=None,
):
    """Sum over the stored entries of each column of a CSC matrix, with one row per result.

    Without an origin the result is that of weight * value. With one, the results are those of
    weight * (value - origin) ** k for k = 0, 1 and 2, and the count of nonzero weights.
    """
    result = np.empty((1 if origin is None else 4, starts.shape[0] - 1))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t j, k, count
    cdef double weight, distance, total, first, second
    with nogil:
        for j in range(out.shape[1]):
            total = first = second = count = 0
            if origin is None:
                for k in range(starts[j], starts[j + 1]):
                    total += weights[rows[k]] * values[k]
                out[0, j] = total
                continue
            for k in range(starts[j], starts[j + 1]):
                weight, distance = weights[rows[k]], values[k] - origin[j]
                total += weight
                first += weight * distance
                second += weight * distance * distance
                count += weight != 0
            out[0, j], out[1, j], out[2, j], out[3, j] = total, first, second, count
    return result


def product(const double[:, :] X, const double[::1] vector):
    """Return vector @ X by BLAS, for a tile of a contiguous array."""
    result = np.empty(X.shape[1])
    cdef double[::1] out = result
    cdef Py_ssize_t n = X.shape[0], p = X.shape[1]
    with nogil:
        if X.strides[1] == 8 and X.strides[0] >= 8 * p:
            strided_product(&X[0, 0], n, p, X.strides[0] // 8, True, &vector[0], &out[0])
        else:
            strided_product(&X[0, 0], p, n, max(X.strides[1] // 8, n), False, &vector[0], &out[0])
    return result


cdef inline void scale_run(
    const number* x, Py_ssize_t size, double centre, double inv_scale, const double* sqrt_weight,
    double* out,
) noexcept nogil:
    """The loop of `gather` on plain pointers, which is compiled to vector instructions."""
    cdef Py_ssize_t i
    for i in range(size):
        out[i] = (x[i] - centre) * inv_scale * sqrt_weight[i]


def gather(
    const number[:, :] X, const Py_ssize_t[::1] rows, const Py_ssize_t[::1] columns,
    const double[::1] centre, const double[::1] inv_scale, const double[::1] sqrt_weight,
    double[:, ::1] out,
):
    """Set out[k, i] = (X[rows[i], columns[k]] - centre[k]) * inv_scale[k] * sqrt_weight[i]."""
    cdef Py_ssize_t i, k, start = 0, n = rows.shape[0], band = 32 if by_rows(X) else n
    cdef const number* column
    cdef bint contiguous = n > 0 and X.strides[0] == sizeof(number)
    with nogil:
        for i in range(n if contiguous else 0):
            contiguous &= rows[i] == rows[0] + i
        if contiguous:
            for k in range(columns.shape[0]):
                column = &X[rows[0], columns[k]]
                scale_run(column, n, centre[k], inv_scale[k], &sqrt_weight[0], &out[k, 0])
        while start < n and not contiguous:
            for k in range(columns.shape[0]):
                for i in range(start, min(start + band, n)):
                    out[k, i] = (X[rows[i], columns[k]] - centre[k]) * inv_scale[k] * sqrt_weight[i]
            start += band


def gather_rows(
    const number[:, :] X, const Py_ssize_t[::1] rows, const double[::1] centre,
    const double[::1] sqrt_weight, double[:, ::1] out,
):
    """Set out[i] = (X[rows[i]] - centre, 1) * sqrt_weight[i]."""
    cdef Py_ssize_t i, p = X.shape[1], right = X.strides[1] // <Py_ssize_t> sizeof(number)
    with nogil:
        for i in range(rows.shape[0]):
            memset(&out[i, 0], 0, p * sizeof(double))
            add_centred(&X[rows[i], 0], right, p, &centre[0], 1, sqrt_weight[i], &out[i, 0])
            out[i, p] = sqrt_weight[i]


cdef inline void add_centred(
    const number* x, Py_ssize_t stride, Py_ssize_t size, const double* centre, Py_ssize_t advance,
    double factor, double* out,
) noexcept nogil:
    """out += factor * (x - centre). `advance` is 1 along a row, and 0 down a column."""
    cdef Py_ssize_t k
    # The loop with a literal stride is compiled to vector instructions.
    if stride == 1:
        for k in range(size):
            out[k] += factor * (x[k] - centre[k * advance])
    else:
        for k in range(size):
            out[k] += factor * (x[k * stride] - centre[k * advance])


cdef inline double centred_dot(
    const number* x, Py_ssize_t stride, Py_ssize_t size, const double* centre, const double* coef
) noexcept nogil:
    """Eight separate sums, which the compiler may keep in vector registers."""
    cdef Py_ssize_t j, k, whole = size - size % 8
    cdef double[8] sums = [0, 0, 0, 0, 0, 0, 0, 0]
    for j in range(0, whole, 8):
        for k in range(8):
            sums[k] += (x[(j + k) * stride] - centre[j + k]) * coef[j + k]
    cdef double total = (sums[0] + sums[2]) + (sums[4] + sums[6])
    total += (sums[1] + sums[3]) + (sums[5] + sums[7])
    for j in range(whole, size):
        total += (x[j * stride] - centre[j]) * coef[j]
    return total


def combine(
    const number[:, :] X, const double[::1] centre, const double[::1] coef, double[::1] out
):
    """Set out = (X - centre) @ coef."""
    cdef Py_ssize_t i, j, n = X.shape[0], p = X.shape[1], item = sizeof(number)
    cdef Py_ssize_t down = X.strides[0] // item, right = X.strides[1] // item
    with nogil:
        if by_rows(X) and right == 1:
            for i in range(n):
                out[i] = centred_dot(&X[i, 0], 1, p, &centre[0], &coef[0])
        elif by_rows(X):
            for i in range(n):
                out[i] = centred_dot(&X[i, 0], right, p, &centre[0], &coef[0])
        else:
            out[:] = 0
            for j in range(p):
                if coef[j] != 0:
                    add_centred(&X[0, j], down, n, &centre[j], 0, coef[j], &out[0])


def add_to_sketch(
    const number[:, :] X, const double[::1] factors, const Py_ssize_t[::1] positions,
    const double[::1] centre, double[:, :] out,
):
    """Add factors[i] * (X[i] - centre) to out[positions[i]], for each row i."""
    cdef Py_ssize_t i, j, p = X.shape[1], right = X.strides[1] // <Py_ssize_t> sizeof(number)
    cdef bint along_rows = by_rows(X) and out.strides[1] == sizeof(double)
    cdef const Py_ssize_t[::1] breaks
    if along_rows and right == 1 and p >= LONG_ROW:
        return add_by_position(X, factors, positions, centre, out)
    if X.strides[0] == sizeof(number) and out.strides[0] == sizeof(double):
        breaks = np.flatnonzero(np.diff(positions, prepend=-2, append=-2) != 1)
        if 8 * breaks.shape[0] < X.shape[0]:
            return add_by_run(X, factors, positions, breaks, centre, out)
    with nogil:
        if along_rows:
            for i in range(X.shape[0]):
                add_centred(&X[i, 0], right, p, &centre[0], 1, factors[i], &out[positions[i], 0])
        else:
            for j in range(p):
                for i in range(X.shape[0]):
                    out[positions[i], j] += factors[i] * (X[i, j] - centre[j])


cdef add_by_position(
    const number[:, :] X, const double[::1] factors, const Py_ssize_t[::1] positions,
    const double[::1] centre, double[:, :] out,
):
    """`add_to_sketch` for long contiguous rows: up to four that have one position at a time."""
    cdef const Py_ssize_t[::1] order = np.argsort(positions, kind="stable")
    cdef Py_ssize_t k, target, done = 0
    cdef const number* row[4]
    cdef double w[4]
    with nogil:
        while done < X.shape[0]:
            target = positions[order[done]]
            for k in range(4):
                if done < X.shape[0] and positions[order[done]] == target:
                    row[k], w[k] = &X[order[done], 0], factors[order[done]]
                    done += 1
                else:
                    row[k], w[k] = row[0], 0
            add_four_rows(row, 1, X.shape[1], w, &centre[0], &out[target, 0])


cdef add_by_run(
    const number[:, :] X, const double[::1] factors, const Py_ssize_t[::1] positions,
    const Py_ssize_t[::1] breaks, const double[::1] centre, double[:, :] out,
):
    """`add_to_sketch` for contiguous columns, whose positions count up between the `breaks`."""
    cdef Py_ssize_t i, j, k, first
    cdef const number* x
    cdef double* target
    cdef double own_centre
    with nogil:
        for j in range(X.shape[1]):
            own_centre = centre[j]
            for k in range(breaks.shape[0] - 1):
                first = breaks[k]
                x, target = &X[first, j], &out[positions[first], j]
                for i in range(breaks[k + 1] - first):
                    target[i] += (&factors[first])[i] * (x[i] - own_centre)


cdef inline void convert(
    const number* x, Py_ssize_t stride, Py_ssize_t size, const double* centre,
    const double* inv_scale, Py_ssize_t advance, float* out,
) noexcept nogil:
    """`advance` is 1 along a row, where centre and inv_scale vary, and 0 down a column."""
    cdef Py_ssize_t k
    # The loop with a literal stride is compiled to vector instructions.
    if stride == 1:
        for k in range(size):
            out[k] = <float> ((x[k] - centre[k * advance]) * inv_scale[k * advance])
    else:
        for k in range(size):
            out[k] = <float> ((x[k * stride] - centre[k * advance]) * inv_scale[k * advance])


def sketch(
    const number[:, :] X, const float[:, ::1] draws, const double[::1] centre,
    const double[::1] inv_scale,
):
    """Return draws @ ((X - centre) * inv_scale) in single precision."""
    cdef Py_ssize_t i, j, start = 0, depth, n = X.shape[0], p = X.shape[1]
    cdef Py_ssize_t band = min(n, max(SKETCH_ROWS, 65536 // p))
    result = np.zeros((draws.shape[0], p), dtype=np.float32)
    cdef float[:, ::1] out = result
    cdef float[::1] tile = np.empty(band * p, dtype=np.float32)
    cdef const number* column
    cdef bint transposed = not by_rows(X)
    cdef Py_ssize_t item = sizeof(number), down = X.strides[0] // item, right = X.strides[1] // item
    with nogil:
        while start < n:
            depth = min(band, n - start)
            if transposed:
                for j in range(p):
                    column = &X[start, j]
                    convert(column, down, depth, &centre[j], &inv_scale[j], 0, &tile[j * depth])
            else:
                for i in range(depth):
                    convert(&X[start + i, 0], right, p, &centre[0], &inv_scale[0], 1, &tile[i * p])
            add_single_product(&draws[0, start], n, &tile[0], transposed, depth, out)
            start += depth
    return result


def largest_sizes(const float[:, ::1] values, const float[::1] inv_scale):
    """Return the maximum of abs(values) * inv_scale in each row."""
    result = np.zeros(values.shape[0], dtype=np.float32)
    cdef uint32_t[::1] out = result.view(np.uint32)
    cdef Py_ssize_t i, j
    cdef int32_t largest
    cdef Bits size
    with nogil:
        for i in range(values.shape[0]):
            largest = 0
            # The bits of nonnegative floats order like integers, and that loop vectorises.
            for j in range(values.shape[1]):
                size.value = values[i, j] * inv_scale[j]
                largest = max(largest, size.bits & 0x7FFFFFFF)
            out[i] = largest
    return result


cdef union Bits:
    float value
    int32_t bits


def shuffle_rows(uint32_t[:, ::1] noise, const uint32_t[::1] items):
    """Overwrite each row of random bits by a random permutation of `items`."""
    cdef Py_ssize_t row, i, j, size = noise.shape[1]
    with nogil:
        for row in range(noise.shape[0]):
            for i in range(size):
                j = <Py_ssize_t> ((<uint64_t> noise[row, i] * <uint64_t> (i + 1)) >> 32)
                noise[row, i] = noise[row, j]
                noise[row, j] = items[i]
