cimport cython

from ..columns cimport Columns
from ..penalties.penalty cimport Penalty
from ..solvers.proximal_newton.quadratic cimport Quadratic
from .descent cimport LinearDescent


@cython.final
cdef class SubsetFit:
    # Penalised least squares on the rows marked in `rows`, which the caller may change at any
    # time. One object serves one thread.
    cdef object design
    cdef readonly Penalty penalty
    cdef double alpha
    cdef Py_ssize_t n_samples, n_features
    cdef bint has_intercept
    # The whole design, or None if that is too large to copy.
    cdef Columns columns
    cdef bint is_sparse
    # Whether a search takes gradient steps under every penalty, and whether sparse columns use the
    # Gram matrix even where it is expensive.
    cdef bint only_gradient, always_gram
    # None, or for each column the first one that equals it up to its sign.
    cdef const Py_ssize_t[::1] original
    cdef const double[::1] response, norms
    cdef unsigned char[::1] rows
    # The present point. `residual` covers all rows, and `masked` is 0 outside `rows`.
    cdef double[::1] coef, residual, masked
    cdef double intercept
    cdef double[::1] correlation, violation, scratch

    # The working set. Slot 0 is the intercept, and an empty slot has the feature -1. Sparse
    # columns are written to `held` only when the Gram matrix needs them.
    cdef Py_ssize_t n_slots, next_slot
    cdef double[:, ::1] held
    cdef Py_ssize_t[::1] feature, slot_of, entering
    cdef double[::1] slot_coef, slot_correlation
    # `quadratic.gram` is that of the rows `gram_rows`, except in the slots marked `stale`.
    cdef bint has_gram, has_cheap_gram
    cdef Quadratic quadratic
    cdef unsigned char[::1] gram_rows, stale
    # The largest that each diagonal entry has been since it was computed afresh.
    cdef double[::1] peak
    cdef Py_ssize_t[::1] listed
    cdef double[::1] block, products
    # For gradient steps: their solver, if up to date, and each variable's slot.
    cdef bint has_descent
    cdef LinearDescent descent
    cdef Py_ssize_t[::1] descent_slots
    # After `whiten`: inv(R') A' for the nonzero features, where G = R'R, and each row's leverage.
    cdef double[:, ::1] whitened
    # Room for some columns of inv(R').
    cdef double[:, ::1] inverse
    cdef double[::1] leverage
    cdef double work
    # `n_exact` counts the iterations that took the active-set method.
    cdef Py_ssize_t n_iter, n_exact, n_scans

    # Move to a point, and give its nonzero features slots.
    cdef int move_to(self, const double[::1] coef, double intercept) except -1 nogil
    # Scan all features, add the worst violators to the working set, and return their number.
    cdef Py_ssize_t add_violators(self) except -1 nogil
    # Whether a search should take exact steps on the present working set.
    cdef bint is_exact(self) noexcept nogil
    # Where gradient steps stand in for an expensive Gram matrix, they only need to find the rows
    # and the support. Return `tol`, loosened accordingly.
    cdef double useful_tol(self, double tol) noexcept nogil
    # Lower the objective on `rows` over the working set: to its minimum if `exact`, and else by
    # gradient steps, until it falls by less than the share `tol`. With `trim` those steps may also
    # exchange rows, which leaves `rows` out of date.
    cdef int improve(self, double tol, bint trim, bint exact) except -1 nogil
    # The objective on `rows`.
    cdef double objective(self) noexcept nogil
    # Fill `whitened` and `leverage`, and return the number of independent columns in use.
    cdef Py_ssize_t whiten(self) except -1 nogil

    cdef Py_ssize_t mask_residual(self) noexcept nogil
    cdef void find_residual(self) noexcept nogil
    cdef int resize(self, Py_ssize_t n_slots) except -1
    cdef bint is_redundant(self, Py_ssize_t j) noexcept nogil
    cpdef bint prefers_gradient(self) noexcept
    cdef void write_slot(self, Py_ssize_t slot) noexcept nogil
    cdef int hold(self, Py_ssize_t count) except -1 nogil
    cdef int update_gram(self) except -1 nogil
    cdef void add_rows(self, Py_ssize_t count, double sign) noexcept nogil
    cdef void refresh_slots(self) noexcept nogil
    cdef void set_thresholds(self, double factor) noexcept nogil
    cdef int build_descent(self) except -1
    cdef void whiten_sparse(self, Py_ssize_t size) noexcept nogil
    cdef int count_work(self, double work) except -1 nogil
