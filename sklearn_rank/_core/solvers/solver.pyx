"""The solver interface, and a relay of solvers."""

cimport cython
from libc.math cimport INFINITY

from ..blas cimport check_signals

# Iterations without progress after which a solver has stalled.
cdef int PATIENCE = 20
# A smaller relative fall in the objective is no progress.
cdef double ROUNDING = 1e-13
cdef double WORK_BETWEEN_SIGNAL_CHECKS = 5e7


cdef class Solver:
    cdef bint accepts(self, Problem problem):
        return True

    cdef double forecast(self, Problem problem, Py_ssize_t nonzero) noexcept nogil:
        return INFINITY

    cdef double alternative(self, Problem problem, Py_ssize_t nonzero) noexcept nogil:
        if self.successor is None:
            return INFINITY
        return min(
            self.successor.forecast(problem, nonzero), self.successor.alternative(problem, nonzero)
        )

    cdef int attach(self, Problem problem) except -1:
        self.problem = problem
        self.stalled = False
        self.idle_steps = 0
        self.reference_gap = problem.gap()
        return 0

    cdef int step(self) except -1 nogil:
        return 0

    cdef int run(self, double target, Py_ssize_t max_iter, double max_work) except -1 nogil:
        cdef double value, work
        self.target = target
        while (
            self.problem.gap() > target and self.n_iter < max_iter
            and self.work + self.step_work < max_work and not self.stalled
        ):
            value, work = self.problem.value, self.work
            self.step()
            self.step_work = self.work - work
            self.n_iter += 1
            self.idle_steps += 1
            if self.problem.gap() < 0.99 * self.reference_gap or (
                self.problem.value < (1 - max(1e-3 * self.problem.gap(), ROUNDING)) * value
            ):
                self.reference_gap = self.problem.gap()
                self.idle_steps = 0
            self.stalled |= self.idle_steps >= PATIENCE
        return 0

    cdef int spend(self, double work) except -1 nogil:
        self.work += work
        self.unchecked_work += work
        if self.unchecked_work > WORK_BETWEEN_SIGNAL_CHECKS:
            self.unchecked_work = 0
            check_signals()
        return 0


@cython.final
cdef class Relay(Solver):
    """Runs solvers in turn: when one stalls, the next takes over.

    Each new problem starts with the first again.
    """

    cdef list solvers
    cdef Solver current

    def __init__(self, list solvers):
        self.solvers = solvers

    cdef int attach(self, Problem problem) except -1:
        cdef Solver solver, first = None
        Solver.attach(self, problem)
        for solver in reversed(self.solvers):
            if solver.accepts(problem):
                solver.successor, first = first, solver
        return self.hand_over(first)

    cdef int hand_over(self, Solver solver) except -1:
        while solver is not None:
            solver.attach(self.problem)
            self.current = solver
            if not solver.stalled:
                return 0
            solver = solver.successor
        self.stalled = True
        return 0

    cdef int step(self) except -1 nogil:
        cdef Py_ssize_t newton_steps
        cdef double work
        if self.current.stalled:
            with gil:
                self.hand_over(self.current.successor)
        newton_steps, work = self.current.newton_steps, self.current.work
        self.current.run(self.target, self.current.n_iter + 1, INFINITY)
        self.newton_steps += self.current.newton_steps - newton_steps
        self.work += self.current.work - work
        self.idle_steps = 0
        return 0
