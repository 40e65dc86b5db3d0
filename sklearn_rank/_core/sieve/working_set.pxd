from ..penalties.penalty cimport Penalty


cdef class WorkingSet:
    # Some columns of a design, copied into the lines of `columns`, by ascending `index`.
    # The design is a Python object with `norms`, `columns(index)` and `correlate(dual)`.
    cdef readonly object design, index, columns
    cdef const double[::1] norms
    cdef double[::1] score, candidates

    # Hold exactly these columns, fetching only the new ones. Returns whether that is a change.
    cdef bint assign(self, index) except -1
    # The nonzero features, the `members` (only those near entering, if `drop`), and the `room`
    # strongest outsiders that `correlation` pushes away from 0, or nearly so. Never empty: even
    # with no feature to add, a solver may have a dual point to improve.
    cdef choose(
        self, Penalty penalty, double alpha, const double[::1] coef, const double[::1] correlation,
        Py_ssize_t room, const Py_ssize_t[::1] members, bint drop,
    )
    cdef Py_ssize_t score_outsiders(
        self, Penalty penalty, double alpha, const double[::1] coef, const double[::1] correlation,
        const unsigned char[::1] inside,
    ) noexcept nogil
