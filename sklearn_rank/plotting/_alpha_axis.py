"""The x axis of the plots against alpha."""

from itertools import cycle
from typing import Any

import numpy as np

from .._utils.typing import Array
from ._display import Display
from ._scales import scale_alpha_axis


def count_features(coefs: Array) -> Array:
    """Return the number of features that any class selects at each alpha."""
    return coefs.reshape(-1, *coefs.shape[-2:]).any(axis=0).sum(axis=0)


def draw_marks(ax: Any, marks: dict[str, float]) -> list[Any]:
    return [
        ax.axvline(alpha, color="black", linestyle=style, linewidth=1, label=label)
        for style, (label, alpha) in zip(cycle(["--", ":", "-."]), marks.items())
    ]


class AlphaDisplay(Display):
    alphas: Array
    n_selected: Array | None = None

    def _mark_alphas(self, ax: Any, marks: dict[str, float]) -> list[Any]:
        """Scale the x axis, count the features along the top, and return the marks' lines."""
        from ._labels import FeatureCounts

        lines = draw_marks(ax, marks)
        alphas = np.append(self.alphas, list(marks.values()))
        scale_alpha_axis(ax, alphas)
        if self.n_selected is not None:
            # The default identity is a lambda, with which the figure could not be pickled.
            top = ax.secondary_xaxis("top", functions=(np.positive, np.positive))
            scale_alpha_axis(top, alphas)
            top.set_xlabel("features selected")
            FeatureCounts(ax, top, self.alphas, self.n_selected)
        return lines
