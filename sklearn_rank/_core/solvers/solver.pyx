"""The solver interface, and a relay, which runs several solvers one after another."""

cimport cython
from libc.math cimport INFINITY

from ..blas cimport check_signals

# These change only the speed: a solver that has stalled hands over, or the fit warns.
# Iterations without progress after which a solver has stalled.
cdef int PATIENCE = 20
# It is progress if the gap falls to GAP_PROGRESS times its size, or the objective by VALUE_PROGRESS
# times the gap.
cdef double GAP_PROGRESS = 0.99
cdef double VALUE_PROGRESS = 1e-3
# A smaller relative fall in the objective is a rounding error.
cdef double ROUNDING = 1e-13
# A solver with a budget may spend this multiple of its successors' forecast.
cdef double BUDGET = 3
cdef double WORK_BETWEEN_SIGNAL_CHECKS = 5e7


cdef class Solver:
    cdef bint accepts(self, Problem problem):
        """By default a solver needs the loss's prox, which only a smooth loss lacks."""
        return problem.smooth_loss is None

    cdef double forecast(self, Problem problem, Py_ssize_t nonzero) noexcept nogil:
        return INFINITY

    cdef double alternative(self, Problem problem, Py_ssize_t nonzero) noexcept nogil:
        if self.successor is None:
            return INFINITY
        return min(
            self.successor.forecast(problem, nonzero), self.successor.alternative(problem, nonzero)
        )

    cdef void set_budget(self, Py_ssize_t nonzero) noexcept nogil:
        self.work_limit = self.work + BUDGET * self.alternative(self.problem, nonzero)

    cdef int attach(self, Problem problem) except -1:
        if not self.accepts(problem):
            raise TypeError(
                f"{type(self).__name__} cannot solve {type(problem.loss).__name__} with "
                f"{type(problem.penalty).__name__}."
            )
        self.problem = problem
        self.stalled = False
        self.step_work = 0
        self.idle_steps = 0
        self.reference_gap = problem.gap()
        return 0

    cdef int resume(self) except -1:
        return self.attach(self.problem)

    cdef int start_on(self, Problem problem) except -1:
        return self.resume() if problem is self.problem else self.attach(problem)

    cdef bint has_factors(self, Problem problem):
        return False

    cdef int step(self) except -1 nogil:
        raise NotImplementedError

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
            self.used = True
            self.idle_steps += 1
            if self.problem.gap() < GAP_PROGRESS * self.reference_gap or (
                self.problem.value
                < (1 - max(VALUE_PROGRESS * self.problem.gap(), ROUNDING)) * value
            ):
                self.reference_gap = self.problem.gap()
                self.idle_steps = 0
            self.stalled |= self.idle_steps >= PATIENCE
        return 0

    cdef int polish(self, double tol) except -1 nogil:
        return 0

    cdef str name(self):
        return type(self).__name__

    cdef int list_used(self, list names) except -1:
        if self.used:
            names.append(self.name())
        self.used = False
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

    Each solve starts with the first again, unless a later one has kept factors of its problem.
    That speeds up paths over wide, correlated data.
    """

    cdef list solvers
    cdef Solver current

    def __init__(self, list solvers):
        self.solvers = solvers

    cdef bint accepts(self, Problem problem):
        cdef Solver solver
        for solver in self.solvers:
            if solver.accepts(problem):
                return True
        return False

    cdef int attach(self, Problem problem) except -1:
        cdef Solver solver, first = None, ready = None
        Solver.attach(self, problem)
        for solver in reversed(self.solvers):
            if solver.accepts(problem):
                solver.successor, first = first, solver
                if solver.has_factors(problem):
                    ready = solver
        return self.hand_over(first if ready is None else ready)

    cdef int polish(self, double tol) except -1 nogil:
        return 0 if self.stalled else self.current.polish(tol)

    cdef int list_used(self, list names) except -1:
        cdef Solver solver
        for solver in self.solvers:
            solver.list_used(names)
        return 0

    cdef int hand_over(self, Solver solver) except -1:
        cdef double work
        while solver is not None:
            work = solver.work
            solver.start_on(self.problem)
            self.work += solver.work - work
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
