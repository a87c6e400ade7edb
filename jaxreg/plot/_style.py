"""The look that all figures share."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxreg.plot._labels import annotate, shorten_apart

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
BLUE, RED, GREEN = "#0072B2", "#D55E00", "#009E73"
ORANGE, PURPLE, SKY = "#E69F00", "#CC79A7", "#56B4E9"
GREY, BAND = "0.45", "#CFE3F0"
LIMIT: dict[str, Any] = {"color": GREY, "linestyle": "--", "linewidth": 0.9, "zorder": 1}
GUIDE: dict[str, Any] = {"color": "0.7", "linewidth": 0.8, "zorder": 1}
MAX_LABELS = 15
MAX_LINES = 10


def canvas(ax: Axes | None, size: tuple[float, float] = (5.2, 3.9)) -> Axes:
    """Return ``ax``, or the axes of a new figure."""
    if ax is None:
        ax = plt.subplots(figsize=size, layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes; got a {type(ax).__name__}.")
    return ax


def panels(ax: Any, shape: tuple[int, int], size: tuple[float, float]) -> np.ndarray:
    """Return ``ax`` as a grid of that shape, or the panels of a new figure."""
    if ax is None:
        grid = plt.subplots(*shape, figsize=size, layout="constrained", squeeze=False)[1]
        for panel in grid.flat:
            panel.spines[["top", "right"]].set_visible(False)
        return grid
    if np.size(ax) != shape[0] * shape[1]:
        raise ValueError(f"ax must hold {shape[0]} by {shape[1]} Axes; got {np.size(ax)}.")
    return np.reshape(ax, shape)


def dots(ax: Axes, x: np.ndarray, y: np.ndarray, crowd: int, **style: Any) -> None:
    """Draw points, smaller and fainter the larger the ``crowd`` that they belong to."""
    size = float(np.clip(180 / np.sqrt(max(crowd, 1)), 2, 20))
    look: dict[str, Any] = {
        "s": size,
        "color": BLUE,
        "alpha": 0.8 if crowd < 1000 else 0.4,
        "linewidths": 0,
    }
    look |= {"zorder": 3, "rasterized": crowd > 5000}
    ax.scatter(x, y, **(look | style))


def label_rows(
    ax: Axes,
    x: np.ndarray,
    y: np.ndarray,
    marked: np.ndarray,
    names: Any,
    rank: np.ndarray,
    most: int = MAX_LABELS,
) -> None:
    """Label the marked points; of very many, those of the highest ``rank``."""
    points = np.column_stack([x, y]).astype(float)
    visible = np.isfinite(points).all(axis=1)
    rows = np.flatnonzero(marked & visible)
    rows = rows[np.argsort(-rank[rows], kind="stable")[:most]]
    annotate(ax, points[rows], [names[int(i)] for i in rows], points[visible])


def scatter(
    ax: Axes,
    x: np.ndarray,
    y: np.ndarray,
    flagged: np.ndarray,
    names: Any = None,
    rank: np.ndarray | None = None,
) -> None:
    """Draw rows; flagged ones differ in shape as well as colour, and carry their ``names``."""
    dots(ax, x[~flagged], y[~flagged], len(x))
    if flagged.any():
        dots(ax, x[flagged], y[flagged], int(flagged.sum()), color=RED, marker="D", alpha=1)
    ax.margins(0.07)
    if names is not None:
        label_rows(ax, x, y, flagged, names, np.abs(y) if rank is None else rank)


def limits(ax: Axes, values: Sequence[float], **style: Any) -> None:
    """Draw horizontal cut-offs, with room to spare beyond them; infinite ones are skipped."""
    for value in filter(np.isfinite, values):
        ax.axhline(value, **(LIMIT | style))
        ax.update_datalim([(0, value)], updatex=False)
        style.pop("label", None)
    ax.autoscale_view()


def legend(ax: Axes, columns: int = 3, **options: Any) -> None:
    """Put the legend above the axes, where it hides nothing."""
    place: dict[str, Any] = {
        "loc": "lower left",
        "bbox_to_anchor": (0, 1),
        "borderaxespad": 0.2,
        "borderpad": 0,
    }
    place |= {"handletextpad": 0.4, "columnspacing": 1.2, "handlelength": 1.6}
    settings: dict[str, Any] = {"ncols": columns} | place | options
    legend_of(ax, **settings)


def legend_of(ax: Axes, names: Sequence[str] = (), **options: Any) -> None:
    """Draw a legend; ``names`` are a user's for the ``handles``, and show whatever they hold."""
    # Matplotlib would skip a label that starts with an underscore.
    options |= {"labels": ["name"] * len(names)} if names else {}
    box = ax.legend(frameon=False, fontsize="small", **options)
    for text, name in zip(box.get_texts(), shorten_apart(names), strict=False):
        text.set_text(name)


def named_lines(ax: Axes, x: np.ndarray, values: np.ndarray, names: Sequence[str]) -> list[Any]:
    """Draw a line for each column of ``values``; of many, name only the largest."""
    size = np.max(np.abs(np.nan_to_num(values)), axis=0)
    named = np.sort(np.argsort(-size, kind="stable")[:MAX_LINES])
    if len(named) < len(names):
        ax.plot(x, np.delete(values, named, axis=1), color="0.8", linewidth=0.7)
    colors = [BLUE, RED, GREEN, ORANGE, "black"] * 2
    lines = [
        ax.plot(x, values[:, j], color=colors[i], linestyle="-" if i < 5 else "--")[0]
        for i, j in enumerate(named)
    ]
    labels = [names[j] for j in named]
    legend_of(ax, labels, handles=lines, loc="center left", bbox_to_anchor=(1, 0.5))
    return lines


def whole_ticks(axis: Any) -> None:
    """Put ticks at whole numbers only."""
    axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
