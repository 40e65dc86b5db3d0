"""The tuning-free penalty level.

At the true coefficients the loss's gradient is -X'u, and the law of u is known. The level is a
high quantile of the penalty's dual norm of X'u, which is what keeps noise features out.

With many rows, the law of X'u depends on little but the Gram matrix X'X. So a tall X is first
wrapped: its rows get random signs and are added up into a few hundred. That gives a root of the
Gram matrix, exact on the diagonal and within about 0.04 in each correlation, in one pass. A normal
law with the exact Gram matrix would serve worse in two ways. It would overrate a column that few
rows carry, whose sum is far from normal; wrapping keeps those rows apart. And its draws would
depend on the order of the columns.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from .._data.design import Design
from .._data.sources import DenseSource, Source
from .._utils.statistics import Rows
from .._utils.threads import split_range
from .._utils.typing import Array, Index
from ..penalties import _Penalty
from .families.null_laws import NullLaw, SymmetricLaw
from .problem import ConvexProblem

# These change the level, by less than its simulation error.
# The rows of a wrapped matrix: a prime, so that periodic columns spread over all of them.
_WRAPPED_ROWS = 509
# Wrapping must shorten X by this factor to pay, and its result must stay small.
_LEAST_SHORTENING, _WIDEST_WRAPPED = 4, 4096
# Entries of a batch of draws, and the fewest draws that are worth a pass over X.
_BATCH_ENTRIES, _LEAST_BATCH = 2**23, 25


class _SeededDraws:
    """Draws of a law for all rows of X. Any process can make a batch from the seed."""

    def __init__(self, law: NullLaw, n_outputs: int, n_draws: int, seed: int) -> None:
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

    The gain gives each column the size 1, since the product is taken in single precision.
    """

    source: Source
    law: NullLaw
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
    """Return the weights if the dual norm is a weighted maximum."""
    if not problem.kernel.separable or problem.penalty._is_positive():
        return None
    return problem.features(problem.kernel.correlation_limits())[0]


def _dual_norms(penalty: _Penalty, usable: Index, units: Array, products: Array) -> Array:
    kernel = penalty._kernel(products.shape[1]).restrict(usable)
    units = np.where(kernel.correlation_limits() > 0, units, 0.0)
    return np.array([kernel.dual_norm_at(row[usable] * units) for row in products])


def _on_rows(design: Design, law: NullLaw) -> _Experiment:
    units = design.norms / np.sqrt(design.rows.count)
    return _Experiment(design.source, law, design.centre, design.to_original(1 / units), units)


def _wrapped(design: Design, law: NullLaw, rng: np.random.Generator) -> _Experiment | None:
    """Return the experiment on a wrapped X, or None if it would be inexact or no quicker."""
    source, rows = design.source, design.rows
    if (
        not isinstance(law, SymmetricLaw)
        or source.n_columns > _WIDEST_WRAPPED
        or rows.count < _LEAST_SHORTENING * _WRAPPED_ROWS
        # Where a few rows hold most of the weight, their gradients are not independent.
        or rows.count < _WRAPPED_ROWS * np.mean(rows.weights**2)
    ):
        return None
    signs = 2.0 * rng.integers(2, size=rows.count, dtype=np.int8) - 1
    factors = rows.on_all_rows(signs * rows.weights / np.sqrt(rows.count))
    # The norm that each wrapped column should have. By chance it has a slightly different one.
    exact = design.on_usable(design.deviation)
    if not rows.uniform:
        exact = np.sqrt(design.on_usable(source.moments(factors**2, design.centre)[1]))
    positions = rows.on_all_rows(np.arange(rows.count, dtype=np.intp) % _WRAPPED_ROWS)
    short = source.count_sketch(factors, positions, design.centre, _WRAPPED_ROWS)
    short -= short.mean(axis=0)
    found = np.sqrt(design.on_usable(np.einsum("ij,ij->j", short, short)))
    # The only two rows of a column can cancel.
    if (found < 1e-6 * exact).any():
        return None
    gain = np.zeros(source.n_columns)
    gain[design.usable] = np.sqrt(_WRAPPED_ROWS) / found
    short_law = type(law)(Rows(_WRAPPED_ROWS))
    units = exact * design.gain * (law.deviation() / short_law.deviation())
    return _Experiment(DenseSource(short), short_law, np.zeros_like(gain), gain, units)


def _simulate(problem: ConvexProblem, experiment: _Experiment, n_draws: int, seed: int) -> Array:
    """Return the dual norm of X'u, for each draw and output."""
    source, law, centre, gain, units = experiment
    draws, usable = _SeededDraws(law, problem.n_outputs, n_draws, seed), problem.design.usable
    limits = _plain_limits(problem)
    if limits is None:
        reduce = partial(_dual_norms, problem.penalty, usable, units)
        return source.reduce_products(draws, centre, gain, reduce)
    ratios = np.divide(units, limits, out=np.zeros_like(units), where=limits > 0)
    largest = ratios.max() or 1.0
    final = np.zeros(source.n_columns, dtype=np.float32)
    final[usable] = ratios / largest
    return largest * source.largest_products(draws, centre, gain, final).astype(float)


def simulated_level(problem: ConvexProblem, confidence: float, n_draws: int, seed: int) -> float:
    require_norm(problem.penalty, "auto")
    design, law = problem.design, problem.family.null_law
    if not len(design.usable):
        return 0.0
    # No batch of draws starts at n_draws, so the signs are independent of them all.
    wrapped = _wrapped(design, law, np.random.default_rng([seed, n_draws]))
    norms = _simulate(problem, wrapped or _on_rows(design, law), n_draws, seed)
    return float(np.quantile(norms.reshape(n_draws, -1).max(axis=1), confidence))


def asymptotic_level(problem: ConvexProblem, confidence: float) -> float:
    """The Gaussian union bound of Belloni, Chernozhukov and Wang (2011), on standardised X."""
    require_norm(problem.penalty, "asymptotic")
    if not problem.kernel.separable:
        raise ValueError("alpha='asymptotic' is a bound for the L1 norm; use alpha='auto'.")
    n_features = problem.design.source.n_columns
    return float(-ndtri((1 - confidence) / (2 * n_features)) / np.sqrt(problem.design.rows.count))
