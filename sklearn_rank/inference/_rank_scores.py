"""Intervals for quantiles, by inverting the rank-score test (Koenker, 1994).

To test that a coefficient is b, hold it there and fit the others. A row's score s is then q above
the fit and q - 1 below it, times its weight. Let d be the residual of the coefficient's column on
the other columns, in a regression that is weighted by the density of the errors. The statistic is
d's. Under the hypothesis, the rows lie below the fit with probability q, so the distribution of d's
is known whatever that of the errors is. The density affects only d, and only a little.

The statistic is the slope of the least loss as a function of b, so it is monotone in b. It passes a
critical value c at the minimum of loss - c b. So each end of an interval costs one fit, without a
search for a root, and that fit starts from the unrestricted one.

A few rows cannot bound their own quantile on both sides: all ten rows of a rare category often lie
below their 0.9 quantile. The statistic then levels off before it passes c, or soon after. Such an
end is taken from the sandwich, which borrows the density of the other rows.
"""

from copy import deepcopy

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_ndtr, ndtr, ndtri_exp, stdtrit

from .._core.solvers.simplex.vertex import descend
from .._data.span import Span
from .._utils.typing import Array, Index
from ._clusters import Clusters
from ._refit import Refit
from ._sandwich import Sandwich, Test, p_value_of

# These change the answer.
# The largest terms of the statistic are enumerated, since a sum of few terms is far from normal.
_EXACT_TERMS = 10
# The statistic has reached its limit at _FAR standard errors from the estimate. Its distribution
# is trusted up to the share _TRUSTED of that limit.
_FAR, _TRUSTED = 1e3, 0.75
# With this many terms on the thinner side of the quantile, the limit is too far off to matter.
_MANY_TERMS = 20
# A model of the errors' scale is kept within this factor of their typical scale.
_SCALE_RANGE = 6
# Ties are broken by noise of this share of the scale of the errors.
_TIE_BREAK = 1e-8
# Coefficients and statistics are resolved to this share of their spread, well above that noise.
_RESOLUTION = 1e-5
# A test is worth its cost up to this value of rows * columns**2, and of rows * columns.
_MOST_WORK, _MOST_ENTRIES = 1e7, 2.5e5


def is_affordable(span: Span) -> bool:
    entries = span.rows.count * span.size
    return entries <= _MOST_ENTRIES and entries * span.size <= _MOST_WORK


class SumOfSigns:
    """The distribution of sum(terms * (q - below)), where `below` is 1 with probability q.

    The sum of the small terms is taken to be a gamma variable with the same three moments, and is
    made normal by the cube root of Wilson and Hilferty (1931). Since that is continuous and the
    sum is not, a value counts as less extreme by half a typical term.
    """

    def __init__(self, terms: Array, quantile: float) -> None:
        variance = quantile * (1 - quantile)
        self.std = float(np.sqrt(variance * (terms @ terms)))
        terms = terms[np.argsort(-np.abs(terms))] / self.std
        self.n_rarer = min(quantile, 1 - quantile) * (terms @ terms) ** 2 / np.sum(terms**4)
        large, small = terms[:_EXACT_TERMS], terms[_EXACT_TERMS:]
        below = (np.arange(2 ** len(large))[:, None] >> np.arange(len(large))) & 1
        self._atoms = (quantile - below) @ large
        self._log_masses = np.log(np.where(below, quantile, 1 - quantile)).sum(axis=1)
        self._spread = max(float(np.sqrt(variance * (small @ small))), _RESOLUTION)
        self._skewness = variance * (2 * quantile - 1) * np.sum(small**3) / self._spread**3
        self._continuity = np.median(np.abs(terms)) / 2

    def _normal_scores(self, value: float, side: int) -> Array:
        x = (value - self._continuity - side * self._atoms) / self._spread
        skewness = side * self._skewness
        root = np.cbrt(1 + skewness * x / 2)
        return 3 * x / (root**2 + root + 1) + skewness / 6

    def z_score(self, value: float, side: int) -> float:
        """Return the normal score with the same chance of being exceeded as `side * sum` has."""
        tails = self._log_masses + log_ndtr(-self._normal_scores(value / self.std, side))
        return max(-float(ndtri_exp(min(np.logaddexp.reduce(tails), 0))), 0.0)

    def critical_value(self, tail: float, side: int) -> float:
        """Return the value, at least 0, that `side * sum` exceeds with this probability."""
        masses = np.exp(self._log_masses)

        def surplus(value: float) -> float:
            return float(masses @ ndtr(-self._normal_scores(value, side))) - tail

        if surplus(0) <= 0:
            return 0.0
        # The bracket is Chebyshev's bound, with room for the approximation.
        return self.std * brentq(surplus, 0, 2 / np.sqrt(tail) + self._continuity, xtol=_RESOLUTION)


class Profile:
    """The least quantile loss as a function of one combination of the coefficients.

    The data are followed by one row without slopes for each coefficient, which form the first
    basis, and by a last row that holds or pushes the combination. All is relative to a given fit.
    """

    def __init__(self, Xt: Array, residual: Array, weights: Array, quantile: float) -> None:
        size, n = Xt.shape
        self._A, extra = np.vstack([Xt.T, np.eye(size + 1, size)]), np.zeros(size + 1)
        self._low, self._high = (np.r_[weights * q, extra] for q in (quantile - 1, quantile))
        self._vertex = np.r_[residual, extra], np.arange(n, n + size, dtype=np.intp), np.eye(size)
        self._scores = np.empty(n + size + 1)
        self._descend(*self._vertex)
        self._shift = -self._vertex[0][n:-1]

    def _descend(self, residual: Array, basis: Index, edges: Array) -> float:
        return descend(self._A, self._low, self._high, residual, basis, edges, self._scores)

    def _solve(self, axis: Array, target: float, low: float, high: float) -> tuple[float, float]:
        """Return the combination and the score of the last row at the optimum."""
        self._A[-1], self._low[-1], self._high[-1] = axis, low, high
        residual, basis, edges = deepcopy(self._vertex)
        residual[-1] = target - axis @ self._shift
        outcome = self._descend(residual, basis, edges)
        return target - residual[-1] + outcome, self._scores[-1] + outcome

    def slope_at(self, axis: Array, value: float) -> float:
        """Return the slope of the loss where the combination has this value."""
        steep = 2.0 * len(self._A)
        return self._solve(axis, value, -steep, steep)[1]

    def where_slope_is(self, axis: Array, slope: float) -> float:
        """Return the value at which the loss passes this slope, or infinity if it never does."""
        return self._solve(axis, 0, slope, slope)[0]


def spread_out(fit: Refit) -> Array:
    """Return the residuals with each rounded response spread over its step, and with no ties.

    Any run of the golden-ratio sequence is spread evenly. It is dealt to the rows in an order that
    does not depend on their order in X.
    """
    n, jitter = len(fit.residual), np.empty(len(fit.residual))
    evenly = np.arange(1, n + 1) * (np.sqrt(5) - 1) / 2 % 1 - 0.5
    noise = _TIE_BREAK * fit.expansion.scale * np.random.default_rng(0).uniform(-1, 1, n)
    jitter[np.lexsort((fit.residual, fit.response.y))] = fit.response.step * evenly + noise
    return fit.residual + jitter


def _linear_scale_hessian(fit: Refit) -> Array:
    """Return the Hessian, up to a factor, if the scale of the errors is linear in the features.

    This uses all rows. A kernel uses only those near the fit, and so knows little about the few
    remote rows of a skewed feature.
    """
    span, rows = fit.expansion.span, fit.expansion.span.rows
    distances = np.abs(fit.residual - rows.median(fit.residual)) / fit.expansion.scale
    distances = np.minimum(distances, _SCALE_RANGE)
    scales = span.combination(span.products(rows.weights * distances))
    return span.gram(rows.weights / np.maximum(scales, 1 / _SCALE_RANGE))


def _within_clusters(values: Array, clusters: Clusters) -> float:
    """Return the sum of the products of two different rows in one cluster."""
    sums = np.bincount(clusters.numbers, values)
    return float(sums @ sums - values @ values)


class RankScoreTests:
    """The tests around one unpenalised quantile fit."""

    def __init__(self, fit: Refit, sandwich: Sandwich, clusters: Clusters, quantile: float) -> None:
        expansion, span = fit.expansion, fit.expansion.span
        self._clusters, self._quantile, self._scores = clusters, quantile, sandwich.scores
        self._Xt, self._weights = span.combination(np.eye(span.size)), span.rows.weights
        self._profile = Profile(self._Xt, spread_out(fit), self._weights, quantile)
        hessians = expansion.hessians(span).hessian, _linear_scale_hessian(fit)
        self._inverse_hessians = np.linalg.inv(hessians)
        self._mean_density = np.trace(hessians[0]) / span.size
        self._is_plain = span.rows.uniform and not clusters.has_shared_rows
        # A row on the fit has a score between the two slopes, which hides this variance.
        below = np.clip(quantile - expansion.scores / self._weights, 0, 1)
        self._hidden = self._weights**2 * below * (1 - below)
        # Weights that depend on y, as in a survey, can be small just where the scores are large.
        seen = expansion.scores @ expansion.scores + self._hidden.sum()
        expected = quantile * (1 - quantile) * (self._weights @ self._weights)
        self._sizes = self._weights * (1 if span.rows.uniform else min(seen / expected, 1) ** 0.5)
        # The correlation of two scores in one cluster. The few clusters that one coefficient rests
        # on can all lie on one side of the fit, and then show none of their variance.
        self._correlation = 0.0
        if clusters.has_shared_rows:
            found, most = (_within_clusters(v, clusters) for v in (expansion.scores, self._sizes))
            self._correlation = float(np.clip(found / most / (quantile * (1 - quantile)), 0, 1))

    def _null_distribution(self, direction: Array) -> SumOfSigns:
        """The rows of a cluster share a part of their signs, which is one term of the sum."""
        terms = direction * self._sizes
        if shared := self._correlation:
            by_cluster = np.bincount(self._clusters.numbers, terms)
            terms = np.r_[np.sqrt(1 - shared) * terms, np.sqrt(shared) * by_cluster]
        return SumOfSigns(terms, self._quantile)

    def _observed_spread(self, direction: Array) -> tuple[float, float]:
        """Return the cluster-robust spread of the statistic, and its degrees of freedom."""
        numbers = self._clusters.numbers
        sums = np.bincount(numbers, direction * self._scores)
        sizes = np.bincount(numbers, (direction * self._weights) ** 2)
        dof = max(sizes.sum() ** 2 / (sizes @ sizes) - 1, 1)
        return float(np.sqrt(sums @ sums + direction**2 @ self._hidden)), dof

    def test(
        self, combination: Array, estimate: float, std_error: float, dof: float, confidence: float
    ) -> Test:
        """Test a combination of the basis's coefficients, given its results from the sandwich.

        With clusters or weights, a value is rejected only if the statistic is also large against
        its observed spread.
        """
        unit = float(np.linalg.norm(combination))
        axis, profile, tail = combination / unit, self._profile, (1 - confidence) / 2
        # Of the two estimates of d, the longer one is the cautious choice.
        directions = self._inverse_hessians @ axis
        direction = max(directions / (directions @ axis)[:, None], key=np.linalg.norm) @ self._Xt
        null = self._null_distribution(direction)
        std, std_dof = (0.0, np.inf) if self._is_plain else self._observed_spread(direction)
        # Rows that all lie on one side of the fit also make their own sandwich too small.
        error = max(std_error / unit, null.std / self._mean_density)
        wald = Test.wald(estimate, unit * error, dof, confidence)
        limits = dict.fromkeys((-1, 1), np.inf)
        if null.n_rarer < _MANY_TERMS:
            limits = {k: _TRUSTED * profile.slope_at(k * axis, _FAR * error) for k in limits}

        def reach(side: int) -> float:
            # Above the true coefficient the slope of the loss is positive, and equals -d's.
            critical = max(null.critical_value(tail, -side), -stdtrit(std_dof, tail) * std)
            distance = profile.where_slope_is(side * axis, min(critical, limits[side]))
            least = (wald.upper - estimate) / unit if critical > limits[side] else 0
            return unit * (np.maximum(distance, least) + _RESOLUTION * error)

        side, distance = -1 if estimate > 0 else 1, abs(estimate) / unit - _RESOLUTION * error
        slope = np.maximum(profile.slope_at(side * axis, distance), 0) if distance > 0 else 0.0
        trusted = min(slope, limits[side])
        tests = [(null.z_score(trusted, -side), np.inf)]
        tests += [(trusted / std, std_dof)] if std else []
        test = max(tests, key=lambda each: float(p_value_of(*each)))
        if slope > limits[side] and p_value_of(*test) > p_value_of(wald.statistic, wald.dof):
            test = abs(wald.statistic), wald.dof
        found = Test(estimate - reach(-1), estimate + reach(1), -side * test[0], test[1])
        return found if np.isfinite([slope, *found[:3]]).all() else wald
