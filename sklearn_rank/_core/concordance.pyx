"""The pairs of Harrell's concordance, counted in O(n log n).

The rows are visited from the longest time to the shortest. A Fenwick tree holds the weight of the
rows visited so far by the rank of their prediction, so an event finds in O(log n) how many of those
that outlived it were predicted to.
"""

import numpy as np


cdef inline void add(double[::1] tree, Py_ssize_t rank, double weight) noexcept nogil:
    rank += 1
    while rank < tree.shape[0]:
        tree[rank] += weight
        rank += rank & -rank


cdef inline double weight_below(const double[::1] tree, Py_ssize_t rank) noexcept nogil:
    cdef double total = 0
    while rank:
        total += tree[rank]
        rank -= rank & -rank
    return total


def count_pairs(
    const double[::1] times, const unsigned char[::1] events, const Py_ssize_t[::1] ranks,
    const double[::1] weights,
):
    """Return the weight of the discordant pairs plus half of the tied ones, and that of all pairs.

    `times` must ascend. `ranks` number the distinct predictions upwards from 0.
    """
    cdef Py_ssize_t i, start, stop = times.shape[0]
    cdef double[::1] tree = np.zeros(stop + 1)
    cdef double wrong = 0, comparable = 0, later = 0, below, up_to
    with nogil:
        while stop:
            start = stop - 1
            while start and times[start - 1] == times[start]:
                start -= 1
            # A row that is censored at the time of an event has outlived it. Another event has not.
            for i in range(start, stop):
                if not events[i]:
                    add(tree, ranks[i], weights[i])
                    later += weights[i]
            for i in range(start, stop):
                if events[i]:
                    below, up_to = weight_below(tree, ranks[i]), weight_below(tree, ranks[i] + 1)
                    wrong += weights[i] * (below + up_to) / 2
                    comparable += weights[i] * later
            for i in range(start, stop):
                if events[i]:
                    add(tree, ranks[i], weights[i])
                    later += weights[i]
            stop = start
    return wrong, comparable
