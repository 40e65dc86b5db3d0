"""What all displays share: their axes, and the check of the estimator."""

from collections.abc import Callable
from typing import Any

from .._estimators.base import LinearModel
from .._reports.pipelines import final_model

GUIDE = {"color": "0.4", "linestyle": "--", "linewidth": 1}
# A longer name would take the room that the plot needs.
_LONGEST_NAME = 36


class Display:
    def _axes(self, ax: Any, xlabel: str, ylabel: str, height: float = 4.8) -> Any:
        """Label and remember the axes, which are made `height` inches high if not given."""
        if ax is None:
            try:
                from matplotlib import pyplot
            except ImportError as error:
                raise ImportError(
                    "Plots need matplotlib: install it, or this package's extra 'plot'."
                ) from error
            ax = pyplot.subplots(figsize=(7.5, height), layout="constrained")[1]
        ax.set(xlabel=xlabel, ylabel=ylabel)
        self.ax_, self.figure_ = ax, ax.figure
        return ax


def model_of(estimator: Any, description: str, suits: Callable[[Any], bool]) -> Any:
    """Return the estimator's final model, if it is ours and suits the plot."""
    model = final_model(estimator)
    if not (isinstance(model, LinearModel) and suits(model)):
        raise ValueError(
            f"estimator must be {description} of sklearn_rank, or end in one; got {model!r}."
        )
    return model


def printable(name: str) -> str:
    """Shorten a long name in the middle, and keep matplotlib from reading any of it as markup."""
    if len(name) > _LONGEST_NAME:
        half = _LONGEST_NAME // 2
        name = f"{name[: half - 1]}\N{HORIZONTAL ELLIPSIS}{name[-half:]}"
    # A legend may skip a label that starts with an underscore.
    return "\N{ZERO WIDTH SPACE}" * name.startswith("_") + name.replace("$", r"\$")
