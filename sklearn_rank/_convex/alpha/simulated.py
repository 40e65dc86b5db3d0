"""The tuning-free penalty level.

At the true coefficients the loss's gradient is -X'u, and the law of u is known. The level is a
high quantile of the penalty's dual norm of X'u, which is what keeps noise features out.

Where that law is not known, as in clusters, the bootstrap flips the signs of an observed u.

With many rows, the law of X'u depends on little but the Gram matrix X'X. So a tall X is replaced
by its count sketch: its centred rows are dealt at random into a few hundred sums. That gives a
root of the Gram matrix, within about 0.04 in each correlation, in one pass. A normal law with the
exact Gram matrix would serve worse in two ways. It would overrate a column that few rows carry,
whose sum is far from normal; the sketch keeps those rows apart. And its draws would depend on the
order of the columns.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..._data.design import Design
from ..._data.sources import DenseSource, Source
from ..._losses.null_distribution import IndependentGradients, NullDistribution, SignFlips
from ..._utils.statistics import Rows, typical_distance
from ..._utils.threads import split_range
from ..._utils.typing import Array, Index
from ...penalties import _Penalty
from ..problem import ConvexProblem

# These change the bootstrap's level.
# The most times that it is simulated, each from the residuals that the last level leaves.
_BOOTSTRAP_ROUNDS = 3
# Errors closer than this share of the spread of y differ only by rounding, and are tied.
_TIED_ERRORS = 1e-9

# These change the level, by less than its simulation error.
# The rows of a count sketch: a prime, so that periodic columns spread over all of them.
_SKETCH_ROWS = 509
# X is sketched if that divides its number of rows by at least this factor. On tables of thousands
# of rows and more, a fit is then about twice as fast.
_LEAST_SHORTENING = 4
# The most columns of a sketch, which is dense even if X is sparse.
_MOST_SKETCH_COLUMNS = 4096
# Draws are made in batches of about this number of entries, which bounds their memory.
_BATCH_ENTRIES = 2**23
# The fewest draws in a batch, since each batch costs a pass over X.
_LEAST_BATCH = 25


class _SeededDraws:
    """Draws of a law for all rows of X. Any process can make a batch from the seed."""

    def __init__(self, law: NullDistribution, n_outputs: int, n_draws: int, seed: int) -> None:
        self._law, self._seed = law, seed
        size = max(_BATCH_ENTRIES // (law.rows.count * n_outputs), -(-_LEAST_BATCH // n_outputs))
        self._batches = split_range(n_draws, -(-n_draws // size))
        self.heights = [n_outputs * (batch.stop - batch.start) for batch in self._batches]

    def batch(self, number: int) -> Array:
        batch = self._batches[number]
        rng = np.random.default_rng([self._seed, batch.start])
        return self._law.rows.on_all_rows(self._law.draws(rng, batch.stop - batch.start))


class _Experiment(NamedTuple):
    """X'u has the law of u @ ((source - centre) * gain), on the usable columns, times `units`.

    The gain brings each column near the size 1, since the product is taken in single precision.
    """

    source: Source
    law: NullDistribution
    centre: Array
    gain: Array
    units: Array


def require_norm(penalty: _Penalty, option: str) -> None:
    if not penalty._is_norm():
        raise ValueError(
            f"alpha={option!r} needs a penalty that is a norm, and {type(penalty).__name__} is "
            "not. Give alpha a number, or use the cross-validated estimator (such as RankLassoCV)."
        )


def _plain_limits(problem: ConvexProblem) -> Array | None:
    """Return the weights if the dual norm is a weighted maximum.

    That needs no whole rows of X'u, which makes a fit on very wide data 2 to 3 times faster.
    """
    if not problem.compiled_penalty.separable or problem.penalty._is_positive():
        return None
    return problem.features(problem.compiled_penalty.correlation_limits())[0]


def _dual_norms(penalty: _Penalty, usable: Index, units: Array, products: Array) -> Array:
    kernel = penalty._compile(products.shape[1]).restrict(usable)
    units = np.where(kernel.correlation_limits() > 0, units, 0.0)
    return np.array([kernel.dual_norm_at(row[usable] * units) for row in products])


def _on_rows(design: Design, law: NullDistribution) -> _Experiment:
    units = design.norms / np.sqrt(design.rows.count)
    return _Experiment(design.source, law, design.centre, design.to_original(1 / units), units)


def _sketch_pays(design: Design, height: int) -> bool:
    narrow = design.source.n_columns <= _MOST_SKETCH_COLUMNS
    return narrow and design.rows.count >= _LEAST_SHORTENING * height


def _sketch(design: Design, factors: Array, positions: Index, height: int) -> Array:
    factors, positions = map(design.rows.on_all_rows, (factors, positions))
    return design.source.count_sketch(factors, positions, design.centre, height)


def _on_sketch(design: Design, sketch: Array, law: NullDistribution, units: Array) -> _Experiment:
    """Return the experiment on a sketch whose usable columns are scaled to the norms `units`."""
    norms = design.on_usable(np.linalg.norm(sketch, axis=0))
    gain = np.zeros(design.source.n_columns)
    gain[design.usable] = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
    return _Experiment(
        DenseSource(sketch), law, np.zeros_like(gain), gain, units * design.inv_scale
    )


def _independent_rows(
    design: Design, law: NullDistribution, rng: np.random.Generator
) -> _Experiment:
    """Return the experiment under a known law: on a sketch, if that is quicker and as exact."""
    rows = design.rows
    if (
        not isinstance(law, IndependentGradients)
        or not _sketch_pays(design, height := law.sketch_height(_SKETCH_ROWS))
        # Where a few rows hold most of the weight, their gradients are not independent.
        or rows.count < height * np.mean(rows.weights**2)
    ):
        return _on_rows(design, law)
    factors = rows.weights / np.sqrt(rows.count)
    # The norms that the sketch's columns should have. By chance theirs are slightly different.
    exact = design.on_usable(design.deviation)
    if not rows.uniform:
        squares = design.source.moments(rows.on_all_rows(factors**2), design.centre)[1]
        exact = np.sqrt(design.on_usable(squares))
    sketch = _sketch(design, factors, rng.permutation(rows.count) % height, height)
    # A column that is not centred adds its mean once a row, where noise adds up as the root.
    sketch -= (1 - np.sqrt(height / rows.count)) * sketch.mean(axis=0)
    # The only two rows of a column can cancel.
    if (design.on_usable(np.linalg.norm(sketch, axis=0)) < 1e-6 * exact).any():
        return _on_rows(design, law)
    short = law.on(Rows(height))
    ratio = np.sqrt(height) * law.deviation() / short.deviation()
    return _on_sketch(design, sketch, short, ratio * exact)


def _sign_flips(
    design: Design, gradient: Array, clusters: Index, rng: np.random.Generator
) -> _Experiment:
    """Return the bootstrap's experiment. Its sketch is exact if each cluster gets its own row."""
    rows, totals = design.rows, np.bincount(clusters, design.rows.weights)
    # The intercept absorbs a cluster's common error in proportion to the cluster's weight. As in
    # the jackknife that is undone, here as far as the cluster is heavier than the average one.
    others = np.maximum(rows.count - totals, 1e-9)
    absorbed = np.bincount(clusters, gradient) / totals * (others.mean() / others - 1)
    gradient = gradient + rows.weights * absorbed[clusters]
    height = min(len(totals), _SKETCH_ROWS)
    if not _sketch_pays(design, height):
        return _on_rows(design, SignFlips(rows, gradient, clusters))
    signs = 2.0 * rng.integers(2, size=len(totals), dtype=np.int8) - 1
    sketch = _sketch(design, signs[clusters] * gradient, clusters % height, height)
    law = SignFlips(Rows(height), np.ones(height), np.arange(height, dtype=np.intp))
    return _on_sketch(design, sketch, law, design.on_usable(np.linalg.norm(sketch, axis=0)))


def _simulate(
    problem: ConvexProblem,
    set_up: Callable[[np.random.Generator], _Experiment],
    confidence: float,
    n_draws: int,
    seed: int,
) -> float:
    """Return the `confidence` quantile of the dual norm of X'u."""
    # No batch of draws starts at n_draws, so a sketch is independent of them all.
    source, law, centre, gain, units = set_up(np.random.default_rng([seed, n_draws]))
    draws, usable = _SeededDraws(law, problem.n_outputs, n_draws, seed), problem.design.usable
    limits = _plain_limits(problem)
    if limits is None:
        reduce = partial(_dual_norms, problem.penalty, usable, units)
        norms = source.reduce_products(draws, centre, gain, reduce)
    else:
        ratios = np.divide(units, limits, out=np.zeros_like(units), where=limits > 0)
        largest = ratios.max() or 1.0
        final = np.zeros(source.n_columns, dtype=np.float32)
        final[usable] = ratios / largest
        norms = largest * source.largest_products(draws, centre, gain, final).astype(float)
    return float(np.quantile(norms.reshape(n_draws, -1).max(axis=1), confidence))


def simulated_alpha(problem: ConvexProblem, confidence: float, n_draws: int, seed: int) -> float:
    require_norm(problem.penalty, "auto")
    if not len(problem.design.usable):
        return 0.0
    set_up = partial(_independent_rows, problem.design, problem.datafit.null_distribution)
    return _simulate(problem, set_up, confidence, n_draws, seed)


def bootstrap_alpha(
    problem: ConvexProblem,
    clusters: Index | None,
    margin: float,
    confidence: float,
    n_draws: int,
    seed: int,
) -> float:
    """Return the level from sign flips of the gradient at the residuals, margin included.

    `clusters` numbers the rows of positive weight; by default each row is a cluster. The first
    residuals are those without penalised features, and later ones those of the relaxed fit at the
    last level, since a signal left in the residuals raises the level.
    """
    design, datafit, rows = problem.design, problem.datafit, problem.design.rows
    if not len(design.usable):
        return 0.0
    clusters = np.arange(rows.count, dtype=np.intp) if clusters is None else clusters
    free = problem.features(problem.compiled_penalty.correlation_limits()) == 0
    resolution = _TIED_ERRORS * typical_distance(datafit.y, rows.median(datafit.y)) or 1.0
    level, support, solution = 0.0, free, None
    for remaining in reversed(range(_BOOTSTRAP_ROUNDS)):
        errors = problem.report(problem.solve_unpenalised(support, solution), 0.0).errors
        gradient = datafit.null_distribution.observed(np.round(errors / resolution))
        # An exact fit says nothing about the noise.
        if not gradient.any():
            break
        set_up = partial(_sign_flips, design, gradient, clusters)
        level = margin * _simulate(problem, set_up, confidence, n_draws, seed)
        if not remaining:
            break
        solution = problem.solve_convex(level, solution)
        last, support = support, free | (problem.features(solution.coef) != 0)
        # A refit near saturation leaves residuals that are no longer like the noise.
        if np.array_equal(support, last) or 2 * support.sum() > rows.count:
            break
    return level


def asymptotic_alpha(problem: ConvexProblem, confidence: float) -> float:
    """The Gaussian union bound of Belloni, Chernozhukov and Wang (2011), on standardised X."""
    require_norm(problem.penalty, "asymptotic")
    if not problem.compiled_penalty.separable:
        raise ValueError("alpha='asymptotic' is a bound for the L1 norm; use alpha='auto'.")
    n_features = problem.design.source.n_columns
    return float(-ndtri((1 - confidence) / (2 * n_features)) / np.sqrt(problem.design.rows.count))
