from ...fixed_effects cimport Elimination
from ...penalties.penalty cimport Penalty
from ...problem cimport Problem
from .quasi_newton cimport QuasiNewton


cdef class EliminatingNewton(QuasiNewton):
    # A quasi-Newton method whose base D is `scale` times the diagonal matrix of `by_rows.weights`.
    # If the problem has a block, `subsolver` holds only the other columns, H is never formed, and
    # there are no BFGS corrections.
    cdef double scale
    # None without a block.
    cdef Elimination elimination
    # The problem's penalty, and its part on the other columns.
    cdef Penalty penalty, rest_penalty
    # Whether the subsolver's matrix belongs to the current sums.
    cdef bint is_assembled
    # By column of the block: its penalty over `scale`, its descent with the block at the iterate,
    # C p, and what `respond` has found.
    cdef double[::1] threshold, ridge, required_sign, pull, along, block_move, inverse_pivot, sign
    # By other column: the coefficients, their descent, and their move.
    cdef double[::1] rest_coef, rest_descent, rest_move
    # Moves (see fixed_effects.pxd): x, p, and minus the gradient at x. Then `correlation / scale`.
    cdef double[::1] x, step_in_x, descent, gradient

    # The result of the latest search for a block, and what was searched.
    cdef object found, searched_columns, searched_penalty

    # Whether the model has an intercept. By default it has.
    cdef bint has_intercept(self, Problem problem) except -1
    # `find_block` for a problem, among the columns that its penalty couples to no other.
    cdef object block_of(self, Problem problem)

    cdef int take_penalty(self) except -1
    cdef Py_ssize_t respond(self, double length) noexcept nogil
    cdef double search_block(self, double first_derivative, double first_term) noexcept nogil
    cdef int start_model(self) except -1 nogil
    cdef double minimise_piece(self) except? -1 nogil
