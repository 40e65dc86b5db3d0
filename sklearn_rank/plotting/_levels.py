"""What the plots against the penalty level share."""

from itertools import cycle
from typing import Any

import numpy as np

from .._utils.typing import Array
from ._display import Display
from ._scales import scale_levels


def count_features(coefs: Array) -> Array:
    """Return the number of features in use at each level, by any class."""
    return coefs.reshape(-1, *coefs.shape[-2:]).any(axis=0).sum(axis=0)


def draw_marks(ax: Any, marks: dict[str, float]) -> list[Any]:
    return [
        ax.axvline(level, color="black", linestyle=style, linewidth=1, label=label)
        for style, (label, level) in zip(cycle(["--", ":", "-."]), marks.items())
    ]


class LevelDisplay(Display):
    alphas: Array
    n_selected: Array | None = None

    def _mark_levels(self, ax: Any, marks: dict[str, float]) -> list[Any]:
        """Scale the x axis, count the features along the top, and return the marks' lines."""
        from ._labels import FeatureCounts

        lines = draw_marks(ax, marks)
        levels = np.append(self.alphas, list(marks.values()))
        scale_levels(ax, levels)
        if self.n_selected is not None:
            # The default identity is a lambda, with which the figure could not be pickled.
            top = ax.secondary_xaxis("top", functions=(np.positive, np.positive))
            scale_levels(top, levels)
            top.set_xlabel("features selected")
            FeatureCounts(ax, top, self.alphas, self.n_selected)
        return lines
