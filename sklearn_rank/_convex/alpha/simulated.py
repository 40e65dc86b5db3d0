"""The tuning-free alpha, which keeps noise features out of the model.

At the true coefficients the gradient of the loss is -X'u, and the distribution of u is known. A
feature stays out as long as the penalty's dual norm of X'u is below alpha. So alpha is a high
quantile of that norm, found by simulation.

If the distribution of u is not known, as with clusters, the wild bootstrap takes its place: it
flips the signs of an observed u.

With many rows, the distribution of X'u depends on little but X'X. So a tall X is replaced by its
count sketch, in which the centred rows are added at random into a few hundred sums. That takes one
pass, and reproduces each correlation to about 0.04. A normal distribution with the exact X'X would
be worse in two ways. It would overrate a column with few nonzero rows, whose sum is far from
normal, and its draws would depend on the order of the columns.

The columns of that sketch are rescaled to their exact norms. Among thousands of columns, that would
lower alpha by about 1%, because the largest entry of X'u tends to come from a column whose norm is
high by chance. So a wide X is sketched with random signs and is not rescaled. Each row then gets a
score of the right size and a sign of its own, so X'u has the right distribution for any height of
the sketch, provided that u is symmetric.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import numpy as np
from scipy.special import ndtri

from ..._data.design import Design
from ..._data.sources import DenseSource, Draws, Source
from ..._data.sources.source import RepeatedDraws, split_draws
from ..._losses.null_distribution import IndependentGradients, NullDistribution
from ..._utils.statistics import Rows, typical_distance
from ..._utils.typing import Array, Index
from ...penalties import _Penalty
from ..problem import ConvexProblem

# These constants change the bootstrap's alpha.
# It is simulated up to this many times, each time from the residuals at the previous alpha.
_BOOTSTRAP_ROUNDS = 3
# Errors closer than this share of the spread of y differ only by rounding, and are tied.
_TIED_ERRORS = 1e-9

# These constants change alpha by about its simulation error, or less.
# The rows of a count sketch: a prime, so that periodic columns spread over all of them.
_SKETCH_ROWS = 509
# X is sketched if that divides its number of rows by at least this factor. On tables of thousands
# of rows and more, a fit is then about twice as fast.
_LEAST_SHORTENING = 4
# The most columns of a sketch, which is dense even if X is sparse.
_MOST_SKETCH_COLUMNS = 4096
# A matrix is wide if it has this many columns, and they are not fewer than its rows or are too many
# for a rescaled sketch. With fewer, the errors of the columns' norms would not average out.
_LEAST_WIDE_COLUMNS = 512
# The sketch of a wide X has this share of its rows, so that the draws cost about two passes over X.
# The errors of its norms, 1 / sqrt(2 * height), set a minimum.
_WIDE_SHARE, _LEAST_WIDE_HEIGHT = 1 / 24, 128


def _random_signs(rng: np.random.Generator, *shape: int) -> Array:
    return 2 * rng.integers(2, size=shape, dtype=np.int8) - 1


class _SignFlips(NullDistribution):
    """An observed gradient, with one random sign for each cluster of rows."""

    def __init__(self, rows: Rows, gradient: Array, clusters: Index) -> None:
        super().__init__(rows)
        self._gradient, self._clusters = gradient.astype(np.float32), clusters

    def draws(self, rng: np.random.Generator, count: int) -> Array:
        signs = _random_signs(rng, count, self._clusters.max() + 1)
        return signs.take(self._clusters, axis=1) * self._gradient


class SeededDraws:
    """Simulated gradients for all rows of X. Any process can make a batch from the seed."""

    def __init__(
        self, distribution: NullDistribution, n_outputs: int, n_draws: int, seed: int
    ) -> None:
        self._distribution, self._seed = distribution, seed
        self._batches = split_draws(n_draws, distribution.rows.count, n_outputs)
        self.heights = [n_outputs * (batch.stop - batch.start) for batch in self._batches]

    def batch(self, number: int) -> Array:
        batch = self._batches[number]
        rng = np.random.default_rng([self._seed, batch.start])
        return self._distribution.rows.on_all_rows(
            self._distribution.draws(rng, batch.stop - batch.start)
        )


class _Simulation(NamedTuple):
    """X'u is distributed as units * (u @ (source - centre) * inv_scale)[usable].

    `inv_scale` brings each column near the size 1, since the product is in single precision. With
    `repeats`, the distribution is that of the short draws of a `RepeatedDraws`.
    """

    source: Source
    distribution: NullDistribution
    centre: Array
    inv_scale: Array
    units: Array
    # The factors and the positions of the rows.
    repeats: tuple[Array, Index] | None = None

    def draws(self, n_outputs: int, n_draws: int, seed: int) -> Draws:
        draws = SeededDraws(self.distribution, n_outputs, n_draws, seed)
        if self.repeats is None:
            return draws
        short = np.vstack([draws.batch(number) for number in range(len(draws.heights))])
        return RepeatedDraws(short, *self.repeats)


def require_norm(penalty: _Penalty, option: str) -> None:
    if not penalty._is_norm():
        raise ValueError(
            f"alpha={option!r} needs a penalty that is a norm, and {type(penalty).__name__} is "
            "not. Give alpha a number, or use the cross-validated estimator (such as RankLassoCV)."
        )


def l1_weights(problem: ConvexProblem) -> Array | None:
    """Return the weights if the penalty is a weighted L1 norm without signs, or else None.

    Its dual norm needs no whole rows of X'u, which makes a fit on very wide data 2 to 3 times
    faster.
    """
    if not problem.compiled_penalty.separable or problem.signs.any():
        return None
    return problem.features(problem.compiled_penalty.correlation_limits())[0]


def _dual_norms(penalty: _Penalty, usable: Index, units: Array, products: Array) -> Array:
    compiled = penalty._compile(products.shape[1]).restrict(usable)
    units = np.where(compiled.correlation_limits() > 0, units, 0.0)
    return np.array([compiled.dual_norm_at(row[usable] * units) for row in products])


def _on_rows(design: Design, distribution: NullDistribution) -> _Simulation:
    units = design.norms / np.sqrt(design.n_rows)
    return _Simulation(
        design.source, distribution, design.centre, design.to_original(1 / units), units
    )


def _sketch_pays(design: Design, height: int) -> bool:
    narrow = design.source.n_columns <= _MOST_SKETCH_COLUMNS
    return narrow and design.n_rows >= _LEAST_SHORTENING * height


def _wide_height(design: Design) -> int | None:
    """Return the height of the sketch of a wide X, or None if X is not wide or has few rows."""
    n_rows, n_columns = design.n_rows, design.source.n_columns
    if n_columns < _LEAST_WIDE_COLUMNS or n_rows < _LEAST_SHORTENING * _LEAST_WIDE_HEIGHT:
        return None
    if n_columns < n_rows and _sketch_pays(design, _SKETCH_ROWS):
        return None
    return int(np.clip(_WIDE_SHARE * n_rows, _LEAST_WIDE_HEIGHT, _SKETCH_ROWS))


def _on_wide_sketch(
    design: Design, short: NullDistribution, factors: Array, positions: Index
) -> _Simulation:
    repeats = design.rows.on_all_rows(factors), design.rows.on_all_rows(positions)
    return _on_rows(design, short)._replace(repeats=repeats)


def _on_sketch(
    design: Design, sketch: Array, distribution: NullDistribution, units: Array
) -> _Simulation:
    """Return the simulation on a sketch whose usable columns are scaled to the norms `units`."""
    norms = design.on_usable(np.linalg.norm(sketch, axis=0))
    inv_scale = np.zeros(design.source.n_columns)
    inv_scale[design.usable] = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
    return _Simulation(
        DenseSource(sketch),
        distribution,
        np.zeros_like(inv_scale),
        inv_scale,
        units * design.inv_scale,
    )


def _gradient_deviations(design: Design) -> Array:
    """Return the root mean square of weights * (X - centre) in each usable column."""
    rows = design.rows
    if rows.uniform:
        return design.on_usable(design.deviation)
    factors = rows.on_all_rows(rows.weights**2 / rows.count)
    return np.sqrt(design.on_usable(design.source.moments(factors, design.centre)[1]))


def sketch_height(design: Design, distribution: NullDistribution) -> tuple[int, bool] | None:
    """Return the height of the sketch and whether X is wide, or None if all rows are simulated."""
    rows = design.rows
    wide_height = _wide_height(design) if distribution.is_symmetric else None
    height = wide_height or distribution.sketch_height(_SKETCH_ROWS)
    # If a few rows hold most of the weight, their gradients are not independent.
    if not height or rows.count < height * np.mean(rows.weights**2):
        return None
    return (height, bool(wide_height)) if wide_height or _sketch_pays(design, height) else None


def _independent_rows(
    design: Design, distribution: NullDistribution, rng: np.random.Generator
) -> _Simulation:
    """Return the simulation of a known distribution, on a sketch if that is quicker."""
    if (found := sketch_height(design, distribution)) is None:
        return _on_rows(design, distribution)
    rows, (height, is_wide) = design.rows, found
    distribution = cast(IndependentGradients, distribution)
    short = distribution.on(Rows(height))
    factors = rows.weights / np.sqrt(rows.count)
    if is_wide:
        size = np.sqrt(np.mean(short.draws(rng, 1) ** 2))
        factors *= distribution.std() / size * _random_signs(rng, rows.count)
        # Each run of rows starts at a random position, so that no periodic column stays in one sum.
        starts = rng.integers(height, size=rows.count // height + 1).repeat(height)[: rows.count]
        return _on_wide_sketch(design, short, factors, (starts + np.arange(rows.count)) % height)
    # The norms that the sketch's columns should have. By chance theirs are slightly different.
    exact = _gradient_deviations(design)
    sketch = design.count_sketch(factors, rng.permutation(rows.count) % height, height)
    # The mean of an uncentred column adds up linearly in a sum, but should add up as noise does.
    sketch -= (1 - np.sqrt(height / rows.count)) * sketch.mean(axis=0)
    # A column with two nonzero rows can cancel to 0 in the sketch.
    if (design.on_usable(np.linalg.norm(sketch, axis=0)) < 1e-6 * exact).any():
        return _on_rows(design, distribution)
    ratio = np.sqrt(height) * distribution.std() / short.std()
    return _on_sketch(design, sketch, short, ratio * exact)


def _sign_flips(
    design: Design, gradient: Array, clusters: Index, rng: np.random.Generator
) -> _Simulation:
    """Return the bootstrap's simulation. Its sketch is exact if each cluster gets its own row."""
    rows, totals = design.rows, np.bincount(clusters, design.rows.weights)
    # The intercept absorbs part of a cluster's common error, and more of a heavy cluster's. That
    # excess is added back, as in the jackknife.
    others = np.maximum(rows.count - totals, 1e-9)
    absorbed = np.bincount(clusters, gradient) / totals * (others.mean() / others - 1)
    gradient = gradient + rows.weights * absorbed[clusters]
    wide_height = _wide_height(design)
    height = min(len(totals), wide_height or _SKETCH_ROWS)
    if not (wide_height or _sketch_pays(design, height)):
        return _on_rows(design, _SignFlips(rows, gradient, clusters))
    factors = _random_signs(rng, len(totals))[clusters] * gradient
    short = _SignFlips(Rows(height), np.ones(height), np.arange(height, dtype=np.intp))
    if wide_height:
        return _on_wide_sketch(design, short, factors, clusters % height)
    sketch = design.count_sketch(factors, clusters % height, height)
    return _on_sketch(design, sketch, short, design.on_usable(np.linalg.norm(sketch, axis=0)))


def _simulate(
    problem: ConvexProblem,
    set_up: Callable[[np.random.Generator], _Simulation],
    confidence: float,
    n_draws: int,
    seed: int,
) -> float:
    """Return the `confidence` quantile of the dual norm of X'u."""
    # No batch of draws starts at n_draws, so a sketch is independent of them all.
    simulation = set_up(np.random.default_rng([seed, n_draws]))
    source, _, centre, inv_scale, units, _ = simulation
    draws, usable = simulation.draws(problem.n_outputs, n_draws, seed), problem.design.usable
    limits = l1_weights(problem)
    if limits is None:
        reduce = partial(_dual_norms, problem.penalty, usable, units)
        norms = source.reduce_products(draws, centre, inv_scale, reduce)
    else:
        ratios = np.divide(units, limits, out=np.zeros_like(units), where=limits > 0)
        largest = ratios.max() or 1.0
        factors = np.zeros(source.n_columns, dtype=np.float32)
        factors[usable] = ratios / largest
        norms = largest * source.largest_products(draws, centre, inv_scale, factors).astype(float)
    return float(np.quantile(norms.reshape(n_draws, -1).max(axis=1), confidence))


def simulated_alpha(problem: ConvexProblem, confidence: float, n_draws: int, seed: int) -> float:
    require_norm(problem.penalty, "auto")
    if not problem.design.n_columns:
        return 0.0
    set_up = partial(_independent_rows, problem.design, problem.datafit.null_distribution)
    return _simulate(problem, set_up, confidence, n_draws, seed)


def sign_flip_alpha(
    problem: ConvexProblem,
    gradient: Array,
    clusters: Index | None,
    confidence: float,
    n_draws: int,
    seed: int,
) -> float:
    """`clusters` numbers the rows of positive weight. By default each row is a cluster."""
    clusters = np.arange(len(gradient), dtype=np.intp) if clusters is None else clusters
    set_up = partial(_sign_flips, problem.design, gradient, clusters)
    return _simulate(problem, set_up, confidence, n_draws, seed)


def bootstrap_alpha(
    problem: ConvexProblem,
    clusters: Index | None,
    margin: float,
    confidence: float,
    n_draws: int,
    seed: int,
) -> float:
    """Return alpha from sign flips of the gradient at the residuals, margin included.

    The first residuals are those without penalised features, and later ones those of the relaxed
    fit at the previous alpha, since any signal that is left in the residuals raises alpha.
    """
    design, datafit, rows = problem.design, problem.datafit, problem.design.rows
    if not design.n_columns:
        return 0.0
    free = problem.features(problem.compiled_penalty.correlation_limits()) == 0
    resolution = _TIED_ERRORS * typical_distance(datafit.y, rows.median(datafit.y)) or 1.0
    alpha, support, solution = 0.0, free, None
    for remaining in reversed(range(_BOOTSTRAP_ROUNDS)):
        errors = problem.report(problem.solve_unpenalised(support, solution), 0.0).errors
        gradient = datafit.null_distribution.observed(np.round(errors / resolution))
        # An exact fit says nothing about the noise.
        if not gradient.any():
            break
        alpha = margin * sign_flip_alpha(problem, gradient, clusters, confidence, n_draws, seed)
        if not remaining:
            break
        solution = problem.solve_convex(alpha, solution)
        last, support = support, free | (problem.features(solution.coef) != 0)
        # A refit that nearly interpolates leaves residuals that are no longer like the noise.
        if np.array_equal(support, last) or 2 * support.sum() > rows.count:
            break
    return alpha


def asymptotic_alpha(problem: ConvexProblem, confidence: float) -> float:
    """Return the Gaussian union bound of Belloni, Chernozhukov and Wang (2011).

    They assume that all entries of X'u have the variance 1 / n. Here the entry with the largest
    standard deviation, relative to its penalty weight, sets the bound.
    """
    require_norm(problem.penalty, "asymptotic")
    if not problem.compiled_penalty.separable:
        raise ValueError("alpha='asymptotic' is a bound for the L1 norm; use alpha='auto'.")
    design = problem.design
    limits = problem.features(problem.compiled_penalty.correlation_limits())[0]
    deviations = _gradient_deviations(design) * design.inv_scale / np.sqrt(design.n_rows)
    largest = np.max(deviations[limits > 0] / limits[limits > 0], initial=0)
    return float(-ndtri((1 - confidence) / (2 * design.source.n_columns)) * largest)
