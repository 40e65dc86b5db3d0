"""Adaptive sieving: solve on a few columns, check all of them, and add those that violate.

Problem: minimise loss(y - A b) + alpha * penalty(b), where A is too wide to hand to a solver.

Update (Yuan, Lin, Sun and Toh, 2023): solve with b held at 0 outside a working set I, take the dual
point u of that reduced problem, and form A'u on all columns. Add to I the features that violate
their optimality conditions most. While the gap is large, features that stay at 0 also leave I.
After that I only grows, so the loop ends.

Stop: when u, scaled into the dual set of the whole problem, gives a relative gap of at most `tol`.

Names: `coef` is b, `dual` is u, `correlation` is A'u, and `working_set.index` is I.
"""

cimport cython
from cpython.pyport cimport PY_SSIZE_T_MAX
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY

from ..blas cimport axpy, copy
from ..fixed_effects cimport unpenalised
from ..losses.loss cimport Loss, SmoothLoss
from ..penalties.penalty cimport Penalty
from ..penalties.tangent cimport Tangent
from ..problem cimport Objective, Problem
from ..solvers.solver cimport Solver
from .enhanced cimport least_violating_dual
from .working_set cimport WorkingSet

from collections import namedtuple

import numpy as np

from ..._utils.progress import warn

# `stop` says why the solve ended: "exact" (the objective is 0 but for rounding), "tol", "max_iter"
# or "stalled".
Solution = namedtuple(
    "Solution", "coef dual correlation residual objective gap stats stop", defaults=[None] * 7
)

# These change only the speed.
# A round adds at most MIN_ADDED features, or ADDED_SHARE times the nonzero ones if that is more.
cdef Py_ssize_t MIN_ADDED = 30
cdef double ADDED_SHARE = 0.6
# Where a check of all columns is expensive, as on a cluster, a round may add more features: so many
# that PRODUCTS_PER_CHECK products with them cost as much as one check.
cdef double PRODUCTS_PER_CHECK = 300
# Features that stay at 0 leave the working set while the gap is above this value.
cdef double DROP_ABOVE = 1e-3
# A reduced problem is solved to this share of the tolerance.
cdef double TOL_SHARE = 0.8
# A round that may still lack features aims for this share of the whole problem's gap.
cdef double ROUGH_SHARE = 0.35
# Along a path, a new working set also takes features that would enter at LOOK_AHEAD * alpha. It
# then lasts for several alphas, and so do the solver's matrix factorisations.
cdef double LOOK_AHEAD = 0.6
# A design with at least TALL rows per column is not sieved, provided that a product with all of it
# costs at most MAX_WORK_PER_ROW for each row and MAX_WORK in all.
cdef Py_ssize_t TALL = 8
cdef double MAX_WORK_PER_ROW = 200, MAX_WORK = 2e7

# These change the answer, within its tolerance. "Polishing" is iterating on after `tol` is met.
# A working set of up to POLISH_ENTRIES entries is polished for POLISH_WORK operations. Along a path
# that adds up, so there X must also be smaller than PATH_POLISH_ROWS by PATH_POLISH_COLUMNS.
cdef Py_ssize_t POLISH_ENTRIES = 5000
cdef double POLISH_WORK = 2e6
cdef Py_ssize_t PATH_POLISH_ROWS = 250, PATH_POLISH_COLUMNS = 1000
# Newton's method converges quadratically on a smooth loss, so a single fit of any size may spend
# this share of its work on polishing.
cdef double POLISH_SHARE = 0.25
# Polishing aims for a gap of POLISH_FACTOR times the tolerance, but not for less than MIN_GAP.
cdef double POLISH_FACTOR = 1e-6, MIN_GAP = 1e-14
# A lower bound that exceeds the objective by more than this share is not just a rounding error.
cdef double MAX_OVERSHOOT = 1e-8

NO_MEMBERS = np.empty(0, dtype=np.intp)


@cython.final
cdef class Sieve:
    """`mode` is True, False (all columns at once) or "enhanced".

    The reduced problem is reused from one solve to the next, while it has the features needed.
    `report`, if given, receives each round's number, size and gap. `offset` is the constant that
    was taken off the response.
    """

    cdef WorkingSet working_set
    cdef Loss loss
    cdef object design, response, mode, report
    cdef double null_value, offset, check_work
    cdef bint holds_all
    cdef Py_ssize_t n_nonzero
    cdef Solver solver
    cdef Objective whole
    cdef Problem reduced
    # Whether the solver has been started in this solve, and whether this one follows another.
    cdef bint started, on_path
    # `dual` and `correlation` are the latest, and `certificate` is the best such pair.
    cdef object coef, residual, dual, correlation, certificate

    def __init__(self, design, Loss loss, response, mode=True, report=None, double offset=0):
        cdef Py_ssize_t size = len(design.norms)
        self.design, self.loss, self.response = design, loss, response
        self.mode, self.report, self.offset = mode, report, offset
        self.working_set = WorkingSet(design, loss.n_outputs)
        self.null_value, self.check_work = loss.value(response), design.scan_work
        self.holds_all = not mode or design.all_at_once or (
            TALL * size <= loss.n_samples
            and self.check_work <= min(MAX_WORK_PER_ROW * loss.n_samples, MAX_WORK)
        )

    def solve(
        self, Penalty penalty, double alpha, Solver solver, double tol, max_iter, start=None,
        bint rough=False,
    ):
        """Return the `Solution`. `start` is one too, of which only `coef` is needed.

        A `rough` solve stops as soon as `tol` is met, without polishing.
        """
        cdef Py_ssize_t first_iter = solver.n_iter, first_newton = solver.newton_steps
        cdef Py_ssize_t last_iter = min(int(max_iter) + first_iter, PY_SSIZE_T_MAX)
        cdef Py_ssize_t rounds = 0, largest = 0, before
        cdef double drop_below = INFINITY, first_work = solver.work, gap
        cdef bint grew, drop, first
        if penalty.size != len(self.design.norms):
            raise ValueError(f"A penalty of size {penalty.size} does not fit the design.")
        self.solver = solver
        tol = max(tol, DBL_EPSILON)
        self.begin(penalty, alpha, start)
        while penalty.size and (gap := self.whole.gap()) > tol and solver.n_iter < last_iter:
            drop = gap > DROP_ABOVE and self.whole.value < drop_below and not self.on_path
            drop_below = self.whole.value * (1 - 1e-9)
            first = not self.started
            # While the reduced problem's own gap explains the whole one, no feature is missing.
            grew = (
                first or solver.stalled or gap > 1.5 * self.reduced.gap()
                or self.reduced.gap() <= TOL_SHARE * tol
            ) and self.grow(drop)
            before = solver.n_iter
            self.solve_reduced(gap, tol, grew, last_iter)
            if not (grew or first) and solver.n_iter == before:
                break
            self.take_coef()
            self.follow_tangent()
            if self.is_separated():
                self.certificate = np.zeros(self.loss.size), np.zeros(penalty.size)
            else:
                self.check(self.reduced)
            self.enhance(tol)
            rounds += 1
            largest = max(largest, self.reduced.n_features)
            if self.report is not None:
                self.report(rounds, self.reduced.n_features, self.whole.gap())
        if self.started and self.whole.gap() <= tol and not rough:
            self.polish(tol, last_iter, solver.work - first_work)
        if self.whole.bound > (1 + MAX_OVERSHOOT) * self.whole.value > self.whole.exact_value:
            warn(
                f"The lower bound {self.whole.bound:.9g} exceeds the objective "
                f"{self.whole.value:.9g}, so the fit is not certified. This is a bug, most likely "
                "in the conjugate or gauge of the loss or penalty.",
                RuntimeWarning,
            )
        used = []
        solver.list_used(used)
        stats = {
            "n_iter": solver.n_iter - first_iter,
            "sieve_rounds": rounds,
            "max_working_set": largest,
            "newton_steps": solver.newton_steps - first_newton,
            "solvers": used,
        }
        gap = self.whole.gap()
        if gap > tol:
            stop = "stalled" if solver.n_iter < last_iter else "max_iter"
        else:
            stop = "tol" if self.whole.value > self.whole.exact_value else "exact"
        return Solution(
            self.coef, *self.certificate, self.residual, self.whole.value, gap, stats, stop
        )

    cdef begin(self, Penalty penalty, double alpha, start):
        """Take the better of the start and 0, and a dual point for it."""
        self.set_penalty(penalty, alpha)
        self.started, self.on_path = False, start is not None and self.reduced is not None
        self.certificate = None
        self.coef, self.residual = np.zeros(penalty.size), self.response
        self.whole.value, self.n_nonzero = self.null_value, 0
        if start is not None and len(support := (start.coef != 0).nonzero()[0]):
            if self.holds_all:
                self.hold(np.arange(penalty.size, dtype=np.intp))
            elif not self.working_set.covers(support):
                self.hold(np.union1d(self.working_set.index, support))
            self.offer_coef(self.reduced, start.coef[self.working_set.index])
            if self.reduced.value < self.null_value:
                self.take_coef()
            else:
                start = None
        if start is None or start.dual is None:
            self.offer(self.loss.gradient_at(self.residual), None)
        else:
            self.offer(start.dual, start.correlation)

    cdef set_penalty(self, Penalty penalty, double alpha):
        if self.whole is None:
            self.whole = Objective(
                self.loss, penalty, alpha, self.response, self.design.norms, self.null_value,
                self.offset,
            )
        elif self.reduced is not None and penalty is self.whole.penalty:
            self.reduced.set_penalty(self.reduced.penalty, alpha)
        elif self.reduced is not None:
            self.reduced.set_penalty(part_of(penalty, self.working_set.index), alpha)
        self.whole.set_penalty(penalty, alpha)

    cdef bint hold(self, index) except -1:
        """Make these features the reduced problem's, and return whether that is a change."""
        if not self.working_set.assign(index):
            return False
        self.reduced = self.restrict(self.working_set)
        return True

    cdef Problem restrict(self, WorkingSet working_set):
        index = working_set.index
        cdef Problem problem = Problem(
            self.loss, part_of(self.whole.penalty, index), self.whole.alpha, self.response,
            self.design.norms[index], self.null_value, working_set.held, working_set.feature,
            working_set.output,
        )
        problem.precision = self.whole.precision
        return problem

    cdef offer_coef(self, Problem problem, const double[::1] coef):
        with nogil:
            problem.offer_coef(coef)

    cdef hand_points_to(self, Problem problem, index):
        """Give a reduced problem the current primal and dual points."""
        cdef const double[::1] coef = self.coef[index], residual = self.residual
        # Newton's method makes its own dual points, so for a smooth loss one is not worth a repair.
        # The bound on the whole problem is also one on a part of it.
        cdef bint is_smooth = problem.smooth_loss is not None
        pair = self.certificate if is_smooth else (self.dual, self.correlation)
        cdef const double[::1] dual = pair[0], correlation = pair[1][index]
        with nogil:
            problem.offer_evaluated(coef, residual, self.whole.value)
            if is_smooth:
                copy(dual, problem.dual)
                copy(correlation, problem.correlation)
                problem.bound = self.whole.bound
            else:
                problem.offer_correlated(dual, correlation)

    cdef propose(self, bint drop):
        """Return the features that the next working set should have."""
        if self.holds_all:
            return np.arange(self.whole.penalty.size, dtype=np.intp)
        cdef double n_cheap = self.check_work / self.design.column_work / PRODUCTS_PER_CHECK
        n_added = int(max(MIN_ADDED, ADDED_SHARE * self.n_nonzero, n_cheap / self.loss.n_outputs))
        # A feature that an earlier solve held is judged like any other.
        members = self.working_set.index if self.started else NO_MEMBERS
        if self.reduced is None:
            # Unpenalised features, such as fixed effects, would all enter, but over many rounds.
            free = np.flatnonzero(unpenalised(self.whole.penalty))
            members = free if len(free) < self.loss.n_samples else members
        if not self.started and isinstance(self.whole.penalty, Tangent):
            # The features that shaped the tangent need not be in the start.
            shaping = np.flatnonzero((<Tangent> self.whole.penalty).point.base)
            members = np.union1d(members, shaping)
        return self.working_set.choose(
            self.whole.penalty, self.whole.alpha, self.coef, self.correlation, n_added, members,
            drop,
        )

    cdef bint grow(self, bint drop) except -1:
        """Revise the working set, and return whether it has changed. Start the solver if so, or
        if this is the first round.
        """
        cdef bint changed = False
        wanted = self.propose(drop)
        if not self.on_path or len(self.working_set.index) > 2 * len(wanted) + MIN_ADDED:
            changed = self.hold(wanted)
        elif not self.working_set.covers(wanted):
            changed = self.hold(self.working_set.choose(
                self.whole.penalty, LOOK_AHEAD * self.whole.alpha, self.coef, self.correlation,
                <Py_ssize_t> (ADDED_SHARE * len(wanted)) + 1, wanted, False,
            ))
        if changed or not self.started:
            self.hand_points_to(self.reduced, self.working_set.index)
            self.solver.start_on(self.reduced)
            self.started = True
        return changed

    cdef solve_reduced(self, double gap, double tol, bint grew, Py_ssize_t last_iter):
        # Even under a tiny tol, check for missing features before solving to full accuracy.
        cdef double final = max(TOL_SHARE * tol, 1e-7 * gap, DBL_EPSILON)
        cdef bint whole = self.reduced.n_features == self.whole.penalty.size
        cdef bint rough = grew and self.mode is True and not whole and not self.on_path
        with nogil:
            # More accuracy is wasted if features are missing, but each check costs a pass over X.
            self.solver.run(max(ROUGH_SHARE * gap, final) if rough else final, last_iter, INFINITY)
            self.solver.run(final, last_iter, self.solver.work + self.check_work)

    cdef take_coef(self):
        cdef const Py_ssize_t[::1] index = self.working_set.index
        cdef double[::1] coef = self.coef
        cdef Py_ssize_t k
        self.n_nonzero = 0
        for k in range(index.shape[0]):
            coef[index[k]] = self.reduced.coef[k]
            self.n_nonzero += coef[index[k]] != 0
        self.residual = as_array(self.reduced.residual)
        self.whole.value = self.reduced.value

    cdef follow_tangent(self):
        """If the solver has moved its part of a tangent, move the whole. That voids the bound."""
        if isinstance(self.whole.penalty, Tangent) and (<Tangent> self.whole.penalty).follow(
            self.reduced.penalty, self.working_set.index
        ):
            self.whole.bound = -INFINITY

    cdef bint is_separated(self):
        """Whether a smooth loss has been driven to 0, which makes 0 the best dual point."""
        return isinstance(self.loss, SmoothLoss) and self.whole.value <= self.whole.exact_value

    cdef check(self, Problem problem, index=None):
        """Test a reduced problem's dual point against all columns."""
        dual, own = as_array(problem.dual), as_array(problem.correlation)
        if problem.n_features == self.whole.penalty.size:
            # Its bound is taken over, and so must be the rounding errors that were found with it.
            self.whole.exact_value = problem.exact_value
            return self.offer(dual, own, problem.bound)
        index = self.working_set.index if index is None else index
        correlation = self.design.rmatvec(dual)
        # These were centred before the product, so they are the more accurate.
        correlation[index] = own
        self.offer(dual, correlation)

    cdef offer(self, dual, correlation, double bound=INFINITY):
        """`correlation` and `bound` are found if they are not given."""
        self.dual = dual
        self.correlation = self.design.rmatvec(dual) if correlation is None else correlation
        cdef const double[::1] dual_view = self.dual, correlation_view = self.correlation
        cdef const double[::1] coef = self.coef, residual = self.residual
        if bound == INFINITY:
            with nogil:
                bound = self.whole.dual_bound(dual_view, correlation_view, coef, residual)
        if bound >= self.whole.bound:
            self.whole.bound = bound
            self.certificate = self.dual, self.correlation

    cdef enhance(self, double tol):
        """When residuals are tied, choose the dual point that adds the fewest features."""
        if self.mode != "enhanced" or self.whole.gap() <= tol:
            return
        wanted = self.propose(False)
        if self.working_set.covers(wanted):
            return
        cdef WorkingSet wider = WorkingSet(self.design, self.loss.n_outputs)
        wider.fetched, wider.held = self.working_set.fetched, self.working_set.held
        wider.assign(wanted)
        cdef Problem problem = self.restrict(wider)
        self.hand_points_to(problem, wanted)
        dual = least_violating_dual(problem)
        if dual is not None:
            plain = self.dual, self.correlation
            problem.offer_dual(dual)
            self.check(problem, wanted)
            # The new point is only nearly optimal, so it can hide every violator.
            if self.working_set.covers(self.propose(False)):
                self.dual, self.correlation = plain

    cdef polish(self, double tol, Py_ssize_t last_iter, double work_spent):
        """Iterate beyond `tol`. The lower bound stays valid, so no further check is needed."""
        cdef double budget = 0, bound
        # For a smooth loss, the coefficients' error is the square root of the gap, so aim for 0.
        cdef bint aims_at_zero = isinstance(self.loss, SmoothLoss) and not self.on_path
        cdef double target = 0.0 if aims_at_zero else POLISH_FACTOR * tol
        if self.reduced.n_features * self.loss.size <= POLISH_ENTRIES:
            budget = POLISH_WORK * (not self.on_path or (
                self.loss.n_samples < PATH_POLISH_ROWS
                and self.whole.penalty.size < PATH_POLISH_COLUMNS
            ))
        elif aims_at_zero:
            budget = POLISH_WORK + POLISH_SHARE * work_spent
        cdef bint pruned
        if isinstance(self.reduced.penalty, Tangent):
            (<Tangent> self.reduced.penalty).is_moving = False
        with nogil:
            self.solver.run(max(target, MIN_GAP), last_iter, self.solver.work + budget)
            bound, self.reduced.bound = self.reduced.bound, self.whole.bound
            if not self.on_path:
                self.solver.polish(tol)
            pruned = self.reduced.prune(tol)
            self.reduced.bound = bound
        if budget or pruned or not self.on_path:
            self.take_coef()


def extrapolate(older, newer, double share):
    """Return newer + share * (newer - older), as a warm start for the next alpha of a path."""
    cdef const double[::1] before, after
    cdef double[::1] out
    cdef Py_ssize_t j, field
    # The coefficients, the dual point and its correlation, which is linear in it.
    fields = [values * (1 + share) for values in newer[:3]]
    for field in range(2, -1, -1):
        before, after, out = older[field], newer[field], fields[field]
        if out.shape[0]:
            axpy(out.shape[0], -share, &before[0], &out[0])
    # A coefficient that would change its sign is set to 0.
    for j in range(out.shape[0]):
        if not out[j] * after[j] > 0:
            out[j] = 0
    return Solution(*fields)


cdef Penalty part_of(Penalty penalty, index):
    if isinstance(penalty, Tangent):
        return (<Tangent> penalty).part(index)
    return penalty.restrict(index)


cdef as_array(const double[::1] values):
    """Return a copy. NumPy's own conversion of a memory view is several times slower."""
    result = np.empty(values.shape[0])
    cdef double[::1] out = result
    out[:] = values
    return result
