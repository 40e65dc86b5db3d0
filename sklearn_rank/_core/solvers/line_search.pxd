from .solver cimport Solver


cdef class LineSearching(Solver):
    # A solver that moves along a direction in which its objective is convex.

    # Evaluate the point this far along the direction, and return the derivative there.
    cdef double derivative_at(self, double length) except? -1 nogil
    # Return a length of at most `longest` at which the derivative has shrunk to `tolerance` times
    # `first_derivative` < 0, or has not yet reached 0. That point is the last one evaluated.
    cdef double search_line(
        self, double first_derivative, double tolerance, double longest
    ) except? -1 nogil
