"""The simulated gradients of the quantile loss at several quantiles, for the cost of about one.

A draw gives row i a uniform number U_i, and the gradient at quantile q is the sum of
(q - [U_i < q]) x_i. The rows below one quantile are also below the next. So with the rows ordered
by the first quantile above them, one running sum passes through the gradients of all quantiles.
"""

from libc.math cimport fabsf
from libc.stdint cimport int32_t

import numpy as np

# The columns that are summed at once, which is as many as the vector registers hold.
cdef enum:
    WIDTH = 32

TILE_WIDTH = WIDTH


def order_rows(const float[:, ::1] uniforms, const float[::1] quantiles):
    """Return each draw's rows in that order, and how many lie below each ascending quantile."""
    cdef Py_ssize_t d, i, k, n = uniforms.shape[1], count = quantiles.shape[0]
    orders = np.empty((uniforms.shape[0], n), dtype=np.int32)
    ends = np.zeros((uniforms.shape[0], count + 1), dtype=np.int32)
    cdef int32_t[:, ::1] order = orders, end = ends
    cdef int32_t[::1] stretch = np.empty(n, dtype=np.int32)
    cdef int32_t above, below
    cdef float quantile
    with nogil:
        for d in range(uniforms.shape[0]):
            stretch[:] = 0
            for k in range(count):
                below, quantile = 0, quantiles[k]
                for i in range(n):
                    above = uniforms[d, i] >= quantile
                    stretch[i] += above
                    below += 1 - above
                end[d, k + 1] = below
            # Each entry of `end` moves from the start of its stretch to the end.
            for i in range(n):
                order[d, end[d, stretch[i]]] = i
                end[d, stretch[i]] += 1
    return orders, ends


cdef inline void add_rows(
    const float* tile, const int32_t* order, Py_ssize_t start, Py_ssize_t stop, float* sums
) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef const float* row
    for i in range(start, stop):
        row = tile + WIDTH * <Py_ssize_t>order[i]
        # GCC would merge a single loop across rows, and then not vectorise it.
        for j in range(WIDTH // 2):
            sums[j] += row[j]
        for j in range(WIDTH // 2):
            sums[WIDTH // 2 + j] += row[WIDTH // 2 + j]


def largest_gradients(
    const float[:, :, ::1] tiles, const float[:, :, ::1] shifts, const int32_t[:, ::1] order,
    const int32_t[:, ::1] end,
):
    """Return, for each draw and quantile, the largest size of a column's gradient.

    `tiles` holds X as tiles of all rows and TILE_WIDTH columns. `shifts` holds, for each tile, its
    column sums times each quantile.
    """
    cdef Py_ssize_t t, d, j, k, start, count = shifts.shape[1]
    result = np.zeros((order.shape[0], count, WIDTH), dtype=np.float32)
    cdef float[:, :, ::1] largest = result
    cdef float sums[WIDTH]
    with nogil:
        for t in range(tiles.shape[0]):
            for d in range(order.shape[0]):
                for j in range(WIDTH):
                    sums[j] = 0
                for k in range(count):
                    start = end[d, k - 1] if k else 0
                    add_rows(&tiles[t, 0, 0], &order[d, 0], start, end[d, k], sums)
                    for j in range(WIDTH):
                        largest[d, k, j] = max(largest[d, k, j], fabsf(sums[j] - shifts[t, k, j]))
    return result.max(axis=2)
