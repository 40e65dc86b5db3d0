"""Adaptive sieving: solve on a few columns, check all of them, and add those that violate."""

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY

from ..losses.loss cimport Loss
from .enhanced cimport least_violating_dual
from ..penalties.penalty cimport Penalty
from ..problem cimport Objective, Problem
from ..solvers.solver cimport Solver
from .working_set cimport WorkingSet

from collections import namedtuple

import numpy as np

Solution = namedtuple(
    "Solution", "coef dual correlation residual objective gap stats", defaults=[None] * 6
)

cdef Py_ssize_t LEAST_ROOM = 30
# Dropping features stops at this gap, which guarantees termination.
cdef double DROP_ABOVE = 1e-3
# On a working set this small, further digits cost next to nothing.
cdef Py_ssize_t POLISH_ENTRIES = 5000
cdef double POLISH_WORK = 2e6


@cython.final
cdef class Sieve:
    """Minimises loss(response - A coef) + alpha * penalty(coef) for a design A.

    `mode` is True, False (all columns at once) or "enhanced". The columns fetched for one solve
    are kept for the next. `report`, if given, receives each round's number, size and gap.
    """

    cdef WorkingSet working_set
    cdef Loss loss
    cdef object design, response, mode, report
    cdef double null_value
    cdef Solver solver
    # The state of the current solve; `dual` and `correlation` are the latest, `certificate` the
    # best.
    cdef Objective whole
    cdef Problem reduced
    cdef object coef, residual, dual, correlation, certificate

    def __init__(self, design, Loss loss, response, mode=True, report=None):
        self.design, self.loss, self.response = design, loss, response
        self.mode, self.report = mode, report
        self.working_set = WorkingSet(design)
        self.null_value = loss.value(response)

    def solve(self, Penalty penalty, double alpha, Solver solver, double tol, max_iter, start=None):
        """Return the `Solution`. `start` is one too, of which only `coef` is needed."""
        cdef Py_ssize_t first_iter = solver.n_iter, first_newton = solver.newton_steps
        cdef Py_ssize_t last_iter = first_iter + max_iter, rounds = 0, largest = 0, before
        cdef double drop_below = INFINITY, gap
        cdef bint grew, drop
        self.solver = solver
        tol = max(tol, DBL_EPSILON)
        self.begin(penalty, alpha, start)
        while penalty.size and (gap := self.whole.gap()) > tol and solver.n_iter < last_iter:
            drop = gap > DROP_ABOVE and self.whole.value < drop_below
            drop_below = self.whole.value * (1 - 1e-9)
            # While the reduced problem's own gap explains the whole one, no feature is missing.
            grew = (
                self.reduced is None or solver.stalled or gap > 1.5 * self.reduced.gap()
            ) and self.grow(drop)
            before = solver.n_iter
            self.solve_reduced(gap, tol, grew, last_iter)
            if not grew and solver.n_iter == before:
                break
            self.take_coef()
            self.check(self.reduced)
            self.enhance(tol)
            rounds += 1
            largest = max(largest, self.reduced.n_features)
            if self.report is not None:
                self.report(rounds, self.reduced.n_features, self.whole.gap())
        if self.reduced is not None and self.whole.gap() <= tol:
            self.polish(tol, last_iter)
        stats = {
            "n_iter": solver.n_iter - first_iter,
            "sieve_rounds": rounds,
            "max_working_set": largest,
            "newton_steps": solver.newton_steps - first_newton,
        }
        return Solution(
            self.coef, *self.certificate, self.residual, self.whole.value, self.whole.gap(), stats
        )

    cdef begin(self, Penalty penalty, double alpha, start):
        cdef Problem problem
        self.whole = Objective(
            self.loss, penalty, alpha, self.response, self.design.norms, self.null_value
        )
        self.reduced = self.certificate = None
        self.coef, self.residual = np.zeros(penalty.size), self.response
        self.whole.value = self.null_value
        if start is not None and len(support := np.flatnonzero(start.coef)):
            self.working_set.assign(np.union1d(self.working_set.index, support))
            problem = self.restrict(self.working_set)
            problem.offer_coef(start.coef[self.working_set.index])
            if problem.value < self.null_value:
                self.coef, self.residual = start.coef.copy(), np.asarray(problem.residual)
                self.whole.value = problem.value
            else:
                start = None
        if start is None or start.dual is None:
            self.offer(self.loss.gradient_at(self.residual), None)
        else:
            self.offer(start.dual, start.correlation)

    cdef Problem restrict(self, WorkingSet working_set):
        index = working_set.index
        return Problem(
            self.loss, self.whole.penalty.restrict(index), self.whole.alpha, self.response,
            self.design.norms[index], self.null_value, working_set.columns,
            index // (self.whole.penalty.size // self.loss.n_outputs),
        )

    cdef Problem restart(self, WorkingSet working_set):
        """The problem on a working set, holding the current primal and dual points."""
        cdef Problem problem = self.restrict(working_set)
        cdef const double[::1] coef = self.coef[working_set.index], dual = self.dual
        with nogil:
            problem.offer_coef(coef)
            problem.offer_dual(dual)
        return problem

    cdef propose(self, bint drop):
        if not self.mode:
            return np.arange(self.whole.penalty.size)
        # The further a warm start is from the solution, the more features will enter on the way.
        distance = 0
        if self.reduced is None and self.whole.penalty.separable and self.coef.any():
            distance = min(10 * self.whole.gap(), 1)
        # Where a check is dear, columns are cheap in comparison: take many at once.
        room = max(
            LEAST_ROOM, int(0.6 * (1 + distance) * np.count_nonzero(self.coef)),
            int(self.design.scan_work / self.loss.n_samples / 300),
        )
        # The members left from another solve have no claim to stay.
        members = self.working_set.index[:0 if self.reduced is None else None]
        return self.working_set.choose(
            self.whole.penalty, (1 - 0.2 * distance) * self.whole.alpha, self.coef,
            self.correlation, room, members, drop,
        )

    cdef bint grow(self, bint drop) except -1:
        """Revise the working set; if that gives a new reduced problem, start the solver on it."""
        changed = self.working_set.assign(self.propose(drop))
        if not changed and self.reduced is not None:
            return False
        self.reduced = self.restart(self.working_set)
        self.solver.attach(self.reduced)
        return True

    cdef solve_reduced(self, double gap, double tol, bint grew, Py_ssize_t last_iter):
        # Even under a tiny tol, check for missing features before chasing the last digits.
        cdef double final = max(tol / 2, 1e-7 * gap, DBL_EPSILON)
        cdef double check_work = self.design.scan_work
        cdef bint rough = (
            grew and self.mode is True and self.reduced.n_features < self.whole.penalty.size
        )
        with nogil:
            # More accuracy is wasted if features are missing, but each check costs a pass over X.
            self.solver.run(max(0.35 * gap, final) if rough else final, last_iter, INFINITY)
            self.solver.run(final, last_iter, self.solver.work + check_work)

    cdef take_coef(self):
        self.coef[self.working_set.index] = self.reduced.coef
        self.residual = np.array(self.reduced.residual)
        self.whole.value = self.reduced.value

    cdef check(self, Problem problem, index=None):
        """Test a reduced problem's dual point against all columns."""
        dual = np.array(problem.dual)
        if problem.n_features == self.whole.penalty.size:
            return self.offer(dual, np.array(problem.correlation))
        known = (dual == self.dual).all()
        correlation = self.correlation.copy() if known else self.design.correlate(dual)
        # These were centred before the product, so they are the more accurate.
        correlation[self.working_set.index if index is None else index] = problem.correlation
        self.offer(dual, correlation)

    cdef offer(self, dual, correlation):
        self.dual = dual
        self.correlation = self.design.correlate(dual) if correlation is None else correlation
        cdef const double[::1] dual_view = self.dual, correlation_view = self.correlation
        cdef double bound
        with nogil:
            bound = self.whole.dual_bound(dual_view, correlation_view)
        if bound >= self.whole.bound:
            self.whole.bound = bound
            self.certificate = self.dual, self.correlation

    cdef enhance(self, double tol):
        """Replace the dual point by the optimal one that the likely violators object to least."""
        if self.mode != "enhanced" or self.whole.gap() <= tol:
            return
        cdef WorkingSet wider = WorkingSet(self.design)
        wider.index, wider.columns = self.working_set.index, self.working_set.columns
        if not wider.assign(self.propose(False)):
            return
        cdef Problem problem = self.restart(wider)
        dual = least_violating_dual(problem)
        if dual is not None:
            plain = self.dual, self.correlation
            problem.offer_dual(dual)
            self.check(problem, wider.index)
            # The new point is only nearly optimal, so it can hide every violator.
            if len(self.propose(False)) == len(self.working_set.index):
                self.dual, self.correlation = plain

    cdef polish(self, double tol, Py_ssize_t last_iter):
        """A lower objective keeps the certificate valid, so this needs no further check."""
        if self.reduced.n_features * self.loss.size <= POLISH_ENTRIES:
            with nogil:
                self.solver.run(max(1e-6 * tol, 1e-14), last_iter, self.solver.work + POLISH_WORK)
            self.take_coef()
