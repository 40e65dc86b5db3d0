cimport cython

from .columns cimport Columns
from .gram cimport RowGram
from .penalties.penalty cimport Penalty


@cython.final
cdef class Elimination:
    # The Gram matrix of `by_rows`, with the block of its columns eliminated. A "move" x has an
    # entry for each stored part of the other columns and for `sqrt_weight`, in the order of the
    # sums.
    cdef RowGram by_rows
    cdef bint centred
    # The positions of the block's columns, and of the others.
    cdef const Py_ssize_t[::1] block, rest
    # S and its Schur complement R, of which only the upper triangle is kept up to date.
    cdef double[:, ::1] base, reduced
    # By column of the block: its diagonal entry, and the inverse pivot that R has been reduced by.
    cdef double[::1] diagonal, taken
    # By other column: the multiple of `sqrt_weight` that goes with it.
    cdef double[::1] slope
    cdef double[::1] squares
    cdef double[:, ::1] tile
    cdef Py_ssize_t[::1] nonzero
    # The work since the owner last set this to 0.
    cdef double work

    # Take the current sums of `by_rows`, with nothing eliminated.
    cdef void reset(self) noexcept nogil
    # Eliminate each column of the block with this inverse pivot, which is 0 to hold it fixed.
    # Returns whether that is a change.
    cdef int eliminate(self, const double[::1] inverse_pivot) except -1 nogil
    # Write the whole symmetric matrix of the other columns.
    cdef void assemble(self, double[:, ::1] out) noexcept nogil
    # out = C x
    cdef void cross_times(self, const double[::1] x, double[::1] out) noexcept nogil
    # For a `gradient` by column, write minus the gradient in x after the block has moved by
    # `block_move`, and in `out` the same for the other columns.
    cdef void reduce_gradient(
        self, const double[::1] gradient, const double[::1] x, const double[::1] block_move,
        double[::1] descent, double[::1] out,
    ) noexcept nogil
    # Write the move x for a move of the other columns, with the best intercept if there is one.
    cdef void expand_move(
        self, const double[::1] rest_move, const double[::1] descent, double[::1] x
    ) noexcept nogil

    # R += sign * tile' tile, for the first `count` rows of the tile. Returns 0.
    cdef int add_tile(self, Py_ssize_t count, int sign) except -1 nogil


@cython.final
cdef class EliminatedFactor:
    # A factorisation of the Gram matrix of columns that have a block.
    cdef Elimination elimination
    cdef double[::1] factor, block_move, rest_move, x, descent

    # vector <- inv(Gram matrix) vector
    cdef void solve(self, double[::1] vector) noexcept nogil


# A quick test, which the two functions below need to have passed.
cdef bint may_have_block(Columns columns) noexcept
# Return the positions of a block that is worth eliminating, or None. Unless the fit has an
# intercept (`centred`), a column that is stored with a shift cannot be in it. Nor can one that is
# not `allowed`, if that mask is given.
cdef object find_block(Columns columns, bint centred, object allowed=*)
# A mask of the coefficients that the penalty leaves alone, whichever sign they have.
cdef object unpenalised(Penalty penalty)
# Whether all columns are orthogonal to `sqrt_weight`, so that an intercept would change nothing.
cdef bint are_centred(Columns columns) except -1
# Return the factorisation of the Gram matrix of the columns `index`, or None without a block.
cdef EliminatedFactor factor_with_block(Columns columns, const Py_ssize_t[::1] index)
