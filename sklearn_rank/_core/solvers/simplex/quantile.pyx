"""The simplex method for the quantile loss with a weighted L1 penalty.

Problem: the residuals, the coefficients and the intercept are variables x, tied by the n equations
r = y - A b. Each costs `up` * x when positive and `down` * x when negative, so it has a kink at 0.

Update (Barrodale and Roberts, 1973): n of the variables are basic, and a tableau gives their rates
of change in each of the others. Those others rest on their kinks or, after a warm start, where the
start left them. Move the one along whose edge the objective falls most steeply. Pass kinks for as
long as it still falls, and exchange the mover with the variable whose kink ends the fall.

Stop: when no edge descends. The basic variables' costs then give the dual point, which the problem
certifies. If rounding spoils that, the tableau is built afresh once before the solver gives up.

Names: variables are numbered residuals first, then coefficients, then the intercept. Coefficients
are those of columns of norm 1. A "place" holds a basic variable and a "line" one of the others.
"""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt

from ...blas cimport axpy, dot, inner
from ...losses.loss cimport Coordinate, PiecewiseLinearLoss
from ...problem cimport Problem
from ..solver cimport Solver

from collections import namedtuple

import numpy as np
from scipy.linalg import lapack

# `basic` has the residual in each place but the `places` of the support's coefficients. `rows` are
# on their kinks, and `lines` are theirs in the tableau.
Vertex = namedtuple("Vertex", "basic places rows lines")

# These change the answer only within its tolerance, which the problem certifies.
# The spread follows the objective down to this share of the null loss, to keep the jitter clear of
# both the residuals and rounding.
cdef double LEAST_SPREAD = 1e-4
# Responses are moved by this share of the spread, so that no two kinks coincide and the method
# cannot cycle. The move is taken out again from every point that is offered.
cdef double JITTER = 1e-10
# A residual of a start is on its kink if it is below this share of the spread.
cdef double ON_KINK = 1e-8
# A smaller slope, relative to the lengths of the edge and of the dual point, is rounding.
cdef double FLAT = 1e-13
# A smaller rate, relative to the length of the edge, is not safe to pivot on.
cdef double LEAST_PIVOT = 1e-11
# Passes that correct the dual point; two are enough for columns as collinear as spectra.
cdef int REFINEMENTS = 2

# These change only the speed.
# The most entries of a tableau.
cdef double MOST_ENTRIES = 2e7
# The most pivots of one iteration, for each line.
cdef Py_ssize_t PIVOTS_PER_LINE = 4


@cython.final
cdef class QuantileSimplex(Solver):
    """It declines a problem for which rows^2 * features is more than `most_work`."""

    cdef double most_work, spread
    cdef Py_ssize_t n_rows, n_lines
    cdef const double[::1] sqrt_weight
    # The last line, which no variable holds, is the part of `value` that the jitter causes.
    cdef double[:, ::1] tableau
    cdef Py_ssize_t[::1] basic, resting
    # By variable.
    cdef double[::1] up, down
    # By place: the variable's value, and the cost of a unit on its present side.
    cdef double[::1] value, unit_cost
    # By line: the variable's value, and the basic variables' part of the objective's slope in it.
    cdef double[::1] rest, cost
    # The kinks ahead on an edge, as a heap by distance.
    cdef double[::1] distance
    cdef Py_ssize_t[::1] kink
    cdef double[::1] coef, dual, correlation, scale
    # The steepest edge: its line or -1, its sign, and the objective's slope along it.
    cdef Py_ssize_t mover
    cdef double sign, descent
    cdef bint rebuilt

    def __init__(self, double most_work=INFINITY):
        self.most_work = most_work

    cdef bint accepts(self, Problem problem):
        cdef double entries = <double> problem.loss.size * problem.n_features
        return (
            isinstance(problem.loss, PiecewiseLinearLoss) and problem.penalty.is_weighted_l1()
            and entries <= min(MOST_ENTRIES, self.most_work / problem.loss.size)
        )

    cdef int attach(self, Problem problem) except -1:
        Solver.attach(self, problem)
        cdef Py_ssize_t n = problem.loss.size, m = problem.n_features
        cdef PiecewiseLinearLoss loss = problem.loss
        self.n_rows, self.n_lines = n, m + loss.centred
        self.spread = max(problem.value, LEAST_SPREAD * problem.null_value)
        self.spread /= -(loss.slope_above * loss.slope_below * n * n)
        self.scale = problem.shared_scale()
        self.up, self.down = np.zeros((2, n + self.n_lines))
        self.sqrt_weight = sqrt_weight = np.asarray(loss.sqrt_weight)
        np.asarray(self.up)[:n] = sqrt_weight * loss.slope_above
        np.asarray(self.down)[:n] = sqrt_weight * loss.slope_below
        self.unit_cost, self.dual, self.distance = np.empty((3, n))
        self.coef, self.correlation = np.array(problem.coef), np.empty(m)
        self.cost, self.kink = np.empty(self.n_lines), np.empty(n, dtype=np.intp)

        start = np.multiply(problem.coef, self.scale)
        support, intercept = np.flatnonzero(start), loss.intercept(problem.residual)
        if loss.centred:
            start, support = np.append(start, intercept * sqrt(n)), np.append(support, m)
        lines = self.plain_lines()
        on_kink = np.abs(problem.residual / sqrt_weight - intercept) <= ON_KINK * self.spread
        self.build(lines, start, support, new_vertex(lines[support], np.flatnonzero(on_kink)))
        return self.resume()

    cdef int resume(self) except -1:
        """A vertex stays one under other prices, so the tableau is kept."""
        cdef Py_ssize_t j, n = self.n_rows
        cdef Coordinate penalty
        Solver.attach(self, self.problem)
        for j in range(self.problem.n_features):
            penalty = self.problem.penalty.coordinate(j)
            self.up[n + j] = self.problem.alpha * penalty.threshold / self.scale[j]
            self.down[n + j] = -(INFINITY if penalty.positive else self.up[n + j])
        self.rebuilt = False
        return 0

    cdef plain_lines(self):
        """The tableau in which the residuals are basic, followed by the response."""
        cdef Py_ssize_t n = self.n_rows, m = self.problem.n_features
        sqrt_weight, lines = np.asarray(self.sqrt_weight), np.empty((self.n_lines + 2, n))
        np.divide(self.problem.columns.toarray(), -np.asarray(self.scale)[:, None], out=lines[:m])
        lines[m:self.n_lines] = -sqrt_weight / sqrt(n)
        # Any sequence without a pattern will do.
        lines[self.n_lines] = JITTER * self.spread * sqrt_weight * np.sin(np.arange(1.0, n + 1) ** 2)
        lines[self.n_lines + 1] = self.problem.response
        return lines

    cdef build(self, lines, start, support, vertex):
        """Turn the plain lines into the tableau at a vertex, where `support` is basic.

        If the vertex is None, all coefficients rest at `start`.
        """
        cdef Py_ssize_t n = self.n_rows
        basic, resting = np.arange(n, dtype=np.intp), n + np.arange(self.n_lines, dtype=np.intp)
        rest = np.append(start, [1, 1])
        if vertex is not None:
            basic, others = vertex.basic, np.delete(np.arange(len(lines)), support)
            basic[vertex.places] = n + support
            plain = lines[others]
            own = plain.take(basic, axis=1, mode="clip")
            own[:, vertex.places] = 0
            own -= plain.take(vertex.rows, axis=1) @ vertex.lines
            lines[others], lines[support] = own, vertex.lines
            resting[support], rest[support] = vertex.rows, 0
        self.tableau, self.value, self.rest = lines[:self.n_lines + 1], rest @ lines, rest
        self.basic, self.resting = basic, resting

    cdef rebuild(self):
        cdef Py_ssize_t n = self.n_rows
        basic, resting = np.asarray(self.basic), np.asarray(self.resting)
        values, lines = np.empty(n + self.n_lines), self.plain_lines()
        values[basic], values[resting] = self.value, self.rest[:self.n_lines]
        support = basic[basic >= n] - n
        self.build(lines, values[n:], support, new_vertex(lines[support], resting[resting < n]))
        self.rebuilt = True

    cdef inline double unit_cost_at(self, Py_ssize_t variable, bint positive) noexcept nogil:
        """A variable that may not be negative is so only by rounding."""
        if positive or self.down[variable] == -INFINITY:
            return self.up[variable]
        return self.down[variable]

    cdef void price(self, Py_ssize_t line, double* steepest) noexcept nogil:
        """Set the line's cost, and make it the mover if it beats the steepest edge so far."""
        cdef const double* rates = &self.tableau[line, 0]
        cdef Py_ssize_t variable = self.resting[line]
        cdef double cost = dot(self.n_rows, rates, &self.unit_cost[0]), rest = self.rest[line]
        cdef double rise = cost + (self.up[variable] if rest >= 0 else self.down[variable])
        cdef double fall = -cost - (self.up[variable] if rest > 0 else self.down[variable])
        cdef double descent = min(rise, fall), steepness
        self.cost[line] = cost
        if -descent > steepest[0]:
            steepness = -descent / sqrt(1 + dot(self.n_rows, rates, rates))
            if steepness > steepest[0]:
                steepest[0], self.mover, self.descent = steepness, line, descent
                self.sign = 1 if rise < fall else -1

    cdef void sift(self, Py_ssize_t parent, Py_ssize_t count) noexcept nogil:
        """Restore the heap below this entry."""
        cdef Py_ssize_t child, place = self.kink[parent]
        while 2 * parent + 1 < count:
            child = 2 * parent + 1
            if child + 1 < count:
                child += self.distance[self.kink[child + 1]] < self.distance[self.kink[child]]
            if self.distance[self.kink[child]] >= self.distance[place]:
                break
            self.kink[parent], parent = self.kink[child], child
        self.kink[parent] = place

    cdef Py_ssize_t search_edge(self, double* length) noexcept nogil:
        """Go to the minimum on the mover's edge, and return the place of the kink that holds it.

        That is -1 for the mover's own kink, and -2 if only rounding made the edge descend.
        """
        cdef const double* rates = &self.tableau[self.mover, 0]
        cdef Py_ssize_t i, variable, count = 0
        cdef double rate, descent = self.descent, own = -self.sign * self.rest[self.mover]
        cdef double least = LEAST_PIVOT * sqrt(1 + dot(self.n_rows, rates, rates))
        cdef bint positive
        for i in range(self.n_rows):
            variable, rate = self.basic[i], self.sign * rates[i]
            positive = self.unit_cost[i] == self.up[variable]
            if (-rate if positive else rate) > least and self.down[variable] < self.up[variable]:
                self.distance[i], self.kink[count] = max(-self.value[i] / rate, 0.0), i
                count += 1
        for i in range(count // 2 - 1, -1, -1):
            self.sift(i, count)
        while True:
            # Stopping on its own kink is never worse, and the mover may go on from there.
            if own > 0 and (not count or own <= self.distance[self.kink[0]]):
                length[0] = own
                return -1
            if not count:
                return -2
            i, variable = self.kink[0], self.basic[self.kink[0]]
            descent += (self.up[variable] - self.down[variable]) * fabs(rates[i])
            if descent >= 0 or count == 1:
                length[0] = self.distance[i]
                return i
            self.unit_cost[i] = self.unit_cost_at(variable, self.unit_cost[i] != self.up[variable])
            count -= 1
            self.kink[0] = self.kink[count]
            self.sift(0, count)

    cdef bint pivot(self) noexcept nogil:
        """Follow the steepest edge and find the next. False if the edge has no end."""
        cdef double length = 0, factor, steepest = FLAT / sqrt(self.n_rows)
        cdef Py_ssize_t i, line, mover = self.mover, place = self.search_edge(&length)
        cdef double* rates = &self.tableau[mover, 0]
        if place == -2:
            return False
        axpy(self.n_rows, self.sign * length, rates, &self.value[0])
        if place >= 0:
            self.value[place] = self.rest[mover] + self.sign * length
            self.unit_cost[place] = self.unit_cost_at(
                self.resting[mover], (self.rest[mover] or self.sign) > 0
            )
            self.basic[place], self.resting[mover] = self.resting[mover], self.basic[place]
            factor, rates[place] = 1 / rates[place], 1
            for i in range(self.n_rows):
                rates[i] *= factor
        self.rest[mover], self.mover = 0, -1
        # Each line is priced right after its update, while it is in the cache.
        for line in range(self.n_lines + 1):
            if place >= 0 and line != mover and self.tableau[line, place] != 0:
                factor, self.tableau[line, place] = self.tableau[line, place], 0
                axpy(self.n_rows, -factor, rates, &self.tableau[line, 0])
            if line < self.n_lines:
                self.price(line, &steepest)
        return True

    cdef int offer_coef(self) except -1 nogil:
        cdef Py_ssize_t i, j, n = self.n_rows, m = self.problem.n_features
        for i in range(self.n_lines):
            if n <= self.resting[i] < n + m:
                self.coef[self.resting[i] - n] = self.rest[i]
        for i in range(n):
            if n <= self.basic[i] < n + m:
                self.coef[self.basic[i] - n] = self.value[i] - self.tableau[self.n_lines, i]
        for j in range(m):
            if self.coef[j] < 0 and self.down[n + j] == -INFINITY:
                self.coef[j] = 0
            self.coef[j] /= self.scale[j]
        self.problem.offer_coef(self.coef)
        return 0

    cdef int offer_dual(self) except -1 nogil:
        """Each basic coefficient's correlation must equal its unit cost.

        The tableau's errors spoil that, so the rows on their kinks are then corrected for what is
        missing, which takes the place of `distance`.
        """
        cdef Py_ssize_t _, i, j, n = self.n_rows, m = self.problem.n_features
        for i in range(n):
            if self.basic[i] < n:
                self.dual[self.basic[i]] = self.unit_cost[i]
        for i in range(self.n_lines):
            if self.resting[i] < n:
                self.dual[self.resting[i]] = -self.cost[i]
        for _ in range(REFINEMENTS):
            self.problem.correlate(self.dual, self.correlation)
            for i in range(n):
                j, self.distance[i] = self.basic[i] - n, 0
                if 0 <= j < m:
                    self.distance[i] = self.unit_cost[i] - self.correlation[j] / self.scale[j]
                elif j == m:
                    self.distance[i] = -inner(self.dual, self.sqrt_weight) / sqrt(n)
            for i in range(self.n_lines):
                if self.resting[i] < n:
                    self.dual[self.resting[i]] -= dot(n, &self.tableau[i, 0], &self.distance[0])
        return self.problem.offer_dual(self.dual)

    cdef int step(self) except -1 nogil:
        cdef Py_ssize_t i, pivots = 0
        cdef double steepest = FLAT / sqrt(self.n_rows)
        cdef double work = 3.0 * self.n_rows * (self.n_lines + 5)
        for i in range(self.n_rows):
            self.unit_cost[i] = self.unit_cost_at(self.basic[i], self.value[i] >= 0)
        self.mover = -1
        for i in range(self.n_lines):
            self.price(i, &steepest)
        while self.mover >= 0 and pivots < PIVOTS_PER_LINE * (self.n_lines + 10):
            if not self.pivot():
                self.mover = -1
            pivots += 1
            self.spend(work)
        self.newton_steps += pivots
        self.offer_coef()
        self.offer_dual()
        self.spend(3 * work)
        if self.mover < 0 and self.problem.gap() > self.target:
            self.stalled = self.rebuilt
            if not self.rebuilt:
                with gil:
                    self.rebuild()
        return 0


cdef new_vertex(lines, candidates):
    """Return a vertex at which the coefficients of these plain lines are basic, or None.

    Elimination picks the rows on their kinks from the candidates, of which there may be too few.
    """
    cdef Py_ssize_t i, k = len(lines)
    if not 0 < k <= len(candidates):
        return None
    factor, swaps, _ = lapack.dgetrf(lines[:, candidates].T)
    if np.abs(factor.diagonal()).min() <= LEAST_PIVOT:
        return None
    cdef Py_ssize_t[::1] order = candidates
    cdef const int[::1] other = swaps
    for i in range(k):
        order[i], order[other[i]] = order[other[i]], order[i]
    rows = candidates[:k]
    inverse = lapack.dgetri(factor[:k], np.arange(k, dtype=np.intc), lwork=64 * k)[0].T
    exchanged = inverse @ lines
    exchanged[:, rows] = inverse
    return Vertex(np.arange(lines.shape[1], dtype=np.intp), rows, rows, exchanged)
