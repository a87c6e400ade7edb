"""The course of a forward search."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.patches import Patch

from jaxreg._base import Data
from jaxreg._inputs import as_choice
from jaxreg.diagnostics import ForwardEnvelopes, ForwardSearch
from jaxreg.diagnostics.internal import as_search
from jaxreg.plot._labels import annotate, shorten, shorten_apart
from jaxreg.plot._style import (
    BAND,
    BLUE,
    LIMIT,
    MAX_LABELS,
    RED,
    SKY,
    canvas,
    dots,
    legend,
    named_lines,
    whole_ticks,
)
from jaxreg.plot._view import Column, as_mask, cutoff, expect, position
from jaxreg.report.internal import coef_names, row_labels

_SERIES = {
    "min_deletion_residual": "Least deletion residual outside",
    "max_studentized_residual": "Largest studentised residual inside",
    "atkinson": "Atkinson's distance",
    "variance": "Residual mean square",
    "r2": "R²",
    "coef": "Coefficient",
    "tvalues": "t value",
    "scaled_residuals": "Scaled residual",
    "leverage": "Leverage",
}
_MAX_STALACTITES = 50
_DARK = "#00395C"


def forward_search(
    search: ForwardSearch,
    series: str = "min_deletion_residual",
    *,
    column: Column | None = None,
    envelopes: ForwardEnvelopes | None = None,
    since: int | None = None,
    flagged: Data | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot one series of a forward search against the size of the subset.

    See Atkinson and Riani (2000).

    Args:
        search: the result of ``jaxreg.forward_search``.
        series: the name of any of its series, those by coefficient and by row included.
        column: for ``"coef"`` and ``"tvalues"``, one coefficient's name or place in ``coef``.
        envelopes: the result of ``jaxreg.forward_envelopes``, drawn behind a single line.
        since: the first size to show. By default the first quarter of the search is left out,
            where tiny subsets give wild values.
        flagged: a mask or numbers of the rows to mark. By default the last three to enter, or,
            in the series by row, those whose scaled residual grows large late in the search.
        ax: where to draw.

    >>> X, y = jaxreg.datasets.stackloss()
    >>> ax = jaxreg.plot.forward_search(jaxreg.forward_search(X, y, jax.random.key(0)))
    """
    expect("forward_search", search, ForwardSearch, "the result of jaxreg.forward_search")
    as_choice("series", series, tuple(_SERIES))
    sizes, used = np.asarray(search.sizes), np.asarray(search.weights) > 0
    since = sizes[0] + (used.sum() - sizes[0]) // 4 if since is None else since
    shown = (sizes >= since) & (sizes <= used.sum())
    if not shown.any():
        raise ValueError(f"since must be at most {used.sum()}, the last size; got {since}.")
    sizes, values = sizes[shown], np.asarray(getattr(search, series), float)[shown]
    marked = None if flagged is None else as_mask(flagged, len(used), search)
    name = _SERIES[series]
    bands: Any = getattr(envelopes, series, None)
    if column is not None and series in ("coef", "tvalues"):
        names = coef_names(search, values.shape[1])
        j = position(names, column)
        name, values = f"{name}, {shorten(names[j])}", values[:, j]
        bands = None if bands is None else bands[..., j]
    if envelopes is not None and (values.ndim > 1 or np.shape(bands)[1:] != shown.shape):
        raise ValueError(
            "envelopes must come from this search, and go with a single line; for coefficients "
            "pass a column."
        )

    ax = canvas(ax, (6.4, 3.9) if values.ndim > 1 else (5.2, 3.9))
    if series in ("scaled_residuals", "leverage"):
        _trajectories(ax, search, sizes, np.where(used, values, np.nan), shown, marked)
    elif values.ndim > 1:
        named_lines(ax, sizes, values, coef_names(search, values.shape[1]))
    else:
        if envelopes is not None:
            _bands(ax, sizes, np.asarray(bands)[:, shown], np.asarray(envelopes.quantiles))
        ax.plot(sizes, values, color=BLUE, linewidth=1.5)
        # The least residual outside belongs to the row that enters at the next size.
        _entries(ax, search, sizes, values, marked, int(series == "min_deletion_residual"))
    whole_ticks(ax.xaxis)
    ax.set(xlabel="Subset size", ylabel=name)
    return ax


def _bands(ax: Axes, sizes: np.ndarray, bands: np.ndarray, quantiles: np.ndarray) -> None:
    order = np.argsort(quantiles)
    percents = [f"{100 * q:g}" for q in quantiles[order]]
    if len(order) > 1:
        label = f"{percents[0]} to {percents[-1]} % of clean data"
        ax.fill_between(sizes, *bands[order[[0, -1]]], color=BAND, linewidth=0, label=label)
        order, percents = order[1:-1], percents[1:-1]
    for i, line in enumerate(bands[order]):
        ax.plot(sizes, line, **LIMIT, label=None if i else f"{', '.join(percents)} %")
    legend(ax)


def _entries(
    ax: Axes,
    search: ForwardSearch,
    sizes: np.ndarray,
    values: np.ndarray,
    marked: np.ndarray | None,
    ahead: int,
) -> None:
    entry = np.asarray(search.entry)
    order = np.asarray(search.order)[: np.sum(entry >= 0)][::-1]
    rows = order[:3] if marked is None else order[marked[order]]
    rows = rows[np.isin(entry[rows] - ahead, sizes[np.isfinite(values)])]
    x = entry[rows] - ahead
    points, labels = np.column_stack([x, values[x - sizes[0]]]), row_labels(search, len(entry))
    dots(ax, points[:, 0], points[:, 1], len(rows), color=RED, marker="D", alpha=1)
    ax.margins(0.07)
    names = [labels[int(i)] for i in rows[:MAX_LABELS]]
    annotate(ax, points[:MAX_LABELS], names, points)


def _trajectories(
    ax: Axes,
    search: ForwardSearch,
    sizes: np.ndarray,
    values: np.ndarray,
    shown: np.ndarray,
    marked: np.ndarray | None,
) -> None:
    late = np.abs(np.asarray(search.scaled_residuals)[shown][len(sizes) // 3 :])
    extent = np.where(np.asarray(search.weights) > 0, np.fmax.reduce(late, axis=0), 0)
    marked = extent > cutoff(len(extent)) if marked is None else marked
    for rows, color, width in (~marked, "0.7", 0.5), (marked, RED, 1.1):
        if rows.any():
            ax.plot(sizes, values[:, rows], color=color, linewidth=width)
    rows = np.flatnonzero(marked & np.isfinite(values[0]))
    rows = rows[np.argsort(-extent[rows])[:MAX_LABELS]]
    labels = row_labels(search, len(marked))
    # Labels go at the left end, before masking draws the outliers in among the rest.
    points = np.column_stack([np.full(len(rows), sizes[0]), values[0, rows]])
    names = [labels[int(i)] for i in rows]
    annotate(ax, points, names)
    margin = 0.03 + max((0.04 + 0.02 * len(shorten(name)) for name in names), default=0)
    width = max(sizes[-1] - sizes[0], 1)
    ax.set_xlim(sizes[0] - margin * width, sizes[-1] + 0.03 * width)


def stalactite(search: ForwardSearch | Sequence[ForwardSearch], *, ax: Axes | None = None) -> Axes:
    """Mark scaled residuals beyond 2 and 3, by row and by subset size.

    Outliers hang down as stalactites until they enter the subset. Rows that are never marked
    are left out, and of more than 50 the longest are shown.

    Several searches of one data set, as a list or a batch, give their mean shade. From random
    starts (``starts=1``), pale rows are those on which the searches disagree (Atkinson, 1994).

    >>> X, y = jaxreg.datasets.stackloss()
    >>> ax = jaxreg.plot.stalactite(jaxreg.forward_search(X, y, jax.random.key(0)))
    """
    searches = list(search) if isinstance(search, list | tuple) else [search]
    marks = [np.asarray(as_search("plot.stalactite", one).stalactite) for one in searches]
    search = as_search("plot.stalactite", searches[0])
    if np.ndim(search.status):
        search = as_search("plot.stalactite", jax.tree.map(lambda leaf: leaf[0], search))
    if len({mark.shape[-2:] for mark in marks}) > 1:
        raise ValueError("The searches must be of one data set.")
    shades = np.concatenate([mark.reshape(-1, *mark.shape[-2:]) for mark in marks]).mean(axis=0)
    expect("stalactite", search, ForwardSearch, "the result of jaxreg.forward_search")
    sizes, used = np.asarray(search.sizes), np.asarray(search.weights) > 0
    visited = sizes <= used.sum()
    sizes, grades = sizes[visited], shades[visited] * used
    length = np.sum(np.minimum(grades, 1), axis=0)
    rows = np.sort(np.argsort(-length, kind="stable")[: min(np.sum(length > 0), _MAX_STALACTITES)])
    ax = canvas(ax, (max(4.2, 1 + 0.16 * len(rows)), 4.2))
    if len(rows):
        cells = np.arange(len(rows) + 1) - 0.5, np.append(sizes, sizes[-1] + 1) - 0.5
        colors = LinearSegmentedColormap.from_list("", ["white", SKY, _DARK])
        ax.pcolormesh(
            *cells, grades[:, rows], cmap=colors, vmin=0, vmax=2, rasterized=len(sizes) > 300
        )
        ax.vlines(cells[0][1:-1], cells[1][0], cells[1][-1], color="white", linewidth=2)
    else:
        ax.text(0.5, 0.5, "No scaled residual passes 2", ha="center", transform=ax.transAxes)
    labels = row_labels(search, len(used))
    names = shorten_apart([labels[int(i)] for i in rows])
    upright = max(map(len, names), default=0) <= 2 and len(rows) <= 20
    ax.set_xticks(range(len(rows)), names, rotation=0 if upright else 90, fontsize="small")
    whole_ticks(ax.yaxis)
    ax.set(xlabel="Row", ylabel="Subset size", ylim=(sizes[-1] + 0.5, sizes[0] - 0.5))
    legend(ax, handles=[Patch(color=SKY, label="Beyond 2"), Patch(color=_DARK, label="Beyond 3")])
    return ax
