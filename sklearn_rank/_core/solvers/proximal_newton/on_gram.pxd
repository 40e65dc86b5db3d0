from ...problem cimport Problem
from ..solver cimport Solver


cdef class OnGram(Solver):
    # A method for a radial loss that works on A'A, which lasts as long as the columns do.
    cdef bint has_gram
    # The loss's gradient at the latest residual, and A' times that.
    cdef double[::1] dual, correlation
    # The work at which it hands over.
    cdef double last_work

    # About how much work a solve takes once A'A is there.
    cdef double solve_work(self, Problem problem, Py_ssize_t nonzero) noexcept nogil
    cdef int take_gram(self, gram) except -1
    # Start from the problem's best coefficients.
    cdef int restart(self) except -1
    # Count a step, and stall if it is time to hand over.
    cdef void end_step(self) noexcept nogil
