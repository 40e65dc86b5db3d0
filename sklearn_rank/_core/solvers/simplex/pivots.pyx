"""The pivots of the simplex method: steps 1 to 4 of simplex.pyx, in its symbols.

The constants below change only the speed: the duality gap decides when a problem is solved.
"""

from libc.math cimport INFINITY, copysign, fabs, hypot, sqrt

from ...blas cimport add_multiple, copy, dot, norm
from ...penalties.penalty cimport shrink
from ..solver cimport Solver

# A rate below this share of the dual point's norm is a rounding error.
cdef double ROUNDING = 1e-14
# A speed below this share of a typical one counts as 0. A pivot on it would ruin the inverse.
cdef double PARALLEL = 1e-10

# Only the cuts with this share of the best rate have their edges measured. More save no pivots.
cdef double CANDIDATE_SHARE = 0.35
# Features are expensive to price and seldom enter, so partial pricing makes paths on small tables
# up to 1.7 times faster. They are priced only when an estimate of their steepness beats that of the
# cuts. It starts at LEAST_ESTIMATE times that or more, and grows by ESTIMATE_GROWTH per pivot.
cdef double ESTIMATE_GROWTH = 1.5
cdef double LEAST_ESTIMATE = 0.3
# One pricing in FULL_PRICING takes all held features; the others only those with a reduced cost.
cdef int FULL_PRICING = 4

# The work of a pivot's passes over the residuals, for each row, and of one crossing.
cdef double ROW_WORK = 25
cdef double CROSSING_WORK = 150


cdef inline double weighted_score(Residuals residuals, Py_ssize_t row) noexcept nogil:
    cdef Py_ssize_t head = residuals.head_of[row]
    cdef double score = residuals.weight[row] * residuals.score[head]
    if residuals.censored:
        score += residuals.event_weight[row] * residuals.event_score[head]
    return score


cdef class Pivoting(Solver):
    cdef Outcome walk(self, Py_ssize_t n_pivots) except INTERRUPTED nogil:
        cdef Py_ssize_t _
        cdef double rate, k, n = self.n_rows
        self.feature_estimate, self.n_pricings = INFINITY, 0
        self.noise = ROUNDING * norm(self.weighted_scores)
        for _ in range(n_pivots):
            rate = self.choose_edge()
            if not rate:
                return OPTIMAL
            if not self.follow_edge(rate):
                return LOST
            # One pass over the basic columns, and three over the inverse.
            k = self.basis.n_columns
            self.spend(n * (k + ROW_WORK) + 3 * k * k + CROSSING_WORK * self.residuals.n_crossings)
        return UNFINISHED

    cdef void find_dual(self) noexcept nogil:
        cdef int _
        self.correlate_scores()
        copy(self.weighted_scores, self.dual)
        self.find_excess(self.score_correlation)
        self.add_excess()
        # The inverse is inexact. Two refinements are enough for columns as collinear as spectra.
        for _ in range(2):
            self.basis.times_rows(True, &self.dual[0], &self.direction[0])
            self.find_excess(self.direction)
            self.add_excess()
        self.weigh_dual()

    cdef void correlate_scores(self) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.n_rows):
            self.weighted_scores[i] = weighted_score(self.residuals, i)
        self.basis.times_rows(True, &self.weighted_scores[0], &self.score_correlation[0])
        self.residuals.n_moved = 0

    cdef void update_scores(self) noexcept nogil:
        """Update `score_correlation` from the rows that the last pivot moved, if they are few."""
        cdef Py_ssize_t k, row
        cdef double score
        if self.residuals.n_moved >= self.n_rows // 2:
            self.correlate_scores()
        for k in range(self.residuals.n_moved):
            row = self.residuals.moved[k]
            while row >= 0:
                score = weighted_score(self.residuals, row)
                if score != self.weighted_scores[row]:
                    add_multiple(
                        self.basis.n_columns, score - self.weighted_scores[row],
                        &self.basis.rows[row, 0], &self.score_correlation[0],
                    )
                    self.weighted_scores[row] = score
                row = self.residuals.following[row]
        self.residuals.n_moved = 0

    cdef void find_excess(self, const double[::1] correlation) noexcept nogil:
        """Find the excess that makes the basic features stationary, from their correlation."""
        cdef Py_ssize_t k
        for k in range(self.basis.n_columns):
            self.shortfall[k] = self.features[k].sign * self.features[k].threshold - correlation[k]
        self.basis.times_inverse(False, &self.shortfall[0], &self.basis.on_ties[0])
        for k in range(self.basis.n_ties):
            self.excess[self.basis.row_of[k]] = self.basis.on_ties[k]

    cdef void add_excess(self) noexcept nogil:
        """Add the excess to `dual`. Each head takes what balances its cluster."""
        cdef Py_ssize_t t, row
        for t in range(self.basis.n_ties):
            row = self.basis.row_of[t]
            self.dual[row] += self.excess[row]
            self.dual[self.residuals.head_of[row]] -= self.excess[row]

    cdef void weigh_dual(self) noexcept nogil:
        """Put `dual` in the problem's terms, in which the columns carry the row weights."""
        cdef Py_ssize_t i
        cdef double* dual = &self.dual[0]
        cdef const double* scale = &self.inv_sqrt_weight[0]
        for i in range(self.n_rows):
            dual[i] *= scale[i]

    cdef double choose_edge(self) except -1 nogil:
        """Set `direction` to a steep edge, and return the rate of descent; 0 at the optimum."""
        cdef Py_ssize_t k = 0
        cdef double steepness
        cdef Cut cut
        self.update_scores()
        self.find_excess(self.score_correlation)
        steepness = self.steepest_cut(&cut)
        self.feature_estimate *= ESTIMATE_GROWTH
        if steepness <= self.feature_estimate and self.basis.n_columns < self.n_features:
            self.feature_estimate = self.steepest_feature(not steepness, &k)
            if self.feature_estimate > steepness:
                return self.free_feature(k)
            self.feature_estimate = max(self.feature_estimate, LEAST_ESTIMATE * steepness)
        if not steepness:
            return 0
        self.aim_at(cut)
        self.residuals.split(cut)
        self.basis.drop_tie(cut.first)
        return cut.rate

    cdef void aim_at(self, Cut cut) noexcept nogil:
        self.basis.sum_edges(self.residuals, cut.first, cut.count, -cut.side, &self.direction[0])

    cdef double edge_length(self) noexcept nogil:
        return sqrt(dot(self.basis.n_columns, &self.direction[0], &self.direction[0]))

    cdef double steepest_cut(self, Cut* best) noexcept nogil:
        """Steepness is the rate of descent for a unit change in the coefficients."""
        cdef Py_ssize_t k, count = self.residuals.find_cuts(
            &self.basis.row_of[0], self.basis.n_ties, &self.excess[0]
        )
        cdef double steepest = 0, steepness, least_rate = self.noise
        for k in range(count):
            least_rate = max(least_rate, CANDIDATE_SHARE * self.residuals.cuts[k].rate)
        for k in range(count):
            if self.residuals.cuts[k].rate > least_rate:
                self.aim_at(self.residuals.cuts[k])
                steepness = self.residuals.cuts[k].rate / self.edge_length()
                if steepness > steepest:
                    steepest, best[0] = steepness, self.residuals.cuts[k]
        return steepest

    cdef double price(self, bint everything, Py_ssize_t* best) noexcept nogil:
        """Update the reduced costs, and return the largest if it is above rounding error."""
        cdef Py_ssize_t k, n = self.n_rows
        cdef double correlation, strongest = self.noise
        cdef Feature* feature
        for k in range(self.basis.n_columns, self.n_features):
            feature = &self.features[k]
            if not (everything or feature.reduced_cost):
                continue
            correlation = dot(n, &self.columns[feature.index, 0], &self.dual[0])
            correlation /= self.norms[feature.index]
            if feature.coef != 0:
                feature.reduced_cost = correlation - feature.sign * feature.threshold
            elif correlation * feature.required_sign < 0:
                feature.reduced_cost = 0
            else:
                feature.reduced_cost = shrink(correlation, feature.threshold)
            if fabs(feature.reduced_cost) > strongest:
                best[0], strongest = k, fabs(feature.reduced_cost)
            self.work += n
        return strongest if strongest > self.noise else 0.0

    cdef double steepest_feature(self, bint last_resort, Py_ssize_t* best) noexcept nogil:
        """Measure the feature of greatest reduced cost, which is left in `column`."""
        cdef Py_ssize_t i, j
        cdef bint everything = self.n_pricings % FULL_PRICING == 0
        cdef double rate, scale
        self.n_pricings += 1
        copy(self.weighted_scores, self.dual)
        self.add_excess()
        self.weigh_dual()
        rate = self.price(everything, best)
        if not (rate or everything) and last_resort:
            rate = self.price(True, best)
        if not rate:
            return 0
        j = self.features[best[0]].index
        scale = 1 / self.norms[j]
        for i in range(self.n_rows):
            self.column[i] = self.columns[j, i] * scale * self.inv_sqrt_weight[i]
        self.basis.follow_ties(self.residuals, &self.column[0], &self.direction[0])
        return rate / hypot(1, self.edge_length())

    cdef double free_feature(self, Py_ssize_t k) except -1 nogil:
        """Make the feature in `column` basic, aim along its edge, and return the rate."""
        cdef Py_ssize_t last = self.basis.n_columns
        cdef double rate = self.features[k].reduced_cost, sign = copysign(1, rate)
        self.features[k], self.features[last] = self.features[last], self.features[k]
        for k in range(last):
            self.direction[k] *= -sign
        self.direction[last] = sign
        if self.features[last].coef == 0:
            self.features[last].sign = sign
        self.score_correlation[last] = dot(
            self.n_rows, &self.column[0], &self.weighted_scores[0]
        )
        self.basis.add_column(&self.column[0])
        return fabs(rate)

    cdef double next_zero(self, Py_ssize_t* which) noexcept nogil:
        """Return when the first basic coefficient reaches 0."""
        cdef Py_ssize_t k
        cdef double time = INFINITY, closing, distance
        for k in range(self.basis.n_columns):
            closing = -self.features[k].sign * self.direction[k]
            distance = max(self.features[k].sign * self.features[k].coef, 0.0)
            if distance < time * closing and closing > self.residuals.least_speed:
                time, which[0] = distance / closing, k
        return time

    cdef bint follow_edge(self, double rate) noexcept nogil:
        """Pass kinks until the objective stops falling, and pivot there; False if it never does."""
        cdef Py_ssize_t k = 0, position, row, head
        cdef double zero_time
        cdef const double* speed = &self.speed[0]
        self.residuals.least_speed = PARALLEL * self.edge_length() / sqrt(self.n_rows)
        self.basis.times_rows(False, &self.direction[0], &self.speed[0])
        self.residuals.n_crossings = 0
        self.residuals.start_line_search(speed)
        while True:
            zero_time = self.next_zero(&k)
            position = self.residuals.advance(zero_time, &rate)
            if position >= 0:
                self.move(self.residuals.meeting(position, &row, &head))
                self.basis.add_tie(
                    self.residuals, row, head, &self.direction[0], speed[row] - speed[head]
                )
                self.residuals.merge(position, head)
                return True
            if zero_time == INFINITY:
                return False
            rate -= 2 * self.features[k].threshold * fabs(self.direction[k])
            if rate <= 0 or self.features[k].required_sign:
                self.move(zero_time)
                self.hold_at_zero(k)
                return True
            self.features[k].sign = -self.features[k].sign

    cdef void move(self, double time) noexcept nogil:
        cdef Py_ssize_t k
        self.residuals.apply_step(time)
        for k in range(self.basis.n_columns):
            self.features[k].coef += time * self.direction[k]

    cdef void hold_at_zero(self, Py_ssize_t k) noexcept nogil:
        self.basis.drop_column(k, &self.direction[0])
        cdef Py_ssize_t last = self.basis.n_columns
        self.features[k].coef = 0
        self.features[k], self.features[last] = self.features[last], self.features[k]
        self.score_correlation[k] = self.score_correlation[last]
