"""The logistic and multinomial losses: the mean negative log-likelihood of the classes."""

from functools import cached_property, partial

import numpy as np
from scipy.special import entr, expit

from .._core.losses.logistic import BinomialLoss, MultinomialLoss
from .._core.penalties.penalty import Penalty
from .._core.penalties.tangent import Tangent
from .._core.solvers.least_squares import LEAST_SQUARES_SOLVERS
from .._core.solvers.proximal_newton.proximal_newton import ProximalNewton
from .._core.solvers.proximal_newton.reweighted_newton import ReweightedNewton
from .._data.span import Span
from .._utils.statistics import Rows, log_probabilities
from .._utils.typing import Array
from .datafit import Datafit, Solvers
from .expansion import Expansion, Hessians, Response, inverse_factor
from .null_distribution import NullDistribution, permutations

# These constants change confidence intervals.
# An unpenalised fit needs this number of events (rows of the rarer class) per feature.
_EVENTS_PER_FEATURE = 3
# Its bias grows like features / events, while its standard error shrinks like 1 / sqrt(events).
# The bias is the smaller of the two up to this multiple of sqrt(events) features.
_FEATURES_PER_SQRT_EVENTS = 2.0
# The least variance of a label, which keeps the Hessian invertible when the classes are separable.
_LEAST_VARIANCE = 1e-11

_PROXIMAL_NEWTON = {name: partial(ProximalNewton, name) for name in LEAST_SQUARES_SOLVERS}
_REWEIGHTED_NEWTON = {name: partial(ReweightedNewton, name) for name in LEAST_SQUARES_SOLVERS}


class LogisticDatafit(Datafit):
    """`y` holds class numbers. A class without weight is left out, and gets the probability 0."""

    can_diverge = suits_newton = True
    is_collapsible = False
    held_out_name = "log loss"
    # With separable classes the log loss keeps falling, while the coefficients only grow.
    negligible_gain = 1e-3
    # Threads make searches on smaller tables up to three times slower.
    entries_for_threads = 500_000

    @staticmethod
    def choose_solvers(
        name: str, n_samples: int, n_features: int, penalty: Penalty, warm: bool
    ) -> Solvers:
        """Always use proximal Newton steps. `name` chooses the solver of their quadratic models."""
        return ((_REWEIGHTED_NEWTON if isinstance(penalty, Tangent) else _PROXIMAL_NEWTON)[name],)

    def _set_data(self, y: Array, rows: Rows, fit_intercept: bool) -> None:
        self._n_classes = int(y.max()) + 1
        self._present, self._labels = np.unique(rows.take(y), return_inverse=True)
        if len(self._present) < 2:
            raise ValueError("A classifier needs samples of at least 2 classes; got 1 class.")
        super()._set_data(y, rows, fit_intercept)

    def _prepare(self) -> None:
        rows, self.explicit_intercept = self.rows, self.fit_intercept
        if self._n_classes == 2:
            self.loss = BinomialLoss(rows.sqrt_weight, self._labels)
        else:
            self.loss = MultinomialLoss(rows.sqrt_weight, self._labels, len(self._present))
        self.response = np.zeros(self.loss.size)
        self.null_distribution = ShuffledLabels(rows, self._labels, self.loss.n_outputs)

    def null_intercepts(self) -> Array:
        logits = np.log(np.bincount(self._labels, self.rows.weights) / self.rows.count)
        return np.diff(logits) if self._n_classes == 2 else logits - logits.mean()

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

    def best_constant(self, y: Array, rows: Rows) -> Array:
        counts = np.bincount(rows.take(y), rows.weights, minlength=y.max() + 1)
        logits = np.log(np.maximum(counts, np.finfo(float).tiny))
        return np.diff(logits) if len(logits) == 2 else logits

    def held_out_errors(self, y: Array, predictions: Array, rows: Rows) -> Array:
        own = [log_probabilities(logits)[np.arange(len(y)), y] for logits in predictions]
        # A class that the training fold lacks would otherwise cost infinitely much. The floor is
        # that of scikit-learn's `log_loss`.
        return -np.maximum(own, np.log(np.finfo(float).eps))

    def measure_of_fit(self, y: Array, errors: Array, rows: Rows) -> tuple[str, float | None]:
        """A classifier passes its logits as `errors`."""
        loss = -rows.mean(log_probabilities(errors)[np.arange(rows.count), y])
        null_loss = float(entr(np.bincount(y, rows.weights) / rows.count).sum())
        # A fold of a search can hold a single class.
        return "deviance explained", 1 - loss / null_loss if null_loss else None

    def expand(self, span: Span, response: Response, predictions: Array) -> Expansion:
        return LogisticExpansion(span, response, predictions)

    def most_features(self, y: Array) -> float:
        events = min(y.sum(), (1 - y).sum())
        return min(events / _EVENTS_PER_FEATURE, _FEATURES_PER_SQRT_EVENTS * np.sqrt(events))


class ShuffledLabels(NullDistribution):
    """The gradient at zero coefficients when the labels are randomly permuted.

    A weight can belong to the class, as a class weight does, or to the row. To serve both cases,
    each class takes its weights along, and gives the heaviest to the rows that were heaviest in
    their own class.
    """

    def __init__(self, rows: Rows, labels: Array, n_outputs: int) -> None:
        super().__init__(rows)
        self._labels, self._n_outputs = labels.astype(np.int32), n_outputs

    def draws(self, rng: np.random.Generator, count: int) -> Array:
        """Return one row for each draw and output."""
        n, weights = self.rows.count, self.rows.weights
        shares = np.bincount(self._labels, weights) / n
        classes = np.arange(len(shares))[-self._n_outputs :]
        # The entry [k, label] is the error of output k on a row with this label.
        errors = (classes[:, None] == np.arange(len(shares))) - shares[classes, None]
        errors = (errors / n).astype(np.float32)
        labels = permutations(rng, count, self._labels)
        gradients = np.empty((count, self._n_outputs, n), dtype=np.float32)
        if self.rows.uniform:
            for output, own in enumerate(errors):
                gradients[:, output] = own[labels]
            return gradients.reshape(-1, n)
        # This sorts the rows by class, and within each class from light to heavy.
        order = np.lexsort((weights, self._labels))
        sizes = np.bincount(self._labels)
        rank_in_class = np.concatenate([(np.arange(size) + 0.5) / size for size in sizes])
        light_to_heavy = order[np.argsort(rank_in_class, kind="stable")]
        values = errors[:, self._labels[order]] * weights[order]
        # NumPy sorts the smallest integer types in linear time.
        labels = labels.astype(np.min_scalar_type(len(shares)))
        for gradient, own in zip(gradients, labels, strict=True):
            gradient[:, light_to_heavy[np.argsort(own, kind="stable")]] = values
        return gradients.reshape(-1, n)


def _leverages(hat: Array) -> list[Array]:
    return [np.einsum("ki,ki->i", hat, hat)]


class LogisticExpansion(Expansion):
    """To reduce bias, the scores get the adjustment of Firth (1993).

    It removes the bias away from 0 that many features cause, and keeps the fit finite.
    """

    scale = 1.0
    # The curvature is this small only if the rows that matter are all classified with certainty.
    least_curvature = 1e-7

    def __init__(self, span: Span, response: Response, logits: Array) -> None:
        super().__init__(span)
        probabilities = expit(logits)
        variances = np.maximum(probabilities * expit(-logits), _LEAST_VARIANCE)
        self.pooled_variance = float(variances.mean())
        self.sqrt_weight = self.sqrt_weight * np.sqrt(variances)
        self.scores = self._weights * (response.y - probabilities)
        # With that adjustment, all scores can be near 0 although the estimate is uncertain.
        self.has_least_variance = response.reduce_bias
        if response.reduce_bias:
            squares = np.concatenate(span.map_blocks(_leverages, coef=self.to_hat))
            self.scores += self._weights * self.sqrt_weight**2 * squares * (0.5 - probabilities)

    @cached_property
    def _hessian(self) -> Array:
        return self.span.gram(self.sqrt_weight**2)

    @cached_property
    def to_hat(self) -> Array:  # type: ignore[override]
        return inverse_factor(self._hessian)

    def hessians(self, span: Span) -> Hessians:
        hessian = self._hessian if span is self.span else span.gram(self.sqrt_weight**2)
        return Hessians(hessian, hessian)
