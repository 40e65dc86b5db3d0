from ..problem cimport Problem


cdef class Solver:
    # Improves the best primal and dual points of a `Problem`. Work is counted in entries streamed
    # by a matrix-vector product; unlike a clock, that gives the same result on every run.
    cdef Problem problem
    cdef readonly Py_ssize_t n_iter, newton_steps
    cdef readonly double work
    cdef double unchecked_work, step_work
    # The total work at which a solver that has called `set_budget` gives up.
    cdef double work_limit
    # The gap that the current run aims for.
    cdef double target
    # The solver that takes over if this one stalls, or None. With one, giving up early is safe.
    cdef Solver successor
    cdef bint stalled
    # Whether it has taken a step since `list_used`.
    cdef bint used
    cdef int idle_steps
    cdef double reference_gap

    # Whether the loss and the penalty offer what this method needs. `attach` refuses them if not.
    cdef bint accepts(self, Problem problem)
    # About how much work a problem takes, if its solution has `nonzero` nonzero coefficients.
    cdef double forecast(self, Problem problem, Py_ssize_t nonzero) noexcept nogil
    # The smallest forecast among the successors.
    cdef double alternative(self, Problem problem, Py_ssize_t nonzero) noexcept nogil
    # Allow this solve a few times the work that the successors are forecast to need.
    cdef void set_budget(self, Py_ssize_t nonzero) noexcept nogil
    # Start on a problem, from its best points.
    cdef int attach(self, Problem problem) except -1
    # Start again on the same problem. Its columns and response are as before, but its penalty,
    # alpha and best points may all have changed. By default this is `attach`.
    cdef int resume(self) except -1
    # `resume` if this is the problem that the solver last worked on, and else `attach`.
    cdef int start_on(self, Problem problem) except -1
    # Whether it has kept factors of this problem, and so should start before its predecessors.
    cdef bint has_factors(self, Problem problem)
    # One iteration, whose result is offered to the problem.
    cdef int step(self) except -1 nogil
    # Iterate until the gap is at most `target`, `n_iter` reaches its limit, another step like the
    # last would take `work` past its limit, or the solver has stalled. A later run carries on.
    cdef int run(self, double target, Py_ssize_t max_iter, double max_work) except -1 nogil
    # After a run has met its target, move to a point within `tol` that does not depend on the
    # route taken. Most methods are at such a point already.
    cdef int polish(self, double tol) except -1 nogil
    # The method's name in `solver_stats_`, which by default is that of its class.
    cdef str name(self)
    # Append the names of the methods that have taken a step since the last call.
    cdef int list_used(self, list names) except -1
    # Count work, and check for Ctrl-C now and then.
    cdef int spend(self, double work) except -1 nogil
