"""Row labels that keep clear of each other, of the points and of the frame."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.text import Annotation, Text

_DIRECTIONS = np.array([(1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, 1), (1, -1), (-1, -1)])
_GAPS = np.array([3.0, 9, 16, 25, 36, 50])
_MAX_LENGTH = 28


def shorten(name: Any, limit: int = _MAX_LENGTH) -> str:
    """Make a user's name fit a figure, and keep its dollar signs from starting mathematics."""
    text = " ".join(str(name).removesuffix(" 00:00:00").split())
    if len(text) > limit:
        text = f"{text[: limit // 2]}…{text[-(limit // 2 - 1) :]}"
    return text.replace("$", r"\$")


def shorten_apart(names: Sequence[Any], limit: int = _MAX_LENGTH) -> list[str]:
    """Shorten names, but no further than keeps different ones different."""
    whole = list(map(str, names))
    for length in range(limit, max([limit, *map(len, whole)]) + 1):
        short = [shorten(name, length) for name in whole]
        if len(set(short)) == len(set(whole)):
            return short
    # They differ in their spaces alone.
    return [repr(name).replace("$", r"\$") for name in whole]


def annotate(
    ax: Axes, points: np.ndarray, names: Sequence[Any], obstacles: np.ndarray | None = None
) -> None:
    """Label ``(m, 2)`` points, most important first, avoiding the ``obstacles`` and all lines.

    Without obstacles the points are the left ends of lines, and the labels form a column.
    """
    leader = {"arrowstyle": "-", "color": "0.45", "linewidth": 0.5, "shrinkA": 0, "shrinkB": 3}
    notes = [
        ax.annotate(
            name,
            tuple(point),
            xytext=(0, 8),
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize="small",
            arrowprops=leader | ({"relpos": (1, 0.5)} if obstacles is None else {}),
            bbox={"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.5},
            in_layout=False,
            zorder=5,
        )
        for point, name in zip(points, shorten_apart(names), strict=True)
    ]
    if notes:
        ax.add_artist(_Placer(notes, obstacles))


class _Placer(Artist):
    """Moves labels just before they are drawn, when the axes have their final size."""

    zorder = -1

    def __init__(self, notes: list[Annotation], obstacles: np.ndarray | None) -> None:
        super().__init__()
        self._notes = notes
        self._obstacles = None if obstacles is None else obstacles[:: 1 + len(obstacles) // 3000]
        self.set_in_layout(False)

    def draw(self, renderer: Any) -> None:
        ax: Any = self.axes
        unit = renderer.points_to_pixels(1.0)
        for note in self._notes:
            note.update_positions(renderer)
        sizes = np.array([Text.get_window_extent(note, renderer).size for note in self._notes])
        anchors = ax.transData.transform([note.xy for note in self._notes]) / unit
        halves, frame = sizes / unit / 2 + [1.5, 0.5], ax.bbox.get_points() / unit
        if self._obstacles is None:
            offsets = _column(anchors, halves, frame)
        else:
            dots = ax.transData.transform(self._obstacles) / unit
            offsets = _nearby(anchors, halves, frame, dots, _strokes(ax) / unit)
        # A crowded panel may have no free place, and a label must not leave it even then.
        offsets = np.clip(anchors + offsets, frame[0] + halves, frame[1] - halves) - anchors
        for note, offset, half in zip(self._notes, offsets, halves, strict=True):
            note.xyann = tuple(offset)
            if note.arrow_patch is not None:
                note.arrow_patch.set_visible(np.max(np.abs(offset) - half) > _GAPS[0] + 0.5)


def _strokes(ax: Axes) -> np.ndarray:
    """Return display points along the axes' first lines."""
    points = [np.empty((0, 2))]
    for line in [line for line in ax.lines if np.size(line.get_xdata())][:8]:
        corners = line.get_transform().transform(line.get_xydata())
        steps = np.linspace(0, len(corners) - 1, 300)
        points.append(np.column_stack([np.interp(steps, range(len(c)), c) for c in corners.T]))
    return np.concatenate(points)


def _nearby(
    anchors: np.ndarray, halves: np.ndarray, frame: np.ndarray, dots: np.ndarray, lines: np.ndarray
) -> np.ndarray:
    """Give each label in turn the best of some places around its point."""
    gaps = np.repeat(_GAPS, len(_DIRECTIONS))
    directions = np.tile(_DIRECTIONS, (len(_GAPS), 1))
    steps = directions / np.linalg.norm(directions, axis=1, keepdims=True) * gaps[:, None]
    placed, leaders = np.empty((0, 2)), np.empty((0, 2))

    def hits(centers: np.ndarray, points: np.ndarray, extent: np.ndarray) -> np.ndarray:
        return np.all(np.abs(centers[..., None, :] - points) < extent, axis=-1).sum(axis=-1)

    for i, (anchor, half) in enumerate(zip(anchors, halves, strict=True)):
        centers = anchor + steps + directions * half
        paths = anchor + np.linspace(0.2, 1, 8)[:, None, None] * steps
        outside = np.any((centers - half < frame[0]) | (centers + half > frame[1]), axis=1)
        crossed = hits(paths, placed, halves[:i]).sum(axis=0) + hits(centers, leaders, half)
        cost = (
            1000 * hits(centers, placed, half + halves[:i])
            + 3000 * outside
            + 25 * np.minimum(hits(centers, dots, half + 1.5), 8)
            + 40 * (crossed > 0)
            + 10 * (hits(centers, lines, half) > 0)
        )
        best = np.argmin(cost + gaps)
        placed, leaders = np.vstack([placed, centers[best]]), np.vstack([leaders, paths[:, best]])
    return placed - anchors


def _column(anchors: np.ndarray, halves: np.ndarray, frame: np.ndarray) -> np.ndarray:
    """Stack labels to the left of their points, in the same order and inside the frame."""
    order, half = np.argsort(anchors[:, 1]), halves[:, 1].max()
    stacked = 2 * half * np.arange(len(order))
    wanted = anchors[order, 1] - stacked
    # The mean of pushing all up and pushing all down centres each crowd on its points.
    start = (np.maximum.accumulate(wanted) + np.minimum.accumulate(wanted[::-1])[::-1]) / 2
    heights = np.clip(start, frame[0, 1] + half, frame[1, 1] - half - stacked[-1]) + stacked
    return np.column_stack([-14 - halves[:, 0], heights[np.argsort(order)] - anchors[:, 1]])
