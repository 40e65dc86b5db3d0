"""The alpha for prediction, by generalised cross-validation along one path.

A fit with d degrees of freedom has a smaller error on its n training rows than on new rows.
Generalised cross-validation (Craven and Wahba, 1979, "Smoothing noisy data with spline functions")
estimates the held-out mean squared error as the training one over (1 - d / n)**2. For a loss that
grows linearly with the residuals r, the divisor is 1 - d / n. The criterion here is

    loss(r) + loss(clipped r) * (d + e) / (n - d),

which departs from that in two ways. Outliers in y add to a robust loss, but the fit does not follow
them, so only the loss of the clipped residuals is inflated. And e allows for outliers in X: a
feature whose variance comes mostly from one row makes a model extrapolate on new rows.

The path starts where all penalised coefficients are 0. It jumps to the alpha at which noise
features begin to enter, since shrinking more than that cannot help. It is solved roughly, and it
ends once the criterion has clearly risen again, or the penalty has become negligible.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._core.sieve.sieve import Solution
from ..._utils.statistics import normal_scale
from ..._utils.typing import Array, Index
from ..problem import ConvexProblem
from . import grid
from .degrees_of_freedom import distinct_sizes, under_curved_penalty

# All these constants change the answer. The first two gave about the least held-out error on 250
# real tables. The error changes little between 1 and 1.2, and between 1 and 6.
# The factor on d. The criterion is noisy, and too small an alpha costs more than too large a one.
_DOF_FACTOR = 1.1
# The factor on e.
_EXTRAPOLATION_FACTOR = 4.0
# The path ends before d / n reaches this.
_MOST_DOF_SHARE = 0.9
# Residuals are clipped at this number of robust scales.
_CLIP = 3.0
# The steps in log(alpha) aim to raise d / n by _DOF_STEP, within these bounds.
_DOF_STEP, _SHORTEST_STEP, _LONGEST_STEP = 0.04, 0.08, 0.8
# The criterion has clearly risen if, at least _PATIENCE steps after its minimum, it exceeds that
# by this share of the clipped loss.
_RISE, _PATIENCE = 0.05, 3
# A penalty below the first share of the clipped loss is negligible. It is small, since nearly
# collinear features can enter very late. If no feature is left to enter, the second share applies.
_NEGLIGIBLE, _NEGLIGIBLE_IF_FULL = 2e-3, 3e-2


class Estimate(NamedTuple):
    """The criterion of one fit, and its ingredients."""

    criterion: float
    loss: float
    clipped_loss: float
    dof_share: float


class Curve(NamedTuple):
    """The fits of a path. The criteria are in the units of the loss's held-out error."""

    alphas: Array
    criteria: Array
    n_selected: Array
    # The last fit, which is the only one that can have missed its tolerance.
    last: Solution
    # The criterion of the best constant.
    of_constant: float
    # The position of the least criterion, and the fit there.
    best: int
    solution: Solution


def _largest_squares(Xt: Array, weights: Array) -> Array:
    return np.max(Xt * Xt * weights, axis=1, initial=0.0)


class Criterion:
    """Estimates the held-out loss of the solutions of one problem."""

    def __init__(self, problem: ConvexProblem) -> None:
        self._problem, self._datafit, self._design = problem, problem.datafit, problem.design
        # The loss is proportional to this power of the size of the residuals.
        self.degree = 1 if problem.datafit.interpolates else 2
        # Each column's term of e, or NaN if it has not been needed yet.
        self._terms = np.full(problem.design.n_columns, np.nan)

    @cached_property
    def _n_rows(self) -> float:
        """The number of independent rows of equal weight that these rows are worth."""
        rows = self._design.rows
        count = rows.count / float(np.mean(rows.weights**2)) * self._datafit.row_efficiency
        # With few features, rows can well be equal without being copies of each other.
        if 5 * self._design.n_columns < rows.count:
            return count
        return count * grid.distinct_rows(self._problem) / rows.count

    def _dof_share(self, dof: float) -> float:
        return _DOF_FACTOR * (dof + self._datafit.centred) / self._n_rows

    def _optimism(self, dof_share: float, extrapolation: float) -> float:
        """Return by what share the held-out loss exceeds the training loss."""
        remaining = 1 - min(dof_share, _MOST_DOF_SHARE)
        return ((1 + extrapolation / self._n_rows) / remaining) ** self.degree - 1

    def __call__(self, solution: Solution, alpha: float) -> Estimate:
        selected = solution.coef.nonzero()[0]
        is_separable = self._problem.compiled_penalty.separable
        n_sizes = len(selected) if is_separable else distinct_sizes(solution.coef)
        clipped, loss = self._clipped(solution, n_sizes), self._datafit.loss
        dof: float = n_sizes
        if n_sizes and not self._problem.penalty._counts_dof():
            curvature = self._curvature(solution.dual, clipped)
            dof = under_curved_penalty(self._problem, solution, alpha, curvature)
        share = self._dof_share(dof)
        # A coefficient with part of a degree of freedom extrapolates only in part.
        extrapolation = self._extrapolation(selected) * dof / max(len(selected), 1)
        optimism = self._optimism(share, extrapolation)
        whole, central = loss.value_at(solution.residual), loss.value_at(clipped)
        return Estimate(whole + optimism * central, whole, central, share)

    def of_constant(self) -> float:
        """Return the criterion of the best constant, whose optimism is negligible."""
        datafit, rows = self._datafit, self._design.rows
        if not datafit.centred:
            datafit = datafit.bind(rows.on_all_rows(datafit.y), rows, fit_intercept=True)
        return datafit.loss.value_at(datafit.response) + datafit.clipped_loss()

    def _clipped(self, solution: Solution, n_sizes: int) -> Array:
        """A fit can pass through one row per coefficient, so the robust scale omits so many."""
        if self._datafit.is_least_squares:
            return solution.residual
        rows, errors = self._design.rows, self._datafit.intercept_and_errors(solution.residual)[1]
        omitted = min(self._dof_share(n_sizes), _MOST_DOF_SHARE)
        sizes = np.abs(errors)
        typical = rows.quantile(sizes, (1 + omitted) / 2)
        bound = _CLIP * normal_scale(typical, 0.0 if typical else rows.mean(sizes))
        return rows.weighted(np.copysign(np.minimum(sizes, bound), errors))

    def _curvature(self, gradient: Array, clipped: Array) -> float:
        """Stein's identity gives the mean second derivative, even of a loss that has kinks."""
        squares = clipped @ clipped
        if self._datafit.centred and not self._datafit.is_least_squares:
            # The residuals of a quantile are not centred on their mean.
            squares -= (clipped @ self._design.rows.sqrt_weight) ** 2 / len(clipped)
        return float(gradient @ clipped / squares) if squares > 0 else 0.0

    def _extrapolation(self, selected: Index) -> float:
        """Return e, which is a sum over the selected features.

        If one row has the share h of a feature's sum of squares, holding that row out multiplies
        its error by 1 / sqrt(1 - h). The feature's term is the excess of that factor over 1.
        """
        design, terms = self._design, self._terms
        if math.isnan(terms[selected].sum()):
            missing = selected[np.isnan(terms[selected])]
            # Where the columns are few and dense, one pass over all of them is the cheapest.
            if design.n_columns <= min(design.n_rows, 2 * design.scan_work / design.n_rows):
                missing = np.arange(design.n_columns, dtype=np.intp)
            part = design.take(missing)
            squares = part.map_blocks(_largest_squares, np.maximum.reduce, design.rows.weights)
            # The mean follows the row too, which adds the row's share of the weights to h.
            rest = 1 - squares / part.norms**2 - self._datafit.centred / design.n_rows
            # If nothing is left, the feature is constant without that row, and would not be used.
            terms[missing] = np.where(rest > 1e-12, rest, 1.0) ** -0.5 - 1
        return _EXTRAPOLATION_FACTOR * float(terms[selected].sum())


def _noise_score(problem: ConvexProblem) -> float:
    """Return a z statistic that pure noise seldom gives to any feature."""
    return math.sqrt(2 * math.log(2 * problem.design.n_columns + 2))


def search(problem: ConvexProblem) -> Curve:
    """Follow the path down from the largest alpha, until the least criterion has been passed."""
    criterion, datafit = Criterion(problem), problem.datafit
    solution, largest, noise_alpha = grid.useful_range(problem, _noise_score(problem))
    # The loss leaves out a constant for gross outliers, which would cost the criteria their digits.
    left_out = datafit.clipped_loss()
    points: list[tuple[float, float, int]] = []
    alpha, step, dof_share, best = largest, _SHORTEST_STEP, 0.0, 0
    while alpha > grid.DEEPEST * largest:
        # Under a norm, the first fit is known.
        if points or not problem.penalty._is_norm():
            solution = problem.solve_convex(alpha, solution, problem.rough_tol)
        estimate = criterion(solution, alpha)
        if points and estimate.dof_share >= _MOST_DOF_SHARE:
            break
        value = estimate.criterion + (datafit.clipped_loss() - left_out)
        points.append((alpha, value, int(np.count_nonzero(solution.coef))))
        last = solution
        # Neighbouring alphas can give the same fit, and rounding must not decide between them.
        if len(points) == 1 or value < points[best][1] - 1e-9 * estimate.clipped_loss:
            best, best_solution = len(points) - 1, solution
        rise = (
            (value - points[best][1]) / criterion.degree if len(points) > best + _PATIENCE else 0.0
        )
        if len(points) > 1 and _is_finished(problem, solution, estimate, rise):
            break
        if len(points) == 1:
            step = _DOF_STEP * problem.design.n_rows / max(problem.design.n_columns, 1)
        else:
            step *= min(_DOF_STEP / max(estimate.dof_share - dof_share, 1e-9), 2)
        step = min(max(step, _SHORTEST_STEP), _LONGEST_STEP)
        alpha, dof_share = min(alpha * np.exp(-step), noise_alpha), estimate.dof_share
    alphas, values, counts = map(np.array, zip(*points, strict=True))
    # The squared loss is half the mean squared error.
    criteria = criterion.degree * (values + left_out)
    of_constant = criterion.degree * criterion.of_constant()
    return Curve(alphas, criteria, counts, last, of_constant, best, best_solution)


def _is_finished(
    problem: ConvexProblem, solution: Solution, estimate: Estimate, rise: float
) -> bool:
    """Return whether smaller alphas have nothing more to offer.

    A feature with a large penalty weight, or with small values that were not standardised, enters
    long after the others. Until then, its correlation with the residuals stays significant.
    """
    if estimate.loss <= grid.EXACT_SHARE * solution.objective or solution.gap > problem.rough_tol:
        return True
    # Under other penalties than L1, coefficients can all be nonzero and yet far from free.
    is_full = (
        problem.compiled_penalty.separable and problem.penalty._is_norm() and solution.coef.all()
    )
    negligible = _NEGLIGIBLE_IF_FULL if is_full else _NEGLIGIBLE
    if solution.objective - estimate.loss <= negligible * estimate.clipped_loss:
        allowed = 1.0
    elif rise > _RISE * estimate.clipped_loss:
        allowed = _noise_score(problem)
    else:
        return False
    correlation = solution.correlation
    sizes = np.where(problem.signs, problem.signs * correlation, np.abs(correlation))
    return bool((sizes <= allowed * grid.correlation_noise(problem, solution.dual)).all())
