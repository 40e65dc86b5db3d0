"""The Wilcoxon rank loss: the mean of abs(r[i] - r[j]) over all pairs of rows."""

from functools import cached_property

import numpy as np

from .._core.losses.rank import RankLoss
from .._core.penalties.penalty import Penalty
from .._core.solvers.proximal_newton.smoothed_newton import SmoothedNewton
from .._core.solvers.semismooth.augmented_lagrangian import AugmentedLagrangian
from .._core.solvers.semismooth.dual_newton import DualNewton
from .._core.solvers.simplex.simplex import Simplex
from .._data.span import Span
from .._utils.statistics import Rows, typical_distance
from .._utils.typing import Array, Index
from .datafit import Datafit, Solvers
from .expansion import Expansion, Hessians, KinkedExpansion, Response
from .null_distribution import IndependentGradients, permutations
from .pairs import Pairs

# This changes the answer only within its tolerance. Gaps between the sorted responses are narrowed
# to this number of typical distances from the median.
_WIDEST_GAP = 30
# Held-out responses are clipped at this multiple of their spread beyond all predictions. That
# lowers the error by the same amount at every alpha, and leaves digits for the differences.
_FARTHEST_HELD_OUT = 1e9

# This changes the answer only within its tolerance. With fewer rows, too few residuals are close
# together for smoothing to work.
LEAST_ROWS_TO_SMOOTH = 250

# These constants change confidence intervals.
# The density's bandwidth is _BANDWIDTH * n**-0.4 times the median distance between residuals.
# That rate balances the bias and the variance of an estimate from all pairs.
_BANDWIDTH = 3.0
# Sums over pairs of rows are approximated by sums over pairs of at most this many bins.
_MOST_BINS = 4096


class RankDatafit(Datafit):
    """The rank loss, with huge gaps between the sorted responses narrowed.

    As long as no residual crosses such a gap, its width only adds a constant to the loss. So
    narrowing does not change the fit, and an outlier of 1e12 neither costs digits nor inflates the
    objective that the duality gap is relative to.
    """

    solver_names = ("auto", "alm", "ppdna")
    ignores_shifts = interpolates = can_stream = has_kinks = True
    gradient_size = 2 / np.sqrt(3)
    held_out_name = "rank dispersion"

    @staticmethod
    def choose_solvers(
        name: str, n_samples: int, n_features: int, penalty: Penalty, warm: bool
    ) -> Solvers:
        """Choose by the number of rows. `Simplex` accepts only weighted L1 penalties."""
        if name != "auto":
            # The dual method can stall on many ties, so it is never left on its own.
            return (AugmentedLagrangian,) if name == "alm" else (DualNewton, AugmentedLagrangian)
        # Each of these finishes some of the ill-conditioned problems on which the other stalls.
        semismooth = AugmentedLagrangian, DualNewton
        if n_samples < LEAST_ROWS_TO_SMOOTH:
            return (Simplex, *semismooth) if warm else semismooth
        if n_samples <= 1000:
            # Smoothed steps bring even a cold start near enough for the simplex method.
            return SmoothedNewton, Simplex, *semismooth
        return SmoothedNewton, *semismooth

    def _compile(self) -> RankLoss:
        return RankLoss(self.rows.sqrt_weight, self.rows.total)

    def _prepare(self) -> None:
        self.loss = self._compile()
        self.null_distribution = RankScores(self.rows)
        ordered = np.sort(self.y)
        self.offset = float(ordered[self.rows.count // 2])
        self.has_ties = not np.diff(ordered).all()
        self._limit = _WIDEST_GAP * typical_distance(ordered, self.offset)
        self._set_response(ordered)

    def _set_response(self, ordered: Array) -> None:
        """The wide gaps cut the sorted responses into runs, and each run is shifted as a whole."""
        cuts = np.flatnonzero(np.diff(ordered) > self._limit)
        self._lows, highs = ordered[np.append(0, cuts + 1)], ordered[np.append(cuts, -1)]
        middle, steps = int(self._runs(self.offset)), highs - self._lows + self._limit
        # In run k, the value anchors[k] moves to places[k]. The places are summed outwards from the
        # middle run, which loses no digits.
        self._places = np.full(len(steps), self._lows[middle] - self.offset)
        self._places[middle + 1 :] += np.cumsum(steps[middle:-1])
        self._places[:middle] -= np.cumsum(steps[:middle][::-1])[::-1]
        self._anchors = self._lows.copy()
        self._anchors[middle], self._places[middle] = self.offset, 0.0
        values, weighted, loss = self.clipped_y(), self.rows.weighted, self.loss.value_at
        self._mean = self.rows.mean(values)
        self.response = weighted(values - self._mean)
        self._clipped_loss = loss(weighted(self._removed())) if len(cuts) else 0.0
        if np.abs(values).max() > self._limit and (whole := loss(self.response)):
            central = weighted(np.clip(values, -self._limit, self._limit))
            self.relevant_share = max(loss(central) / whole, 1e-3)

    def _runs(self, y: Array | float) -> Index:
        return np.searchsorted(self._lows[1:], y, side="right")

    def _removed(self) -> Array:
        return (self._anchors - self.offset - self._places)[self._runs(self.y)]

    def clipped_y(self) -> Array:
        if len(self._lows) == 1:
            return self.y - self.offset
        runs = self._runs(self.y)
        return self.y - self._anchors[runs] + self._places[runs]

    def clipped_loss(self) -> float:
        return self._clipped_loss

    def relax_clipping(self, residual: Array) -> bool:
        if len(self._lows) == 1:
            return False
        runs, errors = self._runs(self.y), self.rows.unweighted(residual)
        least, most = np.full(len(self._lows), np.inf), np.full(len(self._lows), -np.inf)
        np.minimum.at(least, runs, errors)
        np.maximum.at(most, runs, errors)
        room = np.minimum.accumulate(least[::-1])[-2::-1] - np.maximum.accumulate(most)[:-1]
        if not (room < self._limit / 4).any():
            return False
        self._limit *= 100
        self.relevant_share = 1.0
        self._set_response(np.sort(self.y))
        return True

    def intercept_and_errors(self, residual: Array) -> tuple[float, Array]:
        errors = self._removed() if len(self._lows) > 1 else np.zeros(len(residual))
        errors += self.rows.unweighted(residual)
        shift = self.rows.median(errors)
        errors -= shift
        return self.offset + self._mean + shift, errors

    def knot_scale(self, residual: Array) -> float:
        # The total weight puts a factor on the loss, and so on alpha. It must not move the knots.
        n, total = self.rows.count, self.rows.total
        inflation = total / (total - 1) * (n - 1) / n
        return np.sqrt(np.pi) * self.rows.robust_scale(self.rows.unweighted(residual)) / inflation

    def deviance(self, residual: Array, scale: float) -> float:
        """Return the log of the loss, with outliers clipped so that they cannot dominate it."""
        errors = self.rows.unweighted(residual)
        errors = np.clip(errors - self.rows.median(errors), -4 * scale, 4 * scale)
        loss = self.loss.value_at(self.rows.weighted(errors))
        return float(np.log(max(loss, 1e-8 * scale, 1e-300)))

    def held_out_errors(self, y: Array, predictions: Array, rows: Rows) -> Array:
        """Return the mean distance of each row's residual from those of all other held-out rows.

        Distances within one fold would not see an error that the whole fold shares.
        """
        if rows.total <= 1:
            return np.abs(y - predictions)
        centre = np.median(y)
        distance = np.abs(y[y != centre] - centre)
        reach = _FARTHEST_HELD_OUT * (np.median(distance) if len(distance) else 0.0)
        lowest = min(predictions.min() - reach, centre - 2 * reach)
        y = np.clip(y, lowest, max(predictions.max() + reach, centre + 2 * reach))
        result = np.empty_like(predictions, order="C")
        for own, out in zip(predictions, result, strict=True):
            order = np.argsort(errors := y - own)
            ordered, weights = errors[order] - errors[order[len(y) // 2]], rows.weights[order]
            count, total = np.cumsum(weights), np.cumsum(weights * ordered)
            out[order] = ordered * (2 * count - count[-1]) - (2 * total - total[-1])
        result *= rows.total / rows.count / (rows.total - 1)
        return result

    def expand(self, span: Span, response: Response, predictions: Array) -> Expansion:
        return RankExpansion(span, response, predictions)


class RankScores(IndependentGradients):
    """The ranks of independent errors with one distribution are a random permutation."""

    is_symmetric = True

    def std(self) -> float:
        return self._score_range() * ((self.rows.count + 1) / 3) ** 0.5

    def _score_range(self) -> float:
        """The scores are spread evenly between minus this and this."""
        return 2 * self.rows.total / (self.rows.total - 1) / self.rows.count

    def draws(self, rng: np.random.Generator, count: int) -> Array:
        n = self.rows.count
        factor = self._score_range() / n
        if self.rows.uniform:
            return permutations(rng, count, (factor * np.arange(1 - n, n, 2)).astype(np.float32))
        orders = permutations(rng, count, np.arange(n, dtype=np.int32))
        weights = self.rows.weights[orders]
        scores = factor * weights * (2 * np.cumsum(weights, axis=1) - weights - n)
        result = np.empty((count, n), dtype=np.float32)
        np.put_along_axis(result, orders, scores, axis=1)
        return result

    def observed(self, errors: Array) -> Array:
        n, weights = self.rows.count, self.rows.weights
        position = np.unique(errors, return_inverse=True)[1]
        tied = np.bincount(position, weights)
        return self._score_range() / n * weights * (2 * np.cumsum(tied) - tied - n)[position]


class RankExpansion(KinkedExpansion):
    """The derivatives of the sum over pairs of w_i w_k |r_i - r_k|, with row weights w.

    They couple all rows in the order of their residuals, but X cannot be read in that order. So
    neighbouring residuals share a bin, and only the sum of a bin's rows of X is kept. With few rows
    each has its own bin, which is exact.
    """

    def __init__(self, span: Span, response: Response, predictions: Array) -> None:
        super().__init__(span, response, predictions)
        n, ties = len(predictions), Pairs(self._residual, self._order, self._step or self._tie)
        self.scores = self._weights * self._signed_sums(ties, self._weights[None])[0]
        self.pooled_variance, self._n_tied = n**2 / 3, ties.counts()
        # Many features gather the residuals into a few large ties, whose density is then far
        # noisier than their count suggests. This formula matches that noise in simulations.
        self.dof = max(span.residual_dof * (span.residual_dof / n) ** 2, 1)
        # A fit can tie as many residuals as it has coefficients, all to each other.
        surplus = self._n_tied.sum() - n - span.rank * (span.rank + 1)
        self.tied_share = self._unexplained(surplus / (n * (n - 1)))
        n_bins = min(n, _MOST_BINS)
        self.bins = np.empty(n, dtype=np.int16)
        self.bins[self._order] = np.arange(n, dtype=np.int64) * n_bins // n
        middles = ((np.arange(n_bins) + 0.5) * n / n_bins).astype(int)
        self._middles = self._residual[self._order[middles]]

    def _signed_sums(self, pairs: Pairs, values: Array) -> Array:
        return pairs.smoothed_signs(values) if self._step else pairs.signs(values)

    def _pairs_of_bins(self, width: float) -> Pairs:
        return Pairs(self._middles, np.arange(len(self._middles)), width)

    @cached_property
    def _density(self) -> tuple[Pairs, Array, float, float]:
        """Return the pairs of bins, the rows' kernel sums, their factor, and the mean curvature.

        With a triangular kernel K, a pair adds w_i w_k (d_i - d_k)**2 K(r_i - r_k) to d'Hd.
        """
        n, weights = len(self._residual), self._weights
        width = _BANDWIDTH * n**-0.4 * self.scale
        if self._step:
            # Such a kernel has the same sum over the grid wherever it is centred.
            width = self._step * max(round(width / self._step), 1)
        pairs = Pairs(self._residual, self._order, width)
        # An exact fit gathers residuals into ties, most of all where they are dense. So the mean
        # kernel is taken over distinct residuals, without each row's own.
        distinct, own = weights if self._step else weights / self._n_tied, weights @ weights
        sums, among_distinct = (pairs.near(each[None])[0] for each in (weights, distinct))
        mean = max(among_distinct @ weights - own, 1) / max(n * distinct.sum() - own, 1) * 2 / width
        factor = mean * (n * n - own) / max(sums @ weights - own, 1)
        return self._pairs_of_bins(width), sums, factor, mean * n

    def _local_hessians(self, span: Span) -> Hessians:
        """Add the differences of the rows from their bin's mean to those between the means."""
        pairs, sums, factor, _ = self._density
        totals = np.bincount(self.bins, self._weights)
        densities = np.maximum(np.bincount(self.bins, self._weights * sums) / totals, 0)
        weights = self._weights * densities[self.bins]
        gram, bin_sums = span.gram_and_sums(weights, self.bins, len(totals))
        surplus = (densities - pairs.near(totals[None])) / totals
        between = span.quadratic_form(bin_sums, lambda each: pairs.near(each) + surplus * each)
        local = factor * (gram - between)
        return Hessians(local, local, bin_sums)

    def _pooled_curvature(self) -> float:
        return self._density[3]

    def indirect(self, hessians: Hessians, directions: Array) -> Array:
        ties = self._pairs_of_bins(self._step or self._tie)
        return -self._signed_sums(ties, directions @ hessians.bin_sums)
