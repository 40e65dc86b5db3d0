"""A simplex method for many quantile fits that differ in one row, as test inversion needs.

Problem
    Minimise sum_i max(low_i r_i, high_i r_i), with r = y - A b and low <= high. A row of a quantile
    fit has the slopes w (q - 1) and w q. A row with equal slopes adds a linear term, and a row with
    very steep slopes holds its own residual at 0. The problem can be unbounded.

    At a vertex, as many residuals are 0 as A has columns. Their rows are the basis.

Update
    1. The score u_i of a row outside the basis is its slope. Those of the basis solve A'u = 0.
    2. Choose the basic row whose score is furthest outside [low, high], per unit of length of the
       edge on which its residual leaves 0.
    3. Follow that edge. The rate of descent drops wherever a residual changes sign. The row that
       uses it up joins the basis (Barrodale and Roberts, 1973).

Stopping rule
    The vertex is optimal when all scores are within their slopes. The caller must break ties in y.
"""

from libc.math cimport INFINITY, NAN, fabs

from ...blas cimport (
    add_multiple,
    add_outer,
    check_signals_after,
    norm,
    project,
    scaled_copy,
    strided_product,
)

import numpy as np

# A score that is this close to its range is inside it, and a row this slow on an edge of length 1
# is at rest. Both suppose that the weights and the norms of the columns are near 1.
cdef double ROUNDING = 1e-9
# The method gives up after this number of pivots per row. It takes a few per column.
cdef Py_ssize_t MOST_PIVOTS = 20


cdef inline void sift_down(
    Py_ssize_t* heap, Py_ssize_t size, Py_ssize_t parent, const double* keys
) noexcept nogil:
    cdef Py_ssize_t child = 2 * parent + 1, item = heap[parent]
    while child < size:
        child += child + 1 < size and keys[heap[child + 1]] < keys[heap[child]]
        if keys[item] <= keys[heap[child]]:
            break
        heap[parent], parent, child = heap[child], child, 2 * child + 1
    heap[parent] = item


def descend(
    const double[:, ::1] A,
    const double[::1] low,
    const double[::1] high,
    double[::1] residual,
    Py_ssize_t[::1] basis,
    double[:, ::1] edges,
    double[::1] scores,
):
    """Move the vertex `residual`, `basis`, `edges` to the optimum, and set the rows' `scores`.

    `edges` is the inverse of A[basis].T. Return 0 at the optimum, infinity if the problem is
    unbounded, and NaN if rounding errors have made the method cycle.
    """
    cdef Py_ssize_t i, k, row, leaving, size, n = A.shape[0], p = A.shape[1]
    cdef double excess, steepest, rate, sign, time, change
    cdef double[::1] speed = np.empty(n), times = np.empty(n)
    cdef double[::1] gradient = np.empty(p), on_basis = np.empty(p), edge = np.empty(p)
    cdef Py_ssize_t[::1] heap = np.empty(n, dtype=np.intp)
    cdef unsigned char[::1] is_basic = np.zeros(n, dtype=np.uint8)
    cdef double outcome = NAN
    with nogil:
        for i in range(n):
            scores[i] = high[i] if residual[i] > 0 else low[i]
        for k in range(p):
            is_basic[basis[k]], scores[basis[k]] = True, 0
        # `gradient` is A'u over the rows outside the basis.
        strided_product(&A[0, 0], n, p, p, True, &scores[0], &gradient[0])
        for _ in range(MOST_PIVOTS * n):
            project(edges, gradient, on_basis)
            leaving, steepest, rate, sign = -1, 0, 0, 0
            for k in range(p):
                excess = max(-on_basis[k] - high[basis[k]], low[basis[k]] + on_basis[k])
                if excess > 0:
                    change = excess / norm(edges[k])
                    if change > max(steepest, ROUNDING):
                        leaving, steepest = k, change
            if leaving < 0:
                for k in range(p):
                    scores[basis[k]] = -on_basis[k]
                outcome = 0
                break
            row, rate = basis[leaving], steepest
            sign = 1 if -on_basis[leaving] > high[row] else -1
            scaled_copy(p, sign / norm(edges[leaving]), &edges[leaving, 0], &edge[0])
            # Along the edge, the residuals grow at this speed.
            project(A, edge, speed)
            size = 0
            for i in range(n):
                if not is_basic[i] and fabs(speed[i]) > ROUNDING and low[i] < high[i]:
                    if (scores[i] == high[i]) == (speed[i] < 0):
                        times[i], heap[size], size = -residual[i] / speed[i], i, size + 1
            for k in range(size // 2 - 1, -1, -1):
                sift_down(&heap[0], size, k, &times[0])
            while size:
                i = heap[0]
                rate -= (high[i] - low[i]) * fabs(speed[i])
                if rate <= ROUNDING:
                    break
                change = low[i] - high[i] if speed[i] < 0 else high[i] - low[i]
                add_multiple(p, change, &A[i, 0], &gradient[0])
                scores[i] = low[i] if speed[i] < 0 else high[i]
                size -= 1
                heap[0] = heap[size]
                sift_down(&heap[0], size, 0, &times[0])
            if not size:
                outcome = INFINITY
                break
            time = max(times[i], 0)
            add_multiple(n, time, &speed[0], &residual[0])
            # Row i takes the place of `row` in the basis.
            scores[row] = high[row] if sign > 0 else low[row]
            add_multiple(p, scores[row], &A[row, 0], &gradient[0])
            add_multiple(p, -scores[i], &A[i, 0], &gradient[0])
            basis[leaving], is_basic[i], is_basic[row], residual[i] = i, True, False, 0
            project(edges, A[i], on_basis)
            scaled_copy(p, 1 / on_basis[leaving], &edges[leaving, 0], &edge[0])
            on_basis[leaving] -= 1
            add_outer(&edges[0, 0], p, p, p, -1, &on_basis[0], &edge[0])
            check_signals_after(<double> n * p)
    return outcome
