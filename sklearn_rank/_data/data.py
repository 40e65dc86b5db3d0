"""The training data of a fit, after validation."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

from .._utils.statistics import Rows
from .._utils.typing import Array, Matrix
from .design import Design
from .sources import Source


class Given(NamedTuple):
    """The arguments of `fit` as the user gave them, for a splitter and a scorer."""

    X: Matrix
    y: Any
    sample_weight: Array | None
    metadata: dict[str, Any]


@dataclass(eq=False)
class Data:
    """For a classifier, `y` holds positions in `classes_`.

    `y` has a column for each of several responses only until a model is set up for each of them.
    """

    source: Source
    y: Array
    sample_weight: Array | None
    # It is drawn once, so that all folds and jobs of a fit agree on it.
    seed: int
    # The cluster label of each row, or None.
    groups: Any = None
    # Coefficients c with X @ c = 1, if those columns stand in for an intercept.
    constant: Array | None = None
    given: Given | None = None
    # For censored times, whether each row's event was observed. `y` is then the log of the times.
    events: Array | None = None
    _designs: dict[tuple[bool, bool], Design] = field(default_factory=dict, init=False)

    @cached_property
    def rows(self) -> Rows:
        return Rows(len(self.y), self.sample_weight)

    def design(self, centred: bool, standardize: bool) -> Design:
        """Return the design matrix. Models that are fitted to the same rows share it."""
        if (key := (centred, standardize)) not in self._designs:
            self._designs[key] = Design.build(self.source, self.rows, centred, standardize)
        return self._designs[key]

    def require_one_response(self, subject: str) -> None:
        if self.y.ndim == 2:
            raise ValueError(
                f"{subject} needs one response, so y should be a 1d array, but it has "
                f"{self.y.shape[1]} columns. Pass one column at a time."
            )

    def with_y(self, y: Array) -> "Data":
        """Return the same X and weights with another response."""
        data = replace(self, y=y)
        data.rows, data._designs = self.rows, self._designs
        return data
