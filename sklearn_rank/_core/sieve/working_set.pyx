"""The columns that a sieve is working on."""

cimport cython

from ..ordering cimport keep_strongest

import numpy as np

# Features that would enter the model at NEARLY * alpha are held too. This changes only the speed.
cdef double NEARLY = 0.95

# The states of a feature while a working set is chosen.
cdef enum:
    OUTSIDE = 0
    INSIDE = 1
    LEAVING = 2


@cython.final
cdef class WorkingSet:
    def __init__(self, design, Py_ssize_t n_outputs=1):
        self.design = design
        self.norms = design.norms
        self.width = self.norms.shape[0] // n_outputs
        self.index = self.fetched = np.empty(0, dtype=np.intp)
        self.score, self.scratch = np.empty(self.norms.shape[0]), np.empty(self.norms.shape[0])

    cdef bint covers(self, const Py_ssize_t[::1] index) except -1:
        cdef const Py_ssize_t[::1] own = self.index
        cdef Py_ssize_t k, found = 0
        for k in range(own.shape[0]):
            found += found < index.shape[0] and own[k] == index[found]
        return found == index.shape[0]

    cdef bint assign(self, index) except -1:
        if len(index) == len(self.index) and self.covers(index):
            return False
        if self.width == self.norms.shape[0]:
            self.fetch(index)
        else:
            self.output, columns = np.divmod(index, self.width)
            self.fetch(np.unique(columns))
            self.feature = np.searchsorted(self.fetched, columns)
        self.index = index
        return True

    cdef fetch(self, wanted):
        cdef const Py_ssize_t[::1] new = wanted, old = self.fetched
        cdef Py_ssize_t k, at = 0, n_fresh = 0
        position, missing = np.empty_like(wanted), np.empty_like(wanted)
        cdef Py_ssize_t[::1] source = position, fresh = missing
        for k in range(new.shape[0]):
            while at < old.shape[0] and old[at] < new[k]:
                at += 1
            if at < old.shape[0] and old[at] == new[k]:
                source[k] = at
            else:
                source[k], fresh[n_fresh] = old.shape[0] + n_fresh, new[k]
                n_fresh += 1
        # Streamed columns are read from X in every product, so there is no copy to reuse.
        if n_fresh == new.shape[0] or any(map(self.design.streams, (len(wanted), len(old)))):
            self.held = self.design.held_columns(wanted) if len(wanted) else None
        elif n_fresh:
            self.held = self.held.take(position, self.design.held_columns(missing[:n_fresh]))
        elif new.shape[0] < old.shape[0]:
            self.held = self.held.take(position)
        self.fetched = wanted

    cdef Py_ssize_t score_outsiders(
        self, Penalty penalty, double alpha, const double[::1] coef, const double[::1] correlation,
        unsigned char[::1] inside, bint drop,
    ) noexcept nogil:
        """Give a positive score to each feature outside that would enter, and count those."""
        cdef Py_ssize_t j, count = 0
        penalty.violation(coef, correlation, alpha, self.score)
        for j in range(penalty.size):
            if inside[j] or coef[j] != 0:
                inside[j] = LEAVING if drop and coef[j] == 0 and not self.score[j] > 0 else INSIDE
                self.score[j] = 0
            elif self.score[j] > 0:
                count += 1
                if penalty.separable:
                    self.score[j] /= self.norms[j]
        return count

    cdef choose(
        self, Penalty penalty, double alpha, const double[::1] coef, const double[::1] correlation,
        Py_ssize_t n_added, const Py_ssize_t[::1] members, bint drop,
    ):
        mask = np.zeros(penalty.size, dtype=np.bool_)
        cdef unsigned char[::1] inside = mask.view(np.uint8)
        cdef Py_ssize_t j, k, count
        with nogil:
            for k in range(members.shape[0]):
                inside[members[k]] = INSIDE
            count = self.score_outsiders(penalty, NEARLY * alpha, coef, correlation, inside, drop)
            if not count and not penalty.separable:
                # Coupled features can enter at alpha although they stay out just below it.
                count = self.score_outsiders(penalty, alpha, coef, correlation, inside, False)
            # Features that the penalty couples have equal scores, and must enter together.
            keep_strongest(self.score, n_added, not penalty.separable, self.scratch)
            for j in range(penalty.size):
                inside[j] = (inside[j] == INSIDE) | (self.score[j] > 0)
        index = mask.nonzero()[0]
        return index if len(index) else np.zeros(1, dtype=np.intp)
