cdef class Jacobian:
    # A generalised Jacobian J of a proximal map, kept as S B S with a diagonal S.
    #
    # Some coordinates are grouped into disjoint blocks. Block b holds the coordinates
    # member[start[b]:start[b + 1]] and a unit vector `direction` on them. B has the eigenvalue
    # along[b] on that vector, across[b] on its complement in the block, and `rest` on every
    # coordinate in no block. S is the members' `scale`, and 1 elsewhere. It differs from 1 only
    # for a group norm with unequal steps. Every loss and penalty of the package has this form.
    cdef Py_ssize_t size, n_blocks, n_members
    # Added to the index given to `add`, so that a penalty can act on a slice.
    cdef Py_ssize_t offset
    cdef Py_ssize_t[::1] start, member
    cdef double[::1] direction, scale, along, across
    cdef double rest

    cdef void clear(self, double rest) noexcept nogil
    # Put a coordinate in the open block; directions need not be normalised.
    cdef void add(self, Py_ssize_t index, double direction) noexcept nogil
    cdef void add_scaled(self, Py_ssize_t index, double direction, double scale) noexcept nogil
    # The rank of J on its blocks, which sets the size of a Newton system.
    cdef Py_ssize_t block_rank(self) noexcept nogil
    # End the open block, if it has members.
    cdef void close(self, double along, double across) noexcept nogil
