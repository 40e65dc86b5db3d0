"""`alpha="gcv"`, for the regressors that have one alpha and a convex loss."""

from typing import Any

import numpy as np

from .._convex.alpha import gcv
from .._convex.gram import on_gram_if_faster
from .._convex.task import ConvexTask
from .._data.data import Data
from .._task import Fit, Task
from .._utils.progress import warn, warn_if_unconverged
from .._utils.rules import RULES, one_of
from .._utils.statistics import root_mean_square
from .._utils.typing import Array
from ..penalties import _resolve
from .base import Regressor, Reuse
from .cautions import Tried
from .single_alpha import SingleAlpha

GCV_ALPHA = RULES["alpha"] | one_of("gcv")
BOOTSTRAP_OR_GCV_ALPHA = GCV_ALPHA | one_of("bootstrap")

# This changes only speed. It is the usual number of fits in the path.
_USUAL_LENGTH = 10
# A summary calls the predictions too flat if `_flatness` exceeds this. On 250 real tables, the
# median cost in held-out error was 2% below this value, and 6% above it.
_MOST_FLATNESS = 0.05


def _flatness(fit: Fit, data: Data, scale: float) -> float:
    """Return how much stretching the predictions about their mean would help.

    The loss's gradient has some correlation with the predictions, whose square is about the share
    of the error variance that stretching would remove. The best stretch is that correlation times
    the ratio of the errors' scale to the predictions'. The product is large only if both are.
    """
    rows, state = data.rows, fit.state
    predictions = rows.take(data.y) - fit.errors
    spread = root_mean_square(rows.weighted(predictions - rows.mean(predictions)))
    if not (fit.coef.any() and spread):
        return np.inf if scale else 0.0
    size = len(state.dual) * root_mean_square(state.dual) * spread
    return float((state.coef @ state.correlation / size) ** 2 * scale / spread) if size else 0.0


class GCVTuned(Regressor, SingleAlpha):
    """An estimator that can choose alpha by generalised cross-validation."""

    alphas_: Array
    criterion_: Array

    def _obstacle_to_gcv(self) -> str | None:
        if not (penalty := _resolve(self.penalty))._is_convex:
            return f"the penalty {type(penalty).__name__}"
        return "relax=True" if self.relax else None

    def _check(self, X: Any, y: Any, sample_weight: Any, /, **metadata: Any) -> Data:
        data = super()._check(X, y, sample_weight, **metadata)
        for name in ("alphas_", "criterion_", "_n_selected_path", "_held_out_errors"):
            self.__dict__.pop(name, None)
        if self._uses_gcv() and data.groups is not None:
            warn(
                "alpha='gcv' assumes independent rows, so it ignores groups, and can overfit rows "
                f"that come in clusters. Use {type(self).__name__}CV with GroupKFold."
            )
        return data

    def _solve(self, task: ConvexTask, data: Data, reuse: Reuse) -> Fit:
        if not self._uses_gcv():
            return super()._solve(task, data, reuse)
        task.problem = on_gram_if_faster(task.problem, _USUAL_LENGTH)
        curve = gcv.search(task.problem)
        # The path ends at a fit that fails, which matters only if the criterion was still falling.
        if curve.best >= len(curve.alphas) - 2:
            subject, advice = f"The path of {self._name()}", task.problem.advice(curve.last)
            warn_if_unconverged(curve.last.gap, task.problem.rough_tol, subject, [advice])
        self.alphas_, self.criterion_ = curve.alphas, curve.criteria
        self._n_selected_path = curve.n_selected
        self._held_out_errors = float(curve.criteria[curve.best]), curve.of_constant
        return self._fit_at(task, data, float(curve.alphas[curve.best]), curve.solution)

    def _store(self, task: Task, fit: Fit, data: Data) -> None:
        super()._store(task, fit, data)
        is_simulated = isinstance(self.alpha, str) and not self._uses_gcv()
        # The advice to use "gcv" is given only where that would work.
        if is_simulated and data.groups is None and not self._obstacle_to_gcv():
            self._summary_facts["too_flat"] = _flatness(fit, data, self.scale_) > _MOST_FLATNESS

    def _tried(self, fit: Fit) -> Tried:
        if not self._uses_gcv():
            return super()._tried(fit)
        return Tried(np.inf if self._n_selected_path.any() else self.alphas_[-1], by_user=False)
