from ..solver cimport Solver
from .basis cimport Basis
from .residuals cimport Cut, Residuals


cdef struct Feature:
    # In the units of a column of norm 1. `sign` is the side of 0 that the coefficient counts as on.
    # `reduced_cost` is the signed rate at which moving a held feature lowered the objective.
    Py_ssize_t index
    double coef, threshold, sign, reduced_cost, required_sign


cdef enum Outcome:
    # How a walk ended. LOST means an unbounded edge, which only rounding errors can cause.
    INTERRUPTED = -1
    UNFINISHED
    OPTIMAL
    LOST


cdef class Pivoting(Solver):
    # The walk from vertex to vertex. A subclass allocates the arrays and sets up the first vertex.
    cdef Residuals residuals
    cdef Basis basis
    # The problem's columns, dense and followed by that of an intercept if the loss has one.
    cdef const double[:, ::1] columns
    cdef const double[::1] norms
    cdef Py_ssize_t n_rows, n_features
    # The basic features come first, in the order of the basis's columns.
    cdef Feature[::1] features
    # By row. `inv_sqrt_weight` is 1 / sqrt(w), and `weighted_scores` is w s.
    cdef double[::1] inv_sqrt_weight, weighted_scores, excess, dual, speed, column
    # By basic feature. `score_correlation` is A_B' w s.
    cdef double[::1] score_correlation, direction, shortfall
    # The rate that rounding can explain.
    cdef double noise
    # What the steepest held feature is thought to offer, and the pricings in this walk.
    cdef double feature_estimate
    cdef int n_pricings

    # Make at most `n_pivots` pivots.
    cdef Outcome walk(self, Py_ssize_t n_pivots) except INTERRUPTED nogil
    # Set `weighted_scores` and `score_correlation` from all rows.
    cdef void correlate_scores(self) noexcept nogil
    # Set `dual` to the vertex's dual point, in the problem's terms and free of any drift.
    cdef void find_dual(self) noexcept nogil

    # The parts of a pivot.
    cdef void update_scores(self) noexcept nogil
    cdef void find_excess(self, const double[::1] correlation) noexcept nogil
    cdef void add_excess(self) noexcept nogil
    cdef void weigh_dual(self) noexcept nogil
    cdef double choose_edge(self) except -1 nogil
    cdef void aim_at(self, Cut cut) noexcept nogil
    cdef double edge_length(self) noexcept nogil
    cdef double steepest_cut(self, Cut* best) noexcept nogil
    cdef double price(self, bint everything, Py_ssize_t* best) noexcept nogil
    cdef double steepest_feature(self, bint last_resort, Py_ssize_t* best) noexcept nogil
    cdef double free_feature(self, Py_ssize_t k) except -1 nogil
    cdef double next_zero(self, Py_ssize_t* which) noexcept nogil
    cdef bint follow_edge(self, double rate) noexcept nogil
    cdef void move(self, double time) noexcept nogil
    cdef void hold_at_zero(self, Py_ssize_t k) noexcept nogil
