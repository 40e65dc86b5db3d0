"""What each loss needs besides its kernel: response, intercept, null law and solvers."""

from abc import ABC, abstractmethod

import numpy as np

from ._core import scan
from ._core.active_set import ActiveSet
from ._core.first_order import CoordinateDescent, ProximalGradient
from ._core.logistic_loss import BinomialLoss, MultinomialLoss
from ._core.loss import Loss, SqrtLoss, SquaredLoss
from ._core.newton import AugmentedLagrangian, DualNewton
from ._core.proximal_newton import ProximalNewton
from ._core.rank_loss import RankLoss
from ._core.simplex import Simplex
from ._core.solver import Relay, Solver
from ._statistics import Rows, root_mean_square
from ._typing import Array

_SOLVERS = {
    "cd": CoordinateDescent,
    "apg": ProximalGradient,
    "active_set": ActiveSet,
    "simplex": Simplex,
    "ppdna": DualNewton,
    "alm": AugmentedLagrangian,
}


def _permutations(rng: np.random.Generator, count: int, items: Array) -> Array:
    """Return `count` random permutations of a vector of 4-byte items."""
    size = count * len(items)
    noise = rng.bit_generator.random_raw((size + 1) // 2).view(np.uint32)[:size].reshape(count, -1)
    scan.shuffle_rows(noise, items.view(np.uint32))
    return noise.view(items.dtype)


class Family(ABC):
    """A loss on given responses. Residuals are the core's: times the roots of the row weights."""

    loss: Loss
    response: Array
    # The solvers that "auto" tries, in order.
    solvers: tuple[str, ...] = ("cd", "apg", "active_set", "ppdna", "alm")
    # Those that it tries first when it starts from another solution.
    warm_solvers: tuple[str, ...] = ()
    # Whether a small enough alpha > 0 can fit the data exactly.
    interpolates = False
    # For such a loss, sqrt(n) times the norm of its gradient; levels scale with it.
    gradient_size = 1.0
    # Whether the gradient at 0 is not unique.
    tied = False
    # The share of the loss that gross outliers do not account for.
    relevant_share = 1.0

    def __init__(self, y: Array, rows: Rows, fit_intercept: bool) -> None:
        rows.require_two()
        self.y, self.rows, self.fit_intercept = y[rows.index], rows, fit_intercept
        # Whether X is centred, and whether the intercept is then still a variable.
        self.centred, self.explicit_intercept = fit_intercept, False

    def solver(self, name: str, warm: bool) -> Solver:
        names = warm * self.warm_solvers + self.solvers if name == "auto" else (name,)
        return Relay([_SOLVERS[each]() for each in names])

    @abstractmethod
    def draws(self, rng: np.random.Generator, count: int) -> Array:
        """Simulate gradients at the true coefficients, for the rows of X itself, in float32."""

    @abstractmethod
    def intercept_and_errors(self, residual: Array) -> tuple[float, Array]:
        """Return the intercept for centred X, and y less the predictions."""

    @abstractmethod
    def deviance(self, residual: Array, scale: float) -> float:
        """Return a mean negative log-likelihood, up to a constant, for comparing models."""

    def knot_scale(self, residual: Array) -> float:
        """Return the unit in which a concave penalty measures the coefficients."""
        return 1.0

    def null_intercepts(self) -> Array:
        return np.zeros(self.loss.n_outputs)

    def revise(self, residual: Array) -> bool:
        """If the response was simplified too far for this fit, undo that and return True."""
        return False

    def moderate_y(self) -> Array:
        """Return y, less whatever simplifying the response took off its gross outliers."""
        return self.y

    def hidden_loss(self) -> float:
        """Return the constant that simplifying the response took off the loss."""
        return 0.0

    def arrange(self, coef: Array, intercept: Array) -> tuple[Array, Array | float]:
        """Return one row of coefficients and one intercept an output in their public shapes."""
        return coef[0], float(intercept[0])


class Squares(Family):
    def __init__(self, y: Array, rows: Rows, fit_intercept: bool) -> None:
        super().__init__(y, rows, fit_intercept)
        self.offset = rows.mean(self.y) if fit_intercept else 0.0
        self.response = rows.root * (self.y - self.offset)
        self.loss = SquaredLoss(rows.count)

    def draws(self, rng: np.random.Generator, count: int) -> Array:
        """For noise whose root mean square is 1."""
        noise = rng.standard_normal((count, self.rows.count), dtype=np.float32)
        weighted = noise if self.rows.uniform else noise * self.rows.weights.astype(np.float32)
        weighted /= np.sqrt(self.rows.count * np.einsum("ij,ij->i", weighted, noise))[:, None]
        return weighted

    def intercept_and_errors(self, residual: Array) -> tuple[float, Array]:
        return self.offset, residual / self.rows.root

    def deviance(self, residual: Array, scale: float) -> float:
        exact = 1e-8 * root_mean_square(self.response)
        return float(np.log(max(root_mean_square(residual), exact, 1e-300)))


class SquareRoot(Squares):
    interpolates = True

    def __init__(self, y: Array, rows: Rows, fit_intercept: bool, allowance: float = 0) -> None:
        super().__init__(y, rows, fit_intercept)
        self.loss = SqrtLoss(rows.count, allowance)

    def knot_scale(self, residual: Array) -> float:
        return root_mean_square(residual)


class Rank(Family):
    """The rank loss.

    While no residual crosses a gap in the sorted responses, the width of that gap only adds a
    constant to the loss. So huge gaps are narrowed: an outlier of 1e12 then costs no digits and
    does not set the scale of the duality gap. A gap that a fit comes near closing is restored.
    """

    solvers = ("alm", "ppdna")
    warm_solvers = ("simplex",)
    interpolates = True
    gradient_size = 2 / np.sqrt(3)
    # In units of the typical distance from the median.
    _WIDEST_GAP = 30

    def __init__(self, y: Array, rows: Rows, fit_intercept: bool) -> None:
        super().__init__(y, rows, fit_intercept)
        self.centred = True
        self.loss = RankLoss(rows.root, rows.total)
        self._order = np.argsort(self.y)
        ordered = self.y[self._order]
        self.offset = float(ordered[rows.count // 2])
        self._gaps = np.diff(ordered)
        self.tied = not self._gaps.all()
        distance = np.abs(ordered[ordered != self.offset] - self.offset)
        typical = np.sort(distance)[(len(distance) - 1) // 2] if len(distance) else 0.0
        self._limit = self._WIDEST_GAP * typical
        self._narrowed = self._gaps > self._limit
        self._set_response()

    def solver(self, name: str, warm: bool) -> Solver:
        """The dual method can stall on many ties, so it is never left on its own."""
        if name == "ppdna":
            return Relay([DualNewton(), AugmentedLagrangian()])
        return super().solver(name, warm)

    def _set_response(self) -> None:
        values = self.y - self.offset
        if self._narrowed.any():
            gaps, middle = np.where(self._narrowed, self._limit, self._gaps), self.rows.count // 2
            values[self._order[middle + 1 :]] = np.cumsum(gaps[middle:])
            values[self._order[:middle][::-1]] = -np.cumsum(gaps[:middle][::-1])
        self._values, self._mean = values, self.rows.mean(values)
        self.response = self.rows.root * (values - self._mean)
        self._removed = self.y - self.offset - values
        if np.abs(values).max() > self._limit:
            clipped = self.rows.root * np.clip(values, -self._limit, self._limit)
            share = self.loss.value_at(clipped) / self.loss.value_at(self.response)
            self.relevant_share = max(share, 1e-3)

    def revise(self, residual: Array) -> bool:
        if not self._narrowed.any():
            return False
        ordered = (residual / self.rows.root)[self._order]
        room = np.minimum.accumulate(ordered[::-1])[-2::-1] - np.maximum.accumulate(ordered)[:-1]
        closing = self._narrowed & (room < self._limit / 4)
        if not closing.any():
            return False
        self._limit *= 100
        self._narrowed = self._gaps > self._limit
        self.relevant_share = 1.0
        self._set_response()
        return True

    def moderate_y(self) -> Array:
        return self._values

    def hidden_loss(self) -> float:
        return self.loss.value_at(self.rows.root * self._removed) if self._narrowed.any() else 0.0

    def score_range(self) -> float:
        """The scores are spread evenly between minus this and this."""
        return 2 * self.rows.total / (self.rows.total - 1) / self.rows.count

    def draws(self, rng: np.random.Generator, count: int) -> Array:
        n = self.rows.count
        factor = self.score_range() / n
        if self.rows.uniform:
            return _permutations(rng, count, (factor * np.arange(1 - n, n, 2)).astype(np.float32))
        orders = _permutations(rng, count, np.arange(n, dtype=np.int32))
        weights = self.rows.weights[orders]
        scores = factor * weights * (2 * np.cumsum(weights, axis=1) - weights - n)
        result = np.empty((count, n), dtype=np.float32)
        np.put_along_axis(result, orders, scores, axis=1)
        return result

    def intercept_and_errors(self, residual: Array) -> tuple[float, Array]:
        errors = residual / self.rows.root + self._removed
        shift = self.rows.median(errors)
        return self.offset + self._mean + shift, errors - shift

    def knot_scale(self, residual: Array) -> float:
        # The weights' total enters the loss, and so alpha, as a factor; the knots must not move.
        n, total = self.rows.count, self.rows.total
        inflation = total / (total - 1) * (n - 1) / n
        return np.sqrt(np.pi) * self.rows.robust_scale(residual / self.rows.root) / inflation

    def deviance(self, residual: Array, scale: float) -> float:
        """The log of the loss, with outliers clipped so that they cannot drown the differences."""
        errors = residual / self.rows.root
        errors = np.clip(errors - self.rows.median(errors), -4 * scale, 4 * scale)
        return float(np.log(max(self.loss.value_at(self.rows.root * errors), 1e-8 * scale, 1e-300)))


class Logistic(Family):
    """`y` holds class numbers. Classes without weight are left out and get probability 0."""

    def __init__(self, y: Array, rows: Rows, fit_intercept: bool, n_classes: int) -> None:
        present, labels = np.unique(y[rows.index], return_inverse=True)
        if len(present) < 2:
            raise ValueError("A classifier needs samples of at least 2 classes; got 1 class.")
        super().__init__(y, rows, fit_intercept)
        self.explicit_intercept = fit_intercept
        self._present, self._labels, self._n_classes = present, labels, n_classes
        self._shares = np.bincount(labels, rows.weights) / rows.count
        if n_classes == 2:
            self.loss = BinomialLoss(rows.root, labels)
        else:
            self.loss = MultinomialLoss(rows.root, labels, len(present))
        self.response = np.zeros(self.loss.size)

    def solver(self, name: str, warm: bool) -> Solver:
        return ProximalNewton(super().solver(name, warm))

    def null_intercepts(self) -> Array:
        logits = np.log(self._shares)
        return np.diff(logits) if self._n_classes == 2 else logits - logits.mean()

    def draws(self, rng: np.random.Generator, count: int) -> Array:
        """With no model to simulate from, shuffle the labels; one row a draw and output."""
        labels = _permutations(rng, count, self._labels.astype(np.int32))
        classes = np.arange(len(self._shares))[-self.loss.n_outputs :, None]
        errors = (labels[:, None] == classes) - np.mean(self._labels == classes, axis=1)[:, None]
        gradients = errors * (self.rows.weights / self.rows.count)
        return gradients.reshape(-1, self.rows.count).astype(np.float32)

    def intercept_and_errors(self, residual: Array) -> tuple[float, Array]:
        return 0.0, np.empty(0)

    def deviance(self, residual: Array, scale: float) -> float:
        return self.loss.value_at(residual)

    def arrange(self, coef: Array, intercept: Array) -> tuple[Array, Array]:
        if self._n_classes == 2:
            return coef, intercept
        all_coef = np.zeros((self._n_classes, coef.shape[1]))
        all_intercepts = np.full(self._n_classes, -1e300)
        all_coef[self._present] = coef
        all_intercepts[self._present] = intercept - intercept.mean()
        return all_coef, all_intercepts
