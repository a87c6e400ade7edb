"""Figures of a simulation study."""

from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes

from jaxreg._base import Data
from jaxreg._inputs import as_choice, as_setting
from jaxreg._numerics import t_interval
from jaxreg.montecarlo.internal import as_outcome
from jaxreg.plot._labels import shorten, shorten_apart
from jaxreg.plot._style import (
    BLUE,
    GREEN,
    GREY,
    LIMIT,
    ORANGE,
    PURPLE,
    RED,
    canvas,
    legend,
    legend_of,
    panels,
)
from jaxreg.report.internal import level_names, percent, study_columns

_LOOKS = [(BLUE, "o"), (RED, "s"), (GREEN, "^"), (ORANGE, "D"), (PURPLE, "v"), ("black", "P")]
_DASHES = "-", "--", "-.", ":", (0, (6, 1, 1, 1, 1, 1))
_Z = 1.959964


def performance(
    results: Any,
    measure: str,
    x: str | None = None,
    *,
    by: str | None = None,
    target: float | None = None,
    ax: Any = None,
) -> np.ndarray:
    """Plot a measure with its 95 % Monte Carlo interval across scenarios; return the grid of Axes.

    Args:
        results: the table of ``performance_grid`` or ``simulate_grid``.
        measure: a measure of the first, or a quantity of the second.
        x: the setting on the horizontal axis; by default the first. The others make panels.
        by: the setting with a line for each level; by default ``"method"``.
        target: where to draw a line, such as 0.95 for coverage.
        ax: a grid of Axes, one for each panel.

    >>> study = {"n": [9, 25], "measure": ["bias"] * 2, "value": [0.3, 0.1], "mcse": [0.02, 0.01]}
    >>> jaxreg.plot.performance(study, "bias").shape
    (1, 1)
    """
    settings, lines, values, errors = _read(results, measure, by)
    x = as_choice("x", next(iter(settings)) if x is None else x, list(settings))
    across = settings.pop(x)
    ticks, numeric = list(dict.fromkeys(across)), not any(isinstance(v, str) for v in across)
    at = np.array(across if numeric else list(map(ticks.index, across)), float)
    logarithmic = numeric and at.min() > 0 and at.max() >= 8 * at.min()
    written = {name: level_names(column) for name, column in settings.items()}
    titles = np.array(
        [", ".join(f"{k} = {v[i]}" for k, v in written.items()) for i in range(len(at))]
    )
    distinct, names = list(dict.fromkeys(titles)), list(dict.fromkeys(lines))
    width = min(len(distinct), 3 + (len(distinct) == 4 or len(distinct) > 9))
    shape = -(-len(distinct) // width), width
    grid = panels(ax, shape, (1.6 + 3.2 * width, 0.6 + 3 * shape[0]))
    for panel, title, short in zip(grid.flat, distinct, shorten_apart(distinct, 44), strict=False):
        for i, name in enumerate(names):
            rows = np.flatnonzero((titles == title) & (lines == name))
            rows, (color, marker) = rows[np.argsort(at[rows])], _LOOKS[i % len(_LOOKS)]
            # Side by side, intervals do not hide each other.
            span = at[rows] * np.ptp(np.log(at)) if logarithmic else np.ptp(at) or 1
            shift = 0.012 * span * (i - (len(names) - 1) / 2)
            style: Any = {"color": color, "marker": marker, "markersize": 4, "linewidth": 1.2}
            style |= {"linestyle": _DASHES[i // len(_LOOKS) % len(_DASHES)], "label": shorten(name)}
            panel.errorbar(at[rows] + shift, values[rows], _Z * errors[rows], **style)
        if target is not None:
            panel.axhline(target, **LIMIT)
        if logarithmic:
            panel.set_xscale("log")
            panel.minorticks_off()
        if len(ticks) <= 8 or not numeric:
            panel.set_xticks(
                ticks if numeric else range(len(ticks)), shorten_apart(level_names(ticks), 14)
            )
        if panel is not grid[0, 0]:
            panel.sharey(grid[0, 0])
        panel.set_xlabel(shorten(x))
        panel.set_title(short, fontsize="medium")
    for panel in grid.flat[len(distinct) :]:
        panel.set_visible(False)
    for panel in grid[:, 0]:
        panel.set_ylabel(_spelled(measure))
    grid[0, 0].autoscale_view()
    if len(names) > 1:
        handles = grid[0, -1].containers[-len(names) :]
        legend_of(grid[0, -1], names, handles=handles, loc="upper left", bbox_to_anchor=(1, 1))
    return grid


def nested_loop(
    results: Any,
    measure: str,
    *,
    by: str | None = None,
    target: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a measure over all scenarios in a row, above the levels of each setting.

    The arguments are as in ``performance``. See Rücker and Schwarzer (2014).

    >>> study = {"n": [9, 25], "measure": ["bias"] * 2, "value": [0.3, 0.1], "mcse": [0.02, 0.01]}
    >>> jaxreg.plot.nested_loop(study, "bias").get_ylabel()
    'Bias'
    """
    settings, lines, values, _ = _read(results, measure, by)
    levels = {name: list(dict.fromkeys(column)) for name, column in settings.items()}
    codes = np.array([list(map(levels[name].index, column)) for name, column in settings.items()])
    scenarios, places = np.unique(codes.T, axis=0, return_inverse=True)
    ax, edges = canvas(ax, (7.2, 3.6 + 0.45 * len(levels))), np.arange(len(scenarios) + 1)
    names, handles = list(dict.fromkeys(lines)), []
    for i, name in enumerate(names):
        heights = np.full(len(scenarios), np.nan)
        heights[places.ravel()[lines == name]] = values[lines == name]
        style: Any = {"color": _LOOKS[i % len(_LOOKS)][0], "linestyle": _DASHES[i % len(_DASHES)]}
        style |= {"linewidth": 1.5, "label": shorten(name)}
        handles.append(ax.stairs(heights, edges, baseline=None, **style))
    if target is not None:
        ax.axhline(target, **LIMIT)
    low, high = ax.get_ylim()
    ticks, step = [t for t in ax.get_yticks() if low <= t <= high], 0.18 * (high - low)
    for i, (name, own) in enumerate(levels.items()):
        base = low - (i + 1) * step
        rises = 0.45 * step * scenarios[:, i] / max(len(own) - 1, 1)
        ax.stairs(base + rises, edges, baseline=None, color=GREY)
        text = shorten(f"{name}: {', '.join(level_names(own))}", 90)
        ax.text(0.005 * edges[-1], base + 0.55 * step, text, fontsize="small")
    ax.set(
        xticks=[], yticks=ticks, xlim=edges[[0, -1]], ylim=(low - (len(levels) + 0.2) * step, high)
    )
    ax.set(xlabel=f"{len(scenarios)} scenarios", ylabel=_spelled(measure))
    if any(lines):
        legend(ax, 6, names=names, handles=handles)
    return ax


def zip_plot(
    estimates: Any,
    truth: float,
    *,
    stderr: Data | None = None,
    df: Data | None = None,
    column: int | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Stack one method's intervals, from the nearest to the ``truth`` to the farthest.

    Those that miss it lie at the top. The arguments are as in ``jaxreg.performance``; ``column``
    picks one entry of each estimate. See Morris, White and Crowther (2019).

    >>> jaxreg.plot.zip_plot(np.linspace(-2, 2, 50), 0.0, stderr=np.ones(50)).get_xlabel()
    '95 % interval'
    """
    found = as_outcome(estimates, stderr=stderr, df=df)
    if column is not None:
        found = jax.tree.map(lambda part: part[:, column] if part.ndim > 1 else part, found)
    if found.stderr is None or found.estimate.ndim != 1:
        raise ValueError("zip_plot takes (R,) estimates with stderr; of several, pass a column.")
    t, s = (np.asarray(part, float) + np.zeros(len(found.estimate)) for part in found[:2])
    df = np.asarray(np.inf if found.df is None else found.df, np.float32)[..., None]
    unit, level = np.ones_like(df), as_setting("level", level, np.float32, above=0, below=1)  # type: ignore[assignment]
    given: Any = 0 * unit, unit, df, level
    half = np.asarray(t_interval(*given))[..., 0, 1] * s
    good = np.isfinite(t + half) & (np.asarray(0 if found.status is None else found.status) == 0)
    if not good.any():
        raise ValueError("There is nothing to draw: every replicate failed.")
    with np.errstate(divide="ignore", invalid="ignore"):
        t, half = (part[good][np.argsort((np.abs(t - truth) / half)[good])] for part in (t, half))
    heights, covers = 100 * (np.arange(len(t)) + 0.5) / len(t), np.abs(t - truth) <= half
    ax = canvas(ax)
    for rows, color, name in (covers, BLUE, "Covers"), (~covers, RED, "Misses"):
        style: Any = {"linewidth": np.clip(200 / len(t), 0.4, 2), "rasterized": len(t) > 2000}
        label = f"{name}, {percent(rows.mean())}"
        ax.hlines(heights[rows], (t - half)[rows], (t + half)[rows], color, label=label, **style)
    ax.axvline(truth, color="black", linewidth=0.8, zorder=3)
    ax.axhline(100 * level, **(LIMIT | {"zorder": 3}))
    ax.set(xlabel=f"{100 * level:g} % interval", ylabel="Centile of distance from the truth")
    legend(ax, title=None if good.all() else f"{np.sum(~good):,} failed replicates are left out")
    return ax


def _read(
    results: Any, measure: str, by: str | None
) -> tuple[dict[str, list], np.ndarray, Any, Any]:
    settings, values, errors, _ = study_columns(results, measure)
    if by is not None:
        as_choice("by", by, list(settings))
    lines = level_names(settings.pop(by or "method", [""] * len(values)))
    varying = {name: column for name, column in settings.items() if len(set(column)) > 1}
    return varying or dict(list(settings.items())[:1]), np.array(lines), values, errors


def _spelled(measure: str) -> str:
    words = [
        w.upper() if w in ("se", "mse", "rmse") else w for w in shorten(measure, 40).split("_")
    ]
    return " ".join([words[0][:1].upper() + words[0][1:], *words[1:]])
