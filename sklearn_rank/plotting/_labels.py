"""Labels that adapt to the view and never overlap: names of points, and counts of features.

Boxes are rows of (left, bottom, right, top) in pixels. This module needs matplotlib, so it is
imported only when a plot is drawn.
"""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.patches import ConnectionPatch

from .._utils.pickling import PickledByPublicName
from .._utils.typing import Array, Index
from ._display import printable

# Lengths in points: a dot's radius, the padding of a name, and the gaps to try between the two.
_DOT_RADIUS = 2.0
_PADDING = 1.5
_GAPS = np.array([2.0, 8, 15, 24, 35, 48, 64])
_N_DIRECTIONS = 16
# The cost of a name that hides a dot or crosses a line, in points of distance from its own dot.
_COST_OF_HIDING = 20.0
# The maximum number of feature counts that are written along the top.
_N_COUNTS = 8

_TEXT = {"textcoords": "offset points", "fontsize": "small", "ha": "center", "va": "center"}
_LINE: dict[str, Any] = {"color": "0.6", "linewidth": 0.5}


def _boxes(centres: Array, half_size: Array | float) -> Array:
    return np.concatenate([centres - half_size, centres + half_size], axis=-1)


def _overlap(boxes: Array, others: Array) -> Array:
    """Return a matrix that says which of `boxes` meets which of `others`."""
    ours, theirs = boxes[:, None], others[None]
    return np.all((ours[..., :2] < theirs[..., 2:]) & (ours[..., 2:] > theirs[..., :2]), axis=2)


def _candidates(half_size: Array, pixels_per_point: float) -> tuple[Array, Array]:
    """Return offsets of a name's centre on rings around its point, and the gap of each."""
    angles = np.linspace(0, 2 * np.pi, _N_DIRECTIONS, endpoint=False)
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    # Stretched to a square, so that the corner of a name keeps its gap too.
    directions /= np.abs(directions).max(axis=1, keepdims=True)
    offsets = directions * (half_size + pixels_per_point * _GAPS[:, None, None])
    return offsets.reshape(-1, 2), np.repeat(_GAPS, _N_DIRECTIONS)


class _Canvas:
    """The area of a laid-out plot, and the parts of it that are already occupied."""

    def __init__(self, ax: Any, points: Array) -> None:
        self.pixels_per_point = ax.figure.dpi / 72
        self.pixels = ax.transData.transform(points)
        self._frame = ax.get_window_extent().extents
        legend = ax.get_legend()
        self._names = np.reshape(legend.get_window_extent().extents if legend else [], (-1, 4))
        self._marks = _boxes(self.pixels, _DOT_RADIUS * self.pixels_per_point)

    def reserve(self, row: int, half_size: Array) -> tuple[Array | None, Array | None]:
        """Reserve the best free position for a row's name.

        Returns the offsets from the point to the name's centre and to the end of a leader line.
        Both are None if no place is free, and the second if the name needs no line.
        """
        origin, half_size = self.pixels[row], half_size + _PADDING * self.pixels_per_point
        offsets, gaps = _candidates(half_size, self.pixels_per_point)
        boxes = _boxes(origin + offsets, half_size)
        free = ((boxes[:, :2] >= self._frame[:2]) & (boxes[:, 2:] <= self._frame[2:])).all(axis=1)
        free &= ~_overlap(boxes, self._names).any(axis=1)
        if not free.any():
            return None, None
        ends = np.clip(origin, boxes[:, :2], boxes[:, 2:]) - origin
        # A line is treated as a string of small boxes.
        lines = _boxes(origin + ends[:, None] * np.linspace(0.1, 1, 10)[:, None], 1.0)
        crossed = _overlap(lines.reshape(-1, 4), self._names).reshape(len(boxes), -1).sum(axis=1)
        reach = np.append(boxes[:, :2].min(axis=0), boxes[:, 2:].max(axis=0))
        hidden = _overlap(boxes, self._marks[_overlap(reach[None], self._marks)[0]]).sum(axis=1)
        best = np.argmin(np.where(free, gaps + _COST_OF_HIDING * (hidden + crossed), np.inf))
        self._names = np.vstack([self._names, boxes[best]])
        self._marks = np.vstack([self._marks, lines[best]])
        return offsets[best], ends[best] if gaps[best] > _GAPS[0] else None


class _Follower(PickledByPublicName, Artist):
    """Draws nothing itself, but places labels again whenever the view of the axes has changed.

    The free space is known only when the figure is drawn, and depends on its size, zoom and scales.
    """

    zorder = 0
    # Figures that 0.2.0 pickled have neither.
    _ax: Any = None
    _view: tuple[Any, ...] = ()

    def __init__(self, ax: Any, owner: Any) -> None:
        """`owner` is the axes that draws the labels, and so must draw this artist before them."""
        super().__init__()
        self._ax = ax
        self.set_in_layout(False)
        owner.add_artist(self)
        self._follow()

    def draw(self, renderer: Any) -> None:
        self._follow()

    def _follow(self) -> None:
        ax: Any = self._ax or self.axes
        view = *ax.bbox.extents, *ax.viewLim.extents, ax.get_xscale(), ax.get_yscale()
        if view != self._view:
            self._view = view
            self._place(ax)

    def _place(self, ax: Any) -> None:
        raise NotImplementedError


class PointNames(_Follower):
    """Names the chosen points in turn, and hides any name for which there is no room."""

    # The names that were hidden for lack of space, and not by the user.
    _crowded_out: tuple[Any, ...] = ()

    def __init__(self, ax: Any, points: Array, names: list[str], chosen: Index) -> None:
        self._points, self._chosen = points, chosen
        self._texts = [ax.annotate(printable(names[j]), points[j], (0, 0), **_TEXT) for j in chosen]
        self._lines = [
            ax.add_artist(ConnectionPatch(points[j], points[j], "data", **_LINE)) for j in chosen
        ]
        for artist in [*self._texts, *self._lines]:
            artist.set_in_layout(False)
        super().__init__(ax, ax)

    def _is_wanted(self, text: Any) -> bool:
        return text.axes is not None and (text.get_visible() or text in self._crowded_out)

    def draw(self, renderer: Any) -> None:
        for text, line in zip(self._texts, self._lines, strict=True):
            if not self._is_wanted(text):
                line.set_visible(False)
        super().draw(renderer)

    def _place(self, ax: Any) -> None:
        canvas, crowded_out = _Canvas(ax, self._points), []
        for row, text, line in zip(self._chosen, self._texts, self._lines, strict=True):
            if not self._is_wanted(text):
                continue
            # A hidden text has no size.
            text.set_visible(True)
            centre, end = canvas.reserve(row, text.get_window_extent().size / 2)
            text.set_visible(centre is not None)
            line.set_visible(end is not None)
            if centre is None:
                crowded_out.append(text)
            else:
                text.set_position(centre / canvas.pixels_per_point)
            if end is not None:
                line.xy2 = ax.transData.inverted().transform(canvas.pixels[row] + end)
        self._crowded_out = tuple(crowded_out)


class FeatureCounts(_Follower):
    """Labels the secondary axis `top` with the number of features at some of the alphas."""

    def __init__(self, ax: Any, top: Any, alphas: Array, counts: Array) -> None:
        # `_levels` holds the alphas. Pickled figures store it under this name.
        self._levels, self._counts = np.asarray(alphas, dtype=float), np.asarray(counts)
        self._top = top
        super().__init__(ax, top)

    def _place(self, ax: Any) -> None:
        places = ax.get_xaxis_transform().transform(np.c_[self._levels, self._levels])[:, 0]
        shown = np.flatnonzero((places >= ax.bbox.x0) & (places <= ax.bbox.x1))
        if len(shown):
            # The alphas may be uneven, so label those nearest to evenly spaced positions.
            wanted = np.linspace(places[shown].min(), places[shown].max(), _N_COUNTS)
            shown = shown[np.unique(np.abs(places[shown] - wanted[:, None]).argmin(axis=1))]
            gaps = np.abs(np.diff(places[shown], prepend=np.inf))
            shown = shown[gaps > np.ptp(wanted) / (2 * _N_COUNTS)]
        # A change of scale gives an axis its default ticks back.
        self._top.set_xticks([], minor=True)
        self._top.set_xticks(self._levels[shown], [str(count) for count in self._counts[shown]])
