"""Finite differences, with steps that are measured and not guessed from the size of x.

A step in proportion to abs(x) fails for a parameter that is 0 or has a large offset, and for a
function that computes in single precision. So each step is tested. For a step h, the second
difference over the first is about

    h |f''| / |f'|  +  rounding / (h |f'|),

which is also the relative error of a forward difference. `calibrate` tries a geometric grid of
steps and keeps the best. Steps are powers of 2, so that x + h is exact in any precision.

The work on one column is a generator, called a probe. It yields offsets of its parameter, and is
sent the changes in the residuals. So `_run` can serve many columns by one call or batch of calls.
"""

from collections.abc import Callable, Generator, Iterable
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from .._utils.typing import Array, Index, Matrix

# This changes the answer: a derivative whose relative error is larger counts as unknown.
USABLE_ERROR = 0.1

# These change only the speed. The first step, relative to x, suits double precision.
_FIRST_STEP = 2.0**-23
# No better step is sought beyond this error, since the last fits use central differences.
_GOOD_ERROR = 1e-6
# The ratio of neighbouring steps. Every other one is skipped while no step has shown a change.
_RATIO = 16.0
# The shortest step tried, relative to the first. At x = 0, rounding would set no limit.
_MIN_STEP = 1e-30
# A parameter has no effect if a step of _REACH times its size, or the residuals', shows none.
_REACH = 1e3

Result = TypeVar("Result")
_Probe = Generator[float, Array, Result]


def _power_of_two(values: Array) -> Array:
    return np.ldexp(0.5, np.frexp(values)[1])


def _disjoint_groups(rows: list[Index], n_rows: int) -> list[int]:
    """Number the columns so that those of one number share no row."""
    taken: list[Array] = []
    groups = []
    for own in rows:
        group = next((k for k, mask in enumerate(taken) if not mask[own].any()), len(taken))
        if group == len(taken):
            taken.append(np.zeros(n_rows, dtype=bool))
        taken[group][own] = True
        groups.append(group)
    return groups


class Differences:
    """Derivatives of a function that is never called outside its bounds.

    `evaluate` maps a list of points to their residuals. `sizes` are the parameters' typical sizes,
    or 0 where unknown. `pattern`, if given, is a CSC matrix of the entries that can be nonzero.
    """

    def __init__(
        self,
        evaluate: Callable[[list[Array]], list[Array]],
        bounds: tuple[Array, Array],
        sizes: Array,
        pattern: Any = None,
    ) -> None:
        self._evaluate, self._pattern = evaluate, pattern
        self._lower, self._upper = bounds
        self.steps = _FIRST_STEP * _power_of_two(np.where(sizes > 0, sizes, 1.0))
        self._rows: list[Any] = [slice(None)] * len(sizes)
        self._groups = list(range(len(sizes)))
        if pattern is not None:
            self._rows = np.split(pattern.indices, pattern.indptr[1:-1])
            self._groups = _disjoint_groups(self._rows, pattern.shape[0])

    def jacobian(self, x: Array, residuals: Array, steps: Array, central: bool) -> Matrix:
        steps = self._feasible(x, steps)
        scheme = self._central if central else self._forward
        probes = {j: scheme(x, j, step) for j, step in enumerate(steps) if step}
        found = self._run(x, residuals, probes)
        columns = [
            found[j][0] if j in found else np.zeros_like(residuals[rows])
            for j, rows in enumerate(self._rows)
        ]
        if self._pattern is None:
            return np.column_stack(columns)
        entries = np.concatenate(columns), self._pattern.indices, self._pattern.indptr
        return sparse.csc_array(entries, shape=self._pattern.shape).tocsr()

    def calibrate(self, x: Array, residuals: Array, weights: Array, which: Iterable[int]) -> Array:
        """Choose the steps of some parameters, to suit the rows with these weights.

        Return each derivative's relative error, which is NaN if no step changes those rows at all.
        """
        steps = self._feasible(x, self.steps)
        reach = _REACH * np.maximum(np.abs(x), 1) * max(np.abs(residuals[weights > 0]).max(), 1)
        probes = {
            j: self._best_step(x, j, steps[j], reach[j], weights[self._rows[j]])
            for j in which
            if steps[j]
        }
        errors = np.full(len(x), np.nan)
        for j, (step, error) in self._run(x, residuals, probes).items():
            errors[j] = error
            if error < USABLE_ERROR:
                self.steps[j] = step
        return errors

    def noise(self, x: Array, residuals: Array) -> Array:
        """Return a sample of each residual's rounding error.

        Over steps this short, nothing else is left in a fourth difference. The steps are uneven,
        so that the rounding of x itself shows too.
        """
        upwards = self._upper - x >= x - self._lower
        shares = np.sqrt(np.linspace(0.1, 0.2, len(x)))
        move = np.where(upwards, shares, -shares) * self._feasible(x, self.steps)
        values = [residuals, *self._evaluate([x + k * move for k in range(1, 5)])]
        # 70 is the sum of the squared coefficients 1, -4, 6, -4, 1.
        return np.diff(values, 4, axis=0)[0] / np.sqrt(70)

    def _feasible(self, x: Array, steps: Array) -> Array:
        """Return steps that x can resolve, and that fit twice between x and its further bound."""
        room = np.maximum(self._upper - x, x - self._lower)
        steps = np.maximum(steps, 4 * np.spacing(np.abs(x)))
        return np.where(2 * steps <= room, steps, _power_of_two(room / 2) * (room > 0))

    def _run(self, x: Array, residuals: Array, probes: dict[Any, _Probe[Any]]) -> dict[int, Any]:
        """Answer the probes of several columns, round by round, and return their results."""
        results, undefined = {}, ~np.isfinite(residuals)
        offsets = {j: next(probe) for j, probe in probes.items()}
        while offsets:
            points = {group: x.copy() for group in {self._groups[j] for j in offsets}}
            for j, offset in offsets.items():
                points[self._groups[j]][j] += offset
            changes = {
                group: np.where(undefined, 0, values - residuals)
                for group, values in zip(points, self._evaluate([*points.values()]), strict=True)
            }
            for j in list(offsets):
                try:
                    offsets[j] = probes[j].send(changes[self._groups[j]][self._rows[j]])
                except StopIteration as end:
                    results[j] = end.value
                    del offsets[j]
        return results

    def _forward(self, x: Array, j: int, step: float) -> _Probe[tuple[Array]]:
        step = step if x[j] + step <= self._upper[j] else -step
        change = yield step
        # The function's domain may end here, although no bound says so.
        if not np.isfinite(change).all() and self._lower[j] <= x[j] - step <= self._upper[j]:
            step = -step
            change = yield step
        return (change / step,)

    def _central(self, x: Array, j: int, step: float) -> _Probe[tuple[Array, Array]]:
        """Return the derivative to second order, and the second difference over the step."""
        upwards = self._upper[j] - x[j] >= x[j] - self._lower[j]
        if self._lower[j] <= x[j] - step and x[j] + step <= self._upper[j]:
            above = yield step
            below = yield -step
            upwards = np.isfinite(above).all()
            further = x[j] + (2 if upwards else -2) * step
            if upwards == np.isfinite(below).all() or not (
                self._lower[j] <= further <= self._upper[j]
            ):
                return (above - below) / (2 * step), (above + below) / step
        step = step if upwards else -step
        near = yield step
        far = yield 2 * step
        return (4 * near - far) / (2 * step), (far - 2 * near) / step

    def _error(self, x: Array, j: int, step: float, weights: Array) -> _Probe[float]:
        """Return the relative error at a step: NaN if nothing changes, infinity on overflow."""
        parts = yield from self._central(x, j, step)
        first, second = (np.abs(part[weights > 0]) @ weights[weights > 0] for part in parts)
        if not np.isfinite(first + second):
            return np.inf
        # A change of equal size both ways, as in x^2 at 0, gives no derivative but is no overflow.
        return min(second / first, 1 / _GOOD_ERROR) if second or first else np.nan

    def _best_step(
        self, x: Array, j: int, start: float, reach: float, weights: Array
    ) -> _Probe[tuple[float, float]]:
        """Try shorter steps, and then longer ones, and return the best step with its error."""
        best = step = start
        least = error = yield from self._error(x, j, start, weights)
        shortest = max(4 * np.spacing(abs(x[j])), _MIN_STEP * start)
        # If a step leaves the residuals unchanged, so do all shorter ones.
        while least > _GOOD_ERROR and not np.isnan(error) and (step := step / _RATIO) >= shortest:
            error = yield from self._error(x, j, step, weights)
            if error < least:
                best, least = step, error
            elif least < USABLE_ERROR:
                break
        if best < start and least < USABLE_ERROR:
            return best, least
        step, longest = start, max(self._upper[j] - x[j], x[j] - self._lower[j]) / 2
        while not least <= _GOOD_ERROR and (step < reach or least < USABLE_ERROR):
            step *= _RATIO**2 if np.isnan(least) and step * _RATIO**2 <= longest else _RATIO
            if step > longest or (error := (yield from self._error(x, j, step, weights))) == np.inf:
                break
            if error < least or np.isnan(least):
                best, least = step, error
            elif least < USABLE_ERROR:
                break
        return best, least
