"""Rows among the regressors: the outlier map, tolerance ellipses and the scatter matrix."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxreg._base import Data
from jaxreg._inputs import as_arrays, column_names, same_rows
from jaxreg._inputs.conversion import column_labels
from jaxreg._model import Fit
from jaxreg.diagnostics import OutlierMap
from jaxreg.linear import OLSFit
from jaxreg.plot._influence import pin_infinite
from jaxreg.plot._labels import shorten
from jaxreg.plot._style import (
    BAND,
    BLUE,
    GREEN,
    LIMIT,
    PURPLE,
    RED,
    canvas,
    dots,
    label_rows,
    legend,
    limits,
    panels,
    scatter,
)
from jaxreg.plot._view import Column, as_mask, expect, position, view
from jaxreg.report.internal import row_labels
from jaxreg.robust.breakdown import CovarianceFit

_MAX_VARIABLES = 12


def outlier_map(result: OutlierMap, *, ax: Axes | None = None) -> Axes:
    """Plot ``outlier_map`` or ``classical_outlier_map``: residual against distance.

    See Rousseeuw and Leroy (1987).

    >>> X, y = jaxreg.datasets.stackloss()
    >>> ax = jaxreg.plot.outlier_map(jaxreg.classical_outlier_map(jaxreg.ols(X, y)))
    """
    expect("outlier_map", result, OutlierMap, "the result of jaxreg.outlier_map")
    across, up = float(result.distance_cutoff), float(result.residual_cutoff)
    used, classical = np.asarray(result.classes) >= 0, isinstance(result.fit, OLSFit)
    distances, residuals = (
        np.where(used, a, np.nan) for a in (result.distances, result.standardized)
    )
    x, y = pin_infinite(distances, across), pin_infinite(residuals, up)
    ax = canvas(ax)
    for name, mask, color, marker in (
        ("Regular", result.regular, BLUE, "o"),
        ("Vertical outlier", result.vertical, PURPLE, "^"),
        ("Good leverage", result.good_leverage, GREEN, "s"),
        ("Bad leverage", result.bad_leverage, RED, "D"),
    ):
        rows = np.asarray(mask)
        dots(ax, x[rows], y[rows], int(rows.sum()), color=color, marker=marker, label=name)
    ax.margins(0.08)
    ax.axvline(across, **LIMIT)
    limits(ax, [-up, up])
    excess = np.maximum(distances / across, np.abs(residuals) / up)
    label_rows(ax, x, y, ~np.asarray(result.regular), row_labels(result, len(x)), excess)
    ax.set(
        xlabel=("Mahalanobis" if classical else "Robust")
        + " distance"
        + ("" if x is distances else " (infinite at edge)"),
        ylabel=("Residual" if classical else "Robust residual")
        + " / scale"
        + ("" if y is residuals else " (infinite at edge)"),
    )
    legend(ax, 4 if ax.bbox.width > 4.2 * ax.figure.dpi - 20 else 2)
    return ax


def tolerance_ellipses(
    estimate: CovarianceFit,
    X: Data,
    columns: tuple[Column, Column] = (0, 1),
    *,
    level: float = 0.975,
    ax: Axes | None = None,
) -> Axes:
    """Plot two variables with their robust and their classical tolerance ellipse.

    See Rousseeuw and Leroy (1987).

    Args:
        estimate: the result of ``mcd`` or ``mve``. Its outliers are marked; in more than two
            dimensions one can lie inside the ellipse of a pair.
        X: the data that it was given.
        columns: the names or numbers of the two variables.
        level: the share of a bivariate normal that an ellipse holds.
        ax: where to draw.

    >>> X, _ = jaxreg.datasets.hbk()
    >>> ax = jaxreg.plot.tolerance_ellipses(jaxreg.mcd(X, jax.random.key(0)), X)
    """
    expect("tolerance_ellipses", estimate, CovarianceFit, "the result of jaxreg.mcd or jaxreg.mve")
    if not 0 < level < 1:
        raise ValueError(f"level must be above 0 and below 1, but is {level}.")
    encode, used = estimate.labels.encode, np.asarray(estimate.weights) > 0
    same_rows(estimate=estimate, X=X)
    data = _matrix(X if encode is None else encode(X))
    if data.shape != (len(used), len(estimate.location)):
        raise ValueError(f"X has shape {data.shape}, which is not that of the estimate's data.")
    names = column_names(estimate.labels.columns, data.shape[1])
    first, second = pair = [position(names, column) for column in columns]
    data = np.where(used[:, None], data[:, pair], np.nan)
    robust = (
        np.asarray(estimate.location)[pair],
        np.asarray(estimate.covariance)[np.ix_(pair, pair)],
    )
    classical = data[used].mean(axis=0), np.cov(data[used].T)

    ax, angles = canvas(ax), np.linspace(0, 2 * np.pi, 181)
    circle = np.sqrt(-2 * np.log1p(-level)) * np.stack([np.cos(angles), np.sin(angles)])
    for name, (center, covariance), style in (
        ("Robust", robust, {"color": "black", "linewidth": 1.3}),
        ("Classical", classical, LIMIT | {"linewidth": 1.3}),
    ):
        values, vectors = np.linalg.eigh(covariance)
        outline = center[:, None] + vectors * np.sqrt(np.maximum(values, 0)) @ circle
        ax.plot(*outline, **style, label=f"{name}, {100 * level:g} %")
    labels, distances = row_labels(estimate, len(used)), np.asarray(estimate.distances)
    scatter(ax, data[:, 0], data[:, 1], np.asarray(estimate.outliers), labels, distances)
    ax.set(xlabel=shorten(names[first]), ylabel=shorten(names[second]))
    legend(ax)
    return ax


def scatter_matrix(
    data: Fit | Data,
    columns: Sequence[Column] | None = None,
    *,
    flagged: Data | None = None,
    equation: Column | None = None,
    ax: Any = None,
) -> np.ndarray:
    """Plot every pair of variables, with histograms on the diagonal; return the grid of Axes.

    Args:
        data: a fit, for its regressors and response, or an ``(n, k)`` matrix or numeric frame.
        columns: names or numbers of the variables to show, at most 12; by default all.
        flagged, equation: as in ``residuals``. Labels go below the diagonal, or, if there are
            more than three, on the five most extreme in the lower left panel.
        ax: a k by k grid of Axes.

    >>> fit = jaxreg.ols(*jaxreg.datasets.stackloss())
    >>> ax = jaxreg.plot.scatter_matrix(fit, ["x0", "y"])
    """
    rank = None
    if isinstance(data, Fit):
        seen = view("scatter_matrix", data, flagged, equation)
        variables = [
            *seen.variables,
            (seen.response.replace("\\$", "$"), seen.fitted + seen.residuals),
        ]
        marked, labels, rank = seen.flagged, seen.names, np.abs(seen.scaled)
    else:
        matrix = _matrix(data)
        titles = column_names(column_labels(data), matrix.shape[1])
        variables = list(zip(map(str, titles), matrix.T, strict=True))
        marked = as_mask([] if flagged is None else flagged, len(matrix), data)
        labels = data.index if hasattr(data, "iloc") else range(len(matrix))
    if columns is not None:
        variables = [variables[position([n for n, _ in variables], c)] for c in columns]
    k = len(variables)
    if not 2 <= k <= _MAX_VARIABLES:
        raise ValueError(
            f"scatter_matrix shows 2 to {_MAX_VARIABLES} variables, not {k}; pass columns."
        )

    # A panel has room for a few short labels.
    short = {
        int(i): shorten(labels[int(i)], 12).replace("\\$", "$") for i in np.flatnonzero(marked)
    }
    side = min(0.8 + 1.6 * k, 13)
    grid = panels(ax, (k, k), (side, side))
    for (i, j), panel in np.ndenumerate(grid):
        (across, x), (up, y) = variables[j], variables[i]
        if i == j:
            _diagonal(panel, x[np.isfinite(x)])
        else:
            named = i > j if marked.sum() <= 3 else (i, j) == (k - 1, 0)
            scatter(panel, x, y, marked)
            if named:
                label_rows(panel, x, y, marked, short, np.abs(y) if rank is None else rank, 5)
        panel.spines[:].set_visible(True)
        panel.set(xlim=_span(x), ylim=_span(y))
        panel.tick_params(labelsize="small", labelbottom=i == k - 1, labelleft=j == 0)
        for axis in (panel.xaxis, panel.yaxis):
            axis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10], min_n_ticks=2))
            axis.offsetText.set_visible(i == k - 1 if axis is panel.xaxis else j == 0)
        panel.set_xlabel(shorten(across, 20) if i == k - 1 else "", fontsize="small")
        panel.set_ylabel(shorten(up, 20) if j == 0 else "", fontsize="small")
    return grid


def _matrix(X: Data) -> np.ndarray:
    return np.asarray(as_arrays(X=(X, 2))[0], float)


def _span(values: np.ndarray) -> tuple[float, float]:
    values = values[np.isfinite(values)]
    margin = 0.1 * (np.ptp(values) or 1)
    return values.min() - margin, values.max() + margin


def _diagonal(ax: Axes, values: np.ndarray) -> None:
    """Draw a histogram in the panel's own height, so that its ticks can serve the whole row."""
    counts, edges = np.histogram(values, "sturges")
    heights = 0.9 * counts / counts.max()
    style: dict[str, Any] = {"color": BAND, "edgecolor": BLUE, "linewidth": 0.6, "align": "edge"}
    ax.bar(edges[:-1], heights, np.diff(edges), transform=ax.get_xaxis_transform(), **style)
