from ..columns cimport Columns
from ..penalties.penalty cimport Penalty


cdef class WorkingSet:
    # The coefficients `index` (ascending) that a reduced problem may change, with their columns.
    # The design is a DesignMatrix (see _data/design.py). With several outputs, coefficient j acts
    # on the output j // width, and all outputs share one copy of the design's column j % width.
    cdef readonly object design, index
    # The design's columns `fetched` (ascending) are `held`. Coefficient index[k] has the column
    # feature[k] of those.
    cdef readonly object fetched, feature, output
    cdef readonly Columns held
    cdef Py_ssize_t width
    cdef const double[::1] norms
    cdef double[::1] score, scratch

    # Hold exactly these coefficients, fetching only the new columns. Returns whether that is a
    # change.
    cdef bint assign(self, index) except -1
    # Whether all of these coefficients (ascending) are held.
    cdef bint covers(self, const Py_ssize_t[::1] index) except -1
    # Return the nonzero features, the `members` (only those close to entering, if `drop`), and the
    # `n_added` other features that violate their optimality conditions most. The result is never
    # empty: even with no feature to add, a solver may have a dual point to improve.
    cdef choose(
        self, Penalty penalty, double alpha, const double[::1] coef, const double[::1] correlation,
        Py_ssize_t n_added, const Py_ssize_t[::1] members, bint drop,
    )
    cdef fetch(self, wanted)
    cdef Py_ssize_t score_outsiders(
        self, Penalty penalty, double alpha, const double[::1] coef, const double[::1] correlation,
        unsigned char[::1] inside, bint drop,
    ) noexcept nogil
