"""Row labels that keep clear of each other, of the points and of the frame."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.text import Annotation, Text

_DIRECTIONS = np.array([(1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, 1), (1, -1), (-1, -1)])
_GAPS = np.array([4.0, 10, 18, 28, 40])
_MAX_LENGTH = 28


def shorten(name: Any, limit: int = _MAX_LENGTH) -> str:
    """Make a user's name fit a figure, and keep its dollar signs from starting mathematics."""
    text = " ".join(str(name).removesuffix(" 00:00:00").split())
    if len(text) > limit:
        text = f"{text[: limit // 2]}…{text[-(limit // 2 - 1) :]}"
    return text.replace("$", r"\$")


def annotate(ax: Axes, points: np.ndarray, names: Sequence[Any], obstacles: np.ndarray) -> None:
    """Label ``(m, 2)`` points, most important first, avoiding the ``obstacles`` too."""
    leader = {"arrowstyle": "-", "color": "0.45", "linewidth": 0.5, "shrinkA": 0, "shrinkB": 3}
    notes = [
        ax.annotate(
            shorten(name),
            tuple(point),
            xytext=(0, 8),
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize="small",
            arrowprops=leader,
            bbox={"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.5},
            in_layout=False,
            zorder=5,
        )
        for point, name in zip(points, names, strict=True)
    ]
    if notes:
        ax.add_artist(_Placer(notes, obstacles[:: 1 + len(obstacles) // 3000]))


class _Placer(Artist):
    """Moves labels just before they are drawn, when the axes have their final size."""

    zorder = -1

    def __init__(self, notes: list[Annotation], obstacles: np.ndarray) -> None:
        super().__init__()
        self._notes, self._obstacles = notes, obstacles
        self.set_in_layout(False)

    def draw(self, renderer: Any) -> None:
        ax: Any = self.axes
        unit = renderer.points_to_pixels(1.0)
        dots = ax.transData.transform(self._obstacles) / unit
        frame = ax.bbox.get_points() / unit
        gaps = np.repeat(_GAPS, len(_DIRECTIONS))
        directions = np.tile(_DIRECTIONS, (len(_GAPS), 1))
        steps = directions / np.linalg.norm(directions, axis=1, keepdims=True) * gaps[:, None]
        taken, sizes = np.empty((0, 2)), np.empty((0, 2))
        for note in self._notes:
            note.update_positions(renderer)
            half = Text.get_window_extent(note, renderer).size / unit / 2 + 0.5
            offsets = steps + directions * half
            centers = ax.transData.transform(note.xy) / unit + offsets
            outside = np.any((centers - half < frame[0]) | (centers + half > frame[1]), axis=1)
            covered = np.all(np.abs(centers[:, None] - dots) < half + 2.5, axis=2).sum(axis=1)
            clashes = np.all(np.abs(centers[:, None] - taken) < half + sizes, axis=2).sum(axis=1)
            best = np.argmin(1000 * clashes + 300 * outside + 25 * np.minimum(covered, 8) + gaps)
            note.xyann = tuple(offsets[best])
            if note.arrow_patch is not None:
                note.arrow_patch.set_visible(gaps[best] > _GAPS[0])
            taken, sizes = np.vstack([taken, centers[best]]), np.vstack([sizes, half])
