"""The simplex method for the rank loss with a weighted L1 penalty.

At a vertex, k "basic" features are fixed by k ties among the residuals, and the others are held
where they are. A pivot frees one feature or cuts one cluster of ties, minimises along that edge
through any number of kinks, and ends in a new tie or a new zero.

The basis is kept as its inverse, with one line for each tied row: the change in the basic
coefficients that raises the row's fitted value by 1 against its cluster, and keeps all other ties.
"""

cimport cython
from libc.math cimport INFINITY, copysign, fabs, hypot

from ..blas cimport add_outer, axpy, copy, fill, norm, strided_product
from ..losses.loss cimport Coordinate
from ..problem cimport Problem
from ..losses.rank cimport RankLoss
from .simplex_state cimport Cut, Ranking
from .solver cimport Solver

import numpy as np

# With more rows, there are so many kinks between two solutions that Newton's method is faster.
cdef Py_ssize_t MOST_ROWS = 256
# The most work to spend, as a multiple of the successors' forecast.
cdef double BUDGET = 3
# A rate below this share of the dual point's norm is rounding.
cdef double ROUNDING = 1e-14
# Work per row of a pivot's passes over the ranking, and of one crossing in its line search.
cdef double ROW_WORK = 50
cdef double CROSSING_WORK = 200


cdef struct Feature:
    # In the units of a column of norm 1. `sign` is the side of 0 that the coefficient counts as on.
    Py_ssize_t index
    double coef, threshold, sign
    bint positive


FEATURE = np.dtype(
    [("index", "p"), ("coef", "d"), ("threshold", "d"), ("sign", "d"), ("positive", "i")],
    align=True,
)


@cython.final
cdef class Simplex(Solver):
    """Pivots are far cheaper than Newton steps, so from a nearby vertex this is the faster way."""

    cdef Ranking ranking
    cdef const double[::1] root
    # The basic features come first. The rows are freed of the row weights.
    cdef Feature[::1] features
    cdef double[:, ::1] rows, inverse
    cdef Py_ssize_t n_basic, n_tied
    # The row of each line of `inverse`, and the line of each row or -1.
    cdef Py_ssize_t[::1] tied_row, line_of
    cdef Py_ssize_t[::1] changed
    # By row, by feature, and by line of `inverse`. dual = scores + excess, and `basic_correlation`
    # is
    # the basic features' product with the scores alone.
    cdef double[::1] scores, dual, excess, speed
    cdef double[::1] correlation, basic_correlation, direction, normal, coef
    cdef double[::1] on_ties
    # What the steepest held feature is thought to offer.
    cdef double feature_steepness
    # The work at which to give the problem up.
    cdef double last_work

    cdef bint accepts(self, Problem problem):
        return problem.loss.size <= MOST_ROWS and problem.penalty.is_weighted_l1()

    cdef int attach(self, Problem problem) except -1:
        cdef RankLoss loss = problem.loss
        cdef Py_ssize_t most = min(problem.n_features, loss.size)
        basic = self.basis_at(problem)
        Solver.attach(self, problem)
        self.root = loss.root
        self.last_work = self.work + BUDGET * self.alternative(problem, most // 2)
        if basic is None:
            basic = np.empty(0, dtype=np.intp)
            root = np.asarray(loss.root)
            self.ranking = Ranking(problem.residual / root, root**2, loss.factor)
            self.n_basic = self.n_tied = 0
            self.tied_row, self.line_of, self.changed = np.full((3, loss.size), -1, dtype=np.intp)
            self.scores, self.dual, self.excess, self.speed, self.on_ties = np.zeros((5, loss.size))
        self.set_features(basic)
        # A pivot holds one more basic feature for a moment.
        inverse = np.empty((loss.size, most))
        if self.n_basic:
            inverse[:self.n_tied, :self.n_basic] = self.inverse[:self.n_tied, :self.n_basic]
        self.inverse = inverse
        return 0

    cdef basis_at(self, Problem problem):
        """If a problem starts where the last one ended, return the basic features' new indices.

        Working sets are in ascending order, so the nonzero coefficients pair up.
        """
        cdef Py_ssize_t k
        if self.ranking is None or &problem.response[0] != &self.problem.response[0]:
            return None
        old, new = np.asarray(self.coef), np.asarray(problem.coef)
        basic = np.array([self.features[k].index for k in range(self.n_basic)], dtype=np.intp)
        if not (old[basic].all() and np.array_equal(old[old != 0], new[new != 0])):
            return None
        return np.flatnonzero(new)[np.searchsorted(np.flatnonzero(old), basic)]

    cdef set_features(self, basic):
        cdef Problem problem = self.problem
        cdef Py_ssize_t i, j, k, m = problem.n_features
        cdef Coordinate penalty
        cdef double gain
        cdef const double[:, ::1] columns = problem.dense_columns()
        rest = np.ones(m, dtype=bool)
        rest[basic] = False
        cdef const Py_ssize_t[::1] index = np.concatenate([basic, np.flatnonzero(rest)])
        cdef const double[::1] row_gain = 1 / np.asarray(self.root)
        self.features = np.empty(m, dtype=FEATURE)
        self.rows = np.empty((problem.loss.size, m))
        self.correlation, self.basic_correlation, self.direction, self.normal, self.coef = np.empty(
            (5, m)
        )
        with nogil:
            copy(problem.coef, self.coef)
            for k in range(m):
                j = index[k]
                penalty, gain = problem.penalty.coordinate(j), 1 / problem.norms[j]
                self.features[k] = Feature(
                    j, problem.coef[j] * problem.norms[j], problem.alpha * penalty.threshold * gain,
                    copysign(1, problem.coef[j]), penalty.positive,
                )
                for i in range(problem.loss.size):
                    self.rows[i, k] = columns[j, i] * gain * row_gain[i]

    cdef void times_inverse(self, bint transpose, const double* x, double* out) noexcept nogil:
        strided_product(
            &self.inverse[0, 0], self.n_tied, self.n_basic, self.inverse.shape[1], transpose, x, out
        )

    cdef void times_rows(
        self, Py_ssize_t first, Py_ssize_t stop, bint transpose, const double* x, double* out
    ) noexcept nogil:
        """Multiply by the columns first:stop of `rows`."""
        cdef Py_ssize_t n = self.rows.shape[0], m = self.rows.shape[1]
        strided_product(&self.rows[0, 0] + first, n, stop - first, m, transpose, x, out)

    cdef void follow_ties(self, const double* values, Py_ssize_t stride) noexcept nogil:
        """Set `direction` to the basic coefficients that fit the values' differences in ties."""
        cdef Py_ssize_t t
        for t in range(self.n_tied):
            self.on_ties[t] = values[self.tied_row[t] * stride]
        self.times_inverse(True, &self.on_ties[0], &self.direction[0])

    cdef void update_scores(self) noexcept nogil:
        """Bring `scores` and `basic_correlation` up to date. A pivot changes few scores, if any."""
        cdef Py_ssize_t i, k, count = 0
        self.ranking.scores(self.dual)
        for i in range(self.dual.shape[0]):
            self.changed[count] = i
            count += self.dual[i] != self.scores[i]
        if 3 * count > self.dual.shape[0]:
            self.times_rows(0, self.n_basic, True, &self.dual[0], &self.basic_correlation[0])
        else:
            for k in range(count):
                i = self.changed[k]
                axpy(
                    self.n_basic, self.dual[i] - self.scores[i], &self.rows[i, 0],
                    &self.basic_correlation[0],
                )
        copy(self.dual, self.scores)

    cdef void balance_dual(self, const double[::1] correlation) noexcept nogil:
        """Shift the dual point within the clusters, so that the basic features are stationary."""
        cdef Py_ssize_t k, t
        for k in range(self.n_basic):
            self.normal[k] = self.features[k].sign * self.features[k].threshold - correlation[k]
        self.times_inverse(False, &self.normal[0], &self.on_ties[0])
        for t in range(self.n_tied):
            self.excess[self.tied_row[t]] = self.on_ties[t]
            self.dual[self.tied_row[t]] += self.on_ties[t]

    cdef inline double pull(self, Py_ssize_t k) noexcept nogil:
        """The signed rate at which moving a held feature lowers the objective."""
        cdef const Feature* feature = &self.features[k]
        cdef double correlation = self.correlation[k]
        if feature.coef != 0:
            return correlation - feature.sign * feature.threshold
        if feature.positive:
            return max(correlation - feature.threshold, 0.0)
        return copysign(max(fabs(correlation) - feature.threshold, 0.0), correlation)

    cdef double choose_edge(self) noexcept nogil:
        """Set `direction` to a steep edge, and return the rate of descent; 0 at the optimum."""
        cdef Py_ssize_t k = 0
        cdef double noise, steepness
        cdef Cut cut
        self.update_scores()
        self.balance_dual(self.basic_correlation)
        noise = ROUNDING * norm(self.dual)
        steepness = self.steepest_cut(noise, &cut)
        # Features seldom enter and are dear to price, so wait until they might beat the cuts.
        self.feature_steepness *= 2
        if steepness <= self.feature_steepness:
            self.feature_steepness = self.steepest_feature(noise, &k)
            if self.feature_steepness > steepness:
                return self.free_feature(k)
            self.feature_steepness = max(self.feature_steepness, 0.3 * steepness)
        if not steepness:
            return 0
        self.aim_at(cut)
        self.ranking.split(cut)
        self.release(self.ranking.clusters[cut.position].head)
        self.release(self.ranking.clusters[cut.position + 1].head)
        return cut.rate

    cdef void aim_at(self, Cut cut) noexcept nogil:
        cdef Py_ssize_t _, row = self.ranking.clusters[cut.position].head
        fill(self.direction[:self.n_basic], 0)
        for _ in range(cut.count):
            axpy(self.n_basic, -1, &self.inverse[self.line_of[row], 0], &self.direction[0])
            row = self.ranking.following[row]

    cdef double steepest_cut(self, double noise, Cut* best) noexcept nogil:
        """Steepness is the rate of descent for a unit change in the coefficients."""
        cdef Py_ssize_t k, count = self.ranking.find_cuts(self.excess)
        cdef double steepest = 0, steepness
        # Only cuts of a high rate are worth measuring.
        for k in range(count):
            noise = max(noise, 0.25 * self.ranking.cuts[k].rate)
        for k in range(count):
            if self.ranking.cuts[k].rate > noise:
                self.aim_at(self.ranking.cuts[k])
                steepness = self.ranking.cuts[k].rate / norm(self.direction[:self.n_basic])
                if steepness > steepest:
                    steepest, best[0] = steepness, self.ranking.cuts[k]
        return steepest

    cdef double steepest_feature(self, double noise, Py_ssize_t* best) noexcept nogil:
        """Only the feature of greatest pull is measured. Leaves `direction` following it."""
        cdef Py_ssize_t k, m = self.problem.n_features
        cdef double rate = noise
        self.times_rows(self.n_basic, m, True, &self.dual[0], &self.correlation[0] + self.n_basic)
        for k in range(self.n_basic, m):
            if fabs(self.pull(k)) > rate:
                best[0], rate = k, fabs(self.pull(k))
        if rate == noise or self.n_basic == self.inverse.shape[1]:
            return 0
        self.follow_ties(&self.rows[0, best[0]], m)
        # Favoured, since a feature that enters late undoes the ties that were made without it.
        return 1.5 * rate / hypot(1, norm(self.direction[:self.n_basic]))

    cdef double free_feature(self, Py_ssize_t k) noexcept nogil:
        cdef Py_ssize_t i, t, last = self.n_basic
        cdef double pull = self.pull(k), sign = copysign(1, pull), correlation = 0
        self.exchange(k, last)
        for k in range(last):
            self.direction[k] *= -sign
        self.direction[last] = sign
        if self.features[last].coef == 0:
            self.features[last].sign = sign
        for i in range(self.rows.shape[0]):
            correlation += self.rows[i, last] * self.scores[i]
        self.basic_correlation[last] = correlation
        for t in range(self.n_tied):
            self.inverse[t, last] = 0
        self.n_basic += 1
        return fabs(pull)

    cdef void exchange(self, Py_ssize_t first, Py_ssize_t second) noexcept nogil:
        cdef Py_ssize_t i
        cdef double* row
        self.features[first], self.features[second] = self.features[second], self.features[first]
        for i in range(self.rows.shape[0]):
            row = &self.rows[i, 0]
            row[first], row[second] = row[second], row[first]

    cdef void release(self, Py_ssize_t head) noexcept nogil:
        """Drop the line of a cluster's head if it is now alone."""
        cdef Py_ssize_t line = self.line_of[head]
        if self.ranking.following[head] < 0:
            self.n_tied -= 1
            copy(self.inverse[self.n_tied, :self.n_basic], self.inverse[line, :self.n_basic])
            self.tied_row[line] = self.tied_row[self.n_tied]
            self.line_of[self.tied_row[line]] = line
            self.line_of[head] = -1

    cdef Py_ssize_t enlist(self, Py_ssize_t row) noexcept nogil:
        """Return a row's line, which is new if the row was alone."""
        if self.line_of[row] < 0:
            fill(self.inverse[self.n_tied, :self.n_basic], 0)
            self.tied_row[self.n_tied], self.line_of[row] = row, self.n_tied
            self.n_tied += 1
        return self.line_of[row]

    cdef double next_zero(self, Py_ssize_t* which) noexcept nogil:
        """Return when the first basic coefficient reaches 0."""
        cdef Py_ssize_t k
        cdef double time = INFINITY, closing, distance
        for k in range(self.n_basic):
            closing = -self.features[k].sign * self.direction[k]
            distance = max(self.features[k].sign * self.features[k].coef, 0.0)
            if distance < time * closing and closing > self.ranking.least_speed:
                time, which[0] = distance / closing, k
        return time

    cdef int follow_edge(self, double rate) except -1 nogil:
        """Pass kinks until the objective stops falling, and pivot there; 0 if it never does."""
        cdef Py_ssize_t i, k = 0, position
        cdef double zero_time
        self.times_rows(0, self.n_basic, False, &self.direction[0], &self.speed[0])
        for i in range(self.speed.shape[0]):
            self.speed[i] = -self.speed[i]
        self.ranking.launch(self.speed)
        zero_time = self.next_zero(&k)
        while min(zero_time, self.ranking.times[1]) < INFINITY and self.work < self.last_work:
            self.spend(CROSSING_WORK)
            if zero_time <= self.ranking.times[1]:
                rate -= 2 * self.features[k].threshold * fabs(self.direction[k])
                if rate <= 0 or self.features[k].positive:
                    self.move(zero_time)
                    self.hold_at_zero(k)
                    return 1
                self.features[k].sign = -self.features[k].sign
                zero_time = self.next_zero(&k)
            else:
                position = self.ranking.next_meeting()
                rate -= self.ranking.kink(position)
                if rate <= 0:
                    self.move(self.ranking.times[1])
                    self.tie(position)
                    return 1
                self.ranking.cross(position)
        return 0

    cdef void move(self, double time) noexcept nogil:
        cdef Py_ssize_t k
        self.ranking.land(time)
        for k in range(self.n_basic):
            self.features[k].coef += time * self.direction[k]

    cdef void eliminate(self, double pivot) noexcept nogil:
        """Mend the lines of `inverse`, which break the new constraint by `on_ties`."""
        add_outer(
            &self.inverse[0, 0], self.n_tied, self.n_basic, self.inverse.shape[1], -1 / pivot,
            &self.on_ties[0], &self.direction[0],
        )

    cdef void hold_at_zero(self, Py_ssize_t k) noexcept nogil:
        cdef Py_ssize_t t
        for t in range(self.n_tied):
            self.on_ties[t] = self.inverse[t, k]
        self.eliminate(self.direction[k])
        self.features[k].coef = 0
        self.n_basic -= 1
        self.exchange(k, self.n_basic)
        self.basic_correlation[k] = self.basic_correlation[self.n_basic]
        for t in range(self.n_tied):
            self.inverse[t, k] = self.inverse[t, self.n_basic]

    cdef void tie(self, Py_ssize_t position) noexcept nogil:
        cdef Py_ssize_t lower = self.ranking.clusters[position].head, k
        cdef Py_ssize_t upper = self.ranking.clusters[position + 1].head
        cdef Py_ssize_t lower_line = self.enlist(lower), upper_line = self.enlist(upper)
        self.ranking.merge(position)
        for k in range(self.n_basic):
            self.normal[k] = self.rows[lower, k] - self.rows[upper, k]
        self.times_inverse(False, &self.normal[0], &self.on_ties[0])
        self.on_ties[lower_line] -= 1
        self.on_ties[upper_line] += 1
        self.eliminate(self.speed[upper] - self.speed[lower])

    cdef int offer(self) except -1 nogil:
        """Offer the vertex and its dual point, after a round of refinement against drift."""
        cdef Py_ssize_t _, i, k, n = self.speed.shape[0]
        self.measure()
        self.follow_ties(&self.speed[0], 1)
        for k in range(self.n_basic):
            self.features[k].coef += self.direction[k]
            if self.features[k].sign * self.features[k].coef < 0:
                self.features[k].coef = 0
        self.measure()
        self.ranking.set_levels(self.speed)
        self.ranking.scores(self.dual)
        for _ in range(2):
            self.times_rows(0, self.n_basic, True, &self.dual[0], &self.correlation[0])
            self.balance_dual(self.correlation)
        for i in range(n):
            self.dual[i] /= self.root[i]
        self.problem.offer_coef(self.coef)
        return self.problem.offer_dual(self.dual)

    cdef void measure(self) noexcept nogil:
        """Set `coef`, and put its unweighted residual in `speed`."""
        cdef Py_ssize_t i, j, k
        for k in range(self.problem.n_features):
            j = self.features[k].index
            self.coef[j] = self.features[k].coef / self.problem.norms[j]
        copy(self.problem.response, self.speed)
        self.problem.add_product(self.coef, -1, self.speed)
        for i in range(self.speed.shape[0]):
            self.speed[i] /= self.root[i]

    cdef int step(self) except -1 nogil:
        cdef Py_ssize_t _, k, n = self.dual.shape[0], m = self.problem.n_features
        cdef double rate = 0, value = self.problem.value
        cdef bint broken = False
        # Updates drift, so start from a full product.
        fill(self.scores, INFINITY)
        self.feature_steepness = INFINITY
        for _ in range(20 + self.n_basic // 2):
            rate = self.choose_edge()
            broken = rate and not self.follow_edge(rate)
            k = self.n_basic
            self.spend(n * (m / 4.0 + k / 2.0 + ROW_WORK) + 2.0 * k * k)
            if broken or not rate:
                break
        self.offer()
        # Among residuals that coincide by chance, pivots can go on for ever without moving.
        self.stalled = broken or not rate or not self.problem.value < value
        if broken:
            with gil:
                self.ranking = None
        return 0
