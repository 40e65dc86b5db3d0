cimport cython

from ...columns cimport Columns, Cursor
from ...losses.loss cimport RadialLoss
from ...penalties.penalty cimport Penalty
from ...problem cimport Problem


@cython.final
cdef class Blocks:
    # The blocks of coefficients over which a problem's penalty is a sum, and a sweep over them.
    cdef Problem problem
    cdef Columns columns
    cdef RadialLoss loss
    # The penalty from which the blocks were read.
    cdef Penalty penalty
    # Block g holds the coordinates member[start[g]:start[g + 1]]. If the penalty is separable,
    # block g is coordinate g, and none of the arrays is allocated.
    cdef Py_ssize_t n_blocks
    cdef Py_ssize_t[::1] member, start
    # The penalty's weight on the norm of each coordinate's block.
    cdef double[::1] norm_weight
    # Row k of `grams` is the row of its block's Gram matrix for the coordinate member[k]. A block's
    # rows are computed when it first leaves 0.
    cdef double[:, ::1] grams
    cdef unsigned char[::1] has_gram
    cdef double[::1] zeros

    # The state of a sweep: the residual r, r'r, and so far its work, the columns that it has read
    # and the coefficients that it has left nonzero.
    cdef Cursor residual
    cdef double squares, work
    cdef Py_ssize_t n_read, n_nonzero
    # The block at hand: its positions in `member`, and its weight times alpha.
    cdef Py_ssize_t first, size
    cdef double weight
    # By member: the thresholds times alpha, the required signs, A'r as it would be with the block
    # at 0, the new coefficients x, and the Gram matrix times x.
    cdef double[::1] threshold, required_sign, overlap, new, fitted

    # Read the blocks again if the problem's penalty has changed.
    cdef int refresh(self) except -1
    # Update each block once, or each nonzero one, together with the residual. Sets `work` and
    # `n_nonzero`.
    cdef void sweep(self, double[::1] coef, double[::1] residual, bint nonzero_only) noexcept nogil
    # Where `trial` has passed a kink of the penalty on its way from `coef`, set it to 0.
    cdef void stop_at_kinks(self, const double[::1] coef, double[::1] trial) noexcept nogil

    cdef bint update_coordinate(self, Py_ssize_t j, double* coef) noexcept nogil
    cdef Py_ssize_t update_block(self, Py_ssize_t g, double* coef, bint nonzero_only) noexcept nogil
    cdef void compute_gram(self) noexcept nogil
    cdef double apply_gram(self) noexcept nogil
    cdef double squares_left(self) noexcept nogil
    cdef bint find_way_out(self, double* direction) noexcept nogil
    cdef double excess(self, Py_ssize_t k, double overlap, double divisor) noexcept nogil
    cdef void descend(self, double divisor) noexcept nogil
    cdef bint rescale(self) noexcept nogil
