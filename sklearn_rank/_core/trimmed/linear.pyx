"""The descent from many starts to local optima of the trimmed objective of a linear model.

Problem: minimise (sum of the h smallest r_i^2) / (2 h) + alpha * P(b), for r = y - b0 - A b.

Update: a concentration step fits the kept rows, and then keeps the h rows of smallest residual.
Neither half can raise the objective. A kept row pulls the fit towards itself, so these steps
rarely let it go. Once they have converged, a swap exchanges a kept row i for a trimmed row j. With
H = A inv(G) A' over the columns in use, and while no sign changes, the swap lowers the sum of
squares and its penalty by

    ((1 + H_jj) r_i^2 - (1 - H_ii) r_j^2 - 2 H_ij r_i r_j) / ((1 - H_ii) (1 + H_jj) + H_ij^2).

Rows that share few columns have H_ij near 0, so many pairs of them can be swapped at once.

Where `SubsetFit` takes proximal gradient steps (descent.pyx), a run of those replaces each
concentration step. Swaps need G, so they are left out where it is expensive.

Stop: when no step or swap lowers the objective, or after a given number of steps.

The steps are those of Rousseeuw and Van Driessen, "Computing LTS regression for large data sets"
(2006), and the swaps those of Hawkins, "The feasible solution algorithm for least trimmed squares
regression" (1994).

Names: `n_kept` is h, `fit.rows` marks the kept rows, and `fit.leverage` is the diagonal of H.
"""

cimport cython
from libc.math cimport INFINITY
from libc.string cimport memcmp

from ..blas cimport combine, copy, fill
from .descent cimport keep_within, trimming_cutoff
from .subset cimport SubsetFit

import numpy as np

# These change the speed, and through it which local optimum a start ends at.
# The number of trimmed rows that are tried for a swap.
cdef Py_ssize_t N_SWAP_CANDIDATES = 8
# A swap must lower the objective by this share, so that rounding cannot make swaps cycle.
cdef double MIN_DECREASE = 1e-9
# The tolerance of the first fit to a start's rows, which only has to choose the next rows.
cdef double START_TOL = 1e-3
# A row with 1 - leverage below this has a feature of its own. The formula does not hold for it.
cdef double MIN_DIVISOR = 1e-3


@cython.final
cdef class Concentration:
    """Runs a batch of starts without the GIL, and keeps the best `n_best` distinct results."""

    cdef SubsetFit fit
    cdef Py_ssize_t n_kept, max_steps, max_swaps, max_pairs
    cdef double tol, value
    cdef double[::1] sizes, cross, weights, saved
    # The results: their objectives, coefficients, intercepts and kept rows.
    cdef double[::1] values, intercepts
    cdef double[:, ::1] coefs
    cdef unsigned char[:, ::1] subsets

    def __init__(self, SubsetFit fit, n_kept, tol, max_steps, max_swaps, max_pairs, n_best):
        cdef Py_ssize_t n = fit.n_samples, p = fit.n_features
        self.fit, self.n_kept, self.max_pairs = fit, n_kept, max_pairs
        self.tol, self.max_steps, self.max_swaps = tol, max_steps, max_swaps
        self.sizes, self.cross = np.empty(n), np.empty(n)
        self.weights, self.saved = np.empty(p + 1), np.empty(p)
        self.values, self.intercepts = np.full(n_best, np.inf), np.empty(n_best)
        self.coefs, self.subsets = np.empty((n_best, p)), np.zeros((n_best, n), dtype=np.uint8)

    cdef bint trim(self) noexcept nogil:
        """Keep the rows of smallest residual, find the objective, and say if the rows changed."""
        cdef double cutoff = trimming_cutoff(self.fit.residual, self.n_kept, self.sizes)
        cdef bint changed = keep_within(self.fit.residual, cutoff, self.n_kept, self.fit.rows)
        self.value = self.fit.objective()
        return changed

    cdef int concentrate(self) except -1 nogil:
        cdef Py_ssize_t _
        cdef double before, tol
        cdef bint changed = True
        for _ in range(self.max_steps):
            if not self.fit.add_violators() and not changed and self.fit.is_exact():
                break
            before = self.value
            tol = self.fit.useful_tol(self.tol)
            self.fit.improve(tol, True, self.fit.is_exact())
            changed = self.trim()
            if not self.value < (1 - tol) * before:
                break
        return 0

    cdef int mark_best_swap(self) except -1 nogil:
        """Exchange the pair of rows of largest predicted decrease; return 0 if none has any."""
        cdef Py_ssize_t _, i, j, k, entering = -1, leaving = -1, n = self.fit.n_samples
        cdef Py_ssize_t size = self.fit.whiten()
        cdef double best = MIN_DECREASE * self.value * self.n_kept, least, saving, divisor, outside
        cdef const double* leverage = &self.fit.leverage[0]
        cdef const double* residual = &self.fit.residual[0]
        cdef unsigned char* kept = &self.fit.rows[0]
        cdef double* cross = &self.cross[0]
        for i in range(n):
            # What the row would add to the sum of squares.
            self.sizes[i] = INFINITY if kept[i] else residual[i] * residual[i] / (1 + leverage[i])
        for _ in range(N_SWAP_CANDIDATES if size else 0):
            j, least = -1, INFINITY
            for i in range(n):
                if self.sizes[i] < least:
                    j, least = i, self.sizes[i]
            if j < 0:
                break
            self.sizes[j], outside = INFINITY, residual[j]
            for k in range(size):
                self.weights[k] = self.fit.whitened[k, j]
            fill(self.cross, 0)
            combine(self.fit.whitened[:size], self.weights, 1, self.cross)
            for i in range(n):
                saving = (1 + leverage[j]) * residual[i] * residual[i] - outside * (
                    (1 - leverage[i]) * outside + 2 * cross[i] * residual[i]
                )
                divisor = max(
                    (1 - leverage[i]) * (1 + leverage[j]) + cross[i] * cross[i], MIN_DECREASE
                )
                if kept[i] & (saving > best * divisor):
                    best, entering, leaving = saving / divisor, j, i
        if entering < 0:
            return 0
        kept[entering], kept[leaving] = True, False
        return 1

    cdef Py_ssize_t mark_swaps(self, Py_ssize_t limit) except -1 nogil:
        """Exchange up to `limit` pairs of rows, as if H were diagonal. Return their number."""
        cdef Py_ssize_t i, entering, leaving, count = 0, n = self.fit.n_samples
        cdef double least, most, divisor
        cdef unsigned char* kept = &self.fit.rows[0]
        self.fit.whiten()
        for i in range(n):
            # What a kept row would save by leaving, or what a trimmed row would add by entering.
            divisor = 1 - self.fit.leverage[i] if kept[i] else 1 + self.fit.leverage[i]
            self.sizes[i] = self.fit.residual[i] * self.fit.residual[i]
            self.sizes[i] /= divisor if divisor > MIN_DIVISOR else 1.0
        while count < limit:
            least, most, entering, leaving = INFINITY, 0, 0, 0
            for i in range(n):
                if kept[i] and self.sizes[i] > most:
                    leaving, most = i, self.sizes[i]
                elif not kept[i] and self.sizes[i] < least:
                    entering, least = i, self.sizes[i]
            if not most > least:
                break
            kept[entering], kept[leaving] = True, False
            self.sizes[entering], self.sizes[leaving] = 0, INFINITY
            count += 1
        return count

    cdef int swap_rows(self) except -1 nogil:
        """Swap while that lowers the objective. Each failure halves the number of pairs."""
        cdef Py_ssize_t _, count = self.max_pairs
        cdef double before, intercept
        cdef bint is_single
        for _ in range(self.max_swaps if self.fit.has_cheap_gram else 0):
            is_single = count <= 1
            count = self.mark_best_swap() if is_single else self.mark_swaps(count)
            if is_single and not count:
                break
            before, intercept = self.value, self.fit.intercept
            copy(self.fit.coef, self.saved)
            self.fit.improve(self.tol, False, self.fit.is_exact())
            self.trim()
            if self.value < (1 - MIN_DECREASE) * before:
                self.concentrate()
                continue
            self.fit.move_to(self.saved, intercept)
            self.trim()
            if is_single:
                break
            count //= 2
        return 0

    cdef int descend(self) except -1 nogil:
        """Run from the fit's present point, and keep the result if it is among the best."""
        cdef Py_ssize_t k, worst = 0
        self.trim()
        self.concentrate()
        self.swap_rows()
        for k in range(self.values.shape[0]):
            # A result with the same rows as an earlier one can only replace that one.
            if not memcmp(&self.subsets[k, 0], &self.fit.rows[0], self.fit.n_samples):
                worst = k
                break
            if self.values[k] > self.values[worst]:
                worst = k
        if self.value < self.values[worst]:
            self.values[worst], self.intercepts[worst] = self.value, self.fit.intercept
            copy(self.fit.coef, self.coefs[worst])
            self.subsets[worst, :] = self.fit.rows
        return 0

    def run_point(self, const double[::1] coef, double intercept):
        with nogil:
            self.fit.move_to(coef, intercept)
            self.descend()

    def run_subsets(self, const unsigned char[:, ::1] masks, const double[::1] coef):
        """Descend from a rough fit, started at `coef`, to each of these sets of rows."""
        cdef Py_ssize_t i, k, count
        cdef double total
        with nogil:
            for k in range(masks.shape[0]):
                total = count = 0
                for i in range(masks.shape[1]):
                    self.fit.rows[i] = masks[k, i]
                    total += masks[k, i] * self.fit.response[i]
                    count += masks[k, i]
                self.fit.move_to(coef, total / count if self.fit.has_intercept else 0.0)
                self.fit.add_violators()
                self.fit.improve(START_TOL, False, self.fit.is_exact())
                self.descend()

    def results(self):
        """Return an (objective, coef, intercept, kept rows) tuple for each result."""
        kept = np.asarray(self.subsets).view(bool)
        results = zip(self.values.base, self.coefs.base, self.intercepts.base, kept)
        return [result for result in results if result[0] < INFINITY]
