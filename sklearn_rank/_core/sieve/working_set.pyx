"""The columns that a sieve is working on."""

cimport cython

from ..blas cimport copy
from ..ordering cimport select

import numpy as np

# A feature within this share of entering the model is worth holding.
cdef double NEARLY = 0.95


@cython.final
cdef class WorkingSet:
    def __init__(self, design):
        self.design = design
        self.norms = design.norms
        self.index = np.empty(0, dtype=np.intp)
        self.score, self.candidates = np.empty((2, self.norms.shape[0]))

    cdef bint assign(self, index) except -1:
        cdef const Py_ssize_t[::1] new = index, old = self.index
        cdef Py_ssize_t[::1] source = np.empty_like(index)
        cdef Py_ssize_t k, position = 0, n_fresh = 0
        cdef const double[:, ::1] held, fresh
        cdef double[:, ::1] merged
        for k in range(new.shape[0]):
            while position < old.shape[0] and old[position] < new[k]:
                position += 1
            source[k] = position if position < old.shape[0] and old[position] == new[k] else -1
            n_fresh += source[k] < 0
        if n_fresh == 0 and new.shape[0] == old.shape[0]:
            return False
        if n_fresh == new.shape[0]:
            self.columns = self.design.columns(index) if n_fresh else None
        else:
            held = self.columns
            if n_fresh:
                fresh = self.design.columns(index[np.asarray(source) < 0])
            self.columns = merged = self.design.allocate(new.shape[0])
            with nogil:
                position = 0
                for k in range(new.shape[0]):
                    if source[k] >= 0:
                        copy(held[source[k]], merged[k])
                    else:
                        copy(fresh[position], merged[k])
                        position += 1
        self.index = index
        return True

    cdef Py_ssize_t score_outsiders(
        self, Penalty penalty, double alpha, const double[::1] coef, const double[::1] correlation,
        const unsigned char[::1] inside,
    ) noexcept nogil:
        cdef Py_ssize_t j, count = 0
        penalty.pressure(coef, correlation, alpha, self.score)
        for j in range(penalty.size):
            if self.score[j] > 0 and not inside[j] and coef[j] == 0:
                if penalty.separable:
                    self.score[j] /= self.norms[j]
                self.candidates[count] = -self.score[j]
                count += 1
        return count

    cdef choose(
        self, Penalty penalty, double alpha, const double[::1] coef, const double[::1] correlation,
        Py_ssize_t room, const Py_ssize_t[::1] members, bint drop,
    ):
        mask = np.zeros(penalty.size, dtype=np.uint8)
        cdef unsigned char[::1] inside = mask
        cdef Py_ssize_t j, k, count, tied_room = room
        cdef double cutoff = 0
        with nogil:
            for k in range(members.shape[0]):
                inside[members[k]] = True
            count = self.score_outsiders(penalty, NEARLY * alpha, coef, correlation, inside)
            if not count and not penalty.separable:
                # Coupled features can enter at alpha although they stay out just below it.
                count = self.score_outsiders(penalty, alpha, coef, correlation, inside)
                drop = False
            if count > room:
                cutoff = -select(self.candidates[:count], room - 1)
            for j in range(penalty.size):
                if coef[j] != 0:
                    inside[j] = True
                elif inside[j]:
                    inside[j] = not drop or self.score[j] > 0
                elif self.score[j] > cutoff:
                    inside[j] = True
                elif cutoff and self.score[j] == cutoff:
                    # Coupled features with one score enter together; duplicates need not.
                    inside[j] = tied_room > 0 or not penalty.separable
                    tied_room -= 1
        index = np.flatnonzero(mask.view(bool))
        return index if len(index) else np.arange(1)
