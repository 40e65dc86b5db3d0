"""Code that all displays share: creating axes, placing the legend and checking the estimator."""

from collections.abc import Callable
from typing import Any

from .._estimators.base import LinearModel
from .._reports.pipelines import final_model
from .._reports.summary import PASS_ONE_MODEL, require_one_response
from .._utils.pickling import PickledByPublicName
from .._utils.rules import is_list

GUIDE = {"color": "0.4", "linestyle": "--", "linewidth": 1}
_LEGEND = {"loc": "upper center", "fontsize": 9, "columnspacing": 1.2, "framealpha": 1}
# A longer name would leave too little space for the plot.
_LONGEST_NAME = 36


def new_figure(width: float, height: float) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib: install it, or this package's extra 'plot'."
        ) from error
    return pyplot.figure(figsize=(width, height), layout="constrained")


class Display(PickledByPublicName):
    def _axes(self, ax: Any, xlabel: str, ylabel: str, height: float = 4.8) -> Any:
        """Label and remember the axes, which are made `height` inches high if not given."""
        if ax is None:
            ax = new_figure(7.5, height).subplots()
        ax.set(xlabel=xlabel, ylabel=ylabel)
        self.ax_, self.figure_ = ax, ax.figure
        return ax


def add_legend(ax: Any, handles: list[Any] | None = None) -> None:
    """Put the legend along the top, and extend the y axis so that no data lie under it.

    Outside the axes it would be cut off, or cover a title, in a figure that the user laid out.
    """
    handles = handles or ax.get_legend_handles_labels()[0]
    for n_columns in range(len(handles), 0, -1):
        legend = ax.legend(handles=handles, ncols=n_columns, **_LEGEND)
        box = legend.get_window_extent()
        if box.width < ax.bbox.width:
            break
    fraction = min((ax.bbox.y1 - box.y0) / ax.bbox.height, 0.5)
    bottom, _ = ax.get_ylim()
    top = (ax.transScale + ax.transLimits).inverted().transform([0, 1 / (1 - fraction)])[1]
    if ax.get_autoscaley_on():
        # Unlike a fixed limit, this lets the axis grow for whatever the user adds.
        ax.update_datalim([(1, top)], updatex=False)
        ax.autoscale_view()
    else:
        ax.set_ylim(bottom, top)


def model_of(
    estimator: Any, description: str, suits: Callable[[Any], bool], takes_list: bool = False
) -> Any:
    """Return the estimator's final model, after checking that it suits the plot."""
    model = final_model(estimator)
    if not (isinstance(model, LinearModel) and suits(model)):
        raise ValueError(
            f"estimator must be {description} of sklearn_rank, or end in one; got {model!r}."
        )
    if is_list(getattr(model, "quantile", None)) and not takes_list:
        raise ValueError(
            f"This plot shows one quantile, and the model has a list of them. {PASS_ONE_MODEL} "
            "QuantileDisplay shows the coefficients of all."
        )
    require_one_response(model, "This plot")
    return model


def printable(name: str) -> str:
    """Shorten a long name in the middle, and keep matplotlib from reading any of it as markup."""
    if len(name) > _LONGEST_NAME:
        half = _LONGEST_NAME // 2
        name = f"{name[: half - 1]}\N{HORIZONTAL ELLIPSIS}{name[-half:]}"
    # A legend may skip a label that starts with an underscore.
    return "\N{ZERO WIDTH SPACE}" * name.startswith("_") + name.replace("$", r"\$")
