"""The simplex method for the rank, Gehan and quantile losses with a weighted L1 penalty.

Problem
    Minimise loss(r) + sum_j t_j |b_j|, with r = y - A b. This is a linear program. The loss has a
    kink wherever two residuals tie (rank; under censoring, one must be an event), or a residual
    ties with 0 (quantile). The pairs of rows are never formed, since the order of the residuals
    stands for them all. The intercept of the quantile loss is one more feature, without a penalty.

    At a vertex, k basic features B are fixed by k ties. The other features are held where they
    are, which is 0 except after a start from a point that is not a vertex.

Update
    1. The dual point is u = w s + e, for the row weights w. A row's score s is the slope of the
       loss in its residual. The excess e sums to 0 in each cluster of tied rows, and solves
       A_B'u = t_B sign(b_B).
    2. Choose an edge d on which the objective decreases. Either free a held feature, at the rate
       |A_j'u| - t_j, or move some rows out of a cluster, at the rate by which their e exceeds the
       kink. The greatest rate per unit of |d| is preferred.
    3. Follow the edge. The rate drops at each kink of the loss, and by 2 t_j |d_j| where a
       coefficient passes 0. Stop at the kink that uses it up (Barrodale and Roberts, 1973).
    4. That kink is a new tie or a new zero. A rank-one update keeps the inverse of the basis.

    Residuals that coincide by chance, as with a tied y or dummy columns, could make the method
    cycle. So the pivots see y plus a tiny jitter, and the problem is offered the same vertex of the
    true y. The dual point does not depend on y, so the certificate is exact.

Stopping rule
    The vertex is optimal when no edge has a rate above rounding error. After each batch of pivots
    it is offered to the problem, and the method ends if the duality gap meets its target.

Symbols
    weight: w     threshold: t     dual: u     direction: d     speed: A d

    Columns are scaled to norm 1, and columns and residuals are divided by sqrt(w).

This module starts the method and reports from it. The pivots are in pivots.pyx, and the vertex is
in basis.pyx and residuals.pyx. The constants below change only the speed.
"""

cimport cython
from libc.math cimport INFINITY, copysign, fabs, sqrt
from libc.string cimport memcmp

from ...blas cimport add_multiple, combine, copy
from ...losses.loss cimport Coordinate, PairwiseLoss, PiecewiseLinearLoss
from ...problem cimport Problem
from ..solver cimport Solver
from .basis cimport Basis
from .pivots cimport LOST, UNFINISHED, Feature, Outcome, Pivoting

import numpy as np

from .residuals import Ranking, Sides

# The pivots of the first batch, which gets one more for every two basic features. Later ones are
# twice as long. An offer costs a few pivots, and may show that the gap is small enough.
cdef Py_ssize_t FIRST_BATCH = 20

# The jitter's range, over the loss at 0: far above rounding, and far below the usual distances
# between residuals, so that the optimal basis is also optimal without it.
cdef double JITTER = 1e-8
# A coefficient that shrinks to this share without the jitter owed its size to it, and is 0.
cdef double JITTER_ONLY = 1e-4
# The basis is kept if no coefficient of the new start is further from its vertex than this share
# of the response. The sieve's pruning stays within that.
cdef double SAME_POINT = 1e-6
# The most entries of the dense copy of the columns that the quantile loss may ask for.
cdef double MOST_ENTRIES = 2e7
# The most times in one solve that its basis is rebuilt.
cdef int MAX_REPAIRS = 3

FEATURE = np.dtype(
    [("index", "p")]
    + [(name, "d") for name in ("coef", "threshold", "sign", "reduced_cost", "required_sign")],
    align=True,
)


cdef class BaseSimplex(Pivoting):
    # Whether `residuals` and `basis` describe the vertex whose coefficients were last offered.
    cdef bint at_vertex
    # Those coefficients, in the problem's order and units, and their residual.
    cdef double[::1] coef, residual
    cdef double[::1] jitter
    # The size of a term of the fit that counts as 0.
    cdef double negligible
    # The pivots in the next batch.
    cdef Py_ssize_t batch

    cdef make_residuals(self, weight):
        raise NotImplementedError

    cdef bint has_intercept(self):
        return False

    cdef double start_intercept(self) except? -1:
        return 0

    cdef int attach(self, Problem problem) except -1:
        cdef Problem last = self.problem
        cdef const double[:, ::1] last_columns = self.columns if last is not None else None
        Solver.attach(self, problem)
        if last is None or last.loss is not problem.loss or (
            &last.response[0] != &problem.response[0]
        ):
            self.allocate_rows()
        if problem is not last:
            columns, self.norms = problem.columns.toarray(), problem.shared_scale()
            if self.has_intercept():
                columns = np.vstack([columns, problem.loss.sqrt_weight])
                self.norms = np.append(self.norms, sqrt(self.n_rows))
            self.columns, self.n_features = columns, len(columns)
            self.renumber(last_columns)
        self.set_budget(min(problem.n_features, self.n_rows) // 2)
        self.take_start()
        self.batch = FIRST_BATCH + self.basis.n_columns // 2
        return 0

    cdef int allocate_rows(self) except -1:
        cdef const double[::1] sqrt_weight = self.problem.loss.sqrt_weight
        cdef Py_ssize_t i, n = self.problem.loss.size
        # The last entries belong to the extra row of `Residuals`.
        cdef double[:, ::1] work = np.zeros((11, n + 1))
        cdef unsigned long long state = 0
        self.inv_sqrt_weight, self.jitter, self.weighted_scores = work[0], work[1], work[2]
        self.excess, self.dual, self.speed, self.residual = work[3], work[4], work[5], work[6]
        self.column, self.score_correlation = work[7], work[8]
        self.direction, self.shortfall = work[9], work[10]
        for i in range(n):
            self.inv_sqrt_weight[i] = 1 / sqrt_weight[i]
            # Knuth's linear congruential generator: any sequence without simple relations will do.
            state = state * 6364136223846793005ULL + 1442695040888963407ULL
            self.jitter[i] = JITTER * self.problem.null_value * ((state >> 11) / 2.0 ** 53)
        self.residuals, self.basis = self.make_residuals(np.square(sqrt_weight)), Basis(n)
        self.negligible = SAME_POINT * self.problem.null_value * sqrt(n)
        self.n_rows, self.at_vertex = n, False
        return 0

    cdef inline bint is_at(self, Py_ssize_t j, double coef) noexcept nogil:
        """Whether the problem's best coefficient j is this one. Any intercept will do."""
        if j == self.problem.n_features:
            return True
        return fabs(self.problem.coef[j] - coef) * self.norms[j] <= self.negligible

    cdef int renumber(self, const double[:, ::1] last_columns) except -1:
        """Carry the vertex over to a new working set, if that has the basic columns.

        Working sets are in ascending order, so one pass finds them.
        """
        cdef Py_ssize_t j = 0, k, old, m = self.n_features, count = self.basis.n_columns
        cdef size_t length = self.n_rows * sizeof(double)
        cdef Feature[::1] features = np.empty(m, dtype=FEATURE)
        cdef double[::1] coef = np.zeros(m)
        cdef Py_ssize_t[::1] place
        if self.at_vertex:
            # Each old feature's place in the basis. Held features follow the basic ones.
            place = np.full(self.coef.shape[0], -1, dtype=np.intp)
            for k in range(count):
                place[self.features[k].index] = k
            for old in range(place.shape[0]):
                if place[old] < 0:
                    continue
                while j < m and (
                    memcmp(&last_columns[old, 0], &self.columns[j, 0], length)
                    or not self.is_at(j, self.coef[old])
                ):
                    if count < m:
                        features[count].index = j
                    j, count = j + 1, count + 1
                if j == m or count > m:
                    self.at_vertex = False
                    break
                features[place[old]] = self.features[place[old]]
                features[place[old]].index, coef[j] = j, self.coef[old]
                j += 1
        if self.at_vertex:
            for k in range(m - j):
                features[count + k].index = j + k
            for k in range(self.basis.n_columns, m):
                features[k].coef = 0
        self.features, self.coef = features, coef
        return 0

    cdef int take_start(self) except -1:
        """Stay at the vertex if the problem starts there. Else hold all features at its start."""
        cdef Py_ssize_t i, j, k, m = self.n_features
        cdef double intercept
        cdef Coordinate penalty
        for j in range(m):
            self.at_vertex &= self.is_at(j, self.coef[j])
        if not self.at_vertex:
            intercept = self.coef[m - 1] = self.start_intercept()
            copy(self.problem.coef, self.coef[:self.problem.n_features])
            for j in range(m):
                self.features[j].index = j
                self.features[j].coef = self.coef[j] * self.norms[j]
                self.features[j].sign = copysign(1, self.coef[j])
            for i in range(self.n_rows):
                self.residual[i] = self.problem.residual[i] * self.inv_sqrt_weight[i] - intercept
                self.residual[i] += self.jitter[i]
            self.residuals.reset(self.residual)
            self.basis.n_columns = self.basis.n_ties = 0
            self.correlate_scores()
            self.at_vertex = True
        for k in range(m):
            j = self.features[k].index
            penalty = Coordinate(0, 0, 0)
            if j < self.problem.n_features:
                penalty = self.problem.penalty.coordinate(j)
            self.features[k].threshold = self.problem.alpha * penalty.threshold / self.norms[j]
            self.features[k].required_sign = penalty.required_sign

    cdef int step(self) except -1 nogil:
        # An interruption can leave a pivot half done.
        self.at_vertex = False
        cdef Outcome outcome = self.walk(self.batch)
        self.batch = 2 * FIRST_BATCH + self.basis.n_columns
        self.offer()
        self.at_vertex = outcome != LOST
        self.stalled = outcome != UNFINISHED or self.work > self.work_limit
        return 0

    cdef int offer(self) except -1 nogil:
        """Offer the vertex and its dual point, and clear the drift of the updates."""
        cdef Py_ssize_t k, j
        for k in range(self.n_features):
            j = self.features[k].index
            self.coef[j] = self.features[k].coef / self.norms[j]
        copy(self.problem.response, self.residual[:self.n_rows])
        combine(self.columns, self.coef, -1, self.residual)
        self.offer_without_jitter()
        self.find_dual()
        return self.problem.offer_dual(self.dual[:self.n_rows])

    cdef int offer_without_jitter(self) except -1 nogil:
        """From `coef` and its `residual`, make the ties exact: for the true y, and with jitter."""
        cdef Py_ssize_t i, k, n = self.n_rows
        cdef double exact
        cdef Feature* feature
        for i in range(n):
            self.column[i] = self.residual[i] * self.inv_sqrt_weight[i]
        self.basis.follow_ties(self.residuals, &self.column[0], &self.direction[0])
        for k in range(self.basis.n_columns):
            feature = &self.features[k]
            exact = feature.coef + self.direction[k]
            if feature.sign * exact <= JITTER_ONLY * fabs(self.direction[k]):
                # On collinear columns a large change is drift, and the other terms cancel it.
                if feature.required_sign or fabs(exact) <= self.negligible:
                    exact = 0
            self.coef[feature.index] = exact / self.norms[feature.index]
        self.problem.offer_coef(self.coef[:self.problem.n_features])
        add_multiple(n, 1, &self.jitter[0], &self.column[0])
        self.basis.follow_ties(self.residuals, &self.column[0], &self.direction[0])
        self.basis.times_rows(False, &self.direction[0], &self.speed[0])
        add_multiple(n, -1, &self.speed[0], &self.column[0])
        for k in range(self.basis.n_columns):
            feature = &self.features[k]
            feature.coef += self.direction[k]
            if feature.sign * feature.coef < -self.negligible and not feature.required_sign:
                feature.sign = -feature.sign
        self.residuals.refresh(self.column)


@cython.final
cdef class Simplex(BaseSimplex):
    """The method for a pairwise loss. It makes paths on a few hundred rows three times faster."""

    cdef bint accepts(self, Problem problem):
        return isinstance(problem.loss, PairwiseLoss) and problem.penalty.is_weighted_l1()

    cdef make_residuals(self, weight):
        cdef PairwiseLoss loss = <PairwiseLoss> self.problem.loss
        return Ranking(weight, loss.pair_weight, loss.event if loss.censored else None)


@cython.final
cdef class QuantileSimplex(BaseSimplex):
    """The method for a piecewise linear loss, while rows^2 * features is at most `most_work`."""

    cdef double most_work
    cdef PiecewiseLinearLoss loss
    cdef int n_repairs

    def __init__(self, double most_work=INFINITY):
        self.most_work = most_work

    cdef bint accepts(self, Problem problem):
        cdef double entries = <double> problem.loss.size * problem.n_features
        return (
            isinstance(problem.loss, PiecewiseLinearLoss) and problem.penalty.is_weighted_l1()
            and entries <= min(MOST_ENTRIES, self.most_work / problem.loss.size)
        )

    cdef int attach(self, Problem problem) except -1:
        BaseSimplex.attach(self, problem)
        # No successor finishes what this method cannot, so it never gives up because of the cost.
        self.work_limit, self.n_repairs = INFINITY, 0

    cdef int step(self) except -1 nogil:
        """Rebuild the basis if rounding errors have stalled the method, or hold it back."""
        cdef double before = self.problem.value
        BaseSimplex.step(self)
        if self.problem.gap() <= self.target or (self.stalled and self.n_repairs == MAX_REPAIRS):
            return 0
        if self.stalled or not self.problem.value < before:
            self.stalled, self.n_repairs = False, self.n_repairs + self.stalled
            with gil:
                if self.at_vertex and self.basis.n_ties:
                    self.basis.reinvert(self.residuals)
                else:
                    self.take_start()

    cdef make_residuals(self, weight):
        self.loss = <PiecewiseLinearLoss> self.problem.loss
        return Sides(weight, self.loss.slope_above, self.loss.slope_below)

    cdef bint has_intercept(self):
        return self.loss.centred

    cdef double start_intercept(self) except? -1:
        return self.loss.intercept(self.problem.residual)
