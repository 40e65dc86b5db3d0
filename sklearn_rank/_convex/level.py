"""The tuning-free penalty level.

At the true coefficients the loss's gradient is -X'u, and the law of u is known. The level is a
high quantile of the penalty's dual norm of X'u, which is what keeps noise features out.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import ndtri

from .._core import scan
from .._data.design import Design
from .._data.sources import DenseSource
from .._utils.threads import map_parts, split_range
from .._utils.typing import Array, Index
from ..penalties import _Penalty
from .families.null_laws import RankScores
from .problem import ConvexProblem

# Entries of a batch of draws or of their products, and the fewest draws worth a pass over X.
_BATCH_ENTRIES = 2**23
_LEAST_BATCH = 25
# A longer permutation does not fit in the cache.
_LONGEST_SHUFFLE = 2**18


def require_norm(penalty: _Penalty, option: str) -> None:
    if not penalty._is_norm():
        raise ValueError(
            f"alpha={option!r} needs a penalty that is a norm, and {type(penalty).__name__} is "
            "not. Give alpha a number, or use the cross-validated estimator (such as RankLassoCV)."
        )


def _plain_limits(problem: ConvexProblem) -> Array | None:
    """Return the weights if the dual norm is a weighted maximum."""
    if not problem.kernel.separable or problem.penalty._is_positive():
        return None
    return problem.features(problem.kernel.correlation_limits())[0]


def _dual_norms(penalty: _Penalty, usable: Index, units: Array, products: Array) -> Array:
    kernel = penalty._kernel(products.shape[1]).restrict(usable)
    units = np.where(kernel.correlation_limits() > 0, units, 0.0)
    return np.array([kernel.dual_norm_at(row[usable] * units) for row in products])


def _units_and_gain(design: Design) -> tuple[Array, Array]:
    """Single precision sees only columns of size 1: return the design's sizes, and X's gains."""
    units = design.norms / np.sqrt(design.rows.count)
    return units, design.to_original(1 / units)


def _streamed_norms(problem: ConvexProblem, law: RankScores, n_draws: int, seed: int) -> Array:
    """Draw rank scores with replacement, a few rows at a time, so that all stays in cache.

    For centred columns that changes the law by O(1 / n).
    """
    design = problem.design
    units, gain = _units_and_gain(design)
    ranges = design.rows.on_all_rows(law.score_range() / 2**15 * design.rows.weights).astype("f4")

    def products(part: slice) -> Array:
        bits = np.random.default_rng([seed, part.start]).bit_generator
        total = np.zeros((n_draws, len(gain)))
        for start in range(part.start, part.stop, 512):
            size = min(512, part.stop - start)
            noise = bits.random_raw(128 * n_draws).view(np.int16).reshape(n_draws, 512)[:, :size]
            rows = slice(start, start + size)
            total += scan.sketch(design.source.X[rows], noise * ranges[rows], design.centre, gain)
        return total

    total = np.sum(map_parts(products, split_range(len(ranges), 16)), axis=0)
    return _dual_norms(problem.penalty, design.usable, units, total)


def _norm_of_draws(problem: ConvexProblem) -> Callable[[Array], Array]:
    """Return the function from draws to dual norms."""
    design = problem.design
    source, centre = design.source, design.centre
    units, gain = _units_and_gain(design)
    limits = _plain_limits(problem)
    if limits is None:
        reduce = partial(_dual_norms, problem.penalty, design.usable, units)
        return lambda draws: source.reduce_products(draws, centre, gain, reduce)
    ratios = np.divide(units, limits, out=np.zeros_like(units), where=limits > 0)
    largest = ratios.max() or 1.0
    final = np.zeros(source.n_columns, dtype=np.float32)
    final[design.usable] = ratios / largest
    return lambda draws: largest * source.largest_products(draws, centre, gain, final).astype(float)


def simulated_level(problem: ConvexProblem, confidence: float, n_draws: int, seed: int) -> float:
    require_norm(problem.penalty, "auto")
    design = problem.design
    if not len(design.usable):
        return 0.0
    source, law = design.source, problem.family.null_law
    tall = design.rows.count > _LONGEST_SHUFFLE and source.n_columns <= 500
    if tall and isinstance(source, DenseSource) and isinstance(law, RankScores):
        return float(np.quantile(_streamed_norms(problem, law, n_draws, seed), confidence))
    norm_of = _norm_of_draws(problem)
    size = max(_BATCH_ENTRIES // (design.rows.count * problem.n_outputs), _LEAST_BATCH)
    batches = split_range(n_draws, -(-n_draws // size))
    # Other norms need a draw's products all at once, so they take fewer draws at a time.
    width = 1 if _plain_limits(problem) is not None else source.n_columns

    def simulate(batch: slice) -> Array:
        rng = np.random.default_rng([seed, batch.start])
        draws = design.rows.on_all_rows(law.draws(rng, batch.stop - batch.start))
        pieces = split_range(len(draws), 1 + len(draws) * width // _BATCH_ENTRIES)
        return np.concatenate([norm_of(draws[piece]) for piece in pieces])

    norms = np.concatenate(map_parts(simulate, batches)).reshape(n_draws, -1).max(axis=1)
    return float(np.quantile(norms, confidence))


def asymptotic_level(problem: ConvexProblem, confidence: float) -> float:
    """The Gaussian union bound of Belloni, Chernozhukov and Wang, for standardised columns."""
    require_norm(problem.penalty, "asymptotic")
    if not problem.kernel.separable:
        raise ValueError("alpha='asymptotic' is a bound for the L1 norm; use alpha='auto'.")
    n_features = problem.design.source.n_columns
    return float(-ndtri((1 - confidence) / (2 * n_features)) / np.sqrt(problem.design.rows.count))
